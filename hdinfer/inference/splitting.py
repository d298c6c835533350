"""Repeat a search on halves of its rows: multi-splitting and stability selection."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array, Seed
from hdinfer.fitting.by_response import either_pvalue
from hdinfer.fitting.terms import regression
from hdinfer.inference.neighbours import MAX_NEIGHBOURS, find_neighbours
from hdinfer.inference.resampling import repeat
from hdinfer.problem import Problem
from hdinfer.selection.path import Settings, screening_size
from hdinfer.selection.search import select

#: The paper's choice. A smaller one would let fewer splits decide, at a larger factor on every p-value.
_SMALLEST_QUANTILE = 0.05


class _Split(NamedTuple):
    """The terms that one half selected, and their p-values on the rows held out."""

    terms: Array
    pvalues: Array
    held_out: Array


class Splits:
    """Searches of a fixed size, by default the usual one for half of the rows but no more than `cap`."""

    def __init__(self, problem: Problem, settings: Settings, size: int | None, cap: int | None = None) -> None:
        problem.check_splittable()
        half = problem.sample.n_rows // 2
        self._is_default_size = size is None
        if size is None:
            limits = screening_size(half / problem.basis.width), problem.testable_size, cap or half
            size = min(*limits, problem.sample.candidates.n_usable)
        problem.check_size(size, half)
        self._problem, self._sample, self._size, self._room = problem, problem.sample, size, problem.room(half)
        self._settings = replace(settings, criterion=None, size=size, max_size=None, penalty=None)

    @classmethod
    def for_stability(cls, problem: Problem, settings: Settings, size: int | None) -> "Splits":
        """With at most sqrt(p / 2) terms in a half, a frequency above 3/4 expects under one noise term."""
        return cls(problem, settings, size, max(1, math.isqrt(problem.sample.candidates.n_usable // 2)))

    def pvalues(
        self, n_splits: int, neighbours: bool, fdr: bool, rng: Seed, n_jobs: int | None, progress: bool | str
    ) -> dict[str, Array]:
        splits = repeat(self._screen_and_test, n_splits, rng, n_jobs, progress, "Splitting")
        if neighbours:
            self._retest_beside_neighbours(splits)
        tests = [(split.terms, split.pvalues) for split in splits]
        pvalues, frequencies = combine_splits(tests, self._sample.candidates.n_terms)
        table = {"pvalue": np.minimum(pvalues, 1.0), "frequency": frequencies}
        if fdr:
            table["qvalue"] = false_discovery_values(pvalues)
        return table

    def frequencies(self, n_subsamples: int, rng: Seed, n_jobs: int | None, progress: bool | str) -> dict[str, Array]:
        candidates = self._sample.candidates
        pairs = repeat(self._screen_both_halves, math.ceil(n_subsamples / 2), rng, n_jobs, progress, "Subsampling")
        frequencies = selection_frequencies([half for pair in pairs for half in pair], candidates.n_terms)
        bound = expected_false_selections(frequencies, max(candidates.n_usable, 1))
        return {"frequency": frequencies, "expected_false": bound}

    def _screen(self, rows: Array, rng: np.random.Generator) -> Array:
        return np.array(select(self._problem.subset(rows), self._settings, rng).selected, dtype=np.intp)

    def _screen_both_halves(self, rng: np.random.Generator) -> list[Array]:
        return [self._screen(rows, rng) for rows in self._problem.rows.halves(rng)]

    def _screen_and_test(self, rng: np.random.Generator) -> _Split:
        first, second = self._problem.rows.halves(rng)
        terms = self._screen(first, rng)
        chosen = self._sample.candidates.values(terms)
        if self._is_default_size:
            # The size counts terms, but the test pays for columns. A screen lists its strongest terms first.
            count = self._problem.n_to_fill(chosen, self._problem.testable_size)
            terms, chosen = terms[:count], chosen[:count]
        test = self._tester(chosen, second)
        return _Split(terms, np.array([test(place) for place in range(len(terms))]), second)

    def _tester(self, chosen: list[Array], rows: Array) -> Callable[[int], float]:
        """From the position of one of the `chosen` columns to its p-value in their refit on some rows."""
        part, chosen = self._problem.subset(rows, with_candidates=False), [values[rows] for values in chosen]
        has_wide_term = any(values.shape[1] > 1 for values in chosen)
        if has_wide_term and part.layout(chosen).n_columns >= len(rows):
            return lambda place: 1.0  # No row is left to test with.
        refit = regression(part, chosen)
        if refit.cautions:  # Overdispersed counts, for which a fixed dispersion would make every p-value too small.
            refit = regression(part.with_quasi(), chosen)
        n_kept = len(self._sample.kept)
        if self._settings.method != "adaptive" or part.sample.endog.shape[1] == 1:
            return lambda place: refit.cautious_pvalue(n_kept + place)
        plain = refit.refit()
        return lambda place: either_pvalue(refit.cautious_pvalue(n_kept + place), plain, n_kept + place)

    def _retest_beside_neighbours(self, splits: list[_Split]) -> None:
        """Raise each p-value that could count towards a finding to the one given the term's correlates.

        A true term that the screen missed makes its correlates significant. They are found without the response,
        so all rows may serve.
        """
        promising = [split.terms[split.pvalues * len(split.terms) < 1] for split in splits]
        tested = np.unique(np.concatenate(promising)).tolist()
        candidates, limit = self._sample.candidates.prepared(), min(MAX_NEIGHBOURS, self._room_beside(self._size))
        found = find_neighbours(candidates, candidates.take(tested), tested, self._sample.kept_basis(), limit)
        neighbours = dict(zip(tested, found, strict=True))
        needed = sorted(set().union(*found, *(split.terms.tolist() for split in splits)))
        values = dict(zip(needed, candidates.values(needed), strict=True))
        for split, terms in zip(splits, promising, strict=True):
            taken = self._problem.room_taken([values[term] for term in split.terms]).sum()
            # Leaving out even the closest neighbour would credit the term with its effect.
            room = max(self._room_beside(taken), 1)
            for term in terms:
                added = [other for other in neighbours[term] if other not in split.terms]
                if added := added[: self._problem.n_to_fill([values[other] for other in added], room)]:
                    # The term comes last, so that it is the one to be left out if others determine it.
                    chosen = [values[other] for other in (*split.terms[split.terms != term], *added, term)]
                    pvalue = np.nan_to_num(self._tester(chosen, split.held_out)(len(chosen) - 1), nan=1.0)
                    np.maximum(split.pvalues, pvalue * (split.terms == term), out=split.pvalues)

    def _room_beside(self, taken: int) -> int:
        """Neighbours may use half of the room that a screen leaves."""
        return (self._room - taken + 1) // 2


def combine_splits(splits: list[tuple[Array, Array]], n_candidates: int) -> tuple[Array, Array]:
    """Family-wise p-values, not yet capped at 1, and selection frequencies.

    Each split is (terms screened on one half, their p-values on the other). The rule is the adaptive
    quantile of Meinshausen, Meier and Buehlmann (2009), which allows any dependence between splits.
    """
    n_splits = len(splits)
    seen = np.unique(np.concatenate([terms for terms, _ in splits]))
    adjusted = np.full((n_splits, len(seen)), np.inf)
    for row, (terms, pvalues) in zip(adjusted, splits, strict=True):
        row[np.searchsorted(seen, terms)] = np.nan_to_num(pvalues, nan=1.0) * len(terms)
    ranks = np.arange(math.ceil(_SMALLEST_QUANTILE * n_splits), n_splits + 1)
    quantiles = np.sort(adjusted, axis=0)[ranks - 1] * (n_splits / ranks)[:, None]
    combined = np.full(n_candidates, np.inf)
    combined[seen] = quantiles.min(axis=0) * (1 - math.log(_SMALLEST_QUANTILE) if n_splits > 1 else 1)
    return combined, selection_frequencies([terms for terms, _ in splits], n_candidates)


def false_discovery_values(family_wise: Array) -> Array:
    """The smallest false discovery rate at which each term is found (same paper, section 3.3)."""
    order = np.argsort(family_wise, kind="stable")
    ranks = np.arange(1, len(order) + 1)
    values = np.empty(len(order))
    values[order] = np.minimum.accumulate((family_wise[order] * np.sum(1 / ranks) / ranks)[::-1])[::-1]
    return np.minimum(values, 1.0)


def selection_frequencies(selections: list[Array], n_candidates: int) -> Array:
    return np.bincount(np.concatenate(selections), minlength=n_candidates) / len(selections)


def expected_false_selections(frequencies: Array, n_candidates: int) -> Array:
    """A bound on the noise terms expected at or above each frequency (Shah and Samworth 2013, theorem 1).

    It needs a frequency above one half, and is infinite below.
    """
    margin = 2 * frequencies - 1
    return np.where(margin > 0, frequencies.sum() ** 2 / (n_candidates * np.maximum(margin, TINY)), np.inf)
