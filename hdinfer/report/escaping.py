"""Text that stays plain text in HTML and spreadsheets."""

import csv
import html
import io


def to_html(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


def to_csv(rows: list[list[str]]) -> str:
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
