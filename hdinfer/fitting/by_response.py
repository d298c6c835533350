"""Test a term on each of several responses alone."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from hdinfer._linalg import ROUNDED_FIT, TINY, extend_basis, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.fitting.refit import Refit
from hdinfer.pvalues.saddlepoint import CHECKED_BELOW, Credit, credited_wilks, pvalue_floor
from hdinfer.pvalues.table import bonferroni


def response_pvalues(plain: Refit, term: int) -> Array:
    """The F test of a term on each response alone, in a refit without a penalty. NaN where there is none."""
    functions = plain.layout.own_directions(term).T
    q, (_, count) = len(functions), plain.coefficients.shape
    if not q:
        return np.full(count, np.nan)
    own = plain.estimate(functions)
    statistics = np.full(count, np.nan)
    for response in np.flatnonzero(np.isfinite(own.se).all(axis=0)).tolist():
        value, covariance = own.value[:, response], functions @ plain.covariance.of(response) @ functions.T
        # In an exact fit the errors are rounding, and so is the coefficient of a term without an effect.
        floor = ROUNDED_FIT * np.sum(plain.coefficients[:, response] ** 2) + TINY
        statistics[response] = value @ np.linalg.solve(covariance + floor * np.eye(q), value) / q
    return special.fdtrc(q, own.df.min(axis=0), statistics)


def guarded(plain: Refit, term: int, pvalues: Array, credit: Credit = credited_wilks) -> Array:
    """Those p-values, kept honest where outliers fall on the few rows that a term rests on."""
    result, small = pvalues.copy(), np.flatnonzero(pvalues < CHECKED_BELOW).tolist()
    for place, (directions, residuals, df) in zip(small, _without(plain, term, small), strict=True):
        result[place] = max(result[place], pvalue_floor(directions, residuals, df, credit))
    return result


def best_response_pvalue(plain: Refit, term: int, credit: Credit = credited_wilks) -> float:
    """Bonferroni's, over the responses. Only the best is guarded, which can only raise the result."""
    pvalues = np.nan_to_num(response_pvalues(plain, term), nan=1.0)
    pvalues[pvalues > pvalues.min()] = 1.0
    return float(bonferroni(guarded(plain, term, pvalues, credit).min(), len(pvalues)))


def either_pvalue(pooled: float, plain: Refit, term: int) -> float:
    """For an effect that shows in the pooled test of all responses, or in that of the best one."""
    return float(np.minimum(2 * np.minimum(pooled, best_response_pvalue(plain, term)), 1.0))


def _without(plain: Refit, term: int, responses: list[int]) -> Iterator[tuple[Array, Array, float]]:
    """For each response, on its own independent rows: what a term adds, the residuals without it, and the error df."""
    if responses and not plain.mixed:
        directions, residuals = plain.regression.without(term)
        yield from ((directions, residuals[:, [place]], plain.df_resid) for place in responses)
        return
    own = plain.layout.own_directions(term)
    others = extend_basis(own, np.eye(len(own)))[0]
    for fit in (plain.mixed[place] for place in responses):
        columns = fit.reml.whitener(plain.layout.basis[fit.observed])
        smaller = orthonormal_basis(columns @ others)[0]
        residuals = residualize(fit.reml.whitener(fit.response), smaller)
        yield extend_basis(smaller, columns @ own)[0], residuals[:, None], fit.reml.df
