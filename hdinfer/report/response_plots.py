"""Effects on many responses: a heat map, and profiles along responses that have an order."""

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
    """The distinct numbers of names that differ in nothing else, such as day_0, day_7 and day_14."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(str(name)))]
    if len(matches) < len(names) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    numbers = np.array([float(match[2]) for match in matches])
    return numbers if len(set(numbers)) == len(numbers) else None


def plot_heat_map(sizes: pd.DataFrame, has_sign: Array, passes: Array, caption: str, ax: Any) -> Any:
    """`sizes` has a row per term and a column per response, and `passes` marks some of its cells."""
    n_terms, count = sizes.shape
    ax = axes(ax, (np.clip(3.5 + 0.2 * count, 6.0, 12.0), 2.6 + 0.3 * n_terms))
    limit = np.nanmax(np.abs(sizes.to_numpy()), initial=0.0) or 1.0
    shown, images = {"vmax": limit, "aspect": "auto", "interpolation": "nearest"}, {}
    # A size without a sign gets colours of its own, or it would read as a positive effect.
    if has_sign.any():
        signed = np.where(has_sign[:, None], sizes, np.nan)
        images["standardised effect"] = ax.imshow(signed, cmap="RdBu_r", vmin=-limit, **shown)
    if not has_sign.all():
        unsigned = np.where(has_sign[:, None], np.nan, sizes)
        images["standardised size, without sign"] = ax.imshow(unsigned, cmap="Greens", vmin=0, **shown)
    rows, columns = np.nonzero(passes)
    ax.plot(columns, rows, "o", color="k", markeredgecolor="w", markersize=6 if count <= _MAX_NAMED else 4)
    name_rows(ax, sizes.index)
    named = _named(np.arange(count), np.argsort(-passes.sum(axis=0), kind="stable"))
    ax.set_xticks(named, [plain(sizes.columns[place], 20) for place in named], rotation=90, fontsize=8)
    ax.set(ylim=(n_terms - 0.5, -0.5), title=caption)
    for label, image in images.items():
        ax.figure.colorbar(image, ax=ax, label=label, pad=0.02)
    return ax.figure


def plot_profiles(table: pd.DataFrame, passes: Array, caption: str, ax: Any) -> Any:
    """`table` has rows of `tidy`, and `passes` marks some of them."""
    ax, names = axes(ax, (7.2, 4.2)), table["response"].unique()
    positions = positions_in_names(names)
    places = np.arange(len(names)) if positions is None else positions
    order = np.argsort(places)
    for term, rows in table.assign(passes=passes).groupby("term", sort=False):
        own, along = rows.iloc[order], places[order]
        (line,) = ax.plot(along, own["estimate"], label=plain(term), linewidth=1.4)
        ax.fill_between(along, own["lower"], own["upper"], color=line.get_color(), alpha=0.12, linewidth=0)
        ax.plot(along[own["passes"]], own["estimate"][own["passes"]], "o", color=line.get_color(), markersize=4)
    ax.axhline(0, **ZERO_LINE)
    named = _named(places, order, _MAX_NAMED // 2)
    ax.set_xticks(places[named], [plain(name, 20) for name in names[named]], rotation=90, fontsize=8)
    ax.set(ylabel="coefficient", title=caption)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    return ax.figure


def _named(places: Array, preferred: Array, most: int = _MAX_NAMED) -> list[int]:
    """The responses that get a label, in order of preference but no closer together than labels fit."""
    gap, named = np.ptp(places) / most, list[int]()
    for response in preferred.tolist():
        if all(abs(places[response] - places[other]) >= gap for other in named):
            named.append(response)
    return sorted(named)
