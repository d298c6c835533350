"""What all plots share: loading matplotlib late, colours, and labels that stay text."""

from typing import Any

import numpy as np

BLUE, ORANGE, GREY = "#1f5fa8", "#d9661f", "#8a8f98"
ZERO_LINE = {"color": "k", "linewidth": 0.6, "linestyle": ":"}
#: A difference of this many times the median one, as raw counts have, would squeeze the rest into a line.
_WIDE_RANGE = 50


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as problem:
        raise ImportError("Plots need matplotlib. Install it, or hdinfer's 'plot' extra.") from problem
    return pyplot


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """The user's axes, or new ones."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def row_axes(ax: Any, n_rows: int) -> Any:
    """The user's axes, or new ones that are tall enough to name each row."""
    return axes(ax, (6.4, 1.6 + 0.22 * max(n_rows, 4)))


def plain(name: Any, limit: int = 30) -> str:
    """A name cut to length, with dollar signs that matplotlib will not read as mathematics."""
    text = str(name)
    return (text if len(text) <= limit else text[: limit - 1] + "…").replace("$", r"\$")


def say(ax: Any, message: str) -> Any:
    """A figure that states why there is nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax.figure


def name_rows(ax: Any, names: Any) -> None:
    """Label rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [plain(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


def label_data_order(what: object, ax: Any) -> None:
    """Label a horizontal axis that counts columns of the data."""
    ax.locator_params(axis="x", integer=True)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(f"{what}, in the order of the data")


def scale_differences(differences: np.ndarray, label: str, ax: Any) -> None:
    """Label the horizontal axis, and make it logarithmic away from zero if the differences span a wide range."""
    label, sizes = plain(label, 70), np.abs(differences)
    if 0 < (usual := np.median(sizes)) < sizes.max() / _WIDE_RANGE:
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        label += "\n(logarithmic away from zero)"
    ax.set_xlabel(label)
