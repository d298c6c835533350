"""A generalized linear model, with score tests of its terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdinfer._linalg import TINY, residualize
from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.families.base import Family, Fit
from hdinfer.families.newton import solve_glm
from hdinfer.fitting.cov_types import Bread, Estimator, ModelBased, Sandwich
from hdinfer.fitting.covariance import Stacked
from hdinfer.fitting.refit import Likelihood, Refit, Regression
from hdinfer.fitting.smooth.nested import Nested
from hdinfer.pvalues.saddlepoint import Credit, credited_wilks
from hdinfer.pvalues.table import Tests

#: An estimate that owes less of its variance than this to the ridge of a separated fit does not depend on it. One
#: that separates owes it about 1 / (1 + its log odds or log hazard ratio), and that ratio passes 10 for a rare flag.
_RIDGE_SHARE = 0.03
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
class _Reduced:
    """The fit without a term; the tested directions, of unit information given its columns; and its spare rows."""

    fit: Fit
    directions: Array
    df: int
    nested: Nested

    def pearson_form(self) -> tuple[Array, Array]:
        """The directions and the residuals of weighted least squares."""
        root = np.sqrt(np.maximum(self.fit.information.diagonal, TINY))
        return self.directions * root[:, None], self.fit.score / root


class Glm(Regression):
    """Where the sizes of its splines came from the data, a term is tested on its functions in the `drawn` layout."""

    def __init__(self, layout: Layout, family: Family, estimator: Estimator, drawn: Layout | None = None) -> None:
        self.layout, self._untuned, self._estimator, self._drawn = layout, family, estimator, drawn

    @cached_property
    def family(self) -> Family:
        return self._untuned.with_nuisance(self.layout.basis * np.sqrt(len(self.layout.basis)))

    @property
    def fit(self) -> Fit:
        return self._solution[0]

    @property
    def failure(self) -> str | None:
        return failure_of(self.fit, is_separated=self._solution[1] > 0)

    @property
    def cautions(self) -> list[str]:
        return self.family.cautions(self.fit)

    def refit(self) -> Refit:
        return glm_refit(self.layout, self._bread, self._estimator, self.failure, self)

    def determines(self, term: int) -> bool:
        fit, ridge = self._solution
        if not ridge or fit.deviance < self.family.separating_deviance:
            return self.failure is None
        own = self.family.stacked(self.layout.own_directions(term))
        spread = self._unscaled @ own
        return np.sum(spread**2) * ridge / len(self.layout.basis) < _RIDGE_SHARE * np.sum(own * spread)

    def test(self, term: int, *, shape_only: bool = False) -> Tests:
        """Rao's score test, which needs only the smaller model and so survives separation in the larger.

        For a Gaussian response it is the F test. With a sandwich covariance it is the generalized score test.
        """
        if self._needs_no_second_fit and not shape_only:
            return self._f_test(term)
        smaller, count = self._smaller_fit(term, shape_only), self.family.n_predictors
        parts = (replace(smaller, directions=smaller.directions[:, : count * q]) for q in smaller.nested.counts)
        return smaller.nested.combined(list(map(self._score_test, parts)))

    def cautious_pvalue(self, term: int, credit: Credit = credited_wilks) -> float:
        if self.family.is_numeric:
            return super().cautious_pvalue(term, credit)
        # An early event or a rare class among a flag's few carriers inflates the score, but not the likelihood ratio.
        smaller = self._smaller_fit(term, shape_only=False)
        test = self._score_test(smaller)
        return max(test.pvalue, Tests.chi2(smaller.fit.deviance - self.fit.deviance, test.df).pvalue)

    def row_shares(self, term: int) -> Array:
        if self._needs_no_second_fit:
            return super().row_shares(term)
        smaller = self._smaller_fit(term, shape_only=False)
        scores = self.family.row_scores(smaller.directions, smaller.fit)
        return scores @ scores.sum(axis=0)

    def without(self, term: int) -> tuple[Array, Array]:
        if not self._needs_no_second_fit:
            directions, residuals = self._smaller_fit(term, shape_only=False).pearson_form()
            return directions, residuals[:, None]
        # The term's share of the fitted values goes back to the residuals.
        fit, root = self.fit, np.sqrt(self.family.weights)
        own = self.layout.basis @ (self._unscaled @ self.layout.own_directions(term))
        directions, _ = np.linalg.qr(own * root[:, None])
        return directions, (fit.score / root + directions @ (root * fit.predictor @ directions))[:, None]

    @cached_property
    def _solution(self) -> tuple[Fit, float]:
        return solve_glm(self.family, self.layout.basis)

    @cached_property
    def _bread(self) -> Bread:
        (fit, ridge), basis = self._solution, self.layout.basis
        root = fit.information.whitening(self.family.stacked(basis), ridge / len(basis))
        return Bread(self.family, fit, basis, root, self.df_resid)

    @cached_property
    def _unscaled(self) -> Array:
        return self._bread.root @ self._bread.root.T

    @property
    def _needs_no_second_fit(self) -> bool:
        return self._is_f_exact and self._drawn is None

    @property
    def _is_f_exact(self) -> bool:
        return self.family.is_least_squares and not isinstance(self._estimator, Sandwich)

    def _smaller_fit(self, term: int, shape_only: bool) -> _Reduced:
        family = self.family
        # Beyond half of its degrees of freedom, a sum over clusters could not reach any critical value.
        most_columns = min(family.supported_columns, self._estimator.df(np.inf) / 2)
        nested = Nested.of(self.layout, self._drawn, term, shape_only, family.sample.within, most_columns)
        smaller, added = nested.smaller, family.stacked(nested.added)
        fit, _ = solve_glm(family, smaller, self.fit.predictor)
        smoothest_first = np.arange(added.shape[1]).reshape(family.n_predictors, -1).T.ravel()
        both = np.hstack([family.stacked(smaller), added[:, smoothest_first]])
        nuisance, directions = np.split(both @ fit.information.whitening(both), [len(fit.coefficients)], axis=1)
        # A ridge leaves some score along the smaller model's own columns.
        score = fit.score - fit.information.times(nuisance) @ (fit.score @ nuisance)
        return _Reduced(replace(fit, score=score), directions, len(smaller) - smaller.shape[1], nested)

    def _f_test(self, term: int) -> Tests:
        directions = self.layout.own_directions(term)
        q, coordinates = directions.shape[1], np.sqrt(len(self.layout.basis)) * self.fit.coefficients @ directions
        if q == 0:
            return Tests.untested()
        drop = coordinates @ np.linalg.solve(directions.T @ self._unscaled @ directions, coordinates)
        if drop + self.fit.deviance <= self.family.exact_deviance:
            return Tests(0.0, q, 0.0)
        return Tests.f(drop / q / max(self._bread.scale, TINY), q, self.df_resid)

    def _score_test(self, smaller: _Reduced) -> Tests:
        family, (directions, residuals) = self.family, smaller.pearson_form()
        if not (q := directions.shape[1]):
            return Tests.untested()
        statistic = np.sum((residuals @ directions) ** 2)
        if isinstance(self._estimator, Sandwich):
            robust = self._estimator.score_statistics(family, smaller.fit, smaller.directions[..., None]).item()
            scale = max(family.dispersion(family.pearson(self.fit), self.df_resid), TINY)
            return Tests.chi2(family.bounded_robust(robust * smaller.df / family.sample.n_rows, statistic / scale), q)
        rest, df = residualize(residuals, directions), family.dispersion_df(smaller.df - q)
        statistic /= max(family.dispersion(rest @ rest, smaller.df - q), TINY)
        test = Tests.of_scaled(statistic, q, df)
        if self._is_f_exact or len(smaller.nested.counts) == 1:
            return test
        spread = min(_spread_of_score(directions, rest), q)
        return replace(
            test, log_pvalue=max(test.log_pvalue, Tests.of_scaled(statistic / spread, q / spread, df).log_pvalue)
        )


def _spread_of_score(directions: Array, residuals: Array) -> float:
    """Its variance over a chi-squared's. Many waves rest on a few rows each, whose residuals' kurtosis then counts."""
    leverages = np.sum(directions**2, axis=1)
    total, squares, fourths = (leverages @ residuals**power for power in (0, 2, 4))
    kurtosis = max(total * fourths / max(squares**2, TINY) - 3, 0.0)
    return 1 + kurtosis * (leverages @ leverages) / (2 * total)


def failure_of(fit: Fit, is_separated: bool) -> str | None:
    return SEPARATED if is_separated else None if fit.converged else _STALLED


def glm_refit(layout: Layout, bread: Bread, estimator: Estimator, failure: str | None, regression: Glm) -> Refit:
    family, fit, scale = bread.family, bread.fit, bread.scale
    # Measures of fit are in the user's unit of weight, as in statsmodels and R. The misfit compares terms, so is not.
    given, unit = family.with_given_weights(), family.weight_unit or 1.0
    deviance, pearson = unit * fit.deviance, unit * family.pearson(fit)
    given_scale = given.dispersion(pearson, bread.df_resid)
    llf, misfit = given.log_likelihood(deviance, given_scale), family.misfit_at(fit.deviance, scale)
    return Refit(
        layout,
        reported_coefficients(family, layout, fit.coefficients * np.sqrt(len(layout.basis))),
        reported_covariance(bread, estimator, failure),
        family.residuals(fit),
        np.array([given_scale]),
        bread.df_resid,
        Likelihood(llf, misfit, None, deviance, pearson),
        regression,
        given,
        failure,
        isinstance(estimator, Sandwich),
    )


def reported_covariance(bread: Bread, estimator: Estimator, failure: str | None) -> Stacked:
    family = bread.family
    # Under separation the residuals vanish, and a sandwich with them.
    matrix = (ModelBased() if failure else estimator).covariance(bread)
    to_reported = np.kron(family.to_reported, np.eye(bread.basis.shape[1]))
    df = estimator.df(family.dispersion_df(bread.df_resid))
    return Stacked(to_reported @ matrix @ to_reported.T, family.n_predictors, df)


def reported_coefficients(family: Family, layout: Layout, coordinates: Array) -> Array:
    """From those of the stacked basis to (columns, reported predictors)."""
    fitted = coordinates.reshape(family.n_predictors, layout.n_columns)
    return (family.to_reported @ fitted + family.origin * layout.constant).T
