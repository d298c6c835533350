"""The forest plot: estimates with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer.report.canvas import BLUE, GREY, ZERO_LINE, axes, name_rows, plain, say
from hdinfer.report.summary import format_interval

#: As many responses as matplotlib has colours are told apart.
_MAX_NAMED = 10
#: The share of a row's height over which its responses spread.
_SPREAD = 0.7
#: Logarithms of ratios are cut off here, where a logarithmic axis still works.
_LARGEST_LOG = 200.0
#: Ratios that span less than this factor get ticks between the powers of ten.
_NARROW = 1000


def plot_effects(table: pd.DataFrame, ratio: str | None, caption: str, absence: str, ax: Any) -> Any:
    """`table` has rows of `tidy`. With the name of a `ratio`, coefficients are drawn as their exponentials."""
    terms, responses = pd.Index(table["term"].unique()), table["response"].unique()
    ax = axes(ax, (7.2, 1.5 + (0.3 + 0.08 * min(len(responses), _MAX_NAMED)) * max(len(terms), 3)))
    if table.empty:
        return say(ax, absence)
    values = table[["estimate", "lower", "upper"]]
    values = np.exp(values.clip(-_LARGEST_LOG, _LARGEST_LOG)) if ratio else values
    offsets = _SPREAD * ((np.arange(len(responses)) + 0.5) / len(responses) - 0.5)
    is_named = len(responses) <= _MAX_NAMED
    for number, (response, offset) in enumerate(zip(responses, offsets, strict=True)):
        own = (table["response"] == response).to_numpy()
        rows, part = terms.get_indexer(table["term"][own]) + offset, values[own]
        colour = BLUE if len(responses) == 1 or not is_named else f"C{number}"
        ax.hlines(rows, part["lower"], part["upper"], colour if is_named else GREY, linewidth=1.6 if is_named else 0.4)
        ax.plot(part["estimate"], rows, "o", color=colour, markersize=5 if is_named else 1.5, label=plain(response))
    ax.axvline(1 if ratio else 0, **ZERO_LINE)
    if ratio:
        _scale_ratios(ax)
    name_rows(ax, terms)
    ax.set(xlabel=ratio or "coefficient", title=caption)
    if len(responses) == 1:
        _write_values(values, ax)
    elif is_named:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    else:
        ax.set_xlabel(f"{ratio or 'coefficient'}, a line for each of {len(responses)} responses")
    return ax.figure


def _scale_ratios(ax: Any) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < _NARROW * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(6))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _write_values(values: pd.DataFrame, ax: Any) -> None:
    for row, numbers in enumerate(values.itertuples(index=False)):
        place = {"xycoords": ("axes fraction", "data"), "xytext": (8, 0), "textcoords": "offset points"}
        ax.annotate(format_interval(*numbers), (1, row), va="center", fontsize=9, **place)
