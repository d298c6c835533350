"""The Bayes factor for adding any candidate to a model, for many models at once.

Coefficients have independent normal priors, relative to the errors' covariance, which has Jeffreys' prior. With each
column scaled by its prior spread, G = X'X + I and H = G - X'YY'X, a model's log evidence is

    (df - J) / 2 log det G - df / 2 log det H

for J orthonormal responses Y. H has the determinant of G bordered by Y, so one Cholesky factor gives both. Adding a
term multiplies each determinant by that of the term's Schur complement.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hdinfer._deferred import Block
from hdinfer._linalg import gram, inverse_triangles
from hdinfer._sizes import CACHE_VALUES, batches
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized, unit_scaling
from hdinfer.scan.null_model import NullModel
from hdinfer.selection.posterior.effect_prior import EffectPrior, with_bounded_effects
from hdinfer.selection.posterior.working import Terms, Working

#: Wider Schur complements go to LAPACK, one at a time.
_NARROW = 8


@dataclass(frozen=True)
class _Products:
    """The inner products of the terms' columns, then the responses, and a last column of zeros; given a core."""

    matrix: Array
    n_responses: int
    #: For each width, every term's own block of G, as (width, width, terms).
    own: list[Array]
    #: Which of the columns are the core's, and its log det G.
    is_core: Array
    log_determinant: float = 0.0

    def bordered(self, index: Array) -> Array:
        """Each model's columns outside the core, and then the responses."""
        responses = np.arange(-self.n_responses - 1, -1) + len(self.matrix)
        rest = index[~self.is_core[index]].reshape(len(index), -1)
        return np.hstack([rest, np.broadcast_to(responses, (len(index), self.n_responses))])

    def cholesky(self, bordered: Array) -> Array:
        side, places = len(self.matrix), bordered % len(self.matrix)
        ridge = np.diag(np.arange(bordered.shape[1], 0, -1) > self.n_responses)
        return np.linalg.cholesky(self.matrix.take(side * places[:, :, None] + places[:, None, :]) + ridge)

    def given(self, core: Array, parts: list[slice]) -> "_Products":
        """`parts` are the columns of each width."""
        factor = np.linalg.cholesky(self.matrix[np.ix_(core, core)] + np.eye(len(core)))
        whitened = inverse_triangles(factor) @ self.matrix[core]
        blocks = (whitened[:, part].reshape(len(core), len(own), -1) for part, own in zip(parts, self.own, strict=True))
        own = [own - gram(block, block) for own, block in zip(self.own, blocks, strict=True)]
        is_core, log_determinant = np.isin(np.arange(len(self.matrix)), core), 2 * np.log(factor.diagonal()).sum()
        return _Products(self.matrix - whitened.T @ whitened, self.n_responses, own, is_core, log_determinant)


class Evidence(Working):
    """The Bayes factors among a working set, from all the inner products that models of its terms need."""

    is_coherent = True

    def __init__(self, linear: Linearized, prior: EffectPrior, terms: Sequence[int] | Array) -> None:
        super().__init__(linear, terms, prior.scaled)
        self.prior, count = prior, prior.n_responses
        columns = np.hstack([self._columns[:, :-1], linear.responses, self._columns[:, -1:]])
        matrix = columns.T @ columns
        # Where the dispersion is known, rows that are not there make up the responses' length.
        matrix[-count - 1 : -1, -count - 1 : -1] = np.eye(count)
        own = [_with_identity(gram(block, block)) for _, block in self._blocks]
        self._products = self._given_core = _Products(matrix, count, own, np.zeros(len(matrix), dtype=bool))
        self._exact: dict[Terms, float] = {}

    @classmethod
    def centred(cls, linear: Linearized, model: Terms, terms: Sequence[int] | Array, *, learns: bool = True) -> Self:
        linear = with_bounded_effects(linear, model)
        return cls(linear, EffectPrior.from_model(linear, model, learns=learns), terms)

    def among(self, terms: Sequence[int] | Array) -> Self:
        return type(self)(self.linear, self.prior, terms)

    def with_core(self, core: Terms) -> Self:
        if not core:
            return self
        view, columns = copy.copy(self), self._located([core])[1][0]
        view._given_core = self._products.given(columns[columns >= 0], [part for part, _ in self._blocks])
        return view

    def log_evidence(self, models: Sequence[Terms]) -> Array:
        products, bordered = self._bordered(self._located(models)[1])
        parts, count = batches(len(models), bordered.shape[1] ** 2), self.prior.n_responses
        logs = 2 * np.vstack([np.log(np.einsum("...ii->...i", products.cholesky(bordered[part]))) for part in parts])
        log_determinants = np.array([logs[:, : logs.shape[1] - count].sum(axis=1), logs.sum(axis=1)])
        return _combined(log_determinants + products.log_determinant, self.linear.df, count)

    def exact_evidence(self, models: Sequence[Terms]) -> Array:
        if self.linear.exact is None:
            return self.log_evidence(models)
        if new := sorted(
            {model for model in models if model not in self._exact}, key=lambda model: (len(model), model)
        ):
            index = -np.sort(-self._located(new)[1], axis=1)
            parts = np.array_split(index, min(len(new), 1 + index.size * len(self._columns) // CACHE_VALUES))
            values = [
                self.linear.exact.log_evidence(self._columns.T[part[:, (part >= 0).any(axis=0)]]) for part in parts
            ]
            self._exact.update(zip(new, np.concatenate(values), strict=True))
        return np.array([self._exact[model] for model in models])

    def scan(self, models: Sequence[Terms], offsets: Array) -> Array:
        linear, index, count = self.linear, self._located(models)[1], self.prior.n_responses
        needed, place = np.unique(index, return_inverse=True)
        roots = inverse_triangles(self._products.cholesky(self._products.bordered(index)))
        null = linear.null_model(np.hstack([self.prior.columns, self._columns[:, needed], linear.responses]))
        responses = np.broadcast_to(len(needed) + np.arange(count), (len(index), count))
        bordered = np.hstack([place.reshape(index.shape), responses])
        job = _Scan(null, self.prior, linear.df, bordered, roots, offsets)
        return null.curvature.cheapest(linear.candidates).scan(job)

    def _log_factors(self, index: Array) -> Array:
        products, bordered = self._bordered(index)
        shape, rows = (self.linear.df, self.prior.n_responses), []
        for part in batches(len(index), bordered.shape[1] * len(products.matrix)):
            roots = inverse_triangles(products.cholesky(bordered[part]))
            whitened, blocks = roots @ products.matrix[bordered[part]], zip(self._blocks, products.own, strict=True)
            rows.append(np.hstack([_log_factors(whitened[..., columns], own, *shape) for (columns, _), own in blocks]))
        return np.vstack(rows)

    def _bordered(self, index: Array) -> tuple[_Products, Array]:
        """Given the core, if all of the models hold it."""
        is_core = self._given_core.is_core
        products = self._given_core if is_core[index].sum() == len(index) * is_core.sum() else self._products
        return products, products.bordered(index)


@dataclass(frozen=True)
class _Scan:
    """What `Evidence.scan` does to a block, with only what that needs, since it may run on another machine."""

    #: Its residuals are the prior's columns, and then the models' columns and the responses.
    null: NullModel
    prior: EffectPrior
    df: int
    #: Each model's positions among the latter, and its inverse factor.
    bordered: Array
    roots: Array
    offsets: Array

    def __call__(self, block: Block) -> Array:
        products, own, lengths = self.null.scan(block)
        n_prior, scaling = self.prior.columns.shape[1], unit_scaling(lengths, np.einsum("iib->ib", own))
        sizes = np.count_nonzero(scaling, axis=0)
        scaling *= self.prior.spreads(sizes, scaling * products[:n_prior])
        cross, own = (
            (products[n_prior:] * scaling).reshape(-1, scaling.size),
            _with_identity(own * scaling * scaling[:, None]),
        )
        parts = batches(len(self.bordered), self.bordered.shape[1] * scaling.size)
        whitened = (self.roots[part] @ cross[self.bordered[part]] for part in parts)
        terms = np.vstack([_log_factors(some, own, self.df, self.prior.n_responses) for some in whitened])
        terms += self.offsets[:, None]
        largest = terms.max(axis=0)
        return np.where(sizes > 0, largest + np.log(np.exp(terms - largest).sum(axis=0)), np.nan)


def _with_identity(grams: Array) -> Array:
    return grams + np.eye(len(grams))[:, :, None]


def _log_factors(whitened: Array, own: Array, df: int, n_responses: int) -> Array:
    """`whitened` has the terms' products with each model's columns and the responses: (models, rows, width x terms)."""
    width, split = len(own), whitened.shape[1] - n_responses
    whitened = whitened.reshape(*whitened.shape[:2], width, -1)
    parts = whitened[:, :split], whitened[:, split:]
    if width > _NARROW:
        explained = np.cumsum([part.transpose(0, 3, 2, 1) @ part.transpose(0, 3, 1, 2) for part in parts], axis=0)
        return _combined(np.linalg.slogdet(np.moveaxis(own, -1, 0) - explained)[1], df, n_responses)
    # Elimination on the upper triangles of both complements. No pivot is below one, except by rounding.
    rows: list[Array] = []
    log_determinants = 0.0
    for i in range(width):
        by_model, by_responses = (np.einsum("ckb,ckjb->jcb", part[:, :, i], part[:, :, i:]) for part in parts)
        plain = own[i, i:, None] - by_model
        row = np.stack([plain, plain - by_responses], axis=1)
        for done, earlier in enumerate(rows):
            row -= earlier[i - done] * earlier[i - done :]
        pivot = np.maximum(row[0], 1.0)
        log_determinants += np.log(pivot)
        if i + 1 < width:
            rows.append(row / np.sqrt(pivot))
    return _combined(np.asarray(log_determinants), df, n_responses)


def _combined(log_determinants: Array, df: int, n_responses: int) -> Array:
    return (df - n_responses) / 2 * log_determinants[0] - df / 2 * log_determinants[1]
