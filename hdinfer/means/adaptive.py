"""The precision test (Yang 2018, chapter 4), and the adaptive test that combines it with three others."""

from dataclasses import replace

from hdinfer.means.asymptotic import normal_limit
from hdinfer.means.flips import flips_or_permutations
from hdinfer.means.groups import Groups
from hdinfer.means.kernels import corrected, factor_free_kernel
from hdinfer.means.method import MeanTest, Method, Pools, Settings, normal_test
from hdinfer.means.precision import estimate_precision

#: What each part of the adaptive test is sensitive to.
_AIMS = {
    "precision": "differences hidden by correlation",
    "diagonal": "many small differences",
    "max": "a few large differences",
    "factor": "differences hidden by factors",
}


def adaptive(groups: Groups, settings: Settings) -> MeanTest:
    precision, weighted, plain = estimate_precision(groups, settings.bases, settings.penalty, pooled=False)
    draws = flips_or_permutations(groups, settings)
    diagonal, factor_free = draws.diagonal_kernel(), factor_free_kernel(groups.variables, groups.nuisance, plain)
    parts = {
        "precision": draws.quadratic(corrected(weighted, plain, diagonal)),
        "diagonal": draws.quadratic(diagonal),
        "max": draws.largest(),
    }
    parts["factor"] = parts["diagonal"] if factor_free is None else draws.quadratic(factor_free)
    return replace(draws.reference.combined_test(parts, _AIMS), precision=precision)


ADAPTIVE = Method("Adaptive", {"permutation": (adaptive, Pools.IF_ASKED)}, takes_bases=True)


def resampled_precision(groups: Groups, settings: Settings) -> MeanTest:
    precision, weighted, plain = estimate_precision(groups, settings.bases, settings.penalty, pooled=False)
    draws = flips_or_permutations(groups, settings)
    statistics = draws.quadratic(corrected(weighted, plain, draws.diagonal_kernel()))
    return replace(draws.reference.test(statistics), precision=precision)


def asymptotic_precision(groups: Groups, settings: Settings) -> MeanTest:
    limit = normal_limit(groups, settings.bases, settings.penalty)
    return replace(normal_test(limit.statistic, limit.mean, limit.variance), precision=limit.precision, limit=limit)


PRECISION = Method(
    "Structured precision",
    {"permutation": (resampled_precision, Pools.NEVER), "asymptotic": (asymptotic_precision, Pools.ALWAYS)},
    takes_bases=True,
)
