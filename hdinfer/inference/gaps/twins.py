"""Columns that are the same, up to their units, wherever both are known."""

from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY
from hdinfer._typing import Array


class Twins(NamedTuple):
    """Each column is `shift + slope *` the column `first`, which is itself unless it has an earlier twin."""

    first: Array
    shift: Array
    slope: Array

    @classmethod
    def among(cls, columns: Array) -> "Twins":
        """Of standardised columns, with NaN for a gap."""
        known, values = np.isfinite(columns).astype(float), np.nan_to_num(columns)
        # Entry (a, b) is of column a, over the rows that b has too.
        counts, sums = known.T @ known, values.T @ known
        means = sums / np.maximum(counts, 1)
        squares, products = (values**2).T @ known - sums * means, values.T @ values - sums * means.T
        # A few shared rows, or ones on which a column is constant, would agree by chance.
        is_telling = (2 * counts > counts.diagonal()[:, None]) & (squares > COLLINEAR * counts)
        agree = is_telling & is_telling.T & (products**2 >= (1 - COLLINEAR) * squares * squares.T)
        np.fill_diagonal(agree, True)
        # Gaps can let a column agree with two that differ. Only those with the same partners all agree with each other.
        _, firsts, kinds = np.unique(np.packbits(agree, axis=1), axis=0, return_index=True, return_inverse=True)
        own, first = np.arange(len(agree)), firsts[kinds.ravel()]
        slope = np.where(own == first, 1.0, products[own, first] / np.maximum(squares[first, own], TINY))
        return cls(first, means[own, first] - slope * means[first, own], slope)

    def merged(self, columns: Array) -> Array:
        """The columns with each first one known wherever one of its twins is, and the later ones blank."""
        merged = columns.copy(order="F")
        for twin in np.flatnonzero(self.first != np.arange(len(self.first))):
            first = merged[:, self.first[twin]]
            np.copyto(first, (columns[:, twin] - self.shift[twin]) / self.slope[twin], where=np.isnan(first))
            merged[:, twin] = np.nan
        return merged

    def restored(self, merged: Array) -> Array:
        return self.shift + self.slope * merged[:, self.first]
