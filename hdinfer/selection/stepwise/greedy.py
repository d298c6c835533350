"""Greedy selection on a pair of quadratic forms: take the best term, null it, repeat."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from hdinfer._linalg import project
from hdinfer._ties import best_first, least_tied
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.problem import SPARE_ROWS
from hdinfer.scan.working_set import working_size
from hdinfer.selection.path import independent_prefix
from hdinfer.selection.stepwise.forms import Forms, downdate
from hdinfer.selection.stepwise.permuted import Checkpoint, Permuted

#: Fewer candidates than this are permuted exactly from the start.
_FEWEST_SCREENED = 500
#: The temporary arrays of this many candidates' scores stay in cache.
_SCORED_TOGETHER = 2**14
#: A pass that reads the data also serves this many steps beyond those that were asked for, or as many as fit.
_FEWEST_FORESEEN, _FORESEEN_ELEMENTS = 4, 40_000_000


@dataclass(frozen=True)
class Step:
    term: int
    score: float
    checkpoint: Checkpoint
    #: How often the forms had been renewed before it.
    n_renewals: int = 0


@dataclass(frozen=True)
class _Foreseen:
    """Every candidate's products with the u and t of some steps, from the update numbered `first` on."""

    terms: list[int]
    first: int
    products: list[tuple[Array, Array]]


class Stepwise:
    """A path that grows on demand. Every step is chosen among all the candidates.

    That needs their products with two directions from the step before. Where a pass is dear, the next steps are first
    rehearsed on the leading candidates, and one pass serves them all. A wrong guess only costs another pass.

    A regression ends once its residual sum of squares has collapsed to `exact_rss`.
    """

    def __init__(self, candidates: Candidates, forms: Forms, kind: str, exact_rss: float = 0.0) -> None:
        self.candidates, self.forms, self._kind = candidates, forms, kind
        self.steps: list[Step] = []
        self._exact_rss, self._is_exact = exact_rss, False
        #: The forms as they were before each renewal. The steps until then are tested in them.
        self._worn: list[Forms] = []
        #: Every candidate's G and H, after this many of the forms' updates. Empty until a pass has computed them.
        self._state: list[tuple[Array, Array]] = []
        self._n_applied = 0
        self._foreseen: _Foreseen | None = None
        self._wanted, self._screens = 0, candidates.n_terms >= _FEWEST_SCREENED
        self.first_scores, self._first_evidence = self.scores()
        self._latest_evidence = self._first_evidence

    def scores(self, kind: str | None = None) -> tuple[Array, Array]:
        """Every candidate's score and evidence given the steps so far; NaN if it would add nothing."""
        self._catch_up()
        scoring = self.forms.scoring(kind or self._kind)
        both = np.empty((2, self.candidates.n_terms))
        for terms, forms in self._state:
            for start in range(0, len(terms), _SCORED_TOGETHER):
                part = slice(start, start + _SCORED_TOGETHER)
                both[:, terms[part] if len(self._state) > 1 else part] = scoring.score_and_evidence(forms[..., part])
        both[:, np.flatnonzero(np.isinf(both[1]))] = np.nan
        both[:, [step.term for step in self.steps]] = np.nan
        return both[0], both[1]

    def grow(self, size: int) -> bool:
        """Extend the path to `size` steps; False if the candidates or the rows run out first."""
        self._wanted = size
        while len(self.steps) < size:
            if self._is_exact or not self._step():
                return False
        return True

    def matches(self, steps: Array, permutations: Array) -> Array:
        """For each of some rising steps, in how many permutations a candidate does at least as well as the data."""
        counts: list[int] = []
        for n_renewals, own in groupby((self.steps[step] for step in steps), lambda step: step.n_renewals):
            forms = [*self._worn, self.forms][n_renewals]
            counts.extend(self._matches(forms, [step.checkpoint for step in own], permutations))
        return np.array(counts, dtype=int)

    def _matches(self, forms: Forms, checkpoints: list[Checkpoint], permutations: Array) -> Array:
        permuted = Permuted.of(forms, permutations, checkpoints)
        observed, rivals = np.array([point.evidence for point in checkpoints])[:, None], self.candidates
        if self._screens and (observed > 0).all():
            terms = np.flatnonzero(self._rough.scan(permuted.rough(rivals.sum_to_zero).may_match))
            if not len(terms):
                return np.zeros(len(checkpoints), dtype=int)
            rivals = rivals.only(terms).candidates
            # With thousands of rows, the SNRs of splines can lie closer together than single precision can tell.
            self._screens = rivals is not self.candidates
        # Written as "not below" so that a step without a usable score (NaN) fails.
        return (~(rivals.fold(permuted.largest, np.maximum) < least_tied(observed))).sum(axis=1)

    @cached_property
    def _rough(self) -> Candidates:
        return self.candidates.rough()

    def _step(self) -> bool:
        scores, evidence = self.scores()
        # Power grows for any candidate that resembles a nulled one, so such a step is tested by its SNR.
        tested_as = "snr" if self._kind == "power" else self._kind
        tested = evidence if tested_as == self._kind else self.scores(tested_as)[1]
        while len(best := best_first(evidence, 1)):
            term = int(best[0])
            forms = self.forms.nulling(self.candidates.take([term])[0])
            fits = forms.n_nulled <= self.candidates.n_rows - SPARE_ROWS
            if not (fits or self.candidates.is_group(term)):
                break
            if fits and forms.n_nulled > self.forms.n_nulled:
                checkpoint = Checkpoint(tested[term], self.forms.n_nulled, self.forms.scoring(tested_as))
                self.steps.append(Step(term, scores[term], checkpoint, len(self._worn)))
                self.forms, self._latest_evidence = forms, evidence
                if forms.is_worn:
                    self._renew()
                return True
            evidence[term] = np.nan
        return False

    def _renew(self) -> None:
        self._worn.append(self.forms)
        self.forms, self._state, self._foreseen = self.forms.renewed(), [], None
        self._is_exact = self.forms.traces()[1] <= self._exact_rss

    def _catch_up(self) -> None:
        if not self._state:
            self._state = self.candidates.deferred().scan_by_width(self.forms.evaluate)
            self._n_applied = self.forms.n_nulled
        if self._n_applied == self.forms.n_nulled:
            return
        terms = [step.term for step in self.steps]
        if self._foreseen is None or self._foreseen.terms[: len(terms)] != terms:
            self._foreseen = None  # Frees its memory for the next.
            later, directions = self._rehearse()
            products = self.candidates.deferred().scan_by_width(partial(project, directions))
            self._foreseen = _Foreseen(terms + later, self._n_applied, products)
        updates = slice(self._n_applied - self._foreseen.first, self.forms.n_nulled - self._foreseen.first)
        for (_, state), (_, (u, t)) in zip(self._state, self._foreseen.products, strict=True):
            downdate(state, u[updates], t[updates])
        self._n_applied = self.forms.n_nulled

    def _rehearse(self) -> tuple[list[int], Array]:
        """The terms that would follow if the leading candidates were all, and the u and t not yet applied by then."""
        candidates, forms, later = self.candidates, self.forms, []
        most_nulled = self._n_applied + _FORESEEN_ELEMENTS // (2 * candidates.n_terms * candidates.n_columns)
        if not candidates.fits_in_memory and forms.n_nulled < most_nulled and (size := working_size(candidates)):
            terms, leading = candidates.only(np.sort(best_first(self._latest_evidence, size)))
            rehearsal = Stepwise(leading, forms, self._kind)
            for count in range(max(self._wanted - len(self.steps) - 1, _FEWEST_FORESEEN)):
                if not rehearsal.grow(count + 1) or rehearsal._worn or rehearsal.forms.n_nulled > most_nulled:
                    break
                forms = rehearsal.forms
                later.append(int(terms[rehearsal.steps[-1].term]))
        return later, np.array([forms.u.T[self._n_applied :], forms.t.T[self._n_applied :]])


class Marginal(Stepwise):
    """The path that follows the first-pass ranking, skipping terms that earlier ones already span."""

    def grow(self, size: int) -> bool:
        scores, evidence = self.first_scores, self._first_evidence
        base, scoring = self.forms.nulled, self.forms.scoring(self._kind)
        room = len(base) - base.shape[1] - SPARE_ROWS
        if len(self.steps) < size:
            terms = independent_prefix(self.candidates, best_first(evidence), base, size, room)
            self.steps = [
                Step(term, scores[term], Checkpoint(evidence[term], base.shape[1], scoring)) for term in terms
            ]
        return len(self.steps) >= size
