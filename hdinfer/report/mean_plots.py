"""Plots of a test of means."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer.report.canvas import BLUE, GREY, ORANGE, ZERO_LINE, axes, name_rows, row_axes, scale_differences


def plot_null(statistic: float, draws: np.ndarray | None, law: Any, label: str, pvalue: str, ax: Any) -> Any:
    """The null distribution, from resampled `draws` or a frozen scipy.stats `law`, and the observed value."""
    ax = axes(ax)
    if draws is not None:
        ax.hist(draws, bins=min(40, max(5, len(draws) // 4)), density=True, color=GREY, label="if the means are equal")
    else:
        grid = np.linspace(law.ppf(0.001), law.ppf(0.999), 300)
        ax.fill_between(grid, law.pdf(grid), color=GREY, label="if the means are equal")
    ax.axvline(statistic, color=ORANGE, linewidth=2, label=f"observed, p-value {pvalue}")
    ax.set(xlabel=label, ylabel="density", title="Null distribution")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(framealpha=0.9, edgecolor="none", loc="upper center")
    return ax.figure


def plot_difference(table: pd.DataFrame, label: str, level: float, ax: Any) -> Any:
    """`table` has the estimate, lower and upper of the variables to show."""
    ax = row_axes(ax, len(table))
    scale_differences(table["estimate"].to_numpy(), label, ax)
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), BLUE, GREY).tolist()
    ax.hlines(range(len(table)), table["lower"], table["upper"], colors=colours)
    ax.scatter(table["estimate"], range(len(table)), c=colours, s=18, zorder=3)
    ax.axvline(0, **ZERO_LINE)
    name_rows(ax, [": ".join(name) if isinstance(name, tuple) else name for name in table.index])
    ax.set_title(f"Clearest differences, with {100 * level:g}% simultaneous intervals")
    return ax.figure
