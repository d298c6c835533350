"""`scan()`, against a statsmodels fit of each candidate."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import GLS, OLS
from statsmodels.stats.multitest import fdrcorrection

import hdinfer as hd
from hdinfer.fitting.mixed.fit import fit_mixed
from hdinfer.inference.marginal import likelihood

COLUMNS = ["estimate", "se", "statistic", "pvalue"]
GL = hd.GeneralizedLinear


def study(rng, n=200, p=6):
    x, age = rng.standard_normal((n, p)) * 10.0 ** np.linspace(-3, 3, p) + 5, rng.standard_normal(n)
    return x, age, 0.5 * stats.zscore(x[:, 0]) + 0.4 * age


def last_row(fit):
    return [np.asarray(own)[-1] for own in (fit.params, fit.bse, fit.tvalues, fit.pvalues)]


def each_alone(fit, x, age):
    return np.array([last_row(fit(np.c_[np.ones(len(x)), age, column])) for column in x.T])


@pytest.mark.parametrize("model", [GL, hd.MultivariateLinear, hd.VariableRanking])
def test_a_normal_response_gets_least_squares(rng, model):
    x, age, eta = study(rng)
    y = 1e4 + 30 * (eta + rng.standard_normal(200))
    table = model(y, x, keep=age).scan()
    assert table.columns.tolist() == [*COLUMNS, "minus_log10_pvalue", "pvalue_robust", "qvalue", "nobs", "test"]
    assert_allclose(table[COLUMNS], each_alone(lambda design: OLS(y, design).fit(), x, age), rtol=1e-6)
    assert_allclose(table["minus_log10_pvalue"], -np.log10(table["pvalue"]))
    assert_allclose(table["qvalue"], fdrcorrection(table["pvalue_robust"])[1])
    assert (table["nobs"] == 200).all()


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "gamma"])
def test_a_family_gets_walds_test_of_its_full_fit(rng, name):
    x, age, eta = study(rng)
    family, y = {
        "gaussian": (families.Gaussian(), eta + rng.standard_normal(200)),
        "binomial": (families.Binomial(), 1.0 * (eta + rng.logistic(size=200) > 0)),
        "poisson": (families.Poisson(), rng.poisson(np.exp(eta / 2))),
        "gamma": (families.Gamma(families.links.Log()), rng.gamma(3, np.exp(eta))),
    }[name]
    weights, use_t = rng.integers(1, 3, 200) if name == "gaussian" else None, name in ("gaussian", "gamma")
    table = GL(y, x, keep=age, family=family, weights=weights).scan()
    expected = each_alone(lambda design: GLM(y, design, family, var_weights=weights).fit(use_t=use_t), x, age)
    assert_allclose(table[COLUMNS], expected, rtol=3e-3)


def test_censored_times_get_coxs_model(rng):
    x, age, eta = study(rng)
    data = pd.DataFrame(x).add_prefix("x").assign(age=age, t=rng.exponential(np.exp(-eta)), d=rng.random(200) < 0.7)
    expected = each_alone(lambda design: PHReg(data["t"], stats.zscore(design[:, 1:]), data["d"]).fit(), x, age)
    expected[:, :2] /= x.std(axis=0)[:, None]
    assert_allclose(GL.from_formula("Surv(t, d) ~ keep(age) + x*", data).scan()[COLUMNS], expected, rtol=3e-3)


def test_a_large_scan_fits_only_what_its_score_singles_out_and_says_so(rng, monkeypatch):
    x, age, eta = study(rng, 1000, 30)
    model = GL(1.0 * (eta + rng.logistic(size=1000) > 0), x, keep=age, family="binomial")
    full = model.scan()
    monkeypatch.setattr(likelihood, "_MOST_FITTED_WORK", 0)
    table = model.scan()
    is_scored = table["test"] == "score test"
    assert set(full["test"]) == {"Wald test"}
    assert is_scored.equals(table["pvalue"] > 0.01)
    assert_allclose(table.loc[~is_scored, COLUMNS], full.loc[~is_scored, COLUMNS])
    assert_allclose(table.loc[is_scored, COLUMNS], full.loc[is_scored, COLUMNS], rtol=0.05)


@pytest.mark.parametrize("model", [GL, hd.MultivariateLinear])
@pytest.mark.parametrize("source", ["kinship", "cluster", "blocks"])
def test_related_rows_get_generalised_least_squares_at_the_null_models_shares(rng, model, source):
    family, blocks = np.arange(200) // 4, np.arange(60) // 20
    x, age = rng.standard_normal((50, 60))[family] + 0.3 * rng.standard_normal((200, 60)), rng.standard_normal(200)
    y, z = 7 * (x[:, 0] + 2 * rng.standard_normal(50)[family] + rng.standard_normal(200)), stats.zscore(x)
    kinships = {"kinship": z @ z.T / 60, "cluster": 1.0 * (family[:, None] == family)}
    options = {"kinship": {"kinship": "auto"}, "cluster": {"cluster": family}}
    table = model(y, x, keep=age, **options.get(source, {"kinship": "auto", "blocks": blocks})).scan()
    for column in (0, 25, 59):
        others = z[:, blocks != blocks[column]]
        kinship = kinships.get(source, others @ others.T / 40)
        share = model(y, x, keep=age, kinship=kinship).fit(size=0).row_variance.iloc[0, 0]
        fit = GLS(y, np.c_[np.ones(200), age, x[:, column]], share * kinship + (1 - share) * np.eye(200)).fit()
        assert_allclose(table.iloc[column][COLUMNS].astype(float), last_row(fit), rtol=1e-3)


def test_several_responses_are_tested_together_or_by_name(rng):
    x, age, eta = study(rng)
    y = pd.DataFrame({"a": eta + rng.standard_normal(200), "b": rng.standard_normal(200)})
    model = hd.MultivariateLinear(y, x, keep=age)
    assert model.scan()[["estimate", "se"]].isna().all(axis=None)
    assert_allclose(model.scan()["pvalue_robust"], model.fit().marginal_tests()["pvalue"])
    y.loc[:19, "b"] = np.nan
    table = hd.MultivariateLinear(y, x, keep=age, missing="available").scan(response="b")
    assert_allclose(table[COLUMNS], each_alone(lambda design: OLS(y["b"][20:], design).fit(), x[20:], age[20:]), 1e-6)
    assert (table["nobs"] == 180).all()
    with pytest.raises(ValueError, match="response"):
        model.scan(response="c")


def test_a_factor_has_a_test_but_no_estimate_and_a_determined_term_has_neither(rng):
    data = pd.DataFrame({"y": rng.standard_normal(60), "f": list("abc") * 20, "age": rng.random(60)})
    table = GL.from_formula("y ~ keep(age) + f + twice", data.assign(twice=2 * data["age"])).scan()
    test = smf.ols("y ~ age + f", data).fit().compare_f_test(smf.ols("y ~ age", data).fit())
    assert_allclose(table.loc["f", COLUMNS].astype(float), [np.nan, np.nan, *test[:2]])
    assert table.loc["twice", [*COLUMNS, "pvalue_robust", "qvalue"]].isna().all()


@pytest.mark.parametrize("kind", ["least squares", "gaussian", "binomial"])
def test_an_interaction_is_tested_given_its_main_effects(rng, kind):
    data = pd.DataFrame(rng.binomial(2, 0.3, (300, 3)) * 1.0).add_prefix("g").assign(dose=rng.uniform(1, 2, 300))
    y = 2 * data["g1"] + rng.logistic(size=300)
    data["y"], formula = (y > 1) * 1.0 if kind == "binomial" else y, "y ~ (g*)*dose"
    if kind == "least squares":
        model = hd.MultivariateLinear.from_formula(formula, data)
    else:
        model = GL.from_formula(formula, data, family=kind)
    table, peer = model.scan(), smf.logit if kind == "binomial" else smf.ols
    for name in ("g0", "g1"):
        fit = peer(f"y ~ {name} * dose", data).fit(**{"disp": False} if kind == "binomial" else {})
        assert_allclose(table.loc[f"{name}:dose", COLUMNS].astype(float), last_row(fit), rtol=3e-3)
    assert model.fit().marginal_tests().loc["g1:dose", "pvalue"] == pytest.approx(table.loc["g1:dose", "pvalue"], 0.1)


def test_an_interaction_without_its_main_effect_is_warned_of(rng):
    data = pd.DataFrame(rng.standard_normal((50, 3)), columns=["y", "g", "dose"])
    with pytest.warns(UserWarning, match="judged without the main effect"):
        GL.from_formula("y ~ keep(dose) + g:dose", data).scan()


@pytest.mark.parametrize("model", [GL, hd.MultivariateLinear])
def test_the_guard_leaves_a_true_peak_and_flattens_an_outliers(rng, model):
    x, noise = rng.binomial(2, 0.05, (400, 3)).astype(float), rng.standard_normal(400)
    peak = model(3 * x[:, 0] + noise, x).scan().loc["x1"]
    assert peak["pvalue_robust"] == pytest.approx(peak["pvalue"], rel=1e-6, abs=0)
    x[:, 2] = np.arange(400) < 2
    false = model(noise + 30 * (np.arange(400) == 0), x).scan().loc["x3"]
    assert false["pvalue"] < 1e-20 < 1e-4 < false["pvalue_robust"]


def test_one_stray_count_makes_no_peak_of_its_carrier(rng):
    y, x = np.r_[25, rng.poisson(2, 1999)], np.c_[np.arange(2000) < 2, rng.standard_normal(2000)]
    row = GL(y, x, family="poisson").scan().loc["x1"]
    assert row["pvalue"] < 1e-12 < 1e-4 < row["pvalue_robust"]


def literal_pql(y, design, covariance, family):
    """The last coefficient and its standard error, for effects of that `covariance` and a scale of at least one."""
    eta = np.full(len(y), family.link(y.mean()))
    for _ in range(200):
        mean = family.link.inverse(eta)
        working, noise = eta + (y - mean) * family.link.deriv(mean), 1 / family.weights(mean)
        fit = GLS(working, design, np.diag(noise) + covariance).fit()
        step = working - noise * np.linalg.solve(np.diag(noise) + covariance, fit.resid) - eta
        eta += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-8:
            return fit.params[-1], fit.bse[-1] / np.sqrt(min(fit.scale, 1))
    raise AssertionError("no fixed point")


def null_ratio(model):
    """The effects' variance, which is the one thing that a scan takes from the null model."""
    problem = model._problem
    return fit_mixed(problem, problem.base.basis)[0].reml.whitener.ratios[0]


@pytest.mark.parametrize("source", ["cluster", "blocks"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_related_rows_that_are_not_normal_get_full_fits_of_the_leading_terms(rng, family, source):
    cage, blocks, age = np.arange(200) // 4, np.arange(60) // 30, rng.standard_normal(200)
    x = rng.binomial(1, 0.3, (50, 60))[cage] + rng.binomial(1, 0.3, (200, 60))
    z, eta = stats.zscore(x), 1.5 * (x[:, 40] - 0.6) + 0.3 * age + 0.8 * rng.standard_normal(50)[cage]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else 1.0 * (eta + rng.logistic(size=200) > 0)
    kinship = 1.0 * (cage[:, None] == cage) if source == "cluster" else z[:, :30] @ z[:, :30].T / 30
    options = {"cluster": cage} if source == "cluster" else {"kinship": "auto", "blocks": blocks}
    table = GL(y, x, keep=age, family=family, **options).scan()
    covariance = null_ratio(GL(y, x, keep=age, family=family, kinship=kinship)) * kinship
    spec = families.Poisson() if family == "poisson" else families.Binomial()
    estimate, se = literal_pql(y, np.c_[np.ones(200), age, x[:, 40]], covariance, spec)
    expected = [estimate, se, estimate / se, 2 * stats.t.sf(estimate / se, 197)]
    assert_allclose(table.loc["x41", COLUMNS].astype(float), expected, rtol=2e-3)
    assert table.loc["x41", "test"] == "mixed-model Wald test"
    assert (table.loc[table["test"] != "mixed-model Wald test", "test"] == "score test").sum() > 45


def test_an_interaction_of_related_rows_is_fitted_beside_its_main_effect(rng):
    data = pd.DataFrame({"g": rng.binomial(2, 0.3, 200), "dose": rng.uniform(1, 2, 200), "cage": np.arange(200) // 4})
    data["y"] = rng.poisson(np.exp(1.2 * data["g"] + 0.5 * rng.standard_normal(50)[data["cage"]]))
    model = GL.from_formula("y ~ keep(dose) + g + g:dose + (1 | cage)", data, family="poisson")
    design = np.c_[np.ones(200), data["dose"], data["g"], data["g"] * data["dose"]]
    covariance = null_ratio(model) * np.kron(np.eye(50), np.ones((4, 4)))
    expected = literal_pql(data["y"].to_numpy(), design, covariance, families.Poisson())
    assert_allclose(model.scan().loc["g:dose", ["estimate", "se"]].astype(float), expected, rtol=2e-3)


def test_clusters_without_a_variance_leave_the_fits_of_independent_rows(rng):
    x = rng.standard_normal((400, 40)) * 0.3 + rng.standard_normal((400, 1))
    y = 1.0 * (x[:, 0] + rng.logistic(size=400) > 0)
    # Rows that share a cluster disagree as often as they can.
    cage = np.argsort(np.argsort(y, kind="stable")) % 100
    related, plain = (GL(y, x, family="binomial", cluster=own).scan() for own in (cage, None))
    assert_allclose(related["estimate"], plain["estimate"], rtol=1e-4)
    assert (related["se"] / plain["se"]).between(0.999, 1.1).all()


def test_a_variant_that_separates_related_rows_has_no_precise_estimate(rng):
    x, cage = rng.binomial(2, 0.02, (600, 3)), np.arange(600) // 4
    y = (rng.standard_normal(150)[cage] + rng.logistic(size=600) > 1.5) | (x[:, 0] > 0)
    row = GL(y, x, family="binomial", cluster=cage).scan().loc["x1"]
    assert 5 < row["estimate"] < row["se"]
    assert row["pvalue_robust"] < 1e-6


def test_a_large_effect_does_not_inflate_its_own_error(rng):
    data = pd.DataFrame(rng.standard_normal((300, 2)) * 3, columns=["x", "z"]).assign(g=rng.integers(40, size=300), e=1)
    mean = np.exp(data["x"] / 3)
    data = data.assign(t=rng.exponential(1 / mean), y=rng.negative_binomial(5, 5 / (5 + 3 * mean)))
    cox = PHReg(data["t"], data[["x"]]).fit(groups=data["g"])
    row = GL.from_formula("Surv(t, e) ~ x + z", data, cluster="g").scan().loc["x"]
    assert_allclose([row["estimate"], row["se"]], [cox.params[0], cox.bse[0]], rtol=0.1)
    counts = smf.negativebinomial("y ~ x", data).fit(disp=False)
    row = GL.from_formula("y ~ x + z", data, family="negative_binomial").scan().loc["x"]
    assert_allclose(
        row[COLUMNS[:3]].astype(float), [counts.params["x"], counts.bse["x"], counts.tvalues["x"]], rtol=0.1
    )


def test_zero_inflated_counts_make_no_false_peaks(rng):
    def smallest():
        y, x = rng.poisson(8, 500) * (rng.random(500) < 0.3), rng.binomial(2, 0.015, (500, 300))
        return GL(y, x, family="negative_binomial").scan()["pvalue_robust"].min()

    assert sum(smallest() < 0.05 / 300 for _ in range(12)) <= 2


def test_overdispersed_counts_are_warned_of(rng):
    with pytest.warns(UserWarning, match="pvalue_robust"):
        table = GL(rng.negative_binomial(1, 0.1, 300), rng.standard_normal((300, 400)), family="poisson").scan()
    assert (table["pvalue_robust"] < 0.05).mean() < 0.09 < 0.3 < (table["pvalue"] < 0.05).mean()


def test_a_kinship_of_one_window_is_warned_of(rng):
    window = np.cumsum(rng.standard_normal((200, 40)), axis=1) + 8 * rng.standard_normal((200, 1))
    with pytest.warns(UserWarning, match="rest of the genome"):
        GL(rng.standard_normal(200), window, kinship="auto")


@pytest.mark.parametrize("convert", [sparse.csc_array, lambda x: da.from_array(x, chunks=(50, 4)), np.asfortranarray])
def test_containers_and_threads_change_nothing_and_gaps_are_counted(rng, convert):
    x, age, eta = study(rng)
    x[:7, 2] = np.nan
    tables = [GL(eta + age**2, own, missing="impute").scan(n_jobs=jobs) for own, jobs in ((x, 1), (convert(x), 2))]
    pd.testing.assert_frame_equal(*tables)
    assert tables[0]["nobs"].tolist() == [200, 200, 193, 200, 200, 200]
    with pytest.raises(ValueError, match="n_jobs"):
        GL(eta, x[:, :2]).scan(n_jobs=0)


def test_curves_and_classes_have_the_tests_of_marginal_tests(rng):
    x, age, eta = study(rng)
    y = eta + rng.standard_normal(200)
    models = hd.MultivariateAdditive(y, x), hd.GeneralizedVaryingCoefficient(y, x, index=age)
    for model in (*models, GL(np.digitize(y, [-0.5, 0.5]), x, family="multinomial")):
        table = model.scan()
        assert table["estimate"].isna().all()
        assert table["pvalue"].idxmin() == "x1"
        assert_allclose(table["pvalue_robust"], model.fit().marginal_tests()["pvalue"])
