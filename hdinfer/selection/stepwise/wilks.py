"""BIC and HBIC for many responses: the log determinant of the errors' covariance, and a price for each term.

A pooled sum of squares has no one law when the responses correlate, so no price suits it. A term of noise lowers the
determinant by Wilks' lambda, whatever the correlation. Its price is the drop that noise exceeds with a small chance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hdinfer._linalg import COLLINEAR, ROUNDED_FIT, TINY, extend_basis, orthonormal_basis, residualize, unit_columns
from hdinfer._typing import Array
from hdinfer.design.effects import ALIASED, Layout
from hdinfer.problem import Problem
from hdinfer.pvalues.log_tails import rao_transform
from hdinfer.selection.criteria import hbic_penalty


@dataclass(frozen=True)
class WilksCriteria:
    """Only `kept` depends on a model's terms, so all models of the same rows and responses can be compared."""

    #: (responses, components): orthonormal weights on the standardised responses.
    loadings: Array
    #: (rows, 1): what each row is multiplied by.
    row_weights: Array
    #: For each criterion, the chance that a term of noise, named in advance, is worth its price.
    levels: dict[str, float]
    #: The columns of each kept term.
    kept: list[int]

    @classmethod
    def of(cls, problem: Problem) -> "WilksCriteria":
        sample = problem.sample
        components, loadings = _components(sample.endog)
        levels = _levels(sample.n_rows, sample.candidates.n_usable, problem.basis.width)
        return cls(loadings, _row_weights(components), levels, term_widths(problem.base))

    def along(self, responses: Array, base: Array, terms: Sequence[Array]) -> dict[str, Array]:
        """Per row, for standardised responses on `base`, and then as the columns of each term join it."""
        basis, widths = orthonormal_basis(self.row_weights * base)[0], list(self.kept)
        residuals, values = self.row_weights * (responses @ self.loadings), []
        for columns in [base[:, :0], *terms]:
            added, _ = extend_basis(basis, self.row_weights * columns)
            basis = np.hstack([basis, added])
            residuals = residualize(residuals, basis)
            widths.append(added.shape[1])
            variances = np.linalg.svd(residuals, compute_uv=False) ** 2 / len(residuals)
            values.append(np.log(np.maximum(variances, ROUNDED_FIT)).sum() + self.prices(widths))
        return dict(zip(self.levels, np.transpose(values), strict=True))

    def prices(self, widths: Sequence[int]) -> Array:
        """In each criterion, of some terms beside an intercept. Infinite if they force the determinant to zero."""
        # A price rises as the rows are used up, so one order must serve whichever way the terms came in.
        columns, n_components = np.sort([width for width in widths if width])[::-1], self.loadings.shape[1]
        df_error = len(self.row_weights) - 1 - np.cumsum(columns)
        if (df_error < n_components).any():
            return np.full(len(self.levels), np.inf)
        # Rao's F gives a power of lambda a beta law. The logarithm of that power of e is the exponent.
        root, df = rao_transform(math.e, columns, n_components, df_error)
        quantiles = special.betaincinv(df / 2, columns * n_components / 2, np.c_[list(self.levels.values())])
        return -np.sum(np.log(quantiles) / np.log(root), axis=1)


def term_widths(layout: Layout) -> list[int]:
    """The columns that each term adds to a constant and the terms before it."""
    used = orthonormal_basis(np.column_stack([np.ones(len(layout.matrix)), layout.matrix]), ALIASED)[1][1:]
    return np.unique(layout.owners[used], return_counts=True)[1].tolist()


def _levels(n_rows: int, n_candidates: int, width: int) -> dict[str, float]:
    """BIC's is the odds that its price for one response, log n + 2 log p, stands for. HBIC's is (d p)^-log log n.

    With few candidates that would let noise in, so it never exceeds the level of the ordinary BIC.
    """
    ordinary = 1 / math.sqrt(n_rows)
    hbic = math.exp(-hbic_penalty(n_rows, width * n_candidates))
    return {"bic": ordinary / max(n_candidates, 1), "hbic": min(hbic, ordinary)}


def _components(endog: Array) -> tuple[Array, Array]:
    """Orthonormal scores and loadings: of all independent components or, past half of the rows, the leading n / 4."""
    shifted = endog - np.nanmedian(endog, axis=0)
    centred = np.nan_to_num(shifted - np.nanmean(shifted, axis=0))
    left, singular, right = np.linalg.svd(unit_columns(centred), full_matrices=False)
    rank = int(np.sum(singular**2 > COLLINEAR * singular[0] ** 2))
    count = max(1, rank if rank <= len(endog) / 2 else len(endog) // 4)
    return left[:, :count], right[:count].T


def _row_weights(components: Array) -> Array:
    """Pull a row in to the distance from the mean that one normal row in n exceeds.

    Among many candidates, some spline or rare column fits any outlying row, and would be credited with all of it.
    A weight, unlike a change to the responses, leaves every true relation as it is.
    """
    n_rows, count = components.shape
    shares = np.sum(components**2, axis=1, keepdims=True) * n_rows / (n_rows - 1)
    usual = special.betaincinv(count / 2, max(n_rows - 1 - count, 1) / 2, 1 - 1 / n_rows)
    # As odds, a share is measured against the other rows alone, so an outlier cannot hide behind its own variance.
    return np.sqrt(np.minimum(1.0, usual / (1 - usual) * np.maximum(1 - shares, COLLINEAR) / np.maximum(shares, TINY)))
