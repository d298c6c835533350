"""Decide which rows and columns take part, and tell the user about the rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from hdinfer._messages import MAX_LISTED, check_choice, counted, listing, warn
from hdinfer._missing_code import are_coded, check_not_coded
from hdinfer._typing import Array
from hdinfer.data.labels import term_index
from hdinfer.data.moments import Moments, column_moments
from hdinfer.design.candidates import Candidates
from hdinfer.design.filling import Group
from hdinfer.inputs.candidate_terms import CandidateTerms

#: Finds columns of the source that must take no part, from their moments on some rows (None for all).
Unfit: TypeAlias = Callable[[Moments, Array | None], Array]

RESPONSE, LACKING, SHIFTED = "response", "missing in one group", "constant non-zero difference"
_KINDS = {
    RESPONSE: "holding the response",
    LACKING: "having under two values in one group",
    SHIFTED: "differing by the same non-zero amount throughout, which leaves no spread for a test",
}
#: Dropping more of the rows than this is more likely an oversight than a choice.
_MAX_LOST_SHARE = 0.5


def complete_candidates(
    terms: CandidateTerms,
    others: Sequence[tuple[str, Array]],
    missing: str,
    centred: bool,
    unfit: tuple[str, Unfit] | None,
    *,
    are_differences: bool = False,
) -> tuple[Candidates, Array, pd.Series]:
    """The candidates on the rows that stay, those rows, and why any candidate was set aside.

    `others` are the named columns, such as responses, in which a gap always costs the row.
    `unfit` is a further reason to set columns aside, with the way to find them.
    Where the values `are_differences`, a constant other than zero is an effect, and is reported apart.
    """
    check_choice("missing", missing, ("drop", "impute", "raise"))
    source, n_rows = terms.source, terms.source.shape[0]
    if n_rows == 0:
        raise ValueError("The data has 0 rows.")
    singles, reasons = terms.singles, dict.fromkeys(terms.responses, RESPONSE)
    # Zeros make a term of several columns unusable.
    wide = {term: np.zeros_like(values) if term in reasons else values for term, values in terms.groups.items()}

    def measure(rows: Array | None) -> Moments:
        moments = column_moments(source, rows, ignored=np.isin(singles, [*terms.hidden, *reasons]))
        if unfit is None or not (found := unfit[1](moments, rows)).size:
            return moments
        reasons.update(dict.fromkeys(singles[found].tolist(), unfit[0]))
        if moments.n_missing[found].any():
            return measure(rows)  # Their gaps must cost no rows.
        return replace(moments, spread=np.where(np.isin(singles, list(reasons)), 0.0, moments.spread))

    moments = measure(None)
    groups = [(terms.names[term], values) for term, values in wide.items()]
    infinite = [terms.names[term] for term in singles[moments.infinite]]
    infinite += [name for name, values in (*others, *groups) if np.isinf(values).any()]
    if infinite:
        raise ValueError(f"Infinite values (inf) in {listing(infinite)}. Replace them with NaN or a finite value.")
    if not are_differences:
        check_not_coded([terms.names[term] for term in singles[moments.are_coded]])
    check_not_coded([name for name, values in others if are_coded(values.reshape(n_rows, -1)).any()])

    rows = _complete_rows(terms, moments, others if missing == "impute" else [*others, *groups], missing)
    if len(rows) < n_rows:
        moments = measure(rows)
    filled = {term: Group.filled_from(values, rows) for term, values in wide.items()}
    candidates = Candidates(source, filled, rows=rows if len(rows) < n_rows else None, centred=centred, moments=moments)
    return candidates, rows, _exclusions(terms, candidates, reasons, are_differences)


def omissions(n_dropped: int, excluded: pd.Series, candidates: Candidates) -> list[str]:
    """Sentences for a summary about the rows and columns that took no part, and about imputed values."""
    notes = [f"Dropped for missing values: {counted(n_dropped, 'row')}."] if n_dropped else []
    plain = "constant or all missing"
    kinds = [_KINDS.get(reason, plain) for reason in excluded]
    for kind in (plain, *_KINDS.values()):
        if count := kinds.count(kind):
            notes.append(f"Set aside as {kind}: {counted(count, 'column')}; see excluded.")
    if candidates.n_imputed:
        notes.append(f"Imputed with the column's mean: {counted(candidates.n_imputed, 'value')}.")
    return notes


def _complete_rows(
    terms: CandidateTerms, moments: Moments, required: Sequence[tuple[str, Array]], missing: str
) -> Array:
    """The rows without a gap in the `required` columns or, unless those are imputed, in the source's."""
    singles, n_rows = terms.singles, terms.source.shape[0]
    # Hardly a row has a call for every variant, so gaps in genotypes are filled unless they are refused.
    n_complete = len(singles) - (0 if missing == "raise" else terms.n_genotypes)
    if missing == "drop" and 0 < n_complete < len(singles):
        varying = singles[:n_complete][moments.spread[:n_complete] > 0]
        required = [*required, *zip((terms.names[term] for term in varying), terms.values(varying).T, strict=True)]
    gaps = [(name, np.isnan(values).reshape(n_rows, -1).any(axis=1)) for name, values in required]
    lost = np.any([mask for _, mask in gaps], axis=0)
    counts = {name: int(mask.sum()) for name, mask in gaps}
    if missing != "impute" and n_complete == len(singles):
        lost |= moments.incomplete
        gappy = np.flatnonzero((moments.n_missing > 0) & (moments.spread > 0))
        counts |= {terms.names[singles[column]]: int(moments.n_missing[column]) for column in gappy}
    if lost.any():
        _report_lost_rows(int(lost.sum()), n_rows, counts, missing)
    return np.flatnonzero(~lost)


def _exclusions(
    terms: CandidateTerms, candidates: Candidates, reasons: dict[int, str], are_differences: bool
) -> pd.Series:
    """Why each unusable term is set aside, with a warning for each kind. `reasons` are those that are known."""
    singles, moments, n_rows = candidates.singles, candidates.moments, candidates.n_rows
    unusable = np.setdiff1d(np.flatnonzero(~candidates.usable), terms.hidden)
    empty = np.isin(unusable, singles[moments.n_missing == n_rows])
    if are_differences and n_rows > 1:
        shifted = np.intersect1d(unusable[~empty], singles[moments.mean != 0])
        reasons = dict.fromkeys(shifted.tolist(), SHIFTED) | reasons
    names = term_index([terms.names[term] for term in unusable])
    why = np.where(empty, "all missing", "constant").astype(object)
    why[np.searchsorted(unusable, list(reasons))] = list(reasons.values())
    excluded = pd.Series(why, index=names, name="reason", dtype=str)
    plain = names[~np.isin(unusable, list(reasons))]
    if len(plain) and n_rows > 1:
        warn(f"Set aside {counted(len(plain), 'constant or all-missing column')}: {listing(plain)}. See .excluded.")
    for reason in dict.fromkeys(reasons.values()):
        barred = names[why == reason]
        warn(f"Set aside {counted(len(barred), 'column')} as {_KINDS[reason]}: {listing(barred)}. See .excluded.")
    return excluded


def _report_lost_rows(n_lost: int, n_rows: int, counts: Mapping[str, int], missing: str) -> None:
    worst = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    where = ", ".join(f"{name!r} ({counts[name]:,})" for name in worst[:MAX_LISTED])
    if missing == "raise":
        raise ValueError(
            f"{n_lost:,} of {n_rows:,} rows have missing values, most in {where}. "
            "Use missing='drop' or missing='impute'."
        )
    if n_lost > _MAX_LOST_SHARE * n_rows:
        remedy = " or use missing='impute' to give candidates their mean" if missing == "drop" else ""
        raise ValueError(
            f"Missing values would drop {n_lost:,} of {n_rows:,} rows, most in {where}. Remove those columns{remedy}."
        )
    warn(f"Dropped {n_lost:,} of {n_rows:,} rows for missing values, most in {where}.")
