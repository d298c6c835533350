"""Several responses on related rows, against multivariate mixed models written out with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import hdinfer as hd
from hdinfer.scan.whitened import Whitening


def alike(size, correlation):
    return correlation + (1 - correlation) * np.eye(size)


def draw(rng, n_rows, covariance):
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, n_rows)


def relatives(rng, n_families, size, p):
    """Markers, and a root of their kinship."""
    shared = rng.binomial(2, 0.4, (n_families, p)).repeat(size, axis=0)
    x = np.where(rng.random(shared.shape) < 0.85, shared, rng.binomial(2, 0.4, shared.shape)).astype(float)
    return x, stats.zscore(x) / np.sqrt(p)


def traits(rng, root, genetic, residual):
    return root @ draw(rng, root.shape[1], genetic) + draw(rng, len(root), residual)


def dense_covariance(covariances, kernels):
    return sum(np.kron(covariance, kernel) for covariance, kernel in zip(covariances, kernels, strict=True))


def literal_reml(y, x, kernels):
    """A covariance for each kernel, from the likelihood of the contrasts of all observed values."""
    q, values = y.shape[1], y.ravel(order="F")
    seen, lower = ~np.isnan(values), np.tril_indices(q)
    contrasts = linalg.null_space(np.kron(np.eye(q), x)[seen].T)

    def covariances(point):
        roots = np.zeros((len(kernels), q, q))
        roots[:, *lower] = point.reshape(len(kernels), -1)
        return roots @ roots.swapaxes(1, 2)

    def criterion(point):
        root = np.linalg.cholesky(
            contrasts.T @ dense_covariance(covariances(point), kernels)[seen][:, seen] @ contrasts
        )
        whitened = linalg.solve_triangular(root, values[seen] @ contrasts, lower=True)
        return 2 * np.log(root.diagonal()).sum() + whitened @ whitened

    return covariances(optimize.minimize(criterion, np.tile(np.eye(q)[lower], len(kernels))).x)


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    x, root = relatives(rng, 12, 4, 200)
    y = traits(rng, root, np.array([[4, 2, 0], [2, 3, -1], [0, -1, 2]]), alike(3, -0.3)) + x[:, :1]
    return y, x[:, :1], root @ root.T


@pytest.mark.filterwarnings("ignore:The kinship explains no clear share")
@pytest.mark.parametrize("kind", ["three traits", "gaps", "clusters", "low rank", "no heritability"])
def test_the_covariances_maximise_the_literal_restricted_likelihood(small, kind):
    rng, (y, x, kinship), options = np.random.default_rng(1), small, {}
    y, others = y.copy() if kind == "three traits" else y[:, :2].copy(), [np.eye(len(y))]
    if kind == "gaps":
        y[:9, 0] = y[30::3, 1] = np.nan
        options = {"missing": "available"}
    if kind == "clusters":
        batch = np.arange(len(y)) % 7
        y += draw(rng, 7, alike(2, -0.5))[batch]
        options, others = {"cluster": batch}, [batch[:, None] == batch, *others]
    if kind == "low rank":
        kinship = 3 * np.kron(np.eye(12), np.ones((4, 4)))
    if kind == "no heritability":
        y[:, 1] = rng.standard_normal(len(y))
    res = hd.MultivariateLinear(y, x, keep=["x1"], kinship=kinship, **options).fit()
    genetic, *_, residual = literal_reml(y, np.c_[np.ones(len(y)), x], [kinship, *others])
    np.testing.assert_allclose(res.genetic_covariance, genetic * kinship.diagonal().mean(), atol=1e-3)
    np.testing.assert_allclose(res.residual_covariance, residual, atol=1e-3)
    if kind == "three traits":
        spread = np.sqrt(genetic.diagonal())
        np.testing.assert_allclose(res.genetic_correlation, genetic / np.outer(spread, spread), atol=1e-3)


def test_the_covariances_follow_any_mixture_of_the_responses_even_a_collinear_one(small):
    y, x, kinship = small
    mixture = np.array([[1e4, 0, 1, 0], [0, 1e-3, 1, 0], [0, 0, 0, 1]])
    plain, mixed = (hd.MultivariateLinear(own, x, keep=["x1"], kinship=kinship).fit() for own in (y, y @ mixture + 5))
    for name in ("genetic_covariance", "residual_covariance"):
        np.testing.assert_allclose(getattr(mixed, name), mixture.T @ getattr(plain, name).values @ mixture, rtol=1e-3)


@pytest.mark.parametrize("model", [hd.MultivariateLinear, hd.MultivariateRandomEffects, hd.MultivariateAdditive])
def test_every_model_labels_the_correlation_and_notes_it(model):
    rng = np.random.default_rng(2)
    x, root = relatives(rng, 30, 5, 200)
    y = pd.DataFrame(traits(rng, root, 2 * alike(2, 0.8), alike(2, -0.8)), columns=["height", "yield"])
    res = model(y, rng.standard_normal((len(x), 5)), kinship=root @ root.T).fit(size=1)
    correlation = res.genetic_correlation.loc["height", "yield"]
    assert correlation == pytest.approx(0.8, abs=0.25)
    assert res.residual_covariance.loc["yield", "height"] < -0.4
    assert f"Genetic correlation: height and yield {correlation:.2f}" in " ".join(res.summary().as_text().split())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(res)).genetic_covariance, res.genetic_covariance)


def test_what_cannot_be_estimated_says_so(small):
    y, x, kinship = small

    def fitted(y, **options):
        return hd.MultivariateLinear(y, x, keep=["x1"], **options).fit()

    family = np.arange(len(y)) // 4
    for res in fitted(y), fitted(y, cluster=family), fitted(y[:, 0], kinship=kinship):
        with pytest.raises(AttributeError, match="genetic_correlation needs a kinship and two or more"):
            _ = res.genetic_correlation
    same = fitted(y, kinship=1.0 * (family[:, None] == family), cluster=family)
    with pytest.raises(ValueError, match="cannot be told from"):
        _ = same.genetic_covariance
    assert "cannot be told from" in " ".join(same.summary().as_text().split())
    with pytest.raises(ValueError, match="Fit fewer responses"):
        _ = fitted(np.tile(y, 7), kinship=kinship).genetic_covariance
    within = np.tile([1, -1, 2, -2], 12)
    with pytest.warns(UserWarning, match="no clear share of 'y2'"):
        _ = fitted(np.c_[y[:, 0], within], kinship=kinship).genetic_correlation
    apart = np.where(np.arange(len(y))[:, None] % 2 == [0, 1], y[:, :2], np.nan)
    res = fitted(apart, kinship=kinship, missing="available")
    assert res.residual_covariance.isna().values.tolist() == [[False, True], [True, False]]
    assert res.genetic_covariance.notna().all(axis=None)


@pytest.fixture(scope="module")
def large():
    return relatives(np.random.default_rng(3), 30, 8, 600)


def null_data(rng, root, kind):
    """Whitening each response alone puts 10% or more of the p-values of each kind below 0.05."""
    n_rows, kinship, q = len(root), {"kinship": root @ root.T}, 24 if kind == "many" else 4
    y, family = traits(rng, root, np.eye(q), alike(q, 0.9)), np.arange(n_rows) // 8
    if kind == "clusters":
        return draw(rng, 30, np.eye(q))[family] / 2 + draw(rng, n_rows, alike(q, 0.9)), {"cluster": family}
    if kind == "both":
        batch = np.arange(n_rows) % 15
        return y + draw(rng, 15, alike(q, -0.3))[batch], kinship | {"cluster": batch}
    if kind == "gaps":
        y[:, 1:][rng.random((n_rows, q - 1)) < 0.2] = np.nan
        return y, kinship | {"missing": "available"}
    return (np.c_[y, y[:, 0] - y[:, 1]] if kind == "collinear" else y), kinship


@pytest.mark.parametrize("kind", ["kinship", "clusters", "both", "gaps", "collinear", "many"])
def test_joint_marginal_tests_hold_their_level(large, kind):
    rng, (x, root), pvalues = np.random.default_rng(4), large, []
    for _ in range(4):
        y, options = null_data(rng, root, kind)
        pvalues.append(hd.MultivariateLinear(y, x, **options).scan()["pvalue_robust"])
    # About four standard errors of 2,400 independent tests.
    assert np.mean(np.array(pvalues) < 0.05) == pytest.approx(0.05, abs=0.02)


def test_blocks_keep_the_test_that_each_has_under_the_kinship_of_the_others(large):
    rng, (x, root) = np.random.default_rng(5), large
    y = traits(rng, root, np.eye(3), alike(3, 0.9))
    blocked = hd.MultivariateLinear(y, x, kinship="auto", blocks=np.arange(600) // 300).fit(size=0).marginal_tests()
    alone = hd.MultivariateLinear(y, x[:, :300], kinship=root[:, 300:] @ root[:, 300:].T).fit(size=0).marginal_tests()
    np.testing.assert_allclose(blocked.loc[alone.index, "pvalue"], alone["pvalue"], rtol=0.01)


def test_a_term_test_pools_scores_that_correlate_as_the_term_makes_them():
    """A term of whole clusters sees only their means, which here are all but equal: one test, and not five."""
    rng = np.random.default_rng(6)
    cage = np.arange(400) // 10
    x, noise = rng.standard_normal((40, 1)), rng.standard_normal((40, 10, 5))
    means = 0.4 * x + rng.standard_normal((40, 1)) + 0.01 * rng.standard_normal((40, 5))
    y = means[cage] + (noise - noise.mean(axis=1, keepdims=True)).reshape(400, 5)
    res = hd.MultivariateLinear(y, x[cage], keep=["x1"], cluster=cage).fit()
    expected = stats.linregress(x[:, 0], means.mean(axis=1)).pvalue
    assert np.log(res.term_tests().loc["x1", "pvalue"]) == pytest.approx(np.log(expected), abs=0.3)


def test_the_spread_of_a_whole_clusters_effect_is_judged_by_the_clusters_means():
    """The two responses differ far more between clusters than their correlation within would suggest."""
    rng = np.random.default_rng(8)
    cage, x = np.arange(400) // 10, rng.standard_normal((40, 1))
    y = (draw(rng, 40, alike(2, -0.5)) + x * [0.6, 0])[cage] + draw(rng, 400, alike(2, 0.9))
    res = hd.MultivariateRandomEffects(y, x[cage], keep=["x1"], cluster=cage).fit()
    gap = stats.linregress(x[:, 0], (y[:, 0] - y[:, 1]).reshape(40, 10).mean(axis=1))
    assert res.variance_components.loc["x1", "estimate"] == pytest.approx((gap.slope**2 - gap.stderr**2) / 2, rel=0.01)


def test_an_effect_stays_in_the_whitened_column_of_its_response(large):
    rng, (x, root), slopes = np.random.default_rng(7), large, []
    for term in range(40):
        y = traits(rng, root, alike(2, 0.9), alike(2, -0.5)) + np.outer(stats.zscore(x[:, term]), [0.4, 0])
        problem = hd.MultivariateLinear(y, x[:, [term]], kinship=root @ root.T)._problem
        rows = Whitening(problem).at(problem.base.basis)
        columns = rows.whiten(np.c_[stats.zscore(x[:, term]), np.ones(len(x))])
        slopes.append(np.linalg.lstsq(columns, rows.responses, rcond=None)[0][0])
    np.testing.assert_allclose(np.mean(slopes, axis=0), [0.4, 0], atol=0.05)
