"""A response with several unordered classes.

The predictors are orthonormal contrasts of the classes' log probabilities, not differences from a reference. A ridge
or a prior then treats all classes alike, and nothing that is selected depends on their order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from hdinfer._linalg import NEGLIGIBLE, TINY, row_products
from hdinfer._messages import listing
from hdinfer._typing import Array
from hdinfer.design.responses import Responses
from hdinfer.families.base import EVENTS_PER_COLUMN, Family, Fit
from hdinfer.families.counterpart import Counterpart, no_counterpart
from hdinfer.families.information import Information, mix, ridged
from hdinfer.families.separation import is_separated

#: A response with more values is more likely a measurement, and each row's information grows with their square.
_MAX_CLASSES = 50


@dataclass(frozen=True)
class Classes:
    """What `.family` holds for the multinomial model: the levels, reference first, and how the response codes them."""

    levels: tuple[Any, ...] = ()
    codes: tuple[float, ...] = ()


@dataclass(frozen=True)
class ClassInformation(Information):
    matrices: Array
    probabilities: Array

    @property
    def blocks(self) -> Array:
        return self.matrices

    @property
    def pooled(self) -> Information:
        return Information(np.trace(self.matrices))

    def times(self, columns: Array) -> Array:
        return mix(self.matrices, columns)

    def repeated_hessian(self, columns: Array, count: int, ridge: Array | float) -> Array:
        """Stacked columns would be mostly zeros, which cost the cube of the classes."""
        width, pairs = columns.shape[1], self.matrices.reshape(-1, len(columns))
        parts = np.empty((count, width, count, width))
        for j in range(width):
            later = (pairs @ (columns[:, j:] * columns[:, [j]])).reshape(count, count, -1)
            parts[:, j, :, j:], parts[:, j:, :, j] = later, later.swapaxes(1, 2)
        return ridged(parts.reshape(count * width, count * width), ridge)


class Multinomial(Family):
    spec_type = Classes
    kinds = ("classes", "numbers")
    is_numeric = False

    def configured(self, responses: Responses, ties: str | None) -> Self:
        codes = np.unique(self.sample.endog[:, 0]).tolist()
        levels = [int(code) if code.is_integer() else code for code in codes]
        if responses.levels is not None:
            levels = [responses.levels[int(code)] for code in codes]
        return replace(super().configured(responses, ties), spec=Classes(tuple(levels), tuple(codes)))

    def check(self, responses: list[str]) -> None:
        if len(responses) != 1:
            raise ValueError(f"The multinomial family takes one column of class labels; got {listing(responses)}.")
        if (count := len(self.spec.levels)) > (limit := min(_MAX_CLASSES, self.sample.n_rows // 2)):
            raise ValueError(
                f"The response {responses[0]!r} has {count:,} different values, and these rows allow {limit} classes. "
                "Merge rare classes; or, if it is a measurement, use another family."
            )
        if {"offset", "exposure"} & self.sample.side.keys():
            raise ValueError("The multinomial family has a predictor per class, so no offset or exposure. Use keep().")
        self.check_weights()

    def evaluate(self, predictor: Array) -> tuple[Array, Array, Information]:
        count, contrasts, models = self.n_predictors, self._contrasts, predictor.shape[1:]
        weights = self.weights.reshape(-1, *[1] * len(models))
        logs = (contrasts @ predictor.reshape(count, -1)).reshape(count + 1, -1, *models)
        logs -= logs.max(axis=0)
        odds = np.exp(logs)
        totals = odds.sum(axis=0)
        probabilities = odds / totals
        deviance = 2 * self.weights @ (np.log(totals) - logs[self._classes, np.arange(len(weights))])
        flat = probabilities.reshape(count + 1, -1)
        means = (contrasts.T @ flat).reshape(count, *totals.shape)
        score = weights * (self._observed.reshape(count, *weights.shape) - means)
        matrices = (self._contrast_products @ flat).reshape(count, *means.shape)
        for row, mean in zip(matrices, means, strict=True):  # Row by row, which stays in cache.
            row -= mean * means
            row *= weights
        diagonal = np.einsum("ii...->i...", matrices).reshape(predictor.shape)
        return deviance, score.reshape(predictor.shape), ClassInformation(diagonal, matrices, probabilities)

    def log_likelihood(self, deviance: float, scale: float = 1.0) -> float:
        return -deviance / 2

    def margins(self, eta: Array) -> tuple[Array, Array]:
        """Each class's log odds against all others."""
        logs, own = np.column_stack([np.zeros(len(eta)), eta]), np.eye(self.n_predictors + 1, dtype=bool)
        others = np.where(own, -np.inf, logs[:, None])
        largest = others.max(axis=2)
        odds = np.exp(others - largest[..., None])
        totals = odds.sum(axis=2)
        return logs - largest - np.log(totals), (own - odds / totals[..., None])[..., 1:]

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def mean_slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def score_columns(self, fit: Fit) -> Array:
        return fit.score.reshape(self.n_predictors, -1).T @ self._contrasts.T

    def pearson(self, fit: Fit) -> float:
        own = _probabilities(fit)[np.arange(len(self._classes)), self._classes]
        return float(self.weights @ (1 / np.maximum(own, np.sqrt(TINY)) - 1))

    def pearson_residuals(self, residuals: Array, means: Array) -> Array:
        return residuals * np.sqrt(self.weights[:, None] / np.maximum(means, np.sqrt(TINY)))

    def plotted_residuals(self, residuals: Array, means: Array) -> tuple[Array, tuple[str, str]]:
        return self.pearson_residuals(residuals, means), ("fitted probability", "Pearson residual")

    def counterpart(self, params: Array, scale: float) -> Counterpart:
        if (self.weights != 1).any():
            raise no_counterpart("weighted classes", "If the weights are counts, repeat the rows instead.")
        fit_options = {"start_params": params, "disp": False}
        return Counterpart("discrete.discrete_model.MNLogit", self._classes, {}, fit_options, self.spec.levels)

    def has_maximum(self, columns: Array, fit: Fit) -> bool:
        if fit.deviance < self.separating_deviance:
            return False
        rows, rivals = np.nonzero(self._classes[:, None] != np.arange(self.n_predictors + 1))
        leads = row_products(self._contrasts[self._classes[rows]] - self._contrasts[rivals], columns[rows])
        return not is_separated(leads, np.ones(len(rows)), self.weights[rows] * _probabilities(fit)[rows, rivals])

    def labels(self, responses: list[str]) -> tuple[list[Any], list[Any]]:
        return list(self.spec.levels[1:]), list(self.spec.levels)

    @property
    def ratio_name(self) -> str:
        return "odds ratio"

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"Classes": len(self.spec.levels), "Reference": str(self.spec.levels[0])}

    @property
    def n_predictors(self) -> int:
        return len(self.spec.levels) - 1

    @property
    def to_reported(self) -> Array:
        return self._contrasts[1:] - self._contrasts[0]

    @property
    def separating_deviance(self) -> float:
        # Below this, every row's own class has a probability above 1/2.
        return 2 * np.log(2) * self.weights.min()

    @property
    def supported_columns(self) -> float:
        return np.bincount(self._classes, self.weights, len(self.spec.levels)).min() / EVENTS_PER_COLUMN

    @property
    def strata(self) -> Array:
        # Numbered as they first appear, so that a split does not depend on the order of the levels.
        _, firsts, classes = np.unique(self._classes, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[classes]

    @cached_property
    def _classes(self) -> Array:
        return np.searchsorted(self.spec.codes, self.sample.endog[:, 0])

    @cached_property
    def _contrasts(self) -> Array:
        return linalg.helmert(len(self.spec.levels)).T

    @cached_property
    def _contrast_products(self) -> Array:
        # The excess outweighs rounding, which could otherwise make W negative where it is all but zero.
        return (1 + NEGLIGIBLE) * row_products(self._contrasts, self._contrasts).T

    @cached_property
    def _observed(self) -> Array:
        return np.ascontiguousarray(self._contrasts[self._classes].T)


def _probabilities(fit: Fit) -> Array:
    assert isinstance(fit.information, ClassInformation)
    return fit.information.probabilities.T
