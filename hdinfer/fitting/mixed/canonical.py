"""Several related responses as canonical traits: combinations that are uncorrelated both within and between rows.

Whitening each response by its own covariance leaves a correlation between responses that depends on the direction in
the rows: the genetic one where relatives differ from others, and the residual one where they differ from each other. No
joint test then has one reference. Canonical traits have no correlation in any direction, so whitening each of them by
its own covariance makes the rows of the whole table independent and alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, orthonormal_basis, residualize
from hdinfer._typing import Array
from hdinfer.design.relations import Relations, Spectrum
from hdinfer.design.whitening import Whitener
from hdinfer.fitting.mixed.fit import MixedFit, fit_responses
from hdinfer.fitting.mixed.reml import Reml
from hdinfer.fitting.mixed.responses import common_whitener

#: The most principal components that are turned together. More would chiefly be turned towards their noise.
_GROUP = 8


@dataclass(frozen=True)
class CanonicalTraits:
    """What the mixed models of some responses leave, as the sum of each trait times its row of `loadings`."""

    common: Whitener
    #: Each trait's model, and a column of its whitened residuals.
    models: Sequence[Reml]
    whitened: Array
    loadings: Array

    @classmethod
    def of(cls, relations: Relations, basis: Array, fits: Sequence[MixedFit], whitened: Array) -> Self | None:
        """`whitened` has the residuals of `fits`, with something in any gaps. None if they need no turning."""
        if len(fits) == 1 or not relations.n_sources:
            return None
        varies = np.array([fit.has_residuals for fit in fits])
        if not varies.any():
            return None
        common, residuals = common_whitener(relations, fits), _unwhitened(relations, fits, whitened)
        units = np.linalg.norm(common(residuals), axis=0) * varies
        traits, loadings = _in_stages(relations, common, basis, residuals * varies / np.maximum(units, TINY), _GROUP)
        # With a floor at zero, chance would only ever shrink the traits that have no heritability, and their tests.
        models = [Reml(common.spectrum, basis, trait, signed=True) for trait in traits.T]
        rests = traits.T - [basis @ model.solution.coefficients for model in models]
        own = [model.whitener(rest) for model, rest in zip(models, rests, strict=True)]
        return cls(common, models, np.array(own).T, loadings * units)

    @property
    def coefficients(self) -> Array:
        """What fitting the responses together adds to the coefficients of each."""
        return np.array([model.solution.coefficients for model in self.models]).T @ self.loadings

    def residuals(self) -> Array:
        """Independent rows with one covariance, and a column per response.

        Each trait is scaled so that an effect keeps its size, and so stays with the response that it acts on.
        """
        return self.whitened / [_transmission(model.whitener, self.common) for model in self.models] @ self.loadings

    def errors_along(self, directions: Array) -> Array:
        """Independent rows that covary as the responses' sums along some whitened unit vectors do, on average."""
        weights = self.common.transposed(directions) / np.sqrt(directions.shape[1])
        shared = np.array([np.vdot(weights, part) for part in self.common.spectrum.times(weights)])
        ratios = np.array([model.whitener.ratios for model in self.models])
        return self.whitened * np.sqrt(np.vdot(weights, weights) + ratios @ shared) @ self.loadings


def _in_stages(
    relations: Relations, whitener: Whitener, basis: Array, residuals: Array, size: int
) -> tuple[Array, Array]:
    """`_turned`, but what the leading `size` traits leave of many responses gets a whitener of its own, and so on.

    The lesser principal components lean whichever way their whitener errs, and it suits the leading ones.
    """
    traits, loadings = _turned(whitener, basis, residuals)
    if len(loadings) <= 2 * size:
        return traits, loadings
    rest = residuals - traits[:, :size] @ loadings[:size]
    whitener = common_whitener(relations, fit_responses(relations, basis, rest[:, residuals.any(axis=0)]))
    later_traits, later_loadings = _in_stages(relations, whitener, basis, rest, 2 * size)
    return np.hstack([traits[:, :size], later_traits]), np.vstack([loadings[:size], later_loadings])


def _turned(whitener: Whitener, basis: Array, residuals: Array) -> tuple[Array, Array]:
    """Traits and their loadings, from the principal components in order. Collinear responses have fewer."""
    rest = residualize(whitener(residuals), orthonormal_basis(whitener(basis), TINY)[0])
    components, singular, right = np.linalg.svd(rest, full_matrices=False)
    rank = np.count_nonzero(singular**2 > COLLINEAR)
    weights = right[:rank].T / singular[:rank]
    for start in range(0, rank, _GROUP):
        group = slice(start, min(start + _GROUP, rank))
        weights[:, group] = weights[:, group] @ _canonical_axes(whitener, components[:, group])
    return residuals @ weights, (rest @ weights).T @ rest


def _unwhitened(relations: Relations, fits: Sequence[MixedFit], whitened: Array) -> Array:
    """Complete residuals that each response's own covariance would whiten to these."""
    if all(fit.observed.all() for fit in fits):
        return np.array([fit.response - fit.columns @ fit.coefficients for fit in fits]).T
    return np.hstack([common_whitener(relations, [fit]).undone(whitened[:, [j]]) for j, fit in enumerate(fits)])


def _canonical_axes(common: Whitener, components: Array) -> Array:
    """The rotation of orthonormal, whitened residuals that also makes a source's part of them uncorrelated.

    The quadratic forms are those of the multivariate restricted likelihood's score, at the common ratios. Their
    expectations are sums of the source's covariance and the residual one, so they have the same canonical axes. No
    rotation suits several sources exactly, so it follows the mixture of them that departs most from proportion.
    """
    pull, size = common.transposed(components), components.shape[1]
    forms = np.array([pull.T @ part for part in common.spectrum.times(pull)])
    relative = size * forms / np.maximum(np.einsum("sii->s", forms), TINY)[:, None, None] - np.eye(size)
    # A source with few levels departs further by chance.
    departures = relative.reshape(len(forms), -1) * np.sqrt(_levels(common.spectrum))[:, None]
    return np.linalg.eigh(np.linalg.svd(departures, full_matrices=False)[2][0].reshape(size, size))[1]


def _levels(spectrum: Spectrum) -> Array:
    """How many equal clusters each source is worth."""
    return np.r_[spectrum.values.sum() ** 2 / np.sum(spectrum.values**2), np.bincount(spectrum.owners)[1:]]


def _transmission(own: Whitener, common: Whitener) -> float:
    """The slope of a usual candidate under one whitener on the same candidate under the common one.

    Such a candidate varies as a kinship says, or as much between the first source's clusters as within them.
    """
    spectrum = own.spectrum
    values = np.r_[spectrum.values, np.zeros(len(spectrum.root) - len(spectrum.values))]
    variances = values if spectrum.is_dense else values + 1
    first, second = (1 / np.sqrt(1 + one.ratios[0] * values) for one in (own, common))
    return float(variances @ (first * second) / (variances @ second**2))
