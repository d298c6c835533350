"""The Newton step of a penalised fit: by a Cholesky factor for one predictor, and otherwise by conjugate gradients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrsv

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.families.information import Information
from hdinfer.selection.penalized.penalty import Grouping

#: With more columns per row than this a ridge is at work, and conjugate gradients are the cheaper.
_FACTORED_COLUMNS_PER_ROW = 1.25
#: Conjugate gradients stop at this share of the first residual, since the next step corrects the rest.
_FORCING, _MAX_PRODUCTS = 0.03, 200
_MAX_SOLVES = 8


@dataclass(frozen=True)
class Cone:
    """One part of the penalty near a point: each group's unit `axis`, and the curvatures `across` and `along` it."""

    grouping: Grouping
    pools_predictors: bool
    axis: Array
    across: Array
    along: Array
    #: Whether the group's penalty still slopes, so that it may not pass through zero.
    is_pointed: Array

    def on(self, columns: Array, widths: Array) -> "Cone":
        parts = (array[:, columns] for array in (self.axis, self.across, self.along, self.is_pointed))
        return Cone(Grouping(widths, self.pools_predictors), self.pools_predictors, *parts)

    def radial(self, values: Array) -> Array:
        return self.axis * self.grouping.sums(self.axis * values)

    def times(self, values: Array) -> Array:
        radial = self.radial(values)
        return self.across * (values - radial) + self.along * radial

    def is_crossed(self, coefficients: Array) -> Array:
        return self.is_pointed & (self.grouping.sums(self.axis * coefficients) < 0)


class GramCache:
    """C'WC for a constant W, among the columns that have been asked for so far."""

    def __init__(self, columns: Array) -> None:
        self._columns, self._places = columns, np.full(len(columns), -1)
        self._known, self._gram = columns[:0], np.empty((0, 0))

    def among(self, columns: Array, information: Information) -> Array:
        if len(new := columns[self._places[columns] < 0]):
            count, added = len(self._known), self._columns[new]
            self._places[new] = count + np.arange(len(new))
            self._known = np.concatenate([self._known, added])
            border = self._known @ information.times(added.T)
            self._gram = np.block([[self._gram, border[:count]], [border.T]])
        places = self._places[columns]
        return self._gram.take(places, axis=0).take(places, axis=1)


class NewtonSystem:
    """The objective's curvature among the columns that have a free coefficient."""

    def __init__(
        self,
        columns: Array,
        widths: Array,
        sizes: Array,
        gram: GramCache | None,
        information: Information,
        weight: float,
        diagonal: Array,
        free: Array,
        cones: list[Cone],
    ) -> None:
        is_used = free.any(axis=0)
        self._used, self._widths = np.flatnonzero(is_used), widths[is_used[np.cumsum(widths) - widths]]
        self._all_columns, self._gram, self._information, self._weight = columns, gram, information, weight
        self._sizes, self._diagonal, self._free = sizes[self._used], diagonal[self._used], free[:, self._used]
        self._cones = [cone.on(self._used, self._widths) for cone in cones]
        is_small = len(self._used) <= _FACTORED_COLUMNS_PER_ROW * columns.shape[1]
        # A ridge's columns are orthogonal, which conjugate gradients make use of.
        self._is_factored = len(free) == 1 and is_small and bool(cones)

    def step(self, coefficients: Array, residual: Array, tolerance: float) -> Array | None:
        """The step, solved again for as long as it carries groups through zero. None if the curvature is negative."""
        start, residual, free = coefficients[:, self._used], residual[:, self._used], self._free
        step = np.zeros_like(start)
        target = max(_FORCING * float(np.linalg.norm(residual)), tolerance / 2)
        for attempt in range(_MAX_SOLVES):
            rest = (residual - self._times(step)) * free if attempt else residual
            change = self._factored(rest, free) if self._is_factored else self._iterated(rest, free, target)
            if change is None:
                return None
            step += change
            crossed = np.zeros_like(free)
            for cone in self._cones:
                crossed |= free & cone.is_crossed(start + step)
            if not crossed.any():
                break
            free, step = free & ~crossed, np.where(crossed, -start, step)
        whole = np.zeros_like(coefficients)
        whole[:, self._used] = step
        return whole

    def _times(self, values: Array) -> Array:
        if self._is_factored:
            return values @ self._matrix
        weighted = self._information.times((values @ self._columns).reshape(-1, 1)).reshape(len(values), -1)
        product = weighted @ self._columns.T / self._weight + self._diagonal * values
        for cone in self._cones:
            product += cone.times(values)
        return product

    def _factored(self, residual: Array, free: Array) -> Array | None:
        change, own = np.zeros_like(residual), np.flatnonzero(free[0])
        if not len(own):
            return change
        matrix = self._matrix if free.all() else self._matrix.take(own, axis=0).take(own, axis=1)
        try:
            # SciPy's factorisation would run in a second pool of BLAS threads, which fights NumPy's for the cores.
            upper = np.linalg.cholesky(matrix.T).T
        except np.linalg.LinAlgError:
            return None
        change[0, own] = dtrsv(upper, dtrsv(upper, residual[0, own], trans=1))
        return change

    def _iterated(self, residual: Array, free: Array, target: float) -> Array | None:
        change, direction, previous = np.zeros_like(residual), np.zeros_like(residual), 1.0
        for _ in range(_MAX_PRODUCTS):
            if np.vdot(residual, residual) <= target**2:
                break
            scaled = self._preconditioned(residual) * free
            current = np.vdot(residual, scaled)
            direction = scaled + current / previous * direction
            product = self._times(direction) * free
            if (curvature := np.vdot(direction, product)) <= 0:
                return None
            change += current / curvature * direction
            residual, previous = residual - current / curvature * product, current
        return change

    def _preconditioned(self, residual: Array) -> Array:
        """Solves the system as if the columns were orthogonal, and only the outer groups were penalised."""
        if not self._cones:
            return residual / self._own_curvatures
        radial = self._cones[-1].radial(residual)
        return radial / self._own_curvatures + (residual - radial) / (self._own_curvatures + self._cones[-1].across)

    @cached_property
    def _columns(self) -> Array:
        return self._all_columns if len(self._used) == len(self._all_columns) else self._all_columns[self._used]

    @cached_property
    def _own_curvatures(self) -> Array:
        mean = self._information.diagonal.sum() / (self._weight * len(self._free))
        return mean * self._sizes + self._diagonal + TINY

    @cached_property
    def _matrix(self) -> Array:
        if self._gram is None:
            matrix = self._columns @ self._information.times(self._columns.T)
        else:
            matrix = self._gram.among(self._used, self._information)
        matrix /= self._weight
        diagonal = np.einsum("ii->i", matrix)
        diagonal += self._diagonal
        for cone in self._cones:
            if not cone.grouping.has_wide_terms:
                diagonal += cone.along[0]
                continue
            owners = np.repeat(np.arange(len(self._widths)), self._widths)
            rows, columns = np.nonzero(owners[:, None] == owners)
            radial = cone.axis[0, rows] * cone.axis[0, columns]
            matrix[rows, columns] += cone.across[0, rows] * ((rows == columns) - radial) + cone.along[0, rows] * radial
        return matrix
