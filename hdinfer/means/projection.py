"""Tests that apply Hotelling's T^2 after projecting to few dimensions (Yang 2018, section 2.3.4)."""

import operator
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, orthonormal_basis
from hdinfer._ties import count_at_least
from hdinfer._typing import Array
from hdinfer.means.classical import explained_share, hotelling_of
from hdinfer.means.groups import VARIANCE_FLOOR, Groups, centre_groups, contrast_of
from hdinfer.means.method import MeanTest, Method, Pools, Settings, normal_test
from hdinfer.means.permutation import resampled_test

_AVERAGED_PROJECTIONS = 30
_RAPTT_PROJECTIONS = 100
_TRAINING_SHARE = 0.4


def single_projection(groups: Groups, settings: Settings) -> MeanTest:
    return hotelling_of(next(_projections(groups, 1, np.random.default_rng(settings.seed))), groups.contrast)


SINGLE = Method("Random projection", {"asymptotic": (single_projection, Pools.ALWAYS)})


def averaged_projection(groups: Groups, settings: Settings) -> MeanTest:
    bases = list(_projections(groups, _AVERAGED_PROJECTIONS, np.random.default_rng(settings.seed)))
    statistic = np.mean([hotelling_of(basis, groups.contrast).statistic for basis in bases])
    df = groups.n - 2
    ratio = bases[0].shape[1] / df
    return normal_test(float(statistic), df * ratio / (1 - ratio), 2 * df * ratio / (1 - ratio) ** 3)


AVERAGED = Method("Averaged projection", {"asymptotic": (averaged_projection, Pools.ALWAYS)})


def raptt(groups: Groups, settings: Settings) -> MeanTest:
    """The mean p-value over projections, against its Monte Carlo distribution for normal data.

    For such data and equal means, any direction among the rows is as good a contrast as the true one.
    """
    rng = np.random.default_rng(settings.seed)
    contrasts = np.vstack([groups.contrast, groups.rows.contrasts(rng, settings.n_resamples)])
    total = np.zeros(len(contrasts))
    for basis in _projections(groups, _RAPTT_PROJECTIONS, rng):
        k = basis.shape[1]
        total += special.betainc((groups.n - k - 1) / 2, k / 2, 1 - explained_share(contrasts, basis))
    return resampled_test(total / _RAPTT_PROJECTIONS, count_at_least(-total, -total[:1])[0], "Monte Carlo", False)


RAPTT = Method("RAPTT", {"monte_carlo": (raptt, Pools.ALWAYS)})


def optimal_direction(groups: Groups, settings: Settings) -> MeanTest:
    """Estimate (S + lambda D)^-1 (mean 1 - mean 2) on 40% of the rows, and t-test the rest along it."""
    groups.check_sizes("optimal_direction")
    groups.check_kernel_size()
    sizes = [max(2, round(_TRAINING_SHARE * size)) for size in groups.sizes]
    training = groups.rows.training(groups.labels, np.random.default_rng(settings.seed), sizes)
    labels = groups.labels[training]
    kernel = groups.variables.fold(partial(_training_kernel, training, labels), operator.iadd)
    # By the Woodbury identity the direction is a combination of the training rows.
    centring = centre_groups(labels, np.eye(len(training)))
    contrast, inner = contrast_of(labels), centring @ kernel[training]
    ridge = (len(training) - 2) / np.sqrt(len(training)) * np.eye(len(training))
    weights = contrast - centring @ np.linalg.solve(inner @ centring + ridge, inner @ contrast)
    projected, held_out = (np.delete(values, training) for values in (kernel @ weights, groups.contrast))
    return hotelling_of((projected - projected.mean())[:, None], held_out - held_out.mean())


OPTIMAL_DIRECTION = Method("Optimal direction", {"asymptotic": (optimal_direction, Pools.ALWAYS)})


def _projections(groups: Groups, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Bases of the data times Gaussian matrices of n / 2 columns.

    Z P has the same distribution as (Z Z')^(1/2) times an n-row Gaussian matrix, which costs nothing
    per variable and does not depend on their order.
    """
    eigenvalues, vectors = np.linalg.eigh(groups.kernel())
    root = (vectors * np.sqrt(eigenvalues * (eigenvalues > NEGLIGIBLE * eigenvalues[-1]))) @ vectors.T
    for _ in range(count):
        yield orthonormal_basis(root @ rng.standard_normal((groups.n, min(groups.p, (groups.n - 2) // 2))))[0]


def _training_kernel(training: Array, labels: Array, block: Array) -> Array:
    values = block[:, 0]
    variances = np.sum(centre_groups(labels, values[training]) ** 2, axis=0) / (len(training) - 2)
    return values / np.where(variances > VARIANCE_FLOOR, variances, np.inf) @ values[training].T
