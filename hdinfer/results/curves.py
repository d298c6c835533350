"""Confidence bands and their plots, for the additive and the varying-coefficient results."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, listing, nearest, warn
from hdinfer._typing import Array, Data
from hdinfer.design.effects import FEW_VALUES, FINE_POINTS, INTERCEPT
from hdinfer.formula.constraints import parse_constraints
from hdinfer.inference.bands import Part, curve_band
from hdinfer.report import curve_plots
from hdinfer.results.selected_fit import SelectedFit, warn_if_outside

#: A curve is shown on so many. A simultaneous band must hold on all of the finer grid.
_GRID_POINTS = 101
_MAX_PANELS = 12


class Curves:
    def __init__(self, fit: SelectedFit) -> None:
        self._fit, layout = fit, fit.refit.layout
        #: Each curve's term number and column.
        self._places: dict[str, tuple[int, int]] = {}
        for number, coded in enumerate(fit.coded):
            if number in layout.owners and len(coded.labels) == 1:
                self._places[coded.name] = number, 0
            elif number in layout.owners and layout.baseline is not None:
                self._places |= {label: (number, column) for column, label in enumerate(coded.labels)}
        if layout.baseline is not None and layout.intercept:
            self._places["Intercept"] = INTERCEPT, 0

    def band(
        self, term: str, at: Data, response: str | None, alpha: float, simultaneous: bool, assume_smooth: bool = False
    ) -> pd.DataFrame:
        check_fraction("alpha", alpha)
        parts = self._parts(str(term))
        name, observed = self._argument(number := parts[0].term)
        layout, refit, position = self._fit.plain.layout, self._fit.plain, 0
        if response is not None:
            position = self._fit.response_position(response)
        elif refit.n_predictors > 1:
            raise ValueError(f"Each class has its own curve. Choose with response=: {listing(self._fit.responses)}.")
        else:
            refit = self._fit.of_mean_response
        grid = _grid(observed, _GRID_POINTS) if at is None else np.array(at, dtype=float).ravel()
        if not np.isfinite(grid).all():
            raise ValueError("at must hold finite numbers.")
        warn_if_outside([(name, layout.baseline or layout.effects[number].curve, grid)])
        if any(self._is_flat_for_lack_of_rows(part.term) for part in parts):
            warn(
                f"Too few rows carry {term!r} to tell how it changes with {name}, so it was fitted as a constant. "
                "Its band holds only where those rows lie."
            )
        whole = _grid(observed, FINE_POINTS) if simultaneous else None
        band = curve_band(refit, self._fit.selection, parts, position, grid, whole, alpha, assume_smooth)
        return pd.DataFrame(band._asdict(), index=pd.Index(grid, name=name))

    def names_of(self, numbers: Sequence[int], *, every: bool) -> list[str]:
        """The curves of some terms: `every` one, or as many as fit a figure."""
        names = [name for number in numbers for name, (own, _) in self._places.items() if own == number]
        return names if every else names[:_MAX_PANELS]

    def edf(self) -> pd.Series:
        refit = self._fit.refit
        names = {INTERCEPT: "Intercept"} if "Intercept" in self._places else {}
        names |= {number: coded.name for number, coded in enumerate(self._fit.coded)}
        sums = [refit.edf[refit.layout.owners == number].sum() for number in names]
        return pd.Series(sums, pd.Index(names.values(), name="term", dtype=str), dtype=float, name="edf")

    def averages(self) -> pd.Series:
        """Each varying coefficient's mean over the rows of the refit."""
        refit, averages = self._fit.refit, {}
        for name, (number, column) in self._places.items():
            functions = refit.curve_functions(number, self._fit.sample.side["index"], column)
            averages[name] = refit.estimate(functions.mean(axis=0, keepdims=True)).value[0, 0]
        return pd.Series(averages, dtype=float)

    def plot(
        self, terms: str | Sequence[str] | None, response: str | None, alpha: float, simultaneous: bool, ax: Any
    ) -> Any:
        if terms is None:
            terms = [name for name, (number, _) in self._places.items() if self._is_worth_drawing(number)]
            terms = terms[:_MAX_PANELS] or [name for name in self._places if name == "Intercept"]
        elif isinstance(terms, str):
            terms = [terms]
        by_class = response is None and self._fit.refit.n_predictors > 1
        shows_all = response is None and len(self._fit.responses) > 1 and not by_class
        panels, is_penalized = [], self._fit.refit.smooth is not None
        for term, own in product(terms, self._fit.responses if by_class else [response]):
            band, part = self.band(term, None, own, alpha, simultaneous), self._parts(str(term))[0]
            every = self._of_each_response(part.term, part.column, band.index.to_numpy()) if shows_all else None
            title = f"{own}: {term}" if by_class else term
            inner = self.band(term, None, own, alpha, simultaneous, True) if is_penalized else None
            panels.append(curve_plots.Panel(title, band, self._argument(part.term)[1], every, inner))
        caption = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} bands"
        if shows_all:
            caption += " for the mean curve"
        if self._fit.selection.chosen:
            caption += ", allowing for the selection"
        if is_penalized:
            caption += "\ndark: if the curves are as smooth as fitted"
        return curve_plots.plot_curves(panels, self._axis_label(response), caption, ax)

    def _of_each_response(self, number: int, column: int, grid: Array) -> pd.DataFrame:
        refit = self._fit.refit
        values = refit.estimate(refit.curve_functions(number, grid, column)).value
        return pd.DataFrame(values, columns=self._fit.responses)

    def _axis_label(self, response: str | None) -> str:
        if self._fit.refit.layout.baseline is not None:
            return "coefficient"
        return "effect" if response is None else f"effect on {response}"

    def _is_flat_for_lack_of_rows(self, number: int) -> bool:
        layout = self._fit.refit.layout
        varying = None if number == INTERCEPT else layout.effects[number].varying
        return varying is not None and layout.baseline is not None and varying.df == 1 < layout.baseline.df

    def _is_worth_drawing(self, number: int) -> bool:
        constant = self._fit.are_constant
        return number != INTERCEPT and not (number < len(constant) and constant[number])

    def _parts(self, text: str) -> list[Part]:
        """Of a curve's name, or of a contrast such as "a - b"."""
        if text in self._places:
            return [Part(*self._places[text])]
        if text in self._fit.dataset.names or not re.search(r"[-+*/]", text):
            raise ValueError(self._why_absent(text))
        if self._fit.refit.layout.baseline is None:
            raise ValueError(f"{self._why_absent(text)} Curves of different variables have no contrast.")
        weights, targets = parse_constraints(text, list(self._places), self._why_absent)
        if len(weights) > 1 or targets.any() or not weights.any() or not np.isfinite(weights).all():
            raise ValueError(f'A contrast is one weighted sum of curves, such as "a - b"; got {text!r}.')
        return [Part(*place, weight) for place, weight in zip(self._places.values(), weights[0], strict=True) if weight]

    def _why_absent(self, name: str) -> str:
        if name in self._fit.dataset.names and all(name != coded.name for coded in self._fit.coded):
            return f"{name!r} was not selected, so it has no curve. Name it in refit(), or put it in keep()."
        return f"There is no curve for {name!r}. {nearest(name, self._places)}"

    def _argument(self, number: int) -> tuple[str, Array]:
        """The name and observed values of the variable that a curve is a function of."""
        layout = self._fit.refit.layout
        return self._fit.coded[number].name if layout.baseline is None else self._fit.index_name, layout.argument(
            number
        )


def _grid(observed: Array, n_points: int) -> Array:
    distinct = np.unique(observed) + 0.0  # Rounded data has zeros of both signs, and either could be shown.
    return distinct if len(distinct) <= FEW_VALUES else np.linspace(distinct[0], distinct[-1], n_points)
