"""Kernels of scaled variables that stay unbiased when the data is skewed or its spreads are unequal.

A scale that was estimated from the same rows correlates with what it divides. That biases each variable's statistic
a little, and thousands of variables add it up to a false finding. So the product of two rows is scaled by the
variance of the other rows. No label is used, which keeps relabelling and flipping signs exact.
"""

import operator
from functools import partial
from math import comb
from typing import Any

import numpy as np
from scipy import linalg

from hdinfer._factors import count_factors
from hdinfer._linalg import COLLINEAR, NEGLIGIBLE
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.means.nuisance import Nuisance

#: Where the series 1 + s + s^2 + ... for 1 / (1 - s) is cut. That also bounds the weight of an outlier.
_DEGREE = 4
#: A share is about 1 / n, so from this many units on a shorter series does as well.
_MANY_UNITS, _DEGREE_FOR_MANY = 100, 3
#: Factors are taken out only if there are this many independent rows for each.
_UNITS_PER_FACTOR = 3
#: The series for many independent rows as sums of c f(a_i) f(a_j): each c, and f's coefficients from the lowest power.
#: The first list multiplies r_i r_j and follows (1 + a_i + a_i^2 + a_i^3)(1 + a_j + ...); the second multiplies h_ij n.
_PRODUCT_SQUARES = [(1.0, [0, 1, 2, -1]), (-5.0, [0, 0, 1, -0.2]), (-1.8, [0, 0, 0, 1])]
_REFITTING_SQUARES = [(1.0, [0, 2, 3.5]), (-12.25, [0, 0, 1])]
#: A term below the first share of the leading one is computed in single precision, and one below the second not at
#: all. Either way it errs by less than 1e-10 of that.
_SMALL_TERM, _UNSEEN_TERM = 3e-4, 3e-11
_WIDTH = 1024


def left_out_kernel(variables: Candidates, nuisance: Nuisance) -> Array:
    """For each two rows, the products of their residuals from a fit without them, over that fit's variance.

    With r the standardised residuals, h the hat matrix, and s = a_i + a_j the two rows' share of the sum of squares,
    that is r_i r_j / (1 - s) + h_ij n (s / (1 - s) + 2 a_i a_j / (1 - s)^2), to first order in h. As a series in s,
    it is a few matrix products. A row's whole cluster is left out with it. Entries within a unit mean nothing.
    """
    is_plain = nuisance.n_units >= _MANY_UNITS and not nuisance.has_clusters
    job = partial(_half_kernels_by_squares if is_plain else _half_kernels, nuisance)
    products, refitting = variables.fold(job, operator.iadd, width=_WIDTH)
    half = products + refitting * (nuisance.basis @ nuisance.basis.T)
    return half + half.T


def corrected(kernel: Array, plain: Array, left_out: Array) -> Array:
    """Give a kernel Z W Z' the correction that turned `plain`, which is Z Z', into `left_out`, at its own scale."""
    return kernel + np.trace(kernel) / max(np.trace(plain), COLLINEAR) * (left_out - plain)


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
    n, restored = len(residuals), nuisance.restoring @ residuals
    shares = restored * restored / n
    pulls = shares
    if nuisance.has_clusters:
        # A row moves the fit together with the rest of its cluster.
        shares = (nuisance.summing @ shares)[nuisance.units]
        pulls = restored * (nuisance.summing @ restored)[nuisance.units] / n
    degree = _DEGREE if nuisance.n_units < _MANY_UNITS else _DEGREE_FOR_MANY
    halves, left = np.zeros((2, n, n)), residuals
    for k in range(degree // 2 + 1):
        # The terms a_i^k a_j^m with m >= k; the transpose supplies the rest.
        weights = [comb(2 * k, k) / 2, *(comb(k + m, k) for m in range(k + 1, degree - k + 1))]
        halves[0] += left @ (left * _polynomial(weights, shares)).T
        left = left * shares
    left = pulls * n
    for k in range(degree):
        weights = [comb(k + m, k) for m in range(degree - k)]
        slopes = [m * weight for m, weight in enumerate(weights)][1:]
        if slopes:
            halves[1] += left @ (_polynomial(weights, shares) + pulls * _polynomial(slopes, shares)).T
            left = left * shares
        else:
            halves[1] += left.sum(axis=1, keepdims=True)
    return halves


def _half_kernels_by_squares(nuisance: Nuisance, block: Array) -> Array:
    """`_half_kernels` for many rows without clusters, in under half the time.

    A matrix times its own transpose takes half the work of a product of two, and all but one of these are tiny.
    """
    residuals, n = nuisance.standardised(block[:, 0]), len(block)
    free = 1 - nuisance.leverages
    shares = residuals * residuals
    shares *= ((free > COLLINEAR) / np.maximum(free, COLLINEAR) / n)[:, None]
    growth = _polynomial([0, 1, 1, 1], shares)
    halves = np.zeros((2, n, n))
    halves[1] += n * np.sum(growth, axis=1, keepdims=True)
    growth *= residuals
    leading = residuals + growth
    halves[0] = leading @ leading.T / 2
    scale = 2 * np.trace(halves[0]) / n
    if max(_row_squares(growth).max(), np.max(n * nuisance.leverages * _row_squares(shares))) < _SMALL_TERM * scale:
        residuals, shares = residuals.astype(np.float32), shares.astype(np.float32)
    for weight, coefficients in _PRODUCT_SQUARES:
        values = _polynomial(coefficients, shares)
        values *= residuals
        if abs(weight) * _row_squares(values).max() > _UNSEEN_TERM * scale:
            halves[0] += weight / 2 * (values @ values.T)
    for weight, coefficients in _REFITTING_SQUARES:
        # These are positive, so their rounding errors would add up unless they were centred.
        values = _polynomial(coefficients, shares)
        centre = float(values.mean())
        values -= centre
        halves[1] += n * weight / 2 * (values @ values.T)
        halves[1] += (
            n * weight * centre * (values.sum(axis=1, keepdims=True, dtype=float) + centre * values.shape[1] / 2)
        )
    return halves


def _row_squares(values: Array) -> Array:
    return np.einsum("nb,nb->n", values, values)


def _polynomial(weights: list[float] | list[int], values: Array) -> Any:
    """Horner's rule, lowest power first, in place: NumPy's own makes a new array at every step."""
    if len(weights) == 1:
        return weights[0]
    result = values * weights[-1]
    for weight in weights[-2:0:-1]:
        if weight:
            result += weight
        result *= values
    if weights[0]:
        result += weights[0]
    return result
