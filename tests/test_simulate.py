import numpy as np
import pytest
from scipy import linalg, stats

from hdinfer import simulate

AR = linalg.toeplitz(0.6 ** np.arange(6))
SIGNS = (-1.0) ** np.arange(6)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ("tridiagonal", linalg.toeplitz([1, 0.5, 0, 0, 0, 0])),
        ("ar", AR),
        ("compound", 0.6 + 0.4 * np.eye(6)),
        ("two_factors", 0.25 + 0.25 * np.outer(SIGNS, SIGNS) + 0.5 * AR),
    ],
)
def test_ranking_designs_have_the_papers_covariance(design, expected):
    np.testing.assert_allclose(simulate.ranking(40_000, 6, design=design).exog.cov(), expected, atol=0.03)


@pytest.mark.parametrize("covariates", ["independent", "ar", "compound", "masked", "exponential"])
def test_linear_designs_have_the_asked_r_squared(covariates):
    sim = simulate.multivariate_linear(20_000, 10, covariates=covariates, r_squared=0.3)
    assert (sim.exog[sim.active] @ sim.coefficients).var().sum() / sim.endog.var().sum() == pytest.approx(0.3, abs=0.02)


def test_random_effects_noise_is_autoregressive():
    sim = simulate.random_effects(20_000, 8, 6, rho=0.6, density=0.5)
    np.testing.assert_allclose((sim.endog - sim.exog[sim.active] @ sim.coefficients).cov(), AR, atol=0.04)
    assert (sim.coefficients == 0).any(axis=None)


def test_smooth_designs_are_their_curves_plus_unit_noise():
    sim = simulate.additive(5000, 6, 3, t=1)
    noise = sim.endog - sum(curve(sim.exog[name]) for name, curve in sim.curves.items())
    np.testing.assert_allclose(noise.cov(), linalg.toeplitz([1, 0.9, 0.81]), atol=0.06)
    assert sim.exog.corr().iloc[0, 1] == pytest.approx(0.5, abs=0.04)
    sim = simulate.varying_coefficient(5000, 6)
    noise = sim.endog - sum(curve(sim.data["u"]) * sim.exog[name] for name, curve in sim.curves.items())
    assert noise.std() == pytest.approx(1, abs=0.04)
    assert [curve(0.0) for curve in sim.curves.values()] == pytest.approx([-5, -3, 6, 3])


def test_two_sample_design():
    sim = simulate.two_sample(20_000, 20_000, 6, covariance="mixture", rho=0.6, n_active=2, distribution="gamma")
    first, second = (part for _, part in sim.exog.groupby(sim.endog))
    np.testing.assert_allclose(second.mean() - first.mean(), [0.5, 0.5, 0, 0, 0, 0], atol=0.04)
    np.testing.assert_allclose(first.cov(), (AR + 0.6 + 0.4 * np.eye(6)) / 2, atol=0.05)
    assert stats.skew(first["x1"]) > 0.5


def test_measures_of_recovery():
    assert simulate.sensitivity(["a", "x"], ["a", "b"]) == 0.5
    assert simulate.specificity(["a", "x"], ["a", "b"], 6) == 0.75
    assert simulate.sure_screening_size(list("axbyz"), ["a", "b"]) == 3
    assert simulate.roc(list("axb"), ["a", "b"]).to_numpy().tolist() == [[0, 0], [0, 0.5], [1, 0.5], [1, 1]]
    with pytest.raises(ValueError, match="lacks"):
        simulate.sure_screening_size(["a"], ["b"])
