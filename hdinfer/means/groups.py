"""Labelled groups of rows, with their means, variances and kernels."""

import operator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdinfer._messages import check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._typing import Array
from hdinfer.design.candidates import KERNEL_WIDTH, Candidates
from hdinfer.design.reading import Transform
from hdinfer.design.relations import renumbered
from hdinfer.design.rows import Rows
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.sandwich import Clearest, Sandwich, members, pair_df
from hdinfer.means.shapes import Shapes
from hdinfer.means.skew import VARIANCE_FLOOR

#: Allowing for unequal spreads, or splitting the rows, needs this many rows in each group.
MIN_STUDENTISED_ROWS = 4
#: Below this ratio of spreads, pooling them is safe. Error rates begin to rise at 1.5, which an estimate can miss.
LIKE_SPREADS = 1.4
#: Most values that a test holds at once (800 MB), in a copy of the data or in a stack of kernels.
MAX_ELEMENTS = 10**8
#: The way round every limit, since each design has this test.
ANY_SIZE = "Use method='max' with calibration='permutation', which takes data of any size."


@dataclass(frozen=True)
class Groups:
    """Variables standardised without the labels, and the group of each row: 0, 1, ..., in any order.

    `contrast` and `difference` are about two groups, and fail for any other number.
    """

    variables: Candidates
    labels: Array

    @property
    def n(self) -> int:
        return self.variables.n_rows

    @property
    def p(self) -> int:
        return self.variables.n_usable

    @property
    def rows(self) -> Rows:
        return Rows(self.n)

    @cached_property
    def sizes(self) -> list[int]:
        return np.bincount(self.labels).tolist()

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return self.n - self.n_fitted

    @property
    def n_fitted(self) -> int:
        """The number of means and of covariates' coefficients that each variable has."""
        return self.fitted.basis.shape[1]

    @property
    def has_covariates(self) -> bool:
        return self.n_fitted > len(self.sizes)

    @cached_property
    def nuisance(self) -> Nuisance:
        """What is fitted if the means are equal."""
        return Nuisance(np.full((self.n, 1), self.n**-0.5), np.arange(self.n))

    @cached_property
    def fitted(self) -> Nuisance:
        """What is fitted if they are not."""
        return Nuisance(np.eye(len(self.sizes))[self.labels] / np.sqrt(self.sizes), np.arange(self.n))

    @property
    def without_nuisance(self) -> Transform:
        """Takes the nuisance out of standardised columns. They have no common mean to begin with."""
        return np.asarray

    @property
    def pooled_units(self) -> Transform:
        """As `fitted.in_pooled_units`, but subtracting the groups' means is faster than projecting."""
        return partial(_in_pooled_units, self.labels)

    @property
    def scales(self) -> Array:
        """What standardising divided each variable by."""
        moments = self.variables.moments
        if len(self.sizes) > 1:
            return moments.spread
        return moments.lengths(centred=False) * self.variables.usable

    @cached_property
    def contrast(self) -> Array:
        """Weights on the rows that give mean 1 - mean 2."""
        return contrast_of(self.labels)

    @cached_property
    def tested(self) -> Array:
        """An orthonormal basis of what the groups add to the nuisance."""
        return self.contrast[:, None] / np.sqrt(self.contrast_variance)

    @cached_property
    def sandwich(self) -> Sandwich:
        return Sandwich(self.contrast[None], self.fitted, self.labels)

    @cached_property
    def unit_labels(self) -> Array | None:
        """The group of each independent unit. None if there is one group, or if a cluster spans several."""
        return self.labels

    @cached_property
    def design_df(self) -> Array:
        """Welch's degrees of freedom for each pair if all units were alike; no limit if they cannot be."""
        if self.unit_labels is None:
            return np.full(sum(map(len, self.sandwich.pair_lengths)), np.inf)
        return pair_df(np.bincount(self.unit_labels))

    @property
    def contrast_variance(self) -> float:
        """The variance of mean 1 - mean 2 for rows of variance one."""
        return float(self.contrast @ self.contrast)

    @cached_property
    def moments(self) -> Array:
        """The means and the variances of the standardised variables, as (2, groups, variables)."""
        return self.variables.scan(partial(_block_moments, members(self.labels)))

    @property
    def difference(self) -> Array:
        first, second = self.moments[0]
        return first - second

    @property
    def raw_differences(self) -> Array:
        """In the user's units."""
        return self.difference * self.scales

    @property
    def spread_ratio(self) -> float:
        """The widest group's standard deviation over the narrowest's, across the standardised variables."""
        variances = self.moments[1][:, self.variables.usable].mean(axis=1)
        return float(np.sqrt(variances.max() / max(variances.min(), VARIANCE_FLOOR)))

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.variables, self.sandwich, self.tested, self.without_nuisance, self.labels, self.unit_labels)

    @cached_property
    def clearest(self) -> Clearest:
        squared_errors, df = self.squared_errors(equal_cov=False)
        return Clearest(self.difference / np.sqrt(squared_errors), df, np.zeros(len(df), dtype=np.intp))

    @cached_property
    def pooled_variances(self) -> Array:
        return self.squared_errors(equal_cov=True)[0] / self.contrast_variance

    def squared_errors(self, equal_cov: bool) -> tuple[Array, Array]:
        """The squared standard error of each mean difference, and its degrees of freedom."""
        sizes, variances = np.array(self.sizes)[:, None], np.maximum(self.moments[1], VARIANCE_FLOOR)
        if equal_cov:
            df = float(self.df)
            return np.sum((sizes - 1) * variances, axis=0) / df * self.contrast_variance, np.full(len(variances.T), df)
        shares = variances / sizes
        return shares.sum(axis=0), shares.sum(axis=0) ** 2 / np.sum(shares**2 / (sizes - 1), axis=0)

    def usable_columns(self) -> Array:
        """All standardised variables that vary, read into memory."""
        return self.variables.take_singles(np.flatnonzero(self.variables.usable))[:, 0]

    def kernel(self, prepare: Transform | None = None, variables: Candidates | None = None) -> Array:
        """The n x n inner products of the rows, after `prepare`, by default `without_nuisance`, has been applied."""
        self.check_kernel_size()
        job = partial(_block_kernel, prepare or self.without_nuisance)
        return (variables or self.variables).fold(job, operator.iadd, width=KERNEL_WIDTH)

    def raw_kernel(self) -> Array:
        """The kernel in the user's units, over the square of the largest of the `scales`."""
        return self.kernel(self.nuisance.residuals, self.variables.rescaled(self.scales / self.scales.max()))

    def subset(self, rows: Array) -> "Groups":
        return Groups(self.variables.subset(rows), renumbered(self.labels[rows]))

    def folds(self, count: int) -> Array:
        return self.rows.folds(self.labels, count)

    def check_sizes(self, method: str, way_round: str = "") -> None:
        if min(self.sizes) < MIN_STUDENTISED_ROWS:
            sizes = " and ".join(map(str, self.sizes))
            raise ValueError(
                f"method={method!r} needs {MIN_STUDENTISED_ROWS} rows in each group; there are {sizes}.{way_round}"
            )

    def check_kernel_size(self, limit: int = MAX_DENSE_SIDE) -> None:
        check_limit("This test, with its n x n kernels,", self.n, min(limit, MAX_DENSE_SIDE), "rows", self._way_round)

    @property
    def _way_round(self) -> str:
        is_narrow = self.p <= min(self.df, MAX_ELEMENTS / self.n)
        return f"{ANY_SIZE} So few variables also allow method='hotelling'." if is_narrow else ANY_SIZE

    def within(self, kernel: Array) -> Array:
        """The kernel of the rows less their group's mean."""
        return centre_groups(self.labels, centre_groups(self.labels, kernel).T)


def contrast_of(labels: Array) -> Array:
    """Weights for mean 1 - mean 2, or for the mean of a single group."""
    return np.where(labels == 0, 1.0, -1.0) / np.bincount(labels)[labels]


def centre_groups(labels: Array, values: Array) -> Array:
    means = np.array([values[rows].mean(axis=0) for rows in members(labels)])[labels]
    return np.subtract(values, means, out=means)


def _in_pooled_units(labels: Array, values: Array) -> Array:
    centred, df = centre_groups(labels, values), len(labels) - (labels.max() + 1)
    return values / np.sqrt(np.maximum(np.einsum("nb,nb->b", centred, centred) / df, VARIANCE_FLOOR))


def _block_moments(groups: list[Array | slice], block: Array) -> Array:
    moments = np.empty((2, len(groups), block.shape[2]))
    for place, rows in enumerate(groups):
        moments[:, place] = _mean_and_variance(block[rows, 0])
    return moments


def _mean_and_variance(values: Array) -> tuple[Array, Array]:
    mean = values.mean(axis=0)
    centred = values - mean
    return mean, np.einsum("nb,nb->b", centred, centred) / (len(values) - 1)


def _block_kernel(prepare: Transform, block: Array) -> Array:
    values = prepare(block[:, 0])
    return values @ values.T
