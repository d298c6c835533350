"""One support of the joint search: its ridge fit, what outsiders would gain, and what members would lose.

With the index basis P, every candidate's score is X'(P * residual) and its block of the Hessian is
(X * X)'(w * PP'). Those are two matrix products; the expanded design is never built. Several predictors count as
further columns of P. Where the information couples rows, its share is taken off one block at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, extend_basis, inverse_root, project, row_products, side_by_side
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.families.base import Fit
from hdinfer.families.information import Information
from hdinfer.families.newton import newton
from hdinfer.selection.glm_problem import RIDGE, GlmProblem
from hdinfer.selection.path import best_first

#: A ridge stops separation from freezing the search. A coefficient's variation around its level is held ten times as
#: tightly, or noise terms fit single rows with it.
_VARYING_RIDGE = 10 * RIDGE
#: A continuous response cannot separate, and needs only enough to keep its systems solvable.
_TOKEN_RIDGE = 1e-8
#: A swap must gain this share of what a term of pure noise is expected to; less is not worth another pass.
_WORTHWHILE = 0.2
_TOLERANCE = 0.1
_SHORTLIST = 40
_MAX_STORED = 2**23


@dataclass(frozen=True)
class Submodel:
    problem: GlmProblem
    #: The ridge on each column of the index basis.
    ridge: Array
    #: For least squares W never changes, so its factors are computed once if they fit in memory.
    fixed_roots: list[tuple[Array, Array]] | None
    #: Otherwise squaring the candidates is a large part of each pass, so they may be kept squared as well.
    squares: Candidates | None
    terms: tuple[int, ...]
    #: The terms' standardised columns, and the position in `terms` of each.
    raw: Array
    owners: Array
    #: The base columns, then `raw` times the index basis.
    columns: Array
    fit: Fit

    @classmethod
    def empty(cls, problem: GlmProblem) -> "Submodel":
        family, base, ridge, roots = problem.family, problem.base, _ridge(problem), None
        information = problem.base_fit.information
        n_stored = problem.candidates.n_terms * max(problem.width**2, problem.usual_size)
        if family.is_least_squares and n_stored <= _MAX_STORED:
            roots = problem.candidates.scan_by_width(_Curvature.of(problem.basis, information, ridge).roots)
        squares = None if family.is_least_squares or information.couples_rows else problem.candidates.squared()
        return cls(problem, ridge, roots, squares, (), base[:, :0], np.empty(0, dtype=np.intp), base, problem.base_fit)

    @property
    def unit(self) -> float:
        """What one column of noise is expected to take off the objective."""
        return self.problem.family.unit(self.fit.deviance)

    @cached_property
    def span(self) -> Array:
        """An orthonormal basis of the kept and selected terms, unexpanded."""
        base = self.problem.linear_base
        return np.hstack([base, extend_basis(base, self.raw)[0]]) if self.terms else base

    @cached_property
    def gains(self) -> Array:
        """Each outside candidate's score statistic, g'W^-1 g."""
        problem, candidates, width = self.problem, self.problem.candidates, self.problem.n_effects
        directions = row_products(problem.basis, self.fit.score.reshape(-1, len(problem.basis)).T).T
        curvature = _Curvature.of(problem.basis, self.fit.information, self.ridge)
        # Novelty is judged where the information is: large counts leave nearly all of it in a few rows.
        pooled, span = self.fit.information.pooled, problem.family.sample.estimable(self.span)
        inside = pooled.times(span @ pooled.whitening(span))
        gains, n_columns, novelty = self._scan(np.vstack([directions, inside.T]), curvature)
        too_wide = (n_columns > width) & (n_columns > width * (problem.room - self.raw.shape[1]))
        gains[too_wide | (novelty <= COLLINEAR)] = np.nan
        gains[list(self.terms)] = np.nan
        # A factor would otherwise beat single columns by chance alone.
        wide = np.flatnonzero(n_columns > width)
        excess = (gains[wide] - self.unit * n_columns[wide]) * np.sqrt(width / n_columns[wide])
        gains[wide] = self.unit * width + excess
        promise = (gains / np.maximum(novelty, COLLINEAR))[candidates.singles]
        if self.terms and candidates.n_columns == 1 and len(shortlist := best_first(promise, _SHORTLIST)):
            block = candidates.take_singles(shortlist)
            gains[candidates.singles[shortlist]] = self._conditional_gains(directions, curvature, block)
        return gains

    @cached_property
    def sacrifices(self) -> Array:
        """Each member's Wald statistic: what dropping it would add to the objective."""
        problem, count = self.problem, self.problem.family.n_predictors
        is_term = np.tile(np.arange(self.columns.shape[1]) >= problem.base.shape[1], count)
        coefficients, owners = self.fit.coefficients[is_term], np.tile(self.owners.repeat(problem.width), count)
        covariance = self._covariance[np.ix_(is_term, is_term)] * (owners[:, None] == owners)
        return np.bincount(owners, coefficients * np.linalg.solve(covariance, coefficients), len(self.terms))

    def exchange(
        self, leaving: Sequence[int] | Array, entrants: list[tuple[int, Array]], *, beat: "Submodel | None" = None
    ) -> "Submodel | None":
        """Drop the members at `leaving` and add the entrants; None if too large, or no better than `beat`."""
        problem, n_base = self.problem, self.problem.base.shape[1]
        stays = np.ones(len(self.terms), dtype=bool)
        stays[leaving] = False
        added = side_by_side(len(self.raw), [columns for _, columns in entrants])
        raw = np.hstack([self.raw[:, stays[self.owners]], added])
        if raw.shape[1] > problem.room:
            return None
        retained = np.concatenate([np.ones(n_base, dtype=bool), stays[self.owners].repeat(problem.width)])
        old = self.columns if stays.all() else self.columns.compress(retained, axis=1)
        columns = np.hstack([old, row_products(added, problem.basis)])
        start = np.zeros((problem.family.n_predictors, columns.shape[1]))
        start[:, : old.shape[1]] = self.fit.coefficients.reshape(len(start), len(retained))[:, retained]
        target = np.inf if beat is None else beat.fit.objective - _WORTHWHILE * problem.n_effects * beat.unit
        fit = newton(problem.family, columns, start.ravel(), self._ridges(raw.shape[1]), _TOLERANCE, target)
        if fit.objective >= target:
            return None
        terms = (*(term for term, kept in zip(self.terms, stays, strict=True) if kept), *(term for term, _ in entrants))
        widths = [*np.bincount(self.owners, minlength=len(stays))[stays], *(block.shape[1] for _, block in entrants)]
        owners = np.repeat(np.arange(len(terms)), widths)
        return replace(self, terms=terms, raw=raw, owners=owners, columns=columns, fit=fit)

    def retuned(self) -> "Submodel":
        """The same terms, with any parameter of the family's own estimated for them."""
        problem = self.problem.tuned_to(self.terms)
        if problem is self.problem:
            return self
        return replace(self, problem=problem, ridge=_ridge(problem)).exchange([], []) or self

    def _scan(self, directions: Array, curvature: "_Curvature") -> Array:
        candidates, all_roots = self.problem.candidates, self.fixed_roots
        if self.squares is not None:
            all_roots = self.squares.scan_by_width(partial(curvature.roots, squared=True))
        if all_roots is None:
            return candidates.scan(partial(_block_gains, directions, curvature))
        result, products = np.empty((3, candidates.n_terms)), candidates.scan_by_width(partial(project, directions))
        for (terms, roots), (_, part) in zip(all_roots, products, strict=True):
            result[:, terms] = _gains(roots, part, curvature.ridge)
        return result

    def _ridges(self, n_raw: int) -> Array:
        ridges = np.concatenate([np.zeros(self.problem.base.shape[1]), np.tile(self.ridge, n_raw)])
        return np.tile(ridges, self.problem.family.n_predictors)

    @cached_property
    def _design(self) -> Array:
        return self.problem.family.stacked(self.columns)

    @cached_property
    def _covariance(self) -> Array:
        return np.linalg.inv(self.fit.information.hessian(self._design, self._ridges(self.raw.shape[1])))

    def _conditional_gains(self, directions: Array, curvature: "_Curvature", block: Array) -> Array:
        """The gains with the model's own columns projected out of W.

        A block-diagonal W understates any term that the model's terms partly predict, which is just the
        kind that joint screening is meant to find. The exact form is affordable for a shortlist,
        chosen by the gain over the share of a candidate's variance that the model leaves.
        """
        width, (n_rows, _, n_terms), size = self.problem.n_effects, block.shape, self._design.shape[1]
        weighted = self.fit.information.times(self._design).reshape(-1, n_rows, size)
        overlap = (row_products(block[:, 0], self.problem.basis).T @ weighted).swapaxes(0, 1).reshape(-1, size)
        solved = (overlap @ self._covariance).reshape(n_terms, width, -1)
        hessian = curvature.hessians(block).transpose(2, 0, 1)
        # The last term outweighs rounding, so that a copy of a member leaves no singular system.
        floor = curvature.ridge + 10 * NEGLIGIBLE * hessian.diagonal(axis1=1, axis2=2)
        hessian = hessian - solved @ overlap.reshape(solved.shape).swapaxes(1, 2) + floor[:, None] * np.eye(width)
        gradient = (directions @ block[:, 0]).T
        return np.einsum("bi,bi->b", gradient, np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0])


def _ridge(problem: GlmProblem) -> Array:
    if problem.family.has_free_scale:
        return np.full(problem.width, _TOKEN_RIDGE * problem.mild_ridge)
    return problem.mild_ridge * np.r_[RIDGE, np.full(problem.width - 1, _VARYING_RIDGE)]


@dataclass(frozen=True)
class _Curvature:
    """Gives each term its W. A column's effects run over the index basis, and within that over the predictors."""

    basis: Array
    #: A row for each pair of effects, in the order of a lower triangle.
    weights: Array
    #: One for each effect.
    ridge: Array
    coupled: Information | None

    @classmethod
    def of(cls, basis: Array, information: Information, ridge: Array) -> "_Curvature":
        count = len(information.blocks)
        functions, predictors = np.divmod(np.tril_indices(basis.shape[1] * count), count)
        weights = basis.T[functions[0]] * basis.T[functions[1]] * information.blocks[predictors[0], predictors[1]]
        return cls(basis, weights, ridge.repeat(count), information if information.couples_rows else None)

    def hessians(self, block: Array, squared: bool = False) -> Array:
        """A stack. Between two different columns of a term, only the upper half is filled."""
        (n_rows, n_own, n_terms), effects = block.shape, range(len(self.ridge))
        smaller, larger = np.minimum.outer(effects, effects), np.maximum.outer(effects, effects)
        pair = larger * (larger + 1) // 2 + smaller
        parts = np.zeros((n_own, len(effects), n_own, len(effects), n_terms))
        for j in range(n_own):
            for i in range(j + 1):
                parts[i, :, j] = (self.weights @ (block[:, i] if squared else block[:, i] * block[:, j]))[pair]
        hessian = parts.reshape(n_own * len(effects), n_own * len(effects), n_terms)
        if self.coupled is not None:
            # A basis of one column is constant.
            expanded = block if len(effects) == 1 else block[:, :, None] * self.basis[:, None, :, None]
            shared = self.coupled.coupling(expanded.reshape(n_rows, -1, n_terms))
            floor = COLLINEAR * np.einsum("iib->ib", hessian)
            hessian -= np.einsum("nib,njb->ijb", shared, shared)
            # A column that is constant within each stratum carries no information.
            is_seen = np.einsum("iib->ib", hessian) > floor
            hessian *= is_seen[:, None] & is_seen
        return hessian

    def roots(self, block: Array, squared: bool = False) -> Array:
        """The inverse Cholesky factor of each term's W, with zero rows for the columns that it lacks.

        One more row holds the pooled information on the term's first column.
        """
        hessian = self.hessians(block, squared)
        diagonal = np.einsum("iib->ib", hessian)
        length = diagonal[: len(self.ridge) // self.basis.shape[1]].sum(axis=0)
        diagonal += np.tile(self.ridge, block.shape[1])[:, None] * (diagonal > 0)
        return np.vstack([inverse_root(hessian, self.ridge.min() / 2)[0], np.broadcast_to(length, hessian[:1].shape)])


def _block_gains(directions: Array, curvature: _Curvature, block: Array) -> Array:
    return _gains(curvature.roots(block), project(directions, block), curvature.ridge)


def _gains(roots: Array, products: Array, ridge: Array) -> Array:
    """Per term: g'W^-1 g, its number of columns, and the share of a single column that lies outside the model.

    `products` holds the gradient, and then the term's products with the model's directions, whitened by W.
    """
    width, roots, length = len(ridge), roots[:-1], roots[-1, 0]
    gradient, inside = products[:width].swapaxes(0, 1).reshape(len(roots), -1), products[width:]
    whitened = np.einsum("ijb,jb->ib", roots, gradient)
    n_columns = np.count_nonzero(np.einsum("iib->ib", roots), axis=0)
    novelty = (n_columns > 0).astype(float)
    if products.shape[1] == 1:
        novelty -= np.einsum("kib,kib->b", inside, inside) / np.maximum(length, COLLINEAR * ridge[0])
    return np.array([np.einsum("ib,ib->b", whitened, whitened), n_columns, novelty])
