"""Which terms act alike across the responses (Zhang and Oftadeh 2021, section 2.4)."""

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.pvalues.table import bonferroni

#: Keeps Fisher's z finite.
_ALMOST_ONE = 1 - 1e-15


def coefficient_correlations(coefficients: Array) -> tuple[Array, Array, Array, Array, Array]:
    """For each pair of rows: both positions, their correlation, Fisher's z score and its Bonferroni p-value."""
    n_terms, n_responses = coefficients.shape
    if n_responses < 4:
        raise ValueError(f"The network needs at least 4 responses; there are {n_responses}.")
    centred = coefficients - coefficients.mean(axis=1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), TINY)
    first, second = np.triu_indices(n_terms, k=1)
    correlations = (unit @ unit.T)[first, second]
    z = np.sqrt(n_responses - 3) * np.arctanh(np.clip(correlations, -_ALMOST_ONE, _ALMOST_ONE))
    return first, second, correlations, z, bonferroni(2 * special.ndtr(-np.abs(z)), len(z))
