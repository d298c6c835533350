"""Estimates and tests of named terms that stay valid after selection, by double selection."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import orthonormal_basis, side_by_side
from hdinfer._typing import Array
from hdinfer.fitting.by_response import best_response_pvalue, guarded, response_pvalues
from hdinfer.fitting.refit import Regression
from hdinfer.fitting.terms import regression
from hdinfer.inference.gaps.refilling import filled_from_each_other
from hdinfer.inference.neighbours import MAX_NEIGHBOURS, find_neighbours
from hdinfer.problem import Problem
from hdinfer.pvalues.saddlepoint import CHECKED_BELOW, Credit, credited_wilks
from hdinfer.scan.adaptive_test import adaptive_test
from hdinfer.selection.cofactors import whitened
from hdinfer.selection.spaces import linearizer

#: Allowed even where the response supports no more columns, since a test without them would be wrong.
_FEWEST_NEIGHBOURS = 3


class Target(NamedTuple):
    """A candidate by its number, or a kept term by its place among those."""

    number: int
    is_kept: bool


class Debiased(NamedTuple):
    #: The term's p-value, and one that can be trusted far out in the tail.
    pvalue: float
    cautious: float
    #: The estimate, its error and its interval, which only a single coefficient has.
    estimates: tuple[float, ...] = (np.nan,) * 4
    is_aliased: bool = False
    is_determined: bool = True


class DoubleSelection:
    """Refits each target with the `best` terms, those of the most probable model, and with those that predict it.

    `response` picks one of several, which are otherwise tested together.
    """

    def __init__(
        self, problem: Problem, best: tuple[int, ...], targets: Sequence[Target], response: int | None = None
    ) -> None:
        self._response = response
        self._problem, self._best, self._neighbours = problem, best, _neighbours(problem, best, targets)
        own, sample = [target.number for target in targets if not target.is_kept], problem.sample
        needed = sorted({*best, *own}.union(*self._neighbours.values()))
        self._values = dict(zip(needed, sample.candidates.values(needed), strict=True))
        has_gaps = sample.candidates.n_imputed > 0
        self._observed = (
            dict(zip(needed, sample.candidates.observed(needed), strict=True)) if has_gaps else self._values
        )
        if regression(problem, self._columns(best)).cautions:
            self._problem = problem.with_quasi()
        self._is_joint = problem.family is None and sample.endog.shape[1] > 1 and response is None
        self._linear = linearizer(problem)(best) if self._is_joint and sample.relations is None else None

    def of(self, target: Target, alpha: float) -> Debiased:
        best = [term for term in self._best if target.is_kept or term != target.number]
        others = best + self._added_neighbours(target)
        fitted, place = self._fitted(target, others)
        if fitted.layout.is_confounded(place):
            return Debiased(1.0, 1.0, is_aliased=True)
        row = self._of_term(fitted, place, alpha)._replace(is_determined=fitted.determines(place))
        with_patterns = self._with_patterns(target, others, fitted, place, credited_wilks)
        row = row._replace(pvalue=with_patterns(row.pvalue), cautious=with_patterns(row.cautious))
        if others == best or not row.cautious < CHECKED_BELOW:
            return row
        return row._replace(cautious=max(row.cautious, self._outlier_floor(target, best)))

    def _fitted(self, target: Target, others: list[int]) -> tuple[Regression, int]:
        """The refit, and the target's place among its terms."""
        own = [] if target.is_kept else [target.number]
        # What tells a term from its neighbours would otherwise be mostly the means in their gaps.
        near = [*own, *self._neighbours[target]]
        filled = filled_from_each_other(self._problem, [self._observed[term] for term in near])
        values = ChainMap(dict(zip(near, filled, strict=True)), self._values)
        place = target.number if target.is_kept else len(self._problem.sample.kept) + len(others)
        return regression(self._problem, [values[term] for term in (*others, *own)]), place

    def _of_term(self, fitted: Regression, place: int, alpha: float) -> Debiased:
        cautious, refit = self._cautious(fitted, place, credited_wilks), cache(fitted.refit)
        is_wide = np.sum(fitted.layout.all_owners == place) > 1
        if self._response is not None and is_wide:
            return Debiased(response_pvalues(refit(), place)[self._response], cautious)
        if is_wide or (self._response is None and refit().coefficients.shape[1] > 1):
            return Debiased(fitted.test(place).pvalue, cautious)
        params, own = refit().params, (fitted.layout.owners == place, self._response or 0)
        estimate, se, margin, wald = (
            values[own].item() for values in (params.value, params.se, params.margin(alpha), refit().pvalues)
        )
        pvalue = wald if fitted.determines(place) else fitted.test(place).pvalue
        return Debiased(pvalue, max(pvalue, cautious), (estimate, se, estimate - margin, estimate + margin))

    def _cautious(self, fitted: Regression, place: int, credit: Credit) -> float:
        if self._response is None:
            return fitted.cautious_pvalue(place, credit)
        pvalues = response_pvalues(refit := fitted.refit(), place)
        pvalues[np.arange(len(pvalues)) != self._response] = np.nan
        return guarded(refit, place, pvalues, credit)[self._response]

    def _with_patterns(
        self, target: Target, others: list[int], fitted: Regression, place: int, credit: Credit
    ) -> Callable[[float], float]:
        """Combines a pooled p-value with a test of what that misses: an effect on one response, or a contrast."""
        if not self._is_joint:
            return float
        if self._linear is None or target.is_kept:
            other = best_response_pvalue(fitted.refit(), place, credit)
        else:
            other = adaptive_test(self._linear, target.number, others, credit).pvalue
        return lambda pooled: min(2 * pooled, 2 * other, 1.0)

    def _outlier_floor(self, target: Target, best: list[int]) -> float:
        """The p-value without the neighbours, if the guard against outliers raises it; otherwise zero.

        Rare neighbours that share a row with the target spread that row's outlier over their own carriers. Beside
        them the guard sees several modest residuals that agree, which looks like evidence.
        """
        fitted, place = self._fitted(target, best)
        cautious, bold = (
            self._with_patterns(target, best, fitted, place, credit)(self._cautious(fitted, place, credit))
            for credit in (credited_wilks, lambda wilks, *_: wilks)
        )
        return cautious if cautious > bold else 0.0

    def _added_neighbours(self, target: Target) -> list[int]:
        """Their search counts terms, but the refit pays for columns, and those may fill half of the room."""
        problem, added = self._problem, [term for term in self._neighbours[target] if term not in self._best]
        taken = problem.room_taken(self._columns(self._best)).sum()
        room = max(problem.room(problem.sample.n_rows) // 2 - taken, _FEWEST_NEIGHBOURS)
        return added[: problem.n_to_fill(self._columns(added), room)]

    def _columns(self, terms: Iterable[int]) -> list[Array]:
        return [self._values[term] for term in terms]


def _neighbours(problem: Problem, best: tuple[int, ...], targets: Sequence[Target]) -> dict[Target, list[int]]:
    """Under the rows' information in the most probable model (Belloni, Chernozhukov and Wei 2016)."""
    sample, width = problem.sample, problem.basis.width
    room = problem.room(sample.n_rows)
    affordable = min(room / 2, problem.supported_columns / width) - len(best)
    limit = int(np.clip(affordable, min(_FEWEST_NEIGHBOURS, room - len(best) - 1), MAX_NEIGHBOURS))
    always = [*map(sample.centred, sample.kept), np.ones((sample.n_rows, int(sample.intercept)))]
    if sample.relations is None:
        root, candidates = linearizer(problem)(best).weighting.row_roots, sample.candidates.prepared()
    else:
        rows = whitened(problem)
        root, always = np.ones(sample.n_rows), [rows.whiten(columns) for columns in always]
        candidates = rows.candidates if width == 1 else rows.unexpanded(sample.candidates)

    def search(columns: list[Array], own: Sequence[int | None], given: list[Array]) -> list[list[int]]:
        base, _ = orthonormal_basis(side_by_side(sample.n_rows, given) * root[:, None])
        return find_neighbours(candidates, columns, own, base, limit, root)

    terms = [number for number, is_kept in targets if not is_kept]
    found = iter(search(candidates.take(terms), terms, always))
    return {
        Target(place, is_kept): search([always[place]], [None], always[:place] + always[place + 1 :])[0]
        if is_kept
        else next(found)
        for place, is_kept in targets
    }
