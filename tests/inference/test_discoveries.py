"""Findings at a false discovery rate and under prior weights, and the table of their members."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import SELECTION_CASES, make_data
from hypothesis import given, settings
from hypothesis import strategies as st

import hdinfer as hd
from hdinfer.simulate._covariates import autoregressive


def modest_effects(rng, n=400, p=150, k=12, size=0.19):
    x = rng.uniform(-np.sqrt(3), np.sqrt(3), (n, p))
    y = size * x[:, :k].sum(axis=1) + rng.standard_normal(n)
    return x, y, hd.GeneralizedLinear(y, x).fit(size=0)


@pytest.fixture(scope="module")
def modest():
    return modest_effects(np.random.default_rng(0))


def ordinary(x, y, leads):
    return sm.OLS(y, sm.add_constant(x[:, [int(lead[1:]) - 1 for lead in leads]])).fit()


def test_the_rate_holds_and_finds_more_with_intervals_that_cover(rng):
    names, rows, covered = {f"x{j}" for j in range(1, 13)}, [], []
    for _ in range(10):
        x, _, res = modest_effects(rng)
        found = res.findings(fdr=0.1)
        is_true = found.index.isin(names)
        rows.append([1 - is_true.mean() if len(found) else 0, is_true.sum(), len(res.findings())])
        truth = ordinary(x, 0.19 * x[:, :12].sum(axis=1), found.index).params[1:]
        covered += ((found["lower"] <= truth) & (truth <= found["upper"]))[is_true].tolist()
    false, at_rate, family_wise = np.mean(rows, axis=0)
    assert false <= 0.13 and at_rate > family_wise + 2 and np.mean(covered) > 0.9


def test_every_lead_passes_benjamini_and_hochberg_among_all_candidates(modest):
    x, y, res = modest
    found = res.findings(fdr=0.1)
    pvalues = ordinary(x, y, found.index).pvalues[1:]
    assert sm.stats.multipletests(np.r_[pvalues, np.ones(150 - len(found))], 0.1, "fdr_bh")[0].sum() == len(found)
    np.testing.assert_allclose(found["pvalue"], np.minimum(150 * pvalues, 1), rtol=1e-6)
    assert (found["pvalue"] > 0.05).any() and (1 - found["probability"]).mean() <= 0.1


def test_a_higher_rate_finds_no_fewer(modest):
    counts = [len(modest[2].findings(fdr=rate)) for rate in (0.001, 0.02, 0.1, 0.3, 0.9)]
    assert counts == sorted(counts) and counts[0] < counts[-1]


def test_estimates_allow_for_the_threshold_that_was_applied(modest):
    x, y, res = modest
    found, strict = res.findings(fdr=0.1), res.findings()
    shares, strict_shares = (own["estimate"] / ordinary(x, y, own.index).params[1:] for own in (found, strict))
    assert shares.max() <= 1 + 1e-9 and shares.iloc[-1] < 0.9
    # The last family-wise finding only just passed that threshold, and is well above the rate's.
    assert strict_shares.iloc[-1] < shares[strict.index[-1]]


def test_alpha_only_sets_the_intervals_of_a_rate(modest):
    wide, narrow = (modest[2].findings(fdr=0.1, alpha=alpha) for alpha in (0.05, 0.3))
    assert wide["terms"].equals(narrow["terms"]) and (narrow["upper"] < wide["upper"]).all()


def test_refit_takes_the_leads(modest):
    found = modest[2].findings(fdr=0.1)
    firm = modest[2].refit(found.index)
    assert firm.selected == found.index.tolist()
    np.testing.assert_allclose(firm.pvalues[found.index], found["pvalue"])


@pytest.mark.parametrize("case", SELECTION_CASES.values(), ids=SELECTION_CASES)
def test_every_model_has_rates_priors_and_members(case):
    res = case.from_formula(make_data(seed=1)).fit()
    options = {"fdr": 0.02, "prior": {"x1": 3}}
    found, members = res.findings(**options), res.finding_terms(**options)
    assert sorted(found.index) == sorted(members.index) == ["x1", "x2"] and found.columns.equals(res.findings().columns)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).findings(**options), found)


def test_a_weight_divides_the_pvalue(modest):
    x, y, res = modest
    weights = np.r_[np.full(15, 10.0), np.ones(135)]
    found = res.findings(prior=weights)
    own = weights[[int(lead[1:]) - 1 for lead in found.index]] / weights.mean()
    np.testing.assert_allclose(found["pvalue"], 150 * ordinary(x, y, found.index).pvalues[1:] / own, rtol=1e-6)
    assert set(found.index) >= set(res.findings().index)


def test_a_weight_of_zero_hands_no_clear_effect_to_a_correlate(rng):
    x = autoregressive(rng, 400, 20, 0.8)
    res = hd.GeneralizedLinear(3 * x[:, 9] + 0.25 * x[:, 18] + rng.standard_normal(400), x).fit()
    assert "x19" in res.findings().index
    assert res.findings(prior=dict.fromkeys(["x10", *(f"x{j}" for j in range(14, 21))], 0))["terms"].tolist() == [
        ("x10",)
    ]


def test_members_of_genotypes_have_their_places(rng, tmp_path):
    calls = rng.binomial(2, 0.3, (150, 12)).astype(float)
    calls[:, 5] = calls[:, 4]
    places = {"sid": [f"rs{j}" for j in range(12)], "chromosome": [7] * 12, "bp_position": range(100, 112)}
    pytest.importorskip("bed_reader").to_bed(tmp_path / "study.bed", calls, places)
    res = hd.GeneralizedLinear(calls[:, 4] + rng.standard_normal(150), hd.genotypes(tmp_path / "study.bed")).fit()
    members = res.finding_terms()
    assert members["position"].to_dict() == {"rs4": 104, "rs5": 105} and set(members["chromosome"]) == {"7"}


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(-900, 900), st.randoms(use_true_random=False))
def test_a_prior_means_the_same_in_any_unit_order_and_container(modest, power, random):
    res, weights = modest[2], np.r_[np.full(15, 8.0), np.ones(135)]
    named = pd.Series(weights * 2.0**power, res.inclusion.index).iloc[random.sample(range(150), 150)]
    for prior in (named, named.to_dict(), list(weights), pd.Series(weights), {f"x{j}": 8 for j in range(1, 16)}):
        pd.testing.assert_frame_equal(res.findings(prior=prior), res.findings(prior=weights))
    pd.testing.assert_frame_equal(res.findings(prior=np.full(150, 2.0**power)), res.findings())


def test_a_prior_picks_the_lead_among_twins_and_does_not_drop_the_cause(rng):
    x = rng.standard_normal((100, 30))
    x[:, 1] = x[:, 0] + 0.02 * x[:, 1]
    res = hd.GeneralizedLinear(x[:, 0] + rng.standard_normal(100), x).fit()
    members = res.finding_terms(prior={"x2": 60})
    assert members.index.tolist() == ["x2", "x1"] and members.loc["x2", "inclusion"] > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 0}, "fdr"),
        ({"fdr": 10}, "fdr"),
        ({"prior": [1, 2]}, "2 weights for 11 candidates"),
        ({"prior": {"x22": 2}}, "no candidate: 'x22'"),
        ({"prior": {"x12": 2}}, "kept term"),
        ({"prior": {"x1": -1}}, "not negative; it is not at 'x1'"),
        ({"prior": {"x1": np.nan}}, "finite"),
        ({"prior": {"x1": "high"}}, "numbers"),
        ({"prior": np.zeros(11)}, "zero for every"),
        ({"prior": np.ones((11, 2))}, "shape"),
        ({"prior": 3}, "vector"),
        ({"prior": pd.Series([1, 2], ["x1", "x1"])}, "more than once"),
    ],
)
def test_bad_options_are_refused(options, message):
    res = hd.GeneralizedLinear.from_formula("y1 ~ keep(x12) + x*", make_data()).fit()
    for method in (res.findings, res.finding_terms):
        with pytest.raises(ValueError, match=message):
            method(**options)


def test_members_have_their_lead_inclusion_and_signed_correlation(rng):
    x = pd.DataFrame(autoregressive(rng, 100, 40, 0.97) * rng.choice([-1, 1], 40)).add_prefix("g")
    res = hd.GeneralizedLinear(0.7 * (x["g5"] + x["g33"]) + rng.standard_normal(100), x).fit()
    members = res.finding_terms()
    assert list(members["lead"].items()) == [
        (term, lead) for lead, own in res.findings()["terms"].items() for term in own
    ]
    np.testing.assert_allclose(members["inclusion"], res.inclusion[members.index])
    np.testing.assert_allclose(
        members["correlation"], [x[term].corr(x[lead]) for term, lead in members["lead"].items()]
    )
    assert members["correlation"].min() < 0


def test_no_finding_has_no_members(rng):
    res = hd.GeneralizedLinear(rng.standard_normal(50), rng.standard_normal((50, 5))).fit()
    members = res.finding_terms(fdr=0.01)
    assert members.empty and members.columns.tolist() == ["lead", "inclusion", "correlation"]
