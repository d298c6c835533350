"""The data of a two-sample test: two matrices, or a formula with a grouping column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdinfer._messages import listing
from hdinfer._typing import Array, Data
from hdinfer.design.arguments import (
    caller_namespace,
    column_names,
    named_table,
    needs_table,
    subset_rows,
)
from hdinfer.design.inputs import CandidateTerms
from hdinfer.design.missing import complete_candidates, omissions
from hdinfer.design.sources import DenseSource, Source, as_source, stack
from hdinfer.formula.coding import TermCoder
from hdinfer.formula.table import Table, is_table
from hdinfer.formula.terms import Term, expand, term_name


class TwoSamples:
    """The rows of group 1 above those of group 2. `labels` is 0, 1, or NaN where the group is unknown."""

    def __init__(self, terms: CandidateTerms, labels: Array, groups: tuple[str, str], by: str, missing: str) -> None:
        self.variables, rows, self.excluded = complete_candidates(terms, [(by, labels)], missing)
        self.groups, self.notes = groups, omissions(len(labels) - len(rows), self.excluded, self.variables)
        self.n1 = int(np.sum(labels[rows] == 0))
        if min(self.n1, len(rows) - self.n1) < 2:
            raise ValueError(
                f"Too few rows: each group needs at least 2, and they have {self.n1} and {len(rows) - self.n1}."
            )
        if not self.variables.n_usable:
            raise ValueError("Every variable is constant, so there is nothing to test.")
        self.names = terms.names

    @classmethod
    def from_matrices(cls, x1: Data, x2: Data, names: Sequence[str] | None, missing: str) -> "TwoSamples":
        (first, first_names), (second, second_names) = _read_sample(x1, "x1"), _read_sample(x2, "x2")
        if first_names and second_names and first_names != second_names:
            if lonely := sorted(set(first_names) ^ set(second_names)):
                hint = " If rows are variables, transpose both." if first.shape[0] == second.shape[0] else ""
                raise ValueError(f"x1 and x2 must have the same columns, but only one has {listing(lonely)}.{hint}")
            second = DenseSource(second.take(pd.Index(second_names).get_indexer(first_names)))
        if first.shape[1] != second.shape[1]:
            flipped = set(first.shape) & set(second.shape)
            hint = " It looks as if a sample is transposed: rows must be observations." if flipped else ""
            raise ValueError(f"x1 has {first.shape[1]:,} columns but x2 has {second.shape[1]:,}.{hint}")
        names = column_names(names if names is not None else first_names or second_names, first.shape[1])
        labels = np.repeat([0.0, 1.0], [first.shape[0], second.shape[0]])
        return cls(CandidateTerms(stack(first, second), names), labels, ("x1", "x2"), "group", missing)

    @classmethod
    def from_formula(cls, text: str, data: Data, groups: Data, subset: Data, missing: str) -> "TwoSamples":
        table = Table(data)
        if subset is not None:
            table = Table(table.frame.iloc[subset_rows(table.frame, subset)])
        formula = expand(text, table.names, (), caller_namespace())
        by = _grouping_column([] if formula.kept or formula.constant else formula.candidates)
        levels = _two_levels(table, by, groups)
        column = table.column(by).astype(object)
        masks = [*(column.isin([level]) for level in levels), column.isna()]
        positions = [np.flatnonzero(mask) for mask in masks]
        labels = np.repeat([0.0, 1.0, np.nan], list(map(len, positions)))

        table.check_no_row_numbers(formula.swept)
        names = [term_name(term) for term in formula.responses]
        if all(len(term) == 1 and isinstance(term[0], str) for term in formula.responses):
            matrix = table.numbers(names)
        else:
            coder = TermCoder(table, formula)
            coded = [coder.code(term) for term in formula.responses]
            names, matrix = ([label for term, _ in coded for label in term.labels], np.hstack([v for _, v in coded]))
        terms = CandidateTerms(DenseSource(matrix[np.concatenate(positions)]), names)
        return cls(terms, labels, (f"{by}={levels[0]}", f"{by}={levels[1]}"), by, missing)


def _read_sample(data: Data, role: str) -> tuple[Source, list[str] | None]:
    if not needs_table(data):
        return as_source(data, role), None
    table = named_table(data, "x")
    table.check_no_row_numbers(table.names)
    return DenseSource(table.numbers(table.names)), table.names if is_table(data) else None


def _grouping_column(terms: list[Term]) -> str:
    if len(terms) == 1 and len(terms[0]) == 1:
        (factor,) = terms[0]
        if isinstance(factor, str):
            return factor
        if len(factor.columns) == 1 and factor.name.startswith("C(") and factor.name.count("(") == 1:
            return factor.columns[0]
    raise ValueError("The right of '~' must be one grouping column, as in 'gene_* ~ group'.")


def _two_levels(table: Table, by: str, groups: Data) -> list[object]:
    levels = table.levels(by)
    table.check_not_padded(by)
    if groups is None:
        if len(levels) != 2:
            remedy = f" Pick two, as in groups={tuple(levels[:2])!r}." if len(levels) > 2 else ""
            raise ValueError(f"{by!r} must have two levels, but has {len(levels)}: {listing(levels, 12)}.{remedy}")
        return levels
    chosen = list(groups) if np.ndim(groups) == 1 else []
    if len(chosen) != 2 or chosen[0] == chosen[1] or not all(level in levels for level in chosen):
        raise ValueError(
            f"groups must be two different levels of {by!r}, which has {listing(levels, 12)}; got {groups!r}."
        )
    return chosen
