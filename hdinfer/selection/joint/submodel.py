"""One support of the joint search: its ridge fit, what outsiders would gain, and what members would lose.

With the index basis P, every candidate's score is X'(P * residual) and its block of the Hessian is
(X * X)'(w * PP'). Those are two matrix products; the expanded design is never built.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, extend_basis, inverse_root, project, row_products, side_by_side
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.families.base import Fit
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
        n_stored = problem.candidates.n_terms * max(problem.width**2, problem.usual_size)
        if family.is_least_squares and n_stored <= _MAX_STORED:
            weights = problem.basis_products * family.weights
            roots = problem.candidates.scan_by_width(partial(_block_roots, weights, ridge))
        squares = None if family.is_least_squares else problem.candidates.squared()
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
        problem, candidates = self.problem, self.problem.candidates
        directions = problem.basis.T * self.fit.score
        weights = problem.basis_products * self.fit.information.diagonal
        # Novelty is judged where the information is: large counts leave nearly all of it in a few rows.
        inside = self.fit.information.times(self.span @ self.fit.information.whitening(self.span))
        gains, n_columns, novelty = self._scan(np.vstack([directions, inside.T]), weights)
        too_wide = (n_columns > problem.width) & (n_columns > problem.width * (problem.room - self.raw.shape[1]))
        gains[too_wide | (novelty <= COLLINEAR)] = np.nan
        gains[list(self.terms)] = np.nan
        # A factor would otherwise beat single columns by chance alone.
        wide = np.flatnonzero(n_columns > problem.width)
        excess = (gains[wide] - self.unit * n_columns[wide]) * np.sqrt(problem.width / n_columns[wide])
        gains[wide] = self.unit * problem.width + excess
        promise = (gains / np.maximum(novelty, COLLINEAR))[candidates.singles]
        if self.terms and candidates.n_columns == 1 and len(shortlist := best_first(promise, _SHORTLIST)):
            block = candidates.take_singles(shortlist)
            gains[candidates.singles[shortlist]] = self._conditional_gains(directions, weights, block)
        return gains

    @cached_property
    def sacrifices(self) -> Array:
        """Each member's Wald statistic: what dropping it would add to the objective."""
        n_base, owners = self.problem.base.shape[1], self.owners.repeat(self.problem.width)
        coefficients = self.fit.coefficients[n_base:]
        covariance = self._covariance[n_base:, n_base:] * (owners[:, None] == owners)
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
        start = np.zeros(columns.shape[1])
        start[: old.shape[1]] = self.fit.coefficients[retained]
        target = np.inf if beat is None else beat.fit.objective - _WORTHWHILE * problem.width * beat.unit
        fit = newton(problem.family, columns, start, self._ridges(raw.shape[1]), _TOLERANCE, target)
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

    def _scan(self, directions: Array, weights: Array) -> Array:
        candidates, all_roots = self.problem.candidates, self.fixed_roots
        if self.squares is not None:
            all_roots = self.squares.scan_by_width(partial(_block_roots, weights, self.ridge, squared=True))
        if all_roots is None:
            return candidates.scan(partial(_block_gains, directions, weights, self.ridge))
        result, products = np.empty((3, candidates.n_terms)), candidates.scan_by_width(partial(project, directions))
        for (terms, roots), (_, part) in zip(all_roots, products, strict=True):
            result[:, terms] = _gains(roots, part, self.ridge)
        return result

    def _ridges(self, n_raw: int) -> Array:
        return np.concatenate([np.zeros(self.problem.base.shape[1]), np.tile(self.ridge, n_raw)])

    @cached_property
    def _covariance(self) -> Array:
        return np.linalg.inv(self.fit.information.hessian(self.columns, self._ridges(self.raw.shape[1])))

    def _conditional_gains(self, directions: Array, weights: Array, block: Array) -> Array:
        """The gains with the model's own columns projected out of W.

        A block-diagonal W understates any term that the model's terms partly predict, which is just the
        kind that joint screening is meant to find. The exact form is affordable for a shortlist,
        chosen by the gain over the share of a candidate's variance that the model leaves.
        """
        width, n_terms = self.problem.width, block.shape[2]
        overlap = row_products(block[:, 0], self.problem.basis).T @ self.fit.information.times(self.columns)
        solved = (overlap @ self._covariance).reshape(n_terms, width, -1)
        hessian = _hessians(weights, width, block).transpose(2, 0, 1)
        # The last term outweighs rounding, so that a copy of a member leaves no singular system.
        floor = self.ridge + 10 * NEGLIGIBLE * hessian.diagonal(axis1=1, axis2=2)
        hessian = hessian - solved @ overlap.reshape(solved.shape).swapaxes(1, 2) + floor[:, None] * np.eye(width)
        gradient = (directions @ block[:, 0]).T
        return np.einsum("bi,bi->b", gradient, np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0])


def _ridge(problem: GlmProblem) -> Array:
    if problem.family.has_free_scale:
        return np.full(problem.width, _TOKEN_RIDGE * problem.mild_ridge)
    return problem.mild_ridge * np.r_[RIDGE, np.full(problem.width - 1, _VARYING_RIDGE)]


def _hessians(weights: Array, width: int, block: Array, squared: bool = False) -> Array:
    """Each term's W, as a stack. Between two different columns of a term, only the upper half is filled."""
    _, n_own, n_terms = block.shape
    smaller, larger = (np.minimum.outer(range(width), range(width)), np.maximum.outer(range(width), range(width)))
    pair = larger * (larger + 1) // 2 + smaller
    hessian = np.empty((n_own, width, n_own, width, n_terms))
    for j in range(n_own):
        for i in range(j + 1):
            hessian[i, :, j] = (weights @ (block[:, i] if squared else block[:, i] * block[:, j]))[pair]
    return hessian.reshape(n_own * width, n_own * width, n_terms)


def _block_roots(weights: Array, ridge: Array, block: Array, squared: bool = False) -> Array:
    """The inverse Cholesky factor of each term's W, with zero rows for the columns that it lacks."""
    hessian = _hessians(weights, len(ridge), block, squared)
    diagonal = np.einsum("iib->ib", hessian)
    diagonal += np.tile(ridge, block.shape[1])[:, None] * (diagonal > 0)
    return inverse_root(hessian, ridge.min() / 2)[0]


def _block_gains(directions: Array, weights: Array, ridge: Array, block: Array) -> Array:
    return _gains(_block_roots(weights, ridge, block), project(directions, block), ridge)


def _gains(roots: Array, products: Array, ridge: Array) -> Array:
    """Per term: g'W^-1 g, its number of columns, and the share of a single column that lies outside the model.

    `products` holds the gradient, and then the term's products with the model's directions, whitened by W.
    """
    width = len(ridge)
    gradient, inside = products[:width].swapaxes(0, 1).reshape(len(roots), -1), products[width:]
    whitened = np.einsum("ijb,jb->ib", roots, gradient)
    n_columns = np.count_nonzero(np.einsum("iib->ib", roots), axis=0)
    novelty = (n_columns > 0).astype(float)
    if products.shape[1] == 1:
        inverse_length = roots[0, 0] ** 2 / np.maximum(1 - ridge[0] * roots[0, 0] ** 2, COLLINEAR)
        novelty -= np.einsum("kib,kib->b", inside, inside) * inverse_length
    return np.array([np.einsum("ib,ib->b", whitened, whitened), n_columns, novelty])
