"""A continuous response with normal errors."""

from functools import cached_property

import numpy as np

from hdinfer._linalg import EXACT_FIT
from hdinfer._typing import Array
from hdinfer.families.canonical import Canonical, Identity, StatsmodelsFamily, is_link
from hdinfer.families.counterpart import Counterpart
from hdinfer.families.exponential import Exponential


class Gaussian(Exponential):
    spec_type = StatsmodelsFamily("Gaussian")
    by_name = Canonical(Identity())
    bounds = (-np.inf, np.inf)
    has_free_scale = is_normal = True

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def saturated(self, scale: float) -> Array:
        return np.log(self.weights / (2 * np.pi * scale)) / 2

    def per_row(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if not self.is_least_squares:
            return super().per_row(y, eta)
        residual = y - eta
        return residual**2, residual, np.ones_like(eta)

    def log_likelihood(self, deviance: float, scale: float = 1.0) -> float:
        # As in statsmodels, least squares reports the likelihood at its own best variance.
        return super().log_likelihood(deviance, deviance / len(self.response) if self.is_least_squares else scale)

    def nested_log_likelihoods(self, deviance: float, smaller: float, scale: float) -> tuple[float, float]:
        # As in statsmodels, the smaller model is at the given variance even in least squares.
        return self.log_likelihood(deviance, scale), super().log_likelihood(smaller, scale)

    def counterpart(self, params: Array, scale: float) -> Counterpart:
        if not self.is_least_squares or "offset" in self.sample.side:
            return super().counterpart(params, scale)
        return Counterpart.least_squares(self.sample.endog[:, 0], self.sample.side.get("weights"))

    @cached_property
    def is_least_squares(self) -> bool:
        return is_link(type(self.spec.link), Identity)

    @property
    def predictor_unit(self) -> float:
        return float(self.response.std())

    @cached_property
    def origin(self) -> float:
        return float(np.median(self.sample.endog)) if self.is_least_squares and self.sample.intercept else 0.0

    @cached_property
    def exact_deviance(self) -> float:
        # The first part is what the fit rounds away; the second, what storing the response did.
        return float(self.weights @ (EXACT_FIT * self.response**2 + np.spacing(self.sample.endog[:, 0]) ** 2))
