"""Each variable's t^2 for many flips of the signs of its residuals at once."""

import numpy as np

from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.means.groups import centre_groups
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.resampling.relabelled import error_weights
from hdinfer.means.sandwich import Sandwich, by_pairs, members
from hdinfer.means.skew import VARIANCE_FLOOR


def flipped_squared_t(labels: Array, equal_cov: bool, signs: Array, values: Array) -> Array:
    """The t^2 of two plain groups' own residuals, times each row of signs, in the precision of those."""
    residuals, sizes = centre_groups(labels, values).astype(signs.dtype), np.bincount(labels).astype(signs.dtype)
    weights = error_weights(sizes, equal_cov).astype(signs.dtype)
    first, second = (signs[:, rows] @ (residuals[rows] / n) for rows, n in zip(members(labels), sizes, strict=True))
    result = first - second
    result *= result
    first *= first * (weights[0] * sizes[0])
    second *= second * (weights[1] * sizes[1])
    error = weights[labels] @ residuals**2 - first
    error -= second
    result /= np.maximum(error, VARIANCE_FLOOR, out=error)
    return result


def flipped_scores(nuisance: Nuisance, sandwich: Sandwich, signs: Array, values: Array) -> Array:
    """In any design, the largest squared sum of a pair's scores over their own squared length."""
    effects, largest = sandwich.effects, np.zeros((values.shape[1], len(signs)))
    for columns in batches(values.shape[1], len(effects) * max(signs.shape)):
        scores, own = (
            np.ascontiguousarray(nuisance.scores(effects, values[:, columns]).swapaxes(1, 2)),
            largest[columns],
        )
        flipped = (scores.reshape(-1, signs.shape[1]) @ signs.T).reshape(len(effects), -1, len(signs))
        for sums, parts, lengths in zip(by_pairs(flipped), by_pairs(scores), sandwich.pair_lengths, strict=True):
            sums *= sums
            sums /= np.maximum(np.einsum("kbm,kbm->kb", parts, parts), VARIANCE_FLOOR * lengths[:, None])[:, :, None]
            np.maximum(own, sums.max(axis=0), out=own)
    return largest.T
