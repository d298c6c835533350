"""Findings come from a problem and all of its rows, whatever a search selected."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Seed
from hdinfer.fitting.by_response import best_response_pvalue
from hdinfer.fitting.terms import regression
from hdinfer.inference.gaps.refilling import refilled
from hdinfer.inference.sets.credible import Finding, Sets, leads_of
from hdinfer.inference.sets.false_discoveries import ON_PLACE, false_discovery_sets
from hdinfer.inference.sets.family_wise import SPENT, family_wise_sets
from hdinfer.inference.sets.rules import Rule
from hdinfer.inference.sets.stand_ins import StandIns
from hdinfer.problem import Problem
from hdinfer.scan.adaptive_test import TermTest, adaptive_tests
from hdinfer.selection.posterior.effect_prior import MIN_CORRELATION
from hdinfer.selection.posterior.model_prior import ModelPrior
from hdinfer.selection.posterior.sampling import Posterior, draw_posterior
from hdinfer.selection.spaces import linearizer

#: The nearest stand-in outside a set shares the rest of the lead's statistic, so this much of it sets their log odds.
_ODDS_PER_STATISTIC = (1 - MIN_CORRELATION**2) / 2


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
    #: What makes `pvalue` family-wise: the number of candidates, over the term's prior weight.
    n_tests: float = 1.0

    @property
    def statistic(self) -> float:
        return float(special.chdtri(self.df, max(self.pvalue / self.n_looks, TINY)))


class Findings:
    """Keeps what takes passes over the candidates, so that a second question costs none."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._searched, self._seed = problem, seed
        self._posteriors: dict[tuple[bytes | None, int], Posterior] = {}
        self._found: dict[tuple[Rule, int], list[Finding]] = {}
        self._tested: dict[frozenset[int], dict[int, TermTest]] = {}

    @cached_property
    def problem(self) -> Problem:
        """The search's, with gaps filled well enough for inference."""
        return refilled(self._searched)

    def under(self, rule: Rule, rng: Seed = None) -> list[Finding]:
        """From the smallest p-value."""
        seed = self.seed_of(rng)
        if (rule, seed) not in self._found:
            self._found[rule, seed] = self._find(rule, self.posterior(rule, seed))
        return self._found[rule, seed]

    @property
    def asked(self) -> list[Rule]:
        """The rules without a prior under which findings have been given, with the fit's own seed."""
        return [rule for rule, seed in self._found if rule.prior is None and seed == self._seed]

    def seed_of(self, rng: Seed) -> int:
        """A generator is asked once, so that all that one call reports comes from the same draws."""
        if rng is None:
            return self._seed
        return int(rng if isinstance(rng, int | np.integer) else np.random.default_rng(rng).integers(2**63))

    def posterior(self, rule: Rule | None = None, rng: Seed = None, progress: bool | str = "auto") -> Posterior:
        """Of a rule, only its prior matters."""
        rule, seed = rule or Rule(), self.seed_of(rng)
        if (key := (rule.prior, seed)) not in self._posteriors:
            prior = ModelPrior.over(self.problem.sample.candidates, rule.weights)
            with progress_bar(progress, "Sampling", "steps") as tick:
                linearize = linearizer(self.problem, tick, cache=True)
                self._posteriors[key] = draw_posterior(linearize, prior, np.random.default_rng(seed), tick)
        return self._posteriors[key]

    def hurdles(self, terms: Sequence[int], found: Sequence[Finding], rule: Rule) -> list[Hurdle]:
        """For a model of any terms. Those that lead one of the `found` sets also had to satisfy the posterior."""
        led, level, hurdles = {finding.terms[0]: finding for finding in found}, SPENT * rule.alpha, []
        for term, (pvalue, df, n_looks, ties) in zip(terms, self._tests(terms), strict=True):
            own_level, leeway = (led[term].level, led[term].leeway) if term in led else (level, np.inf)
            n_tests = rule.n_tests(term, self._n_candidates)
            tails = np.array([pvalue, min(own_level / n_tests, 1.0), level / n_tests]) / n_looks
            statistic, limit, strictest = special.chdtri(df, np.maximum(tails, TINY))
            margin = min(statistic - limit, max(leeway, 0.0) / _ODDS_PER_STATISTIC)
            ceiling = max(limit, strictest) - np.log(level) / _ODDS_PER_STATISTIC
            hurdles.append(Hurdle(pvalue, df, margin, ceiling, n_looks, ties, n_tests))
        return hurdles

    @property
    def _n_candidates(self) -> int:
        return self._searched.sample.candidates.n_usable

    def _find(self, rule: Rule, posterior: Posterior) -> list[Finding]:
        drawn, sample = posterior.draws.terms, self.problem.sample
        if not len(drawn):
            return []

        @cache
        def stand_ins() -> StandIns:
            return StandIns(linearizer(self.problem)(posterior.best), drawn)

        def test(places: list[int]) -> Array:
            return self._multiplied_pvalues(drawn[places].tolist(), rule)

        allowed = SPENT * rule.alpha if rule.fdr is None else ON_PLACE * rule.fdr
        sets = Sets(posterior, sample.candidates, sample.kept_basis(), allowed)
        find = family_wise_sets if rule.fdr is None else false_discovery_sets
        found = find(sets, posterior.prior, stand_ins, test)
        pvalues = self._multiplied_pvalues(leads_of(found), rule)
        return [found[place] for place in np.argsort(pvalues, kind="stable")]

    def _multiplied_pvalues(self, terms: Sequence[int], rule: Rule) -> Array:
        n_tests = [rule.n_tests(term, self._n_candidates) for term in terms]
        return np.array([test.pvalue for test in self._tests(terms)]) * n_tests

    def _tests(self, terms: Sequence[int]) -> list[TermTest]:
        """Each term's, given the others."""
        if (model := frozenset(terms)) and model not in self._tested:
            self._tested[model] = self._test(sorted(model))
        return [self._tested[model][term] for term in terms]

    def _test(self, terms: list[int]) -> dict[int, TermTest]:
        sample = self.problem.sample
        linear = linearizer(self.problem)(terms)
        tests = dict(zip(terms, adaptive_tests(linear, terms), strict=True))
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
