"""The refit, fitted again by statsmodels."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._messages import warn
from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Array
from hdinfer.families.counterpart import Counterpart, no_counterpart
from hdinfer.results.regression.checks import one_response
from hdinfer.results.regression.mixed_export import check_mixed, fit_mixed_lm
from hdinfer.results.selected_fit import SelectedFit

#: The two libraries' estimates may differ by this share of a standard error, and in an exact fit by rounding.
_OF_ERROR = 1e-2
_CONDITIONAL = (
    "Statsmodels takes the selected terms as given in advance. Its p-values and intervals are conditional on the "
    'selection, so too small and too narrow. Report those of refit(), or of fit(inference="split").'
)


def to_statsmodels(fit: SelectedFit, response: str | None) -> Any:
    refit, has_classes = fit.plain, fit.plain.n_predictors > 1
    if has_classes and response is not None:
        raise ValueError("One MNLogit holds all classes. Leave response= out.")
    place = 0 if has_classes else one_response(fit, response, "to_statsmodels")
    _check(fit, place)
    rows = ~np.isnan(fit.sample.endog[:, place])
    exog = pd.DataFrame(refit.layout.user_columns()[rows], fit.dataset.row_labels[fit.rows[rows]], fit.labels.tolist())
    endog = pd.Series(fit.sample.endog[rows, place], exog.index, name=fit.dataset.response_names[place])
    own = slice(None) if has_classes else [place]
    params, errors = refit.params.value[:, own].ravel(order="F"), refit.params.se[:, own].ravel(order="F")
    if fit.has_random_effects:
        results = fit_mixed_lm(fit, place, endog, exog, rows)
    else:
        plain = Counterpart.least_squares(endog.to_numpy())
        counterpart = plain if refit.family is None else refit.family.counterpart(params, float(refit.scale[0]))
        results = _fitted(counterpart, str(endog.name), exog)
        _share_covariance(fit, getattr(results, "_results", results))
    _check_agreement(results, params, errors, exog.to_numpy())
    kind = "conditional" if fit.pvalue_kind == "selective" else fit.pvalue_kind
    getattr(results, "_results", results).pvalue_kind = kind
    if kind == "conditional":
        warn(_CONDITIONAL)
    return results


def _check(fit: SelectedFit, place: int) -> None:
    refit = fit.plain
    if refit.smooth is not None:
        raise no_counterpart("these penalised curves", "Give the model a whole number for df=, which has no penalty.")
    if not refit.layout.n_columns:
        raise no_counterpart("no coefficients", "Put terms in keep() to have them fitted.")
    if fit.has_random_effects:
        check_mixed(fit)
    if refit.failure:
        raise ValueError(f"to_statsmodels() needs a fit that converged. {refit.failure}")
    if np.isnan(refit.params.value[:, place]).any():
        raise ValueError(
            f"The rows of {fit.responses[place]!r} cannot estimate every coefficient, and statsmodels would not say "
            "which. Fit that response alone."
        )


def _fitted(counterpart: Counterpart, name: str, exog: pd.DataFrame) -> Any:
    # Statsmodels keeps the arrays that it is given, and writes to a family.
    path, values, options, fit_options, levels = copy.deepcopy(counterpart)
    if values.ndim == 2:
        endog = pd.DataFrame(values, exog.index, [name, f"not {name}"])
    else:
        endog = pd.Series(
            values if levels is None else pd.Categorical.from_codes(values, levels), exog.index, name=name
        )
    module, _, model = path.rpartition(".")
    return getattr(from_statsmodels(module), model)(endog, exog, **options).fit(**fit_options)


def _share_covariance(fit: SelectedFit, results: Any) -> None:
    """Give the results this fit's sandwich, in the attributes where statsmodels keeps its own.

    It has no "HC" and no jackknife over clusters, and its GLM takes every other name for "HC0".
    """
    refit, cov_type = fit.plain, fit.problem.cov_type
    results.use_t = bool(np.isfinite(refit.covariance.df))
    if not refit.is_robust:
        return
    results.cov_params_default, results.cov_type = refit.params_covariance(None), cov_type
    results.cov_kwds = {"description": f"Standard errors are those of hdinfer's cov_type={cov_type!r}."}
    if fit.sample.relations is not None:
        results.df_resid_inference, results.cov_kwds["groups"] = refit.covariance.df, np.array(fit.sample.rows.units)


def _check_agreement(results: Any, params: Array, errors: Array, columns: Array) -> None:
    theirs = np.ravel(results.params, order="F")[: len(params)]
    sizes = np.resize(np.abs(columns).max(axis=0), len(params))
    rounding = NEGLIGIBLE * np.abs(params * sizes).max() / sizes
    has_full_rank = results.df_resid == len(columns) - len(params)
    if not has_full_rank or not (np.abs(theirs - params) <= _OF_ERROR * errors + rounding).all():
        raise ValueError(
            "Statsmodels did not reach this fit's estimates. It loses digits where terms lie far from zero or differ "
            "widely in size, so centre and rescale those; and round any times that are tied but for rounding."
        )
