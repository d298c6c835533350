"""Under a sandwich, weights are sampling weights: their unit means nothing, and their spread costs information."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hdinfer as hd

FAMILIES = ["gaussian", "gamma", "binomial", "poisson", "negative_binomial", "multinomial", "cox"]


def survey(family, n=200, p=8, spread=0.5, seed=0):
    """Only x1 has an effect, and the weights are unrelated to everything."""
    rng = np.random.default_rng(seed)
    x, weights = rng.standard_normal((n, p)), rng.lognormal(0, spread, n)
    eta, latent = 0.8 * x[:, 0], 1.6 * x[:, 0] + rng.logistic(size=n)
    responses = {
        "gaussian": eta + rng.standard_normal(n),
        "gamma": rng.gamma(2, np.exp(eta)),
        "binomial": (latent > 0).astype(int),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + np.exp(1 + eta))),
        "multinomial": np.digitize(latent, [-1, 1]),
        "cox": np.c_[rng.exponential(np.exp(-eta)), rng.random(n) < 0.7],
    }
    return responses[family], x, weights


def assert_same(first, second):
    pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), rtol=1e-5)


@pytest.mark.parametrize(("family", "is_clustered"), [*((family, False) for family in FAMILIES), ("binomial", True)])
def test_nothing_that_is_inferred_depends_on_the_unit(family, is_clustered):
    y, x, weights = survey(family)
    cluster, cov_type = (np.arange(200) // 4, "cluster") if is_clustered else (None, "HC")

    def tables(unit):
        res = hd.GeneralizedLinear(y, x, family=family, weights=unit * weights, cluster=cluster).fit(cov_type=cov_type)
        assert "x1" in res.selected
        searched = res.tidy(), res.term_tests(), res.path
        return *searched, res.inclusion, res.findings(), res.refit().tidy(), res.marginal_tests(), res.debiased(["x2"])

    for small, large in zip(tables(0.01), tables(100), strict=True):
        assert_same(small, large)


def test_nor_do_curves_penalties_and_splits():
    y, x, weights = survey("poisson")

    def tables(unit):
        options = {"family": "poisson", "weights": unit * weights}
        curves = hd.GeneralizedVaryingCoefficient(y, x[:, :3], index=x[:, -1], **options).fit(cov_type="HC0")
        scad = hd.GeneralizedLinear(y, x, **options).fit_regularized(cov_type="HC0", inference="split")
        return curves.tidy(), scad.tidy(), scad.penalized_params, scad.multisplit(n_splits=3)

    for small, large in zip(tables(0.01), tables(100), strict=True):
        assert_same(small, large)


@pytest.mark.parametrize("family", ["negative_binomial", "cox"])
def test_equal_weights_are_no_weights(family):
    y, x, _ = survey(family)
    weighted, plain = (
        hd.GeneralizedLinear(y, x, family=family, weights=weights).fit(cov_type="HC0")
        for weights in (np.full(200, 70.0), None)
    )
    assert_same(weighted.tidy(), plain.tidy())
    assert_same(weighted.inclusion, plain.inclusion)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_very_unequal_weights_do_not_make_noise_probable(family):
    y, x, weights = survey(family, n=500, p=40, spread=1.3)
    inclusion = hd.GeneralizedLinear(y, x, family=family, weights=weights).fit(cov_type="HC0").inclusion
    assert inclusion["x1"] > 0.9
    assert inclusion.drop("x1").sum() < 2


def test_heavy_controls_do_not_hide_what_the_cases_show():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((20_000, 10))
    y = rng.logistic(size=len(x)) < 0.6 * x[:, 0] - 4.3
    rows = np.r_[np.flatnonzero(y)[:200], np.flatnonzero(~y)[:200]]
    model = hd.GeneralizedLinear(y[rows], x[rows], family="binomial", weights=np.where(y[rows], 1, 70))
    assert model.fit(cov_type="HC0").findings().index.tolist() == ["x1"]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_trials_and_exposures_keep_their_unit(family):
    rng = np.random.default_rng(0)
    x, sizes = rng.standard_normal((100, 8)), rng.integers(500, 2000, 100)
    y = rng.binomial(sizes, 0.02 * np.exp(0.2 * x[:, 0])) / sizes
    model = hd.GeneralizedLinear(y, x, family=family, weights=sizes)
    robust = model.fit(cov_type="HC0")
    assert robust.selected == ["x1"]
    assert_same(robust.path, model.fit().path)


@pytest.mark.parametrize(
    ("name", "family"), [("poisson", sm.families.Poisson()), ("gamma", sm.families.Gamma(sm.families.links.Log()))]
)
def test_measures_of_fit_stay_in_the_given_unit(name, family):
    y, x, weights = survey(name)
    res = hd.GeneralizedLinear(y, x[:, :1], keep=["x1"], family=name, weights=100 * weights).fit(cov_type="HC0")
    expected = sm.GLM(y, sm.add_constant(x[:, 0]), family, var_weights=100 * weights).fit(tol=1e-12)
    for member in ("params", "llf", "deviance", "scale", "pearson_chi2", "resid_pearson", "resid_deviance"):
        assert_allclose(getattr(res, member), getattr(expected, member), 1e-5, 1e-5, err_msg=member)
    assert res.to_statsmodels().llf == pytest.approx(expected.llf)


def test_the_negative_binomials_alpha_is_the_populations():
    y, x, weights = survey("negative_binomial", n=4000, p=1, spread=0.8)
    res = hd.GeneralizedLinear(y, x, keep=["x1"], family="negative_binomial", weights=weights).fit(cov_type="HC0")
    assert res.family.alpha == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("keep", [["x1"], ["x1", "x2"]])
def test_criteria_compare_models_at_kishs_sample_size(keep):
    y, x, weights = survey("poisson", p=len(keep))
    res = hd.GeneralizedLinear(y, x, keep=keep, family="poisson", weights=weights).fit(cov_type="HC0")
    kish = weights * weights.sum() / (weights @ weights)
    assert res.aic == pytest.approx(sm.GLM(y, sm.add_constant(x), sm.families.Poisson(), var_weights=kish).fit().aic)
