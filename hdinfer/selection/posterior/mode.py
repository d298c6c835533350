"""Climb to the most probable model, with a few passes over the candidates."""

from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import TypeAlias

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized
from hdinfer.selection.posterior.evidence import Evidence
from hdinfer.selection.posterior.membership import enlarged
from hdinfer.selection.posterior.model_prior import ModelPrior
from hdinfer.selection.posterior.patterned import PatternEvidence
from hdinfer.selection.posterior.working import Terms, Working, with_term, without

#: Gives the linear form of the model that is most accurate near some terms.
Linearize: TypeAlias = Callable[[Sequence[int]], Linearized]

#: A move must raise the log posterior by more than rounding could.
_IMPROVEMENT = 1e-6
#: After so many passes, only a model that grew by as many terms gets another.
_USUAL_PASSES = 3
#: Terms are added until the log posterior lies this far below its peak, since many effects hide each other.
_VALLEY = 15.0
#: Of a larger model, only this many terms may be dropped or swapped in a climb: the loosest.
_MOST_LOOSENED = 25


def log_posterior(working: Working, prior: ModelPrior, models: Sequence[Terms]) -> Array:
    """Up to a constant."""
    return working.exact_evidence(models) + prior.log_odds(models)


def find_mode(linearize: Linearize, prior: ModelPrior) -> tuple[Terms, Working]:
    """The best model that climbing finds, and a working set around it: an empty one if there is nothing to explain."""
    model: Terms = ()
    linear = linearize(model)
    working: Working = (PatternEvidence if linear.has_patterns else Evidence).centred(linear, model, [])
    for n_passes in count(1) if _can_explain(linear) else ():
        working = _rescanned(working, prior, model, firmest(working, prior, model))
        previous, model = model, ascend(working, prior, model) if working.terms else model
        if model == previous:
            break
        working = working.centred(linearize(model), model, working.terms)
        if n_passes >= _USUAL_PASSES and len(model) < len(previous) + _USUAL_PASSES:
            break
    return model, working


def climb_from_nothing(linearize: Linearize) -> tuple[Terms, Working]:
    """As `find_mode`, for a few clear effects that act on all responses.

    What a default fit selects among related rows follows from this, so neither its prior nor its moves may change.
    """
    model: Terms = ()
    linear = linearize(model)
    working: Working = Evidence.centred(linear, model, [])
    prior = ModelPrior.over(linear.candidates, learns=False)
    for _ in range(_USUAL_PASSES if _can_explain(linear) else 0):
        working = _rescanned(working, prior, model, ())
        previous, model = model, _climb(working, prior, model, ()) if working.terms else model
        if model == previous:
            break
        working = Evidence.centred(linearize(model), model, working.terms, learns=False)
    return model, working


def ascend(working: Working, prior: ModelPrior, model: Terms) -> Terms:
    """A local mode. Adding terms comes first, since it costs a model's size less than trying every move."""
    model = _grown(working, prior, model)
    firm = firmest(working, prior, model)
    return _climb(working.with_core(firm), prior, model, firm)


def log_odds_of_staying(working: Working, prior: ModelPrior, model: Terms) -> Array:
    """For each of a model's terms, against being dropped or swapped for another."""
    odds = working.log_factors_without_each(model)
    odds[:, :-1] += prior.log_weights[working.terms] + prior.log_odds_of_adding(max(len(model) - 1, 0))
    own = np.arange(len(model)), [working.places[term] for term in model]
    staying, odds[own] = odds[own], -np.inf
    return staying - special.logsumexp(odds, axis=1)


def firmest(working: Working, prior: ModelPrior, model: Terms) -> Terms:
    """All but the loosest terms of a large model."""
    if len(model) <= _MOST_LOOSENED:
        return ()
    return tuple(
        sorted(model[place] for place in np.argsort(log_odds_of_staying(working, prior, model))[_MOST_LOOSENED:])
    )


def _can_explain(linear: Linearized) -> bool:
    return bool(linear.candidates.n_usable and linear.responses.shape[1])


def _one_or_none_less(model: Terms, firm: Collection[int]) -> list[Terms]:
    return [*(without(model, place) for place, term in enumerate(model) if term not in firm), model]


def _rescanned(working: Working, prior: ModelPrior, model: Terms, firm: Collection[int]) -> Working:
    """One pass for the terms that could join the model, or replace one of its own."""
    rests = _one_or_none_less(model, firm)
    # By the linear form, as the scan's Bayes factors are.
    heights = working.log_evidence(rests) + prior.log_odds(rests)
    scores = working.scan(rests, heights - heights[-1] - np.log(prior.n_candidates))
    return enlarged(working, model, scores + prior.log_weights)


def _best_additions(working: Working, prior: ModelPrior, rests: list[Terms]) -> list[Terms]:
    """Each rest with its best further term, unless there is none."""
    factors = working.log_factors(rests)[:, :-1] + prior.log_weights[working.terms]
    # Of twins the first wins, whatever rounding makes of them.
    entrants = np.argmax(factors >= factors.max(axis=1, keepdims=True) - _IMPROVEMENT, axis=1)
    choices = zip(rests, entrants, factors.max(axis=1), strict=True)
    return [with_term(rest, working.terms[place]) for rest, place, best in choices if best > -np.inf]


def _grown(working: Working, prior: ModelPrior, model: Terms) -> Terms:
    best, peak = model, log_posterior(working, prior, [model])[0]
    while larger := _best_additions(working, prior, [model]):
        model, height = larger[0], log_posterior(working, prior, larger)[0]
        if height > peak + _IMPROVEMENT:
            best, peak = model, height
        elif not height > peak - _VALLEY:
            break
    return best


def _climb(working: Working, prior: ModelPrior, model: Terms, firm: Collection[int]) -> Terms:
    """Add, drop or swap one term at a time, for as long as the posterior rises."""
    while True:
        rests = _one_or_none_less(model, firm)
        moves = rests + _best_additions(working, prior, rests)
        heights = log_posterior(working, prior, moves)
        if heights.max() <= heights[len(rests) - 1] + _IMPROVEMENT:
            return model
        model = moves[np.argmax(heights >= heights.max() - _IMPROVEMENT / 2)]
