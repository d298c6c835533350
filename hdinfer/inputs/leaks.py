"""Find copies and recodings of a column, as of the response among the columns that are meant to explain it."""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from hdinfer._typing import Array
from hdinfer.data.checksums import RECOMPUTING_ERROR
from hdinfer.data.moments import Moments, order_checksum
from hdinfer.data.sources import Source


def copied_columns(responses: Array, source: Source, moments: Moments, rows: Array | None) -> Array:
    """The columns that equal a response on `rows`. One with two values may be a marker that agrees with it."""

    def is_copy(column: Array, response: Array) -> bool:
        return np.array_equal(column, response, equal_nan=True) and len(np.unique(column[~np.isnan(column)])) > 2

    with np.errstate(over="ignore"):
        # A matrix in single precision holds a rounded copy.
        versions = np.hstack([responses, responses.astype(np.float32)])
    return _columns_where(is_copy, versions, source, moments, slice(None) if rows is None else rows)


def separating_columns(responses: Array, source: Source, moments: Moments, rows: Array) -> Array:
    """The columns that put the rows in the very order of a response, ties and all, or in the reverse."""
    return _columns_where(is_one_to_one, np.column_stack([responses]), source, moments, rows)


def _columns_where(
    holds: Callable[[Array, Array], bool], responses: Array, source: Source, moments: Moments, rows: Array | slice
) -> Array:
    """Only the columns that rise and fall with a response, or against it, are read."""
    responses = responses[rows]
    checksums = np.array([order_checksum(responses), order_checksum(-responses)])
    is_suspect = np.isin(moments.checksum, checksums) | _could_be_genotypes_of(responses, moments)
    if not (suspects := np.flatnonzero(is_suspect & (moments.spread > 0))).size:
        return suspects
    columns = source.take(suspects)[rows].astype(np.float64)
    pairs = zip(columns.T, order_checksum(columns), strict=True)
    return suspects[[any(holds(column, y) for y in responses.T[(checksums == own).any(0)]) for column, own in pairs]]


def _could_be_genotypes_of(responses: Array, moments: Moments) -> Array:
    """Among the columns without a checksum, those whose mean and spread a response has when it is coded as 0, 1, 2."""
    is_unknown = np.isnan(moments.checksum)
    result = np.zeros(len(is_unknown), dtype=bool)
    for response in responses.T if is_unknown.any() else ():
        counts = np.unique(response[~np.isnan(response)], return_counts=True)[1]
        for codes in permutations(range(3), len(counts)) if len(counts) > 1 else ():
            mean = counts @ codes / counts.sum()
            spread = np.sqrt(counts @ (codes - mean) ** 2 / len(response))
            result |= np.isclose(moments.mean, mean) & np.isclose(moments.spread, spread)
    return result & is_unknown


def check_not_response(name: str, values: Array, responses: Array, response_names: list[str]) -> None:
    """Refuse a kept term that equals a response, or that has its name and is a recoding of it."""
    if values.shape[1] > 1:
        return
    equal, unknown = responses == values, np.isnan(responses) | np.isnan(values)
    is_copy = ((equal | unknown).all(axis=0) & equal.any(axis=0) & (responses != responses[0]).any(axis=0)).any()
    if is_copy or (name in response_names and are_monotone(responses[:, response_names.index(name)], values[:, 0])):
        raise ValueError(f"The kept column {name!r} holds the response, which cannot explain itself. Remove it.")


def agree_where_observed(first: Array, second: Array) -> bool:
    """Whether the values that both have are the same, though one may have been stored in single precision."""
    observed = np.isfinite(first) & np.isfinite(second)
    return bool(observed.any() and np.allclose(first[observed], second[observed], rtol=RECOMPUTING_ERROR, atol=0))


def are_monotone(first: Array, second: Array) -> bool:
    return _is_monotone(first, second) or _is_monotone(second, first)


def is_one_to_one(first: Array, second: Array) -> bool:
    return _is_monotone(first, second) and _is_monotone(second, first)


def _is_monotone(values: Array, argument: Array) -> bool:
    """Whether `values` is a rising or falling function of `argument`, as a logarithm or a threshold is."""
    observed = np.isfinite(values) & np.isfinite(argument)
    order = np.argsort(argument[observed])
    steps, runs = np.diff(values[observed][order]), np.diff(argument[observed][order])
    # Any two rows rise or fall together.
    is_function = len(order) > 2 and steps.any() and not steps[runs == 0].any()
    return bool(is_function and ((steps >= 0).all() or (steps <= 0).all()))
