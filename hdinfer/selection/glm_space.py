"""A generalized model whose candidates enter times a basis of the index, and the criteria of its submodels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdinfer._linalg import extend_basis, row_products
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.families.base import Family, Fit
from hdinfer.families.comparison import REFIT_TOLERANCE, Refitted, comparable_misfits
from hdinfer.families.newton import newton
from hdinfer.problem import SPARE_ROWS
from hdinfer.selection.criteria import first_lowest, likelihood_criteria
from hdinfer.selection.path import screening_size

#: With fewer events, log log n would make a column's price negative.
FEWEST_COUNTED = 3


@dataclass(frozen=True)
class GlmSpace:
    family: Family
    #: The columns of the intercept and kept terms, and the index basis with the constant first.
    #: Both are orthogonal with mean square one. Constant coefficients have a basis of one column.
    base: Array
    basis: Array
    #: An orthonormal basis of the intercept and kept terms taken as linear, to spot their duplicates.
    linear_base: Array
    candidates: Candidates
    index: Array | None
    rng: np.random.Generator

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def term_width(self) -> int:
        """A candidate's columns in a fit. Whitened candidates come already multiplied by their index basis."""
        return self.width * self.candidates.n_columns

    @property
    def n_effects(self) -> int:
        """Coefficients for each column of a candidate."""
        return self.width * self.family.n_predictors

    @property
    def room(self) -> int:
        """How many unexpanded columns can be added with a refit still possible."""
        return max(self.family.n_informative - self.base.shape[1] - SPARE_ROWS, 0) // self.width

    @property
    def usual_size(self) -> int:
        return min(screening_size(len(self.base) / self.term_width), self.room // self.candidates.n_columns)

    @cached_property
    def base_fit(self) -> Fit:
        return newton(self.family, self.base)

    @cached_property
    def mild_ridge(self) -> float:
        return self.family.mild_ridge(self.base)

    def expand(self, terms: Sequence[int]) -> list[Array]:
        return [row_products(columns, self.basis) for columns in self.candidates.take(terms)]

    def refit(self, terms: Sequence[int], guess: Array | None = None) -> Refitted:
        """The unpenalised fit of some terms. `guess` is a linear predictor near it."""
        fit, columns = self.base_fit, self.base
        if len(terms):
            columns = self._columns(terms)
            start = self.family.coordinates(fit.predictor if guess is None else guess, columns)
            fit = newton(self.family, columns, start, tolerance=REFIT_TOLERANCE)
        return Refitted(tuple(terms), columns, fit, self.family, self.base.shape[1], self.mild_ridge)

    def tuned_to(self, terms: Sequence[int]) -> "GlmSpace":
        """The problem with the family's own parameters estimated for a model, since the empty one inflates them."""
        family = self.family.retuned(partial(self._columns, terms)) if len(terms) else self.family
        return self if family is self.family else replace(self, family=family)

    def criteria(self, models: Sequence[Refitted], competes: Array | bool = True) -> dict[str, Array]:
        """Any dispersion that the models share comes from one that `competes`."""
        family, n_base = self.family, self.base.shape[1]
        n_columns = np.array([model.columns.shape[1] - n_base for model in models])
        criteria_of = partial(
            likelihood_criteria,
            n_columns=family.n_predictors * n_columns,
            n_base=family.n_predictors * n_base,
            n_rows=max(family.n_informative, FEWEST_COUNTED),
            n_candidates=self.candidates.n_usable,
            width=family.n_predictors * self.term_width,
        )

        def best(misfits: Array) -> int:
            return first_lowest(np.where(competes, criteria_of(misfits)["hbic"], np.inf))

        return criteria_of(comparable_misfits(models, best))

    def _columns(self, terms: Sequence[int]) -> Array:
        root, sample = np.sqrt(len(self.base)), self.family.sample
        added, _ = extend_basis(self.base / root, sample.within(np.hstack(self.expand(terms))))
        return np.hstack([self.base, added * root])
