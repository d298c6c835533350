"""Plots of fitted curves with their bands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdinfer.report.canvas import BLUE, GREY, axes, plain, pyplot, say


@dataclass(frozen=True)
class Panel:
    title: str
    #: Indexed by the grid, with estimate, lower and upper.
    band: pd.DataFrame
    observed: np.ndarray
    #: Each response's curve, as (grid, responses), drawn faintly behind their mean.
    background: np.ndarray | None = None


def plot_curves(panels: list[Panel], ylabel: str, caption: str, ax: Any) -> Any:
    """A panel per curve. `ax` may hold axes for each, or be one set of axes for all."""
    if not panels:
        return say(axes(None if ax is None else np.ravel(ax)[0]), "The model has no curves.")
    if ax is None:
        n_columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
        n_rows = math.ceil(len(panels) / n_columns)
        size = max(5.5, 3.4 * n_columns), 0.6 + 2.7 * n_rows
        figure, ax = pyplot().subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)
        figure.suptitle(caption, fontsize=10)
        for unused in ax.ravel()[len(panels) :]:
            unused.remove()
        for used in figure.axes:
            used.spines[["top", "right"]].set_visible(False)
    targets = np.ravel(ax)
    if len(targets) == 1 < len(panels):
        return _overlay(panels, ylabel, targets[0])
    if len(targets) < len(panels):
        raise ValueError(f"ax holds {len(targets)} axes for {len(panels)} curves.")
    for panel, target in zip(panels, targets, strict=False):
        if panel.background is not None:
            opacity = float(np.clip(8 / panel.background.shape[1], 0.12, 0.6))
            target.plot(panel.band.index, panel.background, color=GREY, linewidth=0.7, alpha=opacity)
        _draw(panel, target, BLUE)
        _zoom_to_the_data(panel, target)
        rug = np.quantile(panel.observed, np.linspace(0, 1, min(len(panel.observed), 300)), method="nearest")
        target.plot(rug, np.full(len(rug), 0.015), "|", color="k", alpha=0.25, transform=target.get_xaxis_transform())
        target.set(title=plain(panel.title), xlabel=plain(panel.band.index.name), ylabel=plain(ylabel))
    return targets[0].figure


def _zoom_to_the_data(panel: Panel, ax: Any) -> None:
    """Let a band that flares over a few outlying rows run off the plot, or it would flatten the rest."""
    low, high = np.quantile(panel.observed, [0.05, 0.95])
    central = (panel.band.index >= low) & (panel.band.index <= high)
    shown = panel.band[["lower", "upper"]].to_numpy()[central]
    shown = np.append(shown, [] if panel.background is None else panel.background[central])
    bottom, top = ax.get_ylim()
    if shown.size and top - bottom > 4 * (span := np.ptp(np.append(shown, 0))) > 0:
        ax.set_ylim(max(bottom, min(shown.min(), 0) - span / 2), min(top, max(shown.max(), 0) + span / 2))


def _overlay(panels: list[Panel], ylabel: str, ax: Any) -> Any:
    lines = [_draw(panel, ax, f"C{number}") for number, panel in enumerate(panels)]
    names = {panel.band.index.name for panel in panels}
    ax.set(xlabel=plain(names.pop()) if len(names) == 1 else "value of the term", ylabel=plain(ylabel))
    ax.legend(lines, [plain(panel.title) for panel in panels], frameon=False)
    return ax.figure


def _draw(panel: Panel, ax: Any, colour: str) -> Any:
    band = panel.band
    ax.axhline(0, color="k", linewidth=0.6, linestyle=":")
    ax.fill_between(band.index, band["lower"], band["upper"], color=colour, alpha=0.25, linewidth=0, zorder=3)
    return ax.plot(band.index, band["estimate"], color=colour, marker="o" if len(band) < 10 else None, zorder=4)[0]
