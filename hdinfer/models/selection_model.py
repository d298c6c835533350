"""The one route from options to a selection, with or without splitting, for all five selection models."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hdinfer._messages import check_choice, check_optional_count, counted, warn
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Seed
from hdinfer.design.rows import Rows
from hdinfer.design.sample import Sample
from hdinfer.inference.refit import Refit
from hdinfer.models.base import Model
from hdinfer.selection.path import SPARE_ROWS, Path, Settings, screening_size

_MIN_HALF = 5


@dataclass(frozen=True)
class Search:
    """A finished search. Under splitting, `halves` holds the rows that selected and the rows held out."""

    settings: Settings
    path: Path
    halves: tuple[Array, Array] | None


class SelectionModel(Model):
    _methods: ClassVar[tuple[str, ...]]
    #: Methods that keep a fixed number of terms unless a criterion is asked for.
    _screeners: ClassVar[tuple[str, ...]]
    _criteria: ClassVar[tuple[str, ...]]
    #: Columns per candidate during the search.
    _width = 1
    #: Columns of the intercept and the kept terms.
    _n_base: int

    @abstractmethod
    def _select(
        self, sample: Sample, settings: Settings, rng: np.random.Generator, tick: Callable[[], object] | None = None
    ) -> Path: ...

    @abstractmethod
    def _criteria_along(self, sample: Sample, search: Search) -> dict[str, Array]:
        """The information criteria of each model on the path."""

    @abstractmethod
    def _refit(self, sample: Sample, chosen: Sequence[Array], settings: Settings, *, for_tests: bool = False) -> Refit:
        """Fit the kept terms and the `chosen` columns. `for_tests` skips the choice of spline sizes."""

    def _room(self, n_rows: int) -> int:
        """The most candidates that so many rows can refit."""
        return (n_rows - self._n_base - SPARE_ROWS) // self._width

    @property
    def _rows(self) -> Rows:
        return self._design.sample.rows

    def _testable_size(self) -> int:
        """The most terms that half of the rows can test at the nominal level."""
        return (self._room(self.nobs // 2) + 1) // 2

    def _settings(
        self, method: str, criterion: str | None, size: int | None, max_size: int | None, **options: Any
    ) -> Settings:
        check_choice("method", method, self._methods)
        if criterion is not None:
            check_choice("criterion", criterion, self._criteria)
        elif method not in self._screeners:
            criterion = self._criteria[0]
        size, max_size = check_optional_count("size", size, 0), check_optional_count("max_size", max_size, 0)
        if size is not None and max_size is not None and size > max_size:
            raise ValueError(f"size={size} exceeds max_size={max_size}. Give only one of them.")
        return Settings(method, None if size is not None else criterion, size, max_size, **options)

    def _search(self, settings: Settings, inference: str, rng: Seed, progress: bool | str) -> Search:
        generator, sample, halves = np.random.default_rng(rng), self._design.sample, None
        if check_choice("inference", inference, ("refit", "split")) == "split":
            self._check_splittable()
            halves = self._rows.halves(generator)
            sample = sample.subset(halves[0])
        self._check_size(settings.size, sample.n_rows)
        with progress_bar(progress, "Searching", "passes") as tick:
            path = self._select(sample, settings, generator, tick)
        if settings.size is not None and len(path.selected) < settings.size:
            warn(
                f"Only {counted(len(path.selected), 'term')} could be selected, not size={settings.size}: "
                "the other candidates add nothing to them, or do not fit in the rows."
            )
        return Search(settings, path, halves)

    def _check_size(self, size: int | None, n_rows: int) -> None:
        n_candidates, room = self._design.sample.candidates.n_usable, max(self._room(n_rows), 0)
        if n_rows < self._n_base + SPARE_ROWS + (self._width if n_candidates else 0):
            raise ValueError(
                f"Too few rows: {n_rows} cannot fit {self._n_base} fixed columns and a term of {self._width}."
            )
        if size is not None and size > n_candidates:
            raise ValueError(f"size={size} exceeds the {counted(n_candidates, 'usable candidate')}.")
        if size is not None and size > room:
            rows = f"{n_rows} rows" if n_rows == self.nobs else f"half of the {self.nobs} rows"
            raise ValueError(f"Too few rows for size={size}: {rows} can fit at most {counted(room, 'term')}.")

    def _check_splittable(self) -> None:
        strata = self._rows.strata
        if self.nobs // 2 < _MIN_HALF or self._room(self.nobs // 2) < 1:
            raise ValueError(f"Too few rows to split: half of {self.nobs} rows cannot fit and test even one term.")
        if strata is not None and (rarest := np.bincount(strata).min()) < 4:
            raise ValueError(f"Too few rows to split: the rarer outcome occurs in {rarest}, and at least 4 are needed.")

    def _half_settings(self, settings: Settings, size: int | None, cap: int | None = None) -> Settings:
        """Settings for repeated fixed-size searches on half of the rows."""
        self._check_splittable()
        half = self.nobs // 2
        if size is None:
            limits = screening_size(half / self._width), self._testable_size(), cap or half
            size = min(*limits, self._design.sample.candidates.n_usable)
        self._check_size(size, half)
        return replace(settings, criterion=None, size=size, max_size=None, penalty=None)

    def _screen_and_test(self, settings: Settings, rng: np.random.Generator) -> tuple[Array, Array]:
        """The terms that one half selects, and their p-values on the other."""
        sample, (first, second) = self._design.sample, self._rows.halves(rng)
        terms = self._select(sample.subset(first), settings, rng).selected
        chosen = [values[second] for values in sample.candidates.values(terms)]
        refit = self._refit(sample.subset(second, with_candidates=False), chosen, settings, for_tests=True)
        pvalues = [refit.cautious_pvalue(len(sample.kept) + position) for position in range(len(terms))]
        return np.array(terms, dtype=np.intp), np.array(pvalues)

    def _screen_both_halves(self, settings: Settings, rng: np.random.Generator) -> list[Array]:
        halves = (self._design.sample.subset(rows) for rows in self._rows.halves(rng))
        return [np.array(self._select(half, settings, rng).selected, dtype=np.intp) for half in halves]
