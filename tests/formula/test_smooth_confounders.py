"""`s(z)` keeps a natural spline of z, and `(u|g)` is `(1|g)` where u is the index."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from cases import CASES, SELECTION_CASES, assert_same, make_data
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS

import hdinfer as hd

GL, VC = hd.GeneralizedLinear, hd.GeneralizedVaryingCoefficient


@pytest.fixture
def data():
    data, rng = make_data(n=100), np.random.default_rng(1)
    z = rng.uniform(20, 80, 100)
    return data.assign(z=z, y1=data.y1 + 2 * np.sin(z / 6), site=rng.choice(list("abc"), 100), g=np.arange(100) // 4)


def natural(z, df, new=None):
    """Patsy's natural spline, which spans a constant too, with knots at quantiles of the distinct values."""
    knots = np.quantile(np.unique(z), np.linspace(0, 1, df + 1))
    at = z if new is None else new
    return np.asarray(patsy.cr(at, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1]))


def fit(terms, data, **options):
    return GL.from_formula(f"y1 ~ {terms}", data, **options).fit()


def test_it_is_least_squares_beside_a_natural_spline(data):
    res, theirs = fit("keep(x1) + s(z)", data), OLS(data.y1.values, np.c_[data.x1, natural(data.z, 6)]).fit()
    assert res.params.index.tolist() == ["Intercept", "x1", *(f"s(z)[s{k}]" for k in range(1, 7))]
    np.testing.assert_allclose([res.params["x1"], res.bse["x1"]], [theirs.params[0], theirs.bse[0]])
    np.testing.assert_allclose(res.params.iloc[2:], theirs.params[2:] - theirs.params[1])
    assert res.params["Intercept"] == pytest.approx(data.y1.mean() - theirs.params[0] * data.x1.mean())
    new = pd.DataFrame({"x1": [0.0, 2.0], "z": [33.3, 61.0]})
    expected = theirs.predict(np.c_[new.x1, natural(data.z, 6, new.z)])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(new), expected)


def test_it_works_under_a_likelihood(data):
    rng = np.random.default_rng(2)
    data = data.assign(n=rng.poisson(2, 100), t=rng.exponential(size=100), event=rng.random(100) < 0.8)
    columns = np.c_[data.x1, natural(data.z, 4)]
    counts = GL.from_formula("n ~ keep(x1) + s(z, df=4)", data, family="poisson").fit()
    assert counts.params["x1"] == pytest.approx(GLM(data.n.values, columns, families.Poisson()).fit().params[0], 1e-5)
    times = GL.from_formula("Surv(t, event) ~ keep(x1) + s(z, df=4)", data).fit()
    assert times.params["x1"] == pytest.approx(PHReg(data.t, columns[:, :-1], data.event).fit().params[0], 1e-5)


@pytest.mark.parametrize("name", [*SELECTION_CASES, "ranking"])
def test_every_model_takes_it_as_a_constant_term(name, data):
    spelt_out = data.join(pd.DataFrame(natural(data.z, 6)[:, 1:]).add_prefix("b"))
    res, other = (
        CASES[name].from_formula(data, "s(z) + x*").fit(),
        CASES[name].from_formula(spelt_out, "const(b*) + x*"),
    )
    pd.testing.assert_series_equal(res.scores, other.fit().scores, rtol=1e-6)


def test_cross_validation_and_means_take_it(data):
    spelt_out = data.join(pd.DataFrame(natural(data.z, 6)[:, 1:]).add_prefix("b"))
    models = [GL.from_formula(f"y1 ~ {kept} + x1 + x2 + x3", spelt_out) for kept in ("s(z)", "keep(b*)")]
    np.testing.assert_allclose(*(one.fit_cv(penalty="ridge", folds=3).predict(spelt_out) for one in models), rtol=1e-4)
    assert_same(*(hd.TwoSampleMean.from_formula(f"y* ~ group + {k}", spelt_out).fit() for k in ("s(z)", "keep(b*)")))


def test_a_curve_of_the_confounder_leaves_no_false_finding():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((200, 20))).add_prefix("x").assign(z=rng.random(200))
    wave = 2 * np.cos(4 * np.pi * data.z)
    data = data.assign(x0=data.x0 + wave, y1=wave + data.x1 + rng.standard_normal(200))
    assert set(fit("keep(z) + .", data).findings().index) == {"x0", "x1"}
    assert fit("s(z) + .", data).refit().selected == ["x1"]


@pytest.mark.parametrize("terms", ["keep(s(z))", "const(s (z))", "s(`z`) + keep(z)", "s(z) + z", "(s(z) + s(z, ))"])
def test_spellings_of_the_same_model(terms, data):
    assert_same(fit(f"{terms} + x*", data), fit("s(z) + x*", data))


def test_wildcards_skip_its_column(data):
    data = data[["y1", "x1", "x2", "x3", "z"]].assign(z2=data.u)
    assert GL.from_formula("y1 ~ . + s(np.log(z))", data).exog_names == ["x1", "x2", "x3", "z2"]
    assert fit("keep(z*) + s(np.log(z))", data).term_tests().index.tolist() == ["z2", "s(np.log(z))"]
    assert hd.MultivariateLinear.from_formula(". ~ s(z) + x*", data).endog_names == ["y1", "z2"]


def test_it_is_the_margin_of_an_interaction(data):
    assert fit("keep(z * site) + s(z)", data).term_tests()["df"].to_dict() == {"site": 2, "z:site": 2, "s(z)": 6}


def test_its_column_may_lie_in_the_matrix(data):
    matrix = data.filter(regex="^[xz]")
    res, plain = fit("s(z) + .", data[["y1"]], candidates=matrix), fit("s(z) + x*", data)
    assert_same(res, plain)
    np.testing.assert_allclose(res.predict(data[["y1"]], candidates=matrix), plain.fittedvalues)


def test_its_size_follows_the_rows_and_the_values(data):
    def width(term, data):
        return fit(term, data).term_tests()["df"].item()

    assert [width("s(z)", pd.concat([data] * copies, ignore_index=True)) for copies in (1, 4)] == [6, 10]
    assert [width(term, data) for term in ("s(z, df=1)", "s(z, df=2 + 9)", "s(group)")] == [1, 11, 1]
    # The tenths differ by rounding alone.
    few = data.assign(z=(data.g % 4 / 10 + data.u) - data.u)
    assert few.z.nunique() > 4
    assert width("s(z, df=9)", few) == 3
    np.testing.assert_allclose(fit("s(z)", few).fittedvalues, data.y1.groupby(data.g % 4).transform("mean"))
    np.testing.assert_allclose(fit("s(z)", data.assign(z=3)).fittedvalues, data.y1.mean())


@pytest.mark.parametrize(("factor", "shift"), [(1e-14, 0), (1e14, 0), (-1, 1e6)])
def test_units_do_not_matter(factor, shift, data):
    assert_same(fit("s(z) + x*", data.assign(z=data.z * factor + shift)), fit("s(z) + x*", data), rtol=1e-6)


@pytest.mark.parametrize("column", ["z", "y1", "u", "site"])
def test_rows_with_gaps_have_no_say_in_the_knots(column, data):
    data[column] = data[column].where(data.z < 65)
    with pytest.warns(UserWarning, match="Dropped"):
        res = fit("s(z) + keep(site) + x*", data, weights="u")
    pd.testing.assert_series_equal(res.params, fit("s(z) + keep(site) + x*", data.dropna(), weights="u").params)


def test_new_rows_beyond_the_range_get_the_end_value(data):
    res = fit("s(z)", data)
    with pytest.warns(UserWarning, match="'z' lie outside the fitted range"):
        predicted = res.predict({"z": [0, 500, np.nan]})
    np.testing.assert_allclose(predicted, [*res.fittedvalues[[data.z.idxmin(), data.z.idxmax()]], np.nan])
    with pytest.raises(ValueError, match="Infinite"):
        res.predict({"z": [np.inf]})


def test_the_callers_function_and_a_column_keep_the_name(data):
    def s(values):
        return values**2

    assert GL.from_formula("y1 ~ s(z) + x1", data).exog_names == ["s(z)", "x1"]
    assert GL.from_formula("y1 ~ keep(s(z))", data).fit().params["s(z)"] == pytest.approx(
        np.polyfit(s(data.z), data.y1, 1)[0]
    )
    assert fit("keep(s) + s(z)", data.assign(s=data.u)).term_tests()["df"].to_dict() == {"s": 1, "s(z)": 6}


def test_the_callers_other_variables_do_not_hide_it(data):
    s, size = data.z, 3  # noqa: F841
    assert GL.from_formula("y1 ~ s(s, df=size)", data).fit().term_tests()["df"].to_dict() == {"s(s)": 3}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(site)", r"factor.*keep\(site\)"),
        ("s(C(group))", "factor"),
        ("s(z, u)", r"s\(a\) \+ s\(b\)"),
        ("s(z, 4)", "df=6"),
        ("s()", "one variable"),
        ("s(z, k=5)", "k - 1"),
        ("s(z, by=site)", "per level"),
        ("s(g, bs='re')", r"\(1 \| g\)"),
        ("s(z, df=0)", "whole number"),
        ("s(z, df=many)", "whole number.*many"),
        ("s(z) + s(z, df=3)", "twice"),
        ("s(zz)", "zz"),
        ("s(z):site", "must be added"),
        ("x* - s(z)", "must be added"),
        ("I(s(z))", "term of its own"),
        ("s(y1)", "both sides"),
        ("s(np.log(group))", "Infinite"),
    ],
)
def test_misuse_is_refused(terms, message, data):
    with pytest.raises(ValueError, match=message):
        GL.from_formula(f"y1 ~ {terms}", data)


def test_what_a_varying_coefficient_already_holds_is_refused(data):
    for terms, index in ("s(u)", "u"), ("s(I((u - 0.5)**2))", "u"), ("s(u)", -np.log(data.u.values)):
        with pytest.raises(ValueError, match="intercept is already that curve"):
            VC.from_formula(f"y1 ~ {terms} + x*", data, index=index)
    with pytest.raises(ValueError, match="Remove one"):
        VC.from_formula("y1 ~ s(z) + keep(z)", data, index="u")


@pytest.mark.parametrize("slope", ["u", "1 + u", "`u`+1"])
def test_a_slope_on_the_index_is_a_cluster(slope, data):
    res, plain = (VC.from_formula(f"y1 ~ keep(x1) + ({left}|g)", data, index="u", df=4).fit() for left in (slope, "1"))
    pd.testing.assert_series_equal(res.bse, plain.bse)


def test_other_slopes_are_refused(data):
    for slope in ("x1", "0 + u", "u + x1", "u - 1", " "):
        with pytest.raises(ValueError, match="Only the index, 'u'"):
            VC.from_formula(f"y1 ~ x* + ({slope}|g)", data, index="u")
    with pytest.raises(ValueError, match=r"Write \(1 \| g\).*GeneralizedVaryingCoefficient"):
        GL.from_formula("y1 ~ x* + (u|g)", data)
