"""The candidates as each fold's training rows would standardise and impute them, without a copy or a pass per fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdinfer._linalg import COLLINEAR, project
from hdinfer._typing import Array
from hdinfer.data.sources import block_width
from hdinfer.design.candidates import KERNEL_WIDTH, Candidates, row_kernel
from hdinfer.design.filling import mean_filled


@dataclass(frozen=True)
class FoldScaling:
    """Works on blocks that all rows have standardised, with NaN in their gaps. That first scaling cancels."""

    #: 1 for a training row and 0 for one held out, as (folds, rows).
    training: Array
    centred: bool
    has_gaps: bool

    def of(self, folds: Array | list[int]) -> "FoldScaling":
        return FoldScaling(self.training[folds], self.centred, self.has_gaps)

    def standardised(self, block: Array) -> Array:
        """All rows of a block, on the scale of the first fold."""
        if block.shape[1] > 1:
            return self._orthonormalised(block)
        values, gaps, mean, gain = self._moments(block[:, 0])
        if gaps is not None:
            values = values + gaps * mean[0]
        return ((values - mean[0] if self.centred else values) * gain[0])[:, None]

    def products(self, directions: Array, block: Array) -> Array:
        """Each fold's directions, (folds, count, rows), times its own scaling of a block."""
        if block.shape[1] > 1:
            return np.stack([project(own, self.of([fold]).standardised(block)) for fold, own in enumerate(directions)])
        values, gaps, mean, gain = self._moments(block[:, 0])
        products = project(directions, values)
        if gaps is not None:
            products += project(directions, gaps) * mean[:, None]
        if self.centred:
            products -= directions.sum(axis=2, keepdims=True) * mean[:, None]
        products *= gain[:, None]
        return products[:, :, None]

    def _moments(self, values: Array) -> tuple[Array, Array | None, Array, Array]:
        """The values with zeros in their gaps, the gaps, and each fold's means and gains."""
        n_rows = self.training.sum(axis=1, keepdims=True)
        gaps, observed = None, n_rows
        if self.centred:
            # A huge value drags the mean of all rows from the rest, whose spread would then be lost in rounding.
            values = values - _typical(values)
        if self.has_gaps:
            is_gap = np.isnan(values)
            values, gaps = np.where(is_gap, 0.0, values), is_gap.astype(np.float64)
            observed = np.maximum(n_rows - self.training @ gaps, 1)
        mean, squares = self.training @ values / observed, self.training @ values**2
        about_mean = squares - observed * mean**2
        varies = about_mean > COLLINEAR * squares
        total = about_mean if self.centred else about_mean + n_rows * mean**2
        return values, gaps, mean, varies * np.sqrt(n_rows / np.where(varies, total, 1.0))

    def _orthonormalised(self, block: Array) -> Array:
        """The symmetric root leaves a term that is already orthonormal as it is."""
        rows = self.training[0] > 0
        terms = (mean_filled(block, rows) if self.has_gaps else block).transpose(2, 0, 1)
        if self.centred:
            terms = terms - terms[:, rows].mean(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(terms[:, rows].swapaxes(1, 2) @ terms[:, rows] / rows.sum())
        gains = (values > COLLINEAR) / np.sqrt(np.maximum(values, COLLINEAR))
        return (terms @ (vectors * gains[:, None]) @ vectors.swapaxes(1, 2)).transpose(1, 2, 0)


def _typical(values: Array) -> Array:
    """The median of three rows, of those that have no gap."""
    first, second, third = values[0], values[len(values) // 2], values[-1]
    return np.nan_to_num(np.fmax(np.fmin(first, second), np.fmin(np.fmax(first, second), third)))


class FoldedCandidates:
    """Columns are numbered through all terms in order. Those that were once read are kept."""

    def __init__(self, candidates: Candidates, training: Array, centred: bool) -> None:
        has_gaps = candidates.n_imputed > 0
        self.candidates = (candidates.with_gaps() if has_gaps else candidates).prepared()
        self.scaling = FoldScaling(training.astype(np.float64), centred, has_gaps)
        #: Each term's number of columns, and of independent ones.
        self.widths, self.ranks = _widths_and_ranks(candidates)
        self.firsts, self.n_columns = np.cumsum(self.widths) - self.widths, int(self.widths.sum())
        self._pool, self._places = np.empty((0, candidates.n_rows)), np.full(self.n_columns, -1)

    def column_numbers(self, terms: Array) -> Array:
        widths = self.widths[terms]
        return np.repeat(self.firsts[terms] - (np.cumsum(widths) - widths), widths) + np.arange(widths.sum())

    def read(self, terms: Array) -> None:
        """Fetch some terms in one visit to the data, for `columns`."""
        if len(new := terms[self._places[self.firsts[terms]] < 0]):
            numbers = self.column_numbers(new)
            self._places[numbers] = len(self._pool) + np.arange(len(numbers))
            self._pool = np.concatenate([self._pool, *(part.T for part in self.candidates.take(new.tolist()))])

    def columns(self, fold: int, terms: Array) -> Array:
        """Terms that have been `read`, on one fold's scale, as (columns, all rows)."""
        scaling, widths = self.scaling.of([fold]), self.widths[terms]
        columns = self._pool[self._places[self.column_numbers(terms)]]
        if (widths == 1).all():
            return scaling.standardised(columns.T[:, None])[:, 0].T
        for width in np.unique(widths):
            own = np.repeat(widths == width, widths)
            block = columns[own].reshape(-1, width, columns.shape[1]).T
            columns[own] = scaling.standardised(block).T.reshape(-1, columns.shape[1])
        return columns

    def kernel(self, fold: int) -> Array:
        """The products of all rows with each other, on one fold's scale."""
        return self.candidates.fold(partial(_kernel, self.scaling.of([fold])), np.add, width=KERNEL_WIDTH)

    def products(self, fold: int, directions: Array) -> Array:
        """Directions, (count, all rows), times every column on one fold's scale."""
        products = np.zeros((len(directions), self.n_columns))
        for terms, part in self.candidates.scan_by_width(partial(self.scaling.of([fold]).products, directions[None])):
            products[:, self.column_numbers(terms)] = part[0].swapaxes(1, 2).reshape(len(directions), -1)
        return products


def _kernel(scaling: FoldScaling, block: Array) -> Array:
    return row_kernel(scaling.standardised(block))


@dataclass(frozen=True)
class UserCoefficients:
    """The terms in use; and for each of their columns, its centre, its row of slopes, and its term's influence."""

    terms: Array
    centres: Array
    slopes: Array
    #: The sum of the squares of the term's standardised coefficients.
    influences: Array


def in_user_units(candidates: Candidates, widths: Array, coefficients: Array, centred: bool) -> UserCoefficients:
    """From the coefficients of all standardised columns, (columns, predictors). One-column terms are not read."""
    moments = candidates.moments
    firsts, centres, slopes = np.cumsum(widths) - widths, np.zeros(len(coefficients)), coefficients.copy()
    is_used = np.logical_or.reduceat(coefficients.any(axis=1), firsts)
    influences = np.repeat(np.add.reduceat(np.sum(coefficients**2, axis=1), firsts), widths)
    lengths = moments.lengths(centred)
    slopes[firsts[candidates.singles]] /= np.where(lengths > 0, lengths, 1.0)[:, None]
    if centred:
        centres[firsts[candidates.singles]] = moments.mean
    groups = np.setdiff1d(np.flatnonzero(is_used), candidates.singles)
    each_values, blocks = (_in_turn(read, groups, candidates.n_rows) for read in (candidates.values, candidates.take))
    for term, values, block in zip(groups, each_values, blocks, strict=True):
        own, independent = slice(firsts[term], firsts[term] + widths[term]), block.any(axis=0)
        if centred:
            centres[own] = values.mean(axis=0)
        triangle = block[:, independent].T @ (values - centres[own])[:, independent] / len(block)
        slopes[own] = 0.0
        slopes[own][independent] = np.linalg.solve(triangle, coefficients[own][independent])
    columns = np.repeat(is_used, widths)
    return UserCoefficients(np.flatnonzero(is_used), centres[columns], slopes[columns], influences[columns])


def _widths_and_ranks(candidates: Candidates) -> tuple[Array, Array]:
    widths, ranks = np.ones((2, candidates.n_terms), dtype=np.intp)
    groups = np.delete(np.arange(candidates.n_terms), candidates.singles)
    for term, block in zip(groups, _in_turn(candidates.take, groups, candidates.n_rows), strict=True):
        widths[term], ranks[term] = block.shape[1], np.count_nonzero(block.any(axis=0))
    return widths, ranks


def _in_turn(read: Callable[[list[int]], list[Array]], terms: Array, n_rows: int) -> Iterator[Array]:
    """Each term's columns, read a block at a time: genotypes of two columns each may not all fit in memory."""
    count = block_width(n_rows)
    for start in range(0, len(terms), count):
        yield from read(terms[start : start + count].tolist())
