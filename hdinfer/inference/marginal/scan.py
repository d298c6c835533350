"""Choose the scan that suits a problem."""

from dataclasses import replace

import numpy as np

from hdinfer._ties import best_first
from hdinfer._typing import Array, Tick
from hdinfer.fitting.cov_types import covariance_estimator, is_mixed
from hdinfer.fitting.mixed.added_terms import fit_added_terms
from hdinfer.fitting.terms import regression
from hdinfer.inference.marginal.least_squares import least_squares_scan
from hdinfer.inference.marginal.likelihood import likelihood_scan
from hdinfer.inference.marginal.passes import Marginal, Margins, with_margins
from hdinfer.problem import Problem
from hdinfer.pvalues.saddlepoint import CHECKED_BELOW
from hdinfer.pvalues.table import Tests
from hdinfer.scan.linearized import linearize_least_squares
from hdinfer.scan.whitened import Whitened, Whitening
from hdinfer.selection.spaces import least_squares_space

#: Each of these takes a fit of its own.
_MOST_REFITTED = 100


def marginal_scan(
    problem: Problem, margins: Margins, tick: Tick, base: Array | None = None, *, with_sizes: bool = False
) -> Marginal:
    """Each candidate given the kept terms alone, beside which any shares of variance are estimated too.

    A ranking gives its own `base`: an orthonormal basis of those and of its factors, whitened if the rows are related.
    Without `with_sizes`, only the robust tests are sure to be complete.
    """
    sample, family, kept = problem.sample, problem.family, problem.base.basis
    if is_mixed(problem):
        rows = Whitening(problem, for_one_pass=True).at(kept, without_blocks=True).ticking(tick)
        base = rows.basis(kept) if base is None else base
        linear = linearize_least_squares(rows.candidates, base, rows.responses, rows.count_weights)
        found = least_squares_scan(linear, rows.responses, margins, is_whitened=True)
        needs_fits = with_sizes and not rows.fits[0].is_exact and problem.basis.width == 1
        return _with_full_fits(found, rows, margins) if needs_fits else found
    if family is None:
        space = least_squares_space(problem, tick)
        linear = linearize_least_squares(space.candidates, space.base, space.responses)
        return least_squares_scan(linear, sample.centred(sample.endog), margins)
    candidates = problem.scored_candidates(tick, cache=False)
    base = kept if base is None else sample.estimable(base)
    found = likelihood_scan(candidates, family, base, problem.base.index_basis, covariance_estimator(problem), margins)
    needs_refits = with_sizes and found.has_null_errors and problem.basis.width == family.n_predictors == 1
    return _with_refits(found, problem, margins) if needs_refits else found


def _with_refits(found: Marginal, problem: Problem, margins: Margins) -> Marginal:
    """The leading terms get the errors that they would have if they were kept."""
    candidates, tests, gains = problem.sample.candidates, found.textbook, problem.sample.candidates.gains
    is_leading = (found.robust.pvalue < CHECKED_BELOW) & (tests.df == 1) & ~np.isnan(gains)
    estimate, se, statistic, log_pvalue = np.array([found.estimate, found.se, tests.statistic, tests.log_pvalue])
    for term in best_first(np.where(is_leading, -found.robust.log_pvalue, np.nan), _MOST_REFITTED).tolist():
        refit = regression(problem, candidates.values([*margins.get(term, ()), term])).refit()
        if refit.failure is None and refit.layout.used[-1]:
            estimate[term], se[term] = (own[-1, 0] / gains[term] for own in (refit.params.value, refit.params.se))
            wald = Tests.of_scaled((estimate[term] / se[term]) ** 2, 1, refit.covariance.df)
            statistic[term], log_pvalue[term] = wald.statistic, wald.log_pvalue
    # With few clusters, a sandwich's score test is the sounder one.
    textbook = tests if tests is found.robust else replace(tests, statistic=statistic, log_pvalue=log_pvalue)
    return replace(found, estimate=estimate, se=se, textbook=textbook)


def _with_full_fits(found: Marginal, rows: Whitened, margins: Margins) -> Marginal:
    """The whitened rows are one step from the null model, which falls far short of a large effect or overshoots it."""
    candidates, relations, tests = rows.sample.candidates, rows.sample.relations, found.textbook
    assert relations is not None
    is_wanted, is_fitted = tests.pvalue < CHECKED_BELOW, np.zeros(candidates.n_terms, dtype=bool)
    is_wanted[list(margins)] = True
    is_wanted &= (tests.df == 1) & ~np.isnan(candidates.gains)
    estimate, se, statistic, log_pvalue = np.array([found.estimate, found.se, tests.statistic, tests.log_pvalue])
    for label, null in enumerate(rows.fits):
        own = is_wanted & (relations.blocks == label) if relations.without_blocks else is_wanted
        for terms, _, block in with_margins(candidates, np.flatnonzero(own).tolist(), margins):
            estimate[terms], se[terms], df = fit_added_terms(null, block)
            wald = Tests.f((estimate[terms] / se[terms]) ** 2, np.ones(len(terms)), df)
            statistic[terms], log_pvalue[terms], is_fitted[terms] = wald.statistic, wald.log_pvalue, True
    textbook = Tests(statistic, tests.df, log_pvalue, "mixed-model Wald test")
    return replace(found, estimate=estimate, se=se, textbook=textbook, is_scored=~is_fitted & (tests.df > 0))
