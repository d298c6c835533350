"""Effects on many responses: a heat map, and profiles along responses that have an order."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.report.canvas import ZERO_LINE, axes, name_rows, plain

#: Beyond this many responses, only some are named: first those of the pairs that pass.
_MAX_NAMED = 60
_NUMBERED = re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*)")


def positions_in_names(names: Sequence[Any]) -> Array | None:
    """The rising numbers of names that differ in nothing else, such as day_0, day_7 and day_14."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(str(name)))]
    if len(matches) < len(names) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    numbers = np.array([float(match[2]) for match in matches])
    return numbers if (np.diff(numbers) > 0).all() else None


def plot_heat_map(sizes: pd.DataFrame, passes: Array, caption: str, ax: Any) -> Any:
    """`sizes` has a row per term and a column per response, and `passes` marks some of its cells."""
    n_terms, count = sizes.shape
    ax = axes(ax, (np.clip(3.5 + 0.2 * count, 6.0, 12.0), 2.6 + 0.3 * n_terms))
    limit = np.nanmax(np.abs(sizes.to_numpy()), initial=0.0) or 1.0
    image = ax.imshow(sizes, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    rows, columns = np.nonzero(passes)
    ax.plot(columns, rows, "o", color="k", markeredgecolor="w", markersize=6 if count <= _MAX_NAMED else 4)
    name_rows(ax, sizes.index)
    named = _named(passes.sum(axis=0) > 0)
    ax.set_xticks(named, [plain(sizes.columns[place], 20) for place in named], rotation=90, fontsize=8)
    ax.set(ylim=(n_terms - 0.5, -0.5), title=caption)
    ax.figure.colorbar(image, ax=ax, label="standardised effect", pad=0.02)
    return ax.figure


def plot_profiles(table: pd.DataFrame, passes: Array, caption: str, ax: Any) -> Any:
    """`table` has rows of `tidy`, and `passes` marks some of them."""
    ax, names = axes(ax, (7.2, 4.2)), table["response"].unique()
    positions = positions_in_names(names)
    places = np.arange(len(names)) if positions is None else positions
    for term, own in table.assign(passes=passes).groupby("term", sort=False):
        (line,) = ax.plot(places, own["estimate"], label=plain(term), linewidth=1.4)
        ax.fill_between(places, own["lower"], own["upper"], color=line.get_color(), alpha=0.12, linewidth=0)
        ax.plot(places[own["passes"]], own["estimate"][own["passes"]], "o", color=line.get_color(), markersize=4)
    ax.axhline(0, **ZERO_LINE)
    step = math.ceil(len(names) / (_MAX_NAMED / 2))
    ax.set_xticks(places[::step], [plain(name, 20) for name in names[::step]], rotation=90, fontsize=8)
    ax.set(ylabel="coefficient", title=caption)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    return ax.figure


def _named(is_marked: Array) -> list[int]:
    """The responses that get a label, no closer together than labels fit."""
    gap, named = math.ceil(len(is_marked) / _MAX_NAMED), list[int]()
    for place in np.argsort(~is_marked, kind="stable").tolist():
        if all(abs(place - other) >= gap for other in named):
            named.append(place)
    return sorted(named)
