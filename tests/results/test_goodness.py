"""Measures of fit, residuals and their plot."""

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from regression_cases import DATA, TIMED, N, assert_close, cases, families, fitted, glm, pair
from scipy import stats

import hdinfer as hd


@pytest.mark.parametrize(("label", "terms"), cases("OLS", "WLS"))
def test_least_squares(label, terms):
    ours, reference, response = pair(label, terms)

    def own(values):
        return values[response["response"]] if response else values

    assert_close([own(ours.rsquared), own(ours.rsquared_adj)], [reference.rsquared, reference.rsquared_adj])
    assert_close(own(ours.deviance), reference.ssr)
    assert_close(own(ours.resid_deviance).dropna(), reference.wresid)
    assert_close(own(ours.resid_pearson).dropna(), reference.resid_pearson if "OLS" in label else reference.wresid)
    for name in ("aic", "BIC", "hqic"):
        assert_close(own(ours.info_criteria(name, dk_params=1)), reference.info_criteria(name, dk_params=1))
    count = len(reference.params)
    assert_close(
        own(ours.info_criteria("aicc")), reference.aic + 2 * count * (count + 1) / (reference.nobs - count - 1)
    )


@pytest.mark.parametrize(("label", "terms"), cases("GLM"))
def test_generalized_models(label, terms):
    ours, reference, _ = pair(label, terms)
    for name in ("deviance", "resid_pearson", "resid_deviance"):
        assert_close(getattr(ours, name), getattr(reference, name), name)
    assert ours.resid_pearson.index.equals(DATA.index)
    for kind in ("cs", "McFadden"):
        assert_close(ours.pseudo_rsquared(kind), reference.pseudo_rsquared(kind), kind)
    if "X2" in label:
        assert_close(ours.info_criteria("qaic", scale=2.0), reference.info_criteria("qaic", scale=2.0))
        reference = glm("spread", families.Poisson())(terms)
    for name in ("aic", "bic"):
        assert_close(ours.info_criteria(name), reference.info_criteria(name), name)


def test_rsquared_is_of_what_an_offset_leaves_and_sees_a_constant_among_levels():
    ours, reference = fitted("y ~ keep(f + a) - 1", offset="o"), sm.OLS.from_formula("I(y - o) ~ f + a", DATA).fit()
    assert_close([ours.rsquared, ours.rsquared_adj], [reference.rsquared, reference.rsquared_adj])


def test_penalized_curves_count_their_effective_coefficients_and_a_split_its_held_out_rows():
    res = fitted("y ~ x*", hd.MultivariateAdditive, {"inference": "split"})
    y = DATA.y[res.resid.index]
    assert res.df_model % 1
    assert_close(res.rsquared_adj, 1 - (res.resid**2).sum() / res.df_resid / y.var())
    assert_close(res.info_criteria("bic"), -2 * res.llf + np.log(N / 2) * (res.df_model + 1))


def test_classes():
    ours, reference, _ = pair("MNLogit")
    assert_close([ours.info_criteria("aic"), ours.info_criteria("bic")], [reference.aic, reference.bic])
    assert ours.pseudo_rsquared("mcf") == pytest.approx(reference.prsquared, abs=1e-6)
    chances = reference.predict()
    assert_close(ours.resid_pearson, (np.eye(3)[DATA.kind] - chances) / np.sqrt(chances))
    assert_close((ours.resid_pearson**2).sum().sum(), ours.pearson_chi2)


def test_censored_times():
    ours, reference, _ = pair("PHReg")
    risks, time, event = np.exp(reference.model.exog @ reference.params), DATA.time.to_numpy(), DATA.event.to_numpy()
    at_risk = time[:, None] >= time
    expected = risks * (at_risk @ (event / (risks @ at_risk)))
    shares = 2 * (expected - event - np.log(np.where(event, expected, 1)))
    assert_close(ours.resid_deviance, np.sign(event - expected) * np.sqrt(shares))
    assert_close(ours.info_criteria("bic"), -2 * reference.llf + 4 * np.log(event.sum()))
    ours, reference, _ = pair("PHReg, strata")
    assert_close(ours.pseudo_rsquared(), 1 - np.exp(2 * (reference.model.loglike(np.zeros(4)) - reference.llf) / N))


def test_residuals_of_a_mixed_model_are_given_its_random_effects():
    res = fitted("count ~ keep(a) + (1|g)", family="poisson", offset="o")
    means = DATA["count"] - res.resid
    assert np.abs(means - res.predict(random_effects=False)).max() > 0.1
    assert_close(res.resid_pearson, res.resid / np.sqrt(means))
    assert_close(res.resid_deviance, families.Poisson().resid_dev(DATA["count"], means))


def test_a_member_that_does_not_apply_names_the_way_round():
    mixed, least_squares, counts = fitted("y ~ keep(a) + (1|g)"), pair("OLS")[0], pair("GLM, Poisson")[0]
    gappy = fitted("cbind(y, gappy) ~ keep(a)", hd.MultivariateAdditive, missing="available")
    for res, name, message in [
        (counts, "rsquared", "pseudo_rsquared"),
        (pair("GLM, normal log")[0], "rsquared_adj", "identity link"),
        (mixed, "rsquared", "row_variance"),
        (gappy, "rsquared_adj", "df="),
        (pair("PHReg")[0], "resid_pearson", "Use resid_deviance"),
        (pair("MNLogit")[0], "resid_deviance", "Use resid_pearson"),
    ]:
        with pytest.raises(AttributeError, match=message):
            getattr(res, name)
    for call, message in [
        (lambda: mixed.info_criteria("aic"), "Use aic or bic"),
        (lambda: gappy.info_criteria("aic"), "df="),
        (mixed.pseudo_rsquared, "row_variance"),
        (least_squares.pseudo_rsquared, "use rsquared"),
        (lambda: counts.pseudo_rsquared("nagelkerke"), "Unknown kind"),
        (lambda: counts.info_criteria("hbic"), "Unknown crit"),
        (lambda: counts.info_criteria("qaic"), "needs scale="),
        (lambda: counts.info_criteria("aic", scale=2), "only to"),
        (lambda: pair("GLM, gamma")[0].info_criteria("qaic", scale=2), "Poisson"),
        (lambda: counts.plot_residuals(response="y"), "Unknown response"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plot_has_residuals_against_fitted_values_and_normal_quantiles():
    res = fitted(f"{TIMED} ~ keep(x1)")
    against_fitted, against_normal = (ax.collections[0].get_offsets() for ax in res.plot_residuals().axes)
    assert_close(against_fitted, np.c_[res.fittedvalues, res.resid_deviance])
    assert_close(against_normal, np.c_[stats.norm.ppf((np.arange(N) + 0.5) / N), np.sort(res.resid_deviance)])


def test_the_plot_shows_one_response_or_all_on_one_scale():
    res, (figure, axes) = pair("OLS, gaps")[0], pyplot.subplots(3)
    assert res.plot_residuals(response="gappy", ax=axes[0]) is res.plot_residuals(ax=axes[1]) is figure
    pair("MNLogit")[0].plot_residuals(response=0, ax=axes[2])
    one, pooled, of_class = (ax.collections[0].get_offsets()[:, 1] for ax in figure.axes)
    assert_close(one, res.resid["gappy"].dropna())
    assert_close(pooled, res.resid_pearson.stack().dropna())
    assert_close(of_class, pair("MNLogit")[0].resid_pearson[0])


def test_a_notebook_shows_each_summary():
    model = hd.GeneralizedLinear.from_formula("y ~ x*", DATA)
    others = hd.VariableRanking.from_formula("y ~ x*", DATA), hd.TwoSampleMean.from_formula("x* ~ flag", DATA)
    for res in (pair("OLS")[0], model.fit_cv(penalty="ridge", folds=3), *(other.fit() for other in others)):
        assert res._repr_html_() == res.summary().as_html()
