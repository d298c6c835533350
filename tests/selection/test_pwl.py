"""The plug-in weighted lasso, against scikit-learn's solvers on the Kronecker design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso

import hdinfer as hd
from hdinfer.models import cross_validation
from hdinfer.sklearn import Regressor

N, P = 45, 50
FOLDS = np.arange(N) % 3


@pytest.fixture(autouse=True)
def _one_precision_penalty(monkeypatch):
    monkeypatch.setattr(cross_validation, "_PRECISION_PENALTIES", (0.05,))


@pytest.fixture
def data(rng):
    x = rng.normal(2, 3, size=(N, P))
    noise = 2 * rng.normal(size=(N, 3)) + 2 * rng.normal(size=(N, 1))
    return (x[:, :3] @ [[2, 0, 1], [0, -2, 0], [1, 1, 0]] + noise) * [1, 10, 0.1] + 5, x


def chosen(best):
    return best.path.query("chosen").iloc[0]


def lasso(x, y, level):
    return Lasso(level, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(x, y).coef_


def literal(y, x, pilot_level, level):
    """The intercepts, slopes and precision in the units of the data."""
    ys, xs = ((values - values.mean(axis=0)) / values.std(axis=0) for values in (y, x))
    pilot = lasso(xs, ys, pilot_level)
    # Penalising the diagonal too is the same as adding the penalty to it.
    covariance = np.cov((ys - xs @ pilot.T).T, ddof=0) + 0.05 * np.eye(3)
    precision = graphical_lasso(covariance, 0.05, mode="lars", tol=1e-10)[1]
    root, sizes = np.linalg.cholesky(precision), np.abs(pilot).ravel()
    slopes = sizes * lasso(np.kron(root.T, xs) * sizes, (ys @ root).T.ravel(), level / 3)
    slopes = slopes.reshape(3, -1).T * y.std(axis=0) / x.std(axis=0)[:, None]
    return y.mean(axis=0) - x.mean(axis=0) @ slopes, slopes, precision / np.outer(y.std(axis=0), y.std(axis=0))


def test_the_fit_and_every_fold_match_a_literal_solver(data):
    y, x = data
    model = hd.MultivariateLinear(y, x)
    best, pilot = (model.fit_cv(penalty=name, folds=FOLDS) for name in ("pwl", "lasso"))
    levels = chosen(pilot)["lambda"], chosen(best)["lambda"]
    intercepts, slopes, precision = literal(y, x, *levels)
    used = np.flatnonzero(slopes.any(axis=1))
    assert best.selected == [f"x{column + 1}" for column in used]
    assert {"x1", "x2", "x3"} <= set(best.selected) < set(pilot.selected)
    assert_allclose(best.params, np.vstack([intercepts, slopes[used]]), rtol=1e-5)
    assert_allclose(best.precision, precision, rtol=1e-5)
    assert best.path["size"].iloc[:2].tolist() == [0, 1]
    errors = []
    for held in np.arange(3)[:, None] == FOLDS:
        intercepts, slopes, _ = literal(y[~held], x[~held], *levels)
        errors.append(np.mean(((y[held] - intercepts - x[held] @ slopes) / y.std(axis=0)) ** 2))
    assert chosen(best)["cv_error"] == pytest.approx(np.mean(errors), rel=2e-3)


@pytest.mark.parametrize("ending", ["", " - 1"])
def test_a_factor_is_one_entry_and_kept_terms_are_free(data, rng, ending):
    """The optimality conditions, in the responses' standard deviations."""
    y, x = data
    frame = pd.DataFrame({"y1": y[:, 0], "y2": y[:, 1], "k": x[:, 0], "x": x[:, 1], "f": rng.choice(list("abc"), N)})
    frame["y1"] += 8 * (frame["f"] == "b")
    model = hd.MultivariateLinear.from_formula("y1 + y2 ~ keep(k) + x + f" + ending, frame)
    best, pilot = (model.fit_cv(penalty=name, folds=FOLDS) for name in ("pwl", "lasso"))
    scores = (frame[["y1", "y2"]] - best.fittedvalues) @ best.precision / N
    assert_allclose(frame["k"] @ scores, 0, atol=1e-6)
    names = best.params.filter(like="f[", axis=0).index
    columns = np.transpose([frame["f"] == name[-2] for name in names]) * 1.0
    columns -= 0 if ending else columns.mean(axis=0)
    basis = np.linalg.qr(columns)[0] * np.sqrt(N)
    size = np.linalg.norm(columns @ pilot.params.loc[names, "y1"]) / np.sqrt(N)
    assert np.linalg.norm(basis.T @ scores["y1"]) == pytest.approx(chosen(best)["lambda"] * np.sqrt(len(names)) / size)


def test_scikit_learn_and_sparse_matrices_give_the_same_fit(data):
    y, x = data
    expected = hd.MultivariateLinear(y, x).fit_cv(penalty="pwl", folds=3).fittedvalues
    assert_allclose(Regressor(penalty="pwl", folds=3).fit(sparse.csr_array(x), y).predict(x), expected, rtol=1e-6)


def test_a_fold_whose_pilot_is_empty_predicts_its_mean(rng):
    y = rng.normal(size=(N, 2))
    x = (FOLDS[:, None] == 0) * y[:, :1]
    # With the first fold held out the column is constant, and in the other folds' held-out rows it is zero.
    best = hd.MultivariateLinear(y, x).fit_cv(penalty="pwl", folds=FOLDS)
    assert np.isfinite(best.path["cv_error"]).all() and best.path["size"].max() == 1
    assert len(best.path) < 126, "The path ends once its one term has settled."
