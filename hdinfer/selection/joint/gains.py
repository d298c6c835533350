"""What each candidate would gain by entering a model: its score statistic, g'W^-1 g.

With the index basis P, every candidate's score is X'(P * residual) and its block of the Hessian is
(X * X)'(w * PP'). Those are two matrix products; the expanded design is never built. Several predictors count as
further columns of P. Where the information couples rows, its share is taken off one block at a time.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from hdinfer._linalg import COLLINEAR, inverse_root, project
from hdinfer._typing import Array
from hdinfer.families.information import Information

#: Single precision is not trusted to divide by a smaller share of a column than this.
DOUBTFUL = 1e-3


@dataclass(frozen=True)
class Curvature:
    """Gives each term its W. A column's effects run over the index basis, and within that over the predictors."""

    basis: Array
    #: A row for each pair of effects, in the order of a lower triangle.
    weights: Array
    #: One for each effect.
    ridge: Array
    coupled: Information | None

    @classmethod
    def of(cls, basis: Array, information: Information, ridge: Array) -> "Curvature":
        count = len(information.blocks)
        functions, predictors = np.divmod(_triangle(basis.shape[1] * count)[0], count)
        weights = basis.T[functions[0]] * basis.T[functions[1]] * information.blocks[predictors[0], predictors[1]]
        return cls(basis, weights, ridge.repeat(count), information if information.couples_rows else None)

    def hessians(self, block: Array) -> Array:
        """A stack. Between two different columns of a term, only the upper half is filled."""
        (n_rows, n_own, n_terms), n_effects = block.shape, len(self.ridge)
        parts = np.zeros((n_own, n_effects, n_own, n_effects, n_terms), block.dtype)
        for j in range(n_own):
            for i in range(j + 1):
                parts[i, :, j] = (self.weights @ (block[:, i] * block[:, j]))[_triangle(n_effects)[1]]
        hessian = parts.reshape(n_own * n_effects, n_own * n_effects, n_terms)
        if self.coupled is not None:
            # A basis of one column is constant.
            expanded = block if n_effects == 1 else block[:, :, None] * self.basis[:, None, :, None]
            shared = self.coupled.coupling(expanded.reshape(n_rows, -1, n_terms))
            floor = COLLINEAR * np.einsum("iib->ib", hessian)
            hessian -= np.einsum("nib,njb->ijb", shared, shared)
            # A column that is constant within each stratum carries no information.
            is_seen = np.einsum("iib->ib", hessian) > floor
            hessian *= is_seen[:, None] & is_seen
        return hessian

    def roots(self, block: Array) -> Array:
        """The inverse Cholesky factor of each term's W, with zero rows for the columns that it lacks.

        One more row holds the pooled information on the term's first column. A doubtful rough factor is NaN.
        """
        hessian = self.hessians(block)
        diagonal = np.einsum("iib->ib", hessian)
        length = diagonal[: len(self.ridge) // self.basis.shape[1]].sum(axis=0)
        diagonal += np.tile(self.ridge, block.shape[1])[:, None] * (diagonal > 0)
        root = inverse_root(hessian, self.ridge.min() / 2)[0]
        if block.dtype == np.float32 and len(root) > 1:
            inflation = np.einsum("kib,kib,ib->ib", root, root, diagonal)
            is_lost = (np.einsum("iib->ib", root) == 0) & (diagonal > 0)
            root[0, 0, np.flatnonzero((is_lost | (inflation > 1 / DOUBTFUL)).any(axis=0))] = np.nan
        return np.vstack([root, np.broadcast_to(length, hessian[:1].shape)])


@cache
def _triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of a lower triangle, and each entry's place in it for a symmetric matrix."""
    smaller, larger = np.minimum.outer(range(size), range(size)), np.maximum.outer(range(size), range(size))
    return np.array(np.tril_indices(size)), larger * (larger + 1) // 2 + smaller


@dataclass(frozen=True)
class Probe:
    """All that a pass needs to know of one model."""

    #: One for each effect, whose products are the gradient; and then the model's own, whitened by W.
    directions: Array
    curvature: Curvature
    #: What one column of noise is expected to gain. The rough probe counts its gains in these.
    unit: float
    #: How many of the last directions have left the model, if the probe holds only a change.
    n_left: int = 0

    @cached_property
    def rough(self) -> "Probe":
        """The probe in single precision, scaled so that no units of the response can overflow it."""
        curvature = self.curvature
        size = np.abs(curvature.weights).max()
        directions = self.directions / np.sqrt(size)
        directions[: len(curvature.ridge)] /= np.sqrt(self.unit)
        weights, ridge = (curvature.weights / size).astype(np.float32), (curvature.ridge / size).astype(np.float32)
        return Probe(directions.astype(np.float32), replace(curvature, weights=weights, ridge=ridge), 1.0, self.n_left)

    def products(self, block: Array) -> Array:
        """Each term's gradient, and then its squared length inside the model."""
        return self.condensed(project(self.directions, block))

    def condensed(self, products: Array) -> Array:
        n_effects = len(self.curvature.ridge)
        inside, left = products[n_effects : len(products) - self.n_left], products[len(products) - self.n_left :]
        length = np.einsum("kib,kib->ib", inside, inside)
        if self.n_left:
            length -= np.einsum("kib,kib->ib", left, left)
        return np.concatenate([products[:n_effects], length[None]])

    def gains(self, block: Array) -> Array:
        return self.gains_from(self.curvature.roots(block), self.products(block))

    def gains_from(self, roots: Array, products: Array) -> Array:
        """Per term: its gain, its number of columns, and the share of a single column that lies outside the model."""
        roots, length = roots[:-1], roots[-1, 0]
        whitened = np.einsum("ijb,jb->ib", roots, products[:-1].swapaxes(0, 1).reshape(len(roots), -1))
        result = np.empty((3, len(length)), products.dtype)
        np.einsum("ib,ib->b", whitened, whitened, out=result[0])
        result[1] = np.count_nonzero(np.einsum("iib->ib", roots), axis=0)
        result[2] = result[1] > 0
        if products.shape[1] == 1:
            result[2] -= products[-1, 0] / np.maximum(length, COLLINEAR * self.curvature.ridge[0])
        return result
