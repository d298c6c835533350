"""The one table of tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.pvalues.log_tails import log_chi2_tail, log_f_tail, log_wilks_tail


@dataclass(frozen=True)
class Tests:
    """A value per test in each field, or single numbers for one test. Where nothing could be tested there is NaN."""

    statistic: Any
    df: Any
    #: Natural logarithms, which stay finite where the p-values underflow.
    log_pvalue: Any
    name: str = "test"

    @classmethod
    def chi2(cls, statistic: Any, df: Any, name: str = "chi-squared test") -> "Tests":
        return cls(_if_tested(statistic, df), df, log_chi2_tail(statistic, _if_tested(df, df)), name)

    @classmethod
    def f(cls, statistic: Any, df: Any, df_error: Any, name: str = "F test") -> "Tests":
        return cls(_if_tested(statistic, df), df, log_f_tail(statistic, _if_tested(df, df), df_error), name)

    @classmethod
    def of_scaled(cls, statistic: Any, df: Any, df_error: Any, name: str = "score test") -> "Tests":
        """A chi-squared statistic over a dispersion, which is known if its degrees of freedom are infinite."""
        if np.all(np.isinf(df_error)):
            return cls.chi2(statistic, df, name)
        return cls.f(statistic / np.maximum(df, 1), df, df_error, name)

    @classmethod
    def wilks(cls, wilks: Any, df: Any, n_responses: int, df_error: Any, name: str = "Wilks' test") -> "Tests":
        return cls(wilks, df, log_wilks_tail(wilks, _if_tested(df, df), n_responses, df_error), name)

    @classmethod
    def untested(cls, shape: int | tuple[()] = ()) -> "Tests":
        return cls(np.full(shape, np.nan)[()], np.zeros(shape, dtype=int)[()], np.full(shape, np.nan)[()])

    @classmethod
    def stacked(cls, tests: Sequence["Tests"]) -> "Tests":
        statistic, df, log_pvalue = np.reshape([(one.statistic, one.df, one.log_pvalue) for one in tests], (-1, 3)).T
        return cls(statistic, df.astype(int), log_pvalue)

    @property
    def pvalue(self) -> Any:
        return np.exp(self.log_pvalue)

    def columns(self) -> dict[str, Array]:
        return {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}


def bonferroni(pvalues: Any, n_tests: float) -> Any:
    return np.minimum(pvalues * max(n_tests, 1), 1.0)


def chi2_bounds(level: float, rank: Array | int, df_each: int = 1) -> Array:
    """The critical value of each term, with `df_each` for each of its `rank` columns. A rank of zero counts as one."""
    # A quantile is dear, and many terms share a few ranks.
    by_rank = special.chdtri(np.arange(1, np.max(rank, initial=1) + 1) * df_each, level)
    return by_rank[np.maximum(rank, 1).astype(np.intp) - 1]


def _if_tested(values: Any, df: Any) -> Any:
    return np.where(df > 0, values, np.nan)[()]
