"""Tests that apply Hotelling's T^2 after projecting to few dimensions (Yang 2018, section 2.3.4)."""

import operator
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from hdinfer._linalg import orthonormal_basis
from hdinfer._ties import resampling_pvalues
from hdinfer._typing import Array
from hdinfer.inference.means.classical import explained_share, hotelling_of, normal_test
from hdinfer.inference.means.groups import VARIANCE_FLOOR, Groups, MeanTest, centre_groups

_AVERAGED_PROJECTIONS = 30
_RAPTT_PROJECTIONS = 100
_TRAINING_SHARE = 0.4


def single_projection(groups: Groups, rng: np.random.Generator) -> MeanTest:
    return hotelling_of(next(_projections(groups, 1, rng)), groups.contrast)


def averaged_projection(groups: Groups, rng: np.random.Generator) -> MeanTest:
    bases = list(_projections(groups, _AVERAGED_PROJECTIONS, rng))
    statistic = np.mean([hotelling_of(basis, groups.contrast).statistic for basis in bases])
    df = groups.n - 2
    ratio = bases[0].shape[1] / df
    return normal_test(float(statistic), df * ratio / (1 - ratio), 2 * df * ratio / (1 - ratio) ** 3)


def raptt(groups: Groups, n_resamples: int, rng: np.random.Generator) -> MeanTest:
    """The mean p-value over projections, against its Monte Carlo distribution for normal data.

    For such data and equal means, any direction among the rows is as good a contrast as the true one.
    """
    contrasts = np.vstack([groups.contrast, rng.standard_normal((n_resamples, groups.n))])
    contrasts -= contrasts.mean(axis=1, keepdims=True)
    total = np.zeros(len(contrasts))
    for basis in _projections(groups, _RAPTT_PROJECTIONS, rng):
        k = basis.shape[1]
        total += special.betainc((groups.n - k - 1) / 2, k / 2, 1 - explained_share(contrasts, basis))
    observed, null = total[:1] / _RAPTT_PROJECTIONS, total[1:] / _RAPTT_PROJECTIONS
    pvalue = resampling_pvalues(-null, -observed)[0]
    return MeanTest(observed[0], pvalue, "Monte Carlo", null.mean(), null.var(), null, floor=1 / len(total))


def optimal_direction(groups: Groups, rng: np.random.Generator) -> MeanTest:
    """Estimate (S + lambda D)^-1 (mean 1 - mean 2) on 40% of the rows, and t-test the rest along it."""
    if min(groups.n1, groups.n2) < 4:
        raise ValueError(
            f"method='optimal_direction' needs 4 rows in each group; there are {groups.n1} and {groups.n2}."
        )
    groups.check_kernel_size()
    sizes = [max(2, round(_TRAINING_SHARE * size)) for size in (groups.n1, groups.n2)]
    training = np.r_[rng.permutation(groups.n1)[: sizes[0]], groups.n1 + rng.permutation(groups.n2)[: sizes[1]]]
    kernel = groups.variables.fold(partial(_training_kernel, training, sizes[0]), operator.iadd)
    # By the Woodbury identity the direction is a combination of the training rows.
    centring = centre_groups(np.eye(len(training)), sizes[0])
    contrast, inner = np.repeat([1 / sizes[0], -1 / sizes[1]], sizes), centring @ kernel[training]
    ridge = (len(training) - 2) / np.sqrt(len(training)) * np.eye(len(training))
    weights = contrast - centring @ np.linalg.solve(inner @ centring + ridge, inner @ contrast)
    projected, labels = (np.delete(values, training) for values in (kernel @ weights, groups.contrast))
    return hotelling_of((projected - projected.mean())[:, None], labels - labels.mean())


def _projections(groups: Groups, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Bases of the data times Gaussian matrices of n / 2 columns.

    Z P has the same distribution as (Z Z')^(1/2) times an n-row Gaussian matrix, which costs nothing
    per variable and does not depend on their order.
    """
    eigenvalues, vectors = np.linalg.eigh(groups.kernel("total"))
    root = (vectors * np.sqrt(eigenvalues * (eigenvalues > 1e-12 * eigenvalues[-1]))) @ vectors.T
    for _ in range(count):
        yield orthonormal_basis(root @ rng.standard_normal((groups.n, min(groups.p, (groups.n - 2) // 2))))[0]


def _training_kernel(training: Array, n1: int, block: Array) -> Array:
    values = block[:, 0]
    variances = np.sum(centre_groups(values[training], n1) ** 2, axis=0) / (len(training) - 2)
    return values / np.where(variances > VARIANCE_FLOOR, variances, np.inf) @ values[training].T
