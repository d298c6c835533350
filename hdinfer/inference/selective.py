"""Estimates, intervals and p-values that allow for the terms' having been chosen by their own statistics.

A term was reported because its statistic passed a threshold. Given the rest of that statistic, any one linear function
of its coefficients passed a threshold of its own, which is zero when the rest suffices.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.fitting.covariance import Widened
from hdinfer.fitting.least_squares import LeastSquares
from hdinfer.fitting.refit import BandFit, Estimate, Refit
from hdinfer.inference.findings import LEVEL, Hurdle
from hdinfer.inference.truncated import critical_value, inner_end, median_estimate, truncated_pvalue, two_sided
from hdinfer.pvalues.table import bonferroni


@dataclass(frozen=True)
class Chosen:
    """One term that the data chose. Its methods take the ordinary estimates of functions of its coefficients."""

    hurdle: Hurdle
    n_candidates: int
    #: The t statistics of its coefficients in the ordinary refit, and their degrees of freedom.
    tvalues: Array
    df: Array

    @property
    def pvalue(self) -> float:
        return float(bonferroni(self.hurdle.pvalue, self.n_candidates))

    def limits(self, plain: Estimate, alpha: Any) -> tuple[Array, Array]:
        size = _sizes(plain)
        inner, outer = self._reaches(size, plain.df, alpha)
        is_positive = plain.value >= 0
        below, above = np.where(is_positive, inner, outer), np.where(is_positive, outer, inner)
        return plain.value - below * plain.se, plain.value + above * plain.se

    def pvalues(self, plain: Estimate) -> Array:
        """The least alpha at which each of `limits` excludes zero."""
        if self.tvalues.size == 1:
            return np.full(plain.value.shape, self.pvalue)
        return self.part_pvalue(two_sided(_sizes(plain), plain.df), 1)

    def part_pvalue(self, pvalue: Any, df: Any) -> Array:
        """From the ordinary p-value for some of the term's effect being zero, on so many degrees of freedom."""
        if self.hurdle.margin < 0:
            return bonferroni(pvalue, self.n_candidates)
        df = np.minimum(df, self.hurdle.df)
        return truncated_pvalue(pvalue, special.chdtrc(df, self._least(pvalue, df)), self.n_candidates)

    def correction(self) -> tuple[float, float]:
        """Factors on all of its coefficients, and on their standard errors.

        Selection lengthens the vector of coefficients without turning it, so one factor serves, whatever the coding.
        The errors widen until they reach the farther end of the interval for that length.
        """
        size, df = np.sqrt(self._statistic), np.inf
        if self.tvalues.size == 1:
            size, df = self.tvalues.item(), self.df.item()
        if not size > 0:
            return 1.0, 1.0
        estimate = size
        if self.hurdle.margin >= 0:
            estimate = median_estimate(size, self._threshold(size, df), df, LEVEL, self.n_candidates).item()
        inner, outer = self._reaches(np.array(size), np.array(df), LEVEL)
        shift = size - estimate
        return estimate / size, float(max(inner - shift, outer + shift) / critical_value(LEVEL, df))

    @property
    def _statistic(self) -> float:
        """The test may credit less than the estimates show, as its guard against outliers does."""
        squares = special.chdtri(1, np.maximum(two_sided(self.tvalues, self.df), TINY))
        return float(np.nanmax(squares, initial=self.hurdle.statistic))

    def _least(self, pvalue: Any, df: Any) -> Array:
        """The least chi-squared statistic that a part of the term, with this p-value, could have had."""
        threshold = min(self._statistic - self.hurdle.margin, self.hurdle.ceiling)
        own = special.chdtri(df, np.maximum(pvalue, TINY))
        return np.clip(own - (self._statistic - threshold), 0.0, threshold)

    def _threshold(self, size: Any, df: Any) -> Array:
        least = self._least(two_sided(size, df), 1)
        return np.where(least > 0, critical_value(special.chdtrc(1, least), df), 0.0)

    def _reaches(self, size: Array, df: Array, alpha: Any) -> tuple[Array, Array]:
        """How many standard errors an interval reaches towards zero, and away from it."""
        size, df, alpha = np.broadcast_arrays(size, df, alpha)
        has_passed = self.hurdle.margin >= 0
        outer = critical_value(alpha if has_passed else alpha / self.n_candidates, df)
        inner = np.array(outer)
        if has_passed:
            threshold = self._threshold(size, df)
            cut = threshold > 0
            inner[cut] = size[cut] - inner_end(size[cut], threshold[cut], df[cut], alpha[cut], self.n_candidates)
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
        critical = critical_value(special.chdtrc(1, share * special.chdtri(1, alpha / self.n_candidates)), df)
        # Near separation the estimate runs far ahead of what its test supports, and so would this end.
        return (size - critical) * np.sqrt(np.minimum(share, 1.0))


class Selection:
    """The chosen terms of a refit, by their number in its layout. Kept terms stay as they are."""

    def __init__(self, plain: Refit, hurdles: Mapping[int, Hurdle], n_candidates: int) -> None:
        self._plain = plain
        self.chosen: dict[int, Chosen] = {}
        for term, hurdle in hurdles.items():
            own = self._coefficients(term)
            self.chosen[term] = Chosen(hurdle, n_candidates, _sizes(own), own.df)
        self.corrections = {term: chosen.correction() for term, chosen in self.chosen.items()}
        #: Its coefficients are shrunk and its covariance widened, so all that follows from them allows for the choice.
        self.refit = self.corrected(plain)

    def corrected(self, plain: Refit) -> Refit:
        """For any refit of the same terms. Its residuals and likelihood stay the ordinary ones."""
        if not self.chosen:
            return plain
        removed, stretches = self._maps(plain.layout)
        smooth = plain.smooth and plain.smooth._replace(
            band_fits=partial(_band_fits, plain.smooth.band_fits, removed, stretches)
        )
        coefficients = plain.coefficients - removed @ plain.coefficients
        return replace(plain, coefficients=coefficients, covariance=Widened(plain.covariance, stretches), smooth=smooth)

    def shrunk(self, plain: LeastSquares) -> LeastSquares:
        """With what the choice added to the effects taken off the responses."""
        if not self.chosen:
            return plain
        removed = self._maps(plain.layout)[0] @ plain.refit().coefficients
        return plain.with_responses(plain.responses - plain.layout.basis @ removed)

    def limits(self, alpha: float) -> tuple[Array, Array]:
        params = self.refit.params
        lower, upper = params.value - params.margin(alpha), params.value + params.margin(alpha)
        for term, chosen in self.chosen.items():
            own = self._plain.layout.owners == term
            lower[own], upper[own] = chosen.limits(self._coefficients(term), alpha)
        return np.minimum(lower, params.value), np.maximum(upper, params.value)

    def pvalues(self) -> Array:
        pvalues = self.refit.pvalues
        for term, chosen in self.chosen.items():
            pvalues[self._plain.layout.owners == term] = chosen.pvalues(self._coefficients(term))
        return pvalues

    def _coefficients(self, term: int) -> Estimate:
        own, params = self._plain.layout.owners == term, self._plain.params
        return Estimate(params.value[own], params.se[own], params.df[own])

    def _maps(self, layout: Layout) -> tuple[Array, list[Array]]:
        """Of the coefficients of the basis: to what is removed from them, and to each term's added error."""
        removed, stretches = np.zeros((layout.n_columns, layout.n_columns)), []
        rows = layout.to_centred / np.linalg.norm(layout.to_centred, axis=1, keepdims=True)
        inverse = np.linalg.inv(rows)
        for term, (factor, widening) in self.corrections.items():
            # The term's columns are centred, so the fit at the average row stays where it is.
            part = inverse[:, layout.owners == term] @ rows[layout.owners == term]
            removed += (1 - factor) * part
            stretches.append(np.sqrt(max(widening**2 - 1, 0.0)) * part)
        return removed, stretches


def _sizes(plain: Estimate) -> Array:
    """Absolute t statistics, which stay finite in an exact fit."""
    return np.abs(plain.value) / np.maximum(plain.se, NEGLIGIBLE * np.abs(plain.value) + TINY)


def _band_fits(
    plain: Callable[[int], list[BandFit]], removed: Array, stretches: list[Array], response: int
) -> list[BandFit]:
    return [
        BandFit(coefficients - removed @ coefficients, covariance + sum(one @ covariance @ one.T for one in stretches))
        for coefficients, covariance in plain(response)
    ]
