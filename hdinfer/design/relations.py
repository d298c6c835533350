"""The sources of likeness between rows: clusters, and a kinship."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hdinfer._linalg import NEGLIGIBLE, TINY, is_sparse
from hdinfer._sizes import BATCH_VALUES
from hdinfer._ties import least_tied
from hdinfer._typing import Array
from hdinfer.design.drift import Drift, decomposed_by_subject, interpolation, within_subjects
from hdinfer.design.rows import Rows

#: Halfway, on a log scale, between the correlations of relatives of the second and the third degree.
_SECOND_DEGREE = 2**-2.5
_MAX_RELATIVES = 8


@dataclass(frozen=True)
class Spectrum:
    """The sources' covariances between weighted rows: the first by its eigenvectors, the rest by their indicators."""

    #: Each row's root weight.
    root: Array
    #: Dense for a kinship, and sparse for clusters.
    vectors: Any
    values: Array
    indicators: Any
    #: The source of each indicator, counting the first as 0.
    owners: Array
    #: With repeated measures: the subjects' form of covariance, and each row's weights on its own subject's knots.
    drift: Drift | None = None
    on_knots: Any = None

    @property
    def is_dense(self) -> bool:
        return not is_sparse(self.vectors)

    @property
    def spans_all_contrasts(self) -> bool:
        """Whether the first source alone gives every difference between rows some variance, as most kinships do."""
        n_lacking, constant = len(self.root) - len(self.values), 1 / self.root
        if n_lacking != 1:
            return n_lacking == 0
        return bool(np.sum((self.vectors.T @ constant) ** 2) <= NEGLIGIBLE * (constant @ constant))

    @cached_property
    def variances(self) -> Array:
        """Each source's mean variance in a row."""
        if not len(self.values):
            return np.zeros(0)
        others = np.bincount(self.owners, self.indicators.power(2).sum(axis=0))[1:]
        return np.r_[self.values.sum(), others] / len(self.root)

    def times(self, columns: Array) -> list[Array]:
        """Each source's covariance times some columns."""
        sums = self.indicators.T @ columns
        others = [self.indicators @ (sums * (self.owners == source)[:, None]) for source in np.unique(self.owners)]
        return [self.vectors @ (self.values[:, None] * (self.vectors.T @ columns)), *others]

    @cached_property
    def overlaps(self) -> tuple[Array, Array]:
        """The indicators' products with the eigenvectors, and with each other outside those."""
        along = (self.indicators.T @ self.vectors).T
        return along, (self.indicators.T @ self.indicators).toarray() - weighted_gram(along, np.ones(len(self.values)))


@dataclass(frozen=True)
class Relations:
    """Its sources are the kinship, if there is one, and then the clusterings from the one with the most levels.

    With no source the rows are independent, but some responses have gaps.
    """

    n_rows: int
    #: A whole-number label per row, for each clustering.
    clusters: tuple[Array, ...] = ()
    kinship: Array | None = None
    #: A whole-number label per candidate; and for each label, the relations whose kinship leaves that block out.
    blocks: Array | None = None
    without_blocks: tuple["Relations", ...] = ()
    #: Where a cluster's rows may covary along an index: each row's value of it, and the form once that is estimated.
    index: Array | None = None
    drift: Drift | None = None
    #: The search, its findings and the refit each ask for the form beside the same columns, so estimates are kept.
    known_drifts: dict[bytes, Drift | None] = field(default_factory=dict, init=False, repr=False, compare=False)
    _subsets: dict[bytes, "Relations"] = field(default_factory=dict, init=False, repr=False, compare=False)

    def subset(self, rows: Array) -> "Relations":
        """A row that repeats, as in a bootstrap, starts a cluster of its own each time."""
        if np.array_equal(rows, np.arange(self.n_rows)):
            return self
        order = np.argsort(rows, kind="stable")
        repeat = np.empty(len(rows), dtype=np.intp)
        repeat[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        clusters = tuple(renumbered(codes[rows] + repeat * self.n_rows) for codes in self.clusters)
        kinship = None if self.kinship is None else self.kinship[np.ix_(rows, rows)]
        others = tuple(other.subset(rows) for other in self.without_blocks)
        index = None if self.index is None else self.index[rows]
        return replace(self, n_rows=len(rows), clusters=clusters, kinship=kinship, without_blocks=others, index=index)

    def observed(self, is_observed: Array) -> "Relations":
        """The relations among the rows that one response has. Each refit asks again, so they are kept."""
        key = np.packbits(is_observed).tobytes()
        if key not in self._subsets:
            self._subsets[key] = self.whole_kinship.subset(np.flatnonzero(is_observed))
        return self._subsets[key]

    @cached_property
    def whole_kinship(self) -> "Relations":
        return replace(self, blocks=None, without_blocks=()) if self.without_blocks else self

    @cached_property
    def units(self) -> Array | None:
        """A label per row such that rows with different labels share no cluster."""
        if len(self.clusters) < 2:
            return self.clusters[0] if self.clusters else None
        from scipy.sparse.csgraph import connected_components

        links = scipy.sparse.hstack([indicators(codes) for codes in self.clusters])
        _, labels = connected_components(scipy.sparse.bmat([[None, links], [links.T, None]]), directed=False)
        return renumbered(labels[: self.n_rows])

    @cached_property
    def subjects(self) -> int | None:
        """The number of the first clustering within which the index varies."""
        if (index := self.index) is None:
            return None
        firsts = (np.unique(codes, return_index=True)[1][codes] for codes in self.clusters)
        return next((number for number, first in enumerate(firsts) if (index != index[first]).any()), None)

    @cached_property
    def relatives(self) -> Any:
        """The kinship's correlations of each row with its few closest relatives, as a sparse matrix."""
        assert self.kinship is not None
        roots, parts = np.sqrt(np.maximum(self.kinship.diagonal(), TINY)), []
        place = -min(_MAX_RELATIVES, self.n_rows)
        for rows in np.array_split(np.arange(self.n_rows), 1 + self.kinship.size // BATCH_VALUES):
            likeness = self.kinship[rows] / np.outer(roots[rows], roots)
            likeness[np.arange(len(rows)), rows] = 0.0
            least = np.maximum(least_tied(np.partition(likeness, place)[:, [place]]), _SECOND_DEGREE)
            parts.append(scipy.sparse.csr_array(likeness * (likeness >= least)))
        return scipy.sparse.vstack(parts)

    @property
    def n_sources(self) -> int:
        return (self.kinship is not None) + len(self.clusters)

    @property
    def rows(self) -> Rows:
        return Rows(self.n_rows, units=self.units, is_entangled=self.kinship is not None)

    def spectrum(self, root: Array) -> Spectrum:
        if np.ptp(root) > NEGLIGIBLE * root[0]:
            return self._decomposed(root)
        even = self._even
        return replace(even, root=root, values=even.values * root[0] ** 2, indicators=even.indicators * root[0])

    @cached_property
    def _even(self) -> Spectrum:
        return self._decomposed(np.ones(self.n_rows))

    def _decomposed(self, root: Array) -> Spectrum:
        rest, nothing = [indicators(codes, root) for codes in self.clusters], scipy.sparse.csr_array((self.n_rows, 0))
        drift, loadings, on_knots = self.drift, None, None
        if drift is not None:
            assert self.index is not None and self.subjects is not None
            loadings, members = drift.loadings(self.index) * root[:, None], indicators(self.clusters[self.subjects])
            rest[self.subjects] = within_subjects(members, loadings)
            on_knots = within_subjects(members, interpolation(drift.knots, self.index))
        if self.kinship is not None:
            values, vectors = np.linalg.eigh(root[:, None] * self.kinship * root)
            is_real = values > NEGLIGIBLE * values[-1]
            values, vectors = values[is_real], vectors[:, is_real]
        elif loadings is not None and self.subjects == 0:
            vectors, _, values = decomposed_by_subject(self.clusters[0], loadings)
            values, vectors, rest = values[values > 0], vectors[:, np.flatnonzero(values)], rest[1:]
        elif rest:
            codes, rest = self.clusters[0], rest[1:]
            values = np.bincount(codes, root**2)
            vectors = indicators(codes, root / np.sqrt(values)[codes])
        else:
            values, vectors = np.zeros(0), nothing
        owners = np.repeat(np.arange(len(rest)) + 1, [part.shape[1] for part in rest]).astype(np.intp)
        further = scipy.sparse.csr_array(scipy.sparse.hstack([nothing, *rest]))
        return Spectrum(root, vectors, values, further, owners, drift, on_knots)


def indicators(codes: Array, weights: Array | None = None, n_levels: int | None = None) -> Array:
    """A sparse column for each label. A negative label belongs to none."""
    rows = np.flatnonzero(codes >= 0)
    values = np.ones(len(rows)) if weights is None else weights[rows]
    return scipy.sparse.csr_array((values, (rows, codes[rows])), shape=(len(codes), n_levels or codes.max() + 1))


def renumbered(labels: Array) -> Array:
    return np.unique(labels, return_inverse=True)[1]


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """M' diag(weights) M as an array, for a dense or sparse M."""
    gram = matrix.T @ (matrix * weights[:, None])
    return gram.toarray() if is_sparse(gram) else gram
