"""Find the rows of a table among those of a matrix: by sample label if both have one, otherwise by position."""

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing, warn
from hdinfer._typing import Array
from hdinfer.design.matrices import Matrix
from hdinfer.formula.frames import are_row_numbers

#: A column that holds this share of the matrix's labels is taken for the samples' IDs.
_ID_SHARE = 0.8
_SEARCHED_COLUMNS = 100


def match_samples(frame: pd.DataFrame, labels: pd.Index | None, matrix: Matrix, roles: tuple[str, str]) -> Array:
    """The matrix's row for each row of `frame`, or -1. `labels` are the frame's own, and `roles` name the two."""
    own = matrix.labels
    if matrix.family_labels is not None and labels is not None and labels.nlevels > 1:
        own = matrix.family_labels
    if own is None or labels is None:
        places = None
    else:
        places = np.arange(len(own)) if own.equals(labels) else _by_label(labels, own, roles)
    is_by_label = places is not None
    if places is None and len(frame) == matrix.n_rows:
        places = np.arange(len(frame))
    if own is not None and not _is_default(own) and (labels is None or _could_be_row_numbers(labels)):
        is_confirmed = _has_id_column(frame, own, places, roles)
        if is_by_label and not is_confirmed and own.dtype.kind not in "iuf":
            warn(
                f"The unnamed index of {roles[0]} was taken for sample IDs, and matched to those of {roles[1]}. If it "
                "only numbers the rows, index it by the IDs; to confirm it, name it with .rename_axis('id')."
            )
    if places is None:
        hint = f" It looks as if {roles[1]} is transposed: rows must be samples."
        raise ValueError(
            f"{roles[0]} has {counted(len(frame), 'row')} but {roles[1]} has {matrix.n_rows:,}. To match them by "
            f"label, index both by sample ID.{hint if len(frame) == len(matrix.names) else ''}"
        )
    return places


def check_all_matched(places: Array, labels: pd.Index, roles: tuple[str, str], remedy: str) -> None:
    if (places < 0).any():
        raise ValueError(f"{unmatched(places, labels, roles)} {remedy}")


def unmatched(places: Array, labels: pd.Index, roles: tuple[str, str]) -> str:
    absent = labels[places < 0].tolist()
    return f"{roles[1]} lacks {len(absent):,} of the {counted(len(places), 'row')} of {roles[0]}: {listing(absent)}."


def _by_label(labels: pd.Index, own: pd.Index, roles: tuple[str, str]) -> Array | None:
    """None if either side only numbers its rows."""
    wanted, known = _keys(labels, own), _keys(own, labels)
    is_nested = wanted.isin(known).all() or known.isin(wanted).all()
    if _is_default(labels) or _is_default(own):
        numbers, others = (wanted, known) if _is_default(labels) else (known, wanted)
        if others.isin(numbers).all() and not others.equals(numbers[: len(others)]):
            raise ValueError(
                f"One of {roles[0]} and {roles[1]} only numbers its rows, and the other has those numbers in another "
                "order, or some of them. To match by those numbers, name both indexes with .rename_axis('id'); "
                "to match by position, use .reset_index(drop=True)."
            )
        return None
    # An AnnData numbers its rows in text.
    if not is_nested and any(_is_numbered_in_text(index) for index in (labels, own)):
        return None
    if len(repeated := known[known.duplicated() & known.isin(wanted)].unique()) and not known.equals(wanted):
        raise ValueError(
            f"The sample labels of {roles[1]} repeat: {listing(repeated)}. Make them unique; for a PLINK file whose "
            f"IIDs repeat across families, index {roles[0]} by FID and IID."
        )
    if known.equals(wanted):
        return np.arange(len(known))
    firsts = np.flatnonzero(~known.duplicated())
    found = known[firsts].get_indexer(wanted)
    if (found < 0).all():
        raise ValueError(
            f"{roles[0]} and {roles[1]} have no sample label in common: one has {listing(labels.tolist(), 3)}, and "
            f"the other {listing(own.tolist(), 3)}. Index both by the same IDs; to match by position, use "
            ".reset_index(drop=True)."
        )
    return np.where(found < 0, -1, firsts[found])


def _keys(labels: pd.Index, other: pd.Index) -> pd.Index:
    """Labels as text, in which the number 7 is also 7.0 and, since read_csv drops zeros, "007"."""
    if labels.nlevels > 1:
        others = [other.get_level_values(min(level, other.nlevels - 1)) for level in range(labels.nlevels)]
        levels = [_keys(labels.get_level_values(level), beside) for level, beside in enumerate(others)]
        return pd.Index([" ".join(parts) for parts in zip(*levels, strict=True)], dtype=object)
    keys = [str(int(one) if isinstance(one, float) and one.is_integer() else one) for one in labels.tolist()]
    if other.dtype.kind in "iuf":
        keys = [str(int(key)) if key.isdecimal() else key for key in keys]
    return pd.Index(keys, dtype=object)


def _is_default(labels: pd.Index) -> bool:
    return labels.name is None and are_row_numbers(labels)


def _could_be_row_numbers(labels: pd.Index) -> bool:
    return labels.name is None and labels.dtype.kind in "iu"


def _is_numbered_in_text(labels: pd.Index) -> bool:
    return labels.name is None and labels.tolist() == list(map(str, range(len(labels))))


def _has_id_column(frame: pd.DataFrame, own: pd.Index, places: Array | None, roles: tuple[str, str]) -> bool:
    """Whether a column holds the matrix's labels. If so, the rows must have been matched as it says."""
    if _is_numbered_in_text(own):
        return False
    contradicting = []
    for name, column in frame.iloc[:, :_SEARCHED_COLUMNS].items():
        values = pd.Index(column.to_numpy())
        if values.dtype.kind == "f" and (column % 1 > 0).any():
            continue
        ids, known = _keys(values, own), _keys(own, values)
        is_known = ids.isin(known)
        if ids[is_known].nunique() >= _ID_SHARE * min(len(ids), len(known)):
            if places is not None and np.array_equal(np.where(places < 0, "", known[places]), ids.where(is_known, "")):
                return True
            contradicting.append(name)
    if contradicting:
        raise ValueError(
            f"The column {contradicting[0]!r} of {roles[0]} holds the sample labels of {roles[1]}, but not row for "
            f"row. To match by it, use .set_index({contradicting[0]!r})."
        )
    return False
