"""A binary response, or a proportion whose weights are its numbers of trials."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import xlog1py, xlogy

from hdinfer._typing import Array
from hdinfer.design.responses import Responses
from hdinfer.design.sample import Sample
from hdinfer.families.base import EVENTS_PER_COLUMN, MAX_LOG_MEAN
from hdinfer.families.canonical import Canonical, Logit, StatsmodelsFamily, is_link
from hdinfer.families.counterpart import Counterpart
from hdinfer.families.exponential import Exponential, log_factorial_excess, log_ratio
from hdinfer.families.information import Information


class Binomial(Exponential):
    spec_type = StatsmodelsFamily("Binomial")
    by_name = Canonical(Logit())
    bounds = (0.0, 1.0)
    log_ratio_name = "risk ratio"
    rule = "0 or 1, 1 and 2, a proportion, or a two-level factor"
    remedy = (
        " If 1 and 2 are controls and cases and 0 is missing, as in PLINK, use .replace(0, np.nan)."
        ' For three or more classes use family="multinomial".'
    )

    @classmethod
    def from_spec(cls, spec: Any, sample: Sample) -> Self:
        family = super().from_spec(spec, sample)
        if spec is not None:
            family.spec.n = 1  # A statsmodels fit leaves its own numbers of trials on the object.
        return family

    @classmethod
    def recoded(cls, responses: Responses) -> Responses:
        return responses.as_binary()

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (y * log_ratio(y, mean, y - mean) + (1 - y) * log_ratio(1 - y, 1 - mean, mean - y))

    def saturated(self, scale: float) -> Array:
        trials, hits = self.weights, self.weights * self.response
        return log_factorial_excess(trials) - log_factorial_excess(hits) - log_factorial_excess(trials - hits)

    def evaluate(self, predictor: Array) -> tuple[Array, Array, Information]:
        if not is_link(type(self.spec.link), Logit):
            return super().evaluate(predictor)
        # Ranking fits a logistic model for every candidate, so this case takes the fewest passes.
        rows = (slice(None), None) if predictor.ndim == 2 else slice(None)
        eta, weights = predictor + self.offset[rows], self.weights[rows]
        mean, complement, cumulant = _logistic(eta)
        deviance = 2 * (self.weights @ cumulant - (self.weights * self.response) @ eta - self._entropy)
        return deviance, weights * (self.response[rows] - mean), Information(weights * mean * complement)

    def evaluate_pooled(self, weights: Array, means: Array, predictor: Array) -> tuple[Array, Array, Information]:
        if not is_link(type(self.spec.link), Logit):
            return super().evaluate_pooled(weights, means, predictor)
        mean, complement, cumulant = _logistic(predictor)
        deviance = 2 * np.sum(weights * (cumulant - means * predictor), axis=0)
        return deviance, weights * (means - mean), Information(weights * mean * complement)

    @property
    def ratio_name(self) -> str | None:
        return "odds ratio" if is_link(type(self.spec.link), Logit) else super().ratio_name

    def counterpart(self, params: Array, scale: float) -> Counterpart:
        plain = super().counterpart(params, scale)
        if not self._entropy or "weights" not in self.sample.side:
            return plain
        # Statsmodels' likelihood counts trials only as successes and failures, and its "X2" then leaves them out.
        counts = self.weights[:, None] * np.column_stack([self.response, 1 - self.response])
        options = {name: value for name, value in plain.options.items() if name != "var_weights"}
        fit_options = plain.fit_options | {"scale": scale if self.quasi else None}
        return plain._replace(endog=counts, options=options, fit_options=fit_options)

    @property
    def weights_are_sizes(self) -> bool:
        return not np.isin(self.response, self.bounds).all()

    @property
    def overdispersion_remedy(self) -> str:
        # Single trials cannot be overdispersed.
        return 'fit(scale="X2")' if self._entropy else ""

    @cached_property
    def separating_deviance(self) -> float:
        # Below this, every binary response is on its own side of 1/2.
        applies = self.sides.all() and not self.offset.any() and (self.sample.intercept or self.spec.link(0.5) == 0)
        return 2 * np.log(2) * self.weights.min() if applies else 0.0

    @property
    def supported_columns(self) -> float:
        events = self.weights @ self.response
        return min(events, self.weights.sum() - events) / EVENTS_PER_COLUMN

    @cached_property
    def _entropy(self) -> float:
        y = self.response
        return -self.weights @ (xlogy(y, y) + xlog1py(1 - y, -y))


def _logistic(eta: Array) -> tuple[Array, Array, Array]:
    """The mean, one minus it, and log(1 + exp(eta))."""
    odds = np.exp(np.minimum(eta, MAX_LOG_MEAN))
    complement = 1 / (1 + odds)
    return odds * complement, complement, np.maximum(np.log1p(odds), eta)
