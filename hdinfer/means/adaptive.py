"""The precision test (Yang 2018, chapter 4), and the adaptive test that combines it with three others."""

from dataclasses import replace

from hdinfer._typing import Array
from hdinfer.means.asymptotic import normal_limit
from hdinfer.means.groups import MIN_STUDENTISED_ROWS, Groups
from hdinfer.means.kernels import corrected, factor_free_kernel, left_out_kernel
from hdinfer.means.largest import resampled_largest
from hdinfer.means.method import MeanTest, Method, Pools, Settings, normal_test
from hdinfer.means.permutation import combined_test, kernel_test, studentised
from hdinfer.means.precision import estimate_precision

#: What each part of the adaptive test is sensitive to.
AIMS = {
    "precision": "differences hidden by correlation",
    "diagonal": "many small differences",
    "max": "a few large differences",
    "factor": "differences hidden by factors",
}


def diagonal_kernel(groups: Groups) -> Array:
    """Groups too small to show their spreads have no use for the correction."""
    if min(groups.sizes) < MIN_STUDENTISED_ROWS:
        return groups.kernel()
    groups.check_kernel_size()
    return left_out_kernel(groups.variables, groups.nuisance)


def adaptive(groups: Groups, settings: Settings) -> MeanTest:
    precision, weighted, plain = estimate_precision(groups, settings.bases, False, settings.penalty)
    relabellings, diagonal = settings.relabellings(groups), diagonal_kernel(groups)
    factor_free = factor_free_kernel(groups.variables, groups.nuisance, plain)
    parts = {
        "precision": studentised(corrected(weighted, plain, diagonal), relabellings.marks),
        "diagonal": studentised(diagonal, relabellings.marks),
        "max": resampled_largest(groups, relabellings, settings.equal_cov),
    }
    parts["factor"] = parts["diagonal"] if factor_free is None else studentised(factor_free, relabellings.marks)
    aimed = {name: (draws, AIMS[name]) for name, draws in parts.items()}
    return replace(combined_test(aimed, "permutation", relabellings.exact), precision=precision)


ADAPTIVE = Method("Adaptive", {"permutation": (adaptive, Pools.IF_ASKED)}, options=("bases", "penalty"))


def permuted_precision(groups: Groups, settings: Settings) -> MeanTest:
    precision, weighted, plain = estimate_precision(groups, settings.bases, False, settings.penalty)
    test = kernel_test(corrected(weighted, plain, diagonal_kernel(groups)), settings.relabellings(groups))
    return replace(test, precision=precision)


def asymptotic_precision(groups: Groups, settings: Settings) -> MeanTest:
    limit = normal_limit(groups, settings.bases, settings.penalty)
    return replace(normal_test(limit.statistic, limit.mean, limit.variance), precision=limit.precision, limit=limit)


PRECISION = Method(
    "Structured precision",
    {"permutation": (permuted_precision, Pools.NEVER), "asymptotic": (asymptotic_precision, Pools.ALWAYS)},
    options=("bases", "penalty"),
)
