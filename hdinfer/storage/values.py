"""Records as JSON, with their arrays and long lists of names in entries of their own.

What JSON lacks is an object whose "$" names its kind. Reading makes only those kinds, so it can run no code.
"""

import datetime
import io
import json
import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hdinfer._typing import Array

Record: TypeAlias = dict[str, Any]

_DOCUMENT = "result.json"
#: Lists of so many names are stored once, however many tables have them.
_MANY_NAMES = 20
#: From so many columns of one type on, a table is one array.
_WIDE = 20
_ARRAY_KINDS = "biufMm"
_NULLABLE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)|boolean|string")
#: Labels that are written as text. A subclass stands before its parent.
_FROM_TEXT: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "float": (float, float),
    "time": (datetime.datetime | np.datetime64, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "duration": (datetime.timedelta | np.timedelta64, pd.Timedelta),
    "decimal": (Decimal, Decimal),
}


def to_entries(record: Record) -> dict[str, bytes]:
    writer = _Writer()
    document = json.dumps(writer.write(record), allow_nan=False).encode()
    return {_DOCUMENT: document} | {name: content for content, name in writer.names.items()}


def from_entries(entries: Mapping[str, bytes]) -> Record:
    return json.loads(entries[_DOCUMENT], object_hook=_Reader(entries).read)


class _Writer:
    def __init__(self) -> None:
        #: By content, so that nothing is stored twice.
        self.names: dict[bytes, str] = {}

    def write(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
            value = value.item()
        if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            if len(value) >= _MANY_NAMES and set(map(type, value)) == {str}:
                return {"$": "names", "entry": self._entry(json.dumps(value).encode(), "names/{}.json")}
            return list(map(self.write, value))
        if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_KINDS:
            np.save(buffer := io.BytesIO(), np.require(value, requirements="C"), allow_pickle=False)
            return {"$": "array", "entry": self._entry(buffer.getvalue(), "arrays/{}.npy")}
        if not isinstance(value, dict) or "$" in value or not all(isinstance(key, str) for key in value):
            value = _described(value)
        return {key: self.write(own) for key, own in value.items()}

    def _entry(self, content: bytes, pattern: str) -> str:
        return self.names.setdefault(content, pattern.format(len(self.names)))


def _described(value: Any) -> Record:
    """One level of what JSON has no form for."""
    match value:
        case tuple():
            return {"$": "tuple", "items": list(value)}
        case dict():
            return {"$": "dict", "keys": list(value), "values": list(value.values())}
        case pd.DataFrame():
            kinds = set(value.dtypes)
            is_matrix = value.shape[1] >= _WIDE and len(kinds) == 1 and _is_plain(kinds.pop())
            values = value.to_numpy() if is_matrix else [_column(own) for _, own in value.items()]
            return {"$": "table", "index": value.index, "columns": value.columns, "values": values}
        case pd.Series():
            return {"$": "series", "index": value.index, "name": value.name, "values": _column(value)}
        case pd.RangeIndex():
            return {"$": "range", "ends": [value.start, value.stop, value.step], "name": value.name}
        case pd.MultiIndex():
            return {"$": "levels", "levels": list(value.levels), "codes": list(value.codes), "names": list(value.names)}
        case pd.Index():
            return {"$": "index", "values": _column(value), "name": value.name}
        case pd.Interval():
            return {"$": "interval", "ends": [value.left, value.right], "closed": value.closed}
        case pd.Period():
            return {"$": "period", "text": str(value), "frequency": value.freqstr}
        case bytes():
            return {"$": "bytes", "text": value.hex()}
        case _ if value is pd.NA or value is pd.NaT:
            return {"$": "float", "text": "nan"}
    for kind, (types, _) in _FROM_TEXT.items():
        if isinstance(value, types):
            return {"$": kind, "text": str(value)}
    raise ValueError(
        f"A label of type {type(value).__name__}, {value!r}, cannot be saved. Use text, numbers or dates as labels."
    )


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in _ARRAY_KINDS


def _column(values: pd.Series | pd.Index) -> Array | Record:
    if _is_plain(dtype := values.dtype):
        return values.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(values).codes
        return {"type": "category", "values": dtype.categories, "codes": codes, "ordered": bool(dtype.ordered)}
    is_known = _NULLABLE.fullmatch(str(dtype)) or str(dtype) in ("str", "object")
    record: Record = {"type": str(dtype) if is_known else "inferred", "values": values.tolist()}
    # A table of a million rows often has a few chromosomes, or one name of a test.
    if set(map(type, record["values"])) == {str} and 2 * len(set(record["values"])) < len(values):
        codes, distinct = pd.factorize(values)
        return record | {"values": distinct.tolist(), "codes": codes}
    return record


class _Reader:
    def __init__(self, entries: Mapping[str, bytes]) -> None:
        self._names = cache(lambda name: json.loads(entries[name]))
        self._entries = entries

    def read(self, record: Record) -> Any:
        """Its members have been read already."""
        match record.get("$"):
            case None:
                return record
            case "names":
                return self._names(record["entry"])
            case "array":
                return _read_array(self._entries[record["entry"]])
            case "tuple":
                return tuple(record["items"])
            case "dict":
                return dict(zip(record["keys"], record["values"], strict=True))
            case "table":
                values = record["values"]
                values = dict(enumerate(map(_series, values))) if isinstance(values, list) else values
                table = pd.DataFrame(values, pd.RangeIndex(len(record["index"])))
                return table.set_axis(record["index"]).set_axis(record["columns"], axis=1)
            case "series":
                return _series(record["values"]).set_axis(record["index"]).rename(record["name"])
            case "range":
                return pd.RangeIndex(*record["ends"], name=record["name"])
            case "levels":
                return pd.MultiIndex(record["levels"], record["codes"], names=record["names"])
            case "index":
                values = _series(record["values"])
                return pd.Index(values, dtype=values.dtype, name=record["name"], tupleize_cols=False)
            case "interval":
                return pd.Interval(*record["ends"], closed=record["closed"])
            case "period":
                return pd.Period(record["text"], record["frequency"])
            case "bytes":
                return bytes.fromhex(record["text"])
        return _FROM_TEXT[record["$"]][1](record["text"])


def _series(column: Array | Record) -> pd.Series:
    if isinstance(column, np.ndarray):
        return pd.Series(column)
    if (kind := column["type"]) == "category":
        return pd.Series(pd.Categorical.from_codes(column["codes"], column["values"], column["ordered"]))
    values = pd.Series(column["values"], dtype=str if kind == "str" else object)
    values = values.take(column["codes"]).reset_index(drop=True) if "codes" in column else values
    return (
        values.astype(kind) if _NULLABLE.fullmatch(kind) else values.infer_objects() if kind == "inferred" else values
    )


def _read_array(content: bytes) -> Array:
    """NumPy's own reader would first set aside whatever memory the header asks for."""
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, is_by_columns, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in _ARRAY_KINDS or is_by_columns:
        raise ValueError(f"an array holds {dtype}, or is in another order")
    return np.frombuffer(content, dtype, offset=file.tell()).reshape(shape).astype(dtype.newbyteorder("="))
