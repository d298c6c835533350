"""The candidate terms as algorithms see them: standardised blocks, whatever holds the raw values.

A block has shape (rows, columns per term, terms). Each term's columns are orthogonal with mean square
one; a term that is set aside, or a column that its values do not support, is all zeros.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from hdinfer._linalg import orthonormal_basis, side_by_side
from hdinfer._threads import map_on_threads
from hdinfer._typing import Array, Tick
from hdinfer.data.derived import patched
from hdinfer.data.moments import Moments, column_moments
from hdinfer.data.sources import Combine, DenseSource, Source, block_width, deferred_width, joined
from hdinfer.design.filling import Group, blanked
from hdinfer.design.reading import Reader, Stored, Transform, read_block, read_pair, read_stored
from hdinfer.design.whitening import BlockWhitener

#: Most values in a standardised copy of an in-memory matrix (512 MB).
_CACHE_ELEMENTS = 2**26
#: The same for a copy that a kinship has whitened (2 GB).
_WHITENED_ELEMENTS = 2**28
#: Columns per block for jobs on pairs of blocks, whose correlations then take 8 MB.
_PAIR_WIDTH = 1024
#: Columns per block for jobs that return n x n matrices, which narrow blocks would spend their time adding.
KERNEL_WIDTH = 2048
#: Most values in the columns that `only` copies.
_SUBSET_ELEMENTS = 2**25
#: With a mean within this many deviations of zero, a column is centred to a millionth of one.
_RESOLVED_MEAN = 1e10


class WorkingSet(NamedTuple):
    """Some terms as candidates of their own, and the rising numbers that they have among all."""

    terms: Array
    candidates: "Candidates"

    def places_of(self, terms: Sequence[int]) -> Array:
        """Where those of some terms stand that are in the set."""
        places = self.terms.searchsorted(terms)
        return places[places < self.terms.searchsorted(terms, "right")]


class Candidates:
    """Terms of one column, read from `source`, and terms of several columns, held in `groups`.

    `groups` maps a term's number to its raw columns; the source's columns take the other numbers in order.
    """

    def __init__(
        self,
        source: Source,
        groups: dict[int, Group] | None = None,
        *,
        rows: Array | None = None,
        centred: bool = True,
        ignored: Array | None = None,
        moments: Moments | None = None,
    ) -> None:
        self._source, self._groups, self._centred = source, groups or {}, centred
        self.moments = moments or column_moments(source, rows, ignored)
        self.n_rows = source.shape[0] if rows is None else len(rows)
        self.n_terms = source.shape[1] + len(self._groups)
        #: The term number of each of the source's columns.
        self.singles = np.delete(np.arange(self.n_terms), list(self._groups))
        self._reader = Reader(rows, bool(self.moments.n_missing.any()))
        self._tick: Tick = None
        #: Columns that each of the source's becomes.
        self.n_columns = 1

        mean, varies = self.moments.mean, self.moments.spread > 0
        #: Per column: its centre, its gain, and what fills its gaps. Whitening adds the label of its map.
        self._scaling: tuple[Array, ...] = (
            mean if centred else np.zeros_like(mean),
            varies / np.where(varies, self.moments.lengths(centred), 1.0),
            mean,
        )
        self._group_blocks = {term: self._standardised_group(term) for term in self._groups}
        self.usable = np.zeros(self.n_terms, dtype=bool)
        self.usable[self.singles] = varies
        self.usable[list(self._groups)] = [block.any() for block in self._group_blocks.values()]
        self._cache: list[Array] | None = None
        self._is_standardised = True

    def __getstate__(self) -> dict[str, Any]:
        # Copies start without the cache too, so a view never inherits blocks made for another.
        return self.__dict__ | {"_cache": None, "_tick": None}

    @property
    def n_usable(self) -> int:
        return int(self.usable.sum())

    @property
    def n_imputed(self) -> int:
        in_groups = sum(self._group_gaps(term).sum() for term in self._groups if self.usable[term])
        return int(self.moments.n_missing[self.moments.spread > 0].sum() + in_groups)

    @property
    def gains(self) -> Array:
        """What standardising multiplied each term by; NaN for one of several columns."""
        gains = np.full(self.n_terms, np.nan)
        gains[self.singles] = self._scaling[1]
        return gains

    @property
    def n_observed(self) -> Array:
        """The rows in which each term has no gap."""
        n_missing = np.zeros(self.n_terms, dtype=int)
        n_missing[self.singles] = self.moments.n_missing
        n_missing[list(self._groups)] = [self._group_gaps(term).sum() for term in self._groups]
        return self.n_rows - n_missing

    @property
    def fits_in_memory(self) -> bool:
        """Whether a pass costs no reading, since a view's blocks are kept or can be."""
        return self._cache is not None or (self._source.in_memory and self._has_room(self.n_columns))

    @property
    def sum_to_zero(self) -> bool:
        """Whether every block is orthogonal to a constant, which the rounding of a huge mean can spoil."""
        is_plain = self._centred and self._reader.whiten is None and self._reader.transform is None
        return is_plain and np.abs(self._scaling[0] * self._scaling[1]).max(initial=0) < _RESOLVED_MEAN

    def width(self, term: int) -> int:
        """How many independent columns a term has."""
        return int(self._group_blocks[term].any(axis=0).sum()) if self.is_group(term) else self.n_columns

    def is_group(self, term: int) -> bool:
        return term in self._groups

    def subset(self, rows: Array) -> "Candidates":
        """The same terms on some of the rows, standardised afresh."""
        absolute = rows if self._reader.rows is None else self._reader.rows[rows]
        ignored = self.moments.spread == 0
        return Candidates(self._source, self._groups, rows=absolute, centred=self._centred, ignored=ignored)

    def filled(self, values: Mapping[int, Array]) -> "Candidates":
        """The same terms, of which some have new `values` in their gaps. It takes no pass, and copies no source."""
        groups, rows = dict(self._groups), self._reader.own_rows(np.arange(self._source.shape[0]))
        for term in values.keys() & groups.keys():
            groups[term] = groups[term].completed(rows, values[term])
        singles = [term for term in values if term not in groups]
        columns, new = np.searchsorted(self.singles, singles), side_by_side(self.n_rows, [values[t] for t in singles])
        gaps = np.isnan(self.stored(columns)).T if singles else ()
        patches = {int(column): (rows[own], part[own]) for column, own, part in zip(columns, gaps, new.T, strict=True)}
        source, moments = patched(self._source, patches), self.moments.completed(columns, new)
        return Candidates(source, groups, rows=self._reader.rows, centred=self._centred, moments=moments)

    def prepared(
        self,
        transform: Transform | None = None,
        expansion: int = 1,
        tick: Tick = None,
        *,
        cache: bool = True,
    ) -> Self:
        """A view for repeated scans, which keeps its blocks if the data is in memory and they fit.

        `transform` is applied to blocks of one-column terms, and gives each term `expansion` columns.
        `tick` is called after each pass over the data.
        """
        view = copy.copy(self)
        if self._reader.whiten is not None and transform is None:
            view._cache, view._tick = self._cache, tick or self._tick
            return view
        view._reader, view.n_columns = replace(self._reader, transform=transform), expansion
        view._tick = tick or self._tick
        if cache and view.fits_in_memory:
            view._cache = view._map_singles(_listed, _chained) if len(self.singles) else []
        return view

    def cached(self) -> Self:
        """A view with the same columns, which keeps its blocks if it can."""
        return self.prepared(self._reader.transform, self.n_columns)

    def whitened(self, whiten: BlockWhitener, labels: Array | None, width: int, is_dense: bool) -> Self:
        """A view with independent rows, and `width` columns to a term. `labels` picks each term's map of the rows.

        A dense whitening costs far more than a scan, so its blocks are kept for more data, wherever that lives.
        """
        view, labels = copy.copy(self), np.zeros(self.n_terms, dtype=np.intp) if labels is None else labels
        view._reader, view._scaling = replace(self._reader, whiten=whiten), (*self._scaling, labels[self.singles])
        view.n_columns = width
        view._group_blocks = {
            term: whiten(block[:, :, None], labels[[term]])[:, :, 0] for term, block in self._group_blocks.items()
        }
        is_worth_keeping = not whiten.for_one_pass and len(self.singles) and (is_dense or self._source.in_memory)
        if is_worth_keeping and self._has_room(width, is_dense):
            split = partial(_split, block_width(self.n_rows * width))
            view._cache = view._map_singles(split, _chained, KERNEL_WIDTH if is_dense else None)
        return view

    def rough(self, width: int | None = None) -> Self:
        """A view whose blocks of singles are in single precision, to find the few terms that need an exact look."""
        view = copy.copy(self)
        view._reader, view._tick = replace(self._reader, is_rough=True), self._tick
        if self._cache is not None:
            view._cache = [block.astype(np.float32) for block in self._cache]
        elif self.fits_in_memory and len(self.singles):
            view._cache = view._map_singles(_listed, _chained, width)
        return view

    def deferred(self) -> Self:
        """A view for one pass whose job takes `Deferred` blocks, which it gets where they save work."""
        reader = self._reader
        is_plain = reader.transform is None and reader.whiten is None and self._is_standardised
        if self._cache is not None or not is_plain or not self._source.holds_bytes:
            return self
        view = copy.copy(self)
        view._reader, view._tick = replace(reader, defers=True), self._tick
        return view

    def only(self, terms: Array) -> WorkingSet:
        """The given terms, in ascending order, read into memory; or all terms, if that would be too much."""
        if 2 * len(terms) > self.n_terms or len(terms) * self._source.shape[0] > _SUBSET_ELEMENTS:
            return WorkingSet(np.arange(self.n_terms), self)
        view, is_single = copy.copy(self), np.ones(len(terms), dtype=bool)
        if self._groups:
            is_single = ~np.isin(terms, list(self._groups))
            places = np.flatnonzero(~is_single).tolist()
            view._groups = {place: self._groups[terms[place]] for place in places}
            view._group_blocks = {place: self._group_blocks[terms[place]] for place in places}
        columns = np.searchsorted(self.singles, terms[is_single])
        view._source = DenseSource(self._source.take(columns) if len(columns) else np.empty((self._source.shape[0], 0)))
        view._scaling, view.moments = tuple(array[columns] for array in self._scaling), self.moments.of_columns(columns)
        view.n_terms, view.singles, view.usable = len(terms), np.flatnonzero(is_single), self.usable[terms]
        if len(columns) and view.fits_in_memory:
            view._cache = view._map_singles(_listed, _chained)
        return WorkingSet(terms, view)

    def unscaled(self) -> "Candidates":
        """A view of the source's columns in the user's units, which standardising would round."""
        centre, gain, fill = self._scaling
        return self._scaled_by(np.zeros_like(centre), np.sign(gain), fill)

    def rescaled(self, factors: Array) -> "Candidates":
        """A view with each of the source's standardised columns multiplied by its factor."""
        centre, gain, fill = self._scaling
        return self._scaled_by(centre, gain * factors, fill)

    def with_gaps(self) -> Self:
        """A view whose blocks hold NaN where a term has a gap, for those who impute it themselves."""
        centre, gain, fill = self._scaling
        view = self._scaled_by(centre, gain, np.full_like(fill, np.nan))
        view._group_blocks = {term: blanked(own, self._group_gaps(term)) for term, own in self._group_blocks.items()}
        return view

    def _scaled_by(self, centre: Array, gain: Array, fill: Array) -> Self:
        view = copy.copy(self)
        view._scaling, view._tick, view._is_standardised = (centre, gain, fill), self._tick, False
        return view

    def scan(self, job: Callable[[Array], Array], width: int | None = None) -> Array:
        """Join job(block), whose last axis is the block's terms, into one array over all terms."""
        parts = self.scan_by_width(job, width)
        if len(parts) == 1:
            return parts[0][1]
        whole = np.empty((*parts[0][1].shape[:-1], self.n_terms))
        for terms, values in parts:
            whole[..., terms] = values
        return whole

    def scan_by_width(self, job: Callable[[Array], Array], width: int | None = None) -> list[tuple[Array, Array]]:
        """As `scan`, for results whose shape depends on the terms' width: (term numbers, results) pairs."""
        parts = [(terms, job(block)) for terms, block in self._stacked_groups()]
        if len(self.singles):
            parts.insert(0, (self.singles, self._map_singles(job, None, width)))
        return parts

    def fold(self, job: Callable[[Array], Any], merge: Callable[[Any, Any], Any], *, width: int | None = None) -> Any:
        """Merge job(block) over the blocks, from the first column to the last. `width` suggests their size."""
        results = [self.fold_singles(job, merge, width)] if len(self.singles) else []
        return reduce(merge, chain(results, (job(block) for _, block in self._stacked_groups())))

    def fold_singles(self, job: Callable[[Array], Any], merge: Callable[[Any, Any], Any], width: int | None) -> Any:
        return self._map_singles(job, partial(reduce, merge), width)

    def kinship(self) -> Array:
        """Z Z' / p over the terms of one column."""
        return self.fold_singles(row_kernel, np.add, KERNEL_WIDTH) / self.usable[self.singles].sum()

    def fold_pairs(self, job: Callable[..., Any], merge: Callable[[Any, Any], Any], reach: int) -> Any:
        """Merge job(left, its first column, right, its first column) over pairs of blocks of `singles`.

        The pairs cover all columns at most `reach` apart, with `right` never before `left`.
        """
        if self._cache is not None:
            ready = DenseSource(np.concatenate([block[:, 0] for block in self._cache], axis=1))
            return ready.map_pairs(lambda a, b: job(*a, *b), partial(reduce, merge), _PAIR_WIDTH, reach, ())
        reading = partial(read_pair, self._reader, job)
        return self._source.map_pairs(reading, partial(reduce, merge), _PAIR_WIDTH, reach, self._scaling)

    def scan_stored(self, job: Callable[[Stored], Array], width: int) -> Array:
        """As `scan` of `singles`, for a job that may do without standardising them."""
        return self._map_singles(job, None, width, as_stored=True)

    def fold_stored(self, job: Callable[[Stored], Any], merge: Callable[[Any, Any], Any], width: int) -> Any:
        return self._map_singles(job, partial(reduce, merge), width, as_stored=True)

    def stored(self, columns: Array | slice) -> Array:
        """Some of the source's columns as they are stored, gaps and all."""
        return self._reader.own_rows(self._source.take(columns))

    def take(self, terms: Sequence[int] | Array) -> list[Array]:
        """The standardised columns of a few terms."""
        return self._gather(terms, self.take_singles, self._group_blocks.__getitem__)

    def standardised(self, raw: Array, columns: Array) -> Array:
        """Other rows of some of the source's columns, scaled as the fitted rows are. A gap gets the mean."""
        return Reader(None, True)(raw, *(array[columns] for array in self._scaling))

    def take_singles(self, columns: Array) -> Array:
        """A block of the source's columns."""
        return self._reader(self._source.take(columns), *(array[columns] for array in self._scaling))

    def values(self, terms: Sequence[int] | Array) -> list[Array]:
        """The columns of a few terms in the user's units, with gaps filled."""

        def read(columns: Array) -> Array:
            reader = replace(self._reader, transform=None)
            return reader(self._source.take(columns), np.zeros(1), np.ones(1), self.moments.mean[columns])

        return self._gather(terms, read, self._group_values)

    def observed(self, terms: Sequence[int] | Array) -> list[Array]:
        """The columns of a few terms in the user's units, with NaN for a gap."""

        def group(term: int) -> Array:
            return np.where(self._group_gaps(term)[:, None], np.nan, self._group_values(term))

        return self._gather(terms, lambda columns: self.stored(columns).astype(np.float64)[:, None], group)

    def _has_room(self, width: int, is_dense: bool = False) -> bool:
        """Whether to keep blocks with `width` columns to a term. Those of a dense whitening get more room."""
        return self.n_rows * self.n_terms * width <= (_WHITENED_ELEMENTS if is_dense else _CACHE_ELEMENTS)

    def _gather(
        self, terms: Sequence[int] | Array, singles: Callable[[Array], Array], group: Callable[[int], Array]
    ) -> list[Array]:
        columns = np.searchsorted(self.singles, [term for term in terms if term not in self._groups])
        read = iter(singles(columns).transpose(2, 0, 1) if len(columns) else ())
        return [group(term) if term in self._groups else next(read) for term in terms]

    def _map_singles(
        self, job: Callable[[Any], Any], combine: Combine | None, width: int | None = None, *, as_stored: bool = False
    ) -> Any:
        """One pass. Without `combine`, the results are joined along their last axis."""
        combine = combine or partial(joined, len(self.singles))
        if self._cache is not None and not as_stored:
            result = map_on_threads(job, self._cache, len(self._cache), combine)
        else:
            width = deferred_width(self.n_rows) if self._reader.defers else width
            width = width or block_width(self.n_rows * self.n_columns)
            reading = partial(read_stored if as_stored else read_block, self._reader, job)
            run = self._source.map if as_stored else self._source.map_packed
            result = run(reading, combine, width, self._scaling)
        if self._tick:
            self._tick()
        return result

    def _group_values(self, term: int) -> Array:
        return self._reader.own_rows(self._groups[term].values)

    def _group_gaps(self, term: int) -> Array:
        return self._reader.own_rows(self._groups[term].gaps)

    def _standardised_group(self, term: int) -> Array:
        values = self._group_values(term)
        if self._centred:
            values = values - values[0]
            values = values - values.mean(axis=0)
        basis, used = orthonormal_basis(values)
        block = np.zeros(values.shape)
        block[:, used] = basis * np.sqrt(self.n_rows)
        return block

    def _stacked_groups(self) -> Iterator[tuple[Array, Array]]:
        by_width: dict[int, list[int]] = {}
        for term, block in self._group_blocks.items():
            by_width.setdefault(block.shape[1], []).append(term)
        for terms in by_width.values():
            yield np.array(terms), np.stack([self._group_blocks[term] for term in terms], axis=-1)


def row_kernel(block: Array) -> Array:
    """The products of a block's rows with each other."""
    columns = block.reshape(len(block), -1)
    return columns @ columns.T


def _listed(block: Array) -> list[Array]:
    return [block]


def _split(width: int, block: Array) -> list[Array]:
    return [np.ascontiguousarray(block[..., start : start + width]) for start in range(0, block.shape[2], width)]


def _chained(results: Iterable[list[Array]]) -> list[Array]:
    return [block for blocks in results for block in blocks]
