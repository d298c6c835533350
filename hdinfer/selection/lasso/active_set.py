"""One penalised fit on a working set of columns, by Newton's method on the coefficients that are free to move.

The penalty is smooth away from zero. A group at zero is freed when its gradient outweighs the penalty, and a group
that a step would carry through zero is put there. Damping grows until a step lowers the objective.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._penalties import penalty_bend, penalty_slope, penalty_value
from hdinfer._typing import Array
from hdinfer.families.base import Family
from hdinfer.families.information import Information
from hdinfer.selection.lasso.penalty import Grouping, Penalty
from hdinfer.selection.lasso.steps import Cone, GramCache, NewtonSystem

#: Most fits take two or three steps. One that takes this many has no solution.
_MAX_ITERATIONS = 300
#: Damping, as a share of the base model's curvature. The least keeps duplicate columns' coefficients equal.
_LEAST_DAMPING, _FIRST_DAMPING, _DAMPING_FACTOR = 1e-8, 1e-4, 8.0
#: Shorter steps than these are found by more damping.
_STEP_LENGTHS = (1.0, 0.5, 0.25)
#: A step may go this many times as far as the minimum along it.
_OVERSHOOT = 1.5
#: A rise in the objective of this share of the base model's loss is rounding error.
LOSS_ROUNDING = 1e-14
#: The shortest length by which a threshold is divided, as a share of the length that would halve the curvature.
_SHORTEST = 1e-10


@dataclass(frozen=True)
class Units:
    """What the base model says of sizes, so that no fit depends on the units of the response or of the weights."""

    #: The sum of the weights, which divides the log-likelihood.
    weight: float
    #: Per unit of weight: half of the deviance, the information, and the spread of the score.
    loss: float
    curvature: float
    gradient: float
    #: Multiplies the ridge. For least squares it is one over the spread of the residuals.
    ridge: float


@dataclass(frozen=True)
class Point:
    #: As (predictors, columns).
    coefficients: Array
    predictor: Array
    deviance: float
    score: Array
    information: Information
    objective: float


class WorkingProblem:
    """Minimise deviance / (2 x weight) + penalty. `columns` is (columns, rows), with the unpenalised ones first.

    `weights`, as (predictors, columns), multiply the penalty on each entry.
    """

    def __init__(
        self,
        family: Family,
        units: Units,
        penalty: Penalty,
        columns: Array,
        widths: Array,
        multipliers: Array,
        weights: Array | float = 1.0,
    ) -> None:
        self.family, self.units, self.penalty, self.columns = family, units, penalty, columns
        self._widths, self._multipliers = widths, np.repeat(multipliers, widths)
        # Entries come first: a term is at zero if what its entries' thresholds leave of the gradient is small.
        parts = ((penalty.entry, weights, False), (penalty.term, 1.0, family.n_predictors > 1))
        self._layers = [
            (share * own * self._multipliers, pools, Grouping(widths, pools)) for share, own, pools in parts if share
        ]
        self._ridges = penalty.ridge * units.ridge * (self._multipliers > 0)
        #: Only for least squares, whose curvature never changes.
        self._gram = GramCache(columns, family.weights) if family.is_least_squares else None

    def solve(self, level: float, starts: list[Array], tolerance: float) -> tuple[Point, bool]:
        """From the first start that is possible. Also says if the optimality conditions hold to the `tolerance`."""
        point = next(point for point in (self.at(start, level) for start in starts) if np.isfinite(point.objective))
        damping = _LEAST_DAMPING
        for _ in range(_MAX_ITERATIONS):
            residual, free, cones = self._geometry(point, level)
            if np.abs(residual).max(initial=0.0) <= tolerance:
                return point, True
            diagonal = level * self._ridges + damping * self.units.curvature
            step = self._system(point, free, cones, diagonal).step(point.coefficients, residual, tolerance)
            length, point = (0.0, point) if step is None else self._descended(point, step, level, diagonal)
            if length == 1:
                damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            else:
                damping = max(damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        return point, False

    def at(self, coefficients: Array, level: float) -> Point:
        predictor = (coefficients @ self.columns).ravel()
        deviance, score, information = self.family.evaluate(predictor)
        objective = float(deviance) / (2 * self.units.weight)
        if self.penalty.ridge:
            objective += level * np.sum(coefficients**2 @ self._ridges) / 2
        for shares, _, grouping in self._layers:
            sizes = self.units.curvature * grouping.lengths(coefficients)
            values = penalty_value(self.penalty.shape, sizes, level * shares)
            objective += np.sum(values @ self._column_shares) / self.units.curvature
        return Point(coefficients, predictor, float(deviance), score, information, objective)

    def _descended(self, point: Point, step: Array, level: float, diagonal: Array) -> tuple[float, Point]:
        for length in _STEP_LENGTHS:
            trial = self.at(point.coefficients + length * step, level)
            is_lower = trial.objective <= point.objective + LOSS_ROUNDING * self.units.loss
            if is_lower and length * self._curvature_ratio(point, trial, level, diagonal) <= _OVERSHOOT:
                return length, trial
        return 0.0, point

    def _curvature_ratio(self, point: Point, trial: Point, level: float, diagonal: Array) -> float:
        """The curvature that a step met, over that which it assumed.

        The expected information can be far too small, and then steps swing about the minimum. Near it the objective
        is too flat to show that, but the scores still do.
        """
        if self._gram is not None:
            return 1.0
        move = trial.predictor - point.predictor
        squares = np.sum((trial.coefficients - point.coefficients) ** 2, axis=0)
        met = (point.score - trial.score) @ move / self.units.weight + level * squares @ self._ridges
        assumed = move @ point.information.times(move[:, None])[:, 0] / self.units.weight + squares @ diagonal
        return float(met / (assumed + TINY))

    def _geometry(self, point: Point, level: float) -> tuple[Array, Array, list[Cone]]:
        """The direction of steepest descent, which coefficients it may move, and the penalty's shape around them."""
        coefficients, curvature, shape = point.coefficients, self.units.curvature, self.penalty.shape
        residual = point.score.reshape(len(coefficients), -1) @ self.columns.T / self.units.weight
        if self.penalty.ridge:
            residual -= level * self._ridges * coefficients
        free, cones = np.ones(coefficients.shape, dtype=bool), []
        for shares, pools, grouping in self._layers:
            lengths, pulls = grouping.lengths(coefficients), grouping.lengths(residual)
            is_in, slopes = lengths > 0, penalty_slope(shape, curvature * lengths, level * shares)
            axis = np.where(is_in, coefficients, residual) / np.maximum(np.where(is_in, lengths, pulls), TINY)
            free &= is_in | (pulls > slopes) | (shares == 0)
            residual = (residual - slopes * axis) * free
            # A group that is entering bends as it will at the length that it would reach alone.
            reach = np.where(is_in, curvature * lengths, pulls - slopes)
            across = curvature * slopes / np.maximum(reach, _SHORTEST * slopes + TINY)
            along = curvature * penalty_bend(shape, curvature * lengths, level * shares)
            cones.append(Cone(grouping, pools, axis, across, along, slopes > 0))
        return residual, free, cones

    def _system(self, point: Point, free: Array, cones: list[Cone], diagonal: Array) -> NewtonSystem:
        return NewtonSystem(
            self.columns,
            self._widths,
            self._sizes,
            self._gram,
            point.information,
            self.units.weight,
            diagonal,
            free,
            cones,
        )

    @cached_property
    def _column_shares(self) -> Array:
        return np.repeat(1 / self._widths, self._widths)

    @cached_property
    def _sizes(self) -> Array:
        """The columns' mean squares. Only a ridge's columns are not standardised."""
        return np.ones(len(self.columns)) if self.penalty.is_sparse else np.mean(self.columns**2, axis=1)
