"""Text that does not collide. Sizes are estimated in points, since nothing has been drawn yet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_FONT = 8
#: A generous width of a character and height of a line, and the distance of a name from its point.
_CHARACTER, _LINE, _OFFSET = 0.66 * _FONT, 1.25 * _FONT, 5


def name_points(x: np.ndarray, y: np.ndarray, names: Sequence[str], ax: Any) -> None:
    """Put names above or beside the first points, clear of them all. One that finds no free place is left out."""
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    size = _size(ax)
    points = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y])) * size
    taken = [Bbox([point - 2, point + 2]) for point in points]
    for name, point, where in zip(names, points, zip(x, y, strict=True), strict=False):
        extent = np.array([_CHARACTER * len(name), _LINE])
        for direction, side in (((0, 1), "center"), ((1, 0), "left"), ((-1, 0), "right")):
            centre = point + np.multiply(direction, _OFFSET + extent / 2)
            box = Bbox([centre - extent / 2, centre + extent / 2])
            if min(box.min) >= 0 and (size >= box.max).all() and not box.count_overlaps(taken):
                taken.append(box)
                style = {"ha": side, "va": "bottom" if side == "center" else "center", "fontsize": _FONT}
                backing = {"facecolor": "w", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
                offset = np.multiply(direction, _OFFSET)
                ax.annotate(name, where, offset, textcoords="offset points", bbox=backing, zorder=3.5, **style)
                break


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
