"""Sources for the matrix of a backed AnnData, which lies in an HDF5 or Zarr store."""

import os
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from hdinfer._typing import Array, Data
from hdinfer.data.checksums import changed
from hdinfer.data.frames import library_of
from hdinfer.data.sources import MAX_STRIPS, Source, as_source, blocks_of_strips, check_indices

#: Stored values to read at once.
_CHUNK_VALUES = 2**22


def is_backed_sparse(matrix: Data) -> bool:
    return library_of(matrix) == "anndata" and hasattr(matrix, "group")


def annotated_source(matrix: Data, role: str) -> Source:
    """The source for an AnnData's `X` or layer, wherever that lies."""
    if library_of(matrix) in ("h5py", "zarr"):
        return _StoredDense(matrix).checked()
    if is_backed_sparse(matrix):
        return (_StoredRows if matrix.format == "csr" else _StoredColumns)(matrix.group, matrix.shape).checked()
    return as_source(matrix, role)


class _Stored(Source):
    """An HDF5 file is opened again by name once it has been closed, and in other processes."""

    def __init__(self, node: Any, shape: tuple[int, int]) -> None:
        self._open_node, self.shape = node, (int(shape[0]), int(shape[1]))
        self._place = (os.path.abspath(node.file.filename), node.name) if library_of(node) == "h5py" else None
        self.name = "The Zarr array" if self._place is None else self._place[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ if self._place is None else self.__dict__ | {"_open_node": None}

    @property
    def _node(self) -> Any:
        # An h5py object is false once its file is closed.
        if self._place is not None and not self._open_node:
            import h5py

            path, name = self._place
            try:
                node = h5py.File(path, "r")[name]
            except BlockingIOError:  # The process that sent this source has the file open for writing.
                node = h5py.File(path, "r", locking=False)[name]
            self._open_node = node
        return self._open_node

    def _read(self, index: Any, member: str | None = None) -> Array:
        try:
            return (self._node if member is None else self._node[member])[index]
        except MemoryError:
            raise
        except Exception as problem:  # Each store and codec has errors of its own.
            raise changed(self.name, f"it cannot be read ({problem})") from problem


class _StoredDense(_Stored):
    def __init__(self, dataset: Any) -> None:
        super().__init__(dataset, dataset.shape)

    def take(self, columns: Array | slice) -> Array:
        if isinstance(columns, slice):
            return self._read(np.s_[:, columns])
        # HDF5 wants rising column numbers.
        wanted, places = np.unique(columns, return_inverse=True)
        return self._read(np.s_[:, wanted])[:, places] if len(wanted) else np.empty((self.shape[0], 0))


class _StoredSparse(_Stored):
    def __init__(self, group: Any, shape: tuple[int, int]) -> None:
        super().__init__(group, shape)
        self._pointers = np.asarray(group["indptr"][:], dtype=np.int64)

    def _lines(self, start: int, stop: int, length: int) -> Any:
        """Consecutive stored rows or columns, as the rows of a sparse matrix."""
        pointers = self._pointers[start : stop + 1]
        data, indices = (self._read(slice(int(pointers[0]), int(pointers[-1])), name) for name in ("data", "indices"))
        if not len(data) == len(indices) == pointers[-1] - pointers[0]:
            raise changed(self.name, "it holds fewer values")
        check_indices(indices, length, self.name)
        return scipy.sparse.csr_matrix((data, indices, pointers - pointers[0]), shape=(stop - start, length))


class _StoredColumns(_StoredSparse):
    def take(self, columns: Array | slice) -> Array:
        own = self.column_numbers(columns)
        if not len(own):
            return np.empty((self.shape[0], 0))
        runs = np.split(own, np.flatnonzero(np.diff(own) != 1) + 1)
        return np.vstack([self._lines(run[0], run[-1] + 1, self.shape[0]).toarray() for run in runs]).T


class _StoredRows(_StoredSparse):
    """Any column takes a pass over the file, so blocks are cut from a few strips."""

    share_to_read_in_order = 0.0

    def take(self, columns: Array | slice) -> Array:
        return self._strip(columns).toarray()

    def blocks(self, width: int) -> Iterator[tuple[int, Array]]:
        n_strips = min(MAX_STRIPS, 1 + int(self._pointers[-1]) // _CHUNK_VALUES)
        return blocks_of_strips(self._strip, self.shape[1], n_strips, width)

    def _strip(self, columns: Array | slice) -> Any:
        cuts = np.searchsorted(self._pointers, np.arange(0, self._pointers[-1], _CHUNK_VALUES))
        edges = np.unique([0, *cuts, self.shape[0]]).tolist()
        return scipy.sparse.vstack(
            [self._lines(*rows, self.shape[1])[:, columns] for rows in pairwise(edges)], format="csr"
        )
