"""How well a refit describes its rows: information criteria, and shares of what is explained."""

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.design.sample import Sample, total_offset
from hdinfer.families.base import Family
from hdinfer.families.newton import solve_glm
from hdinfer.fitting.refit import Likelihood, Refit

INFORMATION_CRITERIA = ("aic", "aicc", "bic", "hqic", "qaic")


def information_criterion(refit: Refit, name: str, extra: float, scale: float | None) -> Array:
    """Per response, with `extra` parameters beside the coefficients. Only "qaic" has a `scale`."""
    family, likelihood, count = refit.family, refit.likelihood, _n_coefficients(refit) + extra
    if family is None:
        assert likelihood.variances is not None
        n_rows = _n_rows(refit)
        misfit = np.array([Likelihood.normal(*own).misfit for own in zip(likelihood.variances, n_rows, strict=True)])
    else:
        n_rows, misfit = np.array([family.n_informative]), np.array([-2 * likelihood.llf])
    if scale is not None:
        if family is None or not family.can_be_overdispersed:
            raise ValueError('"qaic" is for binomial, Poisson and negative binomial responses. Use "aic".')
        misfit = misfit / scale
    with np.errstate(divide="ignore"):
        prices = {"aicc": 2 * n_rows / np.maximum(n_rows - count - 1, 0), "bic": np.log(n_rows)}
        prices["hqic"] = 2 * np.log(np.log(n_rows))
    return misfit + count * prices.get(name, 2.0)


def residual_squares(refit: Refit, sample: Sample) -> Array:
    """Per response, over the rows that it has."""
    return _weights(sample) @ np.nan_to_num(refit.residuals) ** 2


def explained_share(refit: Refit, sample: Sample, *, adjusted: bool) -> Array:
    """R-squared per response, of what any offset leaves. Without a constant it is the uncentred one."""
    responses = sample.endog - total_offset(sample.side, sample.n_rows)[:, None]
    has_constant = round(refit.edf.sum() - refit.df_model)
    weights = _weights(sample)[:, None] * ~np.isnan(responses)
    if has_constant:
        responses = responses - np.nanmedian(responses, axis=0)
        responses -= np.nansum(weights * responses, axis=0) / weights.sum(axis=0)
    total = np.nansum(weights * responses**2, axis=0)
    left = residual_squares(refit, sample) / np.where(total > 0, total, np.nan)
    if adjusted:
        left *= (_n_rows(refit) - has_constant) / (_n_rows(refit) - _n_coefficients(refit))
    return 1 - left


def likelihood_share(refit: Refit, family: Family, *, is_mcfadden: bool) -> float:
    """McFadden's pseudo R-squared, or Cox and Snell's, against a constant beside the same offset."""
    n_rows, scale = family.sample.n_rows, max(float(refit.scale[0]), TINY)
    null, _ = solve_glm(family, family.sample.estimable(np.full((n_rows, 1), n_rows**-0.5)))
    own, of_null = family.nested_log_likelihoods(refit.likelihood.deviance, null.deviance, scale)
    return 1 - own / of_null if is_mcfadden else 1 - float(np.exp(2 * (of_null - own) / n_rows))


def _weights(sample: Sample) -> Array:
    return sample.side.get("weights", np.ones(sample.n_rows))


def _n_rows(refit: Refit) -> Array:
    return np.sum(~np.isnan(refit.residuals), axis=0)


def _n_coefficients(refit: Refit) -> Array | float:
    """With a penalty, their effective number. A response with gaps may lack a level, and so a coefficient."""
    if not refit.mixed:
        return refit.n_predictors * float(refit.edf.sum())
    assert refit.smooth is None
    return np.array([fit.columns.shape[1] for fit in refit.mixed])
