"""Effects beside which the noise is tiny, or absent."""

import numpy as np
import pandas as pd
import pytest

import hdinfer as hd


@pytest.mark.parametrize("model", [hd.MultivariateAdditive, hd.MultivariateLinear])
@pytest.mark.parametrize(("n_responses", "cluster"), [(1, None), (2, None), (1, np.arange(80) // 4)])
def test_rounding_in_an_exact_fit_is_no_evidence(model, n_responses, cluster, rng):
    x = rng.random((80, 8))
    y = x[:, :2] @ np.array([[2, 1], [-1, 3]])[:, :n_responses]
    table = model(y, x, cluster=cluster).fit().debiased([f"x{number}" for number in range(1, 9)])
    assert table["pvalue_fwer"].iloc[:2].max() < 1e-10
    assert table["pvalue_fwer"].iloc[2:].min() == 1


@pytest.mark.filterwarnings("ignore:The response is a recoding")
@pytest.mark.parametrize("size", [1e6, 1e9])
@pytest.mark.parametrize("model", [hd.GeneralizedLinear, hd.MultivariateLinear])
def test_a_huge_effect_hides_no_other(model, size, rng):
    x, noise = rng.normal(size=(100, 30)), rng.normal(size=(100, 2))
    rest = x[:, 1] + noise[:, 0]
    usual, huge = (
        model(y if model is hd.GeneralizedLinear else np.c_[y, noise[:, 1]], x).fit(size=0).findings()
        for y in (rest + 10 * x[:, 0], rest + size * x[:, 0])
    )
    assert huge["terms"].tolist() == [("x1",), ("x2",)]
    assert np.log(huge.loc["x2", "pvalue"]) == pytest.approx(np.log(usual.loc["x2", "pvalue"]), rel=1e-3)


def test_a_constant_difference_within_pairs_is_named_as_one(rng):
    before = pd.DataFrame(rng.integers(0, 50, (12, 4)), columns=list("abcd"))
    after = before.assign(a=before["a"] + 2, c=rng.normal(size=12), d=rng.normal(size=12))
    with pytest.warns(UserWarning) as caught:
        res = hd.TwoSampleMean(before, after, paired=True).fit()
    assert res.excluded.to_dict() == {"a": "constant non-zero difference", "b": "constant"}
    assert ["same non-zero amount" in str(one.message) for one in caught if "'a'" in str(one.message)] == [True]
    assert "non-zero" in str(res.summary())


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_a_huge_effect_on_all_responses_hides_none_on_one(size, rng):
    x, y = rng.normal(size=(60, 20)), rng.normal(size=(60, 12))
    y[:, 1] += 1.5 * x[:, 1]
    res = hd.MultivariateLinear(y + size * np.outer(x[:, 0], rng.normal(size=12)), x).fit(method="adaptive")
    assert res.selected == res.findings().index.tolist() == ["x1", "x2"]
    assert res.refit().tidy().query("term == 'x2' and qvalue < 0.001")["response"].tolist() == ["y2"]
