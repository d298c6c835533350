"""What the rest of its row, and the rows related to it, say about a missing value."""

from collections.abc import Iterator

import numpy as np

from hdinfer._linalg import residualize
from hdinfer._typing import Array
from hdinfer.design.relations import Relations, indicators

#: Added to variances of one, so that columns which determine each other keep an inverse, and half of their digits.
_RIDGE = 1e-8
#: EM ends once all of a column's changes together have this share of the variance in one of its gaps.
_SETTLED, _MAX_ROUNDS = 0.01, 30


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
        if (n_gaps * np.sum(step**2, axis=0) <= _SETTLED * hidden.diagonal()).all():
            break
    return filled, ~gaps * (residualize(filled, base) @ precision) / precision.diagonal()


def related_means(columns: Array, relations: Relations, n_fixed: int) -> Iterator[Array]:
    """For each source of likeness, the mean of the known values in the rows that each row is related to, or NaN.

    A mixed model compares a row with those rows, so the error of a filled value must be unrelated to their values too.
    """
    known, values = np.isfinite(columns).astype(float), np.nan_to_num(columns)
    if relations.kinship is not None:
        # All of a kinship would not do: it may have been computed from these columns, and so give their values away.
        yield _ratio(relations.relatives @ values, relations.relatives @ known)
    for codes in relations.clusters:
        members = indicators(codes).T
        # A row's own value is left out, as it is in a gap. But that too would give it away if the means and the fixed
        # columns could tell the clusters apart, and clusters so few are large enough for one row not to matter.
        is_left_out = members.shape[0] > 2 * (columns.shape[1] + n_fixed)
        yield _ratio(*((members @ part)[codes] - is_left_out * part for part in (values, known)))


def _ratio(sums: Array, weights: Array) -> Array:
    return np.divide(sums, weights, out=np.full(sums.shape, np.nan), where=weights > 0)


def _by_count(gaps: Array) -> list[tuple[Array, Array, Array]]:
    """Rows with equally many gaps are solved together: their numbers, their gaps' columns, and the pairs of those."""
    counts, batches = gaps.sum(axis=1), []
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        own = np.nonzero(gaps[rows])[1].reshape(len(rows), count)
        batches.append((rows[:, None], own, own[:, :, None] * gaps.shape[1] + own[:, None, :]))
    return batches
