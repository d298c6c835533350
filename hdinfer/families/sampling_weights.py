"""Sampling weights say how many others a row stands for. They have no unit, but a likelihood takes them as information.

With weights w and squared scores s, a noise term's score has a variance in proportion to sum(w^2 s), where the
likelihood expects sum(w s). Their ratio is the weight that is worth one row (Rao and Scott's first-order correction).
It is Kish's sum(w^2) / sum(w) if the weights are unrelated to the response. Where they are related, as when all cases
and few controls were sampled, Kish's would throw most of the information away.
"""

from dataclasses import replace

import numpy as np

from hdinfer._typing import Array
from hdinfer.families.base import Family
from hdinfer.families.newton import solve_glm

#: The residual of a row that all but fits itself says nothing, and must not be blown up.
_LEAST_RESIDUAL_SHARE = 0.01


def weight_unit(family: Family, basis: Array) -> float:
    """How much of the user's weight is worth one row, by the fit on an orthonormal basis."""
    # Even this fit must not see the user's unit, since its ridge and its tolerance would depend on it.
    largest = float(family.sample.side["weights"].max())
    family = replace(family, weight_unit=largest)
    fit, ridge = solve_glm(family, basis)
    stacked = family.stacked(basis)
    whitened = stacked @ fit.information.whitening(stacked, ridge / len(basis))
    leverage = (fit.information.diagonal * np.sum(whitened**2, axis=1)).reshape(family.n_predictors, -1).mean(axis=0)
    squares = np.sum(family.score_columns(fit) ** 2, axis=1) / family.weights
    return largest * weight_of_one_row(family.weights, squares, leverage)


def weight_of_one_row(weights: Array, weighted_squares: Array, leverage: Array) -> float:
    """From each row's w s. An exact fit leaves none, and gets Kish's."""
    # Heavy rows pull the fit towards themselves, which hides just the residuals that count most.
    shares = weighted_squares / np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE)
    return float(np.average(weights, weights=shares if shares.any() else weights))
