"""Grow credible sets from the draws.

A set is false if nothing is there, or if the effect belongs to a term outside it. Of the draws that miss a set, those
that hold a stand-in speak for the second: they are its doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdinfer._linalg import COLLINEAR
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.inference.sets.correlations import correlations, twins_beside
from hdinfer.selection.posterior.effect_prior import MIN_CORRELATION
from hdinfer.selection.posterior.sampling import Posterior

#: A term must remove this share of the allowed doubt to be worth its place, and have this probability to lead a set.
_WORTHWHILE, _LEADING = 0.005, 0.005
#: A term's own draws count for half when it is this probable.
_FEW_DRAWS = 0.02
#: What so many draws would show can go unseen (the rule of three), but a set aims at no less than this share.
_UNSEEN_DRAWS, _LEAST_AIM = 3, 0.2
#: A set that picks among rivals misses about one more draw of a fresh run than of its own for each so many.
_RIVALS_PER_FITTED_DRAW = 20


@dataclass(frozen=True)
class Finding:
    #: The lead, then the rest from the most probable.
    terms: tuple[int, ...]
    probability: float
    min_corr: float
    #: The family-wise level at which the lead was tested.
    level: float
    #: By how much the log odds for the set could have been lower, for all that the posterior had to show.
    leeway: float


def leads_of(found: Sequence[Finding]) -> list[int]:
    return [finding.terms[0] for finding in found]


class CredibleSet:
    """Its members are positions among the drawn terms. `rivals` marks the draws that hold a stand-in for it."""

    def __init__(self, sets: "Sets", core: Sequence[int], rivals: Array) -> None:
        self._sets, self._rivals, self._weights = sets, rivals, sets.draws.weights
        self.members: list[int] = []
        self._covered, self._may_join = np.zeros(len(rivals), dtype=bool), np.ones(len(sets.inclusion), dtype=bool)
        #: Its doubt would be up to this much larger without the prior's weight on its lead, which may be wrong.
        self.favour = sets.favours[core[0]]
        for member in core:
            self.add(member)

    @property
    def probability(self) -> float:
        return min(float(self._weights @ self._covered), 1.0)

    def add(self, member: int) -> None:
        self.members.append(member)
        self._covered |= self._sets.holds[member]
        self._may_join &= self._sets.linked[member]
        self._may_join[member] = False
        #: Each draw's part in the chance that the effect lies outside the set, given that there is one.
        self.doubts = self._weights * (self._rivals & ~self._covered) / (self._weights @ (self._rivals | self._covered))

    def grown(self, free: Array, allowed: float) -> "CredibleSet":
        """With `free` terms, until its doubt is allowed or no term is worth adding."""
        while self.favour * self.doubts.sum() > allowed:
            gain, entrant = self.best_entrant(free)
            if not gain:
                break
            self.add(entrant)
        return self

    def best_entrant(self, free: Array) -> tuple[float, int]:
        """The doubt that the best term to add would remove, or 0, and that term."""
        sets, missed = self._sets, np.flatnonzero(self.doubts)
        models = sets.draws.models[missed]
        gains = np.bincount(models.ravel() + 1, np.repeat(self.doubts[missed], models.shape[1]), len(free) + 1)[1:]
        # Rare terms that were picked by their own few draws would cover those, and few others.
        shares = (gains + _FEW_DRAWS) / (sets.inclusion + _FEW_DRAWS)
        gains = gains * sets.trust + shares * sets.draws.chances * (1 - sets.trust)
        gains *= free & self._may_join & (gains >= _WORTHWHILE * sets.allowed)
        # A proxy is drawn only when the set is missed. A term that is drawn regardless is another finding's.
        best = int(np.argmax(gains * shares))
        return float(gains[best]), best


class Sets:
    """What all sets share. `base` spans the kept terms, and `allowed` is the doubt that a set may keep."""

    def __init__(self, posterior: Posterior, candidates: Candidates, base: Array, allowed: float) -> None:
        self._posterior, self._base, self.allowed = posterior, base, allowed
        self.draws, self.inclusion = posterior.draws, posterior.draws.inclusion
        unseen = _UNSEEN_DRAWS + posterior.n_rivals / _RIVALS_PER_FITTED_DRAW
        #: What sets aim for, so that their doubt is allowed in spite of its sampling error.
        self.aim = max(allowed - unseen / self.draws.n_sweeps, _LEAST_AIM * allowed)
        self.favours = np.maximum(np.exp(posterior.prior.log_weights[self.draws.terms]), 1.0)
        self.trust = self.draws.chances / (self.draws.chances + _FEW_DRAWS)
        self._columns = candidates.take(posterior.draws.terms)
        self._correlations = correlations(self._columns, base[:, :0])
        if base.shape[1] > 1:
            self._correlations = np.maximum(self._correlations, correlations(self._columns, base))
        self.linked = self._correlations >= MIN_CORRELATION

    @cached_property
    def holds(self) -> Array:
        """For each term, which draws have it."""
        models = self.draws.models
        holds = np.zeros((len(self.inclusion) + 1, len(models)), dtype=bool)
        holds[models, np.arange(len(models))[:, None]] = True
        return holds[:-1]

    def holding_any(self, terms: Array) -> Array:
        return np.logical_or.reduce(self.holds[terms], axis=0)

    def free_of(self, taken: Sequence[int]) -> Array:
        free = ~self._posterior.is_delegate
        free[list(taken)] = False
        return free

    def probable(self, least: float) -> list[CredibleSet]:
        """Disjoint sets that reach the `least` probability. They are grown from the most probable terms."""
        found, free, tried = [], self.free_of([]), np.zeros(len(self.inclusion), dtype=bool)
        every_draw = np.ones(len(self.draws.weights), dtype=bool)
        for lead in np.argsort(-self.inclusion, kind="stable")[: np.count_nonzero(self.inclusion >= _LEADING)]:
            if free[lead] and not tried[lead] and self.inclusion[self.linked[lead] & free].sum() >= least:
                grown = CredibleSet(self, [int(lead)], every_draw).grown(free, self.aim)
                tried[grown.members] = True
                if grown.probability >= least:
                    found.append(grown)
                    free[grown.members] = False
        return found

    def findings(self, sets: Sequence[CredibleSet], level: float, leeways: Sequence[float]) -> list[Finding]:
        """The sets with any twins of their terms, which no data could tell from them."""
        twins = twins_beside(self._columns, self._base, [own.members[0] for own in sets])
        return [
            Finding(*parts, level, leeway)
            for parts, leeway in zip(map(self._with_twins, sets, twins), leeways, strict=True)
        ]

    def _with_twins(self, own: CredibleSet, is_twin: Array) -> tuple[tuple[int, ...], float, float]:
        """Its terms in order, its probability, and its smallest correlation."""
        places = np.flatnonzero(is_twin | (self._correlations[own.members] >= 1 - COLLINEAR).any(axis=0))
        lead, inclusion = self.draws.terms[own.members[0]], self._posterior.inclusion
        terms = sorted(self.draws.terms[places].tolist(), key=lambda term: (term != lead, -inclusion[term], term))
        probability = self.draws.weights @ self.holding_any(places[~self._posterior.is_delegate[places]])
        return tuple(terms), min(float(probability), 1.0), float(self._correlations[np.ix_(places, places)].min())
