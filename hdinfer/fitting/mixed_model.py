"""Related rows or incomplete responses: a mixed model for each response."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hdinfer._linalg import (
    COLLINEAR,
    NEGLIGIBLE,
    ROUNDED_FIT,
    TINY,
    orthonormal_basis,
    residualize,
    unit_columns,
)
from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.design.relations import Relations
from hdinfer.families.base import Family, Fit
from hdinfer.fitting.covariance import PerResponse
from hdinfer.fitting.glm import SEPARATED
from hdinfer.fitting.least_squares import LeastSquares
from hdinfer.fitting.mixed.canonical import CanonicalTraits
from hdinfer.fitting.mixed.fit import MixedFit
from hdinfer.fitting.mixed.multivariate import TraitCovariances, trait_covariances
from hdinfer.fitting.mixed.reml import Reml
from hdinfer.fitting.mixed.responses import common_whitener, whitened_residuals
from hdinfer.fitting.refit import Likelihood, Refit, Regression
from hdinfer.fitting.smooth.nested import Nested
from hdinfer.pvalues.rotation import rotation_test
from hdinfer.pvalues.table import Tests

_UNSETTLED = "The mixed model did not converge, so its estimates are unreliable. Fit fewer terms."


class Drawn(NamedTuple):
    """Penalised fits on their `layout`, and the unpenalised columns beside which one of their terms is tested."""

    layout: Layout
    others: Layout
    fits: Sequence[MixedFit]


class MixedModel(Regression):
    """Tests are Wald's, with Satterthwaite's degrees of freedom. `levels` were taken off the responses beforehand."""

    def __init__(self, layout: Layout, relations: Relations, fits: Sequence[MixedFit], levels: Array) -> None:
        self.layout, self.relations, self.fits, self.levels = layout, relations, fits, levels
        self._drawn: Drawn | None = None

    def testing(self, drawn: Drawn) -> "MixedModel":
        """The same, but its tests are those of the penalised fits."""
        other = copy.copy(self)
        other._drawn = drawn
        return other

    @property
    def df_resid(self) -> float:
        return min(fit.reml.df for fit in self.fits)

    @property
    def is_determined(self) -> bool:
        """Whether every response has the rows to estimate every column."""
        return not any(fit.unseen.size for fit in self.fits)

    @property
    def failure(self) -> str | None:
        return _failure(self.fits[0])

    @property
    def cautions(self) -> list[str]:
        fit = self.fits[0]
        return [] if fit.family is None else fit.family.cautions(_given_effects(fit))

    def refit(self) -> Refit:
        log_units = 2 * np.linalg.slogdet(self.layout.to_centred)[1]
        return mixed_refit(self.layout, self.fits, self.df_resid, log_units, self)

    def test(self, term: int, *, shape_only: bool = False) -> Tests:
        directions = self._tested_directions(term, shape_only)
        if self._drawn is None:
            if not directions.size:
                return Tests.untested()
            return self._pooled([_wald(fit, directions) for fit in self.fits], directions)
        nested = Nested.of(self._drawn.others, self._drawn.layout, term, shape_only)
        if not nested.added.size:
            return Tests.untested()
        by_size = zip(*(_in_turn(fit, nested) for fit in self._drawn.fits), strict=True)
        return nested.combined([self._pooled(by_response, directions) for by_response in by_size])

    def _pooled(self, by_response: Sequence[tuple[Array, float]], directions: Array) -> Tests:
        """From each response's independent scores along some directions of the basis, with their degrees of freedom."""
        scores, dfs = map(np.array, zip(*by_response, strict=True))
        q = scores.shape[1]
        scores[[_is_rounding(fit, own) for fit, own in zip(self.fits, scores, strict=True)]] = 0.0
        statistics = np.sum(scores**2, axis=1) / q
        if len(self.fits) == 1:
            return Tests.f(statistics[0], q, dfs[0])
        pvalues = special.fdtrc(q, dfs, statistics)
        # The pooled test has one number of degrees of freedom, so each score becomes the one as unlikely under it.
        df = len(self.layout.basis) - self.layout.n_columns
        equivalents = df / q * (1 / np.maximum(special.betaincinv(df / 2, q / 2, np.maximum(pvalues, TINY)), TINY) - 1)
        hypothesis = scores.T * np.sqrt(equivalents / np.maximum(statistics, TINY))
        error_root = np.linalg.qr(unit_columns(self._errors(directions)), mode="r")
        return rotation_test(hypothesis, error_root * np.sqrt(df), df)

    def without(self, term: int) -> tuple[Array, Array]:
        return self.whitened.without(term)

    @cached_property
    def whitened(self) -> LeastSquares:
        """Least squares on independent rows, with the same coefficients."""
        layout = self.layout.whitened(common_whitener(self.relations, self.fits))
        # One covariance has to serve all terms, so it is their average. An intercept beside them has no say.
        directions = np.eye(layout.n_columns)[:, int(layout.intercept and layout.n_columns > 1) :]
        # A response with fewer rows has noisier coefficients, and these residuals say so.
        residuals = self._errors(directions) / np.array([fit.observed.mean() for fit in self.fits])
        centred = self.layout.to_centred @ _coefficients(self.layout, self.fits, self.levels)
        coefficients = np.linalg.solve(layout.to_centred, centred)
        return LeastSquares(layout, layout.basis @ coefficients + residualize(residuals, layout.basis))

    @cached_property
    def trait_covariances(self) -> TraitCovariances:
        """For several responses under a kinship."""
        return trait_covariances(self.relations, self.layout.basis, self.fits)

    @cached_property
    def _traits(self) -> CanonicalTraits | None:
        return CanonicalTraits.of(self.relations, self.layout.basis, self.fits, whitened_residuals(self.fits))

    def _errors(self, directions: Array) -> Array:
        """Independent rows that covary as the responses' estimates along some directions of the basis do.

        The more that relatives share a term, the nearer that is to the genetic covariance.
        """
        if self._traits is None or not directions.size:
            return whitened_residuals(self.fits)
        basis, triangle = np.linalg.qr(self._traits.common(self.layout.basis))
        return self._traits.errors_along(basis @ np.linalg.qr(np.linalg.solve(triangle.T, directions))[0])

    def _tested_directions(self, term: int, shape_only: bool) -> Array:
        layout = self.layout
        return layout.basis.T @ Nested.of(layout, None, term, True).added if shape_only else layout.own_directions(term)


def mixed_refit(
    layout: Layout, fits: Sequence[MixedFit], df_resid: float, log_units: float, start: MixedModel
) -> Refit:
    """`log_units` is what the units of the basis add to a response's criterion. Tests are those of `start`."""
    first, residuals = fits[0], np.full((len(layout.basis), len(fits)), np.nan)
    for column, fit in zip(residuals.T, fits, strict=True):
        column[fit.observed] = fit.response - fit.predictor
    likelihood = _normal_likelihood(fits, log_units)
    if (family := first.family) is not None:
        given = _given_effects(first)
        residuals = family.residuals(given)
        likelihood = likelihood if first.is_exact else _laplace_likelihood(family, first, given.deviance)
        likelihood = likelihood._replace(deviance=given.deviance, pearson=family.pearson(given))
    coefficients, scale = _coefficients(layout, fits, start.levels), np.array([fit.scale for fit in fits])
    covariance = PerResponse(fits, df_resid if first.reml.free_scale else np.inf)
    return Refit(
        layout,
        coefficients,
        covariance,
        residuals,
        scale,
        df_resid,
        likelihood,
        start,
        family,
        _failure(first),
        mixed=fits,
    )


def _coefficients(layout: Layout, fits: Sequence[MixedFit], levels: Array) -> Array:
    return np.array([fit.coefficients for fit in fits]).T + np.outer(layout.constant, levels)


def _failure(fit: MixedFit) -> str | None:
    return SEPARATED if fit.is_separated else None if fit.converged else _UNSETTLED


def _given_effects(fit: MixedFit) -> Fit:
    """The family's fit at the predicted random effects."""
    assert fit.family is not None
    deviance, score, information = fit.family.evaluate(fit.predictor)
    return Fit(fit.coefficients, fit.predictor, float(deviance), float(deviance), score, information)


def _normal_likelihood(fits: Sequence[MixedFit], log_units: float) -> Likelihood:
    """With the restricted log-likelihood, for the user's columns; with independent rows, the ordinary one."""
    variances, sizes = np.array([(fit.generalised_variance, len(fit.response)) for fit in fits]).T
    ordinary = Likelihood.normal(variances, sizes)
    if not len(fits[0].reml.places):
        return ordinary
    weights = sum(np.log(fit.reml.whitener.spectrum.root).sum() for fit in fits)
    criteria = sum(fit.reml.solution.criterion + fit.reml.df * np.log(2 * np.pi) - log_units for fit in fits)
    return ordinary._replace(llf=weights - criteria / 2)


def _laplace_likelihood(family: Family, fit: MixedFit, deviance: float) -> Likelihood:
    of_effects = fit.pull @ (fit.predictor - fit.columns @ fit.coefficients) / fit.scale + fit.reml.log_determinant
    llf = family.log_likelihood(deviance, fit.scale) - of_effects / 2
    return Likelihood(llf, family.misfit_at(deviance, fit.scale) + of_effects)


def _wald(fit: MixedFit, directions: Array) -> tuple[Array, float]:
    """Independent standard scores of the tested directions, and their degrees of freedom."""
    left, singular, _ = np.linalg.svd(directions.T @ fit.unseen)
    seen = left[:, np.count_nonzero(singular**2 > COLLINEAR) :]
    if not seen.size:
        return np.zeros(len(left)), float(fit.reml.df)
    values, vectors = np.linalg.eigh(seen.T @ directions.T @ fit.covariance @ directions @ seen)
    axes = seen @ vectors
    scores = (fit.coefficients @ directions @ axes) / np.sqrt(np.maximum(values, NEGLIGIBLE * values[-1] + TINY))
    factor, df = fit.reml.joint_test((directions @ axes).T @ fit.to_basis)
    return np.sqrt(factor) * axes @ scores, df


def _in_turn(fit: MixedFit, nested: Nested) -> Iterator[tuple[Array, float]]:
    """`_wald` for each of the nested tests, on the fit's working rows. A column is scored given the earlier ones."""
    columns, used = orthonormal_basis(np.hstack([nested.smaller, nested.added])[fit.observed])
    used[np.flatnonzero(used)[(room := len(columns) - 2) :]] = False
    reml = Reml(fit.reml.whitener.spectrum, columns[:, :room], fit.response, fit.reml.free_scale)
    # The last rows of this root of the precision hold only the last coefficients.
    functions = np.zeros((len(used), used.sum()))
    functions[used] = np.linalg.inv(np.linalg.cholesky(reml.covariance[::-1, ::-1]))[::-1, ::-1]
    for count in nested.counts:
        own = slice(first := nested.smaller.shape[1], first + count)
        factor, df = 1.0, float(reml.df)
        if len(tested := functions[own][used[own]]):
            factor, df = reml.joint_test(tested)
            factor /= reml.cost_of_assuming(tested, functions[own.stop :])
        yield np.sqrt(factor) * functions[own] @ reml.solution.coefficients, df


def _is_rounding(fit: MixedFit, scores: Array) -> bool:
    """Whether the response is fitted exactly without the term that has these scores."""
    left = fit.scale * (len(fit.response) + scores @ scores)
    return bool(left <= ROUNDED_FIT * np.sum(fit.reml.whitener(fit.response) ** 2))
