"""The F approximation of Kenward and Roger (1997) to a Wald statistic whose covariance was estimated."""

import numpy as np

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._typing import Array


def f_approximation(errors: Array) -> tuple[float, float]:
    """A factor on the mean of some squared scores, and the denominator's degrees of freedom.

    `errors` has the change of the scores' covariance for each independent standard error of its estimate. The result is
    exact for the F test of a balanced design, and for Hotelling's test.
    """
    q, of_traces, of_squares = errors.shape[1], np.sum(np.einsum("eii->e", errors) ** 2), np.sum(errors**2)
    if of_squares < np.sqrt(NEGLIGIBLE):
        return 1.0, 1 / np.sqrt(NEGLIGIBLE)
    spread, g = (of_traces + 6 * of_squares) / (2 * q), ((q + 1) * of_traces / of_squares - q - 4) / (q + 2)
    first, second, third = spread * np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    with np.errstate(divide="ignore", invalid="ignore"):
        over_mean = 1 - of_squares / q
        df = 4 + (q + 2) / (over_mean**2 * (1 + first) / ((1 - second) ** 2 * (1 - third)) - 1)
        factor = over_mean * df / (df - 2)
    # With hardly more subjects than scores, the statistic has no moments to match.
    return (float(factor), float(df)) if df > 1 and 0 < factor < 2 else (1 / q, 1.0)
