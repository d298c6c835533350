"""Read `kinship=`: find the data's rows among its own, and check that it is a covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdinfer._messages import check_limit
from hdinfer._typing import Array, Data
from hdinfer.data.frames import as_frame, is_table
from hdinfer.data.labels import as_text, column_labels, row_coordinates, row_labels
from hdinfer.data.table import Table
from hdinfer.inputs.arguments import default_names, named_table
from hdinfer.inputs.genotypes.kinship import MAX_KINSHIP_ROWS
from hdinfer.inputs.genotypes.kinship import kinship as genotype_kinship
from hdinfer.inputs.intake import takes_user_data
from hdinfer.inputs.matrices import Wrapped
from hdinfer.matching.identity import Identity, Key, Rank, are_row_numbers, id_places, is_default, is_numbering
from hdinfer.matching.linkage import Link
from hdinfer.matching.rows import FROM_ANOTHER_FILE, FROM_SAME_TABLE, Match, match_rows

#: Asymmetry, and a negative eigenvalue, up to these shares of the mean diagonal entry are taken for rounding.
_ROUNDED_ENTRY, _ROUNDED_EIGENVALUE = 1e-4, 0.1


@takes_user_data
def read_kinship(
    kinship: Data, data: Identity, wide: Match | None, rows: Array | None = None
) -> tuple[Data, list[str]]:
    """The matrix for some `rows` of the data, or "auto", and notes for a summary. `wide` matched the candidates."""
    rows = np.arange(data.n_rows) if rows is None else rows
    if kinship is None:
        return None, []
    if isinstance(kinship, str) and kinship != "auto":
        raise ValueError(f"kinship must be a matrix or 'auto'; got {kinship!r}. For a column of labels use cluster=.")
    check_limit("A kinship", len(rows), MAX_KINSHIP_ROWS, "rows", "Use cluster=, or keep() principal components.")
    if isinstance(kinship, str):
        return kinship, []
    kinship = genotype_kinship(kinship) if isinstance(kinship, Wrapped) else _indexed(kinship)
    shape = kinship.shape if hasattr(kinship, "shape") else np.shape(kinship)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(_not_square(shape, data.n_rows))
    labels, columns = _labels(kinship, data, shape[0])
    match = _matched(Identity("kinship", shape[0], labels, row_coordinates(kinship)), data, wide)
    places = match.require("Relabel it, or leave those rows out.", rows)
    table = named_table(kinship.set_axis(range(shape[0]), axis=1) if is_table(kinship) else kinship, "kinship")
    values = table.numbers(table.names)
    # Such numbers may also be IDs, in another order than the rows'. The matrix is then not symmetric as it stands.
    is_as_stored = _is_numbered_from_one(column_labels(kinship)) and np.array_equal(values, values.T)
    return values[np.ix_(places, places if is_as_stored else columns[places])], [match.note()]


def checked_kinship(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        raise ValueError("kinship has missing or infinite entries. Fill them, with 0 for unrelated rows.")
    unit = np.abs(matrix.diagonal()).mean()
    if (gap := np.abs(matrix - matrix.T).max()) > _ROUNDED_ENTRY * unit:
        raise ValueError(
            f"kinship is not symmetric: mirrored entries differ by up to {gap:.3g}. Check the order of its columns; "
            "if only one triangle is filled, mirror it."
        )
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix + _ROUNDED_EIGENVALUE * unit * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "kinship is not positive semidefinite, so it is no covariance. It must hold similarities, not distances; "
            "if it does, set its negative eigenvalues to zero."
        ) from None
    if np.ptp(matrix[~np.eye(len(matrix), dtype=bool)]) == 0:
        raise ValueError("kinship relates every two rows alike, so they are as good as independent. Leave it out.")
    return matrix


def _indexed(kinship: Data) -> Data:
    """A table whose IDs were read as its first columns, with those as its index."""
    if not is_table(kinship):
        return kinship
    frame = as_frame(kinship)
    leading = frame.iloc[:, : max(frame.shape[1] - len(frame), 0)]
    names = as_text(leading.columns)
    is_unnamed = names in (["Unnamed: 0"], [""])
    if 1 <= len(names) <= 2 and (is_unnamed or len(id_places(names)) == len(names) or not Table(leading).real):
        frame = frame.set_index(list(leading.columns))
    return frame.rename_axis(None) if is_unnamed else frame


def _not_square(shape: tuple[int, ...], n_rows: int) -> str:
    problem = f"kinship must have a row and a column for each of the {n_rows:,} rows; got shape {tuple(shape)}."
    if len(shape) == 2 and shape[1] == shape[0] + 1:
        return f"{problem} Read a file without labels, as GEMMA's, with header=None, and any other with index_col=0."
    return f"{problem} For labels use cluster=, and for markers pass Z @ Z.T / p or 'auto'."


def _labels(kinship: Data, data: Identity, size: int) -> tuple[pd.Index | None, Array]:
    """The labels of its rows, and the column that goes with each row."""
    down, across = row_labels(kinship), column_labels(kinship)
    if across is None or are_row_numbers(across):
        return down, np.arange(size)
    header = Key(across, Rank.INDEX)
    if down is not None:
        for key in Identity("kinship", size, down).keys or [Key(down, Rank.INDEX)]:
            link = Link(key, header)
            if all(link.covered) and (link.agrees(np.arange(size)) or not link.repeated):
                return down, np.arange(size) if link.repeated else link.places
        if not are_row_numbers(down):
            if _is_numbered_from_one(across):
                return down, np.arange(size)
            raise ValueError("The rows and columns of kinship have different labels. Give both those of the data.")
    # A file may have its IDs in the header alone, or only the names that pandas and R give to unnamed columns.
    is_made_up = as_text(across) in (list(map(str, range(size))), default_names("X", size))
    has_ids = not is_made_up and any(link.holds for link in _links_to(header, data))
    return across if has_ids else down, np.arange(size)


def _is_numbered_from_one(across: pd.Index | None) -> bool:
    """As read_csv numbers the columns after one of IDs, given header=None."""
    return across is not None and across.dtype.kind == "i" and are_row_numbers(across - 1)


def _links_to(header: Key, data: Identity) -> list[Link]:
    return [Link(key, header) for key in (*data.keys, *data.guesses()) if key.rank < Rank.GUESS or key.is_distinct]


def _matched(kinship: Identity, data: Identity, wide: Match | None) -> Match:
    if wide is not None:
        if kinship.is_unlabelled or (kinship.index is not None and not kinship.index.is_unique):
            _check_one_order(kinship, wide)
        if kinship.is_unlabelled and kinship.n_rows == wide.other.n_rows != data.n_rows:
            return Match(wide.other, kinship, wide.places)
        # Unnamed numbers of the matrix may be IDs, and then the only ones that the rows have.
        index = wide.other.index
        has_numbers = index is not None and is_numbering(index) and not is_default(index)
        if has_numbers and (data.index is None or is_default(data.index)) and (wide.places >= 0).all():
            data = replace(data, index=wide.other.on(wide.places).index)
    is_numbered = any(index is not None and are_row_numbers(index) for index in (data.index, kinship.index))
    return match_rows(data, kinship, warn_of=FROM_SAME_TABLE if is_numbered else (), accept=FROM_ANOTHER_FILE)


def _check_one_order(kinship: Identity, wide: Match) -> None:
    """Without labels that tell its rows apart, a kinship may follow the table or the candidates."""
    places = wide.places[wide.places >= 0]
    is_reordered = (np.diff(places) < 0).any() and kinship.n_rows in (wide.other.n_rows, len(np.unique(places)))
    is_shifted = (places != np.flatnonzero(wide.places >= 0)).any()
    if is_reordered or (is_shifted and len(places) < kinship.n_rows == wide.other.n_rows == wide.rows.n_rows):
        table, matrix = wide.rows.role, wide.other.role
        has_unique_ids = wide.other.index is None or wide.other.index.is_unique
        ids = "the genotypes' .samples" if has_unique_ids else "pd.MultiIndex.from_frame of the .fam's FID and IID"
        raise ValueError(
            f"kinship has no labels that tell its rows apart, and {table} has its rows in another order than {matrix}, "
            "so it could follow either. Label it with pd.DataFrame(np.asarray(kinship), ids, ids): for one that PLINK "
            f"or GEMMA wrote, ids is {ids}, and otherwise the IDs of {table}."
        )
