"""Moderated tests of single variables.

`limma.json` has the p-values of limma 3.54.1 for the `shown` variables of each `case`: `eBayes(lmFit(t(x), design))`,
with `trend` and `robust` in the order of `OPTIONS`.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import hdinfer as hd

OPTIONS = list(itertools.product((True, False), repeat=2))
DESIGNS = (
    "two",
    "kept",
    "pairs",
    "one",
    "three",
    "three alike",
    "alike",
    "eight variables",
    "some constant within",
    "unlogged",
)
PROBES = np.log2(hd.datasets.load_head_neck().filter(like="probe_").to_numpy())


def case(name):
    """The values, the columns of the design that are kept and tested, and the model."""
    x, ones, age = PROBES[:9, :500].copy(), np.ones((9, 1)), np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5])
    first, labels = (np.arange(9) < 4)[:, None], np.arange(9) % 3
    if "alike" in name:  # Variances that differ less than chance allows give the prior infinite degrees of freedom.
        x = (x - x.mean(0)) / x.std(0) + x.mean(0)
    if name == "unlogged":
        x = 4**x
    if name == "eight variables":
        x = x[:, :8]
    if name == "some constant within":
        x[:, 1:20] = x[0, 1:20] + first
    if name == "pairs":
        model = hd.TwoSampleMean(x[:4], x[4:8], paired=True, keep=age[:8])
        return x[:8], np.c_[np.tile(np.eye(4), (2, 1)), age[:8]], first[:8], model
    if name == "one":
        return x - 7, ones[:, :0], ones, hd.OneSampleMean(x, 7)
    if "three" in name:
        return x, np.c_[ones, age], np.eye(3)[labels, :2], hd.KSampleMean(x, labels, keep=age)
    if name == "kept":
        return x, np.c_[ones, age], first, hd.TwoSampleMean(x[:4], x[4:], keep=age)
    return x, ones, first, hd.TwoSampleMean(x[:4], x[4:])


def shown(x):
    """The first and last, and the two most variable."""
    return [0, -1, *np.argsort(x.var(axis=0).round(9), kind="stable")[-2:]]


def moderated(model, **options):
    return model.fit(method="max", calibration="permutation", n_resamples=9).variable_tests(moderated=True, **options)


@pytest.mark.filterwarnings("ignore:Each group has a single value")
@pytest.mark.parametrize("name", DESIGNS)
def test_pvalues_are_limmas(name):
    x, _, _, model = case(name)
    own = [moderated(model, trend=trend, robust=robust)["pvalue"].iloc[shown(x)] for trend, robust in OPTIONS]
    assert_allclose(own, json.loads(Path(__file__).with_name("limma.json").read_text("utf-8"))[name], rtol=1e-6)


def test_the_table_is_consistent_and_has_the_usual_columns():
    res = case("kept")[3].fit()
    table, plain = res.variable_tests(moderated=True), res.variable_tests()
    assert table.columns.equals(plain.columns)
    assert table["mean_diff"].equals(plain["mean_diff"])
    assert_allclose(table["statistic"], table["mean_diff"] / table["se"])
    for column, method in (("pvalue_maxt", "holm"), ("pvalue_bh", "fdr_bh")):
        assert_allclose(table[column], multipletests(table["pvalue"], method=method)[1])


def test_clusters_are_moderated_as_their_averages():
    cells, donors = PROBES[:24, :300], np.repeat(range(6), [1, 3, 8, 2, 4, 6])
    averages = np.array([cells[donors == donor].mean(axis=0) for donor in range(6)])
    nested = hd.TwoSampleMean(cells[:12], cells[12:], cluster=donors)
    assert_allclose(moderated(nested), moderated(hd.TwoSampleMean(averages[:3], averages[3:])), rtol=1e-6)
    spanning = hd.TwoSampleMean(cells[:12], cells[12:], cluster=donors % 3)
    assert_allclose(moderated(spanning), moderated(hd.TwoSampleMean(averages[:3], averages[3:], paired=True)), 1e-6)
    three = moderated(hd.KSampleMean(cells, donors // 2, cluster=donors))
    assert_allclose(three, moderated(hd.KSampleMean(averages, np.arange(6) // 2)), rtol=1e-6)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.integers(-100, 100))
def test_a_common_unit_the_order_and_constant_variables_change_nothing(seed, power):
    x, order = PROBES[:6, :200], np.random.default_rng(seed).permutation(200)
    changed = np.c_[x[:, order] * 10.0**power, np.ones(6)]
    with pytest.warns(UserWarning, match="constant"):
        other = moderated(hd.TwoSampleMean(changed[:3], changed[3:]))
    assert_allclose(other["pvalue"], moderated(hd.TwoSampleMean(x[:3], x[3:]))["pvalue"].iloc[order], rtol=1e-6)


def test_three_rows_a_group_find_more_at_the_same_rate(rng):
    found = np.zeros((2, 2))
    for _ in range(10):
        x = rng.standard_normal((6, 1000)) / np.sqrt(rng.chisquare(8, 1000) / 8)
        x[:3, :100] += 4
        res = hd.TwoSampleMean(x[:3], x[3:]).fit(method="max")
        for row in range(2):
            found[row] += np.add.reduceat(res.variable_tests(moderated=bool(row))["pvalue_bh"].values <= 0.05, [0, 100])
    assert found[1, 0] > max(5 * found[0, 0], 500)
    assert found[1, 1] < 0.08 * found[1].sum()


def test_one_variable_has_nothing_to_borrow():
    model = hd.TwoSampleMean(PROBES[:3, :1], PROBES[3:6, :1])
    assert_allclose(moderated(model)["pvalue"], model.fit(equal_cov=True).pvalues)


@pytest.mark.parametrize(("n", "is_pointed_to"), [(3, True), (6, True), (12, False)])
def test_the_summary_points_to_it_for_small_groups(n, is_pointed_to):
    res = hd.TwoSampleMean(PROBES[:n, :50], PROBES[n : 2 * n, :50]).fit()
    assert ("moderated=True" in str(res.summary())) == is_pointed_to


@pytest.mark.filterwarnings("ignore:Each group has a single value")
def test_what_cannot_be_moderated_is_refused():
    with pytest.raises(ValueError, match="apply to moderated=True"):
        case("two")[3].fit().variable_tests(trend=False)
    with pytest.raises(ValueError, match="share no cluster"):
        moderated(hd.KSampleMean(PROBES[:24, :30], np.arange(24) // 8, cluster=np.r_[0:8, 0:8, 8:16]))
    x = np.c_[PROBES[:6, :4], np.repeat(PROBES[:2, :5], 3, axis=0)]
    with pytest.raises(ValueError, match="do not vary within the groups"):
        moderated(hd.TwoSampleMean(x[:3], x[3:]))
