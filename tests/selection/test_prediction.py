"""`fit_cv` as users meet it."""

import pickle

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import hdinfer as hd
from benchmarks.penalized_paths import penalized_path
from hdinfer.design.folded import FoldScaling
from hdinfer.families.several_normal import SeveralNormal
from hdinfer.models import cross_validation
from hdinfer.selection.lasso import pathwise as tracks
from hdinfer.selection.lasso import validation
from hdinfer.selection.lasso.penalty import Penalty

N = 48
FOLDS = np.arange(N) % 3


@pytest.fixture
def data(rng):
    frame = pd.DataFrame(rng.normal(2, 3, size=(N, 60))).add_prefix("x")
    frame = frame.assign(k=rng.normal(size=N), f=rng.permutation(np.resize(list("abc"), N)))
    signal = frame["x0"] - frame["x1"] + 4 * (frame["f"] == "b")
    frame = frame.assign(y1=50 + signal + rng.normal(size=N), y2=(frame["x0"] + rng.normal(size=N)) / 100)
    return frame.assign(sick=signal + rng.normal(size=N) > 2).set_axis([f"r{row}" for row in range(N)])


def arrays(data):
    return data["y1"].to_numpy(), data.filter(like="x").to_numpy()


def chosen(best):
    return best.path.query("chosen").iloc[0]


@pytest.mark.parametrize(("width", "intercept"), [(60, True), (10, True), (60, False)])
def test_each_fold_imputes_and_standardises_by_itself(data, rng, width, intercept):
    """The error of a ridge, from a plain loop over the folds."""
    names = [f"x{number}" for number in range(width)]
    data[names] = data[names].mask(rng.random((N, width)) < 0.1)
    data["x2"] = (np.arange(N) == 3).astype(float)  # Constant once the first fold is held out.
    data["y1"] -= 50
    formula = "y1 ~ keep(k) + " + " + ".join(names) + ("" if intercept else " - 1")
    best = hd.GeneralizedLinear.from_formula(formula, data, missing="impute").fit_cv(penalty="ridge", folds=FOLDS)
    y, base = data["y1"].to_numpy(), np.column_stack([np.ones((N, int(intercept))), data["k"]])

    def predictions(train, level):
        x = data[names].fillna(data[names][train].mean())
        x = x.loc[:, x[train].std() > 0].to_numpy()
        x = x - x[train].mean(axis=0) if intercept else x
        design = np.column_stack([base, x / np.sqrt(np.mean(x[train] ** 2, axis=0))])
        plain = base @ np.linalg.lstsq(base[train], y[train], rcond=None)[0]
        ridge = level * train.sum() / np.sqrt(np.mean((y - plain)[train] ** 2))
        matrix = design[train].T @ design[train] + np.diag(np.r_[np.zeros(base.shape[1]), np.full(x.shape[1], ridge)])
        return design @ np.linalg.solve(matrix, y[train] @ design[train]), plain

    level = chosen(best)["lambda"]
    errors = np.array(
        [np.mean((y - predictions(fold != FOLDS, level))[:, fold == FOLDS] ** 2, axis=1) for fold in range(3)]
    )
    np.testing.assert_allclose(best.cv_error["error"], errors.mean(axis=0), rtol=2e-3)
    np.testing.assert_allclose(best.cv_error["se"], errors.std(axis=0, ddof=1) / np.sqrt(3), rtol=1e-2)
    np.testing.assert_allclose(best.predict(data), predictions(np.full(N, True), level)[0], atol=1e-5)


@pytest.mark.parametrize("penalty", ["lasso", "sparse_group_lasso", "ridge"])
def test_the_error_is_that_of_separate_fits_to_each_folds_rows(data, rng, penalty, monkeypatch):
    data["x0"] = data["x0"].mask(rng.random(N) < 0.2)
    with monkeypatch.context() as patch:
        patch.setattr(tracks, "_FEWEST_SPARES", 3)
        patch.setattr(tracks, "_MAX_DIRECTIONS", 20)
        best = hd.MultivariateLinear.from_formula("y* ~ f + x*", data, missing="impute").fit_cv(
            penalty=penalty, folds=FOLDS
        )
    y, errors = data[["y1", "y2"]].to_numpy(), []
    for fold in range(3):
        train = fold != FOLDS
        filled = data.fillna({"x0": data["x0"][train].mean()})
        sample = hd.MultivariateLinear.from_formula("y* ~ f + x*", filled[train])._dataset.sample
        path = penalized_path(
            SeveralNormal.of(sample), sample.kept_basis(), Penalty.named(penalty), [chosen(best)["lambda"]]
        )
        raw = np.column_stack([pd.get_dummies(filled["f"], drop_first=True, dtype=float), filled.filter(like="x")])
        raw -= raw[train].mean(axis=0)
        to_standard = np.diag(1 / raw[train].std(axis=0))
        to_standard[:2, :2] = np.linalg.lstsq(raw[train, :2], sample.candidates.take([0])[0], rcond=None)[0]
        predicted = y[train].mean(axis=0) + raw @ to_standard @ path.coefficients[0] * y[train].std(axis=0)
        errors.append(np.mean(((y - predicted) / y.std(axis=0))[~train] ** 2))
    assert "f" in best.selected
    assert best.cv_error.loc["chosen", "error"] == pytest.approx(np.mean(errors), rel=2e-3)
    np.testing.assert_allclose(best.predict(data), best.fittedvalues)


def test_survival_curves_are_breslows_at_the_penalized_coefficients(data, rng):
    data = data.assign(time=rng.exponential(np.exp(-data["x0"] / 3)), event=rng.random(N) < 0.8)
    data = data.assign(site=np.arange(N) % 2, shift=rng.normal(size=N) / 3, w=rng.integers(1, 4, N))
    data["k"] += 3 * data["site"]
    formula = "Surv(time, event) ~ strata(site) + keep(k) + f + x0 + x1"
    best = hd.GeneralizedLinear.from_formula(formula, data, offset="shift", weights="w").fit_cv(l1_ratio=0.1, folds=3)
    columns = data.assign(**{f"f[T.{level}]": data["f"] == level for level in "bc"})[best.params.index]
    risks, times = np.exp(columns.astype(float) @ best.params + data["shift"]), [0.05, 0.3]

    def survival(row, time):
        own = data[data["site"] == data.loc[row, "site"]]
        events = own[own["event"] & (own["time"] <= time)]
        at_risk = [(own["w"] * risks[own.index])[own["time"] >= moment].sum() for moment in events["time"]]
        return np.exp(-risks[row] * np.sum(events["w"] / at_risk))

    expected = [[survival(row, time) for time in times] for row in data.index[:4]]
    assert "x0" in best.selected
    np.testing.assert_allclose(best.predict_survival(data[:4], times), expected)
    np.testing.assert_allclose(best.predict_survival(times=times)[:4], expected)
    with pytest.raises(ValueError, match="strata= describe new rows"):
        best.predict_survival(strata=1)
    with pytest.raises(AttributeError, match="Only a fit of a censored time"):
        hd.GeneralizedLinear.from_formula("y1 ~ x0", data).fit_cv(penalty="ridge", folds=3).predict_survival(data)


def test_a_negative_binomials_alpha_is_that_without_candidates_and_says_so(data, rng):
    y = rng.poisson(np.exp(1 + data["x0"] / 3))
    best = hd.GeneralizedLinear(y, data[["x0", "x1"]], family="negative_binomial").fit_cv(penalty="lasso", folds=3)
    assert best._fit.family.spec.alpha == pytest.approx((y.var(ddof=1) - y.mean()) / y.mean() ** 2)
    assert "Alpha is that of the model with no candidates" in " ".join(best.summary().as_text().split())
    assert best.params["x0"] == pytest.approx(1 / 3, abs=0.07)


def test_auto_takes_the_lasso_for_a_sparse_signal_and_the_ridge_for_a_dense_one(data, rng):
    y, x = arrays(data)
    assert hd.GeneralizedLinear(y, x).fit_cv(folds=3).l1_ratio == 1
    factor = rng.normal(size=N)
    assert hd.GeneralizedLinear(factor, factor[:, None] + 4 * rng.normal(size=(N, 400))).fit_cv(folds=3).l1_ratio == 0


@pytest.mark.parametrize("ratio", [0.5, 0])
def test_the_container_the_units_and_the_column_order_do_not_matter(data, tmp_path, ratio, monkeypatch):
    monkeypatch.setattr(tracks, "_FEWEST_SPARES", 10)
    y, x = arrays(data)
    np.save(tmp_path / "x.npy", x)
    expected = hd.GeneralizedLinear(y, x).fit_cv(l1_ratio=ratio, folds=3)
    rescaled = x[:, ::-1] * np.geomspace(1e-4, 1e4, 60) + 7
    for other in np.load(tmp_path / "x.npy", mmap_mode="r"), sparse.csr_array(x), da.from_array(x, (20, 25)), rescaled:
        best = hd.GeneralizedLinear(1e3 * y, other).fit_cv(l1_ratio=ratio, folds=3)
        np.testing.assert_allclose(best.predict(other), 1e3 * expected.fittedvalues, rtol=1e-7)
        np.testing.assert_allclose(best.cv_error, 1e6 * expected.cv_error, rtol=1e-6)


def test_workers_do_not_change_the_answer(data):
    model = hd.GeneralizedLinear(*arrays(data))
    with joblib.parallel_config("multiprocessing"):
        pd.testing.assert_frame_equal(*(model.fit_cv(penalty="lasso", folds=3, n_jobs=jobs).path for jobs in (1, 2)))


def test_the_order_of_the_classes_does_not_matter(data):
    fits = [
        hd.GeneralizedLinear(
            data["f"].astype(pd.CategoricalDtype(levels)), data[["y1", "x0", "x1", "x2"]], family="multinomial"
        ).fit_cv(penalty="lasso", folds=3)
        for levels in (list("abc"), list("cab"))
    ]
    probabilities = fits[0].predict(data)
    np.testing.assert_allclose(probabilities, fits[1].fittedvalues[list("abc")], atol=1e-6)
    odds = data.assign(Intercept=1.0)[fits[0].params.index] @ fits[0].params
    np.testing.assert_allclose(np.log(probabilities[["b", "c"]].div(probabilities["a"], axis=0)), odds, atol=1e-8)


def test_one_standard_error_rule(data):
    best = hd.GeneralizedLinear(*arrays(data)).fit_cv(penalty="lasso", folds=3, rule="1se")
    path = best.path
    lowest = path.loc[path["cv_error"].idxmin()]
    assert chosen(best)["lambda"] == path["lambda"][path["cv_error"] <= lowest["cv_error"] + lowest["se"]].max()
    assert chosen(best)["lambda"] > lowest["lambda"] and chosen(best)["size"] == len(best.selected)


def test_a_path_goes_on_across_a_plateau(rng):
    """Neither column predicts anything alone, and the second enters only far down the path."""
    shared, y = rng.normal(size=(2, N))
    x = np.column_stack([100 * shared + y, 100 * shared])
    best = hd.GeneralizedLinear(y + rng.normal(size=N) / 10, x).fit_cv(penalty="lasso", folds=3)
    assert best.cv_error.loc["chosen", "error"] < 0.05


def test_folds_are_stratified_and_keep_clusters_whole(data):
    options = {"penalty": "ridge", "folds": 4}
    model = hd.GeneralizedLinear.from_formula("sick ~ x*", data, family="binomial")
    folds = model.fit_cv(**options).folds
    assert np.ptp(pd.crosstab(folds, data["sick"]).to_numpy(), axis=0).max() <= 1
    assert not folds.equals(model.fit_cv(**options, rng=1).folds)
    model = hd.GeneralizedLinear(*arrays(data), cluster=np.arange(N) // 6)
    folds = model.fit_cv(penalty="ridge").folds
    assert folds.nunique() == 8 and (folds.groupby(np.arange(N) // 6).nunique() == 1).all()
    with pytest.warns(UserWarning, match="divide clusters"):
        model.fit_cv(penalty="ridge", folds=FOLDS)


def test_a_kept_level_that_a_fold_lacks_is_predicted_by_the_intercept(data, rng):
    y = rng.poisson(1000, N)
    model = hd.GeneralizedLinear(y, data[["x0"]], keep=(np.arange(N) == 0) * 1.0, family="poisson")
    means = np.array([y[1:][fold != FOLDS[1:]].mean() for fold in FOLDS])
    error = model.fit_cv(penalty="ridge", folds=FOLDS).cv_error.loc["no candidates", "error"]
    assert error == pytest.approx(2 * np.mean(y * np.log(y / means) - y + means))


def test_fold_labels_follow_their_rows(data):
    data.loc["r4", "y1"] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1"):
        model = hd.GeneralizedLinear.from_formula("y1 ~ x0 + x1", data)
    labels = pd.Series(np.array(list("uvw"))[FOLDS], data.index)
    for given in labels, labels[::-1], labels.to_numpy(), labels.drop("r4").tolist():
        assert model.fit_cv(penalty="ridge", folds=given).folds.to_dict() == labels.drop("r4").to_dict()


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("subset", [None, np.arange(N) != 2])
def test_leaving_rows_out_does_not_change_how_fold_labels_are_matched(data, subset):
    data.index = np.r_[:10, : N - 10]
    data.iloc[-1, data.columns.get_loc("x0")] = np.nan
    model = hd.GeneralizedLinear.from_formula("y1 ~ x0 + x1", data, subset=subset)
    sites = np.repeat(list("uvw"), N // 3)
    expected = np.delete(sites, [N - 1] if subset is None else [2, N - 1]).tolist()
    assert model.fit_cv(penalty="ridge", folds=sites).folds.tolist() == expected
    with pytest.warns(UserWarning, match="matched by position"):
        assert model.fit_cv(penalty="ridge", folds=pd.Series(sites)).folds.tolist() == expected


@pytest.mark.parametrize("penalty", ["lasso", "ridge", "mrce", "pwl"])
def test_the_model_without_candidates_wins_where_it_is_best(penalty):
    rng = np.random.default_rng(0)
    x, folds = rng.normal(size=(60, 4)), np.arange(60) % 3
    y = 2 * x[:, :1] + rng.normal(size=(60, 2))
    x[0, 0] = 9999
    best = hd.MultivariateLinear(y, x).fit_cv(penalty=penalty, folds=folds)
    assert best.selected == []
    np.testing.assert_allclose(best.cv_error.loc["chosen"], best.cv_error.loc["no candidates"])
    np.testing.assert_allclose(best.predict(x[:2]), np.tile(y.mean(axis=0), (2, 1)))
    assert chosen(best)[["lambda", "size"]].tolist() == [np.inf, 0]
    assert "do not lower the error" in str(best.summary())
    assert np.isfinite(best.plot_cv().axes[0].get_xlim()).all()


def test_a_huge_held_out_value_leaves_the_training_rows_their_spread(rng):
    x, is_training = rng.normal(size=(30, 2)), np.arange(30) >= 10
    x[0, 0] = 1e9
    scaled = FoldScaling(is_training[None] * 1.0, True, False).standardised(((x - x.mean(0)) / x.std(0))[:, None])
    np.testing.assert_allclose(scaled[:, 0], (x - x[10:].mean(axis=0)) / x[10:].std(axis=0), rtol=1e-6, atol=1e-6)


def test_mrce_reports_the_precision_in_the_responses_units(rng, monkeypatch):
    monkeypatch.setattr(cross_validation, "_PRECISION_PENALTIES", (0.2, 0.1))
    x, covariance = rng.normal(size=(400, 2)), np.array([[4, 0.16], [0.16, 0.01]])
    y = x * [2, 0.1] + rng.multivariate_normal([5, 0], covariance, 400)
    best = hd.MultivariateLinear(y, x).fit_cv(penalty="mrce", folds=2)
    residuals, spread = y - best.fittedvalues.to_numpy(), y.std(axis=0)
    expected = residuals.T @ residuals / 400 + chosen(best)["precision_penalty"] * np.outer(spread, spread) * [
        [1, -1],
        [-1, 1],
    ]
    np.testing.assert_allclose(np.linalg.inv(best.precision), expected, rtol=1e-6)


def test_results_report_and_pickle(data):
    best = hd.GeneralizedLinear.from_formula("sick ~ keep(k) + f + x*", data, family="binomial").fit_cv(
        l1_ratio=0.9, folds=3
    )
    text = " ".join(best.summary().as_text().split())
    assert all(words in text for words in ("findings()", "a little optimistic", "no candidates", "not penalised: 'k'"))
    assert not hasattr(best, "pvalues") and not hasattr(best, "precision")
    assert best.plot_cv().axes[0].lines[0].get_ydata().tolist() == best.path["cv_error"].tolist()
    copy = pickle.loads(pickle.dumps(best))
    pd.testing.assert_series_equal(copy.predict(data[["k", *best.selected[::-1]]]), best.fittedvalues)


def test_a_ridge_that_is_too_large_is_refused_or_left_out(data, monkeypatch):
    for module in tracks, validation:
        monkeypatch.setattr(module, "MAX_DENSE_SIDE", 20)
    model = hd.GeneralizedLinear(*arrays(data))
    with pytest.raises(ValueError, match="A ridge is limited to 20"):
        model.fit_cv(penalty="ridge")
    assert set(model.fit_cv(folds=2).path["l1_ratio"]) == {1, 0.1}


def test_kept_terms_that_separate_are_reported(data):
    data["sick"] |= data["f"] == "b"
    model = hd.GeneralizedLinear.from_formula("sick ~ keep(f) + x0 + x1", data, family="binomial")
    with pytest.warns(ConvergenceWarning, match="kept terms separate"):
        model.fit_cv(penalty="lasso", folds=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "mrce"}, "Unknown penalty"),
        ({"l1_ratio": 2}, "from 0 to 1"),
        ({"penalty": "lasso", "l1_ratio": 0.5}, "has no l1_ratio"),
        ({"rule": "se"}, "Did you mean '1se'"),
        ({"folds": 1}, "at least 2"),
        ({"folds": "site"}, r"pass data\['site'\]"),
        ({"folds": [0, 1]}, "2 labels for 48 rows"),
        ({"folds": np.zeros(N)}, "leaves 0 rows"),
        ({"folds": np.where(FOLDS, FOLDS, np.nan)}, "no label for 16 rows"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        hd.GeneralizedLinear(*arrays(data)).fit_cv(**options)


def test_what_cannot_be_cross_validated_names_the_way_round(data):
    (y, x), several = arrays(data), data[["y1", "y2"]]
    with pytest.raises(ValueError, match="without kinship="):
        hd.GeneralizedLinear(y, x, kinship="auto").fit_cv()
    with pytest.raises(ValueError, match='missing="drop"'):
        hd.MultivariateLinear(several.mask(np.eye(N, 2, dtype=bool)), x, missing="available").fit_cv()
    with pytest.raises(ValueError, match="every row of some outcome"):
        hd.GeneralizedLinear(np.arange(N) == 0, x, family="binomial").fit_cv()
    with pytest.raises(AttributeError, match="to MultivariateLinear"):
        hd.MultivariateRandomEffects(several, x).fit_cv()
    with pytest.raises(TypeError, match="Did you mean 'folds'"):
        hd.GeneralizedLinear(y, x).fit_cv(nfolds=3)


@pytest.mark.parametrize(("penalty", "usual"), [("scad", 3.7), ("mcp", 3)])
def test_concavity_runs_from_the_usual_penalty_to_the_lasso(data, penalty, usual):
    model = hd.GeneralizedLinear.from_formula("y1 ~ x*", data)

    def params(**options):
        return model.fit_regularized(size=5, **options).penalized_params

    pd.testing.assert_series_equal(params(penalty=penalty, concavity=usual), params(penalty=penalty))
    pd.testing.assert_series_equal(params(penalty=penalty, concavity=1e9), params(penalty="lasso"), rtol=1e-4)
    assert not params(penalty=penalty).round(3).equals(params(penalty="lasso").round(3))
    with pytest.raises(ValueError, match="must be a finite number above"):
        params(penalty=penalty, concavity=1)
    with pytest.raises(ValueError, match="applies only"):
        params(penalty="lasso", concavity=3)
