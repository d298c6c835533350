"""Counts with variance mean + alpha mean^2. Statsmodels takes alpha as known; by name, it is estimated."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy

from hdinfer._typing import Array
from hdinfer.design.sample import Sample
from hdinfer.families.base import Fit
from hdinfer.families.canonical import StatsmodelsFamily
from hdinfer.families.exponential import Exponential, are_rates, log_factorial_excess, log_ratio
from hdinfer.families.newton import newton

#: The range of log alpha. Its lower end is for counts of 1, and falls as they grow, so that it stays a Poisson.
_LOG_ALPHA_RANGE = (-14.0, 5.0)
#: Alpha and the coefficients are fitted in turn. They are nearly orthogonal, so a few rounds usually do.
_MAX_ROUNDS = 20
#: The likelihood is flat at its best log alpha, so a rough search finds its height.
_SEARCH = {"xatol": 1e-3}
#: Rounds end at this change in log alpha, or in -2 log-likelihood.
_ALPHA_TOLERANCE, _MISFIT_TOLERANCE = 1e-8, 1e-2


class NegativeBinomial(Exponential):
    spec_type = StatsmodelsFamily("NegativeBinomial")
    log_ratio_name = "rate ratio"

    @classmethod
    def from_spec(cls, spec: Any, sample: Sample) -> Self:
        family = super().from_spec(spec or cls.spec_type(alpha=1.0), sample)
        return replace(family, has_nuisance=spec is None)

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        size = 1 / self.spec.alpha
        odds = log_ratio(y * (mean + size), mean * (y + size), size * (y - mean))
        return 2 * (y * odds + size * log_ratio(mean + size, y + size, mean - y))

    def saturated(self, scale: float) -> Array:
        y, size = self.response, np.array(1 / self.spec.alpha)
        excess = log_factorial_excess(y + size) - log_factorial_excess(size) - log_factorial_excess(y)
        return self.weights * (excess - np.log1p(y / size))

    def with_nuisance(self, columns: Array) -> Self:
        """Make Pearson's statistic equal its degrees of freedom.

        Unlike maximum likelihood this allows for the fitted columns, which keeps tests at their level.
        """
        if not self.has_nuisance:
            return self
        family, start = self, None
        for _ in range(_MAX_ROUNDS):
            fit, previous = newton(family, columns, start), np.log(family.spec.alpha)
            log_alpha = self._pearson_log_alpha(self.mean(fit.predictor + self.offset), len(columns) - columns.shape[1])
            family, start = self._at(log_alpha), fit.coefficients
            if abs(log_alpha - previous) <= _ALPHA_TOLERANCE:
                break
        return family

    def misfit(self, columns: Array, fit: Fit) -> float:
        misfit = super().misfit(columns, fit)
        if not self.has_nuisance:
            return misfit
        for _ in range(_MAX_ROUNDS):
            arguments = (self.mean(fit.predictor + self.offset),)
            best = scipy.optimize.minimize_scalar(
                self._misfit_at, None, self._log_alpha_range, arguments, options=_SEARCH
            )
            family = self._at(best.x)
            fit = newton(family, columns, fit.coefficients, tolerance=_MISFIT_TOLERANCE)
            misfit = -2 * family.log_likelihood(fit.deviance)
            if best.fun - misfit <= _MISFIT_TOLERANCE:
                break
        return misfit

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"Alpha": self.spec.alpha}

    @property
    def weights_are_sizes(self) -> bool:
        return are_rates(self.response, self.weights)

    @property
    def null_fit_notes(self) -> list[str]:
        note = "Alpha is that of the model with no candidates, so it includes the spread that they explain."
        return [note] if self.has_nuisance else []

    @property
    def _log_alpha_range(self) -> tuple[float, float]:
        return _LOG_ALPHA_RANGE[0] - np.log(max(self.response.max(), 1.0)), _LOG_ALPHA_RANGE[1]

    def _at(self, log_alpha: float) -> Self:
        return replace(self, spec=self.spec_type(self.spec.link, alpha=np.exp(log_alpha)))

    def _pearson_log_alpha(self, mean: Array, df: int) -> float:
        """Where Pearson's statistic is as expected of `df` rows, or the end of the range that comes nearest."""
        expected = self.expected_pearson(df)

        def excess(log_alpha: float) -> float:
            return self.weights @ ((self.response - mean) ** 2 / self._at(log_alpha).spec.variance(mean)) - expected

        low, high = self._log_alpha_range
        if excess(low) <= 0:
            return low
        return high if excess(high) >= 0 else scipy.optimize.brentq(excess, low, high)

    def _misfit_at(self, log_alpha: float, mean: Array) -> float:
        family = self._at(log_alpha)
        with np.errstate(all="ignore"):
            return -2 * family.log_likelihood(float(self.weights @ family.unit_deviance(self.response, mean)))
