"""Fill the gaps of a term of several columns, and put them back for those who fill them from other rows."""

from typing import NamedTuple

import numpy as np

from hdinfer._typing import Array


class Group(NamedTuple):
    """The raw columns of one term, without gaps, and which rows had no value in any of them."""

    values: Array
    gaps: Array

    @classmethod
    def filled_from(cls, values: Array, rows: Array) -> "Group":
        return cls(mean_filled(values, rows), np.logical_and.reduce(np.isnan(values), axis=1))

    def completed(self, rows: Array, values: Array) -> "Group":
        """With new `values` in some rows, which then count as known."""
        new = Group(self.values.copy(), self.gaps.copy())
        new.values[rows], new.gaps[rows] = values, False
        return new


def mean_filled(values: Array, rows: Array) -> Array:
    """Each gap gets the mean that its column has in `rows`, or zero if there is none."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    known = np.where(gaps, 0.0, values)
    return known + gaps * (known[rows].sum(axis=0) / np.maximum((~gaps[rows]).sum(axis=0), 1))


def blanked(block: Array, gaps: Array) -> Array:
    """Standardised terms with NaN in the rows that were `gaps`. A column of zeros stays so, which shows the rank."""
    return np.where(gaps[:, None] & block.any(axis=0), np.nan, block)
