"""Choose the scan that suits a problem."""

from dataclasses import replace

import numpy as np

from hdinfer._typing import Array, Tick
from hdinfer.fitting.cov_types import covariance_estimator, is_mixed
from hdinfer.fitting.mixed.added_terms import fit_added_terms
from hdinfer.inference.marginal.least_squares import least_squares_scan
from hdinfer.inference.marginal.likelihood import likelihood_scan
from hdinfer.inference.marginal.passes import Marginal, Margins, with_margins
from hdinfer.problem import Problem
from hdinfer.pvalues.saddlepoint import CHECKED_BELOW
from hdinfer.pvalues.table import Tests
from hdinfer.scan.linearized import linearize_least_squares
from hdinfer.scan.whitened import Whitened, Whitening
from hdinfer.selection.spaces import least_squares_space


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
    return likelihood_scan(candidates, family, base, problem.base.index_basis, covariance_estimator(problem), margins)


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
