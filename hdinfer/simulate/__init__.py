"""The simulation designs of the papers, with their true terms, and measures of recovery."""

from hdinfer.simulate._curves import additive, varying_coefficient
from hdinfer.simulate._linear import multivariate_linear
from hdinfer.simulate._metrics import roc, sensitivity, specificity, sure_screening_size
from hdinfer.simulate._random_effects import random_effects, random_effects_from_data
from hdinfer.simulate._ranking import ranking, rare_weak
from hdinfer.simulate._simulation import Simulation
from hdinfer.simulate._two_sample import two_sample

__all__ = [
    "Simulation",
    "additive",
    "multivariate_linear",
    "random_effects",
    "random_effects_from_data",
    "ranking",
    "rare_weak",
    "roc",
    "sensitivity",
    "specificity",
    "sure_screening_size",
    "two_sample",
    "varying_coefficient",
]
