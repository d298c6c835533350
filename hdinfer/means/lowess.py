"""Cleveland's (1979) robust local lines, with the conventions of R's `lowess`.

statsmodels fits a slope however narrow a window is, where R takes the mean. For skewed levels they differ by much.
"""

import numpy as np

from hdinfer._typing import Array

#: Lines are fitted at points this share of the range apart, and interpolated between them.
_RESOLUTION = 0.01
#: A window whose spread is below this share of the range has no slope. Weights are rounded to 0 or 1 as finely.
_NEGLIGIBLE = 0.001
#: Refits that discount residuals, down to nothing at the second number of their median size.
_REFITS, _OUTLYING = 3, 6


def lowess(x: Array, y: Array, span: float) -> Array:
    """The fit at each x, from the nearest `span` of the points. The x run from 0 to 1."""
    order = np.argsort(x, kind="stable")
    ordered, values, trust = x[order], y[order], np.ones(len(x))
    knots, count = _knots(ordered), max(round(span * len(x), 7), 2)
    for _ in range(1 + _REFITS):
        fits = [_local_line(ordered, values, trust, knot, int(count)) for knot in knots]
        sizes = np.abs(values - np.interp(ordered, ordered[knots], fits))
        if (bound := _OUTLYING * np.median(sizes)) <= _NEGLIGIBLE**2 * sizes.mean():
            break
        trust = _tapered(sizes, bound, 2)
    return np.interp(x, ordered[knots], fits)


def _knots(ordered: Array) -> list[int]:
    knots = [0]
    while (beyond := np.searchsorted(ordered, ordered[knots[-1]], side="right")) < len(ordered):
        knots.append(int(max(beyond, np.searchsorted(ordered, ordered[knots[-1]] + _RESOLUTION, side="right") - 1)))
    return knots


def _local_line(x: Array, y: Array, trust: Array, knot: int, count: int) -> float:
    distances = np.abs(x - x[knot])
    weights = trust * _tapered(distances, np.partition(distances, count - 1)[count - 1], 3)
    if not weights.any():
        return y[knot]
    weights /= weights.sum()
    centred = x - weights @ x
    variance = weights @ centred**2
    slope = weights @ (centred * y) / variance if variance > _NEGLIGIBLE**2 else 0.0
    return weights @ y + slope * centred[knot]


def _tapered(distances: Array, reach: float, power: int) -> Array:
    weights = (distances <= _NEGLIGIBLE * reach).astype(np.float64)
    between = (weights == 0) & (distances <= (1 - _NEGLIGIBLE) * reach)
    weights[between] = (1 - (distances[between] / reach) ** power) ** power
    return weights
