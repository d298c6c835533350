import itertools

import numpy as np
import pandas as pd
import pytest
from cases import assert_rate, typical_df
from scipy import linalg, sparse, stats
from statsmodels.stats import multitest, multivariate

import hdinfer as hd
from hdinfer.design import candidates
from hdinfer.means.resampling.flipped import flipped_squared_t


def samples(n1=14, n2=20, p=30, **design):
    sim = hd.simulate.two_sample(n1, n2, p, **design)
    return sim.exog.to_numpy()[:n1], sim.exog.to_numpy()[n1:]


def pooled(x1, x2):
    return ((len(x1) - 1) * np.cov(x1.T) + (len(x2) - 1) * np.cov(x2.T)) / (len(x1) + len(x2) - 2)


@pytest.mark.parametrize(
    ("method", "mice", "tumours"),
    [("bs", 0.001962242452, 0.02697376797), ("sd", 0.1278383389, 0.1556793803), ("cq", 0.001962242452, 0.01543667113)],
)
def test_pvalues_match_r_highmean(method, mice, tumours):
    khan = hd.datasets.load_khan()
    first = hd.TwoSampleMean.from_formula("gene_* ~ diet", hd.datasets.load_nutrimouse(), groups=("coc", "fish"))
    second = hd.TwoSampleMean.from_formula("G* ~ split", khan, subset=khan["tumor_class"] == 4)
    assert [model.fit(method=method, equal_cov=True).pvalue for model in (first, second)] == pytest.approx(
        [mice, tumours], rel=1e-7
    )


def test_khan_gives_a_tiny_pvalue_a_marked_floor_and_a_list_of_levels():
    khan = hd.datasets.load_khan()
    model = hd.TwoSampleMean.from_formula("G* ~ tumor_class", khan, groups=(2, 4))
    res = model.fit(method="bs")
    assert 0 < res.pvalue < 1e-20
    assert "assumes equal covariances" in str(res.summary())
    assert "<=0.001" in str(model.fit().summary())
    with pytest.raises(ValueError, match="1, 2, 3, 4.*groups="):
        hd.TwoSampleMean.from_formula("G* ~ tumor_class", khan)
    with pytest.raises(ValueError, match="'adaptive'"):
        model.fit(method="hotelling")


def test_hotelling_matches_statsmodels_and_so_do_projections_that_lose_nothing():
    x1, x2 = samples(p=10)
    expected, model = multivariate.test_mvmean_2indep(x1, x2), hd.TwoSampleMean(x1, x2)
    for method in ("hotelling", "projection"):
        res = model.fit(method=method)
        assert (res.statistic, res.pvalue) == pytest.approx((expected.t2, expected.pvalue))
    assert model.fit(method="projection_average").statistic == pytest.approx(expected.t2)
    assert model.fit(method="raptt").statistic == pytest.approx(expected.pvalue)


def test_dempster_the_maximum_and_uncorrected_sd_match_their_formulas():
    x1, x2 = samples()
    model, s, d = hd.TwoSampleMean(x1, x2), pooled(x1, x2), (x1.mean(0) - x2.mean(0)) * np.sqrt(14 * 20 / 34)
    r = np.trace(s) ** 2 / (32**2 / (34 * 31) * (np.trace(s @ s) - np.trace(s) ** 2 / 32))
    assert model.fit(method="dempster").pvalue == pytest.approx(stats.f.sf(d @ d / np.trace(s), r, 32 * r))
    centred = np.max(stats.ttest_ind(x1, x2, equal_var=False).statistic ** 2) - 2 * np.log(30) + np.log(np.log(30))
    assert model.fit(method="max").pvalue == pytest.approx(1 - np.exp(-np.exp(-centred / 2) / np.sqrt(np.pi)))
    squared = np.sum(s**2 / np.outer(s.diagonal(), s.diagonal()))
    z = (np.sum(d**2 / s.diagonal()) - 32 * 30 / 30) / np.sqrt(2 * (squared - 30**2 / 32))
    assert model.fit(method="sd", correction=False).statistic == pytest.approx(z)


def test_chen_qin_matches_its_u_statistics_and_ignores_a_shift():
    x1, x2 = samples(5, 6, 12)

    def differences(x, k):
        return [[x[i] for i in rows] for rows in itertools.permutations(range(len(x)), k)]

    estimate = np.mean([(a - c) @ (b - d) for a, b in differences(x1, 2) for c, d in differences(x2, 2)])
    own = [np.mean([((a - b) @ (c - d)) ** 2 / 4 for a, b, c, d in differences(x, 4)]) for x in (x1, x2)]
    variance = 2 * own[0] / 20 + 2 * own[1] / 30 + 4 * np.trace(np.cov(x1.T) @ np.cov(x2.T)) / 30
    assert hd.TwoSampleMean(x1 + 100, x2 + 100).fit(method="cq").statistic == pytest.approx(
        estimate / np.sqrt(variance)
    )


def test_the_optimal_direction_matches_its_formula():
    x1, x2 = samples()
    rng = np.random.default_rng(np.random.default_rng(0).integers(2**63))
    rows1, rows2 = rng.permutation(14), rng.permutation(20)
    a, b = x1[rows1[:6]], x2[rows2[:8]]
    direction = np.linalg.solve(pooled(a, b) + np.diag(pooled(a, b).diagonal()) / np.sqrt(14), a.mean(0) - b.mean(0))
    expected = stats.ttest_ind(x1[rows1[6:]] @ direction, x2[rows2[8:]] @ direction).pvalue
    assert hd.TwoSampleMean(x1, x2).fit(method="optimal_direction").pvalue == pytest.approx(expected)


def dictionary(p):
    bands = [np.eye(p, k=lag) + np.eye(p, k=-lag) for lag in (1, 2, 3)]
    return [np.eye(p), 1 - np.eye(p), bands[0], np.diag(np.r_[1, np.zeros(p - 2), 1]), *bands[1:]]


@pytest.mark.parametrize("block_width", [2, 7, 100])
def test_the_precision_test_matches_dense_matrices(monkeypatch, block_width):
    monkeypatch.setattr(candidates, "block_width", lambda n_rows: block_width)
    x1, x2 = samples()
    s, bases = pooled(x1, x2), dictionary(30)
    scale = np.sqrt(s.diagonal())
    r, d = s / np.outer(scale, scale), (x1.mean(0) - x2.mean(0)) / scale
    theta = np.linalg.solve([[np.trace(r @ a @ r @ b) for a in bases] for b in bases], [np.trace(r @ a) for a in bases])
    theta *= 1 + 30 / 32
    with pytest.warns(UserWarning, match="Set aside 2"):
        model = hd.TwoSampleMean(*(np.insert(x, [4, 4], 1.0, axis=1) for x in (x1, x2)))
    res = model.fit(method="precision", calibration="asymptotic")
    np.testing.assert_allclose(res.precision_params["estimate"], theta)
    assert res.statistic == pytest.approx(34 * d @ np.tensordot(theta, bases, axes=1) @ d)
    assert res.pvalue == pytest.approx(stats.norm.sf(res.statistic, res.null_mean, np.sqrt(res.null_var)))
    for convert in (np.asarray, sparse.csr_array):
        own = hd.TwoSampleMean(x1, x2).fit(
            method="precision", calibration="asymptotic", bases=list(map(convert, bases))
        )
        assert own.pvalue == pytest.approx(res.pvalue)


def test_the_null_moments_and_power_reduce_to_the_theorems_at_the_identity():
    x1, x2 = samples(100, 100, 200, rho=0, shift=0, distribution="gamma")
    res = hd.TwoSampleMean(x1, x2).fit(method="precision", calibration="asymptotic", bases=0)
    n, p, excess = 200, 200, 1.5
    mean = 0.02 * p * (n - n / (n - 2) * (1 + excess) + n * (n - 1) / (n - 2) ** 2 * (2 + excess))
    variance = 8 * p * (2 + (excess + 3) / 100) + 16 * p + 0.04 * p * (6 + 3 * excess)
    assert (res.null_mean, res.null_var) == pytest.approx((mean, variance), rel=0.002)
    z = (n * 0.5 - 1.6448536 * np.sqrt(res.null_var)) / np.sqrt(res.null_var + 4 * n**2 * 0.02 * 0.5)
    assert res.power(0.5) == pytest.approx(stats.norm.cdf(z))
    assert res.power(np.full(200, 0.05)) == pytest.approx(res.power(0.5), abs=0.02)
    assert res.power(0) == pytest.approx(0.05)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize(("covariance", "needed"), [("ar", "band 1"), ("compound", "off-diagonal")])
def test_penalties_keep_the_true_bases(penalty, covariance, needed):
    res = hd.TwoSampleMean(*samples(60, 60, 150, covariance=covariance, shift=0)).fit(
        method="precision", penalty=penalty
    )
    params = res.precision_params
    assert set(params.index[params["kept"]]) - {"corners"} == {"identity", needed}
    assert params.loc["identity", "estimate"] == pytest.approx(5 / 3 if covariance == "ar" else 2, rel=0.15)
    assert res.precision_path["bic"].min() < res.precision_path["bic"].iloc[0]


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_an_indefinite_estimate_is_shifted_and_reported(convert):
    band = linalg.toeplitz(np.r_[0.0, 1.0, np.zeros(28)])
    res = hd.TwoSampleMean(*samples()).fit(method="precision", bases={"band": convert(band)})
    lowest = np.linalg.eigvalsh(res.precision_params.loc["band", "estimate"] * band)[0]
    assert -2 * lowest <= res.precision_shift <= -4 * lowest
    assert "not positive definite" in str(res.summary())


@pytest.mark.parametrize("method", ["adaptive", "precision", "projection", "raptt", "optimal_direction"])
def test_exact_tests_hold_their_size(rng, method):
    models = (hd.TwoSampleMean(*samples(8, 10, 25, shift=0, rng=rng)) for _ in range(150 if method == "raptt" else 400))
    assert_rate([model.fit(method=method, n_resamples=39, rng=rng).pvalue <= 0.05 for model in models], 0.05)


@pytest.mark.parametrize("spread", [1.5, 1 / 1.5])
def test_the_default_survives_unequal_sizes_and_spreads(rng, spread):
    models = (hd.TwoSampleMean(*samples(20, 60, 100, shift=0, spread=spread, rng=rng)) for _ in range(200))
    assert np.mean([model.fit(n_resamples=99, rng=rng).pvalue <= 0.05 for model in models]) < 0.12


@pytest.mark.parametrize("equal_cov", [True, False])
def test_flipped_statistics_match_t_tests_of_flipped_residuals(rng, equal_cov):
    x1, x2 = samples(5, 9, 10, spread=3)
    signs, residuals = rng.choice([-1.0, 1.0], (6, 14)), np.vstack([x1 - x1.mean(0), x2 - x2.mean(0)])
    flipped = signs[:, :, None] * residuals
    expected = stats.ttest_ind(flipped[:, :5], flipped[:, 5:], axis=1, equal_var=equal_cov).statistic ** 2
    np.testing.assert_allclose(
        flipped_squared_t(np.repeat([0, 1], [5, 9]), equal_cov, signs, np.vstack([x1, x2])), expected
    )


def test_single_variables_hold_their_level_when_the_small_group_is_wide(rng):
    found, missed = [], []
    for _ in range(400):
        model = hd.TwoSampleMean(*samples(45, 15, 100, shift=0, spread=3, rng=rng))
        res = model.fit(method="max", calibration="permutation", n_resamples=99, rng=rng)
        band = res.conf_int()
        found.append([res.pvalue <= 0.05, res.variable_tests()["pvalue_maxt"].min() <= 0.05])
        missed.append((band["lower"] * band["upper"] > 0).any())
    for errors in (*np.transpose(found), missed):
        assert_rate(errors, 0.05)


def test_unequal_spreads_do_not_add_up_over_many_variables(rng):
    models = (hd.TwoSampleMean(rng.normal(size=(20, 6000)), rng.normal(0, 3, (20, 6000))) for _ in range(60))
    # Chen and Qin's statistic scales nothing, so it has no bias, and it shares most of the noise.
    options = {"calibration": "permutation", "n_resamples": 1}
    biases = [m.fit(method="sd", **options).statistic - m.fit(method="cq", **options).statistic for m in models]
    assert abs(np.mean(biases)) < 0.35


def test_the_summary_points_out_unequal_spreads():
    equal, unequal = (hd.TwoSampleMean(*samples(spread=spread)) for spread in (1, 2))
    assert "variable as the other" in " ".join(str(unequal.fit(method="bs").summary()).split())
    for res in (equal.fit(method="bs"), unequal.fit(), unequal.fit(method="cq")):
        assert "variable as the other" not in " ".join(str(res.summary()).split())


def test_the_components_tell_sparse_from_hidden_differences():
    sparse_shift = hd.TwoSampleMean(*samples(40, 40, 400, n_active=1, shift=1.4)).fit()
    hidden = hd.TwoSampleMean(*samples(40, 40, 400, covariance="compound", rho=0.9, n_active=200, shift=0.1)).fit()
    assert sparse_shift.components["pvalue"].idxmin() == "max"
    assert set(hidden.components.query("pvalue < 0.05").index) == {"precision", "factor"}
    assert max(sparse_shift.pvalue, hidden.pvalue) < 0.01


@pytest.mark.parametrize("equal_cov", [True, False])
def test_tiny_groups_are_enumerated_and_step_down_matches_a_loop(equal_cov):
    x1, x2 = samples(3, 5, 12, shift=3, n_active=4)
    res, x = (
        hd.TwoSampleMean(x1, x2).fit(method="max", calibration="permutation", equal_cov=equal_cov),
        np.vstack([x1, x2]),
    )
    splits = [list(rows) for rows in itertools.combinations(range(8), 3)]
    t = np.abs([stats.ttest_ind(x[rows], np.delete(x, rows, 0), equal_var=equal_cov).statistic for rows in splits])
    order = np.argsort(-t[0])
    stepped = np.maximum.accumulate([np.mean(t[:, order[k:]].max(axis=1) >= t[0, order[k]]) for k in range(12)])
    table, plain = res.variable_tests(), stats.ttest_ind(x1, x2, equal_var=equal_cov)
    assert res.pvalue == stepped[0]
    assert "all 56 relabellings" in str(res.summary())
    np.testing.assert_allclose(table["pvalue_maxt"].iloc[order], stepped)
    pooled = (1 + np.sum(t[1:].reshape(-1, 1) >= t[0], axis=0)) / (1 + t[1:].size)
    tails = 2 * stats.t.sf(t[0], np.minimum(plain.df, np.inf if equal_cov else typical_df(x1, x2)))
    robust = np.where(plain.pvalue < 0.2, np.maximum(pooled, tails), plain.pvalue)
    np.testing.assert_allclose(table["pvalue_bh"], multitest.fdrcorrection(robust)[1], rtol=0.02)
    np.testing.assert_allclose(res.conf_int(simultaneous=False), np.transpose(plain.confidence_interval()))


def test_simultaneous_intervals_cover_all_differences(rng):
    truth, covered = np.r_[np.full(10, -2.0), np.zeros(20)], []
    for _ in range(300):
        band = (
            hd.TwoSampleMean(*samples(20, 20, shift=2, rng=rng)).fit(method="max", n_resamples=99, rng=rng).conf_int()
        )
        covered.append(((band["lower"] <= truth) & (truth <= band["upper"])).all())
    assert_rate(covered, 0.95)


def test_compare_lists_every_test_and_warns_against_picking():
    model = hd.TwoSampleMean(*samples(p=40))
    table = model.compare(n_resamples=99)
    assert table.index[table["pvalue"].isna()].tolist() == ["hotelling"]
    assert table.loc["sd", "pvalue"] == model.fit(method="sd").pvalue
    assert "smallest" in repr(table)
    assert "smallest" in table._repr_html_()


def test_columns_are_matched_by_name_and_units_do_not_matter(rng):
    x1, x2 = (pd.DataFrame(x) for x in samples())
    expected, units = hd.TwoSampleMean(x1, x2).compare(n_resamples=99), 10.0 ** rng.integers(-9, 9, 30)
    table = hd.TwoSampleMean(x1 * units, (x2 * units).iloc[:, ::-1]).compare(n_resamples=99)
    np.testing.assert_allclose(*(t["pvalue"].drop(["bs", "cq", "dempster"]) for t in (table, expected)), rtol=1e-6)
    with pytest.raises(ValueError, match="only one has '3'"):
        hd.TwoSampleMean(x1, x2.drop(columns=3))


@pytest.mark.parametrize("p", [1, 2, 3])
def test_very_few_variables_and_rows(p):
    res = hd.TwoSampleMean(*samples(2, 3, p, n_active=1, shift=50)).fit()
    assert res.pvalue == 0.1


def test_quadratic_work_is_refused_with_the_way_round(rng):
    with pytest.raises(ValueError, match="4,000 variables.*permutation"):
        hd.TwoSampleMean(*rng.random((2, 5, 4001))).fit(method="precision", calibration="asymptotic")
    with pytest.raises(ValueError, match="rows.*hotelling"):
        hd.TwoSampleMean(*rng.random((2, 3000, 3))).fit()


def test_intervals_warn_that_imputation_shrinks_them():
    x1, x2 = (x.copy() for x in samples())
    x1[0, 0] = np.nan
    res = hd.TwoSampleMean(x1, x2, missing="impute").fit()
    assert "1 value" in str(res.summary())
    with pytest.warns(UserWarning, match="toward zero"):
        res.conf_int()
