"""Whether any member of a set differs: a test of the members' average, and one of their scatter about it.

The scatter is the sum of squares of the members' normal deviates. Taking their mean out first removes what correlated
members share, which would otherwise drown shifts of mixed sign.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._ties import least_tied
from hdinfer._typing import Array
from hdinfer.design.rows import Rows
from hdinfer.means.groups import Groups
from hdinfer.means.method import Settings
from hdinfer.means.post_hoc import f_ratios, guarded_tests
from hdinfer.means.resampling.references import LARGEST_STATISTIC, Resamples, batch_sizes, references, relabelled_tests
from hdinfer.means.resampling.relabelled import pieces
from hdinfer.means.sandwich import squared_deviates
from hdinfer.means.sets.members import Sets

#: The average's share of the level. At this share it loses at most 0.04 of the power that it has alone.
_AVERAGE_SHARE = 0.8
#: A design with no more arrangements than this has too few to show a tail.
_FEW_ARRANGEMENTS = 999
#: Where fewer draws than the first number reach the data, an exponential tail is fitted to the second.
_RESOLVED, _TAIL = 10, 50
#: Draws whose sums are held for all sets at once.
_DRAWS_AT_ONCE = 64
#: Scatters that differ by less than this for each member tie. Some draws are made in single precision.
_ROUNDING = 1e-5


class _Tally(NamedTuple):
    observed: Array
    #: How many of the `n_draws` reach it, and each set's largest ones in ascending order.
    counts: Array
    n_draws: int
    top: Array


def has_few_arrangements(groups: Groups) -> bool:
    """Whether the units have few flips, or the smallest group few ways to be chosen from them."""
    rows, labels = Rows(groups.nuisance.n_units), groups.unit_labels
    if labels is None:
        return rows.has_few_flips(_FEW_ARRANGEMENTS)
    return rows.has_few_relabellings((labels == np.bincount(labels).argmin()).astype(int), _FEW_ARRANGEMENTS)


def combined_pvalues(averages: Array, scatters: Array) -> Array:
    return np.minimum(np.minimum(averages / _AVERAGE_SHARE, scatters / (1 - _AVERAGE_SHARE)), 1.0)


def own_pvalues(groups: Groups, settings: Settings, members: Groups) -> Array:
    """Each average's t or F test, unless more of its own resamples reach it.

    It takes the skew of the `members`, so that a set's p-value does not depend on which others are tested.
    """
    pvalues, resamples = guarded_tests(groups, settings, members)
    if resamples is not None:
        counts, n_draws = np.zeros(len(pvalues)), 0
        observed = least_tied(np.minimum(resamples.observed, LARGEST_STATISTIC))
        values = resamples.prepare(groups.variables.take_singles(np.arange(len(pvalues)))[:, 0])
        for draw in resamples.draws(only_new=True):
            runs = zip(pieces(values), pieces(observed[None]), strict=True)
            counts += np.concatenate([np.sum(draw(columns) >= own, axis=0) for columns, own in runs])
            n_draws += len(draw(values[:, :1]))
        pvalues = np.maximum(pvalues, counts / max(n_draws, 1))
    return np.where(groups.variables.usable, pvalues, 1.0)


def scatter_pvalues(groups: Groups, settings: Settings, sets: Sets, is_small: bool) -> Array:
    """It must beat each of the design's references. Rotations resolve what those of a small one cannot."""
    tally = partial(_tally, sets, np.sign(groups.clearest.t) * (len(groups.sizes) <= 2))
    if settings.equal_cov and groups.unit_labels is not None:
        drawn = [relabelled_tests(groups, settings, f_ratios(groups, equal_cov=True)[0], equal_cov=True)]
    else:
        drawn = references(groups, settings, flip_fitted=True)
    tallies = [tally(resamples, only_new=True) for resamples in drawn]
    if not is_small:
        return np.max([_fitted_tail(*own) for own in tallies], axis=0)
    rotated = _fitted_tail(*tally(_rotations(groups, settings), only_new=False))
    return np.max([rotated, *(own.counts / max(own.n_draws, 1) for own in tallies)], axis=0)


def _tally(sets: Sets, signs: Array, resamples: Resamples, only_new: bool) -> _Tally:
    observed = _deviates(resamples, np.nan_to_num(resamples.observed), signs)
    observed = _scatter(sets, sets.membership @ observed.T)
    counts, n_draws, top = np.zeros(observed.shape), 0, observed[:, :0]
    for batch in resamples.batches_of(_DRAWS_AT_ONCE, only_new=only_new):
        drawn = _scatter(sets, sets.sums(partial(_drawn_deviates, resamples, batch)))
        counts += np.sum(drawn >= observed - _ROUNDING * sets.sizes[:, None], axis=1, keepdims=True)
        n_draws += len(batch)
        top = np.sort(np.hstack([top, drawn]), axis=1)[:, -(_TAIL + 1) :]
    return _Tally(observed[:, 0], counts[:, 0], n_draws, top)


def _scatter(sets: Sets, sums: Array) -> Array:
    """From the sums of `_deviates`, as (sets, draws)."""
    squares, totals = np.split(sums, 2, axis=1)
    return squares - totals**2 / sets.sizes[:, None]


def _fitted_tail(observed: Array, counts: Array, n_draws: int, top: Array) -> Array:
    """The tail is Lomax's, which allows for the error in an exponential's scale. It never undercuts the count."""
    counted = (1 + counts) / (1 + n_draws)
    if n_draws < 2 * _TAIL:
        return counted
    excess = np.sum(top[:, 1:] - top[:, :1], axis=1)
    beyond = np.maximum(observed - top[:, 0], 0.0) / np.maximum(excess, NEGLIGIBLE)
    fitted = np.maximum((_TAIL + 1) / (n_draws + 1) * (1 + beyond) ** -_TAIL, np.maximum(counts / n_draws, TINY))
    return np.where((counts < _RESOLVED) & (excess > NEGLIGIBLE), fitted, counted)


def _deviates(resamples: Resamples, statistics: Array, signs: Array | float) -> Array:
    """Rows of squared normal deviates, above as many of the deviates. Those of three or more groups have no sign."""
    if resamples.df is not None:
        statistics = squared_deviates(np.minimum(statistics, LARGEST_STATISTIC), resamples.df)
    return np.vstack([statistics, np.sqrt(statistics) * signs], dtype=np.float64)


def _drawn_deviates(resamples: Resamples, batch: Array, values: Array) -> Array:
    values = resamples.prepare(values)
    signs = 0.0 if resamples.numerators is None else np.sign(resamples.numerators(batch, values))
    return _deviates(resamples, resamples.statistic(batch)(values), signs)


def _rotations(groups: Groups, settings: Settings) -> Resamples:
    """The tested directions at random among the residuals', which is exact for normal rows of one covariance."""
    q, nuisance = groups.tested.shape[1], groups.nuisance

    def batches() -> Iterator[Array]:
        rng = settings.rng()
        for count in batch_sizes(groups, settings):
            directions = nuisance.residuals(groups.rows.directions(rng, count * q).T)
            yield np.linalg.qr(directions.T.reshape(count, q, groups.n).swapaxes(1, 2))[0].swapaxes(1, 2)

    observed = q * f_ratios(groups, equal_cov=True)[0]
    if len(groups.sizes) == 1:
        observed = groups.shapes.skew.corrected(np.sign(groups.difference) * np.sqrt(observed), groups.df) ** 2
    statistic = partial(partial, _rotated_squares, groups.df)
    resamples = Resamples(observed, statistic, batches, np.zeros(groups.n, dtype=int), nuisance.standardised, groups.df)
    return replace(resamples, numerators=(lambda directions, values: directions[:, 0] @ values) if q == 1 else None)


def _rotated_squares(df: int, directions: Array, residuals: Array) -> Array:
    explained = np.sum((directions @ residuals) ** 2, axis=1) / len(residuals)
    return df * explained / np.maximum(1 - explained, NEGLIGIBLE)
