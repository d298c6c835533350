"""The members that a selection's results share with a regression's in statsmodels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from hdinfer._typing import Data, Summary
from hdinfer.results.regression import constraint_tests, export, goodness, residuals
from hdinfer.results.selected_fit import SelectedFit


class RegressionResults:
    """All of these describe the refit, and take its terms as given."""

    _fit: SelectedFit
    summary: Callable[..., Summary]

    def t_test(
        self, r_matrix: Data, cov_p: Data = None, use_t: bool | None = None, *, response: str | None = None
    ) -> Any:
        """Test linear constraints on `params`, one at a time.

        Unless the fit used `inference="split"`, the tests are conditional on the selection, as `pvalues` are.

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

        Unless the fit used `inference="split"`, the test is conditional on the selection, as `pvalues` are.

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
        """`wald_test`, referred to the F distribution. It is conditional on the selection in the same way.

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
