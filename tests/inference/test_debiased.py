"""Double selection, and multi-splitting given a term's correlates."""

import numpy as np
import pytest
import statsmodels.api as sm
from cases import SELECTION_CASES, make_data
from scipy import special

import hdinfer as hd
from hdinfer.simulate._covariates import autoregressive


@pytest.fixture
def confounded(rng):
    """x1 is predicted by x2 and x3, and the response by x1 and x9."""
    x = rng.standard_normal((500, 12))
    x[:, 0] += x[:, 1] - x[:, 2]
    return x, 0.8 * x[:, 0] + x[:, 8]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_term_is_refitted_with_what_predicts_it_and_the_response(rng, confounded, family):
    x, eta = confounded
    y = eta + rng.standard_normal(500) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    row = hd.GeneralizedLinear(y, x, family=family).fit().debiased("x1", alpha=0.1).loc["x1"]
    design = sm.add_constant(x[:, [0, 1, 2, 8]])
    fit = (sm.OLS if family == "gaussian" else sm.Logit)(y, design).fit(**({} if family == "gaussian" else {"disp": 0}))
    np.testing.assert_allclose(row[:4], [fit.params[1], fit.bse[1], *fit.conf_int(0.1)[1]], rtol=1e-6)
    assert row["pvalue"] == pytest.approx(fit.pvalues[1], rel=1e-4)
    assert 12 * row["pvalue"] <= row["pvalue_fwer"] * (1 + 1e-9) < 1e-3


def test_a_kept_term_is_adjusted_for_the_candidates_that_predict_it(rng, confounded):
    x, eta = confounded
    y = eta + rng.standard_normal(500)
    row = hd.GeneralizedLinear(y, x, keep="x1").fit().debiased("x1").loc["x1"]
    fit = sm.OLS(y, sm.add_constant(x[:, [0, 1, 2, 8]])).fit()
    np.testing.assert_allclose(row[:2], [fit.params[1], fit.bse[1]], rtol=1e-6)


def test_intervals_cover_an_effect_and_its_idle_neighbour(rng):
    covered = []
    for _ in range(60):
        x = autoregressive(rng, 100, 30, 0.9)
        table = hd.GeneralizedLinear(0.5 * x[:, 10] + rng.standard_normal(100), x).fit(size=1).debiased(["x11", "x12"])
        covered.append((table["lower"] <= [0.5, 0]) & (table["upper"] >= [0.5, 0]))
    assert np.mean(covered, axis=0).min() >= 0.85


@pytest.mark.parametrize("case", SELECTION_CASES.values(), ids=SELECTION_CASES)
def test_every_model_tests_selected_and_other_terms(case):
    res = case.from_formula(make_data(seed=1)).fit()
    assert res.debiased().index.tolist() == res.selected
    table = res.debiased(["x1", "x7"])
    assert list(table.columns) == ["estimate", "se", "lower", "upper", "pvalue", "pvalue_fwer"]
    assert table.loc["x1", "pvalue_fwer"] < 1e-6 and table.loc["x7", "pvalue_fwer"] > 0.05
    assert table["estimate"].isna().all() == (case.model is not hd.GeneralizedLinear)
    assert res.debiased([]).empty


def test_terms_without_an_estimate_say_why():
    data = make_data()
    res = hd.GeneralizedLinear.from_formula("y1 ~ x*", data.assign(x5=1.0, x6=data["x1"])).fit()
    with pytest.raises(ValueError, match="'x5' was set aside"):
        res.debiased("x5")
    with pytest.raises(ValueError, match="Unknown term 'X3'. Did you mean 'x3'"):
        res.debiased("X3")
    with pytest.warns(UserWarning, match="Other columns determine 'x6'"):
        assert res.debiased("x6").loc["x6", "pvalue"] == 1


def test_separation_in_another_term_leaves_an_estimate_trusted(recwarn):
    csf = hd.datasets.load_alzheimer_csf()
    hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial").fit().debiased()
    assert not recwarn.list


def test_multisplit_does_not_credit_a_stand_in(rng):
    """The cause is never screened: its sum with a second cause predicts better than either."""
    x = rng.standard_normal((200, 20))
    x[:, 2] = x[:, 0] + x[:, 1] + 0.5 * x[:, 2]
    res = hd.GeneralizedLinear(x[:, 0] + x[:, 1] + rng.standard_normal(200), x).fit()
    published, default = (res.multisplit(10, size=1, neighbours=flag) for flag in (False, True))
    assert published.loc["x3", "pvalue"] < 1e-6 and default.loc["x3", "pvalue"] > 0.05
    assert list(default.columns) == list(published.columns)


def test_kept_terms_that_repeat_each_other_have_no_estimate():
    data = make_data().assign(months=lambda data: 12 * data["u"])
    with pytest.warns(UserWarning, match="determine 'u', 'months'"):
        table = hd.GeneralizedLinear.from_formula("y1 ~ keep(u + months) + x*", data).fit().debiased(["u", "months"])
    assert table["estimate"].isna().all()


def test_overdispersed_counts_get_the_quasi_likelihoods_errors(rng):
    x = rng.standard_normal((300, 2))
    y = rng.poisson(rng.gamma(1, np.exp(2 + 0.5 * x[:, 0])))
    with pytest.warns(UserWarning, match="overdispersed"):
        table = hd.GeneralizedLinear(y, x, family="poisson").fit().debiased("x2")
    expected = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(scale="X2")
    assert table.loc["x2", "se"] == pytest.approx(expected.bse[2], rel=1e-5)


def test_an_effect_on_one_of_several_alike_responses_is_seen(rng):
    x = rng.standard_normal((150, 10))
    y = rng.standard_normal((150, 1)) + 0.1 * rng.standard_normal((150, 5))
    y[:, 0] += 0.15 * x[:, 0]
    assert hd.MultivariateLinear(y, x).fit().debiased("x1").loc["x1", "pvalue_fwer"] < 1e-10


@pytest.mark.parametrize("n_responses", [1, 4])
def test_an_outlier_on_the_only_carrier_is_no_finding_beside_its_rare_neighbours(rng, n_responses):
    # Row 0 alone carries x1. It shares each of five more flags with one other row.
    x = np.c_[np.zeros((150, 6)), rng.standard_normal((150, 20))]
    x[0, :6] = 1
    x[range(1, 6), range(1, 6)] = 1
    y = rng.standard_normal((150, n_responses))
    y[0, 0] = -30
    row = hd.MultivariateLinear(y, x).fit(size=1).debiased("x1").loc["x1"]
    # If x1 does nothing, the outlier falls on its carrier one time in 150, and there are 26 candidates.
    assert row["pvalue_fwer"] > 0.05
