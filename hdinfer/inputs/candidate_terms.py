"""The raw values of a model's candidates, and how they are coded from a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array
from hdinfer.data.sources import DenseSource, Source
from hdinfer.data.table import Table, check_unique
from hdinfer.formula.coding import CodedTerm, TermCoder
from hdinfer.formula.terms import Formula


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
    #: Terms that are a response, or the column that one was computed from.
    responses: list[int] = field(default_factory=list)
    #: How many of the last terms are genotypes, whose gaps cost no rows, and whether each becomes two columns.
    n_genotypes: int = 0
    is_paired: bool = False
    coding: str | None = None
    #: Where the variants lie that the model reads in any role, if that is known.
    variants: pd.DataFrame | None = None
    #: Sentences for a summary, about how rows were matched and what was left out on the way here.
    notes: tuple[str, ...] = ()

    @property
    def singles(self) -> Array:
        """The term number of each of the source's columns."""
        return np.delete(np.arange(len(self.names)), list(self.groups))

    def values(self, terms: Sequence[int] | Array) -> Array:
        """The raw values of some one-column terms."""
        columns = np.array(terms, dtype=np.intp) - np.searchsorted(sorted(self.groups), terms)
        return self.source.take(columns).astype(np.float64)

    def noted(self, notes: Sequence[str]) -> "CandidateTerms":
        return replace(self, notes=(*self.notes, *notes))

    def check_single_columns(self) -> None:
        if self.is_paired:
            raise ValueError(
                "A test of means takes one column per variable, so not coding='both'. Use coding='additive'."
            )


def variants_among(variants: pd.DataFrame | None, names: pd.Index) -> pd.DataFrame | None:
    """The rows of those of the names that are variants, in their order."""
    if variants is None:
        return None
    places = variants.index.get_indexer(names)
    return variants.take(places[places >= 0]).rename_axis(names.name)


def code_candidates(table: Table, coder: TermCoder, formula: Formula) -> CandidateTerms:
    if formula.swept:
        table.check_no_row_numbers(formula.swept.intersection(term[0] for term in formula.candidates))
    names, plain, coded, derived = [], [], {}, {}
    groups: dict[int, Array] = {}
    for number, term in enumerate(formula.candidates):
        if len(term) == 1 and isinstance(name := term[0], str) and (name in table.real or table.is_numeric(name)):
            names.append(name)
            plain.append(name)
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


def with_places(table: pd.DataFrame, variants: pd.DataFrame | None, names: Any) -> pd.DataFrame:
    """The table with the place and allele of the variant that each row names, if variants are known."""
    if variants is None:
        return table
    own = variants[["chromosome", "position", "allele"]].reindex(names).set_axis(table.index)
    return table.assign(**own.assign(position=own["position"].convert_dtypes()))
