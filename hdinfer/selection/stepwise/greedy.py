"""Greedy selection on a pair of quadratic forms: take the best term, null it, repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdinfer._linalg import project
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.selection.path import SPARE_ROWS, best_first, independent_prefix
from hdinfer.selection.stepwise.forms import Forms, Scoring, downdate

#: The path ends when this share of the residual sum of squares is left, since the updates cannot resolve less.
_PERFECT_FIT = 1e-13


@dataclass(frozen=True)
class Step:
    term: int
    score: float
    #: The evidence that a permutation must match, and the state it is computed in.
    evidence: float
    n_nulled: int
    scoring: Scoring


def least_squares_forms(responses: Array) -> Forms:
    """The forms whose score is the drop in tr(E'E)."""
    vectors, singular, _ = np.linalg.svd(responses, full_matrices=False)
    return Forms.start(False, vectors, np.array([1.0, 0.0]), np.array([np.zeros_like(singular), singular**2]))


class Stepwise:
    """A path that grows on demand. Each step costs one pass over the candidates."""

    def __init__(self, candidates: Candidates, forms: Forms, kind: str) -> None:
        self.candidates, self.forms, self._kind = candidates, forms, kind
        self.steps: list[Step] = []
        self._state = candidates.scan_by_width(forms.evaluate)
        self._n_applied = forms.n_nulled
        self._initial_trace = forms.traces()[1]
        self.first_scores, self._first_evidence = self.scores()

    def scores(self, kind: str | None = None) -> tuple[Array, Array]:
        """Every candidate's score and evidence given the steps so far; NaN if it would add nothing."""
        self._catch_up()
        scoring = self.forms.scoring(kind or self._kind)
        both = np.empty((2, self.candidates.n_terms))
        for terms, forms in self._state:
            both[:, terms] = scoring.score_and_evidence(forms)
        both[:, np.isinf(both[1])] = np.nan
        both[:, [step.term for step in self.steps]] = np.nan
        return both[0], both[1]

    def grow(self, size: int) -> bool:
        """Extend the path to `size` steps; False if the candidates or the rows run out first."""
        while len(self.steps) < size:
            if self.forms.traces()[1] <= _PERFECT_FIT * self._initial_trace or not self._step():
                return False
        return True

    def largest_permuted(self, steps: Sequence[int], permutations: Array) -> Array:
        """The best evidence of any candidate at the given steps, as (steps, permutations)."""
        checkpoints = [(self.steps[step].n_nulled, self.steps[step].scoring) for step in steps]
        return self.candidates.fold(self.forms.largest_permuted(permutations, checkpoints), np.maximum)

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
                scoring = self.forms.scoring(tested_as)
                self.steps.append(Step(term, scores[term], tested[term], self.forms.n_nulled, scoring))
                self.forms = forms
                return True
            evidence[term] = np.nan
        return False

    def _catch_up(self) -> None:
        if self._n_applied < self.forms.n_nulled:
            directions = np.array([self.forms.u.T[self._n_applied :], self.forms.t.T[self._n_applied :]])
            products = self.candidates.scan_by_width(partial(project, directions))
            for (_, forms), (_, (u, t)) in zip(self._state, products, strict=True):
                downdate(forms, u, t)
            self._n_applied = self.forms.n_nulled


class Marginal(Stepwise):
    """The path that follows the first-pass ranking, skipping terms that earlier ones already span."""

    def grow(self, size: int) -> bool:
        scores, evidence = self.first_scores, self._first_evidence
        base, scoring = self.forms.nulled, self.forms.scoring(self._kind)
        room = len(base) - base.shape[1] - SPARE_ROWS
        if len(self.steps) < size:
            terms = independent_prefix(self.candidates, best_first(evidence), base, size, room)
            self.steps = [Step(term, scores[term], evidence[term], base.shape[1], scoring) for term in terms]
        return len(self.steps) >= size
