"""Whether a set's members differ from the other variables in their effects, as in CAMERA (Wu and Smyth 2012).

The members are taken for a sample of the variables. Correlation among them widens the error of their average, by the
factor that the rows show for that very average.
"""

import operator
from functools import partial

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._typing import Array
from hdinfer.design.reading import Transform
from hdinfer.means.groups import Groups
from hdinfer.means.method import Settings
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.post_hoc import f_ratios
from hdinfer.means.sets.members import Sets, as_variables
from hdinfer.means.sets.self_contained import own_pvalues


def competitive_pvalues(groups: Groups, settings: Settings, sets: Sets, scale: Transform, sums: Array) -> Array:
    """`sums` are the sets' sums of the columns after `scale`, as (rows, sets). NaN where too few variables are left."""
    usable, p, q = groups.variables.usable, groups.p, groups.tested.shape[1]
    if p < q + 2:
        return np.full(len(sets.sizes), np.nan)
    total, outside = groups.variables.fold(partial(_row_totals, scale), operator.iadd), np.maximum(p - sets.sizes, 1)
    contrasts = sums / sets.sizes - (total[:, None] - sums) / outside
    scanned = groups.variables.scan(partial(_effects_and_noise, groups.tested, groups.fitted, scale))[:, usable]
    effects, noise, weight = scanned[:-1], scanned[-1].mean(), 1 / sets.sizes + 1 / outside

    # Hotelling's test of the members' effects against the others', from the covariance of all.
    differences, inverse = groups.tested.T @ contrasts, np.linalg.pinv(np.atleast_2d(np.cov(effects)), hermitian=True)
    explained = np.einsum("is,ij,js->s", differences, inverse, differences) / weight / (p - 1)
    sampled = explained / np.maximum(1 - explained, NEGLIGIBLE) * (p - q - 1) / q

    as_one = as_variables(groups, contrasts)
    ratio, df = f_ratios(as_one, settings.equal_cov)
    variance = np.sum(differences**2, axis=0) / q / np.maximum(ratio, NEGLIGIBLE)
    inflation = np.maximum(variance / np.maximum(noise * weight, NEGLIGIBLE), 1.0)
    pvalues = special.fdtrc(q, np.minimum(df, p - q - 1), sampled / inflation)
    return np.where(sets.sizes < p, np.maximum(pvalues, own_pvalues(as_one, settings, groups)), np.nan)


def _row_totals(scale: Transform, block: Array) -> Array:
    return scale(block[:, 0]).sum(axis=1)


def _effects_and_noise(tested: Array, fitted: Nuisance, scale: Transform, block: Array) -> Array:
    """Each variable's effects along the tested directions, and below them their mean squared error."""
    values = scale(block[:, 0])
    residuals = fitted.adjusted(fitted.residuals(values))
    noise = sum(np.sum(fitted.unit_sums(residuals * weights[:, None]) ** 2, axis=0) for weights in tested.T)
    return np.vstack([tested.T @ values, noise / tested.shape[1]])
