"""A refit that allows for the choice of its terms, and stays one model from which predictions follow."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from hdinfer._linalg import orthonormal_basis
from hdinfer._typing import Array
from hdinfer.design.effects import Layout
from hdinfer.fitting.covariance import Widened, widened
from hdinfer.fitting.least_squares import LeastSquares
from hdinfer.fitting.refit import BandFit, Estimate, Refit
from hdinfer.inference.findings import Hurdle
from hdinfer.inference.selective.chosen import Chosen, sizes_of


class Selection:
    """The chosen terms of a refit, by their number in its layout. Kept terms stay as they are.

    `shares` has the `own_share` of each, with the search's own splines.
    """

    def __init__(self, plain: Refit, hurdles: Mapping[int, Hurdle], shares: Mapping[int, float]) -> None:
        self._plain, self.shares = plain, shares
        self.chosen: dict[int, Chosen] = {}
        for term, hurdle in hurdles.items():
            own = self._coefficients(term)
            self.chosen[term] = Chosen(hurdle, sizes_of(own), own.df)
        self.corrections = {term: chosen.correction(shares[term]) for term, chosen in self.chosen.items()}
        #: Its coefficients are shrunk and its covariance widened, so all that follows from them allows for the choice.
        self.refit = self.corrected(plain)

    def corrected(self, plain: Refit) -> Refit:
        """For any refit of the same terms. Its residuals and likelihood stay the ordinary ones."""
        if not self.chosen:
            return plain
        removed, parts = self._maps(plain.layout)
        widenings = [widening for _, widening in self.corrections.values()]
        smooth = plain.smooth and plain.smooth._replace(
            band_fits=partial(_band_fits, plain.smooth.band_fits, removed, parts, widenings)
        )
        coefficients = plain.coefficients - removed @ plain.coefficients
        return replace(
            plain, coefficients=coefficients, covariance=Widened(plain.covariance, parts, widenings), smooth=smooth
        )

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
            lower[own], upper[own] = chosen.of_responses().limits(self._coefficients(term), alpha)
        return np.minimum(lower, params.value), np.maximum(upper, params.value)

    def pvalues(self) -> Array:
        pvalues = self.refit.pvalues
        for term, chosen in self.chosen.items():
            pvalues[self._plain.layout.owners == term] = chosen.of_responses().pvalues(self._coefficients(term))
        return pvalues

    def pvalue_at(self, place: int, response: int, target: float) -> float:
        """For one coefficient of a chosen term being equal to the target."""
        if target == 0:
            return self.pvalues()[place, response]
        params, own = self._plain.params, ([place], [response])
        plain = Estimate(params.value[own], params.se[own], params.df[own])
        chosen = self.chosen[self._plain.layout.owners[place]]
        return chosen.of_responses(slice(response, response + 1)).pvalue_at(plain, target)

    def _coefficients(self, term: int) -> Estimate:
        own, params = self._plain.layout.owners == term, self._plain.params
        return Estimate(params.value[own], params.se[own], params.df[own])

    def _maps(self, layout: Layout) -> tuple[Array, list[Array]]:
        """Of the coefficients of the basis: to what is removed from them, and to each term's centred part of them."""
        rows = layout.to_centred / np.linalg.norm(layout.to_centred, axis=1, keepdims=True)
        inverse = np.linalg.inv(rows)
        parts = [inverse[:, layout.owners == term] @ rows[layout.owners == term] for term in self.chosen]
        if (hidden := layout.hidden_constant) is not None:
            parts = [part - np.outer(hidden[0], hidden[1] @ part) for part in parts]
        factors = [factor for factor, _ in self.corrections.values()]
        return np.einsum("t,tij->ij", 1 - np.array(factors), parts), parts


def own_share(layout: Layout, term: int) -> float:
    """The share of a term's centred columns that the other terms do not supply: one over its variance inflation."""
    columns = layout.matrix[:, layout.owners == term]
    own, _ = orthonormal_basis(columns if layout.hidden_constant is None else columns - columns.mean(axis=0))
    return float(np.sum((layout.own_directions(term).T @ layout.basis.T @ own) ** 2) / max(own.shape[1], 1))


def _band_fits(
    plain: Callable[[int], list[BandFit]], removed: Array, parts: list[Array], widenings: list[float], response: int
) -> list[BandFit]:
    return [
        BandFit(coefficients - removed @ coefficients, widened(covariance, parts, widenings))
        for coefficients, covariance in plain(response)
    ]
