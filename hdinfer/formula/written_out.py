"""Code new rows by a `portable` tree, as the expression that it was made from would."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.data.levels import level_codes
from hdinfer.data.table import Table
from hdinfer.formula.expressions import Result, Rows
from hdinfer.formula.portable import Node, check_tree, evaluate
from hdinfer.formula.rows import like_fitted, usable_rows, without_overflow

#: A column with more labels than this may hold the rows' names, so they are not kept.
_FEW_LABELS = 50


@dataclass(frozen=True)
class WrittenOut:
    name: str
    labels: list[str]
    tree: Node
    #: Each column that is read, as `kind_of_column` gives it.
    columns: dict[str, pd.Series]
    #: Those whose gaps the code deals with itself, and those that it reads only to fill such gaps.
    handled: list[str]
    backups: list[str]
    #: For a factor: its levels, and a row of columns for each.
    levels: list[Any]
    contrasts: Array | None

    def __post_init__(self) -> None:
        check_tree(self.tree)

    def encode(self, table: Table) -> Array:
        inputs = {name: table.column(name) for name in self.columns}
        rows, usable = usable_rows(inputs, len(table), set(self.handled), set(self.backups))
        if not usable.any():
            return np.full((len(table), len(self.labels)), np.nan)
        try:
            values = without_overflow(self._compute, {name: self._like(name, rows[name]) for name in rows})[0].values
        except Exception as problem:
            raise ValueError(f"Cannot compute {self.name}: {problem}") from problem
        return coded_columns(self.name, self.labels, self.levels, self.contrasts, values, usable)

    def _like(self, name: str, values: pd.Series) -> pd.Series:
        if (kind := self.columns[name]).dtype.kind in "fiu" and values.dtype == object:
            return pd.to_numeric(values)
        return like_fitted(values, kind)

    def _compute(self, rows: Rows) -> Result:
        with np.errstate(all="ignore"):
            value = evaluate(self.tree, rows)
        return Result.of(value) if self.contrasts is None else Result(pd.Series(value).to_numpy(dtype=object), True)


def kind_of_column(values: pd.Series) -> pd.Series:
    """A column of the same type without the rows. It has each label once, if they are few and repeat."""
    if values.dtype.kind != "O":
        return values.iloc[:0].reset_index(drop=True)
    labels = values.dropna().drop_duplicates()
    if len(labels) > min(_FEW_LABELS, len(values) / 2):
        return pd.Series([], dtype=object)
    return labels.iloc[np.argsort(labels.to_numpy(dtype=str))].reset_index(drop=True)


def coded_columns(
    name: str, labels: list[str], levels: list[Any], contrasts: Array | None, values: Array, usable: Array
) -> Array:
    """From what code gave for the `usable` rows."""
    matrix = np.full((len(usable), len(labels)), np.nan)
    if contrasts is None:
        matrix[usable] = values.reshape(len(values), len(labels))
    else:
        codes = level_codes(name, values.ravel(), levels)
        matrix[np.flatnonzero(usable)[codes >= 0]] = contrasts[codes[codes >= 0]]
    return matrix
