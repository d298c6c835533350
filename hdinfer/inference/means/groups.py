"""Two groups of rows, their means and variances, and the ways to relabel them."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from hdinfer._messages import check_limit
from hdinfer._typing import Array
from hdinfer.design.candidates import KERNEL_WIDTH, MAX_KERNEL_ROWS, Candidates
from hdinfer.design.rows import Rows

#: Stands in for the variance of a standardised variable that is constant within each group.
VARIANCE_FLOOR = 1e-12
#: Allowing for unequal spreads needs this many rows in each group.
MIN_STUDENTISED_ROWS = 4


@dataclass(frozen=True)
class MeanTest:
    statistic: float
    pvalue: float
    #: The name of the reference distribution, and its moments.
    reference: str
    null_mean: float
    null_var: float
    #: Draws from the null distribution; or its scipy.stats name and arguments.
    null_draws: Array | None = None
    null_law: tuple[str, tuple[float, ...]] | None = None
    #: Name -> (statistic, p-value), for a test made of parts.
    components: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: The smallest p-value that the resampling could give, and whether it listed every relabelling.
    floor: float = 0.0
    exact: bool = False


@dataclass(frozen=True)
class Relabellings:
    """Rows of 0/1 marks for the first group. Row 0 is the observed labelling."""

    marks: Array
    exact: bool
    #: As many rows of random signs, unless a group is too small to flip its residuals.
    signs: Array | None


@dataclass(frozen=True)
class Groups:
    """Variables standardised without the labels; the first `n1` rows are group 1."""

    variables: Candidates
    n1: int

    @property
    def n(self) -> int:
        return self.variables.n_rows

    @property
    def n2(self) -> int:
        return self.n - self.n1

    @property
    def p(self) -> int:
        return self.variables.n_usable

    @cached_property
    def contrast(self) -> Array:
        """Weights on the rows that give mean 1 - mean 2."""
        return np.repeat([1 / self.n1, -1 / self.n2], [self.n1, self.n2])

    @cached_property
    def moments(self) -> Array:
        """Rows: the mean difference and each group's variance, for every standardised variable."""
        return self.variables.scan(partial(_block_moments, self.n1))

    @property
    def spread_ratio(self) -> float:
        """The wider group's standard deviation over the other's, across the standardised variables."""
        narrow, wide = np.sort(self.moments[1:, self.variables.usable].mean(axis=1))
        return float(np.sqrt(wide / max(narrow, VARIANCE_FLOOR)))

    def squared_errors(self, equal_cov: bool) -> tuple[Array, Array]:
        """The squared standard error of each mean difference, and its degrees of freedom."""
        _, first, second = np.maximum(self.moments, VARIANCE_FLOOR)
        if equal_cov:
            pooled = ((self.n1 - 1) * first + (self.n2 - 1) * second) / (self.n - 2)
            return pooled * (1 / self.n1 + 1 / self.n2), np.full(len(pooled), self.n - 2.0)
        first, second = first / self.n1, second / self.n2
        return first + second, (first + second) ** 2 / (first**2 / (self.n1 - 1) + second**2 / (self.n2 - 1))

    def kernel(self, units: str) -> Array:
        """The n x n inner products of the rows, with variables in "raw", "total" or "pooled" units.

        "squares" gives those of the squared values in total units.
        """
        self.check_kernel_size()
        variables, spread = self.variables, self.variables.moments.spread
        if units == "raw":
            variables = variables.rescaled(spread / spread.max())
        prepare: dict[str, Callable[[Array], Array]]
        prepare = {"pooled": partial(in_pooled_units, n1=self.n1), "squares": np.square}
        return variables.fold(partial(_block_kernel, prepare.get(units, np.asarray)), operator.iadd, width=KERNEL_WIDTH)

    def check_kernel_size(self, limit: int = MAX_KERNEL_ROWS) -> None:
        way_round = "Use method='max', or method='hotelling' if there are fewer variables than rows."
        check_limit("This test's n x n kernel", self.n, limit, "rows", way_round)

    def within(self, kernel: Array) -> Array:
        """The kernel of the rows less their group's mean."""
        return centre_groups(centre_groups(kernel, self.n1).T, self.n1)

    def relabellings(self, n_resamples: int, rng: np.random.Generator) -> Relabellings:
        """All of them if there are no more than `n_resamples` others, else that many at random."""
        smaller = min(self.n1, self.n2)
        if exact := smaller < 64 and math.comb(self.n, self.n1) <= n_resamples + 1:
            members = np.array(list(itertools.combinations(range(self.n), self.n1)))
            marks = np.zeros((len(members), self.n))
            np.put_along_axis(marks, members, 1.0, axis=1)
        else:
            orders = np.vstack([np.arange(self.n), Rows(self.n).permutations(rng, n_resamples)])
            marks = (orders < self.n1).astype(np.float64)
        signs = 1 - 2.0 * rng.integers(2, size=marks.shape, dtype=bool) if smaller >= MIN_STUDENTISED_ROWS else None
        return Relabellings(marks, exact, signs)


def centre_groups(values: Array, n1: int) -> Array:
    return np.concatenate([part - part.mean(axis=0) for part in (values[:n1], values[n1:])])


def in_pooled_units(values: Array, n1: int) -> Array:
    """Divide each column by its pooled standard deviation within the groups."""
    centred = centre_groups(values, n1)
    return values / np.sqrt(np.maximum(np.einsum("nb,nb->b", centred, centred) / (len(values) - 2), VARIANCE_FLOOR))


def _block_moments(n1: int, block: Array) -> Array:
    first, second = block[:n1, 0], block[n1:, 0]
    return np.array([first.mean(axis=0) - second.mean(axis=0), first.var(axis=0, ddof=1), second.var(axis=0, ddof=1)])


def _block_kernel(prepare: Callable[[Array], Array], block: Array) -> Array:
    values = prepare(block[:, 0])
    return values @ values.T
