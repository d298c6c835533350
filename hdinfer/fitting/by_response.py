"""Test a term on each of several responses alone."""

import numpy as np
from scipy import special

from hdinfer._linalg import ROUNDED_FIT, TINY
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
    result, fitted = pvalues.copy(), plain.regression
    if len(small := np.flatnonzero(pvalues < CHECKED_BELOW)):
        directions, residuals = fitted.without(term)
        floors = [pvalue_floor(directions, residuals[:, [place]], fitted.df_resid, credit) for place in small]
        result[small] = np.maximum(pvalues[small], floors)
    return result


def best_response_pvalue(plain: Refit, term: int, credit: Credit = credited_wilks) -> float:
    """Bonferroni's, over the responses. Only the best is guarded, which can only raise the result."""
    pvalues = np.nan_to_num(response_pvalues(plain, term), nan=1.0)
    pvalues[pvalues > pvalues.min()] = 1.0
    return float(bonferroni(guarded(plain, term, pvalues, credit).min(), len(pvalues)))
