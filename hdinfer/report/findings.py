"""What a summary shows of the findings."""

import numpy as np
import pandas as pd

from hdinfer._messages import listing
from hdinfer.report.summary import Section, format_interval, format_pvalue

DISAGREEMENT = (
    "The Markov chains still disagree after a longer run, so findings may be missing, and their probabilities and "
    "inclusion are rough. Trust what recurs under another rng."
)


def findings_section(findings: pd.DataFrame, ratio: str | None, level: float, alpha: float) -> Section:
    """`ratio` names the exponential of a coefficient, if that is one. Intervals have the level 1 - alpha."""
    table = {"or": findings["terms"].map(_others)}
    if findings["estimate"].notna().any():
        sizes = findings[["estimate", "lower", "upper"]]
        with np.errstate(over="ignore"):
            scales = {"estimate": sizes} | ({ratio: np.exp(sizes)} if ratio else {})
        for name, values in scales.items():
            table[f"{name} ({100 * (1 - alpha):g}%)"] = [format_interval(*row) for row in values.to_numpy()]
    else:
        table["probability"] = findings["probability"].map("{:.3f}".format)
    table["P(family-wise)"] = findings["pvalue"].map(format_pvalue)
    return Section(pd.DataFrame(table), "findings()", f"Findings at level {level:g}")


def findings_note(findings: pd.DataFrame, level: float) -> str:
    if findings.empty:
        return f"There is no finding at level {level:g}. inclusion has each candidate's probability of being active."
    note = "Each finding is a set of terms of which at least one has an effect. Its figures are its lead's, given the "
    note += "other leads, and allow for the search over all candidates."
    if findings["estimate"].isna().any():
        note += " A lead with several coefficients, or one that separates the responses, has no one estimate."
    return note


def unplaced_note(names: list[str]) -> str:
    """For terms that pass the family-wise test, and are in no finding."""
    return (
        f"The best model has {listing(names)} beyond the family-wise threshold, but other terms fit nearly "
        "as well. findings(fdr=0.1) asks for less certainty."
    )


def _others(terms: tuple[str, ...]) -> str:
    return "-" if len(terms) == 1 else terms[1] if len(terms) == 2 else f"{terms[1]} + {len(terms) - 2}"
