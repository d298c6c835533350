"""The information criteria along a search's path, on a scale that all models of the same rows share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdinfer._linalg import EXACT_FIT, TINY, unit_columns
from hdinfer._typing import Array
from hdinfer.design.effects import INTERCEPT
from hdinfer.fitting.cov_types import is_mixed
from hdinfer.fitting.mixed.responses import common_whitener, whitened_residuals
from hdinfer.fitting.refit import Refit
from hdinfer.fitting.terms import regression
from hdinfer.problem import Problem
from hdinfer.selection.criteria import (
    kept_hbic_penalty,
    least_squares_criteria,
    least_squares_penalties,
    likelihood_criteria,
)
from hdinfer.selection.glm_space import FEWEST_COUNTED
from hdinfer.selection.search import Search
from hdinfer.selection.spaces import glm_space, least_squares_space
from hdinfer.selection.stepwise.wilks import WilksCriteria, term_widths

CRITERIA = ("aic", "bic", "hbic", "ebic")


def path_criteria(search: Search, values: Sequence[Array]) -> dict[str, Array]:
    """`values` are those of the selected terms in all rows."""
    problem, path = search.problem, search.path
    by_wilks = search.settings.by_wilks
    criteria = path.columns if "aic" in path.columns else _along(search.searched, path.supports, by_wilks)
    # A search sees only differences. The level, which compares this model with others, is set afterwards.
    searched = {name: criteria[name][path.chosen] for name in CRITERIA if name in criteria}
    part, chosen = problem.subset(search.rows, with_candidates=False), [own[search.rows] for own in values]
    with problem.cores():
        levels = (_least_squares_levels if problem.family is None else _likelihood_levels)(part, chosen, searched)
        if by_wilks:
            levels |= _wilks_levels(part, chosen, searched)
    # A model that is too large to be judged has an infinite criterion, and gives the others no level.
    return {
        name: criteria[name] + (level - searched[name] if np.isfinite([level, searched[name]]).all() else 0.0)
        for name, level in levels.items()
    }


def _along(problem: Problem, supports: list[tuple[int, ...]], by_wilks: bool) -> dict[str, Array]:
    if problem.family is None:
        wilks = WilksCriteria.of(problem) if by_wilks else None
        return replace(least_squares_space(problem), wilks=wilks).criteria(supports[-1])
    space = glm_space(problem)
    return space.criteria([space.refit(support) for support in supports])


def _least_squares_levels(problem: Problem, chosen: Sequence[Array], searched: dict[str, float]) -> dict[str, float]:
    sample, n_base = problem.sample, problem.base.n_columns
    shape = sample.n_rows, sample.candidates.n_usable, problem.basis.width
    if sample.relations is not None or not sample.intercept:
        # The search whitened the responses, or scaled them about zero, in a way that is this model's own.
        refit = regression(problem, chosen).refit()
        shares = _shares(problem, refit)
        rss = sample.n_rows * np.maximum(shares.sum(keepdims=True), EXACT_FIT * len(shares))
        criteria = least_squares_criteria(rss, np.array([refit.layout.n_columns - n_base]), *shape)
        searched = {name: values.item() for name, values in criteria.items()}
    # The count starts from the model with an intercept alone.
    n_kept, prices = n_base - 1 + _n_variances(problem), least_squares_penalties(*shape, kept=True)
    return {name: value + n_kept * prices[name] / sample.n_rows for name, value in searched.items()}


def _wilks_levels(problem: Problem, chosen: Sequence[Array], searched: dict[str, float]) -> dict[str, float]:
    sample = problem.sample
    if sample.relations is None and sample.intercept:
        return {name: searched[name] for name in ("bic", "hbic")}
    refit = regression(problem, chosen).refit()
    residuals, basis, widths = refit.residuals, refit.layout.basis, term_widths(refit.layout)
    if sample.relations is not None:
        residuals, basis = whitened_residuals(refit.mixed), common_whitener(sample.relations, refit.mixed)(basis)
    # The residuals correlate as they do on independent rows, at the variances that give each its likelihood.
    residuals = unit_columns(residuals) * np.sqrt(sample.n_rows * _shares(problem, refit))
    wilks = replace(WilksCriteria.of(problem), kept=widths + [1] * _n_variances(problem))
    # The count starts from the model with an intercept alone, so one that spans no constant gets a column back.
    refunds = wilks.prices([1] if sum(widths) == basis.shape[1] else [])
    values = wilks.along(residuals, basis, [])
    return {name: values[name].item() - refund for name, refund in zip(values, refunds, strict=True)}


def _shares(problem: Problem, refit: Refit) -> Array:
    """Of each response's variance, what the refit leaves."""
    return np.asarray(refit.likelihood.variances) / np.maximum(np.nanvar(problem.sample.endog, axis=0), TINY)


def _likelihood_levels(problem: Problem, chosen: Sequence[Array], searched: dict[str, float]) -> dict[str, float]:
    family, base, n_candidates = problem.family, problem.base, problem.sample.candidates.n_usable
    assert family is not None
    count, n_rows = family.n_predictors, max(family.n_informative, FEWEST_COUNTED)
    width, n_variances = count * problem.basis.width, _n_variances(problem)
    unit = family.common_weight_unit
    if problem.sample.relations is not None or unit is not None:
        # The search saw whitened rows or rescaled weights, whose units are this model's own.
        refit = regression(problem if unit is None else problem.with_weight_unit(unit), chosen).refit()
        n_variances += sum(fit.relations.drift.n_parameters for fit in refit.mixed if fit.relations.drift)
        sizes = np.array([count * (refit.layout.n_columns - base.n_columns)]), count * base.n_columns + n_variances
        criteria = likelihood_criteria(np.array([refit.likelihood.misfit]), *sizes, n_rows, n_candidates, width)
        searched = {name: values.item() for name, values in criteria.items()}
    if n_candidates and base.index is None:
        # With constant coefficients HBIC counts only the selected terms, since released programs rely on its value.
        return searched
    n_kept = count * np.count_nonzero(base.owners != INTERCEPT) + n_variances
    return searched | {"hbic": searched["hbic"] + n_kept * kept_hbic_penalty(n_rows, width * n_candidates)}


def _n_variances(problem: Problem) -> int:
    """How many random effects' variances the refit estimates."""
    relations = problem.sample.relations
    return relations.n_sources if relations and is_mixed(problem) else 0
