"""The layout of a summary, and how its numbers are written."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from hdinfer._linalg import TINY
from hdinfer._messages import listing
from hdinfer._statsmodels import from_statsmodels
from hdinfer._ties import TIE
from hdinfer._typing import Summary
from hdinfer.report.escaping import to_html

MAX_ROWS = 20
#: The most responses whose coefficients stand side by side.
MAX_RESPONSES = 4


class Section(NamedTuple):
    table: pd.DataFrame
    #: Where its full version is.
    source: str
    title: str | None = None


class NoteOnRows(str):
    """A note that names rows, and knows how it reads without their names."""

    anonymous: str

    @classmethod
    def of(cls, start: str, labels: Sequence[Any], end: str) -> "NoteOnRows":
        note = cls(f"{start} ({listing(labels)}){end}")
        note.anonymous = start + end
        return note


def build_summary(title: str, facts: Mapping[str, Any], tables: Sequence[Section], notes: Sequence[str]) -> Summary:
    """Facts in two columns, then the tables, then notes."""
    from_statsmodels("iolib.summary")
    from hdinfer.report.exports import PlainSummary, PlainTable

    pairs = [[f"{label}:", format_value(value)] for label, value in facts.items()]
    half = math.ceil(len(pairs) / 2)
    rows = [left + right for left, right in itertools.zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]
    built, cut = [PlainTable(rows, None, title, "lrlr")], []
    for table, source, heading in tables:
        if len(table) > MAX_ROWS:
            cut.append(f"Only {MAX_ROWS} of {len(table):,} rows are shown; see {source}.")
        if len(table):
            cells = [[str(name), *map(format_value, values)] for name, *values in table[:MAX_ROWS].itertuples()]
            built.append(
                PlainTable(cells, [str(table.index.name or ""), *table.columns], heading, "l" + "r" * table.shape[1])
            )
    return PlainSummary(built, [*cut, *notes])


def format_value(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return str(int(value))
    number = float(value)
    if math.isnan(number):
        return "-"
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.4g}"


def format_interval(estimate: float, lower: float, upper: float) -> str:
    """As in a paper. An end is given the digits that it needs to differ from one, where a ratio has no effect."""
    if math.isnan(estimate):
        return "-"
    return "{} ({} to {})".format(*map(_three_digits, (estimate, lower, upper)))


def _three_digits(number: float) -> str:
    if 1e3 <= abs(number) < 1e6:
        return f"{number:.0f}"
    return f"{number:.{6 if f'{number:.3g}' == '1' else 3}g}"


def is_at_floor(pvalue: float, floor: float) -> bool:
    return floor > 0 and pvalue <= floor * (1 + TIE)


def format_pvalue(pvalue: float, floor: float = 0.0) -> str:
    """A resampling p-value at its floor is only an upper bound, and so is one that underflows."""
    if math.isnan(pvalue):
        return "-"
    if is_at_floor(pvalue, floor):
        return f"<={floor:.3g}"
    return f"<{TINY:g}" if pvalue < TINY else f"{pvalue:.2g}" if pvalue < 1e-3 else f"{pvalue:.3f}"


class NotedTable(pd.DataFrame):
    """A DataFrame that shows `attrs["note"]` below itself. Whatever is derived from it is a plain one."""

    def __repr__(self) -> str:
        return f"{self.to_string()}\n\n{self.attrs.get('note', '')}"

    def _repr_html_(self) -> str:
        return f"{self.to_html()}\n<p>{to_html(self.attrs.get('note', ''))}</p>"
