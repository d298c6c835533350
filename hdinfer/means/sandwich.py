"""Errors of each variable's contrasts that trust only the independence of the units.

They are Bell and McCaffrey's (2002), with Johansen's (1980) degrees of freedom. For plain groups, that is Student's
one-sample test, Welch's t test and Welch's analysis of variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.skew import VARIANCE_FLOOR


class Estimates(NamedTuple):
    """Each is (pairs, variables)."""

    values: Array
    squared_errors: Array
    df: Array


class Clearest(NamedTuple):
    """For each variable, the pair of groups that differs most clearly."""

    t: Array
    df: Array
    pair: Array


@dataclass(frozen=True)
class Sandwich:
    #: Weights on the rows for each group's mean less the last group's, or for the only mean.
    effects: Array
    fitted: Nuisance
    #: For each unit, 0, 1, ...: units of one stratum are taken to be alike when degrees of freedom are counted.
    strata: Array

    @cached_property
    def strata_df(self) -> Array:
        """Satterthwaite's degrees of freedom of each stratum's part in the variance."""
        fitted, effects = self.fitted, self.effects
        if len(effects) > 1:
            # A sum of squares over all pairs is in proportion to one over the groups, each less the mean of all.
            effects = np.vstack([effects, np.zeros(effects.shape[1])])
            effects -= effects.mean(axis=0)
        loads, result = fitted.adjusted(effects.T), []
        for units, rows in zip(members(self.strata), members(self.strata[fitted.units]), strict=True):
            # The scores' covariance is diag(lengths) - pulls pulls', summed over the contrasts.
            summing, products = fitted.summing[units][:, rows], fitted.basis[rows, :, None] * loads[rows, None]
            pulls = summing @ products.reshape(len(products), -1)
            own = np.sum(pulls**2, axis=1)
            variances = summing @ np.sum(loads[rows] ** 2, axis=1) - own
            between = _squared_gram(pulls) - own @ own
            result.append(variances.sum() ** 2 / max(variances @ variances + between, TINY))
        return np.maximum(result, 1.0)

    @cached_property
    def pair_lengths(self) -> list[Array]:
        """The squared lengths of the pairs' weights, in the runs of `by_pairs`."""
        return [np.einsum("kn,kn->k", run, run) for run in by_pairs(self.effects)]

    def estimates(self, block: Array) -> Array:
        """The fields of `Estimates`, stacked."""
        return np.concatenate([self._estimates(values) for values in self._pieces(block)], axis=-1)

    def clearest(self, most_df: Array, block: Array) -> Array:
        """The fields of `Clearest`, stacked. Pairs are compared at no more than their `most_df`."""
        result = []
        for values in self._pieces(block):
            differences, squared_errors, df = self._estimates(values)
            t, columns = differences / np.sqrt(squared_errors), np.arange(values.shape[1])
            pair = squared_deviates(t**2, np.minimum(df, most_df[:, None])).argmax(axis=0)
            result.append([t[pair, columns], df[pair, columns], pair])
        return np.concatenate(result, axis=-1)

    def joint_tests(self, block: Array) -> Array:
        """The F ratio for all contrasts at once and its second degrees of freedom, as (2, columns)."""
        return np.concatenate([self._joint_tests(values) for values in self._pieces(block)], axis=-1)

    def _pieces(self, block: Array) -> Iterator[Array]:
        return (block[:, 0, columns] for columns in batches(block.shape[2], self.effects.size))

    def _estimates(self, values: Array) -> Array:
        order = np.argsort(self.strata, kind="stable")
        scores = np.ascontiguousarray(self.fitted.scores(self.effects, values)[:, order].swapaxes(1, 2))
        starts, result = np.flatnonzero(np.diff(self.strata[order], prepend=-1)), []
        runs = zip(by_pairs(self.effects @ values), by_pairs(scores), self.pair_lengths, strict=True)
        for differences, parts, lengths in runs:
            shares = np.add.reduceat(np.square(parts, out=parts), starts, axis=2)
            floor = VARIANCE_FLOOR * lengths[:, None, None]
            shares += floor * (shares.sum(axis=2, keepdims=True) < floor)
            variance = shares.sum(axis=2)
            result.append([differences, variance, variance**2 / (shares**2 @ (1 / self.strata_df))])
        return np.concatenate(result, axis=1)

    def _joint_tests(self, values: Array) -> Array:
        q, strata = len(self.effects), members(self.strata)
        scores = self.fitted.scores(self.effects, values).transpose(2, 0, 1)
        lower = np.linalg.cholesky(self.effects @ self.effects.T)
        # In orthonormal contrasts the floor is the same in every direction.
        scores, estimates = np.linalg.inv(lower) @ scores, np.linalg.solve(lower, self.effects @ values)
        variances, vectors = np.linalg.eigh(scores @ scores.swapaxes(1, 2))
        roots = vectors.swapaxes(1, 2) / np.sqrt(np.maximum(variances, VARIANCE_FLOOR))[:, :, None]
        whitened, wald = roots @ scores, np.sum((roots @ estimates.T[:, :, None]) ** 2, axis=(1, 2))
        parts = (whitened[..., units] for units in strata)
        traces = [_squared_gram(part) + np.sum(part**2, axis=(1, 2)) ** 2 for part in parts]
        # A direction in which nothing varies has no stratum of its own, so all share it.
        unseen = np.sum(variances < VARIANCE_FLOOR, axis=1) / len(strata)
        a = (1 / self.strata_df) @ (traces + unseen * (unseen + 1 / len(strata))) / 2
        return np.array([wald / (q + 2 * a - 6 * a / (q + 2)), q * (q + 2) / (3 * a)])


def by_pairs(effects: Array) -> Iterator[Array]:
    """From values for each group less the last, those for each pair: a run for each first group, in new arrays."""
    for first, own in enumerate(effects):
        run = np.empty((len(effects) - first, *own.shape))
        np.subtract(own, effects[first + 1 :], out=run[:-1])
        run[-1] = own
        yield run


def pair_df(sizes: Array, variances: Array | float = 1.0) -> Array:
    """Welch's degrees of freedom for each pair of groups."""
    (first, second), errors = np.triu_indices(len(sizes), 1), variances / sizes
    squares = errors**2 / (sizes - 1)
    return (errors[first] + errors[second]) ** 2 / (squares[first] + squares[second])


def squared_deviates(squared_t: Array, df: Array | float) -> Array:
    """About the squared normal deviate that is as rare as each t (Wallace 1959)."""
    return (df - 0.5) * np.log1p(squared_t / df)


def members(labels: Array) -> list[Array | slice]:
    """The rows of each group. Consecutive ones are a slice, which reads them without a copy."""
    groups = (np.flatnonzero(labels == label) for label in range(labels.max() + 1))
    return [slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows for rows in groups]


def _squared_gram(matrices: Array) -> Array:
    """The sum of the squares of A A', through the shorter side of each A."""
    if matrices.shape[-2] > matrices.shape[-1]:
        matrices = matrices.swapaxes(-1, -2)
    return np.sum((matrices @ matrices.swapaxes(-1, -2)) ** 2, axis=(-1, -2))
