"""A statsmodels `Summary` whose exports keep every name as plain text."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hdinfer.report import latex
from hdinfer.report.escaping import to_csv, to_html

#: The usual page, and the widest to which a long table stretches the others.
_WIDTH, _WIDEST = 78, 100
_GAP = 2
#: In HTML, a cell with more characters may be broken into lines. No number is as long.
_LONG_CELL = 30


class PlainTable(SimpleTable):
    def __init__(self, rows: list[list[str]], headers: list[str] | None, title: str | None, aligns: str) -> None:
        super().__init__(rows, headers=headers, title=title)
        self.cells, self.headings, self.aligns = rows, headers, aligns
        self._lines = [*([headers] if headers else []), *rows]
        self._widths = [max(map(len, column)) for column in zip(*self._lines, strict=True)]

    @property
    def least_width(self) -> int:
        return sum(self._widths) + _GAP * (len(self._widths) - 1)

    def as_text(self, page: int = _WIDTH, **options: Any) -> str:
        """Spread the columns over the width of the page, or wider if names are long."""
        lines, widths, gaps = self._lines, self._widths, [_GAP] * (len(self._widths) - 1)
        # Spare room goes between a label and its value, or between all columns of numbers.
        stretchy = [place for place, align in enumerate(self.aligns[1:]) if align == "r"]
        for place in itertools.islice(itertools.cycle(stretchy), max(0, page - self.least_width)):
            gaps[place] += 1
        text = [
            "".join(
                " " * gap + (cell.ljust(width) if align == "l" else cell.rjust(width))
                for cell, width, gap, align in zip(line, widths, [0, *gaps], self.aligns, strict=True)
            ).rstrip()
            for line in lines
        ]
        total = sum(widths) + sum(gaps)
        if self.headings:
            text.insert(1, "-" * total)
        return "\n".join(
            [*([self.title.center(total).rstrip(), "=" * total] if self.title else []), *text, "=" * total]
        )

    def as_html(self, **options: Any) -> str:
        def row(cells: list[str], tag: str) -> str:
            parts = (
                f'<{tag} style="{_style(cell, align)}">{to_html(cell)}</{tag}>'
                for cell, align in zip(cells, self.aligns, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        caption = [f"<caption>{to_html(self.title)}</caption>"] if self.title else []
        head = [f"<thead>{row(self.headings, 'th')}</thead>"] if self.headings else []
        body = ["<tbody>", *(row(cells, "td") for cells in self.cells), "</tbody>"]
        table = "\n".join(['<table class="simpletable">', *caption, *head, *body, "</table>"])
        return f'<div style="overflow-x:auto;margin-bottom:1em">{table}</div>'

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        table = latex.tabular(self.cells, self.headings, self.title, self.aligns)
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table

    def as_csv(self, **options: Any) -> str:
        return to_csv(
            [*([[self.title]] if self.title else []), *([self.headings] if self.headings else []), *self.cells]
        )


class PlainSummary(Summary):
    def __init__(self, tables: list[PlainTable], notes: list[str]) -> None:
        super().__init__()
        self.tables, self.notes = tables, notes
        self.extra_txt = _wrapped(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the notes, which stay: they say how far the numbers can be trusted."""
        lines = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(filter(None, [self.extra_txt, *lines]))

    def _paragraphs(self) -> list[str]:
        """`extra_txt` as it now stands, with the notes that are still in it unwrapped."""
        text = self.extra_txt or ""
        for note in self.notes:
            text = text.replace(_wrapped([note]), note)
        return list(filter(None, text.splitlines()))

    def as_text(self) -> str:
        own = [table.least_width for table in self.tables if isinstance(table, PlainTable)]
        page = max([_WIDTH, *(width for width in own if width <= _WIDEST)])
        texts = (table.as_text(page) if isinstance(table, PlainTable) else table.as_text() for table in self.tables)
        return "\n".join([*texts, self.extra_txt or ""]).rstrip()

    def as_html(self) -> str:
        return "\n".join(
            [*(table.as_html() for table in self.tables), *(f"<p>{to_html(note)}</p>" for note in self._paragraphs())]
        )

    def as_latex(self) -> str:
        return "\n\n".join(
            [*(table.as_latex_tabular() for table in self.tables), *map(latex.paragraph, self._paragraphs())]
        )

    def as_csv(self) -> str:
        return "\n".join([*(table.as_csv() for table in self.tables), to_csv([[note] for note in self._paragraphs()])])


def _style(cell: str, align: str) -> str:
    wrapping = "overflow-wrap:anywhere;min-width:9em" if len(cell) > _LONG_CELL else "white-space:nowrap"
    return f"text-align:{'left' if align == 'l' else 'right'};padding:0.1em 0.4em;{wrapping}"


def _wrapped(notes: Sequence[str]) -> str:
    return "\n".join(textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes)
