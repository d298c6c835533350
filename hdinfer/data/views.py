"""Sources that show part of another, two side by side, or a DataFrame, without copying them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.data.derived import DerivedSource
from hdinfer.data.frames import float_matrix
from hdinfer.data.mapped import Maps
from hdinfer.data.sources import ArraySource, Combine, DaskSource, DenseSource, Job, Source, widest_read


def picked(source: Source, rows: Array | None = None, columns: Array | None = None) -> Source:
    """Some rows and columns, in the given order. None stands for all."""
    rows = None if rows is None or np.array_equal(rows, np.arange(source.shape[0])) else rows
    columns = None if columns is None or np.array_equal(columns, np.arange(source.shape[1])) else columns
    if rows is None and columns is None:
        return source
    if columns is not None and not len(columns):
        return DenseSource(np.empty((source.shape[0] if rows is None else len(rows), 0)))
    if isinstance(source, _Picked):
        return picked(source.whole, _within(source.rows, rows), _within(source.columns, columns))
    if rows is not None and (shorter := source.of_rows(rows)) is not None:
        return picked(shorter, None, columns)
    if columns is not None and (narrower := source.of_columns(columns)) is not None:
        return picked(narrower, rows, None)
    if isinstance(source, DaskSource):
        source = source if columns is None else source.on(_as_slice(columns))
        return source if rows is None else DerivedSource(source, partial(_take_rows, rows), len(rows))
    return _Picked(source, rows, columns)


def beside(*sources: Source) -> Source:
    return _Beside(filled) if len(filled := [own for own in sources if own.shape[1]]) > 1 else (filled or sources)[0]


def frame_source(frame: pd.DataFrame) -> Source:
    """Only its numeric columns may be read."""
    row = frame.iloc[:1]
    values = row.to_numpy()
    # pandas hands out its own memory only when that is one array.
    if values.dtype.kind in "fiub" and np.may_share_memory(values, row.iloc[:, :1].to_numpy()):
        return DenseSource(frame.to_numpy()).checked()
    return _FrameSource(frame).checked()


class _FrameSource(ArraySource):
    in_memory = True

    def __init__(self, frame: pd.DataFrame) -> None:
        # pandas has no public way to its arrays but column by column, which takes too long.
        self.maps = Maps(block.values for block in frame._mgr.blocks)
        self._frame, self.shape = frame.copy(deep=False), frame.shape

    def take(self, columns: Array | slice) -> Array:
        return float_matrix(self._frame.iloc[:, columns])


class _Picked(Source):
    def __init__(self, whole: Source, rows: Array | None, columns: Array | None) -> None:
        self.whole, self.rows = whole, rows
        self.columns = np.arange(whole.shape[1]) if columns is None else columns
        self.shape = (whole.shape[0] if rows is None else len(rows), len(self.columns))
        self.in_memory, self.holds_bytes = whole.in_memory, whole.holds_bytes
        self._widest = widest_read(whole.shape[0])

    def take(self, columns: Array | slice) -> Array:
        own = self.columns[columns]
        if self.rows is None:
            return self.whole.take(_as_slice(own))
        starts = range(0, max(len(own), 1), self._widest)
        parts = [self.whole.take(_as_slice(own[start : start + self._widest]))[self.rows] for start in starts]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _quickest_blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        are_many = len(self.columns) >= self.whole.share_to_read_in_order * self.whole.shape[1]
        is_in_order = are_many and (np.diff(self.columns) > 0).all()
        return self._cut_from_whole(min(width, self._widest)) if is_in_order else self.blocks(width)

    def _cut_from_whole(self, width: int) -> Iterator[tuple[int, Array]]:
        for start, block in self.whole.blocks(width):
            first, last = np.searchsorted(self.columns, [start, start + block.shape[1]]).tolist()
            if first < last:
                block = block if self.rows is None else block[self.rows]
                yield first, block[:, _as_slice(self.columns[first:last] - start)]


class _Beside(Source):
    def __init__(self, parts: list[Source]) -> None:
        edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        self._parts = list(zip(parts, edges[:-1], edges[1:], strict=True))
        self.shape, self.in_memory = (parts[0].shape[0], edges[-1]), all(part.in_memory for part in parts)
        self.holds_bytes = max(parts, key=lambda part: part.shape[1]).holds_bytes

    @property
    def counting_width(self) -> int:
        return min(part.counting_width for part, _, _ in self._parts)

    def of_rows(self, rows: Array) -> Source:
        return beside(*(picked(part, rows) for part, _, _ in self._parts))

    def of_columns(self, columns: Array) -> Source | None:
        if (np.diff(columns) <= 0).any():
            return None
        shares = ((part, columns[(start <= columns) & (columns < stop)] - start) for part, start, stop in self._parts)
        return beside(*(picked(part, None, own) for part, own in shares))

    def take(self, columns: Array | slice) -> Array:
        own = self.column_numbers(columns)
        values = np.empty((self.shape[0], len(own)))
        for part, start, stop in self._parts:
            if (mask := (start <= own) & (own < stop)).any():
                values[:, mask] = part.take(_as_slice(own[mask] - start))
        return values

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        """Each part runs its jobs in its own way."""
        return combine([part.map(own, combine, width, shares) for part, own, shares in self._jobs(job, aligned)])

    def map_packed(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        return combine([part.map_packed(own, combine, width, shares) for part, own, shares in self._jobs(job, aligned)])

    def _jobs(self, job: Job, aligned: tuple[Array, ...]) -> Iterator[tuple[Source, Job, tuple[Array, ...]]]:
        for part, start, stop in self._parts:
            yield part, partial(_shifted_job, job, start), tuple(array[start:stop] for array in aligned)


def _shifted_job(job: Job, offset: int, block: Array, start: int, *shares: Array) -> Any:
    return job(block, offset + start, *shares)


def _take_rows(rows: Array, block: Array, columns: Array | slice) -> Array:
    return block[rows]


def _within(outer: Array | None, inner: Array | None) -> Array | None:
    if outer is None or inner is None:
        return inner if outer is None else outer
    return outer[inner]


def _as_slice(columns: Array) -> Array | slice:
    """A slice if the columns are consecutive, which every source reads faster."""
    is_run = len(columns) > 0 and bool((np.diff(columns) == 1).all())
    return slice(int(columns[0]), int(columns[-1]) + 1) if is_run else columns
