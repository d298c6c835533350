"""The first look at what a user passed: bring it into a form that can be read, and explain a file that was misread."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd

from hdinfer._linalg import is_sparse
from hdinfer._typing import Data
from hdinfer.data.backed import annotated_source, is_backed_sparse
from hdinfer.data.frames import as_frame, is_table, library_of
from hdinfer.data.sources import is_dask
from hdinfer.inputs.arguments import default_names
from hdinfer.inputs.matrices import Matrix, Wrapped
from hdinfer.matching.identity import is_numbering

Arguments = ParamSpec("Arguments")
Read = TypeVar("Read")

#: What may separate the fields of a file, and the option that tells read_csv so.
_SEPARATORS = {
    "\t": ("tabs", r"sep='\t'"),
    ";": ("semicolons", "sep=';'"),
    "|": ("bars", "sep='|'"),
    ",": ("commas", "sep=','"),
    " ": ("spaces", r"sep=r'\s+'"),
}
#: Those that go with decimal commas, and that hardly stand in a name.
_UNMISTAKABLE = "\t;"
_INSPECTED_ROWS = 5


def readable(data: Data) -> Data:
    """Lazy tables are computed, as polars and Arrow ones are converted. Lazy and sparse matrices stay so."""
    library = library_of(data)
    if is_sparse(data):
        # A DOK matrix would pass for a dict of columns.
        return data.tocoo() if data.format == "dok" else data
    if is_dask(data):
        return data.copy().compute_chunk_sizes() if np.isnan(data.shape).any() else data
    if library in ("dask", "dask_expr") and hasattr(data, "partitions"):
        return data.compute()
    if library == "polars" and type(data).__name__ == "LazyFrame":
        return data.collect()
    if library == "pyarrow" and is_table(data) and _has_stored_index(data):
        frame = as_frame(data)
        return data if is_numbering(frame.index) else frame
    if is_backed_sparse(data):
        return Wrapped(Matrix(annotated_source(data, "X"), default_names("x", data.shape[1]), False, None))
    return data


def _has_stored_index(table: Data) -> bool:
    """A frame that went through Parquet has its index among the columns, and converting it puts that back.

    A range is only described, and so would not follow the rows through a sort.
    """
    return any(isinstance(entry, str) for entry in (table.schema.pandas_metadata or {}).get("index_columns", ()))


def takes_user_data(read: Callable[Arguments, Read]) -> Callable[Arguments, Read]:
    """Make each argument `readable`, and refuse a table that was read with the wrong separator.

    A name of two words over values of two words may be a real column, so that is blamed only if `read` fails.
    """

    @functools.wraps(read)
    def reading(*arguments: Data, **options: Data) -> Read:
        arguments, options = tuple(map(readable, arguments)), {name: readable(own) for name, own in options.items()}
        causes = dict(cause for head in _heads([*arguments, *options.values()]) for cause in _misreadings(head))
        if any(causes.values()):
            raise ValueError(max(causes, key=causes.__getitem__))
        try:
            return read(*arguments, **options)
        except ValueError as problem:
            if causes:
                raise ValueError(f"{next(iter(causes))} As it stands: {problem}") from None
            raise

    return reading


def _heads(arguments: Iterable[Data]) -> Iterator[pd.DataFrame]:
    """The top left corner of each table."""
    for data in arguments:
        if isinstance(data, tuple):
            yield from _heads(data)
        elif isinstance(data, pd.DataFrame):
            yield data.iloc[:_INSPECTED_ROWS, :2]
        elif library_of(data) in ("polars", "pyarrow") and len(getattr(data, "columns", ())) == 1:
            yield as_frame(data[:_INSPECTED_ROWS])


def _misreadings(head: pd.DataFrame) -> Iterator[tuple[str, bool]]:
    """For each, a message and whether it is beyond doubt."""
    yield from _wrong_separators(head)
    if "Unnamed: 1" in head.columns:
        yield "A table has no names in its header. If the file starts with a title row, read it with skiprows=1.", False


def _wrong_separators(head: pd.DataFrame) -> Iterator[tuple[str, bool]]:
    """A whole line lands in one field, or a few if it has decimal commas."""
    header = [name for name in (*head.index.names, *head.columns) if name is not None]
    is_one_field = len(header) == 1
    if not header or head.index.empty or not (is_one_field or any(mark in str(header[0]) for mark in _UNMISTAKABLE)):
        return
    fields = [] if isinstance(head.index, pd.RangeIndex) else [head.index.to_frame().to_numpy(dtype=object)]
    rows = np.hstack([*fields, head.iloc[:, :1].to_numpy(dtype=object)])
    lines = [",".join(field for field in row if isinstance(field, str)).strip() for row in rows]
    for separator, (noun, option) in _SEPARATORS.items():
        in_header = header[0].count(separator) if isinstance(header[0], str) else None
        counts = {line.count(separator) for line in lines}
        if in_header != 0 and 0 not in counts and (is_one_field or separator in _UNMISTAKABLE):
            decimal = ", and with decimal=',' if its numbers have commas" * (separator in _UNMISTAKABLE)
            message = (
                f"A table seems to have been read with the wrong separator: it has {noun} in {lines[0][:40]!r}. "
                f"Read the file with {option}{decimal}."
            )
            yield message, counts == {in_header} != {1} and is_one_field and lines[0][-1].isdigit()
