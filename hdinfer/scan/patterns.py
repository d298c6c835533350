"""How an effect can fall on several responses, and how much of the responses a term explains in each way.

    alone           on one response, and on the others as far as they correlate with it
    given others    on one response only, so that the others can take away the noise that they share with it
    leading         along the leading principal components
    spread          on a few responses or on all, in any direction

Two of them need the inverse of the responses' covariance. That gets an inverse Wishart prior, which acts as a ridge,
so the responses may outnumber the rows. No pattern looks at the term that is tested.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, TINY, inverse_root, inverse_triangles, project
from hdinfer._sizes import batches
from hdinfer._typing import Array

#: The prior shares of the patterns, in the order above. The two sums answer one question, and so share a third.
WEIGHTS = np.array([1 / 3, 1 / 3, 1 / 6, 1 / 6])
#: Responses beyond this share of the free rows have no Wilks' test, so as many principal components stand for them.
_RESPONSES_PER_ROW = 0.25
#: The ridges to try, for responses of length one: from nearly collinear ones to independent ones.
_RIDGES = np.geomspace(1e-8, 1e4, 97)
#: A Gram matrix whose eigenvalues span less than this gives components that are orthonormal but for rounding.
_WELL_CONDITIONED = 1e3


def n_leading(singular: Array, df: int) -> int:
    """How many principal components Wilks' test takes."""
    return min(int(np.sum(singular**2 > COLLINEAR)), max(1, int(_RESPONSES_PER_ROW * df)))


def decomposed(responses: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition. For many rows, that of the Gram matrix is several times faster."""
    if len(responses) > 2 * responses.shape[1]:
        squares, loadings = np.linalg.eigh(responses.T @ responses)
        if squares[-1] < _WELL_CONDITIONED * squares[0]:
            singular, loadings = np.sqrt(squares[::-1]), loadings[:, ::-1]
            return responses @ (loadings / singular), singular, loadings.T
    return np.linalg.svd(responses, full_matrices=False)


class Shrinkage(NamedTuple):
    """The inverse Wishart prior under which some residuals are most likely."""

    ridge: float
    df: float
    #: Responses that others determine do not count.
    n_responses: int
    #: Below one if the residuals' eigenvalues spread more than that prior expects. Evidence is discounted by it.
    trust: float

    @classmethod
    def fitted(cls, singular: Array, n_responses: int, df: int) -> "Shrinkage":
        """From the singular values of residuals on `df` rows."""
        squares = singular[singular**2 > COLLINEAR] ** 2
        if not (rank := len(squares)):
            return cls(_RIDGES[-1], 0.0, 1, 1.0)
        count = rank if rank < min(n_responses, df) else n_responses
        shares = squares / (squares + _RIDGES[:, None])
        # For each ridge, the prior's and the rows' degrees of freedom at which the likelihood is level.
        totals = df * count / shares.sum(axis=1)
        proper = np.flatnonzero(totals - df > count - 1)
        steps = (totals[proper, None] - np.arange(rank)) / 2
        likelihoods = np.sum(special.gammaln(steps) - special.gammaln(steps - max(df, count) / 2), axis=1)
        likelihoods -= df * count / 2 * np.log(_RIDGES[proper])
        likelihoods -= totals[proper] / 2 * np.log1p(squares / _RIDGES[proper, None]).sum(axis=1)
        best = proper[np.argmax(likelihoods)]
        mean = shares[best].sum() / df
        actual = 2 * (shares[best] @ shares[best] / df - mean**2) / (df + 2)
        expected = 2 * mean * (1 - mean) / (totals[best] + 2)
        return cls(_RIDGES[best], totals[best] - df, count, expected / max(actual, expected))


class Given(NamedTuple):
    """All that the patterns need of some models' columns."""

    #: The inverse factors of their Gram matrices in three metrics: the plain one, and those of the two sums.
    roots: Array
    #: What those two remove of their products with the components.
    removed: Array
    #: For each pattern of one response: the responses' slopes on the columns, and one over the length that is left.
    slopes: list[Array]
    gains: list[Array]
    #: How many columns each model has.
    sizes: Array


class Tried(NamedTuple):
    """All that they need of some terms to add. Where an axis is for models, one stands for all."""

    #: (metrics, width, width, models, terms).
    grams: Array
    #: (models, ..., width x terms): products with the components, and with each pattern's single responses.
    along: Array
    scores: list[Array]
    #: (models, terms): how many columns each has.
    sizes: Array

    def one_for_each_model(self) -> "Tried":
        """The first term is for the first model alone, and so on."""

        def turned(products: Array) -> Array:
            return products.reshape(products.shape[1], self.grams.shape[1], -1).transpose(2, 0, 1)

        return Tried(self.grams.swapaxes(3, 4), turned(self.along), list(map(turned, self.scores)), self.sizes.T)


@dataclass(frozen=True)
class Patterns:
    #: The responses' principal components, as orthonormal columns.
    components: Array
    #: On those: each response, and each one less its ridge regression on the others.
    alone: Array
    given_others: Array
    #: Each component's sum of squares, over that plus the ridge: its weight in the spread pattern.
    shares: Array
    n_leading: int
    shrinkage: Shrinkage

    @classmethod
    def of(cls, responses: Array, df: int, shrinkage: Shrinkage | None = None) -> "Patterns":
        """`responses` span `df` rows, and their noise has a length of about one."""
        vectors, singular, loadings = decomposed(responses)
        shrinkage = shrinkage or Shrinkage.fitted(singular, responses.shape[1], df)
        rank = np.count_nonzero(singular**2 > COLLINEAR)
        lengths, loadings = singular[:rank, None], loadings[:rank]
        inverse = 1 / (lengths**2 + shrinkage.ridge)
        alone, shares = lengths * loadings, (lengths**2 * inverse)[:, 0]
        return cls(vectors[:, :rank], alone, alone * inverse, shares, n_leading(singular, df), shrinkage)

    @property
    def _removed(self) -> Array:
        """How much of each component the leading and the spread pattern take out of an inner product."""
        return np.array([np.arange(len(self.shares)) < self.n_leading, self.shares])

    def given(self, grams: Array, along: Array) -> Given:
        """From the Gram matrices of some models' columns, and their products with the components.

        Every response may have its own coefficients on them. Projecting them out in the metric of the ridge is the
        same as estimating the covariance from their residuals.
        """
        # The identity lets columns be zero or dependent, and keeps an exact fit from dividing rounding by rounding.
        grams = grams + NEGLIGIBLE * np.eye(grams.shape[-1])
        removed = along * self._removed[:, None, None]
        in_metrics = np.array([grams, *(grams - removed @ along.swapaxes(1, 2))])
        roots = inverse_triangles(np.linalg.cholesky(in_metrics))
        plain, ridged = roots[::2].swapaxes(2, 3) @ roots[::2]
        alone, given_others = project(along, self.alone), project(along, self.given_others)
        slopes = [plain @ alone, ridged @ given_others]
        # What the second slopes take off a response is the ridge's matrix times the columns, which enters twice.
        twice = in_metrics[2] - removed[1] @ (along - removed[1]).swapaxes(1, 2)
        changes = -alone, twice @ slopes[1] - 2 * (given_others - project(removed[1], self.given_others))
        gains = []
        for vectors, own, change in zip((self.alone, self.given_others), slopes, changes, strict=True):
            lengths = np.einsum("rj,rj->j", vectors, vectors)
            left = lengths + np.einsum("mkj,mkj->mj", own, change)
            gains.append(np.maximum(left, NEGLIGIBLE * lengths + TINY) ** -0.5)
        return Given(roots, removed, slopes, gains, np.count_nonzero(np.einsum("mkk->mk", grams) > COLLINEAR, axis=1))

    def tried(self, grams: Array, along: Array) -> Tried:
        """From a stack of some terms' Gram matrices, and their products with the components."""
        pairs = (along[:, :, None] * along[:, None]).reshape(len(along), -1)
        in_metrics = np.array([grams, *(grams - (self._removed @ pairs).reshape(-1, *grams.shape))])
        flat = along.reshape(1, len(along), -1)
        sizes = np.count_nonzero(np.einsum("iib->ib", grams), axis=0)
        return Tried(in_metrics[:, :, :, None], flat, [self.alone.T @ flat, self.given_others.T @ flat], sizes[None])

    def unexplained(self, given: Given, tried: Tried, cross: Array) -> tuple[Array, Array]:
        """Wilks' lambda in each pattern, as (4, models, terms); and the squared length that models leave of a term.

        `cross` has the products of the models' columns with the terms': (models, columns, width x terms).
        """
        is_shared = len(tried.along) == 1
        taken = project(given.removed, tried.along[0]) if is_shared else given.removed @ tried.along
        crosses = np.concatenate([cross[None], cross - taken])
        whitened = (given.roots @ crosses).reshape(*crosses.shape[:3], tried.grams.shape[1], -1)
        schur = tried.grams - np.einsum("fmkib,fmkjb->fijmb", whitened, whitened)
        root, rank = inverse_root(schur[0], COLLINEAR, is_downdated=True)
        singles = zip(tried.scores, given.slopes, given.gains, crosses[::2], strict=True)
        wilks = [1 - _largest_share(*single, root) for single in singles]
        wilks += [_determinant_ratio(smaller, schur[0], root) for smaller in schur[1:]]
        return np.clip(wilks, NEGLIGIBLE, 1.0), np.einsum("iimb->mb", schur[0]) * (rank > 0)


def _largest_share(scores: Array, slopes: Array, gains: Array, cross: Array, root: Array) -> Array:
    """The largest squared partial correlation of each term with any response, a few models at a time."""
    width, _, count, n_terms = root.shape
    largest = np.empty((count, n_terms))
    for part in batches(count, scores[0].size):
        left = slopes[part].swapaxes(1, 2) @ cross[part]
        left -= scores[part] if len(scores) > 1 else scores
        left *= gains[part, :, None]
        if width == 1:
            largest[part] = (np.abs(left, out=left).max(axis=1) * root[0, 0, part]) ** 2
        else:
            z = np.einsum("ikmb,mjkb->mjib", root[:, :, part], left.reshape(len(left), -1, width, n_terms))
            largest[part] = np.einsum("mjib,mjib->mjb", z, z).max(axis=1)
    return largest


def _determinant_ratio(smaller: Array, whole: Array, root: Array) -> Array:
    """Of two stacks, over the columns that are independent in the second, whose inverse factor is `root`."""
    if len(root) == 1:
        return 1 - (whole[0, 0] - smaller[0, 0]) * root[0, 0] ** 2
    explained = np.einsum("ik...,jk...->ij...", np.einsum("ij...,jk...->ik...", root, whole - smaller), root)
    inverse, _ = inverse_root(np.eye(len(root))[:, :, None, None] - explained, NEGLIGIBLE)
    pivots = np.einsum("ii...->i...", inverse) ** 2
    return 1 / np.prod(np.where(pivots > 0, pivots, 1 / NEGLIGIBLE), axis=0)
