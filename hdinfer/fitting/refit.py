"""The one record of a fit, whatever method made it; and what the methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import TINY, extend_basis, orthonormal_basis, row_products, unit_columns, variances_of
from hdinfer._typing import Array
from hdinfer.design.drift import Drift
from hdinfer.design.effects import INTERCEPT, Layout
from hdinfer.families.base import Family
from hdinfer.fitting.covariance import Covariance
from hdinfer.fitting.mixed.fit import MixedFit
from hdinfer.pvalues.saddlepoint import CHECKED_BELOW, Credit, credited_wilks, pvalue_floor
from hdinfer.pvalues.student import critical_value, two_sided
from hdinfer.pvalues.table import Tests


@dataclass(frozen=True)
class Estimate:
    """Values of some linear functions of the coefficients, as (functions, responses)."""

    value: Array
    se: Array
    #: The degrees of freedom of each standard error.
    df: Array

    def critical_values(self, alpha: float) -> Array:
        distinct, places = np.unique(self.df, return_inverse=True)
        return critical_value(alpha, distinct)[places].reshape(self.df.shape)

    def margin(self, alpha: float) -> Array:
        return self.critical_values(alpha) * self.se


class Likelihood(NamedTuple):
    llf: float
    #: -2 log-likelihood in a form that compares sets of terms, which a restricted one does not.
    misfit: float
    #: For normal errors, the variance at which independent rows would give each response its likelihood.
    variances: Array | None = None
    deviance: float = np.nan
    pearson: float = np.nan

    @classmethod
    def normal(cls, variances: Array, n_rows: Array | int) -> "Likelihood":
        """Of independent responses, each at its most likely variance."""
        misfit = float(np.sum(n_rows * (np.log(2 * np.pi * np.maximum(variances, TINY / n_rows)) + 1)))
        return cls(-misfit / 2, misfit, variances)


class Noise(NamedTuple):
    """How a new observation varies about its predicted mean."""

    scale: Array
    #: For each response's mixed model: the variance of each source and of the residual, and any random curves.
    variances: Sequence[Array]
    drifts: Sequence[Drift | None]

    def variance(self, index: Array | None, *, with_random_effects: bool) -> Array:
        if with_random_effects or not self.variances:
            return self.scale
        totals = [
            own.sum() + (0.0 if drift is None or index is None else own[drift.source] * (drift.variances(index) - 1))
            for own, drift in zip(self.variances, self.drifts, strict=True)
        ]
        return np.transpose(totals)


class BandFit(NamedTuple):
    coefficients: Array
    covariance: Array


class Smooth(NamedTuple):
    """What a penalty on the curves adds to a refit."""

    #: Each column's effective degrees of freedom, per response or predictor.
    edf: Array
    #: The diagonal penalty that was chosen, for each fit that has its own.
    ridges: Sequence[Array]
    #: For a response: the rougher fits that its bands take in.
    band_fits: Callable[[int], list[BandFit]]


class Regression(ABC):
    """Some columns without a penalty, fitted by least squares, by likelihood or as a mixed model. It tests terms."""

    layout: Layout

    @abstractmethod
    def refit(self) -> "Refit": ...

    @abstractmethod
    def test(self, term: int, *, shape_only: bool = False) -> Tests:
        """Test that a term is zero; or, with `shape_only`, that it needs no spline."""

    @abstractmethod
    def without(self, term: int) -> tuple[Array, Array]:
        """The orthonormal directions that a term adds to the model without it, and that model's residuals."""

    @property
    def df_resid(self) -> float:
        return len(self.layout.basis) - self.layout.n_columns

    @property
    def failure(self) -> str | None:
        """Why the fit did not converge, if it did not."""
        return None

    @property
    def cautions(self) -> list[str]:
        """Signs that the dispersion is not the one that the family fixes."""
        return []

    def determines(self, term: int) -> bool:
        """Whether the data decides a term's estimate, as it may even where other terms separate."""
        return self.failure is None

    def cautious_pvalue(self, term: int, credit: Credit = credited_wilks) -> float:
        """The term test's p-value, kept honest far out in the tail when the errors have outliers."""
        pvalue = self.test(term).pvalue
        if not pvalue < CHECKED_BELOW:
            return pvalue
        return max(pvalue, pvalue_floor(*self.without(term), self.df_resid, credit))

    def row_shares(self, term: int) -> Array:
        """Each row's part in a term's score statistic, up to a factor."""
        directions, residuals = self.without(term)
        unit = unit_columns(residuals)
        return np.einsum("ij,ij->i", directions @ (directions.T @ unit), unit)


@dataclass(frozen=True)
class Refit:
    """A model fitted on `layout.basis`. Random effects, a penalty and a sandwich are parts that it may have."""

    layout: Layout
    #: (columns, responses or predictors).
    coefficients: Array
    covariance: Covariance
    #: (rows, means): what was observed, less what the fit expects.
    residuals: Array
    scale: Array
    #: That of one predictor.
    df_resid: float
    likelihood: Likelihood
    #: Where tests come from. A penalty biases what it shrinks, so beside one this is a fit without it.
    regression: Regression
    #: With the weights as the user gave them, as `scale` is. None for least squares on any number of responses.
    family: Family | None = None
    failure: str | None = None
    #: Whether a sandwich was asked for, which doubts the family's variance.
    is_robust: bool = False
    #: Each response's mixed model, for related rows or responses with gaps.
    mixed: Sequence[MixedFit] = ()
    smooth: Smooth | None = None

    @property
    def n_predictors(self) -> int:
        return 1 if self.family is None else self.family.n_predictors

    @property
    def edf(self) -> Array:
        return np.ones(self.layout.n_columns, dtype=int) if self.smooth is None else self.smooth.edf

    @property
    def df_model(self) -> float:
        """A constant does not count, even one that the levels of a factor add up to."""
        basis = self.layout.basis
        has_constant = self.layout.has_constant
        has_constant = has_constant or not extend_basis(orthonormal_basis(basis)[0], np.ones((len(basis), 1)))[0].size
        return self.n_predictors * (self.edf.sum().item() - has_constant)

    def band_fits(self, response: int) -> list[BandFit]:
        """Of penalised curves. All terms share them, so they are kept."""
        if response not in self._band_fits:
            self._band_fits[response] = [] if self.smooth is None else self.smooth.band_fits(response)
        return self._band_fits[response]

    @cached_property
    def _band_fits(self) -> dict[int, list[BandFit]]:
        return {}

    @property
    def noise(self) -> Noise | None:
        """None unless all rows have the same normal errors."""
        if self.is_robust or (self.family is not None and not self.family.has_equal_errors):
            return None
        return Noise(self.scale, [fit.variances for fit in self.mixed], [fit.relations.drift for fit in self.mixed])

    def estimate(self, functions: Array) -> Estimate:
        """`functions` has a row of weights on the basis coefficients for each function."""
        se, df = self.covariance.errors(functions)
        value = functions @ self.coefficients
        value = np.where(np.isnan(se), np.nan, value) if self.covariance.may_lack_estimates else value
        return Estimate(value, se, np.broadcast_to(df, se.shape))

    def predictor(self, functions: Array) -> Estimate:
        """What `mean` turns into each expected response."""
        if self.family is None or self.n_predictors == 1 == self.residuals.shape[1]:
            return self.estimate(functions)
        values, slopes = self.family.margins(functions @ self.coefficients)
        joint = self.covariance.joint(np.eye(self.layout.n_columns))
        se = np.sqrt([variances_of(row_products(own, functions), joint) for own in slopes.swapaxes(0, 1)]).T
        return Estimate(values, se, np.broadcast_to(self.covariance.df, se.shape))

    def mean(self, predictor: Array) -> Array:
        """The expected response at a linear predictor."""
        return predictor if self.family is None else self.family.mean(predictor)

    def mean_slope(self, predictor: Array) -> Array:
        return np.ones_like(predictor) if self.family is None else self.family.mean_slope(predictor)

    @cached_property
    def to_user(self) -> Array:
        return self.layout.to_user()

    @cached_property
    def params(self) -> Estimate:
        return self.estimate(self.to_user)

    def params_covariance(self, response: int | None) -> Array:
        """Of one response's `params`; for None, of all responses' in turn."""
        if response is None:
            return self.covariance.joint(self.to_user)
        return self.to_user @ self.covariance.of(response) @ self.to_user.T

    @property
    def tvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params.value / self.params.se

    @property
    def pvalues(self) -> Array:
        return two_sided(self.tvalues, self.params.df)

    def curve_functions(self, term: int, grid: Array, column: int = 0) -> Array:
        """The functions that give a term's curve on a grid of the index, or of its own values.

        `column` picks one column of a term that has several.
        """
        layout = self.layout
        if term == INTERCEPT:
            assert layout.baseline is not None
            columns = layout.baseline(grid)
        elif layout.baseline is None:
            columns = layout.effects[term].columns(grid[:, None])
        else:
            effect = layout.effects[term]
            one_unit = np.eye(len(effect.centre))[np.full(len(grid), column)]
            columns = effect.times_index(one_unit, grid)
        return columns[:, layout.used[layout.all_owners == term]] @ self.to_user[layout.owners == term]
