"""The error rates of the tests of means on skewed and sparse data, their power, and the resamples behind them."""

import itertools
import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import oneway

import hdinfer as hd
from hdinfer.data.sources import DenseSource
from hdinfer.design.candidates import Candidates
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.resampling import references, relabelled
from hdinfer.means.resampling.kernels import left_out_kernel, outlier_kernel

pytestmark = pytest.mark.filterwarnings("ignore:.*constant")


def lognormal(rng, n, p=100):
    return rng.lognormal(size=(n, p)) - np.exp(0.5)


def counts(rng, n, p=100):
    return rng.poisson(rng.gamma(0.5, 1, p), (n, p)).astype(float)


#: In 0.2.0, each of these had false findings in a fifth to all of its runs.
NULLS = {
    "one small lognormal sample": lambda rng: hd.OneSampleMean(lognormal(rng, 8)),
    "one sample, skewed to the left": lambda rng: hd.OneSampleMean(-lognormal(rng, 30)),
    "pairs of unlike shape": lambda rng: hd.TwoSampleMean(lognormal(rng, 20), lognormal(rng, 20) / 9, paired=True),
    "counts in unequal groups": lambda rng: hd.TwoSampleMean(*np.split(counts(rng, 45), [5])),
    "counts with a covariate": lambda rng: hd.TwoSampleMean(*np.split(counts(rng, 60), [5]), keep=rng.random(60)),
    "counts in three groups": lambda rng: hd.KSampleMean(counts(rng, 50), np.repeat([0, 1, 2], [5, 5, 40])),
    "counts in clusters": lambda rng: hd.TwoSampleMean(*np.split(counts(rng, 90), [10]), cluster=np.arange(90) // 2),
    "three groups, the smallest wide": lambda rng: hd.KSampleMean(
        rng.standard_normal((24, 200)) * np.repeat([3, 1], [4, 20])[:, None], np.repeat([0, 1, 2], [4, 10, 10])
    ),
    "lognormal groups of unlike spread": lambda rng: hd.TwoSampleMean(lognormal(rng, 6), 3 * lognormal(rng, 6)),
}


@pytest.mark.parametrize("name", NULLS)
def test_skewed_and_sparse_data_keep_every_error_rate(rng, name):
    errors = 0
    for _ in range(60):
        res = NULLS[name](rng).fit(n_resamples=99, rng=rng)
        tests, band = res.variable_tests(), res.conf_int()
        smallest = np.array([res.pvalue, tests["pvalue_maxt"].min(), tests["pvalue_bh"].min()])
        errors += np.r_[smallest <= 0.05, (band["lower"] * band["upper"] > 0).any()]
    assert errors.max() <= stats.binom.isf(0.001, 60, 0.05), errors


def test_intervals_cover_large_differences_in_skewed_data(rng):
    bands = (hd.TwoSampleMean(lognormal(rng, 8) + 20, lognormal(rng, 50)).fit(method="max") for _ in range(40))
    misses = sum(((band := res.conf_int() - 20)["lower"] * band["upper"] > 0).any() for res in bands)
    assert misses <= stats.binom.isf(0.001, 40, 0.05)


def test_skew_that_relabelling_shows_costs_nothing(rng):
    x1, x2 = rng.exponential(size=(20, 300)) - 1, 1.4 * (rng.exponential(size=(60, 300)) - 1)
    x1[:, :60] -= 1.5
    x = np.vstack([x1, x2])
    draws = (
        np.abs(stats.ttest_ind(*np.split(rng.permutation(x), [20]), equal_var=False).statistic) for _ in range(400)
    )
    plain = np.abs(stats.ttest_ind(x1, x2, equal_var=False).statistic) > np.quantile([t.max() for t in draws], 0.96)
    found = hd.TwoSampleMean(x1, x2).fit(method="max").variable_tests()["pvalue_maxt"] <= 0.05
    assert found.sum() >= plain.sum() > 10


def test_the_short_tail_of_a_skewed_sample_is_not_discounted(rng):
    x = lognormal(rng, 30, 400)
    res, bound = hd.OneSampleMean(x).fit(method="max"), stats.t.isf(0.025 / 400, 29) * stats.sem(x)
    assert_allclose(x.mean(0) - res.conf_int()["lower"], bound)
    assert (res.conf_int()["upper"] - x.mean(0) > 2 * bound).all()


def test_a_little_skew_does_not_blow_up_the_intervals_of_four_rows(rng):
    x = rng.gamma(9, size=(4, 5000))
    band = hd.OneSampleMean(x).fit(method="max").conf_int()
    assert ((band["upper"] - band["lower"]) < 3 * stats.t.isf(0.025 / 5000, 3) * stats.sem(x)).all()


def test_a_small_group_with_a_covariate_can_show_a_difference(rng):
    x = rng.standard_normal((46, 500))
    x[:6, 0] += 12
    res = hd.TwoSampleMean(x[:6], x[6:], keep=rng.random(46)).fit()
    assert res.variable_tests().loc["x1", "pvalue_maxt"] < 0.05
    assert res.components.loc["max", "pvalue"] < 0.05


def test_relabelled_groups_match_the_tests_of_each_relabelling(rng):
    x, labels = stats.zscore(rng.exponential(size=(15, 3))), np.repeat([0, 1, 2], [4, 4, 7])
    draws, expected = np.array([rng.permutation(labels) for _ in range(5)]), np.zeros((3, 5, 3))
    for (row, own), column in itertools.product(enumerate(draws), range(3)):
        for kind, spreads in enumerate(("equal", "unequal")):
            expected[kind, row, column] = oneway.anova_oneway(x[:, column], own, use_var=spreads).statistic
        for a, b in itertools.combinations([x[own == label, column] for label in range(3)], 2):
            t, df = stats.ttest_ind(a, b, equal_var=False).statistic, len(a) + len(b) - 2
            if len(a) != len(b):
                df = stats.ttest_ind(*(stats.zscore(part, ddof=1) for part in (a, b)), equal_var=False).df
            expected[2, row, column] = max(expected[2, row, column], (df - 0.5) * np.log1p(t**2 / df))
    statistics = relabelled.pooled_f, relabelled.welch_f, relabelled.clearest_pair
    assert_allclose([relabelled.RelabelledGroups(draws, statistic)(x) for statistic in statistics], expected)


def test_several_symmetric_groups_get_at_least_bonferronis_intervals(rng):
    halves = [rng.uniform(0.5, 1, (m, 1)) * m * np.arange(1, 6) for m in (4, 5, 6)]
    parts = [np.vstack([half, -half]) + k * np.arange(5) for k, half in enumerate(halves)]
    res = hd.KSampleMean(np.vstack(parts), np.repeat(["a", "b", "c"], [8, 10, 12])).fit()
    limits = np.transpose(stats.ttest_ind(parts[0], parts[2], equal_var=False).confidence_interval(1 - 0.05 / 15))
    own = res.conf_int().xs("a - c", level="contrast").to_numpy()
    assert_allclose(own.mean(axis=1), limits.mean(axis=1), atol=1e-6)
    assert np.all((np.diff(own) / np.diff(limits) > 0.999) & (np.diff(own) / np.diff(limits) < 1.3))


@pytest.mark.parametrize("n_columns", [0, 1, 2])
def test_an_outliers_products_are_those_of_a_fit_without_them(rng, n_columns):
    x, basis = rng.standard_normal((20, 1)), np.linalg.qr(np.c_[np.ones(20), rng.random(20)][:, :n_columns])[0]
    x[0] = 20
    variables, nuisance = Candidates(DenseSource(x), centred=n_columns > 0), Nuisance(basis, np.arange(20))
    free, expected = 1 - np.sum(basis**2, axis=1), []
    for row in range(1, 20):
        others = np.delete(np.arange(20), [0, row])
        residuals = x[:, 0] - basis @ np.linalg.lstsq(basis[others], x[others, 0], rcond=None)[0]
        expected.append(free[0] * free[row] * residuals[0] * residuals[row] / np.sum(residuals[others] ** 2) * 20)
    assert_allclose((left_out_kernel(variables, nuisance) + outlier_kernel(variables, nuisance))[0, 1:], expected)


@pytest.mark.parametrize("name", ["one sample, skewed to the left", "counts in clusters", "counts in three groups"])
def test_batches_of_resamples_change_no_result(monkeypatch, name):
    def numbers():
        res = NULLS[name](np.random.default_rng(0)).fit(n_resamples=199)
        return np.r_[res.pvalue, res.variable_tests().to_numpy().ravel(), res.conf_int().to_numpy().ravel()]

    whole = numbers()
    monkeypatch.setattr(references, "CACHE_VALUES", 1)
    assert_allclose(numbers(), whole)


@pytest.mark.parametrize(
    ("n", "build"),
    [
        (8000, lambda x: hd.TwoSampleMean(x[:4000], x[4000:], cluster=np.arange(8000) // 800)),
        (20_000, lambda x: hd.TwoSampleMean(x[:9000], 2 * x[9000:])),
        (20_000, hd.OneSampleMean),
        (400, lambda x: hd.KSampleMean(x[:, :3], np.arange(400) % 100)),
    ],
    ids=["large clusters", "two tall groups", "one tall sample", "many groups"],
)
def test_memory_follows_the_data(rng, n, build):
    x = rng.standard_normal((n, 20))
    hd.OneSampleMean(x[:9]).fit().variable_tests()  # Imports are not the data's.
    tracemalloc.start()
    try:
        build(x).fit(method="max", calibration="permutation").variable_tests()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * x.nbytes + 20e6


@pytest.mark.parametrize(
    "build",
    [
        hd.OneSampleMean,
        lambda x: hd.TwoSampleMean(x[:3000], x[3000:]),
        lambda x: hd.TwoSampleMean(x[:3000], x[3000:], cluster=np.arange(6000) // 10),
        lambda x: hd.KSampleMean(x, np.arange(6000) % 2),
    ],
)
def test_every_method_that_a_refusal_names_works(rng, build):
    model = build(rng.standard_normal((6000, 5)))
    for refused in ("adaptive", "cq", "sd"):
        with pytest.raises(ValueError, match="limited to") as error:
            model.fit(method=refused)
        advice = re.findall(r"method='(\w+)'(?: with calibration='(\w+)')?", str(error.value))
        assert advice
        for method, calibration in advice:
            assert 0 < model.fit(method=method, calibration=calibration or None, n_resamples=19).pvalue <= 1


@pytest.mark.parametrize("n", [2001, 2500, 20_000])
def test_the_default_has_one_limit(rng, n):
    with pytest.raises(ValueError, match="limited to 2,000 rows"):
        hd.OneSampleMean(rng.standard_normal((n, 50))).fit()
