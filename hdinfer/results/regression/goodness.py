"""Measures of fit, each for the models that have it."""

import numbers

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice, check_nonnegative
from hdinfer._typing import Array
from hdinfer.inference import goodness
from hdinfer.results.selected_fit import SelectedFit

_OWN_PENALTIES = "Responses with gaps each have a penalty of their own, and so no {}. Fit with a whole number for df=."
_NO_SHARE = "A mixed model has no one {}. row_variance has each source's share of the unexplained variance."


def info_criteria(fit: SelectedFit, crit: str, dk_params: float, scale: float | None) -> float | pd.Series:
    name = check_choice("crit", crit.lower() if isinstance(crit, str) else crit, goodness.INFORMATION_CRITERIA)
    extra = check_nonnegative("dk_params", dk_params)
    if name != "qaic" and scale is not None:
        raise ValueError('scale= applies only to "qaic". Leave it out.')
    if name == "qaic" and not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
        raise ValueError(
            f'"qaic" needs scale=, one positive dispersion for all models that it compares; got {scale!r}.'
        )
    if fit.has_random_effects:
        raise ValueError(
            "The llf of a mixed model is restricted or approximate, so info_criteria() would not compare sets of "
            "terms. Use aic or bic, which do."
        )
    if fit.plain.mixed and fit.plain.smooth:
        raise ValueError(_OWN_PENALTIES.format("info_criteria()"))
    return _per_response(fit, goodness.information_criterion(fit.plain, name, extra, scale), name)


def rsquared(fit: SelectedFit, *, adjusted: bool) -> float | pd.Series:
    refit, name = fit.plain, "rsquared_adj" if adjusted else "rsquared"
    if fit.has_random_effects:
        raise AttributeError(_NO_SHARE.format(name))
    if refit.family is not None:
        refit.family.check_sums_of_squares(name)
    if adjusted and refit.mixed and refit.smooth:
        raise AttributeError(_OWN_PENALTIES.format(name))
    return _per_response(fit, goodness.explained_share(refit, fit.sample, adjusted=adjusted), name)


def pseudo_rsquared(fit: SelectedFit, kind: str) -> float:
    spelt = str(kind).lower()
    short = "mcf" if spelt.startswith("mcf") else "cs" if spelt.startswith("cox") or spelt == "lr" else spelt
    is_mcfadden = check_choice("kind", short, ("cs", "mcf")) == "mcf"
    if fit.has_random_effects:
        raise ValueError(_NO_SHARE.format("pseudo_rsquared()"))
    if fit.plain.family is None:
        raise ValueError("pseudo_rsquared() is for the generalized models. This one is least squares: use rsquared.")
    return goodness.likelihood_share(fit.plain, fit.plain.family, is_mcfadden=is_mcfadden)


def deviance(fit: SelectedFit) -> float | pd.Series:
    if fit.plain.family is not None:
        return fit.plain.likelihood.deviance
    return _per_response(fit, goodness.residual_squares(fit.plain, fit.sample), "deviance")


def _per_response(fit: SelectedFit, values: Array, name: str) -> float | pd.Series:
    return float(values[0]) if len(values) == 1 else pd.Series(values, fit.responses, name=name)
