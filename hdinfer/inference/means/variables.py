"""Which variables differ: step-down max-t p-values and simultaneous intervals."""

from functools import partial

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.inference.means.groups import Groups, Relabellings, centre_groups
from hdinfer.inference.means.permutation import block_largest_t, largest_squared_t, squared_t
from hdinfer.selection.path import TIE

#: Stepping down reads columns in order of significance, which is slow on disk, so it ends here.
_MAX_STEPS = 50_000
_COLUMNS_AT_ONCE = 512


def step_down_pvalues(groups: Groups, relabellings: Relabellings, equal_cov: bool) -> Array:
    """Westfall and Young's adjusted p-values. Past the strongest 50,000 variables they are conservative."""
    variables, marks = groups.variables, relabellings.marks
    observed = variables.scan(partial(_observed, marks[:1], equal_cov))
    order = np.flatnonzero(variables.usable)
    order = order[np.argsort(-observed[order], kind="stable")]
    stepped, rest = order[:_MAX_STEPS], order[_MAX_STEPS:]
    reached = observed * (1 - TIE)
    counts, largest = np.full(len(observed), np.nan), np.zeros(len(marks))
    if len(rest):
        weak = Groups(variables.rescaled(np.isin(np.arange(len(observed)), rest)), groups.n1)
        largest = largest_squared_t(weak, marks, equal_cov)
        counts[rest] = len(marks) - np.searchsorted(np.sort(largest), reached[rest])
    for start in range(0, len(stepped), _COLUMNS_AT_ONCE):
        columns = stepped[::-1][start : start + _COLUMNS_AT_ONCE]
        permuted = squared_t(marks, equal_cov, variables.take_singles(columns)[:, 0])
        running = np.maximum(np.maximum.accumulate(permuted, axis=1), largest[:, None])
        counts[columns], largest = np.maximum(np.sum(running >= reached[columns], axis=0), 1), running[:, -1]
    counts[order] = np.maximum.accumulate(counts[order])
    return counts / len(marks)


def simultaneous_multipliers(groups: Groups, relabellings: Relabellings, equal_cov: bool, alpha: float) -> Array:
    """Standard errors that cover every mean difference at once.

    The largest |t| of relabelled residuals gives the level that one interval must have; each variable
    then gets the t quantile at its own degrees of freedom. Too few relabellings fall back to Bonferroni.
    """
    marks, df = relabellings.marks[1:], groups.squared_errors(equal_cov)[1]
    tail, place = alpha / (2 * groups.p), int(alpha * (len(marks) + 1))
    if place and not relabellings.exact:
        largest = groups.variables.fold(partial(_largest_of_residuals, marks, groups.n1, equal_cov), np.maximum)
        # Centring hides what skewed or discrete variables can do by chance, so the raw values get a say too.
        critical = max(np.sort(draws)[-place] for draws in (largest, largest_squared_t(groups, marks, equal_cov)))
        n1, n2 = groups.n1, groups.n2
        relabelled_df = groups.n - 2 if equal_cov else (1 / n1 + 1 / n2) ** 2 / (n1**-2 / (n1 - 1) + n2**-2 / (n2 - 1))
        tail = special.stdtr(relabelled_df, -np.sqrt(critical))
    return -special.stdtrit(df, tail)


def _observed(marks: Array, equal_cov: bool, block: Array) -> Array:
    return squared_t(marks, equal_cov, block[:, 0])[0]


def _largest_of_residuals(marks: Array, n1: int, equal_cov: bool, block: Array) -> Array:
    return block_largest_t(marks, equal_cov, centre_groups(block, n1))
