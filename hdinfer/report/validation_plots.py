"""The plot of a cross-validation."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer.report.canvas import GREY, axes

#: The error axis ends this many times the range of interest above the lowest error, since overfitted ones soar.
_HEADROOM = 1.5


def plot_cv(path: pd.DataFrame, base_error: float, measure: str, ax: Any) -> Any:
    ax, key = axes(ax), "precision_penalty" if "precision_penalty" in path else "l1_ratio"
    drawn = path[np.isfinite(path["lambda"])]
    for value, curve in drawn.groupby(key, sort=False):
        levels, errors = curve["lambda"], curve["cv_error"]
        (line,) = ax.plot(levels, errors, label=f"{key} = {value:g}")
        ax.fill_between(levels, errors - curve["se"], errors + curve["se"], color=line.get_color(), alpha=0.15, lw=0)
    chosen = path[path["chosen"]].iloc[0]
    ax.axhline(base_error, color=GREY, linestyle="--", label="no candidates")
    place = min(chosen["lambda"], drawn["lambda"].max())
    ax.plot(place, chosen["cv_error"], "o", color="black", label=f"chosen, of size {chosen['size']:,}")
    low, high = (path["cv_error"] - path["se"]).min(), max(base_error, chosen["cv_error"] + chosen["se"])
    if high > low:
        ax.set_ylim(top=min(ax.get_ylim()[1], low + _HEADROOM * (high - low)))
        ax.set_ylim(bottom=low - ax.margins()[1] * (high - low))
    ax.set(xscale="log", xlabel="lambda", ylabel=f"held-out {measure}", title="Cross-validation")
    ax.legend(frameon=False)
    return ax.figure
