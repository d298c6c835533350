"""t_test, wald_test and f_test."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from regression_cases import DATA, assert_close, cases, fitted, pair
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

import hdinfer as hd


@pytest.mark.parametrize(("label", "terms"), cases())
def test_tests_of_kept_terms_are_those_of_statsmodels(label, terms, rng):
    ours, reference, response = pair(label, terms)
    matrix, targets = rng.standard_normal((2, len(ours.params))), np.array([0.1, -0.2])
    # MNLogit takes the coefficients of all classes in turn.
    wide = np.pad(matrix, ((0, 0), (np.size(reference.params) - len(ours.params), 0)))
    for use in (None, True, False):
        found = ours.t_test((matrix, targets), use_t=use, **response)
        expected = reference.t_test((wide, targets), use_t=use)
        assert found.distribution == expected.distribution
        assert_close(found.summary_frame(alpha=0.1), expected.summary_frame(alpha=0.1))
        found = ours.wald_test((matrix, targets), use_f=use, **response)
        expected = reference.wald_test((wide, targets), use_f=use, scalar=True)
        assert found.distribution == expected.distribution
        assert_close(*([one.statistic, one.pvalue, one.df_denom] for one in (found, expected)))
    assert_close(ours.f_test(matrix, **response).fvalue, reference.f_test(wide).fvalue)


@pytest.mark.parametrize(
    "given",
    [
        "a = 2 * x1",
        "f[T.q] = f[T.r] = 0",
        "(a + x1) / 2 = 1e-1, -Intercept = -4.5",
        ["a", "x1 = .5"],
        {"a": 1, "x1": 0},
        [0, 1, -1, 0, 0],
        (np.eye(5)[3:], [0.5, 0.5]),
    ],
)
def test_each_form_of_constraint_gives_statsmodels_values_in_its_shapes(given):
    ours, reference, _ = pair("OLS")
    found, expected = ours.t_test(given), reference.t_test(given)
    for name in ("effect", "sd", "tvalue", "pvalue", "df_denom"):
        assert np.shape(getattr(found, name)) == np.shape(getattr(expected, name))
        assert_close(getattr(found, name), getattr(expected, name), name)
    assert_close(found.conf_int(), expected.conf_int())
    assert str(found).splitlines()[1:-1] == str(expected).splitlines()[1:]
    assert_close(ours.f_test(given).fvalue, reference.f_test(given).fvalue)


def test_the_other_arguments_are_those_of_statsmodels():
    ours, reference, _ = pair("OLS")
    robust = pd.DataFrame(reference.cov_HC3, ours.params.index, ours.params.index)
    expected = reference.t_test("a, x1", cov_p=reference.cov_HC3).sd
    assert_close(ours.t_test("a, x1", cov_p=robust.iloc[::-1, ::-1]).sd, expected)
    for options in ({"cov_p": reference.cov_HC3}, {"invcov": np.diag([2.0, 3])}, {"df_constraints": 1}):
        found, expected = (res.wald_test("a, x1 = 1", scalar=True, **options) for res in (ours, reference))
        assert_close([found.fvalue, found.pvalue], [expected.fvalue, expected.pvalue])
    assert ours.wald_test("a", scalar=False).statistic.shape == (1, 1)
    assert_close(ours.t_test(pd.Series({"x1": 1, "a": -2})).effect, reference.t_test("x1 - 2 * a").effect)


def test_awkward_names_are_found():
    names = ["x_BCR-ABL.MUT", "x_BCR", "ABL.MUT", "body mass", "body", "(a, b) = #c", "7"]
    exog = pd.DataFrame(np.random.default_rng(0).standard_normal((len(DATA), 7)), DATA.index, names)
    res = hd.MultivariateLinear(DATA.y, exog).fit(size=7)
    b = res.params
    expected = {
        "x_BCR-ABL.MUT": b["x_BCR-ABL.MUT"],
        "x_BCR - ABL.MUT": b["x_BCR"] - b["ABL.MUT"],
        "2*body mass-body": 2 * b["body mass"] - b["body"],
        "(a, b) = #c = 0": b["(a, b) = #c"],
        "`7` + 7. * Q('body mass')": b["7"] + 7 * b["body mass"],
    }
    assert_close(res.t_test(list(expected)).effect, list(expected.values()))
    with pytest.raises(ValueError, match="7 may be a number or a coefficient"):
        res.t_test("body = 7")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ keep(f + a + s) + (1|g)", {}),
        ("flag ~ keep(f + s) + (1|g)", {"family": "binomial"}),
        ("count ~ keep(f + a)", {"family": "poisson", "cluster": "g", "fit": {"cov_type": "cluster"}}),
        ("y ~ keep(a)", {"model": hd.GeneralizedVaryingCoefficient, "index": "o"}),
        ("y ~ keep(a)", {"model": hd.MultivariateAdditive}),
    ],
)
def test_each_coefficient_gets_the_fits_own_test(formula, options):
    res = fitted(formula, **options)
    found = res.t_test(res.params.index)
    assert_close(found.summary_frame(), res.tidy()[["estimate", "se", "statistic", "pvalue", "lower", "upper"]])
    assert_close(res.wald_test(res.params.index[-1]).pvalue, res.pvalues.iloc[-1])
    last, covariance = res.params.to_numpy()[-2:], res.cov_params().to_numpy()[-2:, -2:]
    assert_close(res.wald_test(res.params.index[-2:], use_f=False).statistic, last @ np.linalg.solve(covariance, last))
    assert ("penalty" in str(found)) == ("model" in options)


def test_a_mixed_model_has_its_own_degrees_of_freedom():
    res = fitted("y ~ keep(f + a + s) + (1|g)")
    between, within = res.t_test("s, a").df_denom
    assert 15 < between < 20 < 90 < within
    for written in ("f[T.q], f[T.r]", "f[T.q] = f[T.r], 3 * f[T.r]"):
        found = res.f_test(written)
        assert_close([found.fvalue, found.pvalue], res.term_tests().loc["f", ["statistic", "pvalue"]])
    assert_close(found.pvalue, stats.f.sf(found.fvalue, 2, found.df_denom))


def test_a_joint_test_ignores_units_and_repeated_constraints():
    expected = sm.OLS.from_formula("y ~ a + x1", DATA).fit().f_test("a, x1").fvalue
    res = fitted("y ~ keep(a + x1)", data=DATA.assign(a=1e9 * (DATA.a + 1e4), x1=1e-9 * DATA.x1))
    assert_close(res.f_test("a, x1").fvalue, expected)
    with pytest.warns(UserWarning, match="test is of 2 constraints"):
        assert_close(res.f_test("a, x1, a = x1").fvalue, expected)
    with pytest.raises(ValueError, match="contradict"):
        res.f_test("a, x1, a = x1 + 1")


def test_a_joint_test_that_rounding_would_spoil_is_refused():
    with pytest.raises(ValueError, match="centre"):
        fitted("y ~ keep(a)", data=DATA.assign(a=DATA.a + 1e7), weights="w").f_test("Intercept, a")


def test_a_singular_covariance_has_no_joint_test():
    res = fitted(
        "y ~ keep(f + a + x1 + x2 + x3)", data=DATA.assign(c=DATA.h % 6), cluster="c", fit={"cov_type": "cluster"}
    )
    with pytest.raises(ValueError, match="more clusters than constraints"):
        res.f_test(np.eye(7))


def test_what_a_response_with_gaps_cannot_estimate_is_not_tested():
    data = DATA.assign(z=DATA.z.where(DATA.f != "r"))
    res = fitted("cbind(y, z) ~ keep(f + a)", hd.MultivariateLinear, data=data, missing="available")
    assert np.isnan(res.t_test("f[T.r], a", response="z").pvalue).tolist() == [True, False]
    with pytest.raises(ValueError, match="cannot estimate"):
        res.f_test("f[T.r], a", response="z")


@pytest.mark.parametrize(
    ("terms", "fit", "kind", "words"),
    [
        ("keep(x1)", {}, "fixed", "ordinary"),
        ("x*", {}, "conditional", "too small"),
        ("x*", {"inference": "split"}, "split", "held-out"),
    ],
)
def test_results_say_what_their_pvalues_are_and_pickle(terms, fit, kind, words):
    res = fitted(f"y ~ {terms}", fit=fit)
    for test in (res.t_test("x1"), res.f_test("x1"), res.wald_test("x1", use_f=False)):
        copy = pickle.loads(pickle.dumps(test))
        assert isinstance(copy, ContrastResults)
        assert (copy.pvalue_kind, copy.pvalue, str(copy)) == (kind, test.pvalue, repr(test))
        assert words in " ".join(str(copy).split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x2 = 0"], "not selected.*refit"),
        (["x10 = 0"], "'x10'.*Did you mean 'x1'"),
        (["f = 0"], r"coefficients are 'f\[T.q\]'"),
        (["f[T.z]"], r"names 'f\[T.z\]'"),
        (["a * x1"], "linear equations"),
        (["a x1"], "linear equations"),
        ([""], "linear equations"),
        (["a / 0"], "finite"),
        ([[1, 0]], "each of the 5 coefficients"),
        ([np.zeros(5)], "all zeros"),
        ([(np.eye(5), [1, 2])], "each of the 5 constraints"),
        ([(0, 0, 0, 1, 0)], r"must be \(R, q\)"),
        ([{"b": 1}], "not in params"),
        ([None], "finite"),
        (["a", np.eye(2)], "cov_p needs"),
        (["a", -np.eye(5)], "semi-definite"),
        (["a", None, "yes"], "use_t must be"),
    ],
)
def test_bad_constraints_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted("y ~ keep(f + a) + x*", fit={"size": 1}).t_test(*arguments)


@pytest.mark.parametrize("label", ["OLS, one of several", "MNLogit"])
@pytest.mark.parametrize("member", ["t_test", "wald_test", "f_test"])
def test_several_columns_of_params_need_a_response(label, member):
    with pytest.raises(ValueError, match=f"{member}.*Pass response="):
        getattr(pair(label)[0], member)("a")
