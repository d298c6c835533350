"""What the tests of means take as input, what they refuse, and what their results must not depend on."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

import hdinfer as hd
from hdinfer.data import sources
from hdinfer.design import candidates

X = [f"x{j}" for j in range(1, 13)]


def make_table(seed=0, n=24):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.integers(-9, 10, (n, 12)).astype(float), [f"s{i}" for i in range(n)], X)
    rows = np.arange(n)
    return table.assign(half=rows // (n // 2), third=rows % 3, pair=rows % (n // 2), age=rng.random(n), cage=rows // 2)


#: From the matrix of variables and the table to the model; and the same as a formula with its options.
DESIGNS = {
    "one": (lambda x, t, **o: hd.OneSampleMean(x, 0.5, **o), hd.OneSampleMean, "1", {"value": 0.5}),
    "paired": (
        lambda x, t, **o: hd.TwoSampleMean(x[:12], x[12:], paired=True, **o),
        hd.TwoSampleMean,
        "half",
        {"pairs": "pair"},
    ),
    "adjusted": (
        lambda x, t, **o: hd.TwoSampleMean(x[:12], x[12:], keep=t["age"], cluster=t["cage"], **o),
        hd.TwoSampleMean,
        "half + keep(age)",
        {"cluster": "cage"},
    ),
    "several": (
        lambda x, t, **o: hd.KSampleMean(x, t["third"], keep=t[["age"]], **o),
        hd.KSampleMean,
        "third + keep(age)",
        {},
    ),
}


def from_formula(design, table, **options):
    _, model, right, own = DESIGNS[design]
    return model.from_formula(f"x* ~ {right}", table, **own | options)


def numbers(model):
    res = model.fit(n_resamples=99)
    return np.r_[res.pvalue, *res.components.to_numpy(), *res.variable_tests().to_numpy(), *res.conf_int().to_numpy()]


def assert_same(first, second):
    assert_allclose(numbers(first), numbers(second), rtol=1e-7, atol=1e-9)


def mapped(x, path):
    np.memmap(path / "x", np.int8, "w+", shape=x.shape)[:] = x
    return np.memmap(path / "x", np.int8, "r", shape=x.shape)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_container_gives_the_formulas_result(design, tmp_path, monkeypatch):
    table = make_table()
    expected, x = numbers(from_formula(design, table)), table[X].to_numpy()
    for module in (candidates, sources):
        monkeypatch.setattr(module, "block_width", lambda n_rows: 5)
    labelled = xr.DataArray(x, {"sample": table.index.to_numpy(), "gene": X})
    for matrix in (x, mapped(x, tmp_path), sparse.csr_array(x), da.from_array(x, chunks=(12, 7)), np.ma.array(x)):
        assert_allclose(numbers(DESIGNS[design][0](matrix, table)), expected, rtol=1e-7, atol=1e-9)
    if design != "paired":
        assert_allclose(numbers(DESIGNS[design][0](labelled, table)), expected, rtol=1e-7, atol=1e-9)
    assert_allclose(numbers(from_formula(design, pl.DataFrame(table.to_dict("list")))), expected)


@pytest.mark.parametrize("design", DESIGNS)
def test_results_print_plot_pickle_and_compare(design):
    model = from_formula(design, make_table())
    res = pickle.loads(pickle.dumps(model.fit(n_resamples=99)))
    assert f"{type(model).__name__} results" in str(res.summary())
    assert len(res.plot_difference(3).axes[0].get_yticklabels()) == 3
    assert res.plot_null().axes[0].get_title() == "Null distribution"
    assert res.precision_params["se"].notna().all()
    assert model.compare(n_resamples=99).loc["adaptive", "pvalue"] == res.pvalue


@settings(max_examples=8)
@given(st.sampled_from(list(DESIGNS)), st.integers(0, 1000))
def test_statistics_ignore_the_order_of_rows_the_units_and_the_covariates_effect(design, seed):
    table, rng = make_table(seed), np.random.default_rng(seed)
    changed, units = table.copy(), 10.0 ** rng.integers(-6, 6, 12)
    if design in ("adjusted", "several"):
        changed[X] += np.outer(table["age"], rng.normal(0, 20, 12)) + 7
    changed[X] *= units
    options = {"value": 0.5 * units} if design == "one" else {}
    first = from_formula(design, table).fit(n_resamples=9)
    second = from_formula(design, changed.sample(frac=1, random_state=seed), **options).fit(n_resamples=9)
    assert_allclose(first.components["statistic"], second.components["statistic"], rtol=1e-6)
    assert_allclose(first.variable_tests()["pvalue"], second.variable_tests()["pvalue"], rtol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1, 4]), st.booleans())
def test_a_pvalue_called_exact_depends_on_neither_the_seed_nor_the_order(seed, spread, paired):
    rng = np.random.default_rng(seed)
    x, order = rng.exponential(size=(2, 5, 30)) * [[[1]], [[spread]]], rng.permutation(5)
    first, second = (hd.TwoSampleMean(*rows, paired=paired).fit(rng=k) for k, rows in enumerate((x, x[:, order])))
    assert "is exact" in str(first.summary()) or not paired
    if "is exact" in str(first.summary()):
        assert first.pvalue == second.pvalue


def test_random_flips_end_the_claim_to_be_exact(rng):
    x1, x2 = rng.standard_normal((2, 5, 200))
    assert "is exact" not in str(hd.TwoSampleMean(x1, 4 * x2).fit().summary())
    assert "is exact" in str(hd.TwoSampleMean(x1, 4 * x2).fit(equal_cov=True).summary())


def test_pairs_are_matched_by_label_and_errors_name_them():
    data = hd.datasets.load_head_neck().iloc[:, :40]
    normal, tumor = (data[data["tissue"] == t].set_index("patient").drop(columns="tissue") for t in ("normal", "tumor"))
    model, last = hd.TwoSampleMean.from_formula(". ~ tissue", data, pairs="patient"), normal.index.tolist()[-1]
    assert_allclose(model.fit().variable_tests()["pvalue"], stats.ttest_rel(normal, tumor.loc[normal.index]).pvalue)
    assert_same(hd.TwoSampleMean(normal, tumor[::-1], paired=True), model)
    assert_same(hd.TwoSampleMean.from_formula(". ~ tissue", data, pairs=data["patient"]), model)
    with pytest.raises(ValueError, match=f"Unmatched pairs: {last!r} .* only in x1"):
        hd.TwoSampleMean(normal, tumor.drop(last), paired=True)
    row = data.index[(data["patient"] == last) & (data["tissue"] == "normal")]
    for broken, message in (
        (data.drop(row), f"Unmatched pairs: {last!r} .* only in tissue=tumor"),
        (pd.concat([data, data.loc[row]]), f"Repeated pairs: {last!r} .* tissue=normal"),
        (data.assign(patient=data["patient"].mask(data.index == 3)), "lack their pair or their tissue: 3"),
    ):
        with pytest.raises(ValueError, match=message):
            hd.TwoSampleMean.from_formula("probe_* ~ tissue", broken, pairs="patient")
    with pytest.raises(ValueError, match="x1 has 22 rows but x2 has 21"):
        hd.TwoSampleMean(normal.to_numpy(), tumor.to_numpy()[1:], paired=True)
    with pytest.warns(UserWarning, match="matched by position"):
        hd.TwoSampleMean(normal, tumor.set_axis(range(100, 122)), paired=True)


def test_pairs_adjust_for_what_changes_within_them():
    table = make_table()
    res = hd.TwoSampleMean.from_formula("x* ~ half + keep(age, C(pair))", table, pairs="pair").fit(equal_cov=True)
    dummies = hd.TwoSampleMean.from_formula("x* ~ half + keep(age, C(pair))", table).fit(equal_cov=True)
    assert_allclose(res.variable_tests()["pvalue"], dummies.variable_tests()["pvalue"])


def test_covariates_and_clusters_can_be_named_split_stacked_or_nested():
    table = make_table()
    expected, (a, b) = from_formula("adjusted", table), (table[[*X, "age", "cage"]][k : k + 12] for k in (0, 12))
    words = [f"cage {99 - cage}" for cage in table["cage"]]
    for model in (
        hd.TwoSampleMean(a, b.iloc[:, ::-1], keep="age", cluster="cage"),
        hd.TwoSampleMean(a[X], b[X], keep=(a["age"], b["age"]), cluster=words),
        hd.TwoSampleMean(a[X], b[X], keep=table["age"][::-1], cluster=table["cage"][::-1]),
        hd.TwoSampleMean(a.to_numpy(), b.to_numpy(), keep=["age"], cluster="cage", exog_names=a.columns),
        from_formula("adjusted", table.assign(mouse=range(24)), cluster=["mouse", "cage"]),
    ):
        assert_same(model, expected)
    assert_same(hd.KSampleMean(table[[*X, "age", "third"]], "third", keep="age"), from_formula("several", table))


def test_values_are_matched_by_name_and_levels_keep_their_order():
    table, value = make_table(), pd.Series(np.arange(12.0), X)
    for given_value in (value[::-1], value[::-1].to_dict()):
        assert_allclose(hd.OneSampleMean(table[X], given_value).fit().mean_diff, table[X].mean() - value)
    dose = pd.Categorical.from_codes(table["third"], ["low", "mid", "high", "unused"])
    means = table[X].groupby(dose, observed=True).mean()
    res = hd.KSampleMean(table[X], dose).fit()
    assert res.mean_diff.columns.tolist() == ["low - mid", "low - high", "mid - high"]
    assert_allclose(res.mean_diff["mid - high"], means.loc["mid"] - means.loc["high"])
    res = hd.KSampleMean.from_formula("x* ~ dose", table.assign(dose=dose), groups=["high", "low"]).fit()
    assert_allclose(res.mean_diff["high - low"], means.loc["high"] - means.loc["low"], atol=1e-12)


@pytest.mark.parametrize(("design", "column"), [("one", "x3"), ("adjusted", "cage"), ("several", "third")])
def test_a_gap_costs_its_row(design, column):
    table = make_table().astype(float)
    gappy = table.assign(**{column: table[column].mask(table.index == "s4")})
    with pytest.warns(UserWarning, match="Dropped 1 of 24"):
        assert_same(from_formula(design, gappy), from_formula(design, table.drop("s4")))
    with pytest.raises(ValueError, match="missing values"):
        from_formula(design, gappy, missing="raise")


def test_a_gap_costs_its_pair_or_is_imputed_as_no_difference():
    table = make_table()
    gappy, filled = table.copy(), table.copy()
    gappy.loc["s4", "x3"], filled.loc["s4", "x3"] = np.nan, table.loc["s16", "x3"]
    with pytest.warns(UserWarning, match="Dropped 1 of 12"):
        assert_same(from_formula("paired", gappy), from_formula("paired", table.drop(["s4", "s16"])))
    with pytest.warns(UserWarning, match="toward zero"):
        assert_same(from_formula("paired", gappy, missing="impute"), from_formula("paired", filled))


def test_constants_and_variables_that_covariates_explain_are_no_findings():
    table = make_table().assign(x2=3.0, x5=lambda t: 2 * t["age"] + 1)
    with pytest.warns(UserWarning, match="Set aside 1"):
        res = from_formula("several", table).fit()
    assert res.variable_tests().loc["x5", ["pvalue", "pvalue_maxt"]].min() > 0.99
    assert res.pvalue > 0.05
    assert "x2" not in res.conf_int().index


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ third", t), "KSampleMean"),
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ half + age", t), r"keep\(age\)"),
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ half + keep(C(cage))", t), "determine the groups"),
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ half", t, cluster=t["half"]), "single cluster"),
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ half", t, cluster=["cage", "third"]), "crossed"),
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ half", t, cluster="cgae"), "'cage'"),
        (lambda t: hd.TwoSampleMean.from_formula("x* ~ half", t, pairs="pair", cluster="cage"), "same cluster"),
        (lambda t: hd.TwoSampleMean(t[X][:12], t[X][12:], keep=np.ones(12)), "keep has 12 rows"),
        (lambda t: hd.OneSampleMean.from_formula("x* ~ half", t), "TwoSampleMean"),
        (lambda t: hd.OneSampleMean(t[X], [1, 2]), "each of the 12 variables"),
        (lambda t: hd.OneSampleMean(t[X][:1]), "Too few rows"),
        (lambda t: hd.KSampleMean(t[X], t["third"][1:]), "labels lacks 1 of the 24 rows of x"),
        (lambda t: hd.KSampleMean(t[X], np.zeros(24)), "OneSampleMean"),
        (lambda t: hd.KSampleMean(t[X], np.r_[9, t["third"][1:]]), "group=9"),
        (lambda t: from_formula("adjusted", t).fit(method="bs"), "no form for clusters"),
        (lambda t: from_formula("adjusted", t).fit(equal_cov=True), "clusters"),
        (lambda t: from_formula("adjusted", t).fit(method="cq").power(1.0), "independent rows"),
        (lambda t: from_formula("several", t).fit(method="hotelling"), "'manova'"),
        (lambda t: from_formula("one", t).fit().power(1.0), "'hotelling'"),
    ],
)
def test_what_cannot_be_tested_is_refused_with_the_way_round(build, message):
    with pytest.raises(ValueError, match=message):
        build(make_table())


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("p", [1, 5])
def test_tiny_samples_give_pvalues_or_reasons(rng, n, p):
    x = rng.standard_normal((3 * n, p))
    for model in (hd.OneSampleMean(x[:n]), hd.KSampleMean(x, np.arange(3 * n) % 3)):
        table = model.compare(n_resamples=19)
        assert (table["pvalue"].between(0, 1) | table["note"].str.contains("needs")).all()
        assert 0 < table.loc["adaptive", "pvalue"] <= 1


def test_a_random_intercept_in_the_formula_is_a_cluster():
    table = make_table()
    written = hd.TwoSampleMean.from_formula("x* ~ half + (1|cage)", table).fit(n_resamples=99)
    given = hd.TwoSampleMean.from_formula("x* ~ half", table, cluster="cage").fit(n_resamples=99)
    plain = hd.TwoSampleMean.from_formula("x* ~ half", table).fit(n_resamples=99)
    np.testing.assert_allclose(written.variable_tests(), given.variable_tests())
    assert not np.allclose(written.variable_tests()["pvalue"], plain.variable_tests()["pvalue"])
