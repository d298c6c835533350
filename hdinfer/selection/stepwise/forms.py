"""The pair of quadratic forms behind both forward regression and null-beamforming.

Both score a candidate's block B by the small matrices G = B'AB and H = B'SB:

    forward regression   A = I - hat matrix   S = EE' of the residuals   gain  = tr(H G^-1)
    null-beamforming     A = M                S = M M                    SNR   = tr(G H^-1)
                                                                         power = tr(G^-1)

Nulling one more column changes A to A - uu' and S to S - ut' - tu'. So a step costs two products
with the candidates, and no n x n matrix is needed beyond the eigenvectors that A and S start from.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from hdinfer._deferred import Block, squared_lengths
from hdinfer._linalg import COLLINEAR, extend_basis, project, residualize, trace_of_ratio
from hdinfer._typing import Array

#: Updates round S at the size that it started with. With this share of it left, scores still tie as they should.
_WORN = 1e-6


@dataclass(frozen=True)
class Scoring:
    """Turns stacked forms, with shape (2, w, w, ...), into scores."""

    kind: str
    #: G and H below these count as zero.
    floors: tuple[float, float]
    #: The score that one column of noise gets.
    typical: float

    def largest_evidence(self, forms: Array) -> Array:
        """The best evidence along the last axis. One-column terms, the hot case, take the fewest passes."""
        if forms.shape[1] > 1:
            return self.score_and_evidence(forms)[1].max(axis=-1)
        below = 0 if self.kind == "forward" else 1
        numerator, denominator, floor = forms[1 - below, 0, 0], forms[below, 0, 0], self.floors[below]
        if denominator.min() <= floor:
            denominator = np.where(denominator > floor, denominator, np.inf)
        return (numerator / denominator).max(axis=-1)

    def score_and_evidence(self, forms: Array) -> tuple[Array, Array]:
        """The score, and its excess over noise on a scale shared by terms of different rank."""
        first, second = forms
        if self.kind == "forward":
            score, rank = trace_of_ratio(second, first, self.floors[0])
        elif self.kind == "snr":
            score, rank = trace_of_ratio(first, second, self.floors[1])
        else:
            identity = np.eye(len(first)).reshape(first.shape[:2] + (1,) * (first.ndim - 2))
            score, rank = trace_of_ratio(identity, first, self.floors[0])
        if len(first) == 1:
            return score, np.where(rank, score, -np.inf)
        excess = (score - rank * self.typical) / np.sqrt(np.maximum(rank, 1))
        return score, np.where(rank, self.typical + excess, -np.inf)


@dataclass(frozen=True)
class Forms:
    """A and S as multiples of I, plus weighted outer products of `vectors`, less the updates so far."""

    beamforming: bool
    vectors: Array
    #: Shapes (2,) and (2, vectors): the first entry is for A, the second for S.
    identity: Array
    weights: Array
    #: An orthonormal basis of what has been nulled, and the u and t of each of its columns.
    nulled: Array
    u: Array
    t: Array

    @classmethod
    def start(cls, vectors: Array, identity: Array, weights: Array, *, beamforming: bool) -> "Forms":
        nothing = vectors[:, :0]
        return cls(beamforming, vectors, identity, weights, nothing, nothing, nothing)

    @property
    def n_nulled(self) -> int:
        return self.nulled.shape[1]

    @property
    def is_worn(self) -> bool:
        """Whether a regression has explained so much that its scores lose their digits, unless it is `renewed`."""
        return not self.beamforming and self.traces()[1] < _WORN * self._initial_traces()[1]

    def renewed(self) -> "Forms":
        """The same regression, started from its present residuals."""
        return least_squares_forms(residualize(self.vectors * np.sqrt(self.weights[1]), self.nulled), self.nulled)

    def nulling(self, columns: Array) -> "Forms":
        forms = self
        for direction in extend_basis(self.nulled, columns)[0].T:
            u = forms._times_a(direction)
            u /= np.sqrt(u @ direction)
            image = forms._times_a(u) if self.beamforming else forms._times_s(u)
            t = image - (u @ (u if self.beamforming else image)) / 2 * u
            nulled = np.column_stack([forms.nulled, direction])
            forms = replace(forms, nulled=nulled, u=np.column_stack([forms.u, u]), t=np.column_stack([forms.t, t]))
        return forms

    def traces(self) -> tuple[float, float]:
        """tr A and tr S. For forward regression the second is the residual sum of squares."""
        first, second = self._initial_traces()
        return first - np.vdot(self.u, self.u), second - 2 * np.vdot(self.u, self.t)

    def scoring(self, kind: str) -> Scoring:
        first, second = self.traces()
        above, below = {"forward": (second, first), "snr": (first, second), "power": (1.0, first)}[kind]
        floors = COLLINEAR * self._initial_traces()
        return Scoring(kind, (floors[0], floors[1]), above / below)

    def evaluate(self, block: Block) -> Array:
        """G and H of every term in a block."""
        directions = np.hstack([self.vectors, self.u, self.t])
        along, u, t = np.split(project(directions.T, block), self.vectors.shape[1] + np.array([0, self.n_nulled]))
        return downdate(self.initial(gram_of(block), along), u, t)

    def initial(self, gram: Array, along: Array) -> Array:
        """G and H before any update, from each term's Gram matrix and its products with the vectors."""
        width = along.shape[1]
        forms = np.empty((2, width, width, *along.shape[2:]))
        for i, j in combinations_with_replacement(range(width), 2):
            products = (along[:, i] * along[:, j]).reshape(len(along), -1)
            entry = (self.weights @ products).reshape(2, *along.shape[2:])
            entry += np.multiply.outer(self.identity, gram[i, j])
            forms[:, i, j] = forms[:, j, i] = entry
        return forms

    def _initial_traces(self) -> Array:
        return len(self.vectors) * self.identity + self.weights.sum(axis=1)

    def _times_initial(self, which: int, vector: Array) -> Array:
        return self.identity[which] * vector + self.vectors @ (self.weights[which] * (vector @ self.vectors))

    def _times_a(self, vector: Array) -> Array:
        return self._times_initial(0, vector) - self.u @ (vector @ self.u)

    def _times_s(self, vector: Array) -> Array:
        return self._times_initial(1, vector) - self.u @ (vector @ self.t) - self.t @ (vector @ self.u)


def least_squares_forms(residuals: Array, base: Array) -> Forms:
    """The forms whose score is the drop in tr(E'E), from what an orthonormal `base` leaves of the responses."""
    vectors, singular, _ = np.linalg.svd(residuals, full_matrices=False)
    weights = np.array([np.zeros_like(singular), singular**2])
    return Forms.start(vectors, np.array([1.0, 0.0]), weights, beamforming=False).nulling(base)


def downdate(forms: Array, u: Array, t: Array) -> Array:
    """Apply, in place, the updates whose products with the candidates are `u` and `t`."""
    forms[0] -= np.einsum("ki...,kj...->ij...", u, u)
    cross = np.einsum("ki...,kj...->ij...", u, t)
    forms[1] -= cross
    forms[1] -= cross.swapaxes(0, 1)
    return forms


def gram_of(block: Block) -> Array:
    # Blocks are orthogonal by construction, so only the diagonal needs computing.
    return np.eye(block.shape[1])[:, :, None] * squared_lengths(block)
