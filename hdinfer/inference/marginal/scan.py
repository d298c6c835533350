"""Choose the scan that suits a problem."""

from dataclasses import replace

from hdinfer._typing import Array, Tick
from hdinfer.fitting.cov_types import covariance_estimator, is_mixed
from hdinfer.inference.marginal.least_squares import least_squares_scan
from hdinfer.inference.marginal.likelihood import likelihood_scan
from hdinfer.inference.marginal.passes import Marginal, Margins
from hdinfer.problem import Problem
from hdinfer.scan.linearized import linearize_least_squares
from hdinfer.scan.whitened import Whitening
from hdinfer.selection.spaces import least_squares_space


def marginal_scan(problem: Problem, margins: Margins, tick: Tick, base: Array | None = None) -> Marginal:
    """Each candidate given the kept terms alone, beside which any shares of variance are estimated too.

    A ranking gives its own `base`: an orthonormal basis of those and of its factors, whitened if the rows are related.
    """
    sample, family, kept = problem.sample, problem.family, problem.base.basis
    if is_mixed(problem):
        rows = Whitening(problem, for_one_pass=True).at(kept, without_blocks=True).ticking(tick)
        base = rows.basis(kept) if base is None else base
        linear = linearize_least_squares(rows.candidates, base, rows.responses, rows.count_weights)
        found = least_squares_scan(linear, rows.responses, margins, is_whitened=True)
        return replace(found, has_sizes=rows.is_exact)
    if family is None:
        space = least_squares_space(problem, tick)
        linear = linearize_least_squares(space.candidates, space.base, space.responses)
        return least_squares_scan(linear, sample.centred(sample.endog), margins)
    candidates = problem.scored_candidates(tick, cache=False)
    base = kept if base is None else sample.estimable(base)
    return likelihood_scan(candidates, family, base, problem.base.index_basis, covariance_estimator(problem), margins)
