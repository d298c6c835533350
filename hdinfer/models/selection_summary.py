"""What the summary of a selection says, and the tables that the models choose from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hdinfer._messages import listing
from hdinfer.models.selected_fit import SelectedFit
from hdinfer.report.summary import build_summary, format_pvalue

_REMEDIES = 'For valid p-values use fit(inference="split") or multisplit().'


def summarise(
    fit: SelectedFit, table: pd.DataFrame, source: str, own_facts: Mapping[str, Any], own_notes: Sequence[str]
) -> Summary:
    """`source` names where the whole of `table` is to be found."""
    settings, names, is_split = fit.search.settings, fit.responses, fit.search.halves is not None
    facts: dict[str, Any] = {"Response": names[0]} if len(names) == 1 else {"Responses": len(names)}
    if fit.design.event is not None:
        facts["Event"] = fit.design.event
    facts |= own_facts
    facts["Method"] = f"{settings.method} + {settings.penalty}" if settings.penalty else settings.method
    facts["Criterion"] = settings.criterion or ("screening size" if settings.size is None else f"size={settings.size}")
    facts["Inference"] = "split" if is_split else "refit"
    facts["Rows"] = f"{len(fit.searched_rows)} + {len(fit.rows)}" if is_split else len(fit.rows)
    facts |= {"Candidates": fit.design.sample.candidates.n_usable, "Selected": len(fit.terms)}
    facts |= {"Df residuals": fit.refit.df_resid, "HBIC": fit.criterion("hbic")}
    notes = [*fit.cautions, *own_notes, *_data_notes(fit), _inference_note(fit)]
    return build_summary(f"{type(fit.model).__name__} results", facts, [(table, source)], notes)


def term_table(fit: SelectedFit, statistic: str = "F") -> pd.DataFrame:
    table = fit.term_tests.set_axis([statistic, "df", "P(no effect)"], axis=1)
    return table.assign(**{"P(no effect)": table["P(no effect)"].map(format_pvalue)})


def coefficient_table(fit: SelectedFit, alpha: float) -> pd.DataFrame:
    table = fit.tidy(alpha).set_index("term")[["estimate", "se", "statistic", "pvalue", "lower", "upper"]]
    letter = "z" if np.isinf(fit.refit.df_inference) else "t"
    headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return table.assign(pvalue=table["pvalue"].map(format_pvalue)).set_axis(headers, axis=1)


def _data_notes(fit: SelectedFit) -> list[str]:
    notes = []
    if not fit.terms:
        notes.append("No candidate was selected.")
    if fit.design.kept:
        notes.append(f"Always in the model: {listing(coded.name for coded in fit.design.kept)}.")
    if len(aliased := fit.all_labels[~fit.refit.layout.used]):
        notes.append(f"Left out of the refit because other columns determine them: {listing(aliased)}.")
        notes[-1] += " Estimates and tests of those others are relative to them."
    if fit.search.path.truncated:
        notes.append("The search ended at its size limit; a larger max_size may find more.")
    return notes + fit.design.notes


def _inference_note(fit: SelectedFit) -> str:
    if fit.search.halves is not None:
        return (
            "Split-sample inference: one half of the rows selected the terms, and the held-out half gave all "
            "estimates and p-values. They are valid after selection, one term at a time."
        )
    if fit.search.settings.criterion is None and fit.terms:
        return (
            "Warning: the number of terms was forced, so pure noise would be selected too. P-values are "
            f"conditional on the selected model, and far too small. {_REMEDIES}"
        )
    return f"P-values are conditional on the selected model, so those of selected terms are too small. {_REMEDIES}"
