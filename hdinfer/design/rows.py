"""How the rows relate to each other. Every split, fold, permutation and resample of them is drawn here."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hdinfer._typing import Array

_FEWEST_UNITS = 6


@dataclass(frozen=True)
class Rows:
    """Draws are row positions, or a row of them for each of `count` draws. Permutations are for whitened rows."""

    n: int
    #: Whole-number labels that each part of a split holds in equal shares, and values that it spreads evenly over.
    strata: Array | None = None
    index: Array | None = None
    #: A label from 0 up for each row. Halves, random folds, bootstraps and signs keep the rows of one label together.
    units: Array | None = None
    #: Whether a kinship links all rows, so that no part of them is independent of the rest.
    is_entangled: bool = False

    def check_divisible(self, work: str, way_round: str) -> None:
        if self.is_entangled:
            raise ValueError(f"{work} needs independent parts of the rows, and a kinship links them all. {way_round}")
        if self.units is not None and (count := self.units.max() + 1) < _FEWEST_UNITS:
            raise ValueError(
                f"{work} keeps clusters whole, and needs at least {_FEWEST_UNITS} groups of rows that share none; "
                f"there are {count}. {way_round}"
            )

    def halves(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Two halves, the first never the larger unless clusters differ in size."""
        if self.units is not None:
            sizes = np.bincount(self.units)
            mostly = None if self.strata is None else (np.bincount(self.units, self.strata) / sizes).round()
            is_first = np.isin(self.units, Rows(len(sizes), mostly, sizes).halves(rng)[0])
            return np.flatnonzero(is_first), np.flatnonzero(~is_first)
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
        if self.units is None:
            return rng.integers(self.n, size=self.n)
        n_units = self.units.max() + 1
        return np.repeat(np.arange(self.n), np.bincount(Rows(n_units).bootstrap(rng), minlength=n_units)[self.units])

    def has_few_relabellings(self, labels: Array, count: int) -> bool:
        """Whether the labels have no more than `count` other arrangements."""
        sizes = np.bincount(labels).tolist()
        choices = map(math.comb, itertools.accumulate(sizes), sizes)
        # Each row outside the largest group at least doubles the arrangements, which spares the slow count.
        return self.n - max(sizes) <= math.log2(count + 1) and math.prod(choices) <= count + 1

    def has_few_flips(self, count: int) -> bool:
        return self.n - 1 <= math.log2(count + 1)

    def relabellings(self, labels: Array, rng: np.random.Generator, count: int) -> tuple[Array, bool]:
        """The labels 0, 1, ... as given, then `count` shuffles; or every arrangement, if no more. Also says which."""
        if self.has_few_relabellings(labels, count):
            return _arrangements(np.bincount(labels).tolist())[:, _places_when_sorted(labels)], True
        return np.vstack([labels, labels[self.permutations(rng, count)]]), False

    def signs(self, rng: np.random.Generator, count: int) -> Array:
        if self.units is not None:
            return Rows(self.units.max() + 1).signs(rng, count)[:, self.units]
        return 1 - 2.0 * rng.integers(2, size=(count, self.n), dtype=bool)

    def flips(self, rng: np.random.Generator, count: int) -> Array:
        """All ones, then `count` rows of random signs; or every row that starts with 1, if no more."""
        if self.has_few_flips(count):
            return np.array([(1.0, *rest) for rest in itertools.product((1.0, -1.0), repeat=self.n - 1)])
        return np.vstack([np.ones(self.n), self.signs(rng, count)])

    def directions(self, rng: np.random.Generator, count: int) -> Array:
        """Weights on the rows, in uniformly random directions."""
        return rng.standard_normal((count, self.n))

    def folds(self, labels: Array, count: int) -> Array:
        """The fold of each row. They are dealt in turn, label by label, so that every fold has its share of each."""
        return _places_when_sorted(labels) % count

    def random_folds(self, rng: np.random.Generator, count: int) -> Array:
        """The fold of each row, with strata shared out evenly and units whole. There are no more folds than units."""
        strata = np.zeros(self.n, dtype=np.intp) if self.strata is None else self.strata
        units = np.arange(self.n) if self.units is None else self.units
        counts = np.zeros((units.max() + 1, strata.max() + 1))
        np.add.at(counts, (units, strata), 1)
        # A unit counts for the rarest stratum that it holds, since that is the one that a fold could lack.
        rarest = np.where(counts > 0, counts.sum(axis=0), np.inf).argmin(axis=1)
        order = np.lexsort([rng.random(len(counts)), counts.sum(axis=1), rarest])
        return (np.argsort(order) % count)[units]

    def training(self, labels: Array, rng: np.random.Generator, sizes: list[int]) -> Array:
        """`sizes[k]` random rows of those with the label k."""
        return np.concatenate([rng.permutation(np.flatnonzero(labels == k))[:size] for k, size in enumerate(sizes)])


def _places_when_sorted(labels: Array) -> Array:
    return np.argsort(np.argsort(labels, kind="stable"))


def _arrangements(sizes: list[int]) -> Array:
    """Every order of `sizes[k]` copies of each label k, the sorted one first."""
    last = len(sizes) - 1
    orders = np.full((1, sum(sizes)), last)
    for label, size in enumerate(sizes[:last]):
        free = np.nonzero(orders == last)[1].reshape(len(orders), -1)
        picks = np.array(list(itertools.combinations(range(free.shape[1]), size)))
        orders = np.repeat(orders, len(picks), axis=0)
        np.put_along_axis(orders, free[:, picks].reshape(-1, size), label, axis=1)
    return orders
