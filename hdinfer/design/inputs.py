"""Bring a formula with its table, or separate arrays, into one form with aligned rows."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdinfer._messages import listing
from hdinfer._typing import Array, Data
from hdinfer.design.sources import DenseSource, Source, as_source, is_dask
from hdinfer.formula.coding import CodedTerm, TermCoder
from hdinfer.formula.table import Table, as_frame, check_unique, is_table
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


def caller_namespace() -> dict[str, Any]:
    """The variables of the first frame outside the package, which a formula's code may use."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "hdinfer":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def read_formula(text: str, data: Data, subset: Data, side: Mapping[str, Data]) -> Inputs:
    table = Table(data)
    side = {role: value for role, value in side.items() if value is not None}
    _check_rows({"data": table.frame} | {k: v for k, v in side.items() if not isinstance(v, str)})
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
    row_labels = _check_rows({"endog": endog, "exog": exog} | given)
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


def subset_rows(frame: pd.DataFrame, subset: Data) -> Array:
    """Positions of the rows that a mask or a list of row labels picks, as in statsmodels."""
    given = np.asarray(subset)
    if given.shape == (len(frame),) and given.dtype.kind in "iuf" and len(frame) > 2 and np.isin(given, (0, 1)).all():
        raise ValueError("subset holds 0s and 1s, which would be read as row labels. For a mask, pass subset == 1.")
    try:
        return pd.Series(np.arange(len(frame)), index=frame.index).loc[subset].to_numpy()
    except (KeyError, IndexError, AttributeError, pd.errors.IndexingError) as problem:
        raise ValueError(f"subset must be a mask over the rows or a list of row labels: {problem}") from None


def named_table(data: Data, prefix: str) -> Table:
    """A table of `data` in which unnamed columns are called prefix1, prefix2 and so on."""
    if is_table(data) and not (isinstance(data, pd.Series) and data.name is None):
        return Table(data)
    if isinstance(data, pd.Series | pd.Categorical | pd.Index):
        return Table(pd.Series(data).to_frame(f"{prefix}1"))
    dense = data.toarray() if sparse.issparse(data) else data
    frame = pd.DataFrame(dense if isinstance(dense, np.ma.MaskedArray) else np.asarray(dense))
    return Table(frame.set_axis(default_names(prefix, frame.shape[1]), axis=1))


def read_vector(data: Data, role: str) -> Array:
    table = named_table(data, role)
    if len(table.names) != 1:
        raise ValueError(f"{role} must be one column; got {len(table.names)}.")
    return table.numbers(table.names)[:, 0]


def default_names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def column_names(given: Sequence[str] | None, count: int) -> list[str]:
    if given is None:
        return default_names("x", count)
    names = [str(name) for name in given]
    if len(names) != count:
        raise ValueError(f"exog_names has {len(names):,} names for {count:,} columns.")
    check_unique(names)
    return names


def needs_table(data: Data) -> bool:
    """Whether `data` has names or mixed contents, so that it cannot be read in place as a matrix."""
    if is_table(data):
        return True
    return not (is_dask(data) or sparse.issparse(data)) and np.asarray(data).dtype.kind in "OUS"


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


def _check_rows(parts: Mapping[str, Data]) -> pd.Index:
    """The row labels that all parts share."""
    shapes = {role: np.shape(as_frame(part) if is_table(part) else part) for role, part in parts.items()}
    first = next(iter(shapes))
    for role, shape in shapes.items():
        if not 1 <= len(shape) <= 2:
            raise ValueError(f"{role} must be a vector or a matrix with one row per sample; got shape {shape}.")
        if shape[0] != shapes[first][0] and shape[0] == shape[0]:  # Dask reports unknown sizes as NaN.
            flipped = (
                role if shapes[first][0] in shape else first if shape[0] in shapes[first] and shape[0] > 1 else None
            )
            hint = f" It looks as if {flipped} is transposed: rows must be samples." if flipped else ""
            raise ValueError(f"{first} has {shapes[first][0]:,} rows but {role} has {shape[0]:,}.{hint}")
    labelled = [(role, part.index) for role, part in parts.items() if isinstance(part, pd.DataFrame | pd.Series)]
    for role, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise ValueError(
                f"The row indexes of {labelled[0][0]} and {role} differ, so their rows may not belong together. "
                "Align them with .loc or .reindex, or pass .to_numpy() to match by position."
            )
    return labelled[0][1] if labelled else pd.RangeIndex(shapes[first][0])
