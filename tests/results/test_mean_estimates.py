"""params, bse, pvalues and tidy() of the tests of means."""

import numpy as np
import pytest
from regression_cases import DATA, assert_close
from scipy import stats

import hdinfer as hd

NAMES = ["x1", "x2", "x3"]
X = DATA[NAMES]
COLUMNS = ["estimate", "se", "statistic", "pvalue", "lower", "upper"]


def row_of(test, estimate):
    return np.c_[estimate, estimate / test.statistic, test.statistic, test.pvalue, *test.confidence_interval(0.9)]


@pytest.mark.parametrize("design", ["Welch", "pooled", "paired", "one sample"])
def test_each_variable_has_its_t_test(design):
    first, second = X[:60].reset_index(drop=True), X[60:].reset_index(drop=True)
    difference, fit = first.mean() - second.mean(), {"method": "cq"}
    if design == "one sample":
        model, test, difference = hd.OneSampleMean(X, value=0.1), stats.ttest_1samp(X, 0.1), X.mean() - 0.1
    elif design == "paired":
        model, test = hd.TwoSampleMean(first, second, paired=True), stats.ttest_rel(first, second)
    else:
        model, fit = hd.TwoSampleMean(first, second), fit | {"equal_cov": design == "pooled"}
        test = stats.ttest_ind(first, second, equal_var=design == "pooled")
    res, expected = model.fit(**fit), row_of(test, difference)
    # SciPy's interval is for the mean itself.
    expected[:, 4:] -= 0.1 * (design == "one sample")
    table = res.tidy(0.1)
    assert_close(table[COLUMNS], expected)
    assert_close(np.c_[res.params, res.bse, res.pvalues], expected[:, [0, 1, 3]])
    assert_close(table[COLUMNS[:4]], res.variable_tests().iloc[:, :4])
    assert table["variable"].tolist() == res.pvalues.index.tolist() == NAMES
    assert set(table["pvalue_kind"]) == {"unadjusted"}


@pytest.mark.filterwarnings("ignore:.*constant")
def test_several_groups_have_a_t_test_for_each_pair():
    res = hd.KSampleMean(X.assign(flat=1.0)[["flat", *NAMES]], DATA.f).fit(method="cq")
    first, second = X[DATA.f == "p"], X[DATA.f == "r"]
    expected = row_of(stats.ttest_ind(first, second, equal_var=False), first.mean() - second.mean())
    table = res.tidy(0.1).query("contrast == 'p - r'")
    assert table["variable"].tolist() == NAMES
    assert_close(table[COLUMNS], expected)
    assert_close(np.transpose([one["p - r"] for one in (res.params, res.bse, res.pvalues)]), expected[:, [0, 1, 3]])
