"""The quick ways through wide data give what the plain formulas do, also near 1e14, with twins and with ties."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import hdinfer as hd
from hdinfer._factors import count_factors
from hdinfer.data.sources import DenseSource
from hdinfer.design.candidates import Candidates
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.precision.lags import lagged_products
from hdinfer.means.resampling import left_out
from hdinfer.means.resampling.kernels import left_out_kernel
from hdinfer.means.resampling.relabelled import Relabelled
from hdinfer.selection.ranking import tables
from hdinfer.selection.ranking.factors import has_no_factors

pytestmark = pytest.mark.filterwarnings("ignore:Set aside")
FAR = 1e14


def genotypes(rng, n, p, kind="bytes"):
    """Common and rare variants, a constant, and a copy and a mirror image of the first column."""
    x = rng.binomial(2, np.r_[0.4, rng.uniform(0.005, 0.5, p - 1)], (n, p)).astype(np.int8)
    x[:, 5], x[:, 9], x[:, 11] = x[:, 0], 2 - x[:, 0], 1
    if kind == "gaps":
        return np.where((rng.random(x.shape) < 0.02) & (np.arange(p) > 11), np.nan, x)
    if kind == "stray":
        x[3, -1] = 7
    return x + FAR if kind == "far" else x


def standardised(x, basis):
    x = x - np.nanmin(x, axis=0)
    x = np.nan_to_num(x - np.nanmean(x, axis=0))
    x = x - basis @ (basis.T @ x)
    return x / np.maximum(x.std(axis=0), 1e-100)


def constant(n):
    return np.full((n, 1), n**-0.5)


@pytest.mark.parametrize(("p", "n_lags"), [(420, 6), (423, 6), (461, 6), (300, 5), (30, 6), (400, 0)])
def test_lagged_products_are_the_sums_over_columns(rng, p, n_lags):
    z = rng.standard_normal((140, p))
    found = lagged_products(z, n_lags)
    expected = np.array([z[:, : p - lag] @ z[:, lag:].T for lag in range(n_lags + 1)])
    assert_allclose(found + found.swapaxes(1, 2), expected + expected.swapaxes(1, 2), atol=1e-11)


@pytest.mark.parametrize("kind", ["bytes", "gaps", "far", "stray", "normal", "outliers", "covariate"])
def test_the_left_out_kernel_of_many_rows_is_its_series(rng, monkeypatch, kind):
    is_discrete = kind in ("bytes", "gaps", "far", "stray")
    x = genotypes(rng, 120, 270, kind) if is_discrete else rng.standard_normal((300, 24))
    if kind == "outliers":
        x[:, ::2] = np.exp(3 * x[:, ::2])
    n = len(x)
    basis = np.linalg.qr(np.c_[np.ones(n), rng.exponential(size=n)])[0] if kind == "covariate" else constant(n)
    hat, expected = basis @ basis.T, np.zeros((n, n))
    for r in standardised(x, basis).T:
        a = r**2 / (1 - hat.diagonal()) / n
        s = a[:, None] + a
        growth = s * (1 + s * (1 + s))
        expected += np.outer(r, r) * (1 + growth) + hat * n * (growth + 2 * np.outer(a, a) * (1 + 2 * s))
    if is_discrete and kind != "stray":
        monkeypatch.delattr(left_out, "halves_by_squares")
    found = left_out_kernel(Candidates(DenseSource(x)), Nuisance(basis, np.arange(n)))
    assert np.linalg.norm(found - expected) < 1e-10 * np.linalg.norm(expected - np.diag(expected.diagonal()))


@pytest.mark.parametrize("equal_cov", [False, True])
@pytest.mark.parametrize("n_first", [30, 6])
@pytest.mark.parametrize("kind", ["twins", "ties", "copies"])
def test_each_relabellings_largest_t_is_exact(rng, kind, n_first, equal_cov):
    x = genotypes(rng, 60, 600) if kind == "ties" else rng.standard_normal((60, 600))
    if kind == "twins":  # Single precision cannot tell these apart.
        x[:, 300:] = x[:, :300] + 1e-7 * x[:, 300:]
    if kind == "copies":
        x[:] = x[:, :1]
    x, marks = standardised(x, constant(60)), np.array([rng.permutation(60) < n_first for _ in range(100)])
    expected, m = [], 60 - n_first
    for first, second in ((x[mark], x[~mark]) for mark in marks):
        v, w = first.var(axis=0, ddof=1), second.var(axis=0, ddof=1)
        error = ((n_first - 1) * v + (m - 1) * w) / 58 * (1 / n_first + 1 / m) if equal_cov else v / n_first + w / m
        expected.append(np.max((first.mean(axis=0) - second.mean(axis=0)) ** 2 / np.maximum(error, 1e-12)))
    assert_allclose(Relabelled(marks.astype(float), equal_cov).largest(x), expected, rtol=1e-11)


FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kind", ["bytes", "gaps", "far", "stray"])
def test_tables_rank_genotypes_as_their_rows_do(rng, monkeypatch, kind, name):
    x, family = genotypes(rng, 150, 270, kind), FAMILIES[name]
    y = rng.poisson(0.3 + x[:, 0] - x[:, 0].min())
    y = y if name == "poisson" else np.minimum(y, 1)
    model = hd.VariableRanking(y, x, family=family, missing="impute")
    with monkeypatch.context() as patch:
        if kind != "stray":
            patch.delattr(tables, "local_fits")
        quick = model.fit(method="marginal")
    monkeypatch.setattr(tables, "shared_values", lambda candidates: None)
    plain = model.fit(method="marginal")
    assert_allclose(quick.scores, plain.scores, rtol=1e-10, atol=1e-10)
    assert quick.top(3) == ["x1", "x6", "x10"]
    assert quick.top(200) == plain.top(200)
    for column in (0, 20, 269):
        fit = sm.GLM(y, sm.add_constant(standardised(x[:, [column]], constant(150))), family).fit(tol=1e-12)
        assert_allclose(quick.scores.iloc[column], fit.null_deviance - fit.deviance, atol=1e-5)


@pytest.mark.parametrize("window", [1, 50, 600])
def test_a_window_links_the_strongest_pairs_within_it(rng, window):
    p, x = 1200, rng.standard_normal((80, 1200))
    for j in [*range(900, 1150), *range(60, 70)]:
        x[:, j] = x[:, j - 1] + 0.3 * x[:, j]
    x[:, 250], x[:, 251], x[:, 202] = x[:, 200], x[:, 200], x[:, 200] + 1e-4 * x[:, 202]
    res = hd.VariableRanking(rng.standard_normal(80), x).fit(window=window, n_factors=0, delta=0.4, max_degree=4)
    strength, gaps = np.abs(np.corrcoef(x.T)).round(10), np.abs(np.arange(p) - np.arange(p)[:, None])
    strength[(gaps == 0) | (gaps > window)] = 0
    best = np.argsort(-strength, axis=1, kind="stable")[:, :4]
    expected = [(j, k) for j in range(p) for k in best[j] if strength[j, k] > 0.4]
    assert_array_equal(np.column_stack(res._ranking.graph[:2]), expected)


def test_bounds_rule_out_factors_only_where_there_are_none(rng):
    noise, factor = rng.standard_normal((210, 4200)), np.outer(rng.standard_normal(210), rng.standard_normal(4200))
    verdicts = []
    for strength in (0, 0.1, 0.15, 0.2, 1):
        x = standardised(noise + strength * factor, constant(210))
        eigenvalues = np.linalg.eigvalsh(x @ x.T / 210)[:0:-1]
        verdicts.append((has_no_factors(Candidates(DenseSource(x)), constant(210)), count_factors(eigenvalues)))
        if not strength:
            res = hd.VariableRanking(factor[:, 0], x).fit(window=1)
            assert_allclose(res._ranking.eigenvalues, eigenvalues, rtol=1e-10)
    assert verdicts[0] == (True, 0)
    assert verdicts[-1] == (False, 1)
    assert not any(is_ruled_out and count for is_ruled_out, count in verdicts)


def test_a_ranking_does_not_depend_on_where_the_columns_lie(rng):
    x = genotypes(rng, 90, 200)
    y = x[:, 0] + rng.standard_normal(90)
    near, far = (hd.VariableRanking(y, values).fit(window=20, n_factors=0) for values in (x, x + FAR))
    assert_allclose(far.scores, near.scores, rtol=1e-10, atol=1e-10)
    assert far.ranking == near.ranking
