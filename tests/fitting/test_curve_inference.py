"""The two bands of a penalised curve, and its tests on the basis that is drawn."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import hdinfer as hd
from hdinfer.design.splines import penalized_basis
from hdinfer.fitting.glm import _spread_of_score
from hdinfer.fitting.smooth.nested import Nested
from hdinfer.pvalues import table

Varying = hd.GeneralizedVaryingCoefficient


def covers(band, truth):
    return ((band["lower"] <= truth) & (truth <= band["upper"])).all()


def test_a_constancy_test_is_the_cauchy_average_of_literal_f_tests(rng):
    u, x = rng.random(300), rng.standard_normal(300)
    y = 0.25 * np.sin(2 * np.pi * u) * x + rng.standard_normal(300)
    res = Varying(y, x[:, None], index=u, keep="x1").fit()
    own = (x - x.mean())[:, None] * penalized_basis(u, 24)(u)
    base = np.column_stack([res._fit.refit.regression.layout.basis_without(0, None), own[:, 0]])
    sizes, null = np.array([1, 2, 3, 4, 6, 9, 13, 19, 23]), sm.OLS(y, base).fit()
    pvalues = [sm.OLS(y, np.hstack([base, own[:, 1 : size + 1]])).fit().compare_f_test(null)[1] for size in sizes]
    expected = 1.12 * stats.cauchy.sf(np.average(stats.cauchy.isf(pvalues), weights=sizes**-0.75))
    assert res.constancy_tests().loc["x1", "pvalue"] == pytest.approx(expected, rel=1e-6)


def test_nested_chi_squared_tests_hold_their_level_together(rng):
    sizes = np.array([1, 2, 3, 4, 6, 9, 13, 19, 23])
    nested, statistics = Nested(None, None, sizes), rng.chisquare(np.diff(sizes, prepend=0), (20000, 9)).cumsum(axis=1)
    logs = stats.chi2.logsf(statistics, sizes)
    pvalues = np.array([nested.combined([table.Tests(0, 1, log) for log in row]).pvalue for row in logs])
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.004)


@pytest.mark.parametrize("case", ["gaussian", "binomial", "clusters", "sandwich"])
def test_every_test_sees_the_fast_waves_that_the_band_shows(rng, case):
    u, x, g = rng.random(900), rng.standard_normal((900, 1)), np.arange(900) // 3
    wave, noise = 1.5 * np.sin(12 * np.pi * u), rng.logistic(size=900)
    options = {"keep": "x1", "family": "binomial" if case == "binomial" else "gaussian"}
    if case in ("clusters", "sandwich"):
        noise, options["cluster"] = noise + rng.standard_normal(300)[g], g
    observed = (lambda eta: eta + noise > 0) if case == "binomial" else (lambda eta: eta + noise)
    cov_type = "cluster" if case == "sandwich" else "nonrobust"
    res = Varying(observed(wave * x[:, 0]), x, index=u, **options).fit(cov_type=cov_type)
    additive = hd.MultivariateAdditive(observed(wave), u[:, None], **options).fit()
    for tests in (res.term_tests(), res.constancy_tests(), additive.term_tests(), additive.linearity_tests()):
        assert tests.loc["x1", "pvalue"] < 1e-8


def test_the_tests_hold_their_size_beside_a_correlated_bump(rng):
    rejected = np.zeros(2)
    for _ in range(200):
        u, x = rng.beta(1.5, 4, 200), rng.standard_normal((200, 3)) + rng.standard_normal((200, 1))
        y = 2 * np.exp(-((u - 0.3) ** 2) / 0.005) * x[:, 0] + x[:, 1] + rng.standard_normal(200)
        res = Varying(y, x, index=u, keep=["x1", "x2", "x3"]).fit()
        rejected += np.array([res.constancy_tests()["pvalue"]["x2"], res.term_tests()["pvalue"]["x3"]]) < 0.05
    assert 3 <= rejected.min() <= rejected.max() <= stats.binom.ppf(0.995, 200, 0.05)


def test_both_bands_cover_a_line_and_a_sine_and_the_default_is_little_wider(rng):
    covered, ratios = [], []
    for _ in range(80):
        u, x = rng.random(200), rng.standard_normal((200, 2))
        y = u * x[:, 0] + np.sin(2 * np.pi * u) * x[:, 1] + rng.standard_normal(200)
        res = Varying(y, x, index=u, keep=["x1", "x2"]).fit()
        for term, curve in (("x1", np.asarray), ("x2", lambda u: np.sin(2 * np.pi * u))):
            wide, narrow = (res.conf_band(term, assume_smooth=is_smooth) for is_smooth in (False, True))
            assert covers(wide, narrow["lower"]) and covers(wide, narrow["upper"])
            covered.append([covers(band, curve(band.index)) for band in (wide, narrow)])
            ratios.append(np.mean(wide["upper"] - wide["lower"]) / np.mean(narrow["upper"] - narrow["lower"]))
    assert (np.mean(covered, axis=0) >= [0.94, 0.9]).all()
    assert 1.05 < np.median(ratios) < 1.4


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_smooth_band_is_that_of_the_bayesian_covariance(rng, family):
    u, x = rng.random(400), rng.standard_normal((400, 1))
    eta = 2 * np.sin(2 * np.pi * u) * x[:, 0]
    y = eta + rng.standard_normal(400) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    res = Varying(y, x, index=u, keep="x1", family=family).fit()
    basis = penalized_basis(u, 24)(np.sort(u))
    draws = basis @ rng.multivariate_normal(np.zeros(24), res.cov_params().iloc[24:, 24:], 4000).T
    se = draws.std(axis=1)
    band = res.conf_band("x1", np.sort(u), assume_smooth=True)
    critical = np.quantile(np.abs(draws / se[:, None]).max(axis=0), 0.95)
    assert_allclose(band["upper"] - band["estimate"], critical * se, rtol=0.08)
    assert_allclose(band["upper"] + band["lower"], 2 * band["estimate"], atol=1e-10)


def test_an_unpenalized_curve_has_one_band(rng):
    res = hd.MultivariateAdditive(rng.standard_normal(80), rng.random((80, 1)), keep="x1", df=4).fit()
    assert res.conf_band("x1", assume_smooth=True).equals(res.conf_band("x1"))


def test_a_plot_draws_both_bands_and_marks_where_it_cuts_one_off(rng):
    u, x = np.r_[rng.random(295), 3 + 9 * rng.random(5)], rng.standard_normal((300, 1))
    res = Varying(np.sin(7 * u) * x[:, 0] + 0.3 * rng.standard_normal(300), x, index=u, keep="x1").fit()
    ax = res.plot_curves("x1").axes[0]
    for drawn, is_smooth in zip(ax.collections, (False, True), strict=False):
        top = drawn.get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(res.conf_band("x1", assume_smooth=is_smooth)["upper"].max())
    band, (arrows,) = res.conf_band("x1"), (line for line in ax.lines if line.get_marker() == "^")
    assert len(ax.collections) >= 2 and (band["upper"][arrows.get_xdata()] > ax.get_ylim()[1]).all()


@pytest.mark.parametrize("n_values", [3, 4, 6])
def test_a_band_stays_moderate_between_few_values(rng, n_values):
    u, x = np.resize(np.linspace(0, 1, n_values), 300), rng.standard_normal((300, 1))
    res = Varying(np.sin(3 * u) * x[:, 0] + rng.standard_normal(300), x, index=u, keep="x1").fit()
    wide, narrow = (res.conf_band("x1", [0.1], assume_smooth=is_smooth).iloc[0] for is_smooth in (False, True))
    assert wide["upper"] - wide["lower"] < 2 * (narrow["upper"] - narrow["lower"])


def test_the_spread_of_a_score_is_that_of_simulated_counts(rng):
    directions = np.linalg.qr(rng.standard_normal((2000, 1)) * np.eye(100)[np.arange(2000) % 100])[0]
    residuals = (rng.poisson(0.2, (2000, 2000)) - 0.2) / np.sqrt(0.2)
    simulated = np.sum((residuals @ directions) ** 2, axis=1).var() / 200
    assert simulated > 1.2
    assert np.mean([_spread_of_score(directions, one) for one in residuals[:30]]) == pytest.approx(simulated, rel=0.08)
