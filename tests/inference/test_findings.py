"""Findings, against the posterior by enumeration, statsmodels and planted truths."""

import itertools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import SELECTION_CASES, make_data
from scipy import integrate, sparse, special
from statsmodels.multivariate.manova import MANOVA

import hdinfer as hd
from hdinfer.data.sources import DenseSource
from hdinfer.results import selection_summary
from hdinfer.selection.posterior.evidence import Evidence
from hdinfer.selection.spaces import linearizer
from hdinfer.simulate._covariates import autoregressive

every_model = pytest.mark.parametrize("case", SELECTION_CASES.values(), ids=SELECTION_CASES)


def working_set(model, terms):
    linear = linearizer(model._problem)(())
    return Evidence.centred(linear, (), terms)


def literal_evidence(y, x, variance):
    """Y is matrix normal with row covariance I + variance x XX' once centred, under Jeffreys' prior."""
    y, x = y - y.mean(axis=0), x - x.mean(axis=0)
    x = x / np.linalg.norm(x, axis=0)
    rows = np.eye(len(y)) + variance * x @ x.T
    return (
        -y.shape[1] / 2 * np.linalg.slogdet(rows)[1]
        - (len(y) - 1) / 2 * np.linalg.slogdet(y.T @ np.linalg.solve(rows, y))[1]
    )


@pytest.mark.parametrize("n_responses", [1, 3])
def test_bayes_factors_are_those_of_the_matrix_normal_model(rng, n_responses):
    x = autoregressive(rng, 40, 6, 0.6)
    y = 0.5 * x[:, [1]] + rng.standard_normal((40, n_responses))
    working, variance = working_set(hd.MultivariateLinear(y, x), range(6)), (24 + 10 * n_responses**0.5) / n_responses
    given = literal_evidence(y, x[:, [1, 4]], variance)
    expected = [literal_evidence(y, x[:, [1, 4, term]], variance) - given for term in (0, 2, 3, 5)]
    np.testing.assert_allclose(working.log_factors([(1, 4)])[0, [0, 2, 3, 5]], expected, atol=1e-8)
    np.testing.assert_allclose(working.scan([(1, 4)], np.zeros(1))[[0, 2, 3, 5]], expected, atol=1e-8)


def test_inclusion_is_the_posterior_by_enumeration(rng):
    x = autoregressive(rng, 60, 8, 0.8)
    y = 0.7 * x[:, [2]] - 0.6 * x[:, [6]] + rng.standard_normal((60, 1))
    models = np.array(list(itertools.product([False, True], repeat=8)))
    priors = [sum(np.log((5 + k) * (6 + k) / (20 + k) / 8) for k in range(size)) for size in models.sum(axis=1)]
    weights = special.softmax([literal_evidence(y, x[:, model], 34) for model in models] + np.array(priors))
    assert ((weights @ models > 0.2) & (weights @ models < 0.8)).any()
    np.testing.assert_allclose(hd.MultivariateLinear(y, x).fit().inclusion, weights @ models, atol=0.04)


def test_a_logistic_bayes_factor_is_the_integral_of_the_likelihood(rng):
    x = rng.standard_normal(150)
    y = rng.binomial(1, special.expit(1.2 * x))
    z, levels = (x - x.mean()) / x.std(), np.linspace(-1.5, 1.5, 201)
    spread = np.sqrt(34 / (150 * y.var()))
    slopes = np.linspace(-1, 4, 301)

    def likelihood(slope):
        eta = levels[:, None] + slope * z
        return integrate.trapezoid(np.exp(np.sum(y * eta - np.logaddexp(0, eta), axis=1) + 100), levels)

    prior = np.exp(-((slopes / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    expected = np.log(integrate.trapezoid(prior * [likelihood(slope) for slope in slopes], slopes) / likelihood(0))
    empty, full = working_set(hd.GeneralizedLinear(y, x[:, None], family="binomial"), [0]).exact_evidence([(), (0,)])
    assert full - empty == pytest.approx(expected, abs=0.1)


def test_pvalues_are_wilks_test_given_the_other_findings_times_the_candidates(rng):
    x = rng.uniform(-1, 1, (400, 30))
    y = x[:, :2] @ np.array([[0.25, -0.15], [0.1, 0.25]]) + rng.uniform(-1, 1, (400, 2))
    found = hd.MultivariateLinear(y, x).fit().findings()
    tests = MANOVA(y, sm.add_constant(x[:, :2])).mv_test().results
    expected = [30 * tests[name]["stat"].loc["Wilks' lambda", "Pr > F"] for name in ("x1", "x2")]
    # The allowance for outliers may raise a p-value a little, and never lowers it.
    ratios = np.log(found.loc[["x1", "x2"], "pvalue"].to_numpy()) / np.log(np.array(expected, dtype=float))
    assert ((ratios > 0.93) & (ratios < 1 + 1e-9)).all()


@every_model
def test_every_model_finds_the_planted_terms(case):
    res = case.from_formula(make_data(seed=1)).fit()
    found = res.findings()
    assert list(found.columns) == ["terms", "probability", "pvalue", "min_corr", "estimate", "lower", "upper"]
    assert sorted(found["terms"]) == [("x1",), ("x2",)]
    assert (found["probability"] > 0.95).all() and (found["pvalue"] < 0.05).all()
    assert res.inclusion.index.tolist() == res.model.exog_names and res.inclusion.drop(["x1", "x2"]).max() < 0.8
    text = res.summary().as_text()
    assert text.index("Findings at level 0.05") < text.index("conditional on the selection")
    labels = [line.get_label() for line in res.plot_findings().axes[0].lines]
    assert {"x1", "x2"} <= set(labels)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).findings(), found)


@every_model
def test_findings_ignore_what_the_fit_selected_and_the_container(case):
    data = make_data()
    x = data.filter(regex="^x").to_numpy()
    expected = case.from_matrix(data, x).fit().findings()
    for matrix, unit in ((sparse.csc_array(x), 1), (da.from_array(x, chunks=(80, 5)), 1), (1e6 * x + 1e9, 1e6)):
        found = case.from_matrix(data, matrix).fit(size=0).findings()
        found[["estimate", "lower", "upper"]] *= unit
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_near_twins_share_a_set_and_exact_twins_are_never_parted(rng):
    x = rng.standard_normal((150, 40))
    x[:, 7], x[:, 21] = x[:, 3] + 0.03 * rng.standard_normal(150), -2 * x[:, 20]
    found = hd.GeneralizedLinear(x[:, 3] + x[:, 20] + rng.standard_normal(150), x).fit().findings()
    assert sorted(map(sorted, found["terms"])) == [["x21", "x22"], ["x4", "x8"]]
    assert found["min_corr"].min() == pytest.approx(np.corrcoef(x[:, 3], x[:, 7])[0, 1])


def test_terms_that_only_show_together_are_found(rng):
    x = rng.standard_normal((120, 60))
    x[:, 1] = 0.97 * x[:, 0] + 0.24 * x[:, 1]
    y = 4 * (x[:, 0] - x[:, 1]) + 0.7 * rng.standard_normal(120)
    assert sorted(hd.GeneralizedLinear(y, x).fit().findings().index) == ["x1", "x2"]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "negative_binomial"])
def test_an_offset_and_a_kept_term_are_not_credited_to_their_correlates(rng, family):
    x = rng.standard_normal((400, 20))
    offset, age = x[:, 5] + 0.2 * rng.standard_normal(400), x[:, 6] + 0.2 * rng.standard_normal(400)
    mean = np.exp(0.9 * x[:, 0] + offset + 0.5 * age)
    draws = {"binomial": rng.binomial(1, mean / (1 + mean)), "poisson": rng.poisson(mean), "gamma": rng.gamma(2, mean)}
    y = draws.get(family, rng.poisson(rng.gamma(3, mean)))
    found = hd.GeneralizedLinear(y, x, family=family, offset=offset, keep=age).fit().findings()
    assert found["terms"].tolist() == [("x1",)]


def test_a_certain_term_is_never_given_up_for_a_doubtful_one():
    csf = hd.datasets.load_alzheimer_csf()
    res = hd.GeneralizedLinear.from_formula("Class ~ keep(age + male) + .", csf, family="binomial").fit()
    assert all(("tau",) in res.findings(rng=seed)["terms"].tolist() for seed in range(3))


def test_weights_count(rng):
    x, weights = rng.standard_normal((200, 30)), np.repeat([1.0, 1e-4], 100)
    y = 0.7 * x[:, 4] + rng.standard_normal(200) / np.sqrt(weights)
    assert hd.GeneralizedLinear(y, x, weights=weights).fit().findings().index.tolist() == ["x5"]
    assert hd.GeneralizedLinear(y, x).fit().findings().empty


def test_a_factor_is_one_term(rng):
    data = make_data().assign(site=np.resize(list("abcd"), 80), lot=rng.choice(list("uvw"), 80))
    data["y1"] += 3 * (data["site"] == "c")
    assert sorted(hd.GeneralizedLinear.from_formula("y1 ~ site + lot + x*", data).fit().findings().index) == [
        "site",
        "x1",
        "x2",
    ]


def test_more_responses_than_rows():
    sim = hd.simulate.random_effects(30, 200, 80, n_active=3, signal=0.8)
    assert set(hd.MultivariateRandomEffects(sim.endog, sim.exog).fit().findings().index) == set(sim.active)


def test_false_findings_are_rare_among_correlated_covariates(rng):
    false = found = 0
    for _ in range(40):
        x = autoregressive(rng, 120, 80, 0.9)
        sets = hd.GeneralizedLinear(0.6 * (x[:, 10] - x[:, 50]) + rng.standard_normal(120), x).fit(size=0).findings()
        false += any(not {"x11", "x51"} & set(terms) for terms in sets["terms"])
        found += len({"x11", "x51"} & set().union(*sets["terms"]))
    assert false <= 5 and found >= 68


def test_an_outlier_on_a_rare_column_is_no_finding_and_is_named(rng):
    x, y = rng.standard_normal((200, 30)), rng.standard_normal(200)
    x[:, 9], y[17] = np.isin(np.arange(200), [17, 60]), 12
    rows = [f"mouse{number}" for number in range(200)]
    res = hd.GeneralizedLinear(pd.Series(y, rows), x).fit(size=1)
    assert res.selected == ["x10"] and res.findings().empty
    assert "'x10' rests on 1 row ('mouse17')" in " ".join(res.summary().as_text().split())


def test_a_term_that_many_rows_support_gets_no_note():
    assert "rests on" not in SELECTION_CASES["linear"].from_formula(make_data()).fit().summary().as_text()


def test_no_candidates_and_nothing_to_explain():
    data = make_data()
    for formula in ("y1 ~ keep(x1)", "y1 ~ keep(I(2 * u)) + x*"):
        res = hd.MultivariateLinear.from_formula(formula, data.assign(y1=data["u"])).fit()
        assert res.findings().empty and not res.inclusion.any()


def test_findings_take_at_most_five_passes(rng, monkeypatch):
    x = autoregressive(rng, 100, 3000, 0.8)
    res = hd.GeneralizedLinear(x[:, ::600].sum(axis=1) + rng.standard_normal(100), x).fit(size=0)
    passes, read = [], DenseSource.map
    monkeypatch.setattr("hdinfer.design.candidates._CACHE_ELEMENTS", 0)
    monkeypatch.setattr(DenseSource, "map", lambda *arguments: passes.append(1) or read(*arguments))
    assert len(res.findings()) == 5 and len(res.inclusion) == 3000 and len(res.findings(alpha=0.2)) >= 5
    assert 2 <= len(passes) <= 5


def test_the_summary_of_large_data_points_to_findings(monkeypatch):
    monkeypatch.setattr(selection_summary, "_MAX_VALUES_FOR_FINDINGS", 80 * 12 - 1)
    text = SELECTION_CASES["linear"].from_formula(make_data()).fit().summary().as_text()
    assert "call findings()" in text and "Findings at level" not in text


def test_selected_terms_are_shown_before_a_long_list_of_kept_ones():
    data = make_data(n=120, p=30)
    res = hd.GeneralizedLinear.from_formula(
        f"y1 ~ keep({' + '.join(f'x{j}' for j in range(3, 31))}) + x1 + x2", data
    ).fit()
    refit = res.summary().as_text().split("conditional on the selection")[1]
    assert "\nx1 " in refit and "\nx2 " in refit


def test_tidy_says_what_its_pvalues_are():
    model = hd.GeneralizedLinear.from_formula("y1 ~ x*", make_data())
    fixed = hd.GeneralizedLinear.from_formula("y1 ~ keep(x1)", make_data())
    fits = model.fit(), model.fit(inference="split"), fixed.fit()
    assert [set(res.tidy()["pvalue_kind"]) for res in fits] == [{"conditional"}, {"split"}, {"fixed"}]


def test_a_wiggly_curve_is_not_credited_to_other_terms(rng):
    found = []
    for _ in range(6):
        x = autoregressive(rng, 150, 30, 0.7)
        found += (
            hd.MultivariateAdditive(10 * np.sin(2 * x[:, 9]) + rng.standard_normal(150), x)
            .fit()
            .findings()["terms"]
            .tolist()
        )
    assert found == [("x10",)] * 6


def test_a_difference_of_two_candidates_is_in_the_sets_of_both(rng):
    data = pd.DataFrame(rng.standard_normal((200, 3)), columns=["a", "b", "y"]).assign(
        d=lambda data: data["a"] - data["b"]
    )
    data["y"] += 5 * data["b"] + 2 * data["d"]
    found = hd.GeneralizedLinear.from_formula("y ~ .", data).fit().findings()["terms"]
    assert len(found) == 2 and all(len(terms) == 2 for terms in found)


def test_twins_given_a_kept_term_share_a_set(rng):
    before, change = 5 * rng.standard_normal(200), rng.standard_normal(200)
    data = pd.DataFrame(
        {"before": before, "change": change, "after": before + change, "y": change + rng.standard_normal(200)}
    )
    found = hd.GeneralizedLinear.from_formula("y ~ keep(before) + .", data).fit().findings()
    assert [sorted(terms) for terms in found["terms"]] == [["after", "change"]]


def test_near_twins_that_an_outlier_tells_apart_share_a_set(rng):
    x, y = rng.standard_normal((80, 200)), rng.standard_normal(80)
    x[:, 1] = x[:, 0]
    x[0, 1] += 1.5
    y += 1.5 * x[:, 0]
    y[0] += 8
    res = hd.MultivariateLinear(y, x).fit(size=0)
    assert res.inclusion[["x1", "x2"]].min() > 0.95
    assert [set(terms) for terms in res.findings()["terms"]] == [{"x1", "x2"}]
