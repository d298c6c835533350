"""What the summary of a test of means says."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import listing
from hdinfer._typing import Summary
from hdinfer.inputs.means.grouped import Samples
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.groups import LIKE_SPREADS, MIN_STUDENTISED_ROWS, Groups
from hdinfer.means.method import Fit, MeanTest
from hdinfer.report.summary import Section, build_summary, format_pvalue, is_at_floor

#: Fewer independent units than this have too few flips to show a difference, or to be trusted.
_FEW_UNITS = 10
#: With up to so many units in a group, borrowing variances gains much; given the second number of variables to lend.
_SMALL_GROUP, _FEWEST_LENDERS = 6, 10


def summarise(title: str, samples: Samples, fit: Fit, hypothesis: str, own_notes: Sequence[str]) -> Summary:
    groups, test = fit.groups, fit.test
    facts = _data_facts(samples, groups) | {"Test": fit.method.title, "Reference": test.reference}
    facts |= {"Statistic": float(test.statistic), "P-value": shown_pvalue(test)}
    notes = [
        *samples.notes,
        f"The p-value tests that {hypothesis}; variable_tests() shows which differ.",
        *_resampling_notes(fit),
        *_design_notes(samples, groups),
        *_spread_notes(fit),
        *_precision_notes(test),
        *own_notes,
    ]
    return build_summary(title, facts, [_components(test)] if test.components else [], notes)


def shown_pvalue(test: MeanTest, pvalue: float | None = None) -> str:
    """The test's own, or that of one of its parts."""
    return format_pvalue(test.pvalue if pvalue is None else pvalue, 0.0 if test.exact else test.floor)


def _data_facts(samples: Samples, groups: Groups) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if len(samples.groups) > 1:
        facts = {f"Group {number}": name for number, name in enumerate(samples.groups, start=1)}
    facts["Pairs" if samples.paired else "Rows"] = " + ".join(map(str, samples.sizes))
    if groups.nuisance.has_clusters:
        facts["Clusters"] = groups.nuisance.n_units
    return facts | {"Variables": groups.p}


def _components(test: MeanTest) -> Section:
    cells = [(part.statistic, shown_pvalue(test, part.pvalue), part.sensitive_to) for part in test.components.values()]
    names = pd.Index(list(test.components), name="component")
    return Section(pd.DataFrame(cells, names, ["statistic", "pvalue", "sensitive to"]), "components")


def _resampling_notes(fit: Fit) -> list[str]:
    test = fit.test
    if not test.n_draws:
        return []
    if not test.exact:
        note = f"It comes from {test.n_draws - 1:,} resamples."
    elif isinstance(fit.groups, Contrasts):
        note = f"It is exact for symmetric data: all {test.n_draws:,} sign flips were enumerated."
    else:
        note = f"It is exact: all {test.n_draws:,} relabellings were enumerated."
    if is_at_floor(test.pvalue, test.floor):
        is_enumerated = test.exact or test.n_draws <= fit.settings.n_resamples
        remedy = "groups this small allow" if is_enumerated else "they can give; raise n_resamples to go lower"
        note += f" It is at its floor, the smallest that {remedy}."
    if test.components:
        return [note, "The parts' p-values are unadjusted; the overall one allows for taking the smallest."]
    return [note]


def _design_notes(samples: Samples, groups: Groups) -> list[str]:
    notes = []
    if samples.kept:
        notes.append(f"Adjusted for {listing(samples.kept)}.")
        if samples.paired:
            notes[-1] += " Only their changes within a pair count."
        elif len(groups.sizes) == 1:
            notes[-1] += " Means are those where the covariates are zero, or at their first level."
    if groups.nuisance.has_clusters and groups.nuisance.n_units < _FEW_UNITS:
        notes.append(f"With fewer than {_FEW_UNITS} clusters, the p-value is rough and the test has little power.")
    sizes = [groups.nuisance.n_units] if groups.unit_labels is None else np.bincount(groups.unit_labels)
    if max(sizes) <= _SMALL_GROUP and groups.p >= _FEWEST_LENDERS:
        notes.append("With groups this small, variable_tests(moderated=True) finds more, by borrowing variances.")
    return notes


def _spread_notes(fit: Fit) -> list[str]:
    groups, method, settings = fit.groups, fit.method, fit.settings
    if len(groups.sizes) == 1:
        return []
    pools = method.assumes_equal_cov(settings.calibration, settings.equal_cov)
    notes = ["This test assumes equal covariances in the groups."] if pools else []
    is_studentised = settings.calibration == "permutation" and min(groups.sizes) >= MIN_STUDENTISED_ROWS
    is_robust = (method.withstands_spread or is_studentised) and not pools
    if not is_robust and (ratio := groups.spread_ratio) >= LIKE_SPREADS:
        notes.append(
            f"One group is {ratio:.2g} times as variable as the other, which can make this p-value too small. "
            f"The default test allows for that, given {MIN_STUDENTISED_ROWS} rows in each group."
        )
    return notes


def _precision_notes(test: MeanTest) -> list[str]:
    if test.precision is None or not test.precision.shift:
        return []
    shift = test.precision.shift
    note = f"The estimated inverse correlation was not positive definite, so {shift:.3g} was added to its diagonal."
    return [note if test.limit is None else f"{note} Its asymptotic p-value is unreliable here."]
