"""The covariances between responses of a kinship's effects, of any clusters' and of the residuals, by multivariate
restricted maximum likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from hdinfer._linalg import COLLINEAR, TINY, orthonormal_basis, residualize
from hdinfer._messages import check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._typing import Array
from hdinfer.design.relations import Relations, Spectrum
from hdinfer.fitting.mixed.fit import MixedFit
from hdinfer.fitting.mixed.reml import Reml

_MAX_RESPONSES = 20
_MAX_ITERATIONS = 2000
#: A smaller share of the variance is none. The residual always has this much, which keeps the covariance invertible.
_LEAST_SHARE = 1e-7
#: Of the test for a response's genetic variance.
_LEVEL = 0.05
#: The largest slope of the criterion, per row, at which it counts as lowest.
_FLAT = 1e-4


class TraitCovariances(NamedTuple):
    #: Both are those of an average row.
    genetic: Array
    residual: Array
    converged: bool

    @property
    def correlation(self) -> Array:
        """The genetic one; NaN for a response without genetic variance."""
        variances = self.genetic.diagonal()
        spread = np.sqrt(np.where(variances > _LEAST_SHARE * self.residual.diagonal(), variances, np.nan))
        return np.clip(self.genetic / np.outer(spread, spread), -1, 1)


def has_genetic_variance(fit: MixedFit) -> bool:
    """By the ratio of its own restricted likelihoods, whose reference is zero half of the time."""
    spectrum, clusters = fit.reml.whitener.spectrum, replace(fit.relations, kinship=None).whole_kinship
    without = Reml(clusters.spectrum(spectrum.root), fit.columns, fit.response)
    return bool(without.solution.criterion - fit.reml.solution.criterion > special.chdtri(1, 2 * _LEVEL))


def n_unknowns(relations: Relations, fits: Sequence[MixedFit]) -> int:
    """How many coefficients, effects of clusters and gaps each step of `trait_covariances` solves for."""
    n_levels = sum(int(codes.max()) + 1 for codes in relations.clusters)
    return sum(fit.columns.shape[1] + n_levels + int(np.sum(~fit.observed)) for fit in fits)


def trait_covariances(relations: Relations, basis: Array, fits: Sequence[MixedFit]) -> TraitCovariances:
    """`relations` has a kinship, and `fits` are the responses' own models on an orthonormal `basis`."""
    work, size = "The genetic covariance", relations.n_rows * len(fits) * n_unknowns(relations, fits)
    check_limit(work, len(fits), _MAX_RESPONSES, "responses", "Fit fewer responses at a time.")
    check_limit(work, size, MAX_DENSE_SIDE**2, "values", "Fit fewer responses at a time, or only complete rows.")
    observed, spectrum = np.array([fit.observed for fit in fits]).T, relations.spectrum(np.ones(relations.n_rows))
    residuals = np.zeros(observed.shape)
    for column, fit in zip(residuals.T, fits, strict=True):
        column[fit.observed] = residualize(fit.response, orthonormal_basis(fit.columns)[0])
    lengths = np.linalg.norm(residuals, axis=0)
    varies = np.array([fit.has_residuals for fit in fits])
    if not varies.any():
        return TraitCovariances(np.zeros((len(fits),) * 2), np.zeros((len(fits),) * 2), True)
    traits, loadings = residuals[:, varies] / lengths[varies], np.diag(lengths)[varies]
    _check_told_apart(spectrum, basis, traits)
    if observed.all():
        # Principal components drop what is collinear, and make the criterion about as steep in every direction.
        traits, singular, right = np.linalg.svd(traits, full_matrices=False)
        traits, loadings = traits[:, singular**2 > COLLINEAR], (singular[:, None] * right @ loadings)
        columns, loadings = [basis] * traits.shape[1], loadings[: traits.shape[1]]
    else:
        # A gap is a value with a coefficient of its own, which the restricted likelihood then ignores.
        columns = [_with_gaps(basis, fit) for fit, used in zip(fits, varies, strict=True) if used]
    covariances, converged = _Criterion(spectrum, columns, traits * np.sqrt(len(traits))).lowest()
    genetic, residual = loadings.T @ covariances[[0, -1]] @ loadings / len(traits)
    return TraitCovariances(genetic, np.where(observed.T @ observed, residual, np.nan), converged)


def _with_gaps(basis: Array, fit: MixedFit) -> Array:
    gaps = np.arange(len(basis))[:, None] == np.flatnonzero(~fit.observed)
    return np.hstack([basis @ fit.to_basis, gaps])


def _check_told_apart(spectrum: Spectrum, basis: Array, traits: Array) -> None:
    """The kinship must do something to the residuals that no mixture of the other sources does."""
    traits = residualize(traits, basis)
    kinship, *clusters = spectrum.times(traits)
    others = orthonormal_basis(np.array([residualize(part, basis).ravel() for part in (traits, *clusters)]).T)[0]
    rest = residualize(residualize(kinship, basis).ravel(), others)
    if rest @ rest <= COLLINEAR * spectrum.variances[0] ** 2 * np.vdot(traits, traits):
        raise ValueError(
            "The kinship cannot be told from the residual, the clusters or the fitted terms, so it has no covariance "
            "of its own. It needs rows that are related to different degrees."
        )


class _Criterion:
    """-2 restricted log-likelihood of traits with about unit variance, each on its own independent `columns`.

    Rows are turned to the kinship's eigenvectors, and traits to the canonical ones of the kinship and the residual.
    Every value is then independent, given the coefficients and the clusters' effects of Henderson's equations.
    """

    def __init__(self, spectrum: Spectrum, columns: Sequence[Array], traits: Array) -> None:
        self._n_rows, self._n_traits = traits.shape
        indicators = spectrum.indicators.toarray() / np.sqrt(spectrum.variances[spectrum.owners])
        everything = np.hstack([traits, indicators, *columns])
        along = spectrum.vectors.T @ everything
        n_outside = self._n_rows - len(along)
        # What the eigenvectors miss has one variance, so any rows with its cross-product stand for it.
        outside = np.linalg.svd(everything - spectrum.vectors @ along, full_matrices=False)
        turned = np.vstack([along, (outside[1][:, None] * outside[2])[:n_outside]])
        self._traits, self._indicators, fixed = np.split(turned, np.cumsum([self._n_traits, len(spectrum.owners)]), 1)
        self._values = np.r_[spectrum.values / spectrum.variances[0], np.zeros(n_outside)]
        self._owners, self._n_sources = spectrum.owners, len(spectrum.variances)
        self._design = np.hstack([fixed, np.repeat(self._indicators, self._n_traits, axis=1)])
        self._fixed_loadings = np.repeat(np.eye(self._n_traits), [part.shape[1] for part in columns], axis=0)

    def lowest(self) -> tuple[Array, bool]:
        """The covariance of each source and then of the residual, and whether the search converged."""
        start = np.tile(np.eye(self._n_traits), (self._n_sources + 1, 1, 1)) / np.sqrt(self._n_sources + 1)
        options = {"ftol": 1e-13, "gtol": _FLAT**2, "maxiter": _MAX_ITERATIONS, "maxcor": 30}
        found = scipy.optimize.minimize(self._with_slopes, start.ravel(), jac=True, method="L-BFGS-B", options=options)
        roots = found.x.reshape(start.shape)
        return roots @ roots.swapaxes(1, 2), bool(np.abs(found.jac).max() < _FLAT)

    def _with_slopes(self, point: Array) -> tuple[float, Array]:
        """Per row, at a square root of each covariance. Any root gives a valid one, so the search needs no bounds."""
        roots = point.reshape(-1, self._n_traits, self._n_traits)
        genetic, residual = roots[0] @ roots[0].T, roots[-1] @ roots[-1].T + _LEAST_SHARE * np.eye(self._n_traits)
        shares, turn = scipy.linalg.eigh(genetic, genetic + residual)
        variances = np.maximum(np.outer(self._values, shares) + 1 - shares, TINY)
        spread = np.sqrt(variances[: len(self._traits)])

        random_loadings = roots[self._owners].swapaxes(1, 2).reshape(-1, self._n_traits)
        loadings = np.vstack([self._fixed_loadings, random_loadings]) @ turn
        design = (self._design[:, None, :] * loadings.T / spread[:, :, None]).reshape(spread.size, -1)
        is_random = np.arange(len(loadings)) >= len(self._fixed_loadings)
        factor = np.linalg.cholesky(design.T @ design + np.diag(is_random))
        fitted = scipy.linalg.solve_triangular(factor, design.T, lower=True)
        whitened = (self._traits @ turn / spread).ravel()
        rest = whitened - (fitted @ whitened) @ fitted
        log_determinants = np.log(variances).sum() - 2 * self._n_rows * np.linalg.slogdet(turn)[1]
        value = log_determinants + 2 * np.log(factor.diagonal()).sum() + whitened @ rest

        # For a source K, the slope is tr(K / variances) less the sum of f'Kf over these vectors f.
        pulls = np.vstack([fitted, rest]).reshape(-1, *spread.shape) / spread

        def slope(diagonal: Array, parts: Array) -> Array:
            flat = parts.reshape(-1, self._n_traits)
            return turn @ (np.diag(diagonal) - flat.T @ flat) @ turn.T

        slopes = [slope(self._values @ (1 / variances), pulls * np.sqrt(self._values[: len(spread), None]))]
        for source in range(1, self._n_sources):
            members = self._indicators[:, self._owners == source]
            slopes.append(slope(np.sum(members**2, axis=1) @ spread**-2, members.T @ pulls))
        slopes.append(slope(np.sum(1 / variances, axis=0), pulls))
        return value / self._n_rows, (2 * np.array(slopes) @ roots).ravel() / self._n_rows
