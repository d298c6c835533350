"""Findings come from a problem and all of its rows, whatever a search selected."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Seed
from hdinfer.fitting.by_response import best_response_pvalue
from hdinfer.fitting.terms import regression
from hdinfer.inference.credible_sets import SPENT, Finding, find_sets
from hdinfer.inference.gaps.refilling import refilled
from hdinfer.inference.stand_ins import StandIns
from hdinfer.problem import Problem
from hdinfer.pvalues.table import bonferroni
from hdinfer.scan.adaptive_test import TermTest, adaptive_test
from hdinfer.selection.posterior.evidence import MIN_CORRELATION
from hdinfer.selection.posterior.sampling import Posterior, draw_posterior
from hdinfer.selection.spaces import linearizer

#: The level of the findings that a refit holds.
LEVEL = 0.05


@dataclass(frozen=True)
class Hurdle:
    """A term's test given the other reported terms, and what it had to pass. Sizes are on the scale of chi-squared."""

    #: Not adjusted for the candidates.
    pvalue: float
    df: int
    #: How much weaker the term could have been and still be reported. Negative if it passed nothing.
    margin: float
    #: The most that the threshold can have been.
    ceiling: float
    #: With several responses, sizes are those of the strongest pattern. These two are as in its `TermTest`.
    n_looks: float = 1.0
    ties: Array | None = None

    @property
    def statistic(self) -> float:
        return float(special.chdtri(self.df, max(self.pvalue / self.n_looks, TINY)))


class Findings:
    """Keeps what takes passes over the candidates, so that a second question costs none."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._searched, self._seed = problem, seed
        self._posteriors: dict[int, Posterior] = {}
        self._found: dict[tuple[float, int], list[Finding]] = {}
        self._tested: dict[frozenset[int], dict[int, TermTest]] = {}

    @cached_property
    def problem(self) -> Problem:
        """The search's, with gaps filled well enough for inference."""
        return refilled(self._searched)

    def at_level(self, alpha: float, rng: Seed = None) -> list[Finding]:
        rng = self._seed if rng is None else rng
        if not isinstance(rng, int):
            return self._find(alpha, self.posterior(rng))
        if (alpha, rng) not in self._found:
            self._found[alpha, rng] = self._find(alpha, self.posterior(rng))
        return self._found[alpha, rng]

    def posterior(self, rng: Seed = None, progress: bool | str = "auto") -> Posterior:
        rng = self._seed if rng is None else rng
        if isinstance(rng, int) and rng in self._posteriors:
            return self._posteriors[rng]
        with progress_bar(progress, "Sampling", "steps") as tick:
            linearize = linearizer(self.problem, tick, cache=True)
            posterior = draw_posterior(linearize, np.random.default_rng(rng), tick)
        if isinstance(rng, int):
            self._posteriors[rng] = posterior
        return posterior

    def hurdles(self, terms: Sequence[int], found: Sequence[Finding], alpha: float) -> list[Hurdle]:
        """For a model of any terms. Those that lead one of the `found` sets also had to outdo their stand-ins."""
        level, doubts = SPENT * alpha, {finding.terms[0]: finding.least_doubt for finding in found}

        def evidence_against(doubt: float) -> float:
            # The nearest stand-in outside a set shares this much of the lead's statistic; the rest sets their odds.
            return 2 * np.log(level / max(doubt, TINY)) / (1 - MIN_CORRELATION**2)

        hurdles = []
        for term, (pvalue, df, n_looks, ties) in zip(terms, self._tests(terms), strict=True):
            tails = np.array([pvalue, level / self.problem.sample.candidates.n_usable]) / n_looks
            statistic, limit = special.chdtri(df, np.maximum(tails, TINY))
            margin = min(statistic - limit, max(evidence_against(doubts.get(term, 0.0)), 0.0))
            hurdles.append(Hurdle(pvalue, df, margin, limit - evidence_against(1.0), n_looks, ties))
        return hurdles

    def _find(self, alpha: float, posterior: Posterior) -> list[Finding]:
        stand_ins, sample = cache(partial(self._stand_ins, posterior)), self.problem.sample
        return find_sets(posterior, sample.candidates, sample.kept_basis(), stand_ins, self._pvalues, alpha)

    def _stand_ins(self, posterior: Posterior) -> StandIns:
        return StandIns(linearizer(self.problem)(posterior.best), posterior.terms)

    def _pvalues(self, terms: Sequence[int]) -> Array:
        return bonferroni(
            np.array([test.pvalue for test in self._tests(terms)]), self.problem.sample.candidates.n_usable
        )

    def _tests(self, terms: Sequence[int]) -> list[TermTest]:
        """Each term's, given the others."""
        if (model := frozenset(terms)) and model not in self._tested:
            self._tested[model] = self._test(sorted(model))
        return [self._tested[model][term] for term in terms]

    def _test(self, terms: list[int]) -> dict[int, TermTest]:
        sample = self.problem.sample
        linear = linearizer(self.problem)(terms)
        tests = {term: adaptive_test(linear, term, [other for other in terms if other != term]) for term in terms}
        # The linear form takes the shares of variance as known, and the gaps of a response as filled.
        is_approximate = sample.relations is not None and (sample.relations.clusters or np.isnan(sample.endog).any())
        if self.problem.cov_type != "nonrobust" or is_approximate:
            fitted = regression(self.problem, sample.candidates.values(terms))
            refit = fitted.refit() if self.problem.family is None and linear.has_patterns else None
            for place, (term, test) in enumerate(tests.items(), len(sample.kept)):
                pooled = fitted.test(place).pvalue * (1 if refit is None else 2)
                pvalue = min(float(np.fmax(test.pvalue, pooled)), 1.0)
                # One response's test uses its own rows and variances, so it needs no second opinion.
                if refit is not None:
                    pvalue = min(pvalue, 2 * best_response_pvalue(refit, place))
                tests[term] = test._replace(pvalue=pvalue)
        return tests
