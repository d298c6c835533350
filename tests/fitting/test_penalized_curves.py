"""Curves with `df="auto"`, against literal penalised fits and their invariances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import hdinfer as hd
from hdinfer.design.splines import penalized_basis
from hdinfer.families.gaussian import Gaussian
from hdinfer.families.information import Information
from hdinfer.families.newton import newton
from hdinfer.fitting.smooth.fits import penalized_glm, penalized_least_squares

Varying = hd.GeneralizedVaryingCoefficient
BOTH = {"keep": ["x1", "x2"]}


def bump(u):
    return 2 * np.exp(-((u - 0.4) ** 2) / 0.005)


def draw(rng, n=300):
    u, x = rng.random(n), rng.standard_normal((n, 2))
    return u, x, np.sin(2 * np.pi * u) * x[:, 0] + u * x[:, 1]


def test_roughness_is_the_integrated_squared_second_derivative(rng):
    basis, grid = penalized_basis(np.linspace(3, 9, 200), 12), np.linspace(0, 1, 20001)
    weights = rng.standard_normal(12)
    integral = integrate.trapezoid((basis.spline(grid, nu=2) @ weights) ** 2, grid)
    assert basis.roughness @ weights**2 == pytest.approx(integral, rel=1e-5)


def test_the_smoothing_parameter_maximises_the_restricted_likelihood(rng):
    # Each component is as large as the prior expects, so that Cp has no reason to overrule REML.
    columns, penalty = np.linalg.qr(rng.standard_normal((90, 12)))[0], np.r_[0, 0, np.arange(1.0, 11) ** 4]
    noise = rng.standard_normal(90)
    y = columns @ np.sqrt(1 + 300 / np.maximum(penalty, 1)) + noise - columns @ (columns.T @ noise)
    contrasts = np.linalg.svd(columns[:, :2])[0][:, 2:]
    random, z = contrasts.T @ columns[:, 2:], contrasts.T @ y

    def restricted(log_parameter):
        covariance = np.eye(88) + random / (np.exp(log_parameter) * penalty[2:]) @ random.T
        return np.linalg.slogdet(covariance)[1] + 88 * np.log(z @ np.linalg.solve(covariance, z))

    best = optimize.minimize_scalar(restricted, bounds=(-15, 5)).x
    ridge = penalized_least_squares(columns, penalty[None], y[:, None]).ridge
    assert_allclose(ridge, np.exp(best) * penalty, rtol=0.05)


@pytest.mark.parametrize(
    ("family", "cov_type"), [("gaussian", "nonrobust"), ("gaussian", "HC0"), ("binomial", "nonrobust")]
)
def test_the_refit_is_a_literal_penalized_fit_in_the_users_units(rng, family, cov_type):
    u, x, eta = draw(rng, 500)
    is_binary = family == "binomial"
    y = rng.binomial(1, special.expit(2 * eta)) if is_binary else eta + rng.standard_normal(500)
    x = 7 * x + 20
    res = Varying(y, x, index=u, family=family, **BOTH).fit(cov_type=cov_type)
    basis = penalized_basis(u, 24)
    design = np.hstack([basis(u), x[:, :1] * basis(u), x[:, 1:] * basis(u)])
    # The penalty is on each coefficient per standard deviation, and on the intercept at the terms' means.
    penalized = np.kron(np.vstack([np.r_[1, x.mean(axis=0)], np.diag(np.r_[1, x.std(axis=0)])[1:]]), np.eye(24))
    parameters = res._fit.refit.smooth.ridges[0][2::24] / basis.roughness[2]
    penalty = penalized.T @ np.diag(np.kron(parameters, basis.roughness)) @ penalized
    params = np.zeros(72)
    for _ in range(15):
        mean = special.expit(design @ params) if is_binary else design @ params
        information = design.T * (mean * (1 - mean) if is_binary else 1) @ design
        inverse = np.linalg.inv(information + penalty)
        params += inverse @ (design.T @ (y - mean) - penalty @ params)
    edf = np.diag(inverse @ information).reshape(3, 24).sum(axis=1)
    scale = 1 if is_binary else np.sum((y - mean) ** 2) / (500 - edf.sum())
    meat = scale * information if cov_type == "nonrobust" else design.T * (y - mean) ** 2 @ design
    assert_allclose(res.params, params, atol=1e-6)
    assert_allclose(res.fittedvalues, mean, atol=1e-6)
    assert_allclose(res.cov_params(), inverse @ (meat + scale * penalty) @ inverse, atol=1e-6)
    assert_allclose([res.edf.sum(), res.df_resid, res.scale], [edf.sum(), 500 - edf.sum(), scale], rtol=1e-5)
    assert_allclose(res.conf_band("x1", u)["estimate"], basis(u) @ params[24:48], atol=1e-6)


def test_correlated_rows_give_the_fit_of_the_whitened_ones(rng):
    u, x, eta = draw(rng, 120)
    root = np.linalg.cholesky(0.5 * np.eye(120) + 0.5 * np.kron(np.eye(30), np.ones((4, 4))))
    y, whiten = 2 * eta + root @ rng.standard_normal(120), np.linalg.inv(root)

    @dataclass(frozen=True)
    class Dense(Information):
        def times(self, columns):
            return whiten.T @ (whiten @ columns)

    class Correlated(Gaussian):
        def evaluate(self, predictor):
            residuals = whiten @ (y - predictor)
            return residuals @ residuals, whiten.T @ residuals, Dense(None)

    refit = Varying(y, x, index=u, **BOTH).fit()._fit.refit
    family = Correlated.from_spec(None, refit.family.sample)
    columns, penalties = refit.layout.basis * np.sqrt(120), refit.layout.penalties
    direct, _ = penalized_glm(family, columns, penalties, newton(family, columns[:, ~penalties.any(axis=0)]))
    whitened = penalized_least_squares(whiten @ columns, penalties, whiten @ y[:, None])
    assert_allclose(direct.coefficients, whitened.coefficients, atol=1e-7)
    assert_allclose(direct.change_under(direct.ridge / 9), whitened.change_under(whitened.ridge / 9), atol=1e-7)


def test_each_term_gets_its_own_smoothness_and_a_bump_is_covered(rng):
    figures = []
    for _ in range(40):
        u, x, _ = draw(rng, 400)
        res = Varying(bump(u) * x[:, 0] + u * x[:, 1] + rng.standard_normal(400), x, index=u, **BOTH).fit()
        rough, line = res.conf_band("x1"), res.conf_band("x2")
        covered = (rough["lower"] <= bump(rough.index)) & (bump(rough.index) <= rough["upper"])
        figures.append([covered.all(), (line["upper"] - line["lower"]).mean(), *res.edf[["x1", "x2"]]])
    covered, width, rough_edf, line_edf = np.mean(figures, axis=0)
    assert covered >= 0.85
    # A band has mean width 0.34 for a known line, and about 1.3 for a bump.
    assert 0.34 < width < 0.75
    assert line_edf < 3 and rough_edf > 10


def test_a_bend_too_gentle_to_detect_is_covered(rng):
    covered, straight = [], []
    for _ in range(60):
        u, x = rng.random(400), rng.standard_normal((400, 1))
        res = Varying(0.15 * np.cos(2 * np.pi * u) * x[:, 0] + rng.standard_normal(400), x, index=u, keep="x1").fit()
        band = res.conf_band("x1")
        covered.append(
            pd.Series(0.15 * np.cos(2 * np.pi * band.index), band.index).between(band.lower, band.upper).all()
        )
        straight.append(res.edf["x1"] < 2.5)
    assert np.mean(straight) > 0.1 and np.mean(covered) >= 0.92


def test_bands_ignore_units_origins_order_and_the_reference_level(rng):
    u, x, eta = draw(rng)
    data = pd.DataFrame({"u": u, "a": x[:, 0], "b": x[:, 1], "g": rng.choice(list("pqr"), 300)})
    data["y"] = eta + 2 * np.cos(7 * u) * (data["g"] == "q") + rng.standard_normal(300)
    first = Varying.from_formula("y ~ keep(a + b + g)", data, index="u").fit()
    other = data.assign(u=50 * u + 1e3, a=1e4 * data.a + 1e6, y=1e-3 * data.y + 5, g=data.g.replace("p", "z"))[::-1]
    second = Varying.from_formula("y ~ keep(g + b + a)", other, index="u").fit()
    assert_allclose(second.conf_band("a") * 1e7, first.conf_band("a"), atol=1e-5)
    assert_allclose(second.edf[first.edf.index], first.edf, rtol=1e-5)
    assert_allclose(second.constancy_tests().loc[["a", "b", "g"]], first.constancy_tests().loc[["a", "b", "g"]], 1e-5)


def test_an_index_with_rare_values_keeps_the_curve_near_the_data(rng):
    day = np.r_[rng.integers(61, 71, 1485), rng.integers(45, 90, 15)]
    sex = rng.integers(2, size=(1500, 1))
    weight = 21 + 6 * sex[:, 0] + 1.5 * rng.standard_normal(100)[day] + 2 * rng.standard_normal(1500)
    band = Varying(weight, sex, index=day, keep="x1").fit().conf_band("x1", np.arange(day.min(), day.max() + 1))
    assert band["estimate"].between(2, 10).all()
    assert (band["lower"] < 6).all() and (band["upper"] > 6).all()


def test_a_band_widens_where_there_is_no_data(rng):
    u, x, _ = draw(rng)
    u = np.where(u < 0.5, 0.6 * u, 0.4 + 0.6 * u)
    res = Varying(x[:, 0] + rng.standard_normal(300), x, index=u, **BOTH).fit()
    with pytest.warns(UserWarning, match="outside"):
        seen, gap, end, beyond = res.conf_band("x1", [0.2, 0.5, u.max(), 1.4])["se"]
    assert gap > 2 * seen and beyond > 2 * end


def test_a_long_tail_does_not_straighten_the_bulk(rng):
    z = rng.standard_normal(400)
    res = hd.MultivariateAdditive(np.sin(2 * z) + 0.5 * rng.standard_normal(400), np.exp(2 * z)[:, None], keep="x1")
    assert np.std(res.fit().fittedvalues - np.sin(2 * z)) < 0.25


def test_a_straight_additive_curve_has_a_band_at_its_centre(rng):
    x = rng.random((200, 1))
    res = hd.MultivariateAdditive(x + rng.standard_normal((200, 1)), x, keep="x1").fit()
    assert res.conf_band("x1", x.mean(axis=0))["se"].item() >= np.sqrt(res.scale / 200)


def test_the_search_goes_on_to_a_curve_that_all_responses_share():
    sim = hd.simulate.additive(60, 100, 30, rng=1)
    model = hd.MultivariateAdditive(sim.endog, sim.exog)
    alone, res = model.fit(method="snr"), model.fit()
    forward = hd.MultivariateAdditive(sim.endog, sim.exog, keep=alone.selected).fit(method="forward", size=1)
    assert "x4" not in alone.selected and res.selected == [*alone.selected, "x4"]
    assert res.path["score"][len(res.selected)] == pytest.approx(forward.path["score"][1])
    assert model.fit(max_size=len(alone.selected)).selected == alone.selected
    assert hd.MultivariateAdditive(sim.endog, sim.exog, df=3).fit().selected == alone.selected


def test_the_plot_names_each_responses_curve():
    sim = hd.simulate.additive(80, 5, 3)
    res = hd.MultivariateAdditive(sim.endog, sim.exog, keep="x2").fit(size=0)
    figure = res.plot_curves()
    assert [text.get_text() for text in figure.legends[0].texts] == ["mean", "y1", "y2", "y3"]
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "y2")
    assert_allclose(line.get_ydata(), res.conf_band("x2", response="y2")["estimate"])
