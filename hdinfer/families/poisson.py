"""Counts whose variance is their mean."""

from hdinfer._typing import Array
from hdinfer.families.canonical import Canonical, Log, StatsmodelsFamily
from hdinfer.families.exponential import Exponential, are_rates, log_factorial_excess, log_ratio


class Poisson(Exponential):
    spec_type = StatsmodelsFamily("Poisson")
    by_name = Canonical(Log())
    log_ratio_name = "rate ratio"

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (y * log_ratio(y, mean, y - mean) - (y - mean))

    def saturated(self, scale: float) -> Array:
        return -self.weights * log_factorial_excess(self.response)

    @property
    def weights_are_sizes(self) -> bool:
        return are_rates(self.response, self.weights)

    @property
    def overdispersion_remedy(self) -> str:
        return 'fit(scale="X2") or family="negative_binomial"'
