"""The model of the findings: one estimate, interval and p-value for each term, all allowing for the selection."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import SELECTION_CASES, make_data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import hdinfer as hd
from hdinfer.data.sources import DenseSource

every_model = pytest.mark.parametrize("case", SELECTION_CASES.values(), ids=SELECTION_CASES)
N, P = 200, 20


def with_tvalues(tvalues, seed=0, correlation=0.0):
    """A table in which `age` and x1, x2, ... have exactly these t statistics in their own model."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((N, P + 1))
    x[:, 2] = correlation * x[:, 1] + np.sqrt(1 - correlation**2) * x[:, 2]
    noise = sm.OLS(rng.standard_normal(N), sm.add_constant(x)).fit().resid
    columns = sm.add_constant(x[:, : len(tvalues)])
    y = columns[:, 1:] @ (sm.OLS(noise, columns).fit().bse[1:] * tvalues) + noise
    return pd.DataFrame(x, columns=["age", *(f"x{j + 1}" for j in range(P))]).assign(y=y)


def tvalue_at(family_wise, n_terms):
    return stats.t.isf(family_wise / P / 2, N - 1 - n_terms)


def fitted(data, formula="y ~ keep(age) + x*"):
    return hd.GeneralizedLinear.from_formula(formula, data).fit()


def words(res):
    return " ".join(str(res.summary()).split())


@pytest.fixture(scope="module")
def data():
    return with_tvalues([2, 12, -tvalue_at(0.02, 3)])


@pytest.fixture(scope="module")
def res(data):
    return fitted(data)


@pytest.fixture(scope="module")
def ols(data):
    return sm.OLS.from_formula("y ~ age + x1 + x2", data).fit()


def test_a_lone_term_that_passes_the_family_wise_test_is_a_finding(res):
    assert res.findings()["pvalue"].loc["x2"] == pytest.approx(0.02)
    assert res.findings().loc["x2", "probability"] < 0.9
    assert res.findings(alpha=0.01).index.tolist() == ["x1"]


def test_a_term_that_a_loose_correlate_could_stand_in_for_is_none():
    """x1 and x2 correlate too little to share a set, and explain the response about equally."""
    data = with_tvalues([0, 2.45, 2.35], correlation=0.42)
    assert 0.3 < data["x1"].corr(data["x2"]) < 0.5
    res = fitted(data)
    assert P * res.marginal_tests()["pvalue"].min() < 0.02 and res.findings().empty


def test_a_sure_term_keeps_its_finding_beside_a_doubtful_correlate():
    csf = hd.datasets.load_alzheimer_csf()
    res = hd.GeneralizedLinear.from_formula("Class ~ keep(age + male) + .", csf, family="binomial").fit()
    assert res.findings()["terms"].tolist() == [("tau",), ("VEGF",)]
    ratio = np.exp(res.findings().loc["tau", "estimate"])
    assert "odds ratio (95%)" in words(res) and f" {ratio:.3g} (" in words(res)
    ax = res.plot_effects().axes[0]
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "odds ratio")
    assert ax.lines[0].get_xdata()[0] == pytest.approx(ratio)


def test_findings_and_refit_give_one_answer(res):
    firm, found = res.refit(), res.findings()
    assert type(firm) is type(res) and firm.selected == found.index.tolist() == ["x1", "x2"]
    tidy = firm.tidy().set_index("term").loc[found.index]
    np.testing.assert_array_equal(*(table[["estimate", "lower", "upper", "pvalue"]] for table in (tidy, found)))
    for pvalues in (firm.pvalues, firm.term_tests()["pvalue"], firm.tidy(by="term").set_index("term")["pvalue"]):
        np.testing.assert_array_equal(pvalues[found.index], found["pvalue"])
    assert set(tidy["pvalue_kind"]) == {"selective"}
    pd.testing.assert_frame_equal(res.refit(["x1", "x2"]).tidy(), firm.tidy())
    pd.testing.assert_frame_equal(firm.path, res.path)


def test_kept_and_strong_terms_are_ordinary_and_a_weak_one_is_corrected(res, ols):
    firm, plain = res.refit(), ols.conf_int()
    for name in ("params", "bse", "pvalues"):
        assert getattr(firm, name)["age"] == pytest.approx(getattr(ols, name)["age"], rel=1e-9)
    assert firm.params["x1"] == pytest.approx(ols.params["x1"], rel=1e-9)
    np.testing.assert_allclose(firm.conf_int().loc[["age", "x1"]], plain.loc[["age", "x1"]], rtol=0.005)
    assert plain.loc["x2", 1] <= 0 and 0.3 < firm.params["x2"] / ols.params["x2"] < 0.7
    # The inner end is that of Bonferroni's interval, and the outer end the ordinary one.
    expected = [plain.loc["x2", 0], ols.conf_int(0.05 / P).loc["x2", 1]]
    np.testing.assert_allclose(firm.conf_int().loc["x2"], expected, rtol=1e-6)


@pytest.mark.parametrize("alpha", [0.5, 0.021, 0.019, 1e-4, 1e-40])
def test_a_pvalue_is_below_alpha_exactly_when_its_interval_excludes_zero(res, alpha):
    for firm in (res.refit(), res.refit(["x2", "x9"])):
        table = firm.tidy(alpha)
        assert ((table["lower"] * table["upper"] > 0) == (table["pvalue"] < alpha)).all()
        assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()


def test_each_of_several_responses_has_a_pvalue_that_agrees_with_its_interval(rng):
    x = rng.standard_normal((N, P))
    y = np.outer(x[:, 0], [0.28, 0.1, 0.02]) + sm.OLS(rng.standard_normal((N, 3)), sm.add_constant(x)).fit().resid
    res = hd.MultivariateLinear(y, x).fit()
    firm = res.refit()
    assert firm.selected == ["x1"] and res.findings()["estimate"].isna().all()
    assert firm.pvalues.loc["x1"].iloc[0] > 2 * sm.OLS(y[:, 0], sm.add_constant(x[:, 0])).fit().pvalues[1]
    for response, pvalue in firm.pvalues.loc["x1"].items():
        assert np.abs(firm.conf_int(pvalue).loc["x1"].xs(response, level=1)).min() < 1e-6


def test_predictions_and_residuals_follow_from_params(res, data):
    firm = res.refit()
    expected = sm.add_constant(data[["age", "x1", "x2"]]) @ firm.params.to_numpy()
    np.testing.assert_allclose(firm.predict(data), expected, atol=1e-12)
    np.testing.assert_allclose(firm.resid, data["y"] - expected, atol=1e-12)
    assert firm.resid.mean() == pytest.approx(0, abs=1e-12)


def test_shrinking_a_lead_does_not_spoil_the_fit_of_its_correlate():
    data = with_tvalues([0, 9, -tvalue_at(0.02, 3)], correlation=0.98)
    firm, ols = fitted(data).refit(["x1", "x2"]), sm.OLS.from_formula("y ~ age + x1 + x2", data).fit()
    assert 0 < (firm.resid @ firm.resid - ols.ssr) / ols.scale < 4
    widening = firm.get_prediction().summary_frame()["mean_se"] / ols.get_prediction().se_mean
    assert widening.min() > 1 and widening.max() < 1.05 * firm.bse["x2"] / ols.bse["x2"]


@settings(max_examples=5)
@given(st.sampled_from([-1e4, -1, 1e-3]), st.floats(-100, 100), st.sampled_from(["", " - 1"]))
def test_units_and_coding_change_nothing(data, unit, shift, intercept):
    data = data.assign(site=np.resize(list("abc"), N))
    formula = "y ~ keep(site + age) + x*"
    first = fitted(data, formula).refit(["x1", "x2"])
    second = fitted(data.assign(x2=unit * (data["x2"] + shift)), formula + intercept).refit(["x1", "x2"])
    np.testing.assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(np.sort(unit * second.conf_int().loc["x2"]), first.conf_int().loc["x2"], rtol=1e-5)


def test_a_named_term_that_passed_nothing_has_a_simultaneous_interval(res, data):
    firm, ols = res.refit(["x1", "age", "x9"]), sm.OLS.from_formula("y ~ age + x1 + x9", data).fit()
    assert firm.selected == ["x1", "x9"] and firm.params["x9"] == pytest.approx(ols.params["x9"])
    np.testing.assert_allclose(firm.conf_int().loc["x9"], ols.conf_int(0.05 / P).loc["x9"])
    assert "'x9' passed no threshold" in words(firm) and "Findings" not in words(firm)


@pytest.mark.parametrize(("terms", "message"), [("x99", "Unknown term"), (["x1", "x1"], "more than once")])
def test_bad_terms_are_refused(res, terms, message):
    with pytest.raises(ValueError, match=message):
        res.refit(terms)


def test_more_terms_than_the_rows_can_fit_are_refused(data):
    res = fitted(data[:15])
    with pytest.raises(ValueError, match="Too few rows"):
        res.refit(res.model.exog_names)


def test_without_a_finding_it_is_the_model_of_the_kept_terms():
    data = with_tvalues([3, 1])
    firm = fitted(data).refit()
    assert firm.selected == [] and "model of the kept terms" in words(firm)
    np.testing.assert_allclose(firm.conf_int(), sm.OLS.from_formula("y ~ age", data).fit().conf_int())
    assert firm.plot_effects().axes[0].get_title().startswith("No finding")


def test_tests_of_a_coefficient_invert_its_interval(res):
    firm = res.refit()
    lower, upper = firm.conf_int().loc["x2"]
    test = firm.t_test(f"x2 = 0, -2 * x2 = {-2 * lower}, x2 = {upper}")
    np.testing.assert_allclose(test.pvalue, [0.02, 0.05, 0.05], rtol=1e-5)
    np.testing.assert_allclose(test.conf_int()[1], [-2 * upper, -2 * lower])
    assert firm.f_test("x2 = 0").pvalue == firm.pvalues["x2"] and "allow for the selection" in str(test)
    with pytest.warns(UserWarning, match="conditional on the selection"):
        assert firm.to_statsmodels().pvalue_kind == "conditional"


def test_the_summary_marks_each_selected_term(data):
    lines = str(hd.GeneralizedLinear.from_formula("y ~ keep(age) + x*", data).fit(size=3).summary()).splitlines()
    table = lines[next(row for row, line in enumerate(lines) if "conditional on the selection" in line) :]
    assert [line.split()[-1] for line in table if line.startswith("x")] == ["x1", "x2", "unconfirmed"]


def test_overdispersed_counts_get_intervals_with_their_dispersion(rng):
    x = rng.standard_normal((N, P))
    y = rng.poisson(rng.gamma(2, np.exp(1 + 0.8 * x[:, 0])))
    with pytest.warns(UserWarning, match="overdispersed"):
        firm = hd.GeneralizedLinear(y, x, family="poisson").fit().refit("x1")
    quasi = sm.GLM(y, sm.add_constant(x[:, 0]), sm.families.Poisson()).fit(scale="X2", use_t=True)
    np.testing.assert_allclose(firm.conf_int().loc["x1"], quasi.conf_int()[1], rtol=0.005)


def test_hazard_ratios_are_the_findings(rng):
    x = rng.standard_normal((N, P))
    y = np.c_[rng.exponential(np.exp(-0.4 * x[:, 0])), rng.random(N) < 0.8]
    res = hd.GeneralizedLinear(y, x, family="cox").fit()
    ratios, found = res.refit().hazard_ratios().loc["x1"], res.findings().loc["x1"]
    expected = [*np.exp(found[["estimate", "lower", "upper"]].to_numpy(float)), found["pvalue"]]
    np.testing.assert_allclose(ratios[:4].to_numpy(float), expected)
    assert "hazard ratio (95%)" in words(res)


def test_a_lead_that_separates_has_no_size(rng):
    x = rng.standard_normal((N, P))
    y = rng.binomial(1, special.expit(1.5 * x[:, 1]))
    x[:, 0] = y * (rng.random(N) < 0.4)
    found = hd.GeneralizedLinear(y, x, family="binomial").fit(size=0).findings()
    assert found.loc[["x1", "x2"], "estimate"].isna().tolist() == [True, False]


@every_model
def test_every_model_fits_selectively(case):
    model = case.from_formula(make_data(seed=1), "keep(x5) + x*")
    res, firm = model.fit(inference="split"), model.fit(inference="selective")
    assert sorted(firm.selected) == ["x1", "x2"] and firm.nobs == 80
    pd.testing.assert_frame_equal(firm.tidy(), pickle.loads(pickle.dumps(res.refit())).tidy())
    by_term = firm.tidy(by="term").set_index("term")
    assert by_term.index.tolist() == ["x5", *firm.selected]
    np.testing.assert_array_equal(by_term["pvalue"][1:], res.findings()["pvalue"])
    # These effects are strong, so little is left to correct.
    kept = case.from_formula(make_data(seed=1), f"keep(x5 + {' + '.join(firm.selected)})").fit()
    np.testing.assert_allclose(firm.predict(), kept.predict(), atol=1e-6)
    assert "allowing for the selection" in words(firm)
    figure = firm.plot_effects()
    names = {text.get_text() for ax in figure.axes for text in (ax.title, *ax.get_yticklabels())}
    assert {"x1", "x2"} <= names and "x5" not in names


def test_a_refit_reads_only_the_leads(rng, monkeypatch):
    x = rng.standard_normal((100, 500))
    res = hd.MultivariateLinear(np.outer(x[:, 3] - x[:, 7], [1, 2]) + rng.standard_normal((100, 2)), x).fit()
    res.findings()
    read, take = set(), DenseSource.take
    monkeypatch.setattr(DenseSource, "map", None)
    monkeypatch.setattr(DenseSource, "take", lambda own, at: read.update(np.arange(500)[at]) or take(own, at))
    assert len(res.refit().tidy()) == 6 and read == {3, 7}


def test_the_band_of_a_faint_curve_reaches_further_towards_zero():
    rng = np.random.default_rng(3)
    x, u = rng.standard_normal((N, P)), rng.random(N)
    y = 0.4 * np.sin(np.pi * u) * x[:, 0] + rng.standard_normal(N)
    firm = hd.GeneralizedVaryingCoefficient(y, x, index=u, df=5).fit(inference="selective")
    kept = hd.GeneralizedVaryingCoefficient(y, x, index=u, df=5, keep="x1").fit(size=0)
    assert firm.selected == ["x1"] and firm.term_tests().loc["x1", "pvalue"] > 1e-3
    ours, plain = firm.conf_band("x1"), kept.conf_band("x1")
    assert (ours["lower"] <= plain["lower"] + 1e-9).all() and (ours["upper"] >= plain["upper"] - 1e-9).all()
    peak = (plain["estimate"] / plain["se"]).idxmax()
    assert ours.loc[peak, "lower"] < plain.loc[peak, "lower"] - 0.3 * plain.loc[peak, "se"]
    assert ours.loc[peak, "estimate"] < 0.95 * plain.loc[peak, "estimate"]
    new = pd.DataFrame({"x1": [0.0, 1.0]})
    assert np.diff(firm.predict(new, index=[peak, peak]))[0] == pytest.approx(ours.loc[peak, "estimate"])
    assert firm.constancy_tests().loc["x1", "pvalue"] >= kept.constancy_tests().loc["x1", "pvalue"]


@pytest.mark.parametrize("df", [5, "auto"])
def test_the_band_of_a_contrast_is_that_of_the_factor_with_another_reference(rng, df):
    data = pd.DataFrame({"u": rng.random(N), "diet": rng.choice(list("abc"), N)})
    data["y"] = (data["diet"] == "c") * np.sin(3 * data["u"]) + rng.standard_normal(N)
    first, second = (
        hd.GeneralizedVaryingCoefficient.from_formula("y ~ keep(diet)", table, index="u", df=df).fit()
        for table in (data, data.assign(diet=pd.Categorical(data["diet"], list("bac"))))
    )
    band = first.conf_band("diet[T.c] - diet[T.b]")
    pd.testing.assert_frame_equal(band, second.conf_band("diet[T.c]"), atol=1e-4)
    with pytest.raises(ValueError, match="one weighted sum"):
        first.conf_band("diet[T.c] - 1")


def test_weak_findings_are_covered_and_not_overstated(rng):
    tables, active = [], [f"x{j + 1}" for j in range(15)]
    for _ in range(20):
        x = pd.DataFrame(rng.standard_normal((400, 60)), columns=[f"x{j + 1}" for j in range(60)])
        y = 0.14 * x[active].sum(axis=1) + rng.standard_normal(400)
        found = hd.GeneralizedLinear(y, x).fit(size=0).findings()
        plain = sm.OLS(y, x[found.index].assign(one=1.0)).fit().params
        tables.append(found.assign(plain=plain[found.index])[found.index.isin(active)])
    table = pd.concat([table for table in tables if len(table)])
    assert len(table) > 40 and np.mean((table["lower"] < 0.14) & (table["upper"] > 0.14)) > 0.92
    assert 0.8 < table["estimate"].median() / 0.14 < 1.25 and table["plain"].median() / 0.14 > 1.4
