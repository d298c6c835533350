"""Plots of a selection: its findings, its path and its screes, its stability, and its coefficient network."""

from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.report.canvas import BLUE, GREY, ORANGE, axes, label_data_order, name_rows, plain, row_axes, say

#: The most steps of a path, and the most findings, that are named.
_MAX_NAMES, _MAX_FINDINGS = 25, 16
#: The labels of a path: how many have room to slant, the characters in one, and the height that each of those needs.
_MAX_SLANTED, _LONGEST_STEP, _INCHES_PER_CHARACTER = 16, 44, 0.045
#: Among more candidates than this, only those with a visible probability are drawn.
_MAX_POINTS, _VISIBLE = 20_000, 0.002
#: Matplotlib's colours without its grey, which is for the other candidates.
_COLOURS, _MARKERS = [f"C{number}" for number in (0, 1, 2, 3, 4, 5, 6, 8, 9)], "os^D"


def plot_findings(inclusion: pd.Series, findings: pd.DataFrame, ax: Any) -> Any:
    ax = axes(ax, (7.6, 4.0))
    if inclusion.isna().all():
        return say(ax, "The model has no candidates.")
    # Nearly all of a wide matrix lies on the axis, and drawing it would only be slow.
    shown = np.flatnonzero((inclusion > _VISIBLE) | (len(inclusion) <= _MAX_POINTS))
    ax.axhline(0, color=GREY, linewidth=1)
    ax.plot(shown + 1, inclusion.iloc[shown], ".", color=GREY, markersize=4)
    lines = []
    for number, (lead, terms) in enumerate(findings["terms"].items()):
        places, label = inclusion.index.get_indexer(terms), plain(lead, 22)
        if len(terms) > 1:
            label += f" + {len(terms) - 1}"
        marker = _MARKERS[number // len(_COLOURS) % len(_MARKERS)]
        colour = _COLOURS[number % len(_COLOURS)]
        lines += ax.plot(places + 1, inclusion.iloc[places], marker, markersize=6, color=colour, label=label)
    ax.set(xlim=(0.5 - 0.01 * len(inclusion), 0.5 + 1.01 * len(inclusion)), ylim=(-0.03, 1.03))
    ax.set(ylabel="probability of being active", title="Findings" if lines else "No findings")
    label_data_order("candidate", ax)
    if lines:
        title = "lead + other terms"
        if len(lines) > _MAX_FINDINGS:
            title += f"\n(first {_MAX_FINDINGS} of {len(lines)})"
        style = {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": 8}
        ax.legend(handles=lines[:_MAX_FINDINGS], title=title, **style)
    return ax.figure


def plot_path(path: pd.DataFrame, models: list[list[str]], column: str, chosen: int, ax: Any) -> Any:
    """`models` holds the terms of each row of `path`."""
    x, y = path["size"].to_numpy(), path[column].to_numpy()
    steps = _steps(models) if x.max() <= _MAX_NAMES and path["size"].is_unique else []
    ax = axes(ax, (6.4, 3.6 + _INCHES_PER_CHARACTER * max(map(len, steps), default=0)))
    if path[column].isna().all():
        return say(ax, "The search took no step.")
    ax.plot(x, y, "o-", color=GREY, markersize=4)
    ax.plot(x[: chosen + 1], y[: chosen + 1], "o-", color=BLUE, markersize=5)
    ax.axvline(x[chosen], color=ORANGE, linestyle="--", linewidth=1, label=f"selected size: {x[chosen]}")
    if steps:
        rotation = 45 if x.max() <= _MAX_SLANTED else 90
        ax.set_xticks(x, steps, rotation=rotation, rotation_mode="anchor", ha="right", va="center", fontsize=8)
        has_swaps = any(not set(before) <= set(after) for before, after in pairwise(models))
        ax.set_xlabel("term added, or terms that enter (+) and leave (-)" if has_swaps else "term added")
    else:
        ax.locator_params(axis="x", integer=True)
        ax.set_xlabel("model size")
    label = {"score": "score of the added term", "strict": "strict criterion"}.get(column, column.upper())
    ax.set(ylabel=label, title="Selection path")
    ax.legend(frameon=False)
    return ax.figure


def _steps(models: list[list[str]]) -> list[str]:
    """One line for each model, on how it differs from the one before. A joint search may drop a term and retake it."""
    lines, entries = ["(none)"], Counter[str]()
    for before, after in pairwise(models):
        new = [term for term in after if term not in before]
        entries.update(new)
        entered = [plain(term, 24) + (f" (entry {entries[term]})" if entries[term] > 1 else "") for term in new]
        left = [plain(term, 24) for term in before if term not in after]
        changes = [f"+{name}" for name in entered] + [f"-{name}" for name in left]
        line = " ".join(changes)
        if len(entered) == 1 and not left:
            line = entered[0]
        elif len(line) > _LONGEST_STEP:
            line = f"{changes[0]} … {len(entered)} in, {len(left)} out"
        lines.append(line)
    return lines


def plot_scree(scores: Array, elbow: int, threshold: float, best: str, label: str, step: int, ax: Any) -> Any:
    """`scores` fall from that of the term `best`, and `elbow` is a place among them."""
    ax, ranks = axes(ax), np.arange(1, len(scores) + 1)
    if not len(scores):
        return say(ax, "No candidate is left to score.")
    ax.plot(ranks, scores, color=GREY)
    ax.plot(1, scores[0], "o", color=BLUE, label=f"best: {plain(best)}")
    if np.isfinite(threshold):
        ax.plot(ranks[[0, -1]], scores[[0, -1]], ":", color=GREY, linewidth=1)
        ax.plot(ranks[elbow], scores[elbow], "D", color=ORANGE, label=f"elbow: rank {ranks[elbow]:,}")
        ax.axhline(threshold, color=ORANGE, linestyle="--", linewidth=1, label="threshold of the elbow rule")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="rank of the candidate", ylabel=label, title=f"Scree of step {step}")
    ax.legend(frameon=False, loc="upper right")
    return ax.figure


def plot_stability(table: pd.DataFrame, top: int, ax: Any) -> Any:
    shown = table[table["frequency"] > 0].nlargest(top, "frequency")
    ax = row_axes(ax, len(shown))
    if shown.empty:
        return say(ax, "No term was ever selected.")
    for stable, colour, label in ((True, BLUE, "stable: at most 1 false term expected"), (False, GREY, "not stable")):
        rows = np.flatnonzero((shown["expected_false"] <= 1) == stable)
        if len(rows):
            ax.barh(rows, shown["frequency"].iloc[rows], color=colour, label=label)
    name_rows(ax, shown.index)
    ax.set(xlim=(0, 1), xlabel="share of subsamples that select the term", title="Stability")
    ax.legend(frameon=False, loc="lower right")
    return ax.figure


def plot_network(nodes: list[str], edges: pd.DataFrame, ax: Any) -> Any:
    ax = axes(ax, (6.4, 6.0))
    if not nodes:
        return say(ax, "No term was selected.")
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    places = dict(zip(nodes, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    for source, target, r in edges[["source", "target", "correlation"]].itertuples(index=False):
        line = np.column_stack([places[source], places[target]])
        ax.plot(*line, color=BLUE if r > 0 else ORANGE, linewidth=3 * abs(r), alpha=0.7)
    crowded = len(nodes) > 12
    for (name, (x, y)), angle in zip(places.items(), np.degrees(angles), strict=True):
        ax.plot(x, y, "o", color="#333333")
        side = "left" if x.round(6) >= 0 else "right"
        style = {"rotation": angle + 180 if side == "right" else angle, "rotation_mode": "anchor"} if crowded else {}
        centred = not crowded and abs(x) < 0.1
        ax.text(1.1 * x, 1.1 * y, plain(name, 18), ha="center" if centred else side, va="center", fontsize=9, **style)
    if len(edges):
        ax.plot([], [], color=BLUE, label="positive")
        ax.plot([], [], color=ORANGE, label="negative")
        ax.legend(frameon=False, loc="lower right", title="correlation")
    title = "Terms whose effects move together" if len(edges) else "No two terms' effects clearly move together"
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.7, 1.7), aspect="equal", title=title)
    ax.set_axis_off()
    return ax.figure
