"""Repeated measures: each subject has a random curve of the index, in place of a random intercept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hdinfer._linalg import COLLINEAR
from hdinfer._typing import Array


@dataclass(frozen=True, eq=False)
class Drift:
    """The form of the subjects' covariance. Its size is the variance of its source, as an intercept's would be."""

    #: The number of the subjects' clustering among the sources.
    source: int
    #: A curve is linear between these values of the index, and level beyond them.
    knots: Array
    #: Of a curve at the knots. The rows' mean variance is one.
    covariance: Array
    #: The independent errors of that estimate, each of one standard error: how `covariance` changes, and by what share
    #: all of the rows' covariance changes with it.
    errors: Array
    scale_errors: Array
    #: Beyond the variance of an intercept.
    n_parameters: int
    #: Where the rows can hardly tell noise from the curves: the source's variance over the scale, which a fit keeps.
    ratio: float | None
    #: For each gap between knots, the variance that a curve strays from its chord by, midway. It is zero if rows lay
    #: there, since their noise took it in.
    strays: Array
    #: What every fit adds to its residual sum of squares, so that rows without noise cost it no digits.
    added_squares: float

    def loadings(self, index: Array) -> Array:
        """Two rows of one subject covary by the product of theirs."""
        return interpolation(self.knots, index) @ self._root

    def variances(self, index: Array) -> Array:
        """Between the knots a curve strays as a Brownian bridge would, and beyond them as a Brownian motion."""
        gap = np.clip(np.searchsorted(self.knots, index) - 1, 0, len(self.strays) - 1)
        place = (index - self.knots[gap]) / np.diff(self.knots)[gap]
        bridge = np.maximum.reduce([place * (1 - place), -place, place - 1])
        return np.sum(self.loadings(index) ** 2, axis=1) + 4 * bridge * self.strays[gap]

    @cached_property
    def _root(self) -> Array:
        values, vectors = np.linalg.eigh(self.covariance)
        is_real = values > COLLINEAR * values[-1]
        return vectors[:, is_real] * np.sqrt(values[is_real])


def interpolation(knots: Array, index: Array) -> Array:
    """Each row's weights on the values at the knots."""
    return np.column_stack([np.interp(index, knots, unit) for unit in np.eye(len(knots))])


def within_subjects(members: Any, columns: Array) -> Any:
    """The columns once for each subject, as a sparse matrix. `members` has the subjects' sparse indicators."""
    (n_rows, n_subjects), width, members = members.shape, columns.shape[1], scipy.sparse.coo_array(members)
    values = members.data[:, None] * columns[members.row]
    entries, own = np.nonzero(values)
    places = members.row[entries], members.col[entries] * width + own
    return scipy.sparse.csr_array((values[entries, own], places), shape=(n_rows, n_subjects * width))


def decomposed_by_subject(codes: Array, columns: Array) -> tuple[Any, Array, Array]:
    """The singular value decomposition of each subject's rows of some columns.

    Returns the left vectors as sparse columns, the same number for each subject, and what they multiply: (subjects,
    that number, columns). A subject of lower rank has zeros in both. Last come the squared singular values.
    """
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    starts, rank = np.cumsum(sizes) - sizes, min(sizes.max(), columns.shape[1])
    left, right = np.zeros((len(codes), rank)), np.zeros((len(sizes), rank, columns.shape[1]))
    for size in np.unique(sizes[sizes > 0]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        vectors, singular, axes = np.linalg.svd(columns[rows], full_matrices=False)
        singular *= singular**2 > COLLINEAR * singular[:, :1] ** 2
        left[rows, : singular.shape[1]] = vectors * (singular > 0)[:, None]
        right[sizes == size, : singular.shape[1]] = singular[..., None] * axes
    members = scipy.sparse.coo_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return within_subjects(members, left), right, np.sum(right**2, axis=2).ravel()
