"""Test some regression columns jointly over many responses, however correlated and however numerous.

With normal errors and no effect, the residuals of the smaller model point in uniformly random directions,
whatever the covariance between responses. The sum of the responses' partial R^2 is then tr(PK), for a
fixed matrix K and a random projection P. Its first three moments and its maximum are known exactly, and
they fix a scaled beta distribution. For one response, or identical ones, that is exactly the F test.
"""

import numpy as np
import scipy
from scipy import special

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, TINY
from hdinfer._typing import Array
from hdinfer.pvalues.log_tails import log_beta_below
from hdinfer.pvalues.table import Tests

#: No beta distribution is more skewed than a gamma, so the fit stops this short of one.
_GAMMA_LIMIT = 1e-9


def rotation_test(hypothesis: Array, error: Array, df_resid: int) -> Tests:
    """`hypothesis` holds the responses' coordinates along the tested directions, a row for each.

    `error` is any matrix with the cross-product of the residuals. The statistic is a pooled F.
    """
    q = len(hypothesis)
    totals = np.sum(hypothesis**2, axis=0) + np.sum(error**2, axis=0)
    varies = totals > 0
    if q == 0 or not varies.any():
        return Tests(np.nan, q, np.nan)
    reduced = np.vstack([hypothesis, error])[:, varies] / np.sqrt(totals[varies])
    explained, unexplained = np.sum(reduced[:q] ** 2), np.sum(reduced[q:] ** 2)
    statistic = (explained / q) / max(unexplained / df_resid, TINY)
    if reduced.shape[1] == 1:
        return Tests.f(statistic, q, df_resid)
    gram = reduced.T @ reduced if reduced.shape[1] <= len(reduced) else reduced @ reduced.T
    eigenvalues = np.zeros(q + df_resid)
    found = np.linalg.eigvalsh(gram)[::-1][: len(eigenvalues)]
    eigenvalues[: len(found)] = found
    return Tests(statistic, q, _log_upper_tail(explained, eigenvalues, q), "pooled F test")


def _log_upper_tail(observed: float, eigenvalues: Array, q: int) -> float:
    m = len(eigenvalues)
    centred, share = eigenvalues - eigenvalues.mean(), q / m
    variance = 2 * np.sum(centred**2) * q * (1 - share) / ((m - 1) * (m + 2))
    if variance <= (COLLINEAR * observed) ** 2:  # Equal eigenvalues: every direction explains as much.
        return 0.0
    projection_cubed = q * (1 - share) * (1 - 2 * share)
    third = 8 * m * np.sum(centred**3) * projection_cubed / ((m - 1) * max(m - 2, 1) * (m + 2) * (m + 4))
    # The shortfall from the maximum is fitted as length x Beta(a, b), with a + b = total.
    maximum = eigenvalues[:q].sum()
    mean = maximum - q * eigenvalues.mean()
    spread, skew = np.sqrt(variance) / mean, -third / variance**1.5
    total = 2 * (1 + skew * spread - spread**2) / max(2 * spread**2 - skew * spread, _GAMMA_LIMIT * spread**2)
    odds = spread**2 * (total + 1)
    a = total / (1 + odds)
    shortfall = max(maximum - observed, np.finfo(float).eps * maximum)
    return float(log_beta_below(shortfall / (mean * (1 + odds)), a, total - a))


def log_kernel_tail(observed: float, eigenvalues: Array, q: int) -> float:
    """The log chance that x'Kx, averaged over `q` random unit vectors, is as large; or 0 if it is not above its mean.

    Three moments miss the far tail of one large eigenvalue among many small ones, so this takes the saddlepoint of
    the sum of chi-squared variables, each times its eigenvalue less the observed value.
    """
    top = eigenvalues.max()
    weights = eigenvalues - min(observed, top * (1 - NEGLIGIBLE))
    if weights.sum() >= -COLLINEAR * top:
        return 0.0
    weights /= weights.max()
    tilt = scipy.optimize.brentq(lambda tilt: np.sum(weights / (1 - tilt * weights)), 0, 1 - NEGLIGIBLE, xtol=TINY)
    root = np.sqrt(max(q * np.log1p(-tilt * weights).sum(), TINY))
    spread = tilt * np.sqrt(q / 2 * np.sum((weights / (1 - tilt * weights)) ** 2))
    return float(special.log_ndtr(-root - np.log(spread / root) / root))
