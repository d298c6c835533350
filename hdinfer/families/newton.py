"""Newton's method for one model of any family."""

from dataclasses import replace

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.many_levels import levels_first, solve_hessian
from hdinfer.families.base import Family, Fit

#: Far more than a fit with a maximum takes. Under separation, each step gains only a fixed factor.
_MAX_ITERATIONS = 200
#: A step that fails at 1e-12 of its length has no descent left in it.
MAX_HALVINGS = 40
#: The last step is taken too, and convergence is quadratic, so this leaves only rounding error.
_TO_ROUNDING = 1e-11
#: The tolerance applies to at least this share of the objective, since no smaller change in it can be resolved.
_RESOLUTION = 1e-4
#: Under separation no maximum exists, so a ridge worth a fraction of one row keeps the results finite.
_SEPARATION_RIDGE = 0.05


def newton(
    family: Family,
    columns: Array,
    start: Array | None = None,
    ridge: Array | float = 0.0,
    tolerance: float = _TO_ROUNDING,
    give_up_above: float = np.inf,
) -> Fit:
    """Minimise deviance + sum(ridge * coefficients^2), by steps that never make it worse.

    A search that only wants an objective below `give_up_above` gets an early answer when that is hopeless.
    """
    count = family.n_predictors
    ridge = ridge + np.zeros(count * columns.shape[1])

    def at(coefficients: Array) -> Fit:
        predictor = (coefficients.reshape(count, columns.shape[1]) @ columns.T).ravel()
        deviance, score, information = family.evaluate(predictor)
        return Fit(
            coefficients, predictor, float(deviance), float(deviance + ridge @ coefficients**2), score, information
        )

    def descent(fit: Fit) -> Array:
        return (fit.score.reshape(count, -1) @ columns).ravel() - ridge * fit.coefficients

    fit = None if start is None else at(start)
    if fit is None or not np.isfinite(fit.objective):
        fit = at(family.starting_coefficients(columns))
    if not columns.shape[1]:
        return replace(fit, converged=True)
    for _ in range(_MAX_ITERATIONS):
        gradient, hessian = descent(fit), fit.information.repeated_hessian(columns, count, ridge)
        step = solve_hessian(hessian, gradient)
        promised, unit = gradient @ step, family.unit(fit.objective)
        if family.is_least_squares or promised <= tolerance * max(unit, _RESOLUTION * fit.objective):
            final = at(fit.coefficients + step)
            final = final if final.objective <= fit.objective + unit else fit
            return replace(final, converged=True, hessian=hessian if family.is_least_squares else None)
        is_hopeless = fit.objective - 2 * promised > give_up_above
        if is_hopeless or (fit.deviance < family.separating_deviance and not ridge.any()):
            return fit
        for halving in range(MAX_HALVINGS):
            trial = at(fit.coefficients + step / 2**halving)
            # With large counts, rounding hides a small gain in the deviance. The slope still shows it.
            is_downhill = fit.objective <= trial.objective <= fit.objective + unit and descent(trial) @ step >= 0
            if trial.objective < fit.objective or is_downhill:
                fit = trial
                break
        else:
            break
    return fit


def solve_glm(family: Family, basis: Array, guess: Array | None = None) -> tuple[Fit, float]:
    """The fit on the basis scaled to mean square one, and the ridge that it needed."""
    if (turned := levels_first(basis, family.sample.kept)) is basis:
        return _solve(family, basis * np.sqrt(len(basis)), guess)
    fit, ridge = _solve(family, turned * np.sqrt(len(basis)), guess)
    coefficients = family.coordinates(fit.predictor, basis * np.sqrt(len(basis)))
    return replace(fit, coefficients=coefficients, hessian=None), ridge


def _solve(family: Family, columns: Array, guess: Array | None) -> tuple[Fit, float]:
    start = family.starting_coefficients(columns)
    if guess is not None:
        warm = family.coordinates(guess, columns)
        start = min(start, warm, key=lambda point: float(family.evaluate(family.stacked(columns) @ point)[0]))
    fit = newton(family, columns, start)
    if family.has_maximum(columns, fit):
        return fit, 0.0
    ridge = _SEPARATION_RIDGE * family.mild_ridge(columns)
    return newton(family, columns, ridge=ridge), ridge
