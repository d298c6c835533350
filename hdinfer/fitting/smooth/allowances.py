"""What a band allows for, beyond the fit's own error: that a curve may be rougher than it was fitted."""

from typing import NamedTuple

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.fitting.smooth.fits import PenalizedFit
from hdinfer.fitting.smooth.smoothing import PRIOR_DECAY, Components

#: The prior on roughness is flat below this many degrees of freedom beyond a line.
_FLAT_BELOW = 0.1
#: Real curves are rougher in places than on average, so each penalty is divided by this once it has been weighed.
_LIGHTER = 2.5
#: A mixture has heavier tails than the normal of its variance. This makes up for them.
_FOR_TAILS = 1.08**2
#: With information worth this many rows or fewer, a wave as large as the noise often goes undetected. A band then
#: allows for this many degrees of freedom; the allowance fades as the cube of the information.
_SCARCE_ROWS, _SCARCE_WAVES = 50, 5.0
#: A likelihood's own band allows for so many at least. Its undersmoothed fit has this share of that band's penalty,
#: which about doubles the degrees of freedom, and at least so many for a bend that is too gentle to detect.
_LEAST_WAVES, _ROUGH_SHARE, _ROUGH_WAVES = 0.2, 0.04, 2.0


class Averaged(NamedTuple):
    """What averaging adds to the coefficients, and to their covariance at a dispersion of one."""

    shift: Array
    added: Array

    def covariance(self, plain: Array, scale: float) -> Array:
        return _FOR_TAILS * (plain + scale * self.added)


def averaged(fit: PenalizedFit, response: int) -> Averaged:
    """For normal errors: the posterior's moments over each term's smoothing parameter, given the others'."""
    shift, added, scarce = np.zeros(len(fit.ridge)), np.zeros((len(fit.ridge),) * 2), _scarce_waves(fit)
    for term in fit.components:
        chances, scores = _posterior(term, response), term.scores[:, response]
        parameters = np.exp(np.minimum(term.logs - np.log(_LIGHTER), term.by_df(scarce)))
        variances, fitted = 1 / (term.information + parameters[:, None]), 1 / (term.information + term.parameter)
        expected = chances @ variances
        between = (variances - expected) * scores * np.sqrt(chances[:, None] / term.dispersion[response])
        shift += term.loadings @ ((expected - fitted) * scores)
        added += term.loadings @ (np.diag(np.maximum(expected - fitted, 0)) + between.T @ between) @ term.loadings.T
    return Averaged(shift, added)


def _posterior(term: Components, response: int) -> Array:
    """Over the grid of the logarithm of the smoothing parameter."""
    kept = (1 - term.shrunk) * term.is_seen
    log_likelihood = (kept @ term.squares[:, response] + np.log(term.shrunk).sum(axis=1)) / 2
    prior = np.sum(kept * term.shrunk, axis=1) / (kept.sum(axis=1) + _FLAT_BELOW) ** PRIOR_DECAY
    return special.softmax(log_likelihood + np.log(prior + TINY))


def lighter_ridges(fit: PenalizedFit) -> tuple[Array, Array]:
    """For other likelihoods: the penalty of the fit's own band, and that of an undersmoothed fit.

    Their expansion at a smooth fit is too sure that no wave is there for an average over smoothness to cover one.
    """
    terms, waves = fit.components, max(_scarce_waves(fit), _LEAST_WAVES)
    own = np.array([min(np.log(term.parameter), term.by_df(waves)) for term in terms])
    # A factor's levels, or the classes of a response, each have a curve, and so repeat the same roughnesses.
    n_curves = [np.count_nonzero(penalty) / len(np.unique(penalty[penalty > 0])) for penalty in fit.penalties]
    least = [term.by_df(_ROUGH_WAVES * count) for term, count in zip(terms, n_curves, strict=True)]
    return np.exp(own) @ fit.penalties, np.exp(np.minimum(own + np.log(_ROUGH_SHARE), least)) @ fit.penalties


def _scarce_waves(fit: PenalizedFit) -> float:
    spare = (fit.quadratic.n_rows / 2 - np.sum(fit.ridge == 0)) / max(len(fit.penalties), 1)
    return min(_SCARCE_WAVES * min(_SCARCE_ROWS / fit.quadratic.worth, 1) ** 3, spare)
