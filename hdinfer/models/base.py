"""What every model with a response and candidates shares: the two ways to give it data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice
from hdinfer._threads import at_least_threads
from hdinfer._typing import Data
from hdinfer.design.term_bases import TermBasis
from hdinfer.families import recoded
from hdinfer.families.base import Family
from hdinfer.inputs.dataset import Dataset
from hdinfer.inputs.readers import Inputs, read_arrays, read_formula
from hdinfer.inputs.related import Related
from hdinfer.problem import Problem
from hdinfer.results.univariate.scan import scan_table


class Model(ABC):
    #: The formula, for a model that was built from one.
    formula: str | None = None
    #: What `_configure` may assume of the data.
    _family: Family | None = None
    _basis = TermBasis()

    def __init__(
        self,
        endog: Data,
        exog: Data,
        *,
        keep: Data = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        related = Related(cluster, kinship, blocks)
        self._load(read_arrays(endog, exog, keep, None, exog_names, {}, related), missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        candidates: Data = None,
        subset: Data = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"lipid_* ~ keep(sex) + gene_*"`.

        Args:
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()`, `s()` and `(1|g)`.
            data: A pandas, polars or Arrow table, a dict of columns, or an AnnData.
            candidates: A wide matrix of any kind for `.` and patterns to range over. Its rows are matched to those of
                `data` by their IDs, if both have some: an index, a .fam or a column such as `id`.
            subset: A mask over the rows, or the labels of the rows to use.
            cluster: A label per row, or names of columns that hold them: a random intercept for each.
            kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
            blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
            missing: "drop", "impute", "raise", or "available", under which each response uses the rows that it has.

        Returns:
            The model, ready to fit.

        Examples:
            >>> import hdinfer as hd
            >>> mice = hd.datasets.load_nutrimouse()
            >>> hd.MultivariateLinear.from_formula("lipid_* ~ keep(diet) + gene_*", mice)
            <MultivariateLinear: 40 rows, 120 candidates>
        """
        return cls._from_formula(formula, data, candidates, subset, missing, {}, Related(cluster, kinship, blocks))

    @property
    def endog_names(self) -> list[str]:
        """The names of the responses."""
        return list(self._dataset.response_names)

    @property
    def exog_names(self) -> list[str]:
        """The names of the candidates."""
        return self._dataset.labelled({}).index.tolist()

    @property
    def excluded(self) -> pd.Series:
        """The candidates that were set aside, each with the reason."""
        return self._dataset.excluded.copy()

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._dataset.sample.n_rows

    @property
    def fit_cv(self) -> Callable[..., Any]:
        """Only `GeneralizedLinear` and `MultivariateLinear` can be cross-validated."""
        raise AttributeError(
            f"{type(self).__name__} has no fit_cv(). For the best prediction, give the same data to GeneralizedLinear "
            "or, with several responses, to MultivariateLinear."
        )

    def scan(self, *, response: str | None = None, n_jobs: int = 1) -> pd.DataFrame:
        """Estimate and test each candidate alone, given the kept terms and how the rows relate. Nothing is selected.

        Args:
            response: One of several responses to test; by default the test is of all at once.
            n_jobs: The fewest threads to use, with -1 for all cores. The pass takes as many as BLAS has in any case.

        Returns:
            A row per candidate. `estimate` and `se` are NaN for one with several coefficients. `statistic`, `pvalue`
            and `minus_log10_pvalue` are those of the textbook `test`. `pvalue_robust` also holds with outliers, rare
            columns and overdispersion, and `qvalue` is its false discovery rate. `nobs` counts the rows without a gap
            in the candidate. Known variants add their `chromosome`, `position` and counted `allele`.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial").scan()["pvalue"].idxmin()
            'tau'
        """
        problem, names = self._problem, self._dataset.outcome_names
        if response is not None and check_choice("response", response, names) and len(names) > 1:
            problem = problem.on(problem.sample.of_response(names.index(response), bool(self._dataset.sources)))
        if problem.family is not None and problem.sample.relations is not None:
            problem = problem.with_cov_type(problem.family.related_cov_type("nonrobust"))
        with at_least_threads(n_jobs):
            return scan_table(self._dataset, problem)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.nobs:,} rows, {self._dataset.sample.candidates.n_usable:,} candidates>"

    @property
    def _problem(self) -> Problem:
        """Each fit gets its own, so that what it works out and keeps does not change the model."""
        sample = self._dataset.sample
        family = self._family and self._family.on(sample)
        supported = np.inf if family is None else family.supported_columns
        return Problem(sample, family, self._basis, supported_columns=supported, whitened=self._whitened)

    @classmethod
    def _from_formula(
        cls,
        formula: str,
        data: Data,
        candidates: Data,
        subset: Data,
        missing: str,
        side: Mapping[str, Data],
        related: Related,
        **options: Any,
    ) -> Self:
        model = cls.__new__(cls)
        model.formula = formula
        model._load(read_formula(formula, data, candidates, subset, side, related, missing), missing, **options)
        return model

    def _load(self, inputs: Inputs, missing: str, **options: Any) -> None:
        if "family" in options:
            inputs = replace(inputs, responses=recoded(options["family"], inputs.responses))
        self._dataset = Dataset(inputs, missing)
        self._whitened: list[Any] = []
        self._configure(**options)

    @abstractmethod
    def _configure(self, *args: Any, **options: Any) -> None:
        """Check that the data suits the model, and take in the model's own options."""
