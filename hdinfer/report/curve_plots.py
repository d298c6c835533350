"""Plots of fitted curves with their bands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdinfer.report.canvas import BLUE, GREY, ZERO_LINE, axes, plain, pyplot, say

#: Ten colours in three kinds of line tell this many responses apart. Any others are grey.
_STYLES = [(f"C{colour}", line) for line in ("-", "--", ":") for colour in range(10)]
_LEGEND_ROWS, _LEGEND_COLUMN_INCHES = 16, 1.5
#: The histogram of the rows: its bins, and its height as a share of the axes.
_BINS, _STRIP = 40, 0.1
_POINTS_PER_ARROW = 4


@dataclass(frozen=True)
class Panel:
    title: str
    #: Indexed by the grid, with estimate, lower and upper.
    band: pd.DataFrame
    observed: np.ndarray
    #: Each response's curve on the grid, in a column of its name. They are drawn behind their mean.
    background: pd.DataFrame | None = None
    #: The narrower band that trusts the fitted smoothness.
    inner: pd.DataFrame | None = None


def plot_curves(panels: list[Panel], ylabel: str, caption: str, ax: Any) -> Any:
    """A panel per curve. `ax` may hold axes for each, or be one set of axes for all."""
    if not panels:
        return say(axes(None if ax is None else np.ravel(ax)[0]), "The model has no curves.")
    named, is_own_figure = _named_responses(panels), ax is None
    legend_columns = math.ceil((len(named) + 1) / _LEGEND_ROWS) if named else 0
    if is_own_figure:
        n_columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
        n_rows = math.ceil(len(panels) / n_columns)
        size = max(5.5, 3.4 * n_columns) + _LEGEND_COLUMN_INCHES * legend_columns, 0.6 + 2.7 * n_rows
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
        handles = [] if panel.background is None else _draw_responses(panel.band.index, panel.background, named, target)
        mean = _draw(panel, target, "k" if named else BLUE)
        _zoom_to_the_data(panel, target)
        _show_rows(panel.observed, target)
        _mark_what_is_cut(panel.band, target)
        target.set(title=plain(panel.title), xlabel=plain(panel.band.index.name), ylabel=plain(ylabel))
    if named:
        entries = [mean, *handles], ["mean", *map(plain, named)]
        style = {"ncols": legend_columns, "fontsize": 8, "frameon": False, "labelspacing": 0.3}
        if is_own_figure:
            figure.legend(*entries, loc="outside right center", **style)
        else:
            target.legend(*entries, **style)
    return targets[0].figure


def _named_responses(panels: list[Panel]) -> list[str]:
    """The responses that get a style of their own: all, or those whose curves are largest."""
    curves = [panel.background for panel in panels if panel.background is not None]
    if not curves:
        return []
    sizes = (pd.concat(curves) ** 2).mean()
    return list(sizes.index[sizes.rank(ascending=False, method="first") <= len(_STYLES)])


def _draw_responses(grid: pd.Index, curves: pd.DataFrame, named: list[str], ax: Any) -> list[Any]:
    """Returns the lines of the named responses."""
    lines = dict(zip(curves, ax.plot(grid, curves.to_numpy(), color=GREY, linewidth=0.6, alpha=0.2), strict=True))
    for name, line in lines.items():
        line.set_label(plain(name))
    for name, (colour, kind) in zip(named, _STYLES, strict=False):
        lines[name].set(color=colour, linestyle=kind, linewidth=1.0, alpha=0.9, zorder=2.5)
    return [lines[name] for name in named]


def _show_rows(observed: np.ndarray, ax: Any) -> None:
    """A histogram in a strip below the curves, over a rug that also shows single rows."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - _STRIP * (top - bottom), top)
    distinct, counts = np.unique(observed, return_counts=True)
    strip = {"transform": ax.get_xaxis_transform(), "color": GREY}
    if len(distinct) <= _BINS:
        ax.vlines(distinct, 0, _STRIP * counts / counts.max(), linewidth=3, alpha=0.6, **strip)
    else:
        counts, edges = np.histogram(observed, _BINS)
        heights = _STRIP * np.r_[counts, 0] / counts.max()
        ax.fill_between(edges, 0, heights, step="post", linewidth=0, alpha=0.45, **strip)
    rug = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), 300)), method="nearest")
    ax.plot(rug, np.zeros(len(rug)), "|", color="k", alpha=0.4, transform=ax.get_xaxis_transform())


def _zoom_to_the_data(panel: Panel, ax: Any) -> None:
    """Let a band that flares over a few outlying rows run off the plot, or it would flatten the rest. Arrows say so."""
    (low, high), band = np.quantile(panel.observed, [0.05, 0.95]), panel.band
    central = (band.index >= low) & (band.index <= high)
    shown = band[["lower", "upper"]].to_numpy()[central]
    shown = np.append(shown, [] if panel.background is None else panel.background.to_numpy()[central])
    bottom, top = ax.get_ylim()
    if shown.size and top - bottom > 4 * (span := np.ptp(np.append(shown, 0))) > 0:
        ax.set_ylim(max(bottom, min(shown.min(), 0) - span / 2), min(top, max(shown.max(), 0) + span / 2))


def _mark_what_is_cut(band: pd.DataFrame, ax: Any) -> None:
    bottom, top = ax.get_ylim()
    style = {"color": "k", "markersize": 4, "clip_on": False, "zorder": 5, "transform": ax.get_xaxis_transform()}
    for is_cut, edge, arrow in ((band["lower"] < bottom, 0, "v"), (band["upper"] > top, 1, "^")):
        if len(places := band.index[is_cut][::_POINTS_PER_ARROW]):
            ax.plot(places, np.full(len(places), edge), arrow, label="_band continues", **style)


def _overlay(panels: list[Panel], ylabel: str, ax: Any) -> Any:
    lines = [_draw(panel, ax, f"C{number}") for number, panel in enumerate(panels)]
    names = {panel.band.index.name for panel in panels}
    if len(names) == 1:
        _show_rows(panels[0].observed, ax)
    ax.set(xlabel=plain(names.pop()) if len(names) == 1 else "value of the term", ylabel=plain(ylabel))
    ax.legend(lines, [plain(panel.title) for panel in panels], frameon=False)
    return ax.figure


def _draw(panel: Panel, ax: Any, colour: str) -> Any:
    band = panel.band
    ax.axhline(0, **ZERO_LINE)
    for one in [band] if panel.inner is None else [band, panel.inner]:
        ax.fill_between(one.index, one["lower"], one["upper"], color=colour, alpha=0.22, linewidth=0, zorder=3)
    return ax.plot(band.index, band["estimate"], color=colour, marker="o" if len(band) < 10 else None, zorder=4)[0]
