"""TwoSampleMean: do two groups differ in mean?"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice, check_count, suggests_options
from hdinfer._progress import progress_bar
from hdinfer._typing import Data, Seed
from hdinfer.design.two_samples import TwoSamples
from hdinfer.means.bases import BandedBases, Bases, OwnBases
from hdinfer.means.catalogue import METHODS
from hdinfer.means.groups import Groups
from hdinfer.means.method import Settings
from hdinfer.models.two_sample_results import TwoSampleResults
from hdinfer.report.summary import NotedTable

_COMPARISON_NOTE = (
    "Choose a test before looking at the data: the smallest of these p-values is not a valid p-value.\n"
    'The default, "adaptive", is the one that combines several tests and corrects for doing so.'
)


@suggests_options
class TwoSampleMean:
    """Test whether two groups have the same mean, when variables may far outnumber rows.

    Args:
        x1: The first group, a row per sample: an array, DataFrame, memory map, sparse matrix or Dask array.
        x2: The second group, with the same columns.
        missing: "drop", "impute" (with the mean of both groups) or "raise".
        exog_names: Names for the columns; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> khan = hd.datasets.load_khan()
        >>> hd.TwoSampleMean.from_formula("G* ~ tumor_class", khan, groups=(2, 4)).fit().pvalue
        0.001
    """

    #: The formula, for a model that was built from one.
    formula: str | None = None

    def __init__(self, x1: Data, x2: Data, *, missing: str = "drop", exog_names: Sequence[str] | None = None) -> None:
        self._samples = TwoSamples.from_matrices(x1, x2, exog_names, missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        groups: Sequence[Any] | None = None,
        subset: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"gene_* ~ diet"`.

        Args:
            formula: The variables on the left, and one grouping column on the right.
            data: A pandas, polars or Arrow table, or a dict of columns.
            groups: The two levels to compare, first minus second; by default the only two, in their declared or
                sorted order.
            subset: A mask over the rows, or the labels of the rows to use.
            missing: "drop", "impute" (with the mean of both groups) or "raise".

        Returns:
            The model, ready to fit.

        Examples:
            >>> import hdinfer as hd
            >>> hd.TwoSampleMean.from_formula("gene_* ~ genotype", hd.datasets.load_nutrimouse())
            <TwoSampleMean: 20 and 20 rows, 120 variables>
        """
        model = cls.__new__(cls)
        model.formula, model._samples = (formula, TwoSamples.from_formula(formula, data, groups, subset, missing))
        return model

    @property
    def nobs(self) -> int:
        """The number of rows in both groups."""
        return self._samples.variables.n_rows

    @property
    def excluded(self) -> pd.Series:
        """The variables that were set aside, each with the reason."""
        return self._samples.excluded.copy()

    def fit(
        self,
        *,
        method: str = "adaptive",
        calibration: str | None = None,
        equal_cov: bool = False,
        n_resamples: int = 999,
        bases: Any = "default",
        penalty: str | None = None,
        correction: bool = True,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> TwoSampleResults:
        """Run one test.

        Args:
            method: "adaptive", "precision", "hotelling", "dempster", "bs", "cq", "sd", "max", "projection",
                "projection_average", "raptt" or "optimal_direction".
            calibration: By default "permutation" for the first two, and the published one for the rest.
                "precision", "cq", "sd" and "max" take either "asymptotic" or "permutation".
            equal_cov: Pool the groups' variances in "cq", "max" and the tests of single variables.
            n_resamples: Random relabellings. If there are no more than this, all are used.
            bases: For the inverse correlation: "default", "ar1", "compound", a number of bands, or a list or
                dict of your own symmetric matrices, dense or sparse.
            penalty: "scad" or "mcp" to select among the bases.
            correction: Whether "sd" uses its variance correction.
            rng: A seed or generator.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The statistic and its p-value, with the tests of single variables.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> model = hd.TwoSampleMean.from_formula(sim.formula, sim.data)
            >>> model.fit().pvalue < 0.01
            True
        """
        chosen = METHODS[check_choice("method", method, METHODS)]
        is_given = {"bases": not (isinstance(bases, str) and bases == "default"), "penalty": penalty is not None}
        if refused := {option for option, given in is_given.items() if given and option not in chosen.options}:
            takers = " and ".join(repr(name) for name, other in METHODS.items() if refused.issubset(other.options))
            raise ValueError(f"bases= and penalty= apply to {takers}, not to {method!r}.")
        calibrations = list(chosen.calibrations)
        settings = Settings(
            method=method,
            calibration=check_choice(f"calibration for {method!r}:", calibration or calibrations[0], calibrations),
            equal_cov=bool(equal_cov),
            n_resamples=check_count("n_resamples", n_resamples),
            bases=self._bases(bases),
            penalty=None if penalty is None else check_choice("penalty", penalty, ("scad", "mcp")),
            correction=bool(correction),
            seed=int(np.random.default_rng(rng).integers(2**63)),
        )
        run, _ = chosen.calibrations[settings.calibration]
        with progress_bar(progress, "Testing", "passes") as tick:
            test = run(Groups(self._samples.variables.prepared(tick=tick), self._samples.labels), settings)
        return TwoSampleResults(self, self._samples, settings, test)

    def compare(self, *, equal_cov: bool = False, n_resamples: int = 999, rng: Seed = 0) -> pd.DataFrame:
        """Run every test with its default calibration.

        The smallest p-value in the table is not a valid p-value; the table says so when printed.

        Args:
            equal_cov: Pool the groups' variances, as in `fit`.
            n_resamples: Random relabellings. If there are no more than this, all are used.
            rng: A seed or generator.

        Returns:
            A row per test: `statistic`, `pvalue`, `calibration`, and a `note` of what it assumes or why it cannot run
            on this data.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.two_sample(20, 20, 50, shift=2.0, n_active=2)
            >>> model = hd.TwoSampleMean.from_formula(sim.formula, sim.data)
            >>> model.compare().loc["hotelling", "note"]
            "Hotelling's test needs at most n - 2 = 38 variables; there are 50"
        """
        check_count("n_resamples", n_resamples)
        rows = {}
        for method, known in METHODS.items():
            row = {"statistic": np.nan, "pvalue": np.nan, "calibration": next(iter(known.calibrations))}
            try:
                result = self.fit(method=method, equal_cov=equal_cov, n_resamples=n_resamples, rng=rng, progress=False)
            except ValueError as refusal:
                rows[method] = row | {"note": str(refusal).split(". ")[0]}
            else:
                note = "assumes equal covariances" if known.assumes_equal_cov(result._settings) else ""
                rows[method] = row | {"statistic": result.statistic, "pvalue": result.pvalue, "note": note}
        table = NotedTable(list(rows.values()), index=pd.Index(list(rows), name="method"))
        table.attrs["note"] = _COMPARISON_NOTE
        return table

    def __repr__(self) -> str:
        first, second = np.bincount(self._samples.labels)
        return f"<TwoSampleMean: {first} and {second} rows, {self._samples.variables.n_usable:,} variables>"

    def _bases(self, bases: Any) -> Bases:
        variables = self._samples.variables
        if isinstance(bases, str):
            if check_choice("bases", bases, ("default", "ar1", "compound")) == "default":
                return BandedBases.default(self.nobs, variables.n_usable)
            return BandedBases(variables.n_usable, int(bases == "ar1"), compound=bases != "ar1", corners=bases == "ar1")
        if isinstance(bases, Mapping):
            return OwnBases(list(bases.values()), list(map(str, bases)), variables.usable)
        if isinstance(bases, Sequence) or np.ndim(bases) == 3:
            return OwnBases(bases, [f"A{number + 1}" for number in range(len(bases))], variables.usable)
        n_bands = check_count("bases, unless a name or a list of matrices,", bases, minimum=0)
        return BandedBases(variables.n_usable, n_bands, compound=False, corners=False)
