"""The column-block interface: map a function over blocks of columns, or take a few columns.

Arrays, memory maps and every kind of matrix in `CONTAINERS` are read through it where they lie.
"""

import copy
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise, starmap
from typing import Any, TypeAlias

import numpy as np

from hdinfer._linalg import is_sparse
from hdinfer._sizes import BATCH_VALUES, CACHE_VALUES
from hdinfer._threads import borrowed_cores, map_on_threads
from hdinfer._typing import Array, Data
from hdinfer.data.checksums import Checksums, changed
from hdinfer.data.chunks import as_declared, maps_within
from hdinfer.data.mapped import Maps, is_mapped, safe_for_joblib

#: Merges the results of consecutive blocks. It must be associative: Dask applies it in two stages.
Combine: TypeAlias = Callable[[Iterable[Any]], Any]
#: Called as job(block, first column, *the block's share of each per-column array).
Job: TypeAlias = Callable[..., Any]

#: Results with more values than this are not worth holding twice.
_JOINED_ELEMENTS = 2**21
#: Most passes over a row-major sparse matrix for one pass over its columns.
MAX_STRIPS = 16
#: A matrix product is efficient from the first width on, and gains nothing beyond the second.
_EFFICIENT_WIDTH, _MAX_WIDTH = 256, 1024


def block_width(n_rows: int) -> int:
    """Columns per block: few enough to stay in cache, and enough for an efficient matrix product."""
    narrowest = min(_EFFICIENT_WIDTH, 1 + BATCH_VALUES // max(n_rows, 1))
    return min(max(CACHE_VALUES // max(n_rows, 1), narrowest), _MAX_WIDTH)


def deferred_width(n_rows: int) -> int:
    """The same for a job that decodes a few columns at a time. Wide blocks spare its threads Python's lock."""
    return max(block_width(n_rows), min(4 * _MAX_WIDTH, widest_read(n_rows) // 2))


def widest_read(n_rows: int) -> int:
    """The most columns to make dense at once."""
    return max(1, BATCH_VALUES // max(n_rows, 1))


class Source(ABC):
    """A matrix of raw values in any real dtype."""

    shape: tuple[int, int]
    #: Whether the matrix is a plain array, of which a standardised copy may be kept.
    in_memory = False
    #: Whether its jobs get values of one byte at most, as far as it knows.
    holds_bytes = False
    #: The memory maps that it reads, and what errors call it otherwise.
    maps, name = Maps(), "The matrix"
    #: From this share of the columns on, reading all `blocks` beats seeking those that are wanted.
    share_to_read_in_order = math.inf

    @property
    def counting_width(self) -> int:
        """Columns per block for a job that only counts and sums, which bytes allow in less room."""
        return block_width(self.shape[0]) * (1 + self.holds_bytes)

    def checked(self) -> "Source":
        """A source that refuses columns which have changed since it first read them."""
        return CheckedSource(self, Checksums.unread(self.shape, self.maps.name or self.name))

    @abstractmethod
    def take(self, columns: Array | slice) -> Array:
        """A few columns as a dense array, which must not be written to. Two threads may ask at once."""

    def of_rows(self, rows: Array) -> "Source | None":
        """A source of some rows, if it can save work by never reading the others."""
        return None

    def of_columns(self, columns: Array) -> "Source | None":
        """The same for some columns."""
        return None

    def column_numbers(self, columns: Array | slice) -> Array:
        return np.arange(*columns.indices(self.shape[1])) if isinstance(columns, slice) else np.asarray(columns)

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        for start in range(0, self.shape[1], width):
            yield start, self.take(slice(start, start + width))

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        calls = (_arguments(block, start, aligned) for start, block in self._quickest_blocks(width))
        return map_on_threads(lambda arguments: job(*arguments), calls, math.ceil(self.shape[1] / width), combine)

    def map_packed(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        """As `map`, for a job that also takes a block as `Packed` genotypes."""
        return self.map(job, combine, width, aligned)

    def map_pairs(self, job: Job, combine: Combine, width: int, reach: int, aligned: tuple[Array, ...]) -> Any:
        """Call job(left arguments, right arguments) on all pairs of blocks at most `reach` columns apart."""

        def pairs() -> Iterator[Any]:
            for start, block in self.blocks(width):
                left = _arguments(block, start, aligned)
                yield left, left
                for other in range(start + width, min(self.shape[1], start + width + reach), width):
                    stop = min(other + width, start + width + reach)
                    skipped = max(0, other - reach - start)
                    near = _arguments(block[:, skipped:], start + skipped, aligned)
                    yield near, _arguments(self.take(slice(other, stop)), other, aligned)

        return map_on_threads(lambda pair: job(*pair), pairs(), math.ceil(self.shape[1] / width), combine)

    def _quickest_blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        """Unlike `blocks`, these may be narrower than `width`."""
        return self.blocks(width)


def joined(most_columns: int, parts: Iterable[Array]) -> Array:
    """Concatenate along the last axis. Many parts go straight into place, so that they are not held twice."""
    parts, first, size = iter(parts), [], 0
    for part in parts:
        first.append(part)
        if (size := size + part.size) > _JOINED_ELEMENTS:
            break
    else:
        return np.concatenate(first, axis=-1)
    whole, start = np.empty((*part.shape[:-1], most_columns), part.dtype), 0
    for part in chain(first, parts):
        whole[..., start : start + part.shape[-1]] = part
        start += part.shape[-1]
    return whole[..., :start]


def _arguments(block: Array, start: int, aligned: tuple[Array, ...]) -> tuple[Any, ...]:
    return block, start, *(array[start : start + block.shape[1]] for array in aligned)


class CheckedSource(Source):
    """Holds all that another source reads to its checksums. That source must run its jobs in this process."""

    def __init__(self, source: Source, checksums: Checksums) -> None:
        self._source, self._checksums = source, checksums
        self.shape, self.in_memory = source.shape, source.in_memory
        self.share_to_read_in_order, self.holds_bytes = source.share_to_read_in_order, source.holds_bytes

    def take(self, columns: Array | slice) -> Array:
        self._source.maps.check()
        return self._checksums.verified(self._source.take(columns), columns)

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        self._source.maps.check()
        for start, block in self._source.blocks(width):
            yield start, self._checksums.verified(block, slice(start, start + width))

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        """Each thread checks its own blocks, which brings them into cache for the job."""

        def checked_job(block: Array, start: int, *shares: Array) -> Any:
            # Rows this short are read several times faster once they lie together.
            block = block.copy() if block.dtype.itemsize == 1 and block.strides[1] == 1 else block
            return job(self._checksums.verified(block, slice(start, start + width)), start, *shares)

        self._source.maps.check()
        return self._source.map(checked_job, combine, width, aligned)


class ArraySource(Source):
    """Reads arrays, which are checked only if they are mapped from disk."""

    def checked(self) -> Source:
        return super().checked() if self.maps else self


class DenseSource(ArraySource):
    """An array in memory or mapped from disk, in either order."""

    def __init__(self, matrix: Array) -> None:
        self.maps = Maps([matrix])
        self._matrix, self.shape = matrix, matrix.shape
        self.in_memory, self.holds_bytes = not self.maps, matrix.dtype.itemsize == 1

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_matrix": safe_for_joblib(self._matrix)}

    def take(self, columns: Array | slice) -> Array:
        matrix = np.asarray(self._matrix)
        # Indexing would walk down each column, and so touch a new page for every value.
        if matrix.flags.c_contiguous and not isinstance(columns, slice):
            return matrix.take(columns, axis=1)
        return matrix[:, columns]


class MaskedSource(ArraySource):
    """A masked array whose gaps become NaN a block at a time."""

    def __init__(self, matrix: np.ma.MaskedArray) -> None:
        self.maps = Maps([matrix.data, np.ma.getmask(matrix)])
        self._values, self.shape = DenseSource(np.asarray(matrix.data)), matrix.shape
        self._mask = DenseSource(np.broadcast_to(np.ma.getmask(matrix), matrix.shape))

    def take(self, columns: Array | slice) -> Array:
        return np.where(self._mask.take(columns), np.nan, self._values.take(columns))


class SparseSource(ArraySource):
    share_to_read_in_order = 0.25

    def __init__(self, matrix: Any) -> None:
        # The other formats cannot be sliced.
        matrix = matrix if matrix.format in ("csc", "csr") else matrix.tocsc()
        self.maps = Maps([matrix.data, matrix.indices])
        if self.maps or is_mapped(matrix.indptr):
            # SciPy follows pointers wherever they lead, so they must not change.
            matrix = copy.copy(matrix)
            matrix.indptr = np.array(matrix.indptr)
        self._matrix, self.shape = matrix, matrix.shape

    def __getstate__(self) -> dict[str, Any]:
        matrix = copy.copy(self._matrix)
        matrix.data, matrix.indices = safe_for_joblib(matrix.data), safe_for_joblib(matrix.indices)
        return self.__dict__ | {"_matrix": matrix}

    def take(self, columns: Array | slice) -> Array:
        return self._part(columns).toarray()

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        if self._matrix.format == "csc":
            return super().blocks(width)
        return blocks_of_strips(self._part, self.shape[1], MAX_STRIPS, width)

    def _part(self, columns: Array | slice) -> Any:
        if self.maps and self._matrix.format == "csr":
            check_indices(self._matrix.indices, self.shape[1], self.maps.name)
        part = self._matrix[:, columns]
        if self.maps and part.format == "csc":
            check_indices(part.indices, self.shape[0], self.maps.name)
        return part


def check_indices(indices: Array, length: int, name: str) -> None:
    """SciPy trusts a sparse matrix's indices, and one out of range would crash the process."""
    if len(indices) and not 0 <= indices.min() <= indices.max() < length:
        raise changed(name, "its shape differs")


def blocks_of_strips(
    read: Callable[[slice], Any], n_columns: int, n_strips: int, width: int
) -> Iterator[tuple[int, Array]]:
    """Any column slice of a row-major sparse matrix reads all of it, so it is cut only a few times."""
    strip = width * (1 + n_columns // (width * n_strips))
    for offset in range(0, n_columns, strip):
        for start, block in SparseSource(read(slice(offset, offset + strip)).tocsc()).blocks(width):
            yield offset + start, block


class StackedSource(Source):
    """The rows of one matrix above those of another."""

    def __init__(self, top: Source, bottom: Source) -> None:
        self._top, self._bottom = top, bottom
        self.shape = (top.shape[0] + bottom.shape[0], top.shape[1])
        self.in_memory = top.in_memory and bottom.in_memory

    def take(self, columns: Array | slice) -> Array:
        return np.vstack([self._top.take(columns), self._bottom.take(columns)])

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        for (start, top), (_, bottom) in zip(self._top.blocks(width), self._bottom.blocks(width), strict=True):
            yield start, np.vstack([top, bottom])


class DaskSource(Source):
    """Runs each job where the data is, on whichever Dask scheduler is active. The checksums go there too."""

    def __init__(self, matrix: Any, checksums: Checksums | None = None) -> None:
        self.maps = maps_within(matrix)
        self.matrix, self.shape, self.holds_bytes = matrix, matrix.shape, matrix.dtype.itemsize == 1
        columns_per_task = max(1, min(max(matrix.chunks[1]), widest_read(matrix.shape[0])))
        self._strips = matrix.rechunk((-1, columns_per_task))
        self._checksums = checksums or Checksums.unread(self.shape, "The data behind the Dask array", is_computed=True)

    def checked(self) -> Source:
        return self

    def on(self, columns: Array | slice) -> "DaskSource":
        return DaskSource(self.matrix[:, columns], self._checksums.of(columns))

    def take(self, columns: Array | slice) -> Array:
        self.maps.check()
        return self._checksums.verified(_dense(self.matrix[:, columns].compute()), columns)

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        import dask

        shared = dask.delayed(_Opaque((job, combine)), traverse=False)
        tasks = [dask.delayed(_map_strip)(shared, width, *strip) for strip in self._delayed(self._strips, aligned)]
        with borrowed_cores():
            results, sums = zip(*dask.compute(*tasks), strict=True)
            self._checksums.sums = np.concatenate(sums)
            return combine(results)

    def map_pairs(self, job: Job, combine: Combine, width: int, reach: int, aligned: tuple[Array, ...]) -> Any:
        import dask

        shared = dask.delayed(_Opaque(job), traverse=False)
        strips = self._delayed(self.matrix.rechunk((-1, width)), aligned)
        tasks = [
            dask.delayed(_map_pair)(shared, *left, *right)
            for position, left in enumerate(strips)
            for right in strips[position : position + 1 + math.ceil(reach / width)]
        ]
        with borrowed_cores():
            return combine(dask.compute(*tasks))

    def _delayed(self, matrix: Any, aligned: tuple[Array, ...]) -> list[tuple[Any, "_Opaque"]]:
        self.maps.check()
        spans = starmap(slice, pairwise(np.cumsum((0, *matrix.chunks[1])).tolist()))
        return [
            (strip, _Opaque((self._checksums.of(own), own.start, *(array[own] for array in aligned))))
            for strip, own in zip(matrix.to_delayed().ravel(), spans, strict=True)
        ]


class _Opaque:
    """Hides a value from Dask, which would otherwise search it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _map_strip(shared: _Opaque, width: int, strip: Any, place: _Opaque) -> tuple[Any, Array]:
    (job, combine), (checksums, offset, *aligned) = shared.value, place.value
    source = CheckedSource(SparseSource(strip) if is_sparse(strip) else DenseSource(np.asarray(strip)), checksums)
    # Dask already keeps every core busy, so a strip's blocks take turns.
    calls = (_arguments(block, start, tuple(aligned)) for start, block in source.blocks(width))
    return combine(job(block, offset + start, *shares) for block, start, *shares in calls), checksums.sums


def _map_pair(shared: _Opaque, left: Any, left_place: _Opaque, right: Any, right_place: _Opaque) -> Any:
    def arguments(strip: Any, checksums: Checksums, *others: Any) -> tuple[Any, ...]:
        return checksums.verified(_dense(strip), slice(None)), *others

    return shared.value(arguments(left, *left_place.value), arguments(right, *right_place.value))


def _dense(block: Any) -> Array:
    return block.toarray() if is_sparse(block) else np.asarray(block)


def _dask_source(matrix: Any) -> Source:
    if np.isnan(matrix.shape).any():
        raise ValueError("The Dask array's shape is unknown. Call .compute_chunk_sizes() on it first.")
    return DaskSource(as_declared(matrix))


def _masked_source(matrix: np.ma.MaskedArray) -> Source:
    return MaskedSource(matrix) if is_mapped(matrix) else DenseSource(np.ma.filled(matrix.astype(np.float64), np.nan))


def is_dask(data: Data) -> bool:
    # Looking the module up keeps Dask unloaded for everyone who has not loaded it.
    return "dask.array" in sys.modules and isinstance(data, sys.modules["dask.array"].Array)


#: How to recognise each kind of matrix, and the source that reads it. Anything else becomes a plain array.
CONTAINERS: dict[Callable[[Data], bool], Callable[[Data], Source]] = {
    is_dask: _dask_source,
    is_sparse: SparseSource,
    np.ma.isMaskedArray: _masked_source,
}


def reader_of(data: Data) -> Callable[[Data], Source] | None:
    return next((read for recognises, read in CONTAINERS.items() if recognises(data)), None)


def as_source(data: Data, role: str) -> Source:
    """Wrap a matrix without copying it. `role` names it in errors."""
    if (read := reader_of(data)) is None:
        data, read = np.asarray(data), DenseSource
    if data.ndim == 1:
        data = data.reshape(-1, 1)
    if data.ndim != 2:
        raise ValueError(f"{role} must have rows and columns; got shape {data.shape}.")
    if data.dtype.kind not in "fiub":
        raise ValueError(f"{role} must hold real numbers; got dtype {data.dtype}.")
    return read(data).checked()


def stack(top: Source, bottom: Source) -> Source:
    if isinstance(top, DaskSource) and isinstance(bottom, DaskSource):
        return DaskSource(np.concatenate([top.matrix, bottom.matrix]))
    return StackedSource(top, bottom)
