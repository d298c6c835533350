"""Findings, refits and debiased estimates when candidates have gaps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import hdinfer as hd
from hdinfer.inference.gaps.conditional import expected_values
from hdinfer.inference.gaps.refilling import refilled

GL = hd.GeneralizedLinear


def correlated(rng, n, p=12):
    """The first column and five that correlate with it at 0.9; the rest are noise."""
    x = rng.standard_normal((n, p))
    x[:, 1:6] = 0.9 * x[:, [0]] + np.sqrt(0.19) * x[:, 1:6]
    return x


def with_gaps(rng, x, share=0.1):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def linked(rng, n=600):
    """The first variant has two exact twins, one of which counts the other allele, and two near ones."""
    calls = rng.binomial(2, 0.3, (n, 12)).astype(float)
    calls[:, 1], calls[:, 2] = calls[:, 0], 2 - calls[:, 0]
    calls[:, 3:5] = np.where(rng.random((n, 2)) < 0.3, calls[:, 3:5], calls[:, [0]])
    return calls


def sets(res):
    return [set(terms) for terms in res.findings()["terms"]]


def candidates_of(res):
    return res._fit.findings.problem.sample.candidates


def test_gaps_get_the_conditional_mean_of_the_true_normal_law():
    rng, covariance = np.random.default_rng(0), 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    x = with_gaps(rng, rng.multivariate_normal(np.zeros(4), covariance, 20_000), 0.3)
    filled, _ = expected_values(x, np.full((len(x), 1), len(x) ** -0.5))
    for row, got in zip(x[:100], filled, strict=False):
        known = ~np.isnan(row)
        wanted = covariance[:, known] @ np.linalg.solve(covariance[np.ix_(known, known)], row[known])
        np.testing.assert_allclose(got, wanted, atol=0.06)


def test_complete_data_is_left_alone():
    x = correlated(np.random.default_rng(0), 50)
    problem = GL(x[:, 0], x[:, 1:]).fit(size=0)._fit.search.problem
    assert refilled(problem) is problem


def test_the_search_keeps_the_mean_and_the_refit_does_not():
    rng = np.random.default_rng(0)
    x = correlated(rng, 3000)
    y, x = 3 * x[:, 0] + rng.standard_normal(3000), with_gaps(rng, x)
    res, by_mean = GL(y, x, missing="impute").fit(), GL(y, np.where(np.isnan(x), np.nanmean(x, axis=0), x)).fit()
    assert sets(res) == [{"x1"}] and len(sets(by_mean)) > 1
    pd.testing.assert_series_equal(res.params, by_mean.params)
    np.testing.assert_allclose(res.debiased(["x1", "x2"])["estimate"], [3, 0], atol=0.2)
    np.testing.assert_allclose(res.refit(["x1", "x2", "x12"]).params.iloc[1:], [3, 0, 0], atol=0.2)


MODELS = {
    "linear": lambda eta, e, x, u: hd.MultivariateLinear(np.c_[eta, -eta] + e, x, missing="impute"),
    "random": lambda eta, e, x, u: hd.MultivariateRandomEffects(np.c_[eta, -eta] + e, x, missing="impute"),
    "additive": lambda eta, e, x, u: hd.MultivariateAdditive(eta + eta**2 / 8 + e[:, 0], x, missing="impute"),
    "varying": lambda eta, e, x, u: hd.GeneralizedVaryingCoefficient(
        2 * u * eta + e[:, 0], x, index=u, missing="impute"
    ),
    "binary": lambda eta, e, x, u: GL(eta + e[:, 0] > 0, x, family="binomial", missing="impute"),
}


@pytest.mark.parametrize("kind", MODELS)
def test_correlates_of_a_cause_with_gaps_are_not_found(kind):
    rng = np.random.default_rng(0)
    x = correlated(rng, 1500)
    model = MODELS[kind](2 * x[:, 0], rng.standard_normal((1500, 2)), with_gaps(rng, x), rng.random(1500))
    assert sets(model.fit(size=0)) == [{"x1"}]


@pytest.mark.parametrize("coding", ["additive", "both"])
def test_twins_come_out_identical_and_share_a_set(coding):
    rng = np.random.default_rng(0)
    calls = linked(rng)
    y, gappy = 2 * calls[:, 0] + rng.standard_normal(600), with_gaps(rng, calls)
    y[:7] = np.nan
    with pytest.warns(UserWarning, match="Dropped 7"):
        res = GL(y, hd.genotypes(gappy, coding=coding)).fit(size=0)
    assert sets(res) == [{"x1", "x2", "x3"}]
    candidates = candidates_of(res)
    first, second, flipped = (values[:, 0] for values in candidates.values([0, 1, 2]))
    np.testing.assert_allclose([second, 2 - flipped], [first, first], atol=1e-12)
    is_called = np.isfinite(gappy[7:, :3]).any(axis=1)
    np.testing.assert_allclose(first[is_called], calls[7:, 0][is_called], atol=1e-12)
    np.testing.assert_allclose(candidates.only(np.array([1, 8])).candidates.take([0]), candidates.take([1]))
    np.testing.assert_allclose(candidates.subset(np.arange(50, 300)).values([1])[0][:, 0], second[50:300])


def test_a_factor_with_gaps_is_filled_from_a_number_and_a_kept_term():
    rng = np.random.default_rng(0)
    x = correlated(rng, 2000)
    level, data = np.digitize(x[:, 0], [-0.5, 0.5]), pd.DataFrame(with_gaps(rng, x[:, 2:])).add_prefix("x")
    data["g"] = pd.Series(np.array(list("abc"))[level]).mask(rng.random(2000) < 0.2)
    data = data.assign(z=x[:, 1], y=2 * level + rng.standard_normal(2000))
    res = GL.from_formula("y ~ keep(z) + .", data, missing="impute").fit(size=0)
    assert sets(res) == [{"g"}]
    np.testing.assert_allclose(res.refit().params[["z", "g[T.b]", "g[T.c]"]], [0, 2, 4], atol=0.25)


def test_a_part_helps_to_fill_another_from_their_total():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 10))
    x[:, 2] = x[:, 0] + x[:, 1]
    gappy = np.c_[with_gaps(rng, x[:, :1]), x[:, 1:]]
    res = GL(0.3 * x[:, 0] + rng.standard_normal(1000), gappy, missing="impute").fit(size=0)
    np.testing.assert_allclose(candidates_of(res).values([0])[0][:, 0], x[:, 0], atol=1e-3)


def test_columns_that_are_missing_together_are_filled_from_others():
    rng = np.random.default_rng(0)
    x = correlated(rng, 2000)
    y = 2 * x[:, 0] + rng.standard_normal(2000)
    x[:300, :5] = np.nan
    res = GL(y, x, missing="impute").fit(size=0)
    assert sets(res) == [{"x1"}]
    np.testing.assert_allclose(candidates_of(res).values([0])[0][:300, 0], 0.9 * x[:300, 5], atol=0.1)


@pytest.mark.parametrize("option", ["cluster", "kinship"])
def test_related_rows_fill_each_other(option):
    rng, family = np.random.default_rng(0), np.arange(400) // 5
    x = rng.standard_normal((80, 10))[family] + 0.1 * rng.standard_normal((400, 10))
    y = x[:, 0] + rng.standard_normal(80)[family] + rng.standard_normal(400)
    related = family if option == "cluster" else (np.eye(400) + np.equal.outer(family, family)) / 2
    res = GL(y, with_gaps(rng, x), missing="impute", **{option: related}).fit(size=0)
    np.testing.assert_allclose(candidates_of(res).values([0])[0][:, 0], x[:, 0], atol=0.5)


def test_debiased_fills_a_term_that_no_finding_needed():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 10))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    y = rng.standard_normal(2000)
    y -= x @ np.linalg.lstsq(x, y, rcond=None)[0]
    row = GL(y, with_gaps(rng, x), missing="impute").fit(size=0).debiased(["x1"]).iloc[0]
    # The two differ by a deviation of 0.1, on the rows that have both.
    assert row["se"] == pytest.approx(1 / (0.1 * np.sqrt(2000 * 0.9**2)), rel=0.1)


@pytest.mark.parametrize("container", ["sparse", "mapped", "dask", "pickled", "reversed"])
def test_the_form_of_the_data_does_not_matter(container, tmp_path):
    rng = np.random.default_rng(0)
    x = correlated(rng, 300)
    y, x = x[:, 0] + rng.standard_normal(300), with_gaps(rng, x)
    wanted = GL(y, x, missing="impute").fit(size=0).refit().params.to_numpy()
    if container == "mapped":
        np.save(tmp_path / "x.npy", x)
        x = np.load(tmp_path / "x.npy", mmap_mode="r")
    elif container == "dask":
        x = pytest.importorskip("dask.array").from_array(x, chunks=(300, 4))
    elif container == "sparse":
        x = sparse.csr_array(x)
    elif container == "reversed":
        y, x = y[::-1], x[::-1, ::-1]
    res = GL(y, x, missing="impute").fit(size=0)
    if container == "pickled":
        res.findings()
        res = pickle.loads(pickle.dumps(res))
        np.testing.assert_allclose(res.refit(["x1"]).params, wanted, rtol=1e-6)
    np.testing.assert_allclose(res.refit().params, wanted, rtol=1e-6)
