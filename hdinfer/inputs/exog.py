"""Read the candidates of a constructor, and set apart the columns that have another role."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Array, Data
from hdinfer.data.frames import is_table
from hdinfer.data.labels import column_coordinate, named_dimensions
from hdinfer.data.sources import DenseSource, as_source
from hdinfer.data.table import Table
from hdinfer.design.responses import Responses
from hdinfer.formula.coding import TermCoder
from hdinfer.formula.terms import Formula
from hdinfer.inputs.annotated import set_apart
from hdinfer.inputs.arguments import as_array, column_names, column_positions, named_table, needs_table
from hdinfer.inputs.candidate_terms import CandidateTerms, code_candidates
from hdinfer.inputs.joined import with_matrix_terms
from hdinfer.inputs.leaks import are_monotone
from hdinfer.inputs.matrices import Matrix
from hdinfer.inputs.new_rows.columns import Columns
from hdinfer.inputs.new_rows.matrices import FittedMatrix


def read_exog(
    exog: Data, exog_names: Sequence[str] | None, reserved: list[str]
) -> tuple[CandidateTerms, pd.DataFrame, Columns]:
    """The candidates, a frame with the `reserved` columns, and the layout of all columns."""
    labels, dimensions = column_coordinate(exog), named_dimensions(exog)
    if needs_table(exog):
        table = named_table(exog, "x")
        own = table.names if is_table(exog) else labels
        names = table.names if exog_names is None else column_names(exog_names, len(table.names), own)
        table = Table(table.frame.set_axis(names, axis=1))
        others = table.select(reserved)
        free = set(names) - set(reserved)
        formula = Formula(candidates=[(name,) for name in names if name in free], swept=free)
        candidates = code_candidates(table, TermCoder(table, formula), formula)
    else:
        source = as_source(as_array(exog), "exog")
        names = column_names(exog_names, source.shape[1], labels)
        hidden = column_positions(reserved, names)
        candidates = CandidateTerms(source, names, hidden=hidden.tolist())
        others = named_table(source.take(hidden), "x").frame.set_axis(reserved, axis=1) if reserved else pd.DataFrame()
    return candidates, others, Columns(names, candidates.names, labels=labels, dimensions=dimensions)


def read_annotated(matrix: Matrix, places: Array, reserved: list[str]) -> tuple[CandidateTerms, pd.DataFrame, Columns]:
    """As `read_exog`, for genotypes or an AnnData, of which `places` are the rows."""
    others, columns, shadowed = set_apart(matrix, places, reserved)
    terms = with_matrix_terms(CandidateTerms(DenseSource(np.empty((len(places), 0))), []), matrix, places, columns)
    return terms, others, Columns(terms.names, terms.names, matrix=FittedMatrix.of(matrix, shadowed, {}))


def terms_named_as_responses(candidates: CandidateTerms, responses: Responses, names: list[str]) -> list[int]:
    """A shared name is not enough: two assays of the same genes have the same names too."""
    # Frames made from arrays all number their columns from 0.
    places = {name: place for place, name in enumerate(names) if not name.isdigit()}
    shared = [term for term, name in enumerate(candidates.names) if name in places] if places else []
    singles = [term for term in shared if term not in candidates.groups and term not in candidates.hidden]
    columns = zip(singles, candidates.values(singles).T if singles else (), strict=True)
    unrelated = {
        term for term, x in columns if not are_monotone(responses.values[:, places[candidates.names[term]]], x)
    }
    if unrelated:
        warn(
            f"exog has columns with the name of a response, but other values: "
            f"{listing(candidates.names[term] for term in sorted(unrelated))}. They stay candidates; "
            "remove them if the response was computed from them."
        )
    return [term for term in shared if term not in unrelated and term not in candidates.hidden]
