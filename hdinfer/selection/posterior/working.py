"""A working set of terms with their regression columns, and what the chains ask of its Bayes factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np

from hdinfer._linalg import side_by_side
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized

#: A model, as its terms in increasing order.
Terms: TypeAlias = tuple[int, ...]

#: Models end at this share of the free rows, well before they could fit anything.
_MAX_COLUMNS_PER_ROW = 0.5


def with_term(model: Terms, term: int) -> Terms:
    return tuple(sorted((*model, term)))


def without(model: Terms, place: int) -> Terms:
    return model[:place] + model[place + 1 :]


class Working(ABC):
    """`scaled` may give each block of columns the spread of its prior."""

    #: Whether `log_evidence` is what the factors add up to in any order, or only near it.
    is_coherent: ClassVar[bool]
    #: In how many ways each term is weighed.
    n_patterns: ClassVar[int] = 1

    def __init__(
        self, linear: Linearized, terms: Sequence[int] | Array, scaled: Callable[[Array], Array] = np.asarray
    ) -> None:
        self.linear, (n_rows, n_responses) = linear, linear.responses.shape
        taken = dict(zip(map(int, terms), linear.take(terms), strict=True))
        #: Terms of one width are adjacent, and within it the columns run over the terms fastest.
        self.terms = sorted(taken, key=lambda term: (taken[term].shape[1], term))
        self.places = {term: place for place, term in enumerate(self.terms)}
        widths = np.array([taken[term].shape[1] for term in self.terms], dtype=np.intp)
        # A last term with a last column of zeros, both numbered -1, pads the shorter models of a batch.
        self._positions = np.full((len(widths) + 1, widths.max(initial=1)), -1)
        #: For each width, its part of the columns, and those as a block.
        self._blocks: list[tuple[slice, Array]] = []
        start = 0
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            stop = start + width * len(alike)
            self._positions[alike, :width] = np.arange(start, stop).reshape(width, -1).T
            block = np.stack([taken[self.terms[place]] for place in alike], axis=-1)
            self._blocks.append((slice(start, stop), scaled(block)))
            start = stop
        parts = [block.reshape(n_rows, -1) for _, block in self._blocks]
        self._columns = np.asfortranarray(side_by_side(n_rows, [*parts, np.zeros((n_rows, 1))]))
        self._without_each: tuple[Terms, Array] = (), np.zeros((0, len(self.terms) + 1))
        self._room = _MAX_COLUMNS_PER_ROW * (n_rows - linear.base.shape[1] - n_responses)

    @classmethod
    @abstractmethod
    def centred(cls, linear: Linearized, model: Terms, terms: Sequence[int] | Array) -> Self:
        """With a prior that suits the best `model` so far."""

    @abstractmethod
    def among(self, terms: Sequence[int] | Array) -> Self:
        """The same prior for other terms."""

    @abstractmethod
    def log_evidence(self, models: Sequence[Terms]) -> Array:
        """The log Bayes factor of each model against the empty one."""

    @abstractmethod
    def scan(self, models: Sequence[Terms], offsets: Array) -> Array:
        """One pass: for every candidate, log sum(exp(offset) x its Bayes factor) over `models`."""

    @abstractmethod
    def _log_factors(self, index: Array) -> Array:
        """Of all terms, given models whose columns are the rows of `index`."""

    def with_core(self, core: Terms) -> Self:
        """The same, but it may be faster for models that hold all of these terms."""
        return self

    def exact_evidence(self, models: Sequence[Terms]) -> Array:
        """The log evidence by the family's own likelihood, where that is known."""
        return self.log_evidence(models)

    def log_factors(self, models: Sequence[Terms]) -> Array:
        """The log Bayes factor of adding each term of the set, and a last 0 for adding none, as (models, terms + 1).

        It is -inf for a model's own terms, and for all if the model is as large as the rows allow.
        """
        places, index = self._located(models)
        factors = np.empty((len(models), len(self.terms) + 1))
        if self.terms:
            factors[:, :-1] = self._log_factors(index)
        np.put_along_axis(factors, places, -np.inf, axis=1)
        factors[np.count_nonzero(index >= 0, axis=1) >= self._room] = -np.inf
        factors[:, -1] = 0.0
        return factors

    def log_factors_without_each(self, model: Terms) -> Array:
        """Given the model less each of its terms. The last answer is kept, since a large model's is dear."""
        if self._without_each[0] != model:
            self._without_each = model, self.log_factors([without(model, place) for place in range(len(model))])
        return self._without_each[1].copy()

    def n_columns(self, model: Terms) -> int:
        return int(np.count_nonzero(self._located([model])[1] >= 0))

    def _located(self, models: Sequence[Terms]) -> tuple[Array, Array]:
        """A padded row for each model: of its terms' places, and of their columns."""
        size, place = max(1, *map(len, models)), self.places.__getitem__
        places = np.array([[*map(place, model), *[-1] * (size - len(model))] for model in models])
        index = self._positions[places].reshape(len(models), -1)
        if len(self._blocks) > 1:
            index = -np.sort(-index, axis=1)[:, : max(1, np.count_nonzero(index >= 0, axis=1).max())]
        return places, index
