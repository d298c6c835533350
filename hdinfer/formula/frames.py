"""Turn the tables of other libraries into pandas frames, keeping the declared order of levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Data

#: Arrow and polars use codes this wide when they build a dictionary themselves.
_AUTOMATIC_CODE_BITS = 32


def library_of(data: Data) -> str:
    return type(data).__module__.split(".")[0]


def is_table(data: Data) -> bool:
    is_arrow = library_of(data) == "pyarrow" and hasattr(data, "column_names")
    return isinstance(data, pd.DataFrame | pd.Series | Mapping) or library_of(data) == "polars" or is_arrow


def as_frame(data: Data) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return _without_dictionaries(data)
    if isinstance(data, pd.Series):
        return _without_dictionaries(data.to_frame())
    if isinstance(data, Mapping):
        return _without_dictionaries(_from_mapping(data))
    if not is_table(data):
        raise TypeError(f"Expected a DataFrame or a dict of columns; got {type(data).__name__}.")
    if library_of(data) == "pyarrow":
        frame = data.to_pandas(types_mapper=lambda kind: pd.ArrowDtype(kind) if _is_dictionary(kind) else None)
        return _without_dictionaries(frame)
    series = data.get_columns() if hasattr(data, "get_columns") else [data]
    return pd.DataFrame({column.name: as_column(column) for column in series})


def as_column(values: Data) -> Data:
    """A polars or Arrow column in a form that pandas reads. Anything else is returned as it is."""
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        # Polars' own to_pandas() would need pyarrow.
        if type(values.dtype).__name__ == "Enum":
            return pd.Categorical(values.to_list(), values.dtype.categories.to_list())
        return values.to_numpy()
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return _decoded(values) if _is_dictionary(values.type) else values.to_numpy(zero_copy_only=False)
    return values


def _from_mapping(data: Mapping[Any, Data]) -> pd.DataFrame:
    if all(map(np.isscalar, data.values())):
        return pd.DataFrame([dict(data)])
    columns = {name: as_column(values) for name, values in data.items()}
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if all(index.equals(indexes[0]) for index in indexes):
        return pd.DataFrame(columns)
    problem = "The Series in the dict have different row indexes"
    remedy = "Give every column the same index."
    if not all(index.is_unique for index in indexes):
        raise ValueError(f"{problem} with repeated labels, so their rows cannot be matched. {remedy}")
    unlabelled = [name for name, values in columns.items() if np.ndim(values) and not isinstance(values, pd.Series)]
    if unlabelled:
        problem += f", so the order of the rows in {listing(unlabelled)} is in doubt"
        rows = pd.DataFrame({name: values for name, values in columns.items() if isinstance(values, pd.Series)}).index
        if not rows.equals(indexes[0]):
            raise ValueError(f"{problem}. {remedy}")
        warn(f"{problem}; it is taken to be that of the first Series. {remedy}")
    return pd.DataFrame(columns)


def _is_dictionary(arrow_type: Any) -> bool:
    return hasattr(arrow_type, "index_type")


def _without_dictionaries(frame: pd.DataFrame) -> pd.DataFrame:
    dtypes = frame.dtypes.tolist()
    coded = {dtype for dtype in set(dtypes) if _is_dictionary(getattr(dtype, "pyarrow_dtype", None))}
    if not coded:
        return frame
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(dtypes):
        if dtype in coded:
            frame.isetitem(position, _decoded(frame.iloc[:, position].array.__arrow_array__()))
    return frame


def _decoded(column: Any) -> Data:
    """An Arrow dictionary as a category, unless it is mere compression, whose order nobody declared."""
    chunks = getattr(column, "chunks", [column])
    entries = pd.Index([entry for chunk in chunks for entry in chunk.dictionary.to_pylist()]).dropna().unique()
    values = pd.Series(column.to_pylist())
    is_automatic = not column.type.ordered and column.type.index_type.bit_width == _AUTOMATIC_CODE_BITS
    if is_automatic and values.dropna().unique().tolist() == entries.tolist():
        return values.array
    return pd.Categorical(values, entries, ordered=column.type.ordered)
