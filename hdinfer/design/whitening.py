"""Make related rows independent: a root of the inverse of their covariance, and its use on blocks of candidates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdinfer._linalg import orthonormalised, times_basis
from hdinfer._typing import Array
from hdinfer.design.relations import Spectrum, weighted_gram


@dataclass(frozen=True)
class Whitener:
    """W with W'W the inverse of diag(1 / weights) + the sum of each source's covariance times its ratio.

    Each of its two stages is a symmetric root, which keeps a row close to itself. So an outlier or a rare carrier is
    still one after whitening, and the order of the rows does not matter.
    """

    spectrum: Spectrum
    ratios: Array

    def __call__(self, values: Array) -> Array:
        flat = values.reshape(len(values), -1) * self.spectrum.root[:, None]
        return self._second(self._first(flat)).reshape(values.shape)

    def transposed(self, values: Array) -> Array:
        flat = self._first(self._second(values.reshape(len(values), -1)))
        return (flat * self.spectrum.root[:, None]).reshape(values.shape)

    def undone(self, whitened: Array) -> Array:
        """The columns that this map takes to `whitened`."""
        root = self.spectrum.root[:, None]
        pull = self.transposed(whitened) / root
        return (pull + np.tensordot(self.ratios, self.spectrum.times(pull), 1)) / root

    def for_many_columns(self) -> Callable[[Array], Array]:
        """The same map. Under a kinship it takes one matrix product in place of two."""
        return partial(np.matmul, self(np.eye(len(self.spectrum.root)))) if self.spectrum.is_dense else self

    @cached_property
    def _kept(self) -> Array:
        """The share of each eigenvector's variance that the first stage leaves."""
        return 1 / (1 + self.ratios[:1] * self.spectrum.values)

    @cached_property
    def _correction(self) -> Array:
        along, outside = self.spectrum.overlaps
        spread = np.sqrt(self.ratios[self.spectrum.owners])
        values, vectors = np.linalg.eigh(spread[:, None] * (outside + weighted_gram(along, self._kept)) * spread)
        lengths = np.sqrt(1 + np.maximum(values, 0))
        return weighted_gram(vectors.T * spread, 1 / (lengths * (1 + lengths)))

    def _first(self, flat: Array) -> Array:
        vectors = self.spectrum.vectors
        return flat - vectors @ ((1 - np.sqrt(self._kept))[:, None] * (vectors.T @ flat))

    def _second(self, flat: Array) -> Array:
        others = self.spectrum.indicators
        if not others.shape[1]:
            return flat
        return flat - self._first(others @ (self._correction @ (others.T @ self._first(flat))))


@dataclass(frozen=True)
class BlockWhitener:
    """Turns a block of candidates into whitened regression columns, standardised as any block is."""

    #: One map of the rows for each block of the kinship, or one for all.
    maps: tuple[Callable[[Array], Array], ...]
    #: What a term of one column goes through first, and the functions of the index that any term is multiplied by.
    transform: Callable[[Array], Array] | None = None
    factors: Array | None = None
    #: A scan keeps no blocks, and needs single columns at the length that whitening gives them, for its estimates.
    for_one_pass: bool = False

    def __call__(self, block: Array, labels: Array) -> Array:
        if self.transform is not None and block.shape[1] == 1:
            block = self.transform(block)
        if self.factors is not None:
            block = times_basis(block, self.factors)
        if (labels == labels[:1]).all():
            result = self._mapped(block, labels[0] if len(labels) else 0)
        else:
            result = np.empty(block.shape)
            for label in np.unique(labels):
                result[..., labels == label] = self._mapped(block[..., labels == label], label)
        return result if self.for_one_pass and block.shape[1] == 1 else orthonormalised(result)

    def _mapped(self, block: Array, label: int) -> Array:
        return self.maps[label](block.reshape(len(block), -1)).reshape(block.shape)
