"""Studentised statistics for all relabellings at once, and the tests that rank one or several of them.

Plain permutation is unsafe when the groups differ in size and spread. These statistics leave out each
row's product with itself and use each group's own variance, so their null distribution hardly changes.
"""

from dataclasses import replace

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._ties import count_at_least
from hdinfer._typing import Array
from hdinfer.means.groups import MIN_STUDENTISED_ROWS, Relabellings
from hdinfer.means.method import MeanTest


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


def studentised(kernel: Array, marks: Array) -> Array:
    """Groups too small to studentise get the plain statistic, in units of its spread over relabellings."""
    estimate, variance = u_statistics(kernel, marks)
    overall = max(estimate.var(), TINY)
    return estimate / np.sqrt(np.where(np.isnan(variance), overall, np.maximum(variance, NEGLIGIBLE * overall)))


def permutation_test(statistics: Array, relabellings: Relabellings) -> MeanTest:
    """`statistics` is as for `_ranks`."""
    return ranked_test(statistics, "permutation", relabellings.exact)


def ranked_test(statistics: Array, reference: str, listed: bool) -> MeanTest:
    """`listed` says that the draws are all that there are. Further references are random, so they end exactness."""
    rows = np.atleast_2d(statistics)
    return resampled_test(rows[0], _ranks(rows)[0], reference, listed and len(rows) == 1)


def kernel_test(kernel: Array, relabellings: Relabellings) -> MeanTest:
    return permutation_test(studentised(kernel, relabellings.marks), relabellings)


def combined_test(parts: dict[str, tuple[Array, str]], reference: str, listed: bool) -> MeanTest:
    """Calibrate the smallest of the parts' p-values on the draws that gave them.

    Each part is its statistics, as for `_ranks`, and what it is sensitive to.
    """
    ranks = np.array([_ranks(values) for values, _ in parts.values()])
    count, exact = ranks.shape[1], listed and all(len(np.atleast_2d(values)) == 1 for values, _ in parts.values())
    # Each part has its own best relabelling, so the smallest p-value ties often; the other parts break ties.
    ordering = ranks.min(axis=0) + np.log(ranks).mean(axis=0) / np.log(count + 1)
    rank = count_at_least(-ordering, -ordering[:1])[0]
    test = resampled_test(ranks.min(axis=0) / count, rank, reference, exact)
    observed = zip(parts.items(), ranks[:, 0] / count, strict=True)
    return replace(test, components={name: (values.flat[0], p, aim) for (name, (values, aim)), p in observed})


def resampled_test(draws: Array, rank: int, reference: str, exact: bool) -> MeanTest:
    """The first draw is the observed statistic, and `rank` of them, itself included, are at least as extreme."""
    null, count = draws if exact else draws[1:], len(draws)
    return MeanTest(draws[0], rank / count, reference, null.mean(), null.var(), null, floor=1 / count, exact=exact)


def _ranks(statistics: Array) -> Array:
    """How many relabellings reach each one's statistic. The observed one is first, and counts as a draw.

    Further rows hold draws from other references, and the observed statistic gets its worst rank in any.
    """
    rows = np.atleast_2d(statistics)
    ranks = count_at_least(rows[0], rows[0])
    ranks[0] = max(count_at_least(row, row[:1])[0] for row in rows)
    return ranks


def _pair_sums(to_first: Array, marks: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """Sums of a symmetric matrix within group 1, within group 2, and between them."""
    first = _dot(to_first, marks)
    between = to_first.sum(axis=1) - first
    return first, matrix.sum() - first - 2 * between, between


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("rn,rn->r", left, right)
