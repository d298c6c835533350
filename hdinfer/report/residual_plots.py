"""The plot of a fit's residuals."""

from typing import Any

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.report.canvas import BLUE, GREY, ZERO_LINE, plain, pyplot

#: Beyond this many, points overlap: they are drawn faintly, and as an image within a vector file.
_MANY_POINTS = 1000


def plot_residuals(
    fitted: Array, residuals: Array, labels: tuple[str, str], title: str, is_ratio: bool, ax: Any
) -> Any:
    """Against the fitted values; without the user's axes, against normal quantiles too. `labels` are for x and y."""
    if ax is None:
        ax = pyplot().subplots(1, 2, figsize=(9.0, 4.0), layout="constrained")[1]
        for panel in ax:
            panel.spines[["top", "right"]].set_visible(False)
    panels = np.ravel(ax)
    if len(panels) not in (1, 2):
        raise ValueError(f"ax must be one matplotlib axes, or two for the Q-Q plot too; got {len(panels)}.")
    is_crowded = len(residuals) > _MANY_POINTS
    style = {"color": BLUE, "s": 5 if is_crowded else 14, "alpha": 0.3 if is_crowded else 0.7, "linewidths": 0}
    panels[0].scatter(fitted, residuals, rasterized=is_crowded, **style)
    panels[0].axhline(0, **ZERO_LINE)
    panels[0].set(xlabel=labels[0], ylabel=labels[1], title=plain(title, 45), xscale="log" if is_ratio else "linear")
    if len(panels) == 2:
        quantiles = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
        panels[1].scatter(quantiles, np.sort(residuals), rasterized=is_crowded, **style)
        # A line through the quartiles is not drawn towards the outliers that it should show up.
        low, high = np.quantile(residuals, [0.25, 0.75])
        ends = quantiles[[0, -1]]
        panels[1].plot(ends, (low + high) / 2 + ends * (high - low) / (2 * special.ndtri(0.75)), color=GREY, zorder=0)
        panels[1].set(xlabel="normal quantile", ylabel=labels[1], title="Normal Q-Q")
    return panels[0].figure
