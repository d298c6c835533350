"""Penalised fits of a design matrix, with the smoothing parameters chosen from the data.

`penalties` has the diagonal of a penalty matrix in each row. The columns that none of them touches must be independent.
The rows of least squares may be whitened ones, and a family's information need not be diagonal.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.design.penalized_layout import PenalizedLayout
from hdinfer.families.base import Family, Fit
from hdinfer.families.newton import newton
from hdinfer.fitting.mixed.fit import MixedFit, with_penalty
from hdinfer.fitting.smooth.smoothing import Components, Quadratic, choose_smoothing, components_of

#: While the smoothing parameters still move, a fit within this much deviance of its optimum will do.
_ROUGHLY = 1.0
#: The smoothing parameters and the variances are chosen in turn, until the degrees of freedom move by less than this.
_SETTLED, _MAX_ROUNDS = 0.1, 4


@dataclass(frozen=True)
class PenalizedFit:
    #: (columns, responses).
    coefficients: Array
    #: Those that penalise something, and their sum at the chosen smoothing parameters.
    penalties: Array
    ridge: Array
    #: The misfit near the fit, and whether that is all of it.
    quadratic: Quadratic
    is_exact: bool

    @cached_property
    def root(self) -> Array:
        """T with TT' the Bayesian covariance of the coefficients, for a dispersion of 1."""
        return self.quadratic.root(self.ridge)

    @property
    def edf(self) -> Array:
        """Each column's effective degrees of freedom."""
        return 1 - self.ridge * np.sum(self.root**2, axis=1)

    @cached_property
    def components(self) -> list[Components]:
        return components_of(self.quadratic, self.penalties, self.ridge)

    def change_under(self, ridge: Array) -> Array:
        """What another penalty adds to the coefficients."""
        return self.quadratic.solve(ridge) - self.quadratic.solve(self.ridge)


def penalized_least_squares(
    columns: Array, penalties: Array, responses: Array, information: float | None = None
) -> PenalizedFit:
    """The responses share the smoothing parameters, and each counts in units of its own noise.

    For a working response whose dispersion is known to be 1, `information` is the sum of its rows' weights.
    """
    free, n_rows, penalties = ~penalties.any(axis=0), len(columns), penalties[penalties.any(axis=1)]
    # Taking out the unpenalised part first keeps the digits of what is left.
    basis, triangle = np.linalg.qr(columns[:, free])
    residuals = responses - basis @ (basis.T @ responses)
    total, worth = (np.sum(residuals**2, axis=0), n_rows) if information is None else (None, information)
    quadratic = Quadratic(columns.T @ columns, columns.T @ residuals, total, n_rows, worth)
    ridge = choose_smoothing(quadratic, penalties)
    coefficients = quadratic.solve(ridge)
    coefficients[free] += np.linalg.solve(triangle, basis.T @ responses)
    return PenalizedFit(coefficients, penalties, ridge, quadratic, information is None)


def penalized_glm(
    family: Family, columns: Array, penalties: Array, start: Fit, *, free_ridge: float = 0.0
) -> tuple[PenalizedFit, Fit]:
    """Choose the parameters on the working model of each fit in turn (Gu 1992).

    `start` is the fit on the unpenalised columns, which have mean square 1, and `free_ridge` any ridge that it needed.
    """
    design, penalties = family.stacked(columns), np.tile(penalties[penalties.any(axis=1)], family.n_predictors)
    free, n_rows = ~penalties.any(axis=0), len(columns)
    fit = replace(start, coefficients=np.zeros(design.shape[1]))
    fit.coefficients[free] = start.coefficients

    def expansion() -> Quadratic:
        # The unpenalised coefficients count from where they stand.
        hessian, waves = fit.information.hessian(design, free_ridge * free), fit.coefficients * ~free
        slope = fit.score @ design - free_ridge * free * fit.coefficients
        gradient, squares = slope + hessian @ waves, family.unexplained(fit)
        total = None if squares is None else np.array([squares + waves @ (slope + gradient)])
        worth = family.rows_worth(hessian.diagonal()[free].mean()) if free.any() else n_rows
        deviance = fit.deviance if total is None else n_rows * np.log(max(fit.deviance, TINY))
        return Quadratic(hessian, gradient[:, None], total, n_rows, worth, deviance)

    def move(ridge: Array, **tolerance: float) -> Quadratic:
        nonlocal fit
        ridge = ridge + free_ridge * free
        # The solver damps by a share of the largest curvature, which a heavy penalty must not dominate.
        shrink = np.sqrt(typical / (typical + ridge.reshape(family.n_predictors, -1).max(axis=0)))
        each = np.tile(shrink, family.n_predictors)
        fit = newton(family, columns * shrink, fit.coefficients / each, ridge * each**2, **tolerance)
        fit = replace(fit, coefficients=fit.coefficients * each)
        return expansion()

    first = expansion()
    typical = np.median(first.hessian.diagonal()) if design.size else 1.0
    near = None if family.is_least_squares else lambda ridge: move(ridge, tolerance=_ROUGHLY)
    chosen = choose_smoothing(first, penalties, near)
    last = move(chosen)
    return PenalizedFit(fit.coefficients[:, None], penalties, chosen, last, near is None), fit


def penalized_mixed(layout: PenalizedLayout, fit: MixedFit) -> tuple[MixedFit, PenalizedFit]:
    """The penalised mixed model, and the same fit as least squares on its whitened rows.

    The waves of a penalised spline are random effects too, with the penalty as their precision.
    """
    columns = layout.basis[fit.observed]

    def on_whitened_rows() -> PenalizedFit:
        whiten, root = fit.reml.whitener, fit.reml.whitener.spectrum.root
        information = None if fit.reml.free_scale else float(root @ root)
        return penalized_least_squares(whiten(columns), layout.penalties, whiten(fit.response[:, None]), information)

    chosen = on_whitened_rows()
    for _ in range(_MAX_ROUNDS):
        ridge, edf = chosen.ridge, chosen.edf.sum()
        fit = with_penalty(fit, columns, ridge)
        chosen = on_whitened_rows()
        if abs(chosen.edf.sum() - edf) < _SETTLED:
            break
    return fit, replace(chosen, coefficients=fit.coefficients[:, None], ridge=ridge, is_exact=fit.is_exact)
