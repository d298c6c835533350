"""Two-sided tails of Student's t, which at infinite degrees of freedom is the normal distribution."""

from typing import Any

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._typing import Array


def critical_value(alpha: Any, df: Any) -> Array:
    return -special.stdtrit(df, np.maximum(alpha, TINY) / 2)


def two_sided(statistic: Any, df: Any) -> Array:
    return 2 * special.stdtr(df, -np.abs(statistic))
