"""The empirical Bayes prior of many variances (Smyth 2004), with a trend and a robust fit (Phipson et al. 2016).

Each sample variance is its prior's scale times an F ratio, whose second degrees of freedom are the prior's. Both come
from the mean and variance of the logarithms. The constants are those of limma 3.54, so that the two agree.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, TINY, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.means.lowess import lowess
from hdinfer.pvalues.log_tails import log_chi2_tail, log_f_tail

#: The smallest variance that counts, as a share of the median, in the plain fit and in the robust one.
_PLAIN_FLOOR, _ROBUST_FLOOR = 1e-5, 1e-12
#: The numbers of variables from which the plain trend has a second, third and fourth knot.
_KNOTS_FROM = 3, 6, 30
#: The shares that the robust fit pulls in from below and from above; and the share in each window of its trend.
_LOWER_TAIL, _UPPER_TAIL, _SPAN = 0.05, 0.1, 0.4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


class Prior(NamedTuple):
    """Each is one number, or one for each variable. At infinite degrees of freedom the scale is the variance."""

    scale: Array | float
    df: Array | float

    def posterior(self, variances: Array, df: float) -> Array:
        own_share = df / (df + self.df)
        return own_share * variances + (1 - own_share) * self.scale


def variance_prior(variances: Array, df: float, levels: Array | None, robust: bool) -> Prior:
    """With `levels`, the scale is a smooth function of them. More than half of the variances must be positive."""
    if len(variances) == 1:
        return Prior(variances, 0.0)
    levels = (levels - levels.min()) / np.ptp(levels) if levels is not None and np.ptp(levels) > 0 else None
    plain = _plain_prior(variances, df, levels)
    return _robust_prior(variances, df, levels, plain) if robust and len(variances) * _UPPER_TAIL >= 1 else plain


def _plain_prior(variances: Array, df: float, levels: Array | None) -> Prior:
    variances = np.maximum(variances, _PLAIN_FLOOR * np.median(variances))
    logs, basis = np.log(variances) - _mean_log_chi2(df), _trend_basis(levels, len(variances))
    residuals = residualize(logs, basis)
    excess = residuals @ residuals / (len(logs) - basis.shape[1]) - special.polygamma(1, df / 2)
    if excess <= NEGLIGIBLE:
        return Prior(variances.mean() if basis.shape[1] == 1 else np.exp(logs - residuals), np.inf)
    # The trigamma function lies between 1 / x and 1 / x + 1 / x^2.
    bracket = 0.5 / excess, 2 / excess + 2 / np.sqrt(excess)
    prior_df = 2 * scipy.optimize.brentq(lambda half: special.polygamma(1, half) - excess, *bracket)
    return Prior(np.exp(logs - residuals + _mean_log_chi2(prior_df)), prior_df)


def _robust_prior(variances: Array, df: float, levels: Array | None, plain: Prior) -> Prior:
    """Match the moments of Winsorised logarithms, and trust the prior less for a variance that is too large for it."""
    logs = np.log(np.maximum(variances, _ROBUST_FLOOR * np.median(variances)))
    trend = 0.0 if levels is None else lowess(levels, logs, _SPAN)
    pulled = np.clip(logs - trend, *np.quantile(logs - trend, [_LOWER_TAIL, 1 - _UPPER_TAIL]))

    def excess(inverse_df: float) -> float:
        return pulled.var(ddof=1) - _winsorised_moments(df, 1 / inverse_df if inverse_df else np.inf)[1]

    prior_df, most = np.inf, 1 / float(plain.df)
    if excess(0.0) > 0:
        if not most:
            return plain
        prior_df = 1 / (most if excess(most) >= 0 else max(scipy.optimize.brentq(excess, 0, most), TINY))
    log_scale = trend + pulled.mean() - _winsorised_moments(df, prior_df)[0]
    return Prior(np.exp(log_scale), _df_with_outliers(np.exp(logs - log_scale), df, prior_df))


def _df_with_outliers(ratios: Array, df: float, prior_df: float) -> Array:
    """A ratio is an outlier as far as the prior expects fewer that are as large than there are."""
    count, order = len(ratios), np.argsort(-ratios, kind="stable")
    ordered, result = ratios[order], np.empty(count)
    tails = log_f_tail(ordered, df, prior_df) if np.isfinite(prior_df) else log_chi2_tail(df * ordered, np.array(df))
    ordinary = np.minimum(np.exp(tails) * count / (scipy.stats.rankdata(-ordered) - 0.5), 1.0)
    if np.isinf(prior_df):
        own = np.where(ordinary < 1, ordinary * count * df, np.inf)
    elif ordinary.min() < 1:
        # Two steps toward the degrees of freedom under which the largest ratio would be a typical one.
        outlying = prior_df * np.log(0.5) / tails[0]
        outlying *= np.log(0.5) / log_f_tail(ordered[0], df, outlying)
        own = ordinary * prior_df + (1 - ordinary) * outlying
        means = np.cumsum(own) / np.arange(1, count + 1)
        own[: means.argmin() + 1] = means.min()
    else:
        own = np.full(count, prior_df)
    result[order] = np.maximum.accumulate(own)
    return result


def _winsorised_moments(df: float, prior_df: float) -> tuple[float, float]:
    """The mean and variance of log F with its tails pulled in, by a quadrature over F / (1 + F)."""
    shares, a, b = np.array([_LOWER_TAIL, 1 - _UPPER_TAIL]), df / 2, prior_df / 2
    ends = special.chdtri(df, 1 - shares) / df if np.isinf(b) else special.fdtri(df, prior_df, shares)
    low, high = ends / (1 + ends)
    ratios = 1 / (1 - low - (high - low) * (1 + _NODES) / 2) - 1
    if np.isinf(b):
        log_densities = a * (np.log(a * ratios) - ratios) - special.gammaln(a)
    else:
        log_densities = a * np.log(a * ratios / b) - (a + b) * np.log1p(a * ratios / b) - special.betaln(a, b)
    inner = _WEIGHTS * (high - low) / 2 * np.exp(log_densities) * (1 + ratios) ** 2 / ratios
    logs, weights = np.log(np.r_[ends, ratios]), np.r_[_LOWER_TAIL, _UPPER_TAIL, inner]
    return weights @ logs, weights @ (logs - weights @ logs) ** 2


def _trend_basis(levels: Array | None, count: int) -> Array:
    """Orthonormal natural cubic splines, with knots at the levels' quantiles; or a constant."""
    n_knots = 1 if levels is None else min(1 + sum(count >= least for least in _KNOTS_FROM), len(np.unique(levels)))
    if levels is None or n_knots == 1:
        return np.full((count, 1), count**-0.5)
    knots = np.unique(np.quantile(levels, np.linspace(0, 1, n_knots)))
    return orthonormal_basis(scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(levels))[0]


def _mean_log_chi2(df: float) -> float:
    """Of a chi-squared variable over its degrees of freedom."""
    return special.digamma(df / 2) - np.log(df / 2)
