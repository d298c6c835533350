"""Confidence bands for a curve: the volume-of-tube formula (Naiman 1986), and allowances for a penalty."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from hdinfer._typing import Array
from hdinfer.design.effects import INTERCEPT
from hdinfer.inference.penalised_refits import PenalisedRefit
from hdinfer.inference.refit import Refit

#: Where the standard error is below this share of its largest, the curve is pinned and has no direction.
_CERTAIN = 1e-9
_LARGEST_CRITICAL = 1e8
#: At this share of the range from the nearest row, a penalised curve's variance has grown by its usual size.
_REACH = 0.1


class Band(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def curve_band(
    refit: Refit, term: int, column: int, response: int, grid: Array, whole: Array | None, alpha: float
) -> Band:
    """A band on `grid` that holds at once over the fine grid `whole`; without that, point by point."""
    layout, scale = refit.layout, refit.response_scale[response]
    functions, covariance = refit.curve_functions(term, grid, column), refit.unscaled
    estimate, bias = functions @ refit.coefficients[:, response], np.zeros(len(grid))
    level, is_penalised = np.zeros(layout.n_columns), False
    if isinstance(refit, PenalisedRefit) and (is_penalised := refit.layout.penalties[term - INTERCEPT].any()):
        covariance, bias = refit.band_unscaled, functions @ refit.bias[:, response]
        if layout.index is None:
            # A centred line is certain where it crosses zero, but a curve that was shrunk to one is not. Counting
            # the error of the mean restores the coverage there (Marra and Wood 2012).
            level = layout.constant / len(layout.basis)

    def uncertain(points: Array) -> Array:
        return refit.curve_functions(term, points, column) + level

    def variance_at(points: Array) -> Array:
        rows = uncertain(points)
        return scale * np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0.0)

    variance = variance_at(grid)
    if is_penalised:
        # A curve that is straight where it was seen need not be so elsewhere. The cube is the penalty's own law.
        observed = np.sort(layout.values[term][:, 0] if layout.index is None else layout.index)
        usual = np.median(variance_at(np.quantile(observed, np.linspace(0, 1, 21))))
        variance += usual * (_distance(grid, observed) / (_REACH * np.ptp(observed))) ** 3
    critical = -special.stdtrit(refit.df_inference, alpha / 2)
    if whole is not None:
        critical = simultaneous_critical_value(uncertain(whole), covariance, refit.df_inference, alpha)
    se = np.sqrt(variance)
    lower, upper = estimate - np.maximum(bias, 0), estimate - np.minimum(bias, 0)
    return Band(estimate, se, lower - critical * se, upper + critical * se)


def _distance(points: Array, ordered: Array) -> Array:
    """From each point to the nearest of some sorted values."""
    after = np.clip(np.searchsorted(ordered, points), 1, len(ordered) - 1)
    return np.minimum(np.abs(points - ordered[after - 1]), np.abs(points - ordered[after]))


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
