"""The unpenalised spline through which a smooth confounder enters."""

from dataclasses import dataclass

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.splines import Basis, natural_basis

#: What a spline misses of a curve is credited to the candidates that share it, and more rows show less of it. So the
#: columns grow as the cube root of the rows, which is faster than would estimate the curve best.
_DF_PER_CUBE_ROOT, _MOST_DF = 1.3, 40
#: Values that differ by less than this share of their range differ by rounding, and are not given a knot each.
_SAME = 1e-12


@dataclass(frozen=True)
class ConfounderCurve:
    """Centred columns, whose coefficients are the curve's rise from the first knot to each of the others."""

    basis: Basis
    centre: Array

    def __call__(self, column: Array) -> Array:
        """Gaps and infinite values stay what they are, for the checks of the input to find."""
        is_finite = np.isfinite(column)
        functions = self.basis(np.where(is_finite, column, self.basis.low)[:, 0])[:, 1:]
        return np.where(is_finite, functions - self.centre, column)


def confounder_curve(values: Array, df: int | None) -> ConfounderCurve | None:
    """With `df` columns, or as many as the rows call for, if the distinct values allow. None if they do not vary."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return None
    # Of values that count as one the lowest stays, except at the top, so that the range is whole.
    sites = distinct[np.r_[True, np.diff(distinct) > _SAME * np.ptp(distinct)]]
    sites[-1] = distinct[-1]
    basis = natural_basis(sites, df or min(round(_DF_PER_CUBE_ROOT * len(values) ** (1 / 3)), _MOST_DF))
    return ConfounderCurve(basis, basis(values)[:, 1:].mean(axis=0))
