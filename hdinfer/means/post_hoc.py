"""Which variables differ, and which groups: t and F tests, their adjustments, and simultaneous intervals."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from hdinfer._linalg import TINY
from hdinfer._messages import check_fraction
from hdinfer._typing import Array
from hdinfer.design.rows import Rows
from hdinfer.means.catalogue import METHODS
from hdinfer.means.contrasts import Contrasts, as_groups
from hdinfer.means.groups import MIN_STUDENTISED_ROWS, Groups
from hdinfer.means.method import MeanTest, Method, Settings
from hdinfer.means.precision.bases import read_bases
from hdinfer.means.resampling.multiplicity import largest, pooled_pvalues, step_down
from hdinfer.means.resampling.references import (
    Resamples,
    flipped_residuals,
    flipped_units,
    guarded_t,
    references,
    relabelled_pairs,
    relabelled_residuals,
    relabelled_tests,
)
from hdinfer.means.skew import Skew
from hdinfer.pvalues.student import critical_value, two_sided
from hdinfer.pvalues.table import Tests

#: Larger p-values are left alone: they are accurate enough, and too large to become discoveries.
_CHECKED_BELOW = 0.2


def t_tests(groups: Groups, equal_cov: bool, name: str) -> Tests:
    squared_errors, df = groups.squared_errors(equal_cov)
    t = groups.difference / np.sqrt(squared_errors)
    return replace(Tests.f(t**2, 1, df, name), statistic=t)


def difference_tests(groups: Groups, equal_cov: bool) -> Tests:
    """The t test of each of `raw_differences`: with several groups, of each pair."""
    t = groups.raw_differences / np.where(groups.variables.usable, standard_errors(groups, equal_cov), np.nan)
    return replace(Tests.f(t**2, 1, groups.squared_errors(equal_cov)[1], "t test"), statistic=t)


def f_tests(groups: Groups, equal_cov: bool) -> Tests:
    """Each variable's F test of all groups at once."""
    ratio, df = f_ratios(groups, equal_cov)
    return Tests.f(ratio, groups.tested.shape[1], df, "analysis of variance")


def standard_errors(groups: Groups, equal_cov: bool) -> Array:
    """Of the differences in the user's units."""
    return np.sqrt(groups.squared_errors(equal_cov)[0]) * groups.scales


def step_down_pvalues(groups: Groups, settings: Settings) -> Array:
    """Westfall and Young's adjusted p-values. Past the strongest 50,000 variables they are conservative."""
    return np.max([step_down(groups.variables, resamples) for resamples in references(groups, settings)], axis=0)


def robust_pvalues(groups: Groups, settings: Settings, textbook: Array) -> Array:
    """What false discovery rates rest on: the `textbook` p-values, unless skew or the resamples cast doubt on them."""
    pvalues, resamples = guarded_tests(groups, settings)
    if resamples is not None:
        pvalues = np.maximum(pvalues, pooled_pvalues(groups.variables, resamples))
    return np.where(textbook < _CHECKED_BELOW, pvalues, textbook)


def guarded_tests(groups: Groups, settings: Settings, like: Groups | None = None) -> tuple[Array, Resamples | None]:
    """Each variable's t or F tail as `guarded_t` corrects it; and the resamples that are exact for it, if any."""
    q, equal_cov = groups.tested.shape[1], settings.equal_cov and len(groups.sizes) > 1
    ratio, df = f_ratios(groups, equal_cov)
    pvalues = special.fdtrc(q, df, ratio)
    if not equal_cov:
        t, pair_df = guarded_t(groups, settings, like)
        guarded, a = ratio * t**2 / np.maximum(groups.clearest.t**2, TINY), q * (q + 2) / (3 * df)
        # Far out, Wald's statistic is one pair's t^2 and a unit for each other contrast. If a small group is wide, that
        # tail is far longer than Welch's F, whose degrees of freedom average over the groups.
        alone = np.sqrt(np.maximum(guarded * (q + 2 * a - 6 * a / (q + 2)) - (q - 1), 0.0))
        pvalues = np.maximum(special.fdtrc(q, df, guarded), q * two_sided(alone, pair_df) * (pvalues < _CHECKED_BELOW))
    resamples = None
    if groups.unit_labels is not None:
        resamples = relabelled_tests(groups, settings, ratio, equal_cov)
    elif isinstance(groups, Contrasts) and not groups.nuisance.basis.size:
        resamples = flipped_units(groups, settings, ratio)
    return np.minimum(pvalues, 1.0), resamples


def intervals(groups: Groups, settings: Settings, alpha: float, simultaneous: bool) -> dict[str, Array]:
    below = above = critical_value(check_fraction("alpha", alpha), groups.squared_errors(settings.equal_cov)[1])
    if simultaneous:
        below, above = _simultaneous_multipliers(groups, settings, alpha)
    errors = standard_errors(groups, settings.equal_cov)
    return {"lower": groups.raw_differences - below * errors, "upper": groups.raw_differences + above * errors}


def pair_test(contrasts: Contrasts, method: Method, settings: Settings, pair: tuple[int, int]) -> MeanTest:
    """The fitted test on the rows of two groups alone, which are relabelled if they can be."""
    rows = np.concatenate([np.flatnonzero(contrasts.labels == label) for label in pair])
    part, name = contrasts.subset(rows), settings.method
    if not part.p:
        raise ValueError("Every variable is constant there.")
    groups = as_groups(part.variables.prepared(), part.labels, part.covariates, part.units, may_relabel=name in METHODS)
    if not isinstance(groups, Contrasts):
        method = METHODS[name]
    return method.run(groups, replace(settings, bases=read_bases(settings.bases_option, part.variables)))


def f_ratios(groups: Groups, equal_cov: bool) -> tuple[Array, Array]:
    """Each variable's F ratio, or t^2, and the degrees of freedom of its error."""
    rank = groups.tested.shape[1]
    if equal_cov:
        between = groups.variables.scan(partial(_explained, groups.tested))
        return between / rank / groups.pooled_variances, np.full(len(between), float(groups.df))
    if rank == 1:
        return groups.clearest.t**2, groups.clearest.df
    ratio, df = groups.variables.scan(groups.sandwich.joint_tests)
    return ratio, df


def _simultaneous_multipliers(groups: Groups, settings: Settings, alpha: float) -> list[Array]:
    """Standard errors below and above the estimates that cover every mean difference at once.

    They are the largest of the references' quantiles. True differences would hide the skew from relabelling, so the
    residuals are relabelled as well. Bonferroni's bound stands in for the flips in any design but two plain groups,
    and for all where there are too few rows or resamples.
    """
    labels, place, shapes = groups.unit_labels, int(alpha * (settings.n_resamples + 1)), groups.shapes
    is_plain, df = not isinstance(groups, Contrasts), groups.squared_errors(settings.equal_cov)[1]
    is_pooled = is_plain and settings.equal_cov
    pairs = 0 if is_plain else np.arange(len(df))[:, None]
    most_df = np.inf if settings.equal_cov else shapes.typical_df[pairs]
    bound = critical_value(alpha / (groups.p * len(groups.design_df)), np.minimum(df, most_df))
    if (
        labels is None
        or not place
        or np.bincount(labels).min() < MIN_STUDENTISED_ROWS
        or Rows(len(labels)).has_few_relabellings(labels, settings.n_resamples)
    ):
        return (Skew() if is_pooled else shapes.skew.at(pairs)).margins(bound, df)

    def quantile(resamples: Resamples) -> Array:
        return np.sort(largest(groups.variables, resamples)[1:])[-place]

    relabelled = np.max([quantile(draws(groups, settings)) for draws in (relabelled_pairs, relabelled_residuals)])
    if len(groups.sizes) > 2:
        relabelled = groups.design_df[:, None] * np.expm1(relabelled / (groups.design_df[:, None] - 0.5))
    flipped = np.sqrt(quantile(flipped_residuals(groups, settings))) if is_plain else bound
    margins = (Skew() if is_pooled else shapes.unmatched_skew.at(pairs)).margins(flipped, df)
    return [np.maximum(np.sqrt(relabelled), margin) for margin in margins]


def _explained(basis: Array, block: Array) -> Array:
    return np.sum((basis.T @ block[:, 0]) ** 2, axis=0)
