"""Tests of sets of variables: their formulas, their error rates, and how sets are read."""

import gzip

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.stats.multitest import fdrcorrection

import hdinfer as hd

DESIGNS = {
    "two": lambda x: hd.TwoSampleMean(x[:10], x[10:]),
    "tiny": lambda x: hd.TwoSampleMean(x[7:10], x[10:13]),
    "kept": lambda x: hd.TwoSampleMean(x[:10], x[10:], keep=np.arange(30) % 7),
    "pairs": lambda x: hd.TwoSampleMean(x[:8], x[10:18], paired=True),
    "small, kept": lambda x: hd.TwoSampleMean(x[6:10], x[10:14], keep=np.arange(8) % 2),
    "small three": lambda x: hd.KSampleMean(x[7:16], np.arange(9) // 3),
    "few donors": lambda x: hd.TwoSampleMean(x[:10], x[10:], cluster=np.repeat(range(6), [1, 2, 7, 2, 3, 15])),
    "three": lambda x: hd.KSampleMean(x, np.arange(30) // 10),
    "clusters": lambda x: hd.TwoSampleMean(x[:10], x[10:], cluster=np.arange(30) // 2),
}


def runs_of(size, count):
    return {f"s{k}": [f"x{j + 1}" for j in range(k * size, (k + 1) * size)] for k in range(count)}


def modules(rng, count, size=10, n=30):
    """Each run of columns shares a skewed factor."""
    return rng.standard_normal((n, count * size)) + np.repeat(rng.exponential(size=(n, count)), size, axis=1)


def set_tests(model, sets, **options):
    return model.fit(method="max", **options).set_tests(sets)


def left_out_scaled(x):
    z = stats.zscore(x)
    return z / np.sqrt(1 - z**2 / (len(x) - 1))


def deviates(x, n1):
    t = stats.ttest_ind(x[..., :n1, :], x[..., n1:, :], axis=-2).statistic
    return np.sign(t) * np.sqrt((x.shape[-2] - 2.5) * np.log1p(t**2 / (x.shape[-2] - 2)))


def test_both_parts_and_the_competitive_test_match_their_formulas(rng):
    x = modules(rng, 12)
    x[:10, :10] += 0.8
    x[:10, 10:20] += 0.4 * np.resize([1, -1], 10)
    x[:10, 20:30] += 2.0 * np.resize([1, -1], 10)
    table = set_tests(DESIGNS["two"](x), runs_of(10, 12), equal_cov=True)
    seed = np.random.default_rng(0).integers(2**63)
    orders = np.argsort(np.random.default_rng(seed).permuted(np.tile(np.arange(30), (999, 1)), axis=1), axis=1)

    def own_pvalues(columns):
        reached = np.abs(deviates(columns[orders], 10)) >= np.abs(deviates(columns, 10))
        return np.maximum(stats.ttest_ind(columns[:10], columns[10:]).pvalue, reached.mean(axis=0))

    scaled = left_out_scaled(x)
    averages = scaled.reshape(30, 12, 10).mean(axis=2)
    observed, drawn = (
        deviates(x, 10).reshape(12, 10).var(axis=1),
        deviates(x[orders], 10).reshape(-1, 12, 10).var(axis=2),
    )
    counts, top = np.sum(drawn >= observed, axis=0), np.sort(drawn, axis=0)[-51:]
    fitted = 51 / 1000 * stats.lomax.sf(observed - top[0], 50, scale=np.sum(top - top[0], axis=0))
    scatters = np.where(counts < 10, np.maximum(fitted, counts / 999), (1 + counts) / 1000)
    expected = np.minimum(np.minimum(own_pvalues(averages) / 0.8, scatters / 0.2), 1)
    assert_allclose(table[["pvalue", "qvalue"]], np.c_[expected, fdrcorrection(expected)[1]], rtol=1e-4)
    assert table.loc["s2", "pvalue"] < 1e-5

    effects = scaled[:10].mean(0) - scaled[10:].mean(0)
    noise = np.mean((effects / stats.ttest_ind(scaled[:10], scaled[10:], equal_var=False).statistic) ** 2)
    for k in range(12):
        is_member = np.arange(120) // 10 == k
        contrast = scaled[:, is_member].mean(axis=1) - scaled[:, ~is_member].mean(axis=1)
        error = (contrast[:10].mean() - contrast[10:].mean()) / stats.ttest_ind(contrast[:10], contrast[10:]).statistic
        t = stats.ttest_ind(effects[is_member], effects[~is_member]).statistic
        pvalue = 2 * stats.t.sf(abs(t) / np.sqrt(max(error**2 / noise / (1 / 10 + 1 / 110), 1)), 28)
        assert table["pvalue_competitive"].iloc[k] == pytest.approx(max(pvalue, *own_pvalues(contrast[:, None])))


def test_the_statistic_and_the_direction_are_means_of_z_scores(rng):
    x = modules(rng, 3, n=200)
    x[:100, :10] -= 0.5
    welch = stats.ttest_ind(x[:100], x[100:], equal_var=False)
    z = (np.sign(welch.statistic) * stats.norm.isf(welch.pvalue / 2)).reshape(3, 10)
    table = set_tests(hd.TwoSampleMean(x[:100], x[100:]), runs_of(10, 3))
    assert table.columns.tolist() == ["size", "statistic", "pvalue", "qvalue", "pvalue_competitive", "direction"]
    assert_allclose(table[["statistic", "direction"]], np.c_[np.mean(z**2, axis=1), z.mean(axis=1)], rtol=1e-3)


@pytest.mark.parametrize("design", DESIGNS)
def test_null_sets_keep_the_level_beside_shifted_ones_that_are_found(rng, design):
    x = modules(rng, 640)
    x[:10, :200] += 5
    x[:10, 200:400] += 5 * np.resize([1, -1], 200)
    table = set_tests(DESIGNS[design](x), runs_of(10, 640))
    for shifted in (table[:20], table[20:40]):
        assert (shifted["pvalue"] <= 0.05).mean() >= 0.8
    assert (table["pvalue_competitive"][:20] <= 0.05).mean() >= 0.5
    for column in ("pvalue", "pvalue_competitive"):
        for level in (0.05, 0.005):
            assert (table[column][40:] <= level).sum() <= stats.binom.isf(0.001, 600, level)


@pytest.mark.parametrize("design", ["one", "two"])
def test_large_sets_do_not_add_up_the_bias_of_skew_or_unequal_spreads(rng, design):
    x = rng.lognormal(size=(30, 10_000)) - np.exp(0.5)
    model = hd.OneSampleMean(x) if design == "one" else hd.TwoSampleMean(3 * x[:10], x[10:])
    assert (set_tests(model, runs_of(200, 50), n_resamples=199)["pvalue"] <= 0.05).sum() <= 8


def test_sets_that_differ_as_the_rest_do_are_not_competitive(rng):
    x = modules(rng, 200)
    x[:10] += rng.normal(2, 1, 2000)
    table = set_tests(DESIGNS["two"](x), runs_of(10, 200))
    assert (table["qvalue"] < 0.05).mean() > 0.95
    assert (table["pvalue_competitive"] < 0.05).mean() < 0.08


@settings(max_examples=6)
@given(st.sampled_from(list(DESIGNS)), st.integers(0, 1000))
def test_units_and_the_order_of_columns_and_members_change_nothing(design, seed):
    rng, sets = np.random.default_rng(seed), runs_of(10, 4)
    x = pd.DataFrame(modules(rng, 5), columns=[f"x{j + 1}" for j in range(50)])
    changed = (x * 10.0 ** rng.integers(-6, 6, 50)).sample(frac=1, axis=1, random_state=seed)
    if design == "pairs":
        x.index = changed.index = np.arange(30) % 10
    repeated = {name: [*members[::-1], members[0]] for name, members in sets.items()}
    assert_allclose(set_tests(DESIGNS[design](changed), repeated), set_tests(DESIGNS[design](x), sets), rtol=1e-4)


@pytest.mark.parametrize("convert", [sparse.csr_array, lambda x: da.from_array(x, chunks=(30, 7))])
def test_containers_give_the_same_table(rng, convert):
    x = modules(rng, 4)
    first, second = (set_tests(DESIGNS["kept"](values), runs_of(10, 3)) for values in (x, convert(x)))
    assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("design", ["pairs", "kept", "three"])
def test_a_sets_pvalues_do_not_depend_on_the_other_sets(rng, design):
    res, sets = DESIGNS[design](np.exp(modules(rng, 20))).fit(method="max"), runs_of(10, 20)
    alone = pd.concat([res.set_tests({name: members}) for name, members in list(sets.items())[:4]])
    assert_allclose(alone.drop(columns="qvalue"), res.set_tests(sets).drop(columns="qvalue")[:4], rtol=1e-5)


@pytest.fixture
def res(rng):
    x = pd.DataFrame(rng.standard_normal((20, 6)), columns=["TP53", "MYC", "EGFR", "KRAS", "BRCA1", "7157"])
    with pytest.warns(UserWarning, match="constant"):
        return hd.TwoSampleMean(x[:10].assign(FLAT=1.0), x[10:].assign(FLAT=1.0)).fit()


@pytest.mark.parametrize("name", ["sets.gmt", "sets.gmt.gz"])
def test_a_gmt_file_is_read_as_the_dict(res, tmp_path, name):
    text = b"\xef\xbb\xbfa b\tcaf\xe9\tTP53\tMYC\t\r\n\r\nc\t\tEGFR\t7157 \n"
    (tmp_path / name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    expected = res.set_tests({"a b": {"TP53", "MYC"}, "c": ["EGFR", 7157.0, np.nan]})
    assert expected["size"].tolist() == [2, 2]
    for path in (tmp_path / name, str(tmp_path / name)):
        pd.testing.assert_frame_equal(res.set_tests(path), expected)


def test_names_that_are_not_found_are_reported_and_empty_sets_keep_their_row(res):
    with pytest.warns(UserWarning, match="2 of the sets' 5 names .* 'ABC', 'XYZ'"):
        table = res.set_tests({"a": ["TP53", "ABC", "FLAT"], "none": ["XYZ", "FLAT"], "empty": [], "b": ["MYC"]})
    assert table.attrs["not_found"] == ["ABC", "XYZ"]
    assert table["size"].to_dict() == {"a": 1, "none": 0, "empty": 0, "b": 1}
    assert table.loc[["none", "empty"]].drop(columns="size").isna().all(axis=None)
    assert_allclose(table.loc[["a", "b"], "qvalue"], fdrcorrection(table.loc[["a", "b"], "pvalue"])[1])


def test_a_set_of_all_variables_has_nothing_to_compete_with(res):
    table = res.set_tests({"all": res.params.index})
    assert table["pvalue_competitive"].isna().all()
    assert table["pvalue"].notna().all()


@pytest.mark.parametrize(
    ("sets", "error", "message"),
    [
        ({"a": ["Tp53", "Myc"]}, ValueError, "differ in case"),
        ({"a": ["gene_TP53", "gene_MYC"]}, ValueError, "prefix"),
        ({"a": ["TP53.4", "MYC.1"]}, ValueError, "versions"),
        ({"a": ["ENSG00000141510"]}, ValueError, "0 of the sets' 1 name.* different kinds of ID"),
        ({"a": [0, 1]}, ValueError, "not a mask or their positions"),
        ({"a": ["FLAT"]}, ValueError, "constant"),
        ({}, ValueError, "names no variables"),
        ({"a": "TP53"}, TypeError, "must be a list"),
        (["TP53", "MYC"], TypeError, "must be a dict"),
        ("missing.gmt", FileNotFoundError, "missing.gmt"),
    ],
)
def test_sets_that_cannot_be_meant_are_refused_with_the_cause(res, sets, error, message):
    with pytest.raises(error, match=message):
        res.set_tests(sets)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,,TP53\n", "Line 1 .* no tabs"), ("a\t\tMYC\na\t\tTP53", "line 2"), ("a\tMYC\tTP53", "description there")],
)
def test_a_malformed_file_is_refused_with_the_line(res, tmp_path, text, message):
    (tmp_path / "sets.gmt").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        res.set_tests(tmp_path / "sets.gmt")
