"""Confidence bands and their plots, for the additive and the varying-coefficient results."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, nearest
from hdinfer._typing import Array, Data
from hdinfer.design.effects import INTERCEPT
from hdinfer.inference.bands import simultaneous_critical_value
from hdinfer.inference.least_squares import LeastSquares
from hdinfer.models.selection_results import SelectionResults
from hdinfer.report import curve_plots

_GRID_POINTS = 101
_FINE_POINTS = 500
#: A variable with no more values than this is shown at those values.
_FEW_VALUES = 8
_MAX_PANELS = 12


class CurveResults(SelectionResults):
    """Results in which terms have curves."""

    def conf_band(
        self, term: str, at: Data = None, *, response: str | None = None, alpha: float = 0.05, simultaneous: bool = True
    ) -> pd.DataFrame:
        """A term's curve with a confidence band.

        Args:
            term: A selected or kept term. For a factor whose effect varies, one of its columns.
            at: Where to evaluate the curve; by default an even grid over the observed range.
            response: With several responses, whose curve; by default the mean of their curves.
            alpha: One minus the confidence level.
            simultaneous: Whether the band holds for the whole curve at once, or point by point.

        Returns:
            `estimate`, `se`, `lower` and `upper`, indexed by the grid.
        """
        check_fraction("alpha", alpha)
        number, column = self._find_curve(str(term))
        name, observed = self._argument(number)
        layout, refit, position = self._refit.layout, self._refit, 0
        if response is not None:
            position = self._response_position(response)
        elif isinstance(refit, LeastSquares):
            refit = refit.of_combination(refit.responses.mean(axis=1, keepdims=True))
        grid = _grid(observed, _GRID_POINTS) if at is None else np.asarray(at, dtype=float).ravel()
        if not np.isfinite(grid).all():
            raise ValueError("at must hold finite numbers.")
        self._warn_if_outside([(name, layout.baseline or layout.effects[number].curve, grid)])
        estimate = refit.estimate(refit.curve_functions(number, grid, column))
        critical = refit.critical_value(alpha)
        if simultaneous:
            whole = refit.curve_functions(number, _grid(observed, _FINE_POINTS), column)
            critical = simultaneous_critical_value(whole, refit.unscaled, refit.df_inference, alpha)
        value, se = estimate.value[:, position], estimate.se[:, position]
        band = {"estimate": value, "se": se, "lower": value - critical * se, "upper": value + critical * se}
        return pd.DataFrame(band, index=pd.Index(grid, name=name))

    def plot_curves(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        response: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw curves with their bands, by default the first twelve. Returns the figure.

        With several responses and no `response`, each response's curve is a faint line behind their mean.
        `ax` is one set of axes for all curves, or one for each.
        """
        if terms is None:
            terms = [name for name, (number, _) in self._curves.items() if self._is_worth_drawing(number)]
            terms = terms[:_MAX_PANELS] or [name for name in self._curves if name == "Intercept"]
        shows_all = response is None and len(self._design.response_names) > 1
        panels = []
        for term in [terms] if isinstance(terms, str) else terms:
            band = self.conf_band(term, response=response, alpha=alpha, simultaneous=simultaneous)
            number, column = self._find_curve(str(term))
            every = self._refit.estimate(self._refit.curve_functions(number, band.index.to_numpy(), column)).value
            panels.append(curve_plots.Panel(term, band, self._argument(number)[1], every if shows_all else None))
        caption = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
        caption += " for the mean curve; grey: each response" * shows_all
        is_varying = self._refit.layout.baseline is not None
        ylabel = "coefficient" if is_varying else "effect" if response is None else f"effect on {response}"
        return curve_plots.plot_curves(panels, ylabel, caption, ax)

    @cached_property
    def _curves(self) -> dict[str, tuple[int, int]]:
        """Each curve's term number and column."""
        layout, curves = self._refit.layout, {}
        for number, coded in enumerate(self._coded):
            if number not in layout.owners:
                continue
            if len(coded.labels) == 1:
                curves[coded.name] = number, 0
            elif layout.baseline is not None:
                curves |= {label: (number, column) for column, label in enumerate(coded.labels)}
        return curves | ({"Intercept": (INTERCEPT, 0)} if layout.baseline is not None and layout.intercept else {})

    def _is_worth_drawing(self, number: int) -> bool:
        constant = self._design.sample.constant
        return number != INTERCEPT and not (number < len(constant) and constant[number])

    def _find_curve(self, term: str) -> tuple[int, int]:
        if term in self._curves:
            return self._curves[term]
        if term in self._design.names and term not in self.selected:
            raise ValueError(f"{term!r} was not selected, so it has no curve. Put it in keep() to fit one.")
        raise ValueError(f"There is no curve for {term!r}. {nearest(term, self._curves)}")

    def _argument(self, number: int) -> tuple[str, Array]:
        """The name and observed values of the variable that a curve is a function of."""
        layout = self._refit.layout
        if layout.index is not None:
            return self._index_name, layout.index
        return self._coded[number].name, layout.values[number][:, 0]


def _grid(observed: Array, n_points: int) -> Array:
    distinct = np.unique(observed)
    return distinct if len(distinct) <= _FEW_VALUES else np.linspace(distinct[0], distinct[-1], n_points)
