"""What the rest of its row, and of its clusters, says about a missing value."""

from collections.abc import Sequence

import numpy as np

from hdinfer._linalg import TINY, residualize
from hdinfer._typing import Array
from hdinfer.design.relations import indicators

#: Added to variances of one, so that columns which determine each other keep an inverse, and half of their digits.
_RIDGE = 1e-8
_MAX_ROUNDS = 30


def expected_values(columns: Array, base: Array) -> tuple[Array, Array]:
    """Standardised columns with each NaN at its expectation, and what the other columns leave of each known value.

    The columns are taken as jointly normal around a regression on the orthonormal `base`, and fitted by EM. So a gap
    is predicted from just the values that its row has, and no filled value passes for a measured one.
    """
    (n_rows, width), gaps = columns.shape, np.isnan(columns)
    filled, n_gaps = np.where(gaps, 0.0, columns), gaps.sum(axis=0)
    #: The covariance of the filled values' errors, summed over the rows.
    hidden, batches = np.diag(n_gaps.astype(float)), _by_count(gaps)
    for _ in range(_MAX_ROUNDS):
        rest = residualize(filled, base)
        precision = np.linalg.inv((rest.T @ rest + hidden) / n_rows + _RIDGE * np.eye(width))
        pull, step, sums = rest @ precision, np.zeros(filled.shape), np.zeros(width**2)
        for rows, own, pairs in batches:
            covariance = np.linalg.inv(precision.take(pairs))
            step[rows, own] = -np.einsum("rij,rj->ri", covariance, pull[rows, own])
            sums += np.bincount(pairs.ravel(), covariance.ravel(), width**2)
        filled, hidden = filled + step, sums.reshape(width, width)
        # All of a column's changes together are then smaller than the error in one of its gaps.
        if (n_gaps * np.sum(step**2, axis=0) <= hidden.diagonal()).all():
            break
    return filled, ~gaps * (residualize(filled, base) @ precision) / precision.diagonal()


def cluster_effects(residuals: Array, is_known: Array, clusterings: Sequence[Array]) -> Array:
    """For every row, the best linear prediction of each column's residual from the known ones of its clusters."""
    effects = np.zeros(residuals.shape)
    for codes in clusterings:
        members, rest = indicators(codes).T, (residuals - effects) * is_known
        counts, sums = members @ is_known.astype(float), members @ rest
        means, squares, n_known = sums / np.maximum(counts, 1), np.sum(rest**2, axis=0), is_known.sum(axis=0)
        total, df = squares / n_known, n_known - np.count_nonzero(counts, axis=0)
        within = np.where(df > 0, np.maximum(squares - np.sum(sums * means, axis=0), 0) / np.maximum(df, 1), total)
        between = counts * np.maximum(total - within, 0)
        effects += (means * between / np.maximum(between + within, TINY))[codes]
    return effects


def _by_count(gaps: Array) -> list[tuple[Array, Array, Array]]:
    """Rows with equally many gaps are solved together: their numbers, their gaps' columns, and the pairs of those."""
    counts, batches = gaps.sum(axis=1), []
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        own = np.nonzero(gaps[rows])[1].reshape(len(rows), count)
        batches.append((rows[:, None], own, own[:, :, None] * gaps.shape[1] + own[:, None, :]))
    return batches
