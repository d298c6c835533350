"""The simulation designs of the papers, with their true terms, and measures of recovery."""

from hdinfer.simulate._designs import (
    Simulation,
    additive,
    multivariate_linear,
    random_effects,
    ranking,
    two_sample,
    varying_coefficient,
)
from hdinfer.simulate._metrics import roc, sensitivity, specificity, sure_screening_size

__all__ = [
    "Simulation",
    "additive",
    "multivariate_linear",
    "random_effects",
    "ranking",
    "roc",
    "sensitivity",
    "specificity",
    "sure_screening_size",
    "two_sample",
    "varying_coefficient",
]
