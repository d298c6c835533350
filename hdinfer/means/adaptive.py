"""The precision test (Yang 2018, chapter 4), and the adaptive test that combines it with two others."""

from dataclasses import replace

from hdinfer.means.asymptotic import normal_limit
from hdinfer.means.groups import Groups
from hdinfer.means.largest import resampled_largest
from hdinfer.means.method import MeanTest, Method, Pools, Settings, normal_test
from hdinfer.means.permutation import combined_test, kernel_test, studentised, without_spread_bias
from hdinfer.means.precision import estimate_precision


def adaptive(groups: Groups, settings: Settings) -> MeanTest:
    precision, *kernels = estimate_precision(groups, settings.bases, False, settings.penalty)
    relabellings, (weighted, plain) = settings.relabellings(groups), without_spread_bias(groups, *kernels)
    parts = {
        "precision": (studentised(weighted, relabellings.marks), "differences hidden by correlation"),
        "diagonal": (studentised(plain, relabellings.marks), "many small differences"),
        "max": (resampled_largest(groups, relabellings, settings.equal_cov), "a few large differences"),
    }
    return replace(combined_test(parts, relabellings), precision=precision)


ADAPTIVE = Method("Adaptive", {"permutation": (adaptive, Pools.IF_ASKED)}, options=("bases", "penalty"))


def permuted_precision(groups: Groups, settings: Settings) -> MeanTest:
    precision, weighted, _ = estimate_precision(groups, settings.bases, False, settings.penalty)
    test = kernel_test(without_spread_bias(groups, weighted)[0], settings.relabellings(groups))
    return replace(test, precision=precision)


def asymptotic_precision(groups: Groups, settings: Settings) -> MeanTest:
    limit = normal_limit(groups, settings.bases, settings.penalty)
    return replace(normal_test(limit.statistic, limit.mean, limit.variance), precision=limit.precision, limit=limit)


PRECISION = Method(
    "Structured precision",
    {"permutation": (permuted_precision, Pools.NEVER), "asymptotic": (asymptotic_precision, Pools.ALWAYS)},
    options=("bases", "penalty"),
)
