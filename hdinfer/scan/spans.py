"""What each of some terms adds to all the others, from one decomposition of their columns."""

from typing import NamedTuple

import numpy as np

from hdinfer._linalg import extend_basis, orthonormal_basis, residualize
from hdinfer._typing import Array


class Addition(NamedTuple):
    """Orthonormal bases of what one term adds to some others, and of all of them together."""

    directions: Array
    whole: Array

    @property
    def n_given(self) -> int:
        return self.whole.shape[1] - self.directions.shape[1]

    def unexplained(self, values: Array) -> Array:
        """What the other terms leave of some columns."""
        return residualize(values, self.whole) + self.directions @ (self.directions.T @ values)


class Span:
    """Terms are numbered in the order of their `columns`, which may be zero or dependent."""

    def __init__(self, columns: list[Array]) -> None:
        matrix = np.hstack(columns)
        self.basis, used = orthonormal_basis(matrix)
        self._owners = np.repeat(np.arange(len(columns)), [part.shape[1] for part in columns])
        self._coordinates, self._used = self.basis.T @ matrix, used
        # Row j of the inverse is orthogonal to every column but the j-th.
        self._inverse = np.linalg.inv(self._coordinates[:, used]) if (used == matrix.any(axis=0)).all() else None

    def own_coordinates(self, term: int) -> Array:
        """Orthonormal combinations of `basis` that span what only this term supplies."""
        is_own = self._owners == term
        if self._inverse is not None:
            return np.linalg.qr(self._inverse[is_own[self._used]].T)[0]
        return extend_basis(orthonormal_basis(self._coordinates[:, ~is_own])[0], self._coordinates[:, is_own])[0]

    def own_directions(self, term: int) -> Array:
        return self.basis @ self.own_coordinates(term)

    def addition(self, term: int) -> Addition:
        return Addition(self.own_directions(term), self.basis)
