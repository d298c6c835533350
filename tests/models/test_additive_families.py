"""The additive model of one response under a family, weights or an offset."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import hdinfer as hd

build = hd.MultivariateAdditive.from_formula
#: A response, its options here, and those in statsmodels.
KINDS = {
    "binary": ({"family": "binomial"}, lambda data: {"family": families.Binomial()}),
    "count": (
        {"family": "poisson", "exposure": "w"},
        lambda data: {"family": families.Poisson(), "exposure": data.w.to_numpy()},
    ),
    "number": ({"weights": "w"}, lambda data: {"var_weights": data.w.to_numpy()}),
}


@pytest.fixture(scope="module")
def data():
    """No line sees x0, whose effect is even."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (300, 12))).add_prefix("x")
    data = data.assign(x1=rng.integers(0, 2, 300), w=rng.uniform(0.3, 3, 300), g=np.arange(300) // 5)
    eta = 5 * data.x0**2 + 2 * data.x1 - 2.7
    return data.assign(
        binary=rng.binomial(1, special.expit(eta)),
        count=rng.poisson(data.w * np.exp(eta / 2)),
        number=eta + rng.standard_normal(300) / np.sqrt(data.w),
    )


def spline(x):
    return np.asarray(patsy.cr(x, df=4))


def theirs(kind, data, *columns):
    return GLM(data[kind], np.column_stack(columns), **KINDS[kind][1](data)).fit()


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_finds_a_curve_and_refits_it_as_statsmodels_does(kind, data):
    res = build(f"{kind} ~ x*", data, df=3, **KINDS[kind][0]).fit()
    assert sorted(res.selected) == sorted(res.findings().index) == ["x0", "x1"]
    expected = theirs(kind, data, data.x1, spline(data.x0))
    np.testing.assert_allclose([res.params["x1"], res.bse["x1"]], [expected.params.iloc[0], expected.bse.iloc[0]], 1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), expected.fittedvalues, rtol=1e-4)
    line = theirs(kind, data, data.x1, data.x0, np.ones(300))
    if kind == "number":
        statistic = (line.deviance - expected.deviance) / expected.scale / 2
    else:
        statistic = line.score_test(exog_extra=spline(data.x0)[:, 1:3])[0].item()
    assert res.linearity_tests().loc["x0", "statistic"] == pytest.approx(statistic, 1e-4)


def test_a_marginal_screen_scores_each_spline_by_its_deviance(data):
    res = build("binary ~ x*", data, family="binomial").fit(method="marginal", size=2)
    drop = theirs("binary", data, np.ones(300)).deviance - theirs("binary", data, spline(data.x0)).deviance
    assert res.scores["x0"] == pytest.approx(stats.chi2.isf(stats.chi2.sf(drop, 3), 1), 1e-4)
    # Against a constant, the score statistic of a binary response is n R^2.
    fitted = spline(data.x0) @ np.linalg.lstsq(spline(data.x0), data.binary, rcond=None)[0]
    weaker = min(drop, 300 * fitted.var() / data.binary.var(ddof=0))
    assert res.marginal_tests().loc["x0", "pvalue"] == pytest.approx(stats.chi2.sf(weaker, 3), rel=1e-4, abs=0)


def test_strict_charges_a_candidate_for_the_columns_that_it_fills(data):
    options = {"data": data.assign(x2=data.x2 > 0), "family": "binomial"}
    curves, lines = (
        build("binary ~ x1 + x2", **options),
        hd.GeneralizedLinear.from_formula("binary ~ x1 + x2", **options),
    )
    np.testing.assert_allclose(curves.fit().path["strict"], lines.fit().path["strict"], atol=1e-4)


def test_the_penalised_curve_is_on_the_scale_of_the_link(data):
    res = build("binary ~ x*", data, family="binomial").fit(inference="selective")
    band = res.conf_band("x0", at=[-0.9, 0, 0.9])
    truth = 5 * (band.index**2 - np.mean(data.x0**2))
    assert ((band["lower"] < truth) & (truth < band["upper"])).all()
    assert band["upper"][0] < 0 < band["lower"][0.9]
    assert "Binomial, logit" in res.summary().as_text()
    assert isinstance(res.family, families.Binomial)


def test_halves_search_under_the_family(data):
    res = build("count ~ x*", data, **KINDS["count"][0]).fit()
    assert res.multisplit(2, size=2).query("pvalue < 0.05").index.tolist() == ["x0", "x1"]
    assert res.stability(2, size=2).query("frequency == 1").index.tolist() == ["x0", "x1"]


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_tail_that_the_small_spline_misses_does_not_hide_effects_among_clusters():
    found = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((400, 5))
        y = rng.poisson(np.exp(1.5 * np.cos(1.5 * x[:, 0]) + 0.3 * x[:, 1]))
        model = hd.MultivariateAdditive(y, x, family="poisson", cluster=np.arange(400) // 5, df=3)
        found += len({"x1", "x2"}.intersection(model.fit().findings().index))
    assert found == 6


def test_dispersion_and_sandwiches_are_those_of_statsmodels(data):
    model = build("count ~ keep(x0 + x1)", data, df=3, **KINDS["count"][0])
    same = GLM(data["count"], np.c_[data.x1, spline(data.x0)], **KINDS["count"][1](data))
    for options in {"scale": "X2"}, {"cov_type": "HC0"}:
        assert model.fit(**options).bse["x1"] == pytest.approx(same.fit(**options).bse.iloc[0], 1e-4)


def test_a_plain_normal_family_is_least_squares(data):
    res = hd.MultivariateAdditive(data[["number", "count"]], data.filter(like="x"), family=families.Gaussian()).fit()
    pd.testing.assert_frame_equal(res.params, build("number + count ~ x*", data).fit().params)
    assert isinstance(res.family, families.Gaussian)


def test_what_does_not_go_together_is_refused(data):
    model = build("binary ~ x*", data, family="binomial", df=3)
    res = model.fit()
    for call, message in (
        (lambda: build("binary + count ~ x*", data, family="poisson"), "for one response"),
        (lambda: build("number + count ~ x*", data, weights="w"), "for one response"),
        (lambda: build("Surv(w, binary) ~ x*", data, family="cox"), "Use GeneralizedLinear"),
        (lambda: build("g ~ x*", data, family="multinomial"), "Use GeneralizedLinear"),
        (lambda: build("count ~ x*", data, family="binomial"), "count"),
        (lambda: model.fit(method="forward"), "does not go with.*'joint'"),
        (lambda: model.fit(criterion="permutation"), "does not go with.*'strict'"),
        (lambda: model.fit(alpha=0.01), "findings"),
        (lambda: build("number ~ x*", data).fit(cov_type="HC"), "need one of"),
        (res.bootstrap_recovery, "stability"),
        (res.plot_scree, "plot_path"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
