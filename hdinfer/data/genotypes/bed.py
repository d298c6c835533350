"""Read a .bed file block by block."""

import copy
import math
from pathlib import Path
from typing import Any

import numpy as np

from hdinfer._sizes import CACHE_VALUES
from hdinfer._threads import map_on_threads
from hdinfer._typing import Array
from hdinfer.data.checksums import Checksums, changed
from hdinfer.data.genotypes.packed import Packed
from hdinfer.data.sources import Combine, Job, Source

#: The first bytes of a .bed that stores one variant after another.
MAGIC = b"\x6c\x1b\x01"
CALL_BITS = 2
#: Reading through so many unwanted bytes is as quick as seeking past them.
_SKIPPED_BYTES = 2**13


class BedSource(Source):
    """Counts of the .bim's first allele, with NaN for a missing call. A pickle holds none of them."""

    holds_bytes = True

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        self._path = path
        #: Of each variant's hashes, which are the same for any choice of samples.
        self._checksums = Checksums.unread((4, n_variants), str(path))
        self.shape = self._stored_shape = (n_samples, n_variants)
        self._rows: Array | None = None
        self._columns: Array | None = None

    @property
    def counting_width(self) -> int:
        return max(CACHE_VALUES * 2 // bytes_per_variant(self._stored_shape[0]), 1)

    def of_rows(self, rows: Array) -> "BedSource":
        view = copy.copy(self)
        view._rows, view.shape = rows if self._rows is None else self._rows[rows], (len(rows), self.shape[1])
        return view

    def of_columns(self, columns: Array) -> "BedSource":
        view = copy.copy(self)
        view._columns, view.shape = self._stored_columns(columns), (self.shape[0], len(columns))
        return view

    def take(self, columns: Array | slice) -> Array:
        return self._read(columns).values()

    def map(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        return self.map_packed(lambda packed, *rest: job(packed.values(), *rest), combine, width, aligned)

    def map_packed(self, job: Job, combine: Combine, width: int, aligned: tuple[Array, ...] = ()) -> Any:
        """Each thread reads its own blocks."""

        def run(start: int) -> Any:
            own = slice(start, start + width)
            return job(self._read(own), start, *(array[own] for array in aligned))

        starts = range(0, self.shape[1], width)
        return map_on_threads(run, starts, len(starts), combine)

    def _stored_columns(self, columns: Array | slice) -> Array:
        return self.column_numbers(columns) if self._columns is None else self._columns[columns]

    def _read(self, columns: Array | slice) -> Packed:
        (n_samples, n_variants), own = self._stored_shape, self._stored_columns(columns)
        n_bytes = bytes_per_variant(n_samples)
        stored, steps = np.empty((len(own), n_bytes), np.uint8), np.diff(own, prepend=own[:1])
        starts = np.flatnonzero((steps < 1) | ((steps - 1) * n_bytes > _SKIPPED_BYTES)).tolist()
        try:
            file = self._path.open("rb")
        except FileNotFoundError:
            raise changed(str(self._path), "it was moved or deleted") from None
        with file:
            if file.seek(0, 2) != len(MAGIC) + n_variants * n_bytes:
                raise changed(str(self._path), "its size differs")
            for start, stop in zip(starts, [*starts[1:], len(own)], strict=False):
                file.seek(len(MAGIC) + int(own[start]) * n_bytes)
                if (length := int(own[stop - 1] - own[start]) + 1) == stop - start:
                    file.readinto(stored[start:stop].data)
                else:
                    run = np.frombuffer(file.read(length * n_bytes), np.uint8).reshape(length, n_bytes)
                    stored[start:stop] = run[own[start:stop] - own[start]]
        packed = Packed.padded(stored, n_samples, self._rows)
        self._checksums.verified(packed.hashes(), own)
        return packed


def bytes_per_variant(n_samples: int) -> int:
    return math.ceil(CALL_BITS * n_samples / 8)
