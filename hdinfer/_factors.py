"""How many factors a spectrum shows."""

import numpy as np

from hdinfer._typing import Array

#: Ratios are compared only this far, since chance makes large ones among the smallest eigenvalues.
MAX_AUTOMATIC_FACTORS = 20


def count_factors(eigenvalues: Array) -> int:
    """The position of the largest ratio of successive eigenvalues. A mock zeroth one lets zero win."""
    if len(eigenvalues) < 3:
        return 0
    leading = eigenvalues[: min(MAX_AUTOMATIC_FACTORS, len(eigenvalues) // 2) + 1]
    return int(np.argmax(np.r_[eigenvalues.sum() / np.log(len(eigenvalues)), leading[:-1]] / leading))


def rules_out_factors(largest: float, last_leading: float, total: float, count: int) -> bool:
    """Whether bounds on a spectrum prove that `count_factors` is zero.

    They are from above for its largest eigenvalue and their count, and from below for their total and for the one
    that follows the first `MAX_AUTOMATIC_FACTORS`.
    """
    return last_leading > 0 and total / np.log(count) / largest > largest / last_leading
