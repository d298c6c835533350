"""How many factors a spectrum shows."""

import numpy as np

from hdinfer._typing import Array

_MAX_AUTOMATIC_FACTORS = 20


def count_factors(eigenvalues: Array) -> int:
    """The position of the largest ratio of successive eigenvalues. A mock zeroth one lets zero win."""
    if len(eigenvalues) < 3:
        return 0
    leading = eigenvalues[: min(_MAX_AUTOMATIC_FACTORS, len(eigenvalues) // 2) + 1]
    return int(np.argmax(np.r_[eigenvalues.sum() / np.log(len(eigenvalues)), leading[:-1]] / leading))
