"""The beamformer's coefficients, its power matrix and its scree, beside the paper's formulas."""

import numpy as np
import pandas as pd
import pytest
from literal import residuals, standardise

import hdinfer as hd

RANDOM, ADDITIVE = hd.MultivariateRandomEffects, hd.MultivariateAdditive
N = 60


@pytest.fixture
def data(rng):
    x = 3 + 2 * rng.standard_normal((N, 25))
    y = 50 + (x[:, :2] @ rng.standard_normal((2, 12)) + rng.standard_normal((N, 12))) * np.arange(1, 13)
    data = pd.concat([pd.DataFrame(y).add_prefix("y"), pd.DataFrame(x).add_prefix("x")], axis=1)
    return data.assign(z=rng.standard_normal(N), g=np.arange(N) // 4)


def dense(res, columns, data):
    rows, inverse = res.row_covariance.index, np.linalg.inv(res.row_covariance)
    power = np.linalg.inv(columns[rows].T @ inverse @ columns[rows])
    return power @ columns[rows].T @ inverse @ data.filter(like="y").loc[rows].to_numpy(), power


@pytest.mark.parametrize("options", [{}, {"threshold": 0.05}, {"inference": "split"}, {"inference": "selective"}])
def test_estimates_and_power_are_the_dense_formulas(options, data):
    res = RANDOM.from_formula("y* ~ keep(z) + x*", data).fit(size=2, **options)
    coefficients, power = dense(res, np.c_[np.ones(N), data[["z", *res.selected]]], data)
    pd.testing.assert_frame_equal(res.beamformer_params, res.params * 0 + coefficients, rtol=1e-7)
    np.testing.assert_allclose(res.power_matrix.loc[res.selected, res.selected], power[2:, 2:], rtol=1e-7)


def test_the_additive_model_has_them_for_the_splines_of_params(data):
    res = ADDITIVE.from_formula("y* ~ x*", data, df=3).fit(size=2)
    # The fitted values of 12 responses give away the seven columns.
    columns = res.fittedvalues.to_numpy() @ np.linalg.pinv(res.params)
    coefficients, power = dense(res, columns, data)
    np.testing.assert_allclose(res.beamformer_params, coefficients, rtol=1e-6)
    np.testing.assert_allclose(res.power_matrix, power[1:, 1:], rtol=1e-6)
    assert res.power_matrix.index.equals(res.params.index[1:])


def test_related_rows_are_whitened_first(data, rng):
    """With the same shares of variance in every response, the whitening is one dense matrix."""
    noise = rng.standard_normal(N) + 2 * rng.standard_normal(N // 4)[data.g]
    y = noise[:, None] + 20 + data[["x0"]].to_numpy() * [2, -3, 5]
    res = RANDOM(y, data[["x0", "x1"]], cluster=data.g).fit(size=1)
    share = res.row_variance.iloc[0, 0]
    values, vectors = np.linalg.eigh(np.eye(N) + share / (1 - share) * np.equal.outer(*[data.g.to_numpy()] * 2))
    root, columns = (vectors / np.sqrt(values)) @ vectors.T, np.c_[np.ones(N), data.x0]
    inverse = root @ np.linalg.inv(res.row_covariance) @ root
    power = np.linalg.inv(columns.T @ inverse @ columns)
    assert share > 0.5
    np.testing.assert_allclose(res.beamformer_params, power @ columns.T @ inverse @ y, rtol=1e-4)
    np.testing.assert_allclose(res.power_matrix, power[1:, 1:], rtol=1e-4)


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("method", ["snr", "power"])
def test_the_scree_has_the_nulled_scores_the_elbow_and_the_threshold(method, step, data):
    res = RANDOM.from_formula("y* ~ x*", data).fit(method=method, size=2, c0=4)
    x, inverse, scores = (
        data.filter(like="x").apply(lambda own: standardise(own.to_numpy())),
        np.linalg.inv(res.row_covariance),
        [],
    )
    for name in x.columns.drop(taken := res.selected[: step - 1]):
        columns = np.c_[x[[name, *taken]], np.ones(N)]
        power = np.linalg.inv(columns.T @ inverse @ columns)
        weights = inverse @ columns @ power[:, 0]
        scores.append(power[0, 0] / (weights @ weights if method == "snr" else 1))
    points = np.c_[1 : len(scores) + 1, sorted(scores, reverse=True)]
    elbow = np.linalg.norm(residuals((points - points[0]).T, (points[-1] - points[0])[:, None]), axis=0).argmax()
    lower = points[elbow + 1 :, 1]
    scree, _, _, marked, threshold = res.plot_scree(step).axes[0].lines
    np.testing.assert_allclose(scree.get_xydata(), points)
    np.testing.assert_allclose(marked.get_xydata(), points[[elbow]])
    np.testing.assert_allclose(threshold.get_ydata(), lower.mean() + 4 * lower.std(ddof=1))


@pytest.mark.parametrize("method", ["snr", "forward", "marginal"])
def test_the_screes_show_why_the_elbow_rule_went_on_and_stopped(method, data):
    res = ADDITIVE.from_formula("y* ~ x*", data).fit(method=method, criterion="elbow", c0=12)
    screes = [res.plot_scree(step).axes[0].lines for step in range(1, len(res.path) + 1)]
    assert res.selected
    assert [own[1].get_label() for own in screes[:-1]] == [f"best: {term}" for term in res.selected]
    assert [own[0].get_ydata()[0] > own[-1].get_ydata()[0] for own in screes] == [True] * len(res.selected) + [False]


def test_what_does_not_exist_is_refused(data):
    model = ADDITIVE.from_formula("y* ~ x*", data)
    res = model.fit(size=2)
    with pytest.raises(AttributeError, match="df=3"):
        _ = res.beamformer_params
    with pytest.raises(AttributeError, match="no covariance between rows"):
        _ = model.fit(method="forward", size=2).power_matrix
    with pytest.raises(ValueError, match="no scree"):
        model.fit(method="mis", size=2).plot_scree()
    for step, message in [(0, "at least 1"), (4, "at most 3")]:
        with pytest.raises(ValueError, match=message):
            res.plot_scree(step)
