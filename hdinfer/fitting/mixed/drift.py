"""Estimate how a subject's rows covary along the index, by restricted maximum likelihood.

Akaike's criterion chooses the degree of the form's polynomial, and whether it has a serial part.
"""

import hashlib
from functools import cached_property

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, ROUNDED_FIT, inverse_triangles, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.design.drift import Drift, decomposed_by_subject, interpolation
from hdinfer.design.relations import Relations
from hdinfer.design.splines import bspline_basis
from hdinfer.fitting.mixed.drift_form import Form

#: An index with more values is interpolated between so many knots, halfway between even ones and quantiles.
_MAX_KNOTS = 24
#: Of a polynomial. Each takes so many subjects.
_MAX_COEFFICIENTS, _SUBJECTS_PER_COEFFICIENT = 8, 3
#: Curves whose source is not the first take a dense matrix. They have no serial part, and as many coefficients as fill
#: this side of it; but at least so many.
_FURTHER_SIDE, _LEAST_FURTHER_COEFFICIENTS = 800, 3
#: Few subjects can hide a part that would spoil the tests. Below so many, a parameter is charged less, in proportion.
#: Only the three of a first bend cost in full, or straight curves would too often pay for one with their power.
_AMPLE_SUBJECTS, _OF_FIRST_BEND = 60, 3
#: Scoring ends when a step gains less of the criterion than this.
_SETTLED, _MAX_STEPS, _MAX_HALVINGS = 0.02, 40, 8
#: A direction with this share of its information to itself only repeats others.
_REDUNDANT = 1e-6
#: The noise counts as at least this share of the variance. The information loses digits as the square of its inverse.
_LEAST_NOISE = 1e-6
#: Noise is told from the curves if twice as much of it raises the criterion by this: two standard errors.
_TOLD_APART = 4.0


class _Subjects:
    """Weighted rows, each subject's turned so that its curve moves only the first few."""

    def __init__(self, codes: Array, weights: Array, basis: Array, residuals: Array, free_scale: bool) -> None:
        vectors, self.weights, _ = decomposed_by_subject(codes, weights)
        both = np.column_stack([basis, residuals])
        along = vectors.T @ both
        both = both - vectors @ along
        self.outside, self.along = both.T @ both, along.reshape(*self.weights.shape[:2], -1)
        self.df, self.free_scale = len(basis) - basis.shape[1], free_scale
        self.added_squares = _LEAST_NOISE * float(residuals @ residuals)
        self.outside[-1, -1] += self.added_squares


class _Point:
    """The criterion, -2 restricted log-likelihood, at one form."""

    def __init__(self, subjects: _Subjects, form: Form) -> None:
        self._subjects, self.form, weights = subjects, form, subjects.weights
        factors = np.linalg.cholesky(weights @ form.covariance @ weights.swapaxes(1, 2) + np.eye(weights.shape[1]))
        self._roots = inverse_triangles(factors)
        self._whitened = self._roots @ subjects.along
        flat = self._whitened.reshape(-1, len(subjects.outside))
        self._factor = np.linalg.cholesky(flat.T @ flat + subjects.outside)
        self._squares = self._factor[-1, -1] ** 2
        self._scale = self._squares / subjects.df if subjects.free_scale else 1.0
        logs = np.log(np.einsum("gii->gi", factors)).sum() + np.log(self._factor.diagonal()[:-1]).sum()
        self.criterion = 2 * logs + subjects.df * np.log(self._scale) + self._squares / self._scale

    def improved(self) -> "_Point":
        """After a step of Fisher's scoring."""
        gradient, tangents = self._moments[0], self.form.tangents
        curvature = 2 * self._information(tangents)[0] + self.form.bending(gradient)
        damping = _REDUNDANT * np.diag(curvature.diagonal() + NEGLIGIBLE)
        step = np.linalg.solve(curvature + damping, -np.tensordot(tangents, gradient))
        for halvings in range(_MAX_HALVINGS):
            try:
                point = _Point(self._subjects, self.form.moved(step / 2**halvings))
            except np.linalg.LinAlgError:
                continue
            if point.criterion < self.criterion:
                return point
        return self

    def errors(self, with_size: bool) -> tuple[Array, Array]:
        """As a `Drift` has them: beyond the scale's error, and perhaps that of the size, which a fit then knows."""
        tangents = np.vstack([[self.form.covariance], self.form.tangents])
        information, with_scale = self._information(tangents)
        lengths = np.sqrt(np.maximum(information.diagonal(), NEGLIGIBLE * information.diagonal().max()))
        of_size = np.zeros(len(tangents) - 1) if with_size else -information[0, 1:] / information[0, 0]
        directions = np.column_stack([of_size, np.eye(len(tangents) - 1)])
        directions /= lengths[1:, None]
        values, vectors = np.linalg.eigh(directions @ information @ directions.T)
        mixing = (vectors[:, values > _REDUNDANT] / np.sqrt(values[values > _REDUNDANT])).T @ directions
        return np.tensordot(mixing, tangents, 1), mixing @ with_scale

    def _information(self, tangents: Array) -> tuple[Array, Array]:
        """Along some changes of the covariance, with the scale at its best; and the share by which that then moves."""
        _, projected, products = self._moments
        flat, subjects = tangents.reshape(len(tangents), -1), self._subjects
        information, traces = flat @ products @ flat.T, flat @ projected.ravel() * subjects.free_scale
        return (information + information.T) / 4 - np.outer(traces, traces) / (2 * subjects.df), -traces / subjects.df

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """At the knots: the criterion's gradient, the subjects' precisions less what the mean takes, and products."""
        weights = self._roots @ self._subjects.weights
        plain, side = weights.swapaxes(1, 2) @ weights, weights.shape[2]
        along = weights.swapaxes(1, 2) @ (self._whitened @ inverse_triangles(self._factor).T)
        projected, pulls = plain - along[..., :-1] @ along[..., :-1].swapaxes(1, 2), along[..., -1]
        products = projected.reshape(len(plain), -1).T @ plain.reshape(len(plain), -1)
        products = products.reshape(side, side, side, side).swapaxes(1, 2).reshape(side**2, -1)
        total = projected.sum(axis=0)
        return total - pulls.T @ pulls * self._squares / self._scale, total, products


def estimate_drift(
    relations: Relations, root: Array, columns: Array, response: Array, free_scale: bool
) -> Drift | None:
    """Or None, if a random intercept will do. `root` weights the rows, and `response` is free of other sources."""
    key = hashlib.sha256(np.r_[root, columns.ravel(), response, free_scale].tobytes()).digest()
    if key not in relations.known_drifts:
        relations.known_drifts[key] = _estimate(relations, root, columns, response, free_scale)
    return relations.known_drifts[key]


def _estimate(relations: Relations, root: Array, columns: Array, response: Array, free_scale: bool) -> Drift | None:
    index, number = relations.index, relations.subjects
    assert index is not None and number is not None
    codes, knots = relations.clusters[number], _knots_of(index)
    weights, unit = interpolation(knots, index), (knots - knots[0]) / np.ptp(knots)
    # What a stiff intercept misses is common to all subjects, and must not pass for their covariance.
    basis, _ = orthonormal_basis(np.hstack([columns, bspline_basis(index, len(knots))(index)]) * root[:, None])
    residuals, n_subjects = residualize(response * root, basis), len(np.unique(codes))
    is_exact = residuals @ residuals <= ROUNDED_FIT * np.sum((response * root) ** 2)
    if is_exact or len(basis) - basis.shape[1] <= n_subjects / 2:
        return None
    # Forms are in units of an average row's own variance.
    mean_weight, most = np.mean(root**2), np.clip(n_subjects // _SUBJECTS_PER_COEFFICIENT, 2, _MAX_COEFFICIENTS)
    if source := number + (relations.kinship is not None):
        most = min(most, max(_FURTHER_SIDE // n_subjects, _LEAST_FURTHER_COEFFICIENTS))
    subjects = _Subjects(codes, weights * root[:, None] / np.sqrt(mean_weight), basis, residuals, free_scale)
    polynomials = np.linalg.qr(np.polynomial.legendre.legvander(2 * unit - 1, most - 1))[0] * np.sqrt(len(knots))
    intercept = Form(unit, polynomials, np.ones((1, 1)), np.zeros(0))
    best = _chosen(subjects, intercept, n_subjects, may_be_serial=not source)
    if best.form.n_parameters == 1:
        return None
    # A penalised fit would move a noise variance that the rows cannot tell, as a way to change its own penalty.
    is_vague = _Point(subjects, best.form.halved()).criterion < best.criterion + _TOLD_APART
    is_held = is_vague and free_scale
    best = _with_some_noise(subjects, best) if is_held else best
    covariance, strays = best.form.covariance, best.form.strays * np.isin(index, knots).all()
    (errors, of_scale), size = best.errors(is_held), np.vdot(weights @ covariance, weights) / len(weights)
    count, ratio = best.form.n_parameters - 1, size / mean_weight if is_held else None
    covariance, errors, strays = covariance / size, errors / size, strays / size
    return Drift(source, knots, covariance, errors, of_scale, count, ratio, strays, subjects.added_squares)


def _knots_of(index: Array) -> Array:
    if len(distinct := np.unique(index)) <= _MAX_KNOTS:
        return distinct
    places = (np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)) / 2
    return np.interp(np.linspace(0, 1, _MAX_KNOTS), places, distinct)


def _with_some_noise(subjects: _Subjects, best: _Point) -> _Point:
    """Raised by up to a standard error, or a row that was seen would pass for exact."""
    point = best
    for _ in range(_MAX_STEPS):
        if (noisier := _Point(subjects, point.form.halved())).criterion > best.criterion + 1:
            break
        point = noisier
    return point


def _chosen(subjects: _Subjects, intercept: Form, n_subjects: int, may_be_serial: bool) -> _Point:
    def charged(point: _Point) -> float:
        in_full, share = _OF_FIRST_BEND * (len(point.form.root) > 2), min(n_subjects / _AMPLE_SUBJECTS, 1)
        return point.criterion + 2 * (in_full + share * (point.form.n_parameters - in_full))

    def with_any_serial(plain: _Point) -> _Point:
        return min(plain, _settled(subjects, plain.form.with_serial()), key=charged) if may_be_serial else plain

    best = with_any_serial(plain := _settled(subjects, intercept))
    for degree in range(1, intercept.polynomials.shape[1]):
        plain = _settled(subjects, plain.form.with_another_degree())
        best = min(best, with_any_serial(plain), key=charged)
        # A serial part can stand in for one degree, and still give way to the next.
        if degree >= len(best.form.root) + bool(best.form.serial.size):
            break
    return best


def _settled(subjects: _Subjects, form: Form) -> _Point:
    point = _Point(subjects, form)
    for _ in range(_MAX_STEPS):
        previous, point = point, point.improved()
        if previous.criterion - point.criterion < _SETTLED:
            break
    return point
