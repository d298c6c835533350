"""The refit of a generalized linear model, with score tests of its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hdinfer._linalg import TINY, extend_basis, residualize
from hdinfer._typing import Array
from hdinfer.design.effects import ALIASED, Layout, linear_effect, varying_effect
from hdinfer.design.relations import indicators
from hdinfer.design.splines import bspline_basis
from hdinfer.families.base import Family, Fit
from hdinfer.families.newton import newton
from hdinfer.inference.refit import Refit
from hdinfer.inference.rotation import Test

#: Under separation no maximum exists, so a ridge worth a fraction of one row keeps the results finite.
_SEPARATION_RIDGE = 0.05
#: An estimate that owes less of its variance than this to that ridge does not depend on it.
_RIDGE_SHARE = 0.1
#: Reached by the carriers of a flag that has three or fewer; and by a row that has a column to itself.
_HIGH_LEVERAGE, _FULL_LEVERAGE = 0.3, 0.99
#: Keeps the jackknife's 1 / (1 - leverage) finite for such a row.
_LEAST_RESIDUAL_SHARE = 1e-4
SEPARATED = (
    "The fit did not converge, because of separation: the terms predict some responses perfectly. "
    "Estimates come from a slightly penalised fit, and their standard errors are unreliable; prefer term_tests(), "
    "or fit fewer terms."
)
_STALLED = (
    "The fit did not converge, although there is no separation, so its estimates are unreliable. "
    "The link may not suit the data: its best fit can lie where a mean reaches the end of its range."
)


@dataclass(frozen=True)
class GlmOptions:
    quasi: bool = False
    cov_type: str = "nonrobust"
    #: The size of the spline that tests use, where the fitted size came from the data.
    tested_df: int | None = None
    #: A label from 0 up for each row, where the sandwich is summed within clusters.
    clusters: Array | None = None


class Glm(Refit):
    def __init__(self, layout: Layout, family: Family, options: GlmOptions) -> None:
        self.layout, self._options, root_n = layout, options, np.sqrt(len(layout.basis))
        self.df_resid = len(layout.basis) - layout.n_columns
        self.family = family = family.with_nuisance(layout.basis * root_n)
        self.fit, self._ridge = solve_glm(family, layout.basis)
        self.converged = self.fit.converged and not self._ridge
        self._coordinates = self.fit.coefficients * root_n
        self.coefficients = (self._coordinates + family.origin * layout.constant)[:, None]
        self.deviance, self.pearson_chi2 = self.fit.deviance, family.pearson(self.fit)
        self._estimates_scale = options.quasi or family.has_free_scale
        self.scale = np.array([self.pearson_chi2 / self.df_resid if self._estimates_scale else 1.0])
        # Under separation the residuals vanish, and a sandwich with them.
        self._is_robust = options.cov_type != "nonrobust" and self.converged
        self.response_scale = np.ones(1) if self._is_robust else self.scale
        self.df_inference = self.df_resid if self._estimates_scale else np.inf
        if options.clusters is not None:
            self.df_inference = int(options.clusters.max())

    def mean(self, predictor: Array) -> Array:
        return self.family.mean(predictor)

    def mean_slope(self, predictor: Array) -> Array:
        return self.family.mean_slope(predictor)

    @property
    def has_normal_errors(self) -> bool:
        unweighted = (self.family.weights == 1).all()
        return bool(self.family.is_least_squares and unweighted and self._options.cov_type == "nonrobust")

    @property
    def failure(self) -> str | None:
        """Why the fit did not converge, if it did not."""
        if self.converged:
            return None
        return SEPARATED if self._ridge else _STALLED

    def determines(self, term: int) -> bool:
        if not self._ridge or self.deviance < self.family.separating_deviance:
            return self.converged
        own = self.layout.own_directions(term)
        spread = self.unscaled @ own
        return np.sum(spread**2) * self._ridge / len(self.layout.basis) < _RIDGE_SHARE * np.sum(own * spread)

    @property
    def cautions(self) -> list[str]:
        return [] if self._estimates_scale else self.family.cautions(self.fit)

    @cached_property
    def llf(self) -> float:  # type: ignore[override]
        return self.family.log_likelihood(self.deviance, self.scale[0])

    @cached_property
    def unscaled(self) -> Array:  # type: ignore[override]
        basis, fit, cov_type = self.layout.basis, self.fit, self._options.cov_type
        whitening = fit.information.whitening(basis, self._ridge / len(basis))
        if not self._is_robust:
            return whitening @ whitening.T
        whitened = basis @ whitening
        if (clusters := self._options.clusters) is not None:
            influence = indicators(clusters).T @ (whitened * fit.score[:, None]) @ whitening.T
            return influence.T @ influence * len(influence) / (len(influence) - 1) * (len(basis) - 1) / self.df_resid
        leverage = np.einsum("ij,ij->i", whitened, fit.information.times(whitened))
        score = np.abs(fit.score) * (np.sqrt(len(basis) / self.df_resid) if cov_type == "HC1" else 1)
        if cov_type in ("HC", "HC3"):
            score /= np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE)
        # The residual of a row that all but fits itself says nothing of its variance, so the model's is a floor.
        self_fitting = leverage > (_HIGH_LEVERAGE if cov_type == "HC" else _FULL_LEVERAGE)
        score = np.maximum(score, self_fitting * np.sqrt(self.scale * fit.information.diagonal))
        influence = (whitened * score[:, None]) @ whitening.T
        return influence.T @ influence

    def test(self, term: int, *, shape_only: bool = False) -> Test:
        """Rao's score test, which needs only the smaller model and so survives separation in the larger.

        For a Gaussian response it is the F test. With a sandwich covariance it is the generalized score test.
        """
        if self._needs_no_second_fit and not shape_only:
            return self._f_test(term)
        return self._score_test(*self._smaller_fit(term, shape_only))

    @property
    def _needs_no_second_fit(self) -> bool:
        return self.family.is_least_squares and not self._is_robust and self._options.tested_df is None

    def without(self, term: int) -> tuple[Array, Array]:
        if not self._needs_no_second_fit:
            residuals, directions, _ = self._smaller_fit(term, shape_only=False)
            return directions, residuals[:, None]
        # The term's share of the fitted values goes back to the residuals.
        fit, root = self.fit, np.sqrt(self.family.weights)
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
        both = np.hstack([smaller, extend_basis(smaller, effect.columns(values, layout.index), ALIASED)[0]])
        fit, _ = solve_glm(self.family, smaller, self.fit.predictor)
        nuisance, directions = np.split(both @ fit.information.whitening(both), [smaller.shape[1]], axis=1)
        # A ridge leaves some score along the smaller model's own columns.
        score = fit.score - fit.information.times(nuisance) @ (fit.score @ nuisance)
        root = np.sqrt(np.maximum(fit.information.diagonal, TINY))
        return score / root, directions * root[:, None], len(root) - smaller.shape[1]

    def _f_test(self, term: int) -> Test:
        directions = self.layout.own_directions(term)
        q, coordinates = directions.shape[1], self._coordinates @ directions
        if q == 0:
            return Test(np.nan, 0, np.nan)
        drop = coordinates @ np.linalg.solve(directions.T @ self.unscaled @ directions, coordinates)
        statistic = drop / q / max(self.scale[0], TINY)
        return Test(statistic, q, special.fdtrc(q, self.df_resid, statistic))

    def _score_test(self, residuals: Array, directions: Array, df_smaller: int) -> Test:
        q = directions.shape[1]
        if q == 0:
            return Test(np.nan, 0, np.nan)
        score = residuals @ directions
        if self._options.cov_type != "nonrobust":
            contributions = directions * residuals[:, None]
            if self._options.clusters is not None:
                contributions = indicators(self._options.clusters).T @ contributions
            statistic = score @ np.linalg.pinv(contributions.T @ contributions) @ score * df_smaller / len(residuals)
            if not self.family.is_normal:
                # If a term's few carriers have no events, their empirical variance is near zero.
                statistic = min(statistic, score @ score / self.scale[0])
            return Test(statistic, q, special.chdtrc(q, statistic))
        if not self._estimates_scale:
            return Test(score @ score, q, special.chdtrc(q, score @ score))
        error = np.sum(residualize(residuals, directions) ** 2) / (df_smaller - q)
        statistic = score @ score / q / max(error, TINY)
        return Test(statistic, q, special.fdtrc(q, df_smaller - q, statistic))


def solve_glm(family: Family, basis: Array, guess: Array | None = None) -> tuple[Fit, float]:
    """The fit on the basis scaled to mean square one, and the ridge that it needed."""
    columns = basis * np.sqrt(len(basis))
    start = family.starting_coefficients(columns)
    if guess is not None:
        warm = guess @ columns / len(columns)
        start = min(start, warm, key=lambda point: float(family.evaluate(columns @ point)[0]))
    fit = newton(family, columns, start)
    if family.has_maximum(columns, fit):
        return fit, 0.0
    ridge = _SEPARATION_RIDGE * family.mild_ridge(columns)
    return newton(family, columns, ridge=ridge), ridge
