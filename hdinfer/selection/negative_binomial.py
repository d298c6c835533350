"""The negative binomial's alpha, which statsmodels' family takes as known."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from statsmodels.genmod import families

from hdinfer._typing import Array
from hdinfer.selection.likelihood import Likelihood, newton

_LOG_ALPHA_RANGE = (-14.0, 5.0)
_MAX_ROUNDS = 20


def with_estimated_alpha(likelihood: Likelihood, basis: Array) -> Likelihood:
    """The likelihood whose fit on an orthonormal `basis` has Pearson's statistic equal to its degrees of freedom.

    Unlike maximum likelihood this allows for the fitted columns, which keeps tests at their level.
    """
    columns, start = basis * np.sqrt(len(basis)), None
    for _ in range(_MAX_ROUNDS):
        fit, previous = newton(likelihood, columns, start), likelihood.family.alpha
        arguments = likelihood, fit.predictor, len(basis) - basis.shape[1]
        low, high = _LOG_ALPHA_RANGE
        if _excess(low, *arguments) <= 0:
            log_alpha = low
        else:
            log_alpha = high if _excess(high, *arguments) >= 0 else brentq(_excess, low, high, arguments)
        likelihood, start = _at(likelihood, log_alpha), fit.coefficients
        if abs(likelihood.family.alpha - previous) <= 1e-8 * previous:
            break
    return likelihood


def profile_misfit(likelihood: Likelihood, predictor: Array) -> float:
    """-2 log-likelihood at the best alpha for these means."""
    mean = np.maximum(likelihood.mean(predictor), 1e-300)

    def misfit(log_alpha: float) -> float:
        return -2 * _at(likelihood, log_alpha).family.loglike(likelihood.response, mean, likelihood.weights)

    return minimize_scalar(misfit, bounds=_LOG_ALPHA_RANGE, options={"xatol": 1e-3}).fun


def _at(likelihood: Likelihood, log_alpha: float) -> Likelihood:
    return replace(likelihood, family=families.NegativeBinomial(likelihood.family.link, alpha=np.exp(log_alpha)))


def _excess(log_alpha: float, likelihood: Likelihood, predictor: Array, df: int) -> float:
    return _at(likelihood, log_alpha).pearson(predictor) - df
