"""The path that adds the term with the largest Bayes factor, whichever responses its effect falls on."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hdinfer._ties import best_first, least_tied
from hdinfer._typing import Array
from hdinfer.problem import SPARE_ROWS
from hdinfer.pvalues.table import bonferroni
from hdinfer.scan.adaptive_test import adaptive_test
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.pattern_factors import PatternFactors, PatternScan

#: The best Bayes factor may be an outlier's, so a test looks at this many of the best before it gives up.
_MOST_TESTED = 10


class Step(NamedTuple):
    term: int
    score: float
    job: PatternScan


class Adaptive:
    """It grows on demand, with a pass for each step. A score is the logarithm of a Bayes factor."""

    def __init__(self, linear: Linearized) -> None:
        self._linear = linear
        self.steps: list[Step] = []
        self._scan()
        self.first_scores = self._scores

    def scores(self) -> tuple[Array, Array]:
        """Given the steps so far, twice: a score is already on a scale that terms of any width share."""
        if self._n_scanned < len(self.steps):
            self._scan()
        return self._scores, self._scores

    def grow(self, size: int) -> bool:
        """Extend the path to `size` steps; False if the candidates or the rows run out first."""
        while len(self.steps) < size:
            if not (best := self._best()):
                return False
            self._take(best[0])
        return True

    def grow_while_significant(self, size: int, alpha: float) -> tuple[int, Array]:
        """How many steps pass the family-wise test, and the p-values up to the first that does not."""
        pvalues: list[float] = []
        while len(self.steps) < size and (best := self._best()):
            passing = next((term for term in best if self._pvalue(term) <= alpha), best[0])
            pvalues.append(self._pvalue(passing))
            self._take(passing)
            if pvalues[-1] > alpha:
                return len(self.steps) - 1, np.array(pvalues)
        return len(self.steps), np.array(pvalues)

    def matches(self, steps: Array, permutations: Array) -> Array:
        """For each of some steps, in how many permutations a candidate does at least as well as the data."""
        counts = []
        for _, score, job in (self.steps[step] for step in steps):
            largest = self._linear.candidates.fold(partial(_largest, job, permutations), np.maximum)
            counts.append(np.sum(largest >= least_tied(score)))
        return np.array(counts, dtype=int)

    @property
    def _terms(self) -> list[int]:
        return [step.term for step in self.steps]

    def _scan(self) -> None:
        linear, model = self._linear, self._terms
        # A column of zeros gives even the empty model one.
        columns = np.hstack([np.zeros((len(linear.base), 1)), *linear.take(model)])
        index = np.arange(columns.shape[1])[None]
        self._job = PatternFactors.near(linear, model).scan_job(linear, columns, index, np.zeros(1))
        scores = linear.candidates.scan(self._job)
        self._scores, self._n_scanned = np.where(np.isfinite(scores), scores, np.nan), len(model)
        self._scores[model] = np.nan

    def _best(self) -> list[int]:
        """The leading candidates that leave a refit its spare rows."""
        best = best_first(self.scores()[0], _MOST_TESTED).tolist()
        room = self._linear.df - SPARE_ROWS - self._job.given.sizes.item()
        taken = zip(best, self._linear.take(best), strict=True)
        return [term for term, columns in taken if columns.any(axis=0).sum() <= room]

    def _take(self, term: int) -> None:
        self.steps.append(Step(term, self._scores[term], self._job))

    def _pvalue(self, term: int) -> float:
        test = adaptive_test(self._linear, term, self._terms)
        return float(bonferroni(test.pvalue, self._linear.candidates.n_usable))


def _largest(job: PatternScan, permutations: Array, block: Array) -> Array:
    return np.array([np.nanmax(job(block[rows]), initial=-np.inf) for rows in permutations])
