"""How the groups differ in spread and skew, and so what a test must allow for besides relabelling them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdinfer._linalg import COLLINEAR
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import Transform
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.sandwich import Sandwich, members, pair_df
from hdinfer.means.skew import VARIANCE_FLOOR, Skew, skewness_moments


@dataclass(frozen=True)
class Shapes:
    variables: Candidates
    sandwich: Sandwich
    #: An orthonormal basis of the groups' differences, and what takes the nuisance out of columns.
    tested: Array
    without_nuisance: Transform
    labels: Array
    #: The group of each unit, if the units can be relabelled.
    unit_labels: Array | None

    @cached_property
    def spreads_may_differ(self) -> bool:
        """Whether the groups' squares differ more than relabelling would make them, by one standard deviation.

        That is of independent variables, so the bar is low: a false alarm costs only a little power.
        """
        ratios = self._scan(partial(_spread_ratios, self.tested, self.without_nuisance))
        return bool(ratios.mean() > 1 + np.sqrt(2 / len(ratios) / self.tested.shape[1]))

    @cached_property
    def typical_df(self) -> Array:
        """Each pair's degrees of freedom at the groups' typical variances.

        A small group whose variance falls short by chance gains both in t and in its own degrees of freedom, so those
        are held to these.
        """
        if self.unit_labels is None:
            return np.full(sum(map(len, self.sandwich.pair_lengths)), np.inf)
        return pair_df(np.bincount(self.unit_labels), np.maximum(self._variances, VARIANCE_FLOOR))

    @cached_property
    def skew(self) -> Skew:
        """Of each pair's difference, or of the one mean."""
        return self._by_pairs(np.array(self._against_best))

    @cached_property
    def unmatched_skew(self) -> Skew:
        """What is left to allow for once the groups have been relabelled.

        Groups of unequal size have a skewed difference under relabelling too. That covers as much of the data's own,
        unless the smaller group is the wider: relabelling then falls short even for normal data. Nor does it cover a
        skew that all variables share toward the other side, as they do when the larger group dominates.
        """
        if self.unit_labels is None:
            return self.skew
        sizes, best = np.bincount(self.unit_labels).astype(np.float64), self._best
        factors = np.sqrt(sizes.sum()) * (sizes**-2 - sizes[best] ** -2) / (1 / sizes + 1 / sizes[best]) ** 1.5
        if self.spreads_may_differ:
            factors *= (sizes - sizes[best]) * (self._variances - self._variances[best]) > 0
        own, factors = np.array(self._against_best), np.delete(factors, best)
        if not factors.any():
            return self.skew
        pooled = Skew.shared(self._scan(partial(_pooled_skewness, self.sandwich.fitted)))
        is_other_side = np.outer([1, -1], factors) * (pooled.below - pooled.above) > 0
        left = np.maximum(own - pooled.largest * np.abs(factors), (own - own[::-1]) * is_other_side)
        return self._by_pairs(np.maximum(left, 0.0))

    @cached_property
    def _best(self) -> int:
        """Of three or more groups, the one whose mean is known best; or else the last."""
        if len(self.sandwich.effects) == 1:
            return 1
        return int(np.argmin(self._variances / np.bincount(self._groups_of_means[1])))

    @cached_property
    def _against_best(self) -> Skew:
        """A difference is the more skewed the more one group dominates it, so these bound those of all pairs."""
        effects = np.vstack([self.sandwich.effects, np.zeros(len(self.labels))])
        weights = np.delete(effects - effects[self._best], self._best, axis=0)
        moments = self._scan(partial(_contrast_skewness, self.sandwich, weights))
        return Skew.shared(moments, is_alone=not self.labels.any())

    def _by_pairs(self, against_best: Array) -> Skew:
        above, below = np.insert(against_best, self._best, 0.0, axis=1)
        first, second = np.triu_indices(len(above), 1)
        return Skew(np.maximum(above[first], below[second]), np.maximum(below[first], above[second]))

    @cached_property
    def _variances(self) -> Array:
        """Each group's, in proportion to the others', for a typical variable."""
        fitted, labels = self._groups_of_means
        return self._scan(partial(_variance_shares, fitted, members(labels))).mean(axis=1) / np.bincount(labels)

    @property
    def _groups_of_means(self) -> tuple[Nuisance, Array]:
        """The units with their groups; or the rows, if clusters span groups."""
        if self.unit_labels is None:
            return Nuisance(self.sandwich.fitted.basis, np.arange(len(self.labels))), self.labels
        return self.sandwich.fitted, self.unit_labels

    def _scan(self, job: Transform) -> Array:
        return self.variables.scan(partial(_in_pieces, job))[..., self.variables.usable]


def _in_pieces(job: Transform, block: Array) -> Array:
    """The jobs hold a dozen arrays of their input's size."""
    return np.concatenate([job(block[..., columns]) for columns in batches(block.shape[2], 4 * len(block))], axis=-1)


def _spread_ratios(tested: Array, without_nuisance: Transform, block: Array) -> Array:
    """The squared contrasts of each variable's squares, over their mean under relabelling."""
    squares = without_nuisance(block[:, 0]) ** 2
    squares -= squares.mean(axis=0)
    variances = np.einsum("nb,nb->b", squares, squares) / (len(squares) - 1)
    return np.mean((tested.T @ squares) ** 2, axis=0) / np.maximum(variances, VARIANCE_FLOOR)


def _variance_shares(fitted: Nuisance, groups: list[Array | slice], block: Array) -> Array:
    means = fitted.unit_means(fitted.adjusted(fitted.residuals(block[:, 0])))
    squares = np.array([np.einsum("mb,mb->b", means[units], means[units]) for units in groups])
    return squares / np.maximum(squares.sum(axis=0), VARIANCE_FLOOR)


def _pooled_skewness(fitted: Nuisance, block: Array) -> Array:
    return skewness_moments([fitted.unit_means(fitted.standardised(block[:, 0]))])


def _contrast_skewness(sandwich: Sandwich, weights: Array, block: Array) -> Array:
    fitted, result = sandwich.fitted, []
    residuals, strata = fitted.adjusted(fitted.standardised(block[:, 0])), members(sandwich.strata)
    for row in weights / np.linalg.norm(weights, axis=1, keepdims=True):
        scores = fitted.unit_sums(residuals * row[:, None])
        takes_part = np.bincount(sandwich.strata[fitted.units], row**2) > COLLINEAR
        result.append(skewness_moments([scores[strata[stratum]] for stratum in np.flatnonzero(takes_part)]))
    return np.array(result)
