"""One support of the joint search: its ridge fit, what outsiders would gain, and what members would lose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, extend_basis, row_products, side_by_side
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.design.candidates import WorkingSet
from hdinfer.design.many_levels import solve_hessian
from hdinfer.families.base import Fit
from hdinfer.families.newton import newton
from hdinfer.scan.curvature import Curvature
from hdinfer.selection.glm_space import GlmSpace
from hdinfer.selection.joint.gains import Probe

#: A ridge stops separation from freezing the search. A coefficient's variation around its level is held ten times as
#: tightly, or noise terms fit single rows with it.
_TIGHTER = 10
#: A continuous response cannot separate, and needs only enough to keep its systems solvable.
_TOKEN_RIDGE = 1e-8
#: A swap must gain this share of what a term of pure noise is expected to; less is not worth another pass.
_WORTHWHILE = 0.2
#: Fits need only be exact enough to judge that.
_TOLERANCE = 0.1
#: This share of a term's own information outweighs rounding, so that a copy of a member leaves no singular system.
_JITTER = 10 * NEGLIGIBLE
#: So many of the most promising terms have their gains computed with the model's columns projected out.
SHORTLIST = 40


class Entrant(NamedTuple):
    term: int
    columns: Array
    gain: float


@dataclass(frozen=True)
class Submodel:
    space: GlmSpace
    #: The ridge on each column of the index basis.
    ridge: Array
    terms: tuple[int, ...]
    #: The terms' standardised columns, and the position in `terms` of each.
    raw: Array
    owners: Array
    #: The base columns, then `raw` times the index basis.
    columns: Array
    fit: Fit

    @classmethod
    def empty(cls, space: GlmSpace) -> "Submodel":
        base = space.base
        return cls(space, _ridge(space), (), base[:, :0], np.empty(0, dtype=np.intp), base, space.base_fit)

    @property
    def unit(self) -> float:
        """What one column of noise is expected to take off the objective."""
        return self.space.family.unit(self.fit.deviance)

    @property
    def has_fixed_weights(self) -> bool:
        """Whether every model of the search has this one's information, as under least squares."""
        return self.space.family.is_least_squares

    @cached_property
    def span(self) -> Array:
        """An orthonormal basis of the kept and selected terms, unexpanded."""
        base = self.space.linear_base
        return np.hstack([base, extend_basis(base, self.raw)[0]]) if self.terms else base

    @cached_property
    def probe(self) -> Probe:
        space, information = self.space, self.fit.information
        curvature = Curvature.of(space.basis, information)
        # Novelty is judged where the information is: large counts leave nearly all of it in a few rows.
        pooled, span = information.pooled, space.family.sample.estimable(self.span)
        inside = span * self.even_root if self.even_root else pooled.times(pooled.whitened(span))
        directions = np.vstack([curvature.directions(self.fit.score[None])[0], inside.T])
        return Probe(directions, curvature, self.ridge.repeat(space.family.n_predictors), self.unit)

    def probe_since(self, earlier: "Submodel") -> Probe | None:
        """The probe with only the directions that have come and gone since an earlier model, if that saves work."""
        has_left = np.array([term not in self.terms for term in earlier.terms], dtype=bool)
        n_stayed, n_base = len(has_left) - int(has_left.sum()), self.space.linear_base.shape[1]
        is_plain = all(
            model.even_root and len(model.terms) == model.raw.shape[1] == model.span.shape[1] - n_base
            for model in (earlier, self)
        )
        if not is_plain or n_stayed < has_left.sum() or not set(self.terms[:n_stayed]) <= set(earlier.terms):
            return None
        left, is_apart = extend_basis(self.span[:, : n_base + n_stayed], earlier.raw[:, has_left])
        changes = self.even_root * np.hstack([self.span[:, n_base + n_stayed :], left])
        directions = np.vstack([self.probe.directions[: self.space.n_effects], changes.T])
        return replace(self.probe, directions=directions, n_left=left.shape[1]) if is_apart.all() else None

    @cached_property
    def even_root(self) -> float:
        """The root of each row's information, for least squares with equal weights; otherwise zero."""
        diagonal = self.fit.information.diagonal
        return float(np.sqrt(diagonal[0])) if self.has_fixed_weights and not np.ptp(diagonal) else 0.0

    def gains(self, working: WorkingSet, statistics: Array) -> Array:
        """Some terms' score statistics, from what the probe found of them; NaN for those that cannot enter."""
        space, candidates, width = self.space, working.candidates, self.space.n_effects
        gains, n_columns, novelty = statistics
        too_wide = (n_columns > width) & (n_columns > width * (space.room - self.raw.shape[1]))
        gains[too_wide | (novelty <= COLLINEAR)] = np.nan
        gains[working.places_of(self.terms)] = np.nan
        # A factor would otherwise beat single columns by chance alone.
        wide = np.flatnonzero(n_columns > width)
        excess = (gains[wide] - self.unit * n_columns[wide]) * np.sqrt(width / n_columns[wide])
        gains[wide] = self.unit * width + excess
        promise = (gains / np.maximum(novelty, COLLINEAR))[candidates.singles]
        if self.terms and candidates.n_columns == 1 and len(shortlist := best_first(promise, SHORTLIST)):
            block = candidates.take_singles(shortlist)
            gains[candidates.singles[shortlist]] = self._conditional_gains(block)
        return gains

    @cached_property
    def sacrifices(self) -> Array:
        """Each member's Wald statistic: what dropping it would add to the objective."""
        space, count = self.space, self.space.family.n_predictors
        is_term = np.tile(np.arange(self.columns.shape[1]) >= space.base.shape[1], count)
        coefficients, owners = self.fit.coefficients[is_term], np.tile(self.owners.repeat(space.width), count)
        if len(owners) == len(self.terms):
            return coefficients**2 / self._covariance.diagonal()[is_term]
        covariance = self._covariance[np.ix_(is_term, is_term)] * (owners[:, None] == owners)
        return np.bincount(owners, coefficients * np.linalg.solve(covariance, coefficients), len(self.terms))

    def exchange(
        self, leaving: Sequence[int] | Array, entrants: list[Entrant], *, beat: "Submodel | None" = None
    ) -> "Submodel | None":
        """Drop the members at `leaving` and add the entrants; None if too large, or no better than `beat`."""
        space, n_base = self.space, self.space.base.shape[1]
        stays = np.ones(len(self.terms), dtype=bool)
        stays[leaving] = False
        added = side_by_side(len(self.raw), [entrant.columns for entrant in entrants])
        raw = np.hstack([self.raw[:, stays[self.owners]], added])
        if raw.shape[1] > space.room:
            return None
        retained = np.concatenate([np.ones(n_base, dtype=bool), stays[self.owners].repeat(space.width)])
        old = self.columns if stays.all() else self.columns.compress(retained, axis=1)
        columns = np.hstack([old, row_products(added, space.basis)])
        start = np.zeros((space.family.n_predictors, columns.shape[1]))
        start[:, : old.shape[1]] = self.fit.coefficients.reshape(len(start), len(retained))[:, retained]
        target = np.inf if beat is None else beat.fit.objective - _WORTHWHILE * space.n_effects * beat.unit
        fit = newton(space.family, columns, start.ravel(), self._ridges(raw.shape[1]), _TOLERANCE, target)
        if fit.objective >= target:
            return None
        terms = (*(term for term, kept in zip(self.terms, stays, strict=True) if kept), *(e.term for e in entrants))
        widths = [*np.bincount(self.owners, minlength=len(stays))[stays], *(e.columns.shape[1] for e in entrants)]
        owners = np.repeat(np.arange(len(terms)), widths)
        return replace(self, terms=terms, raw=raw, owners=owners, columns=columns, fit=fit)

    def retuned(self) -> "Submodel":
        """The same terms, with any parameter of the family's own estimated for them."""
        space = self.space.tuned_to(self.terms)
        if space is self.space:
            return self
        return replace(self, space=space, ridge=_ridge(space)).exchange([], []) or self

    def _ridges(self, n_raw: int) -> Array:
        ridges = np.concatenate([np.zeros(self.space.base.shape[1]), np.tile(self.ridge, n_raw)])
        return np.tile(ridges, self.space.family.n_predictors)

    def _weighted_design(self) -> Array:
        """W times the stacked columns, as (predictors, rows, coefficients). Most of the stack is zeros."""
        information = self.fit.information
        if len(information.blocks) == 1:
            return information.times(self.columns)[None]
        products = np.multiply(information.blocks.swapaxes(1, 2)[..., None], self.columns[:, None], order="C")
        return products.reshape(len(products), len(self.columns), -1)

    @cached_property
    def _covariance(self) -> Array:
        hessian = self.fit.hessian
        if hessian is None:
            ridges = self._ridges(self.raw.shape[1])
            hessian = self.fit.information.repeated_hessian(self.columns, self.space.family.n_predictors, ridges)
        return solve_hessian(hessian, np.eye(len(hessian)))

    def _conditional_gains(self, block: Array) -> Array:
        """The gains with the model's own columns projected out of W.

        A block-diagonal W understates any term that the model's terms partly predict, which is just the
        kind that joint screening is meant to find. The exact form is affordable for a shortlist,
        chosen by the gain over the share of a candidate's variance that the model leaves.

        It is `NullModel.scan` in another order of operations. Among near-identical columns the rounding of these very
        products steers the search, so any other order would change what a default fit selects.
        """
        width, n_terms, weighted = self.space.n_effects, block.shape[2], self._weighted_design()
        size = weighted.shape[2]
        overlap = (row_products(block[:, 0], self.space.basis).T @ weighted).swapaxes(0, 1).reshape(-1, size)
        solved = (overlap @ self._covariance).reshape(n_terms, width, -1)
        hessian = self.probe.curvature.hessians(block).transpose(2, 0, 1)
        floor = self.probe.ridge + _JITTER * hessian.diagonal(axis1=1, axis2=2)
        hessian = hessian - solved @ overlap.reshape(solved.shape).swapaxes(1, 2) + floor[:, None] * np.eye(width)
        gradient = (self.probe.directions[:width] @ block[:, 0]).T
        return np.einsum("bi,bi->b", gradient, np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0])


def _ridge(space: GlmSpace) -> Array:
    level = space.family.separation_ridge(space.mild_ridge)
    return np.maximum(level * np.r_[1, np.full(space.width - 1, _TIGHTER)], _TOKEN_RIDGE * space.mild_ridge)
