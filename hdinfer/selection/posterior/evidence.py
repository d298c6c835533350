"""The Bayes factor for adding any candidate to a model, for many models at once.

Coefficients have independent normal priors, relative to the errors' covariance, which has Jeffreys' prior. With each
column scaled by its prior spread, G = X'X + I and H = G - X'YY'X, a model's log evidence is

    (df - J) / 2 log det G - df / 2 log det H

for J orthonormal responses Y. Adding a term multiplies each determinant by that of the term's Schur complement.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, ROUNDED_FIT, TINY, gram, project, side_by_side
from hdinfer._sizes import CACHE_VALUES
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized, unit_scaling
from hdinfer.scan.null_model import NullModel
from hdinfer.scan.pattern_factors import detectable_variance
from hdinfer.selection.posterior.working import Terms, Working

#: Terms that correlate this much may be each other's proxies, with effects as large, and may share a finding.
MIN_CORRELATION = 0.5
#: Beyond this prior variance, rounding in G outweighs the identity.
_MAX_VARIANCE = 1e11
#: The largest squared effect, in units of the noise, that leaves room below that.
_MAX_EFFECT = _MAX_VARIANCE / 10
#: Wider Schur complements go to LAPACK, one at a time.
_NARROW = 8


@dataclass(frozen=True)
class Prior:
    """The size of effect to expect of each term: one that can just be found, or that of a member it resembles."""

    #: The columns of the best model so far, a 0/1 row over them for each member, and the members' squared effects.
    columns: Array
    members: Array
    effects: Array
    n_responses: int

    @classmethod
    def from_model(cls, linear: Linearized, terms: Terms) -> "Prior":
        taken, responses = linear.take(terms), linear.responses
        columns, n_responses = side_by_side(len(responses), taken), responses.shape[1]
        members = np.repeat(np.eye(len(terms)), [part.shape[1] for part in taken], axis=1)
        coefficients = np.linalg.lstsq(columns, responses, rcond=np.sqrt(NEGLIGIBLE))[0]
        errors = (1 + NEGLIGIBLE) * np.eye(n_responses) - responses.T @ columns @ coefficients
        squares = np.sum(coefficients * np.linalg.solve(errors, coefficients.T).T, axis=1)
        effects = members @ squares * (linear.df - columns.shape[1]) / (members.sum(axis=1) * n_responses)
        return cls(columns, members, effects, n_responses)

    def spreads(self, sizes: Array, along: Array) -> Array:
        """The prior spread of each term's coefficients, from its squared length and its products with `columns`."""
        variance = detectable_variance(np.maximum(sizes, 1) * self.n_responses)
        overlap = self.members @ np.sum(along**2, axis=1)
        shares = np.minimum(overlap / np.maximum(np.minimum.outer(self.members.sum(axis=1), sizes), TINY), 1)
        inherited = np.max(shares * (shares >= MIN_CORRELATION**2) * self.effects[:, None], axis=0, initial=0.0)
        return np.sqrt(np.minimum(np.maximum(variance, inherited), _MAX_VARIANCE))

    def scaled(self, block: Array) -> Array:
        return block * self.spreads(np.einsum("nib,nib->b", block, block), project(self.columns.T, block))


def _with_bounded_effects(linear: Linearized, terms: Terms) -> Linearized:
    """Take off the responses most of any term's effect that is too large for G and H to keep the others' digits.

    The term stays beyond doubt, and every model that holds it has the residuals that it had.
    """
    if not terms or linear.exact is not None:
        return linear
    taken = linear.take(terms)
    columns = np.hstack(taken)
    coefficients = np.linalg.lstsq(columns, linear.responses, rcond=np.sqrt(NEGLIGIBLE))[0]
    residuals = linear.responses - columns @ coefficients
    _, lengths, directions = np.linalg.svd(residuals, full_matrices=False)
    is_noisy = lengths**2 > ROUNDED_FIT
    squares = linear.df * np.sum((coefficients @ directions[is_noisy].T / lengths[is_noisy]) ** 2, axis=1)
    owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in taken])
    excess = np.bincount(owners, squares)[owners] / _MAX_EFFECT
    if excess.max() <= 1:
        return linear
    responses = residuals + columns @ (coefficients / np.sqrt(np.maximum(excess, 1))[:, None])
    return replace(linear, responses=np.linalg.qr(responses)[0])


class Evidence(Working):
    """The Bayes factors among a working set, from all the inner products that models of its terms need."""

    is_coherent = True

    def __init__(self, linear: Linearized, prior: Prior, terms: Sequence[int] | Array) -> None:
        super().__init__(linear, terms, prior.scaled)
        self.prior, along = prior, linear.responses.T @ self._columns
        self._own = [_own_products(gram(block, block), project(linear.responses.T, block)) for _, block in self._blocks]
        self._products = _with_and_without(self._columns.T @ self._columns, along, along)
        self._exact: dict[Terms, float] = {}

    @classmethod
    def centred(cls, linear: Linearized, model: Terms, terms: Sequence[int] | Array) -> Self:
        linear = _with_bounded_effects(linear, model)
        return cls(linear, Prior.from_model(linear, model), terms)

    def among(self, terms: Sequence[int] | Array) -> Self:
        return type(self)(self.linear, self.prior, terms)

    def log_evidence(self, models: Sequence[Terms]) -> Array:
        pivots = np.einsum("...ii->...i", self._cholesky(self._located(models)[1]))
        return _combined(2 * np.log(pivots).sum(axis=-1), self.linear.df, self.prior.n_responses)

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
        linear, index = self.linear, self._located(models)[1]
        needed, place = np.unique(index, return_inverse=True)
        roots = np.linalg.inv(self._cholesky(index))
        columns = self._columns[:, needed]
        null = linear.null_model(np.hstack([linear.responses, self.prior.columns, columns]))
        job = _Scan(
            null, self.prior, linear.df, linear.responses.T @ columns, place.reshape(index.shape), roots, offsets
        )
        return linear.candidates.scan(job)

    def _log_factors(self, index: Array) -> list[Array]:
        whitened = np.linalg.inv(self._cholesky(index)) @ self._products[:, index]
        shape, parts = (self.linear.df, self.prior.n_responses), zip(self._blocks, self._own, strict=True)
        return [_log_factors(whitened[..., part], own, *shape) for (part, _), own in parts]

    def _cholesky(self, index: Array) -> Array:
        """The factors of each model's G and H."""
        return np.linalg.cholesky(self._products[:, index[:, :, None], index[:, None, :]] + np.eye(index.shape[1]))


@dataclass(frozen=True)
class _Scan:
    """What `Evidence.scan` does to a block, with only what that needs, since it may run on another machine."""

    #: Its residuals are the responses, the prior's columns, and the models' columns.
    null: NullModel
    prior: Prior
    df: int
    #: The responses' products with the models' columns; each model's positions among those, and its inverse factors.
    along: Array
    index: Array
    roots: Array
    offsets: Array

    def __call__(self, block: Array) -> Array:
        products, own, lengths = self.null.scan(block)
        n_responses, n_prior = self.prior.n_responses, self.prior.columns.shape[1]
        scaling = unit_scaling(lengths, np.einsum("iib->ib", own))
        sizes = np.count_nonzero(scaling, axis=0)
        scaling *= self.prior.spreads(sizes, scaling * products[n_responses : n_responses + n_prior])
        along, _, cross = np.split(products * scaling, [n_responses, n_responses + n_prior])
        cross = _with_and_without(cross.reshape(len(cross), -1), self.along, along.reshape(n_responses, -1))
        own = _own_products(own * scaling * scaling[:, None], along)
        terms = _log_factors(self.roots @ cross[:, self.index], own, self.df, n_responses) + self.offsets[:, None]
        largest = terms.max(axis=0)
        return np.where(sizes > 0, largest + np.log(np.exp(terms - largest).sum(axis=0)), np.nan)


def _with_and_without(products: Array, left: Array, right: Array) -> Array:
    """Inner products as they are, and with the responses removed, given both sides' products with those."""
    return np.array([products, products - left.T @ right])


def _own_products(grams: Array, along: Array) -> Array:
    """Each term's own blocks of G and H, as (width, width, 2, 1, terms)."""
    plain = grams + np.eye(len(grams))[:, :, None]
    return np.stack([plain, plain - gram(along, along)], axis=2)[:, :, :, None]


def _log_factors(whitened: Array, own: Array, df: int, n_responses: int) -> Array:
    """`whitened` holds the terms' products with the models' whitened columns: (2, models, columns, width x terms)."""
    width = len(own)
    whitened = whitened.reshape(*whitened.shape[:3], width, -1)
    if width > _NARROW:
        stacked = np.moveaxis(whitened, -1, 2)
        schur = np.moveaxis(own, (0, 1), (-2, -1)) - stacked.swapaxes(-1, -2) @ stacked
        return _combined(np.linalg.slogdet(schur)[1], df, n_responses)
    # Elimination on the upper triangle. No pivot is below one, except by rounding.
    rows: list[Array] = []
    log_determinants = 0.0
    for i in range(width):
        row = own[i, i:] - np.einsum("fckb,fckjb->jfcb", whitened[:, :, :, i], whitened[:, :, :, i:])
        for done, earlier in enumerate(rows):
            row -= earlier[i - done] * earlier[i - done :]
        pivot = np.maximum(row[0], 1.0)
        log_determinants += np.log(pivot)
        if i + 1 < width:
            rows.append(row / np.sqrt(pivot))
    return _combined(np.asarray(log_determinants), df, n_responses)


def _combined(log_determinants: Array, df: int, n_responses: int) -> Array:
    return (df - n_responses) / 2 * log_determinants[0] - df / 2 * log_determinants[1]
