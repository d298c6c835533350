"""Text that does not collide. Sizes are estimated in points, since nothing has been drawn yet."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

_FONT = 8
#: A generous width of a character and height of a line, and the radius of the largest marker.
_CHARACTER, _LINE, _RADIUS = 0.66 * _FONT, 1.25 * _FONT, 3.25
#: How far a name is from its point: next to it or, failing that, at the end of a line.
_NEAR, _FAR = 5, 16
_DIRECTIONS = np.array([(0, 1), (1, 0), (-1, 0), (1, 1), (-1, 1)])
_ACROSS, _UP = {-1: "right", 0: "center", 1: "left"}, {0: "center", 1: "bottom"}


def name_points(points: np.ndarray, names: Sequence[str], marked: np.ndarray, ax: Any) -> None:
    """Name `points`, clear of each other and of all `marked` ones. A name that finds no free place is left out."""
    ax.autoscale_view()
    size, to_shares = _size(ax), (ax.transScale + ax.transLimits).transform
    # The centres and half sizes of the boxes that a name must not overlap.
    centres = to_shares(marked) * size
    halves = np.full_like(centres, _RADIUS)
    for name, point in zip(names, points, strict=True):
        half = np.array([_CHARACTER * len(name), _LINE]) / 2
        for distance, direction in product((_NEAR, _FAR), _DIRECTIONS):
            centre = to_shares(point) * size + direction * (distance + half)
            is_inside = (half <= centre).all() and (centre + half <= size).all()
            if is_inside and not (np.abs(centres - centre) < halves + half).all(axis=1).any():
                centres, halves = np.vstack([centres, centre]), np.vstack([halves, half])
                _write(name, point, distance, direction, ax)
                break


def _write(name: str, point: np.ndarray, distance: float, direction: np.ndarray, ax: Any) -> None:
    style = {"ha": _ACROSS[direction[0]], "va": _UP[direction[1]], "fontsize": _FONT, "zorder": 3.5}
    backing = {"facecolor": "w", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    line = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "relpos": (1 - direction) / 2}
    pointer = line if distance == _FAR else None
    offset = distance * direction
    ax.annotate(name, point, offset, textcoords="offset points", bbox=backing, arrowprops=pointer, **style)


def spaced_ticks(places: np.ndarray, names: Sequence[str], ax: Any) -> None:
    """Tick the horizontal axis, leaving out each name that would touch the one before."""
    scale, end = _size(ax)[0] / np.ptp(ax.get_xlim()), -np.inf
    shown = []
    for number, name in enumerate(names):
        half = _CHARACTER * (len(name) + 0.3) / 2
        if places[number] * scale - half >= end:
            shown.append(number)
            end = places[number] * scale + half
    ax.set_xticks(places[shown], [names[number] for number in shown], fontsize=_FONT)


def _size(ax: Any) -> np.ndarray:
    return ax.bbox.size * 72 / ax.figure.dpi
