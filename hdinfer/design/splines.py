"""Spline bases: one at a time for refits, and a block of candidates at a time for screening."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from hdinfer._linalg import COLLINEAR, orthonormalised
from hdinfer._typing import Array


@dataclass(frozen=True)
class Basis:
    """Functions of one variable that sum to one. Outside [low, high] they keep their end values."""

    spline: BSpline
    low: float
    high: float

    @property
    def df(self) -> int:
        return self.spline.c.shape[1]

    def __call__(self, values: Array) -> Array:
        return self.spline(np.clip((values - self.low) / (self.high - self.low), 0.0, 1.0))


def bspline_basis(values: Array, df: int) -> Basis:
    """Up to `df` cubic B-splines, with knots at quantiles. Fewer than four make a plain polynomial."""
    distinct, low, high = _unit_support(values)
    df = min(df, len(distinct))
    degree = min(3, df - 1)
    knots = np.quantile(distinct, np.linspace(0, 1, df - degree + 1))
    return Basis(BSpline(np.r_[[0.0] * degree, knots, [1.0] * degree], np.eye(df), degree), low, high)


def natural_basis(values: Array, df: int) -> Basis:
    """Natural cubic splines with up to `df` columns beyond the constant, and knots at quantiles."""
    distinct, low, high = _unit_support(values)
    knots = np.quantile(distinct, np.linspace(0, 1, min(df + 1, len(distinct))))
    return Basis(make_interp_spline(knots, np.eye(len(knots)), bc_type="natural"), low, high)


def _unit_support(values: Array) -> tuple[Array, float, float]:
    # Quantiles of the distinct values never coincide, however many ties there are.
    distinct = np.unique(values)
    low, high = float(distinct[0]), float(distinct[-1])
    return (distinct - low) / (high - low), low, high


def natural_blocks(block: Array, df: int) -> Array:
    """For each column of a block, a centred orthonormal basis with the span of `natural_basis`."""
    values = block[:, 0]
    knots = _distinct_quantiles(values, np.linspace(0, 1, df + 1))
    # Truncated powers (Hastie, Tibshirani and Friedman 2009, equation 5.4) vectorise over columns.
    ramps = np.maximum(values[:, None, :] - knots[:-1], 0.0)
    spans = knots[-1] - knots[:-1]
    cubes = ramps * ramps * ramps / np.where(spans > 0, spans, 1.0)
    basis = np.concatenate([block, cubes[:, :-1] - cubes[:, -1:]], axis=1)
    return orthonormalised(basis - basis.mean(axis=0), COLLINEAR)


def _distinct_quantiles(values: Array, levels: Array) -> Array:
    """Quantiles of each column's distinct values, as (levels, columns)."""
    ordered = np.sort(values.T, axis=1)
    is_new = np.ones(ordered.shape, dtype=bool)
    is_new[:, 1:] = ordered[:, 1:] > ordered[:, :-1]
    distinct, counts = ordered[is_new], is_new.sum(axis=1)
    starts = np.cumsum(counts) - counts
    place = levels[:, None] * (counts - 1)
    below = place.astype(np.intp)
    lower, upper = distinct[starts + below], distinct[starts + np.minimum(below + 1, counts - 1)]
    return lower + (place - below) * (upper - lower)
