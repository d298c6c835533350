"""Subjects that are followed along the index, against literal mixed models and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hdinfer as hd
from hdinfer.design.splines import bspline_basis
from hdinfer.pvalues.kenward_roger import f_approximation

Varying = hd.GeneralizedVaryingCoefficient
N_VISITS = 6


def followed(rng, n_subjects, slope_spread=3.0):
    """Subjects with a level and a slope of their own. `x` and `label` have no effect, and are constant within one."""
    g = np.repeat(np.arange(n_subjects), N_VISITS)
    u = np.tile(np.linspace(0, 1, N_VISITS), n_subjects)
    level, slope, x = rng.standard_normal((3, n_subjects))[:, g]
    data = pd.DataFrame({"g": g, "u": u, "x": x, "label": rng.permutation(np.arange(n_subjects) % 2)[g] * 1.0})
    return data.assign(own=level + slope_spread * slope * u, y=lambda d: d.own + rng.standard_normal(len(g)))


def design_of(data):
    basis = bspline_basis(data.u.to_numpy(), 4)(data.u.to_numpy())
    return np.hstack([basis, data[["x"]].to_numpy() * basis])


def fit(data, formula="y ~ keep(x) + (1|g)", **options):
    return Varying.from_formula(formula, data, index="u", **options).fit()


@pytest.fixture
def dropping_out(rng):
    data = followed(rng, 80)
    return data[data.u <= rng.uniform(0.5, 1.5, 80)[data.g]].reset_index(drop=True)


def test_random_slopes_give_the_fit_and_the_predictions_of_statsmodels(dropping_out):
    data, design = dropping_out, design_of(dropping_out)
    res = fit(data, df=4)
    assert res._fit.refit.mixed[0].relations.drift.n_parameters == 2
    peer = sm.MixedLM(data.y, design, data.g, sm.add_constant(data.u)).fit()
    assert_allclose(res.params, peer.fe_params, atol=0.003)
    assert_allclose(res.bse, peer.bse_fe, rtol=0.02)
    assert_allclose(res.fittedvalues, peer.fittedvalues, atol=0.03)
    assert res.llf == pytest.approx(peer.llf, abs=0.05)
    assert "Each g has a random curve along the index." in " ".join(str(res.summary()).split())

    # Subject 0 at a time that it was not seen at, and a new subject early and late.
    new = pd.DataFrame({"g": [0, 99, 99], "u": [0.5, 0.0, 1.0], "x": 0.0})
    own, frame = np.column_stack([np.ones(3), new.u]), res.get_prediction(new).summary_frame()
    fixed = res.predict(new, random_effects=False)
    assert_allclose(frame["mean"] - fixed, [own[0] @ peer.random_effects[0], 0, 0], atol=0.03)
    spread = np.sqrt(np.sum(own @ peer.cov_re.to_numpy() * own, axis=1) + peer.scale)[1:]
    for random_effects in (True, False):
        frame = res.get_prediction(new, random_effects=random_effects).summary_frame()[1:]
        assert_allclose((frame["obs_ci_upper"] - frame["mean"]) / 1.97, spread, rtol=0.04)
    with pytest.raises(ValueError, match="random curves"):
        res.to_statsmodels()


def test_serial_errors_give_the_literal_generalized_least_squares(rng):
    data, lags = followed(rng, 150), np.abs(np.arange(N_VISITS)[:, None] - np.arange(N_VISITS))
    y = rng.multivariate_normal(np.zeros(N_VISITS), 0.7**lags, 150).ravel()
    design = design_of(data)

    def at(rho):
        root = np.linalg.inv(np.linalg.cholesky(rho**lags))
        both = (root @ np.column_stack([design, y]).reshape(150, N_VISITS, -1)).reshape(len(y), -1)
        peer = sm.OLS(both[:, -1], both[:, :-1]).fit()
        logs = -300 * np.log(root.diagonal()).sum() - np.linalg.slogdet(peer.normalized_cov_params)[1]
        return logs + peer.df_resid * np.log(peer.ssr), peer

    peer, res = at(optimize.minimize_scalar(lambda rho: at(rho)[0], bounds=(0, 0.99)).x)[1], fit(data.assign(y=y), df=4)
    assert (np.abs(res.params - peer.params) < 0.2 * peer.bse).all()
    assert_allclose(res.bse, peer.bse, rtol=0.1)


@pytest.mark.parametrize(("q", "df"), [(1, 9), (3, 12), (5, 40)])
def test_the_f_approximation_is_exact_for_hotellings_test_and_for_one_variance(q, df):
    units = [np.outer(first, second) for place, first in enumerate(np.eye(q)) for second in np.eye(q)[place:]]
    wishart = np.array([(unit + unit.T) / np.sqrt(df * (1 + np.trace(unit))) for unit in units])
    assert_allclose(f_approximation(wishart), [(df - q + 1) / df, df - q + 1])
    assert_allclose(f_approximation(np.sqrt(2 / df) * np.eye(q)[None]), [1, df])


@pytest.mark.parametrize(("family", "n_subjects", "n_runs"), [("gaussian", 16, 100), ("poisson", 30, 40)])
def test_a_label_shuffled_between_subjects_is_seldom_significant(rng, family, n_subjects, n_runs):
    failures = np.zeros(3)
    for _ in range(n_runs):
        data = followed(rng, n_subjects)
        data["y"] = data.y + data.u * data.x if family == "gaussian" else rng.poisson(np.exp(1.5 + data.own / 3))
        res = fit(data, "y ~ keep(x + label) + (1|g)", family=family)
        band, tests = res.conf_band("label"), (res.term_tests(), res.constancy_tests())
        failures += [*(one.loc["label", "pvalue"] < 0.05 for one in tests), (band["lower"] * band["upper"] > 0).any()]
    # With a random intercept alone, the tests reject in about a third of runs.
    assert failures.max() <= stats.binom.ppf(0.995, n_runs, 0.05)


def test_the_search_takes_no_slopes_for_effects_and_no_effects_for_slopes(rng):
    false, found = 0, 0
    for _ in range(10):
        data, x = followed(rng, 24), rng.standard_normal((24, 60)).repeat(N_VISITS, axis=0)
        res = Varying(data.y, x, index=data.u, cluster=data.g).fit()
        false += bool(res.selected) or not res.findings().empty
        y = followed(rng, 24, slope_spread=0).y + 2 * np.sin(2 * np.pi * data.u) * x[:, 0] + 4 * data.u * x[:, 1]
        found += set(Varying(y, x, index=data.u, cluster=data.g).fit().selected) == {"x1", "x2"}
    assert false <= 2 and found >= 9


def test_the_fit_ignores_the_order_of_rows_and_every_unit(rng):
    data = followed(rng, 30).assign(u=lambda d: d.u + 0.1 * rng.random(len(d)))
    moved = data.sample(frac=1, random_state=1).assign(
        u=lambda d: 1990 + 40 * d.u, y=lambda d: 1e6 + 1e3 * d.y, g=lambda d: "id" + (7 * d.g % 30).astype(str)
    )
    res, other = fit(data), fit(moved, "y ~ keep(x) + (u|g)")
    assert_allclose(other.conf_band("x"), 1e3 * res.conf_band("x"), rtol=1e-3, atol=0.5)
    assert_allclose(other.term_tests(), res.term_tests(), rtol=1e-3)


@pytest.mark.parametrize("other", ["sites", "kinship"])
def test_subjects_drift_beside_another_source(rng, other):
    data = followed(rng, 60).assign(site=lambda d: d.g // 5)
    data["y"] += 1.5 * rng.standard_normal(12)[data.site]
    same_site, same_subject = (data[[name]].to_numpy() == data[name].to_numpy() for name in ("site", "g"))
    truth = 2.25 * same_site + same_subject * (1 + 9 * np.outer(data.u, data.u)) + np.eye(len(data))
    if other == "sites":
        res = fit(data, "y ~ keep(x) + (1|site) + (1|g)", df=4)
    else:
        res = fit(data, kinship=same_site * 1.0, df=4)
    design = design_of(data)
    errors = np.sqrt(np.linalg.inv(design.T @ np.linalg.solve(truth, design)).diagonal())
    assert_allclose(res.bse[4:], errors[4:], rtol=0.2)


def test_pairs_of_subjects_leave_them_their_own_variance(rng):
    ratios = []
    for _ in range(8):
        data = followed(rng, 80).assign(pair=lambda d: d.g // 2, second=lambda d: d.g % 2 * 1.0)
        data["y"] += 1.5 * rng.standard_normal(40)[data.pair]
        start = data[data.u == 0].y.to_numpy()
        res = fit(data, "y ~ keep(second) + (1|pair) + (1|g)", df=N_VISITS)
        # With a column for each visit, the first one's effect is a mean of paired differences.
        ratios.append(res.conf_band("second", [0])["se"].item() / stats.sem(start[1::2] - start[::2]))
    assert 0.95 < np.mean(ratios) < 1.25


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_sandwich_over_clusters_goes_around_the_curve_without_them(rng, family):
    data = followed(rng, 150, slope_spread=1).assign(u=lambda d: rng.random(len(d)))
    eta = data.own / 2 + 2 * np.exp(-((data.u - 0.4) ** 2) / 0.01) * data.x
    data["y"] = eta + rng.standard_normal(len(eta)) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    plain = fit(data, "y ~ keep(x)", family=family)
    robust = Varying.from_formula("y ~ keep(x) + (1|g)", data, index="u", family=family).fit(cov_type="cluster")
    assert_allclose(robust.params, plain.params, atol=1e-8)
    assert robust.bse["x[s1]"] > 1.1 * plain.bse["x[s1]"]
    assert robust.conf_band("x", [0.4])["upper"].item() > 2


def growing(rng, n_subjects=45):
    """Animals that hatch alike and gain at random rates. Their spread grows sixtyfold, and no noise is added to it."""
    gains = 1.25 ** np.arange(12) * (3 + rng.standard_normal((n_subjects, 12)) + rng.standard_normal((n_subjects, 1)))
    g, u = np.divmod(np.arange(12 * n_subjects), 12)
    return pd.DataFrame({"g": g, "u": u, "x": g % 2 * 1.0, "y": 40 + gains.cumsum(axis=1).ravel()})


def test_growth_without_noise_follows_the_means_of_the_visits(rng):
    for _ in range(6):
        data = growing(rng)
        visits, at = data.groupby("u").y, np.arange(12)
        band = fit(data, "y ~ (1|g)").conf_band("Intercept", at)
        assert (np.abs(band["estimate"] - visits.mean()) < 1.5 * visits.sem()).all()
        assert_allclose(band["se"][3:], visits.sem()[3:], rtol=0.3)
        assert (fit(data).conf_band("x", at)["se"] < 3 * visits.sem()).all()


def test_a_bend_that_the_subjects_spread_hides_is_covered(rng):
    covered = 0
    for _ in range(25):
        data = growing(rng).assign(y=lambda d: d.y + 0.3 * d.u**2 * d.x)
        band = fit(data).conf_band("x")
        covered += ((band["lower"] < 0.3 * band.index**2) & (0.3 * band.index**2 < band["upper"])).all()
    assert covered >= 23


def test_a_subject_is_predicted_at_a_visit_that_all_missed(rng):
    data = followed(rng, 200).assign(y=lambda d: rng.standard_normal((200, N_VISITS)).cumsum(axis=1).ravel())
    is_missed = data.u == data.u[2]
    frame = fit(data[~is_missed]).get_prediction(data[is_missed]).summary_frame()
    # Between two steps of variance one, a random walk has variance one half.
    assert_allclose((frame["obs_ci_upper"] - frame["mean"]) / 1.96, np.sqrt(0.5), rtol=0.2)


@pytest.mark.parametrize("n_subjects", [6, 45])
def test_a_sandwich_has_the_shares_of_the_mixed_model(rng, n_subjects):
    data = growing(rng, n_subjects)
    robust = Varying.from_formula("y ~ keep(x) + (1|g)", data, index="u").fit(cov_type="cluster")
    assert_allclose(robust.row_variance, fit(data, df=5).row_variance)
    assert "Shares of variance" in str(robust.summary())


@pytest.mark.parametrize("other", ["kinship", "visits"])
def test_a_source_without_effect_leaves_the_growing_spread(rng, other):
    data = growing(rng, 24)
    errors = data.groupby("u").y.sem()[5:]
    if other == "kinship":
        res = fit(
            data, "y ~ (1|g)", df=5, kinship=np.kron(np.eye(12), np.kron([[1, 0.5], [0.5, 1]], np.ones((12, 12))))
        )
    else:
        twice = pd.concat([data.assign(visit=data.index)] * 2, ignore_index=True)
        res = fit(twice.assign(y=twice.y + rng.standard_normal(len(twice))), "y ~ (1|g) + (1|visit)", df=5)
    assert_allclose(res.conf_band("Intercept", errors.index)["se"], errors, rtol=0.3)


@pytest.mark.parametrize("jitter", [0, 0.2])
@pytest.mark.parametrize("noise", [1e-3, 1e-5, 0])
def test_lines_without_noise_have_the_errors_of_their_ends(rng, noise, jitter):
    data, (level, slope) = followed(rng, 40), rng.standard_normal((2, 40))
    data["u"] += jitter * rng.random(len(data))
    data["y"] = np.sin(5 * data.u) + level[data.g] + slope[data.g] * data.u + noise * rng.standard_normal(len(data))
    expected = sm.OLS(level + slope, sm.add_constant(data[["x"]][::N_VISITS])).fit()
    band = fit(data).conf_band("x", [1]).iloc[0]
    assert_allclose(band[["estimate", "se"]], [expected.params["x"], expected.bse["x"]], atol=0.02)
