"""From draws of the posterior to disjoint sets of correlated terms, all of which hold an effect.

A set is false if nothing is there, or if the effect belongs to a term outside it. A family-wise test rules out the
first. So of the draws that miss a set, only those that hold a stand-in count against it: they are its doubt.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.inference.stand_ins import StandIns
from hdinfer.selection.posterior.chains import odds_of_one_more
from hdinfer.selection.posterior.evidence import MIN_CORRELATION
from hdinfer.selection.posterior.sampling import Posterior

#: The share of alpha at which leads are tested, and to which doubt is cut. Independent columns risk the first error
#: and close correlates the second. The rest is for their overlap, for sampling error and for the choice of leads.
SPENT = 0.7
#: The prior gives even odds to a lone term that just passes at this level. Odds at other levels are in proportion.
_LEVEL_OF_EVEN_ODDS = 0.05
#: The family-wise p-value that the best candidate typically has when none has an effect.
_USUAL_FOR_NOISE = 0.5
#: A sum or difference of columns that was stored with a few digits still correlates with it to within this.
_ROUNDED_TWIN = 1e-5
#: A term must remove this share of the allowed doubt to be worth its place, and have this probability to lead a set.
_WORTHWHILE, _LEADING = 0.005, 0.005


@dataclass(frozen=True)
class Finding:
    #: The lead, then the rest from the most probable.
    terms: tuple[int, ...]
    probability: float
    pvalue: float
    min_corr: float
    #: What would be left if the set were as wide as it can be.
    least_doubt: float


def find_sets(
    posterior: Posterior,
    candidates: Candidates,
    base: Array,
    stand_ins: Callable[[], StandIns],
    test: Callable[[Sequence[int]], Array],
    alpha: float,
) -> list[Finding]:
    """`base` spans the kept terms. `test` gives the family-wise p-value of each of some terms, given the others."""
    if not len(posterior.terms):
        return []
    draws = _Draws(posterior, candidates, base, SPENT * alpha)
    proposed = draws.leads(_least_probability(posterior, alpha))
    leads = list(proposed)

    def pvalues_of(some: list[int]) -> Array:
        return test(posterior.terms[some].tolist())

    while leads:
        pvalues = pvalues_of(leads)
        if pvalues.max() > SPENT * alpha:
            leads.remove(_to_drop(leads, leads[pvalues.argmax()], draws, pvalues_of, SPENT * alpha))
            continue
        rivals = [np.logical_or.reduce(posterior.holds[:, related], axis=1) for related in stand_ins().of(leads)]
        cores = _cores(leads, proposed, draws, pvalues_of)
        sets, doubts = draws.jointly_sure(cores, rivals), draws.least_doubts(leads, rivals)
        if sets is not None:
            findings = [draws.finding(*parts, sets) for parts in zip(sets, pvalues, doubts, strict=True)]
            return sorted(findings, key=lambda finding: finding.pvalue)
        del leads[int(np.argmax(doubts))]
    return []


def _least_probability(posterior: Posterior, alpha: float) -> float:
    """What a set has if its evidence, averaged over the draws, is that of a lone term which just passes the test.

    A test given the other leads is not enough, since terms near the threshold can help each other past it.
    """
    n_others = max(posterior.inclusion[posterior.terms].sum() - 1, 0.0)
    odds = _LEVEL_OF_EVEN_ODDS / alpha * odds_of_one_more(n_others) / odds_of_one_more(0)
    return odds / (1 + odds)


def _to_drop(leads: list[int], failing: int, draws: "_Draws", test: Callable[[list[int]], Array], level: float) -> int:
    """The lead that fails its test, unless a less probable correlate is what makes it fail."""
    place = leads.index(failing)
    for other in reversed(leads[place + 1 :]):
        if draws.linked[failing, other] and test([lead for lead in leads if lead != other])[place] <= level:
            return other
    return failing


def _cores(
    leads: list[int], proposed: list[int], draws: "_Draws", test: Callable[[list[int]], Array]
) -> list[list[int]]:
    """Each lead, with the dropped ones beside which it does no better than noise.

    The draws hold both, so they cast no doubt on either. But the test shows only that one of them has an effect.
    """
    cores = [[lead] for lead in leads]
    for dropped in (term for term in proposed if term not in leads):
        is_linked = np.array([draws.linked[dropped, core].all() for core in cores])
        if is_linked.any() and (pvalues := test([*leads, dropped])[:-1] * is_linked).max() > _USUAL_FOR_NOISE:
            cores[pvalues.argmax()].append(dropped)
    return cores


class _Draws:
    """Sets are lists of positions in `Posterior.terms`. A set's `rivals` mark the draws that hold a stand-in for it."""

    def __init__(self, posterior: Posterior, candidates: Candidates, base: Array, allowed: float) -> None:
        self._posterior, self._allowed = posterior, allowed
        self._holds, self._weights = posterior.holds, posterior.weights
        self._inclusion = posterior.inclusion[posterior.terms]
        self._columns, self._base = candidates.take(posterior.working), base
        self._correlations = _correlations(self._columns, base[:, :0])
        if base.shape[1] > 1:
            self._correlations = np.maximum(self._correlations, _correlations(self._columns, base))
        self._places = np.argsort(posterior.working)[np.searchsorted(np.sort(posterior.working), posterior.terms)]
        self.linked = self._correlations[np.ix_(self._places, self._places)] >= MIN_CORRELATION
        # A term that one chain alone drew would let a set fit the accidents of the draws.
        self._confirmed = posterior.n_chains > 1

    def leads(self, least: float) -> list[int]:
        """The most probable term of each of some disjoint sets that reach the `least` probability, best first."""
        leads: list[int] = []
        free, tried = self._confirmed.copy(), np.zeros(len(self._inclusion), dtype=bool)
        every_draw = np.ones(len(self._weights), dtype=bool)
        for lead in np.argsort(-self._inclusion, kind="stable")[: np.count_nonzero(self._inclusion >= _LEADING)]:
            if free[lead] and not tried[lead] and self._inclusion[self.linked[lead] & free].sum() >= least:
                members = self._grown(int(lead), every_draw, free, self._allowed)
                tried[members] = True
                if self._probability(members) >= least:
                    leads.append(int(lead))
                    free[members] = False
        return leads

    def jointly_sure(self, cores: list[list[int]], rivals: list[Array]) -> list[list[int]] | None:
        """The sets, widened until the doubt about any of them is allowed, if they can be."""
        sets, free = [list(core) for core in cores], self._free_of([term for core in cores for term in core])
        doubts = list(map(self._doubts, sets, rivals))
        while np.max(doubts, axis=0).sum() > self._allowed:
            options = (self._best_entrant(members, own, free) for members, own in zip(sets, doubts, strict=True))
            gains, entrants = zip(*options, strict=True)
            if not max(gains):
                return None
            widest = int(np.argmax(gains))
            sets[widest].append(entrants[widest])
            free[entrants[widest]] = False
            doubts[widest] = self._doubts(sets[widest], rivals[widest])
        return sets

    def least_doubts(self, leads: list[int], rivals: list[Array]) -> list[float]:
        """What stays of each set's doubt however it is widened."""
        free, pairs = self._free_of(leads), zip(leads, rivals, strict=True)
        return [float(self._doubts(self._grown(lead, own, free, 0.0), own).sum()) for lead, own in pairs]

    def finding(self, members: list[int], pvalue: float, least_doubt: float, sets: list[list[int]]) -> Finding:
        """The set with any twins of its terms, which no data could tell from them: alone, or given the other leads."""
        working, inclusion = self._posterior.working, self._posterior.inclusion
        others = [self._columns[self._places[other[0]]] for other in sets if other is not members]
        given = _correlations(self._columns, orthonormal_basis(np.hstack([self._base, *others]))[0])
        is_twin = (self._correlations[self._places[members]] >= 1 - COLLINEAR).any(axis=0)
        places = np.flatnonzero(is_twin | (given[self._places[members[0]]] >= 1 - _ROUNDED_TWIN))
        lead = int(self._posterior.terms[members[0]])
        terms = sorted(working[places].tolist(), key=lambda term: (term != lead, -inclusion[term], term))
        probability = self._probability(np.flatnonzero(np.isin(self._posterior.terms, terms)).tolist())
        min_corr = self._correlations[np.ix_(places, places)].min()
        return Finding(tuple(terms), probability, pvalue, min_corr, least_doubt)

    def _free_of(self, leads: list[int]) -> Array:
        free = self._confirmed.copy()
        free[leads] = False
        return free

    def _doubts(self, members: list[int], rivals: Array) -> Array:
        """Each draw's part in the chance that the effect lies outside the set, given that there is one."""
        covered = self._covered(members)
        return self._weights * (rivals & ~covered) / (self._weights @ (rivals | covered))

    def _grown(self, lead: int, rivals: Array, free: Array, allowed: float) -> list[int]:
        members = [lead]
        while (doubts := self._doubts(members, rivals)).sum() > allowed:
            gain, entrant = self._best_entrant(members, doubts, free)
            if not gain:
                break
            members.append(entrant)
        return members

    def _best_entrant(self, members: list[int], doubts: Array, free: Array) -> tuple[float, int]:
        """The doubt that the best term to add would remove, or 0, and that term."""
        missed, options = doubts > 0, np.flatnonzero(free & self.linked[members].all(axis=0))
        gains = doubts[missed] @ self._holds[np.ix_(missed, options)]
        gains[gains < _WORTHWHILE * self._allowed] = 0.0
        if not gains.any():
            return 0.0, -1
        # A proxy is drawn only when the set is missed. A term that is drawn regardless is another finding's.
        best = np.argmax(gains**2 / self._inclusion[options])
        return gains[best], int(options[best])

    def _covered(self, members: list[int]) -> Array:
        return np.logical_or.reduce(self._holds[:, members], axis=1)

    def _probability(self, members: list[int]) -> float:
        return min(float(self._weights @ self._covered(members)), 1.0)


def _correlations(terms: list[Array], given: Array) -> Array:
    """Between standardised terms, given an orthonormal basis. Factors pool the correlations of their columns."""
    columns = residualize(np.hstack(terms), given)
    columns *= np.mean(columns**2, axis=0) > COLLINEAR
    squares = (columns.T @ columns) ** 2
    if len(squares) > len(terms):
        starts = np.cumsum([0, *(term.shape[1] for term in terms[:-1])])
        squares = np.add.reduceat(np.add.reduceat(squares, starts, axis=0), starts, axis=1)
    lengths = np.sqrt(squares.diagonal())
    return np.sqrt(np.minimum(squares / np.maximum(np.outer(lengths, lengths), TINY), 1.0))
