"""What the beamformer estimates of some terms together (Zhang and Oftadeh 2021, sections 2.1 and 2.2)."""

from typing import NamedTuple

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.effects import INTERCEPT, Layout
from hdinfer.problem import Problem
from hdinfer.selection.cofactors import whitened
from hdinfer.selection.stepwise.beamforming import RowCovariance


class Filtered(NamedTuple):
    """For the columns X of `layout`, in the user's units."""

    layout: Layout
    #: (X'C^-1 X)^-1 X'C^-1 Y.
    coefficients: Array
    #: (X'C^-1 X)^-1.
    power: Array


def filtered(problem: Problem, terms: tuple[int, ...], covariance: RowCovariance) -> Filtered:
    """Each column's filter passes that column, nulls the others, and lets through as little else as it can."""
    sample = problem.sample
    layout = problem.layout(sample.candidates.values(terms))
    basis, responses = layout.basis, sample.endog - sample.levels
    if sample.relations is not None:
        rows = whitened(problem)
        basis, responses = rows.whiten(basis), rows.responses
    weighted, to_user = covariance.solve(basis), layout.to_user()
    root = to_user @ np.linalg.inv(basis.T @ weighted)
    coefficients = root @ (weighted.T @ responses)
    coefficients[layout.owners == INTERCEPT] += sample.levels
    return Filtered(layout, coefficients, root @ to_user.T)
