"""What reads new rows: the order and the names of the columns, alleles, and a summary of each term's fitted values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdinfer._missing_code import MISSING_CODE, are_coded, check_not_coded
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.data.sources import DenseSource
from hdinfer.data.table import Table
from hdinfer.design.effects import binned
from hdinfer.design.sample import Sample
from hdinfer.inputs.matrices import Matrix
from hdinfer.inputs.new_data import NewRowReader
from hdinfer.inputs.new_rows.columns import Columns
from hdinfer.inputs.new_rows.matrices import FittedMatrix
from hdinfer.inputs.new_rows.rescaling import check_same_scale
from hdinfer.inputs.side_options import Strata
from hdinfer.storage.coding import stored_term, term_record
from hdinfer.storage.values import Record


def reader_record(reader: NewRowReader, sample: Sample, terms: Sequence[int], others: Sequence[int] = ()) -> Record:
    """For the kept terms and `terms`. The `others` are only coded, as the markers of a kinship are."""
    columns, strata, needed = reader.columns, reader.stratifiers, {*terms, *others}
    kept = {coded.name: values for coded, values in zip(reader.kept, sample.kept, strict=True)}
    passed = {
        name: sample.side[role] if role == "index" else kept[name] for name, role in reader.passed_as_values.items()
    }
    summaries = list(map(_summary, kept.values()))
    for batch in batches(len(terms), sample.n_rows):
        summaries += map(_summary, sample.candidates.values(terms[batch]))
    return {
        "columns": {**vars(columns), "dimensions": list(columns.dimensions), "matrix": _fitted_record(columns.matrix)},
        "kept": list(map(term_record, reader.kept)),
        "computed": {term: term_record(coded) for term, coded in reader.computed.items() if term in needed},
        "first_genotype": reader.first_genotype,
        "is_paired": reader.is_paired,
        "imputes": reader.imputes,
        "side_names": reader.side_names,
        "strata": strata and {"levels": strata.levels, "columns": strata.columns},
        "passed_as_values": reader.passed_as_values,
        "histograms": {name: np.unique(binned(values.ravel()), return_counts=True) for name, values in passed.items()},
        "terms": np.array(terms, dtype=np.int64),
        "widths": np.array([len(mean) for mean, _ in summaries], dtype=np.int64),
        "means": np.concatenate([np.empty(0), *(mean for mean, _ in summaries)]),
        "codes_allowed": np.array([count for _, count in summaries], dtype=np.float64),
    }


class StoredReader(NewRowReader):
    """Checks new rows against summaries, where the fitted one has the rows."""

    def __init__(self, record: Record, names: list[str]) -> None:
        self.columns = Columns(**record["columns"] | {"matrix": _fitted_matrix(record["columns"]["matrix"])})
        self.names, self.kept = names, list(map(stored_term, record["kept"]))
        self.computed = {term: stored_term(own) for term, own in record["computed"].items()}
        self.first_genotype, self.is_paired, self.imputes = (
            record["first_genotype"],
            record["is_paired"],
            record["imputes"],
        )
        self.side_names, self.stratifiers = record["side_names"], record["strata"] and Strata(**record["strata"])
        self.passed_as_values, self._histograms = record["passed_as_values"], record["histograms"]
        summarised = [*(coded.name for coded in self.kept), *(names[term] for term in record["terms"])]
        means = np.split(record["means"], np.cumsum(record["widths"]))[:-1]
        self._summaries = dict(zip(summarised, zip(means, record["codes_allowed"], strict=True), strict=True))

    def _means(self, terms: list[int]) -> list[Array]:
        return [self._summaries[self.names[term]][0] for term in terms]

    def _check_not_coded(self, table: Table, terms: Sequence[int]) -> None:
        names = [name for name in self._summaries if name in table.real]
        new = table.numbers(names)
        for place in np.flatnonzero((is_code := new == MISSING_CODE).any(axis=0)):
            mean, allowed = self._summaries[names[place]]
            has_neighbours = (new[~is_code[:, place], place] < (mean[0] + MISSING_CODE) / 2).any()
            if is_code[:, place].sum() > allowed and not has_neighbours:
                check_not_coded([names[place]])

    def _check_scales(self, table: Table, terms: Sequence[int], reads_index: bool) -> None:
        for name, role in self.passed_as_values.items():
            if role != "index" or reads_index:
                new, fitted = table.numbers([name])[:, 0], np.repeat(*self._histograms[name])
                check_same_scale(name, role, new, fitted, np.full(len(new), -1), same_rows=False)


def _summary(values: Array) -> tuple[Array, float]:
    """A term's means, and how many new values of -9 would pass for measurements beside the fitted ones."""
    column = values[:, :1]
    counts = () if MISSING_CODE in column else (1, 2)
    flagged = (count for count in counts if are_coded(np.vstack([column, np.full((count, 1), MISSING_CODE)])).any())
    return values.mean(axis=0), next(flagged, np.inf) - 1


def _fitted_record(fitted: FittedMatrix | None) -> Record | None:
    if fitted is None:
        return None
    matrix = fitted.matrix
    return {
        **{name: getattr(matrix, name) for name in ("names", "layer", "coding", "missing_value", "variants")},
        "unfiltered": matrix.unfiltered and matrix.unfiltered.names,
        "shadowed": sorted(fitted.shadowed),
        "reads": fitted.reads,
    }


def _fitted_matrix(record: Record | None) -> FittedMatrix | None:
    def without_rows(names: list[str], **known: Any) -> Matrix:
        return Matrix(DenseSource(np.empty((0, len(names)))), names, True, None, **known)

    if record is None:
        return None
    known = {name: record[name] for name in ("layer", "coding", "missing_value", "variants")}
    matrix = without_rows(
        record["names"], **known, unfiltered=record["unfiltered"] and without_rows(record["unfiltered"])
    )
    return FittedMatrix(matrix, set(record["shadowed"]), record["reads"])
