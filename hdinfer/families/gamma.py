"""A positive response whose spread is proportional to its mean."""

from typing import Any, Self

import numpy as np
import scipy

from hdinfer._linalg import TINY
from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Array
from hdinfer.design.sample import Sample
from hdinfer.families.base import Fit
from hdinfer.families.canonical import StatsmodelsFamily
from hdinfer.families.exponential import Exponential, log_factorial_excess, log_ratio


class Gamma(Exponential):
    spec_type = StatsmodelsFamily("Gamma")
    bounds = (TINY, np.inf)
    rule = "positive"
    has_free_scale = True

    @classmethod
    def from_spec(cls, spec: Any, sample: Sample) -> Self:
        return super().from_spec(spec or cls.spec_type(from_statsmodels("genmod.families").links.Log()), sample)

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return 2 * ((y - mean) / mean - log_ratio(y, mean, y - mean))

    def saturated(self, scale: float) -> Array:
        shape = self.weights / scale
        return np.log(shape) - np.log(self.response) - log_factorial_excess(shape)

    def misfit(self, columns: Array, fit: Fit) -> float:
        # The best dispersion lies between half of the deviance per row and the whole of it.
        most = self.unit(fit.deviance)
        return scipy.optimize.minimize_scalar(
            lambda share: -2 * self.log_likelihood(fit.deviance, share * most), bounds=(0.5, 1)
        ).fun
