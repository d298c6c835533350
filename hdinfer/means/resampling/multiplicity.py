"""From the resamples of single variables to statements about all: their largest, step-down and pooled p-values."""

import operator
from functools import partial

import numpy as np

from hdinfer._ties import TIE, count_at_least, least_tied
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import Transform
from hdinfer.means.resampling.references import LARGEST_STATISTIC, Resamples
from hdinfer.means.resampling.relabelled import Relabelled, largest_of_all, pieces
from hdinfer.pvalues.adjustment import holm

#: Most draws or rows times columns in a block. Wide ones spread the cost of rechecking a column for each draw.
_BLOCK_ELEMENTS, _NARROWEST_BLOCK, _WIDEST_BLOCK = 2**21, 64, 2000
#: Stepping down reads columns in order of significance, which is slow on disk, so it ends here.
_MAX_STEPS = 50_000
#: Columns that are read by number at once.
COLUMNS_AT_ONCE = 256
#: Pooled draws are counted in so many bins to each unit of log(1 + statistic), and a bin's draws tie.
_BINS_PER_UNIT = 1024


def largest(variables: Candidates, resamples: Resamples) -> Array:
    """The largest statistic of any variable: in the data, and then in each draw."""
    draws = np.concatenate([_largest(variables, resamples.prepare, draw) for draw in resamples.draws()])
    return np.r_[resamples.observed[variables.usable].max(), draws]


def step_down(variables: Candidates, resamples: Resamples) -> Array:
    """For each variable, the share of draws that reach its statistic with it or any weaker variable."""
    observed, order = resamples.observed, np.flatnonzero(variables.usable)
    order = order[np.argsort(-observed[order], kind="stable")]
    weakest_first, rest = order[:_MAX_STEPS][::-1], order[_MAX_STEPS:]
    counts, n_draws = np.where(variables.usable, 1.0, np.nan), 1
    for draw in resamples.draws():
        top = np.zeros(1)
        if len(rest):
            top = _largest(variables.rescaled(np.isin(np.arange(len(observed)), rest)), resamples.prepare, draw)
            counts[rest] += count_at_least(top, observed[rest])
        for start in range(0, len(weakest_first), COLUMNS_AT_ONCE):
            columns = weakest_first[start : start + COLUMNS_AT_ONCE]
            running = np.maximum.accumulate(draw(resamples.prepare(variables.take_singles(columns)[:, 0])), axis=1)
            running = np.maximum(running, top[:, None])
            counts[columns] += np.sum(running >= observed[columns] * (1 - TIE), axis=0)
            top = running[:, -1]
        n_draws += len(top)
    counts[order] = np.maximum.accumulate(counts[order])
    adjusted = counts / n_draws
    if resamples.tails is not None:
        adjusted[order] = np.minimum(adjusted[order], holm(resamples.tails[order]))
    return adjusted


def pooled_pvalues(variables: Candidates, resamples: Resamples) -> Array:
    """The share of all variables' draws that reach each one's statistic.

    It resolves far more than one variable's draws can. It holds on average over the variables, and the false
    discovery rate asks no more than that.
    """
    counts = np.zeros(_bins(np.array(np.inf)) + 1)
    for draw in resamples.draws(only_new=True):
        counts += variables.fold(partial(_block_counts, resamples.prepare, draw, len(counts)), operator.iadd)
    reaching = 1 + np.cumsum(counts[::-1])[::-1]
    return reaching[_bins(least_tied(np.nan_to_num(resamples.observed)))] / reaching[0]


def _largest(variables: Candidates, prepare: Transform, draw: Transform) -> Array:
    width = int(np.clip(_BLOCK_ELEMENTS // variables.n_rows, _NARROWEST_BLOCK, _WIDEST_BLOCK))
    return variables.prepared(cache=False).fold(partial(_block_largest, prepare, draw), np.maximum, width=width)


def _block_largest(prepare: Transform, draw: Transform, block: Array) -> Array:
    values = prepare(block[:, 0])
    return draw.largest(values) if isinstance(draw, Relabelled) else largest_of_all(draw, values)


def _block_counts(prepare: Transform, draw: Transform, n_bins: int, block: Array) -> Array:
    counts, values = np.zeros(n_bins), prepare(block[:, 0])
    for piece in pieces(values[:, block[:, 0].any(axis=0)]):
        counts += np.bincount(_bins(draw(piece)).ravel(), minlength=n_bins)
    return counts


def _bins(statistics: Array) -> Array:
    return (np.log1p(np.minimum(statistics, LARGEST_STATISTIC, dtype=np.float32)) * _BINS_PER_UNIT).astype(np.intp)
