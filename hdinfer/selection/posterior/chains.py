"""Markov chains over the models of a working set, run side by side so that each step is a few matrix products."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from hdinfer._sizes import BATCH_VALUES
from hdinfer._typing import Array, Tick
from hdinfer.selection.posterior.working import Terms, Working

#: Given k terms, one more is expected with odds (the first + k x the second), shared among all candidates.
_FIRST, _MORE_PER_TERM = 1.5, 0.3
#: A move must raise the log posterior by more than rounding could.
_IMPROVEMENT = 1e-6


def odds_of_one_more(size: Any) -> Any:
    return _FIRST + _MORE_PER_TERM * size


def log_prior(sizes: Array, n_candidates: int) -> Array:
    """The log prior odds of one model of each size against the empty one."""
    first = _FIRST / _MORE_PER_TERM
    return special.gammaln(first + sizes) - special.gammaln(first) - sizes * np.log(n_candidates / _MORE_PER_TERM)


def log_posterior(working: Working, models: Sequence[Terms]) -> Array:
    """Up to a constant."""
    sizes = np.array([len(model) for model in models])
    return working.exact_evidence(models) + log_prior(sizes, working.linear.candidates.n_usable)


def log_odds_of_refilling(working: Working, rests: Sequence[Terms]) -> Array:
    """The log prior odds that a step adds one named term to each rest.

    They allow for a larger model picking that rest less often.
    """
    sizes = np.array([len(rest) for rest in rests])
    return np.log(odds_of_one_more(sizes) / working.linear.candidates.n_usable * (sizes + 1) / (sizes + 2))


def one_or_none_less(model: Terms) -> list[Terms]:
    return [model[:place] + model[place + 1 :] for place in range(len(model) + 1)]


def climb(working: Working, model: Terms) -> Terms:
    """Add, drop or swap one term at a time, for as long as the posterior rises."""
    while True:
        rests = one_or_none_less(model)
        factors = working.log_factors(rests)[:, :-1]
        # Of twins the first wins, whatever rounding makes of them.
        entrants = np.argmax(factors >= factors.max(axis=1, keepdims=True) - _IMPROVEMENT, axis=1)
        choices = zip(rests, entrants, factors.max(axis=1), strict=True)
        moves = rests + [_with(rest, working.terms[place]) for rest, place, best in choices if best > -np.inf]
        heights = log_posterior(working, moves)
        if heights.max() <= heights[len(model)] + _IMPROVEMENT:
            return model
        model = moves[np.argmax(heights >= heights.max() - _IMPROVEMENT / 2)]


def _with(model: Terms, term: int) -> Terms:
    return tuple(sorted((*model, term)))


class Chains:
    """Each step takes one term or none out of a model, and draws one term or none to put in."""

    def __init__(
        self, working: Working, models: list[Terms], rng: np.random.Generator, landmarks: Sequence[Terms] = ()
    ) -> None:
        self.working, self.models, self._rng = working, models, rng
        self._remembered: dict[Terms, Array] = {}
        self._landmarks, self._landmark_set = landmarks, set(landmarks)
        self._shares = special.softmax(log_posterior(working, landmarks)).cumsum() if landmarks else np.ones(1)

    def run(self, heats: Iterable[float], tick: Tick) -> list[Counter[Terms]]:
        """Take a step at each heat, and count how often each chain was at each model."""
        history = []
        for heat in heats:
            self._step(heat)
            if self.working.is_coherent:
                self.jump()
            history.append(self.models)
            if tick:
                tick()
        return [Counter(models) for models in zip(*history, strict=True)]

    def rests(self) -> tuple[list[Terms], list[int | None]]:
        """Each model less a random one of its terms or none, and that term."""
        draws = self._rng.random(len(self.models)).tolist()
        places = [(model, int(draw * (len(model) + 1))) for model, draw in zip(self.models, draws, strict=True)]
        rests = [model[:place] + model[place + 1 :] for model, place in places]
        return rests, [model[place] if place < len(model) else None for model, place in places]

    def _step(self, heat: float) -> None:
        """With `heat` towards 1 the data counts for less, and the chains can cross between explanations."""
        working, (rests, removed) = self.working, self.rests()
        factors = self._factors(rests)
        weights = (1 - heat) * factors
        weights[:, -1] -= log_odds_of_refilling(working, rests)
        weights -= weights.max(axis=1, keepdims=True)
        totals = np.exp(weights, out=weights).cumsum(axis=1)
        places = np.argmax(totals >= totals[:, -1:] * (1 - self._rng.random((len(rests), 1))), axis=1).tolist()
        none = len(working.terms)
        pairs = zip(rests, places, strict=True)
        drawn = [rest if place == none else _with(rest, working.terms[place]) for rest, place in pairs]
        if working.linear.exact is not None:
            # Metropolis and Hastings' correction, from the linear form that proposed to the true likelihood.
            chains, before = np.arange(len(rests)), [none if term is None else working.places[term] for term in removed]
            promised = factors[chains, places] - factors[chains, before]
            actual = working.exact_evidence(drawn) - working.exact_evidence(self.models)
            accepted = (1 - heat) * (actual - promised) > -self._rng.exponential(size=len(rests))
            drawn = [new if moves else old for new, old, moves in zip(drawn, self.models, accepted, strict=True)]
        self.models = drawn

    def jump(self) -> None:
        """A chain at a landmark redraws it among all of them, which leaves the posterior as it is.

        Explanations that share no term are otherwise visited by how easily they are found, not by how good they are.
        """
        places = np.searchsorted(self._shares, self._rng.random(len(self.models)) * self._shares[-1]).tolist()
        pairs = zip(self.models, places, strict=True)
        self.models = [self._landmarks[place] if model in self._landmark_set else model for model, place in pairs]

    def _factors(self, rests: list[Terms]) -> Array:
        if len(self._remembered) * len(self.working.terms) > BATCH_VALUES:
            self._remembered.clear()
        if new := list(dict.fromkeys(rest for rest in rests if rest not in self._remembered)):
            self._remembered.update(zip(new, self.working.log_factors(new), strict=True))
        return np.array([self._remembered[rest] for rest in rests])
