"""The Bayes factor of a term for several responses: the weighted mean of its factors in the four patterns.

The other terms are left free to act on every response, so their own patterns do not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, ROUNDED_FIT, side_by_side
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.pvalues.log_tails import rao_transform
from hdinfer.scan.linearized import Linearized, unit_scaling
from hdinfer.scan.null_model import NullModel
from hdinfer.scan.patterns import WEIGHTS, Given, Patterns, Shrinkage, Tried, decomposed

#: The largest squared effect on a response, in units of its noise, beside which other effects keep their digits.
_MAX_EFFECT = 1e8
#: A response is scaled by its own variance, which flatters no term, unless that is this many times its noise's.
_MOST_OVER_NOISE = 2.0


def detectable_variance(n_effects: Array) -> Array:
    """About the noncentrality of each of so many effects at which their chi-squared test passes among thousands."""
    return (24 + 10 * np.sqrt(n_effects)) / n_effects


@dataclass(frozen=True)
class PatternFactors:
    patterns: Patterns
    df: int

    @classmethod
    def near(cls, linear: Linearized, model: Sequence[int]) -> Self:
        """The responses' scales, and the prior on their covariance, are those of the residuals of `model`."""
        taken, responses = linear.take(model), linear.each_response
        columns = side_by_side(len(responses), taken)
        coefficients, _, rank, _ = np.linalg.lstsq(columns, responses, rcond=np.sqrt(NEGLIGIBLE))
        residuals = responses - columns @ coefficients
        noise = np.sum(residuals**2, axis=0)
        # An exact fit has no noise to scale by.
        noise = np.where(noise > ROUNDED_FIT, noise, 1.0)
        owners = np.repeat(np.eye(len(model)), [part.shape[1] for part in taken], axis=1)
        excess = owners.T @ owners @ coefficients**2 * linear.df / noise / _MAX_EFFECT
        scales = np.sqrt(np.minimum(_MOST_OVER_NOISE * noise, 1.0))
        bounded = residuals + columns @ (coefficients / np.sqrt(np.maximum(excess, 1.0)))
        singular = decomposed(residuals / scales)[1]
        shrinkage = Shrinkage.fitted(singular, responses.shape[1], linear.df - int(rank))
        return cls(Patterns.of(bounded / scales, linear.df, shrinkage), linear.df)

    def __call__(self, given: Given, tried: Tried, cross: Array) -> Array:
        """Log Bayes factors, as (models, terms), from what `Patterns.unexplained` takes."""
        patterns, shrinkage = self.patterns, self.patterns.shrinkage
        wilks, length = patterns.unexplained(given, tried, cross)
        q = np.maximum(tried.sizes, 1)
        df_error, share = np.maximum(self.df - given.sizes[:, None] - q, 1), length / q
        single = _log_factor(wilks[:2], q, 1, df_error, share) - np.log(patterns.alone.shape[1])
        leading = _log_factor(wilks[2], q, patterns.n_leading, df_error, share)
        spread = _log_factor(wilks[3], q, shrinkage.n_responses, df_error + shrinkage.df, share, shrinkage.trust)
        factors = np.concatenate([single, [leading, spread]])
        largest = factors.max(axis=0)
        return np.where(length > 0, largest + np.log(np.tensordot(WEIGHTS, np.exp(factors - largest), 1)), -np.inf)

    def scan_job(self, linear: Linearized, columns: Array, index: Array, offsets: Array) -> "PatternScan":
        """For models whose positions among some `columns` are the rows of `index`, and whose log weights `offsets`."""
        components = self.patterns.components
        grams, along = columns.T @ columns, columns.T @ components
        given = self.patterns.given(grams[index[:, :, None], index[:, None, :]], along[index])
        return PatternScan(linear.null_model(np.hstack([components, columns])), self, given, index, offsets)


def _log_factor(wilks: Array, q: Array, n_responses: int, df_error: Array, share: Array, trust: float = 1.0) -> Array:
    """Zellner's, for the F test that stands for Wilks'. The effect is just detectable, or as large as it looks.

    `share` is how much of the term the others leave.
    """
    if n_responses > 1 and q.max() > 1:
        wilks, df_error = rao_transform(wilks, q, n_responses, df_error)
    else:
        df_error = df_error - n_responses + 1
    n_effects, df_error = trust * q * n_responses, trust * np.maximum(df_error, 1)
    variance = np.maximum(share * detectable_variance(n_effects), (1 / wilks - 1) * (df_error / n_effects) - 1)
    return df_error / 2 * np.log1p(variance) - (df_error + n_effects) / 2 * np.log1p(variance * wilks)


@dataclass(frozen=True)
class PatternScan:
    """What a pass does to a block, with only what that needs, since it may run on another machine."""

    #: Its residuals are the responses' components, and the models' columns.
    null: NullModel
    factors: PatternFactors
    given: Given
    #: Each model's positions among those columns, and its log weight.
    index: Array
    offsets: Array

    def __call__(self, block: Array) -> Array:
        products, own, lengths = self.null.scan(block)
        scaling = unit_scaling(lengths, np.einsum("iib->ib", own))
        products, own, patterns = products * scaling, own * scaling * scaling[:, None], self.factors.patterns
        (along, cross), (width, n_terms) = np.split(products, [len(patterns.shares)]), scaling.shape
        scores = np.empty(n_terms)
        for part in batches(n_terms, width * max(patterns.alone.shape[1], self.index.size)):
            tried = patterns.tried(own[..., part], along[..., part])
            factors = self.factors(self.given, tried, cross[..., part].reshape(len(cross), -1)[self.index])
            scores[part] = np.logaddexp.reduce(factors + self.offsets[:, None], axis=0)
        return np.where(scaling.any(axis=0), scores, np.nan)
