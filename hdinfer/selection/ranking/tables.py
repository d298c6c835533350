"""Marginal likelihoods of genotypes from their contingency tables, where the intercept is all that is kept.

Rows with one value of a column share their mean. So a few pooled rows take the very Newton steps that all rows would.
"""

from functools import partial

import numpy as np

from hdinfer._linalg import EXACT_IN_SINGLE, TINY
from hdinfer._typing import Array
from hdinfer.data.sources import block_width
from hdinfer.design.candidates import Candidates
from hdinfer.design.contingency import shared_values, standardised_values, value_indicators
from hdinfer.design.reading import Stored
from hdinfer.families.base import Family, Fit
from hdinfer.families.local_fits import Evaluation, local_fits, newton_batch

#: Blocks whose tables are fitted together, since those of one are too small to outweigh the calls.
_BLOCKS_AT_ONCE = 8


def marginal_fits(candidates: Candidates, family: Family, base: Array, base_fit: Fit) -> Array:
    """`local_fits` of every term, for candidates from which `base` has been taken out."""
    totals = family.pooled_totals if family.sample.intercept and base.shape[1] == 1 else None
    if totals is None or (values := shared_values(candidates)) is None:
        return candidates.scan(partial(local_fits, family, base, base_fit))
    if (totals == totals.round()).all() and np.abs(totals).sum() < EXACT_IN_SINGLE:
        totals = totals.astype(np.float32)
    job = partial(_block_fits, family, base, base_fit, values, totals)
    return candidates.scan_stored(job, _BLOCKS_AT_ONCE * block_width(len(base)))


def _block_fits(family: Family, base: Array, base_fit: Fit, values: Array, totals: Array, stored: Stored) -> Array:
    raw, width = stored.values, block_width(len(base))
    pieces = [_tables(values, totals, raw[:, start : start + width]) for start in range(0, raw.shape[1], width)]
    counts, weights, sums = np.concatenate(pieces, axis=2, dtype=np.float64)
    if (counts.sum(axis=0) < len(raw))[stored.usable].any():
        return local_fits(family, base, base_fit, stored.block())
    means = np.clip(sums / np.maximum(weights, TINY), family.response.min(), family.response.max())

    def evaluate(predictor: Array, models: Array) -> Evaluation:
        return family.evaluate_pooled(weights.take(models, axis=1), means.take(models, axis=1), predictor)

    x, level = standardised_values(values, stored.fill, counts) * stored.usable, base_fit.predictor[0]
    start, unit = family.evaluate_pooled(weights, means, np.full(x.shape, level)), family.unit(base_fit.deviance)
    return newton_batch(evaluate, np.ones((len(x), 1)), np.array([[level]]), start, x[:, None], unit, False)[:3]


def _tables(values: Array, totals: Array, raw: Array) -> Array:
    """The `totals` over each cell, as (totals, cells, columns)."""
    return np.stack([totals @ members.astype(totals.dtype) for members in value_indicators(values, raw)], axis=1)
