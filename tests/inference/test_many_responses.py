"""Effects on one, a few or all responses: against literal formulas, simulation and planted truths."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats
from statsmodels.stats.multitest import multipletests

import hdinfer as hd
from hdinfer.pvalues.rotation import log_kernel_tail
from hdinfer.scan.adaptive_test import adaptive_test
from hdinfer.scan.patterns import Patterns, Shrinkage
from hdinfer.selection.posterior.patterned import PatternEvidence
from hdinfer.selection.spaces import linearizer
from hdinfer.simulate._covariates import autoregressive, compound

MODELS = [hd.MultivariateLinear, hd.MultivariateRandomEffects, hd.MultivariateAdditive]


def unit(values):
    centred = values - values.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def less(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]


def mixed_patterns(rng, n=90, p=60, n_responses=30):
    """x1 acts on y8 alone, x2 on y3 and y21, and x3 a little on all."""
    x, y = rng.standard_normal((n, p)), autoregressive(rng, n, n_responses, 0.5)
    y[:, 7] += 1.2 * x[:, 0]
    y[:, [2, 20]] += np.outer(x[:, 1], [1.0, -1.0])
    return x, y + 0.3 * np.outer(x[:, 2], rng.choice([-1, 1], n_responses))


def passing(firm, level=0.01):
    return firm.tidy().query("qvalue < @level").groupby("term")["response"].agg(sorted).to_dict()


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("n_responses", [4, 45])
def test_each_pattern_explains_what_its_literal_regression_does(rng, n_responses, width):
    y, given_, terms = (unit(autoregressive(rng, 30, size, 0.6)) for size in (n_responses, 2, width))
    patterns = Patterns.of(y, 29)
    residuals, rest = less(y, given_), np.linalg.qr(less(terms, given_))[0]
    ridged = residuals.T @ residuals + patterns.shrinkage.ridge * np.eye(n_responses)
    leading = np.linalg.qr(less(np.linalg.svd(y)[0][:, : min(n_responses, 7)], given_))[0]
    expected = [
        *(
            1 - np.sum((rest.T @ unit(own)) ** 2, axis=0).max()
            for own in (residuals, residuals @ np.linalg.inv(ridged))
        ),
        np.linalg.det(np.eye(width) - rest.T @ leading @ leading.T @ rest),
        np.linalg.det(ridged - residuals.T @ rest @ rest.T @ residuals) / np.linalg.det(ridged),
    ]
    model = patterns.given((given_.T @ given_)[None], (given_.T @ patterns.components)[None])
    tried = patterns.tried((terms.T @ terms)[..., None], (patterns.components.T @ terms)[..., None])
    wilks, _ = patterns.unexplained(model, tried, (given_.T @ terms)[None])
    np.testing.assert_allclose(wilks.ravel(), expected, rtol=1e-7)


@pytest.mark.parametrize("n_responses", [8, 60])
def test_the_prior_on_the_covariance_is_the_most_likely_inverse_wishart(rng, n_responses):
    y = unit(autoregressive(rng, 41, n_responses, 0.7))

    def likelihood(ridge, df):
        gammas = special.multigammaln((df + 40) / 2, n_responses) - special.multigammaln(df / 2, n_responses)
        determinant = np.linalg.slogdet(ridge * np.eye(n_responses) + y.T @ y)[1]
        return gammas + df * n_responses / 2 * np.log(ridge) - (df + 40) / 2 * determinant

    grid = [(ridge, n_responses - 1 + df) for ridge in np.geomspace(1e-3, 100, 60) for df in np.geomspace(0.1, 1e4, 60)]
    fitted = Shrinkage.fitted(np.linalg.svd(y, compute_uv=False), n_responses, 40)
    assert likelihood(fitted.ridge, fitted.df) > max(likelihood(*point) for point in grid) - 0.5


def test_a_pass_the_working_set_and_a_models_evidence_agree_beside_a_factor(rng):
    x, y = mixed_patterns(rng, p=6)
    data = pd.DataFrame(np.c_[x, y], columns=[f"x{j}" for j in range(6)] + [f"y{j}" for j in range(30)])
    model = hd.MultivariateLinear.from_formula("y* ~ x* + g", data.assign(g=rng.choice(list("abcd"), 90)))
    working = PatternEvidence.centred(linearizer(model._problem)(()), (0,), range(7))
    factors = dict(zip(working.terms, working.log_factors([(0, 6)])[0], strict=False))
    np.testing.assert_allclose(working.scan([(0, 6)], np.zeros(1))[1:6], [factors[term] for term in range(1, 6)])
    alone, pair = working.log_evidence([(0,), (0, 6)])
    np.testing.assert_allclose(pair - alone, working.log_factors([(0,)])[0, working.places[6]])


def test_the_saddlepoint_holds_for_one_large_eigenvalue_among_small_ones(rng):
    eigenvalues, squares = np.r_[1.0, np.linspace(0.3, 0.7, 40)], rng.standard_normal((400_000, 41)) ** 2
    observed = np.quantile(squares @ eigenvalues / squares.sum(axis=1), 1 - 2e-4)
    assert np.exp(log_kernel_tail(observed, eigenvalues, 1)) == pytest.approx(2e-4, rel=0.3)
    projection = np.r_[np.ones(5), np.zeros(45)]
    assert log_kernel_tail(0.6, projection, 1) == pytest.approx(stats.beta.logsf(0.6, 2.5, 22.5), abs=0.1)


@pytest.mark.parametrize("noise", ["correlated", "outliers on rare columns"])
def test_the_adaptive_test_holds_its_level_beside_a_true_effect(rng, noise):
    x = rng.standard_normal((40, 1001)) if noise == "correlated" else rng.random((40, 1001)) < 0.12
    y = compound(rng, 40, 50, 0.5) if noise == "correlated" else rng.standard_t(2, (40, 50))
    linear = linearizer(hd.MultivariateLinear(y + np.outer(x[:, 0], rng.normal(size=50)), x)._problem)(())
    count = sum(
        adaptive_test(linear, term, [0]).pvalue < 0.01 for term in range(1, 1001 if noise == "correlated" else 400)
    )
    assert (3 <= count <= 18) if noise == "correlated" else count <= 8


@pytest.mark.parametrize("model", MODELS)
def test_every_pattern_is_found_in_one_fit(model, rng):
    x, y = mixed_patterns(rng, n=120)
    res = model(y, x).fit(method="adaptive", alpha=0.005)
    assert sorted(res.selected) == sorted(res.findings(alpha=0.005).index) == ["x1", "x2", "x3"]
    assert (res.path["pvalue"].iloc[1:4] < 0.005).all() and res.path["pvalue"].iloc[4] > 0.005


def test_one_response_among_more_than_the_rows_is_found(rng):
    x, y = rng.standard_normal((50, 300)), rng.standard_normal((50, 400))
    y[:, 7] += 1.8 * x[:, 0]
    firm = hd.MultivariateLinear(y, x).fit(size=0).refit()
    assert passing(firm) == {"x1": ["y8"]}


def test_an_effect_is_found_through_the_noise_that_responses_share(rng):
    x, y = rng.standard_normal((100, 300)), compound(rng, 100, 40, 0.9)
    y[:, 7] += 0.3 * x[:, 0]
    assert stats.linregress(x[:, 0], y[:, 7]).pvalue * 300 * 40 > 1
    assert hd.MultivariateLinear(y, x).fit(size=0).findings().index.tolist() == ["x1"]


def test_an_effect_on_twin_responses_is_found(rng):
    x, y = rng.standard_normal((80, 200)), rng.standard_normal((80, 40))
    y[:, 0] += x[:, 0]
    firm = hd.MultivariateLinear(np.c_[y, 3 * y[:, 0], y.sum(axis=1)], x).fit(size=0).refit()
    assert passing(firm) == {"x1": ["y1", "y41"]}


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_units_signs_and_the_order_of_responses_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    (x, y), order = mixed_patterns(rng, p=15), rng.permutation(30)
    scales = rng.choice([-1, 1], 30) * 10 ** rng.uniform(-4, 4, 30)
    first, second = (hd.MultivariateLinear(own, x).fit(method="adaptive") for own in (y, (y * scales)[:, order]))
    pd.testing.assert_frame_equal(first.path, second.path, rtol=1e-6)
    pd.testing.assert_frame_equal(first.findings(), second.findings(), rtol=1e-6)


@pytest.mark.parametrize("container", [sparse.csc_array, lambda x: da.from_array(x, chunks=(-1, 25))])
def test_the_adaptive_search_reads_any_container(container, rng):
    x, y = mixed_patterns(rng)
    plain, other = (hd.MultivariateLinear(y, own).fit(method="adaptive") for own in (x, container(x)))
    pd.testing.assert_frame_equal(plain.path, other.path)


@pytest.mark.parametrize("options", [{"criterion": "permutation"}, {"size": 3}, {"max_size": 3}])
def test_the_adaptive_search_takes_other_stops(options, rng):
    x, y = mixed_patterns(rng)
    assert sorted(hd.MultivariateLinear(y, x).fit(method="adaptive", **options).selected) == ["x1", "x2", "x3"]


def test_only_the_adaptive_search_has_the_analytic_stop(rng):
    with pytest.raises(ValueError, match="needs method='adaptive'"):
        hd.MultivariateLinear(*mixed_patterns(rng)[::-1]).fit(criterion="bonferroni")


def test_the_adaptive_search_stops_on_noise_at_its_level(rng):
    fits = (hd.MultivariateLinear(compound(rng, 30, 12, 0.5), rng.normal(size=(30, 40))) for _ in range(100))
    assert 10 <= sum(bool(model.fit(method="adaptive", alpha=0.25, max_size=1).selected) for model in fits) <= 33


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(90) // 3}, {"missing": "available"}])
def test_qvalues_name_the_responses(options, rng):
    x, y = mixed_patterns(rng, n_responses=22)
    if "missing" in options:
        y[rng.random(y.shape) < 0.05] = np.nan
    firm = hd.MultivariateLinear(y, x, keep=["x3"], **options).fit(method="adaptive").refit()
    found, table = passing(firm), firm.tidy()
    assert found["x1"] == ["y8"] and found["x2"] == ["y21", "y3"]
    assert table["qvalue"].isna().equals(table["term"] == "Intercept")
    assert not (table["qvalue"] < table["pvalue"] * (1 - 1e-6)).any()


@pytest.mark.parametrize("is_factor", [False, True])
def test_far_from_the_threshold_qvalues_are_benjamini_and_hochbergs(is_factor, rng):
    levels = np.arange(150) % (3 if is_factor else 2)
    columns = np.eye(3)[levels][:, 1 : levels.max() + 1]
    y = rng.uniform(-2, 2, (150, 12)) + np.outer(levels, [6, 6, 0.5, 0.4, 0.3] + [0] * 7)
    data = pd.DataFrame(y).add_prefix("y").assign(g=np.array(list("abc"))[levels], z=rng.normal(size=150))
    table = hd.MultivariateLinear.from_formula("y* ~ g + z", data).fit().refit("g").tidy()
    pvalues = [sm.OLS(own, sm.add_constant(columns)).fit().f_pvalue for own in y.T]
    ours, expected = table.groupby("response", sort=False)["qvalue"].max(), multipletests(pvalues, method="fdr_bh")[1]
    np.testing.assert_allclose(ours[expected > 1e-6], expected[expected > 1e-6], rtol=1e-6)


def test_an_outlier_on_a_rare_carrier_ties_no_response_to_the_term(rng):
    x, y = rng.standard_normal((200, 5)), rng.standard_normal((200, 10))
    x[:, 0] = np.arange(200) < 6
    y[:6, 0] += 8
    y[0, 5] += 40
    firm = hd.MultivariateLinear(y, x).fit(size=0).refit()
    assert firm.pvalues.loc["x1", "y6"] < 1e-4 and passing(firm) == {"x1": ["y1"]}


def test_debiased_for_one_response_is_that_responses_own_regression(rng):
    x, y = mixed_patterns(rng, n=200, p=8)
    res = hd.MultivariateLinear(y, x).fit()
    row = res.debiased(["x1"], response="y8").loc["x1"]
    expected = sm.OLS(y[:, 7], sm.add_constant(x[:, :3])).fit()
    assert row[["estimate", "se", "lower", "upper"]].tolist() == pytest.approx(
        [expected.params[1], expected.bse[1], *expected.conf_int()[1]], rel=0.02
    )
    assert row["pvalue_fwer"] >= 8 * 30 * row["pvalue"] * (1 - 1e-9)
    assert res.debiased("x1", response="y9")["pvalue_fwer"].item() == 1
    with pytest.raises(ValueError, match="Unknown response 'y99'"):
        res.debiased("x1", response="y99")


def test_debiased_tests_a_curve_on_one_response(rng):
    x, y = mixed_patterns(rng, p=8)
    res = hd.MultivariateAdditive(y, x).fit(size=0)
    own, other = (res.debiased("x1", response=name).iloc[0] for name in ("y8", "y15"))
    assert own["pvalue_fwer"] < 1e-5 and other["pvalue_fwer"] == 1 and np.isnan(own["estimate"])


def test_the_heat_map_has_standardised_effects_and_marks_the_pairs_that_pass(rng):
    x, y = mixed_patterns(rng)
    firm = hd.MultivariateLinear(y, x).fit().refit()
    ax = firm.plot_effects(["x1", "x2"], alpha=0.001).axes[0]
    expected = firm.params.loc[["x1", "x2"]] * x[:, :2].std(axis=0)[:, None] / y.std(axis=0)
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    assert ax.lines[0].get_xydata().tolist() == [[7, 0], [2, 1], [20, 1]]
    assert not firm.plot_effects(response="y8").axes[0].images
    with pytest.raises(ValueError, match="compares several responses"):
        firm.plot_effects(response="y8", kind="heatmap")


def test_responses_at_times_get_profiles(rng):
    x, y = mixed_patterns(rng)
    firm = hd.MultivariateLinear(pd.DataFrame(y, columns=[f"min_{7 * j}" for j in range(30)]), x).fit().refit()
    line = next(line for line in firm.plot_effects().axes[0].lines if line.get_label() == "x1")
    np.testing.assert_allclose(line.get_xydata(), np.c_[7 * np.arange(30), firm.params.loc["x1"]])
    assert firm.plot_effects(kind="heatmap").axes[0].images


def test_pairs_have_one_row_each_however_many_coefficients_the_term_has(rng):
    x, y = mixed_patterns(rng, p=8, n_responses=22)
    res = hd.MultivariateAdditive(y, x, const=["x8"]).fit(size=0)
    pairs, coefficients = res.refit().tidy(by="pair"), res.refit().tidy().query("term == 'x8'")
    assert len(pairs) == 4 * 22 and pairs.query("term == 'x1' and qvalue < 0.001")["response"].tolist() == ["y8"]
    pd.testing.assert_frame_equal(pairs.dropna(), coefficients[pairs.columns].reset_index(drop=True))
    with pytest.raises(ValueError, match=r"allows for the search: refit\(\)"):
        res.tidy(by="pair")


@pytest.mark.parametrize("options", [{"cluster": np.arange(100) // 4}, {"missing": "available"}])
def test_related_rows_and_gaps_do_not_dilute_an_effect_on_one_response(options, rng):
    x, y = rng.standard_normal((100, 200)), rng.standard_normal((100, 40))
    y[:, 7] += 0.9 * x[:, 0]
    if "missing" in options:
        y[rng.random(y.shape) < 0.03] = np.nan
    res = hd.MultivariateLinear(y, x, **options).fit(size=0)
    assert res.findings().index.tolist() == ["x1"] and res.debiased("x1")["pvalue_fwer"].item() < 0.05
    pooled = hd.MultivariateLinear(y, x[:, :1], **options).fit(size=1).term_tests()["pvalue"].item()
    assert res.findings()["pvalue"].item() < 200 * pooled / 100


@pytest.mark.parametrize(("correlation", "is_ordinary"), [(0.0, True), (0.9, False)])
def test_a_second_response_pays_for_the_selection_only_if_its_errors_follow_the_firsts(correlation, is_ordinary, rng):
    x, noise = rng.uniform(-1, 1, (200, 100)), rng.uniform(-1, 1, (200, 40))
    noise[:, 1] = correlation * noise[:, 0] + np.sqrt(1 - correlation**2) * noise[:, 1]
    y = unit(less(noise, sm.add_constant(x[:, 0])))
    y[:, :2] += np.outer(unit(x[:, 0]), [5.6, 4.5]) / np.sqrt(198)
    pvalues = hd.MultivariateLinear(y, x).fit(size=0).refit().pvalues.loc["x1"]
    assert pvalues["y1"] > 100 * 2 * stats.t.sf(5.6, 198)
    assert (pvalues["y2"] == pytest.approx(2 * stats.t.sf(4.5, 198))) == is_ordinary


def test_a_response_that_most_rows_lack_is_tested_on_its_own_rows(rng):
    x, y = rng.standard_normal((150, 25)), rng.standard_normal((150, 6))
    y[:, 0] += x[:, 0]
    y[50:, 0] = np.nan
    res = hd.MultivariateLinear(y, x, missing="available").fit(size=0)
    alone = stats.linregress(x[:50, 0], y[:50, 0]).pvalue * 25 * 6
    assert alone < res.findings().loc["x1", "pvalue"] < 5 * alone
    assert res.debiased("x1", response="y1")["pvalue_fwer"].item() < 10 * alone
    assert passing(res.refit()) == {"x1": ["y1"]}


def test_splits_keep_what_the_adaptive_search_found(rng):
    x, y = rng.standard_normal((100, 30)), rng.standard_normal((100, 200))
    y[:, 0] += 1.5 * x[:, 0]
    res = hd.MultivariateLinear(y, x).fit(method="adaptive", inference="split")
    held_out = res.resid.index
    alone = stats.linregress(x[held_out, 0], y[held_out, 0]).pvalue
    assert 400 * alone * (1 - 1e-6) < res.term_tests().loc["x1", "pvalue"] < 1e-4
    assert res.multisplit(4, size=2).query("pvalue < 0.05").index.tolist() == ["x1"]


def test_a_curves_size_is_not_drawn_as_a_positive_effect(rng):
    x, y = mixed_patterns(rng, p=8, n_responses=22)
    ax = hd.MultivariateAdditive(y, x, const=["x2"]).fit(size=0).plot_effects(["x1", "x2"]).axes[0]
    signed, unsigned = (image.get_array() for image in ax.images)
    assert signed.mask[0].all() and signed[1, 20] < -0.4 and unsigned.mask[1].all() and unsigned[0, 7] > 0.4
    assert ax.images[1].get_clim()[0] == 0
