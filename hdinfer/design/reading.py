"""Turn a source's raw columns into the standardised block that a job gets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from hdinfer._deferred import Block, Deferred
from hdinfer._typing import Array
from hdinfer.data.genotypes.packed import Packed
from hdinfer.design.whitening import BlockWhitener

Transform: TypeAlias = Callable[[Array], Array]
Raw = TypeVar("Raw", bound=Array | Packed)

#: A rough block's product with a direction is right to this share of the product of their lengths. Single precision
#: rounds at 6e-8, and its errors add up like a random walk.
ROUGH_ERROR = 1e-5
#: Whole numbers are centred in single precision if their mean is within this many of their deviations from zero.
_NEAR_ZERO = 64


@dataclass(frozen=True)
class Reader:
    """Makes a block from raw columns. It is small, because Dask sends it to every worker."""

    rows: Array | None
    has_gaps: bool
    transform: Transform | None = None
    whiten: BlockWhitener | None = None
    is_rough: bool = False
    #: Whether the job takes `Deferred` blocks.
    defers: bool = False

    def own_rows(self, raw: Raw) -> Raw:
        return raw if self.rows is None else cast(Raw, raw[self.rows])

    def __call__(self, raw: Array | Packed, centre: Array, gain: Array, fill: Array, *labels: Array) -> Array:
        raw = self.own_rows(raw)
        dtype = np.float32 if self._can_be_single(raw, centre, gain) else np.float64
        if isinstance(raw, Packed):
            block = raw.standardised(centre, gain, fill, dtype)
        else:
            values = raw.astype(dtype, order="C", copy=False)
            block = np.subtract(values, centre.astype(dtype, copy=False), out=None if values is raw else values)
            if self.has_gaps:
                np.copyto(block, fill - centre, where=~np.isfinite(block))
            block *= gain.astype(dtype, copy=False)
        block = block[:, None, :] if self.whiten is None else self.whiten(block[:, None, :], *labels)
        block = block if self.transform is None else self.transform(block)
        return block.astype(np.float32, copy=False) if self.is_rough else block

    def cheapest(self, raw: Array | Packed, centre: Array, gain: Array, fill: Array, *labels: Array) -> Block:
        if not (self.defers and (self._can_be_single(raw, centre, gain) if self.is_rough else _is_whole(raw))):
            return self(raw, centre, gain, fill, *labels)
        raw, dtype = self.own_rows(raw), np.float32 if self.is_rough else np.float64
        has_gaps = self.has_gaps and isinstance(raw, Packed) and raw.has_gaps
        decoded = partial(_decoded, raw, fill if has_gaps else None, dtype)
        return Deferred(decoded, raw.shape[0], centre.astype(dtype), gain.astype(dtype))

    def _can_be_single(self, raw: Array | Packed, centre: Array, gain: Array) -> bool:
        is_small = self.is_rough and _is_whole(raw) and self.whiten is None and self.transform is None
        return is_small and np.abs(centre * gain).max(initial=0) < _NEAR_ZERO


class Stored(NamedTuple):
    """Columns as the source holds them, what the gaps of each stand for, and a way to their standardised block."""

    values: Array
    fill: Array
    usable: Array
    block: Callable[[], Array]


def read_block(reader: Reader, job: Callable[[Any], Any], raw: Array | Packed, start: int, *scaling: Array) -> Any:
    return job(reader.cheapest(raw, *scaling))


def read_stored(reader: Reader, job: Callable[[Stored], Any], raw: Array, start: int, *scaling: Array) -> Any:
    _, gain, fill, *_ = scaling
    return job(Stored(reader.own_rows(raw), fill, gain != 0, partial(reader, raw, *scaling)))


def read_pair(reader: Reader, job: Callable[..., Any], left: tuple[Any, ...], right: tuple[Any, ...]) -> Any:
    first = reader(left[0], *left[2:])[:, 0]
    second = first if left[1] == right[1] else reader(right[0], *right[2:])[:, 0]
    return job(first, left[1], second, right[1])


def _is_whole(raw: Array | Packed) -> bool:
    """Whether the values are small whole numbers, as genotypes are."""
    return isinstance(raw, Packed) or raw.dtype.itemsize == 1


def _decoded(raw: Array | Packed, fill: Array | None, dtype: type, terms: Array | slice) -> Array:
    if not isinstance(raw, Packed):
        return raw[:, terms].astype(dtype)
    some = raw.of_variants(terms)
    return some.values(dtype) if fill is None else some.standardised(np.zeros(1), np.ones(1), fill[terms], dtype)
