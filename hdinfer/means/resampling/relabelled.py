"""Each variable's t^2 or F for many relabellings at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.design.reading import Transform
from hdinfer.means.sandwich import pair_df, squared_deviates
from hdinfer.means.skew import VARIANCE_FLOOR

#: Columns whose draws are all held at once.
_BATCH = 256
#: Screening pays from this many columns on, unless ties leave each draw more than the second number to recheck.
_FEWEST_SCREENED, _MOST_RECHECKED = 400, 4
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
#: Roundings besides those of a sum: converting, scaling, the root and the ratio.
_OTHER_ROUNDINGS = 10


class Relabelled:
    """Welch's, or the pooled, t^2 of centred columns for each row of marks, with a quick way to each one's largest."""

    def __init__(self, marks: Array, equal_cov: bool) -> None:
        self._marks, self._sizes = marks, np.array([np.count_nonzero(marks[0]), np.count_nonzero(marks[0] == 0)])
        self._weights = error_weights(self._sizes, equal_cov)

    def __call__(self, values: Array) -> Array:
        """As (relabellings, columns)."""
        first, second = self._weights
        weighted = second * np.einsum("nb,nb->b", values, values)
        if first != second:
            weighted = weighted + self._marks @ (values**2 * (first - second))
        return self._squared_t(self._marks @ values, weighted)

    def largest(self, values: Array) -> Array:
        """Single precision finds the few columns that could be a draw's largest, and only those are computed."""
        if values.shape[1] < _FEWEST_SCREENED:
            return largest_of_all(self, values)
        contenders = np.flatnonzero(self._could_be_largest(values))
        if len(contenders) > _MOST_RECHECKED * len(self._marks):
            return largest_of_all(self, values)
        draws, columns = np.divmod(contenders, values.shape[1])
        marks, chosen = self._marks[draws], values.take(columns, axis=1).T.copy()
        squares, result = chosen * chosen, np.zeros(len(self._marks))
        first, second = self._weights
        weighted = (first - second) * np.einsum("cn,cn->c", marks, squares) + second * squares.sum(axis=1)
        np.maximum.at(result, draws, self._squared_t(np.einsum("cn,cn->c", marks, chosen), weighted))
        return result

    def _could_be_largest(self, values: Array) -> Array:
        """As (draws, columns). The t^2 rises with group 1's squared sum over the weighted sum of squares."""
        sizes, weights = self._sizes, self._weights
        unit, marks = values.astype(np.float32), self._marks.astype(np.float32)
        unit /= np.sqrt(np.maximum(np.einsum("nb,nb->b", values, values), VARIANCE_FLOOR)).astype(np.float32)
        first, second = (weights / weights.min()).tolist()
        ratios = marks @ unit
        np.abs(ratios, out=ratios)
        if first != second:
            weighted = (marks * (first - second)) @ np.square(unit, out=unit)
            weighted += second
            ratios /= np.sqrt(weighted, out=weighted)
        # At this ratio nothing varies within the groups, and the floor on the variance decides.
        top = np.minimum(ratios.max(axis=1), np.sqrt(weights.min() / np.sum(weights / sizes)))
        # Twice the most that rounding can do to a sum of n terms, or to its ratio.
        slack = (len(values) + _OTHER_ROUNDINGS) * _SINGLE_EPSILON * (np.sqrt(sizes[0]) + top * max(first, second))
        return ratios >= (top - slack).astype(np.float32)[:, None]

    def _squared_t(self, sums: Array, weighted: Array) -> Array:
        """From group 1's sums, which are overwritten, and the sums of squares about zero under `error_weights`."""
        # The columns sum to zero, so group 1's sum fixes both means.
        sums *= sums
        error = sums * -np.sum(self._weights / self._sizes)
        error += weighted
        sums /= np.maximum(error, VARIANCE_FLOOR, out=error)
        sums *= np.sum(1 / self._sizes) ** 2
        return sums


@dataclass(frozen=True)
class RelabelledGroups:
    """For three or more groups: a statistic of their sizes, means and sums of squares, for each row of labels."""

    labels: Array
    statistic: Callable[[Array, Array, Array], Array]

    def __call__(self, values: Array) -> Array:
        sizes, squares, result = np.bincount(self.labels[0])[:, None, None], values * values, []
        for draws in batches(len(self.labels), len(sizes) * max(values.shape)):
            marks = (self.labels[draws] == np.arange(len(sizes))[:, None, None]).reshape(-1, len(values)).astype(float)
            means = (marks @ values).reshape(len(sizes), -1, values.shape[1]) / sizes
            within = (marks @ squares).reshape(means.shape) - sizes * means * means
            result.append(self.statistic(sizes, means, np.maximum(within, VARIANCE_FLOOR, out=within)))
        return np.concatenate(result)


def clearest_pair(sizes: Array, means: Array, within: Array) -> Array:
    """The largest Welch t^2 of any pair, as a normal deviate's, or the pairs of small groups would drown the others."""
    errors, df = within / (sizes * (sizes - 1)), pair_df(sizes.ravel())
    first, second = np.triu_indices(len(sizes), 1)
    result = np.zeros(means.shape[1:])
    for own in np.unique(df):
        largest = np.zeros(result.shape)
        for a in np.unique(first[df == own]):
            others = second[(df == own) & (first == a)]
            np.maximum(
                largest, np.max((means[a] - means[others]) ** 2 / (errors[a] + errors[others]), axis=0), out=largest
            )
        np.maximum(result, squared_deviates(largest, own), out=result)
    return result


def pooled_f(sizes: Array, means: Array, within: Array) -> Array:
    return np.sum(sizes * means**2, axis=0) / within.sum(axis=0) * (np.sum(sizes - 1) / (len(sizes) - 1))


def welch_f(sizes: Array, means: Array, within: Array) -> Array:
    k, weights = len(sizes), sizes * (sizes - 1) / within
    shares = weights / weights.sum(axis=0)
    between = np.sum(weights * (means - np.sum(shares * means, axis=0)) ** 2, axis=0)
    return between / (k - 1 + 2 * (k - 2) / (k + 1) * np.sum((1 - shares) ** 2 / (sizes - 1), axis=0))


def largest_of_all(draw: Transform, values: Array) -> Array:
    return np.max([draw(piece).max(axis=1) for piece in pieces(values)], axis=0)


def pieces(values: Array) -> list[Array]:
    return [values[:, start : start + _BATCH] for start in range(0, values.shape[1], _BATCH)]


def error_weights(sizes: Array, equal_cov: bool) -> Array:
    """What each group's residual sum of squares counts for in the squared standard error."""
    if equal_cov:
        return np.full(len(sizes), np.sum(1 / sizes) / np.sum(sizes - 1))
    return 1 / (sizes * (sizes - 1.0))
