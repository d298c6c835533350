"""What `GeneralizedLinear.fit` returns."""

from functools import cached_property
from typing import Any

import pandas as pd

from hdinfer._typing import Data, Summary
from hdinfer.inputs.new_rows.matrices import with_candidates
from hdinfer.results.glm import family_of, glm_summary, penalized_coefficients, search_history
from hdinfer.results.selection import SelectionResults
from hdinfer.results.selection_summary import coefficient_table
from hdinfer.results.survival import Survival


class GeneralizedLinearResults(SelectionResults):
    """The result of `GeneralizedLinear.fit`."""

    _kind = "generalized_linear"

    @property
    def family(self) -> Any:
        """The statsmodels family of the refit, with any estimated alpha; or Cox's `ties`, or the classes' `levels`."""
        return family_of(self._fit).public_spec

    @property
    def pearson_chi2(self) -> float:
        """Pearson's statistic of the refit; NaN for a censored time."""
        return self._fit.refit.likelihood.pearson

    @cached_property
    def history(self) -> pd.DataFrame:
        """The joint search's `objective`, a deviance with a small ridge, at each `size` and `iteration`."""
        return search_history(self._fit)

    @cached_property
    def penalized_params(self) -> pd.Series | pd.DataFrame:
        """After `fit_regularized`, the shrunken coefficients. `params` holds the unpenalised refit."""
        return penalized_coefficients(self._fit)

    @cached_property
    def concordance(self) -> float:
        """For a censored time, Harrell's C on the rows of the refit. It flatters terms that those rows selected."""
        return Survival(self._fit).concordance()

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """For a censored time, the hazard ratio of each coefficient.

        Args:
            alpha: One minus the confidence level.

        Returns:
            A row per coefficient: `hazard_ratio`, `lower`, `upper`, `pvalue`, and `pvalue_kind` as in `tidy`.
        """
        return Survival(self._fit).hazard_ratios(alpha)

    def proportionality_tests(self, transform: str = "km") -> pd.DataFrame:
        """For a censored time, test each term for an effect that drifts with time, from Schoenfeld's residuals.

        Args:
            transform: The scale of time: "km" (Kaplan-Meier), "rank", "identity" or "log", as in R's `cox.zph`.

        Returns:
            A row per term, and "GLOBAL" for all: the chi-squared `statistic`, its `df` and the `pvalue`.
        """
        return Survival(self._fit).proportionality_tests(transform)

    def predict_survival(
        self,
        exog: Data = None,
        times: Data = None,
        *,
        candidates: Data = None,
        offset: Data = None,
        strata: Data = None,
    ) -> pd.DataFrame:
        """For a censored time, the probability of having had no event.

        Args:
            exog: The new rows, as in `predict`; by default the fitted ones.
            times: When; by default at each event of the refit.
            candidates: The new rows' wide matrix, beside a table as in `from_formula`.
            offset: The new rows' offset, as in `predict`.
            strata: The new rows' strata, as labels or a column's name; by default the columns that the model used.

        Returns:
            A row per row and a column per time. It is NaN after the last follow-up in the row's stratum.

        Examples:
            >>> import hdinfer as hd
            >>> data = hd.datasets.load_vantveer()
            >>> res = hd.GeneralizedLinear.from_formula("Surv(months, metastasis) ~ keep(gene_AL080059)", data).fit()
            >>> res.predict_survival(data[:2], times=[24, 60]).shape
            (2, 2)
        """
        side = {"offset": offset, "strata": strata}
        return Survival(self._fit).curves(with_candidates(exog, candidates), times, side)

    def plot_survival(
        self, exog: Data = None, *, candidates: Data = None, offset: Data = None, strata: Data = None, ax: Any = None
    ) -> Any:
        """For a censored time, draw each row's survival curve.

        Args:
            exog: The new rows, as in `predict`; by default the fitted ones.
            candidates: The new rows' wide matrix, beside a table as in `from_formula`.
            offset: The new rows' offset, as in `predict`.
            strata: The new rows' strata, as labels or a column's name; by default the columns that the model used.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return Survival(self._fit).plot(with_candidates(exog, candidates), {"offset": offset, "strata": strata}, ax)

    def _summary(self, alpha: float) -> Summary:
        fit, path, notes = self._fit, self._fit.path, []
        is_lenient = fit is fit.origin and fit.search.settings.criterion == "hbic"
        if is_lenient and (size := path["size"][path["ebic"].idxmin()]) < len(fit.terms):
            notes.append(
                f'criterion="ebic" would select {size}. With constant coefficients HBIC is lenient: '
                "on pure noise it selects something about half of the time."
            )
        return glm_summary(fit, alpha, coefficient_table(fit, alpha), "tidy()", {}, notes)
