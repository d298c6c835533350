"""The effects of a fit's terms: a row for each, and the plot for a paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, nearest
from hdinfer.report import effect_plots
from hdinfer.results.curves import Curves
from hdinfer.results.selected_fit import SelectedFit

_CAPTIONS = {"selective": ", allowing for the selection", "split": ", from the held-out half", "fixed": ""}


def tidy_terms(fit: SelectedFit, alpha: float) -> pd.DataFrame:
    coefficients, owners = fit.tidy(alpha), np.tile(fit.refit.layout.owners, len(fit.responses))
    is_alone = ~pd.Series(owners).duplicated(keep=False).to_numpy()
    sizes = coefficients[["estimate", "se", "lower", "upper"]].set_axis(owners)[is_alone].reindex(range(len(fit.coded)))
    table = fit.term_tests.reset_index().join(sizes)
    table["edf"] = [float(fit.refit.edf[fit.refit.layout.owners == term].sum()) for term in table.index]
    table = table[["term", "estimate", "se", "statistic", "df", "edf", "pvalue", "lower", "upper"]]
    return fit.dataset.located(table.assign(pvalue_kind=fit.pvalue_kind), table["term"].tolist())


def plot_effects(
    fit: SelectedFit, terms: str | Sequence[str] | None, response: str | None, alpha: float, ax: Any
) -> Any:
    check_fraction("alpha", alpha)
    numbers, layout = _numbers(fit, terms), fit.refit.layout
    if any(layout.effects[term].curve or layout.effects[term].varying for term in numbers):
        curves = Curves(fit)
        return curves.plot(curves.names_of(numbers, every=terms is not None), response, alpha, True, ax)
    owners, table = np.tile(layout.owners, len(fit.responses)), fit.tidy(alpha)
    table = table.iloc[[row for term in numbers for row in np.flatnonzero(owners == term)]]
    if response is not None:
        table = table[table["response"] == fit.responses[fit.response_position(response)]]
    caption = f"{100 * (1 - alpha):g}% intervals{_CAPTIONS[fit.pvalue_kind]}"
    if fit.pvalue_kind == "selective" and not fit.terms:
        caption = f"No finding. Kept terms, with {100 * (1 - alpha):g}% intervals"
    absence = "There is no finding." if fit.pvalue_kind == "selective" else "The model has no terms."
    return effect_plots.plot_effects(table, fit.ratio_name, caption, absence, ax)


def _numbers(fit: SelectedFit, terms: str | Sequence[str] | None) -> list[int]:
    """By default the selected terms, and without any the kept ones."""
    numbers = {coded.name: number for number, coded in enumerate(fit.coded)}
    if terms is None:
        return list(range(len(fit.dataset.kept) if fit.terms else 0, len(fit.coded)))
    names = list(dict.fromkeys(map(str, [terms] if isinstance(terms, str) else terms)))
    for name in (name for name in names if name not in numbers):
        if name in fit.dataset.names:
            raise ValueError(f"{name!r} is neither kept nor a finding's lead. To draw it, name it in refit() first.")
        raise ValueError(f"Unknown term {name!r}. {nearest(name, numbers)}")
    return [numbers[name] for name in names]
