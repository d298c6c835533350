"""The products of a block of candidates with a model's residuals and weights.

With the index basis P, every candidate's score is X'(P * residual) and its information is (X * X)'(w * PP'). Those are
two matrix products; the expanded design is never built. Several predictors count as further columns of P. Where the
information couples rows, its share is taken off one block at a time.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hdinfer._deferred import Block, Deferred
from hdinfer._linalg import COLLINEAR, gram, times_basis
from hdinfer._threads import unlocked_product
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.families.information import Information


@dataclass(frozen=True)
class Curvature:
    """Gives each term its own information. A column's effects run over the index basis, and then the predictors."""

    basis: Array
    #: A row for each pair of effects, in the order of a lower triangle.
    weights: Array
    n_effects: int
    coupled: Information | None

    @classmethod
    def of(cls, basis: Array, information: Information) -> "Curvature":
        count = len(information.blocks)
        functions, predictors = np.divmod(_triangle(basis.shape[1] * count)[0], count)
        weights = basis.T[functions[0]] * basis.T[functions[1]] * information.blocks[predictors[0], predictors[1]]
        return cls(basis, weights, basis.shape[1] * count, information if information.couples_rows else None)

    @cached_property
    def is_even(self) -> bool:
        """Whether a column's information is a multiple of its squared length."""
        return self.coupled is None and len(self.weights) == 1 and bool((self.weights == self.weights[0, 0]).all())

    def cheapest(self, candidates: Candidates) -> Candidates:
        """The view for a pass that needs only products and `hessians`."""
        return candidates.deferred() if self.is_even else candidates

    def hessians(self, block: Block) -> Array:
        """A stack, with each term's effects side by side, before anything is projected out."""
        if isinstance(block, Deferred):
            assert self.is_even
            return self.weights[0, 0] * block.squared_lengths[None]
        (_, n_own, n_terms), n_effects = block.shape, self.n_effects
        parts = np.zeros((n_own, n_effects, n_own, n_effects, n_terms), block.dtype)
        for j in range(n_own):
            for i in range(j + 1):
                parts[i, :, j] = parts[j, :, i] = self._products(block[:, i], block[:, j])[_triangle(n_effects)[1]]
        hessian = parts.reshape(n_own * n_effects, n_own * n_effects, n_terms)
        if self.coupled is not None:
            # A basis of one column is constant.
            expanded = block if n_effects == 1 else times_basis(block, self.basis)
            shared = self.coupled.coupling(expanded)
            floor = COLLINEAR * np.einsum("iib->ib", hessian)
            hessian -= gram(shared, shared)
            # A column that is constant within each stratum carries no information.
            is_seen = np.einsum("iib->ib", hessian) > floor
            hessian *= is_seen[:, None] & is_seen
        return hessian

    def _products(self, first: Array, second: Array) -> Array:
        """Even weights spare an array of the block's size."""
        if self.is_even and first.dtype == np.float64:
            return self.weights[:, :1] * np.einsum("nb,nb->b", first, second)
        return unlocked_product(self.weights, first * second)

    def directions(self, vectors: Array) -> Array:
        """From vectors over the stacked rows to (vectors, effects, rows), whose products with a block are theirs."""
        n_rows, width = self.basis.shape
        by_predictor = vectors.reshape(len(vectors), 1, self.n_effects // width, n_rows)
        return (self.basis.T[:, None] * by_predictor).reshape(len(vectors), self.n_effects, n_rows)


@cache
def _triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of a lower triangle, and each entry's place in it for a symmetric matrix."""
    smaller, larger = np.minimum.outer(range(size), range(size)), np.maximum.outer(range(size), range(size))
    return np.array(np.tril_indices(size)), larger * (larger + 1) // 2 + smaller
