"""The Bayes factors of a working set when each term may fall on the responses in a pattern of its own.

Such a model has no closed form. Each term's factor given the others is a true Bayes factor, and the chains draw by
those. But they add up to a model's evidence only roughly, since the sum depends on the order.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from hdinfer._linalg import gram, project
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.pattern_factors import PatternFactors
from hdinfer.scan.patterns import WEIGHTS, Given
from hdinfer.selection.posterior.working import Terms, Working

#: A pass weighs the candidates given this many of the models at most: the most probable ones.
_MOST_SCANNED = 12


class PatternEvidence(Working):
    is_coherent, n_patterns = False, len(WEIGHTS)

    def __init__(self, linear: Linearized, factors: PatternFactors, terms: Sequence[int] | Array) -> None:
        super().__init__(linear, terms)
        self._factors, patterns = factors, factors.patterns
        self._products, self._along = self._columns.T @ self._columns, self._columns.T @ patterns.components
        self._tried = [
            patterns.tried(gram(block, block), project(patterns.components.T, block)) for _, block in self._blocks
        ]
        self._evidence: dict[Terms, float] = {(): 0.0}

    @classmethod
    def centred(cls, linear: Linearized, model: Terms, terms: Sequence[int] | Array) -> Self:
        return cls(linear, PatternFactors.near(linear, model), terms)

    def among(self, terms: Sequence[int] | Array) -> Self:
        return type(self)(self.linear, self._factors, terms)

    def log_evidence(self, models: Sequence[Terms]) -> Array:
        """The sum of each term's factor given those that are stronger alone."""
        ordered = [tuple(sorted(model, key=self._ranks.__getitem__)) for model in models]
        starts = {model[: size + 1] for model in ordered for size in range(len(model))}
        new = sorted(starts - self._evidence.keys(), key=lambda model: (len(model), model))
        for batch in (new[part] for part in batches(len(new), self._along[0].size * max(map(len, new), default=1))):
            for model, factor in zip(batch, self._of_last_terms(batch), strict=True):
                self._evidence[model] = self._evidence[model[:-1]] + factor
        return np.array([self._evidence[model] for model in ordered])

    def scan(self, models: Sequence[Terms], offsets: Array) -> Array:
        merged: dict[Terms, float] = {}
        for model, offset in zip(models, offsets, strict=True):
            merged[model] = np.logaddexp(merged.get(model, -np.inf), offset)
        scanned = sorted(merged, key=lambda model: -merged[model])[:_MOST_SCANNED]
        index = self._located(scanned)[1]
        needed, place = np.unique(index, return_inverse=True)
        weights = np.array([merged[model] for model in scanned])
        job = self._factors.scan_job(self.linear, self._columns[:, needed], place.reshape(index.shape), weights)
        return self.linear.candidates.scan(job)

    @cached_property
    def _ranks(self) -> dict[int, int]:
        order = np.argsort(-self.log_factors([()])[0, :-1], kind="stable")
        return {self.terms[place]: rank for rank, place in enumerate(order)}

    def _given(self, index: Array) -> Given:
        return self._factors.patterns.given(self._products[index[:, :, None], index[:, None, :]], self._along[index])

    def _log_factors(self, index: Array) -> Array:
        rows = []
        for some in (index[batch] for batch in batches(len(index), index.shape[1] * len(self._products))):
            given, parts = self._given(some), zip(self._blocks, self._tried, strict=True)
            rows.append(
                np.hstack([self._factors(given, own, self._products[:, part][some]) for (part, _), own in parts])
            )
        return np.vstack(rows)

    def _of_last_terms(self, models: list[Terms]) -> Array:
        """The factor of each model's last term given the rest. A narrow term is padded with columns of zeros."""
        index = self._located([model[:-1] for model in models])[1]
        own = self._positions[[self.places[model[-1]] for model in models]]
        grams = self._products[own.T[:, None], own.T[None]]
        tried = self._factors.patterns.tried(grams, self._along[own].T).one_for_each_model()
        return self._factors(self._given(index), tried, self._products[index[:, :, None], own[:, None]])[:, 0]
