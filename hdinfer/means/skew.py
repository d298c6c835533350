"""Allow for the long tail that skewed data gives a t statistic.

A sample that misses the large values has both a low mean and a low variance. It also looks more symmetric than it is,
so a variable's own skewness cannot correct its t. All variables share one estimate for each tail instead.
"""

from typing import Any, NamedTuple

import numpy as np

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._typing import Array

#: Stands in for the variance of a standardised variable that is constant within each group.
VARIANCE_FLOOR = 1e-12
#: A skewness needs three values, and its jackknife one more.
_MIN_UNITS = 4
#: Skewness over L-skewness (Hosking 1990), near the normal distribution.
_PER_L_SKEWNESS = 2 * np.sqrt(3 * np.pi)
#: The Cornish-Fisher expansion bends t by 2/3 of the skewness, which is enough at the first number of degrees of
#: freedom. Larger samples reach further into a lognormal's tail than its L-skewness shows. So the bend grows as the
#: fourth root of the degrees of freedom, up to the second number.
_PLAIN_DF, _MOST_DF = 10, 100
#: Keeps an interval that says nothing finite.
_LARGEST_EXPONENT = 100.0


class Skew(NamedTuple):
    """Estimates' skewness toward errors above the truth, and toward errors below it. Neither is negative."""

    above: Array | float = 0.0
    below: Array | float = 0.0

    @classmethod
    def shared(cls, moments: Array, *, is_alone: bool = False) -> "Skew":
        """From all variables' `skewness_moments`: their mean, and one standard deviation toward either tail.

        Skewnesses that share a sign have a long tail of their own, and the most skewed variables make the false
        findings. For a sample that `is_alone`, with no relabelling to show those, that side gets up to one more.
        """
        mean, square = np.moveaxis(moments.mean(axis=-1), -1, 0)
        spread = np.sqrt(np.maximum(square - mean**2, 0.0))
        return cls(*(np.maximum(own + spread + is_alone * np.clip(own, 0, spread), 0.0) for own in (-mean, mean)))

    @property
    def largest(self) -> float:
        return float(np.array(self).max())

    def at(self, places: Any) -> "Skew":
        return Skew(*np.array(self)[:, places])

    def corrected(self, t: Array, df: Array | float) -> Array:
        """The |t| that would be as rare for symmetric data.

        It starts as the Cornish-Fisher expansion does, but keeps rising, like the logarithm that steadies a gamma
        variable's variance. Far out, the tail of t is a power whatever the data, so the discount is a bounded factor.
        """
        skewness, size = np.where(t > 0, self.above, self.below), np.abs(t)
        bend = np.maximum(skewness * _bend(df), NEGLIGIBLE)
        return np.maximum(np.where(skewness > 0, np.log1p(bend * size) / bend, size), size / _most(skewness, df))

    def margins(self, t: Array, df: Array) -> list[Array]:
        """The inverse of `corrected`: the standard errors that an interval reaches below its estimate, and above."""
        bends = (np.maximum(own * _bend(df), NEGLIGIBLE) for own in self)
        stretched = (np.expm1(np.minimum(bend * t, _LARGEST_EXPONENT)) / bend for bend in bends)
        return [np.minimum(margin, t * _most(own, df)) for margin, own in zip(stretched, self, strict=True)]


def skewness_moments(strata: list[Array]) -> Array:
    """Per column, the skewness of an estimate, and its square less what sampling error adds to that.

    Each of the `strata` holds the parts that some like, independent units have in the estimate's error. Their shape is
    measured by L-moments, since a small sample's third moment shows only a fraction of its skewness.
    """
    variance = np.sum([np.einsum("mb,mb->b", scores, scores) for scores in strata], axis=0)
    parts = [_third_and_jackknife(scores) for scores in strata if len(scores) >= _MIN_UNITS]
    third, noise = sum(own for own, _, _ in parts), np.zeros(len(variance))
    for own, left_out, change in parts:
        noise += (len(left_out) - 1) * np.var((third - own + left_out) / _cubed_root(variance + change), axis=0)
    if len(strata) == 1:
        # All of the error is then the shape's, which the jackknife overstates by this much even for heavy tails.
        noise *= (len(strata[0]) - 2) / (len(strata[0]) + 1)
    skewness = third / _cubed_root(variance)
    return np.array([skewness, skewness**2 - noise])


def _bend(df: Array | float) -> Array:
    return 2 / 3 * (np.minimum(df, _MOST_DF) / _PLAIN_DF) ** 0.25


def _most(skewness: Array | float, df: Array | float) -> Array:
    """The exponential of a single value's skewness. The limit is 1.6 for gamma(4) data, and 4 for exponential data."""
    return np.exp(np.minimum(skewness * np.sqrt(df + 1), _LARGEST_EXPONENT))


def _third_and_jackknife(scores: Array) -> tuple[Array, Array, Array]:
    """The third moment of the scores' sum; the same without each one; and how that changes the sum's variance."""
    m, ordered = len(scores), np.sort(scores - scores.mean(axis=0), axis=0)
    squares = ordered * ordered
    variance = squares.sum(axis=0)
    without = np.maximum(variance - squares * (m / (m - 1)), 0.0) * ((m - 1) / (m - 2))

    def third(second_l: Array, third_l: Array, variance: Array) -> Array:
        ratio = np.clip(third_l / np.maximum(second_l, VARIANCE_FLOOR), -1, 1)
        return ratio * _cubed_root(variance) * (_PER_L_SKEWNESS / np.sqrt(m))

    second_l, third_l = _l_moment_weights(m) @ ordered
    left_out = [_sums_without_each(weights, ordered) for weights in _l_moment_weights(m - 1)]
    return third(second_l, third_l, variance), third(left_out[0], left_out[1], without), without - variance


def _l_moment_weights(m: int) -> Array:
    """On `m` ordered values, for the second and third L-moments."""
    below = np.arange(m) / (m - 1)
    return np.array([2 * below - 1, 6 * below * (np.arange(m) - 1) / (m - 2) - 6 * below + 1]) / m


def _sums_without_each(weights: Array, ordered: Array) -> Array:
    """Leaving out the next value in place of this one swaps the two under a single weight."""
    steps = np.vstack([weights @ ordered[1:], -weights[:, None] * np.diff(ordered, axis=0)])
    return np.cumsum(steps, axis=0, out=steps)


def _cubed_root(variance: Array) -> Array:
    variance = np.maximum(variance, VARIANCE_FLOOR)
    return variance * np.sqrt(variance)
