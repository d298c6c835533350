"""Find where a memory-mapped array lies in its file, so that another process can read it there."""

import mmap
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdinfer._typing import Array

_COMPARED_BYTES = 2**22


@dataclass(frozen=True)
class FileView:
    """An array's place in a file. `offset` is that of its first element, from which strides may run backwards."""

    path: str
    inode: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def open(self) -> Array:
        if os.stat(self.path).st_ino != self.inode:
            raise OSError(f"{self.path} was replaced while workers were reading it.")
        return np.ndarray(self.shape, self.dtype, np.memmap(self.path, mode="r"), self.offset, self.strides)


def is_mapped(array: Array) -> bool:
    return _whole_map(array) is not None


def file_view(array: Array) -> FileView | None:
    """None unless a file holds just what the array shows, which takes one pass over both to tell.

    A map outlives the deletion or replacement of its file, and edits to a copy-on-write map never reach it.
    """
    whole = _whole_map(array)
    if not isinstance(whole, np.memmap) or whole.filename is None or not array.size or not array.ndim:
        return None
    offset, path = whole.offset + array.ctypes.data - whole.ctypes.data, str(whole.filename)
    try:
        view = FileView(path, os.stat(path).st_ino, offset, array.shape, array.strides, array.dtype)
        on_disk = view.open()
    except (OSError, TypeError, ValueError):  # The file is gone, or too short.
        return None
    return view if _same_bytes(array, on_disk) else None


def safe_for_joblib(array: Array) -> Array:
    """The same memory, disguised as an ordinary array unless joblib would map it again correctly.

    joblib reopens a map's file by name, and takes any view of it to run in the order of the whole.
    """
    whole = _whole_map(array)
    if whole is None:
        return array
    in_order = array.flags.f_contiguous if whole.ndim > 1 and whole.flags.f_contiguous else array.flags.c_contiguous
    return array if in_order and file_view(array) else disguised(array)


def disguised(array: Array) -> Array:
    """A view whose chain of `base` attributes does not lead to a map."""
    return np.asarray(array.data)


def _whole_map(array: Array) -> Array | None:
    """The array that was made directly on the mapped memory."""
    owner: Any = array
    while owner is not None:
        base = owner.obj if isinstance(owner, memoryview) else getattr(owner, "base", None)
        if isinstance(base, mmap.mmap):
            return owner if isinstance(owner, np.ndarray) else array
        owner = base
    return None


def _same_bytes(first: Array, second: Array) -> bool:
    as_stored = np.argsort(-np.abs(first.strides))
    first, second = first.transpose(as_stored), second.transpose(as_stored)
    step = max(1, _COMPARED_BYTES * len(first) // first.nbytes)
    return all(first[at : at + step].tobytes() == second[at : at + step].tobytes() for at in range(0, len(first), step))
