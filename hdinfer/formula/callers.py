"""Match the caller's own Series and arrays, used in a formula's code, to the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import warn
from hdinfer._typing import Array
from hdinfer.formula.table import Table

_REMEDY = "Put it in the table as a column, and name that column in the formula."
#: Columns kept to recognise a fitted row by.
_WITNESSES = 20


def is_labelled(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def could_be_rows(value: Any, table: Table) -> bool:
    if np.isscalar(value) or isinstance(value, dict | set) or getattr(value, "ndim", 1) == 0:
        return False
    return len(value) == len(table) or (is_labelled(value) and bool(table.frame.index.isin(value.index).any()))


def row_positions(value: Any, table: Table) -> Array | None:
    """Where each of the table's rows is in `value`, with -1 for nowhere; None if labels cannot tell."""
    rows = table.frame.index
    if not is_labelled(value) or value.index.equals(rows):
        return np.arange(len(rows))
    if not value.index.is_unique or not table.has_labels:
        return None
    positions = value.index.get_indexer(rows) if value.index.nlevels == rows.nlevels else np.full(len(rows), -1)
    is_renumbered = len(value) == len(rows) and (_counts_rows(rows) or _counts_rows(value.index))
    return None if (positions < 0).all() or (is_renumbered and (positions < 0).any()) else positions


def matched(text: str, value: Any, table: Table) -> pd.Series | pd.DataFrame | Array:
    """`value` with an entry for each row of the table."""
    positions = row_positions(value, table)
    if positions is None:
        problem = f"The row index of {text} does not match that of the data"
        if len(value) != len(table) or not (_counts_rows(table.frame.index) or _counts_rows(value.index)):
            raise ValueError(f"{problem}, or repeats labels. {_REMEDY}")
        warn(f"{problem}, so their rows are matched by position. {_REMEDY}")
        positions = np.arange(len(table))
    return take(value, positions)


def take(value: Any, positions: Array) -> pd.Series | pd.DataFrame | Array:
    """Rows by position, with a gap for -1."""
    if is_labelled(value):
        return value.reset_index(drop=True).reindex(positions).reset_index(drop=True)
    if np.ndim(value) > 1:
        return np.asarray(value)[positions]
    return take(pd.Series(value), positions)


class FittedRows:
    """Recognises the rows that a model was fitted on, since the caller's values belong to those alone."""

    def __init__(self, table: Table, columns: list[str]) -> None:
        self._labels = table.frame.index
        names = dict.fromkeys([*columns, *table.names[:_WITNESSES]])
        self._witnesses = {name: table.column(name).to_numpy(dtype=object, na_value=np.nan).copy() for name in names}

    def lookup(self, text: str, value: Any, fitted: Any, table: Table) -> pd.Series | pd.DataFrame | Array:
        """The caller's `value`, which came to `fitted` on the fitted rows, for the rows of another table."""
        rows = table.frame.index
        is_whole = rows.equals(self._labels) or (not table.has_labels and len(rows) == len(self._labels))
        places = np.arange(len(rows)) if is_whole else _places(self._labels, rows)
        verdict = None if places is None else self._are_fitted(table, places)
        # Any new table is numbered from 0, so such labels alone prove nothing.
        if is_labelled(value) and not _counts_rows(rows):
            if is_whole:
                return fitted
            if (positions := _places(value.index, rows)) is not None:
                return take(value, positions)
        if places is not None and verdict:
            return take(fitted, places)
        if is_whole and verdict is None:
            warn(f"The new rows are taken to be the fitted ones, whose values of {text} are used again. {_REMEDY}")
            return fitted
        raise ValueError(
            f"Cannot predict: {text} is not a column but the caller's variable, and the row index and values of the "
            f"new data do not show which of its entries belong to these rows. {_REMEDY}"
        )

    def _are_fitted(self, table: Table, places: Array) -> bool | None:
        """Whether the columns show the rows to be those at `places`; None if there are none to go by."""
        outcomes = []
        for name in self._witnesses.keys() & table.names:
            old, new = self._witnesses[name], table.column(name).to_numpy(dtype=object, na_value=np.nan)
            is_same = bool(((old[places] == new) | (pd.isna(old[places]) & pd.isna(new))).all())
            # One column of mostly distinct values is proof enough, which leaves the others free to be varied.
            if is_same and 2 * len(set(map(str, old))) > len(old):
                return True
            outcomes.append(is_same)
        return all(outcomes) if outcomes else None


def _places(labels: pd.Index, rows: pd.Index) -> Array | None:
    if not labels.is_unique or labels.nlevels != rows.nlevels:
        return None
    places = labels.get_indexer(rows)
    return None if (places < 0).any() else places


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))
