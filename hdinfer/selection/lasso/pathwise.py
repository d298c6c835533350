"""Follow one penalty's path in all folds at once, so that they share each pass over the candidates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from hdinfer._linalg import COLLINEAR
from hdinfer._messages import check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._typing import Array
from hdinfer.design.folded import FoldedCandidates, FoldScaling
from hdinfer.scan.working_set import widened
from hdinfer.selection.lasso.fold import Fold, PenalizedColumns, Solution
from hdinfer.selection.lasso.penalty import Penalty

#: Calls each of some functions without arguments, and lists their results.
Run: TypeAlias = Callable[[Iterable[Callable[[], Any]]], list[Any]]

#: The most levels that are solved between two passes.
STRETCH = 8
#: The usual levels fall evenly on a log scale. Validation mostly ends a path long before the last.
_LEVELS_PER_DECADE, _DECADES = 25, 5
#: A ridge's path starts where the fit has a tenth of a degree of freedom.
_RIDGE_LEVELS_PER_DECADE, _RIDGE_DECADES, _RIDGE_FIRST_DF = 8, 10, 0.1
#: Beside the terms in use, a working set has this many for each of them, and this many more.
_SPARES_PER_TERM, _FEWEST_SPARES = 2, 200
#: The most directions in one product with a block, which bounds the memory that many responses take.
_MAX_DIRECTIONS = 512


def run_in_turn(tasks: Iterable[Callable[[], Any]]) -> list[Any]:
    return [task() for task in tasks]


@contextmanager
def runner(n_jobs: int | None) -> Iterator[Run]:
    if n_jobs == 1:
        yield run_in_turn
        return
    from joblib import Parallel, delayed

    # Each task has arrays of its own, so sharing them through files would only fill the disk.
    with Parallel(n_jobs=n_jobs, max_nbytes=None) as parallel:

        def run(tasks: Iterable[Callable[[], Any]]) -> list[Any]:
            return parallel(delayed(task)() for task in tasks)

        yield run


class PathSolver(ABC):
    """The first fold trains on all rows, and sets the usual levels."""

    def __init__(
        self,
        folds: list[Fold],
        candidates: FoldedCandidates,
        penalty: Penalty,
        run: Run,
        pilots: list[Solution] | None = None,
    ) -> None:
        self.folds, self.candidates, self.penalty, self._run = folds, candidates, penalty, run
        self._starts = [fold.start(penalty, pilot) for fold, pilot in zip_longest(folds, pilots or ())]
        #: Each fold's last two solutions.
        self._recent = [[start] for start in self._starts]

    @property
    def largest_size(self) -> int:
        """The number of terms that can enter the first fold's fit."""
        return self.candidates.candidates.n_usable

    def along(self, levels: Array, stretch: int = STRETCH) -> Iterator[list[Solution]]:
        """Every fold's solution at each of some falling levels, up to the first at which one of them has none."""
        for first in range(0, len(levels), stretch):
            for solutions in zip(*self._advance(levels[first : first + stretch]), strict=False):
                if not all(solution.converged for solution in solutions):
                    return
                yield list(solutions)

    @abstractmethod
    def usual_levels(self) -> Array: ...

    @abstractmethod
    def size(self, solution: Solution) -> int:
        """The number of terms in use."""

    @abstractmethod
    def coefficients(self, solution: Solution) -> Array:
        """The first fold's coefficients of all standardised columns of the candidates, as (predictors, columns)."""

    @abstractmethod
    def _advance(self, levels: Array) -> list[list[Solution]]:
        """Each fold's solutions at the next levels."""

    def _advance_on(self, sets: list[PenalizedColumns], levels: Array) -> list[list[Solution]]:
        """`_advance`, where each fold's columns are all that could enter."""
        each = zip(self.folds, sets, self._recent, strict=True)
        found = self._run(partial(fold.follow, self.penalty, working, levels, recent) for fold, working, recent in each)
        self._recent = [[*recent, *new][-2:] for recent, new in zip(self._recent, found, strict=True)]
        return found


class TermSolver(PathSolver):
    """Solves on the candidates' own columns, few of which are in use."""

    def usual_levels(self) -> Array:
        top = max(self._first_level(), self.folds[0].tolerance(np.inf))
        return top * np.logspace(0, -_DECADES, _DECADES * _LEVELS_PER_DECADE + 1)

    def size(self, solution: Solution) -> int:
        return len(self._terms(solution))

    def coefficients(self, solution: Solution) -> Array:
        n_base = len(self.folds[0].base)
        return solution.among(np.arange(-n_base, self.candidates.n_columns))[:, n_base:]

    @abstractmethod
    def _first_level(self) -> float:
        """A level at which the first fold's fit has no term."""

    def _working(self, fold: int, terms: Array) -> PenalizedColumns:
        """Some terms that have been read."""
        candidates = self.candidates
        columns, numbers = candidates.columns(fold, terms), candidates.column_numbers(terms)
        return PenalizedColumns(columns, numbers, candidates.widths[terms], np.sqrt(candidates.ranks[terms]))

    def _terms(self, solution: Solution) -> Array:
        numbers = solution.numbers[solution.numbers >= 0]
        return np.unique(np.searchsorted(self.candidates.firsts, numbers, side="right") - 1)


class SparseSolver(TermSolver):
    """Solves on working sets. A pass then checks all folds and levels in one product, and finds what was missing."""

    def __init__(self, folds: list[Fold], candidates: FoldedCandidates, penalty: Penalty, run: Run) -> None:
        super().__init__(folds, candidates, penalty, run)
        scores = np.stack([start.score for start in self._starts])
        #: Per fold and term, a number that is higher the sooner the term is likely to enter.
        self._promise = candidates.candidates.scan(partial(_excluding_levels, candidates.scaling, penalty, scores))
        self._top = float(self._promise[0].max())

    def _first_level(self) -> float:
        return self._top

    def _advance(self, levels: Array) -> list[list[Solution]]:
        done: list[list[Solution]] = [[] for _ in self.folds]
        sets = {
            fold: self._widened(np.union1d(self._terms(recent[0]), self._terms(recent[-1])), self._promise[fold])
            for fold, recent in enumerate(self._recent)
        }
        while sets:
            self.candidates.read(np.unique(np.concatenate(list(sets.values()))))
            tasks = (self._task(fold, terms, levels[len(done[fold]) :]) for fold, terms in sets.items())
            found, wider = dict(zip(sets, self._run(tasks), strict=True)), {}
            for fold, (first_wrong, promise) in zip(found, self._checked(found, sets), strict=True):
                solutions = found[fold]
                right = solutions[:first_wrong]
                done[fold] += right
                self._recent[fold], self._promise[fold] = [*self._recent[fold], *right][-2:], promise
                if len(right) < len(solutions):
                    wider[fold] = self._widened(sets[fold], promise, len(self._terms(solutions[-1])))
            sets = wider
        return done

    def _task(self, fold: int, terms: Array, levels: Array) -> Callable[[], list[Solution]]:
        return partial(self.folds[fold].follow, self.penalty, self._working(fold, terms), levels, self._recent[fold])

    def _checked(self, found: dict[int, list[Solution]], sets: dict[int, Array]) -> Iterator[tuple[int, Array]]:
        """Per fold: the first solution that a term outside its working set should have entered, and the promises."""
        candidates = self.candidates.candidates
        if all(len(terms) == candidates.n_usable for terms in sets.values()):
            yield from ((STRETCH, self._promise[fold]) for fold in found)
            return
        longest = max(map(len, found.values()))
        padded = [solutions + solutions[-1:] * (longest - len(solutions)) for solutions in found.values()]
        scores = np.array([[solution.score for solution in solutions] for solutions in padded])
        levels = np.array([[solution.level for solution in solutions] for solutions in padded])
        job = partial(_violations, self.candidates.scaling.of(list(found)), self.penalty, scores, levels)
        for terms, (first_wrong, promise) in zip(sets.values(), candidates.scan(job), strict=True):
            first_wrong[terms] = STRETCH
            yield int(first_wrong.min()), promise

    def _widened(self, terms: Array, promise: Array, n_used: int | None = None) -> Array:
        """Some terms, and the most promising others."""
        count = _FEWEST_SPARES + _SPARES_PER_TERM * (len(terms) if n_used is None else n_used)
        return widened(terms, np.where(self.candidates.candidates.usable, promise, np.nan), count, with_ties=True)


class RidgeSolver(PathSolver):
    """A ridge is the same fit on the training rows' principal components, which are no more than the rows."""

    def __init__(self, folds: list[Fold], candidates: FoldedCandidates, penalty: Penalty, run: Run) -> None:
        way_round = 'Give l1_ratio a value above 0, or use penalty="lasso".'
        check_limit("A ridge", ridge_side(candidates), MAX_DENSE_SIDE, "rows, or as many columns", way_round)
        super().__init__(folds, candidates, penalty, run)
        self._sets = [self._components(number) for number in range(len(folds))]

    def usual_levels(self) -> Array:
        units = self.folds[0].units
        top = units.curvature * np.sum(self._sets[0].columns ** 2) / len(self.folds[0].is_training) / _RIDGE_FIRST_DF
        return top / units.ridge * np.logspace(0, -_RIDGE_DECADES, _RIDGE_DECADES * _RIDGE_LEVELS_PER_DECADE + 1)

    def size(self, solution: Solution) -> int:
        return self.candidates.candidates.n_usable

    def coefficients(self, solution: Solution) -> Array:
        fold, components = self.folds[0], self._sets[0].columns * self.folds[0].is_training
        own = solution.among(np.arange(-len(fold.base), len(components)))[:, len(fold.base) :]
        return self.candidates.products(0, own / np.sum(components**2, axis=1) @ components)

    def _advance(self, levels: Array) -> list[list[Solution]]:
        return self._advance_on(self._sets, levels)

    def _components(self, number: int) -> PenalizedColumns:
        candidates, rows = self.candidates, self.folds[number].is_training
        if candidates.n_columns < len(rows):
            candidates.read(terms := np.flatnonzero(candidates.candidates.usable))
            columns = candidates.columns(number, terms)
            values, vectors = np.linalg.eigh(columns[:, rows] @ columns[:, rows].T)
            components = vectors[:, values > COLLINEAR * values[-1]].T @ columns
        else:
            kernel = candidates.kernel(number)[rows]
            values, vectors = np.linalg.eigh(kernel[:, rows])
            is_real = values > COLLINEAR * values[-1]
            components = (vectors[:, is_real] / np.sqrt(values[is_real])).T @ kernel
        count = len(components)
        return PenalizedColumns(components, np.arange(count), np.ones(count, dtype=np.intp), np.ones(count))


def ridge_side(candidates: FoldedCandidates) -> int:
    """The side of the square matrix that a ridge decomposes."""
    return min(candidates.n_columns, candidates.candidates.n_rows)


def path_solver(
    folds: list[Fold], candidates: FoldedCandidates, penalty: Penalty, run: Run = run_in_turn
) -> PathSolver:
    return (SparseSolver if penalty.is_sparse else RidgeSolver)(folds, candidates, penalty, run)


def _pulls(scaling: FoldScaling, scores: Array, block: Array) -> Array:
    """From scores, (folds, ..., rows), to the lengths of the entries' gradients over their multipliers."""
    products = scaling.products(scores.reshape(len(scores), -1, len(block)), block)
    if block.shape[1] == 1:
        pulls = np.abs(products, out=products)
    else:
        pulls = np.sqrt(np.sum(products**2, axis=2) / np.maximum(block.any(axis=0).sum(axis=0), 1))
    return pulls.reshape(*scores.shape[:-1], -1)


def _excluding_levels(scaling: FoldScaling, penalty: Penalty, scores: Array, block: Array) -> Array:
    return penalty.excluding_levels(_pulls(scaling, scores, block))


def _violations(scaling: FoldScaling, penalty: Penalty, scores: Array, levels: Array, block: Array) -> Array:
    """Per fold and term: the first level at which it cannot be zero, and its largest margin as a share of the level."""
    results, n_batches = [], min(len(scores), math.ceil(scores[..., 0].size / _MAX_DIRECTIONS))
    for folds in np.array_split(np.arange(len(scores)), n_batches):
        own = levels[folds, :, None]
        margins = penalty.margins(_pulls(scaling.of(folds), scores[folds], block), own)
        margins /= own
        worst, first = margins.max(axis=1), np.full((len(folds), block.shape[2]), STRETCH)
        rows, terms = np.nonzero(worst > 0)
        first[rows, terms] = np.argmax(margins[rows, :, terms] > 0, axis=1)
        results.append(np.stack([first, worst], axis=1))
    return np.concatenate(results)
