"""How the rows relate to each other. Every split, fold, permutation and resample of them is drawn here."""

from dataclasses import dataclass

import numpy as np

from hdinfer._typing import Array


@dataclass(frozen=True)
class Rows:
    """Independent rows. Draws are row positions, or a row of them for each of `count` draws."""

    n: int
    #: Whole-number labels that each part of a split holds in equal shares, and values that it spreads evenly over.
    strata: Array | None = None
    index: Array | None = None

    def halves(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Two halves, the first never the larger."""
        keys = [key for key in (self.index, self.strata) if key is not None]
        order = np.lexsort([rng.random(self.n), *keys])
        # Neighbours in that order form pairs, and a coin sends one of each pair to either half.
        if self.n % 2:
            order = np.delete(order, rng.integers(self.n))
        pairs = order.reshape(-1, 2)
        first = np.sort(pairs[np.arange(len(pairs)), rng.integers(2, size=len(pairs))])
        return first, np.delete(np.arange(self.n), first)

    def permutations(self, rng: np.random.Generator, count: int) -> Array:
        return rng.permuted(np.tile(np.arange(self.n, dtype=np.int32), (count, 1)), axis=1)

    def bootstrap(self, rng: np.random.Generator) -> Array:
        return rng.integers(self.n, size=self.n)
