"""A generalized model whose candidates enter times a basis of the index, and the criteria of its submodels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.genmod import families

from hdinfer._linalg import orthonormal_basis, row_products
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.effects import Layout
from hdinfer.selection.criteria import likelihood_criteria
from hdinfer.selection.likelihood import Fit, Likelihood, newton
from hdinfer.selection.negative_binomial import profile_misfit, with_estimated_alpha
from hdinfer.selection.path import screening_size
from hdinfer.selection.stepwise import SPARE_ROWS


@dataclass(frozen=True)
class GlmProblem:
    likelihood: Likelihood
    #: The columns of the intercept and kept terms, and the index basis with the constant first.
    #: Both are orthogonal with mean square one. Constant coefficients have a basis of one column.
    base: Array
    basis: Array
    #: An orthonormal basis of the intercept and kept terms taken as linear, to spot their duplicates.
    linear_base: Array
    candidates: Candidates
    index: Array | None = None
    quasi: bool = False
    estimates_alpha: bool = False

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def room(self) -> int:
        """How many unexpanded columns can be added with a refit still possible."""
        return (len(self.base) - self.base.shape[1] - SPARE_ROWS) // self.width

    @property
    def usual_size(self) -> int:
        return min(screening_size(len(self.base) / self.width), self.room)

    @cached_property
    def base_fit(self) -> Fit:
        return newton(self.likelihood, self.base)

    @cached_property
    def basis_products(self) -> Array:
        """A row for each pair of basis columns, in the order of a lower triangle."""
        rows, columns = np.tril_indices(self.width)
        return self.basis.T[rows] * self.basis.T[columns]

    def expand(self, terms: Sequence[int]) -> list[Array]:
        return [row_products(columns, self.basis) for columns in self.candidates.take(terms)]

    def refit(self, terms: Sequence[int], guess: Array | None = None) -> tuple[Fit, Array]:
        """The unpenalised fit of some terms, and its columns. `guess` is a linear predictor near it."""
        if not len(terms):
            return self.base_fit, self.base
        columns = orthonormal_basis(np.hstack([self.base, *self.expand(terms)]))[0] * np.sqrt(len(self.base))
        start = columns.T @ (self.base_fit.predictor if guess is None else guess) / len(columns)
        return newton(self.likelihood, columns, start, tolerance=1e-9), columns

    def criteria(self, fits: Sequence[Fit]) -> dict[str, Array]:
        likelihood, (n_rows, n_base) = self.likelihood, self.base.shape
        n_columns = np.array([len(fit.coefficients) - n_base for fit in fits])

        def criteria_of(misfit: Array) -> dict[str, Array]:
            return likelihood_criteria(misfit, n_columns, n_base, n_rows, self.candidates.n_usable, self.width)

        if isinstance(likelihood.family, families.Gaussian) or not (self.quasi or likelihood.has_free_scale):
            return criteria_of(np.array([self._misfit(fit) for fit in fits]))
        # One dispersion must serve all models. It comes from the model that the Gaussian form would pick.
        deviances = np.maximum([fit.deviance for fit in fits], 1e-300)
        pilot = fits[int(np.argmin(criteria_of(n_rows * np.log(deviances))["hbic"]))]
        dispersion = likelihood.pearson(pilot.predictor) / (n_rows - len(pilot.coefficients))
        if isinstance(likelihood.family, families.Binomial) and not pilot.converged:
            dispersion = 1.0
        dispersion, constant = max(dispersion, 1e-300), 0.0
        if likelihood.has_free_scale:
            mean = likelihood.mean(pilot.predictor)
            llf = likelihood.family.loglike(likelihood.response, mean, likelihood.weights, scale=dispersion)
            constant = -2 * llf - pilot.deviance / dispersion
        return criteria_of(deviances / dispersion + constant)

    def _misfit(self, fit: Fit) -> float:
        """-2 log-likelihood, with a Gaussian variance or an unknown alpha at its best value."""
        likelihood = self.likelihood
        if isinstance(likelihood.family, families.Gaussian):
            n_rows = len(fit.predictor)
            variance = max(fit.deviance, 1e-24 * self.base_fit.deviance, 1e-300) / n_rows
            return n_rows * (np.log(2 * np.pi * variance) + 1) - np.log(likelihood.weights).sum()
        if self.estimates_alpha:
            return profile_misfit(likelihood, fit.predictor)
        return fit.deviance + self._saturated_misfit

    @cached_property
    def _saturated_misfit(self) -> float:
        likelihood = self.likelihood
        level = np.full(len(self.base), np.average(likelihood.response, weights=likelihood.weights))
        arguments = likelihood.response, level, likelihood.weights
        return -2 * likelihood.family.loglike(*arguments) - likelihood.family.deviance(*arguments)


def build_problem(
    likelihood: Likelihood, base: Layout, linear_base: Array, candidates: Candidates, quasi: bool, estimates_alpha: bool
) -> GlmProblem:
    root_n, basis = np.sqrt(candidates.n_rows), np.ones((candidates.n_rows, 1))
    if base.baseline is not None and base.index is not None:
        basis = orthonormal_basis(np.hstack([basis, base.baseline(base.index)[:, 1:]]))[0] * root_n
    if estimates_alpha:
        likelihood = with_estimated_alpha(likelihood, base.basis)
    return GlmProblem(
        likelihood, base.basis * root_n, basis, linear_base, candidates, base.index, quasi, estimates_alpha
    )
