"""A formula gives what its writer meant, on the right rows and with the right levels, or says why not."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from cases import CASES, SELECTION_CASES, assert_same, make_data
from numpy.testing import assert_allclose
from scipy import stats

import hdinfer as hd
from hdinfer.data.table import Table
from hdinfer.formula.coding import factor_values
from hdinfer.formula.expansion import expand

GL = hd.GeneralizedLinear
# Rows may be dropped on purpose; any other warning that a test does not expect is a false alarm.
pytestmark = pytest.mark.filterwarnings("error:(?!Dropped):UserWarning")


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture
def data(rng):
    frame = make_data()
    return frame.assign(a=rng.normal(5, 1, 80), g=rng.choice(["north", "south", "west"], 80))


def build(case, data, terms, variables, **options):
    """Build a model from a frame in which `variables` are the caller's."""
    formula = f"{terms} ~ group" if case.is_two_sample else f"{case.responses} ~ {terms}"
    arguments = {"model": case.model, "formula": formula, "data": data, "options": case.options | options}
    return eval("model.from_formula(formula, data, **options)", {"pd": pd, "stats": stats} | variables, arguments)


def kept(data, terms, **variables):
    return build(CASES["generalized"], data, f"keep({terms})", variables).fit()


def assert_fits(res, data, *columns):
    """The coefficients are those of least squares on the columns."""
    matrix = np.column_stack([np.ones(len(data)), *columns]).astype(float)
    scale = np.abs(matrix).max(axis=0)
    assert_allclose(res.params, np.linalg.lstsq(matrix / scale, data.y1)[0] / scale, rtol=1e-7)


def test_the_callers_series_is_matched_by_label(case, data):
    shuffled = data.sort_values("u")
    shuffled.loc[5, "x3"] = np.nan
    options = {"subset": shuffled.x4 > -8}
    with pytest.warns(UserWarning, match="Dropped 1"):
        ours = build(case, shuffled, "I(dose) + I(x3 * d['x4']) + x2", {"dose": data.x1, "d": data}, **options)
        expected = case.from_formula(shuffled.assign(w=shuffled.x3 * shuffled.x4), "x1 + w + x2", **options)
    assert_same(ours.fit(), expected.fit(), names=False)


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I(d.a)", lambda t: t.a),
        ("np.log(d['a'])", lambda t: np.log(t.a)),
        ("np.where(dose > 5, 1, 0)", lambda t: t.a > 5),
        ("stats.rankdata(dose)", lambda t: t.a.rank()),
        ("center(dose)", lambda t: t.a - t.a.mean()),
        ("x1.where(x2 > 0, dose)", lambda t: t.x1.where(t.x2 > 0, t.a)),
        ("I(d[['a', 'u']])", lambda t: t[["a", "u"]]),
        ("C(d.g)", lambda t: pd.get_dummies(t.g, drop_first=True)),
        ("I(g.map(d.groupby('g').a.mean()) * dose)", lambda t: t.groupby("g").a.transform("mean") * t.a),
        ("np.interp(a, dose.sort_values(), d.u.sort_values())", lambda t: np.sort(t.u)[t.a.rank().astype(int) - 1]),
    ],
)
def test_the_callers_values_in_any_code(data, term, right):
    shuffled = data.sort_values("u")
    res = kept(shuffled, term, d=data, dose=data.a)
    assert_fits(res, shuffled, right(shuffled))
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues.sort_index())


def test_a_series_without_matching_labels(data):
    named = data.set_axis([f"s{i}" for i in range(80)])
    with pytest.warns(UserWarning, match="by position"):
        assert_fits(kept(named, "I(dose)", dose=data.a), data, data.a)
    assert_fits(kept(named, "I(dose.to_numpy())", dose=data.a), data, data.a)
    with pytest.raises(ValueError, match="index"):
        kept(named, "I(dose)", dose=data.a.rename("t{}".format))
    with pytest.warns(UserWarning, match="Dropped 1"):
        assert_fits(kept(data, "I(x1 * dose)", dose=data.a[:0:-1]), data[1:], (data.x1 * data.a)[1:])


@pytest.mark.parametrize("name", SELECTION_CASES)
@pytest.mark.parametrize("store", [pd.Series.copy, np.array, list])
def test_the_callers_values_serve_only_their_own_rows(name, store, data):
    dose = store(data.a)
    res = build(CASES[name], data, "keep(I(x1 * dose)) + x2", {"dose": dose}).fit(size=1)
    dose[0] = 99.0
    assert_allclose(res.predict(data[::-3]), res.fittedvalues[::-3])
    for other in (data[::-1].reset_index(drop=True), data[5:8].reset_index(drop=True)):
        with pytest.raises(ValueError, match="dose is not a column"):
            res.predict(other)


def test_a_dict_of_series_is_matched_by_label(data):
    with pytest.warns(UserWarning, match="by index label, not by position"):
        assert_fits(kept({"y1": data.y1, "a": data.a[::-1]}, "a"), data, data.a)
    with pytest.raises(ValueError, match="indexes.*'u'"):
        kept({"y1": data.y1[::-1], "a": data.a, "u": data.u[::-1].to_numpy()}, "a + u")


def test_later_edits_do_not_reach_the_model(case, data):
    frame = pd.DataFrame(data.drop(columns="g").to_numpy().copy(), columns=data.columns[:-1])
    model = case.from_formula(frame)
    before = pickle.dumps(model.fit())
    frame.iloc[:40] *= -2
    assert_same(model.fit(), pickle.loads(before), rtol=0)


def _arrow(frame):
    return pa.table(frame)


def _polars(frame):
    levels = frame.s.cat.categories.tolist()
    return pl.DataFrame(frame.to_dict("list")).with_columns(pl.col("s").cast(pl.Enum(levels)))


CONTAINERS = {
    "pandas": lambda frame: frame,
    "arrow": _arrow,
    "arrow dtypes": lambda frame: _arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": _polars,
    "dict of polars": lambda frame: _polars(frame).to_dict(),
    "dict of arrow": lambda frame: dict(zip(frame, _arrow(frame).columns, strict=True)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_declared_order_holds_and_unused_levels_change_nothing(data, container):
    is_case = data.group == 1
    status = pd.Categorical(np.where(is_case, "case", "control"), ["unused", "control", "case"])
    table = CONTAINERS[container](data.assign(s=status))
    for term in ("s", "C(s)"):
        assert_fits(kept(table, term), data, is_case)
        assert GL.from_formula(f"{term} ~ keep(x1)", table, family="binomial").fit().params["x1"] > 0
    difference = hd.TwoSampleMean.from_formula("x* ~ s", table).fit().mean_diff["x1"]
    assert_allclose(difference, data.x1[~is_case].mean() - data.x1[is_case].mean())


def test_an_arrow_dictionary_says_which_order_was_guessed(data):
    codes = pa.array(data.group, pa.int32())
    for rows, reading, event in ((data, "sorted", 0), (data[::-1], "taken in that order", 1)):
        column = pa.DictionaryArray.from_arrays(codes.take(rows.index.to_numpy()), ["b", "a"])
        with pytest.warns(UserWarning, match=f"'b', 'a'.*{reading}"):
            assert_fits(kept({"y1": rows.y1, "s": column}, "s"), rows, rows.group == event)
        with pytest.warns(UserWarning, match=reading):
            assert_fits(GL(rows.y1, rows[["x1"]], keep=column).fit(size=0), rows, rows.group == event)
    for levels, ordered in ((["a", "b"], False), (["b", "a"], True)):
        column = pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)
        assert_fits(kept({"y1": data.y1, "s": column}, "s"), data, data.group)


@pytest.mark.parametrize("contrast", ["Treatment", "Treatment('west')", "Sum", "Helmert", "Diff", "Poly"])
def test_unused_levels_change_no_contrast(data, contrast):
    levels = ["east", "north", "south", "up", "west", "zone"]
    expected = kept(data, f"C(g, {contrast})").params
    assert_allclose(kept(data.assign(g=pd.Categorical(data.g, levels)), f"C(g, {contrast})").params, expected)
    assert_allclose(kept(data, f"C(g, {contrast}, levels={levels})").params, expected)


def test_a_group_as_a_category():
    table = Table(pd.DataFrame({"y": range(4), "g": ["a", "b", None, "a"]}, index=[7, 5, 3, 1]))
    for term, levels in (("g", ["a", "b"]), ("C(g, levels=['z', 'b', 'a'])", ["b", "a"])):
        ((factor,),) = expand(f"y ~ {term}", table.names, (), {}).candidates
        values = factor_values(factor, table)
        assert values.cat.categories.tolist() == levels
        assert values.astype(object).fillna("gap").to_dict() == dict(enumerate(["a", "b", "gap", "a"]))


@pytest.mark.parametrize("slip", ["North", "north.", "\uff4eorth", "north\u200b"])
def test_lookalike_levels_warn_and_stay_apart(data, slip):
    data.loc[:3, "g"] = slip
    for term in ("g", "C(g)"):
        with pytest.warns(UserWarning, match="g.*differ only") as caught:
            assert len(kept(data, term).params) == 4
        assert all(repr(level) in str(caught[0].message) for level in ("north", slip))
    pair = data.assign(g=np.where(data.group, "north", slip))
    with pytest.warns(UserWarning, match="differ only"):
        hd.TwoSampleMean.from_formula("x* ~ g", pair)
    with pytest.warns(UserWarning, match="differ only"):
        GL.from_formula("g ~ x*", pair, family="binomial")


@pytest.mark.parametrize("name", SELECTION_CASES)
def test_statistics_are_remembered(name, data):
    data.loc[1, "x3"] = np.nan
    terms = "keep(I(a - a.mean()) + I(x1 / np.max(x1)) + I(x2 > x2.median()) + x3.fillna(x3.mean()))"
    res = pickle.loads(pickle.dumps(CASES[name].from_formula(data, terms).fit()))
    for rows in (slice(3), slice(1, 2)):
        assert_allclose(res.predict(data[rows]), res.fittedvalues[rows])


def test_category_codes_are_the_fitted_ones(data):
    res = kept(data.astype({"g": "category"}), "I(g.cat.codes)")
    west = data.g == "west"
    assert_allclose(res.predict(data[west].astype({"g": "category"})), res.fittedvalues[west])


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    "term",
    [
        *("a.rank()", "pd.qcut(a, 3)", "pd.cut(a, 3)", "a.shift()", "a.cumsum()", "a.cummax()", "stats.zscore(a)"),
        *("above(a)", "a.groupby(g).transform('mean')", "a.rolling(3).mean()"),
    ],
)
def test_terms_that_need_other_rows_fit_but_do_not_predict(data, term):
    res = kept(data, term, above=lambda values: values > values.median())
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)
    for rows in (data[:1], data[:40], data.assign(a=data.a + 1, g="west")):
        with pytest.raises(ValueError, match=r"center\(\) or standardize\(\)"):
            res.predict(rows)


def test_dependence_that_only_new_rows_reveal(data):
    res = kept(data, "capped(a)", capped=lambda values: values.where(values < 100, values.min()))
    assert_allclose(res.predict(data[:3]), res.fittedvalues[:3])
    with pytest.raises(ValueError, match="rows beside it"):
        res.predict({"a": [5.0, 200.0]})


@pytest.mark.parametrize(
    "formula",
    [
        *("np.log(d['a']) ~ .", "I(d.a) ~ .", "I(d.a.to_numpy()) ~ .", "I(logged) ~ .", "C(d.a > 5) ~ ."),
        *("a ~ I(d.a)", "a ~ np.log(a)", "a ~ x1 + a:x1", "np.log(a) ~ a", "a ~ keep(np.log(Q('a')))"),
    ],
)
def test_the_response_is_no_candidate(data, formula):
    d, logged = data, np.log(data.a)  # noqa: F841
    with pytest.raises(ValueError, match="response"):
        GL.from_formula(formula, data.sort_values("x1") if "numpy" not in formula else data)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_baselines_and_lags_are_candidates(data):
    d = data  # noqa: F841
    for formula in ("I(y1 - a) ~ a", "I(d.y1 - d.a) ~ a", "a ~ a.shift()", "np.log(d.a) ~ x1", "I(y1 - a) ~ I(d.a)"):
        assert GL.from_formula(formula, data).exog_names == [formula.split("~ ")[1]]


@pytest.mark.parametrize("term", ["I(k**3)", "I(k * k * k)", "np.power(k, 3)", "I(reads**3)", "I(k.pow(3))"])
def test_integers_do_not_overflow(data, rng, term):
    data["k"] = rng.integers(10**6, 10**8, 80)
    assert_fits(kept(data, term, reads=data.k), data, data.k.astype(float) ** 3)


def test_integers_stay_integers_where_it_matters(data):
    data["k"] = data.x1.astype(int)
    assert kept(data, "C(k % 2)").params.index[1] == "C(k % 2)[T.1]"
    assert_fits(kept(data, "I(k.astype(str) == '1')"), data, data.k == 1)
    assert_fits(kept(data, "I((x1 > 0) ^ (x2 > 0))"), data, (data.x1 > 0) != (data.x2 > 0))
    res = kept(data, "I(k**3)")
    assert_allclose(res.predict({"k": [10**8]}), res.params @ [1, 1e24])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x1^2)", r"\*\*"),
        ("np.log(a^2)", r"\*\*"),
        ("(x1 + x2)^2", r"\*\*"),
        ("x1-x2 + x3", "`x1-x2`"),
        ("HLA-A", "`HLA-A`"),
        ("x* - C(x3)", "removes nothing.*'x3'"),
        ("x* + C(g) - g", r"removes nothing.*'C\(g\)'"),
        ("poly(a, 2)", r"I\(x\*\*2\)"),
        ("offset(log(a))", "offset="),
        ("factor(g)", r"C\(x\)"),
        ("as.factor(g)", r"C\(x\)"),
        ("ns(a)", r"bs\("),
        ("x1 %in% g", "a:b"),
        ("I(g %in% c('west'))", "isin"),
        (". - y* - g", "'Unnamed: 0.1'"),
    ],
)
def test_misreadings_are_refused(case, data, terms, message):
    data = data.assign(**{"x1-x2": data.a, "x1/x2": data.u, "HLA-A": data.a, "Unnamed: 0.1": range(80)})
    with pytest.raises(ValueError, match=message):
        case.from_formula(data, terms)


def test_what_may_be_meant_gets_a_warning_or_passes(data):
    data["x1:x2"] = data["a-u"] = data.a
    for terms, message in (("x1:x2", "`x1:x2`"), ("I(a-u)", "`a-u`"), ("x1 - x2", "removes nothing")):
        with pytest.warns(UserWarning, match=message):
            GL.from_formula(f"y1 ~ {terms}", data)
    for terms in (". - y1", "keep(x3) + x* - x3", "keep(C(g)) + . - g", "a + u - u", ". - y*"):
        assert "y1" not in GL.from_formula(f"y1 ~ {terms}", data).exog_names


@pytest.mark.parametrize("terms", ["keep(0 + g)", "keep(g - 1)", "const(0 + g)", "keep(0 + g) - 1"])
def test_no_intercept_inside_keep(data, terms):
    assert_allclose(GL.from_formula(f"y1 ~ {terms}", data).fit().params, data.groupby("g").y1.mean())


@pytest.mark.parametrize("dtype", ["float64", "Float64", "double[pyarrow]", "object"])
@pytest.mark.parametrize("term", ["I(a.fillna(0))", "np.where(a.isna(), 0, a)", "np.nan_to_num(a)", "a.fillna(z)"])
def test_filled_gaps_keep_their_rows(data, term, dtype):
    data.loc[:9, "a"] = np.nan
    table = data.assign(z=[0.0] * 70 + [np.nan] * 10).astype({"a": dtype})
    res = kept(table, term)
    assert_fits(res, data, data.a.fillna(0))
    assert_allclose(res.predict(table[:1]), res.fittedvalues[:1])


@pytest.mark.parametrize(
    "term",
    [
        *("I(a > 5)", "np.where(a > 5, 1, 0)", "I(u.fillna(0) * (a > 5))", "C(a > 5)", "C(k)", "I(dose > 5)"),
        *("C(k, levels=[0, 1, np.nan])", "C(pd.cut(a.fillna(-1), [0, 5, 99]))", "C(k.fillna(2).map({0: 'p', 1: 'q'}))"),
    ],
)
def test_other_gaps_stay_gaps(data, term):
    data.loc[:9, "a"] = np.nan
    data["k"] = pd.arrays.ArrowExtensionArray(pa.array(np.where(data.a.isna(), np.nan, data.group)))
    with pytest.warns(UserWarning, match="Dropped 10 of 80"):
        res = kept(data, term, dose=data.a)
    assert len(res.params) == 2
    assert res.predict(data[8:12]).isna().tolist() == [True, True, False, False]


@pytest.mark.parametrize("typed", ["(0.293)", "0.293-", "\uff15.\uff12", "5 mg", "<0.1", "\u22640.1", "\u00bd", "<LOD"])
def test_no_remedy_throws_a_number_away(case, data, typed):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="'x2'") as error:
        case.from_formula(data.assign(x2=[typed, *data.x2[1:].astype(str)]))
    assert repr(typed) in str(error.value)
    assert "na_values" not in str(error.value)


def test_row_numbers_that_are_matched_as_labels_get_a_warning(data):
    shuffled, filtered = data.sort_values("u"), data[data.u > 0.3]
    for table, dose in ((shuffled, pd.Series(shuffled.a.to_numpy())), (filtered.reset_index(drop=True), data.a)):
        with pytest.warns(UserWarning, match=r"dose.*by index label, not by position.*to_numpy\(\)"):
            assert_fits(kept(table, "I(dose)", dose=dose), table, dose.loc[table.index])
    dose = data.a.rename("dose")
    assert_fits(kept(filtered, "I(dose)", dose=dose), filtered, filtered.a)
    res = build(CASES["generalized"], data, "keep(I(dose))", {"dose": dose}, subset=data.index < 50).fit()
    assert_fits(res, data[:50], dose[:50])
    with pytest.warns(UserWarning, match="not by position"):
        build(CASES["generalized"], shuffled, "keep(I(dose))", {"dose": dose}, subset=shuffled.u > 0.3)


def test_new_subjects_do_not_inherit_by_their_labels(data):
    labels = [f"s{i}" for i in range(80)]
    fitted, others = data.set_axis(labels), make_data(seed=1).set_axis(labels)
    res = kept(fitted[:60], "I(x1 * dose)", dose=fitted.a)
    for new in (others[:60], others[5:9], others[50:]):
        with pytest.raises(ValueError, match="dose is not a column"):
            res.predict(new)
    intercept, slope = res.params
    for new in (fitted[50:], fitted[60:], fitted.assign(x1=2.0)):
        assert_allclose(res.predict(new), intercept + slope * new.x1 * new.a)
    with pytest.warns(UserWarning, match="taken to be the fitted ones"):
        assert_allclose(res.predict(fitted[["x1"]] + 1), intercept + slope * (fitted.x1 + 1) * fitted.a)


@pytest.mark.parametrize("term", ["I(dx)", "np.abs(dx)", "I(dx * 1)", "I(cube.sel(gene='a'))", "I(u * dx / u)"])
def test_the_callers_data_array_is_matched_by_label(data, term):
    data = data.set_axis([f"s{i}" for i in range(80)])
    cube = xr.DataArray(data[["a", "u"]].to_numpy(), {"sample": list(data.index), "gene": ["a", "u"]})
    shuffled = data.sort_values("u")
    assert_fits(kept(shuffled, term, dx=cube[:, 0], cube=cube), shuffled, shuffled.a)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("term", ["times(x1)", "np.where(u > -1, times(x1), 0)", "plain(x1 * a)"])
@pytest.mark.parametrize("rows", ["same", "shuffled", "filtered", "gap"])
def test_a_function_that_reads_a_frame_gets_labelled_rows(data, term, rows):
    d = data.set_axis([f"s{i}" for i in range(80)]).sort_values("x3")
    gap = d.assign(x1=d.x1.mask(d.index == "s4"))
    table = {"same": d, "shuffled": d.sort_values("u"), "filtered": d[d.u > 0.3], "gap": gap}[rows]
    res = kept(table, term, times=lambda x: x * d.a, plain=lambda x: pd.Series(np.ones(len(x))) * x)
    table = table.dropna()
    assert_fits(res, table, table.x1 * table.a)
    assert_allclose(res.predict(table[::-3]), res.fittedvalues[::-3])


def test_a_function_that_reads_a_frame_of_numbered_rows(data):
    d = data.sort_values("u")
    res = kept(d, "times(x1)", times=lambda x: x * d.a)
    assert_fits(res, d, d.x1 * d.a)
    with pytest.raises(ValueError, match="looks up by label"):
        res.predict(make_data(seed=1))
    with pytest.warns(UserWarning, match="not by position"):
        kept(d[:50].reset_index(drop=True), "times(x1)", times=lambda x: x * d.a)


@pytest.mark.parametrize("wrap", [lambda lazy: lazy, xr.DataArray])
def test_a_lazy_column_keeps_its_mask(data, wrap):
    lazy = da.ma.masked_equal(da.from_array(np.where(data.index < 70, data.x1, -999).astype(int), chunks=30), -999)
    with pytest.warns(UserWarning, match="Dropped 10 of 80"):
        assert_fits(kept({"y1": data.y1, "k": wrap(lazy)}, "k"), data[:70], data.x1[:70])


@pytest.mark.parametrize("term", ["I(k.astype(int)**3)", "np.power(k.astype(int), 3)", "k.astype(int).pow(3)"])
def test_integers_made_in_a_term_do_not_overflow(data, rng, term):
    data["k"] = rng.integers(10**6, 10**8, 80).astype(float)
    assert_fits(kept(data, term), data, data.k**3)


@pytest.mark.parametrize("term", ["I(k**3 * w[group])", "I(cube(k) * w[group])", "I(k**3 * w[group + 1 - 1])"])
def test_integers_do_not_overflow_beside_an_index(data, rng, term):
    data["k"], w = rng.integers(10**6, 10**8, 80), np.array([1.0, 3.0])
    assert_fits(kept(data, term, w=w, cube=lambda k: k**3), data, data.k.astype(float) ** 3 * w[data.group])


@pytest.mark.parametrize("term", ["I(G**2)", "np.square(G)", "I(G * G)", "I((G**2).to_numpy())", "G.pow(2)"])
def test_the_callers_small_integers_do_not_overflow(data, rng, term):
    counts = rng.integers(20, 120, (80, 2))
    assert_fits(kept(data, term, G=pd.DataFrame(counts.astype(np.int8))), data, counts**2)


@pytest.mark.parametrize("term", ["I(p + q)", "I((x1 > 0) + (x2 > 0))", "I(d.p + d.q)"])
def test_truth_values_add_up_to_a_count(data, term):
    data = data.assign(p=data.x1 > 0, q=data.x2 > 0)
    assert_fits(kept(data, term, d=data), data, data[["p", "q"]].sum(axis=1))
    assert kept(data, "I(p * q)").params.index[1] == "I(p * q)[T.True]"


@pytest.mark.parametrize(
    "term", ["pd.get_dummies(g, drop_first=True, dtype=float)", "I(g.astype('category').cat.codes)"]
)
def test_codes_are_predicted_where_every_level_is_present(data, term):
    res = kept(data, term)
    assert_allclose(res.predict(data[:20]), res.fittedvalues[:20])
    with pytest.raises(ValueError, match="rows beside it"):
        res.predict(data[data.g != "north"])


def test_nesting_beside_a_column_of_that_name(data):
    with pytest.warns(UserWarning, match="`a/u`"):
        assert_fits(kept(data.assign(**{"a/u": data.x1}), "a/u"), data, data.a, data.a * data.u)


def test_scores_of_an_unused_level_are_dropped(data):
    res = kept(data, "C(g, Poly([1, 2, 4, 8]), levels=['north', 'east', 'south', 'west'])")
    scores = np.array([1, 4, 8]) - 13 / 3
    assert_allclose(res.params.iloc[1], data.groupby("g").y1.mean() @ scores / np.linalg.norm(scores))


def test_a_trailing_sign_makes_another_level(data):
    table = data.assign(g=data.g.map({"north": "ER", "south": "ER+", "west": "ER-"}))
    assert_fits(kept(table, "g"), data, data.g == "south", data.g == "west")
