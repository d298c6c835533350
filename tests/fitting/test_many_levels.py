"""A kept factor of many levels takes a quicker route to the same numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import hdinfer as hd
from hdinfer._linalg import orthonormal_basis
from hdinfer.design import many_levels
from hdinfer.design.many_levels import Levels, levels_first, solve_hessian
from hdinfer.families.information import Information

SPECS = {"gaussian": families.Gaussian(), "binomial": families.Binomial(), "poisson": families.Poisson()}


def study(rng, family, size=20):
    data = pd.DataFrame(rng.standard_normal((40 * size, 30))).add_prefix("x")
    data = data.assign(site=rng.permutation(len(data)) % 40, age=rng.standard_normal(len(data)))
    eta = 0.6 * (data["x0"] - data["x1"]) + 0.2 * data["age"] + 0.2 * np.cos(data["site"])
    normal = eta + rng.standard_normal(len(data))
    responses = {"binomial": 1 * (eta + rng.logistic(size=len(data)) > 0), "poisson": rng.poisson(np.exp(eta))}
    return data.assign(y=(responses | {"multinomial": np.digitize(normal, [-0.5, 0.5])}).get(family, normal))


def test_the_turned_basis_has_the_same_span_and_the_dense_algebra(rng):
    dummies, age = np.eye(40)[rng.permutation(300) % 40][:, 1:], rng.standard_normal((300, 2))
    basis = orthonormal_basis(np.c_[np.ones(300), age, dummies])[0]
    turned, weights = levels_first(basis, [age, dummies]), rng.uniform(0.1, 2, 300)
    assert_allclose(turned @ turned.T, basis @ basis.T, atol=1e-12)
    assert Levels.of(turned).size == 40
    hessian, right = turned.T @ np.diag(weights) @ turned, rng.standard_normal((42, 3))
    assert_allclose(Information(weights).hessian(turned), hessian, atol=1e-12)
    assert_allclose(solve_hessian(hessian, right), np.linalg.solve(hessian, right))
    whitened = Information(weights).whitened(turned)
    assert_allclose(whitened @ whitened.T, turned @ np.linalg.solve(hessian, turned.T), atol=1e-10)


def test_a_wide_term_that_is_no_factor_is_left_alone(rng):
    for wide in (rng.standard_normal((300, 40)), rng.standard_normal((60, 40))[np.arange(300) % 60]):
        basis = orthonormal_basis(np.c_[np.ones(300), wide])[0]
        assert levels_first(basis, [wide]) is basis


@pytest.mark.parametrize("family", SPECS)
def test_the_refit_is_that_of_statsmodels(rng, family):
    data = study(rng, family)
    res = hd.GeneralizedLinear.from_formula("y ~ keep(age + C(site)) + x*", data, family=family).fit(size=2)
    peer = smf.glm("y ~ age + C(site) + x0 + x1", data, family=SPECS[family]).fit(tol=1e-12)
    assert_allclose(res.params[peer.params.index], peer.params, atol=1e-7)
    assert_allclose(res.bse[peer.params.index], peer.bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(("family", "size"), [("binomial", 20), ("binomial", 5), ("poisson", 20), ("multinomial", 20)])
def test_the_search_is_that_of_the_dense_route(rng, monkeypatch, family, size):
    model = hd.GeneralizedLinear.from_formula("y ~ keep(C(site) + age) + x*", study(rng, family, size), family=family)
    res, table = model.fit(size=3), model.scan()
    params = res.params
    monkeypatch.setattr(many_levels, "_MANY", 10**6)
    assert model.fit(size=3).selected == res.selected
    assert_allclose(model.fit(size=3).params, params, atol=1e-6)
    assert_allclose(model.scan()["pvalue_robust"], table["pvalue_robust"], rtol=1e-4)
