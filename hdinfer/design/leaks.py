"""Find the response among the columns that are meant to explain it."""

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.moments import Moments, column_moments
from hdinfer.design.sources import DenseSource, Source

#: Allows for sums that were taken in another order.
_CHECKSUM_TOLERANCE = 1e-11
_MIN_ROWS = 3


def copied_columns(responses: Array, source: Source, moments: Moments, rows: Array | None) -> Array:
    """The columns of `source` that equal a response on `rows`. Only those whose checksum agrees are read."""
    responses = responses if rows is None else responses[rows]
    if not len(responses):
        return np.empty(0, dtype=np.intp)
    with np.errstate(over="ignore"):
        # A matrix in single precision holds a rounded copy.
        versions = np.hstack([responses, responses.astype(np.float32)])
    checksums = column_moments(DenseSource(versions)).checksum
    order = np.argsort(checksums)
    margin = _CHECKSUM_TOLERANCE * len(responses) * moments.spread
    first, last = (np.searchsorted(checksums[order], moments.checksum + shift) for shift in (-margin, margin))
    suspects = np.flatnonzero(last > first)
    if not suspects.size:
        return suspects
    values = source.take(suspects)[slice(None) if rows is None else rows]
    is_copy = [
        any(np.array_equal(column, versions[:, j], equal_nan=True) for j in order[first[suspect] : last[suspect]])
        for suspect, column in zip(suspects, values.T, strict=True)
    ]
    return suspects[is_copy]


def separating_columns(labels: Array, source: Source, moments: Moments, rows: Array) -> Array:
    """The columns that have one value in each of two groups, as the column that defined the groups has."""
    labels = labels[rows]
    own = column_moments(DenseSource(labels[:, None]))
    mismatch = np.abs(np.abs(moments.checksum) - np.abs(own.checksum) / own.spread * moments.spread)
    suspects = np.flatnonzero(mismatch < _CHECKSUM_TOLERANCE * len(rows) * moments.spread)
    if not suspects.size:
        return suspects
    values = source.take(suspects)[rows]
    return suspects[
        ((values == values[0]) == (labels == labels[0])[:, None]).all(axis=0) & _is_level(values[labels != labels[0]])
    ]


def check_not_response(name: str, values: Array, responses: Array, response_names: list[str]) -> None:
    """Refuse a kept term that equals a response, or that has its name and is a recoding of it."""
    if values.shape[1] > 1:
        return
    equal, unknown = responses == values, np.isnan(responses) | np.isnan(values)
    is_copy = ((equal | unknown).all(axis=0) & equal.any(axis=0) & ~_is_level(responses)).any()
    if is_copy or (name in response_names and is_recoding(responses[:, response_names.index(name)], values[:, 0])):
        raise ValueError(f"The kept column {name!r} holds the response, which cannot explain itself. Remove it.")


def is_recoding(first: Array, second: Array) -> bool:
    return is_monotone(first, second) or is_monotone(second, first)


def _is_level(values: Array) -> Array:
    return (values == values[:1]).all(axis=0)


def is_monotone(values: Array, argument: Array) -> bool:
    """Whether `values` is a rising or falling function of `argument`, as a logarithm or a threshold is."""
    observed = np.isfinite(values) & np.isfinite(argument)
    order = np.argsort(argument[observed])
    steps, runs = np.diff(values[observed][order]), np.diff(argument[observed][order])
    is_function = len(order) >= _MIN_ROWS and steps.any() and not steps[runs == 0].any()
    return bool(is_function and ((steps >= 0).all() or (steps <= 0).all()))
