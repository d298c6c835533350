"""Plots of very many p-values: Manhattan, locus, Q-Q and volcano. Each takes them as `heights`, their -log10."""

import textwrap
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hdinfer.report.canvas import BLUE, GREY, ORANGE, ZERO_LINE, axes, label_data_order, plain, say, scale_differences
from hdinfer.report.genome import lay_out
from hdinfer.report.labels import name_points, spaced_ticks

#: This many of the highest points are always drawn. Of the rest, one is in each cell of a grid finer than a marker.
_ALWAYS_DRAWN, _GRID = 5000, (800, 400)
#: Of the marked points: how many are named, and how many are drawn large.
_MAX_NAMED, _MAX_PROMINENT = 10, 30
#: Room above the highest point for its name, as a share of its height.
_HEADROOM = 0.12
_NOTHING = "There is nothing to test."


@dataclass(frozen=True)
class Marks:
    """The names of the points to highlight and name, of those to highlight more faintly, and what each kind is."""

    leads: Collection[str] = ()
    lead_label: str = ""
    others: Collection[str] = ()
    other_label: str = ""


def plot_manhattan(
    heights: pd.Series, test: str, variants: pd.DataFrame | None, marks: Marks, alpha: float, ax: Any
) -> Any:
    ax, y = axes(ax, (9.0, 4.0)), heights.to_numpy()
    if heights.isna().all():
        return say(ax, _NOTHING)
    genome = None if variants is None else lay_out(heights.index, variants)
    x = np.arange(1.0, len(y) + 1) if genome is None else genome.places
    is_odd = np.zeros(len(y), dtype=bool) if genome is None else genome.numbers % 2 == 1
    for part, colour in ((~is_odd, BLUE), (is_odd, GREY)):
        _draw(x[part], y[part], ax, color=colour, markersize=_marker_size(len(y)))
    line, label = np.log10(heights.count() / alpha), f"Bonferroni's {alpha:g} for {heights.count():,} tests"
    ax.axhline(line, color="k", linewidth=0.7, linestyle="--", label=label)
    ax.margins(x=0.015)
    _annotate(x, heights, max(line, heights.max()), test, marks, ax)
    if genome is None:
        label_data_order(heights.index.name, ax)
    else:
        spaced_ticks(genome.centres, [plain(name, 12) for name in genome.names], ax)
        ax.set_xlabel("chromosome")
    return ax.figure


def plot_locus(
    heights: pd.Series, test: str, variants: pd.DataFrame, linkage: np.ndarray, term: str, marks: Marks, ax: Any
) -> Any:
    """`linkage` is each variant's squared correlation with the `term`."""
    ax, x, order = axes(ax, (7.5, 4.2)), variants["position"].to_numpy(dtype=float), np.argsort(linkage)
    if heights.isna().all():
        return say(ax, _NOTHING)
    style = {"cmap": "viridis", "vmin": 0, "vmax": 1, "s": 16, "rasterized": len(x) > _ALWAYS_DRAWN}
    points = ax.scatter(x[order], heights.to_numpy()[order], c=linkage[order], **style)
    ax.figure.colorbar(points, ax=ax, label=f"$r^2$ with {plain(term, 22)}")
    # Rings leave the colours to be seen.
    for names, label, size in ((marks.leads, marks.lead_label, 11), (marks.others, marks.other_label, 7.5)):
        if (own := heights.index.isin(names)).any():
            ring = {"color": ORANGE, "markerfacecolor": "none", "markersize": size, "label": label}
            _draw(x[own], heights.to_numpy()[own], ax, **ring)
    _annotate(x, heights, max(heights.max(), 1.0), test, Marks(), ax)
    named, places = heights.index.isin([term, *marks.leads]) & heights.notna(), np.column_stack([x, heights])
    name_points(places[named], [plain(name, 22) for name in heights.index[named]], places[heights.notna()], ax)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(f"position on chromosome {plain(variants['chromosome'].iloc[0], 12)}")
    return ax.figure


def plot_volcano(heights: pd.Series, test: str, differences: pd.Series, label: str, marks: Marks, ax: Any) -> Any:
    ax, x = axes(ax, (6.4, 4.8)), differences.to_numpy()
    scale_differences(x, label, ax)
    _draw(x, heights.to_numpy(), ax, color=GREY, markersize=_marker_size(len(x)))
    ax.axvline(0, **ZERO_LINE)
    _annotate(x, heights, max(heights.max(), 1.0), test, marks, ax)
    return ax.figure


def plot_qq(heights: pd.Series, test: str, ax: Any) -> Any:
    ax, observed = axes(ax, (5.2, 4.8)), -np.sort(-heights.dropna().to_numpy())
    if not (count := len(observed)):
        return say(ax, _NOTHING)
    expected = -np.log10(np.arange(1, count + 1) / (count + 1))
    ranks = np.unique(np.geomspace(1, count, 200).round().astype(int))
    low, high = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, level)) for level in (0.975, 0.025))
    band = "pointwise 95% band for independent null tests"
    ax.fill_between(expected[ranks - 1], low, high, color=GREY, alpha=0.3, linewidth=0, label=band)
    ax.plot([0, expected[0]], [0, expected[0]], color="k", linewidth=0.7)
    _draw(expected, observed, ax, color=BLUE, markersize=3)
    ax.set(xlim=(0, None), ylim=(0, None), xlabel=r"expected $-\log_{10} p$")
    _label_heights(test, ax)
    ax.set_title(f"Inflation factor λ = {inflation(observed):.2f}, over {count:,} tests")
    ax.legend(frameon=False, loc="upper left", fontsize=8)
    return ax.figure


def inflation(heights: np.ndarray) -> float:
    """The median of the chi-squared statistics on one degree of freedom with these p-values, over its null value."""
    middle = np.sort(heights)[[(len(heights) - 1) // 2, len(heights) // 2]]
    return float(np.mean(special.ndtri_exp(-middle * np.log(10) - np.log(2)) ** 2) / special.chdtri(1, 0.5))


def _annotate(x: np.ndarray, heights: pd.Series, top: float, test: str, marks: Marks, ax: Any) -> None:
    """The marks, the vertical axis and the legend."""
    y = heights.to_numpy()
    leads, others = (np.flatnonzero(heights.index.isin(names) & ~np.isnan(y)) for names in (marks.leads, marks.others))
    if len(leads):
        size = 5.5 if len(leads) <= _MAX_PROMINENT else _marker_size(len(y))
        _draw(x[leads], y[leads], ax, color=ORANGE, markersize=size, zorder=4, label=marks.lead_label)
    if len(others):
        hollow = {"color": ORANGE, "markerfacecolor": "w", "markersize": 5}
        _draw(x[others], y[others], ax, zorder=3.8, label=marks.other_label, **hollow)
    ax.set_ylim(0, (1 + _HEADROOM) * top)
    _label_heights(test, ax)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize=8, borderaxespad=0)
    best = leads[np.argsort(-y[leads], kind="stable")[:_MAX_NAMED]]
    points, names = np.column_stack([x, y]), [plain(name, 22) for name in heights.index[best]]
    name_points(points[best], names, points[np.r_[leads, others]], ax)


def _label_heights(test: str, ax: Any) -> None:
    ax.set_ylabel(r"$-\log_{10} p$, unadjusted" + "\n" + textwrap.fill(test, 48), fontsize=9)


def _marker_size(count: int) -> float:
    return 2.5 if count > 1000 else 3.5


def _draw(x: np.ndarray, y: np.ndarray, ax: Any, **style: Any) -> None:
    shown = np.flatnonzero(~np.isnan(y))
    if len(shown) > _ALWAYS_DRAWN:
        order = shown[np.argpartition(-y[shown], _ALWAYS_DRAWN)]
        highest, bulk = order[:_ALWAYS_DRAWN], order[_ALWAYS_DRAWN:]
        across = ax.xaxis.get_transform().transform(x[bulk])
        cells = _bins(across, _GRID[0]) * (_GRID[1] + 1) + _bins(y[bulk], _GRID[1])
        shown = np.r_[bulk[np.unique(cells, return_index=True)[1]], highest]
    ax.plot(x[shown], y[shown], "o", rasterized=len(shown) > _ALWAYS_DRAWN, **style)


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    return (count * (values - values.min()) / (np.ptp(values) or 1.0)).astype(np.intp)
