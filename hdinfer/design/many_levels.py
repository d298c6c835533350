"""A kept factor of many levels, at a cost that follows their number and not its cube.

A basis is turned so that the levels' own columns come first. Those share no row, so their block of any Hessian is
diagonal. The functions here recognise that shape, and are the ordinary ones without it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR
from hdinfer._typing import Array
from hdinfer.design.relations import indicators

#: With fewer levels, dense algebra is as quick.
_MANY = 32


def levels_first(basis: Array, kept: Sequence[Array]) -> Array:
    """An orthonormal basis with the same span. It is the one given, unless that holds a kept factor of many levels."""
    widest = max(kept, key=lambda values: values.shape[1], default=basis[:, :0])
    if min(widest.shape[1], basis.shape[1]) < _MANY:
        return basis
    _, labels = np.unique(np.sum(widest * np.cos(np.arange(widest.shape[1])), axis=1), return_inverse=True)
    levels: Any = indicators(labels, 1 / np.sqrt(np.bincount(labels))[labels])
    count, overlap = levels.shape[1], levels.T @ basis
    if count < _MANY or np.vdot(overlap, overlap) < count - COLLINEAR:
        return basis
    others = np.linalg.qr(overlap.T, mode="complete")[0][:, count:]
    return np.hstack([levels.toarray(), basis @ others])


class Levels(NamedTuple):
    """A matrix whose first `size` columns share no row."""

    size: int
    #: Each row's column among those, and its value there.
    labels: Array
    values: Array
    others: Array

    @classmethod
    def of(cls, columns: Array) -> "Levels | None":
        if columns.shape[1] < _MANY or np.count_nonzero(columns[0, :_MANY]) > 1:
            return None
        is_set, rows = np.not_equal(columns, 0.0, order="C"), np.arange(len(columns))
        first = is_set.argmax(axis=1)
        is_set[rows, first] = False
        second = is_set.argmax(axis=1)
        count = int(second[second > 0].min(initial=columns.shape[1]))
        if count < _MANY:
            return None
        return cls(count, np.minimum(first, count - 1), columns[rows, first] * (first < count), columns[:, count:])

    def hessian(self, weights: Array) -> Array:
        squares, crossed = self._products(weights)
        inner = self.others.T @ (weights[:, None] * self.others)
        return np.block([[np.diag(squares), crossed], [crossed.T, inner]])

    def orthogonalised(self, weights: Array) -> tuple[Array, Array]:
        """Under some weights: the levels' columns at length one, and what they leave of the others."""
        squares, crossed = self._products(weights)
        gains = (squares > 0) / np.sqrt(np.where(squares > 0, squares, 1.0))
        values, unit = self.values * gains[self.labels], np.zeros((len(weights), self.size))
        unit[np.arange(len(weights)), self.labels] = values
        return unit, self.others - values[:, None] * (gains[:, None] * crossed)[self.labels]

    def _products(self, weights: Array) -> tuple[Array, Array]:
        """Of each level's column with itself, and with the others."""
        crossed, weighted = np.zeros((self.size, self.others.shape[1])), weights * self.values
        np.add.at(crossed, self.labels, weighted[:, None] * self.others)
        return np.bincount(self.labels, weighted * self.values, self.size), crossed


def solve_hessian(hessian: Array, right: Array) -> Array:
    """`numpy.linalg.solve` for a positive definite matrix."""
    if (count := _diagonal_start(hessian)) < _MANY:
        return np.linalg.solve(hessian, right)
    diagonal, crossed, flat = hessian.diagonal()[:count, None], hessian[:count, count:], right.reshape(len(right), -1)
    slopes = crossed / diagonal
    others = np.linalg.solve(hessian[count:, count:] - crossed.T @ slopes, flat[count:] - slopes.T @ flat[:count])
    return np.vstack([flat[:count] / diagonal - slopes @ others, others]).reshape(right.shape)


def _diagonal_start(matrix: Array) -> int:
    """The side of the diagonal block with which a positive definite matrix starts."""
    if len(matrix) < _MANY or matrix[0, 1]:
        return 0
    return int(np.argmax(np.r_[(matrix != 0).argmax(axis=1) < np.arange(len(matrix)), True]))
