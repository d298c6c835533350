"""The two-sample tests' statistics, null moments, p-values and intervals, against scipy and literal formulas."""

import itertools

import numpy as np
import pytest
from cases import typical_df
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.stats import multitest, multivariate

import hdinfer as hd
from hdinfer.means.resampling import kernels as mean_kernels


def samples(rng, n1=9, n2=14, p=8, spread=1.0):
    """Skewed, correlated variables in different units, whose means differ a little."""
    mixing = linalg.cholesky(linalg.toeplitz(0.5 ** np.arange(p))) * rng.uniform(0.5, 2, p)
    first, second = ((rng.exponential(size=(n, p)) - 1) @ mixing for n in (n1, n2))
    return spread * first + np.linspace(0, 1, p), second


def pooled(x1, x2):
    return ((len(x1) - 1) * np.cov(x1.T) + (len(x2) - 1) * np.cov(x2.T)) / (len(x1) + len(x2) - 2)


def assert_follows(res, statistic, law):
    expected = statistic, law.sf(statistic), law.mean(), law.var()
    assert_allclose((res.statistic, res.pvalue, res.null_mean, res.null_var), expected)


def test_hotelling_and_dempster_follow_their_f_laws(rng):
    x1, x2 = samples(rng)
    model, s, d = hd.TwoSampleMean(x1, x2), pooled(x1, x2), (x1.mean(0) - x2.mean(0)) * np.sqrt(9 * 14 / 23)
    assert_follows(model.fit(method="hotelling"), d @ np.linalg.solve(s, d), stats.f(8, 14, scale=21 * 8 / 14))
    df = np.trace(s) ** 2 / (21**2 / (23 * 20) * (np.sum(s**2) - np.trace(s) ** 2 / 21))
    assert_follows(model.fit(method="dempster"), d @ d / np.trace(s), stats.f(df, 21 * df))


def test_the_sums_of_squares_follow_the_standard_normal(rng):
    x1, x2 = samples(rng)
    model, s, d = hd.TwoSampleMean(x1, x2), pooled(x1, x2), (x1.mean(0) - x2.mean(0)) * np.sqrt(9 * 14 / 23)
    square = 21**2 / (23 * 20) * (np.sum(s**2) - np.trace(s) ** 2 / 21)
    assert_follows(model.fit(method="bs"), (d @ d - np.trace(s)) / np.sqrt(2 * 22 / 21 * square), stats.norm())
    estimate, variance = chen_qin(np.vstack([x1, x2]) @ np.vstack([x1, x2]).T, range(9))
    assert_follows(model.fit(method="cq", calibration="asymptotic"), estimate / np.sqrt(variance), stats.norm())
    variance = (2 / (9 * 8) + 2 / (14 * 13) + 4 / (9 * 14)) * square
    assert_follows(model.fit(method="cq", equal_cov=True), estimate / np.sqrt(variance), stats.norm())
    square = np.sum(s**2 / np.outer(s.diagonal(), s.diagonal()))
    variance = 2 * (square - 8**2 / 21) * (1 + square / 8**1.5)
    assert_follows(model.fit(method="sd"), (np.sum(d**2 / s.diagonal()) - 8 * 21 / 19) / variance**0.5, stats.norm())


@pytest.mark.parametrize("equal_cov", [True, False])
def test_the_largest_squared_t_follows_its_gumbel_limit(rng, equal_cov):
    x1, x2 = samples(rng)
    statistic = np.max(stats.ttest_ind(x1, x2, equal_var=equal_cov).statistic ** 2)
    law = stats.gumbel_r(np.log(8**2 / (np.pi * np.log(8))), 2)
    assert_follows(hd.TwoSampleMean(x1, x2).fit(method="max", equal_cov=equal_cov), statistic, law)


def test_projections_keep_half_of_the_degrees_of_freedom(rng):
    model = hd.TwoSampleMean(*samples(rng, 10, 14, p=30))
    single, averaged = model.fit(method="projection"), model.fit(method="projection_average")
    assert_follows(single, single.statistic, stats.f(11, 12, scale=22 * 11 / 12))
    assert_follows(averaged, averaged.statistic, stats.norm(22, np.sqrt(22 / 0.5**3)))


def test_projections_that_lose_nothing_give_hotellings_test_a_new_reference(rng):
    x1, x2 = samples(rng)
    model, hotelling, share = hd.TwoSampleMean(x1, x2), multivariate.test_mvmean_2indep(x1, x2), 8 / 21
    law = stats.norm(21 * share / (1 - share), np.sqrt(21 * 2 * share / (1 - share) ** 3))
    assert_follows(model.fit(method="projection_average"), hotelling.t2, law)
    # The mean of identical p-values is uniform under the null.
    res = model.fit(method="raptt", n_resamples=4000)
    assert res.statistic == pytest.approx(hotelling.pvalue)
    assert res.pvalue == pytest.approx(hotelling.pvalue, abs=0.025)
    assert (res.null_mean, res.null_var) == pytest.approx((1 / 2, 1 / 12), rel=0.05)


def chen_qin(kernel, first):
    """The estimate and its variance, as means over distinct rows of products of differences."""
    a, b = np.array(first), np.delete(np.arange(len(kernel)), first)

    def product(i, j, k, m):
        return kernel[i, k] - kernel[i, m] - kernel[j, k] + kernel[j, m]

    def distinct(rows, count):
        return np.array(list(itertools.permutations(rows, count))).T

    (i, j), (k, m) = distinct(a, 2)[:, :, None], distinct(b, 2)
    own = [np.mean(product(*distinct(rows, 4)) ** 2) / 4 * 2 / (len(rows) * (len(rows) - 1)) for rows in (a, b)]
    return np.mean(product(i, k, j, m)), sum(own) + np.mean(product(i, j, k, m) ** 2) / (len(a) * len(b))


def fitted_weights(r, bases, df):
    quadratic = [[np.trace(r @ a @ r @ b) for a in bases] for b in bases]
    return np.linalg.solve(quadratic, [np.trace(r @ a) for a in bases]) * (1 + len(r) / df)


def compound_bases(p):
    return np.array([np.eye(p), 1 - np.eye(p)])


def enumerated_statistics(x1, x2):
    """Each permutation test's statistic for every labelling of 4 + 5 rows. The observed one is first."""
    x, labellings = np.vstack([x1, x2]), [list(rows) for rows in itertools.combinations(range(9), 4)]
    z, bases = stats.zscore(x), compound_bases(x.shape[1])
    precision = np.tensordot(fitted_weights(np.corrcoef(x.T), bases, 8), bases, axes=1)
    # Each product is scaled by the other rows' variance, as a series in the two rows' share s of the squares.
    a = z**2 / 8
    s, both = a[:, None] + a, a[:, None] * a
    terms = z[:, None] * z * sum(s**k for k in range(5)) + sum(s**k for k in range(1, 5))
    left_out = np.sum(terms + 2 * both * sum(k * s ** (k - 1) for k in range(1, 4)), axis=2)
    kernels = {
        "cq": x @ x.T,
        "sd": left_out,
        "precision": z @ precision @ z.T + np.trace(precision @ np.corrcoef(x.T)) / 8 * (left_out - z @ z.T),
    }
    statistics = {}
    for method, kernel in kernels.items():
        estimates, variances = np.transpose([chen_qin(kernel, rows) for rows in labellings])
        statistics[method] = estimates / np.sqrt(variances)
    groups = x[labellings], np.array([np.delete(x, rows, axis=0) for rows in labellings])
    return statistics | {"max": np.max(stats.ttest_ind(*groups, axis=1).statistic ** 2, axis=1)}


def test_permutation_tests_match_a_loop_over_all_labellings(rng):
    x1, x2 = samples(rng, 4, 5)
    for method, null in enumerated_statistics(x1, x2).items():
        options = {"bases": "compound"} if method == "precision" else {}
        res = hd.TwoSampleMean(x1, x2).fit(method=method, calibration="permutation", equal_cov=True, **options)
        expected = null[0], np.mean(null >= null[0]), null.mean(), null.var()
        assert_allclose((res.statistic, res.pvalue, res.null_mean, res.null_var), expected, atol=1e-12, err_msg=method)


def test_groups_too_small_to_studentise_use_the_spread_over_labellings(rng):
    x1, x2 = samples(rng, 3, 4)
    x, estimates = np.vstack([x1, x2]), []
    for rows in itertools.combinations(range(7), 3):
        a, b = x[list(rows)], np.delete(x, rows, axis=0)
        estimates.append(np.sum((a.mean(0) - b.mean(0)) ** 2 - stats.sem(a) ** 2 - stats.sem(b) ** 2))
    res = hd.TwoSampleMean(x1, x2).fit(method="cq", calibration="permutation")
    expected = estimates[0] / np.std(estimates), np.mean(np.greater_equal(estimates, estimates[0]))
    assert_allclose((res.statistic, res.pvalue), expected)


def test_the_adaptive_test_calibrates_the_smallest_of_its_parts_pvalues(rng, monkeypatch):
    # Data without factors, whose fourth part repeats the second.
    monkeypatch.setattr(mean_kernels, "count_factors", lambda eigenvalues: 0)
    for _ in range(8):
        x1, x2 = samples(rng, 4, 5)
        res = hd.TwoSampleMean(x1, x2).fit(method="adaptive", equal_cov=True, bases="compound")
        statistics = enumerated_statistics(x1, x2)
        parts = np.array([statistics[method] for method in ("precision", "sd", "max", "sd")])
        ranks = stats.rankdata(-parts, method="max", axis=1)
        # The product of the parts' p-values breaks ties in the smallest.
        keys, smallest = list(zip(ranks.min(axis=0), ranks.prod(axis=0), strict=True)), ranks.min(axis=0) / 126
        components = res.components.loc[["precision", "diagonal", "max", "factor"], ["statistic", "pvalue"]]
        assert_allclose(components, np.c_[parts[:, 0], ranks[:, 0] / 126])
        expected = smallest[0], np.mean([key <= keys[0] for key in keys]), smallest.mean(), smallest.var()
        assert_allclose((res.statistic, res.pvalue, res.null_mean, res.null_var), expected)


def resampled_t(x1, x2, equal_cov, count):
    """t of the data; |t| of `count` relabellings, of as many of the residuals, and of their flips, as `rng=0` draws."""
    seed, x, n1 = np.random.default_rng(0).integers(2**63), np.vstack([x1, x2]), len(x1)
    orders = np.argsort(np.random.default_rng(seed).permuted(np.tile(np.arange(len(x)), (count, 1)), axis=1), axis=1)
    signs = np.where(np.random.default_rng([seed, 1]).integers(2, size=(count, len(x)), dtype=bool), -1, 1)
    residuals = np.vstack([x1 - x1.mean(0), x2 - x2.mean(0)])
    data = np.concatenate([x[None], x[orders], residuals[orders], signs[:, :, None] * residuals])
    t = stats.ttest_ind(data[:, :n1], data[:, n1:], axis=1, equal_var=equal_cov).statistic
    return t[0], *np.split(np.abs(t[1:]), 3)


def l_skewness(x):
    """From its definition, as means over all pairs and triples of ordered values."""
    ordered = np.sort(x, axis=0)
    second = np.mean([b - a for a, b in itertools.combinations(ordered, 2)], axis=0) / 2
    return np.mean([c - 2 * b + a for a, b, c in itertools.combinations(ordered, 3)], axis=0) / 3 / second


def shared_skew(*samples):
    """Of the sum of the samples' means, toward errors above and below."""

    def skewness(parts):
        third = variance = 0
        for part, n in zip(parts, map(len, samples), strict=True):
            third += 2 * np.sqrt(3 * np.pi) * l_skewness(part) * part.std(0, ddof=1) ** 3 / n**2
            variance += part.var(0, ddof=1) / n
        return third / variance**1.5

    own, noise = skewness(samples), 0
    for k, x in enumerate(samples):
        left_out = [skewness([*samples[:k], np.delete(x, row, 0), *samples[k + 1 :]]) for row in range(len(x))]
        noise += (len(x) - 1) * np.var(left_out, axis=0) * (1 if len(samples) > 1 else (len(x) - 2) / (len(x) + 1))
    spread = np.sqrt(max(own.var() - noise.mean(), 0))
    return np.maximum([spread - own.mean(), spread + own.mean()], 0)


def discounted(t, skew, df):
    bend = 1e-12 + 2 / 3 * (df / 10) ** 0.25 * skew
    return np.maximum(np.log1p(bend * t) / bend, t / np.exp(skew * np.sqrt(df + 1)))


def stretched(t, skew, df):
    bend = 1e-12 + 2 / 3 * (df / 10) ** 0.25 * skew
    return np.minimum(np.expm1(bend * t) / bend, t * np.exp(skew * np.sqrt(df + 1)))


def unmatched_skew(x1, x2):
    """The first group is the smaller."""
    own, (n1, n2), residuals = shared_skew(x1, -x2), map(len, (x1, x2)), np.vstack([x1 - x1.mean(0), x2 - x2.mean(0)])
    shares = np.sum(residuals[:n1] ** 2, axis=0) * n1 / (n1 - 1), np.sum(residuals[n1:] ** 2, axis=0) * n2 / (n2 - 1)
    if spreads_differ(x1, x2) and np.mean(shares[0] / sum(shares)) > n1 / (n1 + n2):
        return own
    pooled, weights = shared_skew(residuals), np.repeat([1 / n1, -1 / n2], [n1, n2])
    left = own - pooled.max() * np.sqrt(n1 + n2) * np.sum(weights**3) / np.sum(weights**2) ** 1.5
    short = pooled.argmin()
    left[short] = max(left[short], own[short] - own[1 - short])
    return np.maximum(left, 0)


def spreads_differ(x1, x2):
    x = np.vstack([x1, x2])
    shares = [stats.pearsonr(column, np.arange(len(x)) < len(x1))[0] ** 2 for column in stats.zscore(x).T ** 2]
    return (len(x) - 1) * np.mean(shares) > 1 + np.sqrt(2 / x.shape[1])


@pytest.mark.parametrize(("spread", "p"), [(0.5, 8), (1, 8), (4, 8), (0.3, 40), (2, 600)])
@pytest.mark.parametrize("equal_cov", [True, False])
def test_single_variables_must_beat_both_relabelling_and_sign_flips(rng, equal_cov, spread, p):
    x1, x2 = rng.exponential(size=(9, p)) - 1 + 3 * (np.arange(p) < 2), spread * (rng.exponential(size=(14, p)) - 1)
    res = hd.TwoSampleMean(x1, x2).fit(method="max", calibration="permutation", equal_cov=equal_cov, n_resamples=99)
    t, relabelled, of_residuals, flipped = resampled_t(x1, x2, equal_cov, 99)
    df = stats.ttest_ind(x1, x2, equal_var=equal_cov).df
    above, below = unmatched_skew(x1, x2) * (not equal_cov)
    references = [(relabelled, np.abs(t))]
    if not equal_cov and spreads_differ(x1, x2):
        references.append((flipped, discounted(np.abs(t), np.where(t > 0, above, below), df)))
    stepped = np.max([step_down(*reference) for reference in references], axis=0)
    assert_allclose(res.variable_tests()["pvalue_maxt"], stepped)
    null, overall = relabelled.max(axis=1) ** 2, max(step_down(*reference).min() for reference in references)
    assert_allclose((res.pvalue, res.null_mean, res.null_var), (overall, null.mean(), null.var()))

    tails = 2 * stats.t.sf(references[-1][1], np.minimum(df, np.inf if equal_cov else typical_df(x1, x2)))
    pooled = (1 + np.sum(relabelled.reshape(-1, 1) >= np.abs(t), axis=0)) / (1 + relabelled.size)
    textbook = 2 * stats.t.sf(np.abs(t), df)
    robust = np.where(textbook < 0.2, np.maximum(tails, pooled), textbook)
    assert_allclose(res.variable_tests()["pvalue_bh"], multitest.fdrcorrection(robust)[1], rtol=0.02)

    difference = x1.mean(0) - x2.mean(0)
    *both, quantile = (np.sort(draws.max(axis=1))[89] for draws in (relabelled, of_residuals, flipped))
    down, up = (np.maximum(max(both), stretched(quantile, own, df)) * difference / t for own in (above, below))
    assert_allclose(res.conf_int(0.1)[["lower", "upper"]], np.c_[difference - down, difference + up], rtol=1e-4)


def step_down(draws, observed):
    order, adjusted = np.argsort(-observed), np.empty(len(observed))
    counts = [np.sum(draws[:, order[k:]].max(axis=1) >= observed[order[k]]) for k in range(len(order))]
    adjusted[order] = np.maximum.accumulate((1 + np.array(counts)) / (1 + len(draws)))
    return adjusted


def test_variables_past_the_strongest_50_000_are_adjusted_in_one_step(rng):
    x1, x2 = samples(rng)
    strong = rng.standard_normal((23, 50_000)) + 100 * (np.arange(23) < 9)[:, None]
    model = hd.TwoSampleMean(np.c_[x1, strong[:9]], np.c_[x2, strong[9:]])
    table = model.fit(method="max", equal_cov=True, n_resamples=39).variable_tests()
    t, relabelled, *_ = resampled_t(x1, x2, True, 39)
    assert_allclose(
        table["pvalue_maxt"].iloc[:8], (1 + np.sum(relabelled.max(axis=1) >= np.abs(t)[:, None], axis=1)) / 40
    )


@pytest.mark.parametrize("equal_cov", [True, False])
def test_single_variables_get_t_tests_and_tiny_groups_get_bonferroni_intervals(rng, equal_cov):
    x1, x2 = samples(rng, 4, 5, spread=2)
    res, t = (
        hd.TwoSampleMean(x1, x2).fit(method="max", equal_cov=equal_cov),
        stats.ttest_ind(x1, x2, equal_var=equal_cov),
    )
    difference = x1.mean(0) - x2.mean(0)
    expected = np.c_[difference, difference / t.statistic, t.statistic, t.pvalue]
    assert_allclose(res.mean_diff, difference)
    assert_allclose(res.variable_tests()[["mean_diff", "se", "statistic", "pvalue"]], expected)
    assert_allclose(res.conf_int(0.1, simultaneous=False), np.transpose(t.confidence_interval(0.9)))
    bound = stats.t.isf(0.1 / 16, np.minimum(t.df, np.inf if equal_cov else typical_df(x1, x2)))
    skew = shared_skew(x1, -x2) * (not equal_cov)
    down, up = (stretched(bound, own, t.df) * expected[:, 1] for own in skew)
    assert_allclose(res.conf_int(0.1), np.c_[difference - down, difference + up])


def pooled_correlation(x1, x2):
    s = pooled(x1, x2)
    return s / np.sqrt(np.outer(s.diagonal(), s.diagonal()))


@pytest.mark.parametrize("calibration", ["asymptotic", "permutation"])
def test_the_precision_weights_have_jackknife_errors_and_bias_corrected_intervals(rng, calibration):
    def weights(x1, x2):
        if calibration == "asymptotic":
            return fitted_weights(pooled_correlation(x1, x2), compound_bases(8), len(x1) + len(x2) - 2)
        return fitted_weights(np.corrcoef(np.vstack([x1, x2]).T), compound_bases(8), len(x1) + len(x2) - 1)

    x1, x2 = samples(rng, 17, 23)
    folds, estimate = np.arange(40) % 20, weights(x1, x2)
    pseudo = np.array([20 * estimate - 19 * weights(x1[folds[:17] != k], x2[folds[17:] != k]) for k in range(20)])
    expected = np.c_[estimate, stats.sem(pseudo), *stats.ttest_1samp(pseudo, 0).confidence_interval()]
    res = hd.TwoSampleMean(x1, x2).fit(method="precision", calibration=calibration, bases="compound", n_resamples=9)
    assert_allclose(res.precision_params[["estimate", "se", "lower", "upper"]], expected)
    assert_allclose(res.precision_cov_params(), np.cov(pseudo.T) / 20)


def test_the_covariance_of_the_precision_weights_is_labelled_and_lacks_dropped_bases():
    sim = hd.simulate.two_sample(30, 30, 40, rho=0.5, shift=0)
    model = hd.TwoSampleMean.from_formula(sim.formula, sim.data)
    res = model.fit(method="precision", calibration="asymptotic", penalty="scad")
    params, cov = res.precision_params, res.precision_cov_params()
    assert cov.index.equals(params.index) and cov.columns.equals(params.index)
    assert 1 < params["kept"].sum() < len(params)
    assert (cov.notna() == np.outer(params["kept"], params["kept"])).all(axis=None)
    cov.iloc[0, 0] = 0.0
    assert_allclose(np.diag(res.precision_cov_params()), params["se"] ** 2)
    assert model.fit(bases=0, n_resamples=9).precision_cov_params().shape == (1, 1)
    with pytest.raises(AttributeError, match="estimate the precision"):
        model.fit(method="cq").precision_cov_params()


def test_the_normal_limit_and_the_power_match_the_theorems_for_correlated_variables(rng):
    """Theorems 4.1.3 and 4.1.4 of Yang (2018), entry by entry."""
    n1, n2, n, p = 17, 23, 40, 8
    x1, x2 = samples(rng, n1, n2)
    bases = np.array([np.eye(p), np.eye(p, k=1) + np.eye(p, k=-1)])
    precision = np.tensordot(fitted_weights(pooled_correlation(x1, x2), bases, n - 2), bases, axes=1)
    cov, units = np.linalg.inv(precision), np.sqrt(pooled(x1, x2).diagonal())
    r = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    root, inverse = linalg.sqrtm(r), np.linalg.inv(r)
    inverse_root, both = np.linalg.inv(root), 1 / n1 + 1 / n2
    excess = stats.kurtosis(np.vstack([x1 - x1.mean(0), x2 - x2.mean(0)]) / units @ inverse_root, bias=False).mean()
    a0 = [[2 * r[h, k] ** 3 + excess * r[h, k] * root[h] ** 2 @ root[k] ** 2 for h in range(p)] for k in range(p)]
    mean = n * p - n / (n - 2) * (p + excess * sum(root[k, k] ** 3 * inverse_root[k, k] for k in range(p)))
    mean += n * (n - 1) / (4 * (n - 2) ** 2) * (3 * (2 * p + excess * np.sum(root**4)) + np.trace(inverse @ a0))
    variance = (2 * p + (excess + 3) * p / n1) * (n / n1) ** 2 + (2 * p + (excess + 3) * p / n2) * (n / n2) ** 2
    crossed = sum((r @ r)[h, h] * inverse[h, h] for h in range(p))
    bracket = 4 * np.trace(r @ r) + 2 * p * excess + 2 * crossed + excess * np.trace(inverse)
    variance += 4 * n**2 * p / (n1 * n2) + (n / n1**2 + n / n2**2) * bracket

    model, d = hd.TwoSampleMean(x1, x2), (x1.mean(0) - x2.mean(0)) / units
    res = model.fit(method="precision", calibration="asymptotic", bases=1)
    assert_follows(res, n * d @ precision @ d, stats.norm(both * mean, np.sqrt(variance)))
    delta = np.linspace(0, 0.7, p)
    distance = (delta / units) @ precision @ (delta / units)
    alternative = stats.norm(n * distance, np.sqrt(variance + 4 * n**2 * both * distance))
    power = alternative.sf(stats.norm.isf(0.1, scale=np.sqrt(variance)))
    for fit in (res, model.fit(method="precision", calibration="permutation", bases=1, n_resamples=9)):
        assert_allclose([fit.power(distance, 0.1), fit.power(delta, 0.1)], power)
