"""Whiten related rows by shares of variance that are estimated beside the clear effects, or cofactors.

Without them, a large effect is taken for background (Segura et al. 2012).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from hdinfer._linalg import extend_basis
from hdinfer._ties import best_first
from hdinfer._typing import Array, Tick
from hdinfer.fitting.terms import regression
from hdinfer.problem import Problem
from hdinfer.scan.linearized import Linearized, base_beside
from hdinfer.scan.whitened import Whitened, Whitening
from hdinfer.selection.posterior.evidence import Evidence
from hdinfer.selection.posterior.mode import Linearize, climb_from_nothing

#: With up to this many clusters, so many outsiders in turn may get a fit of their own.
_FEW_CLUSTERS, _MAX_PROBES = 60, 3
#: Both are family-wise. A probe's is smaller, because the search will add its own errors.
_LEVEL, _PROBE_LEVEL = 0.05, 0.01
#: Rows that draw from the observed residuals. The rest carry too little of a term to differ from normal.
_HEAVY_ROWS = 32


def whitened(problem: Problem, tick: Tick = None) -> Whitened:
    """Independent rows in place of a problem's related ones. They are made once."""
    if not problem.whitened:
        problem.whitened.append(_beside_cofactors(problem, tick))
    return problem.whitened[0].ticking(tick)


def _beside_cofactors(problem: Problem, tick: Tick) -> Whitened:
    whitening = Whitening(problem)

    def linearize(terms: Sequence[int]) -> Linearized:
        return whitening.at(_columns(problem, terms)).ticking(tick).linearized(base_beside(problem, terms))

    return whitening.at(_columns(problem, _cofactors(problem, linearize)), without_blocks=True)


def _columns(problem: Problem, terms: Sequence[int]) -> Array:
    """An orthonormal basis of the model whose fit gives the shares of variance, and a family's weights."""
    basis = problem.layout(problem.sample.candidates.values(terms)).basis
    if problem.family is None or problem.basis.transform is None:
        return basis
    # Where the search's small spline misses a curve's tail, a row's working residual can outweigh all the others.
    return np.hstack([basis, extend_basis(basis, base_beside(problem, terms))[0]])


def _pvalues(problem: Problem, terms: Sequence[int]) -> Array:
    """Of some terms in their own mixed model, whatever covariance the fit will report."""
    sample, family = problem.sample, problem.family
    mixed = problem if family is None else replace(problem, cov_type=family.related_cov_type("nonrobust"))
    fitted = regression(mixed, sample.candidates.values(terms))
    return np.array([fitted.cautious_pvalue(len(sample.kept) + place, _by_rate) for place in range(len(terms))])


def _cofactors(problem: Problem, linearize: Linearize) -> list[int]:
    """The terms of the most probable model that pass a family-wise test.

    A term that varies only between G clusters inflates their variance, so however large its effect, its score statistic
    stays below G. With few clusters, the best outsider is therefore tried in a fit of its own.
    """
    model, working = climb_from_nothing(linearize)
    terms, n_usable = list(model), working.linear.candidates.n_usable
    # Whitening flatters the terms that it was fitted with, so a doubtful one would be selected for certain.
    while terms:
        pvalues = np.nan_to_num(_pvalues(problem, terms), nan=1.0)
        for place in np.flatnonzero((pvalues * n_usable >= _LEVEL) & (working.linear.responses.shape[1] > 1)):
            # Wilks' test sees what pooling alike responses hides. It is fair once rows are whitened without the term.
            others = terms[:place] + terms[place + 1 :]
            pvalues[place] = linearize(others).pvalue(terms[place], others, _by_rate)
        if pvalues.max() * n_usable < _LEVEL:
            break
        del terms[pvalues.argmax()]
    relations = problem.sample.relations
    has_few = relations is not None and any(codes.max() < _FEW_CLUSTERS for codes in relations.clusters)
    for _ in range(_MAX_PROBES if has_few and working.terms else 0):
        factors = working.log_factors([tuple(sorted(terms))])[0, :-1]
        best = [working.terms[place] for place in best_first(np.where(factors > 0, factors, np.nan), 1)]
        tried = {term: _pvalues(problem, [*terms, term])[-1] for term in {*best, *_best_without_drift(problem, terms)}}
        if not (passed := [term for term in sorted(tried) if tried[term] * n_usable < _PROBE_LEVEL]):
            break
        terms.append(min(passed, key=tried.__getitem__))
    return terms


def _best_without_drift(problem: Problem, terms: Sequence[int]) -> list[int]:
    """The subjects' curves can take the very shape of a term that is left out, and so hide it. Intercepts cannot."""
    relations = problem.sample.relations
    if relations is None or relations.subjects is None:
        return []
    basis = _columns(problem, terms)
    linear = Whitening(problem, replace(relations, index=None)).at(basis).linearized(basis)
    if not linear.responses.size:
        return []
    factors = Evidence.centred(linear, (), [], learns=False).scan([()], np.zeros(1))
    return [int(term) for term in best_first(np.where(factors > 0, factors, np.nan), _MAX_PROBES)]


def _by_rate(wilks: float, directions: Array, residuals: Array) -> float:
    """The saddlepoint guard to first order, from the large-deviation rate alone.

    The full one holds the same level. But with rare columns it changes a few cofactors, and so what a default fit
    selects, which no release may do.
    """
    left, correlations, right = np.linalg.svd(directions.T @ residuals, full_matrices=False)
    term, n_rows, correlation = directions @ left[:, 0], len(directions), correlations[0]
    heavy = term[np.argsort(-np.abs(term))[:_HEAVY_ROWS]]
    products, light = np.outer(heavy, residuals @ right[0]), 1 - heavy @ heavy

    def negated_rate(tilt: float) -> float:
        exponents = tilt * products
        largest = exponents.max(axis=1)
        cumulants = largest + np.log(np.exp(exponents - largest[:, None]).mean(axis=1))
        return cumulants.sum() + light * tilt**2 / (2 * n_rows) - tilt * correlation

    # For normal residuals the rate is n r^2 / 2, so this is the r^2 that the rate is worth.
    tilt = n_rows * correlation
    best = scipy.optimize.minimize_scalar(negated_rate, bounds=(0, 4 * tilt), options={"xatol": tilt / 100})
    share = 2 * max(-best.fun, 0.0) / n_rows
    return wilks if share >= correlation**2 else (1 - share) * np.prod(1 - correlations[1:] ** 2)
