"""A response with its family, and Newton's method for one generalized linear model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy
from statsmodels.genmod import families

from hdinfer._typing import Array

_MAX_ITERATIONS = 60
_MAX_HALVINGS = 30
_MAX_LOG_MEAN = 300.0
#: Under separation the likelihood levels off while the linear predictor still moves by about 1 a step.
_STILL_MOVING = 0.1
_EVENTS_PER_COLUMN = 5


@dataclass(frozen=True)
class Likelihood:
    """Linear predictors exclude the offset, and may have a trailing axis over models."""

    family: Any
    response: Array
    weights: Array
    offset: Array

    @cached_property
    def kind(self) -> str:
        """The three canonical cases have direct formulas; "other" goes through statsmodels."""
        canonical = {
            (families.Gaussian, families.links.Identity): "gaussian",
            (families.Binomial, families.links.Logit): "logistic",
            (families.Poisson, families.links.Log): "poisson",
        }
        return canonical.get((type(self.family), type(self.family.link)), "other")

    @property
    def has_free_scale(self) -> bool:
        return not isinstance(self.family, families.Binomial | families.Poisson | families.NegativeBinomial)

    @cached_property
    def _saturated(self) -> float:
        y = self.response
        return 2 * self.weights @ (xlogy(y, y) + (xlogy(1 - y, 1 - y) if self.kind == "logistic" else -y))

    @cached_property
    def separating_deviance(self) -> float:
        """Below this, every binary response is on its own side of 1/2, which proves that no maximum exists."""
        is_binary = self.kind == "logistic" and self._saturated == 0 and not self.offset.any()
        return 2 * np.log(2) * self.weights.min() if is_binary else 0.0

    @property
    def supported_columns(self) -> float:
        """With more columns than this a binomial fit nearly separates: its curves swing and its tests turn liberal."""
        if not isinstance(self.family, families.Binomial):
            return np.inf
        events = self.weights @ self.response
        return min(events, self.weights.sum() - events) / _EVENTS_PER_COLUMN

    def mean(self, predictor: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.family.link.inverse(predictor + self.offset)

    def evaluate(self, predictor: Array) -> tuple[Array, Array, Array]:
        """The deviance, and per row the slope and expected curvature of the log-likelihood."""
        column = (slice(None), None) if predictor.ndim == 2 else slice(None)
        y, weights = self.response[column], self.weights[column]
        eta = predictor + self.offset[column]
        if self.kind == "gaussian":
            residual = y - eta
            return self.weights @ residual**2, weights * residual, weights * np.ones_like(eta)
        if self.kind == "other":
            return self._evaluate_any(eta, y, weights)
        exponential = np.exp(np.minimum(eta, _MAX_LOG_MEAN))
        if self.kind == "poisson":
            mean = variance = cumulant = exponential
        else:
            complement = 1 / (1 + exponential)
            mean = exponential * complement
            variance, cumulant = mean * complement, np.maximum(-np.log(complement), eta)
        deviance = self._saturated + 2 * (self.weights @ cumulant - (self.weights * self.response) @ eta)
        return deviance, weights * (y - mean), weights * variance

    def _evaluate_any(self, eta: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
        family = self.family
        with np.errstate(all="ignore"):
            mean = family.link.inverse(eta)
            slope, variance = family.link.inverse_deriv(eta), family.variance(mean)
            # Called by statsmodels' public deviance(), which sums over all axes.
            deviance = self.weights @ family._resid_dev(y, mean)
            score, curvature = weights * (y - mean) * slope / variance, weights * slope**2 / variance
        valid = np.isfinite(deviance) & np.isfinite(score + curvature).all(axis=0)
        if not isinstance(family, families.Gaussian):
            valid &= (mean >= 0).all(axis=0)
        if isinstance(family, families.Binomial):
            valid &= (mean <= 1).all(axis=0)
        return np.where(valid, deviance, np.inf), np.where(valid, score, 0.0), np.where(valid, curvature, 1.0)

    def starting_coefficients(self, columns: Array) -> Array:
        """Coefficients that come closest to predicting the average response everywhere."""
        if not columns.size:
            return np.zeros(0)
        level = self.family.link(np.average(self.response, weights=self.weights))
        constant = np.linalg.solve(columns.T @ columns, columns.sum(axis=0))
        # A link with a bounded range may need the level set by the most extreme offset.
        for offset in (self.offset.mean(), self.offset.max(), self.offset.min()):
            start = (level - offset) * constant
            if self.kind != "other" or np.isfinite(self.evaluate(columns @ start)[0]):
                return start
        raise ValueError(self.no_valid_start)

    @property
    def no_valid_start(self) -> str:
        link = type(self.family.link).__name__
        return f"No starting values give valid means under the {link} link. Keep the intercept, or change the link."

    def pearson(self, predictor: Array) -> float:
        mean = self.mean(predictor)
        return float(self.weights @ ((self.response - mean) ** 2 / np.maximum(self.family.variance(mean), 1e-300)))


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    predictor: Array
    deviance: float
    #: The deviance plus the ridge penalty.
    objective: float
    score: Array
    curvature: Array
    converged: bool


def add_ridge(information: Array, ridge: Array | float) -> None:
    """Add to the diagonal in place, with a trace more so that weights lost to separation leave it solvable."""
    diagonal = np.einsum("ii->i", information)
    diagonal += ridge + 1e-14 * diagonal.max(initial=0.0) + 1e-300


def newton(
    likelihood: Likelihood,
    columns: Array,
    start: Array | None = None,
    ridge: Array | float = 0.0,
    tolerance: float = 1e-11,
    give_up_above: float = np.inf,
) -> Fit:
    """Minimise deviance + sum(ridge * coefficients^2), by steps that never make it worse.

    A search that only wants an objective below `give_up_above` gets an early answer when that is hopeless.
    """
    ridge = ridge + np.zeros(columns.shape[1])

    def at(coefficients: Array) -> Fit:
        predictor = columns @ coefficients
        deviance, score, curvature = likelihood.evaluate(predictor)
        objective = float(deviance + ridge @ coefficients**2)
        return Fit(coefficients, predictor, float(deviance), objective, score, curvature, False)

    fit = at(likelihood.starting_coefficients(columns) if start is None else start)
    if not np.isfinite(fit.objective):
        fit = at(likelihood.starting_coefficients(columns))
    if not np.isfinite(fit.objective):
        raise ValueError(likelihood.no_valid_start)
    if not columns.shape[1]:
        return replace(fit, converged=True)
    separated_below = likelihood.separating_deviance
    for _ in range(_MAX_ITERATIONS):
        weighted = columns * np.sqrt(fit.curvature)[:, None]
        hessian = weighted.T @ weighted
        add_ridge(hessian, ridge)
        gradient = fit.score @ columns - ridge * fit.coefficients
        step = np.linalg.solve(hessian, gradient)
        promised = gradient @ step
        unit = fit.objective / len(columns) if likelihood.has_free_scale else 1.0
        if likelihood.kind == "gaussian":
            return replace(at(fit.coefficients + step), converged=True)
        if promised <= tolerance * max(unit, 1e-4 * fit.objective):
            final = at(fit.coefficients + step)
            moving = np.abs(final.predictor - fit.predictor).max() > _STILL_MOVING and not likelihood.has_free_scale
            return replace(final if np.isfinite(final.objective) else fit, converged=not moving)
        if fit.objective - 2 * promised > give_up_above or (fit.deviance < separated_below and not ridge.any()):
            return fit
        for halving in range(_MAX_HALVINGS):
            trial = at(fit.coefficients + step / 2**halving)
            if trial.objective <= fit.objective * (1 + 1e-13):
                fit = trial
                break
        else:
            break
    return fit
