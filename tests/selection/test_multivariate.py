"""The three least-squares models against literal versions of the papers' formulas, and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import assert_rate
from literal import residuals, spline_block, standardise
from scipy import stats

import hdinfer as hd


def shrunk_covariance(y, h):
    y = standardise(y)
    y = y - y.mean(axis=1, keepdims=True)
    n, n_responses = y.shape
    c = y @ y.T / n_responses
    survives = np.abs(c) > h * np.trace(c) / n * np.sqrt(np.log(n) / n_responses)
    c = c * survives
    mu = np.trace(c) / n
    d2 = np.sum((c - mu * np.eye(n)) ** 2) / n
    b2 = min(d2, sum(np.sum((np.outer(col, col) - c) ** 2 * survives) / n for col in y.T) / n_responses**2)
    return b2 / d2 * mu * np.eye(n) + (1 - b2 / d2) * c


def literal_score(method, y, block, nulled, h=0.0):
    """Equation 2.2 of Zhang and Oftadeh, through the beamformer's weights; or the drop in tr(E'E)."""
    both = np.hstack([block, nulled])
    if method == "forward":
        return np.sum(residuals(standardise(y), nulled) ** 2) - np.sum(residuals(standardise(y), both) ** 2)
    inverse, width = np.linalg.inv(shrunk_covariance(y, h)), block.shape[1]
    joint_power = np.linalg.inv(both.T @ inverse @ both)
    power, weights = joint_power[:width, :width], (inverse @ both @ joint_power)[:, :width]
    return np.trace(power if method == "power" else power @ np.linalg.inv(weights.T @ weights))


@pytest.mark.parametrize("n_responses", [8, 60])
@pytest.mark.parametrize(
    ("model", "method", "h"),
    [
        (hd.MultivariateRandomEffects, "snr", 0),
        (hd.MultivariateRandomEffects, "snr", 0.05),
        (hd.MultivariateRandomEffects, "power", 0),
        (hd.MultivariateLinear, "forward", 0),
        (hd.MultivariateAdditive, "snr", 0),
        (hd.MultivariateAdditive, "power", 0),
        (hd.MultivariateAdditive, "forward", 0),
    ],
)
def test_every_step_matches_the_literal_formula(rng, model, method, h, n_responses):
    sim = hd.simulate.random_effects(40, 15, n_responses, n_active=3, rng=rng)
    y, x, kept = sim.endog.to_numpy(), sim.exog.to_numpy(), rng.standard_normal((40, 1))
    res = model(y, x, keep=kept).fit(method=method, size=3, **({"threshold": h} if h else {}))

    def block(values):
        return spline_block(values, 3) if model is hd.MultivariateAdditive else standardise(values)[:, None]

    nulled, left = np.hstack([np.ones((40, 1)), block(kept[:, 0])]), list(range(15))
    for step in range(3):
        scores = [literal_score(method, y, block(x[:, j]), nulled, h) for j in left]
        if step == 0:
            np.testing.assert_allclose(res.scores, scores, rtol=1e-8)
        best = left.pop(np.argmax(scores))
        assert res.selected[step] == f"x{best + 1}"
        assert res.path.loc[step + 1, "score"] == pytest.approx(max(scores), rel=1e-8)
        nulled = np.hstack([nulled, block(x[:, best])])


def test_permutation_pvalues_match_a_plain_loop(rng):
    sim = hd.simulate.random_effects(30, 10, 6, n_active=1, signal=1.5, rng=rng)
    y, x = sim.endog.to_numpy(), standardise(sim.exog.to_numpy())
    res = hd.MultivariateLinear(y, x).fit(alpha=0.99, max_size=2, n_resamples=4000)
    nulled = np.c_[np.ones(30), x[:, int(res.selected[0][1:]) - 1]]
    errors, null = residuals(standardise(y), nulled), []
    for _ in range(2000):
        shuffled = residuals(rng.permutation(x), nulled)
        null.append(np.max(np.sum((errors.T @ shuffled) ** 2, axis=0) / np.sum(shuffled**2, axis=0)))
    assert res.path.loc[1, "pvalue"] == 1 / 4001
    assert res.path.loc[2, "pvalue"] == pytest.approx(np.mean(null >= res.path.loc[2, "score"]), abs=0.04)


@pytest.mark.parametrize("model", [hd.MultivariateRandomEffects, hd.MultivariateLinear, hd.MultivariateAdditive])
def test_noise_selects_something_one_time_in_twenty(rng, model):
    draws = ((rng.exponential(size=(25, 6)), rng.standard_normal((25, 30))) for _ in range(300))
    assert_rate([bool(model(y, x).fit(rng=rng).selected) for y, x in draws], 0.05)


def test_the_elbow_rule_keeps_the_signal_and_stops_sooner_with_a_wider_margin():
    sim = hd.simulate.random_effects(p=300, signal=1.0)
    model = hd.MultivariateRandomEffects(sim.endog, sim.exog)
    loose, strict = (model.fit(criterion="elbow", c0=c0).selected for c0 in (3, 12))
    assert set(sim.active) <= set(strict) < set(loose)


def test_mcc_is_the_r_squared_on_all_responses_even_if_they_are_compositional(rng):
    y, x = rng.dirichlet(np.ones(4), 50), rng.standard_normal((50, 30))
    res = hd.MultivariateLinear(y, x).fit(method="mcc")
    expected = pd.Series([sm.OLS(column, sm.add_constant(y[:, :3])).fit().rsquared for column in x.T], res.scores.index)
    np.testing.assert_allclose(res.scores, expected)
    assert res.selected == expected.nlargest(13).index.tolist()
    with pytest.raises(ValueError, match="fewer than 49 responses"):
        hd.MultivariateLinear(rng.random((50, 49)), x).fit(method="mcc")


@pytest.mark.parametrize(("separate", "alone"), [("separate_forward", "forward"), ("separate_correlation", "mcc")])
def test_the_baselines_unite_each_responses_own_selection(separate, alone):
    sim = hd.simulate.multivariate_linear(100, 200, 3, n_active=4)
    options = {"criterion": "bic"} if alone == "forward" else {}
    each = [hd.MultivariateLinear(y, sim.exog).fit(method=alone, **options).selected for _, y in sim.endog.items()]
    assert set(hd.MultivariateLinear(sim.endog, sim.exog).fit(method=separate, **options).selected) == set().union(
        *each
    )


@pytest.fixture
def fitted(rng):
    sim = hd.simulate.random_effects(40, 30, 12, n_active=3, signal=1.0, rng=rng)
    data = sim.data * rng.uniform(0.5, 2, 42) + 3
    res = hd.MultivariateRandomEffects.from_formula(sim.formula, data).fit(size=3)
    return res, data.filter(like="y"), sm.add_constant(data[res.selected])


def test_the_refit_is_ordinary_least_squares(fitted):
    res, y, x = fitted
    each = {name: sm.OLS(column, x).fit() for name, column in y.items()}
    for name, ols in each.items():
        for attribute in ("params", "bse", "tvalues", "pvalues", "resid", "fittedvalues", "scale"):
            np.testing.assert_allclose(getattr(res, attribute)[name], getattr(ols, attribute), rtol=1e-8)
        np.testing.assert_allclose(res.conf_int(0.1).xs(name, axis=1, level=1), ols.conf_int(0.1), rtol=1e-8)
        np.testing.assert_allclose(res.cov_params(name), ols.cov_params(), rtol=1e-8)
        np.testing.assert_allclose(res.cov_params().loc[name, name], ols.cov_params(), rtol=1e-8)
        frame = res.get_prediction(x[:4]).summary_frame().xs(name, level="response")
        np.testing.assert_allclose(frame, ols.get_prediction(x[:4]).summary_frame(), rtol=1e-8)
    assert res.llf == pytest.approx(sum(ols.llf for ols in each.values()))
    rss = np.sum(residuals(standardise(y.to_numpy()), x.to_numpy()) ** 2)
    assert res.aic == pytest.approx(np.log(rss / 40) + 3 * 2 / 40)
    linear = hd.MultivariateLinear.from_formula("y* ~ x*", y.join(x).assign(x0=np.arange(40.0))).fit()
    assert linear.refit(res.selected).bic == pytest.approx(np.log(rss / 40) + 3 * (np.log(40) + 2 * np.log(4)) / 40)


def test_variance_components_are_coefficient_covariance_less_sampling_covariance(fitted):
    res, y, x = fitted
    deviations = residuals(y.sub(y.mean(axis=1), axis=0).to_numpy(), x.to_numpy())
    expected = np.cov(res.params) - np.linalg.inv(x.T @ x) * np.sum(deviations**2) / 36 / 11
    np.testing.assert_allclose(res.cov_re, expected)
    np.testing.assert_allclose(res.variance_components["estimate"], expected.diagonal()[1:])
    np.testing.assert_allclose(res.fe_params, res.params.mean(axis=1))


def test_predicted_random_effects_beat_the_raw_departures():
    sim = hd.simulate.random_effects(30, 5, 200, signal=0.3, rho=0)
    res = hd.MultivariateRandomEffects.from_formula("y* ~ keep(x*)", sim.data).fit()
    truth = sim.coefficients.sub(sim.coefficients.mean(axis=1), axis=0)
    raw = res.params.sub(res.fe_params, axis=0)
    errors = [np.sum((estimate.loc[sim.active] - truth).to_numpy() ** 2) for estimate in (res.random_effects, raw)]
    assert errors[0] < 0.7 * errors[1]


def test_the_network_links_terms_whose_coefficients_correlate(rng):
    x, beta = rng.standard_normal((60, 20)), rng.standard_normal((3, 40))
    beta[1] = 0.3 * beta[1] - beta[0]
    res = hd.MultivariateRandomEffects(x[:, :3] @ beta + rng.standard_normal((60, 40)), x).fit(size=3)
    ((source, target, correlation, _, pvalue),) = res.network().itertuples(index=False)
    r = np.corrcoef(res.params.loc[["x1", "x2"]])[0, 1]
    assert {source, target} == {"x1", "x2"}
    assert (correlation, pvalue) == pytest.approx((r, 6 * stats.norm.cdf(np.sqrt(37) * np.arctanh(r))), rel=1e-9, abs=0)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_term_test_of_one_response_or_of_copies_is_the_f_test(rng, copies):
    data = pd.DataFrame({"g": list("abcd") * 10, "x": rng.standard_normal(40)})
    y = data["x"] + rng.standard_normal(40) + (data["g"] == "a")
    res = hd.MultivariateLinear.from_formula(
        "y* ~ keep(g + x)", data.assign(**{f"y{j}": y * (j + 1) for j in range(copies)})
    ).fit()
    expected = sm.stats.anova_lm(sm.OLS.from_formula("y ~ g + x", data.assign(y=y)).fit(), typ=2)[:2]
    np.testing.assert_allclose(res.term_tests(), expected[["F", "df", "PR(>F)"]], rtol=1e-7)


@pytest.mark.parametrize("n_responses", [5, 60])
def test_term_and_variance_tests_hold_their_size_with_correlated_responses(rng, n_responses):
    pvalues = []
    for _ in range(400):
        x = rng.standard_normal((20, 2))
        y = (
            x[:, :1]
            + np.sqrt(0.3) * rng.standard_normal((20, n_responses))
            + np.sqrt(0.7) * rng.standard_normal((20, 1))
        )
        res = hd.MultivariateRandomEffects(y, x, keep=["x1", "x2"]).fit()
        pvalues.append([res.term_tests().loc["x2", "pvalue"], res.variance_components.loc["x1", "pvalue"]])
    for column in np.transpose(pvalues):
        assert_rate(column < 0.05, 0.05)


def test_one_response_and_identical_responses_point_to_the_right_model(rng):
    y, x = rng.standard_normal(30), rng.standard_normal((30, 5))
    with pytest.raises(ValueError, match="GeneralizedLinear"):
        hd.MultivariateRandomEffects(y, x)
    with pytest.raises(ValueError, match="MultivariateLinear"):
        hd.MultivariateRandomEffects(np.c_[y, 2 * y], x).fit()
