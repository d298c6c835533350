"""Studentised statistics for all relabellings at once.

Plain permutation is unsafe when the groups differ in size and spread. These statistics leave out each
row's product with itself and use each group's own variance, so their null distribution hardly changes.
"""

from functools import cached_property

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._typing import Array
from hdinfer.means.groups import MIN_STUDENTISED_ROWS, Groups
from hdinfer.means.method import MeanTest, Relabellings, Settings
from hdinfer.means.resampling.kernels import left_out_kernel
from hdinfer.means.resampling.ranks import Reference


class Permutations:
    """The relabellings of two plain groups. Draw 0 is the data. `Flips` does the same for every other design."""

    def __init__(self, groups: Groups, settings: Settings) -> None:
        self._groups, self._settings = groups, settings
        self.reference = _reference(groups.rows.has_few_relabellings(groups.labels, settings.n_resamples), groups.sizes)

    def diagonal_kernel(self) -> Array:
        """Groups too small to show their spreads have no use for the correction."""
        if min(self._groups.sizes) < MIN_STUDENTISED_ROWS:
            return self._groups.kernel()
        self._groups.check_kernel_size()
        return left_out_kernel(self._groups.variables, self._groups.nuisance)

    def quadratic(self, kernel: Array) -> Array:
        """Groups too small to studentise get the plain statistic, in units of its spread over relabellings."""
        estimate, variance = u_statistics(kernel, self._marks)
        overall = max(estimate.var(), TINY)
        return estimate / np.sqrt(np.where(np.isnan(variance), overall, np.maximum(variance, NEGLIGIBLE * overall)))

    @cached_property
    def _marks(self) -> Array:
        return self._settings.relabellings(self._groups).marks


def permutation_test(statistics: Array, relabellings: Relabellings) -> MeanTest:
    """The test of any statistic, given for each relabelling, whose large values speak against equal means."""
    return _reference(relabellings.exact, np.bincount(relabellings.marks[0] > 0).tolist()).test(statistics)


def u_statistics(kernel: Array, marks: Array) -> tuple[Array, Array]:
    """Chen and Qin's estimate of the squared distance between the means, and its null variance.

    The variance uses U-statistics for tr(S1^2), tr(S2^2) and tr(S1 S2) that ignore a shift of the data.
    It is NaN if a group is too small for them.
    """
    n1 = int(marks[0].sum())
    n2, others = marks.shape[1] - n1, 1 - marks
    hollow = kernel - np.diag(kernel.diagonal())
    to_first = marks @ hollow
    to_second = hollow.sum(axis=0) - to_first
    sums = _pair_sums(to_first, marks, hollow)
    estimate = sums[0] / (n1 * (n1 - 1)) + sums[1] / (n2 * (n2 - 1)) - 2 * sums[2] / (n1 * n2)
    if min(n1, n2) < MIN_STUDENTISED_ROWS:
        return estimate, np.full(len(marks), np.nan)
    squares = _pair_sums(marks @ hollow**2, marks, hollow**2)
    to_first, to_second = to_first**2, to_second**2

    def own_trace(m: int, square: Array, row_squares: Array, total: Array) -> Array:
        return (square - 2 * row_squares / (m - 2) + total**2 / ((m - 1) * (m - 2))) / (m * (m - 3))

    first = own_trace(n1, squares[0], _dot(to_first, marks), sums[0])
    second = own_trace(n2, squares[1], _dot(to_second, others), sums[1])
    cross = squares[2] - _dot(to_second, marks) / n2 - _dot(to_first, others) / n1 + sums[2] ** 2 / (n1 * n2)
    cross /= (n1 - 1) * (n2 - 1)
    return estimate, 2 * first / (n1 * (n1 - 1)) + 2 * second / (n2 * (n2 - 1)) + 4 * cross / (n1 * n2)


def observed_u_statistics(kernel: Array, labels: Array) -> tuple[float, float]:
    (estimate,), (variance,) = u_statistics(kernel, (labels == 0)[None].astype(np.float64))
    return estimate, variance


def _reference(is_enumerated: bool, sizes: list[int]) -> Reference:
    # Groups of one size can swap their labels, which gives the same statistic.
    return Reference("permutation", is_enumerated, n_tied=2 if is_enumerated and sizes[0] == sizes[1] else 1)


def _pair_sums(to_first: Array, marks: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """Sums of a symmetric matrix within group 1, within group 2, and between them."""
    first = _dot(to_first, marks)
    between = to_first.sum(axis=1) - first
    return first, matrix.sum() - first - 2 * between, between


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("rn,rn->r", left, right)
