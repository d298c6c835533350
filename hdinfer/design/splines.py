"""Spline bases: one at a time for refits, and a block of candidates at a time for screening."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from hdinfer._linalg import COLLINEAR, orthonormalised
from hdinfer._typing import Array

#: Points per interval between knots at which the functions of a penalised basis are made orthonormal.
_POINTS_PER_INTERVAL = 8
#: An interval below this share of the mean one is penalised as if it were stretched to that. Otherwise a long tail
#: would force a straight line on the bulk of the rows.
_CROWDED = 0.5


@dataclass(frozen=True)
class Basis:
    """Functions of one variable whose first is redundant beside a constant. Beyond [low, high] they stay level."""

    spline: "scipy.interpolate.BSpline"
    low: float
    high: float

    @property
    def df(self) -> int:
        return self.spline.c.shape[1]

    def __call__(self, values: Array) -> Array:
        return self.spline(np.clip((values - self.low) / (self.high - self.low), 0.0, 1.0))


@dataclass(frozen=True)
class PenalizedBasis(Basis):
    """The constant 1, a line, and then ever faster waves."""

    #: Each function's integrated squared second derivative. That of a sum is the sum of theirs.
    roughness: Array

    def smoothest(self, df: int) -> Self:
        spline = scipy.interpolate.BSpline(self.spline.t, self.spline.c[:, :df], self.spline.k)
        return replace(self, spline=spline, roughness=self.roughness[:df])


def penalized_basis(values: Array, df: int) -> PenalizedBasis:
    """Up to `df` cubic splines, of which all but two are penalised. All but the first have mean zero over `values`.

    Half of the knots follow the distinct values and half are spread evenly, so a curve can also bend in a gap.
    """
    distinct, low, high = _unit_support(values)
    unit = (values - low) / (high - low)
    n_intervals = max(min(df, 2 * len(distinct)) - 3, 1)
    levels = np.linspace(0, 1, n_intervals * _POINTS_PER_INTERVAL + 1)
    points = np.interp(levels, (distinct + np.linspace(0, 1, len(distinct))) / 2, distinct)
    knots = points[::_POINTS_PER_INTERVAL]

    # Second derivatives are broken lines. Starting from orthonormal ones stays exact however uneven the knots are.
    gaps = np.diff(knots)
    gaps *= np.minimum(gaps * n_intervals / _CROWDED, 1) ** 3
    products = np.diag(np.r_[gaps, 0] + np.r_[0, gaps]) / 3 + (np.diag(gaps, 1) + np.diag(gaps, -1)) / 6
    waves = scipy.interpolate.BSpline(
        np.r_[0, knots, 1], np.linalg.inv(np.linalg.cholesky(products)).T, 1
    ).antiderivative(2)
    cubic, n_splines = partial(scipy.interpolate.BSpline, waves.t, k=3), n_intervals + 3
    # A line's B-spline coefficients are its values at these running means of the knots.
    sites = np.convolve(waves.t[1:-1], np.ones(3) / 3, mode="valid")
    line = np.column_stack([np.ones(n_splines), (sites - unit.mean()) / unit.std()])
    if len(distinct) == 2:
        return PenalizedBasis(cubic(line), low, high, np.zeros(2))

    curved = waves.c[:n_splines] - line @ (cubic(line)(unit).T @ waves(unit) / len(unit))
    _, sizes, rotation = np.linalg.svd(cubic(curved)(points) / np.sqrt(len(points)), full_matrices=False)
    curved = curved @ rotation.T / sizes
    curved *= np.where(curved[0] < 0, -1, 1)
    return PenalizedBasis(cubic(np.hstack([line, curved])), low, high, np.r_[0, 0, sizes**-2])


def bspline_basis(values: Array, df: int) -> Basis:
    """Up to `df` cubic B-splines, with knots at quantiles. Fewer than four make a plain polynomial."""
    distinct, low, high = _unit_support(values)
    df = min(df, len(distinct))
    degree = min(3, df - 1)
    knots = np.quantile(distinct, np.linspace(0, 1, df - degree + 1))
    return Basis(scipy.interpolate.BSpline(np.r_[[0.0] * degree, knots, [1.0] * degree], np.eye(df), degree), low, high)


def natural_basis(values: Array, df: int) -> Basis:
    """Natural cubic splines with up to `df` columns beyond the constant, and knots at quantiles."""
    distinct, low, high = _unit_support(values)
    knots = np.quantile(distinct, np.linspace(0, 1, min(df + 1, len(distinct))))
    return Basis(scipy.interpolate.make_interp_spline(knots, np.eye(len(knots)), bc_type="natural"), low, high)


def spline_labels(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[s{number + 1}]" for number in range(count)]


def _unit_support(values: Array) -> tuple[Array, float, float]:
    # Quantiles of the distinct values never coincide, however many ties there are.
    distinct = np.unique(values)
    low, high = float(distinct[0]), float(distinct[-1])
    return (distinct - low) / (high - low), low, high


def natural_blocks(block: Array, df: int) -> Array:
    """For each column of a block, a centred orthonormal basis with the span of `natural_basis`."""
    values = block[:, 0]
    # Each function's values lie together, as in the passes that fill them.
    basis = np.zeros((df, *values.shape)).transpose(1, 0, 2)
    basis[:, 0] = values
    if df > 1 and _has_three_values_at_most(values):
        # Any two curves then span all functions of a column, which spares genotypes the sorting.
        functions = basis[:, :2]
        np.square(values, out=basis[:, 1])
    else:
        functions, knots = basis, _distinct_quantiles(values, np.linspace(0, 1, df + 1))
        # Truncated powers (Hastie, Tibshirani and Friedman 2009, equation 5.4) vectorise over columns.
        last = _scaled_cube(values, knots[-2], knots[-1])
        for i in range(1, df):
            np.subtract(_scaled_cube(values, knots[i - 1], knots[-1]), last, out=basis[:, i])
    functions -= functions.mean(axis=0)
    orthonormalised(functions, COLLINEAR)
    return np.ascontiguousarray(basis)


def _has_three_values_at_most(values: Array) -> bool:
    if len(np.unique(values[:, :1])) > 3:
        return False
    low, high = values.min(axis=0), values.max(axis=0)
    is_inner = (values > low) & (values < high)
    middle = values[is_inner.argmax(axis=0), np.arange(values.shape[1])]
    return not (is_inner & (values != middle)).any()


def _scaled_cube(values: Array, knot: Array, end: Array) -> Array:
    ramp = values - knot
    np.maximum(ramp, 0.0, out=ramp)
    cube = np.square(ramp)
    cube *= ramp
    cube /= np.where(end > knot, end - knot, 1.0)
    return cube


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
