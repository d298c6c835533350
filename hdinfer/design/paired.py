"""Candidates of which the last are genotypes with two columns each, made from the counts as they are read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from hdinfer._linalg import orthonormalised
from hdinfer._typing import Array
from hdinfer.data.genotypes.calls import count_and_heterozygote
from hdinfer.data.sources import Source, block_width
from hdinfer.data.views import picked
from hdinfer.design.candidates import Candidates, WorkingSet
from hdinfer.design.filling import blanked
from hdinfer.design.whitening import BlockWhitener

#: A pair's columns: the count, and an indicator of heterozygotes.
_WIDTH = 2


class PairedCandidates(Candidates):
    """To algorithms, a pair is a term of several columns like any factor.

    `counted` has the same terms with one column for each of the last `n_pairs`: the count of an allele.
    `completed` has both columns of the few pairs whose gaps were `filled`, which no count could stand for.
    """

    def __init__(self, counted: Candidates, n_pairs: int, completed: Mapping[int, Array] | None = None) -> None:
        source, n_others = counted._source, len(counted.singles) - n_pairs
        self._counted, self._completed = counted, dict(completed or {})
        super().__init__(
            picked(source, None, np.arange(n_others)),
            counted._groups,
            rows=counted._reader.rows,
            centred=counted._centred,
            ignored=counted.moments.spread[:n_others] == 0,
        )
        self._first, self.n_terms, self.usable = self.n_terms, counted.n_terms, counted.usable
        self._first_column = n_others
        self._whitening: tuple[BlockWhitener, Array] | None = None
        self._shows_gaps = False
        self._pair_cache: list[tuple[Array, Array]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_pair_cache": None}

    @property
    def fits_in_memory(self) -> bool:
        return self._pair_cache is not None or (self._counts.in_memory and self._has_room(_WIDTH))

    @property
    def _counts(self) -> Source:
        return self._counted._source

    @property
    def n_imputed(self) -> int:
        return self._counted.n_imputed

    @property
    def n_observed(self) -> Array:
        return self._counted.n_observed

    def is_group(self, term: int) -> bool:
        return term >= self._first or super().is_group(term)

    def width(self, term: int) -> int:
        return int(self.take([term])[0].any(axis=0).sum()) if term >= self._first else super().width(term)

    def subset(self, rows: Array) -> Candidates:
        completed = {term: values[rows] for term, values in self._completed.items()}
        return PairedCandidates(self._counted.subset(rows), self.n_terms - self._first, completed)

    def filled(self, values: Mapping[int, Array]) -> Candidates:
        counted = self._counted.filled({term: own for term, own in values.items() if term < self._first})
        pairs = {term: own for term, own in values.items() if term >= self._first}
        return PairedCandidates(counted, self.n_terms - self._first, self._completed | pairs)

    def prepared(self, *arguments: Any, cache: bool = True, **options: Any) -> Self:
        view = super().prepared(*arguments, cache=cache, **options)
        view._pair_cache = self._pair_cache
        if cache and view._pair_cache is None and self._counts.in_memory:
            view._keep_pairs(_WIDTH)
        return view

    def whitened(self, whiten: BlockWhitener, labels: Array | None, width: int, is_dense: bool) -> Self:
        view = super().whitened(whiten, labels, width, is_dense)
        view._whitening = whiten, np.zeros(self.n_terms, dtype=np.intp) if labels is None else labels
        if is_dense and not whiten.for_one_pass:
            view._keep_pairs(_WIDTH * width, is_dense)
        return view

    def rough(self, width: int | None = None) -> Self:
        view = super().rough(width)
        view._pair_cache = self._pair_cache
        return view

    def with_gaps(self) -> Self:
        view = super().with_gaps()
        view._shows_gaps = True
        return view

    def only(self, terms: Array) -> WorkingSet:
        if (counted := self._counted.only(terms).candidates) is self._counted:
            return WorkingSet(np.arange(self.n_terms), self)
        view: Any = super().only(terms[terms < self._first]).candidates
        view._counted, view._first, view._first_column = counted, view.n_terms, len(view.singles)
        view.n_terms, view.usable = counted.n_terms, counted.usable
        places = np.flatnonzero(np.isin(terms, list(self._completed))).tolist()
        view._completed = {place: self._completed[terms[place]] for place in places}
        if self._whitening is not None:
            view._whitening = self._whitening[0], self._whitening[1][terms]
        view._keep_pairs(_WIDTH * self.n_columns)
        return WorkingSet(terms, view)

    def take(self, terms: Sequence[int] | Array) -> list[Array]:
        return self._with_pairs(terms, super().take, lambda own: self._standardised_pairs(self._read(own), own))

    def values(self, terms: Sequence[int] | Array) -> list[Array]:
        return self._with_pairs(terms, super().values, lambda own: self._filled_pairs(self._read(own), own))

    def observed(self, terms: Sequence[int] | Array) -> list[Array]:
        return self._with_pairs(terms, super().observed, lambda own: self._observed_pairs(self._read(own), own))

    def _with_pairs(
        self, terms: Sequence[int] | Array, others: Callable[[list[int]], list[Array]], pairs: Callable[[Array], Array]
    ) -> list[Array]:
        own = np.array([term for term in terms if term >= self._first], dtype=np.intp)
        rest = iter(others([term for term in terms if term < self._first]))
        read = iter(pairs(own).transpose(2, 0, 1) if len(own) else ())
        return [next(read if term >= self._first else rest) for term in terms]

    def _stacked_groups(self) -> Iterator[tuple[Array, Array]]:
        yield from super()._stacked_groups()
        yield from self._pair_blocks() if self._pair_cache is None else self._pair_cache
        if self._tick and not len(self.singles):
            self._tick()

    def _keep_pairs(self, width: int, is_dense: bool = False) -> None:
        if self._has_room(width, is_dense):
            self._pair_cache = list(self._pair_blocks())

    def _pair_blocks(self) -> Iterator[tuple[Array, Array]]:
        for start, raw in self._counts.blocks(block_width(_WIDTH * self.n_rows)):
            skipped = max(self._first_column - start, 0)
            if skipped < raw.shape[1]:
                terms = self._first - self._first_column + start + np.arange(skipped, raw.shape[1])
                yield terms, self._standardised_pairs(raw[:, skipped:], terms)

    def _read(self, terms: Array) -> Array:
        return self._counts.take(terms - self._first + self._first_column)

    def _observed_pairs(self, raw: Array, terms: Array) -> Array:
        block = count_and_heterozygote(self._reader.own_rows(raw))
        for place in np.flatnonzero(np.isin(terms, list(self._completed))) if self._completed else ():
            block[:, :, place] = self._completed[terms[place]]
        return block

    def _filled_pairs(self, raw: Array, terms: Array) -> Array:
        block = self._observed_pairs(raw, terms)
        if (gaps := np.isnan(block[:, :1])).any():
            np.copyto(block, 0.0, where=gaps)
            np.copyto(block, block.sum(axis=0) / np.maximum(len(block) - gaps.sum(axis=0), 1), where=gaps)
        return block

    def _standardised_pairs(self, raw: Array, terms: Array) -> Array:
        block = self._filled_pairs(raw, terms)
        if self._centred:
            block -= block.mean(axis=0)
        block *= self.usable[terms]
        block = orthonormalised(block)
        if self._shows_gaps:
            return blanked(block, np.isnan(self._reader.own_rows(raw)))
        return block if self._whitening is None else self._whitening[0](block, self._whitening[1][terms])
