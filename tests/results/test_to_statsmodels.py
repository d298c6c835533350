"""to_statsmodels()."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from regression_cases import DATA, TIMED, N, assert_close, cases, families, fitted, glm, pair

import hdinfer as hd


def assert_same_table(exported, ours, response=None):
    for name in ("params", "bse", "pvalues"):
        own = getattr(ours, name)
        assert_close(getattr(exported, name), own[response] if response else own, name)
    assert exported.model.exog_names == ours.params.index.tolist()


@pytest.mark.parametrize(("label", "terms"), cases())
def test_kept_terms_give_what_statsmodels_fits_alone(label, terms):
    ours, reference, response = pair(label, terms)
    response = {} if label == "MNLogit" else response
    exported = ours.to_statsmodels(**response)
    assert type(exported.model) is type(reference.model)
    assert getattr(exported, "cov_type", None) == getattr(reference, "cov_type", None)
    np.testing.assert_array_equal(exported.model.exog, reference.model.exog)
    for name in ("params", "bse", "pvalues", "llf", "scale", "df_resid"):
        assert_close(getattr(exported, name), getattr(reference, name), name)
    assert_same_table(exported, ours, **response)
    assert exported.pvalue_kind == "fixed"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ keep(f + a)", {"cluster": "g", "fit": {"cov_type": "cluster"}}),
        ("count ~ keep(f + a)", {"family": "poisson", "fit": {"cov_type": "HC3"}}),
        ("share ~ keep(a)", {"family": "binomial", "weights": "trials", "fit": {"scale": "X2"}}),
        ("kind ~ keep(a)", {"family": "multinomial", "fit": {"cov_type": "HC1"}}),
        (f"{TIMED} ~ keep(f + a)", {"cluster": "g"}),
        ("y ~ keep(a + I(2 * a) + x1)", {}),
        ("y ~ keep(a + x1) + const(f)", {"model": hd.MultivariateAdditive, "df": 3}),
        ("y ~ keep(a) + const(x1)", {"model": hd.GeneralizedVaryingCoefficient, "index": "o", "df": 4}),
        (f"{TIMED} ~ keep(a)", {"model": hd.GeneralizedVaryingCoefficient, "index": "o", "df": 4}),
    ],
)
def test_sandwiches_and_splines_that_statsmodels_lacks_carry_over(formula, options):
    ours = fitted(formula, **options)
    exported = pickle.loads(pickle.dumps(ours.to_statsmodels()))
    assert_same_table(exported, ours)
    assert ours.params.index[-1] in str(exported.summary())


@pytest.mark.parametrize("random", ["(1|g)", "(1|g) + (1|h)"])
def test_random_intercepts_give_a_mixed_linear_model(random):
    ours = fitted(f"cbind(z, y) ~ keep(a + x1) + {random}", hd.MultivariateLinear, subset=DATA.s == 0)
    exported = ours.to_statsmodels(response="y")
    assert_close(exported.fe_params, ours.params["y"])
    np.testing.assert_allclose(exported.bse_fe, ours.bse["y"], rtol=1e-4)
    np.testing.assert_allclose(exported.fittedvalues, ours.fittedvalues["y"], rtol=1e-4)
    if random == "(1|g)":
        reference = sm.MixedLM.from_formula("y ~ a + x1", DATA[DATA.s == 0], groups="g").fit(gtol=1e-7)
        assert_close([*exported.fe_params, exported.llf], [*reference.fe_params, reference.llf])
        assert exported.random_effects.keys() == reference.random_effects.keys()
    else:
        assert exported.model.exog_vc.names == ["g", "h"]


def test_margins_and_influence_work_on_the_users_rows():
    exported = fitted("flag ~ keep(f + a)", family="binomial").to_statsmodels()
    reference = glm("flag", families.Binomial())("f + a")
    assert_close(exported.get_margeff(dummy=True).margeff, reference.get_margeff(dummy=True).margeff)
    pd.testing.assert_frame_equal(*(res.get_influence().summary_frame() for res in (exported, reference)), atol=1e-6)


def test_classes_keep_their_labels_and_order():
    data = DATA.assign(kind=pd.Categorical.from_codes(DATA.kind, ["low", "mid", "high"]))
    exported = fitted("kind ~ keep(f + a + x1)", data=data, family="multinomial").to_statsmodels()
    assert_close(exported.params, pair("MNLogit")[1].params)
    assert "kind=high" in str(exported.summary())


def test_selected_terms_come_with_a_warning_unless_other_rows_selected_them():
    with pytest.warns(UserWarning, match="conditional on the selection"):
        assert fitted("y ~ x*").to_statsmodels().pvalue_kind == "conditional"
    ours = fitted("y ~ x*", weights="w", fit={"inference": "split"})
    with warnings.catch_warnings(action="error"):
        exported = ours.to_statsmodels()
    half = DATA.loc[ours.resid.index]
    reference = sm.WLS.from_formula(f"y ~ {' + '.join(ours.selected)}", half, weights=half.w).fit()
    pd.testing.assert_series_equal(exported.resid, reference.resid)
    assert exported.pvalue_kind == "split"


def test_editing_the_export_leaves_the_fit_alone():
    ours = fitted("count ~ keep(a)", family="poisson", offset="o")
    model = ours.to_statsmodels().model
    for values in (model.offset, model.endog):
        values.setflags(write=True)
        values[:] = 1
    assert_close(ours.resid_deviance, glm("count", families.Poisson(), offset=DATA.o)("a").resid_deviance)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ keep(a)", {"kinship": np.eye(N) + np.kron(np.eye(20), np.ones((6, 6)))}, "a kinship"),
        ("y ~ keep(a)", {"model": hd.MultivariateAdditive}, "penalised curves.*df="),
        ("flag ~ keep(a) + (1|g)", {"family": "binomial"}, "this family.*cluster"),
        ("y ~ keep(a) + (1|g)", {"weights": "w"}, "weights or an offset"),
        ("kind ~ keep(a)", {"family": "multinomial", "weights": "w"}, "weighted classes"),
        (f"{TIMED} ~ keep(a)", {"weights": "w"}, "weighted censored"),
        (f"{TIMED} ~ x*", {"fit": {"size": 0}}, "no coefficients"),
        ("flag ~ keep(a)", {"family": "binomial", "data": DATA.assign(flag=DATA.a > 2)}, "separation"),
        ("cbind(y, z) ~ keep(a)", {"model": hd.MultivariateLinear}, "Pass response="),
        ("y ~ keep(a + x1)", {"data": DATA.assign(a=1e12 * DATA.a, x1=1e-12 * DATA.x1)}, "rescale"),
        ("count ~ keep(a)", {"data": DATA.assign(a=DATA.a + 1e7), "family": "poisson"}, "centre"),
    ],
)
def test_what_statsmodels_cannot_fit_is_refused(formula, options, message):
    res = fitted(formula, **options)
    with pytest.raises(ValueError, match=message):
        res.to_statsmodels()
