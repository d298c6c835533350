"""A refit with random intercepts as statsmodels' `MixedLM`."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Array
from hdinfer.families.counterpart import no_counterpart
from hdinfer.results.selected_fit import SelectedFit

#: Statsmodels cannot start from a variance of zero, so it starts from this share of the residual one.
_LEAST_RATIO = 1e-8
_USE_SANDWICH = 'For clusters, fit(cov_type="cluster") has a counterpart.'


def check_mixed(fit: SelectedFit) -> None:
    own = fit.plain.mixed[0]
    if own.relations.kinship is not None:
        raise no_counterpart("a kinship", "Put its leading components in keep() instead, or stay with these results.")
    if own.relations.drift is not None:
        raise no_counterpart("subjects' random curves of the index", _USE_SANDWICH)
    if not own.is_exact:
        raise no_counterpart("random effects under this family and link", _USE_SANDWICH)
    if {"weights", "offset"} & fit.sample.side.keys():
        raise no_counterpart("random effects beside weights or an offset", _USE_SANDWICH)


def fit_mixed_lm(fit: SelectedFit, place: int, endog: pd.Series, exog: pd.DataFrame, rows: Array) -> Any:
    """One clustering gives the groups. Several are variance components, within groups that share no cluster."""
    module, own = from_statsmodels("regression.mixed_linear_model"), fit.plain.mixed[place]
    clusterings = [one.on(fit.rows[rows]) for one in fit.dataset.clusterings]
    labels = [_labels(one.labels) for one in clusterings]
    ratios = np.maximum(own.variances[:-1] / own.variances[-1], _LEAST_RATIO)
    if len(labels) == 1:
        model, parts = module.MixedLM(endog, exog, labels[0]), {"cov_re": ratios[None]}
    else:
        groups = np.array(own.relations.units)
        tables = [[pd.get_dummies(one[groups == group], dtype=float) for group in np.unique(groups)] for one in labels]
        components = module.VCSpec(
            [one.name for one in clusterings],
            [[list(map(str, table.columns)) for table in source] for source in tables],
            [[table.to_numpy() for table in source] for source in tables],
        )
        model = module.MixedLM(endog, exog, groups, exog_vc=components)
        parts = {"cov_re": np.zeros((0, 0)), "vcomp": ratios}
    start = module.MixedLMParams.from_components(fit.plain.params.value[:, place].copy(), **parts)
    return model.fit(start_params=start)


def _labels(columns: pd.DataFrame) -> Array:
    """A label per row that can be sorted: the user's own, where they are numbers or text."""
    first = columns.iloc[:, 0].to_numpy(copy=True)
    if columns.shape[1] == 1 and (first.dtype != object or all(isinstance(label, str) for label in first)):
        return first
    return np.array([":".join(map(repr, row)) for row in columns.itertuples(index=False)])
