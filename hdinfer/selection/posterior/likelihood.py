"""A family's linear form, and its true likelihood where the dispersion is fixed.

The linear form then only proposes models: it fails near separation, and wherever a term changes the rows' weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from hdinfer._linalg import TINY, extend_basis, orthonormal_basis, residualize, side_by_side
from hdinfer._typing import Array
from hdinfer.families.base import Family
from hdinfer.families.information import mix_designs
from hdinfer.families.newton import newton
from hdinfer.families.weighting import Weighting
from hdinfer.scan.linearized import Linearized
from hdinfer.selection.glm_space import GlmSpace

#: Keeps a fit finite when the kept terms separate, in rows' worth of information.
_BASE_RIDGE = 0.01
#: A Newton step that promises less deviance than this is credited without being taken.
_SETTLED = 0.3
_MAX_ITERATIONS = 30
#: A known dispersion is one estimated from this many times the rows.
_KNOWN = 100


@dataclass(frozen=True)
class Exact:
    space: GlmSpace
    #: The base, stacked and weighted; and the weighting and the linear predictor where it was linearised.
    base: Array
    weighting: Weighting
    predictor: Array

    def log_evidence(self, columns: Array) -> Array:
        """Laplace's approximation for (models, columns, rows), weighted, with standard normal coefficients."""
        n_models, n_base = len(columns), self.base.shape[1]
        weighted = np.hstack([np.broadcast_to(self.base.T, (n_models, *self.base.T.shape)), columns])
        design = mix_designs(self.weighting.inverse, weighted)
        ridge = np.repeat([_BASE_RIDGE * self.space.mild_ridge, 1.0], [n_base, columns.shape[1]])
        pull = weighted @ self.weighting.weighted(self.predictor)
        point = np.zeros(pull.shape)
        step = np.linalg.solve(weighted @ weighted.swapaxes(1, 2) + np.diag(ridge), pull[..., None])[..., 0]
        evidence, lowest, left = np.full(n_models, -np.inf), np.full(n_models, np.inf), np.arange(n_models)
        for _ in range(_MAX_ITERATIONS):
            trial = point + step
            deviance, score, information = self.space.family.evaluate((trial[:, None] @ design)[:, 0].T)
            objective = deviance + trial**2 @ ridge
            hessian = information.hessians(design) + np.diag(ridge)
            gradient = (design @ score.T[..., None])[..., 0] - ridge * trial
            onward = np.linalg.solve(hessian, gradient[..., None])[..., 0]
            promised, is_better = np.sum(onward * gradient, axis=1), objective < lowest
            evidence[left[is_better]] = -(objective - promised + np.linalg.slogdet(hessian)[1])[is_better] / 2
            point, step = np.where(is_better[:, None], (trial, onward), (point, step / 2))
            goes_on = ~is_better | (promised > _SETTLED)
            if not goes_on.any():
                break
            lowest = np.where(is_better, objective, lowest)
            left, design, point, step, lowest = (array[goes_on] for array in (left, design, point, step, lowest))
        return evidence

    def pvalues(self, terms: Sequence[int], given: Sequence[int] = ()) -> list[float]:
        """Each term's likelihood ratio given the rest, under the mild ridge that keeps it valid near separation."""
        large, pvalues = self.space.refit([*given, *terms]), []
        for term in terms:
            small = self.space.refit([other for other in large.terms if other != term])
            drop = small.fit.deviance + small.ridge_cost - large.fit.deviance - large.ridge_cost
            df = len(large.fit.coefficients) - len(small.fit.coefficients)
            pvalues.append(special.chdtrc(df, max(drop, 0.0)) if df else 1.0)
        return pvalues


def linearize_family(space: GlmSpace, base: Array, terms: Sequence[int]) -> Linearized:
    """The weighted least squares that matches the likelihood at the fit of `terms`."""
    space, n_rows = space.tuned_to(terms), len(base)
    family: Family = space.family
    added, _ = extend_basis(base, family.sample.within(side_by_side(n_rows, space.expand(terms))))
    ridge = family.separation_ridge(space.mild_ridge)
    ridges = ridge * np.repeat([_BASE_RIDGE, 1.0], [base.shape[1], added.shape[1]])
    fit = newton(family, np.hstack([base, added]) * np.sqrt(n_rows), ridge=np.tile(ridges, family.n_predictors))
    weighting, base = Weighting.at(family, fit), family.stacked(base)
    weighted_base = weighting.weighted(base)
    basis, _ = orthonormal_basis(weighted_base, TINY)
    form = partial(Linearized, space.candidates, weighting, space.basis, basis)
    working = residualize(weighting.weighted(fit.predictor) + weighting.unweighted(fit.score), basis)[:, None]
    df, length = len(base) - base.shape[1], float(np.sum(working**2))
    if not family.has_known_dispersion or family.is_overdispersed(fit):
        is_left = length > family.exact_deviance
        return form(working[:, : int(is_left)] / np.sqrt(max(length, TINY)), df)
    exact, known = Exact(space, weighted_base * np.sqrt(n_rows), weighting, fit.predictor), _KNOWN * len(base)
    return form(working / np.sqrt(length + known), df + known, exact)
