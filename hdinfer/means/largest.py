"""Each variable's t^2, and the largest of them, under two references for the null.

Relabelling is exact for exchangeable rows, but too light in the tail if the groups differ in spread. Flipping
the signs of the residuals keeps each group's spread, but hides skewness, for which the observed t is shortened.
Unless the spreads look equal, a finding must beat both.
"""

from functools import partial

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates, Transform
from hdinfer.means.groups import Groups, Relabellings, centre_groups, members
from hdinfer.means.skew import VARIANCE_FLOOR, shortened

_BATCH_ELEMENTS, _SMALLEST_BATCH = 2**18, 64


def relabelled_squared_t(marks: Array, equal_cov: bool, values: Array) -> Array:
    """Welch's, or the pooled, t^2 of centred columns, as (relabellings, columns)."""
    sizes = np.bincount(marks[0] == 0)
    weights = _error_weights(sizes, equal_cov)
    # The columns sum to zero, so group 1's sum fixes both means.
    result = marks @ values
    result *= result
    error = result * -np.sum(weights / sizes)
    if weights[0] != weights[1]:
        error += marks @ (values**2 * (weights[0] - weights[1]))
    error += weights[1] * np.einsum("nb,nb->b", values, values)
    result /= np.maximum(error, VARIANCE_FLOOR, out=error)
    result *= np.sum(1 / sizes) ** 2
    return result


def flipped_squared_t(signs: Array, labels: Array, equal_cov: bool, values: Array) -> Array:
    """The t^2 of the residuals within the groups, times each row of signs, in the precision of those."""
    residuals, sizes = centre_groups(labels, values).astype(signs.dtype), np.bincount(labels).astype(signs.dtype)
    weights = _error_weights(sizes, equal_cov).astype(signs.dtype)
    first, second = (signs[:, rows] @ (residuals[rows] / n) for rows, n in zip(members(labels), sizes, strict=True))
    result = first - second
    result *= result
    first *= first * (weights[0] * sizes[0])
    second *= second * (weights[1] * sizes[1])
    error = weights[labels] @ residuals**2 - first
    error -= second
    result /= np.maximum(error, VARIANCE_FLOOR, out=error)
    return result


def needs_flips(groups: Groups, relabellings: Relabellings, equal_cov: bool) -> bool:
    return not equal_cov and relabellings.signs is not None and groups.spreads_may_differ


def references(groups: Groups, relabellings: Relabellings, equal_cov: bool) -> list[Transform]:
    """Functions from columns to their t^2, as (draws, columns). The observed values are the first draw of each."""
    relabelled = partial(relabelled_squared_t, relabellings.marks, equal_cov)
    if relabellings.signs is None or not needs_flips(groups, relabellings, equal_cov):
        return [relabelled]
    # Single precision takes half the time, and random flips have no ties with the data for it to split.
    observed, signs = relabellings.marks[:1], relabellings.signs.astype(np.float32)
    return [relabelled, partial(_observed_then_flipped, observed, signs, groups.labels, groups.skewness)]


def resampled_largest(groups: Groups, relabellings: Relabellings, equal_cov: bool) -> Array:
    return largest_squared_t(groups.variables, references(groups, relabellings, equal_cov), len(relabellings.marks))


def largest_squared_t(variables: Candidates, draws: list[Transform], n_draws: int) -> Array:
    """The largest t^2 of any variable, as (references, draws)."""
    width = max(_SMALLEST_BATCH, _BATCH_ELEMENTS // n_draws)
    return variables.fold(partial(_block_largest, draws, width), np.maximum)


def _block_largest(draws: list[Transform], width: int, block: Array) -> Array:
    pieces = (block[:, 0, start : start + width] for start in range(0, block.shape[2], width))
    return np.max([[draw(piece).max(axis=1) for draw in draws] for piece in pieces], axis=0)


def _observed_then_flipped(observed: Array, signs: Array, labels: Array, skewness: float, values: Array) -> Array:
    result = flipped_squared_t(signs, labels, False, values).astype(np.float64)
    result[0] = shortened(np.sqrt(relabelled_squared_t(observed, False, values)[0]), skewness) ** 2
    return result


def _error_weights(sizes: Array, equal_cov: bool) -> Array:
    """What each group's residual sum of squares counts for in the squared standard error."""
    if equal_cov:
        return np.full(len(sizes), np.sum(1 / sizes) / np.sum(sizes - 1))
    return 1 / (sizes * (sizes - 1.0))
