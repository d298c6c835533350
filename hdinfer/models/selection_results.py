"""What every selection result offers beyond its refit: the path, resampling and the summary."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hdinfer._messages import check_count, check_optional_count, listing
from hdinfer._typing import Seed
from hdinfer.inference import splitting
from hdinfer.inference.resampling import repeat
from hdinfer.models.refit_results import RefitResults
from hdinfer.report import selection_plots
from hdinfer.report.summary import build_summary, format_pvalue

_REMEDIES = 'For valid p-values use fit(inference="split") or multisplit().'


class SelectionResults(RefitResults):
    """The result of `fit()` on any of the five selection models."""

    @property
    def selected(self) -> list[str]:
        """The names of the selected terms, without the kept ones. It may be empty."""
        return [self._design.names[term] for term in self._terms]

    @cached_property
    def scores(self) -> pd.Series:
        """Every candidate's first-pass score; NaN for one that was set aside."""
        return self._design.labelled({"score": self._search.path.scores})["score"]

    @property
    def excluded(self) -> pd.Series:
        """The candidates that were set aside, each with the reason."""
        return self.model.excluded

    @cached_property
    def path(self) -> pd.DataFrame:
        """A row per model on the search path, from size 0.

        `term` and `score` belong to what entered; `pvalue` is the step's permutation test, where it had one.
        """
        path, halves, sample = self._search.path, self._search.halves, self._design.sample
        entered = [
            ", ".join(self._design.names[term] for term in support if term not in previous)
            for previous, support in zip([(), *path.supports], path.supports, strict=False)
        ]
        columns = dict(path.columns)
        if "aic" not in columns:
            columns |= self.model._criteria_along(sample if halves is None else sample.subset(halves[0]), self._search)
        table = pd.DataFrame({"size": list(map(len, path.supports)), "term": entered} | columns)
        order = ["size", "term", "score", "aic", "bic", "hbic", "ebic", "strict", "pvalue", "lambda"]
        return table.reindex(columns=[name for name in order if name in table or name in ("score", "pvalue")])

    @property
    def aic(self) -> float:
        """The AIC in the selected row of `path`."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """The BIC in the selected row of `path`."""
        return self._criterion("bic")

    @property
    def hbic(self) -> float:
        """The high-dimensional BIC in the selected row of `path`."""
        return self._criterion("hbic")

    def multisplit(
        self,
        n_splits: int = 50,
        *,
        size: int | None = None,
        fdr: bool = False,
        n_jobs: int | None = 1,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """P-values for every candidate that stay valid after selection.

        Each split screens on half of the rows, with this fit's method, and tests on the other half.

        Args:
            n_splits: The number of random splits.
            size: Terms to screen in each; by default h / log h, for h rows per column in a half,
                and no more than a binary response's events support.
            fdr: Add `qvalue`, the smallest false discovery rate at which the candidate is found.
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            rng: A seed or generator.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            A row per candidate, with the family-wise `pvalue` and the `frequency` of being screened.
        """
        settings = self.model._half_settings(self._search.settings, check_optional_count("size", size))
        task = partial(self.model._screen_and_test, settings)
        splits = repeat(task, check_count("n_splits", n_splits), rng, n_jobs, progress, "Splitting")
        pvalues, frequencies = splitting.combine_splits(splits, len(self._design.names))
        table = {"pvalue": np.minimum(pvalues, 1.0), "frequency": frequencies}
        return self._design.labelled(table | ({"qvalue": splitting.false_discovery_values(pvalues)} if fdr else {}))

    def stability(
        self,
        n_subsamples: int = 100,
        *,
        size: int | None = None,
        n_jobs: int | None = 1,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """How often each candidate is selected on complementary halves of the rows.

        Args:
            n_subsamples: The number of halves; an odd number is rounded up to make pairs.
            size: Terms to select in each; by default as in `multisplit`, but at most sqrt(p / 2).
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            rng: A seed or generator.
            progress: Whether to show a bar.

        Returns:
            A row per candidate, with its `frequency` and `expected_false`: a bound on the expected number
            of noise terms at or above that frequency, which is finite above one half.
        """
        n_candidates = max(self._design.sample.candidates.n_usable, 1)
        cap = max(1, math.isqrt(n_candidates // 2))
        settings = self.model._half_settings(self._search.settings, check_optional_count("size", size), cap)
        n_pairs = math.ceil(check_count("n_subsamples", n_subsamples, minimum=2) / 2)
        pairs = repeat(partial(self.model._screen_both_halves, settings), n_pairs, rng, n_jobs, progress, "Subsampling")
        frequencies = splitting.selection_frequencies(
            [half for pair in pairs for half in pair], len(self._design.names)
        )
        bound = splitting.expected_false_selections(frequencies, n_candidates)
        return self._design.labelled({"frequency": frequencies, "expected_false": bound})

    def plot_path(self, *, ax: Any = None) -> Any:
        """Plot the criterion, or the score of each step, against the model size. Returns the figure."""
        criterion = self._search.settings.criterion
        column = criterion if criterion is not None and criterion in self.path else "score"
        return selection_plots.plot_path(self.path, column, self._search.path.chosen, ax)

    def plot_stability(self, table: pd.DataFrame | None = None, *, top: int = 20, ax: Any = None) -> Any:
        """Plot a table from `stability()`, which is computed if not given. Returns the figure."""
        return selection_plots.plot_stability(self.stability() if table is None else table, check_count("top", top), ax)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A one-screen report, with `as_text()`, `as_html()`, `as_latex()` and `as_csv()`."""
        settings, names = self._search.settings, self._design.response_names
        facts: dict[str, Any] = {"Response": names[0]} if len(names) == 1 else {"Responses": len(names)}
        if self._design.event is not None:
            facts["Event"] = self._design.event
        facts |= self._model_facts()
        facts["Method"] = settings.method + (f" + {settings.penalty}" if settings.penalty else "")
        facts["Criterion"] = settings.criterion or (
            "screening size" if settings.size is None else f"size={settings.size}"
        )
        facts["Inference"] = "refit" if self._search.halves is None else "split"
        facts["Rows"] = self.nobs if self._search.halves is None else f"{self.model.nobs - self.nobs} + {self.nobs}"
        facts |= {"Candidates": self._design.sample.candidates.n_usable, "Selected": len(self._terms)}
        facts |= {"Df residuals": self.df_resid, "HBIC": self.hbic}
        notes = [*self._notes, *self._model_notes(), *self._data_notes(), self._inference_note()]
        return build_summary(f"{type(self.model).__name__} results", facts, self._tables(alpha), notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: selected {listing(self.selected) or 'nothing'}>"

    def _criterion(self, name: str) -> float:
        return float(self.path[name].iloc[self._search.path.chosen])

    def _model_facts(self) -> dict[str, Any]:
        return {}

    def _model_notes(self) -> list[str]:
        return []

    def _tables(self, alpha: float) -> list[tuple[pd.DataFrame, str]]:
        return [(self._term_table(), "term_tests()")]

    def _term_table(self, statistic: str = "F") -> pd.DataFrame:
        tests = self._term_tests
        table = {statistic: tests["statistic"], "df": tests["df"], "P(no effect)": tests["pvalue"].map(format_pvalue)}
        return pd.DataFrame(table)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        interval, letter = self.conf_int(alpha), "z" if np.isinf(self._refit.df_inference) else "t"
        columns = {"coef": self.params, "std err": self.bse, letter: self.tvalues}
        columns[f"P>|{letter}|"] = self.pvalues.map(format_pvalue)
        return pd.DataFrame(columns | {f"[{alpha / 2:g}": interval["lower"], f"{1 - alpha / 2:g}]": interval["upper"]})

    def _data_notes(self) -> list[str]:
        design, notes = self._design, []
        if not self._terms:
            notes.append("No candidate was selected.")
        if design.kept:
            notes.append(f"Always in the model: {listing(coded.name for coded in design.kept)}.")
        if len(aliased := self._all_labels[~self._refit.layout.used]):
            notes.append(f"Left out of the refit because other columns determine them: {listing(aliased)}.")
            notes[-1] += " Estimates and tests of those others are relative to them."
        if self._search.path.truncated:
            notes.append("The search ended at its size limit; a larger max_size may find more.")
        return notes + design.notes

    def _inference_note(self) -> str:
        if self._search.halves is not None:
            return (
                "Split-sample inference: one half of the rows selected the terms, and the held-out half gave all "
                "estimates and p-values. They are valid after selection, one term at a time."
            )
        if self._search.settings.criterion is None and self._terms:
            return (
                "Warning: the number of terms was forced, so pure noise would be selected too. P-values are "
                f"conditional on the selected model, and far too small. {_REMEDIES}"
            )
        return f"P-values are conditional on the selected model, so those of selected terms are too small. {_REMEDIES}"
