"""A block of candidates that is multiplied as it is stored, and standardised only where a job looks at its values."""

from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from hdinfer._sizes import batches
from hdinfer._threads import unlocked_product
from hdinfer._typing import Array

#: Decoded values go straight into a product, so both must fit in the cache together.
_SHARE_OF_CACHE = 2


@dataclass(frozen=True)
class Deferred:
    """Terms of one column and of mean square one. Their values are small whole numbers, so centring can come last."""

    #: Some terms as (rows, terms), with any gaps filled, in the precision of the `gain`.
    decoded: Callable[[Array | slice], Array]
    n_rows: int
    centre: Array
    gain: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_rows, 1, len(self.gain)

    @property
    def squared_lengths(self) -> Array:
        return self.n_rows * (self.gain[None] != 0.0).astype(self.gain.dtype)

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, key: tuple[EllipsisType, Array | slice]) -> Array:
        """The standardised block of some terms."""
        block = self._centred(key[1])
        block *= self.gain[key[1]]
        return block[:, None]

    def products(self, rows: Array) -> Array:
        """With each row of a matrix, as (rows, terms)."""
        parts = batches(len(self.gain), _SHARE_OF_CACHE * self.n_rows * self.gain.itemsize // 8)
        if self.gain.dtype == np.float32:
            # Single precision has no digits to spare for a mean.
            return np.hstack([unlocked_product(rows, self._centred(terms)) for terms in parts]) * self.gain
        products = np.hstack([unlocked_product(rows, self.decoded(terms)) for terms in parts])
        return (products - np.outer(rows.sum(axis=1), self.centre)) * self.gain

    def _centred(self, terms: Array | slice) -> Array:
        block = self.decoded(terms)
        block -= self.centre[terms]
        return block


Block: TypeAlias = Array | Deferred


def formed(block: Block) -> Array:
    return block[..., :] if isinstance(block, Deferred) else block


def squared_lengths(block: Block) -> Array:
    """Of each term's columns, as (columns, terms)."""
    return block.squared_lengths if isinstance(block, Deferred) else np.einsum("nib,nib->ib", block, block)
