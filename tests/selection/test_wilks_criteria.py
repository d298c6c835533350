"""BIC and HBIC of the random-effects and the additive model."""

import numpy as np
import pandas as pd
import pytest
from literal import residuals, spline_block, standardise
from scipy import stats

import hdinfer as hd

RANDOM, ADDITIVE = hd.MultivariateRandomEffects, hd.MultivariateAdditive
N = 90


def study(rng, n_responses):
    """x0 and the factor f have effects. Those of x0 alternate in sign, or beamforming might not see them."""
    x, f = rng.standard_normal((N, 30)), np.arange(N) % 3
    effects = rng.choice([-1, 1], (3, n_responses)) * rng.uniform(0.8, 1.6, (3, n_responses))
    effects[0] = np.abs(effects[0]) * (-1) ** np.arange(n_responses)
    y = np.c_[x[:, 0], 1.5 * (f == 1), 1.5 * (f == 2)] @ effects + rng.standard_normal((N, n_responses))
    data = pd.concat([pd.DataFrame(y).add_prefix("y"), pd.DataFrame(x).add_prefix("x")], axis=1)
    return data.assign(f=np.array(list("abc"))[f], g=np.arange(N) // 5, z=rng.standard_normal(N))


@pytest.mark.parametrize(("model", "n_responses", "df"), [(RANDOM, 6, 1), (RANDOM, 60, 1), (ADDITIVE, 1, 3)])
def test_a_step_is_the_weighted_wilks_statistic_less_its_critical_value(model, n_responses, df, rng):
    x = rng.standard_normal((N, 30))
    y = np.outer(x[:, 0], rng.standard_normal(n_responses)) + rng.standard_t(3, (N, n_responses))
    res = model(y, x).fit(size=1)
    q = n_responses if n_responses <= N / 2 else N // 4
    z = standardise(y) @ np.linalg.eigh(np.atleast_2d(np.corrcoef(y.T)))[1][:, -q:]
    distances = np.einsum("ij,ji->i", z, np.linalg.solve(z.T @ z, z.T)) * N / (N - 1)
    # Hotelling's statistic of each row against the others, as an F.
    outlying = distances / (1 - distances) * (N - 1 - q) / q
    w = np.sqrt(np.minimum(1, stats.f.isf(1 / N, q, N - 1 - q) / outlying))[:, None]
    assert w.min() < 1
    column = x[:, int(res.selected[0][1:]) - 1]
    fits = residuals(w * z, w), residuals(w * z, np.c_[w, w * spline_block(column, df)])
    before, after = (np.linalg.slogdet(e.T @ e / N)[1] for e in fits)
    for name, level in {"bic": 1 / (30 * np.sqrt(N)), "hbic": (30.0 * df) ** -np.log(np.log(N))}.items():
        # With one column or one response, Wilks' test is an F test.
        price = np.log1p(stats.f.isf(level, q * df, N - 1 - q * df) * q * df / (N - 1 - q * df))
        np.testing.assert_allclose(res.path[name], [before, after + price], atol=1e-8)


@pytest.mark.parametrize("criterion", ["bic", "hbic"])
@pytest.mark.parametrize(
    ("model", "n_responses", "terms", "method"),
    [
        (ADDITIVE, 1, "f + x*", None),
        (RANDOM, 2, "f + x*", None),
        (RANDOM, 200, "f + x*", None),
        (RANDOM, 8, "keep(z) + f + x*", "power"),
        (RANDOM, 8, "f + x* + (1|g)", None),
        (ADDITIVE, 4, "keep(z) + f + x* + (1|g)", None),
        *((ADDITIVE, 8, "const(z) + f + x*", method) for method in ADDITIVE._methods),
    ],
)
def test_the_criteria_find_clear_terms_at_their_minimum(model, n_responses, terms, method, criterion, rng):
    options = {"method": method} if method else {}
    res = model.from_formula(f"y* ~ {terms}", study(rng, n_responses)).fit(criterion=criterion, **options)
    assert sorted(res.selected) == ["f", "x0"]
    assert getattr(res, criterion) == res.path[criterion].min()
    np.testing.assert_array_equal(res.plot_path().axes[0].lines[0].get_ydata(), res.path[criterion])


def test_regression_goes_on_where_a_criterion_stops_beamforming(rng):
    data = study(rng, 8)
    data[[f"y{j}" for j in range(8)]] += 0.8 * data[["x1"]].to_numpy()
    model = ADDITIVE.from_formula("y* ~ f + x*", data)
    assert "x1" not in model.fit(method="snr", criterion="bic").selected
    res = model.fit(criterion="bic")
    assert res.selected[2:] == ["x1"]
    assert res.bic == res.path["bic"].min() == pytest.approx(res.refit(res.selected).bic)


def test_noise_is_not_chosen_for_the_sake_of_a_later_term(rng):
    model = RANDOM.from_formula("y* ~ f + x*", study(rng, 2))
    searched, res = model.fit(size=8).path.set_index("term"), model.fit(criterion="bic")
    assert searched["bic"].argmin() > 2 == len(res.selected)
    assert res.bic < searched["bic"].min()
    np.testing.assert_allclose(res.path.set_index("term").loc[searched.index, "score"], searched["score"])


def test_a_response_that_others_determine_changes_no_comparison(rng):
    data = study(rng, 4)
    plain, more = (
        ADDITIVE.from_formula("y* ~ f + x*", own).fit(method="forward", size=2).path[["bic", "hbic"]]
        for own in (data, data.assign(y4=100 - data.y0 - 2 * data.y1))
    )
    np.testing.assert_allclose(more.diff(), plain.diff())


@pytest.mark.parametrize("n_responses", [5, 70])
def test_a_model_has_one_value_however_it_is_written(n_responses, rng):
    data = study(rng, n_responses).assign(**{f"w{i}": rng.standard_normal(N) for i in range(2)})
    # Each has 31 candidates.
    written = {"f + x*": 2, "keep(x0) + f + w0 + x*": 1, "keep(f + x0) + w* + x*": 0, "keep(f + x0) + w* + x* - 1": 0}
    fits = [RANDOM.from_formula(f"y* ~ {terms}", data).fit(size=size) for terms, size in written.items()]
    np.testing.assert_allclose([[res.bic, res.hbic] for res in fits], [[fits[0].bic, fits[0].hbic]] * 4)


def test_clusters_that_matter_lower_the_criterion_and_so_does_a_term_beside_them(rng):
    data = study(rng, 4)
    data[["y0", "y1", "y2", "y3"]] += 2 * rng.standard_normal((N // 5, 4))[data.g]
    formulas = "keep(f + x0 + z) + (1|g)", "keep(f + x0)", "keep(f) + (1|g)"
    true = RANDOM.from_formula("y* ~ keep(f + x0) + (1|g)", data).fit().bic
    assert all(true < RANDOM.from_formula(f"y* ~ {terms}", data).fit().bic for terms in formulas)


def test_an_outlying_row_does_not_select_the_column_that_fits_it(rng):
    x, y = rng.standard_normal((N, 30)), rng.standard_normal((N, 5))
    x[0, 0], y[0, 0] = 15, 15
    res = ADDITIVE(y, x).fit(method="forward", criterion="bic")
    assert (res.path.loc[1, "term"], res.selected) == ("x1", [])


def test_models_without_rows_for_the_covariance_are_infinite_and_a_search_says_so(rng):
    x, y = rng.standard_normal((30, 40)), rng.standard_normal((30, 15))
    path = RANDOM(y, x).fit(size=16).path
    assert np.isfinite(path["bic"]).tolist() == [True] * 15 + [False] * 2
    with pytest.warns(UserWarning, match="for want of rows"):
        res = RANDOM(y, x[:, 14:], keep=pd.DataFrame(x[:, :14]).add_prefix("z")).fit(criterion="bic")
    assert res.selected == []
