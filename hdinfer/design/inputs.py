"""Bring a formula with its table, or separate arrays, into one form with aligned rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Array, Data
from hdinfer.design.annotated import match_parts, named_matrix, set_apart
from hdinfer.design.arguments import (
    as_array,
    as_table,
    caller_namespace,
    column_names,
    named_table,
    needs_table,
    read_vector,
    shared_rows,
    subset_rows,
)
from hdinfer.design.candidate_terms import CandidateTerms, code_candidates
from hdinfer.design.columns import Columns
from hdinfer.design.joined import Join, matrix_blocks, table_and_matrix, with_matrix_terms
from hdinfer.design.labels import as_text, column_labels, is_data_array, named_dimensions, row_labels, samples_first
from hdinfer.design.leaks import check_not_response, is_recoding
from hdinfer.design.matrices import Matrix, as_matrix, check_not_path, is_annotated
from hdinfer.design.new_matrices import FittedMatrix
from hdinfer.design.related_inputs import Related, cluster_argument, given_clusterings, named_clusterings, read_kinship
from hdinfer.design.responses import Responses
from hdinfer.design.sources import DenseSource, as_source
from hdinfer.design.times import Strata, labels_as_values, read_strata, read_times
from hdinfer.formula.coding import CodedTerm, TermCoder, factor_values
from hdinfer.formula.frames import is_table
from hdinfer.formula.survival import split_survival
from hdinfer.formula.table import Table, check_unique, unknown_column
from hdinfer.formula.terms import Formula, Term, columns_of, term_name


@dataclass(frozen=True)
class KeptTerm:
    """A term that is always in the model. A `constant` one gets no spline."""

    coded: CodedTerm
    values: Array
    constant: bool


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
    #: The labels of the rows as they were given, and the positions of those that subset= and matching left.
    given_labels: pd.Index
    positions: Array
    columns: Columns
    #: Whether the candidates came apart from the responses, and so may hold a copy of one.
    from_arrays: bool = False
    #: The role of each name that came with values, and so may be that of a column they were computed from.
    namesakes: dict[str, str] = field(default_factory=dict)
    related: Related = field(default_factory=Related)
    strata: Strata | None = None


def read_formula(
    text: str, data: Data, wide: Data, subset: Data, side: Mapping[str, Data], related: Related, missing: str
) -> Inputs:
    """`wide` is the option `candidates=`."""
    data, matrix = table_and_matrix(data, wide)
    table = as_table(data)
    side = labels_as_values({role: value for role, value in side.items() if value is not None}, len(table))
    strata_names = _as_names(side.get("strata"))
    strata_values = side.pop("strata") if strata_names is not None else side.get("strata")
    result_labels, labels = table.frame.index, row_labels(data)
    has_coordinate = labels is not None and not labels.equals(result_labels)
    given = {role: value for role, value in side.items() if not isinstance(value, str)}
    cluster = cluster_argument(related.cluster, len(table))
    is_given = cluster is not None and not isinstance(cluster, list)
    shared_rows({"data": data if has_coordinate else table.frame} | given | ({"cluster": cluster} if is_given else {}))
    if has_coordinate:
        table = Table(table.frame.set_axis(labels))
    side.pop("strata", None)
    join = Join(table, labels, matrix)
    options = [value for value in side.values() if isinstance(value, str)]
    table = join.look_up([*options, *(strata_names or ()), *(() if is_given else cluster or ())])
    vectors = {
        role: table.numbers([value])[:, 0] if isinstance(value, str) else read_vector(value, role)
        for role, value in side.items()
    }
    side_names = {role: _source_column(value, vectors[role], table) for role, value in side.items()}
    clusterings = (
        given_clusterings(cluster, table) if is_given else named_clusterings(table, [[n] for n in cluster or ()])
    )
    strata, namespace = None, caller_namespace()
    if strata_values is not None:
        strata, vectors["strata"] = read_strata(strata_values, strata_names, table)
    rows = join.matched(None if subset is None else subset_rows(table.frame, subset), missing)
    kinship = read_kinship(related.kinship, join.labels, len(table), rows)
    reserved = [*filter(None, side_names.values()), *(strata.columns if strata else ())]
    reserved += [one.name for one in clusterings if one.is_named]
    formula = join.expand(text, reserved, namespace, on_left=False)
    table = join.table
    if rows is not None:
        clusterings = [one.on(rows) for one in clusterings]
        table, vectors = Table(table.frame, rows), {k: v[rows] for k, v in vectors.items()}
    formula, times, stratifiers = split_survival(formula, table, namespace)
    clusterings += named_clusterings(table, formula.groups)
    if stratifiers and strata:
        raise ValueError("Give the strata once: with strata() in the formula, or as strata=.")
    if stratifiers:
        strata, vectors["strata"] = read_strata(None, stratifiers, table)
    coder = TermCoder(table, formula)
    kept = _code_kept(coder, formula)
    responses, entry = (
        read_times(times, table, join.table) if times else (_code_responses(table, formula.responses, formula), {})
    )
    vectors |= entry
    own, wide_columns = join.split(formula.candidates, formula)
    candidates = join.with_terms(code_candidates(table, coder, replace(formula, candidates=own)), rows, wide_columns)
    if matrix is None:
        columns, blocks = _formula_columns(table, formula, candidates), related.blocks
    else:
        reads = join.reads([*own, *formula.kept, *formula.constant], formula)
        columns = Columns(candidates.names, matrix=FittedMatrix.of(matrix, join.shadowed, reads))
        blocks = matrix_blocks(related, matrix, candidates.names)
    return Inputs(
        responses=responses,
        candidates=candidates,
        kept=kept,
        intercept=formula.intercept,
        side=vectors,
        side_names=dict.fromkeys(vectors) | side_names,
        given_labels=result_labels,
        positions=np.arange(len(result_labels)) if rows is None else np.arange(len(result_labels))[rows],
        columns=columns,
        from_arrays=matrix is not None,
        related=Related(None, kinship, blocks, clusterings),
        strata=strata,
    )


def read_arrays(
    endog: Data,
    exog: Data,
    keep: Data,
    const: Data,
    exog_names: Sequence[str] | None,
    side: Mapping[str, Data],
    related: Related,
    *,
    timed: bool = False,
) -> Inputs:
    """`keep`, `const` and the `side` options each hold values, or name columns of `exog`.

    With `timed`, the columns of `endog` are the arguments of Surv().
    """
    if side.get("strata") is not None:
        side = labels_as_values(dict(side), len(named_table(endog, "y")))
    cluster = None if related.cluster is None else cluster_argument(related.cluster, len(named_table(endog, "y")))
    roles = {"keep": keep, "const": const, "cluster": cluster, **side}
    roles = {role: value for role, value in roles.items() if value is not None}
    named = {role: _as_names(value) for role, value in roles.items() if _as_names(value) is not None}
    given = {role: value for role, value in roles.items() if role not in named}
    reserved = list(dict.fromkeys(name for names in named.values() for name in names or ()))
    check_not_path(exog, "exog")
    if is_annotated(exog):
        given = samples_first({"endog": endog} | given)
        matrix = named_matrix(as_matrix(exog, "exog"), exog_names)
        places, result_labels, labels = match_parts(given, matrix)
        candidates, others, columns = _read_annotated(matrix, places, reserved)
        blocks, paired = matrix_blocks(related, matrix, candidates.names), set()
        if matrix.coding == "both":
            paired = set(reserved) - set(matrix.row_table.columns)
    else:
        given = samples_first({"endog": endog, "exog": exog} | given)
        result_labels = shared_rows(given)
        labels = next((own for part in given.values() if (own := row_labels(part)) is not None), None)
        candidates, others, columns = _read_exog(given["exog"], exog_names, reserved)
        blocks, paired = related.blocks, set()
    endog = given["endog"]

    def table_of(role: str) -> Table:
        return Table(others[named[role]]) if role in named else named_table(given[role], role)

    kept: list[KeptTerm] = []
    namesakes: dict[str, str] = {}
    for role in ("keep", "const"):
        if role in roles:
            table = table_of(role)
            terms: list[Term] = [(name,) for name in table.names]
            formula = Formula([], [], *((terms, []) if role == "keep" else ([], terms)), True, set())
            kept += _code_kept(TermCoder(table, replace(formula, paired=paired)), formula)
            if role in given:
                namesakes |= dict.fromkeys(filter(table.is_numeric, _own_names(given[role])), role)
    hidden = set(candidates.hidden)
    visible = [name for term, name in enumerate(candidates.names) if term not in hidden]
    check_unique([*visible, *(term.coded.name for term in kept)])
    table = named_table(endog, "y")
    if timed:
        responses, entry = read_times(table.names, table, table)
    else:
        terms = [(name,) for name in table.names]
        responses, entry = _code_responses(table, terms, Formula([], [], [], [], True, set())), {}
    response_names = _own_names(endog)[len(entry) :]
    for term in kept:
        check_not_response(term.coded.name, term.values, responses.values, response_names)
    vectors = {role: read_vector(table_of(role).frame, role) for role in side if role in roles.keys() - {"strata"}}
    side_names = {role: roles[role] if isinstance(roles[role], str) else None for role in vectors}
    strata, vectors = None, vectors | entry
    if "strata" in roles:
        strata, vectors["strata"] = read_strata(given.get("strata"), named.get("strata"), Table(others))
    # Without a column to check it against, a Series' name is trusted only for the index, which prediction checks.
    if isinstance(index := given.get("index"), pd.Series) and index.name is not None:
        name = side_names["index"] = str(index.name)
        if name not in candidates.names:
            namesakes[name] = "index"
        elif not _holds(candidates, name, vectors["index"]):
            side_names["index"] = None
    clusterings = []
    if "cluster" in named:
        clusterings = named_clusterings(table_of("cluster"), [[name] for name in named["cluster"] or ()])
    elif cluster is not None:
        clusterings = given_clusterings(cluster)
    kinship = read_kinship(related.kinship, labels, len(result_labels))
    return Inputs(
        responses=responses,
        candidates=replace(candidates, responses=_terms_named_as_responses(candidates, responses, response_names)),
        kept=kept,
        intercept=True,
        side=vectors,
        side_names=dict.fromkeys(vectors) | side_names,
        given_labels=result_labels,
        positions=np.arange(len(result_labels)),
        columns=columns,
        from_arrays=True,
        namesakes=namesakes,
        related=Related(None, kinship, blocks, clusterings),
        strata=strata,
    )


def _read_exog(
    exog: Data, exog_names: Sequence[str] | None, reserved: list[str]
) -> tuple[CandidateTerms, pd.DataFrame, Columns]:
    """The candidates, a frame with the `reserved` columns, and the layout of all columns."""
    coordinate = column_labels(exog) if is_data_array(exog) else None
    labels, dimensions = None if coordinate is None else as_text(coordinate), named_dimensions(exog)
    if needs_table(exog):
        table = named_table(exog, "x")
        own = table.names if is_table(exog) else labels
        names = table.names if exog_names is None else column_names(exog_names, len(table.names), own)
        table = Table(table.frame.set_axis(names, axis=1))
        others = pd.DataFrame({name: table.column(name) for name in reserved})
        free = set(names) - set(reserved)
        formula = Formula([], [(name,) for name in names if name in free], [], [], True, free)
        candidates = code_candidates(table, TermCoder(table, formula), formula)
    else:
        source = as_source(as_array(exog), "exog")
        names = column_names(exog_names, source.shape[1], labels)
        hidden = pd.Index(names).get_indexer(reserved) if reserved else np.empty(0, dtype=np.intp)
        if (hidden < 0).any():
            raise ValueError(unknown_column(reserved[hidden.argmin()], names))
        candidates = CandidateTerms(source, names, hidden=hidden.tolist())
        others = named_table(source.take(hidden), "x").frame.set_axis(reserved, axis=1) if reserved else pd.DataFrame()
    return candidates, others, Columns(names, labels=labels, dimensions=dimensions)


def _read_annotated(matrix: Matrix, places: Array, reserved: list[str]) -> tuple[CandidateTerms, pd.DataFrame, Columns]:
    """As `_read_exog`, for genotypes or an AnnData, of which `places` are the rows."""
    others, columns, shadowed = set_apart(matrix, places, reserved)
    terms = with_matrix_terms(CandidateTerms(DenseSource(np.empty((len(places), 0))), []), matrix, places, columns)
    return terms, others, Columns(terms.names, matrix=FittedMatrix.of(matrix, shadowed, {}))


def _formula_columns(table: Table, formula: Formula, candidates: CandidateTerms) -> Columns:
    place = table.positions
    places = np.fromiter(map(place.get, candidates.names, repeat(-1)), dtype=np.intp)
    computed = [number for number in candidates.coded if places[number] < 0]
    for number in computed:
        places[number] = max(map(place.__getitem__, columns_of([formula.candidates[number]])), default=len(place))
    return Columns(candidates.names, np.argsort(places, kind="stable"), bool(computed))


def _own_names(data: Data) -> list[str]:
    """The names that columns came with, as opposed to those they are given here."""
    is_named = is_table(data) and not (isinstance(data, pd.Series) and data.name is None)
    return as_table(data).names if is_named else []


def _holds(candidates: CandidateTerms, name: str, vector: Array) -> bool:
    term = candidates.names.index(name)
    return term not in candidates.coded and np.array_equal(candidates.values([term])[:, 0], vector, equal_nan=True)


def _terms_named_as_responses(candidates: CandidateTerms, responses: Responses, names: list[str]) -> list[int]:
    """A shared name is not enough: two assays of the same genes have the same names too."""
    # Frames made from arrays all number their columns from 0.
    places = {name: place for place, name in enumerate(names) if not name.isdigit()}
    shared = [term for term, name in enumerate(candidates.names) if name in places] if places else []
    singles = [term for term in shared if term not in candidates.groups and term not in candidates.hidden]
    columns = zip(singles, candidates.values(singles).T if singles else (), strict=True)
    unrelated = {term for term, x in columns if not is_recoding(responses.values[:, places[candidates.names[term]]], x)}
    if unrelated:
        warn(
            f"exog has columns with the name of a response, but other values: "
            f"{listing(candidates.names[term] for term in sorted(unrelated))}. They stay candidates; "
            "remove them if the response was computed from them."
        )
    return [term for term in shared if term not in unrelated and term not in candidates.hidden]


def _code_kept(coder: TermCoder, formula: Formula) -> list[KeptTerm]:
    roles = [(term, False) for term in formula.kept] + [(term, True) for term in formula.constant]
    return [KeptTerm(*coder.code(term, kept=True), constant) for term, constant in roles]


def _code_responses(table: Table, terms: list[Term], formula: Formula) -> Responses:
    # A two-level response is always coded by contrast, even when the formula drops the intercept.
    coder = TermCoder(table, Formula([], [], [], [], True, formula.swept))
    names = [term_name(term) for term in terms]
    if all(len(term) == 1 and isinstance(term[0], str) and table.is_numeric(term[0]) for term in terms):
        is_flag = len(names) == 1 and pd.api.types.infer_dtype(table.column(names[0])) == "boolean"
        return Responses(table.numbers(names), names, "True" if is_flag else None, [False, True] if is_flag else None)
    columns, event, levels = [], None, None
    for term in terms:
        coded, values = coder.code(term)
        is_factor = all(label.startswith(f"{coded.name}[T.") for label in coded.labels)
        if is_factor and len(terms) == len(term) == 1:
            # The contrasts say which level is the reference.
            codes = values @ np.arange(1, values.shape[1] + 1)
            levels = factor_values(term[0], table).astype(object).groupby(codes).first().tolist()
            if len(levels) > 2:
                return Responses(codes[:, None], names, None, levels, "classes")
        if values.shape[1] != 1:
            raise ValueError(
                f"The response {coded.name!r} has more than two levels or columns "
                f"({listing(coded.labels)}). Recode it as a number or as two levels."
            )
        if is_factor:
            event = coded.labels[0][len(coded.name) + 3 : -1]
        columns.append(values)
    return Responses(np.hstack(columns), names, event if len(terms) == 1 else None, levels)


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
