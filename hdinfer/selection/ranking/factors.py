"""Principal factors of the candidates, and how many there are."""

import operator

import numpy as np

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, residualize
from hdinfer._messages import check_limit
from hdinfer._typing import Array
from hdinfer.design.candidates import MAX_KERNEL_ROWS, Candidates


def principal_components(candidates: Candidates, base: Array, way_round: str) -> tuple[Array, Array]:
    """The non-zero eigenvalues of XX' / n, largest first, and their eigenvectors, with `base` removed."""
    n_rows = candidates.n_rows
    smaller = min(n_rows, candidates.n_terms)
    check_limit("The singular value decomposition", smaller, MAX_KERNEL_ROWS, "rows or columns", way_round)
    if candidates.n_terms < n_rows:
        columns = np.hstack(candidates.take(range(candidates.n_terms)))
        vectors, singular, _ = np.linalg.svd(residualize(columns, base), full_matrices=False)
        eigenvalues = singular**2
    else:
        kernel = residualize(residualize(candidates.fold(_row_kernel, operator.iadd), base).T, base)
        eigenvalues, vectors = np.linalg.eigh(kernel)
        eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    nonzero = eigenvalues > NEGLIGIBLE * max(eigenvalues[0], n_rows)
    return eigenvalues[nonzero] / n_rows, vectors[:, nonzero]


def adjusted(basis: Array, block: Array) -> Array:
    """One-column candidates with `basis` projected out, scaled back to mean square one."""
    rest = residualize(block, basis)
    mean_square = np.einsum("nib,nib->ib", rest, rest) / len(rest)
    rest *= (mean_square > COLLINEAR) / np.sqrt(np.maximum(mean_square, COLLINEAR))
    return rest


def _row_kernel(block: Array) -> Array:
    flat = block.reshape(len(block), -1)
    return flat @ flat.T
