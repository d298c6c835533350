"""What the results of all tests of means share."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hdinfer._messages import check_count, check_fraction, check_limit, check_nonnegative, counted, warn
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._typing import Array, Data, Summary
from hdinfer.inputs.candidate_terms import variants_among, with_places
from hdinfer.inputs.means.grouped import Samples, per_variable
from hdinfer.inputs.means.sets import read_sets
from hdinfer.means.method import Fit
from hdinfer.means.moderated import moderated_tests
from hdinfer.means.post_hoc import (
    difference_tests,
    intervals,
    robust_pvalues,
    standard_errors,
    step_down_pvalues,
    t_tests,
)
from hdinfer.means.power import PowerFunction, power_function
from hdinfer.means.precision.estimate import Jackknife, Precision, inverse_covariance, jackknife
from hdinfer.means.sets.table import set_tests
from hdinfer.pvalues.adjustment import benjamini_hochberg, holm
from hdinfer.pvalues.table import Tests
from hdinfer.report import mean_plots
from hdinfer.report.pvalue_plots import Marks
from hdinfer.results.means.summary import shown_pvalue, summarise
from hdinfer.results.saving import members
from hdinfer.results.saving.savable import Contents, Savable
from hdinfer.results.univariate.pvalues import PValues
from hdinfer.storage.values import Record

#: With more groups, the tests of all their pairs are too much work to do unasked.
_FEW_GROUPS = 10
#: The distributions of scipy.stats that a statistic may be referred to.
_LAWS = ("f", "gumbel_r", "norm")


class MeanResults(Savable):
    _attributes = "model", "statistic", "pvalue", "null_mean", "null_var"
    _computed: ClassVar[list[str]] = [name for name in members.COMPUTED if name not in members.MEANS_CALLS]
    #: For the summary: what the p-value tests, and any closing notes.
    _hypothesis = "all means are equal"
    _own_notes: tuple[str, ...] = ()

    def __init__(self, model: Any, samples: Samples, fit: Fit) -> None:
        self.model, self._samples, self._fit = model, samples, fit
        self._groups, self._settings, self._test = fit.groups, fit.settings, fit.test
        self.statistic, self.pvalue = float(fit.test.statistic), float(fit.test.pvalue)
        self.null_mean, self.null_var = float(fit.test.null_mean), float(fit.test.null_var)

    @property
    def nobs(self) -> int:
        """The number of rows in all groups, or of pairs."""
        return self._groups.n

    @property
    def variants(self) -> pd.DataFrame | None:
        """For genotypes, each variant's `chromosome`, `position`, counted `allele` and more; None if unknown."""
        return variants_among(self._samples.variants, self._variable_index)

    @property
    def excluded(self) -> pd.Series:
        """The variables that were set aside, each with the reason."""
        return self._samples.excluded.copy()

    @cached_property
    def mean_diff(self) -> pd.Series:
        """The difference in means of each variable that is not constant, adjusted for any covariates."""
        return self._per_difference({"mean_diff": self._groups.raw_differences})["mean_diff"]

    @cached_property
    def params(self) -> pd.Series | pd.DataFrame:
        """`mean_diff`, under the name that regressions use."""
        return self._like_mean_diff(self._groups.raw_differences, "params")

    @cached_property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`, which allow for unequal spreads unless the fit had `equal_cov`."""
        return self._like_mean_diff(standard_errors(self._groups, self._settings.equal_cov), "bse")

    @cached_property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """The unadjusted t test of each of `params`. `variable_tests()` adjusts, and `pvalue` tests all at once."""
        return self._like_mean_diff(difference_tests(self._groups, self._settings.equal_cov).pvalue, "pvalues")

    @cached_property
    def components(self) -> pd.DataFrame:
        """The `statistic` and unadjusted `pvalue` of each part of the test. Only "adaptive" has several."""
        parts = {name: (part.statistic, part.pvalue) for name, part in self._test.components.items()}
        parts = parts or {self._settings.method: (self.statistic, self.pvalue)}
        return pd.DataFrame(parts, index=["statistic", "pvalue"]).T.rename_axis("component")

    @cached_property
    def precision_params(self) -> pd.DataFrame:
        """Per basis of the inverse correlation: its `estimate`, jackknife `se`, and whether it was `kept`.

        `lower` and `upper` give a 95% interval, which also corrects the estimate's bias of order 1 / n.
        """
        precision, se, (lower, upper) = self._precision, self._jackknife.se, self._jackknife.interval(alpha=0.05)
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

    def precision_cov_params(self) -> pd.DataFrame:
        """The jackknife covariance of the estimates in `precision_params`, whose `se` is the root of its diagonal.

        It has 19 degrees of freedom, or with under 20 independent units one fewer than those. Centre the interval of
        a contrast on the midpoints of `lower` and `upper`, which are free of the estimates' bias.

        Returns:
            A row and a column per basis. They are NaN for one that was not kept.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, rho=0.5, shift=0)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit(bases="ar1")
            >>> bool(res.precision_cov_params().loc["identity", "band 1"] < 0)
            True
        """
        names = pd.Index(self._precision.bases.names, name="basis")
        return pd.DataFrame(self._jackknife.covariance, names, names, copy=True)

    def precision_matrix(self, *, standardized: bool = False) -> pd.DataFrame:
        """The fitted inverse covariance of "adaptive" or "precision", for up to 5,000 variables.

        Args:
            standardized: Whether to give the inverse correlation, and not the matrix in the variables' units.

        Returns:
            A row and a column for each variable that is not constant. It includes `precision_shift`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(rho=0.5, shift=0)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit(bases="ar1")
            >>> res.precision_matrix(standardized=True).loc["x2", ["x1", "x2", "x4"]].round(1).tolist()
            [-0.7, 1.6, 0.0]
        """
        precision, groups = self._precision, self._groups
        way_round = "precision_params has the weight of each of its bases."
        check_limit("The dense precision matrix", groups.p, MAX_DENSE_SIDE, "variables", way_round)
        names = self._variable_index[groups.variables.usable]
        return pd.DataFrame(precision.matrix() if standardized else inverse_covariance(groups, precision), names, names)

    def power(self, delta: Data, alpha: float = 0.05, *, nobs: int | None = None) -> float:
        """The power of the fitted test, with the data as a pilot sample for the covariance (Yang 2018).

        It is known for "hotelling", "dempster", "bs", "cq", "sd" and "projection", without clusters and for at most
        two groups. For two plain groups, "precision" and "adaptive" give that of the asymptotic precision test.

        Args:
            delta: A difference in means for each variable, or one number: their squared distance. That is Euclidean
                for "dempster", "bs" and "cq", in standard deviations for "sd", and Mahalanobis's for the rest.
                Labelled differences are matched to the variables by name.
            alpha: The level of the test.
            nobs: The number of rows in all, in the fitted proportions, or of pairs; by default as fitted.

        Returns:
            The probability of rejecting equal means.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> round(res.power(0.0), 2), res.power(10.0) > 0.9
            (0.05, True)
        """
        function = power_function(self._fit)
        n = self.nobs if nobs is None else check_count("nobs", nobs, function.fewest_rows)
        return function.power(self._distance(function, delta), n, check_fraction("alpha", alpha))

    def sample_size(self, delta: Data, power: float = 0.8, alpha: float = 0.05) -> int:
        """The smallest `nobs` at which the fitted test has a wanted power.

        Args:
            delta: The difference in means, as for `power`.
            power: The wanted probability of rejecting equal means.
            alpha: The level of the test.

        Returns:
            The number of rows in all, with the groups in the fitted proportions; or the number of pairs.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit(method="cq")
            >>> res.power(1.0, nobs=res.sample_size(1.0, power=0.9)) >= 0.9
            True
        """
        function, wanted = power_function(self._fit), check_fraction("power", power)
        return function.rows_needed(self._distance(function, delta), wanted, check_fraction("alpha", alpha))

    def variable_tests(self, *, moderated: bool = False, trend: bool = True, robust: bool = True) -> pd.DataFrame:
        """Which variables differ: a t test of each, which allows for unequal spreads unless the fit had `equal_cov`.

        Args:
            moderated: Borrow variances across the variables, as limma's `eBayes` does. It is for a few rows a group,
                and assumes normal errors, one spread in all groups, and variables in the same units.
            trend: With `moderated`, whether the variances may depend on the variables' means.
            robust: With `moderated`, whether an outlying variance borrows less, and lends nothing.

        Returns:
            `mean_diff`, `se`, `statistic`, the t test's unadjusted `pvalue`, the family-wise `pvalue_maxt`, and the
            false discovery rate `pvalue_bh`. Unless `moderated`, the last two also allow for skew and rare values.
            `KSampleMean` has an analysis of variance in place of the t test, and no `mean_diff` or `se`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> res.variable_tests().query("pvalue_maxt < 0.01").index.tolist()
            ['x1', 'x2']
        """
        if not moderated:
            if not (trend and robust):
                raise ValueError("trend= and robust= apply to moderated=True.")
            return self._variable_tests.copy()
        tests = moderated_tests(self._groups, self._samples.average_values() if trend else None, bool(robust))
        table = self._per_variable(tests)[[*self._single_estimates(), "statistic", "pvalue"]]
        pvalues = table["pvalue"].to_numpy()
        return table.assign(pvalue_maxt=holm(pvalues), pvalue_bh=benjamini_hochberg(pvalues))

    def set_tests(self, sets: Any) -> pd.DataFrame:
        """Which sets of variables differ, such as pathways. All share the fit's resamples.

        Args:
            sets: A dict from each set's name to its members' names, or the path of a GMT file.

        Returns:
            A row per set. `size` counts the members that were tested, and `statistic` is their mean squared z score.
            `pvalue` tests that no member differs, and `qvalue` is its false discovery rate. `pvalue_competitive`
            tests that the members' average effect is that of the other variables. Unless there are three or more
            groups, `direction` is the members' mean z score. `attrs["not_found"]` lists the names that are not
            variables.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> table = res.set_tests({"active": ["x1", "x2", "x3"], "other": ["x20", "x30", "x40"]})
            >>> table.query("qvalue < 0.01").index.tolist()
            ['active']
        """
        samples, variables = self._samples, self._groups.variables
        named = read_sets(sets, samples.names, samples.coordinate, variables.usable)
        sizes = named.membership.sum(axis=1).astype(int)
        if not len(tested := np.flatnonzero(sizes)):
            raise ValueError("Every member of the sets is constant, or was set aside for the reason in `excluded`.")
        columns = set_tests(self._groups, self._settings, named.membership[tested])
        table = pd.DataFrame(columns, tested).reindex(range(len(sizes))).set_axis(named.names)
        table.insert(0, "size", sizes)
        table.insert(3, "qvalue", benjamini_hochberg(table["pvalue"].to_numpy()))
        table = table.drop(columns="direction") if len(self._groups.sizes) > 2 else table
        table.attrs["not_found"] = named.not_found
        return table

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
        if self._samples.n_imputed:
            warn(
                "Imputing a mean that the groups share keeps the tests valid, but pulls the differences of variables "
                "with gaps toward zero, so their intervals undercover. For intervals, leave out those variables, or "
                "use missing='drop' if enough rows are complete."
            )
        return self._per_difference(intervals(self._groups, self._settings, alpha, simultaneous))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """`params` as one long table, each with its own t test and interval.

        Args:
            alpha: One minus the confidence level of the intervals, which are not simultaneous.

        Returns:
            A row per `variable`, and with several groups per `contrast`, with its `estimate`, `se`, `statistic`,
            `pvalue`, `lower` and `upper`. `pvalue_kind` is "unadjusted": valid for a variable named in advance, but not
            for the best of many. Known variants add their `chromosome`, `position` and counted `allele`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> res = hd.TwoSampleMean.from_formula(sim.formula, sim.data).fit()
            >>> res.tidy().query("pvalue < 1e-4")["variable"].tolist()
            ['x1', 'x2']
        """
        groups, equal_cov = self._groups, self._settings.equal_cov
        tests = difference_tests(groups, equal_cov)
        columns = {"estimate": groups.raw_differences, "se": standard_errors(groups, equal_cov)}
        table = self._per_difference(columns | {"statistic": tests.statistic, "pvalue": tests.pvalue})
        table = table.assign(**self.conf_int(alpha, simultaneous=False), pvalue_kind="unadjusted").reset_index()
        return with_places(table, self.variants, table["variable"])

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
        title = f"{type(self.model).__name__} results"
        return summarise(title, self._samples, self._fit, self._hypothesis, self._own_notes)

    def plot_null(self, *, ax: Any = None) -> Any:
        """Plot the statistic against its null distribution.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        from scipy import stats

        statistic, draws, law, label, pvalue = self._null
        law = None if law is None else getattr(stats, law[0])(*law[1])
        return mean_plots.plot_null(statistic, draws, law, label, pvalue, ax)

    def plot_difference(self, top: int = 20, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the differences with the largest t statistics, with simultaneous intervals.

        Args:
            top: How many.
            alpha: One minus the confidence level.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        table = self.conf_int(alpha).join(self._differences)
        clearness = (table["estimate"].abs() / (table["upper"] - table["lower"])).nlargest(check_count("top", top))
        return mean_plots.plot_difference(table.loc[clearness.index], self._label, 1 - alpha, ax)

    def plot_manhattan(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the unadjusted p-values of `variable_tests()` along the genome, or in the order of the data.

        Args:
            alpha: The level of Bonferroni's line. Variables whose `pvalue_maxt` is at most this are marked.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return self._pvalues.plot_manhattan(self, self._marks(alpha), alpha, ax)

    def plot_qq(self, *, ax: Any = None) -> Any:
        """Plot the p-values of `variable_tests()` against those of pure noise, with their inflation factor.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return self._pvalues.plot_qq(ax)

    def plot_volcano(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the unadjusted p-values of `variable_tests()` against `mean_diff`, or the range of several means.

        Args:
            alpha: Variables whose `pvalue_maxt` is at most this are marked.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return self._pvalues.plot_volcano(*self._volcano, self._marks(alpha), ax)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._settings.method}, p-value {shown_pvalue(self._test)}>"

    def _calls(self) -> dict[str, list[dict[str, Any]]]:
        pairwise = members.CALLS["pairwise"] if len(self._groups.sizes) <= _FEW_GROUPS else []
        return members.CALLS | members.MEANS_CALLS | {"pairwise": pairwise}

    def _parts(self, contents: Contents) -> Record:
        parts = {"null": self._null, "differences": self._differences, "label": self._label, "volcano": self._volcano}
        return parts | {"variable_tests": self._variable_tests, "pvalues": vars(self._pvalues)}

    def _restore(self, parts: Record) -> None:
        if (law := parts["null"][2]) is not None and law[0] not in _LAWS:
            raise ValueError(f"there is no distribution {law[0]!r}")
        self._null, self._differences, self._label = parts["null"], parts["differences"], parts["label"]
        self._volcano, self._variable_tests = parts["volcano"], parts["variable_tests"]
        self._pvalues = PValues(**parts["pvalues"])

    @cached_property
    def _label(self) -> str:
        return self._difference_label()

    @cached_property
    def _volcano(self) -> tuple[pd.Series, str]:
        return self._effects()

    @property
    def _precision(self) -> Precision:
        if self._test.precision is None:
            raise AttributeError("Only method='precision' and 'adaptive' estimate the precision matrix.")
        return self._test.precision

    @cached_property
    def _jackknife(self) -> Jackknife:
        return jackknife(self._groups, self._precision)

    @property
    def _variable_index(self) -> pd.Index:
        return pd.Index(self._samples.names, name="variable")

    @cached_property
    def _variable_tests(self) -> pd.DataFrame:
        maxt = step_down_pvalues(self._groups, self._settings)
        tests = {"statistic": self._single_tests.statistic, "pvalue": self._single_tests.pvalue, "pvalue_maxt": maxt}
        table = self._per_variable(self._single_estimates() | tests)
        robust = robust_pvalues(self._groups, self._settings, np.ravel(self._single_tests.pvalue))
        return table.assign(pvalue_bh=benjamini_hochberg(robust[self._samples.variables.usable]))

    @cached_property
    def _pvalues(self) -> PValues:
        tests = self._single_tests
        description = f"{tests.name} of each variable" + (" given the covariates" if self._samples.kept else "")
        return PValues.from_logs(self._per_variable({"log": tests.log_pvalue})["log"], description)

    @cached_property
    def _single_tests(self) -> Tests:
        return t_tests(self._groups, self._settings.equal_cov, "paired t test" if self._samples.paired else "t test")

    @cached_property
    def _null(self) -> tuple[float, Array | None, Any, str, str]:
        """The statistic; draws from its null distribution, or the name and arguments of that; a label; the p-value."""
        test, pvalue = self._test, shown_pvalue(self._test)
        if test.components and test.null_draws is not None:
            label = "-log10 of the parts' smallest p-value"
            return -np.log10(self.statistic), -np.log10(test.null_draws), None, label, pvalue
        return self.statistic, test.null_draws, test.null_law, "statistic", pvalue

    @cached_property
    def _differences(self) -> pd.DataFrame:
        return self._per_difference({"estimate": self._groups.raw_differences})

    def _single_estimates(self) -> dict[str, Array]:
        groups = self._groups
        return {"mean_diff": groups.raw_differences, "se": standard_errors(groups, self._settings.equal_cov)}

    def _marks(self, alpha: float) -> Marks:
        table = self._variable_tests
        found = table.index[table["pvalue_maxt"] <= check_fraction("alpha", alpha)]
        return Marks(found, f"family-wise p ≤ {alpha:g}: {counted(len(found), 'variable')}")

    def _effects(self) -> tuple[pd.Series, str]:
        """One difference for each variable, and what it is."""
        table = self._per_variable({"difference": self._groups.raw_differences})
        return table["difference"], self._difference_label()

    def _per_variable(self, columns: dict[str, Array]) -> pd.DataFrame:
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index=self._variable_index)
        return table[self._samples.variables.usable]

    def _like_mean_diff(self, values: Array, name: str) -> pd.Series | pd.DataFrame:
        return self._per_variable({name: values})[name]

    def _per_difference(self, columns: dict[str, Array]) -> pd.DataFrame:
        return self._per_variable(columns)

    def _distance(self, function: PowerFunction, delta: Data) -> float:
        if not isinstance(delta, Mapping) and np.ndim(delta) == 0:
            return check_nonnegative("delta", delta)
        samples, usable = self._samples, self._samples.variables.usable
        values = per_variable(delta, "delta", "difference", samples.names, samples.coordinate, usable)
        return function.distance(values / self._groups.scales[usable])

    def _difference_label(self) -> str:
        first, second = self._samples.groups
        return f"mean of {first} minus mean of {second}"
