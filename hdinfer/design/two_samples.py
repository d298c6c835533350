"""The data of a two-sample test: two matrices, or a formula with a grouping column."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Array, Data
from hdinfer.design.arguments import (
    as_array,
    as_table,
    caller_namespace,
    column_names,
    named_table,
    needs_table,
    subset_rows,
)
from hdinfer.design.inputs import CandidateTerms
from hdinfer.design.labels import as_text, column_labels, is_data_array, named_dimensions, positions_by_name, row_labels
from hdinfer.design.leaks import separating_columns
from hdinfer.design.missing import LACKING, complete_candidates, omissions
from hdinfer.design.moments import Moments, column_moments
from hdinfer.design.sources import DenseSource, Source, as_source, stack
from hdinfer.formula.coding import TermCoder, factor_values
from hdinfer.formula.frames import is_table
from hdinfer.formula.table import Table
from hdinfer.formula.terms import Factor, Term, expand, term_name

#: A variance needs two values.
_MIN_VALUES = 2


class TwoSamples:
    """Variables and the group of each row, 0 or 1. Rows whose label is given as NaN are dropped."""

    #: The column coordinate of samples that were DataArrays.
    coordinate: list[str] | None = None

    def __init__(self, terms: CandidateTerms, labels: Array, groups: tuple[str, str], by: str, missing: str) -> None:
        lacking = None if missing == "raise" else (LACKING, partial(_lacking_columns, terms.source, labels))
        self.variables, rows, self.excluded = complete_candidates(terms, [(by, labels)], missing, unfit=lacking)
        self.groups, self.notes = groups, omissions(len(labels) - len(rows), self.excluded, self.variables)
        self.labels = labels[rows].astype(np.intp)
        first, second = np.bincount(self.labels, minlength=2)
        if min(first, second) < _MIN_VALUES:
            raise ValueError(f"Too few rows: each group needs at least 2, and they have {first} and {second}.")
        if not self.variables.n_usable:
            raise ValueError("Every variable is constant or missing in one group, so there is nothing to test.")
        self.names = terms.names
        if (found := separating_columns(labels, terms.source, self.variables.moments, rows)).size:
            warn(
                f"Each group has a single value of {listing(self.names[column] for column in found)}. "
                "If that is the response that defines the groups, remove it: it differs by construction."
            )

    @classmethod
    def from_matrices(cls, x1: Data, x2: Data, names: Sequence[str] | None, missing: str) -> "TwoSamples":
        x1, x2 = _variables_across(x1, x2)
        (first, first_names), (second, second_names) = _read_sample(x1, "x1"), _read_sample(x2, "x2")
        if first_names and second_names and first_names != second_names:
            if lonely := sorted(set(first_names) ^ set(second_names)):
                hint = " If rows are variables, transpose both." if first.shape[0] == second.shape[0] else ""
                raise ValueError(f"x1 and x2 must have the same columns, but only one has {listing(lonely)}.{hint}")
            second = DenseSource(second.take(pd.Index(second_names).get_indexer(first_names)))
        first_labels, second_labels = first_names or _coordinate(x1), second_names or _coordinate(x2)
        if second_labels and not (first_names and second_names) and first.shape[1] == second.shape[1]:
            order = positions_by_name(pd.Index(second_labels), first_labels, "the columns of x2", "those of x1")
            if order is not None and is_data_array(x2):
                second = _read_sample(x2[:, order], "x2")[0]
            elif order is not None:
                second, second_names = DenseSource(second.take(order)), first_labels
        if first.shape[1] != second.shape[1]:
            flipped = set(first.shape) & set(second.shape)
            hint = " It looks as if a sample is transposed: rows must be observations." if flipped else ""
            raise ValueError(f"x1 has {first.shape[1]:,} columns but x2 has {second.shape[1]:,}.{hint}")
        own = first_labels or second_labels
        names = column_names(names if names is not None else first_names or second_names, first.shape[1], own)
        labels = np.repeat([0.0, 1.0], [first.shape[0], second.shape[0]])
        samples = cls(CandidateTerms(stack(first, second), names), labels, ("x1", "x2"), "group", missing)
        samples.coordinate = None if first_names or second_names else own
        return samples

    @classmethod
    def from_formula(cls, text: str, data: Data, groups: Data, subset: Data, missing: str) -> "TwoSamples":
        table, index = as_table(data), row_labels(data)
        if index is not None and not index.equals(table.frame.index):
            table = Table(table.frame.set_axis(index))
        if subset is not None:
            table = Table(table.frame, subset_rows(table.frame, subset))
        formula = expand(text, table.names, (), caller_namespace())
        by, factor = _grouping_column([] if formula.kept or formula.constant else formula.candidates)
        column = factor_values(factor, table)
        levels = _two_levels(column.cat.categories.tolist(), by, groups)
        column = column.astype(object)
        # Rows are taken group by group, so that a seed draws the same resamples as it does for two matrices.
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


def _lacking_columns(source: Source, labels: Array, moments: Moments, rows: Array | None) -> Array:
    """The columns whose gaps leave a group too few values. Imputing those would make up a mean for the group."""
    rows = np.arange(len(labels)) if rows is None else rows
    lacking = np.zeros(source.shape[1], dtype=bool)
    for group in (0, 1):
        members = rows[labels[rows] == group]
        most_gaps = len(members) - _MIN_VALUES
        if most_gaps >= 0 and ((moments.n_missing > most_gaps) & (moments.spread > 0)).any():
            lacking |= column_moments(source, members).n_missing > most_gaps
    return np.flatnonzero(lacking & (moments.spread > 0))


def _variables_across(x1: Data, x2: Data) -> tuple[Data, Data]:
    """Transpose a DataArray that has down its rows what the other sample has across its columns."""

    def is_swapped(sample: Data, other: Data) -> bool:
        if not is_data_array(sample) or sample.ndim != 2:
            return False
        name, down, across = named_dimensions(sample)[0], row_labels(sample), column_labels(other)
        if name is not None and [name] == named_dimensions(other)[1:]:
            return True
        if down is None or across is None or down.dtype.kind != "O":
            return False
        return set(as_text(down)) == set(as_text(across)) != set(_coordinate(sample) or ())

    if is_swapped(x2, x1):
        return x1, x2.T
    return (x1.T, x2) if is_swapped(x1, x2) else (x1, x2)


def _coordinate(data: Data) -> list[str] | None:
    labels = column_labels(data) if is_data_array(data) else None
    return None if labels is None else as_text(labels)


def _read_sample(data: Data, role: str) -> tuple[Source, list[str] | None]:
    if not needs_table(data):
        return as_source(as_array(data), role), None
    table = named_table(data, "x")
    table.check_no_row_numbers(table.names)
    return DenseSource(table.numbers(table.names)), table.names if is_table(data) else None


def _grouping_column(terms: list[Term]) -> tuple[str, Factor]:
    if len(terms) == 1 and len(terms[0]) == 1:
        (factor,) = terms[0]
        if isinstance(factor, str):
            return factor, factor
        if len(factor.columns) == 1 and factor.name.startswith("C(") and factor.name.count("(") == 1:
            return factor.columns[0], factor
    raise ValueError("The right of '~' must be one grouping column, as in 'gene_* ~ group'.")


def _two_levels(levels: list[object], by: str, groups: Data) -> list[object]:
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
