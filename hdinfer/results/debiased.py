"""The table of `debiased()`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._progress import progress_bar
from hdinfer._statsmodels import convergence_warning
from hdinfer.inference.debiased import DoubleSelection, Target
from hdinfer.inputs.dataset import Dataset
from hdinfer.pvalues.table import bonferroni
from hdinfer.results.selected_fit import SelectedFit

_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue", "pvalue_fwer"]


def debiased_table(fit: SelectedFit, names: Iterable[str], response: str | None, alpha: float) -> pd.DataFrame:
    place = _place_of(fit, response)
    targets, rows = _targets(fit.dataset, list(map(str, names))), {}
    best = fit.findings.posterior().best if targets else ()
    selection = DoubleSelection(fit.findings.problem, best, list(targets.values()), place)
    with progress_bar("auto", "Refitting", "terms", len(targets)) as tick:
        for name, target in targets.items():
            rows[name] = selection.of(target, alpha)
            if tick:
                tick()
    if aliased := [name for name, row in rows.items() if row.is_aliased]:
        warn(f"Other columns determine {listing(aliased)}, so no data could show its own effect.")
    if unconverged := [name for name, row in rows.items() if not row.is_determined]:
        message = f"The refit for {listing(unconverged)} did not converge, so only its p-values are reliable."
        warn(message, convergence_warning())
    n_tests = fit.dataset.sample.candidates.n_usable * (1 if place is None else len(fit.responses))
    values = [[*row.estimates, row.pvalue, bonferroni(row.cautious, n_tests)] for row in rows.values()]
    return pd.DataFrame(np.reshape(values, (-1, len(_COLUMNS))), pd.Index(list(rows), name="term", dtype=str), _COLUMNS)


def _place_of(fit: SelectedFit, response: str | None) -> int | None:
    """None unless it picks one of several responses."""
    if response is None:
        return None
    if fit.refit.n_predictors > 1:
        raise ValueError("debiased() tests all classes together. For one class's coefficients, read refit().tidy().")
    place = fit.response_position(response)
    return place if fit.has_several_responses else None


def _targets(dataset: Dataset, names: list[str]) -> dict[str, Target]:
    kept = {coded.name: place for place, coded in enumerate(dataset.kept)}
    others = [name for name in names if name not in kept]
    numbers = dict(zip(others, dataset.numbers_of(others), strict=True))
    return {name: Target(kept[name], True) if name in kept else Target(numbers[name], False) for name in names}
