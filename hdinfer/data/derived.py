"""Sources that are computed from another, block by block."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hdinfer._typing import Array
from hdinfer.data.sources import Combine, Job, Source


class DerivedSource(Source):
    """A function of each block of another source, run wherever that one runs its jobs.

    The function takes the block and the number of each of its columns.
    """

    def __init__(self, source: Source, function: Job, n_rows: int) -> None:
        self._source, self._function = source, function
        self.shape, self.in_memory = (n_rows, source.shape[1]), source.in_memory

    def take(self, columns: Array | slice) -> Array:
        return self._function(self._source.take(columns), columns)

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        for start, block in self._source.blocks(width):
            yield start, self._function(block, slice(start, start + block.shape[1]))

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        return self._source.map(partial(_derived_job, self._function, job), combine, width, aligned)


def patched(source: Source, patches: Mapping[int, tuple[Array, Array]]) -> Source:
    """The source with other values in some cells. `patches` maps a column to its rows and their values."""
    if not patches:
        return source
    return DerivedSource(source, partial(_patched_block, np.array(list(patches)), patches), source.shape[0])


def _derived_job(function: Job, job: Job, block: Array, start: int, *shares: Array) -> Any:
    return job(function(block, slice(start, start + block.shape[1])), start, *shares)


def _patched_block(
    touched: Array, patches: Mapping[int, tuple[Array, Array]], block: Array, columns: Array | slice
) -> Array:
    numbers = (columns.start or 0) + np.arange(block.shape[1]) if isinstance(columns, slice) else np.asarray(columns)
    places = np.flatnonzero(np.isin(numbers, touched))
    block = block.astype(np.float64) if len(places) else block
    for place in places:
        rows, values = patches[numbers[place]]
        block[rows, place] = values
    return block
