"""The plot of survival curves."""

from typing import Any

import pandas as pd

from hdinfer.report.canvas import BLUE, axes, plain

#: More curves than this share one colour, and have no legend.
_MAX_NAMED = 10


def plot_survival(curves: pd.DataFrame, time_name: str, ax: Any) -> Any:
    """`curves` has a row per curve, and a column per time."""
    ax, are_named = axes(ax), len(curves) <= _MAX_NAMED
    style = {} if are_named else {"color": BLUE, "alpha": 0.3, "linewidth": 0.8}
    lines = ax.plot(curves.columns, curves.to_numpy().T, drawstyle="steps-post", **style)
    if are_named and lines:
        ax.legend(lines, map(plain, curves.index), frameon=False, title=plain(curves.index.name or "row"))
    ax.set(xlabel=plain(time_name), ylabel="probability of no event", xlim=(0, None), ylim=(0, 1.02))
    return ax.figure
