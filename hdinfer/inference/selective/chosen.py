"""The estimates, intervals and p-values of one term that the data chose.

A term was reported because its statistic passed a threshold. Given the rest of that statistic, any one linear function
of its coefficients passed a threshold of its own, which is zero when the rest suffices.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._typing import Array
from hdinfer.fitting.refit import Estimate
from hdinfer.inference.findings import Hurdle
from hdinfer.inference.selective.truncated import HALVINGS, inner_end, median_estimate, truncated_pvalue
from hdinfer.inference.sets.rules import LEVEL
from hdinfer.pvalues.student import critical_value, two_sided
from hdinfer.pvalues.table import bonferroni


@dataclass(frozen=True)
class Chosen:
    """One term that the data chose. Its methods take the ordinary estimates of functions of its coefficients."""

    hurdle: Hurdle
    #: The t statistics of its coefficients in the ordinary refit, and their degrees of freedom.
    tvalues: Array
    df: Array
    #: For functions that belong to one response each, along their last axis: the hurdle's `ties`.
    ties: Array | None = None

    def of_responses(self, which: slice = slice(None)) -> "Chosen":
        ties = self.hurdle.ties
        # A response that the kept terms explain entirely was not part of the test.
        return self if ties is None or len(ties) != self.tvalues.shape[1] else replace(self, ties=ties[which])

    @property
    def pvalue(self) -> float:
        return float(bonferroni(self.hurdle.pvalue, self.hurdle.n_tests))

    def limits(self, plain: Estimate, alpha: Any) -> tuple[Array, Array]:
        size = sizes_of(plain)
        inner, outer = self._reaches(size, plain.df, alpha)
        is_positive = plain.value >= 0
        below, above = np.where(is_positive, inner, outer), np.where(is_positive, outer, inner)
        return plain.value - below * plain.se, plain.value + above * plain.se

    def pvalues(self, plain: Estimate) -> Array:
        """The least alpha at which each of `limits` excludes zero."""
        if self.tvalues.size == 1:
            return np.full(plain.value.shape, self.pvalue)
        return self.part_pvalue(two_sided(sizes_of(plain), plain.df), 1)

    def pvalue_at(self, plain: Estimate, target: float) -> float:
        """For one function: the least alpha at which `limits` excludes the target."""
        low, high = np.log(TINY), 0.0
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            lower, upper = self.limits(plain, np.exp(middle))
            low, high = (middle, high) if lower.item() <= target <= upper.item() else (low, middle)
        return float(np.exp(high))

    def part_pvalue(self, pvalue: Any, df: Any) -> Array:
        """From the ordinary p-value for some of the term's effect being zero, on so many degrees of freedom."""
        if self.hurdle.margin < 0:
            return bonferroni(pvalue, self.hurdle.n_tests)
        df = np.minimum(df, self.hurdle.df)
        return truncated_pvalue(pvalue, special.chdtrc(df, self._least(pvalue, df)), self.hurdle.n_tests)

    def correction(self, own_share: float) -> tuple[float, float]:
        """Factors on all of its coefficients, and on their standard errors.

        Selection lengthens the vector of coefficients without turning it, so one factor serves, whatever the coding.
        The errors widen until they reach the farther end of the interval for that length.

        The median alone would fall to zero at the threshold, and beside a close correlate would spoil the fit. So
        the shift costs no more deviance than a step to the end of an ordinary interval. That is the shorter, the
        less of the term's columns is its `own_share`.
        """
        size, df = np.sqrt(self._statistic), np.inf
        if self.tvalues.size == 1:
            size, df = self.tvalues.item(), self.df.item()
        if not size > 0:
            return 1.0, 1.0
        shift, critical = 0.0, critical_value(LEVEL, df)
        if self.hurdle.margin >= 0:
            median = median_estimate(size, self._threshold(size, df), df, LEVEL, self.hurdle.n_tests)
            shift = float(np.clip(size - median, 0.0, min(critical * np.sqrt(own_share), size)))
        inner, outer = self._reaches(np.array(size), np.array(df), LEVEL)
        return 1 - shift / size, max(float(max(inner - shift, outer + shift) / critical), 1.0)

    @property
    def _statistic(self) -> float:
        """The test may credit less than the estimates show, as its guard against outliers does."""
        squares = special.chdtri(1, np.maximum(two_sided(self.tvalues, self.df), TINY))
        return float(np.nanmax(squares, initial=self.hurdle.statistic))

    def _least(self, pvalue: Any, df: Any) -> Array:
        """The least chi-squared statistic that a part of the term, with this p-value, could have had."""
        threshold = min(self._statistic - self.hurdle.margin, self.hurdle.ceiling)
        own = special.chdtri(df, np.maximum(pvalue, TINY))
        least = np.clip(own - (self._statistic - threshold), 0.0, threshold)
        if self.ties is None:
            return least
        # One response sufficed, so another's size matters only as far as their errors move together.
        slack = (np.sqrt(self._statistic) - np.sqrt(threshold)) / np.maximum(self.ties, NEGLIGIBLE)
        return np.minimum(least, np.maximum(np.sqrt(own) - slack, 0.0) ** 2)

    def _threshold(self, size: Any, df: Any) -> Array:
        least = self._least(two_sided(size, df), 1)
        return np.where(least > 0, critical_value(special.chdtrc(1, least), df), 0.0)

    def _reaches(self, size: Array, df: Array, alpha: Any) -> tuple[Array, Array]:
        """How many standard errors an interval reaches towards zero, and away from it."""
        size, df, alpha = np.broadcast_arrays(size, df, alpha)
        has_passed = self.hurdle.margin >= 0
        outer = critical_value(alpha if has_passed else alpha / self.hurdle.n_tests, df)
        inner = np.array(outer)
        if has_passed:
            threshold = self._threshold(size, df)
            cut = threshold > 0
            inner[cut] = size[cut] - inner_end(size[cut], threshold[cut], df[cut], alpha[cut], self.hurdle.n_tests)
        if self.tvalues.size > 1:
            return inner, outer
        # The interval of a lone coefficient excludes zero exactly when its family-wise test does.
        tested = self._family_wise_end(size, df, alpha)
        past_zero = np.where(inner < size, size + np.minimum(-tested, outer), inner)
        return np.where(tested > 0, np.minimum(inner, size - tested), past_zero), outer

    def _family_wise_end(self, size: Array, df: Array, alpha: Array) -> Array:
        """The inner end of Bonferroni's interval, with the standard error that the term's own test implies."""
        statistic = max(special.chdtri(1, max(self.hurdle.pvalue, TINY)), NEGLIGIBLE)
        share = special.chdtri(1, np.maximum(two_sided(size, df), TINY)) / statistic
        critical = critical_value(special.chdtrc(1, share * special.chdtri(1, alpha / self.hurdle.n_tests)), df)
        # Near separation the estimate runs far ahead of what its test supports, and so would this end.
        return (size - critical) * np.sqrt(np.minimum(share, 1.0))


def sizes_of(plain: Estimate) -> Array:
    """Absolute t statistics, which stay finite in an exact fit."""
    return np.abs(plain.value) / np.maximum(plain.se, NEGLIGIBLE * np.abs(plain.value) + TINY)
