"""One sample, pairs, several groups, covariates, clusters and power, against scipy, statsmodels and literal loops."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import assert_rate
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.regression.linear_model import OLS
from statsmodels.stats import multitest, multivariate, oneway
from statsmodels.stats.power import TTestIndPower, TTestPower

import hdinfer as hd
from hdinfer.data.sources import DenseSource
from hdinfer.design.candidates import Candidates
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.resampling.kernels import left_out_kernel


def groups_of(rng, sizes=(9, 14, 7), p=4):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return rng.standard_normal((len(labels), p)) * (1 + labels[:, None]) + 0.4 * labels[:, None], labels


def assert_t_tests(res, expected):
    assert_allclose(res.variable_tests()[["statistic", "pvalue"]], np.c_[expected.statistic, expected.pvalue])
    assert_allclose(res.conf_int(0.1, simultaneous=False), np.transpose(expected.confidence_interval(0.9)))


def test_one_sample_and_pairs_match_scipy_and_hotelling(rng):
    (x, y), value = rng.exponential(size=(2, 15, 4)), np.array([0.5, 1, 1, 2])
    one, paired = hd.OneSampleMean(x, value), hd.TwoSampleMean(x, y, paired=True)
    assert_t_tests(one.fit(), stats.ttest_1samp(x - value, 0))
    assert_t_tests(paired.fit(), stats.ttest_rel(x, y))
    for model, expected in ((one, multivariate.test_mvmean(x, value)), (paired, multivariate.test_mvmean(x - y))):
        for method in ("hotelling", "projection"):
            res = model.fit(method=method)
            assert_allclose((res.statistic, res.pvalue), (expected.t2, expected.pvalue))
        assert_allclose(model.fit(method="projection_average").statistic, expected.t2)
        assert model.fit(method="raptt", n_resamples=4000).pvalue == pytest.approx(expected.pvalue, abs=0.025)


def test_with_one_variable_the_default_is_close_to_the_classical_tests(rng):
    x, labels = groups_of(rng, (40, 50, 45), 1)
    parts = [x[labels == label, 0] for label in range(3)]
    for model, expected in (
        (hd.OneSampleMean(parts[1], 0.1), stats.ttest_1samp(parts[1], 0.1)),
        (hd.TwoSampleMean(*parts[:2]), stats.ttest_ind(*parts[:2], equal_var=False)),
    ):
        assert model.fit(n_resamples=4999).pvalue == pytest.approx(expected.pvalue, abs=0.025)


def test_one_sample_sums_of_squares_match_their_formulas(rng):
    x = rng.standard_normal((12, 30)) * rng.uniform(1, 3, 30) + 0.3
    model, s, d = hd.OneSampleMean(x), np.cov(x.T), x.mean(0) * np.sqrt(12)
    square = 11**2 / (13 * 10) * (np.sum(s**2) - np.trace(s) ** 2 / 11)
    df, products = np.trace(s) ** 2 / square, (x @ x.T)[np.triu_indices(12, 1)]
    assert_allclose(model.fit(method="dempster").pvalue, stats.f.sf(d @ d / np.trace(s), df, 11 * df))
    assert_allclose(model.fit(method="bs").statistic, (d @ d - np.trace(s)) / np.sqrt(2 * 12 / 11 * square))
    assert_allclose(model.fit(method="cq").statistic, products.sum() / np.linalg.norm(products))
    square, squared_t = np.sum(np.corrcoef(x.T) ** 2), d**2 / s.diagonal()
    variance = 2 * (square - 30**2 / 11) * (1 + square / 30**1.5)
    assert_allclose(model.fit(method="sd").statistic, (squared_t.sum() - 30 * 11 / 9) / np.sqrt(variance))
    assert_allclose(model.fit(method="max").statistic, squared_t.max())

    rows = np.random.default_rng(np.random.default_rng(0).integers(2**63)).permutation(12)
    s = np.cov(x[rows[:5]].T)
    direction = np.linalg.solve(s + np.diag(s.diagonal()) / np.sqrt(5), x[rows[:5]].mean(0))
    assert_allclose(model.fit(method="optimal_direction").pvalue, stats.ttest_1samp(x[rows[5:]] @ direction, 0).pvalue)


def test_few_rows_are_flipped_in_every_way(rng):
    x = rng.standard_normal((8, 20)) + 0.3
    signs = np.array(list(itertools.product((1, -1), repeat=8)))
    lengths, res = np.sum((signs @ x) ** 2, axis=1), hd.OneSampleMean(x).fit(method="cq", calibration="permutation")
    assert res.pvalue == np.mean(lengths >= lengths[0] * (1 - 1e-12))
    assert "all 128 sign flips" in str(res.summary())


def test_flipped_step_down_matches_a_loop_for_symmetric_data(rng):
    half = rng.uniform(0.5, 1, (4, 12))
    x = np.vstack([half, -half]) + np.linspace(0, 1.5, 12)
    signs = np.array(list(itertools.product((1, -1), repeat=8)))
    t = np.abs(stats.ttest_1samp(signs[:, :, None] * x, 0, axis=1).statistic)
    order = np.argsort(-t[0])
    stepped = [np.mean(t[:, order[k:]].max(axis=1) >= t[0, order[k]] - 1e-9) for k in range(12)]
    res = hd.OneSampleMean(x).fit()
    assert_allclose(res.variable_tests()["pvalue_maxt"].iloc[order], np.maximum.accumulate(stepped))
    assert_allclose(res.conf_int(), np.transpose(stats.ttest_1samp(x, 0).confidence_interval(1 - 0.05 / 12)))


@pytest.mark.parametrize("equal_cov", [False, True])
def test_several_groups_match_the_analysis_of_variance(rng, equal_cov):
    x, labels = groups_of(rng, (9, 14, 7, 8))
    res = hd.KSampleMean(x, labels).fit(equal_cov=equal_cov)
    expected = [oneway.anova_oneway(column, labels, use_var="equal" if equal_cov else "unequal") for column in x.T]
    assert_allclose(res.variable_tests()[["statistic", "pvalue"]], [(e.statistic, e.pvalue) for e in expected])
    assert_allclose(res.mean_diff["1 - 3"], x[labels == 1].mean(0) - x[labels == 3].mean(0))


@pytest.mark.parametrize(("sizes", "method"), [((9, 14, 7), "manova"), ((9, 14), "manova"), ((9, 14), "hotelling")])
@pytest.mark.parametrize("kept", ["", " + keep(age)"])
def test_few_variables_match_statsmodels_manova(rng, sizes, method, kept):
    x, labels = groups_of(rng, sizes, 3)
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(g=labels, age=labels + rng.standard_normal(len(x)))
    wilks = MANOVA.from_formula("a + b + c ~ C(g)" + (" + age" if kept else ""), data).mv_test()["C(g)"]["stat"].iloc[0]
    model = hd.KSampleMean if method == "manova" else hd.TwoSampleMean
    assert_allclose(model.from_formula(f"a + b + c ~ g{kept}", data).fit(method=method).pvalue, wilks["Pr > F"])


def test_two_groups_as_contrasts_have_chen_and_qins_estimate(rng):
    x, labels = groups_of(rng, (6, 9), 20)
    nuisance = Nuisance(np.full((15, 1), 15**-0.5), np.arange(15))
    pattern = nuisance.hollow(np.outer(labels, labels).astype(float))
    a, b = x[:6], x[6:]
    estimate = np.sum((a.mean(0) - b.mean(0)) ** 2 - stats.sem(a) ** 2 - stats.sem(b) ** 2)
    assert_allclose(np.vdot(pattern, x @ x.T) / (labels @ pattern @ labels), estimate)


def test_covariates_match_least_squares(rng):
    x, labels = groups_of(rng, (9, 14))
    age = labels + rng.standard_normal(23)
    model, exog = hd.TwoSampleMean(x[:9], x[9:], keep=age), np.c_[labels == 0, np.ones(23), age]
    robust, pooled = model.fit().variable_tests(), model.fit(equal_cov=True).variable_tests()
    fits = [OLS(column, exog).fit() for column in x.T]
    assert_allclose(robust[["mean_diff", "se"]], [(fit.params[0], fit.HC2_se[0]) for fit in fits])
    assert_allclose(pooled[["se", "pvalue"]], [(fit.bse[0], fit.pvalues[0]) for fit in fits])
    one = hd.OneSampleMean(x, keep=age).fit(equal_cov=True).variable_tests()
    assert_allclose(one["pvalue"], [OLS(column, exog[:, 1:]).fit().pvalues[0] for column in x.T])


def test_clusters_match_bell_and_mccaffreys_errors_and_degrees_of_freedom(rng):
    x, labels = groups_of(rng, (16, 14), 2)
    clusters, age = np.r_[np.arange(16) % 6, np.arange(14) % 6], rng.standard_normal(30)
    exog = np.c_[labels == 0, np.ones(30), age]
    weights, rest = np.linalg.pinv(exog)[0], np.eye(30) - exog @ np.linalg.pinv(exog)
    members = [clusters == cluster for cluster in range(6)]
    maps = np.array([weights[m] @ np.linalg.inv(linalg.sqrtm(rest[m][:, m]).real) @ rest[m] for m in members])
    se, df = np.linalg.norm(maps @ x, axis=0), np.sum(maps**2) ** 2 / np.sum((maps @ maps.T) ** 2)
    table = hd.TwoSampleMean(x[:16], x[16:], keep=age, cluster=clusters).fit().variable_tests()
    assert_allclose(table[["se", "pvalue"]], np.c_[se, 2 * stats.t.sf(np.abs(weights @ x) / se, df)])


def test_clusters_reduce_to_tests_of_their_means_and_of_pairs(rng):
    x, _ = groups_of(rng, (18, 18))
    means = x.reshape(12, 3, -1).mean(axis=1)
    res = hd.TwoSampleMean(x[:18], x[18:], cluster=np.arange(36) // 3).fit()
    assert_t_tests(res, stats.ttest_ind(means[:6], means[6:], equal_var=False))
    assert_t_tests(hd.TwoSampleMean(x[:18], x[18:], cluster=np.arange(36) % 18).fit(), stats.ttest_rel(x[:18], x[18:]))


@pytest.mark.parametrize("n_columns", [0, 1, 2])
def test_the_left_out_kernel_is_close_to_refitting_without_each_two_rows(rng, n_columns):
    n = 60
    x, exog = rng.uniform(-1, 1, (n, 50)), np.c_[np.ones(n), rng.uniform(size=n)][:, :n_columns]
    basis, expected = np.linalg.qr(exog)[0], np.zeros((n, n))
    rest = np.eye(n) - basis @ basis.T
    for pair in map(list, itertools.combinations(range(n), 2)):
        others = np.delete(np.arange(n), pair)
        residuals = x - exog @ (np.linalg.pinv(exog[others]) @ x[others])
        products = n * np.sum(residuals[pair].prod(axis=0) / np.sum(residuals[others] ** 2, axis=0))
        expected[*pair] = products * np.linalg.det(rest[pair][:, pair])
    kernel = left_out_kernel(Candidates(DenseSource(x), centred=n_columns > 0), Nuisance(basis, np.arange(n)))
    # Scaling by all rows would be off by about 0.3.
    assert np.std(np.triu(kernel, 1) - expected) < (0.02 if n_columns else 1e-4)


def test_pairwise_is_holm_on_the_two_sample_tests(rng):
    x, labels = groups_of(rng, p=30)
    table = hd.KSampleMean(x, labels).fit(n_resamples=199, rng=3).pairwise(0.1)
    models = [hd.TwoSampleMean(x[labels == a], x[labels == b]) for a, b in table.index]
    expected = [model.fit(n_resamples=199, rng=3).pvalue for model in models]
    reject, adjusted, *_ = multitest.multipletests(expected, 0.1, "holm")
    assert table.index.tolist() == [(0, 1), (0, 2), (1, 2)]
    assert_allclose(table[["pvalue", "pvalue_fwer", "reject"]].astype(float), np.c_[expected, adjusted, reject])
    with pytest.warns(UserWarning, match="Raise n_resamples"):
        hd.KSampleMean(x, labels).fit(n_resamples=19).pairwise()


def test_skew_and_unequal_spreads_do_not_fool_the_default(rng):
    """Scaling by all rows rejects in about half of these runs."""
    models = (hd.TwoSampleMean(*(rng.exponential(size=(2, 12, 600)) - 1) * [[[1]], [[3]]]) for _ in range(80))
    fits = [model.fit(n_resamples=59, rng=rng) for model in models]
    assert np.mean([res.pvalue <= 0.05 for res in fits]) < 0.15
    assert np.mean([res.conf_int().prod(axis=1).max() > 0 for res in fits]) < 0.15


def test_a_confounded_covariate_and_clusters_keep_the_level(rng):
    rejected, clusters = [], np.arange(36) // 2
    for _ in range(120):
        age = rng.standard_normal(36) + (clusters >= 10)
        x = rng.standard_normal((36, 40)) + rng.standard_normal((18, 40))[clusters] + age[:, None]
        model = hd.TwoSampleMean(x[:20], x[20:], keep=age, cluster=clusters)
        rejected.append(model.fit(n_resamples=39, rng=rng).pvalue <= 0.05)
    assert_rate(rejected, 0.05)


def test_the_factor_part_sees_past_factors_in_every_design(rng):
    x = rng.standard_normal((60, 5)) @ rng.standard_normal((5, 500)) + rng.standard_normal((60, 500))
    x[30:] += rng.choice([-0.2, 0.2], 500)
    labels = np.arange(60) // 15
    for model in (hd.TwoSampleMean(x[:30], x[30:]), hd.OneSampleMean(x[30:]), hd.KSampleMean(x, labels)):
        res = model.fit()
        assert res.components.index.tolist() == ["precision", "diagonal", "max", "factor"]
        assert res.pvalue < 0.01 < res.components.loc["diagonal", "pvalue"]


def test_hotellings_power_is_the_noncentral_f_and_with_one_variable_the_t_tests(rng):
    x = rng.standard_normal((40, 5))
    one, two = (m.fit(method="hotelling") for m in (hd.OneSampleMean(x[:, 0]), hd.TwoSampleMean(x[:20, 0], x[20:, 0])))
    assert_allclose(two.power(0.25), TTestIndPower().power(0.5, 20, 0.05), rtol=1e-5)
    assert one.sample_size(0.25, 0.9) == np.ceil(TTestPower().solve_power(0.5, alpha=0.05, power=0.9))
    res, delta = hd.TwoSampleMean(x[:10], x[10:]).fit(method="hotelling"), np.linspace(0, 0.6, 5)
    distance = delta @ np.linalg.solve(9 * np.cov(x[:10].T) + 29 * np.cov(x[10:].T), delta) * (38 - 5 - 1)
    expected = stats.ncf.sf(stats.f.isf(0.1, 5, 74), 5, 74, 15 * distance)
    # Older SciPy's noncentral F has six digits.
    assert_allclose(res.power(delta, 0.1, nobs=80), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["dempster", "bs", "cq", "sd", "projection"])
def test_power_matches_simulation_and_sample_size_inverts_it(rng, method):
    delta = np.full(80, 0.66)

    def fit(n):
        x = 3 * rng.standard_normal((2, n, 80))
        return hd.TwoSampleMean(x[0] + delta, x[1]).fit(method=method, rng=rng)

    pilot = fit(40)
    simulated = np.mean([fit(20).pvalue <= 0.05 for _ in range(200)])
    distance = delta @ delta / (1 if method in ("dempster", "bs", "cq") else 9)
    assert pilot.power(delta, nobs=40) == pytest.approx(simulated, abs=0.12)
    assert pilot.power(distance, nobs=40) == pytest.approx(simulated, abs=0.12)
    n = pilot.sample_size(distance, 0.9)
    assert pilot.power(distance, nobs=n - 1) < 0.9 <= pilot.power(distance, nobs=n)
    with pytest.raises(ValueError, match="too small"):
        pilot.sample_size(0.0)


def test_the_precision_matrix_is_close_to_the_true_one_in_the_datas_units(rng):
    units = rng.uniform(0.1, 10, 30)
    x = hd.simulate.two_sample(300, 300, 30, shift=0).exog.to_numpy() * units
    for model in (hd.TwoSampleMean(x[:300], x[300:]), hd.OneSampleMean(x)):
        matrix = model.fit(bases="ar1", n_resamples=9).precision_matrix()
        assert_allclose(matrix * np.outer(units, units), np.linalg.inv(linalg.toeplitz(0.5 ** np.arange(30))), atol=0.3)
    with pytest.raises(ValueError, match="5,000 variables"):
        hd.OneSampleMean(rng.standard_normal((5, 5001))).fit(n_resamples=1).precision_matrix()
