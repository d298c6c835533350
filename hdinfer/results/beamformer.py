"""The tables and the plot that the results of the random-effects and the additive model share."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_count, check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._ties import best_first
from hdinfer.fitting.terms import on_independent_rows
from hdinfer.inference.variance import VarianceComponents
from hdinfer.report import selection_plots
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.selection.filters import Filtered, filtered
from hdinfer.selection.spaces import least_squares_space
from hdinfer.selection.stepwise.search import evidence_after
from hdinfer.selection.stepwise.stopping import Scree

_SCORE_NAMES = {
    "snr": "signal-to-noise ratio",
    "snr+forward": "signal-to-noise ratio",
    "power": "power",
    "adaptive": "log Bayes factor",
}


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


def params_table(fit: SelectedFit) -> pd.DataFrame:
    estimates, labels = _filtered(fit)
    return pd.DataFrame(estimates.coefficients, labels, pd.Index(fit.responses, name="response"))


def power_table(fit: SelectedFit) -> pd.DataFrame:
    estimates, labels = _filtered(fit)
    is_selected = estimates.layout.owners >= len(fit.dataset.kept)
    return pd.DataFrame(estimates.power[np.ix_(is_selected, is_selected)], labels[is_selected], labels[is_selected])


def _filtered(fit: SelectedFit) -> tuple[Filtered, pd.Index]:
    search = fit.origin.search
    covariance = search.row_covariance()
    if search.problem.basis.is_penalized:
        raise AttributeError(
            "With df='auto' the beamformer's splines are not those of params, so their coefficients would mislead. "
            "Build the model with df=3, which has the same splines in its search."
        )
    estimates = filtered(search.searched, fit.terms, covariance)
    labels = np.array(estimates.layout.labels([(coded.name, coded.labels) for coded in fit.coded]), dtype=object)
    return estimates, pd.Index(labels[estimates.layout.used], name="term", dtype=str)


def plot_scree(fit: SelectedFit, step: int, ax: Any) -> Any:
    search = fit.origin.search
    settings, supports = search.settings, search.path.supports
    if settings.method == "mis":
        raise ValueError("method='mis' takes no steps, so it has no scree. plot_path() shows each term's votes.")
    if check_count("step", step) > len(supports):
        raise ValueError(f"step must be at most {len(supports)}, one past the end of the path; got {step}.")
    evidence = evidence_after(least_squares_space(search.searched), settings, supports[step - 1])
    scree = Scree.of(evidence, settings.c0)
    best = fit.dataset.names[best_first(evidence, 1)[0]] if len(scree.scores) else ""
    label = _SCORE_NAMES.get(settings.method, "drop in the residual sum of squares")
    return selection_plots.plot_scree(*scree, best, label, step, ax)
