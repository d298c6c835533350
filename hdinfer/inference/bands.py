"""Simultaneous confidence bands by the volume-of-tube formula (Naiman 1986)."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from hdinfer._typing import Array

#: Where the standard error is below this share of its largest, the curve is pinned and has no direction.
_CERTAIN = 1e-9
_LARGEST_CRITICAL = 1e8


def simultaneous_critical_value(functions: Array, covariance: Array, df: float, alpha: float) -> float:
    """How many standard errors cover a whole curve, given its `functions` on a fine, ordered grid.

    The formula bounds the chance of leaving the band by the length of the standardised curve on the
    unit sphere, so the band errs, slightly, on the wide side and needs no simulation.
    """
    weighted = functions @ covariance
    lengths = np.sqrt(np.maximum(np.einsum("ij,ij->i", weighted, functions), 0.0))
    uncertain = lengths > _CERTAIN * lengths.max()
    weighted, functions = (array[uncertain] / lengths[uncertain, None] for array in (weighted, functions))
    # The band is two-sided, so a change of sign between grid points adds no length.
    arc = np.arccos(np.minimum(np.abs(np.einsum("ij,ij->i", weighted[:-1], functions[1:])), 1.0)).sum()

    def excess(critical: float) -> float:
        density = np.exp(-(critical**2) / 2) if np.isinf(df) else (1 + critical**2 / df) ** (-df / 2)
        return arc / np.pi * density + 2 * special.stdtr(df, -critical) - alpha

    return brentq(excess, 0.0, _LARGEST_CRITICAL)
