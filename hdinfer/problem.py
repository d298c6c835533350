"""The record that every method takes in place of a model."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdinfer._messages import counted
from hdinfer._threads import borrowed_cores
from hdinfer._typing import Array, Tick
from hdinfer.design.candidates import Candidates
from hdinfer.design.effects import Layout
from hdinfer.design.rows import Rows
from hdinfer.design.sample import Sample
from hdinfer.design.term_bases import TermBasis
from hdinfer.families.base import FEWEST_TO_SPLIT, Family
from hdinfer.families.sampling_weights import weight_unit

#: Residual degrees of freedom that every refit is left.
SPARE_ROWS = 2
#: The fewest rows in either half of a split.
_MIN_HALF = 5
#: With up to so many rows, BLAS's threads spend longer waiting for each other than they save.
_FEW_ROWS = 2000


@dataclass(frozen=True)
class Problem:
    """The data, and all that is assumed of it. It has no names, and says nothing of how to search."""

    sample: Sample
    #: Of the one response. None stands for least squares on any number of responses.
    family: Family | None = None
    basis: TermBasis = field(default_factory=TermBasis)
    cov_type: str = "nonrobust"
    #: The most columns that the response can inform, in all of the model's rows.
    supported_columns: float = np.inf
    #: Holds the whitened form of related rows once it is made, for later fits of the same model to reuse.
    whitened: list[Any] = field(default_factory=list, repr=False, compare=False)

    def on(self, sample: Sample) -> "Problem":
        """The same assumptions of other rows, or of other responses."""
        return replace(self, sample=sample, family=self.family and self.family.on(sample), whitened=[])

    def subset(self, rows: Array, *, with_candidates: bool = True) -> "Problem":
        return self.on(self.sample.subset(rows, with_candidates=with_candidates))

    def with_quasi(self) -> "Problem":
        return replace(self, family=self.family and self.family.with_quasi(), whitened=[])

    def with_cov_type(self, cov_type: str) -> "Problem":
        """A sandwich does not take the weights as precisions, so under one no method may see their unit."""
        problem, family, sample = replace(self, cov_type=cov_type), self.family, self.sample
        if cov_type == "nonrobust" or family is None or "weights" not in sample.side or family.weights_are_sizes:
            return problem
        return problem.with_weight_unit(weight_unit(family, sample.estimable(sample.kept_basis())))

    def with_weight_unit(self, unit: float) -> "Problem":
        assert self.family is not None
        family = replace(self.family, weight_unit=unit)
        return replace(self, family=family, supported_columns=family.supported_columns, whitened=[])

    def layout(self, chosen: Sequence[Array], df: int | None = None) -> Layout:
        """The regression columns of the intercept, the kept terms and the `chosen` values."""
        return self.basis.layout(self.sample, chosen, df)

    def scored_candidates(self, tick: Tick, *, cache: bool) -> Candidates:
        """The candidates of independent rows, each with any spline of its own. `cache` keeps them for many passes."""
        transform = self.basis.transform
        return self.sample.candidates.prepared(transform, self.basis.width if transform else 1, tick, cache=cache)

    @cached_property
    def base(self) -> Layout:
        """The columns that are always in the model."""
        return self.layout([])

    @cached_property
    def rows(self) -> Rows:
        return replace(self.sample.rows, strata=None if self.family is None else self.family.strata)

    def cores(self) -> AbstractContextManager[object]:
        """Keep the cores for the passes, unless the model's own matrices are large enough for BLAS to share."""
        is_small = self.sample.n_rows <= _FEW_ROWS and self.sample.relations is None
        return borrowed_cores() if is_small else nullcontext()

    def room(self, n_rows: int) -> int:
        """The most candidates of one column that so many rows can refit."""
        return (n_rows - self.base.n_columns - SPARE_ROWS) // self.basis.width

    def room_taken(self, chosen: Sequence[Array]) -> Array:
        """How much of the `room` each term takes: one for each of its columns, but in a spline model always one."""
        return np.array([values.shape[1] if self.basis.width == 1 else 1 for values in chosen], dtype=np.intp)

    def n_to_fill(self, chosen: Sequence[Array], room: int) -> int:
        """How many of the leading terms fill some room. The last may overrun it, or a wide factor would never enter."""
        taken = self.room_taken(chosen)
        return int(np.sum(np.cumsum(taken) - taken < room))

    @property
    def testable_size(self) -> int:
        """The most terms of one column that half of the rows can test at the nominal level."""
        supported = max(2, self.supported_columns / (2 * self.basis.width))
        return int(min((self.room(self.sample.n_rows // 2) + 1) // 2, supported))

    def check_size(self, size: int | None, n_rows: int) -> None:
        n_candidates, room = self.sample.candidates.n_usable, max(self.room(n_rows), 0)
        n_base, width, n_all = self.base.n_columns, self.basis.width, self.sample.n_rows
        if n_rows < n_base + SPARE_ROWS + (width if n_candidates else 0):
            raise ValueError(f"Too few rows: {n_rows} cannot fit {n_base} fixed columns and a term of {width}.")
        if size is not None and size > n_candidates:
            raise ValueError(f"size={size} exceeds the {counted(n_candidates, 'usable candidate')}.")
        if size is not None and size > room:
            rows = f"{n_rows} rows" if n_rows == n_all else f"half of the {n_all} rows"
            raise ValueError(f"Too few rows for size={size}: {rows} can fit at most {counted(room, 'term')}.")

    def check_room(self, chosen: Sequence[Array]) -> None:
        if self.room_taken(chosen).sum() > (room := max(self.room(self.sample.n_rows), 0)):
            raise ValueError(
                f"Too few rows for these terms: {self.sample.n_rows} can fit at most {room} beside the kept."
            )

    def check_splittable(self) -> None:
        strata, n_rows = self.rows.strata, self.sample.n_rows
        self.rows.check_divisible("Splitting", "Use findings() and refit(), which allow for related rows.")
        if n_rows // 2 < _MIN_HALF or self.room(n_rows // 2) < 1:
            raise ValueError(f"Too few rows to split: half of {n_rows} rows cannot fit and test even one term.")
        if strata is not None and (rarest := np.bincount(strata).min()) < FEWEST_TO_SPLIT:
            raise ValueError(
                f"Too few rows to split: the rarer outcome occurs in {rarest}, "
                f"and at least {FEWEST_TO_SPLIT} are needed."
            )
