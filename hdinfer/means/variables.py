"""Which variables differ: step-down max-t p-values and simultaneous intervals."""

from functools import partial

import numpy as np
from scipy import special

from hdinfer._ties import TIE, count_at_least
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates, Transform
from hdinfer.means.groups import Groups, Relabellings
from hdinfer.means.largest import flipped_squared_t, largest_squared_t, references, relabelled_squared_t

#: Stepping down reads columns in order of significance, which is slow on disk, so it ends here.
_MAX_STEPS = 50_000
_COLUMNS_AT_ONCE = 512


def step_down_pvalues(groups: Groups, relabellings: Relabellings, equal_cov: bool) -> Array:
    """Westfall and Young's adjusted p-values. Past the strongest 50,000 variables they are conservative."""
    observed = groups.variables.scan(partial(_observed, relabellings.marks[:1], equal_cov))
    n_draws, draws = len(relabellings.marks), references(groups, relabellings, equal_cov)
    return np.max([_step_down(groups.variables, observed, draw, n_draws) for draw in draws], axis=0) / n_draws


def simultaneous_multipliers(groups: Groups, relabellings: Relabellings, equal_cov: bool, alpha: float) -> Array:
    """Standard errors that cover every mean difference at once: the larger of the two references' quantiles.

    Too few rows or resamples fall back to Bonferroni.
    """
    place = int(alpha * len(relabellings.marks))
    if not place or relabellings.signs is None or relabellings.exact:
        return -special.stdtrit(groups.squared_errors(equal_cov)[1], alpha / (2 * groups.p))
    # Only the flips are free of the true differences, so intervals need them even under equal covariances.
    draws: list[Transform] = [
        partial(relabelled_squared_t, relabellings.marks[1:], equal_cov),
        partial(flipped_squared_t, relabellings.signs[1:], groups.labels, equal_cov),
    ]
    return np.sqrt(np.sort(largest_squared_t(groups.variables, draws, len(relabellings.marks)))[:, -place].max())


def _step_down(variables: Candidates, observed: Array, draw: Transform, n_draws: int) -> Array:
    """For each variable, how many draws reach its t^2 with it or any weaker variable."""
    order = np.flatnonzero(variables.usable)
    order = order[np.argsort(-observed[order], kind="stable")]
    stepped, rest = order[:_MAX_STEPS], order[_MAX_STEPS:]
    counts, largest = np.full(len(observed), np.nan), np.zeros(n_draws)
    if len(rest):
        weak = variables.rescaled(np.isin(np.arange(len(observed)), rest))
        largest = largest_squared_t(weak, [draw], n_draws)[0]
        counts[rest] = count_at_least(largest, observed[rest])
    for start in range(0, len(stepped), _COLUMNS_AT_ONCE):
        columns = stepped[::-1][start : start + _COLUMNS_AT_ONCE]
        running = np.maximum.accumulate(draw(variables.take_singles(columns)[:, 0]), axis=1)
        running = np.maximum(running, largest[:, None])
        counts[columns], largest = np.sum(running >= observed[columns] * (1 - TIE), axis=0), running[:, -1]
    counts[order] = np.maximum.accumulate(np.maximum(counts[order], 1))
    return counts


def _observed(marks: Array, equal_cov: bool, block: Array) -> Array:
    return relabelled_squared_t(marks, equal_cov, block[:, 0])[0]
