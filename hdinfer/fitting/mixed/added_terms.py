"""Many mixed models at once: one fit by penalised quasi-likelihood, plus each term's own columns.

The ratios of the variances stay those of that fit. New weights would need a new decomposition of the kinship for every
term and step, so its own weights only precondition conjugate gradients, which take two whitenings a step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, gram, inverse_root, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.families.newton import MAX_HALVINGS
from hdinfer.fitting.mixed.fit import MixedFit

#: From predictors, (rows, terms), to each one's deviance, and its rows' scores and weights.
Misfit: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]

#: Only a term that separates the rows takes so many. It then has a large estimate, and a larger standard error.
_MAX_ITERATIONS = 200
#: Steps end once they promise this share of what a column of noise does.
_TOLERANCE = 1e-9
#: So much of each row's noise counts as a random effect. A pull that no effect feels could otherwise grow for ever.
_NUGGET = 1e-8


class AddedTerms(NamedTuple):
    """Of each term's last column."""

    estimate: Array
    se: Array
    df: Array


class _Point(NamedTuple):
    """A fit, or a change in one. Terms run along the last axis."""

    predictor: Array
    #: The random effects are their covariance times this.
    pull: Array
    coefficients: Array

    def plus(self, factor: Array, other: "_Point") -> "_Point":
        return _Point(*(own + factor * step for own, step in zip(self, other, strict=True)))


def fit_added_terms(null: MixedFit, block: Array) -> AddedTerms:
    """A term's columns are fitted together. The scale is estimated beside each, and is at least a known one."""
    family, (n_rows, width, count) = null.family, block.shape
    assert family is not None
    models, nothing = _Models(null, block), np.zeros((width, count))

    def likelihood(predictor: Array) -> tuple[Array, Array, Array]:
        deviance, score, information = family.evaluate(predictor)
        return deviance, score, information.diagonal

    pull = np.tile(null.pull[:, None], count)
    start = _Point(null.response[:, None] - pull / models.weights, pull, nothing)
    fit = models.minimum(likelihood, start, nothing, null.scale)
    _, score, weights = likelihood(fit.predictor)

    def expansion(change: Array) -> tuple[Array, Array, Array]:
        return np.sum(weights * change**2, axis=0), -weights * change, weights

    # A unit of force on a coefficient moves it by its variance.
    force, still = np.tile(np.eye(width)[:, -1:], count), np.zeros((n_rows, count))
    rest = _Point(still, still, nothing)
    variance = models.minimum(expansion, rest, force, models.root[-1, -1] ** 2).coefficients[-1]
    df = null.reml.df - models.rank
    squares = np.sum(score**2 / np.maximum(weights, TINY), axis=0) + models.penalty(fit, fit)
    scale = np.maximum(squares / df, 0.0 if null.reml.free_scale else 1.0)
    return AddedTerms(fit.coefficients[-1], np.sqrt(variance * scale), df)


class _Models:
    def __init__(self, null: MixedFit, block: Array) -> None:
        self._block, self._whiten = block, null.reml.whitener
        self.weights = self._whiten.spectrum.root[:, None] ** 2 / (1 - _NUGGET)
        self._base = orthonormal_basis(self._whiten(null.columns), TINY)[0]
        whitened = self._whiten(block)
        self._rest, lengths = residualize(whitened, self._base), np.einsum("nib,nib->b", whitened, whitened)
        self.root, self.rank = inverse_root(gram(self._rest, self._rest), COLLINEAR * lengths)

    def penalty(self, first: _Point, second: _Point) -> Array:
        """The product of their random effects under the inverse covariance. No pull has a part along the base."""
        effects = first.predictor - np.einsum("nib,ib->nb", self._block, first.coefficients)
        return np.einsum("nb,nb->b", effects, second.pull)

    def minimum(self, misfit: Misfit, point: _Point, force: Array, unit: Array | float) -> _Point:
        """Of the misfit plus the penalty, less twice the force times the coefficients. By Polak and Ribière's rule."""

        def evaluated(at: _Point) -> tuple[Array, Array, Array]:
            with np.errstate(all="ignore"):
                deviance, score, weights = misfit(at.predictor)
            return deviance + self.penalty(at, at) - 2 * np.sum(force * at.coefficients, axis=0), score, weights

        (objective, score, weights), last = evaluated(point), None
        is_open = np.ones(len(objective), dtype=bool)
        for _ in range(_MAX_ITERATIONS):
            descent = _Descent(score - point.pull, force + np.einsum("nib,nb->ib", self._block, point.pull))
            direction = step = self._step(descent)
            if last is not None:
                old_step, old_slope, old_direction = last
                share = np.maximum(descent.along(step) - descent.along(old_step), 0.0) / np.maximum(old_slope, TINY)
                direction = step.plus(share * is_open, old_direction)
            last, slope = (step, descent.along(step), direction), descent.along(direction)
            curvature = np.sum(weights * direction.predictor**2, axis=0) + self.penalty(direction, direction)
            is_open &= (last[1] > _TOLERANCE * unit) & (curvature > 0)
            length = slope * is_open / np.where(is_open, curvature, 1.0)
            if not is_open.any():
                break
            for _ in range(MAX_HALVINGS):
                trial = point.plus(length, direction)
                lower, score, weights = evaluated(trial)
                if not (is_worse := is_open & ~(lower <= objective + _TOLERANCE * unit)).any():
                    break
                length[is_worse] /= 2
            point, objective = trial, lower
        return point

    def _step(self, descent: "_Descent") -> _Point:
        """Newton's, were the weights still those of the null model."""
        working = descent.rows / self.weights
        whitened = residualize(self._whiten(working), self._base)
        gradient = np.einsum("nib,nb->ib", self._rest, whitened) + descent.coefficients
        change = np.einsum("ijb,ikb,kb->jb", self.root, self.root, gradient)
        pull = self._whiten.transposed(whitened - np.einsum("nib,ib->nb", self._rest, change))
        return _Point(working - pull / self.weights, pull, change)


class _Descent(NamedTuple):
    """Half of the objective's downward slope, in the predictor and in the terms' coefficients."""

    rows: Array
    coefficients: Array

    def along(self, change: _Point) -> Array:
        return np.sum(self.rows * change.predictor, axis=0) + np.sum(self.coefficients * change.coefficients, axis=0)
