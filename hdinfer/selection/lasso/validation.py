"""Choose a penalty and its level by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import side_by_side
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._ties import TIE, least_tied
from hdinfer._typing import Array, Tick
from hdinfer.design.effects import Layout
from hdinfer.design.folded import FoldedCandidates, in_user_units
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family
from hdinfer.families.newton import newton
from hdinfer.selection.lasso.fold import Fold, Solution
from hdinfer.selection.lasso.pathwise import PathSolver, Run, path_solver, ridge_side
from hdinfer.selection.lasso.penalty import Penalty
from hdinfer.selection.lasso.pwl import PlugInSolver

#: A path may end this many levels after the last that took more than this share off the error.
_PATIENCE, _MATERIAL_GAIN = 8, 0.002
#: It does end there once the fitted rows' deviance has fallen to this share, or the error has risen by so many
#: standard errors. Without either, the path is only on a plateau.
_OVERFITTED, _CLEAR_RISE = 0.5, 2.0
#: With this share of the base model's deviance left, classes are separated and probabilities only get bolder.
_SATURATED = 1e-3
#: A fit has stopped changing when its deviance moves by less than this share.
_SETTLED = 1e-3


@dataclass(frozen=True)
class ErrorCurve:
    """One penalty's path: per level, the fit of all rows and the held-out deviance per unit of weight."""

    penalty: Penalty
    solutions: list[Solution]
    sizes: Array
    errors: Array
    standard_errors: Array
    #: Whether it ended because a fit did not converge.
    has_failed: bool

    def starting_with(self, empty: Solution, error: float, standard_error: float) -> "ErrorCurve":
        return replace(
            self,
            solutions=[empty, *self.solutions],
            sizes=np.r_[0, self.sizes],
            errors=np.r_[error, self.errors],
            standard_errors=np.r_[standard_error, self.standard_errors],
        )

    @property
    def was_cut_short(self) -> bool:
        return self.has_failed and (not len(self.errors) or self.errors[-1] == self.errors.min())


@dataclass(frozen=True)
class Validation:
    curves: list[ErrorCurve]
    #: The positions of the chosen curve, and of the chosen level on it.
    curve: int
    level: int
    #: The error and its standard error without any candidate.
    base_error: tuple[float, float]
    #: The family of all rows, with its own parameters estimated.
    family: Family
    #: The chosen fit's coefficients of the unpenalised basis, and of the standardised columns: (predictors, columns).
    base_coefficients: Array
    coefficients: Array
    #: Each term's number of columns.
    widths: Array

    @property
    def solution(self) -> Solution:
        return self.curves[self.curve].solutions[self.level]


class LinearPredictor(NamedTuple):
    """The coefficients of a layout's basis, and of the chosen terms' columns about their centres."""

    base: Array
    centres: Array
    slopes: Array
    levels: Array

    def __call__(self, functions: Array, values: list[Array]) -> Array:
        """From new rows on the layout's basis, and their values of the chosen terms."""
        centred = side_by_side(len(functions), values) - self.centres
        return functions @ self.base + centred @ self.slopes + self.levels


class ChosenFit:
    """The chosen solution in the user's units. `layout` holds the intercept and the kept terms."""

    def __init__(self, validation: Validation, layout: Layout, sample: Sample) -> None:
        to_reported, self._levels = validation.family.to_reported, validation.family.reported_origins
        self._layout, self._base = layout, (to_reported @ validation.base_coefficients).T
        coefficients = (to_reported @ validation.coefficients).T
        self._chosen = in_user_units(sample.candidates, validation.widths, coefficients, sample.intercept)
        self.terms: list[int] = self._chosen.terms.tolist()
        # The solver's basis lacks the differences between strata, which predictions keep.
        between_strata = (layout.fitted_rows - layout.basis) @ self._base
        self.fitted = (to_reported @ validation.solution.predictor).T + between_strata + self._levels

    def params(self) -> Array:
        """As (columns, reported predictors)."""
        constant = np.outer(self._layout.constant, self._levels - self._chosen.centres @ self._chosen.slopes)
        return np.vstack([self._layout.to_user() @ (self._base + constant), self._chosen.slopes])

    def by_influence(self) -> Array:
        """The rows of `params`: the candidates' from the one that moves the predictions most, and then the others."""
        order = np.argsort(-self._chosen.influences, kind="stable")
        return np.r_[len(self._base) + order, np.arange(len(self._base))]

    @property
    def predictor(self) -> LinearPredictor:
        return LinearPredictor(self._base, self._chosen.centres, self._chosen.slopes, self._levels)


class _HeldOut:
    """What a fold adds to the deviance of its training rows. That is its own deviance, unless risk sets couple rows."""

    def __init__(self, folds: list[Fold]) -> None:
        self._whole, self._folds = folds[0].family, folds[1:]
        self._trainings = [self._whole.on(fold.family.sample) for fold in self._folds]
        self._weights = np.array([self._whole.weights[~fold.is_training].sum() for fold in self._folds])
        self._conversions = [np.linalg.solve(self._whole.to_reported, fold.family.to_reported) for fold in self._folds]

    def error(self, solutions: list[Solution]) -> tuple[float, float]:
        """The weighted mean over the folds, and its standard error."""
        deviances = []
        for fold, training, conversion, solution in zip(
            self._folds, self._trainings, self._conversions, solutions, strict=True
        ):
            predictor = conversion @ solution.predictor
            whole = self._whole.evaluate(predictor.ravel() + (training.origin - self._whole.origin))[0]
            if not np.isfinite(whole):
                return np.inf, np.nan
            deviances.append(whole - training.evaluate(predictor[:, fold.is_training].ravel())[0])
        errors = np.array(deviances) / self._weights
        mean = np.average(errors, weights=self._weights)
        return float(mean), float(np.sqrt(np.average((errors - mean) ** 2, weights=self._weights) / (len(errors) - 1)))


def cross_validate(
    family: Family,
    basis: Array,
    penalties: Sequence[Penalty],
    fold_numbers: Array,
    within_one_se: bool,
    run: Run,
    tick: Tick = None,
) -> Validation:
    """`fold_numbers` numbers each row's fold from 0, and `basis` is an orthonormal basis of the unpenalised columns."""
    training = fold_numbers != np.arange(-1, fold_numbers.max() + 1)[:, None]
    folds = [Fold.of(family, basis, rows) for rows in training]
    if folds[0].base_fit.deviance <= folds[0].family.exact_deviance:
        raise ValueError("The kept terms fit the response exactly, so the candidates have nothing to predict.")
    candidates = FoldedCandidates(family.sample.candidates, training, family.sample.intercept)
    if len(penalties) > 1 and ridge_side(candidates) > MAX_DENSE_SIDE:
        penalties = [penalty for penalty in penalties if penalty.is_sparse]
    held_out, curves, best = _HeldOut(folds), [], None
    pilots = None
    if any(penalty.has_pilot for penalty in penalties):
        _, pilots = _error_curve(path_solver(folds, candidates, Penalty.named("lasso"), run), held_out, tick)
    for penalty in penalties:
        parts = folds, candidates, penalty, run
        solver = PlugInSolver(*parts, pilots) if pilots and penalty.has_pilot else path_solver(*parts)
        curve, _ = _error_curve(solver, held_out, tick)
        curves.append(curve)
        least = curve.errors.min(initial=np.inf)
        if least < (np.inf if best is None else least_tied(best[0])):
            best = least, len(curves) - 1, solver
    if best is None:
        raise ValueError("No penalised fit converged with possible means for all rows. Use the family's usual link.")
    least, chosen, solver = best
    errors = curves[chosen].errors
    allowance = curves[chosen].standard_errors[np.argmin(errors)] if within_one_se else TIE * abs(least)
    level = int(np.argmax(errors <= least + allowance))
    base_error = held_out.error([fold.base_fit for fold in folds[1:]])
    # A path starts where the fit of all rows is empty, but the folds' fits are not, so none of its errors is this one.
    if base_error[0] <= least + allowance:
        curves[chosen], level = curves[chosen].starting_with(folds[0].start(solver.penalty), *base_error), 0
    solution = curves[chosen].solutions[level]
    base_coefficients = solution.coefficients[:, solution.numbers < 0] * np.sqrt(len(fold_numbers))
    fit = base_coefficients, solver.coefficients(solution), candidates.widths
    return Validation(curves, chosen, level, base_error, folds[0].family, *fit)


def convergence_cautions(family: Family, unpenalized: Array, validation: Validation) -> list[str]:
    cautions = []
    if not family.has_maximum(unpenalized, newton(family, unpenalized)):
        cautions.append(
            "The kept terms separate the outcomes, and are not penalised, so their coefficients have no finite best "
            "value. Make them candidates."
        )
    if any(curve.was_cut_short for curve in validation.curves):
        cautions.append(
            "The fits stopped converging before the error had passed its lowest, so a smaller penalty may predict "
            "better. The family's usual link, and the elastic net, converge most easily."
        )
    return cautions


def _error_curve(solver: PathSolver, held_out: _HeldOut, tick: Tick) -> tuple[ErrorCurve, list[Solution]]:
    """Also every fold's fit at the best level where that of all rows has a term, which can serve as a pilot."""
    whole, levels = solver.folds[0], solver.usual_levels()
    fits: list[Solution] = []
    errors: list[tuple[float, float]] = []
    is_finished, least, pilots = False, np.inf, [fold.base_fit for fold in solver.folds]
    for fit, *of_folds in solver.along(levels):
        fits.append(fit)
        errors.append(held_out.error(of_folds))
        if errors[-1][0] < least and solver.size(fit):
            least, pilots = float(least_tied(errors[-1][0])), [fit, *of_folds]
        if tick:
            tick()
        is_saturated = whole.family.separating_deviance > 0 and fit.deviance < _SATURATED * whole.base_fit.deviance
        is_exhausted = is_saturated or len(fits) == len(levels) or _is_all_but_unpenalized(solver, fits)
        if is_finished := is_exhausted or _is_past_its_best(fits, np.array(errors)):
            break
    sizes = np.array([solver.size(fit) for fit in fits], dtype=np.intp)
    means, standard_errors = np.reshape(errors, (-1, 2)).T
    return ErrorCurve(solver.penalty, fits, sizes, means, standard_errors, not is_finished), pilots


def _is_all_but_unpenalized(solver: PathSolver, fits: list[Solution]) -> bool:
    """Every term has entered, and the fit has stopped changing."""
    if not solver.penalty.is_sparse or len(fits) <= _PATIENCE:
        return False
    earlier, last = fits[-1 - _PATIENCE], fits[-1]
    is_settled = abs(earlier.deviance - last.deviance) <= _SETTLED * last.deviance
    return is_settled and solver.size(earlier) == solver.largest_size


def _is_past_its_best(fits: list[Solution], errors: Array) -> bool:
    means, standard_errors = errors.T
    best = int(np.argmax(means <= means.min() + _MATERIAL_GAIN * abs(means.min())))
    if len(fits) - 1 - best < _PATIENCE:
        return False
    has_risen = means[-1] > means[best] + _CLEAR_RISE * standard_errors[best]
    return bool(has_risen or fits[-1].deviance < _OVERFITTED * fits[best].deviance)
