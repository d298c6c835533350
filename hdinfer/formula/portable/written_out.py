"""Code new rows by a tree of known functions, as the expression that it was made from would."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.data.levels import level_codes
from hdinfer.data.table import Table
from hdinfer.formula.expressions import Result, Rows
from hdinfer.formula.portable.trees import Node, check_tree, evaluate, nodes_of
from hdinfer.formula.rows import like_fitted, usable_rows, without_overflow

#: Calls that depend on the order of a column's categories.
_BY_ORDER = ("lt", "le", "gt", "ge", ".lt", ".le", ".gt", ".ge", ".between", ".clip", ".cat.codes")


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


def kind_of_column(values: pd.Series, tree: Node) -> pd.Series:
    """A column of the same kind without the rows. Labels may be people's, so it has only those that the code needs."""
    if values.dtype.kind != "O":
        return pd.Series([], dtype=values.dtype if isinstance(values.dtype, np.dtype) else "datetime64[ns]")
    nodes = list(nodes_of(tree))
    if isinstance(values.dtype, pd.CategoricalDtype) and any(node.get("call") in _BY_ORDER for node in nodes):
        return pd.Series(values.cat.categories, dtype=values.dtype)
    constants = (node["value"] for node in nodes if "value" in node)
    named = [label for own in constants for label in (own if isinstance(own, list | tuple | dict) else [own])]
    labels = pd.Series([label for label in named if np.isscalar(label)], dtype=object).drop_duplicates()
    return labels[labels.isin(values.astype(object))].reset_index(drop=True)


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
