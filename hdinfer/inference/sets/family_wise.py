"""Credible sets all of which hold an effect. A family-wise test shows that one is there, and the draws show where."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.inference.sets.credible import CredibleSet, Finding, Sets
from hdinfer.inference.sets.stand_ins import StandIns
from hdinfer.selection.posterior.model_prior import ModelPrior

#: Gives each of some drawn terms its p-value given the others, times the candidates. That may exceed one.
Test: TypeAlias = Callable[[list[int]], Array]

#: The share of alpha at which leads are tested, and to which doubt is cut. Independent columns risk the first error
#: and close correlates the second. The rest is for their overlap, for sampling error and for the choice of leads.
SPENT = 0.7
#: The prior gives even odds to a lone term that just passes at this level. Odds at other levels are in proportion.
_LEVEL_OF_EVEN_ODDS = 0.05
#: The family-wise p-value that the best candidate typically has when none has an effect.
_USUAL_FOR_NOISE = 0.5


def family_wise_sets(sets: Sets, prior: ModelPrior, stand_ins: Callable[[], StandIns], test: Test) -> list[Finding]:
    """At the level whose `SPENT` share is the doubt that `sets` allows."""
    level = sets.allowed
    proposed = [own.members[0] for own in sets.probable(least_probability(sets, prior, level / SPENT))]
    leads = list(proposed)
    while leads:
        pvalues = test(leads)
        if pvalues.max() > level:
            leads.remove(_to_drop(leads, leads[pvalues.argmax()], sets, test))
            continue
        rivals, free = list(map(sets.holding_any, stand_ins().of(leads))), sets.free_of(leads)
        # What stays of each set's doubt however it is widened.
        doubts = [
            CredibleSet(sets, [lead], own).grown(free, 0.0).doubts.sum()
            for lead, own in zip(leads, rivals, strict=True)
        ]
        cores = zip(_cores(leads, proposed, sets, test), rivals, strict=True)
        if _widen_jointly(found := [CredibleSet(sets, *parts) for parts in cores], sets):
            return sets.findings(found, level, np.log(level / np.maximum(doubts, TINY)).tolist())
        del leads[int(np.argmax(doubts))]
    return []


def least_probability(sets: Sets, prior: ModelPrior, alpha: float) -> float:
    """What a set has if its evidence, averaged over the draws, is that of a lone term which just passes the test.

    A test given the other leads is not enough, since terms near the threshold can help each other past it.
    """
    n_others = max(sets.inclusion.sum() - 1, 0.0)
    odds = _LEVEL_OF_EVEN_ODDS / alpha * prior.odds_of_one_more(n_others) / prior.odds_of_one_more(0)
    return odds / (1 + odds)


def _to_drop(leads: list[int], failing: int, sets: Sets, test: Test) -> int:
    """The lead that fails its test, unless a less probable correlate is what makes it fail."""
    place = leads.index(failing)
    for other in reversed(leads[place + 1 :]):
        if sets.linked[failing, other] and test([lead for lead in leads if lead != other])[place] <= sets.allowed:
            return other
    return failing


def _cores(leads: list[int], proposed: list[int], sets: Sets, test: Test) -> list[list[int]]:
    """Each lead, with the dropped ones beside which it does no better than noise.

    The draws hold both, so they cast no doubt on either. But the test shows only that one of them has an effect.
    """
    cores = [[lead] for lead in leads]
    for dropped in (term for term in proposed if term not in leads):
        is_linked = np.array([sets.linked[dropped, core].all() for core in cores])
        if is_linked.any() and (pvalues := test([*leads, dropped])[:-1] * is_linked).max() > _USUAL_FOR_NOISE:
            cores[pvalues.argmax()].append(dropped)
    return cores


def _widen_jointly(found: list[CredibleSet], sets: Sets) -> bool:
    """Widen the sets until the doubt about any of them is what they aim for, and tell whether it is allowed."""
    free = sets.free_of([term for own in found for term in own.members])
    options = [own.best_entrant(free) for own in found]
    while np.max([own.favour * own.doubts for own in found], axis=0).sum() > sets.aim:
        widest = int(np.argmax([own.favour * gain for own, (gain, _) in zip(found, options, strict=True)]))
        gain, entrant = options[widest]
        if not gain:
            break
        found[widest].add(entrant)
        free[entrant] = False
        options = [
            own.best_entrant(free) if best[1] == entrant else best for own, best in zip(found, options, strict=True)
        ]
    return bool(np.max([own.doubts for own in found], axis=0).sum() <= sets.allowed)
