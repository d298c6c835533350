"""The result of a two-sample test."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary

from hdinfer._messages import check_count, check_fraction, check_nonnegative, warn
from hdinfer._typing import Array, Data
from hdinfer.design.arguments import read_vector
from hdinfer.design.labels import as_text, positions_by_name, row_labels
from hdinfer.design.two_samples import TwoSamples
from hdinfer.means.asymptotic import normal_limit
from hdinfer.means.catalogue import METHODS
from hdinfer.means.groups import Groups
from hdinfer.means.method import MeanTest, Settings
from hdinfer.means.precision import Precision, jackknife
from hdinfer.means.variables import simultaneous_multipliers, step_down_pvalues
from hdinfer.report import mean_plots
from hdinfer.report.summary import Section, build_summary, format_pvalue, is_at_floor

#: Error rates begin to rise at a ratio of 1.5, which an estimate can fall a little short of.
_NOTED_SPREAD_RATIO = 1.4


class TwoSampleResults:
    """The result of `TwoSampleMean.fit`. Differences are the first group minus the second.

    Attributes:
        statistic: The test statistic; for "adaptive", the smallest of its parts' p-values.
        pvalue: The p-value for equal means.
        null_mean: The statistic's mean if the means are equal.
        null_var: Its variance then.
        model: The model that was fitted.
    """

    def __init__(self, model: Any, samples: TwoSamples, settings: Settings, test: MeanTest) -> None:
        self.model, self._samples, self._settings, self._test = model, samples, settings, test
        self._groups, self._method = Groups(samples.variables, samples.labels), METHODS[settings.method]
        self.statistic, self.pvalue = float(test.statistic), float(test.pvalue)
        self.null_mean, self.null_var = float(test.null_mean), float(test.null_var)

    @property
    def nobs(self) -> int:
        """The number of rows in both groups."""
        return self._groups.n

    @property
    def excluded(self) -> pd.Series:
        """The variables that were set aside, each with the reason."""
        return self._samples.excluded.copy()

    @cached_property
    def mean_diff(self) -> pd.Series:
        """The difference in means of each variable that is not constant."""
        return self._variable_differences()

    @cached_property
    def components(self) -> pd.DataFrame:
        """The `statistic` and unadjusted `pvalue` of each part of the test. Only "adaptive" has several."""
        parts = {name: part[:2] for name, part in self._test.components.items()}
        parts = parts or {self._settings.method: (self.statistic, self.pvalue)}
        return pd.DataFrame(parts, index=["statistic", "pvalue"]).T.rename_axis("component")

    @cached_property
    def precision_params(self) -> pd.DataFrame:
        """Per basis of the inverse correlation: its `estimate`, jackknife `se`, and whether it was `kept`.

        `lower` and `upper` give a 95% interval, which also corrects the estimate's bias of order 1 / n.
        """
        precision = self._precision
        se, lower, upper = jackknife(self._groups, precision, alpha=0.05)
        table = {"estimate": precision.theta, "se": se, "lower": lower, "upper": upper, "kept": precision.theta != 0}
        return pd.DataFrame(table, index=pd.Index(precision.bases.names, name="basis"))

    @cached_property
    def precision_path(self) -> pd.DataFrame:
        """With a `penalty`: for each `lambda`, the `bic` and the coefficients of the bases that it keeps."""
        path = self._precision.path
        if path is None:
            raise AttributeError("Only a fit with penalty='scad' or 'mcp' has a precision_path.")
        levels = pd.Index(path.levels, name="lambda")
        return pd.DataFrame(path.thetas, levels, self._precision.bases.names, copy=True).assign(bic=path.bic)

    @property
    def precision_shift(self) -> float:
        """The multiple of the identity added to make the estimate positive definite; 0 if it already was."""
        return self._precision.shift

    def power(self, delta: Data, alpha: float = 0.05) -> float:
        """The asymptotic power of the precision test at these group sizes (theorem 4.1.4 of Yang 2018).

        Args:
            delta: A difference in means for each variable, or one number: their squared Mahalanobis distance.
                Labelled differences are matched to the variables by name.
            alpha: The level of the test.

        Returns:
            The probability of rejecting equal means.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> round(res.power(0.0), 2), res.power(10.0) > 0.9
            (0.05, True)
        """
        limit = self._test.limit or normal_limit(self._groups, self._precision.bases, self._settings.penalty)
        delta = pd.Series(delta) if isinstance(delta, Mapping) else delta
        if np.ndim(delta) == 0:
            distance = check_nonnegative("delta", delta)
        else:
            distance = limit.distance(self._groups, self._standardised(delta))
        return limit.power(self._groups, distance, check_fraction("alpha", alpha))

    def variable_tests(self) -> pd.DataFrame:
        """Which variables differ: a t test of each, Welch's unless the fit had `equal_cov=True`.

        Returns:
            `mean_diff`, `se`, `statistic`, the unadjusted `pvalue`, the family-wise step-down `pvalue_maxt`,
            and Benjamini and Hochberg's `pvalue_bh`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> res.variable_tests().query("pvalue_maxt < 0.01").index.tolist()
            ['x1', 'x2']
        """
        return self._variable_tests.copy()

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = True) -> pd.DataFrame:
        """Confidence intervals for `mean_diff`.

        Args:
            alpha: One minus the confidence level.
            simultaneous: Whether they hold for all variables at once, or for each alone.

        Returns:
            The `lower` and `upper` limit of each variable.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> res.conf_int(0.01).query("upper < 0").index.tolist()
            ['x1', 'x2']
        """
        if self._samples.variables.n_imputed:
            warn(
                "Imputing the mean of both groups keeps the tests valid, but pulls the differences of variables "
                "with gaps toward zero, so their intervals undercover. Use missing='drop' for intervals."
            )
        groups, equal_cov = self._groups, self._settings.equal_cov
        squared_errors, df = groups.squared_errors(equal_cov)
        multipliers = -special.stdtrit(df, check_fraction("alpha", alpha) / 2)
        if simultaneous:
            multipliers = simultaneous_multipliers(groups, self._settings.relabellings(groups), equal_cov, alpha)
        margin, difference = multipliers * np.sqrt(squared_errors) * self._spread, groups.difference * self._spread
        return self._per_variable({"lower": difference - margin, "upper": difference + margin})

    def summary(self) -> Summary:
        """A one-screen report of the test.

        Returns:
            A statsmodels `Summary`, with `as_text()`, `as_html()`, `as_latex()` and `as_csv()`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> res.summary().as_text().split()[:2]
            ['TwoSampleMean', 'results']
        """
        test, groups, (first, second) = self._test, self._groups, self._samples.groups
        rows = " + ".join(map(str, groups.sizes))
        facts = {"Group 1": first, "Group 2": second, "Rows": rows, "Variables": groups.p}
        facts |= {"Test": self._method.title, "Reference": test.reference}
        facts |= {"Statistic": self.statistic, "P-value": self._format(self.pvalue)}
        tables = []
        if test.components:
            cells = {name: (value, self._format(pvalue), aim) for name, (value, pvalue, aim) in test.components.items()}
            parts = pd.DataFrame.from_dict(cells, orient="index", columns=["statistic", "pvalue", "sensitive to"])
            tables.append(Section(parts.rename_axis("component"), "components"))
        return build_summary("TwoSampleMean results", facts, tables, self._samples.notes + self._notes())

    def plot_null(self, *, ax: Any = None) -> Any:
        """Plot the statistic against its null distribution.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        from scipy import stats

        test, pvalue = self._test, self._format(self.pvalue)
        law = None if test.null_law is None else getattr(stats, test.null_law[0])(*test.null_law[1])
        if test.components and test.null_draws is not None:
            label = "-log10 of the parts' smallest p-value"
            return mean_plots.plot_null(-np.log10(self.statistic), -np.log10(test.null_draws), None, label, pvalue, ax)
        return mean_plots.plot_null(self.statistic, test.null_draws, law, "statistic", pvalue, ax)

    def plot_difference(self, top: int = 20, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the differences with the largest t statistics, with simultaneous intervals.

        Args:
            top: How many.
            alpha: One minus the confidence level.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        table = self.conf_int(alpha).assign(estimate=self._variable_differences())
        clearness = (table["estimate"].abs() / (table["upper"] - table["lower"])).nlargest(check_count("top", top))
        return mean_plots.plot_difference(table.loc[clearness.index], self._samples.groups, 1 - alpha, ax)

    def __repr__(self) -> str:
        return f"<TwoSampleResults: {self._settings.method}, p-value {self._format(self.pvalue)}>"

    @property
    def _precision(self) -> Precision:
        if self._test.precision is None:
            raise AttributeError("Only method='precision' and 'adaptive' estimate the precision matrix.")
        return self._test.precision

    @property
    def _spread(self) -> Array:
        return self._samples.variables.moments.spread

    @cached_property
    def _variable_tests(self) -> pd.DataFrame:
        from statsmodels.stats.multitest import multipletests

        groups, settings = self._groups, self._settings
        squared_errors, df = groups.squared_errors(settings.equal_cov)
        difference, se = groups.difference, np.sqrt(squared_errors)
        columns = {"mean_diff": difference * self._spread, "se": se * self._spread, "statistic": difference / se}
        columns["pvalue"] = 2 * special.stdtr(df, -np.abs(difference / se))
        columns["pvalue_maxt"] = step_down_pvalues(groups, settings.relabellings(groups), settings.equal_cov)
        table = self._per_variable(columns)
        return table.assign(pvalue_bh=multipletests(table["pvalue"], method="fdr_bh")[1])

    def _variable_differences(self) -> pd.Series:
        return self._per_variable({"mean_diff": self._groups.difference * self._spread})["mean_diff"]

    def _per_variable(self, columns: dict[str, Array]) -> pd.DataFrame:
        table = pd.DataFrame(columns, index=pd.Index(self._samples.names, name="variable"))
        return table[self._samples.variables.usable]

    def _standardised(self, delta: Data) -> Array:
        samples, values, labels = self._samples, read_vector(delta, "delta"), row_labels(delta)
        usable, names = samples.variables.usable, samples.names
        if labels is not None:
            if samples.coordinate and not set(samples.coordinate).isdisjoint(as_text(labels)):
                names = samples.coordinate
            wanted = [names[position] for position in np.flatnonzero(usable)]
            order = positions_by_name(labels, wanted, "delta", "the variables")
            values = values if order is None else values[order]
        if len(values) not in (len(usable), usable.sum()) or not np.isfinite(values).all():
            raise ValueError(f"delta must hold a finite difference for each of the {usable.sum():,} variables.")
        return (values[usable] if len(values) == len(usable) else values) / self._spread[usable]

    def _format(self, pvalue: float) -> str:
        return format_pvalue(pvalue, 0.0 if self._test.exact else self._test.floor)

    def _notes(self) -> list[str]:
        test, settings, precision = self._test, self._settings, self._test.precision
        notes = ["The p-value tests that all means are equal; variable_tests() shows which differ."]
        if test.exact:
            notes.append(f"It is exact: all {round(1 / test.floor):,} relabellings were enumerated.")
        elif test.floor:
            notes.append(f"It comes from {settings.n_resamples:,} resamples.")
        if is_at_floor(self.pvalue, test.floor):
            remedy = "groups this small allow" if test.exact else "they can give; raise n_resamples to go lower"
            notes[-1] += f" It is at its floor, the smallest that {remedy}."
        if test.components:
            notes.append("The parts' p-values are unadjusted; the overall one allows for taking the smallest.")
        if pools := self._method.assumes_equal_cov(settings):
            notes.append("This test assumes equal covariances in the two groups.")
        is_robust = self._method.withstands_spread and not pools
        if not is_robust and (ratio := self._groups.spread_ratio) >= _NOTED_SPREAD_RATIO:
            notes.append(
                f"One group is {ratio:.2g} times as variable as the other. With skewed variables "
                "or few rows, that makes p-values too small; method='cq' without equal_cov is the least affected."
            )
        if precision is not None and precision.shift:
            notes.append(
                f"The estimated inverse correlation was not positive definite, so {precision.shift:.3g} was added to "
                "its diagonal."
            )
            if test.limit is not None:
                notes[-1] += " Its asymptotic p-value is unreliable here."
        return notes
