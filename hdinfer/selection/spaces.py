"""A problem's candidates as each kind of search sees them. No search meets a cluster, a kinship or a gap."""

import numpy as np

from hdinfer._typing import Seed, Tick
from hdinfer.design.many_levels import levels_first
from hdinfer.design.rows import Rows
from hdinfer.problem import Problem
from hdinfer.scan.linearized import base_beside, linearize_least_squares
from hdinfer.selection.cofactors import whitened
from hdinfer.selection.glm_space import GlmSpace
from hdinfer.selection.posterior.likelihood import linearize_family
from hdinfer.selection.posterior.mode import Linearize
from hdinfer.selection.stepwise.search import LeastSquaresSpace


def least_squares_space(problem: Problem, tick: Tick = None, *, cache: bool = False) -> LeastSquaresSpace:
    """`cache` keeps the candidates' blocks, for many passes."""
    sample, base, width = problem.sample, problem.base.basis, problem.basis.width
    if sample.relations is None:
        candidates = problem.scored_candidates(tick, cache=cache)
        return LeastSquaresSpace(sample.standardised_endog(), base, candidates, sample.rows, width)
    rows = whitened(problem, tick)
    responses = rows.standardised_responses(sample.intercept)
    return LeastSquaresSpace(responses, rows.basis(base), rows.candidates, Rows(len(base)), width)


def glm_space(problem: Problem, rng: Seed = 0, tick: Tick = None, *, cache: bool = False) -> GlmSpace:
    sample, base, rng = problem.sample, problem.base, np.random.default_rng(rng)
    if sample.relations is not None:
        rows = whitened(problem, tick)
        basis, ones = rows.basis(base.basis), np.ones((sample.n_rows, 1))
        return GlmSpace(rows.family(), basis * np.sqrt(sample.n_rows), ones, basis, rows.candidates, None, rng)
    assert problem.family is not None
    basis, linear = (levels_first(own, sample.kept) for own in (base.basis, sample.kept_basis()))
    columns, candidates = basis * np.sqrt(sample.n_rows), problem.scored_candidates(tick, cache=cache)
    family = problem.family.with_nuisance(columns)
    return GlmSpace(family, columns, base.index_basis, linear, candidates, base.index, rng)


def linearizer(problem: Problem, tick: Tick = None, *, cache: bool = False) -> Linearize:
    """A function from some terms to the linear form of the model near them."""
    linearize, family = _at_face_value(problem, tick, cache), problem.family
    if family is None or family.weight_unit is None:
        return linearize
    return lambda terms: linearize(terms).with_design_effect(family.weights, terms)


def _at_face_value(problem: Problem, tick: Tick, cache: bool) -> Linearize:
    if problem.sample.relations is not None:
        rows = whitened(problem, tick)
        return lambda terms: rows.linearized(base_beside(problem, terms))
    if problem.family is not None:
        space = glm_space(problem, tick=tick, cache=cache)
        return lambda terms: linearize_family(space, base_beside(problem, terms), terms)
    plain = least_squares_space(problem, tick, cache=cache)
    return lambda terms: linearize_least_squares(plain.candidates, base_beside(problem, terms), plain.responses)
