"""The data of a test of means: variables, the group of each row, and any covariates and clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from hdinfer._linalg import side_by_side
from hdinfer._messages import in_words, listing, warn
from hdinfer._missing_code import check_not_coded
from hdinfer._typing import Array, Data
from hdinfer.data.labels import as_text, positions_by_name, row_labels
from hdinfer.data.moments import Moments, column_moments
from hdinfer.data.sources import Source
from hdinfer.design.candidates import Candidates
from hdinfer.inputs.arguments import read_vector
from hdinfer.inputs.candidate_terms import CandidateTerms
from hdinfer.inputs.leaks import separating_columns
from hdinfer.inputs.means.differences import differences, midpoints, shifted, zero_filled
from hdinfer.inputs.missing import LACKING, complete_candidates, omissions

#: A variance needs two values.
_MIN_VALUES = 2


@dataclass(frozen=True)
class Measurements:
    """All that was read, before rows with gaps are dropped. Codes are 0, 1, ..., and NaN for a gap."""

    terms: CandidateTerms
    #: The code of each row's group, the name of each group, and the name of the grouping.
    labels: Array
    groups: tuple[str, ...]
    by: str = "group"
    #: Each kept term's name and columns.
    covariates: list[tuple[str, Array]] = field(default_factory=list)
    clusters: Array | None = None
    #: The column coordinate of samples that were DataArrays.
    coordinate: list[str] | None = None
    #: The groups' levels as the user gave them.
    levels: Sequence[object] = ()
    #: Whether each row is the difference of a pair. Then all have the code 0, though `groups` names two.
    paired: bool = False
    #: Where the rows are differences, the values that they were taken at: the raw ones, or each pair's mean.
    undifferenced: Source | None = None

    def differenced(self, first: Array, second: Array) -> "Measurements":
        """One row for each pair of the rows `first` and `second`."""
        self._check_raw_values()
        clusters = None if self.clusters is None else self.clusters[first]
        if self.clusters is not None and (np.abs(self.clusters[first] - self.clusters[second]) > 0).any():
            raise ValueError("Both rows of a pair must be in the same cluster. Give cluster= alone, without pairing.")
        return replace(
            self,
            terms=replace(self.terms, source=differences(self.terms.source, first, second)),
            labels=np.zeros(len(first)),
            covariates=[(name, values[first] - values[second]) for name, values in self.covariates],
            clusters=clusters,
            paired=True,
            undifferenced=midpoints(self.terms.source, first, second),
        )

    def less(self, value: Data) -> "Measurements":
        """The variables less the means under test."""
        self._check_raw_values()
        wanted = np.ones(len(self.terms.names), dtype=bool)
        wanted[self.terms.hidden] = False
        values = np.zeros(len(wanted))
        if not isinstance(value, Mapping) and np.ndim(value) == 0:
            value = np.full(wanted.sum(), value)
        values[wanted] = per_variable(value, "value", "mean", self.terms.names, self.coordinate, wanted)
        source = self.terms.source
        return replace(self, terms=replace(self.terms, source=shifted(source, values)), undifferenced=source)

    def _check_raw_values(self) -> None:
        """A -9 cannot be told from a difference later. Data on disk is not worth a pass for that."""
        if self.terms.source.in_memory and self.terms.source.shape[0]:
            check_not_coded(list(compress(self.terms.names, column_moments(self.terms.source).are_coded)))


class Samples:
    """The rows and variables that take part."""

    def __init__(self, given: Measurements, missing: str) -> None:
        terms, labels, is_single = given.terms, given.labels, given.paired or len(given.groups) == 1
        terms.check_single_columns()
        self.variants = terms.variants
        self.groups, self.levels, self.paired = given.groups, list(given.levels), given.paired
        self.names, self.coordinate = terms.names, given.coordinate
        others = [(given.by, labels), *given.covariates]
        if given.clusters is not None:
            others.append(("cluster", given.clusters))
        lacking = None if missing == "raise" else (LACKING, partial(_lacking_columns, terms.source, labels))
        self.variables, rows, self.excluded = complete_candidates(
            terms, others, missing, not is_single, lacking, are_differences=is_single
        )
        self.notes = [*terms.notes, *omissions(len(labels) - len(rows), self.excluded, self.variables)]
        self.n_imputed = self.variables.n_imputed
        if is_single and self.n_imputed:
            # A column's own mean would count as further evidence against the mean under test.
            kept = rows if len(rows) < len(labels) else None
            self.variables = Candidates(
                zero_filled(terms.source), rows=kept, centred=False, ignored=~self.variables.usable
            )
            self.notes[-1] = self.notes[-1].replace("the column's mean", "the mean under test")
        self._undifferenced, self._rows = given.undifferenced, rows
        self.labels = labels[rows].astype(np.intp)
        self.sizes = np.bincount(self.labels, minlength=1 if is_single else len(given.groups)).tolist()
        self._check_sizes()
        self.kept = [name for name, _ in given.covariates]
        self.covariates = side_by_side(len(rows), [values[rows] for _, values in given.covariates])
        #: The independent unit of each row: its cluster, or else its own number.
        self.units = np.arange(len(rows))
        if given.clusters is not None and len(np.unique(given.clusters[rows])) < len(rows):
            # Numbering them as they come makes the result the same whatever the clusters are called.
            self.units = pd.factorize(given.clusters[rows])[0]
        if not is_single and (found := separating_columns(labels, terms.source, self.variables.moments, rows)).size:
            warn(
                f"Each group has a single value of {listing(self.names[column] for column in found)}. "
                "If that is the response that defines the groups, remove it: it differs by construction."
            )

    def average_values(self) -> Array:
        """Each variable's mean over all rows, as it was measured."""
        if self._undifferenced is None:
            return self.variables.moments.mean
        return column_moments(self._undifferenced, self._rows, ~self.variables.usable).mean

    def _check_sizes(self) -> None:
        if min(self.sizes) < _MIN_VALUES:
            if len(self.sizes) == 1:
                raise ValueError(f"Too few {'pairs' if self.paired else 'rows'}: the test needs at least 2.")
            sizes = in_words(self.sizes)
            small = listing(name for name, size in zip(self.groups, self.sizes, strict=True) if size < _MIN_VALUES)
            raise ValueError(f"Too few rows: each group needs at least 2, and they have {sizes}. See {small}.")
        if not self.variables.n_usable:
            raise ValueError("Every variable is constant or missing in one group, so there is nothing to test.")


def check_several(by: str, levels: list[object]) -> None:
    if len(levels) < 2:
        raise ValueError(f"{by!r} must have at least two levels, but has {len(levels)}. For one, use OneSampleMean.")


def per_variable(
    given: Data, role: str, noun: str, names: list[str], coordinate: list[str] | None, wanted: Array
) -> Array:
    """A number for each `wanted` variable, from one for each of those or of all. Labelled ones are matched by name."""
    given = pd.Series(given) if isinstance(given, Mapping) else given
    values, labels = read_vector(given, role), row_labels(given)
    if labels is not None:
        if coordinate and not set(coordinate).isdisjoint(as_text(labels)):
            names = coordinate
        order = positions_by_name(labels, [names[place] for place in np.flatnonzero(wanted)], role, "the variables")
        values = values if order is None else values[order]
    if len(values) not in (len(wanted), wanted.sum()) or not np.isfinite(values).all():
        raise ValueError(f"{role} must hold a finite {noun} for each of the {wanted.sum():,} variables.")
    return values[wanted] if len(values) == len(wanted) else values


def _lacking_columns(source: Source, labels: Array, moments: Moments, rows: Array | None) -> Array:
    """The columns whose gaps leave a group too few values. Imputing those would make up a mean for the group."""
    rows = np.arange(len(labels)) if rows is None else rows
    lacking = np.zeros(source.shape[1], dtype=bool)
    for group in np.unique(labels[~np.isnan(labels)]):
        members = rows[labels[rows] == group]
        most_gaps = len(members) - _MIN_VALUES
        if most_gaps >= 0 and ((moments.n_missing > most_gaps) & (moments.spread > 0)).any():
            lacking |= column_moments(source, members).n_missing > most_gaps
    return np.flatnonzero(lacking & (moments.spread > 0))
