"""Bring a formula with its table, or separate arrays, into one form with aligned rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdinfer._messages import listing
from hdinfer._typing import Array, Data
from hdinfer.design.arguments import (
    caller_namespace,
    column_names,
    named_table,
    needs_table,
    read_vector,
    shared_rows,
    subset_rows,
)
from hdinfer.design.sources import DenseSource, Source, as_source
from hdinfer.formula.coding import CodedTerm, TermCoder
from hdinfer.formula.table import Table, check_unique
from hdinfer.formula.terms import Formula, Term, expand, term_name, unknown_column


@dataclass(frozen=True)
class KeptTerm:
    """A term that is always in the model. A `constant` one gets no spline."""

    coded: CodedTerm
    values: Array
    constant: bool


@dataclass(frozen=True)
class Responses:
    values: Array
    names: list[str]
    #: The level coded as 1, for a two-level response.
    event: str | None = None


@dataclass(frozen=True)
class CandidateTerms:
    """Raw candidates: one-column terms in `source`, wider ones in `groups` under their term number."""

    source: Source
    names: list[str]
    groups: dict[int, Array] = field(default_factory=dict)
    #: Recipes for the terms that are not just a column.
    coded: dict[int, CodedTerm] = field(default_factory=dict)
    #: Columns of an array that have another role. Masking them saves a copy of the array.
    hidden: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Inputs:
    """Everything a model reads, before rows with gaps are dropped."""

    responses: Responses
    candidates: CandidateTerms
    kept: list[KeptTerm]
    intercept: bool
    #: Per-row options such as index and offset, and the column each came from, if any.
    side: dict[str, Array]
    side_names: dict[str, str | None]
    row_labels: pd.Index


def read_formula(text: str, data: Data, subset: Data, side: Mapping[str, Data]) -> Inputs:
    table = Table(data)
    side = {role: value for role, value in side.items() if value is not None}
    shared_rows({"data": table.frame} | {k: v for k, v in side.items() if not isinstance(v, str)})
    vectors = {
        role: table.numbers([value])[:, 0] if isinstance(value, str) else read_vector(value, role)
        for role, value in side.items()
    }
    side_names = {role: _source_column(value, vectors[role], table) for role, value in side.items()}
    if subset is not None:
        rows = subset_rows(table.frame, subset)
        table, vectors = Table(table.frame.iloc[rows]), {k: v[rows] for k, v in vectors.items()}
    formula = expand(text, table.names, filter(None, side_names.values()), caller_namespace())
    coder = TermCoder(table, formula)
    kept = _code_kept(coder, formula)
    return Inputs(
        responses=_code_responses(table, formula.responses, formula),
        candidates=_code_candidates(table, coder, formula),
        kept=kept,
        intercept=formula.intercept,
        side=vectors,
        side_names=side_names,
        row_labels=table.frame.index,
    )


def read_arrays(
    endog: Data, exog: Data, keep: Data, const: Data, exog_names: Sequence[str] | None, side: Mapping[str, Data]
) -> Inputs:
    """`keep`, `const` and the `side` options each hold values, or name columns of `exog`."""
    roles = {role: value for role, value in {"keep": keep, "const": const, **side}.items() if value is not None}
    named = {role: _as_names(value) for role, value in roles.items() if _as_names(value) is not None}
    given = {role: value for role, value in roles.items() if role not in named}
    row_labels = shared_rows({"endog": endog, "exog": exog} | given)
    reserved = list(dict.fromkeys(name for names in named.values() for name in names or ()))
    candidates, others = _read_exog(exog, exog_names, reserved)

    def table_of(role: str) -> Table:
        return Table(others[named[role]]) if role in named else named_table(given[role], role)

    kept: list[KeptTerm] = []
    for role in ("keep", "const"):
        if role in roles:
            table = table_of(role)
            terms: list[Term] = [(name,) for name in table.names]
            formula = Formula([], [], *((terms, []) if role == "keep" else ([], terms)), True, set())
            kept += _code_kept(TermCoder(table, formula), formula)
    hidden = set(candidates.hidden)
    visible = [name for term, name in enumerate(candidates.names) if term not in hidden]
    check_unique([*visible, *(term.coded.name for term in kept)])
    responses = named_table(endog, "y")
    every_column: list[Term] = [(name,) for name in responses.names]
    return Inputs(
        responses=_code_responses(responses, every_column, Formula([], [], [], [], True, set())),
        candidates=candidates,
        kept=kept,
        intercept=True,
        side={role: read_vector(table_of(role).frame, role) for role in side if role in roles},
        side_names={role: _given_name(role, roles[role]) for role in side if role in roles},
        row_labels=row_labels,
    )


def _read_exog(
    exog: Data, exog_names: Sequence[str] | None, reserved: list[str]
) -> tuple[CandidateTerms, pd.DataFrame]:
    """The candidates, and a frame with the `reserved` columns."""
    if needs_table(exog):
        table = named_table(exog, "x")
        names = table.names if exog_names is None else column_names(exog_names, len(table.names))
        table = Table(table.frame.set_axis(names, axis=1))
        others = pd.DataFrame({name: table.column(name) for name in reserved})
        free = set(names) - set(reserved)
        formula = Formula([], [(name,) for name in names if name in free], [], [], True, free)
        return _code_candidates(table, TermCoder(table, formula), formula), others
    source = as_source(exog, "exog")
    names = column_names(exog_names, source.shape[1])
    if not reserved:
        return CandidateTerms(source, names), pd.DataFrame()
    hidden = pd.Index(names).get_indexer(reserved)
    if (hidden < 0).any():
        raise ValueError(unknown_column(reserved[hidden.argmin()], names))
    others = pd.DataFrame(source.take(hidden), columns=reserved)
    return CandidateTerms(source, names, hidden=hidden.tolist()), others


def _code_candidates(table: Table, coder: TermCoder, formula: Formula) -> CandidateTerms:
    table.check_no_row_numbers(formula.swept.intersection(term[0] for term in formula.candidates))
    names, plain, coded, derived = [], [], {}, {}
    groups: dict[int, Array] = {}
    for number, term in enumerate(formula.candidates):
        factor = term[0]
        if len(term) == 1 and isinstance(factor, str) and table.is_numeric(factor):
            names.append(factor)
            plain.append(factor)
            continue
        coded[number], values = coder.code(term)
        names.append(coded[number].name)
        if values.shape[1] == 1:
            derived[number - len(groups)] = values[:, 0]
        else:
            groups[number] = values
    check_unique(names)
    matrix = table.numbers(plain)
    if derived:
        positions = np.array(list(derived)) - np.arange(len(derived))
        matrix = np.insert(matrix, positions, np.column_stack(list(derived.values())), axis=1)
    return CandidateTerms(DenseSource(matrix), names, groups, coded)


def _code_kept(coder: TermCoder, formula: Formula) -> list[KeptTerm]:
    roles = [(term, False) for term in formula.kept] + [(term, True) for term in formula.constant]
    return [KeptTerm(*coder.code(term, kept=True), constant) for term, constant in roles]


def _code_responses(table: Table, terms: list[Term], formula: Formula) -> Responses:
    # A two-level response is always coded by contrast, even when the formula drops the intercept.
    coder = TermCoder(table, Formula([], [], [], [], True, formula.swept))
    names = [term_name(term) for term in terms]
    if all(len(term) == 1 and isinstance(term[0], str) and table.is_numeric(term[0]) for term in terms):
        is_flag = len(names) == 1 and pd.api.types.infer_dtype(table.column(names[0])) == "boolean"
        return Responses(table.numbers(names), names, "True" if is_flag else None)
    columns, event = [], None
    for term in terms:
        coded, values = coder.code(term)
        if values.shape[1] != 1:
            raise ValueError(
                f"The response {coded.name!r} has more than two levels or columns "
                f"({listing(coded.labels)}). Recode it as a number or as two levels."
            )
        if coded.labels[0].startswith(f"{coded.name}[T."):
            event = coded.labels[0][len(coded.name) + 3 : -1]
        columns.append(values)
    return Responses(np.hstack(columns), names, event if len(terms) == 1 else None)


def _as_names(value: Data) -> list[str] | None:
    if isinstance(value, str):
        return [value]
    is_names = isinstance(value, list | tuple | pd.Index) and all(isinstance(name, str) for name in value)
    return list(value) if is_names else None


def _source_column(value: Data, vector: Array, table: Table) -> str | None:
    """The column that prediction should read. `np.log(data.t)` is still named t, so the values must agree too."""
    name = value if isinstance(value, str) else str(getattr(value, "name", None))
    is_column = name in table.names and table.is_numeric(name)
    return name if is_column and np.array_equal(table.numbers([name])[:, 0], vector, equal_nan=True) else None


def _given_name(role: str, value: Data) -> str | None:
    """Without a table to check it against, a Series' name is trusted only for the index, whose range is checked."""
    if isinstance(value, str):
        return value
    return str(value.name) if role == "index" and isinstance(value, pd.Series) and value.name is not None else None
