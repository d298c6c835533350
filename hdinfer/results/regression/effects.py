"""The effects of a fit's terms: a row for each, and the plot for a paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice, check_fraction, nearest
from hdinfer.report import effect_plots, response_plots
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


def tidy_pairs(fit: SelectedFit, alpha: float) -> pd.DataFrame:
    if fit.pvalue_kind == "conditional" or not fit.has_several_responses:
        raise ValueError("by='pair' needs several numeric responses, and a fit that allows for the search: refit().")
    names, count, owners = [coded.name for coded in fit.coded], len(fit.responses), fit.refit.layout.owners
    table = pd.DataFrame({"response": np.tile(fit.responses, len(names)), "term": np.repeat(names, count)})
    coefficients = fit.tidy(alpha)
    for column in ("estimate", "se", "lower", "upper"):
        values = coefficients[column].to_numpy().reshape(count, -1).T
        own = (values[owners == term] for term in range(len(names)))
        table[column] = np.ravel([rows[0] if len(rows) == 1 else np.full(count, np.nan) for rows in own])
    table = table.assign(qvalue=fit.qvalues.ravel(), pvalue_kind=fit.pvalue_kind)
    return fit.dataset.located(table, table["term"].tolist())


def plot_effects(
    fit: SelectedFit, terms: str | Sequence[str] | None, response: str | None, kind: str, alpha: float, ax: Any
) -> Any:
    check_fraction("alpha", alpha)
    numbers, layout = _numbers(fit, terms), fit.refit.layout
    has_curves = any(layout.effects[term].curve or layout.effects[term].varying for term in numbers)
    kind = _kind(fit, kind, response, has_curves)
    marks = f"Dots: false discovery rate below {alpha:g}"
    if kind == "heatmap" and numbers:
        caption = marks if fit.terms or fit.pvalue_kind != "selective" else f"No finding. Kept terms. {marks}"
        has_sign = np.array([np.sum(layout.owners == term) == 1 for term in numbers])
        sizes = pd.DataFrame(fit.effect_sizes[numbers], [fit.coded[term].name for term in numbers], fit.responses)
        return response_plots.plot_heat_map(sizes, has_sign, fit.qvalues[numbers] < alpha, caption, ax)
    if has_curves:
        curves = Curves(fit)
        return curves.plot(curves.names_of(numbers, every=terms is not None), response, alpha, True, ax)
    owners, table = np.tile(layout.owners, len(fit.responses)), fit.tidy(alpha)
    rows = [row for term in numbers for row in np.flatnonzero(owners == term)]
    table = table.iloc[rows]
    if response is not None:
        table = table[table["response"] == fit.responses[fit.response_position(response)]]
    caption = f"{100 * (1 - alpha):g}% intervals{_CAPTIONS[fit.pvalue_kind]}"
    if fit.pvalue_kind == "selective" and not fit.terms:
        caption = f"No finding. Kept terms, with {100 * (1 - alpha):g}% intervals"
    if kind == "profile" and rows:
        passes = fit.qvalues[owners[rows], np.array(rows) // len(layout.owners)] < alpha
        return response_plots.plot_profiles(table, passes, f"{caption}\n{marks}", ax)
    absence = "There is no finding." if fit.pvalue_kind == "selective" else "The model has no terms."
    return effect_plots.plot_effects(table, fit.ratio_name, caption, absence, ax)


def _kind(fit: SelectedFit, kind: str, response: str | None, has_curves: bool) -> str:
    check_choice("kind", kind, ("auto", "forest", "heatmap", "profile"))
    shows_several = fit.has_several_responses and response is None
    if kind == "auto":
        return "forest" if not shows_several else "profile" if _are_ordered(fit) and not has_curves else "heatmap"
    if kind != "forest" and not shows_several:
        raise ValueError(f"kind={kind!r} compares several responses. For one, or for classes, use kind='forest'.")
    if kind == "profile" and has_curves:
        raise ValueError("A curve has no one coefficient to follow along the responses. Use kind='heatmap'.")
    return kind


def _are_ordered(fit: SelectedFit) -> bool:
    """Whether the names hold rising numbers that do more than count. Uneven ones may be mere IDs."""
    numbers = response_plots.positions_in_names(fit.responses)
    if numbers is None or len(steps := np.diff(numbers)) < 2 or (steps <= 0).any() or (steps == 1).all():
        return False
    return np.allclose(steps, steps[0]) or fit.are_neighbours_alike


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
