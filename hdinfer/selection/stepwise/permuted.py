"""The evidence of the candidates when the rows are permuted, at several steps of a path at once.

A test only asks whether some candidate matches a step's evidence. So a pass in single precision first finds the few
that might, allowing for its own rounding, and only those are scored exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY, project, trace_of_ratio
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.design.reading import ROUGH_ERROR
from hdinfer.selection.stepwise.forms import Forms, Scoring, downdate, gram_of

#: A batch's products stay in cache. Its directions may have this many times more values, for the sake of tall blocks.
_TALLNESS = 4


class Checkpoint(NamedTuple):
    """The evidence that a permutation must match, and the state that it is computed in."""

    evidence: float
    n_nulled: int
    scoring: Scoring


@dataclass(frozen=True)
class Permuted:
    forms: Forms
    permutations: Array
    checkpoints: list[Checkpoint]
    #: The forms' vectors and each u, as rows of length one, and the lengths that they had.
    directions: Array
    lengths: Array
    #: Each t lies in the span of the directions, so its products with a block follow from theirs.
    to_t: Array

    @classmethod
    def of(cls, forms: Forms, permutations: Array, checkpoints: list[Checkpoint]) -> "Permuted":
        n_updates = checkpoints[-1].n_nulled
        directions = np.vstack([forms.vectors.T, forms.u.T[:n_updates]])
        lengths = np.linalg.norm(directions, axis=1)
        directions /= lengths[:, None]
        to_t = np.linalg.lstsq(directions.T, forms.t[:, :n_updates], rcond=None)[0].T
        return cls(forms, permutations, checkpoints, directions, lengths, to_t)

    def largest(self, block: Array) -> Array:
        """A block's best evidence, as (checkpoints, permutations)."""
        gram, n_vectors = gram_of(block)[:, :, None], self.forms.vectors.shape[1]
        largest = np.empty((len(self.checkpoints), len(self.permutations)))
        for batch, directions in _batches(self.directions, self.permutations, block):
            products = project(directions, block)
            # Axes: direction, column of the term, permutation, term.
            t, products = project(self.to_t, products).swapaxes(1, 2), products.swapaxes(1, 2)
            forms, done = self.forms.initial(gram, products[:n_vectors]), 0
            u = products[n_vectors:] * self.lengths[n_vectors:, None, None, None]
            for row, (_, count, scoring) in enumerate(self.checkpoints):
                forms, done = downdate(forms, u[done:count], t[done:count]), count
                largest[row, batch] = scoring.largest_evidence(forms)
        return largest

    def rough(self, sum_to_zero: bool) -> "RoughPermuted":
        """`sum_to_zero` says that the blocks have no product with a constant."""
        needed = ~((np.ptp(self.directions, axis=1) < NEGLIGIBLE) & sum_to_zero)
        has_update = needed[self.forms.vectors.shape[1] :]
        to_t = self.to_t / np.maximum(np.abs(self.to_t).sum(axis=1, keepdims=True), TINY)
        order = [[0, 1] if point.scoring.kind == "snr" else [1, 0] for point in self.checkpoints]
        weights = np.take_along_axis(self._weights(), np.array(order)[:, :, None], axis=1)
        return RoughPermuted(
            self.permutations,
            self.directions[needed].astype(np.float32),
            to_t[has_update][:, needed].astype(np.float32),
            weights[:, :, np.r_[True, needed, has_update]],
            np.array([point.evidence for point in self.checkpoints]),
            np.array([point.scoring.typical for point in self.checkpoints]),
        )

    def _weights(self) -> Array:
        """Each checkpoint's G and H, as weights on the length, the squared products, and each u times its t."""
        n_vectors, n_updates = self.forms.vectors.shape[1], len(self.to_t)
        applied = np.arange(n_updates) < np.array([point.n_nulled for point in self.checkpoints])[:, None]
        u_lengths, t_sizes = self.lengths[n_vectors:], np.abs(self.to_t).sum(axis=1)
        weights = np.zeros((len(applied), 2, 1 + n_vectors + 2 * n_updates))
        weights[:, :, 0], weights[:, :, 1 : 1 + n_vectors] = self.forms.identity, self.forms.weights
        weights[:, 0, 1 + n_vectors : 1 + n_vectors + n_updates] = applied * -(u_lengths**2)
        weights[:, 1, 1 + n_vectors + n_updates :] = applied * -2 * u_lengths * t_sizes
        return weights


@dataclass(frozen=True)
class RoughPermuted:
    """Each form is a weighted sum of terms that rounding moves by at most `ROUGH_ERROR` times a column's length."""

    permutations: Array
    directions: Array
    #: Scaled so that the sizes in each row add up to one.
    to_t: Array
    #: For each checkpoint, the weights of its numerator and of its denominator.
    weights: Array
    evidence: Array
    typical: Array

    def may_match(self, block: Array) -> Array:
        """For each term of a rough block, whether its exact evidence could match a step's under some permutation."""
        lengths = np.einsum("nib,nib->ib", block, block)
        # Splines of a column with few values, such as a genotype, end in columns of zeros.
        width = 1 + int(np.flatnonzero(lengths.any(axis=1)).max(initial=0))
        block = np.ascontiguousarray(block[:, :width], dtype=np.float32)
        return self._single(block, lengths[0]) if width == 1 else self._wide(block, lengths[:width])

    def _single(self, block: Array, length: Array) -> Array:
        """A ratio of two forms reaches a value where one weighted sum of their terms reaches zero."""
        weights, _ = _normalised(self.weights[:, 0] - self.evidence[:, None] * self.weights[:, 1])
        excess = np.full((len(weights), len(length)), -np.inf, dtype=np.float32)
        n_directions, n_updates = len(self.directions), len(self.to_t)
        for _, directions in _batches(self.directions, self.permutations, block):
            terms = np.empty((n_directions + n_updates, directions.shape[1] * len(length)), dtype=np.float32)
            products, crossed = terms[:n_directions], terms[n_directions:]
            np.matmul(directions.reshape(-1, len(block)), block[:, 0], out=products.reshape(-1, len(length)))
            np.matmul(self.to_t, products, out=crossed)
            crossed *= products[n_directions - n_updates :]
            products *= products
            np.maximum(excess, (weights[:, 1:] @ terms).reshape(len(excess), -1, len(length)).max(axis=1), out=excess)
        return (excess + (weights[:, :1] + ROUGH_ERROR) * length >= 0).any(axis=0) & (length > 0)

    def _wide(self, block: Array, lengths: Array) -> Array:
        """Scores each term with its numerator raised, and its denominator lowered, by what rounding may hide."""
        weights, sizes = _normalised(self.weights.swapaxes(0, 1))
        width, rank = len(lengths), np.count_nonzero(lengths, axis=0)
        typical, excess = self.typical[:, None], (self.evidence - self.typical)[:, None]
        needed = (rank * typical + np.sqrt(rank) * excess) * (sizes[1] / sizes[0])
        slack = width * ROUGH_ERROR * np.array([1, -1], np.float32)[:, None]
        found, first_update = np.zeros(len(rank), dtype=bool), len(self.directions) - len(self.to_t)
        for _, directions in _batches(self.directions, self.permutations, block):
            products = project(directions, block)
            u, t = products[first_update:], project(self.to_t, products)
            # Axes: the term's columns twice, numerator or denominator, checkpoint, permutation, term.
            forms = np.empty((width, width, *weights.shape[:2], directions.shape[1], len(rank)), np.float32)
            for i, j in combinations_with_replacement(range(width), 2):
                crossed = (u[:, :, i] * t[:, :, j] + u[:, :, j] * t[:, :, i]) / 2
                entry = project(weights[..., 1:], np.concatenate([products[:, :, i] * products[:, :, j], crossed]))
                if i == j:
                    entry += np.multiply.outer(weights[..., 0] + slack, lengths[i])[:, :, None]
                forms[i, j] = forms[j, i] = entry
            score, ranks = trace_of_ratio(forms[:, :, 0], forms[:, :, 1], NEGLIGIBLE)
            found |= ((score.max(axis=1) >= needed) | (ranks.min(axis=1) < rank)).any(axis=0)
        return found & (rank > 0)


def _normalised(weights: Array) -> tuple[Array, Array]:
    """Weights in single precision whose sizes add up to one, which cannot overflow; and what they added up to."""
    sizes = np.abs(weights).sum(axis=-1, keepdims=True)
    return (weights / sizes).astype(np.float32), sizes


def _batches(directions: Array, permutations: Array, block: Array) -> Iterator[tuple[slice, Array]]:
    """Some permutations, and the directions under each, as (directions, permutations, rows)."""
    for batch in batches(len(permutations), len(directions) * max(block[0].size, len(block) // _TALLNESS)):
        yield batch, directions.take(permutations[batch], axis=1)
