"""As many credible sets as can be had at a false discovery rate.

The posterior bounds the expected share of false sets, wherever their effects lie. Benjamini and Hochberg's test of the
leads bounds it without the prior, and brings the guards against outliers and unequal variances.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._typing import Array
from hdinfer.inference.sets.credible import CredibleSet, Finding, Sets
from hdinfer.inference.sets.family_wise import Test, least_probability
from hdinfer.inference.sets.stand_ins import StandIns
from hdinfer.selection.posterior.model_prior import ModelPrior

#: The share of the rate that a set may spend on where its effect lies. The rest is for whether there is one.
ON_PLACE = 0.5


def false_discovery_sets(sets: Sets, prior: ModelPrior, stand_ins: Callable[[], StandIns], test: Test) -> list[Finding]:
    """At the rate whose `ON_PLACE` share is the doubt that `sets` allows."""
    rate = sets.allowed / ON_PLACE
    # Below this probability a set is as surely false as the list is to be true.
    probable, testable = sets.probable(min(rate, 1 - rate)), least_probability(sets, prior, rate)
    within = _within_rate(probable, np.array([1 - own.probability for own in probable]), rate)
    found = [own for own in probable if own in within or own.probability >= testable]
    found = _narrowed(found, sets, stand_ins()) if found else []
    while found:
        pvalues = test([own.members[0] for own in found])
        level, risks = _step_up_level(pvalues, rate), _risks(found, pvalues, testable)
        kept = _passing(found, pvalues > level, sets) if pvalues.max() > level else _within_rate(found, risks, rate)
        if len(kept) == len(found):
            return sets.findings(found, level, _leeways(risks, rate).tolist())
        found = kept
    return []


def _risks(found: list[CredibleSet], pvalues: Array, testable: float) -> Array:
    """Each set's chance of being false: by the posterior, or as a family-wise finding is judged if that gives less."""
    probabilities, doubts = np.array([(own.probability, own.doubts.sum()) for own in found]).T
    return np.minimum(1 - probabilities, np.where(probabilities >= testable, pvalues + doubts, 1.0))


def _within_rate(found: list[CredibleSet], risks: Array, rate: float) -> list[CredibleSet]:
    """The safest sets, while their mean risk is at most the rate."""
    order = np.argsort(risks, kind="stable")
    shares = np.cumsum(risks[order]) / np.arange(1, len(found) + 1)
    return [found[place] for place in np.sort(order[shares <= rate])]


def _passing(found: list[CredibleSet], fails: Array, sets: Sets) -> list[CredibleSet]:
    """A failing lead gets another test if a less probable correlate fails too, since they may share an effect."""
    leads = np.array([own.members[0] for own in found])
    stays = ~fails | (np.triu(sets.linked[np.ix_(leads, leads)], 1) & fails).any(axis=1)
    return [own for own, is_kept in zip(found, stays, strict=True) if is_kept]


def _narrowed(found: list[CredibleSet], sets: Sets, stand_ins: StandIns) -> list[CredibleSet]:
    """Without the terms that only add the chance of some unrelated effect to a set."""
    narrowed = []
    for own, related in zip(found, stand_ins.of([own.members[0] for own in found]), strict=True):
        is_member = np.isin(np.arange(len(related)), own.members)
        narrowed.append(CredibleSet(sets, own.members[:1], sets.holding_any(related)).grown(is_member, sets.aim))
    return narrowed


def _step_up_level(pvalues: Array, rate: float) -> float:
    """Benjamini and Hochberg's threshold, for p-values that are multiplied by the number of candidates."""
    levels = rate * np.arange(1, len(pvalues) + 1)
    return float(np.max(levels[np.sort(pvalues) <= levels], initial=0.0))


def _leeways(risks: Array, rate: float) -> Array:
    """A set would have stayed until it was the riskiest one, and until the rate was used up."""
    most = np.maximum(risks + rate * len(risks) - risks.sum(), risks.max())
    odds, most_odds = special.logit(np.clip([risks, most], NEGLIGIBLE, 1 - NEGLIGIBLE))
    return most_odds - odds
