"""What the families of statsmodels share: one response, independent rows, a link and a variance function."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._messages import listing
from hdinfer._typing import Array
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family, Fit
from hdinfer.families.canonical import Canonical, Log, is_link
from hdinfer.families.counterpart import Counterpart
from hdinfer.families.information import Information
from hdinfer.families.separation import is_separated

#: From here on, two terms of Stirling's series are more exact than the difference that they stand for.
_STIRLING_FROM = 1e3
#: How far a stored rate times its exposure may be from the count.
_ROUNDED_COUNT = 0.01
#: A predictor this far out stands for an infinite one.
_FAR = 1e100
#: Overdispersion is reported when it is both this large and this significant.
_MATERIAL_DISPERSION, _CLEAR_PVALUE = 1.3, 1e-3


class Exponential(Family):
    #: The range of the response and of its mean, and how an error describes it.
    bounds: ClassVar[tuple[float, float]] = (0.0, np.inf)
    rule: ClassVar[str] = "counts of at least 0"
    remedy: ClassVar[str] = ""
    #: What the exponential of a coefficient is under a log link.
    log_ratio_name: ClassVar[str] = "ratio of means"
    #: What stands in for `spec_type()`, if anything does.
    by_name: ClassVar[Canonical | None] = None

    @classmethod
    def from_spec(cls, spec: Any, sample: Sample) -> Self:
        return super().from_spec(cls.by_name if spec is None else copy.copy(spec), sample)

    @cached_property
    def public_spec(self) -> Any:
        return self.spec_type() if isinstance(self.spec, Canonical) else self.spec

    @abstractmethod
    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Each row's deviance at weight one, in a form that keeps its digits when y is large."""

    @abstractmethod
    def saturated(self, scale: float) -> Array:
        """Each row's log-likelihood at a mean equal to its response."""

    def check(self, responses: list[str]) -> None:
        if len(responses) != 1:
            raise ValueError(
                f"This model takes one response; got {listing(responses)}. For several use MultivariateLinear, "
                'for a time and an event family="cox", and for binomial counts give the proportion with weights= for '
                "the trials."
            )
        y = self.response
        if len(invalid := y[(y < self.bounds[0]) | (y > self.bounds[1])]):
            raise ValueError(
                f"For the {type(self).__name__} family the response {responses[0]!r} must be {self.rule}, "
                f"but {len(invalid)} values are not, such as {invalid[0]:g}.{self.remedy}"
            )
        if "exposure" in self.sample.side and not any(is_link(kind, Log) for kind in type(self.spec.link).__mro__):
            raise ValueError("exposure= needs a log link. With other links use offset=.")
        _ = self.offset  # Computing it checks the exposure.
        self.check_weights()

    def evaluate(self, predictor: Array) -> tuple[Array, Array, Information]:
        rows = (slice(None), None) if predictor.ndim == 2 else slice(None)
        deviances, score, curvature = self.per_row(self.response[rows], predictor + self.offset[rows])
        return self.weights @ deviances, self.weights[rows] * score, Information(self.weights[rows] * curvature)

    def evaluate_pooled(self, weights: Array, means: Array, predictor: Array) -> tuple[Array, Array, Information]:
        deviances, score, curvature = self.per_row(means, predictor)
        deviance = np.sum(weights * np.where(weights > 0, deviances, 0.0), axis=0)
        return deviance, weights * score, Information(weights * curvature)

    def per_row(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Deviance, score and information at weight one, for any link. An impossible mean has infinite deviance."""
        mean, slope = self.mean(eta), self.mean_slope(eta)
        with np.errstate(all="ignore"):
            deviances, ratio = self.unit_deviance(y, mean), slope / self.spec.variance(mean)
            score, curvature = (y - mean) * ratio, slope * ratio
            valid = np.isfinite(deviances + score + curvature) & (self.bounds[0] <= mean) & (mean <= self.bounds[1])
        return np.where(valid, deviances, np.inf), np.where(valid, score, 0.0), np.where(valid, curvature, 1.0)

    def log_likelihood(self, deviance: float, scale: float = 1.0) -> float:
        scale = max(scale, TINY) if self.has_free_scale else 1.0
        return float(self.saturated(scale).sum() - deviance / (2 * scale))

    def starting_coefficients(self, columns: Array) -> Array:
        level = self.spec.link(np.average(self.response, weights=self.weights))
        constant = np.linalg.solve(columns.T @ columns, columns.sum(axis=0))
        # A link with a bounded range may need the level set by the most extreme offset.
        for offset in (self.offset.mean(), self.offset.max(), self.offset.min()):
            start = (level - offset) * constant
            if np.isfinite(self.evaluate(columns @ start)[0]):
                return start
        link = type(self.spec.link).__name__
        raise ValueError(
            f"No starting values give valid means under the {link} link. Keep the intercept, or change the link."
        )

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.spec.link.inverse(eta)

    def mean_slope(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.spec.link.inverse_deriv(eta)

    def has_maximum(self, columns: Array, fit: Fit) -> bool:
        return fit.deviance >= self.separating_deviance and not is_separated(columns, self.sides, fit.score)

    def residuals(self, fit: Fit) -> Array:
        return (self.response - self.mean(fit.predictor + self.offset))[:, None]

    def pearson_residuals(self, residuals: Array, means: Array) -> Array:
        return residuals * np.sqrt(self.weights[:, None] / np.maximum(self.spec.variance(means), TINY))

    def deviance_residuals(self, residuals: Array, means: Array) -> Array:
        shares = self.weights[:, None] * self.unit_deviance(self.sample.endog, means)
        return np.sign(residuals) * np.sqrt(np.maximum(shares, 0.0))

    def counterpart(self, params: Array, scale: float) -> Counterpart:
        side, names = self.sample.side, {"offset": "offset", "exposure": "exposure", "weights": "var_weights"}
        options = {theirs: side[ours] for ours, theirs in names.items() if ours in side} | {"family": self.public_spec}
        fit_options = {"start_params": params, "scale": "X2" if self.quasi else None}
        return Counterpart("genmod.generalized_linear_model.GLM", self.sample.endog[:, 0], options, fit_options)

    def as_numbers(self, fit: Fit) -> Array:
        return self.sample.endog

    def is_overdispersed(self, fit: Fit) -> bool:
        if not self.overdispersion_remedy:
            return False
        pearson, df = self.pearson(fit), self.expected_pearson(len(fit.predictor) - len(fit.coefficients))
        return not (pearson <= _MATERIAL_DISPERSION * df or special.chdtrc(df, pearson) >= _CLEAR_PVALUE)

    def describes_tails(self, fit: Fit) -> bool:
        """One stray count among many leaves the dispersion as it is, but makes a peak of a rare column."""
        if not (self.has_known_dispersion and self.overdispersion_remedy):
            return self.has_known_dispersion
        deviances = self.weights * self.per_row(self.response, fit.predictor + self.offset)[0]
        return bool(special.chdtrc(1, deviances.max()) * len(deviances) >= _CLEAR_PVALUE)

    def cautions(self, fit: Fit) -> list[str]:
        if self.quasi or not self.is_overdispersed(fit):
            return []
        dispersion = self.pearson(fit) / self.expected_pearson(len(fit.predictor) - len(fit.coefficients))
        return [
            f"The counts are overdispersed: Pearson's dispersion is {dispersion:.2f}, not 1, so too many terms are "
            f"selected and p-values are too small. Use {self.overdispersion_remedy}."
        ]

    @property
    def ratio_name(self) -> str | None:
        return self.log_ratio_name if is_link(type(self.spec.link), Log) else None

    def facts(self) -> dict[str, Any]:
        return {"Family": f"{type(self).__name__}, {type(self.spec.link).__name__.lower()}"}

    @property
    def overdispersion_remedy(self) -> str:
        """Empty if the family cannot be overdispersed."""
        return ""

    @property
    def pooled_totals(self) -> Array | None:
        if self.offset.any():
            return None
        return np.array([np.ones(self.sample.n_rows), self.weights, self.weights * self.response])

    @cached_property
    def sides(self) -> Array:
        """1 or -1 for a response on a bound that the link reaches only at that infinity, and otherwise 0."""
        y, (low, high) = self.response, self.mean(np.array([-_FAR, _FAR]))
        return np.isin(y, self.bounds) * (np.isclose(y, high).astype(int) - np.isclose(y, low))


def are_rates(y: Array, weights: Array) -> bool:
    """Whether the responses are no counts themselves, but counts divided by their weights."""

    def are_whole(values: Array) -> bool:
        return bool((np.abs(values - values.round()) <= _ROUNDED_COUNT * np.minimum(values, 1)).all())

    return not are_whole(y) and are_whole(y * weights)


def log_ratio(first: Array, second: Array, difference: Array) -> Array:
    """log(first / second), exact also when the two are close. It is large but finite when one is zero."""
    return np.sign(difference) * np.log1p(
        np.minimum(np.abs(difference) / np.maximum(np.minimum(first, second), TINY), 1 / TINY)
    )


def log_factorial_excess(x: Array) -> Array:
    """log x! - (x log x - x): what remains of a log-likelihood's constant once its large terms have cancelled."""
    small, large = np.minimum(x, _STIRLING_FROM), np.maximum(x, _STIRLING_FROM)
    series = np.log(2 * np.pi * large) / 2 + 1 / (12 * large)
    return np.where(x < _STIRLING_FROM, special.gammaln(small + 1) - special.xlogy(small, small) + small, series)
