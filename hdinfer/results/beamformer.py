"""The tables that the results of the random-effects and the additive model share."""

import numpy as np
import pandas as pd

from hdinfer._messages import check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer.fitting.terms import on_independent_rows
from hdinfer.inference.variance import VarianceComponents
from hdinfer.results.selected_fit import SelectedFit


def components_of(fit: SelectedFit) -> VarianceComponents:
    if len(fit.responses) < 2:
        raise ValueError("Variance components need at least two responses.")
    return VarianceComponents(fit.selection.shrunk(on_independent_rows(fit.refit.regression)))


def variance_table(fit: SelectedFit, *, of_curves: bool) -> pd.DataFrame:
    components, terms = components_of(fit), range(len(fit.coded))
    values = np.array([components.component(term, of_curve=of_curves) for term in terms]).reshape(-1, 3)
    if fit.selection.chosen:
        plain = VarianceComponents(on_independent_rows(fit.refit.regression))
        for term, chosen in fit.selection.chosen.items():
            values[term, 1] *= fit.selection.corrections[term][1]
            df = chosen.hurdle.df * (1 - 1 / len(fit.responses))
            values[term, 2] = chosen.part_pvalue(plain.component(term, of_curve=of_curves)[2], df)
    return fit.per_term(dict(zip(("estimate", "se", "pvalue"), values.T, strict=True)), terms)


def covariance_table(fit: SelectedFit) -> pd.DataFrame:
    labels = fit.dataset.row_labels[fit.origin.search.rows]
    check_limit("The dense row covariance", len(labels), MAX_DENSE_SIDE, "rows", "Fit a subset of the rows to see it.")
    return pd.DataFrame(fit.origin.search.row_covariance().matrix(), labels, labels.copy())
