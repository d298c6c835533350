"""Draw from the posterior over models of all candidates, with a few passes over them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from hdinfer._ties import best_first
from hdinfer._typing import Array, Tick
from hdinfer.design.candidates import Candidates
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.working_set import widened
from hdinfer.selection.posterior.chains import (
    Chains,
    climb,
    log_odds_of_refilling,
    log_posterior,
    log_prior,
    one_or_none_less,
)
from hdinfer.selection.posterior.evidence import Evidence
from hdinfer.selection.posterior.patterned import PatternEvidence
from hdinfer.selection.posterior.working import Terms, Working

#: Gives the linear form of the model that is most accurate near some terms.
Linearize: TypeAlias = Callable[[Sequence[int]], Linearized]

_MAX_PASSES_TO_CLIMB = 3
#: A working set has this many terms, or fewer wide ones; and then any more that are plausible, up to a limit.
_USUAL_TERMS, _USUAL_COLUMNS, _MAX_COLUMNS = 224, 360, 2000
#: A term is plausible if models with it have this share of the best model's probability.
_PLAUSIBLE = 1e-3
#: A model with more columns than the usual one gets fewer chains.
_N_CHAINS, _FEWEST_CHAINS, _USUAL_MODEL = 48, 6, 25
#: In sweeps, each of as many steps as a model is likely to have terms.
_COOLING, _SETTLING, _SAMPLING = 12, 2, 24
_LONGEST_SWEEP = 12
_FIRST_HEAT = 0.7
#: The best of the models that the chains meet as they cool, among which they may then jump.
_N_LANDMARKS = 1000
#: Sampling starts over if it meets a model whose log posterior beats the best by this much.
_SURPRISE, _MAX_ATTEMPTS = 1.0, 3


@dataclass(frozen=True)
class Posterior:
    #: The most probable model that was met.
    best: Terms
    #: The terms that were ever drawn; which of them each distinct model holds; and its share of the draws.
    terms: Array
    holds: Array
    weights: Array
    #: How many chains drew each of `terms`.
    n_chains: Array
    #: Over all candidates. One that cannot be scored has NaN.
    inclusion: Array
    #: The candidates among which the chains ran.
    working: Array

    @classmethod
    def empty(cls, candidates: Candidates) -> "Posterior":
        """For a response of which the kept terms leave nothing to explain."""
        none, inclusion = np.zeros(0, dtype=np.intp), np.where(candidates.usable, 0.0, np.nan)
        return cls((), none, np.zeros((1, 0), dtype=bool), np.ones(1), none, inclusion, none)


def draw_posterior(linearize: Linearize, rng: np.random.Generator, tick: Tick) -> Posterior:
    best, working = climb_from_nothing(linearize, by_pattern=True)
    if not working.terms:
        return Posterior.empty(working.linear.candidates)
    # The heats of one sweep's steps.
    sweep = np.zeros(min(len(best) + 3, _LONGEST_SWEEP))
    # A step costs the square of the model's columns. With a true likelihood it costs fits too, so half the chains run.
    load = max((sum(part.shape[1] for part in working.linear.take(best)) / _USUAL_MODEL) ** 2, 1.0)
    n_chains = max(int((_N_CHAINS if working.linear.exact is None else _N_CHAINS / 2) / load), _FEWEST_CHAINS)
    chains = Chains(working, [best, ()] * (n_chains // 2), rng)
    visits = chains.run([*np.linspace(_FIRST_HEAT, 0, _COOLING * len(sweep)), *sweep], tick)
    for attempt in range(_MAX_ATTEMPTS if load == 1 else 1):
        met = list(dict.fromkeys([best, *(model for models in visits for model in models)]))
        heights = log_posterior(working, met)
        if attempt and heights.max() < heights[0] + _SURPRISE:
            break
        landmarks = [met[place] for place in best_first(heights, _N_LANDMARKS)]
        best = climb(working, landmarks[0])
        landmarks = list(dict.fromkeys([best, *landmarks]))
        working = working.centred(linearize(best), best, working.terms)
        chains = Chains(working, chains.models, rng, landmarks)
        if not working.is_coherent:
            # Evidence that is only rough still shares the chains out among the explanations, once.
            chains.jump()
        chains.run(np.tile(sweep, _SETTLING), tick)
        if not attempt:
            scores = _outside_scores(chains)
            working = _enlarged(working, working.terms, scores)
            chains = Chains(working, chains.models, rng, landmarks)
            chains.run(np.tile(sweep, _SETTLING), tick)
        visits = chains.run(np.tile(sweep, _SAMPLING), tick)
    return _summarised(best, visits, special.expit(scores), working)


def _outside_scores(chains: Chains) -> Array:
    """One pass for every candidate's log odds of being drawn, given the explanations that the chains have met."""
    working, rests = chains.working, chains.rests()[0]
    odds, per_rest = log_odds_of_refilling(working, rests), np.array([len(rest) + 2 for rest in rests]) / len(rests)
    totals = np.logaddexp(0, special.logsumexp(working.log_factors(rests)[:, :-1], axis=1) + odds)
    return working.scan(rests, odds - totals + np.log(per_rest))


def climb_from_nothing(linearize: Linearize, *, by_pattern: bool = False) -> tuple[Terms, Working]:
    """The best model that climbing finds, and a working set around it: an empty one if there is nothing to explain.

    Unless it goes `by_pattern`, every term acts on all of several responses.
    """
    model: Terms = ()
    linear = linearize(model)
    kind: type[Working] = PatternEvidence if by_pattern and linear.has_patterns else Evidence
    working = kind.centred(linear, model, [])
    n_usable = working.linear.candidates.n_usable
    for _ in range(_MAX_PASSES_TO_CLIMB if n_usable and working.linear.responses.shape[1] else 0):
        rests = one_or_none_less(model)
        # By the linear form, as the scan's Bayes factors are.
        heights = working.log_evidence(rests) + log_prior(np.array(list(map(len, rests))), n_usable)
        working = _enlarged(working, model, working.scan(rests, heights - heights[-1] - np.log(n_usable)))
        previous, model = model, climb(working, model) if working.terms else model
        if model == previous:
            break
        working = working.centred(linearize(model), model, working.terms)
    return model, working


def _enlarged(working: Working, kept: Sequence[int], scores: Array) -> Working:
    """The `kept` terms, and those of the best log odds: the usual number of them, and all plausible ones."""
    linear, held = working.linear, np.array(kept, dtype=np.intp)
    width, n_plausible = linear.term_width, int(np.sum(np.delete(scores, held) > np.log(_PLAUSIBLE)))
    usual = min(_USUAL_TERMS, _USUAL_COLUMNS // max(width, working.n_patterns))
    count = min(max(usual, n_plausible), _MAX_COLUMNS // width)
    return working.among(widened(held, scores, max(count, 1)))


def _summarised(best: Terms, visits: list[Counter[Terms]], undrawn: Array, working: Working) -> Posterior:
    counts: Counter[Terms] = Counter()
    for models in visits:
        counts.update(models)
    n_chains = Counter(term for models in visits for term in set().union(*models))
    terms = np.array(sorted(n_chains), dtype=np.intp)
    holds = np.zeros((len(counts), len(terms)), dtype=bool)
    rows = np.repeat(np.arange(len(counts)), [len(model) for model in counts])
    holds[rows, np.searchsorted(terms, [term for model in counts for term in model])] = True
    weights = np.array(list(counts.values())) / counts.total()
    inclusion = np.minimum(undrawn, 1 / _N_CHAINS)
    inclusion[terms] = np.minimum(weights @ holds, 1.0)
    return Posterior(
        best, terms, holds, weights, np.array([n_chains[term] for term in terms]), inclusion, np.array(working.terms)
    )
