"""Estimate the inverse correlation as a combination of bases (Yang 2018, section 4.1.1)."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, TINY, inverse_root
from hdinfer._penalties import penalty_slope
from hdinfer._typing import Array
from hdinfer.means.groups import MAX_ELEMENTS, MIN_STUDENTISED_ROWS, Groups
from hdinfer.means.precision.bases import Bases

#: The penalty levels, in standard errors, fall from just above the one that keeps a single basis.
_N_LEVELS, _ABOVE_TOP, _SMALLEST_LEVEL = 40, 1.01, 0.1
#: The powers of two, relative to the largest coefficient, between which a shift is sought.
_SHIFT_POWERS = -24, 40
#: Each fold costs a pass over the data, and with this many the t quantile is near the normal one.
_JACKKNIFE_FOLDS = 20
#: A basis with less than this share of its squared length outside the earlier ones repeats them.
_REPEATED = 1e-13
#: Reweighting ends when no coefficient moves by more than this many standard errors, or after so many rounds.
_CONVERGED, _MAX_REWEIGHTINGS = 1e-6, 20


@dataclass(frozen=True)
class SelectionPath:
    levels: Array
    #: (levels, bases), rescaled like `Precision.theta`.
    thetas: Array
    bic: Array


@dataclass(frozen=True)
class Precision:
    bases: Bases
    #: Whether the groups' means were removed first. If not, the estimate ignores the labels.
    pooled: bool
    #: The estimate, multiplied by 1 + p / df to undo its shrinkage (theorem 4.1.1).
    theta: Array
    #: The multiple of the identity that had to be added to make it positive definite.
    shift: float
    path: SelectionPath | None

    def matrix(self) -> Array:
        matrix = self.bases.dense(self.theta)
        return matrix + self.shift * np.eye(len(matrix))


@dataclass(frozen=True)
class Jackknife:
    #: Theta less its bias.
    corrected: Array
    #: NaN for the bases that were not kept.
    covariance: Array
    df: int

    @property
    def se(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def interval(self, alpha: float) -> tuple[Array, Array]:
        margin = -special.stdtrit(self.df, alpha / 2) * self.se
        return self.corrected - margin, self.corrected + margin


def estimate_precision(
    groups: Groups, bases: Bases, penalty: str | None, *, pooled: bool
) -> tuple[Precision, Array, Array]:
    """The estimate W, and the kernels Z W Z' and Z Z'."""
    groups.check_kernel_size(int(np.sqrt(MAX_ELEMENTS / len(bases.names))))
    kernels, plain, quadratic, linear, df = _loss(groups, bases, pooled)
    rescale = 1 + groups.p / df
    theta, path = _minimise(quadratic, linear, np.ones(len(linear), dtype=bool)) * rescale, None
    if penalty is not None:
        path = _selection_path(quadratic * df / 2, linear * df / 2, penalty, np.log(df * groups.p), rescale)
        theta = path.thetas[np.argmin(path.bic)]
    shift = _shift_to_definite(bases, theta)
    return Precision(bases, pooled, theta, shift, path), np.tensordot(theta, kernels, axes=1) + shift * plain, plain


def jackknife(groups: Groups, precision: Precision) -> Jackknife:
    """The covariance of theta and its bias-corrected value, for the bases that were kept.

    Folds of rows are left out and everything is redone, because standardising the variables removes
    much of the variance. The bias, of order 1 / n, can be many standard errors when p is large.
    """
    kept, n_folds = precision.theta != 0, min(_JACKKNIFE_FOLDS, groups.nuisance.n_units)
    if min(groups.sizes) < MIN_STUDENTISED_ROWS:
        return Jackknife(np.full(len(kept), np.nan), np.full((len(kept), len(kept)), np.nan), n_folds - 1)
    estimates, folds = [], groups.folds(n_folds)
    for fold in range(n_folds):
        part = groups.subset(np.flatnonzero(folds != fold))
        *_, quadratic, linear, df = _loss(part, precision.bases, precision.pooled)
        estimates.append(_minimise(quadratic, linear, kept) * (1 + part.p / df))
    covariance = (n_folds - 1) * np.cov(estimates, rowvar=False, ddof=0)
    corrected = n_folds * precision.theta - (n_folds - 1) * np.mean(estimates, axis=0)
    return Jackknife(corrected, np.where(np.outer(kept, kept), covariance, np.nan), n_folds - 1)


def inverse_covariance(groups: Groups, precision: Precision) -> Array:
    """The estimate in the user's units."""
    variances = groups.pooled_variances if precision.pooled else groups.variables.scan(groups.nuisance.block_variances)
    spread = (np.sqrt(variances) * groups.scales)[groups.variables.usable]
    return precision.matrix() / np.outer(spread, spread)


def _loss(groups: Groups, bases: Bases, pooled: bool) -> tuple[Array, Array, Array, Array, int]:
    """tr(R W - I)^2 = theta' B theta - 2 b' theta + p. Returns `bases.kernels`, B, b and R's degrees of freedom."""
    kernels, plain = bases.kernels(groups.variables, groups.pooled_units if pooled else groups.without_nuisance)
    df = groups.df if pooled else groups.n - groups.nuisance.basis.shape[1]
    scaled = np.array([groups.within(kernel) for kernel in kernels]) / df if pooled else kernels / groups.n
    flat = scaled.reshape(len(scaled), -1)
    return kernels, plain, flat @ flat.T, np.einsum("kii->k", scaled), df


def _minimise(quadratic: Array, linear: Array, free: Array) -> Array:
    """The minimiser with only the `free` bases. One that repeats earlier ones gets zero."""
    root = _root(quadratic, free)
    return root.T @ (root @ linear)


def _root(quadratic: Array, free: Array) -> Array:
    lengths = np.sqrt(np.where(free & (quadratic.diagonal() > 0), quadratic.diagonal(), np.inf))
    return inverse_root(quadratic / np.outer(lengths, lengths), _REPEATED)[0] / lengths


def _selection_path(quadratic: Array, linear: Array, penalty: str, price: float, rescale: float) -> SelectionPath:
    """Penalize each basis but the first by its z score; the loss is scaled to act as a deviance.

    Raw coefficients are not comparable: that of the off-diagonal basis is of order 1 / p, yet essential.
    """
    root = _root(quadratic, np.ones(len(linear), dtype=bool))
    errors, full = np.linalg.norm(root, axis=0), root.T @ (root @ linear)
    penalized = np.flatnonzero(errors[1:]) + 1
    first_only = _minimise(quadratic, linear, np.arange(len(linear)) == 0)
    top = np.max(np.abs(linear - quadratic @ first_only)[penalized] * errors[penalized], initial=1.0)
    levels, thetas, bic = np.geomspace(_ABOVE_TOP * top, _SMALLEST_LEVEL, _N_LEVELS), [], []
    for level in levels:
        theta, free = full, errors > 0
        for _ in range(_MAX_REWEIGHTINGS if len(penalized) else 0):
            # Each round is a weighted lasso, whose dual is least squares within a box, which must not be flat.
            bounds = penalty_slope(penalty, np.abs(theta[penalized]) / errors[penalized], level) + NEGLIGIBLE
            columns = root[:, penalized] / errors[penalized]
            dual = scipy.optimize.lsq_linear(columns, root @ linear, (-bounds, bounds), method="bvls")
            previous, theta = theta, root.T @ (root @ linear - columns @ dual.x)
            free[penalized] = dual.active_mask != 0
            if np.all(np.abs(theta - previous) <= _CONVERGED * errors):
                break
        refit = _minimise(quadratic, linear, free)
        thetas.append(refit * rescale)
        bic.append((refit - full) @ quadratic @ (refit - full) + price * np.count_nonzero(refit))
    return SelectionPath(levels, np.array(thetas), np.array(bic))


def _shift_to_definite(bases: Bases, theta: Array) -> float:
    """Zero, or between two and four times the smallest shift that makes the estimate positive definite."""
    if bases.is_positive_definite(theta, 0.0):
        return 0.0
    scale, (low, high) = max(np.abs(theta).max(), TINY), _SHIFT_POWERS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if bases.is_positive_definite(theta, scale * 2.0**middle) else (middle, high)
    return scale * 2.0 ** (high + 1)
