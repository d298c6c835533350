"""What a test must not mistake for a difference: a common mean, covariates, and the likeness within a cluster."""

from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np
import scipy

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, extend_basis, residualize, restandardised
from hdinfer._typing import Array
from hdinfer.means.skew import VARIANCE_FLOOR

#: Of the conjugate gradients in `hollow`, each of which projects an n x n matrix.
_MAX_ITERATIONS = 500


@dataclass(frozen=True)
class Nuisance:
    """An orthonormal basis of what is regressed out, and each row's unit: 0, 1, ..., or else its own number.

    Units are independent.
    """

    basis: Array
    units: Array

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def has_clusters(self) -> bool:
        return self.n_units < len(self.units)

    @property
    def is_common_mean(self) -> bool:
        return self.basis.shape[1] == 1 and np.allclose(self.basis, self.basis[0], rtol=NEGLIGIBLE, atol=0)

    def extended(self, columns: Array) -> "Nuisance":
        return Nuisance(np.hstack([self.basis, extend_basis(self.basis, columns)[0]]), self.units)

    def residuals(self, values: Array) -> Array:
        return residualize(values, self.basis)

    def projected(self, kernel: Array) -> Array:
        """The kernel of the rows' residuals, from that of the rows."""
        return self.residuals(self.residuals(kernel).T)

    def standardised(self, values: Array) -> Array:
        return restandardised(values, self.basis)

    def variances(self, values: Array) -> Array:
        """The residual variance of each standardised column."""
        residuals, df = self.residuals(values), len(values) - self.basis.shape[1]
        return np.maximum(np.einsum("nb,nb->b", residuals, residuals) / df, VARIANCE_FLOOR)

    def block_variances(self, block: Array) -> Array:
        return self.variances(block[:, 0])

    def in_pooled_units(self, values: Array) -> Array:
        """Each column over its residual standard deviation."""
        return values / np.sqrt(self.variances(values))

    def scores(self, weights: Array, values: Array) -> Array:
        """Each unit's part in the error of each row of `weights`, as (contrasts, units, columns)."""
        adjusted = self.adjusted(self.residuals(values))
        if not self.has_clusters:
            return weights[:, :, None] * adjusted
        return np.array([self.summing @ (adjusted * row[:, None]) for row in weights])

    def unit_sums(self, values: Array) -> Array:
        return self.summing @ values if self.has_clusters else values

    def unit_shares(self, standardised: Array) -> Array:
        """Each unit's share of the squares of some `standardised` columns, adjusted for the fit."""
        return self.unit_sums(self.adjusted(standardised) ** 2) / len(standardised)

    def unit_means(self, values: Array) -> Array:
        return self.summing @ values / np.bincount(self.units)[:, None] if self.has_clusters else values

    def adjusted(self, residuals: Array) -> Array:
        """Give each unit's residuals back the variance that the fit took from them.

        They are multiplied by the inverse root of the unit's block of the residual projection (Bell and McCaffrey
        2002). That differs from the identity in few directions, so no block is formed.
        """
        if not self.has_clusters:
            return _gains(self.leverages)[:, None] * residuals
        directions, leverages = self._fitted_directions
        return residuals + directions @ ((_gains(leverages) - 1)[:, None] * (directions.T @ residuals))

    def unseen(self, weights: Array) -> Array:
        """Each row of `weights` along the directions in which a unit is fitted exactly, and so shows no error."""
        directions, leverages = self._fitted_directions
        return (directions.T @ weights.T)[_gains(leverages) == 0].T

    @cached_property
    def leverages(self) -> Array:
        return np.einsum("nk,nk->n", self.basis, self.basis)

    @cached_property
    def summing(self) -> Any:
        """The sparse matrix that adds up the rows of each unit."""
        n = len(self.units)
        return scipy.sparse.csr_array((np.ones(n), (self.units, np.arange(n))))

    @cached_property
    def _fitted_directions(self) -> tuple[Any, Array]:
        """Sparse orthonormal columns that span each unit's part of the basis, and the leverage of each."""
        sizes, order = np.bincount(self.units), np.argsort(self.units, kind="stable")
        entries, leverages, count = [], [], 0
        for size in np.unique(sizes):
            rows = order[sizes[self.units[order]] == size].reshape(-1, size)
            vectors, lengths, _ = np.linalg.svd(self.basis[rows], full_matrices=False)
            columns = count + np.arange(lengths.size).reshape(len(rows), 1, lengths.shape[1])
            entries.append([part.ravel() for part in np.broadcast_arrays(vectors, rows[:, :, None], columns)])
            leverages.append(lengths.ravel() ** 2)
            count += lengths.size
        values, down, across = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((values, (down, across)), (len(self.units), count)), np.concatenate(leverages)

    def hollow(self, matrix: Array) -> Array:
        """The nearest symmetric matrix that is orthogonal to the basis, and zero within each unit.

        Of a kernel, that leaves products of independent rows, whose mean is zero whatever their variances. With only
        a common mean, it is the U-centring behind Chen and Qin's statistic.
        """
        inside = self.units[:, None] == self.units

        def correction(entries: Array) -> Array:
            square = np.zeros(inside.shape)
            square[inside] = entries
            return self.projected(square + square.T)

        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((inside.sum(),) * 2, lambda entries: correction(entries)[inside], dtype=float)
        matrix, accuracy = self.projected(matrix), NEGLIGIBLE * np.linalg.norm(matrix)
        relative = "rtol" if "rtol" in signature(cg).parameters else "tol"  # SciPy 1.12 renamed it.
        entries, _ = cg(operator, matrix[inside], atol=accuracy, maxiter=_MAX_ITERATIONS, **{relative: 0.0})
        return np.where(inside, 0.0, matrix - correction(entries))


def _gains(leverages: Array) -> Array:
    return (1 - leverages > COLLINEAR) / np.sqrt(np.maximum(1 - leverages, COLLINEAR))
