"""Which responses a term acts on: a test for each pair of a term and a response, and their false discovery rates."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from hdinfer._linalg import ROUNDED_FIT, TINY
from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Array
from hdinfer.fitting.refit import Refit
from hdinfer.inference.selective.chosen import Chosen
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


def pair_qvalues(plain: Refit, chosen: Mapping[int, Chosen]) -> Array:
    """As (terms, responses). Each term's list holds its rate, and so does that of all the chosen terms together."""
    n_terms, count = len(plain.layout.effects), plain.coefficients.shape[1]
    ordinary = np.array([guarded(plain, term, response_pvalues(plain, term)) for term in range(n_terms)])
    pvalues = ordinary.reshape(n_terms, count).copy()
    for term, own in chosen.items():
        pvalues[term] = own.part_pvalue(pvalues[term], max(plain.layout.own_directions(term).shape[1], 1))
    qvalues = np.array([_benjamini_hochberg(row) for row in pvalues]).reshape(pvalues.shape)
    together = _benjamini_hochberg(pvalues[list(chosen)])
    for (term, own), pooled in zip(chosen.items(), together, strict=True):
        # What passes among all pairs of any candidate and any response owes nothing to the selection.
        overall = np.maximum(bonferroni(ordinary[term], own.n_candidates * count), pvalues[term])
        qvalues[term] = np.minimum(np.maximum(qvalues[term], pooled), overall)
    return qvalues


def _benjamini_hochberg(pvalues: Array) -> Array:
    qvalues, tested = np.full(pvalues.shape, np.nan), ~np.isnan(pvalues)
    if tested.any():
        qvalues[tested] = from_statsmodels("stats.multitest").fdrcorrection(pvalues[tested])[1]
    return qvalues
