"""Code new rows as the fitted ones were, and check that their columns mean the same."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from hdinfer._linalg import side_by_side
from hdinfer._messages import listing
from hdinfer._missing_code import MISSING_CODE, are_coded, check_not_coded
from hdinfer._typing import Array, Data
from hdinfer.data.labels import row_labels
from hdinfer.data.table import Table
from hdinfer.design.sample import Sample
from hdinfer.formula.coding import CodedTerm
from hdinfer.inputs.alignment import column_places
from hdinfer.inputs.arguments import named_table, read_vector
from hdinfer.inputs.intake import readable
from hdinfer.inputs.leaks import agree_where_observed
from hdinfer.inputs.new_rows.rescaling import check_same_scale
from hdinfer.inputs.readers import Inputs
from hdinfer.matching.identity import Identity


@dataclass(frozen=True)
class NewRows:
    """Values of the kept terms and then of the chosen candidates, for prediction."""

    terms: list[Array]
    side: dict[str, Array]
    row_labels: pd.Index


class NewRowReader:
    """Holds the recipes of a model's inputs, and of their values only the fitted `sample`."""

    def __init__(self, inputs: Inputs, sample: Sample, labels: pd.Index, *, imputes: bool) -> None:
        terms, options = inputs.candidates, inputs.options
        self.columns, self.passed_as_values = inputs.columns, inputs.passed_as_values
        self.names, self.computed, self.kept = terms.names, terms.coded, [term.coded for term in inputs.kept]
        self.first_genotype, self.is_paired = len(terms.names) - terms.n_genotypes, terms.is_paired
        self.side_names, self.stratifiers = options.names, options.strata
        self._sample, self._row_labels, self.imputes = sample, labels, imputes

    def coded(self, term: int) -> CodedTerm:
        """How a candidate's columns are made from a table."""
        if self._is_pair(term):
            return CodedTerm.pair(self.names[term])
        return self.computed.get(term) or CodedTerm.plain(self.names[term])

    def rows(self, data: Data, terms: Sequence[int], side: Mapping[str, Data]) -> NewRows:
        """Read, by name, only what the kept terms and `terms` need."""
        names = [coded.name for coded in self.kept] + [self.names[term] for term in terms]
        fitted_with = [name for role, name in self.side_names.items() if name and role in side and side[role] is None]
        needed = [*names, *fitted_with, *(value for value in side.values() if isinstance(value, str))]
        table, rows = self.columns.read(data, needed)
        from_matrix = self.columns.matrix.columns(names) if self.columns.matrix else []
        if absent := [name for name in from_matrix if name not in table.positions]:
            raise ValueError(
                f"The new data lacks {listing(absent)}, which the model took from its matrix. Pass a matrix that has "
                "them as candidates=, or add them to the new table."
            )
        kept = [coded.encode(table) for coded in self.kept]
        chosen = self._candidates(table, terms)
        vectors = {}
        for role, value in side.items():
            if role in self.side_names:
                vectors[role] = self._side(role, value, table, rows)
            elif value is not None:
                raise ValueError(f"The model was fitted without {role}=.")
        every = zip([*names, *vectors], [*kept, *chosen, *vectors.values()], strict=True)
        if infinite := [name for name, values in every if np.isinf(values).any()]:
            raise ValueError(f"Infinite values (inf) in {listing(infinite)} of the new data.")
        self._check_not_coded(table, terms)
        if self.passed_as_values:
            self._check_scales(table, terms, reads_index=side.get("index") is None)
        return NewRows(kept + chosen, vectors, table.frame.index.copy(deep=True))

    def values(self, data: Data, terms: Array, width: int) -> Iterator[Array]:
        """The new rows' values of many one-column terms, `width` at a time, which is what a kinship needs."""
        read, _ = self.columns.reader(data, [self.names[term] for term in terms])
        for start in range(0, len(terms), width):
            own = terms[start : start + width]
            plain = np.array([term not in self.computed for term in own.tolist()])
            names = [self.names[term] for term in own]
            table = read(names)
            if absent := [name for name in compress(names, plain) if name not in table.positions]:
                raise ValueError(
                    f"kinship='auto' relates new rows by all candidates, and they lack {listing(absent)}. "
                    "Add those, or pass random_effects=False."
                )
            values = np.empty((len(table), len(own)))
            values[:, plain] = table.numbers(list(compress(names, plain)))
            values[:, ~plain] = side_by_side(len(table), [self.computed[term].encode(table) for term in own[~plain]])
            yield values

    def strata(self, data: Data, labels: Data) -> Data:
        """The strata of new rows, for `rows`: from labels, a column's name, one label, or the usual columns."""
        if self.stratifiers is None:
            return labels
        if labels is not None and np.ndim(labels) > 0:
            codes, index = self.stratifiers.codes(named_table(labels, "strata")), row_labels(labels)
            return codes if index is None else pd.Series(codes, index)
        names = self.stratifiers.columns if labels is None else [str(labels)]
        table, _ = self.columns.read(data, names)
        if names and set(names) <= set(table.names):
            return self.stratifiers.codes(Table(table.select(names)))
        if labels is None:
            column = f"{listing(names)} in the new data, or " if names else ""
            raise ValueError(f"The model has strata, so survival curves need {column}strata= as an argument.")
        return self.stratifiers.codes(named_table([labels], "strata")).item()

    def _is_pair(self, term: int) -> bool:
        return self.is_paired and term >= self.first_genotype

    def _candidates(self, table: Table, terms: Sequence[int]) -> list[Array]:
        """The columns of each term, in which a gap gets the fitted rows' mean if theirs did."""
        # A ridge needs every column, so the plain ones are read at once.
        is_plain = [term not in self.computed and not self._is_pair(term) for term in terms]
        plain = iter(table.numbers([self.names[term] for term in compress(terms, is_plain)]).T[:, :, None])
        chosen = [
            next(plain) if flag else self.coded(term).encode(table) for term, flag in zip(terms, is_plain, strict=True)
        ]
        gappy = [place for place, values in enumerate(chosen) if np.isnan(values).any()]
        gappy = [place for place in gappy if self.imputes or terms[place] >= self.first_genotype]
        for place, mean in zip(gappy, self._means([terms[place] for place in gappy]), strict=True):
            chosen[place] = np.where(np.isnan(chosen[place]), mean, chosen[place])
        return chosen

    def _means(self, terms: list[int]) -> list[Array]:
        return [values.mean(axis=0) for values in self._sample.candidates.values(terms)]

    def _check_not_coded(self, table: Table, terms: Sequence[int]) -> None:
        """A few new rows do not show the range of a column, so its fitted values do."""
        fitted = {coded.name: values for coded, values in zip(self.kept, self._sample.kept, strict=True)}
        numbers = {self.names[term]: term for term in terms}
        names = [name for name in (*fitted, *numbers) if name in table.real]
        new = table.numbers(names)
        for place in np.flatnonzero((new == MISSING_CODE).any(axis=0)):
            name = names[place]
            old = fitted[name] if name in fitted else self._sample.candidates.values([numbers[name]])[0]
            if MISSING_CODE not in old and are_coded(np.r_[old[:, 0], new[:, place]][:, None]).any():
                check_not_coded([name])

    def _check_scales(self, table: Table, terms: Sequence[int], reads_index: bool) -> None:
        old, new = self._row_labels.to_flat_index(), table.frame.index.to_flat_index()
        if old.is_unique:
            places = old.get_indexer(new)
        else:
            places = np.arange(len(new)) if old.equals(new) else np.full(len(new), -1)
        known = places >= 0
        usable = np.flatnonzero(self._sample.candidates.usable)
        compared = list(terms) or [term for term in usable[:1] if self.names[term] in table.names]
        same_rows = bool(compared) and all(
            agree_where_observed(self.coded(term).encode(table)[known], values[places[known]])
            for term, values in zip(compared, self._sample.candidates.values(compared), strict=True)
        )
        kept = {coded.name: values[:, 0] for coded, values in zip(self.kept, self._sample.kept, strict=True)}
        for name, role in self.passed_as_values.items():
            if role != "index" or reads_index:
                fitted = self._sample.side[role] if role == "index" else kept[name]
                check_same_scale(name, role, table.numbers([name])[:, 0], fitted, places, same_rows)

    def _side(self, role: str, value: Data, table: Table, rows: Identity) -> Array:
        name = value if isinstance(value, str) else self.side_names[role]
        if value is None or isinstance(value, str):
            if name is None or name not in table.names:
                column = f"a column {name!r} in the new data, or " if name else ""
                raise ValueError(f"The model has {role}=, so prediction needs {column}{role}= as an argument.")
            return table.numbers([name])[:, 0]
        if np.ndim(value) == 0:
            return np.full(len(table), float(value))
        value = readable(value)
        return read_vector(value, role)[column_places(rows, value, f"{role}=")]
