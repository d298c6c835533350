"""One sample, several groups, covariates and clusters: the means as contrasts of a linear model."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdinfer._linalg import COLLINEAR, extend_basis, orthonormal_basis
from hdinfer._typing import Array
from hdinfer.data.sources import DenseSource
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import Transform
from hdinfer.design.relations import renumbered
from hdinfer.design.rows import Rows
from hdinfer.means.groups import ANY_SIZE, Groups
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.sandwich import Clearest, Estimates, Sandwich, by_pairs


@dataclass(frozen=True)
class Contrasts(Groups):
    """Groups whose rows cannot be relabelled. A single group is tested against zero, so it is not centred."""

    covariates: Array
    #: The independent unit of each row, 0, 1, ...: its cluster, or else its own number.
    units: Array

    @cached_property
    def nuisance(self) -> Nuisance:
        columns = self.covariates
        if len(self.sizes) > 1:
            columns = np.column_stack([np.ones(self.n), columns - columns[0]])
        return Nuisance(orthonormal_basis(columns)[0], self.units)

    @cached_property
    def tested(self) -> Array:
        return extend_basis(self.nuisance.basis, self._indicators)[0]

    @cached_property
    def fitted(self) -> Nuisance:
        return Nuisance(np.hstack([self.nuisance.basis, self.tested]), self.units)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.sizes)), 2))

    @cached_property
    def effects(self) -> Array:
        """A row of weights for each group's adjusted mean less the last group's, or for the one mean."""
        return np.linalg.solve(self.tested.T @ self._indicators, self.tested.T)

    @cached_property
    def contrast(self) -> Array:
        (weights,) = self.effects
        return weights

    @cached_property
    def unit_labels(self) -> Array | None:
        return self._own_groups if len(self.sizes) > 1 and self._own_groups.min() >= 0 else None

    @cached_property
    def sandwich(self) -> Sandwich:
        # Clusters that hold several groups share a variance, and so does each group's own.
        return Sandwich(self.effects, self.fitted, renumbered(self._own_groups))

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates(*self.variables.scan(self.sandwich.estimates))

    @cached_property
    def clearest(self) -> Clearest:
        t, df, pair = self.variables.scan(partial(self.sandwich.clearest, self.design_df))
        return Clearest(t, df, pair.astype(np.intp))

    @property
    def difference(self) -> Array:
        (difference,) = self.estimates.values
        return difference

    @property
    def raw_differences(self) -> Array:
        """As (contrasts, variables)."""
        return self.estimates.values * self.scales

    @cached_property
    def pooled_variances(self) -> Array:
        return self.variables.scan(self.fitted.block_variances)

    def squared_errors(self, equal_cov: bool) -> tuple[Array, Array]:
        """As (contrasts, variables)."""
        if equal_cov:
            squared = np.outer(np.concatenate(self.sandwich.pair_lengths), self.pooled_variances)
            return squared, np.full(squared.shape, float(self.df))
        return self.estimates.squared_errors, self.estimates.df

    @property
    def without_nuisance(self) -> Transform:
        return self.nuisance.standardised

    @property
    def pooled_units(self) -> Transform:
        return self.fitted.in_pooled_units

    def within(self, kernel: Array) -> Array:
        return self.fitted.projected(kernel)

    def subset(self, rows: Array) -> "Contrasts":
        labels, units = renumbered(self.labels[rows]), renumbered(self.units[rows])
        units = units if units.max() + 1 < len(rows) else np.arange(len(rows))
        return Contrasts(self.variables.subset(rows), labels, self.covariates[rows], units)

    def folds(self, count: int) -> Array:
        return Rows(self.nuisance.n_units).folds(self.sandwich.strata, count)[self.units]

    def check_estimable(self) -> None:
        if self.tested.shape[1] < self._indicators.shape[1]:
            what = "the groups" if len(self.sizes) > 1 else "a constant, and so the mean"
            raise ValueError(f"The kept covariates determine {what}: nothing is left to test. Remove those that do.")
        runs = zip(by_pairs(self.fitted.unseen(self.effects)), self.sandwich.pair_lengths, strict=True)
        if any((np.sum(unseen**2, axis=1) > np.sqrt(COLLINEAR) * lengths).any() for unseen, lengths in runs):
            unit = "cluster" if self.nuisance.has_clusters else "row"
            raise ValueError(
                f"A mean rests on a single {unit}, so its error is unknown. "
                f"Each group needs at least 2 {unit}s, and more with covariates; keep fewer of those."
            )

    @cached_property
    def _own_groups(self) -> Array:
        """The group of each unit, and -1 for a cluster that holds several."""
        lowest, highest = np.full(self.nuisance.n_units, len(self.sizes)), np.zeros(self.nuisance.n_units, dtype=int)
        np.minimum.at(lowest, self.units, self.labels)
        np.maximum.at(highest, self.units, self.labels)
        return np.where(lowest == highest, lowest, -1)

    @property
    def _way_round(self) -> str:
        return ANY_SIZE

    @property
    def _indicators(self) -> Array:
        """Of all groups but the last, or of the only one."""
        return (self.labels[:, None] == np.arange(max(len(self.sizes) - 1, 1))).astype(np.float64)


def as_groups(variables: Candidates, labels: Array, covariates: Array, units: Array, *, may_relabel: bool) -> Groups:
    """Two groups of independent rows without covariates can be relabelled. Anything else is `Contrasts`."""
    if may_relabel and labels.max() == 1 and not covariates.size and len(np.unique(units)) == len(units):
        return Groups(variables, labels)
    contrasts = Contrasts(variables, labels, covariates, units)
    contrasts.check_estimable()
    return contrasts


def averaged(groups: Groups, purpose: str) -> Groups:
    """A row for each cluster and group, with its means in the user's units. Clusters that span groups are covariates.

    With few clusters of unequal size, the sandwich's degrees of freedom are too many. Those of the averages are right.
    """
    if not (isinstance(groups, Contrasts) and groups.nuisance.has_clusters):
        return groups
    n_groups = len(groups.sizes)
    keys, cells = np.unique(groups.units * n_groups + groups.labels, return_inverse=True)
    (units, labels), means = np.divmod(keys, n_groups), Nuisance(np.empty((groups.n, 0)), cells)
    covariates = means.summing @ groups.covariates / np.bincount(cells)[:, None]
    if n_groups > 1:
        # The averages of a covariate that is balanced in every cluster differ only by rounding.
        covariates = covariates[:, np.ptp(covariates, axis=0) > COLLINEAR * np.ptp(groups.covariates, axis=0)]
    if len(keys) > groups.nuisance.n_units:
        covariates = np.hstack([covariates, units[:, None] == np.arange(units.max())])
    values = groups.variables.scan(partial(_cell_means, means)) * groups.scales
    variables = Candidates(DenseSource(values), centred=n_groups > 1)
    try:
        return as_groups(variables, labels, covariates, np.arange(len(keys)), may_relabel=True)
    except ValueError:
        raise ValueError(
            f"{purpose} compares the averages of each cluster and group, within the clusters if some span groups. "
            "Here that leaves a difference without an estimate, or without an error. Keep fewer covariates, or leave "
            "out the groups that share no cluster with the others."
        ) from None


def _cell_means(cells: Nuisance, block: Array) -> Array:
    return cells.summing @ block[:, 0] / np.bincount(cells.units)[:, None]
