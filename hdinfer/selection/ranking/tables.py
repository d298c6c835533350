"""Marginal likelihoods of genotypes from their contingency tables, where the intercept is all that is kept.

Rows with one value of a column share their mean. So a few pooled rows take the very Newton steps that all rows would.
"""

from functools import partial

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.sources import block_width
from hdinfer.families.base import Family, Fit
from hdinfer.families.information import Information
from hdinfer.selection.local_fits import newton_batch

#: Each value costs a pass over the block. The first columns show which there are.
_MOST_VALUES, _COLUMNS_SAMPLED = 4, 256
#: Blocks whose tables are fitted together, since those of one are too small to outweigh the calls.
_BLOCKS_AT_ONCE = 8
_EXACT_IN_SINGLE = 2**24


def tabulated_drops(candidates: Candidates, family: Family, base_fit: Fit) -> Array | None:
    """Each one-column term's drop in deviance, NaN if it is set aside. None unless they share a few values."""
    sample, n_columns = family.sample, len(candidates.singles)
    if not (family.pools_rows and sample.intercept and len(base_fit.coefficients) == 1 and n_columns):
        return None
    first = candidates.stored(slice(0, _COLUMNS_SAMPLED))
    values = np.unique(first[np.isfinite(first)])
    if not 0 < len(values) <= _MOST_VALUES:
        return None
    totals = np.array([np.ones(sample.n_rows), family.weights, family.weights * family.response])
    if (totals == totals.round()).all() and np.abs(totals).sum() < _EXACT_IN_SINGLE:
        totals = totals.astype(np.float32)
    job = partial(_block_drops, family, base_fit, values, totals)
    drops, n_counted = candidates.scan_stored(job, _BLOCKS_AT_ONCE * block_width(sample.n_rows))
    usable = candidates.usable[candidates.singles]
    return np.where(usable, drops, np.nan) if (n_counted[usable] == sample.n_rows).all() else None


def _block_drops(family: Family, base_fit: Fit, values: Array, totals: Array, raw: Array, fill: Array) -> Array:
    """The drops, and how many rows each table holds. Tables are (values, columns)."""
    width = block_width(len(raw))
    pieces = [_tables(values, totals, raw[:, start : start + width]) for start in range(0, raw.shape[1], width)]
    counts, weights, sums = np.concatenate(pieces, axis=2, dtype=np.float64)
    x = np.vstack([np.broadcast_to(values[:, None], (len(values), len(fill))), fill], dtype=np.float64)
    occupied = counts.any(axis=1)
    counts, weights, sums, x = counts[occupied], weights[occupied], sums[occupied], x[occupied]
    if not occupied.any():
        return np.zeros((2, len(fill)))
    x -= fill
    x -= np.sum(counts * x, axis=0) / len(raw)
    # An empty cell goes to the centre, where its mean cannot leave the range that the link allows.
    x *= counts > 0
    x /= np.sqrt(np.maximum(np.sum(counts * x * x, axis=0) / len(raw), TINY))
    means = np.clip(sums / np.maximum(weights, TINY), family.response.min(), family.response.max())

    def evaluate(predictor: Array, models: Array) -> tuple[Array, Array, Information]:
        return family.evaluate_pooled(weights.take(models, axis=1), means.take(models, axis=1), predictor)

    level, unit = base_fit.predictor[0], family.unit(base_fit.deviance)
    start = family.evaluate_pooled(weights, means, np.full(x.shape, level))
    drops = newton_batch(evaluate, np.ones((len(x), 1)), np.array([[level]]), start, x[:, None], unit, False)[0]
    return np.array([drops, counts.sum(axis=0)])


def _tables(values: Array, totals: Array, raw: Array) -> Array:
    """The `totals` over the rows that hold each value, and last over the gaps, as (totals, values, columns)."""
    raw = np.ascontiguousarray(raw)
    tables = np.zeros((len(totals), len(values) + 1, raw.shape[1]), totals.dtype)
    for place, value in enumerate(values):
        tables[:, place] = totals @ (raw == value).view(np.int8).astype(totals.dtype)
    if raw.dtype.kind == "f" and (tables[0].sum(axis=0) < len(raw)).any():
        tables[:, -1] = totals @ (~np.isfinite(raw)).astype(totals.dtype)
    return tables
