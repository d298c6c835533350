"""The training rows of one fold, or all rows, and their fits along a stretch of a path."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY
from hdinfer._typing import Array
from hdinfer.data.sources import DenseSource
from hdinfer.design.candidates import Candidates
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family
from hdinfer.families.newton import newton
from hdinfer.selection.lasso.active_set import Units, WorkingProblem
from hdinfer.selection.lasso.mrce import solve_jointly, with_estimated_precision
from hdinfer.selection.lasso.penalty import Penalty

#: The largest violation of the optimality conditions, as a share of the level. A fold only has to give its error.
_TOLERANCE, _FOLD_TOLERANCE = 1e-8, 1e-3
#: No tolerance is below this share of the score's spread, which is about what rounding leaves of a gradient.
_FINEST = 1e-11


@dataclass(frozen=True)
class Solution:
    level: float
    #: The numbers of the columns in use, rising from the base's negative ones, and their (predictors, columns) values.
    numbers: Array
    coefficients: Array
    #: On all rows, as (predictors, rows). The score is divided by the weight, and is zero in the rows held out.
    predictor: Array
    score: Array
    deviance: float
    converged: bool
    #: For MRCE and PWL, the precision of the errors.
    precision: Array | None = None

    def among(self, numbers: Array) -> Array:
        """The coefficients within a larger set of columns."""
        coefficients = np.zeros((len(self.coefficients), len(numbers)))
        coefficients[:, np.searchsorted(numbers, self.numbers)] = self.coefficients
        return coefficients


@dataclass(frozen=True)
class PenalizedColumns:
    """Penalised columns, as (columns, all rows), with their numbers; and each term's width and multiplier."""

    columns: Array
    numbers: Array
    widths: Array
    multipliers: Array
    #: Of the penalty on each entry, as (predictors, columns) or one for all.
    weights: Array | float = 1.0


@dataclass(frozen=True)
class Fold:
    """It holds no candidates, so it is cheap to send to a worker."""

    family: Family
    is_training: Array
    #: The intercept and kept terms, as (columns, all rows): orthogonal with mean square one in the training rows.
    base: Array
    units: Units
    base_fit: Solution

    @classmethod
    def of(cls, family: Family, basis: Array, is_training: Array) -> "Fold":
        """`basis` is an orthonormal basis of the unpenalised columns in all rows."""
        rows = np.flatnonzero(is_training)
        sample = family.sample.subset(rows, with_candidates=False)
        sample = replace(sample, candidates=Candidates(DenseSource(np.empty((len(rows), 0)))), relations=None)
        if not is_training.all() and basis.shape[1]:
            basis = _trained_basis(basis, sample, rows)
        base = basis * np.sqrt(len(rows))
        family = family.on(sample).with_nuisance(base[rows])
        fit, count, weight = newton(family, base[rows]), family.n_predictors, float(family.weights.sum())
        curvature = max(fit.information.diagonal.sum() / (count * weight), TINY)
        gradient = float(np.sqrt(np.sum(fit.score.reshape(count, -1) ** 2 / family.weights) / weight))
        ridge = family.lasso_ridge_unit(curvature, fit.deviance / weight)
        units = Units(weight, fit.deviance / (2 * weight), curvature, gradient, ridge)
        coefficients, score = fit.coefficients.reshape(count, -1), _on_all_rows(fit.score / weight, is_training)
        numbers = np.arange(-base.shape[1], 0)
        base_fit = Solution(np.inf, numbers, coefficients, coefficients @ base.T, score, fit.deviance, fit.converged)
        return cls(family, is_training, np.ascontiguousarray(base.T), units, base_fit)

    def start(self, penalty: Penalty, pilot: Solution | None = None) -> Solution:
        """The fit without candidates. Any precision comes from the `pilot`'s residuals, or else from its own."""
        if penalty.precision is None:
            return self.base_fit
        predictor, fitted = (
            fit.predictor[:, self.is_training].ravel() for fit in (self.base_fit, pilot or self.base_fit)
        )
        family = with_estimated_precision(self.family, fitted, penalty.precision, self.tolerance(np.inf))
        score = _on_all_rows(family.evaluate(predictor)[1] / self.units.weight, self.is_training)
        return replace(self.base_fit, score=score, precision=family.spec.precision)

    def tolerance(self, level: float) -> float:
        share = _TOLERANCE if self.is_training.all() else _FOLD_TOLERANCE
        return max(share * min(level, self.units.gradient), _FINEST * self.units.gradient)

    def follow(
        self, penalty: Penalty, working: PenalizedColumns, levels: Array, recent: list[Solution]
    ) -> list[Solution]:
        """The solutions at the next levels, after the one or two `recent` ones. They end at the first that fails."""
        columns, n_base = np.concatenate([self.base, working.columns]), len(self.base)
        numbers = np.r_[self.base_fit.numbers, working.numbers]
        widths = np.r_[np.ones(n_base, dtype=np.intp), working.widths]
        multipliers, training = np.r_[np.zeros(n_base), working.multipliers], columns.compress(self.is_training, axis=1)
        family = self.family
        if recent[-1].precision is not None:
            family = replace(family, spec=replace(family.spec, precision=recent[-1].precision))
        weights = np.pad(working.weights, ((0, 0), (n_base, 0))) if penalty.has_pilot else working.weights
        problem = WorkingProblem(family, self.units, penalty, training, widths, multipliers, weights)
        solve = problem.solve if penalty.precision is None or penalty.has_pilot else partial(solve_jointly, problem)
        solutions = list(recent)
        for level in levels:
            starts = _starts(penalty, solutions[-2:], numbers, level)
            point, converged = solve(level, starts, self.tolerance(level))
            used = point.coefficients.any(axis=0) | (numbers < 0)
            score = _on_all_rows(point.score / self.units.weight, self.is_training)
            precision = None if penalty.precision is None else problem.family.spec.precision
            fit = point.coefficients @ columns, score, point.deviance, converged, precision
            solutions.append(Solution(level, numbers[used], point.coefficients[:, used], *fit))
            if not converged:
                break
        return solutions[len(recent) :]


def _trained_basis(basis: Array, sample: Sample, rows: Array) -> Array:
    """A basis that is orthonormal in the training rows. A kept level that they lack is predicted by the intercept."""
    constant = np.full((len(basis), int(sample.intercept and not sample.is_timed)), 1 / np.sqrt(len(rows)))
    rest = basis - constant @ (constant[rows].T @ basis[rows])
    _, sizes, directions = np.linalg.svd(sample.within(rest[rows]), full_matrices=False)
    is_real = sizes**2 > COLLINEAR
    return np.hstack([constant, rest @ (directions[is_real].T / sizes[is_real])])


def _starts(penalty: Penalty, recent: list[Solution], numbers: Array, level: float) -> list[Array]:
    """The path's straight continuation, which is exact for a lasso between its knots; and then its last point."""
    last = recent[-1].among(numbers)
    # A concave penalty's path jumps, so its last move says nothing of the next.
    if len(recent) < 2 or not recent[-1].level < recent[0].level < np.inf or penalty.shape != "lasso":
        return [last]
    ratio = (recent[-1].level - level) / (recent[0].level - recent[-1].level)
    ahead = last + min(ratio, 1.0) * (last - recent[0].among(numbers))
    if not penalty.is_sparse:
        return [ahead, last]
    agreement = ahead * last if penalty.entry else np.sum(ahead * last, axis=0)
    return [ahead * ((agreement > 0) | (numbers < 0)), last]


def _on_all_rows(stacked: Array, is_training: Array) -> Array:
    values = stacked.reshape(-1, np.count_nonzero(is_training))
    whole = np.zeros((len(values), len(is_training)))
    whole[:, is_training] = values
    return whole
