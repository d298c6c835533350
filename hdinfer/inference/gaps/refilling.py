"""Fill the gaps of the candidates that findings and debiased estimates rest on.

The mean in an active term's gap is an error, which its correlates can predict, and so they seem to act too. The error
of its expectation given the other candidates is related to none of them (regression calibration). A term without an
effect does no harm however it is filled, so only those that may have one are filled again.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest

import numpy as np
from scipy import special

from hdinfer._linalg import extend_basis, orthonormal_basis, restandardised, side_by_side
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.inference.gaps.pool import always_known, beyond_chance, filled_from_pool
from hdinfer.problem import Problem
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.null_model import NullModel
from hdinfer.selection.posterior.effect_prior import MIN_CORRELATION
from hdinfer.selection.posterior.mode import find_mode
from hdinfer.selection.posterior.model_prior import ModelPrior
from hdinfer.selection.spaces import linearizer

#: A pass adds up to so many terms to those in memory; fewer if they hold more values (128 MB), down to a floor.
_MAX_TERMS, _MAX_VALUES, _FEWEST_TERMS = 1000, 2**24, 200
#: Of a column's distant correlates, so many are read as possible predictors.
_MAX_DISTANT = 32


def refilled(problem: Problem) -> Problem:
    """The problem with better values in the gaps of every plausible term, and of all that could stand in for one."""
    candidates = problem.sample.candidates
    if not candidates.n_imputed or not (plausible := _plausible(problem)):
        return problem
    close, distant = _correlates(problem, np.hstack(candidates.take(plausible)))
    wanted = list(dict.fromkeys([*plausible, *close]))
    terms = list(dict.fromkeys([*wanted, *distant]))
    pool = candidates.observed(terms)
    # A term can predict another without correlating with it, as a part does beside a total.
    further = chain(*_correlates(problem, filled_from_pool(problem, pool, len(plausible)).unexplained))
    pool += candidates.observed(sorted(set(further).difference(terms)))
    values = filled_from_pool(problem, pool, len(wanted)).values
    changed = {term: new for term, old, new in zip(wanted, pool, values, strict=False) if np.isnan(old).any()}
    return problem.on(replace(problem.sample, candidates=candidates.filled(changed))) if changed else problem


def filled_from_each_other(problem: Problem, observed: Sequence[Array]) -> list[Array]:
    """The values of a term and of those that predict it, without the gaps that `refilled` had no reason to fill."""
    if not any(np.isnan(values).any() for values in observed):
        return list(observed)
    return filled_from_pool(problem, observed, len(observed)).values


def _plausible(problem: Problem) -> list[int]:
    """The most probable model, and the terms beside it that do as well as one candidate in all would by chance."""
    linearize = linearizer(problem, cache=True)
    model, working = find_mode(linearize, ModelPrior.over(problem.sample.candidates))
    if not (others := sorted(set(working.terms).difference(model))):
        return list(model)
    pvalues = _pvalues(linearize(model), model, others)
    order = best_first(-pvalues)
    return [*model, *(others[place] for place in order[pvalues[order] * problem.sample.candidates.n_usable <= 1])]


def _pvalues(linear: Linearized, model: Sequence[int], terms: Sequence[int]) -> Array:
    """Score tests of a working set's terms, each given the model."""
    basis, _ = orthonormal_basis(side_by_side(len(linear.base), linear.take(model)))
    residuals, _ = extend_basis(basis, linear.responses)
    added = [extend_basis(basis, columns)[0] for columns in linear.take(terms)]
    statistics = (linear.df - basis.shape[1]) * np.array([np.sum((residuals.T @ own) ** 2) for own in added])
    return special.chdtrc([max(own.shape[1] * residuals.shape[1], 1) for own in added], statistics)


def _correlates(problem: Problem, columns: Array) -> tuple[list[int], list[int]]:
    """One pass, for the terms that could share a set with one of the columns, and for the others that are related."""
    candidates, base = problem.sample.candidates, always_known(problem)
    columns = restandardised(columns, base)
    if not columns.any():
        return [], []
    statistics, df, nearest = candidates.scan(partial(_nearest, NullModel.of(columns, base)))
    is_close = statistics >= MIN_CORRELATION**2 * len(base)
    related = np.flatnonzero(is_close | (statistics > beyond_chance(problem, df)))
    related = related[best_first(statistics[related])]
    lists = [related[nearest[related] == column] for column in range(columns.shape[1])]
    # The columns take turns, so that one with very many correlates leaves room for the others'.
    turns = chain(*zip_longest(*(own[: is_close[own].sum() + _MAX_DISTANT].tolist() for own in lists)))
    terms = [term for term in turns if term is not None][: np.clip(_MAX_VALUES // len(base), _FEWEST_TERMS, _MAX_TERMS)]
    return [term for term in terms if is_close[term]], [term for term in terms if not is_close[term]]


def _nearest(null: NullModel, block: Array) -> Array:
    """For each term: the most that it explains of any column, its degrees of freedom, and which column that is."""
    statistics, df = null.statistics(block)
    return np.array([statistics.max(axis=0), df[0], statistics.argmax(axis=0)], dtype=np.float64)
