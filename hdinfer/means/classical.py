"""Tests with a closed-form reference distribution (Yang 2018, section 2.3 and chapter 4)."""

from dataclasses import replace

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, orthonormal_basis
from hdinfer._messages import check_limit
from hdinfer._typing import Array
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.groups import ANY_SIZE, MAX_ELEMENTS, Groups
from hdinfer.means.method import MeanTest, Settings, normal_test
from hdinfer.means.precision.asymptotic import normal_limit
from hdinfer.means.precision.bases import MOST_DEFAULT_ROWS
from hdinfer.means.resampling.flips import Flips
from hdinfer.means.resampling.permutation import observed_u_statistics
from hdinfer.pvalues.log_tails import rao_transform

#: Stand in for the zeros of data that is constant within each group. Unlike TINY, their ratios and squares are finite.
_TRACE_FLOOR = 1e-100
_SQUARE_FLOOR = _TRACE_FLOOR**2
#: An R^2 of exactly 1 would give an infinite F ratio.
_BELOW_ONE = np.nextafter(1.0, 0.0)


def f_test(ratio: float, df1: float, df2: float, multiple: float = 1.0) -> MeanTest:
    """The statistic is `multiple` times an F ratio."""
    mean = multiple * df2 / (df2 - 2) if df2 > 2 else np.inf
    variance = 2 * mean**2 * (df1 + df2 - 2) / (df1 * (df2 - 4)) if df2 > 4 else np.inf
    reference = f"{'' if multiple == 1 else 'scaled '}F({df1:.4g}, {df2:.4g})"
    law = "f", (df1, df2, 0.0, multiple)
    return MeanTest(multiple * ratio, special.fdtrc(df1, df2, ratio), reference, mean, variance, null_law=law)


def explained_share(contrast: Array, basis: Array) -> Array:
    """The R^2 of a centred group contrast, or of each row of several, on an orthonormal basis."""
    return np.minimum(np.sum((contrast @ basis) ** 2, axis=-1) / np.sum(contrast**2, axis=-1), _BELOW_ONE)


def hotelling_of(columns: Array, contrast: Array, df: int) -> MeanTest:
    """Hotelling's T^2 of columns without their nuisance, through its identity with regressing the labels on them."""
    basis, _ = orthonormal_basis(columns)
    k, share = basis.shape[1], float(explained_share(contrast, basis))
    if k == 0:
        return f_test(0.0, 1, df)
    return f_test(share / (1 - share) * (df - k + 1) / k, k, df - k + 1, df * k / (df - k + 1))


def hotelling_columns(groups: Groups, name: str) -> Array:
    """All variables without their nuisance, if they are few enough for a test that inverts their covariance."""
    check_limit(name, groups.n * groups.p, MAX_ELEMENTS, "values (n x p)", ANY_SIZE)
    if groups.p > groups.df:
        raise ValueError(
            f"{name} needs at most n - {groups.n_fitted} = {groups.df} variables; there are {groups.p:,}. "
            + ("Use method='adaptive', the default." if groups.n <= MOST_DEFAULT_ROWS else ANY_SIZE)
        )
    return groups.without_nuisance(groups.usable_columns())


def hotelling(groups: Groups, settings: Settings) -> MeanTest:
    return hotelling_of(hotelling_columns(groups, "Hotelling's test"), groups.contrast, groups.df)


def manova(contrasts: Contrasts, settings: Settings) -> MeanTest:
    """Rao's F for Wilks' lambda."""
    basis, _ = orthonormal_basis(hotelling_columns(contrasts, "MANOVA"))
    p, q = basis.shape[1], contrasts.tested.shape[1]
    if p == 0:
        return f_test(0.0, q, contrasts.df)
    correlations = np.linalg.svd(contrasts.tested.T @ basis, compute_uv=False)
    root, df = rao_transform(np.prod(np.maximum(1 - correlations**2, NEGLIGIBLE)), q, p, contrasts.df)
    return f_test((1 - root) / root * df / (p * q), p * q, df)


def dempster(groups: Groups, settings: Settings) -> MeanTest:
    distance, trace, square = distance_and_traces(groups, groups.raw_kernel())
    df = trace**2 / unbiased_square(trace, square, groups.df)
    return f_test(distance / trace, df, groups.df * df)


def bai_saranadasa(groups: Groups, settings: Settings) -> MeanTest:
    distance, trace, square = distance_and_traces(groups, groups.raw_kernel())
    df = groups.df
    return normal_test((distance - trace) / np.sqrt(2 * (df + 1) / df * unbiased_square(trace, square, df)))


def chen_qin(groups: Groups, settings: Settings) -> MeanTest:
    kernel, sizes = groups.raw_kernel(), groups.sizes
    estimate, variance = observed_u_statistics(kernel, groups.labels)
    if settings.equal_cov:
        weight = sum(2 / (size * (size - 1)) for size in sizes) + 4 / np.prod(sizes)
        variance = weight * unbiased_square(*distance_and_traces(groups, kernel)[1:], groups.df)
    else:
        groups.check_sizes("cq", " Use equal_cov=True or calibration='permutation'.")
    return normal_test(estimate / np.sqrt(max(variance, _SQUARE_FLOOR)))


def chen_qin_of_contrasts(contrasts: Contrasts, settings: Settings) -> MeanTest:
    # Only the data's own statistic is wanted, and its scale does not depend on how many flips are drawn.
    return normal_test(Flips(contrasts, replace(settings, n_resamples=1)).quadratic(contrasts.raw_kernel())[0])


def srivastava_du(groups: Groups, settings: Settings) -> MeanTest:
    df, p = groups.df, groups.p
    if df <= 2:
        raise ValueError(f"method='sd' needs at least {groups.n_fitted + 3} rows; there are {groups.n}.")
    distance, _, square = distance_and_traces(groups, groups.kernel(groups.pooled_units))
    variance = 2 * (square - p**2 / df) * (1 + square / p**1.5 if settings.correction else 1)
    return normal_test((distance - df * p / (df - 2)) / np.sqrt(max(variance, _SQUARE_FLOOR)))


def maximum(groups: Groups, settings: Settings) -> MeanTest:
    """The largest t^2, against its extreme-value limit (Cai, Liu and Xia 2014)."""
    if groups.p < 2:
        raise ValueError("The limit of the largest t^2 needs at least 2 variables. Use calibration='permutation'.")
    statistic = np.max(groups.difference**2 / groups.squared_errors(settings.equal_cov)[0])
    location = 2 * np.log(groups.p) - np.log(np.log(groups.p)) - np.log(np.pi)
    pvalue = -np.expm1(-np.exp((location - statistic) / 2))
    moments = location + 2 * np.euler_gamma, 2 * np.pi**2 / 3
    return MeanTest(statistic, pvalue, "Gumbel", *moments, null_law=("gumbel_r", (location, 2.0)))


def structured_precision(groups: Groups, settings: Settings) -> MeanTest:
    limit = normal_limit(groups, settings.bases, settings.penalty)
    return replace(normal_test(limit.statistic, limit.mean, limit.variance), precision=limit.precision, limit=limit)


def distance_and_traces(groups: Groups, kernel: Array) -> tuple[float, float, float]:
    """The squared mean difference over the contrast's variance, tr S and tr S^2."""
    within = groups.within(kernel) / groups.df
    distance = groups.contrast @ kernel @ groups.contrast / groups.contrast_variance
    return distance, max(np.trace(within), _TRACE_FLOOR), float(np.vdot(within, within))


def unbiased_square(trace: float, square: float, df: int) -> float:
    """The unbiased estimate of tr(Sigma^2) for normal data."""
    if df < 2:
        raise ValueError("This test needs 2 residual degrees of freedom, and so one more row.")
    return max(df**2 / ((df + 2) * (df - 1)) * (square - trace**2 / df), _SQUARE_FLOOR)
