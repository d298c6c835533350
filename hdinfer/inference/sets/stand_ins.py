"""Which terms could stand in for a lead: those that are more related to it than chance makes columns."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from hdinfer._linalg import COLLINEAR
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.spans import Span
from hdinfer.selection.posterior.effect_prior import MIN_CORRELATION

#: Two terms are related if unrelated ones would correlate as much this rarely: three standard errors.
_BY_CHANCE = 2 * special.ndtr(-3.0)


class StandIns:
    """It compares the terms' regression columns, so a curve is related to any term that its splines can mimic."""

    def __init__(self, linear: Linearized, terms: Array) -> None:
        self._taken, self._n_free = linear.take(terms), len(linear.base) - linear.base.shape[1]
        self._columns, self._widths = np.hstack(self._taken), np.array([part.shape[1] for part in self._taken])
        self._lengths = np.einsum("ij,ij->j", self._columns, self._columns)

    def of(self, leads: Sequence[int]) -> Array:
        """For each lead, whether each term is related to it given the other leads. Leads are positions in `terms`."""
        span, related = Span([self._taken[lead] for lead in leads]), []
        along, owners = span.basis.T @ self._columns, np.repeat(np.arange(len(self._widths)), self._widths)
        outside = np.maximum(self._lengths - np.einsum("ij,ij->j", along, along), 0.0)
        widths, alike = np.unique(self._widths, return_inverse=True)
        for own in map(span.own_coordinates, range(len(leads))):
            shared = np.sum((own.T @ along) ** 2, axis=0)
            squares = np.bincount(owners, shared / np.maximum(outside + shared, COLLINEAR))
            n_free = max(self._n_free - len(along) + own.shape[1], 1)
            by_chance = special.chdtri(own.shape[1] * widths, _BY_CHANCE)[alike] / n_free
            # However few the rows, a term that may share the lead's set is related to it.
            related.append(squares > np.fmin(by_chance, own.shape[1] * self._widths * MIN_CORRELATION**2))
        return np.array(related)
