"""A statsmodels `Summary` whose exports keep every name as plain text."""

import csv
import html
import io
import itertools
import math
import numbers
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hdinfer._linalg import TINY
from hdinfer._ties import TIE

_WIDTH = 78
MAX_ROWS = 20
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
}


class Section(NamedTuple):
    table: pd.DataFrame
    #: Where its full version is.
    source: str
    title: str | None = None


def build_summary(title: str, facts: Mapping[str, Any], tables: Sequence[Section], notes: Sequence[str]) -> Summary:
    """Facts in two columns, then the tables, then notes."""
    pairs = [[f"{label}:", format_value(value)] for label, value in facts.items()]
    half = math.ceil(len(pairs) / 2)
    rows = [left + right for left, right in itertools.zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]
    built, cut = [_Table(rows, None, title, "lrlr")], []
    for table, source, heading in tables:
        if len(table) > MAX_ROWS:
            cut.append(f"Only {MAX_ROWS} of {len(table):,} rows are shown; see {source}.")
        if len(table):
            cells = [[str(name), *map(format_value, values)] for name, *values in table[:MAX_ROWS].itertuples()]
            built.append(
                _Table(cells, [str(table.index.name or ""), *table.columns], heading, "l" + "r" * table.shape[1])
            )
    return _Summary(built, [*cut, *notes])


def format_value(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return str(int(value))
    number = float(value)
    if math.isnan(number):
        return "-"
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.4g}"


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
        return f"{self.to_html()}\n<p>{_html(self.attrs.get('note', ''))}</p>"


class _Table(SimpleTable):
    def __init__(self, rows: list[list[str]], headers: list[str] | None, title: str | None, aligns: str) -> None:
        super().__init__(rows, headers=headers, title=title)
        self._rows, self._headers, self._aligns = rows, headers, aligns

    def as_text(self, **options: Any) -> str:
        """Spread the columns over the width of the page, or wider if names are long."""
        lines = [*([self._headers] if self._headers else []), *self._rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        gaps = [2] * (len(widths) - 1)
        # Spare room goes between a label and its value, or between all columns of numbers.
        stretchy = [place for place, align in enumerate(self._aligns[1:]) if align == "r"]
        for place in itertools.islice(itertools.cycle(stretchy), max(0, _WIDTH - sum(widths) - sum(gaps))):
            gaps[place] += 1
        text = [
            "".join(
                " " * gap + (cell.ljust(width) if align == "l" else cell.rjust(width))
                for cell, width, gap, align in zip(line, widths, [0, *gaps], self._aligns, strict=True)
            ).rstrip()
            for line in lines
        ]
        total = sum(widths) + sum(gaps)
        if self._headers:
            text.insert(1, "-" * total)
        return "\n".join(
            [*([self.title.center(total).rstrip(), "=" * total] if self.title else []), *text, "=" * total]
        )

    def as_html(self, **options: Any) -> str:
        def row(cells: list[str], tag: str) -> str:
            sides = ["left" if align == "l" else "right" for align in self._aligns]
            parts = (
                f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        caption = [f"<caption>{_html(self.title)}</caption>"] if self.title else []
        head = [f"<thead>{row(self._headers, 'th')}</thead>"] if self._headers else []
        body = ["<tbody>", *(row(cells, "td") for cells in self._rows), "</tbody>"]
        return "\n".join(['<table class="simpletable">', *caption, *head, *body, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        def row(cells: list[str]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        title = [rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{{_latex(self.title)}}} \\"] if self.title else []
        head = [row(self._headers), r"\midrule"] if self._headers else []
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", *title, r"\toprule", *head, *map(row, self._rows)]
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **options: Any) -> str:
        return _csv([*([[self.title]] if self.title else []), *([self._headers] if self._headers else []), *self._rows])


class _Summary(Summary):
    def __init__(self, tables: list[_Table], notes: list[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, notes
        self.extra_txt = _wrapped(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the notes, which stay: they say how far the numbers can be trusted."""
        lines = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(filter(None, [self.extra_txt, *lines]))

    def _paragraphs(self) -> list[str]:
        """`extra_txt` as it now stands, with the notes that are still in it unwrapped."""
        text = self.extra_txt or ""
        for note in self._notes:
            text = text.replace(_wrapped([note]), note)
        return list(filter(None, text.splitlines()))

    def as_text(self) -> str:
        return "\n".join([*(table.as_text() for table in self.tables), self.extra_txt or ""]).rstrip()

    def as_html(self) -> str:
        return "\n".join(
            [*(table.as_html() for table in self.tables), *(f"<p>{_html(note)}</p>" for note in self._paragraphs())]
        )

    def as_latex(self) -> str:
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *map(_latex, self._paragraphs())])

    def as_csv(self) -> str:
        return "\n".join([*(table.as_csv() for table in self.tables), _csv([[note] for note in self._paragraphs()])])


def _wrapped(notes: Sequence[str]) -> str:
    return "\n".join(textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes)


def _html(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _csv(rows: list[list[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_not_a_formula, row) for row in rows])
    return buffer.getvalue()


def _not_a_formula(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    if len(cell) < 2 or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    try:
        float(cell)
    except ValueError:
        return "'" + cell
    return cell
