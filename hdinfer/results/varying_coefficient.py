"""What `GeneralizedVaryingCoefficient.fit` returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from hdinfer._typing import Data, Summary
from hdinfer.inputs.new_rows.matrices import with_candidates
from hdinfer.report.summary import format_pvalue
from hdinfer.results.curves import Curves
from hdinfer.results.glm import family_of, glm_summary, penalized_coefficients, search_history, statistic_name
from hdinfer.results.selection import SelectionResults
from hdinfer.results.selection_summary import term_table
from hdinfer.results.survival import Survival


class VaryingCoefficientResults(SelectionResults):
    """The result of `GeneralizedVaryingCoefficient.fit`. Curves are on the scale of the link."""

    _kind = "varying_coefficient"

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
        """After `fit_regularized`, the shrunken coefficients. `params` holds the refit."""
        return penalized_coefficients(self._fit)

    @cached_property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of the intercept and each term: 2 for a line, and more as it bends."""
        return Curves(self._fit).edf()

    def conf_band(
        self,
        term: str,
        at: Data = None,
        *,
        response: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        assume_smooth: bool = False,
    ) -> pd.DataFrame:
        """A term's curve with a confidence band.

        Args:
            term: A selected or kept term. For a factor whose effect varies, one of its columns. Or a contrast of such
                curves, as in "diet[T.3] - diet[T.2]".
            at: Where to evaluate the curve; by default an even grid over the observed range.
            response: For a multinomial response, the class whose log odds against the first are wanted.
            alpha: One minus the confidence level.
            simultaneous: Whether the band holds for the whole curve at once, or point by point.
            assume_smooth: With `df="auto"`, trust that the curve is as smooth as it was fitted, as mgcv does. The
                band is narrower, but often misses a narrow bump or a gentle bend.

        Returns:
            `estimate`, `se`, `lower` and `upper`, indexed by the grid. With `df="auto"` the default band also allows
            for a rougher curve, so it is wider than `se` implies and need not be symmetric.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.varying_coefficient(p=20)
            >>> res = hd.GeneralizedVaryingCoefficient(sim.endog, sim.exog, index=sim.data["u"], df=8).fit()
            >>> res.conf_band("x1", at=[0.5]).round(1).iloc[0].to_dict()
            {'estimate': -4.2, 'se': 0.2, 'lower': -4.6, 'upper': -3.7}
        """
        return Curves(self._fit).band(term, at, response, alpha, simultaneous, assume_smooth)

    def plot_curves(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        response: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw curves with their bands. That of `assume_smooth=True` is dark, inside the default one.

        Args:
            terms: Whose curves; by default the first twelve.
            response: For a multinomial response, whose curves; by default those of each class after the first.
            alpha: One minus the confidence level.
            simultaneous: Whether each band holds for the whole curve at once, or point by point.
            ax: One set of matplotlib axes for all curves, or one for each; by default new ones.

        Returns:
            The figure.
        """
        return Curves(self._fit).plot(terms, response, alpha, simultaneous, ax)

    def constancy_tests(self) -> pd.DataFrame:
        """Test each term with a varying coefficient for being constant over the index.

        Returns:
            A row per term, with the `statistic`, its `df` and the `pvalue`.
        """
        effects = self._fit.refit.layout.effects
        return self._fit.tests((term for term, effect in enumerate(effects) if effect.varying), shape_only=True)

    @cached_property
    def concordance(self) -> float:
        """For a censored time, Harrell's C on the rows of the refit. It flatters terms that those rows selected."""
        return Survival(self._fit).concordance()

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """For a censored time, the hazard ratio of each `const()` term. A curve's is exp of its `conf_band`.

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
        index: Data = None,
        offset: Data = None,
        strata: Data = None,
    ) -> pd.DataFrame:
        """For a censored time, the probability of having had no event.

        Args:
            exog: The new rows, as in `predict`; by default the fitted ones.
            times: When; by default at each event of the refit.
            candidates: The new rows' wide matrix, beside a table as in `from_formula`.
            index: The new rows' index, as in `predict`.
            offset: The new rows' offset, as in `predict`.
            strata: The new rows' strata, as labels or a column's name; by default the columns that the model used.

        Returns:
            A row per row and a column per time. It is NaN after the last follow-up in the row's stratum.
        """
        side = {"index": index, "offset": offset, "strata": strata}
        return Survival(self._fit).curves(with_candidates(exog, candidates), times, side)

    def plot_survival(
        self,
        exog: Data = None,
        *,
        candidates: Data = None,
        index: Data = None,
        offset: Data = None,
        strata: Data = None,
        ax: Any = None,
    ) -> Any:
        """For a censored time, draw each row's survival curve.

        Args:
            exog: The new rows, as in `predict`; by default the fitted ones.
            candidates: The new rows' wide matrix, beside a table as in `from_formula`.
            index: The new rows' index, as in `predict`.
            offset: The new rows' offset, as in `predict`.
            strata: The new rows' strata, as labels or a column's name; by default the columns that the model used.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        side = {"index": index, "offset": offset, "strata": strata}
        return Survival(self._fit).plot(with_candidates(exog, candidates), side, ax)

    def _summary(self, alpha: float) -> Summary:
        fit, refit = self._fit, self._fit.refit
        table = term_table(fit, statistic_name(fit))
        table["P(constant)"] = self.constancy_tests()["pvalue"].reindex(table.index).map(format_pvalue)
        if refit.smooth is not None:
            table.insert(0, "edf", self.edf.map("{:.1f}".format))
        if refit.n_predictors == 1:
            table.insert(0, "mean coef", Curves(fit).averages().reindex(table.index))
        assert refit.layout.baseline is not None
        facts = {"Index": fit.index_name, "Spline columns": refit.layout.baseline.df}
        return glm_summary(fit, alpha, table, "term_tests()", facts, [])
