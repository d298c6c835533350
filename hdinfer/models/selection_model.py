"""The one route from options to a selection, with or without splitting, for all five selection models."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hdinfer._linalg import orthonormal_basis
from hdinfer._messages import check_choice, check_optional_count, counted, warn
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Seed
from hdinfer.design.effects import Layout
from hdinfer.design.rows import Rows
from hdinfer.design.sample import Sample
from hdinfer.families.base import FEWEST_TO_SPLIT
from hdinfer.inference.findings.linearised import rough_directions
from hdinfer.inference.findings.posterior import Linearise
from hdinfer.inference.refit import Refit
from hdinfer.models.base import Model
from hdinfer.selection.path import SPARE_ROWS, Path, Settings

_MIN_HALF = 5
#: What findings spend on wiggles: in all, and on one curve.
_ROUGH_COLUMNS_PER_ROW, _MAX_ROUGH_COLUMNS = 0.125, 15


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
    #: The most columns that the response can inform, if that is fewer than the rows.
    _supported_columns = np.inf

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

    @abstractmethod
    def _layout(self, sample: Sample, chosen: Sequence[Array], df: int | None = None) -> Layout:
        """The regression columns, by default with the spline size that the search uses."""

    @abstractmethod
    def _lineariser(self, settings: Settings, tick: Callable[[], object] | None, scans: bool = True) -> Linearise:
        """A function from some terms to the linear form of the model near them, on all rows."""

    def _base_beside(self, terms: Sequence[int]) -> Array:
        """An orthonormal basis of the kept terms, and of the wiggles in all curves that the search's splines miss.

        A correlated candidate would otherwise be credited with those wiggles.
        """
        sample = self._design.sample
        if self._width == 1:
            return self._layout(sample, []).basis
        spare = min(_ROUGH_COLUMNS_PER_ROW * self.nobs, self._supported_columns - self._width * (len(terms) + 1))
        rich = self._width + int(np.clip(spare / (len(terms) + len(sample.kept) + 1), 0, _MAX_ROUGH_COLUMNS))
        # One term at a time: wiggles that were made orthogonal to another term would need that term beside them.
        base = self._layout(sample, [], rich).basis
        wiggles = [
            rough_directions(base, *(self._layout(sample, [values], df).basis for df in (self._width, rich)))
            for values in sample.candidates.values(terms)
        ]
        return orthonormal_basis(np.hstack([base, *wiggles]))[0]

    @property
    def _labels(self) -> tuple[list[Any], list[Any]]:
        """What to call each column of `params`, and of `predict`."""
        return self.endog_names, self.endog_names

    def _room(self, n_rows: int) -> int:
        """The most candidates that so many rows can refit."""
        return (n_rows - self._n_base - SPARE_ROWS) // self._width

    @property
    def _rows(self) -> Rows:
        return self._design.sample.rows

    def _testable_size(self) -> int:
        """The most terms that half of the rows can test at the nominal level."""
        return int(min((self._room(self.nobs // 2) + 1) // 2, max(2, self._supported_columns / (2 * self._width))))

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
        if strata is not None and (rarest := np.bincount(strata).min()) < FEWEST_TO_SPLIT:
            raise ValueError(
                f"Too few rows to split: the rarer outcome occurs in {rarest}, "
                f"and at least {FEWEST_TO_SPLIT} are needed."
            )
