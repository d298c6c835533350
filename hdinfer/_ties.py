"""Compare statistics so that rounding never splits a tie, and turn resampled ones into p-values."""

import numpy as np

from hdinfer._typing import Array

#: Values this close, relatively, are tied: they differ by rounding alone.
TIE = 1e-9
#: Values of order one are tied if they agree to this many decimals.
TIE_DECIMALS = 10


def least_tied(values: Array | float) -> Array:
    """The smallest number that still ties with each value. An infinite one ties only with itself."""
    return values * (1 - TIE * np.sign(values))


def best_first(scores: Array, limit: int | None = None) -> Array:
    """Positions of the finite scores from largest to smallest. Of tied scores, the earlier comes first."""
    is_ranked = np.isfinite(scores)
    if limit and limit < len(finite := scores[is_ranked]):
        finite.partition(-limit)
        is_ranked &= scores >= least_tied(finite[-limit])
    order = is_ranked.nonzero()[0]
    if limit == 0 or len(order) < 2:
        return order[:limit]
    order = order[np.argsort(-scores[order], kind="stable")]
    ordered = scores[order]
    if (is_lower := ordered[1:] < least_tied(ordered[:-1])).all():
        return order[:limit]
    return order[np.lexsort((order, np.concatenate([[0], np.cumsum(is_lower)])))][:limit]


def count_at_least(null: Array, observed: Array) -> Array:
    """How many null values reach each observed one."""
    return len(null) - np.searchsorted(np.sort(null), least_tied(observed))


def resampling_pvalues(null: Array, observed: Array) -> Array:
    return np.where(np.isnan(observed), np.nan, (1 + count_at_least(null, observed)) / (1 + len(null)))
