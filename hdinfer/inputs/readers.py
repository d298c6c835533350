"""Bring a formula with its table, or separate arrays, into one form with aligned rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

import numpy as np
import pandas as pd

from hdinfer._typing import Array, Data
from hdinfer.data.frames import is_pandas
from hdinfer.data.labels import samples_first
from hdinfer.data.table import Table, check_unique
from hdinfer.design.responses import Responses
from hdinfer.formula.coding import TermCoder
from hdinfer.formula.survival import split_survival
from hdinfer.formula.terms import Formula, Term, columns_of
from hdinfer.inputs.alignment import Alignment, identity_of, subset_rows, taken
from hdinfer.inputs.annotated import named_matrix
from hdinfer.inputs.arguments import as_table, caller_namespace, has_own_names, named_table, with_row_labels
from hdinfer.inputs.candidate_terms import CandidateTerms, code_candidates
from hdinfer.inputs.exog import read_annotated, read_exog, terms_named_as_responses
from hdinfer.inputs.fixed_terms import KeptTerm, check_not_of_index, code_kept, code_responses
from hdinfer.inputs.intake import takes_user_data
from hdinfer.inputs.joined import Join, matrix_blocks, table_and_matrix
from hdinfer.inputs.kinship import read_kinship
from hdinfer.inputs.leaks import check_not_response
from hdinfer.inputs.matrices import as_matrix, check_not_path, is_annotated
from hdinfer.inputs.new_rows.columns import Columns
from hdinfer.inputs.new_rows.matrices import FittedMatrix
from hdinfer.inputs.related import Related, cluster_argument
from hdinfer.inputs.side_options import SideOptions, labels_as_values, names_and_values, read_side
from hdinfer.inputs.times import read_times
from hdinfer.matching.identity import Identity


@dataclass(frozen=True)
class Inputs:
    """Everything a model reads, before rows with gaps are dropped."""

    responses: Responses
    candidates: CandidateTerms
    kept: list[KeptTerm]
    intercept: bool
    options: SideOptions
    #: The kinship and the blocks; the clusters are among the `options`.
    related: Related
    #: The labels and the IDs of the rows that were given, and the positions of those that subset= and matching left.
    given_labels: pd.Index
    identity: Identity
    positions: Array
    columns: Columns
    #: Whether the candidates came apart from the responses, and so may hold a copy of one.
    may_copy_response: bool
    #: The role of each name that came with values, and so may be that of a column they were computed from.
    passed_as_values: dict[str, str] = field(default_factory=dict)


@takes_user_data
def read_formula(
    text: str, data: Data, wide: Data, subset: Data, side: Mapping[str, Data], related: Related, missing: str
) -> Inputs:
    """`wide` is the option `candidates=`."""
    data, matrix = table_and_matrix(data, wide)
    table = as_table(data)
    result_labels = table.frame.index
    table, identity = with_row_labels(table, data)
    side = labels_as_values(side, len(table)) | {"cluster": cluster_argument(related.cluster, len(table))}

    join = Join(table, identity, matrix)
    named, given = names_and_values(side := join.by_name(side))
    side = {**side, **join.alignment.in_order(given)}
    table = join.look_up(chain.from_iterable(named.values()))
    options, namespace = read_side(side, table, table), caller_namespace()
    rows = join.matched(None if subset is None else subset_rows(identity, table.frame.index, subset), missing)
    kinship, notes = read_kinship(related.kinship, join.alignment.rows, join.match, rows)
    formula = join.expand(text, options.columns, namespace, on_left=False, index=options.names.get("index"))
    table = join.table
    if rows is not None:
        table, options = Table(table.frame, rows), options.on(rows)
    formula, times, stratifiers = split_survival(formula, table, namespace)
    options = options.with_formula(table, formula.groups, stratifiers)

    coder = TermCoder(table, formula)
    responses, entry = read_times(times, table, join.table) if times else (code_responses(table, formula), {})
    if "index" in options.vectors:
        check_not_of_index(coder, formula, options.vectors["index"], options.names["index"])
    kept = code_kept(coder, formula, _rows_with_gaps(responses, options.with_vectors(entry), missing))
    own, wide_columns = join.split(formula.candidates, formula)
    candidates = join.with_terms(code_candidates(table, coder, replace(formula, candidates=own)), rows, wide_columns)
    if (matrix := join.matrix) is None:
        columns, blocks = _formula_columns(table, formula, candidates), related.blocks
    else:
        reads = join.reads([*own, *formula.kept, *formula.constant], formula)
        columns = Columns(candidates.names, candidates.names, matrix=FittedMatrix.of(matrix, join.shadowed, reads))
        blocks = matrix_blocks(related, matrix, candidates.names)
    return Inputs(
        responses=responses,
        candidates=candidates.noted(notes),
        kept=kept,
        intercept=formula.intercept,
        options=options.with_vectors(entry),
        related=Related(kinship=kinship, blocks=blocks),
        given_labels=result_labels,
        identity=join.alignment.rows.on(np.arange(len(result_labels))),
        positions=np.arange(len(result_labels)) if rows is None else np.arange(len(result_labels))[rows],
        columns=columns,
        may_copy_response=matrix is not None,
    )


@takes_user_data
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
        side = labels_as_values(side, len(named_table(endog, "y")))
    cluster = None if related.cluster is None else cluster_argument(related.cluster, len(named_table(endog, "y")))
    side = {"cluster": cluster, **side}
    named, given = names_and_values({"keep": keep, "const": const, **side})
    reserved = list(dict.fromkeys(chain.from_iterable(named.values())))
    check_not_path(exog, "exog")
    given = samples_first({"endog": endog} | given | ({} if is_annotated(exog) else {"exog": exog}))
    endog, exog = given.pop("endog"), given.pop("exog", exog)
    alignment = Alignment(identity_of(endog, "endog"))
    given = alignment.in_order(given)
    if is_annotated(exog):
        matrix = named_matrix(as_matrix(exog, "exog"), exog_names).answering_to(reserved)
        wide = alignment.match(matrix.identity("exog"), is_wide=True)
        places = wide.require("Leave those rows out, as from_formula(candidates=) does.")
        candidates, others, columns = read_annotated(matrix, places, reserved)
        blocks = matrix_blocks(related, matrix, candidates.names)
        paired = set(reserved) - set(matrix.row_table.columns) if matrix.coding == "both" else set()
        parts = endog, *given.values()
        own_labels = pd.RangeIndex(len(places)) if matrix.labels is None else matrix.labels[places]
    else:
        wide = alignment.match_part(exog, "exog")
        exog = taken(exog, wide, reserved)
        candidates, others, columns = read_exog(exog, exog_names, reserved)
        blocks, paired = related.blocks, set()
        parts, own_labels = (endog, exog, *given.values()), pd.RangeIndex(len(wide.places))
    result_labels = next((part.index for part in parts if is_pandas(part)), own_labels)

    kept, passed_as_values = _read_kept(named, given, others, paired)
    if kept:
        hidden = set(candidates.hidden)
        visible = [name for term, name in enumerate(candidates.names) if term not in hidden]
        check_unique([*visible, *(term.coded.name for term in kept)])
    responses, entry, response_names = _read_endog(endog, timed)
    for term in kept:
        check_not_response(term.coded.name, term.values, responses.values, response_names)

    options = read_side({role: given.get(role, value) for role, value in side.items()}, Table(others), None)
    # Without a column to check it against, a Series' name is trusted only for the index, which prediction checks.
    if isinstance(index := given.get("index"), pd.Series) and index.name is not None:
        name = options.names["index"] = str(index.name)
        if name not in candidates.names:
            passed_as_values[name] = "index"
        elif not _holds(candidates, name, options.vectors["index"]):
            options.names["index"] = None
    kinship, notes = read_kinship(related.kinship, alignment.rows, wide)
    candidates = candidates.noted([*alignment.notes, *notes])
    return Inputs(
        responses=responses,
        candidates=replace(candidates, responses=terms_named_as_responses(candidates, responses, response_names)),
        kept=kept,
        intercept=True,
        options=options.with_vectors(entry),
        related=Related(kinship=kinship, blocks=blocks),
        given_labels=result_labels,
        identity=alignment.rows.on(np.arange(len(result_labels))),
        positions=np.arange(len(result_labels)),
        columns=columns,
        may_copy_response=True,
        passed_as_values=passed_as_values,
    )


def _rows_with_gaps(responses: Responses, options: SideOptions, missing: str) -> Array:
    """Those that will be dropped for want of a response or an option."""
    gaps = np.isnan(responses.values)
    lost = gaps.all(axis=1) if missing == "available" and responses.kind != "times" else gaps.any(axis=1)
    others = *options.vectors.values(), *(one.gaps for one in options.clusterings)
    return np.logical_or.reduce([lost, *map(np.isnan, others)])


def _formula_columns(table: Table, formula: Formula, candidates: CandidateTerms) -> Columns:
    """A computed term counts as lying at the last column that it reads."""
    place = table.positions
    places = np.fromiter(map(place.get, candidates.names, repeat(-1)), dtype=np.intp)
    computed = [number for number in candidates.coded if places[number] < 0]
    for number in computed:
        places[number] = max(map(place.__getitem__, columns_of([formula.candidates[number]])), default=len(place))
    return Columns(candidates.names, candidates.names, np.argsort(places, kind="stable"), bool(computed))


def _read_kept(
    named: Mapping[str, list[str]], given: Mapping[str, Data], others: pd.DataFrame, paired: set[str]
) -> tuple[list[KeptTerm], dict[str, str]]:
    """The terms of keep= and const=, and the role of each name that came with values."""
    kept: list[KeptTerm] = []
    passed_as_values: dict[str, str] = {}
    for role in (role for role in ("keep", "const") if role in named or role in given):
        table = Table(others[named[role]]) if role in named else named_table(given[role], role)
        if role in given:
            table.check_holds_no_ids()
        terms: list[Term] = [(name,) for name in table.names]
        formula = Formula(kept=terms, paired=paired) if role == "keep" else Formula(constant=terms, paired=paired)
        kept += code_kept(TermCoder(table, formula), formula)
        if role in given and has_own_names(given[role]):
            passed_as_values |= dict.fromkeys(filter(table.is_numeric, table.names), role)
    return kept, passed_as_values


def _read_endog(endog: Data, timed: bool) -> tuple[Responses, dict[str, Array], list[str]]:
    """The responses, any time of entry, and the names that the responses came with."""
    table = named_table(endog, "y")
    table.check_holds_no_ids()
    if timed:
        responses, entry = read_times(table.names, table, table)
    else:
        responses, entry = code_responses(table, Formula(responses=[(name,) for name in table.names])), {}
    return responses, entry, responses.names if has_own_names(endog) else []


def _holds(candidates: CandidateTerms, name: str, vector: Array) -> bool:
    term = candidates.names.index(name)
    return term not in candidates.coded and np.array_equal(candidates.values([term])[:, 0], vector, equal_nan=True)
