"""The covariance of a subject's curve, as a function of its parameters.

The curve is a random polynomial, whose coefficients covary freely, plus a serial part: an Ornstein-Uhlenbeck process
whose variance may grow or shrink along the index.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from hdinfer._typing import Array

#: Over the index's range, the logarithms of the serial part's reach and of its growth lie within these bounds.
_MOST_LOG_REACH, _MOST_LOG_GROWTH = 4.0, 8.0
#: A new part starts with this share of a row's variance, and a serial one reaches over a fifth of the range.
_FIRST_SHARE, _FIRST_REACH = 0.1, -0.4


@dataclass(frozen=True)
class Form:
    """The covariance at some `knots` in [0, 1], over the scale."""

    knots: Array
    polynomials: Array
    #: A root of the covariance of the first polynomials' coefficients.
    root: Array
    #: Empty; or its standard deviation, and its reach and growth before they are bounded.
    serial: Array

    @property
    def n_parameters(self) -> int:
        return len(self.root) * (len(self.root) + 1) // 2 + len(self.serial)

    @cached_property
    def covariance(self) -> Array:
        return self._loadings @ self._loadings.T + (self.serial[0] ** 2 * self._kernel if self.serial.size else 0.0)

    @property
    def tangents(self) -> Array:
        """The covariance's derivative in each entry of `root` and `serial`."""
        halves = np.einsum("ai,bk->ikab", self.polynomials[:, : len(self.root)], self._loadings)
        tangents = (halves + halves.swapaxes(2, 3)).reshape(-1, *self.covariance.shape)
        if not self.serial.size:
            return tangents
        spread, slopes = self.serial[0], 1 - np.tanh(self.serial[1:]) ** 2
        in_logs = [_MOST_LOG_REACH * slopes[0] * self._decays, _MOST_LOG_GROWTH * slopes[1] * self._middles]
        return np.vstack([tangents, [2 * spread * self._kernel], spread**2 * self._kernel * np.array(in_logs)])

    def bending(self, gradient: Array) -> Array:
        """The curvature that squaring adds. It alone stops a step where a variance is best at zero."""
        own, size = self.polynomials[:, : len(self.root)], self.root.size
        values, vectors = np.linalg.eigh(own.T @ gradient @ own)
        bending = np.eye(size + len(self.serial))
        bending[:size, :size] = np.kron(2 * vectors * np.abs(values) @ vectors.T, np.eye(len(self.root)))
        if self.serial.size:
            bending[size, size] = 2 * abs(np.vdot(gradient, self._kernel))
        return bending

    def moved(self, step: Array) -> "Form":
        size = self.root.size
        return replace(self, root=self.root + step[:size].reshape(self.root.shape), serial=self.serial + step[size:])

    def halved(self) -> "Form":
        """Beside twice the noise."""
        serial = self.serial * np.sqrt([0.5, 1, 1])[: len(self.serial)]
        return replace(self, root=self.root * np.sqrt(0.5), serial=serial)

    @property
    def strays(self) -> Array:
        """The variance of the serial part about its chord, midway between each two knots."""
        if not self.serial.size:
            return np.zeros(len(self.knots) - 1)
        finer = np.interp(np.arange(2 * len(self.knots) - 1) / 2, np.arange(len(self.knots)), self.knots)
        bends = np.diff(np.eye(len(finer)), 2, axis=0)[::2] / 2
        return self.serial[0] ** 2 * np.sum(bends @ replace(self, knots=finer)._kernel * bends, axis=1)

    def with_another_degree(self) -> "Form":
        return replace(self, root=scipy.linalg.block_diag(self.root, self._first_spread))

    def with_serial(self) -> "Form":
        return replace(self, serial=np.array([self._first_spread, _FIRST_REACH, 0.0]))

    @property
    def _first_spread(self) -> float:
        return float(np.sqrt(_FIRST_SHARE * (1 + np.median(self.covariance.diagonal()))))

    @cached_property
    def _loadings(self) -> Array:
        return self.polynomials[:, : len(self.root)] @ self.root

    @cached_property
    def _decays(self) -> Array:
        return np.abs(self.knots[:, None] - self.knots) / np.exp(_MOST_LOG_REACH * np.tanh(self.serial[1]))

    @property
    def _middles(self) -> Array:
        return (self.knots[:, None] + self.knots - 1) / 2

    @cached_property
    def _kernel(self) -> Array:
        return np.exp(_MOST_LOG_GROWTH * np.tanh(self.serial[2]) * self._middles - self._decays)
