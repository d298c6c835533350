"""Choose spline sizes for a refit. Bands need the bias to be small, so the choice errs on the rough side."""

from collections.abc import Sequence

import numpy as np

from hdinfer._linalg import TINY, extend_basis, residualize
from hdinfer._typing import Array
from hdinfer.design.effects import ALIASED, additive_layout, smooth_effect, varying_layout
from hdinfer.design.sample import Sample
from hdinfer.families.base import Family
from hdinfer.families.newton import newton

_MAX_DF = 20
#: Columns added to the size that AIC prefers.
_ROUGHER = 2
#: Sizes tried past the best one.
_PATIENCE = 4
#: Loose, since the fits are only compared.
_TOLERANCE = 1e-7


def additive_dfs(sample: Sample, chosen: Sequence[Array], smallest: int) -> list[int]:
    """A size for each kept and chosen term, using at most half of the rows in all."""
    responses, layout = sample.standardised_endog(), additive_layout(sample, chosen, smallest)
    curves = [term for term, effect in enumerate(layout.effects) if effect.curve is not None]
    dfs = [smallest] * len(layout.effects)
    largest = min(_MAX_DF, smallest + (sample.n_rows // 2 - layout.n_columns) // max(len(curves), 1))
    if largest <= smallest:
        return dfs
    # The second sweep judges each term with the others' curves already out of the residuals.
    for term in curves * 2:
        others = additive_layout(sample, chosen, dfs).basis_without(term)
        residuals, values = residualize(responses, others), layout.values[term]
        criteria = []
        for df in range(smallest, largest + 1):
            added, _ = extend_basis(others, smooth_effect(values, df, True).columns(values), ALIASED)
            variances = np.maximum(np.sum(residualize(residuals, added) ** 2, axis=0), TINY)
            criteria.append(np.mean(np.log(variances)) + _aic_per_row(others.shape[1] + added.shape[1], len(values)))
        dfs[term] = min(smallest + int(np.argmin(criteria)) + _ROUGHER, largest)
    return dfs


def varying_df(sample: Sample, chosen: Sequence[Array], family: Family, smallest: int, quasi: bool) -> int:
    """One size for all coefficient functions, among those for which the fit exists."""
    most_columns = min(sample.n_rows / 2, family.supported_columns)
    criteria: dict[int, float] = {}
    best, predictor = smallest, None
    for df in range(smallest, _MAX_DF + 1):
        layout = varying_layout(sample, chosen, df)
        assert layout.baseline is not None
        if df > best + _PATIENCE or layout.baseline.df < df or layout.n_columns > most_columns:
            break
        columns = layout.basis * np.sqrt(sample.n_rows)
        fit = newton(
            family, columns, None if predictor is None else family.coordinates(predictor, columns), tolerance=_TOLERANCE
        )
        if not (fit.converged and family.has_maximum(columns, fit)):
            break
        predictor = fit.predictor
        if quasi or family.has_free_scale:
            criteria[df] = np.log(max(fit.deviance, TINY)) + _aic_per_row(layout.n_columns, sample.n_rows)
        else:
            criteria[df] = fit.deviance + 2 * len(fit.coefficients)
        best = min(criteria, key=criteria.__getitem__)
    return min(best + _ROUGHER, max(criteria, default=smallest))


def _aic_per_row(n_columns: int, n_rows: int) -> float:
    """The corrected AIC's penalty; the plain one runs to the largest size when rows are few."""
    return 2 * (n_columns + 1) / max(n_rows - n_columns - 2, 1)
