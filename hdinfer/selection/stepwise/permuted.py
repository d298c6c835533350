"""The evidence of the candidates when the rows are permuted, at several steps of a path at once.

A test only asks whether some candidate matches a step's evidence. So a pass in single precision first finds the few
that might, allowing for its own rounding, and only those are scored exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY, project
from hdinfer._typing import Array
from hdinfer.design.candidates import ROUGH_ERROR
from hdinfer.selection.stepwise.forms import Forms, Scoring, downdate, gram_of

_BATCH_ELEMENTS = 2**18


class Checkpoint(NamedTuple):
    """The evidence that a permutation must match, and the state that it is computed in."""

    evidence: float
    n_nulled: int
    scoring: Scoring


@dataclass(frozen=True)
class Permuted:
    """Jobs for a scan."""

    forms: Forms
    permutations: Array
    checkpoints: list[Checkpoint]
    #: The forms' vectors and each u, as rows of length one, and the lengths that they had.
    directions: Array
    lengths: Array
    #: Each t lies in the span of the directions, so its products with a block follow from theirs.
    to_t: Array
    #: The directions whose products are not known to be zero.
    needed: Array

    @classmethod
    def of(cls, forms: Forms, permutations: Array, checkpoints: list[Checkpoint], sum_to_zero: bool) -> "Permuted":
        n_updates = checkpoints[-1].n_nulled
        directions = np.vstack([forms.vectors.T, forms.u.T[:n_updates]])
        lengths = np.linalg.norm(directions, axis=1)
        directions /= lengths[:, None]
        to_t = np.linalg.lstsq(directions.T, forms.t[:, :n_updates], rcond=None)[0].T
        is_level = np.ptp(directions, axis=1) < NEGLIGIBLE
        return cls(forms, permutations, checkpoints, directions, lengths, to_t, ~(is_level & sum_to_zero))

    def largest(self, block: Array) -> Array:
        """A block's best evidence, as (checkpoints, permutations)."""
        largest = np.empty((len(self.checkpoints), len(self.permutations)))
        for row, batch, forms in self._forms(block):
            largest[row, batch] = self.checkpoints[row].scoring.largest_evidence(forms)
        return largest

    def may_match(self, block: Array) -> Array:
        """For each term of a rough block, whether its exact evidence could match a step's under some permutation."""
        if block.shape[1] == 1:
            return self._single_may_match(block)
        present = np.einsum("iib->ib", gram_of(block)) > 0
        # Splines of a column with few values, such as a genotype, end in columns of zeros.
        width = 1 + int(np.flatnonzero(present.any(axis=1)).max(initial=0))
        block, present = block[:, :width], present[:width]
        unit = len(block) * ROUGH_ERROR * np.eye(width)[:, :, None, None] * present[:, None]
        found, slacks = np.zeros(block.shape[2], dtype=bool), np.abs(self._weights).sum(axis=2)
        for row, _, forms in self._forms(block):
            evidence, _, scoring = self.checkpoints[row]
            favourable = forms + np.multiply.outer(slacks[row] * np.where(scoring.is_below, -1, 1), unit)
            _, best, rank = scoring.score_evidence_and_rank(favourable)
            found |= ((best >= evidence) | (rank < present.sum(axis=0))).any(axis=0)
        return found

    def _single_may_match(self, block: Array) -> Array:
        """A ratio of two forms reaches a value where one weighted sum of their terms reaches zero."""
        weights, to_t = self._excess
        n_directions, n_updates = to_t.shape[1], len(to_t)
        excess = np.full((len(weights), block.shape[2]), -np.inf, dtype=np.float32)
        for _, directions in self._batches(self._rough_directions, block):
            terms = np.empty((n_directions + n_updates, directions.shape[1] * block.shape[2]), dtype=np.float32)
            products, crossed = terms[:n_directions], terms[n_directions:]
            np.matmul(directions.reshape(-1, len(block)), block[:, 0], out=products.reshape(-1, block.shape[2]))
            np.matmul(to_t, products, out=crossed)
            crossed *= products[n_directions - n_updates :]
            products *= products
            np.maximum(
                excess, (weights[:, 1:] @ terms).reshape(len(excess), -1, block.shape[2]).max(axis=1), out=excess
            )
        length = gram_of(block)[0, 0]
        return (excess + (weights[:, :1] + ROUGH_ERROR) * length >= 0).any(axis=0) & (length > 0)

    @cached_property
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

    @cached_property
    def _excess(self) -> tuple[Array, Array]:
        """The weights of numerator - evidence x denominator, and `to_t`, with rows whose sizes add up to one."""
        factors = np.array([np.where(scoring.is_below, -evidence, 1.0) for evidence, _, scoring in self.checkpoints])
        weights = np.einsum("kf,kfm->km", factors, self._weights)
        weights /= np.abs(weights).sum(axis=1, keepdims=True)
        has_update = self.needed[len(self.needed) - len(self.to_t) :]
        to_t = self.to_t / np.maximum(np.abs(self.to_t).sum(axis=1, keepdims=True), TINY)
        weights, to_t = weights[:, np.r_[True, self.needed, has_update]], to_t[has_update][:, self.needed]
        return weights.astype(np.float32), to_t.astype(np.float32)

    @cached_property
    def _rough_directions(self) -> Array:
        return self.directions[self.needed].astype(np.float32)

    def _batches(self, directions: Array, block: Array) -> Iterator[tuple[slice, Array]]:
        """Some permutations, and the directions under each, as (directions, permutations, rows)."""
        size = max(1, _BATCH_ELEMENTS // (len(directions) * max(block[0].size, len(block))))
        for start in range(0, len(self.permutations), size):
            batch = slice(start, start + size)
            yield batch, directions.take(self.permutations[batch], axis=1)

    def _forms(self, block: Array) -> Iterator[tuple[int, slice, Array]]:
        """Each checkpoint's G and H under a batch of permutations. The next ones overwrite them."""
        gram, n_vectors = gram_of(block)[:, :, None], self.forms.vectors.shape[1]
        for batch, directions in self._batches(self.directions.astype(block.dtype, copy=False), block):
            products = project(directions, block).astype(np.float64, copy=False)
            # Axes: direction, column of the term, permutation, term.
            t, products = project(self.to_t, products).swapaxes(1, 2), products.swapaxes(1, 2)
            forms, done = self.forms.initial(gram, products[:n_vectors]), 0
            u = products[n_vectors:] * self.lengths[n_vectors:, None, None, None]
            for row, (_, count, _) in enumerate(self.checkpoints):
                forms, done = downdate(forms, u[done:count], t[done:count]), count
                yield row, batch, forms
