"""Which rows are at risk at each event, and sums over them."""

from functools import cached_property

import numpy as np
import scipy

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._typing import Array
from hdinfer.design.relations import renumbered


class RiskSets:
    """A moment is a time of one or more events in one stratum. They are numbered by stratum, and then by time.

    Sums only ever add. Subtracting the rows that have yet to enter would lose the others if their risk is far lower.
    """

    def __init__(self, stop: Array, is_event: Array, start: Array | None = None, strata: Array | None = None) -> None:
        self.stop, self.start, n_rows = stop, start, len(stop)
        self.strata = np.zeros(n_rows) if strata is None else strata
        times, places = np.unique(np.r_[np.full(n_rows, -1.0) if start is None else start, stop], return_inverse=True)
        # Times that differ by rounding alone are tied.
        ranks = np.r_[0, np.cumsum(np.diff(times) > NEGLIGIBLE * times[1:])][places].reshape(2, -1)
        keys = ranks + len(times) * renumbered(self.strata)
        moments = np.unique(keys[1, is_event])
        #: A row is at risk from the moment `first` up to, but not at, the moment `last`.
        self.first, self.last = np.searchsorted(moments, keys, side="right")
        #: The rows with an event, in order, and the moment of each.
        self.events = np.flatnonzero(is_event)[np.argsort(self.last[is_event], kind="stable")]
        self.moments, self.n_moments = self.last[self.events] - 1, len(moments)
        self.has_ties = len(self.events) > self.n_moments
        self.is_exposed = self.first < self.last
        early, late = (np.flatnonzero(self.is_exposed & side) for side in (self.first == 0, self.first > 0))
        self._ends = _Incidence(self.last[early] - 1, early, (self.n_moments, n_rows))
        self._own = _Incidence(self.moments, self.events, (self.n_moments, n_rows))
        self._tree = self._halvings(late) if len(late) else None

    def at_risk(self, values: Array) -> Array:
        """Per moment, the sum of `values` over the rows at risk."""
        sums = self._ends.forward(values)[::-1].cumsum(axis=0)[::-1]
        return sums if self._tree is None else sums + self._tree[1].forward(self._tree[0].forward(values))

    def while_at_risk(self, values: Array) -> Array:
        """Per row, the sum of `values` over the moments at which it is at risk."""
        sums = self._ends.back(values.cumsum(axis=0))
        return sums if self._tree is None else sums + self._tree[0].back(self._tree[1].back(values))

    def failing(self, values: Array) -> Array:
        """Per moment, the sum of `values` over the rows whose event it is."""
        return self._own.forward(values)

    @cached_property
    def groups(self) -> Array:
        """A label for the rows that risk sets connect: a stratum, as a rule. A row that is in none stands alone."""
        first, last, size = self.first[self.is_exposed], self.last[self.is_exposed], self.n_moments
        reaching_on = np.cumsum(np.bincount(first, minlength=size) - np.bincount(last - 1, minlength=size))
        labels = np.arange(len(self.stop)) + size
        labels[self.is_exposed] = np.r_[0, np.cumsum(reaching_on == 0)][first]
        return renumbered(labels)

    def _halvings(self, rows: Array) -> tuple["_Incidence", "_Incidence"]:
        """Cut each row's run of moments into aligned pieces of 1, 2, 4, ...: rows to pieces, and pieces to moments."""
        low, high, holders = self.first[rows], self.last[rows], np.arange(self.n_moments)
        pieces, owners, covering, count = [], [], [], 0
        while (is_open := low < high).any():
            left, right = is_open & (low % 2 == 1), is_open & (high % 2 == 1)
            pieces += [count + low[left], count + high[right] - 1]
            owners += [rows[left], rows[right]]
            covering.append(count + holders)
            low, high, count, holders = (low + left) // 2, high // 2, count + holders[-1] + 1, holders // 2
        moments = np.tile(np.arange(self.n_moments), len(covering))
        return (
            _Incidence(np.concatenate(pieces), np.concatenate(owners), (count, len(self.stop))),
            _Incidence(moments, np.concatenate(covering), (self.n_moments, count)),
        )


class _Incidence:
    """A matrix of zeros and ones that multiplies the first axis of an array, as it is or transposed."""

    def __init__(self, targets: Array, sources: Array, shape: tuple[int, int]) -> None:
        self._matrix = scipy.sparse.csr_array((np.ones(len(targets)), (targets, sources)), shape=shape)
        self._transposed = self._matrix.T

    def forward(self, values: Array) -> Array:
        return _times(self._matrix, values)

    def back(self, values: Array) -> Array:
        return _times(self._transposed, values)


def _times(matrix: "scipy.sparse.sparray", values: Array) -> Array:
    if values.ndim <= 2:
        return matrix @ values
    n_rows, width, count = values.shape
    return (matrix @ values.reshape(n_rows, width * count)).reshape(matrix.shape[0], width, count)
