"""Basis matrices A_k for the inverse correlation, applied as operators: only Z A_k Z' is ever formed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import linalg

from hdinfer._linalg import is_sparse
from hdinfer._messages import check_choice, check_count, check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._ties import TIE
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import Transform
from hdinfer.means.groups import ANY_SIZE, MAX_ELEMENTS
from hdinfer.means.precision.lags import lagged_products

#: The most rows for which the default bases' kernels fit. Their number stops growing there, so the limit is one.
MOST_DEFAULT_ROWS = 2000
#: Up to this many variables, eigenvalues are cheap enough to settle what the banded factor cannot.
_MAX_DECOMPOSED = 50
#: The asymmetry, relative to its largest entry, that rounding can leave in a symmetric matrix.
_ASYMMETRY = 1e-10
#: Most columns per block. Each of the bands' products has only a slice of them. A power of two would crowd the cache.
_WIDTH = 8000
#: Blocks are narrowed, down to the second number, until there are this many: threads share them, and each is small.
_FEWEST_BLOCKS, _NARROWEST = 12, 2000


class Bases(ABC):
    names: list[str]

    @abstractmethod
    def kernels(self, variables: Candidates, prepare: Transform) -> tuple[Array, Array]:
        """Z A_k Z' for every basis, and Z Z'. `prepare` turns standardised columns into Z."""

    @abstractmethod
    def dense(self, theta: Array) -> Array:
        """The p x p matrix sum(theta_k A_k)."""

    @abstractmethod
    def is_positive_definite(self, theta: Array, shift: float) -> bool:
        """Whether sum(theta_k A_k) + shift I is."""


@dataclass
class _RunSums:
    """Sums over a run of consecutive columns, with its end columns so that the next run can be joined."""

    #: For lag 0, 1, ..., a matrix with the same symmetric part as the sum of z_j z_(j + lag)'.
    lagged: Array
    total: Array
    head: Array
    tail: Array


class BandedBases(Bases):
    """The identity, all off-diagonal ones, the two corners, and bands, over the variables that vary."""

    def __init__(self, p: int, n_bands: int, *, compound: bool, corners: bool) -> None:
        # With few variables, the full set would be linearly dependent.
        self._p, self._n_bands = p, max(0, min(n_bands, p - 2 if compound else p - 1))
        bands = [f"band {lag}" for lag in range(1, self._n_bands + 1)]
        self.names = ["identity"]
        if compound and p > 1:
            self.names.append("off-diagonal")
        self.names += [*bands[:1], "corners", *bands[1:]] if corners and p > 2 else bands

    def kernels(self, variables: Candidates, prepare: Transform) -> tuple[Array, Array]:
        # The kept blocks of data in memory are too narrow, so it is read afresh.
        width = min(_WIDTH, max(_NARROWEST, math.ceil(variables.n_terms / _FEWEST_BLOCKS)))
        job = partial(_run_sums, self._n_bands, prepare)
        whole = variables.prepared(cache=False).fold(job, _joined, width=width)
        ends, plain = np.hstack([whole.head[:, :1], whole.tail[:, -1:]]), (whole.lagged[0] + whole.lagged[0].T) / 2
        kernels = {f"band {lag}": lagged + lagged.T for lag, lagged in enumerate(whole.lagged) if lag}
        kernels["identity"], kernels["corners"] = plain, ends @ ends.T
        kernels["off-diagonal"] = np.outer(whole.total, whole.total) - plain
        return np.array([kernels[name] for name in self.names]), kernels["identity"]

    def dense(self, theta: Array) -> Array:
        bands, corner, everywhere = self._pieces(theta)
        matrix = linalg.toeplitz(np.r_[bands, np.zeros(self._p - len(bands))]) + everywhere
        matrix[[0, -1], [0, -1]] += corner
        return matrix

    def is_positive_definite(self, theta: Array, shift: float) -> bool:
        bands, corner, everywhere = self._pieces(theta)
        stored = np.broadcast_to(bands[:, None], (len(bands), self._p)).copy(order="F")
        stored[0] += shift
        stored[0, [0, -1]] += corner
        try:
            factor = linalg.cholesky_banded(stored, lower=True, overwrite_ab=True, check_finite=False)
        except linalg.LinAlgError:
            # A positive multiple of 11' could still lift one negative eigenvalue.
            return everywhere > 0 and self._p <= _MAX_DECOMPOSED and np.linalg.eigvalsh(self.dense(theta))[0] > -shift
        return 1 + everywhere * linalg.cho_solve_banded((factor, True), np.ones(self._p), check_finite=False).sum() > 0

    def _pieces(self, theta: Array) -> tuple[Array, float, float]:
        """The matrix as a banded Toeplitz one, plus a number in two corners, plus a number everywhere."""
        weights = dict(zip(self.names, theta, strict=True))
        everywhere = weights.get("off-diagonal", 0.0)
        bands = [weights["identity"] - everywhere, *(weights[f"band {lag + 1}"] for lag in range(self._n_bands))]
        return np.array(bands), weights.get("corners", 0.0), everywhere


class OwnBases(Bases):
    """The user's symmetric matrices, dense or sparse."""

    def __init__(self, matrices: Sequence[Any], names: list[str], usable: Array) -> None:
        if not len(matrices):
            raise ValueError("bases must hold at least one matrix.")
        self.names, self._columns = names, np.flatnonzero(usable)
        self._matrices = []
        for name, given in zip(names, matrices, strict=True):
            matrix = scipy.sparse.csr_array(given, dtype=float) if is_sparse(given) else np.asarray(given, dtype=float)
            if matrix.shape != (len(usable),) * 2:
                raise ValueError(f"The basis {name!r} must be {len(usable)} x {len(usable)}; got shape {matrix.shape}.")
            if not abs(matrix - matrix.T).max() <= _ASYMMETRY * abs(matrix).max():
                raise ValueError(f"The basis {name!r} must be symmetric and finite.")
            self._matrices.append(matrix[self._columns][:, self._columns])

    def kernels(self, variables: Candidates, prepare: Transform) -> tuple[Array, Array]:
        # They may join any two columns, so all values are read at once.
        size, way_round = variables.n_rows * len(self._columns), ANY_SIZE
        check_limit("A test with your own bases", size, MAX_ELEMENTS, "values (n x p)", way_round)
        z = prepare(variables.take_singles(self._columns)[:, 0])
        return np.array([z @ (matrix @ z.T) for matrix in self._matrices]), z @ z.T

    def dense(self, theta: Array) -> Array:
        matrix = self._combined(theta)
        return matrix.toarray() if is_sparse(matrix) else matrix

    def is_positive_definite(self, theta: Array, shift: float) -> bool:
        matrix, p = self._combined(theta), len(self._columns)
        try:
            if not is_sparse(matrix):
                check_limit("A dense basis", p, MAX_DENSE_SIDE, "variables", "Pass sparse matrices.")
                np.linalg.cholesky(matrix + shift * np.eye(p))
                return True
            # Without pivoting, the signs of the pivots are the signs of the eigenvalues.
            from scipy.sparse.linalg import splu

            shifted = scipy.sparse.csc_matrix(matrix + shift * scipy.sparse.identity(p))
            factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            return bool((factor.U.diagonal() > 0).all() and (factor.perm_r == factor.perm_c).all())
        except (np.linalg.LinAlgError, RuntimeError):
            return False

    def _combined(self, theta: Array) -> Any:
        terms = [weight * matrix for weight, matrix in zip(theta, self._matrices, strict=True)]
        return sum(terms[1:], terms[0])


def read_bases(option: Any, variables: Candidates) -> Bases:
    """The bases that the user's `bases=` asks for."""
    p = variables.n_usable
    if isinstance(option, Mapping):
        return OwnBases(list(option.values()), list(map(str, option)), variables.usable)
    if isinstance(option, str):
        if check_choice("bases", option, ("default", "ar1", "compound")) == "ar1":
            return BandedBases(p, 1, compound=False, corners=True)
        if option == "compound":
            return BandedBases(p, 0, compound=True, corners=False)
        # The thesis has floor(2 n^(1/3)), of which three are not bands. TIE keeps a whole root from being rounded down.
        count = min(int(2 * np.cbrt(variables.n_rows) + TIE), MAX_ELEMENTS // MOST_DEFAULT_ROWS**2)
        return BandedBases(p, max(1, count - 3), compound=True, corners=True)
    if isinstance(option, Sequence) or np.ndim(option) == 3:
        return OwnBases(option, [f"A{number + 1}" for number in range(len(option))], variables.usable)
    n_bands = check_count("bases, unless a name or a list of matrices,", option, minimum=0)
    return BandedBases(p, n_bands, compound=False, corners=False)


def _run_sums(n_bands: int, prepare: Transform, block: Array) -> _RunSums:
    varies = block[:, 0].any(axis=0)
    z = prepare(block[:, 0] if varies.all() else block[:, 0, varies])
    lagged, margin = lagged_products(z, n_bands), max(n_bands, 1)
    return _RunSums(lagged, z.sum(axis=1), z[:, :margin].copy(), z[:, -margin:].copy())


def _joined(left: _RunSums, right: _RunSums) -> _RunSums:
    seam, cut = np.hstack([left.tail, right.head]), left.tail.shape[1]
    left.lagged += right.lagged
    for lag in range(1, len(left.lagged)):
        across = np.arange(max(cut - lag, 0), min(cut, seam.shape[1] - lag))
        left.lagged[lag] += seam[:, across] @ seam[:, across + lag].T
    margin = max(len(left.lagged) - 1, 1)
    head, tail = (np.hstack([left.head, right.head])[:, :margin], np.hstack([left.tail, right.tail])[:, -margin:])
    return _RunSums(left.lagged, left.total + right.total, head, tail)
