"""Least squares for one or many responses on the same columns."""

from functools import cached_property

import numpy as np

from hdinfer._linalg import ROUNDED_FIT, residualize
from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.fitting.covariance import Kronecker
from hdinfer.fitting.refit import Likelihood, Refit, Regression
from hdinfer.fitting.smooth.nested import Nested
from hdinfer.pvalues.rotation import rotation_test
from hdinfer.pvalues.table import Tests


class LeastSquares(Regression):
    """Where the sizes of its splines came from the data, a term is tested on its functions in the `drawn` layout."""

    def __init__(self, layout: Layout, responses: Array, drawn: Layout | None = None) -> None:
        self.layout, self.responses, self._drawn = layout, responses, drawn
        # Removing the level first keeps the digits of responses that sit far from zero.
        self._level = responses[0] if layout.intercept else np.zeros(responses.shape[1])
        self._shifted = responses - self._level
        self._coordinates = layout.basis.T @ self._shifted
        self.residuals = self._shifted - layout.basis @ self._coordinates

    def refit(self) -> Refit:
        coefficients = self._coordinates.copy()
        coefficients[:1] += self._level * np.sqrt(len(self.responses))
        covariance = Kronecker(np.eye(self.layout.n_columns), self.residuals, self.df_resid)
        return least_squares_refit(self.layout, coefficients, covariance, self)

    def with_responses(self, responses: Array) -> "LeastSquares":
        """The same model for other responses, such as the mean of these."""
        return LeastSquares(self.layout, responses, self._drawn)

    def test(self, term: int, *, shape_only: bool = False) -> Tests:
        layout = self.layout
        if not shape_only and (self._drawn is None or layout.effects[term].curve is None):
            return self._test(layout.own_directions(term).T @ self._coordinates, self._error_root, int(self.df_resid))
        nested = Nested.of(layout, self._drawn, term, shape_only)
        reduced, df = residualize(self._shifted, nested.smaller), len(layout.basis) - nested.smaller.shape[1]
        along, rest = nested.added.T @ reduced, np.linalg.qr(residualize(reduced, nested.added), mode="r")
        return nested.combined([self._test(along[:q], np.vstack([along[q:], rest]), df - q) for q in nested.counts])

    def _test(self, hypothesis: Array, error: Array, df_resid: int) -> Tests:
        """Leaves out any response that is fitted exactly without the term: rounding is not independent noise."""
        left = np.sum(hypothesis**2, axis=0) + np.sum(error**2, axis=0)
        is_open = left > ROUNDED_FIT * np.sum(self._shifted**2, axis=0)
        if len(hypothesis) and not is_open.any():
            return Tests(0.0, len(hypothesis), 0.0)
        return rotation_test(hypothesis[:, is_open], error[:, is_open], df_resid)

    def without(self, term: int) -> tuple[Array, Array]:
        directions = self.layout.basis @ self.layout.own_directions(term)
        return directions, self.residuals + directions @ (directions.T @ self._shifted)

    @cached_property
    def _error_root(self) -> Array:
        return np.asarray(np.linalg.qr(self.residuals, mode="r"))


def least_squares_refit(layout: Layout, coefficients: Array, covariance: Kronecker, regression: Regression) -> Refit:
    residuals, df = covariance.residuals, covariance.df
    rss, n_rows = np.sum(residuals**2, axis=0), len(residuals)
    likelihood = Likelihood.normal(rss / n_rows, n_rows)
    return Refit(layout, coefficients, covariance, residuals, rss / df, df, likelihood, regression)
