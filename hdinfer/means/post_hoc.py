"""Which variables differ, and which groups: t and F tests, step-down max-t p-values, and simultaneous intervals."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from hdinfer._messages import check_fraction
from hdinfer._ties import TIE, count_at_least
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import Transform
from hdinfer.means.catalogue import METHODS
from hdinfer.means.contrasts import Contrasts, as_groups
from hdinfer.means.groups import Groups
from hdinfer.means.method import MeanTest, Method, Settings
from hdinfer.means.precision.bases import read_bases
from hdinfer.means.resampling.flips import Flips
from hdinfer.means.resampling.largest import Relabelled, flipped_squared_t, largest_squared_t, references
from hdinfer.means.skew import skew_corrected, skew_uncorrected
from hdinfer.pvalues.table import Tests

#: Stepping down reads columns in order of significance, which is slow on disk, so it ends here.
_MAX_STEPS = 50_000
#: Columns that stepping down reads at once.
_COLUMNS_AT_ONCE = 512


def t_tests(groups: Groups, equal_cov: bool, name: str) -> Tests:
    squared_errors, df = groups.squared_errors(equal_cov)
    t = groups.difference / np.sqrt(squared_errors)
    return replace(Tests.f(t**2, 1, df, name), statistic=t)


def difference_tests(groups: Groups, equal_cov: bool) -> Tests:
    """The t test of each of `raw_differences`: with several groups, of each pair."""
    t = groups.raw_differences / np.where(groups.variables.usable, standard_errors(groups, equal_cov), np.nan)
    return replace(Tests.f(t**2, 1, groups.squared_errors(equal_cov)[1], "t test"), statistic=t)


def f_tests(contrasts: Contrasts, equal_cov: bool) -> Tests:
    """Each variable's F test of all groups at once."""
    rank = contrasts.tested.shape[1]
    if equal_cov:
        between = contrasts.variables.scan(partial(_explained, contrasts.tested))
        ratio, df = between / rank / contrasts.pooled_variances, contrasts.df
    else:
        ratio, df = contrasts.variables.scan(contrasts.sandwich.joint_tests)
    return Tests.f(ratio, rank, df, "analysis of variance")


def standard_errors(groups: Groups, equal_cov: bool) -> Array:
    """Of the differences in the user's units."""
    return np.sqrt(groups.squared_errors(equal_cov)[0]) * groups.scales


def step_down_pvalues(groups: Groups, settings: Settings) -> Array:
    """Westfall and Young's adjusted p-values. Past the strongest 50,000 variables they are conservative."""
    if isinstance(groups, Contrasts) and len(groups.sizes) > 2:
        return _holm_pvalues(groups)
    if isinstance(groups, Contrasts):
        flips = Flips(groups, settings)
        counts = _step_down(groups.variables, flips.observed_scores(), flips.flipped_scores, len(flips.signs) - 1)
        return (1 + counts) / len(flips.signs)
    relabellings, equal_cov = settings.relabellings(groups), settings.equal_cov
    observed = groups.variables.scan(partial(_observed, Relabelled(relabellings.marks[:1], equal_cov)))
    n_draws, (relabelled, *guards) = len(relabellings.marks), references(groups, relabellings, equal_cov)
    counts = _step_down(groups.variables, observed, relabelled, n_draws)
    for flipped in guards:
        corrected = skew_corrected(np.sqrt(observed), groups.skewness) ** 2
        counts = np.maximum(counts, _step_down(groups.variables, corrected, flipped, n_draws))
    return np.maximum(counts, 1) / n_draws


def intervals(groups: Groups, settings: Settings, alpha: float, simultaneous: bool) -> dict[str, Array]:
    df = groups.squared_errors(settings.equal_cov)[1]
    multipliers = -special.stdtrit(df, check_fraction("alpha", alpha) / 2)
    if simultaneous:
        multipliers = _simultaneous_multipliers(groups, settings, alpha)
    margin = multipliers * standard_errors(groups, settings.equal_cov)
    return {"lower": groups.raw_differences - margin, "upper": groups.raw_differences + margin}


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


def holm(pvalues: Array) -> Array:
    """Holm's adjustment. A NaN counts as a test, and stays NaN."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def _simultaneous_multipliers(groups: Groups, settings: Settings, alpha: float) -> Array:
    """Standard errors that cover every mean difference at once: the larger of the two references' quantiles.

    Rows that cannot be relabelled, and too few rows or resamples, fall back to Bonferroni.
    """
    equal_cov = settings.equal_cov
    df = groups.squared_errors(equal_cov)[1]
    if isinstance(groups, Contrasts):
        return skew_uncorrected(-special.stdtrit(df, alpha / (2 * groups.p * len(groups.weights))), groups.skewness)
    relabellings, skew = settings.relabellings(groups), 0.0 if equal_cov else groups.skewness
    place = int(alpha * len(relabellings.marks))
    if not place or relabellings.signs is None or relabellings.exact:
        return skew_uncorrected(-special.stdtrit(df, alpha / (2 * groups.p)), skew)
    # Only the flips are free of the true differences, so intervals need them even under equal covariances.
    draws: list[Transform] = [
        Relabelled(relabellings.marks[1:], equal_cov),
        partial(flipped_squared_t, relabellings.signs[1:], groups.labels, equal_cov),
    ]
    largest = largest_squared_t(groups.variables, draws, len(relabellings.marks))
    relabelled, flipped = np.sqrt(np.sort(largest)[:, -place])
    return np.maximum(relabelled, skew_uncorrected(flipped, skew))


def _holm_pvalues(contrasts: Contrasts) -> Array:
    """Bonferroni's bound on the step-down. In flips, the pairs of large groups would drown those of small ones."""
    tails = special.stdtr(contrasts.estimates.df, -contrasts.skew_corrected_t)
    smallest = 2 * len(contrasts.weights) * tails.min(axis=0)
    usable, adjusted = contrasts.variables.usable, np.full(len(smallest), np.nan)
    adjusted[usable] = holm(smallest[usable])
    return adjusted


def _step_down(variables: Candidates, observed: Array, draw: Transform, n_draws: int) -> Array:
    """For each variable, how many draws reach its t^2 with it or any weaker variable."""
    order = np.flatnonzero(variables.usable)
    order = order[np.argsort(-observed[order], kind="stable")]
    stepped, rest = order[:_MAX_STEPS], order[_MAX_STEPS:]
    counts, largest = np.full(len(observed), np.nan), np.zeros(n_draws)
    if len(rest):
        weak = variables.rescaled(np.isin(np.arange(len(observed)), rest))
        largest = largest_squared_t(weak, [draw], n_draws)[0]
        counts[rest] = count_at_least(largest, observed[rest])
    for start in range(0, len(stepped), _COLUMNS_AT_ONCE):
        columns = stepped[::-1][start : start + _COLUMNS_AT_ONCE]
        running = np.maximum.accumulate(draw(variables.take_singles(columns)[:, 0]), axis=1)
        running = np.maximum(running, largest[:, None])
        counts[columns], largest = np.sum(running >= observed[columns] * (1 - TIE), axis=0), running[:, -1]
    counts[order] = np.maximum.accumulate(counts[order])
    return counts


def _explained(basis: Array, block: Array) -> Array:
    return np.sum((basis.T @ block[:, 0]) ** 2, axis=0)


def _observed(squared_t: Transform, block: Array) -> Array:
    return squared_t(block[:, 0])[0]
