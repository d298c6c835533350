"""Searches that go beyond the screening size."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import hdinfer as hd


def design(rng, n, p, n_active, effect=2.0):
    x = rng.normal(size=(n, p))
    return x, effect * x[:, :n_active].sum(axis=1)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_path_reaches_the_last_row_and_hbic_does_not_follow_it(rng, family):
    x, signal = design(rng, 100, 80, 2, 1.0)
    y = signal + rng.normal(size=100) if family == "gaussian" else rng.gamma(10, np.exp(signal / 2))
    res = hd.GeneralizedVaryingCoefficient(y, x, index=rng.random(100), df=4, family=family).fit(max_size=25)
    assert res.path["size"].max() == (100 - 4 - 2) // 4
    assert sorted(res.selected) == ["x1", "x2"]


@pytest.mark.parametrize("method", ["joint", "sis", "split_sis", "regularized"])
def test_a_true_model_beyond_the_screening_size_is_found(rng, method):
    x, signal = design(rng, 60, 18, 17, 5.0)
    model = hd.GeneralizedLinear(signal + rng.normal(size=60), x)
    assert len(model.fit(criterion="hbic").selected) <= int(60 / np.log(60)) < 17
    if method == "regularized":
        res = model.fit_regularized(size=18)
    else:
        res = model.fit(method=method, criterion="hbic", max_size=60)
    assert set(res.selected) >= {f"x{number + 1}" for number in range(17)}


def test_sparse_counts_are_not_fitted_exactly_under_a_quasi_likelihood():
    for rng in np.random.default_rng(0).spawn(3):
        x, signal = design(rng, 40, 80, 1, 1.0)
        model = hd.GeneralizedLinear(rng.poisson(np.exp(signal - 1)), x, family="poisson")
        assert len(model.fit(criterion="hbic", scale="X2", max_size=20).selected) <= 40 / np.log(40)


def test_a_screened_path_is_guarded_too(rng):
    x, signal = design(rng, 40, 150, 2)
    res = hd.GeneralizedLinear(signal + rng.normal(size=40), x).fit_regularized(size=37)
    assert res.path.loc[res.path["hbic"].idxmin(), "size"] > 40 / np.log(40) >= len(res.selected)


@pytest.mark.parametrize(("share", "size"), [(0.98, 11), (1.02, 10)])
def test_a_larger_model_needs_the_f_test_at_bonferronis_level(rng, share, size):
    """Orthogonal columns give the term after the screening size a p-value just beside 0.05 over the 20 left."""
    basis = np.linalg.qr(sm.add_constant(rng.normal(size=(40, 31))))[0][:, 1:]
    last = np.sqrt(stats.f.isf(share * 0.05 / 20, 1, 28) / 28)
    y = basis[:, :11] @ np.r_[3.0 ** np.arange(10, 0, -1), last] + basis[:, 30]
    assert len(hd.GeneralizedLinear(y, basis[:, :30]).fit(criterion="hbic", max_size=30).selected) == size


def test_noise_terms_may_not_separate_but_a_real_one_may(rng):
    x, signal = design(rng, 50, 100, 2, 1.0)
    model = hd.GeneralizedLinear(rng.random(50) < special.expit(signal), x, family="binomial")
    with pytest.warns(Warning, match="separat"):
        assert not model.fit(criterion="hbic").converged
    assert model.fit(criterion="hbic", max_size=20).converged
    with pytest.warns(Warning, match="separat"):
        res = hd.GeneralizedLinear(x[:, 0] > 0, x, family="binomial").fit(criterion="hbic", max_size=20)
        assert res.selected == ["x1"] and not res.converged
