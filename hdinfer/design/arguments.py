"""Read single arguments as users give them: name their columns, and check that their rows line up."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdinfer._typing import Array, Data
from hdinfer.design.sources import is_dask
from hdinfer.formula.table import Table, as_frame, check_unique, is_table


def caller_namespace() -> dict[str, Any]:
    """The variables of the first frame outside the package, which a formula's code may use."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "hdinfer":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def subset_rows(frame: pd.DataFrame, subset: Data) -> Array:
    """Positions of the rows that a mask or a list of row labels picks, as in statsmodels."""
    given = np.asarray(subset)
    if given.shape == (len(frame),) and given.dtype.kind in "iuf" and len(frame) > 2 and np.isin(given, (0, 1)).all():
        raise ValueError("subset holds 0s and 1s, which would be read as row labels. For a mask, pass subset == 1.")
    try:
        return pd.Series(np.arange(len(frame)), index=frame.index).loc[subset].to_numpy()
    except (KeyError, IndexError, AttributeError, pd.errors.IndexingError) as problem:
        raise ValueError(f"subset must be a mask over the rows or a list of row labels: {problem}") from None


def named_table(data: Data, prefix: str) -> Table:
    """A table of `data` in which unnamed columns are called prefix1, prefix2 and so on."""
    if is_table(data) and not (isinstance(data, pd.Series) and data.name is None):
        return Table(data)
    if isinstance(data, pd.Series | pd.Categorical | pd.Index):
        return Table(pd.Series(data).to_frame(f"{prefix}1"))
    dense = data.toarray() if sparse.issparse(data) else data
    frame = pd.DataFrame(dense if isinstance(dense, np.ma.MaskedArray) else np.asarray(dense))
    return Table(frame.set_axis(default_names(prefix, frame.shape[1]), axis=1))


def read_vector(data: Data, role: str) -> Array:
    table = named_table(data, role)
    if len(table.names) != 1:
        raise ValueError(f"{role} must be one column; got {len(table.names)}.")
    return table.numbers(table.names)[:, 0]


def default_names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def column_names(given: Sequence[str] | None, count: int) -> list[str]:
    if given is None:
        return default_names("x", count)
    names = [str(name) for name in given]
    if len(names) != count:
        raise ValueError(f"exog_names has {len(names):,} names for {count:,} columns.")
    check_unique(names)
    return names


def needs_table(data: Data) -> bool:
    """Whether `data` has names or mixed contents, so that it cannot be read in place as a matrix."""
    if is_table(data):
        return True
    return not (is_dask(data) or sparse.issparse(data)) and np.asarray(data).dtype.kind in "OUS"


def shared_rows(parts: Mapping[str, Data]) -> pd.Index:
    """The row labels that all parts share."""
    shapes = {role: np.shape(as_frame(part) if is_table(part) else part) for role, part in parts.items()}
    first = next(iter(shapes))
    for role, shape in shapes.items():
        if not 1 <= len(shape) <= 2:
            raise ValueError(f"{role} must be a vector or a matrix with one row per sample; got shape {shape}.")
        if shape[0] != shapes[first][0] and shape[0] == shape[0]:  # Dask reports unknown sizes as NaN.
            flipped = (
                role if shapes[first][0] in shape else first if shape[0] in shapes[first] and shape[0] > 1 else None
            )
            hint = f" It looks as if {flipped} is transposed: rows must be samples." if flipped else ""
            raise ValueError(f"{first} has {shapes[first][0]:,} rows but {role} has {shape[0]:,}.{hint}")
    labelled = [(role, part.index) for role, part in parts.items() if isinstance(part, pd.DataFrame | pd.Series)]
    for role, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise ValueError(
                f"The row indexes of {labelled[0][0]} and {role} differ, so their rows may not belong together. "
                "Align them with .loc or .reindex, or pass .to_numpy() to match by position."
            )
    return labelled[0][1] if labelled else pd.RangeIndex(shapes[first][0])
