"""Counts whose variance is their mean."""

from scipy import special
from statsmodels.genmod import families

from hdinfer._typing import Array
from hdinfer.families.base import Fit
from hdinfer.families.exponential import Exponential, log_factorial_excess, log_ratio

#: Overdispersion is reported when it is both this large and this significant.
_MATERIAL_DISPERSION, _CLEAR_PVALUE = 1.3, 1e-3


class Poisson(Exponential):
    spec_type = families.Poisson

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (y * log_ratio(y, mean, y - mean) - (y - mean))

    def saturated(self, scale: float) -> Array:
        return -self.weights * log_factorial_excess(self.response)

    def cautions(self, fit: Fit) -> list[str]:
        pearson, df = self.pearson(fit), len(fit.predictor) - len(fit.coefficients)
        if pearson <= _MATERIAL_DISPERSION * df or special.chdtrc(df, pearson) >= _CLEAR_PVALUE:
            return []
        return [
            f"The counts are overdispersed: Pearson's dispersion is {pearson / df:.2f}, not 1, so too many terms are "
            'selected and p-values are too small. Use fit(scale="X2") or family="negative_binomial".'
        ]
