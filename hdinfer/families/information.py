"""The information about a linear predictor: an n x n matrix W that is only ever multiplied."""

from dataclasses import dataclass

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array

#: Shares of the largest diagonal entry that keep a system solvable, and a Cholesky factor defined, when rows have
#: lost their weight to separation.
_SOLVABLE, _FACTORABLE = 1e-14, 1e-12


@dataclass(frozen=True)
class Information:
    """A diagonal W. A family whose W is not diagonal overrides `times`, and gives the diagonal to guide scans."""

    diagonal: Array

    def times(self, columns: Array) -> Array:
        return self.diagonal[:, None] * columns

    def hessian(self, columns: Array, ridge: Array | float = 0.0, trace: float = _SOLVABLE) -> Array:
        """C'WC plus the ridge, and a `trace` more."""
        hessian = columns.T @ self.times(columns)
        diagonal = np.einsum("ii->i", hessian)
        diagonal += ridge + trace * diagonal.max(initial=0.0) + TINY
        return hessian

    def whitening(self, columns: Array, ridge: float = 0.0) -> Array:
        """The upper triangular T with T'(C'WC + ridge)T = I.

        The second round repairs the first, which loses digits when the rows' weights span many orders.
        """
        first = np.linalg.inv(np.linalg.cholesky(self.hessian(columns, ridge, _FACTORABLE))).T
        remainder = self.hessian(columns @ first, trace=_FACTORABLE) + ridge * first.T @ first
        return first @ np.linalg.inv(np.linalg.cholesky(remainder)).T
