"""A summary, as the text of its cells and notes."""

from typing import Any

from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Summary
from hdinfer.report.summary import NoteOnRows
from hdinfer.storage.values import Record


def summary_record(summary: Any, *, names_rows: bool) -> Record:
    tables = [[own.cells, own.headings, own.title, own.aligns] for own in summary.tables]
    notes = [note.anonymous if isinstance(note, NoteOnRows) and not names_rows else str(note) for note in summary.notes]
    return {"tables": tables, "notes": notes}


def stored_summary(record: Record) -> Summary:
    from_statsmodels("iolib.summary")
    from hdinfer.report.exports import PlainSummary, PlainTable

    # The alignments are the one part that an export does not escape.
    if any(set(aligns) - set("lr") for *_, aligns in record["tables"]):
        raise ValueError("The saved summary was altered: a column is aligned neither left nor right.")
    return PlainSummary([PlainTable(*table) for table in record["tables"]], record["notes"])
