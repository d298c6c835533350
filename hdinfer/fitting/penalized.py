"""Refits whose curves are penalised splines.

A penalty biases what it shrinks, so tests take a curve's own functions without one. Beside it, each other curve has
a few more columns than it has effective degrees of freedom, and at least `smallest`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.design.penalized_layout import PenalizedLayout
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family, Fit
from hdinfer.families.newton import solve_glm
from hdinfer.fitting.cov_types import Bread, Estimator
from hdinfer.fitting.covariance import Kronecker
from hdinfer.fitting.glm import Glm, failure_of, glm_refit, reported_covariance
from hdinfer.fitting.least_squares import LeastSquares, least_squares_refit
from hdinfer.fitting.mixed_model import Drawn, MixedModel, mixed_refit
from hdinfer.fitting.refit import BandFit, Refit, Smooth
from hdinfer.fitting.smooth.allowances import Averaged, averaged, lighter_ridges
from hdinfer.fitting.smooth.fits import PenalizedFit, penalized_glm, penalized_least_squares, penalized_mixed
from hdinfer.fitting.smooth.unpenalized import unpenalized_layout


def smooth_least_squares(sample: Sample, layout: PenalizedLayout, smallest: int) -> Refit:
    # Removing the level first keeps the digits of responses that sit far from zero.
    level = sample.endog[0]
    fit = penalized_least_squares(layout.basis, layout.penalties, sample.endog - level)
    residuals, edf, root = sample.endog - level - layout.basis @ fit.coefficients, fit.edf, fit.root
    regression = LeastSquares(unpenalized_layout(sample, layout, edf, smallest + 1), sample.endog, layout)
    covariance = Kronecker(root @ root.T, residuals, sample.n_rows - float(edf.sum()))
    refit = least_squares_refit(layout, fit.coefficients + np.outer(layout.constant, level), covariance, regression)
    return replace(refit, smooth=Smooth(edf, [fit.ridge], partial(_least_squares_bands, refit, fit)))


def smooth_mixed(sample: Sample, layout: PenalizedLayout, start: MixedModel, smallest: int) -> Refit:
    """Each response has smoothing parameters of its own. `start` is the fit with the search's splines."""
    fits, whitened = zip(*(penalized_mixed(layout, fit) for fit in start.fits), strict=True)
    edf, ridges = [own.edf for own in whitened], [own.ridge for own in whitened]
    df_resid = min(len(fit.columns) - float(own.sum()) for fit, own in zip(fits, edf, strict=True))
    free = ~layout.penalties.any(axis=0)
    of_waves = np.mean([np.log(ridge[~free]).sum() for ridge in ridges])
    log_units = 2 * np.linalg.slogdet(layout.to_centred[np.ix_(free, free)])[1] + of_waves
    others = unpenalized_layout(sample, layout, np.max(edf, axis=0), smallest + (layout.index is None))
    refit = mixed_refit(layout, fits, df_resid, log_units, start.testing(Drawn(layout, others, fits)))
    return replace(refit, smooth=Smooth(np.mean(edf, axis=0), ridges, partial(_mixed_bands, refit, whitened)))


def smooth_glm(family: Family, layout: PenalizedLayout, estimator: Estimator, smallest: int) -> Refit:
    basis, root_n = layout.basis, np.sqrt(len(layout.basis))
    free = basis[:, ~layout.penalties.any(axis=0)]

    def solve(tuned: Family) -> tuple[PenalizedFit, Fit, float, Array]:
        start, ridge = solve_glm(tuned, free)
        penalized, fit = penalized_glm(tuned, basis * root_n, layout.penalties, start, free_ridge=ridge)
        return penalized, fit, ridge, penalized.edf.reshape(family.n_predictors, -1).mean(axis=0)

    def without_penalty() -> Layout:
        return unpenalized_layout(family.sample, layout, edf, smallest, family.supported_columns)

    penalized, fit, ridge, edf = solve(family.with_nuisance(free * root_n))
    # The first estimate of any parameter of the family's own took the curves for noise.
    if (tuned := family.retuned(lambda: without_penalty().basis * root_n)) is not family:
        penalized, fit, ridge, edf = solve(tuned)
    # Below the separating deviance, only the penalty keeps a fit finite.
    failure = failure_of(fit, is_separated=ridge > 0 or fit.deviance < family.separating_deviance)
    bread = partial(_bread, tuned, fit, basis, penalized, len(basis) - float(edf.sum()))
    regression = Glm(without_penalty(), tuned, estimator, layout)
    refit = glm_refit(layout, fitted := bread(penalized.ridge), estimator, failure, regression)
    bands = partial(_glm_bands, refit, penalized, bread, estimator)
    if penalized.is_exact:
        bands = partial(_weighted_bands, refit, penalized, fitted.scale)
    return replace(refit, smooth=Smooth(edf, [penalized.ridge], bands))


def _bread(family: Family, fit: Fit, basis: Array, penalized: PenalizedFit, df_resid: float, ridge: Array) -> Bread:
    return Bread(
        family, fit, basis, penalized.quadratic.root(ridge) * np.sqrt(len(basis)), df_resid, ridge / len(basis)
    )


def _least_squares_bands(refit: Refit, fit: PenalizedFit, response: int) -> list[BandFit]:
    return [_averaged_fit(refit, response, averaged(fit, response), refit.scale[response])]


def _weighted_bands(refit: Refit, fit: PenalizedFit, scale: float, response: int) -> list[BandFit]:
    return [_averaged_fit(refit, response, averaged(fit, 0), scale, np.sqrt(len(refit.layout.basis)))]


def _averaged_fit(refit: Refit, response: int, average: Averaged, scale: float, unit: float = 1.0) -> BandFit:
    """`unit` takes the coefficients that were averaged to those of the refit."""
    covariance = average.covariance(refit.covariance.of(response), scale * unit**2)
    return BandFit(refit.coefficients[:, response] + unit * average.shift, covariance)


def _mixed_bands(refit: Refit, fits: Sequence[PenalizedFit], response: int) -> list[BandFit]:
    fit, mixed, estimate = fits[response], refit.mixed[response], refit.coefficients[:, response]
    # Beside random curves, the fast waves are known best, and an average learns the smoothness from them alone.
    if fit.is_exact and mixed.relations.drift is None:
        return [_averaged_fit(refit, response, averaged(fit, 0), mixed.scale)]
    # The errors of the estimated variances add to the covariance.
    extra, ridges = mixed.reml.covariance - mixed.reml.solution.covariance, lighter_ridges(fit)
    own, rough = (mixed.scale * root @ root.T + extra for root in map(fit.quadratic.root, ridges))
    return [BandFit(estimate, own), BandFit(estimate + fit.change_under(ridges[1])[:, 0], rough)]


def _glm_bands(
    refit: Refit, fit: PenalizedFit, bread: Callable[[Array], Bread], estimator: Estimator, response: int
) -> list[BandFit]:
    breads = list(map(bread, ridges := lighter_ridges(fit)))
    own, rough = (reported_covariance(one, estimator, refit.failure).of(response) for one in breads)
    change = breads[0].family.to_reported[response] @ fit.change_under(ridges[1]).reshape(refit.n_predictors, -1)
    estimate = refit.coefficients[:, response]
    return [BandFit(estimate, own), BandFit(estimate + change * np.sqrt(len(refit.layout.basis)), rough)]
