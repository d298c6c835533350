"""The result of a test of several groups."""

from functools import cached_property

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, warn
from hdinfer._progress import progress_bar
from hdinfer._typing import Array
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.method import MeanTest
from hdinfer.means.post_hoc import f_tests, pair_test
from hdinfer.pvalues.adjustment import holm
from hdinfer.pvalues.table import Tests
from hdinfer.results.means.base import MeanResults


class KSampleResults(MeanResults):
    """The result of `KSampleMean.fit`. Differences are those of each pair of groups, the earlier minus the later.

    Attributes:
        statistic: The test statistic; for "adaptive", the smallest of its parts' p-values.
        pvalue: The p-value for equal means.
        null_mean: The statistic's mean if the means are equal.
        null_var: Its variance then.
        model: The model that was fitted.
    """

    _kind = "k_sample"

    _groups: Contrasts
    _hypothesis = "all groups have the same means"
    _own_notes = ("pairwise() shows which groups differ.",)

    @cached_property
    def mean_diff(self) -> pd.DataFrame:
        """A row per variable that is not constant, and a column per pair of groups, adjusted for any covariates."""
        return self._like_mean_diff(self._groups.raw_differences, "mean_diff")

    def pairwise(self, alpha: float = 0.05, *, progress: bool | str = "auto") -> pd.DataFrame:
        """Which groups differ: the fitted test on the rows of each two, with Holm's adjustment.

        Args:
            alpha: The family-wise level.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            A row per pair of groups: the `statistic`, its unadjusted `pvalue`, the family-wise `pvalue_fwer`, and
            whether to `reject` equal means.

        Examples:
            >>> import hdinfer as hd
            >>> res = hd.KSampleMean.from_formula("G* ~ tumor_class", hd.datasets.load_khan()).fit()
            >>> bool(res.pairwise()["reject"].all())
            True
        """
        alpha, pairs, tests = check_fraction("alpha", alpha), self._groups.pairs, []
        with progress_bar(progress, "Testing", "pairs", len(pairs)) as tick:
            for pair, name in zip(pairs, self._pair_names, strict=True):
                try:
                    tests.append(pair_test(self._groups, self._fit.method, self._settings, pair))
                except ValueError as refusal:
                    warn(f"{name} could not be tested on its own rows. {refusal}")
                    tests.append(MeanTest(np.nan, np.nan, "", np.nan, np.nan))
                if tick:
                    tick()
        floors = [test.floor for test in tests if not np.isnan(test.pvalue)]
        if (lowest := len(pairs) * min(floors, default=0.0)) > alpha:
            warn(
                f"With {len(pairs)} pairs, no adjusted p-value can be below {min(lowest, 1):.3g}. "
                "Raise n_resamples in fit(); for tiny groups, use method='cq'."
            )
        levels = self._samples.levels
        index = pd.MultiIndex.from_tuples([(levels[a], levels[b]) for a, b in pairs], names=["group1", "group2"])
        table = pd.DataFrame([(test.statistic, test.pvalue) for test in tests], index, ["statistic", "pvalue"])
        adjusted = holm(table["pvalue"].to_numpy())
        return table.assign(pvalue_fwer=adjusted, reject=adjusted <= alpha)

    @property
    def _pair_names(self) -> list[str]:
        levels = self._samples.levels
        return [f"{levels[first]} - {levels[second]}" for first, second in self._groups.pairs]

    @cached_property
    def _single_tests(self) -> Tests:
        return f_tests(self._groups, self._settings.equal_cov)

    def _single_estimates(self) -> dict[str, Array]:
        return {}

    def _effects(self) -> tuple[pd.Series, str]:
        if len(self._pair_names) == 1:
            return super()._effects()[0], self._pair_names[0]
        ranges = self._per_variable({"range": np.abs(self._groups.raw_differences).max(axis=0)})["range"]
        return ranges, "largest mean minus smallest"

    def _like_mean_diff(self, values: Array, name: str) -> pd.DataFrame:
        return self._per_variable(dict(zip(self._pair_names, values, strict=True))).rename_axis(columns="contrast")

    def _per_difference(self, columns: dict[str, Array]) -> pd.DataFrame:
        usable = self._samples.variables.usable
        index = pd.MultiIndex.from_product([self._variable_index[usable], self._pair_names])
        table = pd.DataFrame({name: values[:, usable].T.ravel() for name, values in columns.items()}, index)
        return table.rename_axis(["variable", "contrast"])

    def _difference_label(self) -> str:
        return "difference in means"
