"""Genotypes as a .bed file stores them, four to a byte. They are counted as bits, or decoded to any values."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from hdinfer._typing import Array

#: What the two bits of a call stand for, in copies of the first allele.
CALLS = np.array([2.0, np.nan, 1.0, 0.0])
#: The four calls of each byte, from its lowest bits.
_CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
_WORD_BYTES = 8
#: A table of 1,024 values for each variant pays from about so many samples on. With fewer, all variants share one.
_MANY_SAMPLES = 2000


@dataclass(frozen=True)
class Packed:
    """A block of variants. It stands in for an array of (rows, variants) wherever `Source.map_packed` is used."""

    #: (variants, bytes), padded with zeros to whole words.
    stored: Array
    n_samples: int
    #: The sample in each row, or None for all in their order.
    rows: Array | None = None

    @classmethod
    def padded(cls, stored: Array, n_samples: int, rows: Array | None) -> "Packed":
        if spare := -stored.shape[1] % _WORD_BYTES:
            stored = np.hstack([stored, np.zeros((len(stored), spare), np.uint8)])
        return cls(stored, n_samples, rows)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_samples if self.rows is None else len(self.rows), len(self.stored)

    def __getitem__(self, rows: Array) -> "Packed":
        return Packed(self.stored, self.n_samples, rows if self.rows is None else self.rows[rows])

    @property
    def has_gaps(self) -> bool:
        """Whether a call is missing, if only for a sample that has no row."""
        return bool(self._gaps.any())

    def of_variants(self, variants: Array | slice) -> "Packed":
        return Packed(self.stored[variants], self.n_samples, self.rows)

    def values(self, dtype: type = np.float32) -> Array:
        """The counts, with NaN for a missing call."""
        return self._in_rows(_calls_of_bytes(dtype).take(self.stored, axis=0, mode="clip"))

    def standardised(self, centre: Array, gain: Array, fill: Array, dtype: type) -> Array:
        """The counts, or `fill` for a missing call, less `centre` and times `gain`. Each has a value per variant."""
        count = len(self.stored)
        if self.n_samples < _MANY_SAMPLES:
            block = self.values(dtype)
            if self.has_gaps:
                np.copyto(block, fill.astype(dtype), where=np.isnan(block))
            block -= centre.astype(dtype)
            block *= gain.astype(dtype)
            return block
        own = np.where(np.isnan(CALLS), fill[:, None], CALLS)
        tables = ((own - centre[:, None]) * gain[:, None]).astype(dtype).take(_CODES, axis=1, mode="clip")
        places = self.stored + np.arange(0, len(_CODES) * count, len(_CODES))[:, None]
        return self._in_rows(tables.reshape(-1, 4).take(places, axis=0, mode="clip"))

    def counts(self) -> Array:
        """How many rows have 0, 1 and 2 copies, as (3, variants)."""
        if self._mask is None:
            values = self.values()
            return np.array([np.count_nonzero(values == copies, axis=0) for copies in range(3)])
        low, high = self._words & self._mask, (self._words >> np.uint64(1)) & self._mask
        n_low, n_high, n_both = _ones(low), _ones(high), _ones(low & high)
        return np.array([n_both, n_high - n_both, self.shape[0] - n_low - n_high + n_both])

    def incomplete(self, variants: Array) -> Array:
        """Which rows lack a call in any of the variants that a mask marks."""
        merged = np.bitwise_or.reduce(self._gaps[variants], axis=0, keepdims=True)
        return self._in_rows(_CODES[merged.view(np.uint8)])[:, 0] > 0

    def hashes(self) -> Array:
        """Four small numbers for each variant, which change with any of its bytes."""
        words = self._words ^ (self._words >> np.uint64(32))
        return (words @ _multipliers(words.shape[1]))[:, None].view(np.uint16).T

    @property
    def _words(self) -> Array:
        return self.stored.view(np.uint64)

    @cached_property
    def _gaps(self) -> Array:
        """The low bit of each missing call."""
        return self._words & ~(self._words >> np.uint64(1)) & np.uint64(0x5555555555555555)

    @cached_property
    def _mask(self) -> Array | None:
        """The low bit of each row's call; None if a sample has several rows."""
        bits = np.zeros((4 * self.stored.shape[1], 2), dtype=bool)
        bits[slice(self.n_samples) if self.rows is None else self.rows, 0] = True
        return np.packbits(bits, bitorder="little").view(np.uint64) if bits.sum() == self.shape[0] else None

    def _in_rows(self, decoded: Array) -> Array:
        """From (variants, bytes, 4) to (rows, variants), with each variant's values side by side in memory."""
        flat = decoded.reshape(len(decoded), 4 * decoded.shape[1])
        return (flat[:, : self.n_samples] if self.rows is None else flat.take(self.rows, axis=1, mode="clip")).T


@cache
def _calls_of_bytes(dtype: type) -> Array:
    return CALLS.astype(dtype)[_CODES]


def _ones(words: Array) -> Array:
    """The number of set bits in each row."""
    if hasattr(np, "bitwise_count"):  # From NumPy 2.
        return np.bitwise_count(words).sum(axis=1, dtype=np.int32)
    return np.unpackbits(words.view(np.uint8), axis=1).sum(axis=1, dtype=np.int32)


@lru_cache(maxsize=4)
def _multipliers(count: int) -> Array:
    """Odd, so that no change to one word is lost in a sum that wraps round."""
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)
