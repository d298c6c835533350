"""Curves with `df="auto"` for related rows, gaps, times and classes, against literal penalised fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.duration.hazard_regression import PHReg

import hdinfer as hd
from hdinfer.design.splines import penalized_basis

Varying = hd.GeneralizedVaryingCoefficient
N_ROWS, N_SPLINES = 240, 24
CAGE = np.arange(N_ROWS) // 4
SAME_CAGE = (CAGE[:, None] == CAGE).astype(float)


def draw(rng, sharing=slice(None)):
    """The term is standardised, so the user's columns are those that the penalty is on."""
    u, x = rng.random(N_ROWS)[sharing], rng.standard_normal((N_ROWS, 1))
    x = (x - x.mean()) / x.std()
    basis = penalized_basis(u, N_SPLINES)(u)
    return u, x, 1.5 * np.sin(2 * np.pi * u) * x[:, 0], np.hstack([basis, x * basis])


def cage_effects(rng):
    return rng.standard_normal(N_ROWS // 4)[CAGE]


def test_a_mixed_curve_is_the_literal_mixed_model_with_random_waves(rng):
    # A cage that shares its index has only an intercept.
    u, x, eta, design = draw(rng, CAGE)
    y = eta + cage_effects(rng) + rng.standard_normal(N_ROWS)
    res = Varying(y, x, index=u, keep="x1", cluster=CAGE).fit()
    ridge = N_ROWS * res._fit.refit.smooth.ridges[0]
    fixed, waves = design[:, ridge == 0], design[:, ridge > 0]
    df = N_ROWS - fixed.shape[1]

    def restricted(ratio):
        inverse = np.linalg.inv(np.eye(N_ROWS) + ratio * SAME_CAGE + waves / ridge[ridge > 0] @ waves.T)
        gram = fixed.T @ inverse @ fixed
        rest = y - fixed @ np.linalg.solve(gram, fixed.T @ inverse @ y)
        scale = rest @ inverse @ rest / df
        logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1]
        return logs + df * (np.log(2 * np.pi * scale) + 1), scale

    ratio = optimize.minimize_scalar(lambda ratio: restricted(ratio)[0], bounds=(0, 5)).x
    criterion, scale = restricted(ratio)
    precision = np.linalg.inv(np.eye(N_ROWS) + ratio * SAME_CAGE)
    inverse = np.linalg.inv(design.T @ precision @ design + np.diag(ridge))
    params = inverse @ design.T @ precision @ y
    assert_allclose(res.params, params, atol=1e-4)
    assert_allclose([res.scale, res.llf], [scale, -criterion / 2], rtol=1e-4)
    assert_allclose(res.row_variance.iloc[0], ratio / (1 + ratio), rtol=1e-3)
    assert_allclose(
        res.fittedvalues, design @ params + ratio * SAME_CAGE @ precision @ (y - design @ params), atol=1e-3
    )
    # The errors of the estimated variances add a little.
    assert_allclose(res.bse, np.sqrt(scale * inverse.diagonal()), rtol=0.03)
    assert res.edf.sum() == pytest.approx(np.sum(1 - ridge * inverse.diagonal()), rel=1e-4)
    assert res.edf["x1"] > 4 and res.df_resid == pytest.approx(N_ROWS - res.edf.sum())
    assert "edf" in str(res.summary())


def test_clustered_counts_solve_the_penalized_quasi_likelihood_equations(rng):
    u, x, eta, design = draw(rng, CAGE)
    y = rng.poisson(np.exp(1 + eta / 3 + cage_effects(rng) / 2))
    res = Varying(y, x, index=u, keep="x1", cluster=CAGE, family="poisson").fit()
    ridge, mean = N_ROWS * res._fit.refit.smooth.ridges[0], res.fittedvalues.to_numpy()
    assert_allclose(design.T @ (y - mean), ridge * res.params, atol=0.02)
    # The shares are of an average row, whose residual variance is one over its mean.
    cages, residual = res.row_variance.iloc[:, 0]
    effects = cages / residual / mean.mean() * SAME_CAGE @ (y - mean)
    assert_allclose(np.log(mean) - design @ res.params, effects, atol=1e-3)
    assert res.edf["x1"] > 4


def test_a_response_with_gaps_gets_the_curve_of_its_own_rows(rng):
    x = rng.random((N_ROWS, 1))
    y = np.hstack([np.sin(9 * x), x]) + 0.3 * rng.standard_normal((N_ROWS, 2))
    y[:80, 0] = y[200:, 1] = np.nan
    res = hd.MultivariateAdditive(y, x, keep="x1", missing="available").fit()
    for name, column in zip(["y1", "y2"], y.T, strict=True):
        has = ~np.isnan(column)
        alone = hd.MultivariateAdditive(column[has], x[has], keep="x1").fit()
        assert_allclose(res.fittedvalues[name][has], alone.fittedvalues, atol=0.02)
    mean, truth = res.conf_band("x1", x[:, 0]), (np.sin(9 * x) + x)[:, 0] / 2
    assert np.std(mean["estimate"] - truth) < 0.06
    assert "edf" in str(res.summary())


def test_the_mean_curve_of_related_rows_is_that_of_the_mean_response(rng):
    x = rng.random((N_ROWS, 1))
    y = np.sin(9 * x) + cage_effects(rng)[:, None] + rng.standard_normal((N_ROWS, 3))
    several, mean = (hd.MultivariateAdditive(own, x, keep="x1", cluster=CAGE).fit() for own in (y, y.mean(axis=1)))
    assert_allclose(several.conf_band("x1"), mean.conf_band("x1"), atol=1e-6)
    assert mean.edf["x1"] > 4 and several.variance_components.notna().all().all()


def test_the_search_goes_on_to_a_shared_curve_in_related_rows(rng):
    x = rng.random((N_ROWS, 30))
    y = np.sin(6 * x[:, :1]) * rng.standard_normal(12) + 0.6 * np.cos(6 * x[:, 1:2]) + rng.standard_normal((N_ROWS, 12))
    model = hd.MultivariateAdditive(y + rng.standard_normal((N_ROWS // 4, 12))[CAGE], x, cluster=CAGE)
    assert model.fit(method="snr").selected == ["x1"]
    assert model.fit().selected == ["x1", "x2"]


@pytest.mark.parametrize("n_strata", [1, 3])
def test_a_cox_curve_maximises_the_penalized_partial_likelihood(rng, n_strata):
    u, x, eta, design = draw(rng)
    data = pd.DataFrame({"u": u, "x": x[:, 0], "s": rng.integers(n_strata, size=N_ROWS)})
    data = data.assign(t=rng.exponential(np.exp(-eta - u)), e=rng.random(N_ROWS) < 0.8)
    formula = "Surv(t, e) ~ keep(x) + strata(s)"
    res = Varying.from_formula(formula, data, index="u").fit()
    # The baseline hazard absorbs the constant.
    literal, params = PHReg(data.t, design[:, 1:], data.e, strata=data.s), res.params.to_numpy()
    ridge = res._fit.refit.smooth.ridges[0]
    assert_allclose(literal.score(params), ridge * params, atol=1e-5)
    assert_allclose(res.cov_params(), np.linalg.inv(np.diag(ridge) - literal.hessian(params)), atol=1e-7)
    assert res.edf["x"] > 4 and res.df_model == pytest.approx(res.edf.sum())
    assert res.proportionality_tests().loc["x", "df"] == round(res.edf["x"]) + 2

    moved = Varying.from_formula(formula, data.assign(x=3 * data.x + 10), index="u").fit()
    assert_allclose(3 * moved.conf_band("x"), res.conf_band("x"), atol=1e-6)
    assert_allclose(
        moved.conf_band("Intercept", u)["estimate"],
        design[:, 1:] @ np.r_[params[:23] - 10 / 3 * params[24:], np.zeros(24)],
        atol=1e-6,
    )


def test_class_curves_maximise_the_penalized_likelihood_whatever_the_reference(rng):
    u, x, eta, design = draw(rng)
    y = np.argmax(np.column_stack([0 * u, eta, u * x[:, 0]]) + rng.gumbel(size=(N_ROWS, 3)), axis=1)
    res = Varying(y, x, index=u, keep="x1", family="multinomial").fit()
    # The penalty is on each class's departure from the mean of the three.
    penalty = np.kron(np.eye(2) - 1 / 3, np.diag(res._fit.refit.smooth.ridges[0][: 2 * N_SPLINES]))
    chances = special.softmax(np.column_stack([0 * u, design @ res.params.to_numpy()]), axis=1)[:, 1:]
    score = design.T @ ((y[:, None] == [1, 2]) - chances)
    assert_allclose(score.T.ravel(), penalty @ res.params.to_numpy().T.ravel(), atol=1e-5)
    information = np.block(
        [[design.T * (chances[:, j] * ((j == k) - chances[:, k])) @ design for k in range(2)] for j in range(2)]
    )
    inverse = np.linalg.inv(information + penalty)
    assert_allclose(res.cov_params(), inverse, atol=1e-7)
    assert res.edf.sum() == pytest.approx(np.trace(inverse @ information) / 2)

    swapped = Varying(np.array([1, 0, 2])[y], x, index=u, keep="x1", family="multinomial").fit()
    band, mirrored = res.conf_band("x1", response=1), swapped.conf_band("x1", response=1)
    assert_allclose(band[["estimate", "lower", "upper"]], -mirrored[["estimate", "upper", "lower"]], atol=1e-5)


@pytest.mark.parametrize("family", ["cox", "poisson"])
def test_a_few_events_do_not_buy_a_wild_curve(family):
    """The coefficient is 0.7 throughout. Rows at the sparse ends of the index have tiny expected counts."""
    largest = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, age = rng.standard_normal((140, 1)), np.round(53 - rng.gamma(3, 3, 140))
        times, ends = rng.exponential(np.exp(-0.7 * x[:, 0])), rng.exponential(0.5, 140)
        time, event = np.minimum(times, ends), times < ends
        y, options = (np.c_[time, event], {}) if family == "cox" else (event * 1, {"exposure": time})
        res = hd.GeneralizedVaryingCoefficient(y, x, keep="x1", index=age, family=family, **options).fit()
        largest.append(res.edf["x1"])
    assert max(largest) < 10


def test_a_term_with_one_carrier_says_that_its_band_is_a_constants(rng):
    flag, index = np.arange(100) == 7, rng.random(100)
    res = hd.GeneralizedVaryingCoefficient(rng.standard_normal(100), flag[:, None] * 1.0, keep="x1", index=index).fit()
    with pytest.warns(UserWarning, match="fitted as a constant"):
        res.conf_band("x1")
