"""Natural logarithms of p-values, which stay finite where the p-values underflow.

So far out, each tail is a series that is all but geometric. Summing it as one is off by under 0.1% of the p-value.
"""

from typing import Any

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._typing import Array


def log_chi2_tail(statistic: Array, df: Array) -> Array:
    a, x = np.broadcast_arrays(df / 2, np.maximum(statistic, 0.0) / 2)
    tail = special.gammaincc(a, x)
    result, far = np.array(np.log(np.maximum(tail, TINY))), tail < TINY
    a, x = a[far], x[far]
    result[far] = a * np.log(x) - x - special.gammaln(a) - np.log(x - a + 1)
    return result[()]


def log_f_tail(ratio: Array, df: Array | float, df_error: Array | float) -> Array:
    return log_beta_below(df_error / (df_error + df * ratio), df_error / 2, df / 2)


def log_wilks_tail(wilks: Array, q: Array | int, n_responses: int, df_error: Array | int) -> Array:
    root, df = rao_transform(wilks, q, n_responses, df_error)
    return log_beta_below(root, df / 2, q * n_responses / 2)


def rao_transform(wilks: Any, q: Any, n_responses: int, df_error: Any) -> tuple[Any, Any]:
    """Wilks' lambda as the unexplained share of one F test, and that test's residual degrees of freedom.

    It is exact for up to two tested columns, `q`, or up to two responses.
    """
    n_effects, squares = q * n_responses, q**2 + n_responses**2
    power = np.sqrt(np.where(squares > 5, (n_effects**2 - 4) / np.maximum(squares - 5, 1), 1.0))
    return wilks ** (1 / power), power * (df_error + (q - n_responses - 1) / 2) - n_effects / 2 + 1


def log_beta_below(x: Array | float, a: Array | float, b: Array | float) -> Array:
    x, a, b = np.broadcast_arrays(np.clip(x, TINY, 1.0), a, b)
    tail = np.where(np.isnan(a + b), np.nan, special.betainc(a, b, x))  # Older SciPy ignores them where x is 1.
    result, far = np.array(np.log(np.maximum(tail, TINY))), tail < TINY
    x, a, b = x[far], a[far], b[far]
    first_term = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    result[far] = first_term - np.log1p(-x * (a + b) / (a + 1))
    return result[()]
