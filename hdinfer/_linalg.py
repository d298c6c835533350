"""Linear algebra that tolerates dependent columns, for one matrix or for a stack of tiny ones.

Stacks have their matrix axes first, (w, w, ...), so that each entry is one contiguous vector over
the candidates. That is several times faster than LAPACK called once per candidate.
"""

import sys

import numpy as np
import scipy

from hdinfer._deferred import Block, Deferred
from hdinfer._threads import unlocked_product
from hdinfer._typing import Array, Data

#: A column with less than this share of its squared length outside a span counts as inside it.
COLLINEAR = 1e-10
#: Residuals with this share of the response's sum of squares are rounding error, and nothing explains them.
EXACT_FIT = 1e-26
#: The same for a test, whose splines and correlated columns lose a few more digits.
ROUNDED_FIT = 1e-23
#: Stands in for a zero that would be divided by, or whose logarithm would be taken.
TINY = 1e-300
#: A length or eigenvalue below this share of the largest one is rounding error.
NEGLIGIBLE = 1e-12
#: Single precision holds every whole number up to this.
EXACT_IN_SINGLE = 2**24
#: BLAS copies a block before a matrix product, which costs more than this many products with vectors.
_FEW_DIRECTIONS = 3
#: Up to this side, a call from Python costs more than the work that it saves.
_SMALL_TRIANGLE = 10


def inverse_root(grams: Array, floor: Array | float, *, is_downdated: bool = False) -> tuple[Array, Array]:
    """Inverse Cholesky factors of a stack of Gram matrices, and their ranks.

    A column whose pivot is at most `floor` depends on the earlier ones and gets a zero row. In a matrix that
    `is_downdated`, small entries are rounded as much as large ones. A pivot then inherits the errors of the earlier
    columns, times its squared slopes on them, and the floor rises to match.
    """
    root = np.zeros_like(grams)
    rank = np.zeros(grams.shape[2:], dtype=np.intp)
    for i in range(len(grams)):
        row = np.einsum("jk...,k...->j...", root[:i, :i], grams[:i, i])
        pivot = grams[i, i] - np.einsum("j...,j...->...", row, row)
        slopes = np.einsum("j...,jk...->k...", row, root[:i, :i])
        inherited = np.einsum("k...,k...->...", slopes, slopes) if is_downdated and i else 0.0
        independent = pivot > floor * (1 + inherited)
        root[i, i] = independent / np.sqrt(np.where(independent, pivot, 1.0))
        root[i, :i] = -root[i, i] * slopes
        rank += independent
    return root, rank


def inverse_triangles(lower: Array) -> Array:
    """Of lower triangular matrices, whose axes come last. NumPy would factor each again, at six times the work."""
    if lower.shape[-1] <= _SMALL_TRIANGLE:
        return np.linalg.inv(lower)
    inverses = [scipy.linalg.lapack.dtrtri(one.T)[0].T for one in lower.reshape(-1, *lower.shape[-2:])]
    return np.reshape(inverses, lower.shape)


def trace_of_ratio(numerator: Array, denominator: Array, floor: float) -> tuple[Array, Array]:
    """tr(numerator denominator^-1) over a stack of downdated matrices, and the rank of each denominator."""
    if len(denominator) == 1:
        independent = denominator[0, 0] > floor
        ratio = numerator[0, 0] / np.maximum(denominator[0, 0], floor)
        return ratio * independent, independent.view(np.int8)
    root, rank = inverse_root(denominator, floor, is_downdated=True)
    inverse = np.einsum("ki...,kj...->ij...", root, root)
    return np.einsum("ij...,ij...->...", inverse, numerator), rank


def extend_basis(basis: Array, columns: Array, tolerance: float = COLLINEAR) -> tuple[Array, Array]:
    """Orthonormal directions that `columns` add to an orthonormal `basis`, and which columns gave one.

    Columns are taken in order, so of two dependent ones the first always wins.
    """
    lengths = np.linalg.norm(columns, axis=0)
    used = lengths > 0
    rest = columns / np.where(used, lengths, 1.0)
    for _ in range(2 if basis.size else 0):  # The second sweep removes what rounding left of the first.
        rest = rest - basis @ (basis.T @ rest)
    left = np.einsum("ij,ij->j", rest, rest)
    used &= left > tolerance
    if len(used) == 1:
        return rest[:, used] / np.sqrt(left[used]), used
    while True:
        directions, triangle = np.linalg.qr(rest[:, used])
        pivots = np.zeros(used.sum())
        pivots[: len(triangle)] = np.diag(triangle)
        dependent = np.flatnonzero(pivots**2 <= tolerance)
        if not dependent.size:
            return directions * np.sign(pivots), used
        used[np.flatnonzero(used)[dependent[0]]] = False


def orthonormal_basis(columns: Array, tolerance: float = COLLINEAR) -> tuple[Array, Array]:
    """An orthonormal basis of the columns' span, and which columns were needed for it."""
    return extend_basis(columns[:, :0], columns, tolerance)


def orthonormalised(block: Array, least: float = 0.0) -> Array:
    """Make each term's columns orthogonal with mean square one, in place. Dependent ones become zeros.

    A column is judged against its own mean square, or against `least` if that is more.
    """
    n_rows = len(block)
    for i in range(block.shape[1]):
        column = block[:, i]
        length = np.einsum("nb,nb->b", column, column)
        floor = COLLINEAR * np.maximum(length, least * n_rows) + TINY
        for earlier in block[:, :i].transpose(1, 0, 2):
            column -= earlier * (np.einsum("nb,nb->b", earlier, column) / n_rows)
        length = np.einsum("nb,nb->b", column, column) if i else length
        column *= (length > floor) * np.sqrt(n_rows / np.maximum(length, floor))
    return block


def residualize(values: Array, basis: Array) -> Array:
    """What an orthonormal basis leaves of `values`, whose first axis is the rows."""
    flat = values.reshape(len(values), values[:1].size)
    along = basis.T @ flat
    # For a single column, `@` does not call BLAS and `dot` does.
    fitted = basis.dot(along)
    return np.subtract(flat, fitted, out=fitted).reshape(values.shape)


def restandardised(values: Array, basis: Array) -> Array:
    """What a basis leaves of standardised columns, back at mean square one. Zeros if nothing is left."""
    rest = residualize(values, basis)
    mean_square = np.einsum("n...,n...->...", rest, rest) / len(rest)
    rest *= (mean_square > COLLINEAR) / np.sqrt(np.maximum(mean_square, COLLINEAR))
    return rest


def unit_columns(values: Array) -> Array:
    """Each column at length one, unless it is all zeros."""
    return values / np.maximum(np.linalg.norm(values, axis=0), TINY)


def project(directions: Array, block: Block) -> Array:
    """One matrix product of directions, (..., rows), with a block: the result is (..., width, terms)."""
    rows = directions.reshape(-1, len(block))
    if isinstance(block, Deferred):
        product = block.products(rows)
    elif 0 < len(rows) <= _FEW_DIRECTIONS:
        flat = block.reshape(len(block), -1)
        product = np.array([unlocked_product(row, flat) for row in rows])
    else:
        product = unlocked_product(rows, block.reshape(len(block), -1))
    return product.reshape(*directions.shape[:-1], *block.shape[1:])


def row_products(left: Array, right: Array) -> Array:
    """Every column of `left` times every column of `right`, with `right` varying fastest."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def times_basis(block: Array, basis: Array) -> Array:
    """`row_products` for each term of a block."""
    return (block[:, :, None, :] * basis[:, None, :, None]).reshape(len(block), -1, block.shape[2])


def gram(left: Array, right: Array) -> Array:
    """For each term of two blocks, the products of its columns, as a stack."""
    return np.einsum("nib,njb->ijb", left, right)


def variances_of(functions: Array, covariance: Array) -> Array:
    """The variance of each row of `functions` times the coefficients, which rounding cannot make negative."""
    return np.maximum(np.einsum("ij,ij->i", functions @ covariance, functions), 0.0)


def side_by_side(n_rows: int, matrices: list[Array]) -> Array:
    """`numpy.hstack` that also takes an empty list."""
    return np.hstack([np.empty((n_rows, 0)), *matrices])


def is_sparse(data: Data) -> bool:
    # Looking the module up keeps it unloaded for everyone who has not loaded it.
    if "scipy.sparse" not in sys.modules:
        return False
    from scipy.sparse import issparse  # Unlike an attribute, this waits for a thread that is still loading it.

    return issparse(data)
