"""Fit a problem's kept terms and some chosen ones, by the method that the problem calls for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.fitting.cov_types import covariance_estimator, is_mixed
from hdinfer.fitting.glm import Glm
from hdinfer.fitting.least_squares import LeastSquares
from hdinfer.fitting.mixed.fit import fit_mixed
from hdinfer.fitting.mixed_model import MixedModel
from hdinfer.fitting.penalized import smooth_glm, smooth_least_squares, smooth_mixed
from hdinfer.fitting.refit import Refit, Regression
from hdinfer.fitting.smooth.unpenalized import unpenalized_layout
from hdinfer.problem import Problem


def regression(problem: Problem, chosen: Sequence[Array]) -> Regression:
    """With the search's own splines, and no penalty. `chosen` holds the values of the terms beside the kept ones."""
    layout = problem.layout(chosen)
    if is_mixed(problem):
        return _mixed_model(problem, layout)
    if problem.family is None:
        return LeastSquares(layout, problem.sample.endog)
    return Glm(layout, problem.family, covariance_estimator(problem))


def refit_terms(problem: Problem, chosen: Sequence[Array]) -> Refit:
    sample, basis = problem.sample, problem.basis
    if not basis.is_penalized:
        return regression(problem, chosen).refit()
    layout = basis.penalized_layout(sample, chosen)
    if is_mixed(problem):
        start = _mixed_model(problem, problem.layout(chosen))
        # Where a response has too few rows for the columns, only that fit marks what it cannot estimate.
        return smooth_mixed(sample, layout, start, basis.width) if start.is_determined else start.refit()
    if problem.family is None:
        return smooth_least_squares(sample, layout, basis.width)
    return smooth_glm(problem.family, layout, covariance_estimator(problem), basis.width)


def refit_of_mean(problem: Problem, chosen: Sequence[Array], refit: Refit) -> Refit:
    """For the mean of the responses. That has less noise than they do, so it gets smoothing parameters of its own."""
    sample, fitted = problem.sample, refit.regression
    if refit.smooth is not None:
        if not np.isnan(sample.endog).any():
            return refit_terms(problem.on(replace(sample, endog=sample.endog.mean(axis=1, keepdims=True))), chosen)
        # No row need have a mean response, so this averages the responses' unpenalised curves.
        rougher = _mixed_model(problem, unpenalized_layout(sample, refit.layout, refit.edf, problem.basis.width + 1))
        fitted = rougher if rougher.is_determined else fitted
    plain = on_independent_rows(fitted)
    return plain.with_responses(plain.responses.mean(axis=1, keepdims=True)).refit()


def on_independent_rows(fitted: Regression) -> LeastSquares:
    """Several responses' regression as least squares, for methods that compare the responses."""
    plain = fitted.whitened if isinstance(fitted, MixedModel) else fitted
    assert isinstance(plain, LeastSquares)
    return plain


def _mixed_model(problem: Problem, layout: Layout) -> MixedModel:
    sample, fits = problem.sample, fit_mixed(problem, layout.basis)
    assert sample.relations is not None
    levels = sample.levels if problem.family is None else problem.family.reported_origins
    return MixedModel(layout, sample.relations, fits, levels)
