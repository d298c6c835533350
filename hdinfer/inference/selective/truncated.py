"""Inference on a t statistic that is seen only because its size passed a threshold.

Its law is then truncated, and inverting that law alone gives intervals that run to infinity near the threshold. The
hybrid of Andrews, Kitagawa and McCloskey (2024) also truncates it to an interval that holds for all candidates at once.
Statistics and thresholds here are positive, and in standard errors.
"""

from typing import Any

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.pvalues.student import critical_value

#: The share of alpha that the simultaneous interval spends, as in the paper.
_SIMULTANEOUS = 0.1
#: A bisection takes so many steps, which leave a trillionth of its range.
HALVINGS = 40


def inner_end(statistic: Any, threshold: Any, df: Any, alpha: Any, n_candidates: float) -> Array:
    """The end of the interval on the side of zero. Selection does not push the other end outwards."""
    spent = _SIMULTANEOUS * alpha
    tail = (alpha - spent) / (1 - spent) / 2
    return _mean_with_tail(statistic, threshold, df, tail, critical_value(spent / n_candidates, df))


def median_estimate(statistic: Any, threshold: Any, df: Any, alpha: float, n_candidates: float) -> Array:
    """It is above the truth half of the time."""
    return _mean_with_tail(statistic, threshold, df, 0.5, critical_value(_SIMULTANEOUS * alpha / n_candidates, df))


def truncated_pvalue(pvalue: Any, passing: Any, n_candidates: float) -> Array:
    """The least alpha at which `inner_end` is positive. `passing` is the chance that no effect passes the threshold.

    With b = alpha / 10, that solves (pvalue - b / n) / (passing - b / n) = (alpha - b) / (1 - b), a quadratic.
    """
    square = _SIMULTANEOUS / n_candidates
    linear = _SIMULTANEOUS * pvalue + square + (1 - _SIMULTANEOUS) * passing
    root = 2 * pvalue / (linear + np.sqrt(np.maximum(linear**2 - 4 * square * pvalue, 0.0)))
    return np.where(passing < 1, np.minimum(root, 1.0), pvalue)


def _mean_with_tail(statistic: Any, threshold: Any, df: Any, tail: Any, reach: Any) -> Array:
    """The mean at which a passing statistic, within `reach` of that mean, exceeds this one with chance `tail`."""
    statistic, threshold, df, tail, reach = np.broadcast_arrays(statistic, threshold, df, tail, reach)
    beyond = special.stdtr(df, -reach)

    def above(error: Array) -> Array:
        return special.stdtr(df, -np.clip(error, -reach, reach)) - beyond

    low, high = -reach, reach
    for _ in range(HALVINGS):
        error = (low + high) / 2
        mean = statistic - error
        is_near = above(error) > tail * (above(threshold - mean) + above(threshold + mean))
        low, high = np.where(is_near, error, low), np.where(is_near, high, error)
    return statistic - (low + high) / 2
