"""The validated data of one model: complete rows and named terms."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import pandas as pd

from hdinfer._linalg import orthonormal_basis, side_by_side
from hdinfer._messages import check_choice, counted, listing, nearest, warn
from hdinfer._typing import Array, Data
from hdinfer.data.labels import term_index
from hdinfer.data.table import Table
from hdinfer.design.paired import PairedCandidates
from hdinfer.design.sample import Sample
from hdinfer.formula.coding import CodedTerm
from hdinfer.formula.terms import columns_of, variable_of
from hdinfer.inputs.candidate_terms import variants_among, with_places
from hdinfer.inputs.intake import takes_user_data
from hdinfer.inputs.leaks import copied_columns, separating_columns
from hdinfer.inputs.missing import RESPONSE, complete_candidates, omissions
from hdinfer.inputs.new_data import NewRowReader, NewRows
from hdinfer.inputs.readers import Inputs
from hdinfer.inputs.related import build_relations, check_variation_within
from hdinfer.matching.identity import Identity

#: Rows that a model needs beyond one for each column that it keeps.
MIN_RESIDUAL_ROWS = 4


class Dataset:
    """A `Sample` for the algorithms, with the names that they never see."""

    def __init__(self, inputs: Inputs, missing: str) -> None:
        responses, terms, options, related = inputs.responses, inputs.candidates, inputs.options, inputs.related
        check_choice("missing", missing, ("drop", "impute", "available", "raise"))
        copies = RESPONSE, partial(copied_columns, responses.values, terms.source)
        candidates, rows, self.excluded = complete_candidates(
            terms,
            _required_columns(inputs, missing),
            "drop" if missing == "available" else missing,
            inputs.intercept,
            copies if inputs.may_copy_response else None,
        )
        n_gaps = int(np.isnan(responses.values[rows]).sum())
        index = options.vectors.get("index")
        relations, self.clusterings = build_relations(related, options.clusterings, rows, candidates, terms, index)
        #: The candidates with one column for each genotype, from which a kinship is computed.
        self.markers = candidates
        if terms.is_paired:
            candidates = PairedCandidates(candidates, terms.n_genotypes)
        self.known_variants, self.hidden, self.coding = terms.variants, terms.hidden, terms.coding
        self.has_own_kinship = related.is_auto
        #: The sources of likeness between rows, in the order of the relations.
        self.sources = [*([] if related.kinship is None else ["kinship"]), *(one.name for one in self.clusterings)]
        self.sample = Sample(
            endog=responses.values[rows],
            candidates=candidates,
            kept=[term.values[rows] for term in inputs.kept],
            constant=[term.constant for term in inputs.kept],
            intercept=inputs.intercept,
            side={role: values[rows] for role, values in options.vectors.items()},
            relations=relations if self.sources or n_gaps else None,
            is_timed=responses.kind == "times",
        )
        self.responses, self.response_names, self.event = responses, responses.names, responses.event
        #: A time and its event are one outcome.
        self.outcome_names = responses.names[:1] if self.sample.is_timed else responses.names
        self.kept = [term.coded for term in inputs.kept]
        self.names, self.side_names = terms.names, options.names
        #: The candidates that are not just a column, and the columns that hold the strata.
        self.computed_terms = list(terms.coded.values())
        self.strata_columns = options.strata.columns if options.strata else []
        #: The labels of the rows that were given, and the positions of those in the sample.
        self.given_labels, self.positions = inputs.given_labels, inputs.positions[rows]
        self.identity = inputs.identity
        self.row_labels = self.given_labels[self.positions]
        self.notes = [*terms.notes, *omissions(len(inputs.positions) - len(rows), self.excluded, candidates)]
        if n_gaps:
            self.notes.append(f"Each response uses the rows that it has; they lack {counted(n_gaps, 'value')} in all.")
        self._reader = NewRowReader(inputs, self.sample, self.row_labels, imputes=missing == "impute")
        self._check_sample()
        if self.sources:
            outcomes = self.sample.endog[:, : len(self.outcome_names)]
            check_variation_within(relations, self.sources, outcomes, self.outcome_names)
        if (found := separating_columns(responses.values, terms.source, self.markers.moments, rows)).size:
            warn(
                f"The response is a recoding of {listing(self.names[term] for term in self.markers.singles[found])}, "
                "which stays a candidate and explains it perfectly. Remove it if one was computed from the other."
            )

    @property
    def reader(self) -> NewRowReader:
        return self._reader

    @cached_property
    def _name_index(self) -> pd.Index:
        return term_index(self.names)

    def labelled(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """A table with a row per candidate."""
        table = pd.DataFrame(dict(columns), index=self._name_index.copy(), copy=True)
        return table.drop(self._name_index[self.hidden]) if self.hidden else table

    @property
    def numbers(self) -> pd.Series:
        """Each candidate's number, by its name."""
        return self.labelled({"number": np.arange(len(self.names))})["number"]

    def numbers_of(self, names: Sequence[str]) -> list[int]:
        """The numbers of some candidates that can be fitted."""
        numbers = self.numbers
        for name in names:
            if name in self.excluded:
                raise ValueError(f"{name!r} was set aside ({self.excluded[name]}), so it has no estimate.")
            if name not in numbers:
                known = [*numbers.index, *(coded.name for coded in self.kept)]
                raise ValueError(f"Unknown term {name!r}. {nearest(name, known)}")
        return [int(numbers[name]) for name in names]

    @property
    def variants(self) -> pd.DataFrame | None:
        """A row for each candidate that is a variant."""
        return variants_among(self.known_variants, self._name_index)

    @property
    def kept_variants(self) -> list[str]:
        known = () if self.known_variants is None else self.known_variants.index
        return [name for name in dict.fromkeys(columns_of(term.factors for term in self.kept)) if name in known]

    def located(self, table: pd.DataFrame, terms: Sequence[str]) -> pd.DataFrame:
        """The table with the place and allele of each row's term, if variants are known."""
        return with_places(table, self.known_variants, terms)

    def margins(self) -> dict[int, list[int]]:
        """For each interaction that has some, the candidates that are its main effects and lower interactions."""
        factors = {own.name: frozenset(map(variable_of, own.factors)) for own in self.computed_terms}
        if all(len(own) == 1 for own in factors.values()):
            return {}
        variables = [factors.get(name) or frozenset([name]) for name in self.names]
        numbers = {own: term for term, own in enumerate(variables) if self.sample.candidates.usable[term]}
        margins = {}
        for term, own in enumerate(variables):
            parts = (frozenset(part) for size in range(1, len(own)) for part in combinations(sorted(own), size))
            if found := [numbers[part] for part in parts if part in numbers]:
                margins[term] = found
        return margins

    def coded(self, term: int) -> CodedTerm:
        return self.reader.coded(term)

    @takes_user_data
    def new_rows(self, data: Data, terms: Sequence[int], side: Mapping[str, Data]) -> NewRows:
        return self.reader.rows(data, terms, side)

    def new_columns(self, data: Data, names: list[str]) -> tuple[Table, Identity]:
        return self.reader.columns.read(data, names)

    def new_values(self, data: Data, terms: Array, width: int) -> Iterator[Array]:
        return self.reader.values(data, terms, width)

    def new_strata(self, data: Data, labels: Data) -> Data:
        return self.reader.strata(data, labels)

    def _check_sample(self) -> None:
        sample = self.sample
        kept = orthonormal_basis(side_by_side(sample.n_rows, sample.kept))[0].shape[1]
        needed = sample.intercept + kept + MIN_RESIDUAL_ROWS
        if sample.n_rows < needed:
            raise ValueError(f"Too few rows: {sample.n_rows} are usable, and this model needs at least {needed}.")
        if sample.is_timed:
            return
        if sparse := [self.response_names[j] for j in np.flatnonzero(np.isfinite(sample.endog).sum(axis=0) < needed)]:
            raise ValueError(
                f"The response {listing(sparse)} has fewer than the {needed} values that this model needs."
            )
        is_constant = np.nanmax(sample.endog, axis=0) == np.nanmin(sample.endog, axis=0)
        if constant := [self.response_names[j] for j in np.flatnonzero(is_constant)]:
            raise ValueError(f"The response {listing(constant)} is constant, so there is nothing to explain.")


def _required_columns(inputs: Inputs, missing: str) -> list[tuple[str, Array]]:
    """The named columns in which a gap always costs the row."""
    responses, options = inputs.responses, inputs.options
    columns = list(zip(responses.names, responses.values.T, strict=True))
    # A time and its event are one response, of which half is no use.
    if missing == "available" and responses.kind != "times":
        # A gap counts only where a row has no response at all.
        is_empty = np.isnan(responses.values).all(axis=1)
        columns = [(name, np.where(np.isnan(values) & ~is_empty, 0.0, values)) for name, values in columns]
    columns += [(one.name, one.gaps) for one in options.clusterings]
    columns += [(term.coded.name, term.values) for term in inputs.kept]
    columns += [(options.names[role] or role, values) for role, values in options.vectors.items()]
    return columns
