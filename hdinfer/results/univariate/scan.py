"""The table of every candidate's own estimate and test."""

import numpy as np
import pandas as pd

from hdinfer._messages import warn
from hdinfer._progress import progress_bar
from hdinfer._typing import Array
from hdinfer.inference.marginal.passes import Marginal
from hdinfer.inference.marginal.scan import marginal_scan
from hdinfer.inputs.dataset import Dataset
from hdinfer.problem import Problem
from hdinfer.pvalues.adjustment import benjamini_hochberg
from hdinfer.results.notes import interaction_notes


def scanned(dataset: Dataset, problem: Problem, base: Array | None = None, *, with_sizes: bool = False) -> Marginal:
    with progress_bar("auto", "Testing", "passes") as tick:
        return marginal_scan(problem, dataset.margins(), tick, base, with_sizes=with_sizes)


def scan_table(dataset: Dataset, problem: Problem) -> pd.DataFrame:
    found, candidates = scanned(dataset, problem, with_sizes=True), problem.sample.candidates
    textbook, robust = found.textbook, np.exp(found.robust.log_pvalue)
    for note in interaction_notes(dataset, []):
        warn(note)
    if found.is_overdispersed:
        warn(
            "Given the kept terms, the response varies more than its family allows, so se and pvalue are too small. "
            "Read pvalue_robust and qvalue, which allow for that; for counts, family='negative_binomial' does too."
        )
    has_one_coefficient = problem.basis.width == 1 and (problem.family is None or problem.family.n_predictors == 1)
    gains = np.where(has_one_coefficient & (textbook.df == 1), candidates.gains, np.nan)
    estimate, se = found.estimate * gains, found.se * gains
    names = np.array([textbook.name, textbook.name.replace("Wald", "likelihood ratio"), "score test"], dtype=object)
    kinds = np.where(found.is_scored, 2, np.isnan(estimate).astype(int))
    columns = {
        "estimate": estimate,
        "se": se,
        "statistic": np.where(np.isnan(estimate), textbook.statistic, _signed_root(textbook.statistic, estimate)),
        "pvalue": textbook.pvalue,
        "minus_log10_pvalue": np.abs(textbook.log_pvalue) / np.log(10),
        "pvalue_robust": robust,
        "qvalue": benjamini_hochberg(robust),
        "nobs": candidates.n_observed,
        "test": names[kinds],
    }
    table = dataset.labelled(columns)
    return dataset.located(table, table.index)


def _signed_root(statistic: Array, estimate: Array) -> Array:
    return np.sign(estimate) * np.sqrt(np.abs(statistic))
