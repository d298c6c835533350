"""The one scan: each candidate's score and information, given the terms so far."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdinfer._deferred import Block
from hdinfer._linalg import COLLINEAR, gram, inverse_root, project, times_basis
from hdinfer._typing import Array
from hdinfer.families.information import Information
from hdinfer.scan.curvature import Curvature


class Scores(NamedTuple):
    """A term has a coefficient for each of its columns, each function of the index, and each predictor."""

    #: (residuals, coefficients, terms).
    score: Array
    #: (coefficients, coefficients, terms), given the model; and its diagonal as it would be without the model.
    information: Array
    lengths: Array


@dataclass(frozen=True)
class NullModel:
    """All that a pass needs to know of a model. It holds no candidates, since a pass may run on another machine."""

    #: The model's columns, stacked for each predictor, and those times the information.
    base: Array
    weighted_base: Array
    curvature: Curvature
    #: The residuals' and then the weighted base's, as `Curvature.directions` gives them.
    directions: Array
    #: A coefficient with less information than this is determined by the others.
    floor: float

    @classmethod
    def of(
        cls, residuals: Array, base: Array, information: Information | None = None, index_basis: Array | None = None
    ) -> "NullModel":
        """`residuals` are weighted, as a likelihood's score is. Without more, this is least squares on a basis.

        `base` must have unit information.
        """
        information = Information(np.ones(len(base))) if information is None else information
        n_rows, weighted = information.blocks.shape[-1], information.times(base)
        curvature = Curvature.of(np.ones((n_rows, 1)) if index_basis is None else index_basis, information)
        directions = curvature.directions(np.hstack([residuals, weighted]).T)
        return cls(base, weighted, curvature, directions, COLLINEAR * information.diagonal.sum())

    def scan(self, block: Block) -> Scores:
        products = project(self.directions, block).swapaxes(1, 2)
        products = products.reshape(len(products), -1, block.shape[2])
        score, along = np.split(products, [len(products) - self.base.shape[1]])
        own = self.curvature.hessians(block)
        return Scores(score, own - gram(along, along), np.einsum("iib->ib", own))

    def z_scores(self, block: Block) -> tuple[Array, Array]:
        """Independent scores of unit information, as (residuals, coefficients, terms), and their standard errors.

        Each coefficient is given those before it. One that they determine has an error of zero.
        """
        score, information, _ = self.scan(block)
        root, _ = inverse_root(information, self.floor, is_downdated=True)
        return np.einsum("ijb,rjb->rib", root, score), np.einsum("iib->ib", root)

    def statistics(self, block: Block) -> tuple[Array, Array]:
        """Score statistics, as (residuals, terms), and their degrees of freedom. For least squares, drops in RSS."""
        z, errors = self.z_scores(block)
        statistics = np.einsum("rib,rib->rb", z, z)
        return statistics, np.broadcast_to(np.count_nonzero(errors, axis=0), statistics.shape)

    def columns(self, block: Array) -> Array:
        """What the model leaves of each term's stacked columns, for those who need every row's part in a score."""
        flat, count = times_basis(block, self.curvature.basis).reshape(len(block), -1), len(self.base) // len(block)
        flat = flat if count == 1 else np.kron(np.eye(count), flat)
        rest = flat - self.base @ (self.weighted_base.T @ flat)
        return rest.reshape(len(rest), -1, block.shape[2])
