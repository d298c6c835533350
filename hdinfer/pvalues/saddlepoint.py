"""The one guard for outliers and rare columns: the tail of a score when the errors are not normal.

A score is a weighted sum of residuals. If few rows carry the weight, as for a rare variant, the sum inherits their
skew and outliers, and normal theory is far too bold. Its tail under draws from the observed residuals comes from the
saddlepoint approximation of Barndorff-Nielsen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from hdinfer._linalg import COLLINEAR, TINY, gram, inverse_root, project, unit_columns
from hdinfer._typing import Array
from hdinfer.pvalues.table import chi2_bounds

#: Takes what `credited_wilks` takes.
Credit: TypeAlias = Callable[[float, Array, Array], float]

#: Larger p-values are left alone: they are accurate enough, and too large to become findings.
CHECKED_BELOW = 0.01
#: The level at which residuals are tested for normality. Those that pass keep the exact F test.
_NORMALITY_LEVEL = 0.01
#: That test misses skew in few rows, or in one response of many. So it does not excuse a term that rests on fewer
#: rows than this, and on less than this share of them, which is half of what a normal column rests on.
_FEW_ROWS, _SMALL_SHARE = 10, 1 / 6
#: Sorted values are pooled into groups that grow by this factor from either end, so the extremes stay single.
_GROWTH = 1.25
#: The saddlepoint is sought within this factor of the normal one, which these halvings narrow to 0.2%.
_REACH, _HALVINGS = 100.0, 12
#: Terms whose tails are worked out together. Each takes a few thousand values.
_BATCH = 256


@dataclass(frozen=True)
class Tails:
    """What the residuals of a model without candidates say of a score's tail. It is small, because scans carry it."""

    #: Orthonormal.
    residuals: Array
    look_normal: bool

    @classmethod
    def of(cls, residuals: Array) -> "Tails":
        return cls(residuals, _look_normal(residuals))

    def named(self, test: str) -> str:
        return test if self.look_normal else f"saddlepoint {test}"

    def credited_wilks(
        self, wilks: Array, rank: Array, columns: Callable[[Array], Array], *, alone: bool = False
    ) -> Array:
        """Each term's Wilks' lambda, raised to the one that would be as unlikely for normal errors.

        `columns` gives some of the terms as a block, with the base removed. A term that is tested `alone` may be a huge
        effect, which is itself what makes the residuals look odd. Unless it is rare, they are then judged without it.
        """
        n_rows, n_responses = self.residuals.shape
        statistic = -n_rows * np.log(np.maximum(wilks, TINY))
        checked = np.flatnonzero(statistic > chi2_bounds(CHECKED_BELOW, rank, n_responses))
        credited = wilks.copy()
        for start in range(0, len(checked), _BATCH):
            batch = checked[start : start + _BATCH]
            credited[batch] = np.maximum(wilks[batch], self._wilks_as_if_normal(columns(batch), alone))
        return credited

    def _wilks_as_if_normal(self, columns: Array, alone: bool) -> Array:
        """Zero for a term that needs no change. Only the leading canonical correlation falls: outliers gather there."""
        n_rows, wilks = len(columns), np.zeros(columns.shape[2])
        terms, responses, correlations = _leading_pairs(columns, self.residuals)
        is_rare = np.sum(np.square(terms * terms), axis=0) * min(_FEW_ROWS, _SMALL_SHARE * n_rows) > 1
        # The share of the residuals' spread that is left once the term is out. A rare term could fit an outlier.
        doubted, left = is_rare | (not self.look_normal), np.ones(len(is_rare))
        if alone and (is_fitted := doubted & ~is_rare).any():
            left = np.sqrt(np.maximum(1 - is_fitted * correlations[:, 0] ** 2, COLLINEAR))
            responses = (responses - is_fitted * correlations[:, 0] * terms) / left
            doubted[is_fitted] = ~_each_looks_normal(responses[:, is_fitted])
        # A residual is not really drawn twice. With no weight on the rows that lack a rare flag, that does no harm.
        terms[:, is_rare] -= np.median(terms[:, is_rare], axis=0)
        if doubted.any():
            root_n, correlations, left = np.sqrt(n_rows), correlations[doubted], left[doubted]
            errors = root_n * (responses - responses.mean(axis=0))[:, doubted]
            allowed = normal_deviates(terms[:, doubted], errors, root_n * correlations[:, 0] / left) / root_n
            correlations[:, 0] = np.minimum(correlations[:, 0], allowed / np.sqrt(1 + allowed**2 * (left < 1)))
            wilks[doubted] = np.prod(1 - correlations**2, axis=1)
        return wilks


def credited_wilks(wilks: float, directions: Array, residuals: Array) -> float:
    """`Tails.credited_wilks` for one term, from its orthonormal columns and the orthonormal residuals without it."""
    rank = np.array([directions.shape[1]])
    return Tails.of(residuals).credited_wilks(np.array([wilks]), rank, lambda _: directions[..., None]).item()


def pvalue_floor(directions: Array, residuals: Array, df_resid: float, credit: Credit) -> float:
    """For a test that pools any number of responses: the tail of its best pair, times the pairs that it looked at."""
    unit = unit_columns(residuals)
    left, _, right = np.linalg.svd(directions.T @ unit, full_matrices=False)
    term, response = directions @ left[:, :1], unit @ right[:1].T
    response /= np.linalg.norm(response)
    unexplained = 1 - np.vdot(term, response) ** 2
    if (credited := credit(unexplained, term, response)) <= unexplained:
        return 0.0
    grams = unit.T @ unit if unit.shape[1] < len(term) else unit @ unit.T
    n_looks = directions.shape[1] * np.trace(grams) ** 2 / np.vdot(grams, grams)
    return min(1.0, n_looks * special.betainc(df_resid / 2, 0.5, credited))


def _leading_pairs(columns: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """For each term, the unit vectors of it and of the residuals that agree most, and all canonical correlations."""
    grams = gram(columns, columns)
    root, _ = inverse_root(grams, COLLINEAR * np.einsum("iib->b", grams))
    directions = np.einsum("ijb,njb->nib", root, columns)
    left, correlations, right = np.linalg.svd(project(residuals.T, directions).T, full_matrices=False)
    return np.einsum("nib,bi->nb", directions, left[:, :, 0]), residuals @ right[:, 0].T, correlations


def _look_normal(residuals: Array) -> bool:
    """Jarque and Bera's test on orthonormal residuals, with one-sided kurtosis, since light tails do no harm."""
    n_rows, width = residuals.shape
    values = (residuals - residuals.mean(axis=0)) * np.sqrt(n_rows)
    squares, normal_kurtosis = np.sum(values**2, axis=1), width * (width + 2)
    skew = np.sum((squares @ values) ** 2) / (2 * (width + 2) * n_rows)
    kurtosis = n_rows * max(np.mean(squares**2) - normal_kurtosis, 0.0) ** 2 / (8 * normal_kurtosis)
    return bool(special.chdtrc(width + 1, skew + kurtosis) > _NORMALITY_LEVEL)


def _each_looks_normal(residuals: Array) -> Array:
    """`_look_normal` of each column by itself."""
    n_rows, values = len(residuals), (residuals - residuals.mean(axis=0)) * np.sqrt(len(residuals))
    squares = values * values
    skew, kurtosis = np.mean(squares * values, axis=0), np.maximum(np.mean(squares * squares, axis=0) - 3, 0.0)
    return special.chdtrc(2, n_rows * (skew**2 / 6 + kurtosis**2 / 24)) > _NORMALITY_LEVEL


def normal_deviates(weights: Array, errors: Array, sums: Array) -> Array:
    """Per column, the normal deviate whose upper tail is the chance that a weighted sum of drawn errors reaches `sums`.

    Each column of `weights` has a length of about one. Each of `errors` has mean zero, and a mean square of about one.
    """
    whole_variance = np.sum(weights**2, axis=0) * np.mean(errors**2, axis=0)
    (weights, counts), (errors, _) = _pooled(weights), _pooled(errors)
    shares = counts / counts.sum()
    products = weights[:, None] * errors
    # The variance that pooling removed returns as a normal part.
    rest = np.maximum(whole_variance - (counts @ weights**2) * (shares @ errors**2), 0.0)

    def cumulants(tilt: Array) -> tuple[Array, Array, Array]:
        """The sum's cumulant generating function, and its first two derivatives."""
        exponents = tilt * products
        largest = exponents.max(axis=1)
        tilted = shares[:, None] * np.exp(exponents - largest[:, None])
        total = tilted.sum(axis=1)
        mean = np.einsum("web,web->wb", tilted, products) / total
        variance = np.einsum("web,web,web->wb", tilted, products, products) / total - mean**2
        value = counts @ (largest + np.log(total)) + rest * tilt**2 / 2
        return value, counts @ mean + rest * tilt, counts @ variance + rest

    tilt, factor = sums, _REACH
    for _ in range(_HALVINGS):
        factor = np.sqrt(factor)
        tilt = np.where(cumulants(tilt)[1] < sums, tilt * factor, tilt / factor)
    value, _, variance = cumulants(tilt)
    rate = np.maximum(tilt * sums - value, TINY)
    root = np.sqrt(2 * rate)
    deviates = root + np.log(np.maximum(tilt**2 * variance, TINY) / (2 * rate)) / (2 * root)
    # Where one row decides, the sum is too lumpy for that formula. Chernoff's bound, exp(-rate), always holds.
    return np.maximum(np.maximum(deviates, -special.ndtri_exp(-rate)), 0.0)


def _pooled(values: Array) -> tuple[Array, Array]:
    """A few dozen values that stand for each column, and how many rows each of them stands for."""
    n_rows = len(values)
    from_end = np.floor(_GROWTH ** np.arange(np.log(n_rows / 2) / np.log(_GROWTH))).astype(int)
    edges = np.unique(np.r_[0, from_end, n_rows - from_end, n_rows])
    counts = np.diff(edges)
    return np.add.reduceat(np.sort(values, axis=0), edges[:-1]) / counts[:, None], counts
