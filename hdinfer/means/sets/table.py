"""All that is reported of each set."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.reading import Transform
from hdinfer.means.contrasts import averaged
from hdinfer.means.groups import LIKE_SPREADS, MIN_STUDENTISED_ROWS, Groups
from hdinfer.means.method import Settings
from hdinfer.means.sandwich import squared_deviates
from hdinfer.means.sets.competitive import competitive_pvalues
from hdinfer.means.sets.members import Sets, as_variables, left_out_scaled
from hdinfer.means.sets.self_contained import combined_pvalues, has_few_arrangements, own_pvalues, scatter_pvalues


def set_tests(groups: Groups, settings: Settings, membership: Any) -> dict[str, Array]:
    """`membership` is as in `Sets`."""
    if is_small := has_few_arrangements(groups):
        groups = averaged(groups, "With so few clusters, set_tests()")
    scale: Transform = partial(left_out_scaled, groups.nuisance)
    sets = Sets(groups.variables, membership)
    if is_small and len(groups.sizes) > 1:
        # So few rows cannot spare the degrees of freedom. Groups of one size can pool spreads that are alike.
        pools = min(groups.sizes) < MIN_STUDENTISED_ROWS or min(groups.sizes) == max(groups.sizes)
        pools &= groups.spread_ratio < LIKE_SPREADS
        scale, settings = groups.nuisance.standardised, replace(settings, equal_cov=settings.equal_cov or pools)
    sums = sets.sums(scale).T
    averages = own_pvalues(as_variables(groups, sums), settings, groups)
    scatters = scatter_pvalues(groups, settings, sets, is_small)
    t, df, _ = groups.clearest
    deviates = np.where(groups.variables.usable, squared_deviates(t**2, df), 0.0)
    return {
        "statistic": sets.membership @ deviates / sets.sizes,
        "pvalue": combined_pvalues(averages, scatters),
        "pvalue_competitive": competitive_pvalues(groups, settings, sets, scale, sums),
        "direction": sets.membership @ (np.sign(t) * np.sqrt(deviates)) / sets.sizes,
    }
