"""Tests of single variables whose variances are borrowed from each other, for a few rows a group."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdinfer._typing import Array
from hdinfer.means.groups import Groups
from hdinfer.means.post_hoc import f_ratios
from hdinfer.means.skew import VARIANCE_FLOOR
from hdinfer.means.variance_prior import variance_prior
from hdinfer.pvalues.table import Tests


class Moderated(NamedTuple):
    """For the variables that are not constant."""

    statistic: Array
    pvalue: Array
    #: In the user's units, of a single contrast.
    se: Array


def can_moderate(groups: Groups) -> bool:
    return len(groups.sizes) <= 2 or not groups.nuisance.has_clusters


def moderated_tests(groups: Groups, levels: Array | None, robust: bool) -> Moderated:
    """`levels` are the variables' means, for a trend. With clusters it is the sandwich that is moderated."""
    if not can_moderate(groups):
        raise ValueError(
            "With clusters, moderated=True compares two groups at a time. Name two in groups=, "
            "or average the rows of each cluster and group, and fit those."
        )
    usable, q, has_clusters = groups.variables.usable, groups.tested.shape[1], groups.nuisance.has_clusters
    length = groups.sandwich.pair_lengths[0][0]
    if has_clusters:
        variances, df = groups.squared_errors(equal_cov=False)[0][0, usable] / length, groups.sandwich.typical_df
    else:
        variances, df = groups.pooled_variances[usable], float(groups.df)
    # A common unit cancels, and keeps the squares of very large or small values finite.
    unit = np.median(groups.scales[usable])
    squared_scales, varies = (groups.scales[usable] / unit) ** 2, variances > 2 * VARIANCE_FLOOR
    if 2 * varies.sum() <= len(varies):
        raise ValueError(
            "Half of the variables or more do not vary within the groups, so they have no variance to lend. "
            "Filter out those that are mostly zero, or leave out moderated=True."
        )
    prior = variance_prior(variances * squared_scales * varies, df, None if levels is None else levels[usable], robust)
    posterior = prior.posterior(variances * squared_scales, df) / squared_scales
    ratio = f_ratios(groups, equal_cov=not has_clusters)[0][usable] * variances / posterior
    total_df = np.broadcast_to(df + prior.df, ratio.shape)
    if q == 1:
        # The prior cannot know more than all variables together.
        tests = Tests.f(ratio, 1, np.minimum(total_df, df * len(ratio)))
        tests = replace(tests, statistic=np.sign(groups.difference[usable]) * np.sqrt(ratio))
        return Moderated(tests.statistic, tests.pvalue, np.sqrt(posterior * length) * groups.scales[usable])
    is_known = np.isinf(total_df)
    pvalue = np.where(
        is_known, Tests.chi2(q * ratio, q).pvalue, Tests.f(ratio, q, np.where(is_known, 1, total_df)).pvalue
    )
    return Moderated(ratio, pvalue, np.full(len(ratio), np.nan))
