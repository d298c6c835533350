"""Adjust p-values for their number."""

import numpy as np

from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Array


def holm(pvalues: Array) -> Array:
    """Holm's adjustment. A NaN counts as a test, and stays NaN."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def benjamini_hochberg(pvalues: Array) -> Array:
    """A NaN is no test, and stays NaN."""
    qvalues, tested = np.full(pvalues.shape, np.nan), ~np.isnan(pvalues)
    if tested.any():
        qvalues[tested] = from_statsmodels("stats.multitest").fdrcorrection(pvalues[tested])[1]
    return qvalues
