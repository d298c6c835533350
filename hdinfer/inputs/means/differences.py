"""The rows of a one-sample test, formed as they are read: pairs' differences, or values less the hypothesis."""

from functools import partial

import numpy as np
import pandas as pd

from hdinfer._messages import listing
from hdinfer._typing import Array
from hdinfer.data.derived import DerivedSource
from hdinfer.data.sources import Source


def differences(source: Source, first: Array, second: Array) -> Source:
    """The rows `first` less the rows `second`."""
    return DerivedSource(source, partial(_subtract_rows, first, second), len(first))


def midpoints(source: Source, first: Array, second: Array) -> Source:
    return DerivedSource(source, partial(_average_rows, first, second), len(first))


def shifted(source: Source, values: Array) -> Source:
    """Each column less its value."""
    return DerivedSource(source, partial(_subtract_values, values), source.shape[0]) if values.any() else source


def zero_filled(source: Source) -> Source:
    return DerivedSource(source, _fill_gaps, source.shape[0])


def partners(first: pd.Index, second: pd.Index, groups: tuple[str, ...]) -> Array:
    """Where each pair label of the first group is among those of the second."""
    for own, other, group in ((first, second, groups[0]), (second, first, groups[1])):
        if own.has_duplicates:
            raise ValueError(
                f"Repeated pairs: {listing(own[own.duplicated()].unique().tolist())} with several rows in {group}. "
                "Average the repeats, or use cluster= in place of pairing."
            )
        if len(lonely := own[~own.isin(other)]):
            raise ValueError(
                f"Unmatched pairs: {listing(lonely.tolist())} with a row only in {group}. "
                "Remove them, or use cluster= in place of pairing."
            )
    return second.get_indexer(first)


def _subtract_rows(first: Array, second: Array, block: Array, columns: Array | slice) -> Array:
    left, right = block[first].astype(np.float64), block[second].astype(np.float64)
    # An infinite value must stay one, to be refused, and not become a gap.
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(left) | np.isinf(right), np.inf, left - right)


def _average_rows(first: Array, second: Array, block: Array, columns: Array | slice) -> Array:
    return block[first].astype(np.float64) / 2 + block[second].astype(np.float64) / 2


def _subtract_values(values: Array, block: Array, columns: Array | slice) -> Array:
    return block - values[columns]


def _fill_gaps(block: Array, columns: Array | slice) -> Array:
    return np.where(np.isnan(block), 0.0, block)
