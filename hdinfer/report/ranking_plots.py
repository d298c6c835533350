"""Plots of a ranking."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from hdinfer.report.canvas import BLUE, GREY, axes, name_rows, row_axes, say


def plot_scores(best: pd.Series, label: str, ax: Any) -> Any:
    ax = row_axes(ax, len(best))
    if best.empty:
        return say(ax, "No candidate has a score.")
    ax.barh(range(len(best)), best, color=BLUE)
    name_rows(ax, best.index)
    ax.set(xlabel=textwrap.fill(label, 36), title=f"The top {len(best)} candidates")
    return ax.figure


def plot_scree(eigenvalues: np.ndarray, n_factors: int, ax: Any) -> Any:
    ax = axes(ax)
    shown = eigenvalues[: max(20, n_factors + 5)]
    ranks = np.arange(1, len(shown) + 1)
    ax.plot(ranks, shown, "o-", color=GREY)
    ax.plot(ranks[:n_factors], shown[:n_factors], "o", color=BLUE, markersize=8, label=f"factors removed: {n_factors}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="component", ylabel="eigenvalue of the correlation matrix", ylim=(0, None), title="Scree plot")
    ax.legend(frameon=False)
    return ax.figure
