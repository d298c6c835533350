"""The prior on the size of effects, which is learned from the best model so far."""

from dataclasses import dataclass, replace

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, ROUNDED_FIT, TINY, project, side_by_side
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.pattern_factors import detectable_variance
from hdinfer.selection.posterior.model_prior import PSEUDO_TERMS
from hdinfer.selection.posterior.working import Terms

#: Terms that correlate this much may be each other's proxies, with effects as large, and may share a finding.
MIN_CORRELATION = 0.5
#: Beyond this prior variance, rounding in the Gram matrix outweighs the prior.
_MAX_VARIANCE = 1e11
#: The largest squared effect, in units of the noise, that leaves room below that.
_MAX_EFFECT = _MAX_VARIANCE / 10


@dataclass(frozen=True)
class EffectPrior:
    """The size of effect to expect of each term: a typical one, or that of a member it resembles."""

    #: The columns of the best model so far, a 0/1 row over them for each member, and the members' squared effects.
    columns: Array
    members: Array
    effects: Array
    n_responses: int
    #: The variance of a typical effect, over that of one which can just be found.
    typical: float

    @classmethod
    def from_model(cls, linear: Linearized, terms: Terms, *, learns: bool = True) -> "EffectPrior":
        """A new effect is like a member's, or as likely as `PSEUDO_TERMS` of them to be just detectable.

        Until it is clear, its Bayes factor is inverse to its prior spread, so that mixture has their harmonic mean.
        """
        taken, responses = linear.take(terms), linear.responses
        columns, n_responses = side_by_side(len(responses), taken), responses.shape[1]
        members = np.repeat(np.eye(len(terms)), [part.shape[1] for part in taken], axis=1)
        coefficients = np.linalg.lstsq(columns, responses, rcond=np.sqrt(NEGLIGIBLE))[0]
        errors = (1 + NEGLIGIBLE) * np.eye(n_responses) - responses.T @ columns @ coefficients
        squares = np.sum(coefficients * np.linalg.solve(errors, coefficients.T).T, axis=1)
        effects = members @ squares * (linear.df - columns.shape[1]) / (members.sum(axis=1) * n_responses)
        spreads = np.sqrt(np.maximum(effects / detectable_variance(members.sum(axis=1) * n_responses), 1.0))
        typical = ((PSEUDO_TERMS + len(terms)) / (PSEUDO_TERMS + np.sum(1 / spreads))) ** 2
        return cls(columns, members, effects, n_responses, typical if learns else 1.0)

    def spreads(self, sizes: Array, along: Array) -> Array:
        """The prior spread of each term's coefficients, from its squared length and its products with `columns`."""
        variance = self.typical * detectable_variance(np.maximum(sizes, 1) * self.n_responses)
        overlap = self.members @ np.sum(along**2, axis=1)
        shares = np.minimum(overlap / np.maximum(np.minimum.outer(self.members.sum(axis=1), sizes), TINY), 1)
        inherited = np.max(shares * (shares >= MIN_CORRELATION**2) * self.effects[:, None], axis=0, initial=0.0)
        return np.sqrt(np.minimum(np.maximum(variance, inherited), _MAX_VARIANCE))

    def scaled(self, block: Array) -> Array:
        return block * self.spreads(np.einsum("nib,nib->b", block, block), project(self.columns.T, block))


def with_bounded_effects(linear: Linearized, terms: Terms) -> Linearized:
    """Take off the responses most of any effect that is too large for the Gram matrix to keep the others' digits.

    The term stays beyond doubt, and every model that holds it has the residuals that it had.
    """
    if not terms or linear.exact is not None:
        return linear
    taken = linear.take(terms)
    columns = np.hstack(taken)
    coefficients = np.linalg.lstsq(columns, linear.responses, rcond=np.sqrt(NEGLIGIBLE))[0]
    residuals = linear.responses - columns @ coefficients
    _, lengths, directions = np.linalg.svd(residuals, full_matrices=False)
    is_noisy = lengths**2 > ROUNDED_FIT
    squares = linear.df * np.sum((coefficients @ directions[is_noisy].T / lengths[is_noisy]) ** 2, axis=1)
    owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in taken])
    excess = np.bincount(owners, squares)[owners] / _MAX_EFFECT
    if excess.max() <= 1:
        return linear
    responses = residuals + columns @ (coefficients / np.sqrt(np.maximum(excess, 1))[:, None])
    return replace(linear, responses=np.linalg.qr(responses)[0])
