"""What follows from a fitted Cox model: survival curves, concordance, and tests of proportional hazards."""

from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE
from hdinfer._ties import TIE_DECIMALS
from hdinfer._typing import Array
from hdinfer.design.risk_sets import RiskSets
from hdinfer.families.base import MAX_LOG_MEAN, Family
from hdinfer.fitting.glm import Glm
from hdinfer.pvalues.table import Tests

TIME_SCALES = ("km", "rank", "identity", "log")


class Baseline(NamedTuple):
    """The hazard of a row whose predictor is `level`: its rise at each time of an event, in each stratum."""

    level: float
    strata: Array
    times: list[Array]
    rises: list[Array]
    #: The last follow-up in each stratum.
    ends: Array

    @classmethod
    def of(cls, family: Family, eta: Array) -> "Baseline":
        """From the fitted rows' full predictor. Raises AttributeError if the family has no hazards."""
        # Strata may differ in ways that a fit took out of its columns, so its own hazards would not do.
        hazards = family.hazards(eta - family.offset)
        sets, steps = hazards.comparisons.sets, hazards.comparisons.weights / hazards.totals
        # The hazards' risks are scaled by a factor of their own.
        heaviest = np.argmax(hazards.risks * sets.is_exposed)
        level = eta[heaviest] + np.log(family.weights[heaviest]) - np.log(hazards.risks[heaviest])
        strata, times, rises = np.unique(sets.strata), [], []
        for own in (sets.strata[sets.events] == stratum for stratum in strata):
            distinct, places = np.unique(np.sort(sets.stop[sets.events[own]]), return_inverse=True)
            times.append(distinct)
            rises.append(np.bincount(places, steps[own]))
        return cls(
            float(level), strata, times, rises, np.array([sets.stop[sets.strata == one].max() for one in strata])
        )

    def survival(self, eta: Array, strata: Array, times: Array) -> Array:
        """exp(-cumulative hazard), as (rows, times); NaN after a stratum's last follow-up."""
        curves, risks = np.full((len(eta), len(times)), np.nan), np.exp(np.minimum(eta - self.level, MAX_LOG_MEAN))
        for stratum, own, rises, end in zip(self.strata, self.times, self.rises, self.ends, strict=True):
            hazard = np.r_[0.0, np.cumsum(rises)][np.searchsorted(own, times * (1 + NEGLIGIBLE), side="right")]
            hazard[times * (1 - NEGLIGIBLE) > end] = np.nan
            curves[strata == stratum] = np.exp(-np.outer(risks[strata == stratum], hazard))
        return curves


def concordance(sets: RiskSets, eta: Array, weights: Array) -> float:
    """Harrell's C: among pairs of an event and a row that outlasts it, the share in which the event has more risk."""
    ranks = np.unique(eta.round(TIE_DECIMALS), return_inverse=True)[1]
    ends = sets.last.copy()
    ends[sets.events] -= 1
    moments, changes = np.r_[sets.first, ends], np.r_[weights, -weights]

    def rivals(keys: Array, wanted: Array) -> Array:
        """Per event, the weight of the rows with the wanted key that outlast it. Those of other keys cancel."""
        places = np.tile(keys, 2) * (sets.n_moments + 1) + moments
        order = np.argsort(places)
        found = np.searchsorted(places[order], wanted * (sets.n_moments + 1) + sets.moments, side="right")
        return np.r_[0.0, np.cumsum(changes[order])][found]

    own = ranks[sets.events]
    # A lower rank agrees with the event's down to some bit, where it has 0 for 1.
    prefixes = ((ranks >> bit, own >> bit) for bit in range(int(ranks.max()).bit_length()))
    lower = sum(rivals(keys, wanted - 1) * (wanted % 2) for keys, wanted in prefixes)
    agreeing, pairs = np.array([lower + rivals(ranks, own) / 2, rivals(0 * ranks, 0 * own)]) @ weights[sets.events]
    return float(agreeing / pairs) if pairs > NEGLIGIBLE * weights.sum() ** 2 / len(weights) else np.nan


def proportionality_tests(glm: Glm, scale: str) -> Tests:
    """Score tests that coefficients drift with time (Grambsch and Therneau 1994): of each term, and then of all."""
    layout, basis, weights = glm.layout, glm.layout.basis, glm.family.weights
    hazards = glm.family.hazards(glm.fit.predictor)
    sets, means = hazards.comparisons.sets, hazards.means(basis)
    clock = _clock(sets, scale)
    clock = (clock - clock.mean()) / (clock.std() or 1.0)

    def information(factor: Array) -> Array:
        squares = basis.T @ (hazards.expected(factor[:, None]) * basis)
        return squares - means.T @ ((hazards.comparisons.weights * factor)[:, None] * means)

    plain, mixed, drifting = (information(clock**power) for power in range(3))
    score = (clock * weights[sets.events]) @ basis[sets.events] - (clock * hazards.comparisons.weights) @ means
    variance = drifting - mixed @ np.linalg.lstsq(plain, mixed, rcond=NEGLIGIBLE)[0]
    tests = []
    columns = basis.T @ (layout.matrix / np.linalg.norm(layout.matrix, axis=0))
    for own in [*(layout.owners == term for term in range(len(layout.effects))), slice(None)]:
        directions = np.linalg.qr(columns[:, own])[0]
        values, vectors = np.linalg.eigh(directions.T @ variance @ directions)
        is_real = values > COLLINEAR * np.trace(plain)
        statistic, df = np.sum((score @ directions @ vectors[:, is_real]) ** 2 / values[is_real]), int(is_real.sum())
        tests.append(Tests.chi2(statistic, df))
    return Tests.stacked(tests)


def _clock(sets: RiskSets, scale: str) -> Array:
    """Each event's time on one of the `TIME_SCALES`."""
    times, ordered = sets.stop[sets.events], np.sort(sets.stop)
    if scale == "identity":
        return times
    if scale == "log":
        if not times.all():
            raise ValueError('An event at time 0 has no logarithm. Use transform="km" or "rank".')
        return np.log(times)
    if scale == "rank":
        return (np.searchsorted(ordered, times) + np.searchsorted(ordered, times, side="right")) / 2
    # One Kaplan-Meier curve of all strata, just before each event.
    pooled = RiskSets(sets.stop, np.isin(np.arange(len(ordered)), sets.events), sets.start)
    ones = np.ones(len(ordered))
    surviving = np.r_[1.0, np.cumprod(1 - pooled.failing(ones) / pooled.at_risk(ones))]
    return 1 - surviving[pooled.last[sets.events] - 1]
