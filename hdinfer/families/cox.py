"""Cox's partial likelihood for censored times, with Efron's or Breslow's handling of ties."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._messages import check_choice
from hdinfer._typing import Array
from hdinfer.design.responses import Responses
from hdinfer.design.risk_sets import RiskSets
from hdinfer.families.base import EVENTS_PER_COLUMN, FEWEST_TO_SPLIT, MAX_LOG_MEAN, Family, Fit
from hdinfer.families.counterpart import Counterpart, no_counterpart
from hdinfer.families.gaussian import Gaussian
from hdinfer.families.information import Information
from hdinfer.families.newton import newton
from hdinfer.families.separation import is_separated

#: Curvature below this share of W's diagonal may be only the excess that `evaluate` adds to it.
_FLAT = 10 * NEGLIGIBLE


@dataclass(frozen=True)
class ProportionalHazards:
    """What `.family` holds for Cox's model."""

    ties: str = "efron"


@dataclass(frozen=True)
class Comparisons:
    """One factor of the likelihood for each event: a sum over those at risk, less Efron's share of the tied events."""

    sets: RiskSets
    #: Per event: the mean weight of the events that it is tied with, and the share of them that has left.
    weights: Array
    gone: Array | None

    def sums(self, values: Array) -> Array:
        """From values per row to sums per event."""
        sets, sums = self.sets, self.sets.at_risk(values)
        if self.gone is None:
            return sums[sets.moments] if sets.has_ties else sums
        return sums[sets.moments] - _along(self.gone, values) * sets.failing(values)[sets.moments]

    def spread(self, values: Array) -> Array:
        """The transpose of `sums`."""
        sets, result = self.sets, self.sets.while_at_risk(self.per_moment(values))
        if self.gone is not None:
            result[sets.events] -= self.per_moment(_along(self.gone, values) * values)[sets.moments]
        return result

    def per_moment(self, values: Array) -> Array:
        return np.add.reduceat(values, self.leaders) if self.sets.has_ties else values

    @cached_property
    def leaders(self) -> Array:
        """The position of each moment's first event."""
        return np.searchsorted(self.sets.moments, np.arange(self.sets.n_moments))


@dataclass(frozen=True)
class Hazards(Information):
    """W is each row's expected number of events, less a product of the risk sets' means."""

    comparisons: Comparisons
    #: Each row's weighted risk, and each event's sum of them.
    risks: Array
    totals: Array

    @property
    def couples_rows(self) -> bool:
        return True

    def means(self, columns: Array) -> Array:
        """Per event, the mean of the columns over those at risk, in proportion to their risk."""
        return self.comparisons.sums(_along(self.risks, columns) * columns) / _along(self.totals, columns)

    def expected(self, values: Array) -> Array:
        """Per row, the sum of the events' `values`, each weighted by the row's chance of being that event."""
        steps = _along(self.comparisons.weights, values) / _along(self.totals, values)
        return _along(self.risks, values) * self.comparisons.spread(steps * values)

    def times(self, columns: Array) -> Array:
        return super().times(columns) - self.expected(self.means(columns))

    def coupling(self, columns: Array) -> Array:
        sums = self.comparisons.sums(_along(self.risks, columns) * columns)
        return sums * (_along(np.sqrt(self.comparisons.weights), columns) / _along(self.totals, columns))


class Cox(Family):
    spec_type = ProportionalHazards
    kinds = ("times",)
    is_numeric = False

    def configured(self, responses: Responses, ties: str | None) -> Self:
        spec = self.spec if ties is None else ProportionalHazards(check_choice("ties", ties, ("efron", "breslow")))
        return replace(self, spec=spec)

    def check(self, responses: list[str]) -> None:
        if not self.n_informative:
            raise ValueError(
                f"There are no events: {responses[1]!r} marks every row as censored. An event is 1 or True."
            )
        if "exposure" in self.sample.side:
            raise ValueError("exposure= does not apply to Cox's model, whose times say how long each row was exposed.")
        self.check_weights()

    def evaluate(self, predictor: Array) -> tuple[Array, Array, Information]:
        comparisons = self._comparisons
        eta = (predictor + _along(self._centred_offset, predictor)) * _along(comparisons.sets.is_exposed, predictor)
        eta -= np.maximum(eta.max(axis=0) - MAX_LOG_MEAN, 0.0)
        risks = _along(self.weights, eta) * np.exp(eta)
        totals = comparisons.sums(risks)
        # Risks that span more than floating point can hold make an impossible fit, which solvers step back from.
        is_lost = totals < np.exp(-MAX_LOG_MEAN)
        totals[is_lost] = np.exp(MAX_LOG_MEAN)
        deviance = 2 * (self._saturated + comparisons.weights @ np.log(totals) - self._observed @ eta)
        expected = risks * comparisons.spread(_along(comparisons.weights, totals) / totals)
        # The excess outweighs rounding, which could otherwise make W negative where it is all but zero.
        information = Hazards(expected * (1 + NEGLIGIBLE), comparisons, risks, totals)
        return np.where(is_lost.any(axis=0), np.inf, deviance), _along(self._observed, eta) - expected, information

    def log_likelihood(self, deviance: float, scale: float = 1.0) -> float:
        return self._saturated - deviance / 2

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, MAX_LOG_MEAN))

    def mean_slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def pearson(self, fit: Fit) -> float:
        return np.nan

    def deviance_residuals(self, residuals: Array, means: Array) -> Array:
        """Therneau, Grambsch and Fleming's, from the martingale residuals. As in R, they are not weighted."""
        events = self.sample.endog[:, 1:2]
        shares = -2 * (residuals + events * np.log(np.maximum(events - residuals, TINY)))
        return np.sign(residuals) * np.sqrt(np.maximum(shares, 0.0))

    def plotted_residuals(self, residuals: Array, means: Array) -> tuple[Array, tuple[str, str]]:
        return self.deviance_residuals(residuals, means), ("fitted hazard ratio", "deviance residual")

    def counterpart(self, params: Array, scale: float) -> Counterpart:
        if (self.weights != 1).any():
            raise no_counterpart("weighted censored times", "Fit without weights=.")
        side, (times, events) = self.sample.side, self.sample.endog.T
        options: dict[str, Any] = {name: side[name] for name in ("strata", "offset") if name in side}
        if "entry" in side:
            # There a row is at risk at its entry, and here only after it.
            options["entry"] = np.nextafter(side["entry"], np.inf)
        options |= {"status": events, "ties": self.spec.ties}
        return Counterpart("duration.hazard_regression.PHReg", times, options, {"start_params": params})

    def row_scores(self, columns: Array, fit: Fit) -> Array:
        """The score residuals: each row is compared with the means of the risk sets that it was in."""
        hazards, sets = fit.information, self._comparisons.sets
        assert isinstance(hazards, Hazards)
        means = hazards.means(columns)
        scores = super().row_scores(columns, fit) + hazards.expected(means)
        tied_means = self._comparisons.per_moment(means) / np.bincount(sets.moments)[:, None]
        scores[sets.events] -= self.weights[sets.events, None] * tied_means[sets.moments]
        return scores

    def row_by_row(self, columns: Array) -> Family:
        """The linear predictor plus the martingale residuals, as a normal response.

        Weighting rows by their expected events would be more exact, but then the earliest events outweigh all others.
        """
        fit = newton(self, columns, ridge=self.mild_ridge(columns))
        working = fit.predictor + fit.score / self.weights / np.average(self.sample.endog[:, 1], weights=self.weights)
        rows = replace(self.sample, endog=working[:, None], side={"weights": self.weights}, is_timed=False)
        return Gaussian.from_spec(None, rows)

    def has_maximum(self, columns: Array, fit: Fit) -> bool:
        """The likelihood is monotone if, in every risk set, some combination of the columns is highest at the event."""
        if not columns.shape[1]:
            return True
        # Along such a combination the curvature is at most the slope times the combination's range.
        limit = 2 * np.linalg.norm(columns, axis=1).max() * np.linalg.norm(fit.score @ columns)
        rounding = _FLAT * np.sum(fit.information.diagonal @ columns**2)
        if np.linalg.eigvalsh(fit.information.hessian(columns))[0] > limit + rounding:
            return True
        higher, lower = self._orderings
        return not is_separated(columns[higher] - columns[lower], np.ones(len(lower)), np.zeros(len(lower)))

    def mild_ridge(self, columns: Array) -> float:
        return max(float(self._observed.mean()), NEGLIGIBLE)

    def hazards(self, predictor: Array) -> Hazards:
        information = self.evaluate(predictor)[2]
        assert isinstance(information, Hazards)
        return information

    def labels(self, responses: list[str]) -> tuple[list[Any], list[Any]]:
        return responses[:1], ["hazard_ratio"]

    @property
    def ratio_name(self) -> str:
        return "hazard ratio"

    def facts(self) -> dict[str, Any]:
        facts = {"Events": self.n_informative, "Family": f"Cox, {self.spec.ties.capitalize()}"}
        strata = self.sample.side.get("strata")
        return facts if strata is None else facts | {"Strata": len(np.unique(strata))}

    @property
    def n_informative(self) -> int:
        return len(self._comparisons.sets.events)

    @property
    def exact_deviance(self) -> float:
        return NEGLIGIBLE * float(self._observed.sum())

    @property
    def supported_columns(self) -> float:
        return self.n_informative / EVENTS_PER_COLUMN

    @property
    def strata(self) -> Array | None:
        # A few censored rows need no balancing, and must not forbid a split.
        is_mixed = self.sample.n_rows - self.n_informative >= FEWEST_TO_SPLIT
        return self.sample.endog[:, 1].astype(np.intp) if is_mixed else None

    @cached_property
    def _observed(self) -> Array:
        return self.weights * self.sample.endog[:, 1]

    @cached_property
    def _centred_offset(self) -> Array:
        return self.offset - self.offset.mean()

    @cached_property
    def _comparisons(self) -> Comparisons:
        sets = self.sample.risk_sets
        counts = np.bincount(sets.moments)[sets.moments]
        gone = (np.arange(len(counts)) - np.searchsorted(sets.moments, sets.moments)) / counts
        weights = sets.failing(self.weights)[sets.moments] / counts
        return Comparisons(sets, weights, gone if sets.has_ties and self.spec.ties == "efron" else None)

    @cached_property
    def _saturated(self) -> float:
        """The log-likelihood if nobody were at risk beside the tied events."""
        comparisons, sets = self._comparisons, self._comparisons.sets
        staying = 1.0 if comparisons.gone is None else 1 - comparisons.gone
        return float(-comparisons.weights @ np.log(staying * sets.failing(self.weights)[sets.moments]))

    @cached_property
    def _orderings(self) -> tuple[Array, Array]:
        """Pairs of an event and a row at risk then, enough for the order of all such pairs to follow."""
        sets, moments = self._comparisons.sets, np.arange(self._comparisons.sets.n_moments)
        leaders = sets.events[self._comparisons.leaders]
        ends = sets.last.copy()
        ends[leaders] -= 1
        rows = np.flatnonzero(sets.first < ends)
        pairs = [(leaders[ends[rows] - 1], rows), (sets.events, leaders[sets.moments])]
        # A row below the next leader is below this one too, unless the next one has yet to enter.
        for moment in moments[:-1][sets.first[leaders[1:]] > moments[:-1]]:
            rows = np.flatnonzero((sets.first <= moment) & (moment + 1 < ends))
            pairs.append((np.full(len(rows), leaders[moment]), rows))
        higher, lower = map(np.concatenate, zip(*pairs, strict=True))
        return higher[higher != lower], lower[higher != lower]


def _along(values: Array, like: Array) -> Array:
    """Values per row or event, with or without a last axis over models, shaped to multiply `like`."""
    return values.reshape(len(values), *[1] * (like.ndim - values.ndim), *values.shape[1:])
