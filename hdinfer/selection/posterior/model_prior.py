"""The prior over models: how many terms to expect, and which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates

#: What is assumed of the number and the size of effects counts as much as having seen this many.
PSEUDO_TERMS = 5
#: Given k terms, one more is expected with odds (PSEUDO_TERMS + k) x a rate. The rate has a beta prior with this mean
#: and this weight, so it rises towards one as terms are found.
_RATE, _RATE_WEIGHT = 0.3, 20.0


@dataclass(frozen=True)
class ModelPrior:
    n_candidates: int
    #: Each candidate's share of the odds of one more term, against an equal share.
    log_weights: Array
    #: Otherwise the rate stays at its mean.
    learns: bool = True

    @classmethod
    def over(cls, candidates: Candidates, weights: Array | None = None, *, learns: bool = True) -> Self:
        """`weights` are positive, with a mean of one."""
        logs = np.zeros(candidates.n_terms) if weights is None else np.log(weights)
        return cls(max(candidates.n_usable, 1), logs, learns)

    def odds_of_one_more(self, size: Any) -> Any:
        rate = (_RATE * _RATE_WEIGHT + size) / (_RATE_WEIGHT + size) if self.learns else _RATE
        return (PSEUDO_TERMS + size) * rate

    def log_odds_of_adding(self, size: Any) -> Any:
        """For one named term of weight one."""
        return np.log(self.odds_of_one_more(size) / self.n_candidates)

    def log_odds(self, models: Sequence[Sequence[int]]) -> Array:
        """Of each model against the empty one."""
        sizes = np.array([len(model) for model in models])
        by_size = np.r_[0.0, np.cumsum(self.log_odds_of_adding(np.arange(sizes.max())))]
        weights = self.log_weights[[term for model in models for term in model]]
        return by_size[sizes] + np.bincount(np.repeat(np.arange(len(sizes)), sizes), weights, len(sizes))

    def with_delegates(self, terms: Array, counts: Array) -> Self:
        """Where each of some terms stands for so many."""
        log_weights = self.log_weights.copy()
        log_weights[terms] += np.log(counts)
        return replace(self, log_weights=log_weights)
