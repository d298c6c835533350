"""The joint search's first look at each candidate: its score statistic g'W^-1 g, with the model left out of W.

The model counts only through the share of the candidate that it leaves, which takes a product per term, not per effect.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdinfer._deferred import Block
from hdinfer._linalg import COLLINEAR, inverse_root, project
from hdinfer._typing import Array
from hdinfer.scan.curvature import Curvature

#: Single precision is not trusted to divide by a smaller share of a column than this.
DOUBTFUL = 1e-3


@dataclass(frozen=True)
class Probe:
    """All that a pass needs to know of one model."""

    #: One for each effect, whose products are the gradient; and then the model's own, whitened by W.
    directions: Array
    curvature: Curvature
    #: One for each effect.
    ridge: Array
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
        directions[: len(self.ridge)] /= np.sqrt(self.unit)
        weights, ridge = (curvature.weights / size).astype(np.float32), (self.ridge / size).astype(np.float32)
        return Probe(directions.astype(np.float32), replace(curvature, weights=weights), ridge, 1.0, self.n_left)

    def roots(self, block: Block) -> Array:
        """The inverse Cholesky factor of each term's W, with zero rows for the columns that it lacks.

        One more row holds the pooled information on the term's first column. A doubtful rough factor is NaN.
        """
        hessian = self.curvature.hessians(block)
        diagonal = np.einsum("iib->ib", hessian)
        length = diagonal[: len(self.ridge) // self.curvature.basis.shape[1]].sum(axis=0)
        diagonal += np.tile(self.ridge, block.shape[1])[:, None] * (diagonal > 0)
        root = inverse_root(hessian, self.ridge.min() / 2)[0]
        if hessian.dtype == np.float32 and len(root) > 1:
            inflation = np.einsum("kib,kib,ib->ib", root, root, diagonal)
            is_lost = (np.einsum("iib->ib", root) == 0) & (diagonal > 0)
            root[0, 0, np.flatnonzero((is_lost | (inflation > 1 / DOUBTFUL)).any(axis=0))] = np.nan
        return np.vstack([root, np.broadcast_to(length, hessian[:1].shape)])

    def products(self, block: Block) -> Array:
        """Each term's gradient, and then its squared length inside the model."""
        return self.condensed(project(self.directions, block))

    def condensed(self, products: Array) -> Array:
        n_effects = len(self.ridge)
        inside, left = products[n_effects : len(products) - self.n_left], products[len(products) - self.n_left :]
        length = np.einsum("kib,kib->ib", inside, inside)
        if self.n_left:
            length -= np.einsum("kib,kib->ib", left, left)
        return np.concatenate([products[:n_effects], length[None]])

    def gains(self, block: Block) -> Array:
        return self.gains_from(self.roots(block), self.products(block))

    def gains_from(self, roots: Array, products: Array) -> Array:
        """Per term: its gain, its number of columns, and the share of a single column that lies outside the model."""
        roots, length = roots[:-1], roots[-1, 0]
        whitened = np.einsum("ijb,jb->ib", roots, products[:-1].swapaxes(0, 1).reshape(len(roots), -1))
        result = np.empty((3, len(length)), products.dtype)
        np.einsum("ib,ib->b", whitened, whitened, out=result[0])
        result[1] = np.count_nonzero(np.einsum("iib->ib", roots), axis=0)
        result[2] = result[1] > 0
        if products.shape[1] == 1:
            result[2] -= products[-1, 0] / np.maximum(length, COLLINEAR * self.ridge[0])
        return result
