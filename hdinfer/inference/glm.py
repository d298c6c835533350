"""The refit of a generalized linear model, with score tests of its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families

from hdinfer._linalg import extend_basis, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.design.effects import ALIASED, Layout, linear_effect, varying_effect
from hdinfer.design.splines import bspline_basis
from hdinfer.inference.refit import Refit
from hdinfer.inference.rotation import Test
from hdinfer.selection.likelihood import Fit, Likelihood, add_ridge, newton
from hdinfer.selection.negative_binomial import with_estimated_alpha

#: Under separation no maximum exists, so a ridge worth a fraction of one row keeps the results finite.
_SEPARATION_RIDGE = 0.05
#: Reached by the carriers of a flag that has three or fewer.
_HIGH_LEVERAGE = 0.3


@dataclass(frozen=True)
class GlmOptions:
    quasi: bool = False
    cov_type: str = "nonrobust"
    estimates_alpha: bool = False
    #: The size of the spline that tests use, where the fitted size came from the data.
    tested_df: int | None = None


@dataclass(frozen=True)
class _Solution:
    """A fit on orthogonal columns of mean square one, and the ridge that it needed."""

    fit: Fit
    ridge: float


class Glm(Refit):
    def __init__(self, layout: Layout, likelihood: Likelihood, options: GlmOptions) -> None:
        self.layout, self._options = layout, options
        self.df_resid = len(layout.basis) - layout.n_columns
        self.likelihood = with_estimated_alpha(likelihood, layout.basis) if options.estimates_alpha else likelihood
        self._solution = _solve(self.likelihood, layout.basis)
        fit = self._solution.fit
        self.converged = self._solution.ridge == 0
        self.coefficients = fit.coefficients[:, None] * np.sqrt(len(layout.basis))
        self.deviance, self.pearson_chi2 = fit.deviance, self.likelihood.pearson(fit.predictor)
        self._estimates_scale = options.quasi or likelihood.has_free_scale
        self.scale = np.array([self.pearson_chi2 / self.df_resid if self._estimates_scale else 1.0])
        # Under separation the residuals vanish, and a sandwich with them.
        self._is_robust = options.cov_type != "nonrobust" and self.converged
        self.response_scale = np.ones(1) if self._is_robust else self.scale
        self.df_inference = self.df_resid if self._estimates_scale else np.inf

    def mean(self, predictor: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.likelihood.family.link.inverse(predictor)

    def mean_slope(self, predictor: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.likelihood.family.link.inverse_deriv(predictor)

    @property
    def has_normal_errors(self) -> bool:
        unweighted = (self.likelihood.weights == 1).all()
        return bool(self.likelihood.kind == "gaussian" and unweighted and self._options.cov_type == "nonrobust")

    @property
    def overdispersion(self) -> float | None:
        """Pearson's dispersion, if the fit takes it to be a Poisson's 1 and it is clearly and materially more."""
        if self._estimates_scale or not isinstance(self.likelihood.family, families.Poisson):
            return None
        dispersion = self.pearson_chi2 / self.df_resid
        return dispersion if dispersion > 1.3 and special.chdtrc(self.df_resid, self.pearson_chi2) < 1e-3 else None

    @cached_property
    def llf(self) -> float:  # type: ignore[override]
        likelihood = self.likelihood
        scale = self.scale[0] if likelihood.has_free_scale else 1.0
        if likelihood.kind == "gaussian":
            scale = max(self.deviance, 1e-300) / len(likelihood.response)
        mean = likelihood.mean(self._solution.fit.predictor)
        if isinstance(likelihood.family, families.Binomial):
            mean = np.clip(mean, 1e-300, 1 - 1e-16)
        return float(likelihood.family.loglike(likelihood.response, mean, likelihood.weights, scale=scale))

    @cached_property
    def unscaled(self) -> Array:  # type: ignore[override]
        basis, fit = self.layout.basis, self._solution.fit
        weighted = basis * np.sqrt(fit.curvature)[:, None]
        information = weighted.T @ weighted
        add_ridge(information, self._solution.ridge / len(basis))
        bread = np.linalg.inv(information)
        if not self._is_robust:
            return bread
        cov_type, leverage = self._options.cov_type, np.einsum("ij,ij->i", weighted @ bread, weighted)
        score = np.abs(fit.score) * (np.sqrt(len(basis) / self.df_resid) if cov_type == "HC1" else 1)
        if cov_type in ("HC", "HC3"):
            score /= np.maximum(1 - leverage, 1e-4)
        # The residual of a row that all but fits itself says nothing of its variance, so the model's is a floor.
        self_fitting = leverage > (_HIGH_LEVERAGE if cov_type == "HC" else 0.99)
        score = np.maximum(score, self_fitting * np.sqrt(self.scale * fit.curvature))
        influence = (basis * score[:, None]) @ bread
        return influence.T @ influence

    def test(self, term: int, *, shape_only: bool = False) -> Test:
        """Rao's score test, which needs only the smaller model and so survives separation in the larger.

        For a Gaussian response it is the F test. With a sandwich covariance it is the generalized score test.
        """
        is_exact = self.likelihood.kind == "gaussian" and self._options.cov_type == "nonrobust"
        if is_exact and not shape_only and self._options.tested_df is None:
            return self._f_test(term)
        return self._score_test(*self._smaller_fit(term, shape_only))

    def _without(self, term: int) -> tuple[Array, Array]:
        if self.likelihood.kind != "gaussian" or self._is_robust or self._options.tested_df is not None:
            residuals, directions, _ = self._smaller_fit(term, shape_only=False)
            return directions, residuals[:, None]
        # Least squares needs no second fit: the term's share of the fitted values goes back to the residuals.
        fit, root = self._solution.fit, np.sqrt(self.likelihood.weights)
        own = self.layout.basis @ (self.unscaled @ self.layout.own_directions(term))
        directions, _ = np.linalg.qr(own * root[:, None])
        return directions, (fit.score / root + directions @ (root * fit.predictor @ directions))[:, None]

    def _smaller_fit(self, term: int, shape_only: bool) -> tuple[Array, Array, int]:
        """Under the null: Pearson residuals, the tested directions, and the residual degrees of freedom."""
        layout = self.layout
        values, effect = layout.values[term], layout.effects[term]
        if self._options.tested_df is not None and effect.varying is not None and layout.index is not None:
            basis = bspline_basis(layout.index, self._options.tested_df)
            effect = varying_effect(values, layout.index, basis, layout.intercept)
        constant = linear_effect(values, layout.intercept).columns(values) if shape_only else None
        smaller = layout.basis_without(term, constant)
        extra, _ = extend_basis(smaller, effect.columns(values, layout.index), ALIASED)
        fit = _solve(self.likelihood, smaller, self._solution.fit.predictor).fit
        root = np.sqrt(np.maximum(fit.curvature, 1e-300))
        nuisance, _ = orthonormal_basis(smaller * root[:, None], ALIASED)
        directions, _ = extend_basis(nuisance, extra * root[:, None], ALIASED)
        return residualize(fit.score / root, nuisance), directions, len(root) - smaller.shape[1]

    def _f_test(self, term: int) -> Test:
        directions = self.layout.own_directions(term)
        q, coordinates = directions.shape[1], self.coefficients[:, 0] @ directions
        if q == 0:
            return Test(np.nan, 0, np.nan)
        drop = coordinates @ np.linalg.solve(directions.T @ self.unscaled @ directions, coordinates)
        statistic = drop / q / max(self.scale[0], 1e-300)
        return Test(statistic, q, special.fdtrc(q, self.df_resid, statistic))

    def _score_test(self, residuals: Array, directions: Array, df_smaller: int) -> Test:
        q = directions.shape[1]
        if q == 0:
            return Test(np.nan, 0, np.nan)
        score = residuals @ directions
        if self._options.cov_type != "nonrobust":
            contributions = directions * residuals[:, None]
            statistic = score @ np.linalg.pinv(contributions.T @ contributions) @ score * df_smaller / len(residuals)
            if not isinstance(self.likelihood.family, families.Gaussian):
                # If a term's few carriers have no events, their empirical variance is near zero.
                statistic = min(statistic, score @ score / self.scale[0])
            return Test(statistic, q, special.chdtrc(q, statistic))
        if not self._estimates_scale:
            return Test(score @ score, q, special.chdtrc(q, score @ score))
        error = np.sum(residualize(residuals, directions) ** 2) / (df_smaller - q)
        statistic = score @ score / q / max(error, 1e-300)
        return Test(statistic, q, special.fdtrc(q, df_smaller - q, statistic))


def _solve(likelihood: Likelihood, basis: Array, guess: Array | None = None) -> _Solution:
    columns = basis * np.sqrt(len(basis))
    start = likelihood.starting_coefficients(columns)
    if guess is not None:
        warm = guess @ columns / len(columns)
        start = min(start, warm, key=lambda point: float(likelihood.evaluate(columns @ point)[0]))
    fit = newton(likelihood, columns, start)
    if fit.converged:
        return _Solution(fit, 0.0)
    start = likelihood.starting_coefficients(columns)
    ridge = _SEPARATION_RIDGE * likelihood.evaluate(columns @ start)[2].mean()
    return _Solution(newton(likelihood, columns, start, ridge), ridge)
