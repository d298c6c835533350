"""Kernels of scaled variables that stay unbiased when the data is skewed or its spreads are unequal.

A scale that was estimated from the same rows correlates with what it divides. That biases each variable's statistic
a little, and thousands of variables add it up to a false finding. So the product of two rows is scaled by the
variance of the other rows. No label is used, which keeps relabelling and flipping signs exact.
"""

import operator
from functools import partial
from math import comb

import numpy as np
from scipy import linalg

from hdinfer._factors import count_factors
from hdinfer._linalg import COLLINEAR, NEGLIGIBLE
from hdinfer._ties import least_tied
from hdinfer._typing import Array
from hdinfer.design.candidates import KERNEL_WIDTH, Candidates
from hdinfer.design.contingency import shared_values
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.resampling.left_out import halves_by_squares, halves_by_tables, polynomial

#: Where the series 1 + s + s^2 + ... for 1 / (1 - s) is cut. That also bounds the weight of an outlier.
_DEGREE = 4
#: A share is about 1 / n, so from this many units on a shorter series does as well.
_MANY_UNITS, _DEGREE_FOR_MANY = 100, 3
#: Factors are taken out only if there are this many independent rows for each.
_UNITS_PER_FACTOR = 3
#: Bounds 1 / (1 - s), or a variable that is all but constant in the other rows would outweigh all the rest.
MOST_GAIN = 100.0


def left_out_kernel(variables: Candidates, nuisance: Nuisance) -> Array:
    """For each two rows, the products of their residuals from a fit without them, over that fit's variance.

    With r the standardised residuals, h the hat matrix, and s = a_i + a_j the two rows' share of the sum of squares,
    that is r_i r_j / (1 - s) + h_ij n (s / (1 - s) + 2 a_i a_j / (1 - s)^2), to first order in h. As a series in s,
    it is a few matrix products. A row's whole cluster is left out with it. Entries within a unit mean nothing.
    """
    if nuisance.n_units < _MANY_UNITS or nuisance.has_clusters:
        products, refitting = variables.fold(partial(_half_kernels, nuisance), operator.iadd)
    elif nuisance.is_common_mean and variables.sum_to_zero and (values := shared_values(variables)) is not None:
        products, refitting = variables.fold_stored(
            partial(halves_by_tables, nuisance, values), operator.iadd, KERNEL_WIDTH
        )
    else:
        products, refitting = variables.fold(partial(halves_by_squares, nuisance), operator.iadd, width=KERNEL_WIDTH)
    half = products + refitting * (nuisance.basis @ nuisance.basis.T)
    return half + half.T


def outlier_kernel(variables: Candidates, nuisance: Nuisance) -> Array:
    """What cutting the series takes from `left_out_kernel` in each variable's most outlying unit.

    For symmetric data it is noise. Skewed data has its outliers on one side, so the other side wins without it.
    """
    half = variables.fold(partial(_half_outlier_kernel, nuisance), operator.iadd)
    return half + half.T


def bias_corrected(kernel: Array, plain: Array, left_out: Array) -> tuple[Array, float]:
    """Give a kernel Z W Z' the correction that turned `plain`, which is Z Z', into `left_out`; and its scale."""
    scale = np.trace(kernel) / max(np.trace(plain), COLLINEAR)
    return kernel + scale * (left_out - plain), scale


def factor_free_kernel(variables: Candidates, nuisance: Nuisance, plain: Array) -> Array | None:
    """The left-out kernel with the rows' leading factors as further covariates. None if there are no factors."""
    # Rows are brought to one length, or a wider group would pass for as many factors as it has rows.
    lengths = np.sqrt(np.maximum(plain.diagonal(), COLLINEAR))
    cosines = plain / np.outer(lengths, lengths)
    eigenvalues = np.linalg.eigvalsh(cosines)[::-1]
    count = count_factors(eigenvalues[eigenvalues > NEGLIGIBLE * len(plain)])
    if not 0 < count * _UNITS_PER_FACTOR <= nuisance.n_units - nuisance.basis.shape[1]:
        return None
    _, vectors = linalg.eigh(cosines, subset_by_index=(len(plain) - count, len(plain) - 1))
    wider = nuisance.extended(vectors * lengths[:, None])
    return wider.hollow(left_out_kernel(variables, wider))


def _half_kernels(nuisance: Nuisance, block: Array) -> Array:
    """Matrices that, added to their transposes, are the two sums of `left_out_kernel`."""
    residuals = nuisance.standardised(block[:, 0])
    n, adjusted = len(residuals), nuisance.adjusted(residuals)
    shares = adjusted * adjusted / n
    pulls = shares
    if nuisance.has_clusters:
        # A row moves the fit together with the rest of its cluster.
        shares = (nuisance.summing @ shares)[nuisance.units]
        pulls = adjusted * (nuisance.summing @ adjusted)[nuisance.units] / n
    degree = _DEGREE if nuisance.n_units < _MANY_UNITS else _DEGREE_FOR_MANY
    halves, left = np.zeros((2, n, n)), residuals
    for k in range(degree // 2 + 1):
        # The terms a_i^k a_j^m with m >= k; the transpose supplies the rest.
        weights = [comb(2 * k, k) / 2, *(comb(k + m, k) for m in range(k + 1, degree - k + 1))]
        halves[0] += left @ (left * polynomial(weights, shares)).T
        left = left * shares
    left = pulls * n
    for k in range(degree):
        weights = [comb(k + m, k) for m in range(degree - k)]
        slopes = [m * weight for m, weight in enumerate(weights)][1:]
        if slopes:
            halves[1] += left @ (polynomial(weights, shares) + pulls * polynomial(slopes, shares)).T
            left = left * shares
        else:
            halves[1] += left.sum(axis=1, keepdims=True)
    return halves


def _half_outlier_kernel(nuisance: Nuisance, block: Array) -> Array:
    residuals = nuisance.standardised(block[:, 0])
    n, shares = len(residuals), nuisance.unit_shares(residuals)
    is_top = shares >= least_tied(shares.max(axis=0))
    # Two units that tie are no outliers, and neither could be preferred.
    is_top, shares = (is_top & (is_top.sum(axis=0) == 1))[nuisance.units], shares[nuisance.units]
    top = shares.argmax(axis=0), np.arange(shares.shape[1])
    both = np.minimum(shares + shares[top], 1.0)
    series = polynomial([1] * (_DEGREE + 1), both)
    if nuisance.has_clusters:
        return (residuals * is_top) @ (residuals * (1 / np.maximum(1 - both, 1 / MOST_GAIN) - series)).T
    hat, free = nuisance.basis @ nuisance.basis[top[0]].T, 1 - nuisance.leverages[:, None]
    slope = polynomial(list(range(1, _DEGREE)), both)
    cut = residuals * residuals[top] * series + hat * n * (series - 1 + 2 * shares * shares[top] * slope)
    # Each of the two rows' residuals from the fit without both, times the determinant of their block of 1 - h.
    top_free, determinant = free[top[0], 0], free * free[top[0], 0] - hat * hat
    own, tops = top_free * residuals + hat * residuals[top], free * residuals[top] + hat * residuals
    inverse = (determinant > COLLINEAR) / np.maximum(determinant, COLLINEAR)
    rest = np.maximum(1 - (residuals * own + residuals[top] * tops) * inverse / n, 1 / MOST_GAIN)
    return is_top @ (own * tops * free * top_free * inverse**2 / rest - cut).T
