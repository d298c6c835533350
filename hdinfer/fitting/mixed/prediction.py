"""Predicted random effects of some rows, and what they add to the uncertainty of a prediction."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from hdinfer._linalg import variances_of
from hdinfer._messages import check_limit
from hdinfer._sizes import BATCH_VALUES
from hdinfer._typing import Array
from hdinfer.design.candidates import KERNEL_WIDTH, Candidates
from hdinfer.design.drift import Drift, within_subjects
from hdinfer.design.relations import Relations, indicators
from hdinfer.fitting.mixed.fit import MixedFit

#: More pairs of a fitted and a new row are too much work.
_MAX_PAIRS = 4e9


@dataclass(frozen=True)
class CrossCovariance:
    """One source's covariance of the fitted rows with the new ones, as fitted @ new.T, and the new rows' variances."""

    fitted: Array
    new: Array
    variances: Array

    def unrelated(self, n_fitted: int, n_new: int) -> "CrossCovariance":
        """For new rows of which the source says nothing, but that they vary as much as these."""
        fitted, new = scipy.sparse.csr_array((n_fitted, 1)), scipy.sparse.csr_array((n_new, 1))
        return CrossCovariance(fitted, new, np.full(n_new, self.variances.mean()))

    def drifting(self, drift: Drift, fitted: Array, new: Array) -> "CrossCovariance":
        """For subjects that have a curve in place of an intercept, given both kinds of rows' index."""
        pairs = (self.fitted, fitted), (self.new, new)
        first, second = (within_subjects(members, drift.loadings(index)) for members, index in pairs)
        return CrossCovariance(first, second, drift.variances(new))


def fitted_covariances(relations: Relations, rows: Array) -> list[CrossCovariance]:
    """Of the refit's `rows` with themselves, for each source."""
    members = [indicators(codes)[rows] for codes in relations.clusters]
    clusters = [CrossCovariance(matrix, matrix, np.ones(len(rows))) for matrix in members]
    if (kinship := relations.kinship) is None:
        return clusters
    return [CrossCovariance(kinship, scipy.sparse.eye(len(rows), format="csr"), kinship.diagonal()), *clusters]


def kinship_covariance(markers: Candidates, read: Callable[[Array, int], Iterable[Array]]) -> CrossCovariance:
    """For a kinship of the `markers`. `read` gives the new rows' values of some terms, so many at a time."""
    columns, shared, own = np.flatnonzero(markers.usable[markers.singles]), np.zeros(()), np.zeros(1)
    for number, values in enumerate(read(markers.singles[columns], KERNEL_WIDTH)):
        part = columns[number * KERNEL_WIDTH : (number + 1) * KERNEL_WIDTH]
        new = markers.standardised(values, part)[:, 0]
        shared, own = shared + markers.take_singles(part)[:, 0] @ new.T, own + np.sum(new**2, axis=1)
    return CrossCovariance(shared / len(columns), scipy.sparse.eye(len(own), format="csr"), own / len(columns))


class RandomEffects(Protocol):
    """As in `RandomPart`."""

    def effects(self) -> Array: ...

    def errors(self, functions: Array) -> Array: ...


@dataclass(frozen=True)
class RandomPart:
    fits: Sequence[MixedFit]
    #: One for each source.
    covariances: list[CrossCovariance]

    def effects(self) -> Array:
        """The best linear predictions, as (new rows, responses)."""
        return np.array(
            [
                sum(ratio * cross.new @ (fit.pull @ cross.fitted[fit.observed]) for ratio, cross in self._sources(fit))
                for fit in self.fits
            ]
        ).T

    def errors(self, functions: Array) -> Array:
        """The standard errors of the fixed and the random part together (Henderson 1975)."""
        n_fitted, n_new = len(self.fits[0].observed), len(functions)
        work = "The uncertainty of random effects"
        check_limit(work, n_fitted * n_new, _MAX_PAIRS, "pairs of a fitted and a new row", "Pass fewer new rows.")
        batches = np.array_split(np.arange(n_new), 1 + n_fitted * n_new // BATCH_VALUES)
        variances = [
            np.concatenate([self._variances(fit, functions[rows], rows) for rows in batches]) for fit in self.fits
        ]
        return np.sqrt(np.maximum(np.array(variances).T, 0.0))

    def _variances(self, fit: MixedFit, functions: Array, rows: Array) -> Array:
        shared, own = np.zeros((len(fit.columns), len(rows))), np.zeros(len(rows))
        for ratio, cross in self._sources(fit):
            shared += ratio * (cross.fitted[fit.observed] @ cross.new[rows].T)
            own += ratio * cross.variances[rows]
        whitened = fit.reml.whitener(shared)
        rest = functions @ fit.to_basis - whitened.T @ fit.reml.whitener(fit.columns)
        return fit.scale * (own - np.sum(whitened**2, axis=0)) + variances_of(rest, fit.reml.covariance)

    def _sources(self, fit: MixedFit) -> list[tuple[float, CrossCovariance]]:
        return list(zip(fit.reml.whitener.ratios, self.covariances, strict=True))
