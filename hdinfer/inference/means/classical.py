"""Tests with a closed-form reference distribution (Yang 2018, section 2.3)."""

import numpy as np
from scipy import special

from hdinfer._linalg import orthonormal_basis
from hdinfer._messages import check_limit
from hdinfer._typing import Array
from hdinfer.inference.means.groups import MIN_STUDENTISED_ROWS, Groups, MeanTest
from hdinfer.inference.means.permutation import u_statistics

_MAX_HOTELLING_ELEMENTS = 10**8


def normal_test(statistic: float, mean: float = 0.0, variance: float = 1.0) -> MeanTest:
    spread = np.sqrt(variance)
    pvalue = special.ndtr((mean - statistic) / spread)
    return MeanTest(statistic, pvalue, "normal", mean, variance, null_law=("norm", (mean, spread)))


def f_test(ratio: float, df1: float, df2: float, multiple: float = 1.0) -> MeanTest:
    """The statistic is `multiple` times an F ratio."""
    mean = multiple * df2 / (df2 - 2) if df2 > 2 else np.inf
    variance = 2 * mean**2 * (df1 + df2 - 2) / (df1 * (df2 - 4)) if df2 > 4 else np.inf
    reference = f"{'' if multiple == 1 else 'scaled '}F({df1:.4g}, {df2:.4g})"
    law = "f", (df1, df2, 0.0, multiple)
    return MeanTest(multiple * ratio, special.fdtrc(df1, df2, ratio), reference, mean, variance, null_law=law)


def explained_share(contrast: Array, basis: Array) -> Array:
    """The R^2 of a centred group contrast, or of each row of several, on an orthonormal basis."""
    return np.minimum(np.sum((contrast @ basis) ** 2, axis=-1) / np.sum(contrast**2, axis=-1), 1 - 1e-16)


def hotelling_of(columns: Array, contrast: Array) -> MeanTest:
    """Hotelling's T^2 of centred columns, through its identity with regressing the labels on them."""
    basis, _ = orthonormal_basis(columns)
    (n, k), share = basis.shape, float(explained_share(contrast, basis))
    if k == 0:
        return f_test(0.0, 1, n - 2)
    return f_test(share / (1 - share) * (n - k - 1) / k, k, n - k - 1, (n - 2) * k / (n - k - 1))


def hotelling(groups: Groups) -> MeanTest:
    alternatives = "Use method='adaptive' (the default), 'precision', 'cq', 'sd' or 'projection'."
    if groups.p > groups.n - 2:
        raise ValueError(
            f"Hotelling's test needs at most n - 2 = {groups.n - 2} variables; there are {groups.p:,}. {alternatives}"
        )
    check_limit("Hotelling's test", groups.n * groups.p, _MAX_HOTELLING_ELEMENTS, "values (n x p)", "Use method='max'.")
    return hotelling_of(groups.variables.take_singles(np.flatnonzero(groups.variables.usable))[:, 0], groups.contrast)


def dempster(groups: Groups) -> MeanTest:
    distance, trace, square = _summaries(groups, groups.kernel("raw"))
    df = trace**2 / _unbiased(trace, square, groups.n - 2)
    return f_test(distance / trace, df, (groups.n - 2) * df)


def bai_saranadasa(groups: Groups) -> MeanTest:
    distance, trace, square = _summaries(groups, groups.kernel("raw"))
    df = groups.n - 2
    return normal_test((distance - trace) / np.sqrt(2 * (df + 1) / df * _unbiased(trace, square, df)))


def chen_qin(groups: Groups, equal_cov: bool) -> MeanTest:
    kernel, n1, n2 = groups.kernel("raw"), groups.n1, groups.n2
    (estimate,), (variance,) = u_statistics(kernel, (groups.contrast > 0)[None].astype(np.float64))
    if equal_cov:
        weight = 2 / (n1 * (n1 - 1)) + 2 / (n2 * (n2 - 1)) + 4 / (n1 * n2)
        variance = weight * _unbiased(*_summaries(groups, kernel)[1:], groups.n - 2)
    elif min(n1, n2) < MIN_STUDENTISED_ROWS:
        raise ValueError(
            f"method='cq' needs {MIN_STUDENTISED_ROWS} rows in each group; there are {n1} and {n2}. "
            "Use equal_cov=True or calibration='permutation'."
        )
    return normal_test(estimate / np.sqrt(max(variance, 1e-200)))


def srivastava_du(groups: Groups, correction: bool) -> MeanTest:
    df, p = groups.n - 2, groups.p
    if df <= 2:
        raise ValueError(f"method='sd' needs at least 5 rows; there are {groups.n}.")
    distance, _, square = _summaries(groups, groups.kernel("pooled"))
    variance = 2 * (square - p**2 / df) * (1 + square / p**1.5 if correction else 1)
    return normal_test((distance - df * p / (df - 2)) / np.sqrt(max(variance, 1e-200)))


def maximum(groups: Groups, equal_cov: bool) -> MeanTest:
    """The largest t^2, against its extreme-value limit (Cai, Liu and Xia 2014)."""
    if groups.p < 2:
        raise ValueError("The limit of the largest t^2 needs at least 2 variables. Use calibration='permutation'.")
    statistic = np.max(groups.moments[0] ** 2 / groups.squared_errors(equal_cov)[0])
    location = 2 * np.log(groups.p) - np.log(np.log(groups.p)) - np.log(np.pi)
    pvalue = -np.expm1(-np.exp((location - statistic) / 2))
    moments = location + 2 * np.euler_gamma, 2 * np.pi**2 / 3
    return MeanTest(statistic, pvalue, "Gumbel", *moments, null_law=("gumbel_r", (location, 2.0)))


def _summaries(groups: Groups, kernel: Array) -> tuple[float, float, float]:
    """n1 n2 / n times the squared mean difference, tr S and tr S^2."""
    within = groups.within(kernel) / (groups.n - 2)
    distance = groups.n1 * groups.n2 / groups.n * (groups.contrast @ kernel @ groups.contrast)
    return distance, max(np.trace(within), 1e-100), float(np.vdot(within, within))


def _unbiased(trace: float, square: float, df: int) -> float:
    """The unbiased estimate of tr(Sigma^2) for normal data."""
    return max(df**2 / ((df + 2) * (df - 1)) * (square - trace**2 / df), 1e-200)
