"""A formula's table, joined to the wide matrix that its wildcards range over."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Array, Data
from hdinfer.data.frames import is_pandas
from hdinfer.data.labels import as_text, is_data_array, row_labels, samples_first
from hdinfer.data.table import Table, check_unique
from hdinfer.data.views import beside
from hdinfer.formula.expansion import expand
from hdinfer.formula.spans import WideColumns
from hdinfer.formula.terms import Formula, Term, columns_of, smooth_name, term_name
from hdinfer.inputs.alignment import Alignment
from hdinfer.inputs.candidate_terms import CandidateTerms
from hdinfer.inputs.leaks import agree_where_observed
from hdinfer.inputs.matrices import Matrix, as_matrix, is_annotated
from hdinfer.inputs.related import Related
from hdinfer.matching.identity import Identity, are_row_numbers, is_default
from hdinfer.matching.rows import Match

#: What may be a name between backticks or in Q("...").
_QUOTED = re.compile(r"""(?<=[`"'])[^`"']+(?=[`"'])""")
#: The block of the candidates that are not in the matrix.
_OTHER_BLOCK = "(not in the matrix)"


def table_and_matrix(data: Data, candidates: Data, layer_name: str | None = None) -> tuple[Data, Matrix | None]:
    """An AnnData is both, unless there are other candidates."""
    if is_annotated(data):
        own = as_matrix(data, "data", layer_name if candidates is None else None)
        if candidates is None:
            return own.row_table, own
        data = own.row_table
    if is_data_array(candidates) and is_pandas(data):
        candidates = samples_first({"data": data, "candidates": candidates})["candidates"]
    return data, None if candidates is None else as_matrix(candidates, "candidates", layer_name)


def with_columns(table: Table, matrix: Matrix, names: Sequence[str], places: Array) -> Table:
    """The table with some of the matrix's columns, which replace any of their names."""
    return table.with_columns(matrix.frame(names, places)) if names else table


def with_matrix_terms(terms: CandidateTerms, matrix: Matrix, rows: Array, columns: Array) -> CandidateTerms:
    """Some terms, and after them columns of the matrix, which stay where they are."""
    names = [matrix.names[column] for column in columns.tolist()]
    if not set(terms.names).isdisjoint(names):
        check_unique(terms.names + names)
    source = beside(terms.source, matrix.read(rows, columns))
    return described(replace(terms, source=source, names=terms.names + names), matrix, len(names))


def described(terms: CandidateTerms, matrix: Matrix, count: int) -> CandidateTerms:
    """The terms with what the matrix knows, of which the last `count` are columns."""
    return replace(
        terms,
        n_genotypes=0 if matrix.coding is None else count,
        is_paired=matrix.coding == "both" and count > 0,
        coding=matrix.coding,
        variants=matrix.variants,
        notes=matrix.notes,
    )


def matrix_blocks(related: Related, matrix: Matrix, names: list[str]) -> Data:
    """`blocks=` for the candidates `names`: by default the chromosomes, or else labels for the matrix's columns."""
    blocks = related.blocks
    if blocks is None and related.is_auto and matrix.variants is not None:
        blocks = matrix.variants["chromosome"].to_numpy(dtype=object)
    blocks = pd.Series(blocks) if isinstance(blocks, Mapping) else blocks
    if np.ndim(blocks) != 1:
        return blocks
    columns = np.array([matrix.positions.get(name, -1) for name in names], dtype=np.intp)
    if (labels := row_labels(blocks)) is not None and not are_row_numbers(labels):
        others = {names[term] for term in np.flatnonzero(columns < 0)}.difference(as_text(labels))
        return pd.concat([blocks, pd.Series(_OTHER_BLOCK, sorted(others))]) if others and is_pandas(blocks) else blocks
    if len(blocks) != len(matrix.names):
        return blocks
    own = np.asarray(blocks, dtype=object)[columns]
    if related.blocks is None and len(set(own[columns >= 0])) < 2:
        return None
    return np.where(columns < 0, _OTHER_BLOCK, own)


class Join:
    """`table` gains the columns of the matrix that have a role other than that of a plain candidate.

    Without a matrix, it is just the table.
    """

    def __init__(self, table: Table, rows: Identity, matrix: Matrix | None) -> None:
        if matrix is not None and not matrix.names:
            raise ValueError("candidates has no columns.")
        self.table, self.matrix, self._own = table, matrix, table
        self.alignment = Alignment(rows)
        #: None without a matrix, or if it came with the table, as that of an AnnData does.
        self.match: Match | None = None
        if matrix is not None and matrix.obs is not table.frame:
            self.match = self.alignment.match(matrix.identity("candidates"), is_wide=True)
        #: The matrix's row for each of the table's, or -1.
        self._places = np.arange(len(table)) if self.match is None else self.match.places
        #: Names that both have, and that mean the table's column.
        self.shadowed: set[str] = set()
        self._irregular = set() if matrix is None else matrix.irregular

    def by_name(self, options: Mapping[str, Data]) -> dict[str, Data]:
        """The options, with its name in place of a column that was cut from a matrix whose rows have another order."""
        source = None if self.matrix is None or self.match is None or self.match.is_in_order else self.matrix.table

        def is_its_column(value: Data) -> bool:
            if source is None or not isinstance(value, pd.Series) or value.name in self._own.positions:
                return False
            return is_default(value.index) and value.name in source.positions and value.equals(source.frame[value.name])

        return {role: value.name if is_its_column(value) else value for role, value in options.items()}

    def look_up(self, names: Iterable[str]) -> Table:
        """The table, with those of the names that only the matrix has."""
        if self.matrix is not None:
            absent = [name for name in dict.fromkeys(names) if name not in self.table.positions]
            self.matrix = self.matrix.answering_to(absent)
            self._add([name for name in absent if name in self.matrix.positions])
        return self.table

    def matched(self, rows: Array | None, missing: str) -> Array | None:
        """Those of the `rows` that the matrix has too. None stands for all."""
        own = np.arange(len(self.table)) if rows is None else rows
        places = self._places[own]
        if self.match is None or (places >= 0).all():
            return rows
        if missing == "raise" or (places < 0).all():
            self.match.require("Leave those rows out, or add them to the candidates.", own)
        warn(f"{self.match.lacking(own)} They were dropped.")
        return own[places >= 0]

    def expand(
        self, text: str, reserved: list[str], namespace: Mapping[str, Any], *, on_left: bool, index: str | None = None
    ) -> Formula:
        """The formula's terms, in which a run of the matrix's columns has one. `on_left` is the side of those."""
        if self.matrix is None:
            return expand(text, self.table.names, reserved, namespace, index=index)
        matrix = self.matrix = self.matrix.answering_to(_QUOTED.findall(text))
        wide = WideColumns(matrix.names, matrix.positions, self._irregular, on_left)
        ids = [] if self.match is None else list(map(str, self.match.id_columns))
        formula = expand(text, self._own.names, [*reserved, *ids], namespace, wide, index)
        wide_side, other_side = formula.candidates, formula.responses
        if on_left:
            wide_side, other_side = other_side, wide_side
        others = [term for term in wide_side if not self._is_plain(term, formula)]
        used = dict.fromkeys(columns_of(chain(others, other_side, formula.kept, formula.constant, formula.groups)))
        self.shadowed = {name for name in self._own.names if name in matrix.positions and name not in formula.spans}
        self.shadowed.intersection_update([*used, *reserved])
        self._warn_of_shadowed(matrix, ids)
        self._add([name for name in used if name in formula.spans and name not in reserved])
        if matrix.table is not None:
            firsts = formula.swept.intersection(formula.spans, (term[0] for term in wide_side))
            swept = (formula.spans[name] for name in firsts)
            matrix.table.check_no_row_numbers(matrix.table.names[column] for column in chain.from_iterable(swept))
        paired = set(used).intersection(formula.spans) if matrix.coding == "both" else set()
        return replace(formula, swept=formula.swept.intersection(used), paired=paired)

    def split(self, terms: list[Term], formula: Formula) -> tuple[list[Term], Array]:
        """The terms to code from the table, and the matrix's columns that the others are."""
        if self.matrix is None:
            return terms, np.empty(0, dtype=np.intp)
        spans = (formula.spans[str(term[0])] for term in terms if self._is_plain(term, formula))
        others = [term for term in terms if not self._is_plain(term, formula)]
        return others, np.fromiter(chain.from_iterable(spans), dtype=np.intp)

    def with_terms(self, terms: CandidateTerms, rows: Array | None, columns: Array) -> CandidateTerms:
        """Add the matrix's `columns`, for some of the table's rows."""
        if self.matrix is None:
            return terms.noted(self.alignment.notes)
        terms = with_matrix_terms(terms, self.matrix, self._places if rows is None else self._places[rows], columns)
        variants = terms.variants
        if variants is not None and self.shadowed:
            variants = variants.drop(list(self.shadowed))
        return replace(terms, variants=variants).noted(self.alignment.notes)

    def reads(self, terms: list[Term], formula: Formula) -> dict[str, list[str]]:
        """The columns of the matrix that each term is computed from."""
        names = ((smooth_name if term in formula.smooth else term_name)(term) for term in terms)
        read = ([name for name in columns_of([term]) if name in formula.spans] for term in terms)
        return dict(zip(names, read, strict=True))

    def _is_plain(self, term: Term, formula: Formula) -> bool:
        return len(term) == 1 and term[0] in formula.spans and term[0] not in self._irregular

    def _add(self, names: list[str]) -> None:
        assert self.matrix is not None
        self.table = with_columns(self.table, self.matrix, names, self._places)

    def _warn_of_shadowed(self, matrix: Matrix, ids: list[str]) -> None:
        names = sorted(self.shadowed - self._irregular - set(ids))
        theirs = Table(matrix.frame(names, self._places))
        numeric = filter(self._own.is_numeric, names)
        same = {name for name in numeric if agree_where_observed(self._own.numbers([name]), theirs.numbers([name]))}
        if differing := [name for name in names if name not in same]:
            warn(
                f"Both data and candidates have {listing(differing)}, with other values. The name means the column of "
                "data, and that of candidates takes no part. To use both, rename one."
            )
