"""Choose a smoothing parameter for each penalty, from a quadratic form of the data's misfit.

Given the other terms, a term's data reduces to independent components, which a smoothing parameter shrinks by
known shares. So each criterion is scanned over its whole range, and no local optimum can trap it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._typing import Array

#: Logarithms of the smoothing parameters to scan, relative to the one that halves the best-known component.
_LOG_GRID = np.arange(7.0, -30.0, -0.5)
#: Sweeps end once no term's degrees of freedom move by more than this. Late ones take half steps, or two terms that
#: explain the same wave could hand it back and forth.
_SETTLED, _FULL_SWEEPS, _MAX_SWEEPS = 0.02, 5, 20
#: The first sweep starts with about this share of each term's columns shrunk away.
_FIRST_SHRUNK = 0.8
#: What a degree of freedom costs in Mallows' Cp. At the usual 2 it would too often chase noise.
_CP_COST = 2.7
#: Outside least squares, a term may have a degree of freedom for each so many rows' worth of information; by Cp, half.
_WORTH_PER_DF = 5
#: The prior density of a curve's degrees of freedom beyond a line falls as this power of them.
PRIOR_DECAY = 1.75
#: A component that is known this much worse than the best one counts as unobserved.
_UNOBSERVED = 1e-6


@dataclass(frozen=True)
class Quadratic:
    """Each response's misfit at coefficients b is total - 2 b'gradient + b'hessian b."""

    hessian: Array
    #: (columns, responses).
    gradient: Array
    #: None if the dispersion is known to be 1.
    total: Array | None
    n_rows: int
    #: How many rows of unit variance hold as much information.
    worth: float
    #: The true misfit where a likelihood was expanded, in units of its dispersion.
    deviance: float = 0.0

    def root(self, ridge: Array) -> Array:
        """T with TT' the inverse of the penalised Hessian."""
        penalized = self.hessian + np.diag(ridge)
        scale = 1 / np.sqrt(np.maximum(penalized.diagonal(), TINY))
        factor = np.linalg.cholesky(penalized * np.outer(scale, scale) + NEGLIGIBLE * np.eye(len(scale)))
        return solve_triangular(factor, np.diag(scale), lower=True, check_finite=False).T

    def solve(self, ridge: Array) -> Array:
        root = self.root(ridge)
        return root @ (root.T @ self.gradient)


@dataclass(frozen=True)
class Components:
    """A term's components, in units in which its penalty is its smoothing `parameter` times the identity."""

    parameter: float
    information: Array
    #: The others vanish on every row, and their information is rounding.
    is_seen: Array
    #: (components, responses), and each response's dispersion.
    scores: Array
    dispersion: Array
    #: How all of the model's coefficients move with each component.
    loadings: Array

    @cached_property
    def squares(self) -> Array:
        """Of the z statistics."""
        return self.scores**2 / self.dispersion / self.information[:, None]

    @cached_property
    def logs(self) -> Array:
        return np.log(self.information.max()) + _LOG_GRID

    @cached_property
    def shrunk(self) -> Array:
        """The share of each component that each smoothing parameter removes."""
        return 1 / (1 + self.information / np.exp(self.logs)[:, None])

    def df(self, log_parameter: float) -> float:
        return float(np.sum(self.information / (self.information + np.exp(log_parameter))))

    def by_reml(self, most_df: float) -> float:
        return self._minimum(self.shrunk @ self.squares.mean(axis=1) - np.log(self.shrunk).sum(axis=1), most_df)

    def by_cp(self, most_df: float) -> float:
        return self._minimum(self.shrunk**2 @ self.squares.mean(axis=1) - _CP_COST * self.shrunk.sum(axis=1), most_df)

    def by_df(self, df: float) -> float:
        """The parameter that leaves `df` degrees of freedom, or half of those that the data has if that is fewer."""
        df = min(df, self.df(np.log(_UNOBSERVED * self.information.max())) / 2)
        return float(np.interp(df, np.sum(1 - self.shrunk, axis=1), self.logs))

    def _minimum(self, criterion: Array, most_df: float) -> float:
        criterion = criterion[: max(np.count_nonzero(np.sum(1 - self.shrunk, axis=1) <= most_df), 1)]
        best = int(np.argmin(criterion))
        if best in (0, len(criterion) - 1):
            return self.logs[best]
        # The vertex of a parabola through the three lowest points.
        before, after = criterion[[best - 1, best + 1]] - criterion[best]
        return self.logs[best] + (_LOG_GRID[1] - _LOG_GRID[0]) * (before - after) / (2 * (before + after))


def choose_smoothing(first: Quadratic, penalties: Array, near: Callable[[Array], Quadratic] | None = None) -> Array:
    """The ridge: the sum of the diagonal `penalties`, which share no column, times their smoothing parameters.

    Each parameter is the smaller of those that REML and Cp prefer: REML is the steadier, but takes a fast wave of
    modest size for noise. If the misfit is not quadratic, `near` gives its expansion at the fit with a given ridge.
    """
    quadratic, diagonal = first, np.maximum(first.hessian.diagonal(), TINY)
    logs = np.log([np.quantile(diagonal[own > 0] / own[own > 0], _FIRST_SHRUNK) for own in penalties])
    # A likelihood's expansion fails for waves that rest on a few events, and would credit those without bound.
    most_df = np.inf if near is None and first.total is not None else first.worth / _WORTH_PER_DF
    for sweep in range(_MAX_SWEEPS):
        ridge = np.exp(logs) @ penalties
        quadratic = quadratic if near is None else near(ridge)
        terms = components_of(quadratic, penalties, ridge)
        best = np.array([term.by_reml(most_df) for term in terms])
        if all(abs(term.df(new) - term.df(old)) < _SETTLED for term, new, old in zip(terms, best, logs, strict=True)):
            break
        logs = best if sweep < _FULL_SWEEPS else (logs + best) / 2
    logs = np.minimum(best, [term.by_cp(most_df / 2) for term in terms])
    extra = sum(term.df(rougher) - term.df(usual) for term, rougher, usual in zip(terms, logs, best, strict=True))
    if near is not None and extra > 1:
        gain = near(np.exp(best) @ penalties).deviance - near(np.exp(logs) @ penalties).deviance
        logs = logs if gain >= _CP_COST * extra / 2 else best
    return np.exp(logs) @ penalties


def components_of(quadratic: Quadratic, penalties: Array, ridge: Array) -> list[Components]:
    root, dispersion = quadratic.root(ridge), np.ones(1)
    whitened = root.T @ quadratic.gradient
    if quadratic.total is not None:
        misfit = np.maximum(quadratic.total - np.sum(whitened**2, axis=0), NEGLIGIBLE * quadratic.total + TINY)
        dispersion = misfit / max(quadratic.n_rows - np.sum(ridge == 0), 1)
    terms = []
    for penalty in penalties:
        own = penalty > 0
        # In these units the term's penalty is a multiple of the identity.
        rows = root[own] * np.sqrt(penalty[own, None])
        precision, parameter = np.linalg.inv(rows @ rows.T), np.mean(ridge[own] / penalty[own])
        eigenvalues, vectors = np.linalg.eigh(precision)
        score = vectors.T @ precision @ (rows @ whitened)
        rounding = NEGLIGIBLE * max(eigenvalues[-1], np.max(quadratic.hessian.diagonal()[own] / penalty[own]))
        information = np.maximum(eigenvalues - parameter, rounding)
        is_seen, loadings = information > rounding, root @ (rows.T @ vectors * eigenvalues)
        terms.append(Components(parameter, information, is_seen, score * is_seen[:, None], dispersion, loadings))
    return terms
