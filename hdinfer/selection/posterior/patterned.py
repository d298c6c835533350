"""The Bayes factor of a term for several responses: the mean of its factors in the four patterns.

A model in which each term has a pattern of its own has no closed form. So each factor leaves the other terms free to
act on every response, which makes it a true Bayes factor by itself. They add up to a model's evidence only roughly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, ROUNDED_FIT, gram, project, side_by_side
from hdinfer._sizes import CACHE_VALUES
from hdinfer._typing import Array
from hdinfer.pvalues.log_tails import rao_transform
from hdinfer.scan.linearized import Linearized, unit_scaling
from hdinfer.scan.null_model import NullModel
from hdinfer.scan.patterns import WEIGHTS, Given, Patterns, Shrinkage, Tried
from hdinfer.selection.posterior.working import Terms, Working, detectable_variance

#: The largest squared effect on a response, in units of its noise, beside which other effects keep their digits.
_MAX_EFFECT = 1e8
#: A response is scaled by its own variance, which flatters no term, unless that is this many times its noise's.
_MOST_OVER_NOISE = 2.0
#: A pass weighs the candidates given this many of the models at most: the most probable ones.
_MOST_SCANNED = 12


@dataclass(frozen=True)
class PatternFactors:
    patterns: Patterns
    df: int

    @classmethod
    def near(cls, linear: Linearized, model: Terms) -> Self:
        """The responses' scales, and the prior on their covariance, are those of the residuals of `model`."""
        taken, responses = linear.take(model), linear.each_response
        columns = side_by_side(len(responses), taken)
        coefficients, _, rank, _ = np.linalg.lstsq(columns, responses, rcond=np.sqrt(NEGLIGIBLE))
        residuals = responses - columns @ coefficients
        noise = np.sum(residuals**2, axis=0)
        # An exact fit has no noise to scale by.
        noise = np.where(noise > ROUNDED_FIT, noise, 1.0)
        owners = np.repeat(np.eye(len(model)), [part.shape[1] for part in taken], axis=1)
        excess = owners.T @ owners @ coefficients**2 * linear.df / noise / _MAX_EFFECT
        scales = np.sqrt(np.minimum(_MOST_OVER_NOISE * noise, 1.0))
        bounded = residuals + columns @ (coefficients / np.sqrt(np.maximum(excess, 1.0)))
        singular = np.linalg.svd(residuals / scales, compute_uv=False)
        shrinkage = Shrinkage.fitted(singular, responses.shape[1], linear.df - rank)
        return cls(Patterns.of(bounded / scales, linear.df, shrinkage), linear.df)

    def __call__(self, given: Given, tried: Tried, cross: Array) -> Array:
        """Log Bayes factors, as (models, terms), from what `Patterns.unexplained` takes."""
        patterns, shrinkage = self.patterns, self.patterns.shrinkage
        wilks, length = patterns.unexplained(given, tried, cross)
        q = np.maximum(tried.sizes, 1)
        df_error, share = np.maximum(self.df - given.sizes[:, None] - q, 1), length / q
        single = _log_factor(wilks[:2], q, 1, df_error, share) - np.log(patterns.alone.shape[1])
        leading = _log_factor(wilks[2], q, patterns.n_leading, df_error, share)
        spread = _log_factor(wilks[3], q, shrinkage.n_responses, df_error + shrinkage.df, share, shrinkage.trust)
        factors = np.concatenate([single, [leading, spread]])
        largest = factors.max(axis=0)
        return np.where(length > 0, largest + np.log(np.tensordot(WEIGHTS, np.exp(factors - largest), 1)), -np.inf)


def _log_factor(wilks: Array, q: Array, n_responses: int, df_error: Array, share: Array, trust: float = 1.0) -> Array:
    """Zellner's, for the F test that stands for Wilks'. The effect is just detectable, or as large as it looks.

    `share` is how much of the term the others leave.
    """
    if n_responses > 1:
        wilks, df_error = (
            rao_transform(wilks, q, n_responses, df_error) if q.max() > 1 else (wilks, df_error - n_responses + 1)
        )
    n_effects, df_error = trust * q * n_responses, trust * np.maximum(df_error, 1)
    variance = np.maximum(share * detectable_variance(n_effects), (1 / wilks - 1) * (df_error / n_effects) - 1)
    return df_error / 2 * np.log1p(variance) - (df_error + n_effects) / 2 * np.log1p(variance * wilks)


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
        size = max(1, CACHE_VALUES // self._along[0].size // max(map(len, new), default=1))
        for batch in (new[start : start + size] for start in range(0, len(new), size)):
            for model, factor in zip(batch, self._of_last_terms(batch), strict=True):
                self._evidence[model] = self._evidence[model[:-1]] + factor
        return np.array([self._evidence[model] for model in ordered])

    def scan(self, models: Sequence[Terms], offsets: Array) -> Array:
        return self.linear.candidates.scan(self.scan_job(models, offsets))

    def scan_job(self, models: Sequence[Terms], offsets: Array) -> "PatternScan":
        merged: dict[Terms, float] = {}
        for model, offset in zip(models, offsets, strict=True):
            merged[model] = np.logaddexp(merged.get(model, -np.inf), offset)
        scanned = sorted(merged, key=lambda model: -merged[model])[:_MOST_SCANNED]
        index = self._located(scanned)[1]
        needed, place = np.unique(index, return_inverse=True)
        null = self.linear.null_model(np.hstack([self._factors.patterns.components, self._columns[:, needed]]))
        weights = np.array([merged[model] for model in scanned])
        return PatternScan(null, self._factors, self._given(index), place.reshape(index.shape), weights)

    @cached_property
    def _ranks(self) -> dict[int, int]:
        order = np.argsort(-self.log_factors([()])[0, :-1], kind="stable")
        return {self.terms[place]: rank for rank, place in enumerate(order)}

    def _given(self, index: Array) -> Given:
        return self._factors.patterns.given(self._products[index[:, :, None], index[:, None, :]], self._along[index])

    def _log_factors(self, index: Array) -> list[Array]:
        given, parts = self._given(index), zip(self._blocks, self._tried, strict=True)
        return [self._factors(given, tried, self._products[:, part][index]) for (part, _), tried in parts]

    def _of_last_terms(self, models: list[Terms]) -> Array:
        """The factor of each model's last term given the rest. A narrow term is padded with columns of zeros."""
        index = self._located([model[:-1] for model in models])[1]
        own = self._positions[[self.places[model[-1]] for model in models]]
        grams = self._products[own.T[:, None], own.T[None]]
        tried = self._factors.patterns.tried(grams, self._along[own].T).one_for_each_model()
        return self._factors(self._given(index), tried, self._products[index[:, :, None], own[:, None]])[:, 0]


@dataclass(frozen=True)
class PatternScan:
    """What a pass does to a block, with only what that needs, since it may run on another machine."""

    #: Its residuals are the responses' components, and the models' columns.
    null: NullModel
    factors: PatternFactors
    given: Given
    #: Each model's positions among those columns, and its log weight.
    index: Array
    offsets: Array

    def __call__(self, block: Array) -> Array:
        products, own, lengths = self.null.scan(block)
        scaling = unit_scaling(lengths, np.einsum("iib->ib", own))
        products, own, patterns = products * scaling, own * scaling * scaling[:, None], self.factors.patterns
        (along, cross), (width, n_terms) = np.split(products, [len(patterns.shares)]), scaling.shape
        scores, size = (
            np.empty(n_terms),
            max(1, CACHE_VALUES // (width * max(patterns.alone.shape[1], self.index.size))),
        )
        for part in (slice(start, start + size) for start in range(0, n_terms, size)):
            tried = patterns.tried(own[..., part], along[..., part])
            factors = self.factors(self.given, tried, cross[..., part].reshape(len(cross), -1)[self.index])
            scores[part] = np.logaddexp.reduce(factors + self.offsets[:, None], axis=0)
        return np.where(scaling.any(axis=0), scores, np.nan)
