"""The information about a linear predictor: an n x n matrix W that is only ever multiplied."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._typing import Array
from hdinfer.design.many_levels import Levels

#: This share of the largest diagonal entry keeps a system solvable when rows have lost their weight to separation. A
#: Cholesky factor needs `NEGLIGIBLE`.
_SOLVABLE = 1e-14
#: With up to so many predictors, sums over them are quicker than a matrix product for each row.
_FEW_PREDICTORS = 3


@dataclass(frozen=True)
class Information:
    """A diagonal W. Any other overrides `times`, and describes itself to scans as `blocks` less C'C, for `coupling` C.

    It has a last axis over models if the predictor had.
    """

    diagonal: Array

    @property
    def couples_rows(self) -> bool:
        return False

    @property
    def blocks(self) -> Array:
        """Each row's own part of W, as (predictors, predictors, rows)."""
        return self.diagonal[None, None]

    @property
    def pooled(self) -> "Information":
        """The information on a column, summed over the predictors."""
        return self

    def coupling(self, columns: Array) -> Array:
        """C times (rows, columns, models), where W `couples_rows`."""
        return columns[:0]

    def times(self, columns: Array) -> Array:
        return self.diagonal[:, None] * columns

    def hessian(self, columns: Array, ridge: Array | float = 0.0, jitter: float = _SOLVABLE) -> Array:
        """C'WC plus the ridge, and the share `jitter` of its largest diagonal entry."""
        if (levels := self._levels(columns)) is not None:
            hessian = levels.hessian(self.diagonal)
        elif type(self) is Information and self.diagonal.min(initial=0.0) >= 0:
            # BLAS multiplies a matrix by its own transpose in half of the time.
            weighted = np.sqrt(self.diagonal)[:, None] * columns
            hessian = weighted.T @ weighted
        else:
            hessian = columns.T @ self.times(columns)
        return ridged(hessian, ridge, jitter)

    def repeated_hessian(self, columns: Array, count: int, ridge: Array | float) -> Array:
        """The `hessian` of columns that each of `count` predictors has."""
        return self.hessian(columns if count == 1 else np.kron(np.eye(count), columns), ridge)

    def hessians(self, designs: Array) -> Array:
        """For an information of several models, D W D' of each one's stacked design: (models, columns, rows)."""
        hessians = mix_designs(np.moveaxis(self.blocks, -1, 0)[:, None], designs) @ designs.swapaxes(1, 2)
        if self.couples_rows:
            shared = np.ascontiguousarray(self.coupling(np.ascontiguousarray(designs.T)).T)
            hessians -= shared @ shared.swapaxes(1, 2)
        return hessians

    def roots(self, floor: float = 0.0) -> tuple[Array, Array]:
        """The symmetric roots of `blocks`, at least `floor` times their mean, and their inverses."""
        values, vectors = np.linalg.eigh(self.blocks.T)
        sizes = np.sqrt(np.maximum(values, np.maximum(NEGLIGIBLE * values[:, -1:], TINY)))
        sizes = np.maximum(sizes, floor * sizes.mean())[:, None]
        root, inverse = (scaled @ vectors.swapaxes(1, 2) for scaled in (vectors * sizes, vectors / sizes))
        return np.ascontiguousarray(root.T), np.ascontiguousarray(inverse.T)

    def whitening(self, columns: Array, ridge: float = 0.0) -> Array:
        """The upper triangular T with T'(C'WC + ridge)T = I.

        The second round repairs the first, which loses digits when the rows' weights span many orders.
        """
        first = np.linalg.inv(np.linalg.cholesky(self.hessian(columns, ridge, NEGLIGIBLE))).T
        remainder = self.hessian(columns @ first, jitter=NEGLIGIBLE) + ridge * first.T @ first
        return first @ np.linalg.inv(np.linalg.cholesky(remainder)).T

    def whitened(self, columns: Array) -> Array:
        """The columns times their `whitening`."""
        if (levels := self._levels(columns)) is None:
            return columns @ self.whitening(columns)
        own, others = levels.orthogonalised(self.diagonal)
        return np.hstack([own, others @ self.whitening(others)])

    def _levels(self, columns: Array) -> Levels | None:
        return Levels.of(columns) if type(self) is Information else None


def ridged(hessian: Array, ridge: Array | float, jitter: float = _SOLVABLE) -> Array:
    diagonal = np.einsum("ii->i", hessian)
    diagonal += ridge + jitter * diagonal.max(initial=0.0) + TINY
    return hessian


def mix(blocks: Array, values: Array) -> Array:
    """Multiply each row's predictors, stacked along the first axis of `values`, by the row's matrix in `blocks`."""
    count, _, n_rows = blocks.shape
    parts = values.reshape(count, n_rows, *values.shape[1:])
    if count > _FEW_PREDICTORS:
        mixed = np.ascontiguousarray(blocks.transpose(2, 0, 1)) @ parts.reshape(count, n_rows, -1).swapaxes(0, 1)
        return mixed.swapaxes(0, 1).reshape(values.shape)
    blocks = blocks.reshape(*blocks.shape, *[1] * (values.ndim - 1))
    return reduce(np.add, (blocks[:, k] * parts[k] for k in range(count))).reshape(values.shape)


def mix_designs(blocks: Array, designs: Array) -> Array:
    """As `mix`, for (models, columns, stacked rows), which a transpose would make slow to read."""
    parts = designs.reshape(*designs.shape[:2], 1, *blocks.shape[-2:])
    products = (blocks[..., k, :] * parts[..., k, :] for k in range(blocks.shape[-2]))
    return reduce(np.add, products).reshape(designs.shape)
