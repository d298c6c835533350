"""Tests whose reference is resampled: by relabelling two plain groups, and by flipping signs in any other design."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdinfer._typing import Array
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.groups import Groups
from hdinfer.means.method import MeanTest, Settings
from hdinfer.means.precision.estimate import estimate_precision
from hdinfer.means.resampling.flips import Flips
from hdinfer.means.resampling.kernels import bias_corrected, factor_free_kernel, outlier_kernel
from hdinfer.means.resampling.multiplicity import largest
from hdinfer.means.resampling.permutation import Permutations
from hdinfer.means.resampling.ranks import Row, Statistics
from hdinfer.means.resampling.references import is_guarded, references

#: What each part of the adaptive test is sensitive to.
_AIMS = {
    "precision": "differences hidden by correlation",
    "diagonal": "many small differences",
    "max": "a few large differences",
    "factor": "differences hidden by factors",
}


def adaptive(groups: Groups, settings: Settings) -> MeanTest:
    """The precision test combined with three others."""
    precision, weighted, plain = estimate_precision(groups, settings.bases, settings.penalty, pooled=False)
    draws = _draws(groups, settings)
    quadratic = _guarded(groups, settings, draws)
    diagonal, factor_free = draws.diagonal_kernel(), factor_free_kernel(groups.variables, groups.nuisance, plain)
    parts: dict[str, Statistics] = {
        "precision": quadratic(*bias_corrected(weighted, plain, diagonal)),
        "diagonal": quadratic(diagonal, 1.0),
        "max": _largest(groups, settings),
    }
    parts["factor"] = parts["diagonal"] if factor_free is None else quadratic(factor_free, 1.0)
    return replace(draws.reference.combined_test(parts, _AIMS), precision=precision)


def structured_precision(groups: Groups, settings: Settings) -> MeanTest:
    """Yang (2018), chapter 4."""
    precision, weighted, plain = estimate_precision(groups, settings.bases, settings.penalty, pooled=False)
    draws = _draws(groups, settings)
    statistics = _guarded(groups, settings, draws)(*bias_corrected(weighted, plain, draws.diagonal_kernel()))
    return replace(draws.reference.test(statistics), precision=precision)


def chen_qin(groups: Groups, settings: Settings) -> MeanTest:
    kernel, draws = groups.raw_kernel(), _draws(groups, settings)
    return draws.reference.test(draws.quadratic(kernel))


def srivastava_du(groups: Groups, settings: Settings) -> MeanTest:
    groups.check_kernel_size()
    draws = _draws(groups, settings)
    return draws.reference.test(_guarded(groups, settings, draws)(draws.diagonal_kernel(), 1.0))


def maximum(groups: Groups, settings: Settings) -> MeanTest:
    return _draws(groups, settings).reference.test(_largest(groups, settings))


def _guarded(groups: Groups, settings: Settings, draws: Flips | Permutations) -> Callable[[Array, float], Array]:
    """`draws.quadratic` of a kernel that holds some multiple of a left-out one, with a guard against skew.

    Skew adds twice its square to the mean of each t^2. If that would move their sum by its own standard deviation, the
    observed statistic must also stand with the outliers at their full weight, and is shrunk as a t is widened.
    """
    widening = 2 * groups.shapes.unmatched_skew.largest**2 if is_guarded(groups, settings) else 0.0
    if widening * groups.p <= np.sqrt(2 * groups.p):
        return lambda kernel, _: draws.quadratic(kernel)
    outliers = outlier_kernel(groups.variables, groups.nuisance)

    def quadratic(kernel: Array, multiple: float) -> Array:
        statistics = draws.quadratic(kernel)
        statistics[0] = min(statistics[0], draws.quadratic(kernel + multiple * outliers)[0] / np.sqrt(1 + widening))
        return statistics

    return quadratic


def _largest(groups: Groups, settings: Settings) -> list[Row]:
    rows = []
    for resamples in references(groups, settings):
        bonferroni = 1.0 if resamples.tails is None else groups.p * resamples.tails[groups.variables.usable].min()
        rows.append(Row(largest(groups.variables, resamples), bonferroni))
    return rows


def _draws(groups: Groups, settings: Settings) -> Flips | Permutations:
    return Flips(groups, settings) if isinstance(groups, Contrasts) else Permutations(groups, settings)
