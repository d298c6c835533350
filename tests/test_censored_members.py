"""What only a censored time has, and what it alone needs."""

import numpy as np
import pytest

import hdinfer as hd


def test_a_mixed_model_has_no_survival_members(rng):
    x = rng.standard_normal((40, 5))
    res = hd.GeneralizedLinear(x[:, 0] + rng.standard_normal(40), x, cluster=np.arange(40) // 4).fit(size=1)
    assert not hasattr(res, "concordance")
    with pytest.raises(AttributeError, match="Only a fit of a censored time"):
        res.hazard_ratios()


def test_rank_intervals_of_few_events_do_not_depend_on_the_order_of_the_columns(rng):
    x, names = rng.standard_normal((40, 6)), np.array(list("abcdef"))
    # One resample in eight has neither event.
    endog = np.c_[np.arange(1.0, 41), np.isin(np.arange(40), [0, 5])]
    first, second = (
        hd.VariableRanking(endog, x[:, order], family="cox", exog_names=names[order].tolist())
        .fit(method="marginal")
        .rank_intervals(60, alpha=0.1)
        for order in (slice(None), slice(None, None, -1))
    )
    assert first.equals(second)
