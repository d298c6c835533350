"""Turn terms into numeric columns, and remember how, so that new data is coded the same way."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd
from patsy import PatsyError

from hdinfer._linalg import row_products
from hdinfer._messages import listing, nearest
from hdinfer._typing import Array
from hdinfer.formula.expressions import Expression
from hdinfer.formula.table import Table
from hdinfer.formula.terms import Factor, Formula, Term, term_key, term_name


class _Coder(Protocol):
    labels: list[str]

    def encode(self, table: Table) -> Array: ...


@dataclass(frozen=True)
class CodedTerm:
    """A term's name, the labels of its columns, and the recipe for them."""

    name: str
    labels: list[str]
    coders: tuple[_Coder, ...]

    @classmethod
    def plain(cls, column: str) -> "CodedTerm":
        return cls(column, [column], (_Numbers([column]),))

    def lacks_reference(self, values: Array) -> bool:
        """Whether this is a factor coded by treatment contrasts, none of whose rows has the reference level."""
        is_treatment = len(self.coders) == 1 and all(label.startswith(f"{self.name}[T.") for label in self.labels)
        return is_treatment and len(self.labels) > 1 and bool((values.sum(axis=1) == 1).all())

    def encode(self, table: Table) -> Array:
        return _product([coder.encode(table) for coder in self.coders])


class TermCoder:
    """Codes the terms of one formula, evaluating each factor once however many terms share it."""

    def __init__(self, table: Table, formula: Formula) -> None:
        self._table = table
        self._formula = formula
        self._present: set[Hashable] | None = None
        self._spans_constant = formula.intercept
        self._coded: dict[tuple[Factor, bool], tuple[_Coder, Array]] = {}

    def code(self, term: Term, *, kept: bool = False) -> tuple[CodedTerm, Array]:
        """Code a factor by contrasts where the model already has the term without it, as R does."""
        parts = []
        for factor in term:
            rest = tuple(other for other in term if other != factor)
            has_margin = term_key(rest) in self._terms() if rest else self._spans_constant
            parts.append(self._factor(factor, full_rank=not has_margin))
        values = _product([matrix for _, matrix in parts])
        if kept and len(term) == 1 and (np.nansum(values, axis=1) == 1).all():
            self._spans_constant = True
        combinations = itertools.product(*(coder.labels for coder, _ in reversed(parts)))
        labels = [":".join(reversed(combination)) for combination in combinations]
        return CodedTerm(term_name(term), labels, tuple(coder for coder, _ in parts)), values

    def _terms(self) -> set[Hashable]:
        if self._present is None:
            formula = self._formula
            self._present = set(map(term_key, formula.candidates + formula.kept + formula.constant))
        return self._present

    def _factor(self, factor: Factor, full_rank: bool) -> tuple[_Coder, Array]:
        if (factor, full_rank) not in self._coded:
            coder: _Coder
            if isinstance(factor, Expression):
                coder = _Computed(factor, self._table, full_rank)
            elif self._table.is_numeric(factor):
                coder = _Numbers([factor])
            else:
                self._table.check_categories(factor, declared=factor not in self._formula.swept)
                coder = _Dummies(factor, self._table.levels(factor), full_rank)
            self._coded[factor, full_rank] = coder, coder.encode(self._table)
        return self._coded[factor, full_rank]


def _product(matrices: list[Array]) -> Array:
    # The first factor varies fastest, as in patsy.
    return reduce(lambda left, right: row_products(right, left), matrices)


@dataclass
class _Numbers:
    labels: list[str]

    def encode(self, table: Table) -> Array:
        return table.numbers(self.labels)


class _Dummies:
    def __init__(self, column: str, levels: list[Any], full_rank: bool) -> None:
        self._column, self._levels = column, levels
        # A single level keeps its column, and is then set aside like any other constant.
        self._first = 0 if full_rank or len(levels) == 1 else 1
        marker = "T." if self._first else ""
        self.labels = [f"{column}[{marker}{level}]" for level in levels[self._first :]]

    def encode(self, table: Table) -> Array:
        values = table.column(self._column).astype(object)
        codes = pd.Index(self._levels, dtype=object).get_indexer(values)
        unseen = values[(codes < 0) & values.notna().to_numpy()]
        if len(unseen):
            raise ValueError(
                f"Column {self._column!r} has the unseen level {unseen.iloc[0]!r}. "
                f"The model was fitted with {listing(self._levels, limit=10)}."
            )
        dummies = codes[:, None] == np.arange(self._first, len(self._levels))
        return np.where(codes[:, None] < 0, np.nan, dummies)


class _Computed:
    """An expression. Patsy's record of it does not pickle, so it is learnt again from the same rows."""

    def __init__(self, expression: Expression, table: Table, full_rank: bool) -> None:
        self._expression, self._full_rank = expression, full_rank
        self._training, _ = self._complete_rows(table)
        self._info: Any = None
        try:
            with np.errstate(all="ignore"):
                self._info, self.labels = expression.learn(self._training, full_rank)
        except PatsyError as problem:
            raise self._error(problem, table) from problem

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_info": None}

    def encode(self, table: Table) -> Array:
        data, complete = self._complete_rows(table)
        matrix = np.full((len(table), len(self.labels)), np.nan)
        if not complete.any():
            return matrix
        if self._info is None:
            self._info, _ = self._expression.learn(self._training, self._full_rank)
        try:
            values = self._expression.evaluate(self._info, data)
        except PatsyError as problem:
            raise self._error(problem, table) from problem
        if len(values) != complete.sum():
            raise ValueError(f"{self._expression} gives {len(values)} values for {complete.sum()} rows.")
        matrix[complete] = values
        return matrix

    def _complete_rows(self, table: Table) -> tuple[dict[str, pd.Series], Array]:
        """The columns the code reads, without gaps and in the plain dtypes that patsy understands."""
        columns = {name: table.column(name) for name in self._expression.columns}
        complete = np.ones(len(table), dtype=bool)
        for column in columns.values():
            complete &= column.notna().to_numpy()
        return {name: _plain(column[complete]) for name, column in columns.items()}, complete

    def _error(self, problem: PatsyError, table: Table) -> ValueError:
        cause = problem.__cause__
        if isinstance(cause, NameError) and f"{cause.name}(" in self._expression.name:
            hint = f"Did you mean np.{cause.name}?" if hasattr(np, str(cause.name)) else "A factor is written C(x)."
            reason = f"there is no function {cause.name!r}. {hint}"
        elif isinstance(cause, NameError):
            reason = f"no column matches {cause.name!r}. {nearest(cause.name, table.names)}"
        else:
            reason = str(cause or problem.message)
            if "expected levels" in reason or "mismatching levels" in reason:
                reason = f"there is an unseen level; {reason}"
        return ValueError(f"Cannot compute {self._expression}: {reason}")


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(column.array)
    # Going through Python values widens int8 and float32, which would overflow or round in I(x**2).
    values = pd.Series(column.tolist())
    return values if values.dtype.kind in "fiubmM" else values.astype(object)
