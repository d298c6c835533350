"""Markov chains over the models of a working set, run side by side so that each step is a few matrix products."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from hdinfer._sizes import BATCH_VALUES
from hdinfer._typing import Array, Tick
from hdinfer.selection.posterior.draws import Draws
from hdinfer.selection.posterior.mode import log_posterior
from hdinfer.selection.posterior.model_prior import ModelPrior
from hdinfer.selection.posterior.working import Terms, Working, with_term, without

#: A sweep is never shorter than one for so many terms, since noise comes and goes.
_FEWEST_TURNS = 3
#: For each time that a step takes a term out, one takes none out this often. Only those can enlarge a model.
_EMPTY_TURNS = 0.5
#: The share of proposals that ignore the linear form, where that is only an approximation.
_HEDGE = 0.02


class Chains:
    """Each step takes one term or none out of a model, and draws one term or none to put in."""

    def __init__(
        self,
        working: Working,
        prior: ModelPrior,
        firm: Terms,
        models: list[Terms],
        rng: np.random.Generator,
        landmarks: Sequence[Terms] = (),
    ) -> None:
        """All of the `models` hold the `firm` terms. No draw would lack those, so no step is spent on them."""
        self.working, self.prior, self.models, self._rng = working.with_core(firm), prior, models, rng
        self._remembered: dict[Terms, Array] = {}
        usual = max(sum(map(len, models)) / len(models) - len(firm), _FEWEST_TURNS)
        self._firm, self._empty_turns, self._sweep = set(firm), _EMPTY_TURNS * usual, round((1 + _EMPTY_TURNS) * usual)
        self._landmarks = [model for model in landmarks if self._firm.issubset(model)]
        self._landmark_set = set(self._landmarks)
        self._leanings = np.r_[prior.log_weights[working.terms], 0.0]
        self._chances = np.zeros(len(working.terms))

    def sweep(self, count: int, tick: Tick) -> list[list[Terms]]:
        """`run` without heat, until each term has been taken out about so many times."""
        return self.run(np.zeros(count * self._sweep), tick)

    def run(self, heats: Array, tick: Tick) -> list[list[Terms]]:
        """Take a step at each heat, and return the chains' models after each."""
        history, self._chances = [], np.zeros_like(self._chances)
        for heat in heats:
            self._chances += self._step(heat) / len(heats)
            if self.working.is_coherent and self._landmarks:
                self.jump()
            history.append(self.models)
            if tick:
                tick()
        return history

    def draws(self, history: list[list[Terms]]) -> Draws:
        """Of the last run."""
        terms = np.array(self.working.terms)
        return Draws.of(history, np.sort(terms), self._chances[np.argsort(terms)], len(history) // self._sweep)

    def jump(self) -> None:
        """A chain at a landmark redraws it among all of them, which leaves the posterior as it is.

        Explanations that share no term are otherwise visited by how easily they are found, not by how good they are.
        """
        places = np.searchsorted(self._shares, self._rng.random(len(self.models)) * self._shares[-1]).tolist()
        pairs = zip(self.models, places, strict=True)
        self.models = [self._landmarks[place] if model in self._landmark_set else model for model, place in pairs]

    def scan(self, models: Sequence[Terms]) -> Array:
        """One pass for the log odds of inclusion that every candidate would have at weight one, given some draws."""
        rests, _ = self._rests(models)
        totals = special.logsumexp(self._refills(rests, self._factors(rests)), axis=1)
        return self.working.scan(rests, np.log((self._turns(rests) + 1) / len(rests)) - totals)

    @cached_property
    def _shares(self) -> Array:
        """The landmarks' probabilities, summed in turn."""
        return special.softmax(log_posterior(self.working, self.prior, self._landmarks)).cumsum()

    def _turns(self, models: Sequence[Terms]) -> Array:
        return np.array([len(model) for model in models]) - len(self._firm) + self._empty_turns

    def _rests(self, models: Sequence[Terms]) -> tuple[list[Terms], list[int]]:
        """Each model less one of its terms or none, and that term's place in the working set, or -1."""
        rests, removed = list(models), [-1] * len(models)
        for chain, turn in enumerate((self._rng.random(len(models)) * self._turns(models)).astype(int).tolist()):
            if turn < len(model := models[chain]) - len(self._firm):
                term = [term for term in model if term not in self._firm][turn]
                rests[chain], removed[chain] = without(model, model.index(term)), self.working.places[term]
        return rests, removed

    def _refills(self, rests: list[Terms], factors: Array) -> Array:
        """The log odds of adding each term or none: its posterior, times the chance that the next step undoes it."""
        weights, turns = factors + self._leanings, self._turns(rests)
        weights[:, -1] += np.log(self._empty_turns * (turns + 1) / turns)
        weights[:, -1] -= self.prior.log_odds_of_adding(np.array([len(rest) for rest in rests]))
        return weights

    def _step(self, heat: float) -> Array:
        """Move, and return each term's inclusion by this step's chances. With `heat` the data counts for less."""
        working, (rests, removed) = self.working, self._rests(self.models)
        factors = self._factors(rests)
        logs = self._refills(rests, (1 - heat) * factors if heat else factors)
        logs -= logs.max(axis=1, keepdims=True)
        weights = np.exp(logs)
        proposals = weights if working.linear.exact is None else _hedged(weights, np.isfinite(factors))
        totals, none = proposals.cumsum(axis=1), len(working.terms)
        places = np.argmax(totals >= totals[:, -1:] * (1 - self._rng.random((len(rests), 1))), axis=1)
        pairs = zip(rests, places.tolist(), strict=True)
        drawn = [rest if place == none else with_term(rest, working.terms[place]) for rest, place in pairs]
        if working.linear.exact is not None:
            # Metropolis and Hastings' correction, from the linear form that proposed to the true likelihood.
            both = np.arange(len(rests)), np.array([places, removed])
            new, old = logs[both] - (1 - heat) * factors[both] - np.log(proposals[both])
            actual = working.exact_evidence(drawn) - working.exact_evidence(self.models)
            accepted = (1 - heat) * actual + new - old > -self._rng.exponential(size=len(rests))
            drawn = [
                moved if moves else model for moved, model, moves in zip(drawn, self.models, accepted, strict=True)
            ]
        self.models = drawn
        return (self._turns(rests) + 1) / (len(rests) * totals[:, -1]) @ weights[:, :-1]

    def _factors(self, rests: list[Terms]) -> Array:
        if len(self._remembered) * len(self.working.terms) > BATCH_VALUES:
            self._remembered.clear()
        if new := list(dict.fromkeys(rest for rest in rests if rest not in self._remembered)):
            self._remembered.update(zip(new, self.working.log_factors(new), strict=True))
        return np.array([self._remembered[rest] for rest in rests])


def _hedged(weights: Array, is_open: Array) -> Array:
    """With a little of each row spread evenly. A chain could not leave a model that the linear form far underrates."""
    return weights + _HEDGE * weights.sum(axis=1, keepdims=True) * is_open / is_open.sum(axis=1, keepdims=True)
