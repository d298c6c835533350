"""What the summary of a selection says, and the tables that the models choose from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing
from hdinfer._typing import Array, Summary
from hdinfer.design.effects import INTERCEPT
from hdinfer.inference.influence import decisive_rows
from hdinfer.inference.relatedness import form_by_row
from hdinfer.inference.sets.rules import LEVEL, Rule
from hdinfer.report.findings import DISAGREEMENT, findings_note, findings_section, unplaced_note
from hdinfer.report.summary import MAX_ROWS, NoteOnRows, Section, build_summary, format_pvalue
from hdinfer.results.notes import interaction_notes, relatedness_notes, response_facts, shares_note
from hdinfer.results.regression.constraint_tests import KIND_NOTES
from hdinfer.results.regression.findings import described, findings_table
from hdinfer.results.regression.genetic import genetic_notes
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.results.selective_fit import SelectiveFit

#: Findings take several passes over the data, which a summary of more values than this does not make unasked.
_MAX_VALUES_FOR_FINDINGS = 10**8
_TITLES = {
    "conditional": "Refit, conditional on the selection",
    "selective": "Refit, allowing for the selection",
    "split": "Refit on the held-out half",
    "fixed": "Fit",
}


def summarise(
    fit: SelectedFit,
    alpha: float,
    table: pd.DataFrame,
    source: str,
    own_facts: Mapping[str, Any],
    own_notes: Sequence[str],
) -> Summary:
    """`source` names where the whole of `table` is to be found."""
    facts = response_facts(fit.dataset) | dict(own_facts) | _search_facts(fit)
    findings, owners = _findings(fit, alpha), _owners(fit, table.index)
    notes = [*_inference_notes(fit), *fit.cautions, *_row_notes(fit), *_influence_notes(fit), *own_notes]
    tables, models = [], [[fit.dataset.names[term] for term in fit.terms]]
    if findings is not None:
        level = LEVEL if fit is not fit.origin else alpha
        tables.append(findings_section(findings, fit.ratio_name, level, alpha))
        notes.insert(0, findings_note(findings, level))
        notes[1:1] = _posterior_notes(fit, findings, level)
        models.append([*models[0], *findings.index])
        if fit is fit.origin:
            facts["Findings"] = len(findings)
            table = table.assign(finding=_marks(fit, owners, findings)) if fit.terms else table
    elif fit.has_candidates and fit is fit.origin:
        notes.insert(0, "For findings that allow for the search, call findings(). It reads the data up to four times.")
    if len(table) > MAX_ROWS:  # Where the table will be cut short, it is the kept terms that go.
        table = table.iloc[np.argsort(owners < len(fit.dataset.kept), kind="stable")]
    tables.append(Section(table, source, _TITLES[fit.pvalue_kind]))
    notes += [*_data_notes(fit), *interaction_notes(fit.dataset, models)]
    return build_summary(f"{fit.title} results", facts, tables, notes)


def term_table(fit: SelectedFit, statistic: str = "F") -> pd.DataFrame:
    table = fit.term_tests.set_axis([statistic, "df", "P(no effect)"], axis=1)
    # The pooled statistic says nothing of a p-value that one response may have earned.
    if fit.has_several_responses and (fit.selection.chosen or fit.search.settings.method == "adaptive"):
        table = table.drop(columns=statistic)
    return table.assign(**{"P(no effect)": table["P(no effect)"].map(format_pvalue)})


def coefficient_table(fit: SelectedFit, alpha: float) -> pd.DataFrame:
    table = fit.tidy(alpha)
    if fit.refit.n_predictors > 1:
        table["term"] = table["response"].astype(str) + ": " + table["term"]
    table = table.set_index("term")[["estimate", "se", "statistic", "pvalue", "lower", "upper"]]
    letter = "z" if np.isinf(fit.refit.covariance.df) else "t"
    headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = table.assign(pvalue=table["pvalue"].map(format_pvalue)).set_axis(headers, axis=1)
    # A chosen term's p-value does not follow from its ratio to the standard error.
    return table.drop(columns=letter).rename(columns={headers[3]: "P"}) if fit.selection.chosen else table


def _search_facts(fit: SelectedFit) -> dict[str, Any]:
    settings, facts, kind = fit.search.settings, dict[str, Any](), fit.pvalue_kind
    if fit.has_candidates and kind != "selective":
        facts["Method"] = f"{settings.method} + {settings.penalty}" if settings.penalty else settings.method
        usual = "union" if settings.method == "mis" else "screening size"
        size = usual if settings.size is None else f"size={settings.size}"
        facts["Criterion"] = settings.criterion or size
    if kind != "fixed":
        facts["Inference"] = "refit" if kind == "conditional" else kind
    facts["Rows"] = f"{len(fit.search.rows)} + {len(fit.rows)}" if kind == "split" else len(fit.rows)
    if fit.has_candidates:
        facts |= {"Candidates": fit.dataset.sample.candidates.n_usable, "Selected": len(fit.terms)}
    return facts | {"Df residuals": fit.df_resid, "HBIC": fit.criterion("hbic")}


def _findings(fit: SelectedFit, alpha: float) -> pd.DataFrame | None:
    """None where there are none to show. Beside other named terms they would give a term a second p-value."""
    if not fit.has_candidates:
        return None
    if isinstance(fit, SelectiveFit):
        return None if fit.found is None else described(fit, fit.found, Rule(alpha), fit)
    return findings_table(fit, Rule(alpha), None) if _affords_findings(fit) else None


def _posterior_notes(fit: SelectedFit, findings: pd.DataFrame, level: float) -> list[str]:
    posterior = fit.findings.posterior()
    notes = [] if posterior.chains_agree else [f"Warning: {DISAGREEMENT}"]
    if findings.empty:
        hurdles = zip(posterior.best, fit.findings.hurdles(posterior.best, [], Rule(level)), strict=True)
        if clear := [fit.dataset.names[term] for term, hurdle in hurdles if hurdle.margin >= 0]:
            notes.append(unplaced_note(clear))
    return notes


def _owners(fit: SelectedFit, rows: pd.Index) -> Array:
    """The term of each row of a table of terms or of coefficients, which may be those of classes."""
    owners = dict(zip(fit.labels, fit.refit.layout.owners, strict=True))
    if fit.refit.n_predictors > 1:
        owners |= {f"{own}: {label}": term for own in fit.responses for label, term in owners.items()}
    owners |= {coded.name: term for term, coded in enumerate(fit.coded)}
    return np.array([owners.get(row, INTERCEPT) for row in rows], dtype=int)


def _marks(fit: SelectedFit, owners: Array, findings: pd.DataFrame) -> list[str]:
    leads = {term: str(lead) for lead, terms in list(findings["terms"].items())[::-1] for term in terms}
    n_kept = len(fit.dataset.kept)
    return ["" if term < n_kept else leads.get(fit.coded[term].name, "unconfirmed") for term in owners]


def _affords_findings(fit: SelectedFit) -> bool:
    candidates = fit.dataset.sample.candidates
    return candidates.n_rows * candidates.n_terms <= _MAX_VALUES_FOR_FINDINGS


def _data_notes(fit: SelectedFit) -> list[str]:
    notes = []
    if fit.has_candidates and not fit.terms and fit is fit.origin:
        notes.append("No candidate was selected.")
    if fit.dataset.kept and fit.has_candidates:
        notes.append(f"Always in the model: {listing(coded.name for coded in fit.dataset.kept)}.")
    if len(aliased := fit.all_labels[fit.refit.layout.left_out]):
        notes.append(f"Left out of the refit because other columns determine them: {listing(aliased)}.")
        notes[-1] += " Estimates and tests of those others are relative to them."
    if np.isnan(fit.sample.endog).any() and (unknown := np.isnan(fit.refit.params.value).any(axis=0)).any():
        names = listing(np.array(fit.responses)[unknown].tolist())
        notes.append(f"The rows of {names} lack a level or a contrast, so some coefficients there are NaN.")
    if fit.search.path.truncated:
        notes.append("The search ended at its size limit; a larger max_size may find more.")
    notes += fit.dataset.notes
    if fit.dataset.sample.candidates.n_imputed:
        notes.append("Findings, refit() and debiased() instead predict the gaps that matter from other candidates.")
    return notes


def _drift_notes(fit: SelectedFit) -> list[str]:
    drifts = filter(None, (own.relations.drift for own in fit.plain.mixed))
    return [f"Each {fit.dataset.sources[drift.source]} has a random curve along the index." for drift in drifts]


def _row_notes(fit: SelectedFit) -> list[str]:
    if fit.dataset.sources:
        return [shares_note(fit.dataset, fit.row_variance), *_drift_notes(fit), *genetic_notes(fit)]
    if not fit.has_candidates:
        return []
    terms = sorted({*fit.terms, *(fit.findings.posterior().best if _affords_findings(fit) else ())})
    return relatedness_notes(fit.dataset, form_by_row(fit.search.problem), terms)


def _influence_notes(fit: SelectedFit) -> list[str]:
    notes: list[str] = []
    for term, rows in enumerate(decisive_rows(fit.problem, fit.chosen), len(fit.dataset.kept)):
        if len(rows):
            labels = fit.dataset.row_labels[fit.rows[rows]].tolist()
            start = f"{fit.coded[term].name!r} rests on {counted(len(rows), 'row')}"
            notes.append(NoteOnRows.of(start, labels, ", and shows no clear effect in the others."))
    return notes


def _inference_notes(fit: SelectedFit) -> list[str]:
    if fit.pvalue_kind == "fixed":
        return [KIND_NOTES["fixed"]]
    if fit.pvalue_kind == "split":
        return [
            "Split-sample inference: one half of the rows selected the terms, and the held-out half gave the refit's "
            "estimates and p-values. They are valid after selection, one term at a time."
        ]
    if isinstance(fit, SelectiveFit):
        return _selective_notes(fit)
    note = "The search's table is conditional on the selected model: its effects are too large and its p-values too "
    note += "small. Report refit(), the model of the findings."
    if (settings := fit.search.settings).criterion is None and fit.terms:
        is_union = settings.method == "mis" and settings.size is None
        reason = "this is the union of each response's terms" if is_union else "the number of terms was forced"
        return [f"Warning: {reason}, so pure noise would be selected too.", note]
    return [note]


def _selective_notes(fit: SelectiveFit) -> list[str]:
    if not fit.terms:
        return ["This is the model of the kept terms alone, so its p-values are the ordinary ones."]
    notes = [
        "Estimates, errors, intervals and p-values allow for the selection. A selected term's p-value is family-wise; "
        "those of its several coefficients, if it has them, hold one at a time."
    ]
    if fit.has_several_responses:
        notes.append('For the responses that each term acts on, see tidy(by="pair") and plot_effects().')
    failed = [
        coded.name for coded, own in zip(fit.coded[-len(fit.terms) :], fit.hurdles, strict=True) if own.margin < 0
    ]
    if failed:
        notes.append(
            f"{listing(failed)} passed no threshold, so the estimate is the ordinary one, and the interval holds for "
            "all candidates at once."
        )
    if fit.is_overdispersed:
        notes.append("The counts are overdispersed, so the dispersion was estimated, as under scale='X2'.")
    return notes
