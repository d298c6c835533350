"""The members that a selection's results share with a regression's in statsmodels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from hdinfer._messages import check_choice
from hdinfer._typing import Data, Summary
from hdinfer.inputs.new_rows.matrices import with_candidates
from hdinfer.results.prediction import PredictionResults
from hdinfer.results.regression import constraint_tests, effects, export, genetic, goodness, residuals
from hdinfer.results.selected_fit import SelectedFit


class RegressionResults:
    """All of these describe the refit. Measures of fit are those of its ordinary estimates, even after `refit()`."""

    _fit: SelectedFit
    summary: Callable[..., Summary]

    @cached_property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients, in the user's units."""
        return self._fit.per_coefficient(self._fit.refit.params.value)

    @cached_property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`. After `refit()` they are widened to reach the far end of the interval."""
        return self._fit.per_coefficient(self._fit.refit.params.se)

    @cached_property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """`params` divided by `bse`."""
        return self._fit.per_coefficient(self._fit.refit.tvalues)

    @cached_property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values. They ignore the selection, except after `refit()` or `inference="split"`."""
        return self._fit.per_coefficient(self._fit.selection.pvalues())

    @property
    def llf(self) -> float:
        """The log-likelihood of the refit; for several responses, the sum of theirs."""
        return self._fit.refit.likelihood.llf

    @cached_property
    def scale(self) -> float | pd.Series:
        """The residual variance or dispersion, per response if there are several."""
        scale = self._fit.refit.scale
        return float(scale[0]) if len(scale) == 1 else pd.Series(scale, self._fit.responses, name="scale", copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows in the refit: under `inference="split"`, the held-out half."""
        return len(self._fit.rows)

    @property
    def df_model(self) -> float:
        """The number of coefficients of one response, or of all classes, less constants; if penalised, effective."""
        return self._fit.refit.df_model

    @property
    def df_resid(self) -> float:
        """Rows less coefficients, or less their effective number."""
        return self._fit.df_resid

    @property
    def converged(self) -> bool:
        """False if the likelihood has no maximum, as under separation, or it was not reached."""
        return self._fit.refit.failure is None

    @cached_property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted means of the rows in the refit."""
        return self.predict()

    @cached_property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The responses, or each class's indicator, less `fittedvalues`; for a censored time, martingale residuals."""
        return self._fit.residuals()

    @cached_property
    def row_variance(self) -> pd.DataFrame:
        """The share of each response's unexplained variance that each source of related rows, and the residual, has."""
        return self._fit.row_variance.copy()

    @cached_property
    def genetic_covariance(self) -> pd.DataFrame:
        """The covariance between responses of a kinship's effects in an average row, by multivariate REML.

        Like `row_variance`, it describes what the refit's terms leave.
        """
        return genetic.genetic_covariance(self._fit)

    @cached_property
    def residual_covariance(self) -> pd.DataFrame:
        """The covariance between responses that the refit's terms, a kinship and any clusters leave.

        It is NaN for two responses that share no row.
        """
        return genetic.residual_covariance(self._fit)

    @cached_property
    def genetic_correlation(self) -> pd.DataFrame:
        """`genetic_covariance` as correlations. It warns of a response that has no clear genetic variance."""
        return genetic.genetic_correlation(self._fit)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Args:
            alpha: One minus the confidence level.

        Returns:
            A row per coefficient, under the column labels `lower` and `upper`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.conf_int().loc["x1"].round(1).tolist()
            [2.2, 2.9]
        """
        return pd.concat(
            {side: self._fit.per_coefficient(ends) for side, ends in self._fit.limits(alpha).items()}, axis=1
        )

    def cov_params(self, response: str | None = None) -> pd.DataFrame:
        """The covariance of `params`.

        Args:
            response: With several responses, whose coefficients; by default those of all.

        Returns:
            A square table over the coefficients, or over all (response, term) pairs.
        """
        return self._fit.covariance(response)

    def term_tests(self) -> pd.DataFrame:
        """Test each kept and selected term for any effect, jointly over responses and its columns.

        Returns:
            A row per term, with the `statistic`, the term's `df` and the `pvalue`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.term_tests()["df"].to_dict()
            {'x1': 1, 'x2': 1}
        """
        return self._fit.term_tests.copy()

    def tidy(self, alpha: float = 0.05, *, by: str = "coefficient") -> pd.DataFrame:
        """The refit as one long table.

        Args:
            alpha: One minus the confidence level of the intervals.
            by: "coefficient", or "term" for a row per term with its joint test, `df` and `edf`, which suits curves and
                factors. Only a term of one coefficient then has an estimate. After `refit()`, "pair" has a row per term
                and response with its `qvalue`, however many coefficients the term has.

        Returns:
            A row per `response` and `term`, with its `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`.
            `pvalue_kind` is "conditional" on the selection, and so too small; "selective" or "split", and valid; or
            "fixed", for a model without candidates. Known variants add their `chromosome`, `position` and `allele`.
            After `refit()`, several responses add the `qvalue` of each row's term on its response: the least false
            discovery rate at which that pair is found.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.tidy()["term"].tolist()
            ['Intercept', 'x1', 'x2']
        """
        tables = {"coefficient": SelectedFit.tidy, "term": effects.tidy_terms, "pair": effects.tidy_pairs}
        return tables[check_choice("by", by, tuple(tables))](self._fit, alpha)

    def predict(
        self,
        exog: Data = None,
        *,
        candidates: Data = None,
        index: Data = None,
        offset: Data = None,
        exposure: Data = None,
        cluster: Data = None,
        random_effects: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """The expected responses of new rows, or of the fitted ones.

        Args:
            exog: The new rows; by default the fitted ones. Columns are matched by name, and only the selected and
                kept ones are needed.
            candidates: The new rows' wide matrix, beside a table as in `from_formula`.
            index: The new rows' index, as values or a column's name. This and the next two default to the columns
                that the model took them from. Labelled values are matched to the new rows by label.
            offset: The new rows' offset.
            exposure: The new rows' exposure.
            cluster: The new rows' clusters; by default the columns that the model took them from.
            random_effects: With related rows, whether to add the predicted effect of each cluster that the fit saw,
                and that of `kinship="auto"`, for which the new rows need all candidates.

        Returns:
            A value per row, and per response if there are several. For classes, a column of probabilities for each;
            for a censored time, the hazard ratio to a row with each term at its mean.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.predict({"x1": [0, 1], "x2": [0, 0]}).round(1).tolist()
            [0.1, 2.6]
        """
        side = {"index": index, "offset": offset, "exposure": exposure}
        return self._fit.prediction(with_candidates(exog, candidates), side, cluster, random_effects).predicted_mean

    def get_prediction(
        self,
        exog: Data = None,
        *,
        candidates: Data = None,
        index: Data = None,
        offset: Data = None,
        exposure: Data = None,
        cluster: Data = None,
        random_effects: bool = True,
    ) -> PredictionResults:
        """As `predict`, with standard errors and intervals.

        Args:
            exog: The new rows; by default the fitted ones. Columns are matched by name, and only the selected and
                kept ones are needed.
            candidates: The new rows' wide matrix, beside a table as in `from_formula`.
            index: The new rows' index, as values or a column's name. This and the next two default to the columns
                that the model took them from. Labelled values are matched to the new rows by label.
            offset: The new rows' offset.
            exposure: The new rows' exposure.
            cluster: The new rows' clusters; by default the columns that the model took them from.
            random_effects: With related rows, whether to add the predicted effect of each cluster that the fit saw,
                and that of `kinship="auto"`, for which the new rows need all candidates.

        Returns:
            The predictions, whose `summary_frame()` has their standard errors and intervals.
        """
        side = {"index": index, "offset": offset, "exposure": exposure}
        return self._fit.prediction(with_candidates(exog, candidates), side, cluster, random_effects)

    def t_test(
        self, r_matrix: Data, cov_p: Data = None, use_t: bool | None = None, *, response: str | None = None
    ) -> Any:
        """Test linear constraints on `params`, one at a time.

        They are conditional on the selection, or allow for it, as `pvalues` do.

        Args:
            r_matrix: Equations in the names of `params`, as in "a = b, c = 1"; a matrix R, for R @ params = 0;
                a tuple (R, q); or a dict from names to values. Labelled columns of R are matched by name.
            cov_p: A covariance of `params` to use in place of the fit's.
            use_t: Whether to refer to Student's t or to the normal distribution; by default as `pvalues` does.
            response: With several responses or classes, the column of `params`.

        Returns:
            A statsmodels `ContrastResults`, with `effect`, `sd`, `tvalue`, `pvalue`, `conf_int()` and
            `summary_frame()`. Its `pvalue_kind` is as in `tidy`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> test = hd.MultivariateLinear(sim.endog, sim.exog).fit().t_test("x1 = 2.5")
            >>> bool(test.pvalue < 0.05), test.pvalue_kind
            (False, 'conditional')
        """
        return constraint_tests.t_test(self._fit, r_matrix, cov_p, use_t, response)

    def wald_test(
        self,
        r_matrix: Data,
        cov_p: Data = None,
        invcov: Data = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
        *,
        response: str | None = None,
    ) -> Any:
        """Test linear constraints on `params`, all at once.

        It is conditional on the selection, or allows for it, as `pvalues` do.

        Args:
            r_matrix: The constraints, as in `t_test`.
            cov_p: A covariance of `params` to use in place of the fit's.
            invcov: The inverse covariance of the constraints, to use in place of either.
            use_f: Whether to refer to F or to chi-squared; by default to F where `pvalues` uses Student's t.
            df_constraints: The test's degrees of freedom; by default the number of independent constraints.
            scalar: Whether the statistic is a number, or a 1 x 1 array.
            response: With several responses or classes, the column of `params`.

        Returns:
            A statsmodels `ContrastResults`, with `statistic` and `pvalue`. Its `pvalue_kind` is as in `tidy`.
        """
        options = cov_p, invcov, use_f, df_constraints, scalar
        return constraint_tests.wald_test(self._fit, r_matrix, *options, response, "wald_test")

    def f_test(self, r_matrix: Data, cov_p: Data = None, invcov: Data = None, *, response: str | None = None) -> Any:
        """`wald_test`, referred to the F distribution.

        Args:
            r_matrix: The constraints, as in `t_test`.
            cov_p: A covariance of `params` to use in place of the fit's.
            invcov: The inverse covariance of the constraints, to use in place of either.
            response: With several responses or classes, the column of `params`.

        Returns:
            A statsmodels `ContrastResults`, with `fvalue`, `df_num`, `df_denom`, `pvalue` and `pvalue_kind`.
        """
        return constraint_tests.wald_test(self._fit, r_matrix, cov_p, invcov, True, None, True, response, "f_test")

    def info_criteria(self, crit: str, *, dk_params: float = 0, scale: float | None = None) -> float | pd.Series:
        """-2 `llf` plus a price for each coefficient of the refit, as in statsmodels.

        It takes the selected terms as given, and charges nothing for the search. The properties `aic` and `bic`
        describe the search's `path` instead. Mixed models have only those.

        Args:
            crit: "aic", "aicc", "bic", "hqic", or for counts "qaic". For a censored time the sample size is the
                number of events.
            dk_params: Parameters to count beside the coefficients, such as 1 for the scale.
            scale: The dispersion of "qaic".

        Returns:
            The criterion, per response if there are several.
        """
        return goodness.info_criteria(self._fit, crit, dk_params, scale)

    @property
    def rsquared(self) -> float | pd.Series:
        """For least squares, the share of each response's variance that the refit explains.

        It flatters terms that the same rows selected. Without a constant it is uncentred, and any offset is first
        taken off the response.
        """
        return goodness.rsquared(self._fit, adjusted=False)

    @property
    def rsquared_adj(self) -> float | pd.Series:
        """`rsquared`, adjusted for the number of coefficients but not for the search that selected them."""
        return goodness.rsquared(self._fit, adjusted=True)

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """For a generalized model, how far the refit's likelihood exceeds that of a constant.

        It flatters terms that the same rows selected.

        Args:
            kind: "cs" for Cox and Snell's, or "mcf" for McFadden's.

        Returns:
            The pseudo R-squared. For a censored time it is that of the partial likelihood.
        """
        return goodness.pseudo_rsquared(self._fit, kind)

    @property
    def deviance(self) -> float | pd.Series:
        """The deviance of the refit, given the selected terms: in least squares, each response's residual squares."""
        return goodness.deviance(self._fit)

    @cached_property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """`resid` over its standard deviation, given the selected terms.

        The multivariate models divide by the root of `scale`, as `OLS` does. The generalized ones leave `scale` out,
        as `GLM` does, so that the squares add up to `pearson_chi2`. A censored time has none.
        """
        return residuals.pearson_residuals(self._fit)

    @cached_property
    def resid_deviance(self) -> pd.Series | pd.DataFrame:
        """The signed root of each row's share of `deviance`, given the selected terms. Classes have none.

        For a censored time they are the martingale residuals made symmetric, without weights, as in R's survival.
        """
        return residuals.deviance_residuals(self._fit)

    def plot_residuals(self, *, response: str | None = None, ax: Any = None) -> Any:
        """Plot `resid_deviance`, or for classes `resid_pearson`, against `fittedvalues` and normal quantiles.

        Terms that the same rows selected leave smaller residuals than new rows would have.

        Args:
            response: With several responses or classes, which to show; by default all, on one scale.
            ax: The matplotlib axes for the first panel alone, or a pair for both; by default a new pair.

        Returns:
            The figure.
        """
        return residuals.plot_residuals(self._fit, response, ax)

    def to_statsmodels(self, *, response: str | None = None) -> Any:
        """The refit as statsmodels' own results, for margins, influence and the rest.

        They have the same terms, rows, names, weights, offset, exposure, scale and covariance. Statsmodels knows
        nothing of the search: unless the fit used `inference="split"`, all that it reports is conditional on the
        selection, and a warning says so. It has no formula either, so its `predict` takes coded columns.

        Args:
            response: With several responses, which one.

        Returns:
            The results of `OLS`, `WLS`, `GLM`, `MNLogit`, `PHReg` or `MixedLM`, with a `pvalue_kind` as in `tidy`.
            A fit that none of these can express is refused.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit(inference="split")
            >>> len(res.to_statsmodels().get_influence().cooks_distance[0]) == res.nobs
            True
        """
        return export.to_statsmodels(self._fit, response)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
