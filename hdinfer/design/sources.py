"""The column-block interface: map a function over blocks of columns, or take a few columns.

Arrays, memory maps and every kind of matrix in `CONTAINERS` are read through it where they lie.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from hdinfer._linalg import is_sparse
from hdinfer._threads import borrowed_cores, map_on_threads
from hdinfer._typing import Array, Data
from hdinfer.design.mapped import is_mapped, safe_for_joblib

#: Merges the results of consecutive blocks. It must be associative: Dask applies it in two stages.
Combine: TypeAlias = Callable[[Iterable[Any]], Any]
#: Called as job(block, first column, *the block's share of each per-column array).
Job: TypeAlias = Callable[..., Any]

#: Values in a block that stays in cache, and the most in one Dask task.
_BLOCK_ELEMENTS, _TASK_ELEMENTS = 2**18, 2**23
#: Results with more values than this are not worth holding twice.
_JOINED_ELEMENTS = 2**21
#: Most passes over a row-major sparse matrix for one pass over its columns.
MAX_STRIPS = 16
_EFFICIENT_WIDTH, _MAX_WIDTH = 256, 1024


def block_width(n_rows: int) -> int:
    """Columns per block: few enough to stay in cache, and enough for an efficient matrix product."""
    narrowest = min(_EFFICIENT_WIDTH, 1 + _TASK_ELEMENTS // max(n_rows, 1))
    return min(max(_BLOCK_ELEMENTS // max(n_rows, 1), narrowest), _MAX_WIDTH)


class Source(ABC):
    """A matrix of raw values in any real dtype."""

    shape: tuple[int, int]
    #: Whether the matrix is a plain array, of which a standardised copy may be kept.
    in_memory = False

    @abstractmethod
    def take(self, columns: Array | slice) -> Array:
        """A few columns as a dense array, which must not be written to. Two threads may ask at once."""

    def column_numbers(self, columns: Array | slice) -> Array:
        return np.arange(*columns.indices(self.shape[1])) if isinstance(columns, slice) else np.asarray(columns)

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        for start in range(0, self.shape[1], width):
            yield start, self.take(slice(start, start + width))

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        calls = (_arguments(block, start, aligned) for start, block in self.blocks(width))
        return map_on_threads(lambda arguments: job(*arguments), calls, math.ceil(self.shape[1] / width), combine)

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


class DenseSource(Source):
    """An array in memory or mapped from disk, in either order."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.shape = matrix, matrix.shape
        self.in_memory = not is_mapped(matrix)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_matrix": safe_for_joblib(self._matrix)}

    def take(self, columns: Array | slice) -> Array:
        matrix = np.asarray(self._matrix)
        # Indexing would walk down each column, and so touch a new page for every value.
        if matrix.flags.c_contiguous and not isinstance(columns, slice):
            return matrix.take(columns, axis=1)
        return matrix[:, columns]


class MaskedSource(Source):
    """A masked array whose gaps become NaN a block at a time."""

    def __init__(self, matrix: np.ma.MaskedArray) -> None:
        self._values, self.shape = DenseSource(np.asarray(matrix.data)), matrix.shape
        self._mask = DenseSource(np.broadcast_to(np.ma.getmask(matrix), matrix.shape))

    def take(self, columns: Array | slice) -> Array:
        return np.where(self._mask.take(columns), np.nan, self._values.take(columns))


class SparseSource(Source):
    def __init__(self, matrix: Any) -> None:
        # The other formats cannot be sliced.
        self._matrix = matrix if matrix.format in ("csc", "csr") else matrix.tocsc()
        self.shape = matrix.shape

    def take(self, columns: Array | slice) -> Array:
        return self._matrix[:, columns].toarray()

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        if self._matrix.format == "csc":
            return super().blocks(width)
        return blocks_of_strips(lambda columns: self._matrix[:, columns], self.shape[1], MAX_STRIPS, width)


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
    """Runs each job where the data is, on whichever Dask scheduler is active."""

    def __init__(self, matrix: Any) -> None:
        if np.isnan(matrix.shape).any():
            raise ValueError("The Dask array's shape is unknown. Call .compute_chunk_sizes() on it first.")
        self.matrix, self.shape = matrix, matrix.shape
        columns_per_task = max(1, min(max(matrix.chunks[1]), _TASK_ELEMENTS // max(matrix.shape[0], 1)))
        self._strips = matrix.rechunk((-1, columns_per_task))

    def take(self, columns: Array | slice) -> Array:
        return _dense(self.matrix[:, columns].compute())

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        import dask

        shared = dask.delayed(_Opaque((job, combine)), traverse=False)
        strips = self._delayed(self._strips, aligned)
        with borrowed_cores():
            return combine(dask.compute(*(dask.delayed(_map_strip)(shared, width, *strip) for strip in strips)))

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

    @staticmethod
    def _delayed(matrix: Any, aligned: tuple[Array, ...]) -> list[tuple[Any, "_Opaque"]]:
        edges = np.cumsum((0, *matrix.chunks[1])).tolist()
        return [
            (strip, _Opaque((start, *(array[start:stop] for array in aligned))))
            for strip, start, stop in zip(matrix.to_delayed().ravel(), edges, edges[1:], strict=False)
        ]


class _Opaque:
    """Hides a value from Dask, which would otherwise search it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _map_strip(shared: _Opaque, width: int, strip: Any, place: _Opaque) -> Any:
    (job, combine), (offset, *aligned) = shared.value, place.value
    # Dask already keeps every core busy, so a strip's blocks take turns.
    calls = (
        _arguments(block, start, tuple(aligned)) for start, block in as_source(strip, "A Dask chunk").blocks(width)
    )
    return combine(job(block, offset + start, *shares) for block, start, *shares in calls)


def _map_pair(shared: _Opaque, left: Any, left_place: _Opaque, right: Any, right_place: _Opaque) -> Any:
    return shared.value((_dense(left), *left_place.value), (_dense(right), *right_place.value))


def _dense(block: Any) -> Array:
    return block.toarray() if is_sparse(block) else np.asarray(block)


def _unmasked(block: Any, dtype: np.dtype) -> Any:
    if np.ma.is_masked(block) and dtype.kind != "f":
        raise ValueError("The Dask array has masked chunks but does not declare them. Convert it with .astype(float).")
    block = block.astype(dtype, copy=False)
    return block.filled(np.nan) if np.ma.is_masked(block) else block


def _dask_source(matrix: Any) -> Source:
    """Make masked values NaN in each chunk, because joining chunks can lose their masks."""
    if isinstance(matrix._meta, np.ndarray):
        dtype = np.dtype(np.float64) if np.ma.isMaskedArray(matrix._meta) else matrix.dtype
        matrix = matrix.map_blocks(partial(_unmasked, dtype=dtype), meta=np.empty((0, 0), dtype))
    return DaskSource(matrix)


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
    return read(data)


def stack(top: Source, bottom: Source) -> Source:
    if isinstance(top, DaskSource) and isinstance(bottom, DaskSource):
        return DaskSource(np.concatenate([top.matrix, bottom.matrix]))
    return StackedSource(top, bottom)
