"""What all plots share: loading matplotlib late, colours, and labels that stay text."""

from typing import Any

BLUE, ORANGE, GREY = "#1f5fa8", "#d9661f", "#8a8f98"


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
