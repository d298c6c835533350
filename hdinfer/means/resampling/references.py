"""What each variable's statistic is compared with.

Relabelling is exact for exchangeable rows of any shape, but too light in the tail if the groups differ in spread.
Flipping signs keeps each unit's spread, but hides skewness, for which the observed t is corrected. A finding must beat
each reference that its design has.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._sizes import CACHE_VALUES
from hdinfer._typing import Array
from hdinfer.design.reading import Transform
from hdinfer.design.rows import Rows
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.groups import MIN_STUDENTISED_ROWS, Groups, centre_groups
from hdinfer.means.method import Settings
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.resampling.flipped import flipped_scores, flipped_squared_t
from hdinfer.means.resampling.relabelled import Relabelled, RelabelledGroups, clearest_pair, pooled_f, welch_f
from hdinfer.means.sandwich import members, squared_deviates
from hdinfer.means.skew import Skew
from hdinfer.pvalues.student import two_sided

#: Beyond this, a t^2 that two formulas gave may differ by more than a tie allows. It also stands for infinity.
LARGEST_STATISTIC = 1e6
#: Signs are drawn in words of so many bits, so batches of such multiples continue one sequence.
_WORD = 32
#: The stream of random numbers for the reference that guards a design's first.
_GUARD = 1


@dataclass(frozen=True)
class Resamples:
    """A statistic of each variable, and a way to draw it under the null."""

    observed: Array
    #: From a batch of labels or signs to the function that gives the statistic, as (draws, columns).
    statistic: Callable[[Array], Transform]
    #: Gives the same batches at every call, without the data's own labels or signs.
    batches: Callable[[], Iterator[Array]]
    #: The data's own labels, or zeros for signs.
    labels: Array
    #: What is done to standardised columns first.
    prepare: Transform = np.asarray
    #: If the statistic is a t^2, its degrees of freedom.
    df: float | None = None
    #: Each variable's own p-value, if the draws are no more exact than that. Holm's adjustment then bounds theirs.
    tails: Array | None = None
    #: For a single contrast: from a batch and prepared columns, values that have the sign of each draw's t.
    numerators: Callable[[Array, Array], Array] | None = None

    def batches_of(self, most: int | None = None, *, only_new: bool = False) -> Iterator[Array]:
        """With `only_new`, without the draws that leave a group as it is, and so repeat its true differences."""
        for batch in self.batches():
            if only_new:
                batch = batch[~np.any([_is_one_group(batch, rows) for rows in members(self.labels)], axis=0)]
            size = most or max(len(batch), 1)
            yield from (batch[start : start + size] for start in range(0, len(batch), size))

    def draws(self, *, only_new: bool = False) -> Iterator[Transform]:
        return map(self.statistic, self.batches_of(only_new=only_new))


def references(groups: Groups, settings: Settings, *, flip_fitted: bool = False) -> list[Resamples]:
    """The first is the one that the overall test draws from. `flip_fitted` is for `flipped_units`, if it is inexact."""
    if isinstance(groups, Contrasts):
        guards = [] if groups.unit_labels is None else [relabelled_pairs(groups, settings)]
        return [flipped_units(groups, settings, fitted=flip_fitted and groups.nuisance.basis.size > 0), *guards]
    guards = [flipped_residuals(groups, settings)] if is_guarded(groups, settings) else []
    return [relabelled_pairs(groups, settings), *guards]


def is_guarded(groups: Groups, settings: Settings) -> bool:
    """Whether more than relabelling is needed. Two plain groups whose spreads look equal are spared the cost."""
    if isinstance(groups, Contrasts):
        return True
    return not settings.equal_cov and min(groups.sizes) >= MIN_STUDENTISED_ROWS and groups.shapes.spreads_may_differ


def guarded_t(groups: Groups, settings: Settings, like: Groups | None = None) -> tuple[Array, Array]:
    """The clearest pair's |t|, corrected for skew, and its degrees of freedom.

    The skew and the most degrees of freedom may be taken from other variables, `like`.
    """
    (t, df, pair), like = groups.clearest, like or groups
    skew = like.shapes.unmatched_skew.at(pair) if is_guarded(like, settings) else Skew()
    return skew.corrected(t, df), np.minimum(df, like.shapes.typical_df[pair])


def relabelled_pairs(groups: Groups, settings: Settings) -> Resamples:
    """The t^2 of each variable's clearest pair."""
    if not isinstance(groups, Contrasts):
        # The draws' own formula keeps the ties that make the test exact.
        own = Relabelled((groups.labels == 0)[None].astype(np.float64), settings.equal_cov)
        return relabelled_tests(groups, settings, groups.variables.scan(partial(_observed, own)), settings.equal_cov)
    squared = np.minimum(groups.clearest.t**2, LARGEST_STATISTIC)
    if len(groups.sizes) == 2:
        return relabelled_tests(groups, settings, squared, equal_cov=False)
    observed = squared_deviates(squared, groups.design_df[groups.clearest.pair])
    return _relabelled(groups, settings, observed, partial(RelabelledGroups, statistic=clearest_pair))


def relabelled_residuals(groups: Groups, settings: Settings) -> Resamples:
    """The same draws of what the groups' means leave, which are free of the true differences."""
    return replace(relabelled_pairs(groups, settings), prepare=partial(_centred_unit_means, groups.fitted))


def relabelled_tests(groups: Groups, settings: Settings, observed: Array, equal_cov: bool) -> Resamples:
    """The t^2 of two groups, or the F ratio of more."""
    if len(groups.sizes) > 2:
        statistic = partial(RelabelledGroups, statistic=pooled_f if equal_cov else welch_f)
        return _relabelled(groups, settings, observed, statistic)
    df = groups.df if equal_cov else groups.design_df[0]
    resamples = _relabelled(groups, settings, observed, partial(_two_groups, equal_cov))
    return replace(resamples, df=float(df), numerators=lambda labels, values: (labels == 0) @ values)


def flipped_residuals(groups: Groups, settings: Settings) -> Resamples:
    """For two plain groups. Their own residuals are free of the true differences."""

    def batches() -> Iterator[Array]:
        rng = settings.rng(_GUARD)
        # Single precision takes half the time, and random flips have no ties with the data for it to split.
        return (groups.rows.signs(rng, count).astype(np.float32) for count in batch_sizes(groups, settings))

    def numerators(signs: Array, values: Array) -> Array:
        return signs @ (groups.contrast[:, None] * centre_groups(groups.labels, values))

    observed, df = guarded_t(groups, settings)[0] ** 2, float(groups.design_df[0])
    statistic = partial(partial, flipped_squared_t, groups.labels, settings.equal_cov)
    return Resamples(observed, statistic, batches, np.zeros(groups.n, dtype=int), df=df, numerators=numerators)


def flipped_units(
    contrasts: Contrasts, settings: Settings, observed: Array | None = None, *, fitted: bool = False
) -> Resamples:
    """On the bounded scale of a sum over its own length, to which the clearest pair's t^2 is brought.

    A small group leaves that scale little room above the draws, and is drowned by the pairs of large ones. So unless
    the flips are exact, the t tails may speak in their place. With `fitted`, the residuals are those of the groups'
    own means, which are free of the true differences.
    """
    rows, (t, df) = Rows(contrasts.nuisance.n_units), guarded_t(contrasts, settings)
    nuisance = contrasts.fitted if fitted else contrasts.nuisance

    def batches() -> Iterator[Array]:
        rng = settings.rng()
        if rows.has_few_flips(settings.n_resamples):
            return iter([rows.flips(rng, settings.n_resamples)[1:]])
        return (rows.signs(rng, count) for count in batch_sizes(contrasts, settings))

    def numerators(signs: Array, values: Array) -> Array:
        return signs @ nuisance.scores(contrasts.effects, values)[0]

    squared = t**2 if observed is None else observed
    # Rounding must not lift a difference of zero above the flips that tie with it.
    squared = squared * (squared >= NEGLIGIBLE)
    statistic = partial(partial, flipped_scores, nuisance, contrasts.sandwich)
    tails = len(contrasts.design_df) * two_sided(t, df) if contrasts.nuisance.basis.size else None
    resamples = Resamples((df + 1) * squared / (df + squared), statistic, batches, np.zeros(rows.n, dtype=int))
    return replace(resamples, tails=tails, numerators=numerators if len(contrasts.effects) == 1 else None)


def batch_sizes(groups: Groups, settings: Settings) -> list[int]:
    """Each batch takes a pass, and less memory than the data. So wide data has one batch, and tall data many."""
    size = _WORD * max(max(groups.p, CACHE_VALUES // groups.nuisance.n_units) // (2 * _WORD), 1)
    return [min(size, settings.n_resamples - start) for start in range(0, settings.n_resamples, size)]


def _relabelled(
    groups: Groups, settings: Settings, observed: Array, statistic: Callable[[Array], Transform]
) -> Resamples:
    """With covariates or clusters, what is relabelled is each unit's mean residual (Freedman and Lane 1983)."""
    labels, is_plain = groups.unit_labels, not isinstance(groups, Contrasts)
    assert labels is not None
    rows = Rows(len(labels))

    def batches() -> Iterator[Array]:
        rng = settings.rng() if is_plain else settings.rng(_GUARD)
        if rows.has_few_relabellings(labels, settings.n_resamples):
            return iter([rows.relabellings(labels, rng, settings.n_resamples)[0][1:]])
        return (labels[rows.permutations(rng, count)] for count in batch_sizes(groups, settings))

    prepare = np.asarray if is_plain else partial(_centred_unit_means, groups.nuisance)
    return Resamples(observed, statistic, batches, labels, prepare)


def _is_one_group(batch: Array, rows: Array | slice) -> Array:
    """In each draw, whether these rows and no others share a label."""
    own = batch[:, rows]
    return (own == own[:, :1]).all(axis=1) & (np.sum(batch == own[:, :1], axis=1) == own.shape[1])


def _two_groups(equal_cov: bool, labels: Array) -> Relabelled:
    return Relabelled((labels == 0).astype(np.float64), equal_cov)


def _centred_unit_means(nuisance: Nuisance, values: Array) -> Array:
    means = nuisance.unit_means(nuisance.standardised(values))
    return means - means.mean(axis=0)


def _observed(squared_t: Transform, block: Array) -> Array:
    return squared_t(block[:, 0])[0]
