"""Wald's tests of linear constraints on one response's coefficients: one at a time, and all at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, orthonormal_basis, unit_columns, variances_of
from hdinfer._typing import Array
from hdinfer.fitting.refit import Refit
from hdinfer.inference.selective.selection import Selection
from hdinfer.pvalues.student import critical_value, two_sided

#: Two routes to a variance differ by more than this share only if rounding has taken most of its digits.
_AGREEMENT = 1e-5
_SINGULAR = (
    "The covariance of these constraints is singular, or lost to rounding, so they have no joint test. A sandwich "
    "needs more clusters than constraints. Test fewer at once, or centre any term that lies far from zero."
)


class Constraints(NamedTuple):
    """That `matrix` times `params` equals `targets`."""

    matrix: Array
    targets: Array


@dataclass(frozen=True)
class Contrasts:
    """A value per constraint in each field. Every p-value and limit of a t test comes from here."""

    effect: Array
    se: Array
    #: Infinite for z statistics.
    df: Array
    targets: Array

    @property
    def statistic(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.effect - self.targets) / self.se

    @property
    def pvalue(self) -> Array:
        return two_sided(self.statistic, self.df)

    def limits(self, alpha: float) -> Array:
        margin = critical_value(alpha, self.df) * self.se
        return np.column_stack([self.effect - margin, self.effect + margin])


@dataclass(frozen=True)
class SelectiveContrasts(Contrasts):
    """A constraint on one chosen coefficient agrees with that coefficient's own interval and p-value."""

    selection: Selection
    response: int
    matrix: Array

    @property
    def pvalue(self) -> Array:
        pvalues = super().pvalue
        for row, place in self._own:
            pvalues[row] = self.selection.pvalue_at(place, self.response, self.targets[row] / self.matrix[row, place])
        return pvalues

    def limits(self, alpha: float) -> Array:
        limits, own = super().limits(alpha), np.stack(self.selection.limits(alpha), axis=-1)
        for row, place in self._own:
            limits[row] = np.sort(self.matrix[row, place] * own[place, self.response])
        return limits

    @property
    def _own(self) -> Array:
        """Each such constraint, with its coefficient."""
        is_chosen = np.isin(self.selection.refit.layout.owners, list(self.selection.chosen))
        return np.argwhere((self.matrix != 0) & is_chosen & (np.count_nonzero(self.matrix, axis=1) == 1)[:, None])


class JointTest(NamedTuple):
    #: On the scale of chi-squared.
    statistic: float
    #: The number of independent constraints, and the degrees of freedom of their covariance.
    rank: int
    df: float


def contrasts(refit: Refit, response: int, constraints: Constraints, covariance: Array | None = None) -> Contrasts:
    """`covariance` replaces that of the response's `params`."""
    estimate = refit.estimate(constraints.matrix @ refit.to_user)
    effect, se, df = (part[:, response] for part in (estimate.value, estimate.se, estimate.df))
    if covariance is not None:
        se = np.sqrt(variances_of(constraints.matrix, covariance))
    return Contrasts(effect, se, df.astype(float), constraints.targets)


def joint_test(refit: Refit, response: int, constraints: Constraints, covariance: Array | None = None) -> JointTest:
    """The sum of the squared t statistics of uncorrelated constraints that say the same.

    Their degrees of freedom differ only in a mixed model, and are then pooled as in its tests of terms.
    """
    matrix, targets = _independent(constraints)
    # Orthonormal functions of the basis depend neither on the units nor on how the constraints were written.
    change = np.linalg.inv(np.linalg.qr((matrix @ refit.to_user).T, mode="r")).T
    matrix, targets = change @ matrix, change @ targets
    own = refit.params_covariance(response) if covariance is None else covariance
    variances, axes = np.linalg.eigh(matrix @ own @ matrix.T)
    parts = contrasts(refit, response, Constraints(axes.T @ matrix, axes.T @ targets), covariance)
    if np.isnan(parts.effect).any():
        raise ValueError("This response's rows cannot estimate all of these constraints. t_test() has NaN for those.")
    is_sound = variances[0] > COLLINEAR * variances[-1] and np.allclose(parts.se**2, variances, _AGREEMENT, 0)
    if len(matrix) > 1 and not is_sound:
        raise ValueError(_SINGULAR)
    df = parts.df[0] if (parts.df == parts.df[0]).all() else 1 / np.mean(1 / parts.df)
    return JointTest(float(np.sum(parts.statistic**2)), len(matrix), float(df))


def selective_pvalue(selection: Selection, response: int, constraints: Constraints) -> float | None:
    """That of `t_test` for one constraint, and the term's for those that set a whole chosen term to zero."""
    (matrix, targets), refit = _independent(constraints), selection.refit
    if len(matrix) == 1:
        single = contrasts(refit, response, Constraints(matrix, targets))
        return SelectiveContrasts(**vars(single), selection=selection, response=response, matrix=matrix).pvalue.item()
    for term, chosen in selection.chosen.items():
        own = refit.layout.owners == term
        is_whole = refit.coefficients.shape[1] == 1 and len(matrix) == own.sum() and not matrix[:, ~own].any()
        if is_whole and not targets.any():
            return chosen.pvalue
    return None


def joint_test_given(refit: Refit, response: int, constraints: Constraints, precision: Array) -> JointTest:
    """With the inverse covariance of the constraints taken as known."""
    parts = contrasts(refit, response, constraints)
    gap = parts.effect - parts.targets
    return JointTest(float(gap @ precision @ gap), len(gap), float(parts.df.min()))


def _independent(constraints: Constraints) -> Constraints:
    """Without those that follow from earlier ones."""
    matrix, targets = constraints
    scaled = unit_columns(matrix)
    is_new = orthonormal_basis(scaled.T)[1]
    if not is_new.all():
        weights = scaled @ np.linalg.pinv(scaled[is_new])
        rounding = COLLINEAR * np.abs(targets).max() + TINY
        if not np.allclose(weights @ targets[is_new], targets, COLLINEAR, rounding):
            raise ValueError("The constraints contradict each other, so no coefficients meet them all. Remove one.")
    return Constraints(matrix[is_new], targets[is_new])
