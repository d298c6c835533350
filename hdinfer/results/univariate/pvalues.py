"""A p-value for every candidate or variable, labelled and described, and the plots that all results make of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction
from hdinfer._typing import Array
from hdinfer.inputs.dataset import Dataset
from hdinfer.pvalues.table import Tests
from hdinfer.report import pvalue_plots
from hdinfer.report.pvalue_plots import Marks


@dataclass(frozen=True)
class PValues:
    #: -log10 of each, by name; NaN where there is no test.
    heights: pd.Series
    #: Which test they come from.
    description: str

    @classmethod
    def from_logs(cls, logs: pd.Series, description: str) -> "PValues":
        return cls(logs.abs() / np.log(10), description)

    @classmethod
    def of_candidates(cls, dataset: Dataset, tests: Tests, also_given: Sequence[str] = ()) -> "PValues":
        given = [*(["the kept terms"] if dataset.kept else []), *also_given]
        description = f"{tests.name} of each term " + (f"given {' and '.join(given)}" if given else "alone")
        return cls.from_logs(dataset.labelled({"log": tests.log_pvalue})["log"], description)

    def table(self) -> pd.DataFrame:
        heights: Array = self.heights.to_numpy()
        columns = {"pvalue": 10.0**-heights, "minus_log10_pvalue": heights, "test": self.description}
        return pd.DataFrame(columns, self.heights.index.copy(), copy=True)

    def plot_manhattan(self, results: Any, marks: Marks, alpha: float, ax: Any) -> Any:
        variants, alpha = getattr(results, "variants", None), check_fraction("alpha", alpha)
        return pvalue_plots.plot_manhattan(self.heights, self.description, variants, marks, alpha, ax)

    def plot_qq(self, ax: Any) -> Any:
        return pvalue_plots.plot_qq(self.heights, self.description, ax)

    def plot_volcano(self, differences: pd.Series, label: str, marks: Marks, ax: Any) -> Any:
        return pvalue_plots.plot_volcano(self.heights, self.description, differences, label, marks, ax)


def finding_marks(findings: pd.DataFrame) -> Marks:
    others = [term for terms in findings["terms"] for term in terms[1:]]
    return Marks(findings.index, "lead of a finding", others, "other term of a finding")
