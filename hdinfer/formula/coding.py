"""Turn terms into numeric columns, and remember how, so that new data is coded the same way."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hdinfer._linalg import row_products
from hdinfer._missing_code import MISSING_CODE
from hdinfer._typing import Array
from hdinfer.data.genotypes.calls import count_and_heterozygote
from hdinfer.data.levels import level_codes
from hdinfer.data.table import Table
from hdinfer.formula.computed import Computed
from hdinfer.formula.expressions import Expression
from hdinfer.formula.leaks import check_response_not_reused
from hdinfer.formula.terms import Factor, Formula, Term, columns_of, term_key, term_name
from hdinfer.matching.spellings import object_index


class Coder(Protocol):
    @property
    def labels(self) -> list[str]: ...

    def encode(self, table: Table) -> Array: ...


@dataclass(frozen=True)
class CodedTerm:
    """A term's name, the labels of its columns, and the recipe for them."""

    name: str
    labels: list[str]
    coders: tuple[Coder, ...]
    factors: Term

    @classmethod
    def plain(cls, column: str) -> "CodedTerm":
        return cls(column, [column], (Numbers([column]),), (column,))

    @classmethod
    def pair(cls, column: str) -> "CodedTerm":
        coder = Pair(column)
        return cls(column, coder.labels, (coder,), (column,))

    def lacks_reference(self, values: Array) -> bool:
        """Whether this is a factor coded by treatment contrasts, none of whose rows has the reference level."""
        is_treatment = len(self.coders) == 1 and all(label.startswith(f"{self.name}[T.") for label in self.labels)
        return is_treatment and len(self.labels) > 1 and bool((values.sum(axis=1) == 1).all())

    def encode(self, table: Table) -> Array:
        return _product([coder.encode(table) for coder in self.coders])


class TermCoder:
    """Codes the terms of one formula, evaluating each factor once however many terms share it."""

    def __init__(self, table: Table, formula: Formula) -> None:
        check_response_not_reused(table, formula)
        self._table = table
        self._formula = formula
        self._spans_constant = formula.intercept
        self._coded: dict[tuple[Factor, bool], tuple[Coder, Array]] = {}

    def code(self, term: Term, *, kept: bool = False) -> tuple[CodedTerm, Array]:
        """Code a factor by contrasts where the model already has the term without it, as R does."""
        parts = []
        for factor in term:
            rest = tuple(other for other in term if other != factor)
            has_margin = term_key(rest) in self._terms if rest else self._spans_constant
            if (key := (factor, not has_margin)) not in self._coded:
                self._coded[key] = self._learn(factor, full_rank=not has_margin)
            parts.append(self._coded[key])
        values = _product([matrix for _, matrix in parts])
        if kept and len(term) == 1:
            totals = values.sum(axis=1)
            # A row with a gap will be dropped, so it has no say.
            self._spans_constant |= bool((totals[~np.isnan(totals)] == 1).all())
        combinations = itertools.product(*(coder.labels for coder, _ in reversed(parts)))
        labels = [":".join(reversed(combination)) for combination in combinations]
        return CodedTerm(term_name(term), labels, tuple(coder for coder, _ in parts), term), values

    @cached_property
    def _terms(self) -> set[Hashable]:
        return set(map(term_key, self._formula.candidates + self._formula.kept + self._formula.constant))

    def _learn(self, factor: Factor, full_rank: bool) -> tuple[Coder, Array]:
        # Code that mentions -9 is taken to deal with it.
        self._table.check_not_coded([] if str(MISSING_CODE) in str(factor) else columns_of([(factor,)]))
        if isinstance(factor, Expression):
            computed = Computed(factor, self._table, full_rank)
            return computed, computed.fitted()
        coder: Coder = Pair(factor) if factor in self._formula.paired else Numbers([factor])
        if not self._table.is_numeric(factor):
            self._table.check_categories(factor, declared=factor not in self._formula.swept)
            coder = Dummies(factor, self._table.levels(factor), full_rank)
        return coder, coder.encode(self._table)


def factor_values(factor: Factor, table: Table) -> pd.Series:
    """A column or `C(...)` as a category with an entry per row, whose levels are those in use, in declared order."""
    for column in [factor] if isinstance(factor, str) else factor.columns:
        if isinstance(factor, str) or factor.name.count("(") == 1:
            table.check_not_padded(column)
    if isinstance(factor, str):
        values, levels = table.column(factor), table.levels(factor)
    else:
        values, levels = Computed(factor, table, full_rank=True).fitted_labels()
    categories = pd.Categorical.from_codes(level_codes(str(factor), values, levels), object_index(levels))
    return pd.Series(categories, name=str(factor)).cat.remove_unused_categories()


def _product(matrices: list[Array]) -> Array:
    # The first factor varies fastest, as in patsy.
    return reduce(lambda left, right: row_products(right, left), matrices)


@dataclass
class Numbers:
    labels: list[str]

    def encode(self, table: Table) -> Array:
        return table.numbers(self.labels)


@dataclass
class Pair:
    column: str

    def __post_init__(self) -> None:
        self.labels = [f"{self.column}[additive]", f"{self.column}[dominance]"]

    def encode(self, table: Table) -> Array:
        return count_and_heterozygote(table.numbers([self.column]))[:, :, 0]


@dataclass
class Dummies:
    column: str
    levels: list[Any]
    full_rank: bool

    def __post_init__(self) -> None:
        # A single level keeps its column, and is then set aside like any other constant.
        self._first = 0 if self.full_rank or len(self.levels) == 1 else 1
        marker = "T." if self._first else ""
        self.labels = [f"{self.column}[{marker}{level}]" for level in self.levels[self._first :]]

    def encode(self, table: Table) -> Array:
        codes = level_codes(f"Column {self.column!r}", table.column(self.column), self.levels)
        dummies = codes[:, None] == np.arange(self._first, len(self.levels))
        return np.where(codes[:, None] < 0, np.nan, dummies)
