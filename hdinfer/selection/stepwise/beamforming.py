"""The covariance that null-beamforming inverts (Zhang and Oftadeh 2021, section 2.2)."""

from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR
from hdinfer._messages import check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._typing import Array
from hdinfer.selection.stepwise.forms import Forms

#: Smallest eigenvalue, relative to the mean one. Two responses would otherwise get no shrinkage at all.
_FLOOR = 1e-3
#: No eigenvalue ends below this share of what shrinking adds to each.
_TARGET_SHARE = 0.1


class RowCovariance(NamedTuple):
    vectors: Array
    #: That of every direction outside the vectors, and then those of the vectors.
    eigenvalues: Array
    #: The weight on the multiple of the identity.
    shrinkage: float

    def matrix(self) -> Array:
        outside, own = self.eigenvalues[0], self.eigenvalues[1:]
        return outside * np.eye(len(self.vectors)) + (self.vectors * (own - outside)) @ self.vectors.T

    def solve(self, columns: Array) -> Array:
        """The inverse of the matrix times some columns, without forming either."""
        outside, own = self.eigenvalues[0], self.eigenvalues[1:]
        return columns / outside + (self.vectors * (1 / own - 1 / outside)) @ (self.vectors.T @ columns)


def beamformer(responses: Array, threshold: float) -> Forms:
    """M and M^2 for standardised responses, where M inverts their shrunk covariance between rows."""
    vectors, eigenvalues, _ = row_covariance(responses, threshold)
    inverse = 1 / eigenvalues
    powers = np.array([inverse, inverse**2])
    identity = powers[:, 0] if vectors.shape[1] < len(vectors) else np.zeros(2)
    return Forms.start(vectors, identity, powers[:, 1:] - identity[:, None], beamforming=True)


def row_covariance(responses: Array, threshold: float) -> RowCovariance:
    deviations = responses - responses.mean(axis=1, keepdims=True)
    scale = np.mean(deviations**2)
    if np.sqrt(scale) < COLLINEAR:
        raise ValueError(
            "All responses are the same apart from their units, so no effect can vary between them. "
            "Use MultivariateLinear."
        )
    deviations /= np.sqrt(scale)
    vectors, eigenvalues, noise = _thresholded(deviations, threshold) if threshold else _plain(deviations)

    n_rows = len(deviations)
    mean = eigenvalues.sum() / n_rows
    spread = eigenvalues @ eigenvalues / n_rows - mean**2
    weight = min(noise / spread, 1.0) if spread > 0 else 1.0
    # The leading zero stands for every direction outside the vectors. Thresholding can leave negative ones.
    shrunk = weight * mean + (1 - weight) * np.r_[0.0, eigenvalues]
    return RowCovariance(vectors, scale * np.maximum(shrunk, max(_FLOOR, _TARGET_SHARE * weight * mean)), weight)


def _plain(deviations: Array) -> tuple[Array, Array, float]:
    """Eigenvectors, eigenvalues and Ledoit-Wolf noise level, without forming the covariance."""
    n_rows, n_responses = deviations.shape
    vectors, singular, _ = np.linalg.svd(deviations, full_matrices=False)
    eigenvalues = singular**2 / n_responses
    fourth_moment = np.mean(np.sum(deviations**2, axis=0) ** 2)
    return vectors, eigenvalues, (fourth_moment - eigenvalues @ eigenvalues) / (n_rows * n_responses)


def _thresholded(deviations: Array, threshold: float) -> tuple[Array, Array, float]:
    n_rows, n_responses = deviations.shape
    check_limit("A thresholded covariance", n_rows, MAX_DENSE_SIDE, "rows", "Use threshold=0.")
    covariance = deviations @ deviations.T / n_responses
    survives = np.abs(covariance) > threshold * np.sqrt(np.log(n_rows) / n_responses)
    if not survives.diagonal().any():
        raise ValueError(f"threshold={threshold} removes the whole covariance. Use a value near 0.01, or 0.")
    squares = deviations**2
    variances = squares @ squares.T / n_responses - covariance**2
    eigenvalues, vectors = np.linalg.eigh(covariance * survives)
    return vectors, eigenvalues, variances[survives].sum() / (n_rows * n_responses)
