"""The rows that a formula's code reads: the table's columns and the caller's values, without the gaps."""

import ast
import itertools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.data.frames import as_frame, is_pandas
from hdinfer.data.table import Table
from hdinfer.formula.arithmetic import kind_of
from hdinfer.formula.callers import FittedRows, could_be_rows, matched, row_positions, take
from hdinfer.formula.expressions import LABELS, Expression, Result, Rows, agree, relabelled
from hdinfer.formula.syntax import gap_handling
from hdinfer.formula.trials import attempt
from hdinfer.matching.spellings import object_index, places_among, with_one_type

#: Each set of the caller's values takes a trial run, so beyond sets of this size all are taken to be per row.
_MOST_CUT = 2


class RowReader:
    """Reads an expression's inputs from the fitted table, and later from new ones."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self._expression = expression
        columns = {alias: table.column(name) for alias, name in expression.aliases.items()}
        _check_not_compared(expression, table)
        #: The text and value of each of the caller's variables that has an entry per row.
        self._sources = {
            alias: (expression.callers_texts[alias], expression.callers_values[alias])
            for alias in self._per_row_values(columns, table)
        }
        self._callers = {alias: matched(text, value, table) for alias, (text, value) in self._sources.items()}
        #: The fitted rows that the code can be computed on, and a mask of where they are in the table.
        self.fitted, self.usable = self._usable(columns | self._callers, len(table))
        labels = table.frame.index.to_flat_index().to_series(table.frame.index)
        if self._needs_labels(labels[self.usable]):
            self._sources[LABELS] = f"what {expression} looks up by label", labels
            self._callers[LABELS] = labels.reset_index(drop=True)
            self.fitted[LABELS] = labels[self.usable].reset_index(drop=True)
        self._recogniser = FittedRows(table, expression.columns) if self._callers else None

    def read(self, table: Table) -> tuple[Rows, Array]:
        inputs: Rows = {alias: table.column(name) for alias, name in self._expression.aliases.items()}
        for alias, (text, value) in self._sources.items():
            if text in table.names:
                inputs[alias] = table.column(text)
            elif self._recogniser:
                inputs[alias] = self._recogniser.lookup(text, value, self._callers[alias], table)
        rows, usable = self._usable(inputs, len(table))
        return {alias: like_fitted(part, self.fitted[alias]) for alias, part in rows.items()}, usable

    def _usable(self, inputs: Rows, n_rows: int) -> tuple[Rows, Array]:
        """A gap in an input is a gap in the result, unless the code deals with it: `x > 0` would make it False."""
        return usable_rows(inputs, n_rows, *gap_handling(self._expression.tree, inputs))

    def _per_row_values(self, columns: Rows, table: Table) -> list[str]:
        """Tell the caller's values that hold an entry per row from those, such as knots, that only might."""
        values = self._expression.callers_values
        suspects = [alias for alias, value in values.items() if could_be_rows(value, table)]
        if not suspects:
            return []
        aligned = {}
        for alias in suspects:
            positions = row_positions(values[alias], table)
            aligned[alias] = take(values[alias], np.arange(len(table)) if positions is None else positions)
        # The fewest that must be cut to size for the code to work on some of the rows, whatever their labels.
        for chosen in itertools.chain(*(itertools.combinations(suspects, size) for size in range(_MOST_CUT + 1))):
            rows, usable = self._usable(columns | {alias: aligned[alias] for alias in chosen}, len(table))
            size = int(usable.sum()) - 1
            while any(len(values[alias]) == size for alias in suspects):
                size -= 1
            if self._ignores_labels(some_rows(rows, np.arange(size)), table.frame.index[usable][:size]):
                return list(chosen)
        return suspects

    def _needs_labels(self, labels: pd.Series) -> bool:
        """Whether the code joins its inputs to other labelled values, as a function that reads a frame does."""
        forward, backward = self._trial(self.fitted), self._trial(some_rows(self.fitted, np.arange(len(labels))[::-1]))
        is_rowwise = forward is not None and backward is not None and agree(forward, backward[::-1])
        if (is_rowwise and len(forward) == len(labels)) or self._ignores_labels(self.fitted, labels.index):
            return False
        return self._trial(self.fitted | {LABELS: labels}) is not None

    def _ignores_labels(self, rows: Rows, labels: pd.Index) -> bool:
        first, second = (self._trial(relabelled(rows, index)) for index in (pd.RangeIndex(-len(labels), 0), labels))
        return first is not None and len(first) == len(labels) and second is not None and agree(first, second)

    def _trial(self, rows: Rows) -> Any:
        return attempt(lambda parts: self._expression.learn(parts)(parts).values, rows)


def _check_not_compared(expression: Expression, table: Table) -> None:
    """A column of numbers and text has become text, which a number in the code would never equal."""
    nodes = ast.walk(expression.tree)
    numbers = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, int | float)]
    for name in expression.columns if numbers else ():
        raw = table.frame.iloc[:, table.positions[name]]
        if with_one_type(raw) is not raw and (places_among(numbers, table.column(name).dropna().unique()) >= 0).any():
            raise ValueError(
                f"Column {name!r} mixes numbers and text for the same labels, so the numbers in {expression} are "
                "ambiguous. Write its labels as text there, or convert the column with pandas.to_numeric."
            )


def usable_rows(inputs: Rows, n_rows: int, handled: set[str], backups: set[str]) -> tuple[Rows, Array]:
    """The rows that code can be computed on, and a mask of them. The last two are as from `gap_handling`."""

    def any_gap(aliases: Collection[str]) -> Array:
        gaps = [np.asarray(pd.isna(inputs[alias])) for alias in inputs if alias in aliases]
        return np.any([np.zeros(n_rows, dtype=bool), *(mask for mask in gaps if mask.ndim == 1)], axis=0)

    usable = ~(any_gap(inputs.keys() - handled - backups) | (any_gap(handled) & any_gap(backups)))
    return {alias: _plain(part) for alias, part in some_rows(inputs, np.flatnonzero(usable)).items()}, usable


def some_rows(rows: Rows, positions: Array) -> Rows:
    return {alias: take(part, positions) for alias, part in rows.items()}


def stacked(top: Rows, bottom: Rows) -> Rows:
    return {
        alias: pd.concat([part, bottom[alias]], ignore_index=True)
        if is_pandas(part)
        else np.concatenate([part, bottom[alias]])
        for alias, part in top.items()
    }


def without_overflow(compute: Callable[[Rows], Result], rows: Rows) -> tuple[Result, Rows]:
    """The result, and the rows it came from, in which integers have become floats if they had to.

    Integers stay where they can, because code may index with them or turn them into labels.
    """
    floats, unbounded, widened = rows, rows, None
    for alias, part in rows.items():
        if alias != LABELS and kind_of(part) in "iu":
            trial = floats | {alias: part.astype(np.float64)}
            if (outcome := attempt(compute, trial)) is not None:
                floats, unbounded, widened = trial, unbounded | {alias: part.astype(object)}, outcome
    if widened is None:
        return compute(rows), rows
    result = attempt(compute, rows)
    if result is not None and agree(result.values, widened.values):
        return result, rows
    if result is not None and (widened.is_factor or not np.isinf(widened.values).any()):
        # Python's own integers cannot overflow, so they settle which of the two is right.
        exact = attempt(compute, unbounded)
        if exact is not None and agree(result.values, exact.values):
            return result, rows
    return widened, floats


def _plain(part: Any) -> Any:
    """A column in the dtypes that patsy understands."""
    if not isinstance(part, pd.Series):
        return part
    part = as_frame(part).iloc[:, 0]
    if isinstance(part.dtype, pd.CategoricalDtype):
        return part.copy()
    # Going through Python values widens int8 and float32, which would overflow or round in I(x**2).
    values = pd.Series(part.to_numpy(dtype=object, na_value=np.nan).tolist())
    return values if values.dtype.kind in "fiubmM" else values.astype(object)


def like_fitted(part: Any, fitted: Any) -> Any:
    """New values with the fitted ones' categories, on which codes and comparisons depend."""
    if not (isinstance(part, pd.Series) and isinstance(fitted, pd.Series)):
        return part
    if object in (part.dtype, fitted.dtype) or isinstance(fitted.dtype, pd.CategoricalDtype):
        # A file's reader may have made numbers of the labels one time, and text the other.
        levels = object_index(fitted.dropna().unique().tolist())
        places = places_among(part, levels)
        if (is_retyped := (places >= 0) & ~part.isin(levels).to_numpy()).any():
            part = pd.Series(np.where(is_retyped, levels[places], part.astype(object)).tolist())
    if isinstance(fitted.dtype, pd.CategoricalDtype) and part.dropna().isin(fitted.cat.categories).all():
        return part.astype(object).astype(fitted.dtype)
    return part.astype(object) if fitted.dtype == object else part
