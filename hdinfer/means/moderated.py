"""Tests of single variables whose variances are borrowed from each other, for a few rows a group."""

import numpy as np

from hdinfer._typing import Array
from hdinfer.means.contrasts import averaged
from hdinfer.means.groups import Groups
from hdinfer.means.post_hoc import f_ratios
from hdinfer.means.skew import VARIANCE_FLOOR
from hdinfer.means.variance_prior import variance_prior
from hdinfer.pvalues.table import Tests


def moderated_tests(groups: Groups, levels: Array | None, robust: bool) -> dict[str, Array]:
    """`mean_diff` and `se` of a single contrast, `statistic` and `pvalue`. `levels` are the means, for a trend."""
    has_clusters, groups = groups.nuisance.has_clusters, averaged(groups, "With clusters, moderated=True")
    if levels is not None and has_clusters and len(groups.sizes) > 1:
        levels = levels + groups.variables.moments.mean
    usable, q, df = groups.variables.usable, groups.tested.shape[1], float(groups.df)
    variances, scales = groups.pooled_variances[usable], groups.scales[usable]
    varies = variances > 2 * VARIANCE_FLOOR
    if 2 * varies.sum() <= len(varies):
        raise ValueError(
            "Half of the variables or more do not vary within the groups, so they have no variance to lend. "
            "Filter out those that are mostly zero, or leave out moderated=True."
        )
    # A common unit cancels, and keeps the squares of very large or small values finite.
    squares = (scales / np.median(scales)) ** 2
    prior = variance_prior(variances * squares * varies, df, None if levels is None else levels[usable], robust)
    posterior = prior.posterior(variances * squares, df) / squares
    ratio, total_df = f_ratios(groups, equal_cov=True)[0][usable] * variances / posterior, df + prior.df
    if q == 1:
        difference, se = groups.difference[usable], np.sqrt(posterior * groups.contrast_variance)
        # The prior cannot know more than all variables together.
        pvalue = Tests.f(ratio, 1, np.minimum(total_df, df * len(ratio))).pvalue
        columns = {"mean_diff": difference * scales, "se": se * scales, "statistic": difference / se, "pvalue": pvalue}
    else:
        is_known = np.isinf(total_df)
        estimated = Tests.f(ratio, q, np.where(is_known, 1, total_df)).pvalue
        columns = {"statistic": ratio, "pvalue": np.where(is_known, Tests.chi2(q * ratio, q).pvalue, estimated)}
    table = np.full((len(columns), len(usable)), np.nan)
    table[:, usable] = list(columns.values())
    return dict(zip(columns, table, strict=True))
