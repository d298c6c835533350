"""Genotypes or an AnnData as the matrix of a constructor, beside other arguments."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hdinfer._typing import Array, Data
from hdinfer.design.arguments import column_names, shared_rows
from hdinfer.design.labels import common_labels
from hdinfer.design.matching import check_all_matched, match_samples
from hdinfer.design.matrices import Matrix
from hdinfer.formula.frames import are_row_numbers, is_pandas
from hdinfer.formula.table import Table, unknown_column

_ROLES = "endog", "exog"


def named_matrix(matrix: Matrix, names: Sequence[str] | None) -> Matrix:
    if names is None:
        return matrix
    if matrix.is_named:
        raise ValueError("exog_names is for columns without names, and these have their own. Leave it out.")
    return matrix.renamed(column_names(names, len(matrix.names)))


def match_parts(parts: Mapping[str, Data], matrix: Matrix) -> tuple[Array, pd.Index, pd.Index | None]:
    """The matrix's row for each row of the parts, the labels for results, and the samples' labels, if any."""
    result_labels, labels = shared_rows(parts), common_labels(parts)
    places = match_samples(pd.DataFrame(index=result_labels), labels, matrix, _ROLES)
    check_all_matched(places, result_labels, _ROLES, "Leave those rows out, as from_formula(candidates=) does.")
    if matrix.labels is not None and (labels is None or are_row_numbers(labels)):
        labels = matrix.labels[places]
        result_labels = result_labels if any(map(is_pandas, parts.values())) else labels
    return places, result_labels, labels


def set_apart(matrix: Matrix, rows: Array, names: list[str]) -> tuple[pd.DataFrame, Array, set[str]]:
    """The columns that options name, the numbers of all others, and the names that were found in `obs`."""
    obs = Table(matrix.row_table.iloc[rows].reset_index(drop=True))
    for name in names:
        if name not in obs.positions and name not in matrix.positions:
            raise ValueError(unknown_column(name, obs.names + matrix.names))
    wide = [name for name in names if name not in obs.positions]
    table = obs.with_columns(matrix.frame(wide, rows))
    others = np.delete(
        np.arange(len(matrix.names)), [matrix.positions[name] for name in names if name in matrix.positions]
    )
    return table.select(names), others, set(names) - set(wide)
