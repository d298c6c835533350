"""The two-sample tests by name: what each assumes, how it can be calibrated, and how to run it."""

from dataclasses import dataclass

import numpy as np

from hdinfer._typing import Array
from hdinfer.inference.means import classical, projection
from hdinfer.inference.means.asymptotic import NormalLimit, check_asymptotic_size, normal_limit
from hdinfer.inference.means.bases import Bases
from hdinfer.inference.means.groups import Groups, MeanTest, Relabellings
from hdinfer.inference.means.largest import largest_squared_t, references
from hdinfer.inference.means.permutation import adaptive_test, permutation_test, studentised, without_spread_bias
from hdinfer.inference.means.precision import Precision, estimate_precision


@dataclass(frozen=True)
class Method:
    title: str
    #: The first is the default.
    calibrations: tuple[str, ...]
    #: Whether its published calibration always assumes one covariance for both groups.
    pools_covariance: bool


METHODS = {
    "adaptive": Method("Adaptive", ("permutation",), False),
    "precision": Method("Structured precision", ("permutation", "asymptotic"), True),
    "hotelling": Method("Hotelling", ("asymptotic",), True),
    "dempster": Method("Dempster", ("asymptotic",), True),
    "bs": Method("Bai-Saranadasa", ("asymptotic",), True),
    "cq": Method("Chen-Qin", ("asymptotic", "permutation"), False),
    "sd": Method("Srivastava-Du", ("asymptotic", "permutation"), True),
    "max": Method("Largest t^2", ("asymptotic", "permutation"), False),
    "projection": Method("Random projection", ("asymptotic",), True),
    "projection_average": Method("Averaged projection", ("asymptotic",), True),
    "raptt": Method("RAPTT", ("monte_carlo",), True),
    "optimal_direction": Method("Optimal direction", ("asymptotic",), True),
}


@dataclass(frozen=True)
class MeanSettings:
    method: str
    calibration: str
    equal_cov: bool
    n_resamples: int
    bases: Bases
    penalty: str | None
    correction: bool

    @property
    def assumes_equal_cov(self) -> bool:
        if self.equal_cov and self.method in ("adaptive", "cq", "max"):
            return True
        return METHODS[self.method].pools_covariance and self.calibration != "permutation"


@dataclass(frozen=True)
class Outcome:
    test: MeanTest
    precision: Precision | None = None
    limit: NormalLimit | None = None


def run_test(groups: Groups, settings: MeanSettings, rng: np.random.Generator) -> Outcome:
    if settings.method in ("adaptive", "precision"):
        return _with_precision(groups, settings, rng)
    if settings.calibration == "permutation":
        relabellings = groups.relabellings(settings.n_resamples, rng)
        statistics: Array
        if settings.method == "max":
            statistics = _largest(groups, relabellings, settings.equal_cov)
        elif settings.method == "cq":
            statistics = studentised(groups.kernel("raw"), relabellings.marks)
        else:
            statistics = studentised(without_spread_bias(groups, groups.kernel("total"))[0], relabellings.marks)
        return Outcome(permutation_test(statistics, relabellings))
    published = {
        "hotelling": lambda: classical.hotelling(groups),
        "dempster": lambda: classical.dempster(groups),
        "bs": lambda: classical.bai_saranadasa(groups),
        "cq": lambda: classical.chen_qin(groups, settings.equal_cov),
        "sd": lambda: classical.srivastava_du(groups, settings.correction),
        "max": lambda: classical.maximum(groups, settings.equal_cov),
        "projection": lambda: projection.single_projection(groups, rng),
        "projection_average": lambda: projection.averaged_projection(groups, rng),
        "raptt": lambda: projection.raptt(groups, settings.n_resamples, rng),
        "optimal_direction": lambda: projection.optimal_direction(groups, rng),
    }
    return Outcome(published[settings.method]())


def _with_precision(groups: Groups, settings: MeanSettings, rng: np.random.Generator) -> Outcome:
    asymptotic = settings.calibration == "asymptotic"
    if asymptotic:
        check_asymptotic_size(groups)
    precision, weighted, plain = estimate_precision(groups, settings.bases, asymptotic, settings.penalty)
    if asymptotic:
        limit = normal_limit(groups, precision)
        statistic = groups.n * (groups.contrast @ weighted @ groups.contrast)
        return Outcome(classical.normal_test(statistic, limit.mean, limit.variance), precision, limit)
    relabellings = groups.relabellings(settings.n_resamples, rng)
    weighted, plain = without_spread_bias(groups, weighted, plain)
    parts = {"precision": studentised(weighted, relabellings.marks)}
    if settings.method == "precision":
        return Outcome(permutation_test(parts["precision"], relabellings), precision)
    parts["diagonal"] = studentised(plain, relabellings.marks)
    parts["max"] = _largest(groups, relabellings, settings.equal_cov)
    return Outcome(adaptive_test(parts, relabellings), precision)


def _largest(groups: Groups, relabellings: Relabellings, equal_cov: bool) -> Array:
    return largest_squared_t(groups, references(groups, relabellings, equal_cov), len(relabellings.marks))
