"""The estimators of a generalized model's covariance, and the robust score test that goes with a sandwich."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, gram, inverse_root
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.design.relations import indicators
from hdinfer.design.rows import Rows
from hdinfer.families.base import Family, Fit
from hdinfer.families.information import mix
from hdinfer.problem import Problem

#: Reached by the carriers of a flag that has three or fewer; and by a row that has a column to itself.
_HIGH_LEVERAGE, _FULL_LEVERAGE = 0.3, 0.99
#: Keeps the jackknife's 1 / (1 - leverage) finite for such a row.
_LEAST_RESIDUAL_SHARE = 1e-4


@dataclass(frozen=True)
class Bread:
    """A fit with its inverse curvature, from which every covariance starts."""

    family: Family
    fit: Fit
    basis: Array
    #: T with TT' the inverse of the information on the stacked basis plus the diagonal `penalty`.
    root: Array
    df_resid: float
    penalty: Array | float = 0.0

    @cached_property
    def scale(self) -> float:
        return self.family.dispersion(self.family.pearson(self.fit), self.df_resid)


class Estimator(ABC):
    #: Whether it allows for clusters itself, so that related rows are refitted without random effects.
    is_clustered: ClassVar[bool] = False

    def on(self, rows: Rows) -> "Estimator":
        """The estimator with what it needs to know of the rows."""
        return self

    @abstractmethod
    def covariance(self, bread: Bread) -> Array: ...

    def df(self, model_df: float) -> float:
        """The degrees of freedom of t statistics."""
        return model_df


class ModelBased(Estimator):
    """The inverse curvature. With a penalty it is the Bayesian covariance."""

    def covariance(self, bread: Bread) -> Array:
        return bread.scale * bread.root @ bread.root.T


class Sandwich(Estimator):
    test_name = "robust score test"

    def covariance(self, bread: Bread) -> Array:
        influence = self.meat(bread, bread.family.stacked(bread.basis) @ bread.root) @ bread.root.T
        # A sandwich replaces the share that is due to noise, and a penalty's share stays.
        from_penalty = bread.root @ bread.root.T * np.sqrt(bread.penalty)
        return influence.T @ influence + bread.scale * from_penalty @ from_penalty.T

    def score_statistics(self, family: Family, fit: Fit, columns: Array) -> Array:
        """The generalized score statistic of each term in a block of stacked columns, from which `fit` is removed."""
        parts = self.by_unit(family.row_scores(columns.reshape(len(columns), -1), fit))
        parts = parts.reshape(len(parts), *columns.shape[1:])
        meat = gram(parts, parts)
        root, _ = inverse_root(meat, COLLINEAR * np.einsum("iib->b", meat) + TINY)
        return np.sum(np.einsum("ijb,jb->ib", root, parts.sum(axis=0)) ** 2, axis=0)

    def by_unit(self, by_row: Array) -> Array:
        """Sums within each independent unit."""
        return by_row

    @abstractmethod
    def meat(self, bread: Bread, whitened: Array) -> Array:
        """Rows whose cross-product estimates the variance of the score, for stacked columns of unit information."""


@dataclass(frozen=True)
class Heteroskedastic(Sandwich):
    kind: str

    def meat(self, bread: Bread, whitened: Array) -> Array:
        scores, levers = bread.family.row_scores(whitened, bread.fit), _levers(bread.fit, whitened)
        leverage = np.einsum("nkc,nkc->nk", levers, levers)
        directions = levers / np.sqrt(np.maximum(leverage, TINY))[..., None]
        if self.kind == "HC1":
            scores /= np.sqrt(bread.df_resid / len(scores))
        if self.kind in ("HC", "HC3"):
            excess = 1 / np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE) - 1
            scores += np.einsum("nk,nkc->nc", excess * np.einsum("nkc,nc->nk", directions, scores), directions)
        # The residual of a row that all but fits itself says nothing of its variance, so the model's is a floor.
        self_fitting = leverage > (_HIGH_LEVERAGE if self.kind == "HC" else _FULL_LEVERAGE)
        lacking = np.maximum(bread.scale * leverage - np.einsum("nkc,nc->nk", directions, scores) ** 2, 0.0)
        return np.vstack([scores, (directions * np.sqrt(lacking)[..., None])[self_fitting]])


@dataclass(frozen=True)
class Clustered(Sandwich):
    #: A sparse row for each cluster, which sums its rows.
    members: Any = None
    test_name = "cluster-robust score test"
    is_clustered = True

    def on(self, rows: Rows) -> "Clustered":
        return replace(self, members=indicators(np.asarray(rows.units)).T)

    def df(self, model_df: float) -> float:
        return self.members.shape[0] - 1

    def by_unit(self, by_row: Array) -> Array:
        return self.members @ by_row

    def meat(self, bread: Bread, whitened: Array) -> Array:
        """How far leaving out each cluster would move the fit (Mancl and DeRouen 2001).

        The plain sums are too small with few clusters, since each has pulled the fit towards itself.
        """
        levers, members = _levers(bread.fit, whitened), self.members.tocsr()
        moves, sizes = members @ bread.family.row_scores(whitened, bread.fit), np.diff(members.indptr)
        for size in np.unique(sizes[sizes > 0]) if moves.size else ():
            alike = np.flatnonzero(sizes == size)
            for clusters in (alike[part] for part in batches(len(alike), size * levers[0].size)):
                rows = members.indices[members.indptr[clusters, None] + np.arange(size)]
                _, roots, axes = np.linalg.svd(levers[rows].reshape(len(rows), -1, moves.shape[1]), full_matrices=False)
                excess = 1 / np.maximum(1 - roots**2, _LEAST_RESIDUAL_SHARE) - 1
                moves[clusters] += np.einsum(
                    "gk,gkc->gc", excess * np.einsum("gkc,gc->gk", axes, moves[clusters]), axes
                )
        return moves * np.sqrt(1 - 1 / len(moves))


#: By `cov_type`.
ESTIMATORS: dict[str, Estimator] = {
    "nonrobust": ModelBased(),
    "HC": Heteroskedastic("HC"),
    "HC0": Heteroskedastic("HC0"),
    "HC1": Heteroskedastic("HC1"),
    "HC3": Heteroskedastic("HC3"),
    "cluster": Clustered(),
}


def covariance_estimator(problem: Problem) -> Estimator:
    return ESTIMATORS[problem.cov_type].on(problem.sample.rows)


def is_mixed(problem: Problem) -> bool:
    """Whether the problem's refits are mixed models."""
    return problem.sample.relations is not None and not ESTIMATORS[problem.cov_type].is_clustered


def _levers(fit: Fit, whitened: Array) -> Array:
    """(rows, predictors, columns): the orthogonal ways in which a row moves the fit. Squared lengths are leverages."""
    _, inverse = fit.information.roots()
    levers = mix(inverse, fit.information.times(whitened)).reshape(*inverse.shape[1:], whitened.shape[1]).swapaxes(0, 1)
    return np.linalg.eigh(levers @ levers.swapaxes(1, 2))[1].swapaxes(1, 2) @ levers
