"""Notice that a matrix has changed, from a checksum of each column that is taken whenever the column is read.

A file's size and times would cost less, but say little. Writes through a map or within one tick leave them as they
were, a copy of the same bytes does not, and the files behind a Dask array are unknown.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array

_EPSILON = np.finfo(float).eps
#: A value that is computed afresh, perhaps in single precision, may move by this share of its scale.
RECOMPUTING_ERROR = 1e-6


def changed(name: str, how: str = "its values differ") -> OSError:
    return OSError(
        f"{name} has changed since it was opened: {how}. Models and results read their data whenever they need it. "
        "Restore the data, or open it again and build a new model."
    )


@dataclass(eq=False)
class Checksums:
    """Per column, a weighted sum of its values and one of its gaps; NaN until it is first read."""

    sums: Array
    n_rows: int
    #: What errors call the matrix.
    name: str
    #: Whether reading may compute the values, and so round them otherwise each time.
    is_computed: bool = False

    @classmethod
    def unread(cls, shape: tuple[int, int], name: str, *, is_computed: bool = False) -> "Checksums":
        return cls(np.full((shape[1], 2), np.nan), shape[0], name, is_computed)

    def of(self, columns: Array | slice) -> "Checksums":
        return replace(self, sums=self.sums[columns])

    def verified(self, block: Array, columns: Array | slice) -> Array:
        """The block, if its columns hold what they held when first read."""
        known = self.sums[columns]
        if block.shape != (self.n_rows, len(known)):
            raise changed(self.name, "its shape differs")
        if not block.size or (sums := _sums(block)).tobytes() == known.tobytes():
            return block
        of_values, of_gaps = np.abs(sums - known).T
        # A sum is at most that of the magnitudes, which therefore few columns need.
        unsure = np.flatnonzero(of_values > self.n_rows * _EPSILON * np.abs(known[:, 0]))
        has_moved = unsure.size and (of_values[unsure] > self._tolerance(block[:, unsure])).any()
        if has_moved or (of_gaps > self.n_rows * _EPSILON).any():
            raise changed(self.name)
        if (is_new := np.isnan(known)).any():
            self.sums = np.require(self.sums, requirements="W")  # joblib's workers get large arrays read-only.
            self.sums[columns] = np.where(is_new, sums, known)
        return block

    def _tolerance(self, block: Array) -> Array:
        """How far the sums of the same columns can lie apart, since the order of adding depends on the layout."""
        if block.dtype.itemsize == 1:
            return np.zeros(block.shape[1])
        values, weights = np.where(np.isfinite(block), block, 0).astype(np.float64), _weights(self.n_rows)
        tolerance = self.n_rows * _EPSILON * (np.abs(weights) @ np.abs(values)) + TINY
        if self.is_computed and block.dtype.kind == "f":
            last_digit = np.finfo(block.dtype).eps * np.abs(values).max(axis=0)
            # Independent errors add up like a random walk.
            tolerance += np.linalg.norm(weights) * (RECOMPUTING_ERROR * np.ptp(values, axis=0) + last_digit)
        return tolerance


def _sums(block: Array) -> Array:
    sums = np.zeros((block.shape[1], 2))
    sums[:, 0] = _wrapped(block) if block.dtype.itemsize == 1 else _weighted(block)
    if block.dtype.kind == "f" and not np.isfinite(sums[:, 0]).all():
        gaps = ~np.isfinite(block)
        sums[:, 0], sums[:, 1] = _weighted(np.where(gaps, 0, block)), _weighted(gaps)
    return sums


def _weighted(block: Array) -> Array:
    """One call that converts as it goes. BLAS would need a copy, or many calls that queue for Python's lock."""
    return np.einsum("i,ij->j", _weights(len(block)), block, dtype=np.float64, casting="same_kind")


def _wrapped(block: Array) -> Array:
    """Bytes add up exactly in 16 bits, which wrap round, in a third of the time."""
    return np.einsum("i,ij->j", _odd_weights(len(block)), block.view(np.uint8).astype(np.uint16))


@lru_cache(maxsize=4)
def _odd_weights(n_rows: int) -> Array:
    """Odd, so that no change to one value is lost; and all different, as far as 16 bits go."""
    return np.resize(np.random.default_rng(0).permutation(np.arange(1, 2**16, 2, dtype=np.uint16)), n_rows)


@lru_cache(maxsize=4)
def _weights(n_rows: int) -> Array:
    """Irregular, so that the order of the rows counts; none near zero; and so small that no sum overflows."""
    draws = np.random.default_rng(0).uniform(-1, 1, n_rows)
    return (draws + np.sign(draws)) / (2 * n_rows)
