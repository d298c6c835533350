"""Find a response that reaches the other side of a formula through the caller's variables."""

import numpy as np
import pandas as pd

from hdinfer._typing import Array, Data
from hdinfer.data.table import Table
from hdinfer.formula.callers import could_be_rows, row_positions, take
from hdinfer.formula.expressions import Expression
from hdinfer.formula.terms import Formula, Term, columns_of


def check_response_not_reused(table: Table, formula: Formula) -> None:
    terms = formula.kept + formula.constant + formula.candidates
    for reading, others in ((formula.responses, terms), (terms, formula.responses)):
        for expression in _reading_one_variable(reading, table, alone=reading is formula.responses):
            for alias, value in expression.callers_values.items():
                if could_be_rows(value, table) and (column := _source(value, table, others)) is not None:
                    raise ValueError(
                        f"{expression.callers_texts[alias]} holds the column {column!r}, so the response would be on "
                        f"both sides of the formula. Write the column's name in its place, or remove {column!r}."
                    )


def _reading_one_variable(terms: list[Term], table: Table, alone: bool) -> set[Expression]:
    """Code that reads the caller's rows. A response made of several inputs may share one, as a baseline does."""
    codes = (factor for term in terms for factor in term if isinstance(factor, Expression))
    counts = {code: sum(could_be_rows(value, table) for value in code.callers_values.values()) for code in codes}
    return {code for code, count in counts.items() if count and (not alone or count + len(code.columns) == 1)}


def _source(value: Data, table: Table, terms: list[Term]) -> str | None:
    """The column of `terms` that `value` copies, or whose name and order it has."""
    positions = row_positions(value, table)
    if np.ndim(value) != 1 or positions is None:
        return None
    values = pd.Series(take(value, positions))
    is_sole = [term for term in terms if len(set(columns_of([term]))) == 1]
    names = [name for name in dict.fromkeys(columns_of(is_sole)) if name in table.positions]
    name = str(getattr(value, "name", None))
    if name in names and is_recoding(table.column(name).reset_index(drop=True), values):
        return name
    if values.dtype.kind not in "fiub":
        return None
    numeric = list(filter(table.is_numeric, names))
    matrix, vector = table.numbers(numeric), values.to_numpy(dtype=np.float64, na_value=np.nan)[:, None]
    copies: Array = ((matrix == vector) | (np.isnan(matrix) & np.isnan(vector))).all(axis=0)
    return numeric[copies.argmax()] if copies.any() else None


def is_recoding(column: pd.Series, values: pd.Series) -> bool:
    """Whether `values` is a function of `column`: monotone for numbers, and any at all for labels."""
    pairs = pd.DataFrame({"column": column, "values": values}).dropna().drop_duplicates()
    if not pairs["column"].is_unique or pairs["values"].nunique() < 2:
        return False
    if column.dtype.kind not in "fiu":
        return True
    ordered = pd.Series(pd.factorize(pairs.sort_values("column")["values"], sort=True)[0])
    return bool(ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing)
