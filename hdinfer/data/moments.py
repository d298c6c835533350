"""One pass over a matrix for what validation and standardisation need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from hdinfer._linalg import EXACT_IN_SINGLE
from hdinfer._missing_code import MISSING_CODE, are_coded
from hdinfer._threads import unlocked_product
from hdinfer._typing import Array
from hdinfer.data.genotypes.packed import Packed
from hdinfer.data.sources import Source

#: A spread this small beside the mean is rounding error, as between 0.3 and 0.1 + 0.2.
_ROUNDING = 2 * np.finfo(float).eps
#: Whole weights of this size seldom give two columns one sum, and add up exactly in any order.
_CHECKSUM_SCALE = 2**30


@dataclass(frozen=True)
class Moments:
    """Per column, over its observed values: the mean, and the spread (0 for a constant)."""

    mean: Array
    spread: Array
    n_missing: Array
    infinite: Array
    #: 1 where -9 seems to mark a gap, and -1 where -8 shows that such numbers are values.
    missing_code: Array
    #: See `order_checksum`. NaN for packed genotypes, which are not decoded for it.
    checksum: Array
    #: Per row: whether a column that varies has a gap there.
    incomplete: Array

    @property
    def are_coded(self) -> Array:
        """Which columns mark gaps with -9. Among many columns of small numbers, some would seem to by chance."""
        return (self.missing_code > 0) & (self.missing_code >= 0).all()

    def lengths(self, centred: bool) -> Array:
        """What standardising divides by: the root mean square about the mean, or else about zero."""
        return self.spread if centred else np.hypot(self.spread, self.mean)

    def of_columns(self, columns: Array) -> "Moments":
        *per_column, incomplete = vars(self).values()
        return Moments(*[*(values[columns] for values in per_column), incomplete])

    def completed(self, columns: Array, values: Array) -> "Moments":
        """With the mean and spread of new `values` for some columns, which then have no gaps."""
        mean, spread, n_missing = self.mean.copy(), self.spread.copy(), self.n_missing.copy()
        mean[columns], spread[columns], n_missing[columns] = values.mean(axis=0), values.std(axis=0), 0
        return replace(self, mean=mean, spread=spread, n_missing=n_missing)


def column_moments(source: Source, rows: Array | None = None, ignored: Array | None = None) -> Moments:
    """Moments of the given rows. `ignored` columns count as constant."""
    if source.shape[1] == 0:
        return _block_moments(rows, np.empty((source.shape[0], 0)), 0, np.empty(0, dtype=bool))
    ignored = np.zeros(source.shape[1], dtype=bool) if ignored is None else ignored
    return source.map_packed(partial(_block_moments, rows), _join, source.counting_width, (ignored,))


def _block_moments(rows: Array | None, raw: Array | Packed, start: int, ignored: Array) -> Moments:
    raw = raw if rows is None else raw[rows]
    if isinstance(raw, Packed):
        return _packed_moments(raw, ignored)
    if raw.dtype.itemsize == 1 and not raw.flags.forc:
        raw = raw.copy(order="K")  # Rows this short are read several times faster once they lie together.
    n_rows, width = raw.shape
    # Measuring from a value of the column makes a constant exactly zero, whatever its size.
    origin = raw[0].astype(np.float64)
    with np.errstate(invalid="ignore"):
        block: Array = raw.astype(_summing_type(raw))
        block -= origin.astype(block.dtype)
        total = unlocked_product(np.ones(n_rows, block.dtype), block).astype(np.float64)
    gaps, infinite = np.zeros((n_rows, 0), dtype=bool), np.zeros(width, dtype=bool)
    n_missing = np.zeros(width, dtype=np.int32)
    suspect = np.flatnonzero(~np.isfinite(total))
    if suspect.size:
        values = raw[:, suspect].astype(np.float64)
        gaps = ~np.isfinite(values)
        infinite[suspect], n_missing[suspect] = np.isinf(values).any(axis=0), gaps.sum(axis=0)
        values[gaps] = 0.0
        origin[suspect] = values[gaps.argmin(axis=0), np.arange(suspect.size)]
        block[:, suspect] = np.where(gaps, 0.0, values - origin[suspect])
        total[suspect] = block[:, suspect].sum(axis=0)
    shift = total / np.maximum(n_rows - n_missing, 1)
    # Dividing by all rows gives the spread that the column has once its gaps hold the mean.
    spread = np.sqrt(np.maximum(np.einsum("ij,ij->j", block, block) - total * shift, 0) / n_rows)
    spread[ignored | (spread <= _ROUNDING * np.abs(origin))] = 0.0
    incomplete = np.count_nonzero(gaps[:, spread[suspect] > 0], axis=1) > 0
    return Moments(
        origin + shift,
        spread,
        n_missing,
        infinite & ~ignored,
        _missing_code(raw) * ~ignored,
        order_checksum(raw),
        incomplete,
    )


def _packed_moments(packed: Packed, ignored: Array) -> Moments:
    (n_rows, width), (none, one, two) = packed.shape, packed.counts().astype(np.float64)
    called = np.maximum(none + one + two, 1)
    spread = np.sqrt((none * one + one * two + 4 * none * two) / called / n_rows) * ~ignored
    n_missing = (n_rows - none - one - two).astype(np.int32)
    gappy = (n_missing > 0) & (spread > 0)
    incomplete = packed.incomplete(gappy) if gappy.any() else np.zeros(n_rows, dtype=bool)
    nowhere, unknown = np.zeros(width, dtype=bool), np.full(width, np.nan)
    return Moments((one + 2 * two) / called, spread, n_missing, nowhere, nowhere.view(np.int8), unknown, incomplete)


def _missing_code(raw: Array) -> Array:
    if raw.dtype.kind in "ub" or not (raw < MISSING_CODE + 2).any():
        return np.zeros(raw.shape[1], dtype=np.int8)
    is_ordinary = (raw == MISSING_CODE + 1).any(axis=0)
    return -is_ordinary.view(np.int8) if is_ordinary.any() else are_coded(raw).view(np.int8)


def _summing_type(raw: Array) -> type:
    """Single precision where it is exact: for small whole numbers, such as genotypes."""
    if raw.dtype.itemsize > 1 or not raw.size:
        return np.float64
    return np.float32 if len(raw) * (int(raw.max()) - int(raw.min())) ** 2 < EXACT_IN_SINGLE else np.float64


def order_checksum(values: Array) -> Array:
    """A number that each column shares with every rising function of it, which finds those without reading them."""
    rises = (values[1:] > values[:-1]).view(np.int8).astype(np.float64)
    return unlocked_product(_checksum_weights(len(values)), rises)


@lru_cache(maxsize=1)
def _checksum_weights(n_rows: int) -> Array:
    return np.round(_CHECKSUM_SCALE * np.cos(np.arange(1, n_rows)))


def _join(results: Iterable[Moments]) -> Moments:
    *per_column, incomplete = zip(*(vars(part).values() for part in results), strict=True)
    return Moments(*[*map(np.concatenate, per_column), np.logical_or.reduce(incomplete)])
