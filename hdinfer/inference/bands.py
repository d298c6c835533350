"""Confidence bands for a curve: the volume-of-tube formula (Naiman 1986), and allowances for a penalty."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hdinfer._linalg import variances_of
from hdinfer._typing import Array
from hdinfer.fitting.refit import BandFit, Estimate, Refit
from hdinfer.inference.selective.selection import Selection
from hdinfer.pvalues.student import critical_value, two_sided

#: Where the standard error is below this share of its largest, the curve is pinned and has no direction.
_CERTAIN = 1e-9
#: The first nearly always brackets the critical value, in few steps. The second does even at one degree of freedom.
_USUAL_CRITICAL, _LARGEST_CRITICAL = 5.0, 1e8
#: At this share of the range from the nearest row, a penalised curve's variance has grown by its usual size.
_REACH = 0.1
#: That usual size is the median over this many quantiles of the rows.
_TYPICAL_POINTS = 21


class Band(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


class Part(NamedTuple):
    """A curve is one of these, and a contrast of curves is the sum of several."""

    term: int
    #: Which of the term's columns, if it has several.
    column: int = 0
    weight: float = 1.0


def curve_band(
    plain: Refit,
    selection: Selection,
    parts: Sequence[Part],
    response: int,
    grid: Array,
    whole: Array | None,
    alpha: float,
    assume_smooth: bool,
) -> Band:
    """A band on `grid` that holds at once over the fine grid `whole`; without that, point by point."""
    terms = {part.term for part in parts}
    if len(terms) > 1 or (term := parts[0].term) not in selection.chosen:
        return _band(selection.corrected(plain), _symmetric, parts, response, grid, whole, alpha, assume_smooth)
    band = _band(plain, selection.chosen[term].limits, parts, response, grid, whole, alpha, assume_smooth)
    factor, widening = selection.corrections[term]
    estimate = factor * band.estimate
    return Band(estimate, widening * band.se, np.minimum(band.lower, estimate), np.maximum(band.upper, estimate))


def _symmetric(estimate: Estimate, alpha: Array) -> tuple[Array, Array]:
    margin = critical_value(alpha, estimate.df) * estimate.se
    return estimate.value - margin, estimate.value + margin


def _band(
    refit: Refit,
    limits: Callable[[Estimate, Array], tuple[Array, Array]],
    parts: Sequence[Part],
    response: int,
    grid: Array,
    whole: Array | None,
    alpha: float,
    assume_smooth: bool,
) -> Band:
    """`limits` gives each point's interval, at the level that a point needs.

    A penalty flattens what the data shows only faintly, and the fit's own band then misses it. So unless the
    curve is assumed smooth, its band also takes in those of rougher fits.
    """

    def functions_at(points: Array) -> Array:
        return np.sum([weight * refit.curve_functions(term, points, column) for term, column, weight in parts], axis=0)

    layout, functions = refit.layout, functions_at(grid)
    fine, plain = functions if whole is None else functions_at(whole), refit.estimate(functions)
    df = plain.df[:, response] if whole is None else np.median(refit.estimate(fine).df[:, response])

    def about(centre: Array, se: Array, rows: Array, covariance: Array) -> Band:
        each = (
            alpha if whole is None else two_sided(simultaneous_critical_value(rows, covariance, float(df), alpha), df)
        )
        return Band(centre, se, *limits(Estimate(centre, se, np.broadcast_to(df, se.shape)), np.asarray(each)))

    if refit.smooth is None or not any(layout.is_penalized(part.term) for part in parts):
        return about(plain.value[:, response], plain.se[:, response], fine, refit.covariance.of(response))

    # A centred line is certain where it crosses zero, but a curve that was shrunk to one is not. Counting the error
    # of the mean restores the coverage there (Marra and Wood 2012).
    level, observed = layout.mean_row, layout.argument(parts[0].term)
    typical = functions_at(np.quantile(observed, np.linspace(0, 1, _TYPICAL_POINTS)))
    # A curve that is straight where it was seen need not be so elsewhere. The cube is the penalty's own law.
    remoteness = (_distance(grid, observed) / (_REACH * np.ptp(observed))) ** 3

    def around(fit: BandFit) -> Band:
        usual = np.median(variances_of(typical + level, fit.covariance))
        se = np.sqrt(variances_of(functions + level, fit.covariance) + usual * remoteness)
        return about(functions @ fit.coefficients, se, fine + level, fit.covariance)

    own = around(BandFit(refit.coefficients[:, response], refit.covariance.of(response)))
    bands = [own, *map(around, [] if assume_smooth else refit.band_fits(response))]
    return own._replace(lower=np.min([one.lower for one in bands], 0), upper=np.max([one.upper for one in bands], 0))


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
        return arc / np.pi * density + two_sided(critical, df) - alpha

    return scipy.optimize.brentq(excess, 0.0, _USUAL_CRITICAL if excess(_USUAL_CRITICAL) < 0 else _LARGEST_CRITICAL)
