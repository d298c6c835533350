"""Cox's model against statsmodels, R's survival (see survival/expected.R) and literal formulas."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import hdinfer as hd

FOLDER = Path(__file__).parent / "survival"
ROWS, FROM_R = pd.read_csv(FOLDER / "rows.csv"), json.loads((FOLDER / "expected.json").read_text())
CASES = {
    "plain": ("Surv(stop, event) ~ keep(a + b + f)", {}),
    "strata": ("Surv(stop, event) ~ keep(a + b + f) + strata(g)", {}),
    "entry": ("Surv(start, stop, event) ~ keep(a + b + f)", {}),
    "all": ("Surv(start, stop, event) ~ keep(a + b + f)", {"strata": "g", "weights": "w", "offset": "o"}),
}
from_formula = hd.GeneralizedLinear.from_formula


def times(rng, eta):
    failure, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2.5, len(eta))
    return np.column_stack([np.minimum(failure, censoring), failure <= censoring])


def cox(y, x, **options):
    return hd.GeneralizedLinear(y, x, family="cox", **options)


@pytest.mark.parametrize("name", FROM_R)
def test_a_fixed_model_agrees_with_r(name):
    (case, ties), expected = name.split(), FROM_R[name]
    model = from_formula(CASES[case][0], ROWS, ties=ties, **CASES[case][1])
    res = model.fit()
    found = {"params": res.params, "bse": res.bse, "llf": res.llf, "concordance": res.concordance}
    found |= {"robust": model.fit(cov_type="HC0").bse, "resid": res.resid[:8]}
    found["curves"] = res.predict_survival(ROWS[:4], [1, 4.5, 9]).to_numpy().ravel()
    found |= {scale: res.proportionality_tests(scale)["statistic"] for scale in ("km", "rank", "identity", "log")}
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-6, err_msg=key)
    assert res.proportionality_tests()["df"].to_dict() == {"a": 1, "b": 1, "f": 2, "GLOBAL": 4}
    pd.testing.assert_frame_equal(res.predict_survival()[:4], res.predict_survival(ROWS[:4]))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_fixed_model_agrees_with_phreg(ties):
    # PHReg counts a row as at risk at its time of entry, and R does not.
    data, x = ROWS.assign(start=ROWS["start"] + 0.5), ROWS[["a", "b"]]
    expected = PHReg(data["stop"], x, data["event"], data["start"], data["g"], data["o"], ties=ties).fit()
    res = cox(data[["start", "stop", "event"]], x, keep=["a", "b"], strata=data["g"], offset=data["o"], ties=ties).fit()
    np.testing.assert_allclose([res.params, res.bse, res.pvalues], [expected.params, expected.bse, expected.pvalues])
    assert res.llf == pytest.approx(expected.llf, rel=1e-9)
    ratios = res.hazard_ratios(0.1)[["hazard_ratio", "lower", "upper"]]
    np.testing.assert_allclose(ratios, np.exp(np.column_stack([expected.params, expected.conf_int(0.1)])))
    np.testing.assert_allclose(res.predict(), np.exp((x - x.mean()) @ expected.params + data["o"]))
    assert res.df_model == 2
    assert res.aic == pytest.approx(4 - 2 * expected.llf)
    assert res.bic == pytest.approx(2 * np.log(data["event"].sum()) - 2 * expected.llf)

    at_null = np.r_[
        PHReg(data["stop"], x[["a"]], data["event"], data["start"], data["g"], data["o"], ties).fit().params, 0
    ]
    score, hessian = expected.model.score(at_null), expected.model.hessian(at_null)
    assert res.term_tests().loc["b", "statistic"] == pytest.approx(-score @ np.linalg.solve(hessian, score))


def test_marginal_scores_are_likelihood_ratios_and_score_statistics(rng):
    x, strata = rng.standard_normal((70, 4)), rng.integers(3, size=70)
    x[:, 1] += 3 * strata
    y = times(rng, x[:, 0]).round(1)
    models = [PHReg(y[:, 0], column, y[:, 1], strata=strata, ties="efron") for column in x.T]
    ratios = [2 * (model.fit().llf - model.loglike(np.zeros(1))) for model in models]
    np.testing.assert_allclose(cox(y, x, strata=strata).fit(method="sis").scores, ratios, atol=1e-5)
    ranking = hd.VariableRanking(y, x, family="cox", strata=strata).fit(method="marginal")
    np.testing.assert_allclose(ranking.scores, ratios, atol=1e-5)
    ridge = 1.2 * y[:, 1].mean() * x.var(axis=0)
    slopes, curvatures = np.array([[m.score(np.zeros(1))[0], -m.hessian(np.zeros(1))[0, 0]] for m in models]).T
    np.testing.assert_allclose(cox(y, x, strata=strata).fit().scores, slopes**2 / (curvatures + ridge))


def test_late_entrants_of_far_higher_risk_cost_no_digits(rng):
    x = rng.standard_normal((80, 1))
    y, is_late = times(rng, x[:, 0]), np.arange(80) >= 40
    both = np.column_stack([100 * is_late, y[:, 0] + 100 * is_late, y[:, 1]])
    res = cox(both, x, keep="x1", offset=60.0 * is_late).fit()
    assert res.params["x1"] == pytest.approx(PHReg(y[:, 0], x, y[:, 1], strata=is_late).fit().params[0], rel=1e-8)


def test_what_the_baseline_absorbs_is_left_out():
    data = ROWS.assign(east=ROWS["g"] == "east", shifted=ROWS["a"] + 1e6 + 50 * (ROWS["g"] == "west"))
    res = from_formula("Surv(stop, event) ~ keep(east + shifted + b + f) + strata(g)", data).fit()
    expected = FROM_R["strata efron"]
    np.testing.assert_allclose([res.params, res.bse], [expected["params"], expected["bse"]], rtol=1e-6)
    np.testing.assert_allclose(res.predict_survival(data[:4], [1, 4.5, 9]).stack(), expected["curves"], rtol=1e-6)
    assert np.isnan(from_formula("Surv(stop, event) ~ east + a + strata(g)", data).fit().scores["east"])
    assert "determine them: 'east'." in " ".join(res.summary().as_text().split())


def test_strata_reach_new_rows_in_every_form():
    res = from_formula(CASES["strata"][0], ROWS).fit()
    new, expected = ROWS[:4].drop(columns="g"), res.predict_survival(ROWS[:4], [3, 1e6])
    assert expected[1e6].isna().all()
    for strata in (ROWS["g"][:4], ROWS["g"][:4].tolist()):
        pd.testing.assert_frame_equal(res.predict_survival(new, [3, 1e6], strata=strata), expected)
    pd.testing.assert_frame_equal(res.predict_survival(new[:1], [3, 1e6], strata=ROWS["g"][0]), expected[:1])
    with pytest.raises(ValueError, match="need 'g' in the new data"):
        res.predict_survival(new)
    with pytest.raises(ValueError, match="unseen level 'south'"):
        res.predict_survival(new, strata="south")
    line = pickle.loads(pickle.dumps(res)).plot_survival(ROWS[:2]).axes[0].lines[0]
    assert line.get_ydata()[line.get_xdata() == 3] == expected.iloc[0, 0]
    crossed = from_formula("Surv(stop, event) ~ keep(a) + strata(g, b)", ROWS).fit()
    labels = (ROWS["g"] + ROWS["b"].astype(str)).tolist()
    assert crossed.llf == pytest.approx(cox(ROWS[["stop", "event"]], ROWS[["a"]], keep="a", strata=labels).fit().llf)


@pytest.mark.parametrize("event", ["flag", "code", "code == 2", "`the label` == 'dead'"])
def test_events_may_be_coded_in_several_ways(event):
    data = ROWS.assign(flag=ROWS["event"] == 1, code=ROWS["event"] + 1)
    data["the label"] = np.where(data["flag"], "dead", "alive")
    res = from_formula(f"Surv(stop / 12, {event}) ~ keep(a + b + f) - 1", data).fit()
    np.testing.assert_allclose(res.params, FROM_R["plain efron"]["params"], rtol=1e-6)
    assert f"Events: {ROWS['event'].sum()}" in " ".join(res.summary().as_text().split())


def test_wildcards_skip_times_and_strata_and_gaps_drop_rows():
    assert from_formula("Surv(start, stop, event) ~ . + strata(g)", ROWS).exog_names == ["a", "b", "f", "w", "o"]
    assert "start" in from_formula("Surv(start, stop, event) ~ keep(start)", ROWS).fit().params
    data = ROWS.assign(g=ROWS["g"].mask(ROWS.index == 0), event=ROWS["event"].mask(ROWS.index == 1))
    with pytest.warns(UserWarning, match="Dropped 2 of 90"):
        res = from_formula(CASES["strata"][0], data).fit()
    assert res.llf == pytest.approx(from_formula(CASES["strata"][0], ROWS, subset=ROWS.index > 1).fit().llf)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(stop, 0 * event) ~ a", {}, "no events"),
        ("Surv(stop, code) ~ a", {"subset": ROWS["event"] == 0}, "no events"),
        ("Surv(stop - 3, event) ~ a", {}, "negative times"),
        ("Surv(start + 2, stop, event) ~ a", {}, "at or before the start.*Leave those"),
        ("Surv(stop, start, event) ~ a", {}, "swapped"),
        ("Surv(event, stop) ~ a", {}, "swapped"),
        ("Surv(stop, event + b) ~ a", {}, "has 3 codes"),
        ("Surv(stop, g) ~ a", {}, "holds labels"),
        ("Surv(stop) ~ a", {}, "must be Surv"),
        ("Surv(stop, evnt) ~ a", {}, "Did you mean 'event'"),
        ("Surv(time=stop, event=event) ~ a", {}, "by position"),
        ("Surv(stop, event) ~ keep(stop) + a", {}, "both sides"),
        ("Surv(stop, event) ~ a:strata(g)", {}, "interaction"),
        ("Surv(stop, event) ~ a + strata(g)", {"strata": "f"}, "once"),
        ("Surv(stop, event) ~ a", {"family": "poisson"}, 'family="cox"'),
        ("Surv(stop, event) ~ a", {"ties": "exact"}, "Unknown ties"),
        ("Surv(stop, event) ~ a", {"exposure": "w"}, "does not apply"),
        ("stop ~ a", {"family": "cox"}, "needs Surv"),
        ("stop ~ a + strata(g)", {}, "only to a censored time"),
    ],
)
def test_bad_input_is_explained(formula, options, message):
    with pytest.raises(ValueError, match=message):
        from_formula(formula, ROWS.assign(code=ROWS["event"] + 1), **options)


def test_other_models_and_families_refuse_what_is_not_theirs():
    with pytest.raises(ValueError, match='family="cox"'):
        hd.MultivariateLinear.from_formula("Surv(stop, event) ~ a", ROWS)
    with pytest.raises(ValueError, match="swapped"):
        cox(ROWS[["event", "stop"]], ROWS[["a"]])
    with pytest.raises(ValueError, match="no dispersion"):
        from_formula("Surv(stop, event) ~ a", ROWS).fit(scale="X2")
    with pytest.raises(AttributeError, match="censored time"):
        from_formula("stop ~ a", ROWS).fit().hazard_ratios()


@pytest.mark.parametrize("response", ["Surv(stop, event)", "Surv(start, stop, event)"])
@pytest.mark.parametrize("flag", ["1 - event", "stop < 3", "-stop"])
def test_a_monotone_likelihood_is_separation(response, flag):
    with pytest.warns(ConvergenceWarning, match="separation"):
        res = from_formula(
            f"{response} ~ keep(a + flag)",
            ROWS.assign(flag=ROWS.eval(flag) * 1.0 + 7 * (flag == "-stop") * (ROWS["event"] - 1)),
        ).fit()
    assert not res.converged
    assert np.isfinite([res.params, res.bse]).all()


def test_one_row_against_the_order_gives_a_maximum():
    data = pd.DataFrame({"time": np.arange(1.0, 21), "event": 1, "x": np.r_[np.ones(9), 0, 1, np.zeros(9)]})
    res = from_formula("Surv(time, event) ~ keep(x)", data).fit()
    assert res.converged
    assert res.params["x"] == pytest.approx(PHReg(data["time"], data["x"]).fit().params[0])


def test_every_route_finds_planted_effects_among_correlates(rng):
    x = rng.standard_normal((200, 60)) + rng.standard_normal((200, 1))
    x[:, 2] = x[:, 0] + 0.1 * rng.standard_normal(200)
    y = times(rng, 0.8 * x[:, 10] - 0.8 * x[:, 20] + 0.6 * x[:, 0])
    model = cox(y, x)
    res = model.fit()
    for found in (res, model.fit_regularized(criterion="ebic"), model.fit(method="isis", criterion="strict")):
        assert set(found.selected[:3]) in ({"x1", "x11", "x21"}, {"x3", "x11", "x21"})
    assert sorted(map(sorted, res.findings(alpha=0.001)["terms"])) == [["x1", "x3"], ["x11"], ["x21"]]
    table = res.debiased(["x11", "x40"])
    assert (np.abs(table["estimate"] - [0.8, 0]) < 3 * table["se"]).all()
    assert (table["pvalue_fwer"] < 0.05).tolist() == [True, False]
    assert {"x11", "x21"} <= set(res.multisplit(4).query("pvalue < 0.05").index)
    split = model.fit(inference="split")
    assert abs(y[split.resid.index, 1].sum() - y[:, 1].sum() / 2) <= 1
    assert hd.VariableRanking(y, x, family="cox").fit().pvalues(99)["x21"] == 0.01


def test_the_lasso_meets_its_optimality_conditions_within_strata(rng):
    x, strata = rng.standard_normal((120, 6)), rng.integers(2, size=120)
    y = times(rng, x[:, 0] - x[:, 1])
    x += 2 * strata[:, None]
    shrunken = cox(y, x, strata=strata).fit_regularized(penalty="lasso", size=6).penalized_params
    model = PHReg(y[:, 0], x[:, [int(name[1:]) - 1 for name in shrunken.index]], y[:, 1], strata=strata)
    pulls = model.score(shrunken.to_numpy()) * np.sign(shrunken)
    # Each is the level times the column's own scale, and those scales are alike.
    assert 0 < pulls.max() < 1.5 * pulls.min()


def test_units_order_and_container_change_nothing(rng):
    x = rng.standard_normal((100, 40))
    y, rows = times(rng, x[:, 0] - x[:, 1]).round(1), rng.permutation(100)
    res = cox(y, x).fit()
    names = [f"x{j}" for j in range(40, 0, -1)]
    other = cox(
        np.c_[y[:, 0] * 365.25, y[:, 1]][rows], sparse.csc_array(1e3 * x[rows, ::-1] + 50), exog_names=names
    ).fit()
    assert other.selected == res.selected
    np.testing.assert_allclose([1e3 * other.params, other.pvalues], [res.params, res.pvalues], rtol=1e-6)
    assert other.concordance == pytest.approx(res.concordance)


def test_an_empty_model_has_the_nelson_aalen_curve(rng):
    y = times(rng, np.zeros(50))
    res = cox(y, rng.standard_normal((50, 30))).fit(size=0)
    order = np.argsort(y[:, 0])
    hazard = np.cumsum(y[order, 1] / np.arange(50, 0, -1))
    np.testing.assert_allclose(res.predict_survival(times=y[order, 0]).iloc[0], np.exp(-hazard))
    assert (res.concordance, len(res.params), len(res.hazard_ratios())) == (0.5, 0, 0)
    assert "No candidate was selected" in res.summary().as_text()


def test_one_early_event_on_a_rare_flag_is_no_evidence(rng):
    x, y = rng.standard_normal((150, 50)), times(rng, np.zeros(150))
    x[:, 0] = y[:, 0] == y[y[:, 1] == 1, 0].min()
    with pytest.warns(ConvergenceWarning):
        table = cox(y, x).fit(size=0).debiased("x1")
    # The carrier fails first with a chance of one in 150, where the score test has about 1e-30.
    assert table.loc["x1", "pvalue_fwer"] > 50 * stats.chi2.sf(2 * np.log(150) + 1, 1)


def test_varying_coefficients(rng):
    x, u = rng.standard_normal((300, 20)), rng.random(300)
    y = times(rng, (3 * u - 1.5) * x[:, 3] + u)
    res = hd.GeneralizedVaryingCoefficient(y, x, index=u, family="cox", df=4).fit()
    assert res.selected == ["x4"]
    assert res.findings().index.tolist() == ["x4"]
    # Four spline columns are the cubics.
    powers, grid = np.vander(u, 4), np.vander([0.2, 0.7], 4)
    expected = PHReg(y[:, 0], np.c_[powers * x[:, [3]], powers[:, :3]], y[:, 1]).fit()
    band = res.conf_band("x4", [0.2, 0.7])
    np.testing.assert_allclose(band["estimate"], grid @ expected.params[:4], rtol=1e-6)
    np.testing.assert_allclose(band["se"] ** 2, np.diag(grid @ expected.cov_params()[:4, :4] @ grid.T), rtol=1e-6)
    level = (grid[:, :3] - np.vander([u.max()], 4)[:, :3]) @ expected.params[4:]
    np.testing.assert_allclose(res.conf_band("Intercept", [0.2, 0.7])["estimate"], level, rtol=1e-6)
    np.testing.assert_allclose(res.predict_survival(x[:3], [0.5], index=u[:3]), res.predict_survival(times=[0.5])[:3])

    smooth = hd.GeneralizedVaryingCoefficient(y, x, index=u, family="cox").fit()
    band = smooth.conf_band("x4", [0.2, 0.5, 0.8])
    assert (np.abs(band["estimate"] - [-0.9, 0, 0.9]) < 3.5 * band["se"]).all()
    assert smooth.constancy_tests().loc["x4", "pvalue"] < 1e-6
    assert "Concordance" in smooth.summary().as_text()


def test_vantveer_has_its_known_leaders():
    model = from_formula("Surv(months, metastasis) ~ gene_*", hd.datasets.load_vantveer())
    assert set(model.fit(size=1).scores.nlargest(2).index) == {"gene_NM_001216", "gene_AL080059"}


@pytest.mark.parametrize("column", ["stop", "event"])
def test_available_responses_drop_a_row_that_lacks_its_time_or_its_event(column):
    formula, rows = CASES["plain"][0], ROWS.assign(**{column: ROWS[column].mask(ROWS.index < 5)})
    with pytest.warns(UserWarning, match="Dropped 5 of"):
        res = from_formula(formula, rows, missing="available").fit()
    np.testing.assert_allclose(res.params, from_formula(formula, ROWS[5:]).fit().params)
