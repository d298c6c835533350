"""The sampler of findings under strain: many effects, near-identical columns, and chains that disagree."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import hdinfer as hd
from hdinfer.scan.spans import Span
from hdinfer.selection.posterior import sampling
from hdinfer.selection.posterior.agreement import chains_agree, is_growing
from hdinfer.selection.posterior.chains import Chains
from hdinfer.selection.posterior.draws import Draws
from hdinfer.selection.posterior.evidence import Evidence
from hdinfer.selection.posterior.membership import with_delegates
from hdinfer.selection.posterior.model_prior import ModelPrior
from hdinfer.selection.spaces import linearizer
from hdinfer.simulate._covariates import autoregressive


def working_set(model, terms, best=()):
    return Evidence.centred(linearizer(model._problem)(best), best, terms)


def smooth_curves(rng, n, p):
    parts = [ndimage.gaussian_filter1d(rng.standard_normal((n, p)), scale) for scale in (p, p / 5, p / 20)]
    return stats.zscore(sum(weight * part / part.std() for weight, part in zip((1, 0.6, 0.06), parts, strict=True)))


def test_sixty_clear_effects_are_all_found_and_noise_stays_improbable(rng):
    x = rng.standard_normal((300, 150))
    res = hd.GeneralizedLinear(x[:, :60].sum(axis=1) + rng.standard_normal(300), x).fit(size=0)
    assert sorted(res.findings()["terms"]) == sorted((f"x{j}",) for j in range(1, 61))
    assert res.inclusion.iloc[60:].mean() < 0.1


def test_a_modest_effect_is_found_beside_many_huge_ones(rng):
    x = rng.standard_normal((300, 100))
    y = 50 * x[:, :20].sum(axis=1) + 0.4 * x[:, 20] + rng.standard_normal(300)
    assert "x21" in hd.GeneralizedLinear(y, x).fit(size=0).findings().index


def test_no_chain_is_stuck_without_a_clear_effect_on_a_nearly_separated_response(rng):
    x = rng.standard_normal((600, 100))
    model = hd.GeneralizedLinear(rng.random(600) < special.expit(2 * x[:, :12].sum(axis=1)), x, family="binomial")
    assert all(model.fit(size=0, rng=seed).inclusion.iloc[:12].min() > 0.99 for seed in range(2))


def test_chains_under_a_true_likelihood_draw_its_posterior(rng):
    x = autoregressive(rng, 60, 5, 0.7)
    model = hd.GeneralizedLinear(rng.random(60) < special.expit(2.5 * x[:, 2]), x, family="binomial")
    working, holds = working_set(model, range(5)), np.array(list(itertools.product([False, True], repeat=5)))
    priors = [sum(np.log((5 + k) * (6 + k) / (20 + k) / 5) for k in range(own.sum())) for own in holds]
    expected = special.softmax(working.exact_evidence([tuple(np.flatnonzero(own)) for own in holds]) + priors) @ holds
    chains = Chains(working, ModelPrior.over(working.linear.candidates), (), [()] * 200, rng)
    chains.sweep(8, None)
    np.testing.assert_allclose(chains.draws(chains.sweep(60, None)).inclusion, expected, atol=0.02)


def test_a_core_changes_no_bayes_factor(rng):
    data = pd.DataFrame(autoregressive(rng, 80, 6, 0.7)).add_prefix("x").assign(site=np.resize(list("abcd"), 80))
    data["y"] = data["x0"] + (data["site"] == "b") + rng.standard_normal(80)
    working = working_set(hd.GeneralizedLinear.from_formula("y ~ .", data), range(7))
    for models in ([(0, 6), (0, 2, 6), (0, 1, 3, 6)], [(0, 6), (2, 6)]):
        faster = working.with_core((0, 6))
        np.testing.assert_allclose(faster.log_factors(models), working.log_factors(models), atol=1e-9)
        np.testing.assert_allclose(faster.log_evidence(models), working.log_evidence(models), atol=1e-9)


def test_chains_with_weights_and_a_firm_term_draw_the_enumerated_posterior(rng):
    x = autoregressive(rng, 60, 7, 0.8)
    model = hd.GeneralizedLinear(3 * x[:, 0] + 0.5 * x[:, 4] + rng.standard_normal(60), x)
    working, weights = working_set(model, range(7)), np.array([1, 0.2, 0.2, 3, 0.6, 1, 1])
    holds = np.array([(True, *rest) for rest in itertools.product([False, True], repeat=6)])
    priors = [
        np.prod([(5 + k) * (6 + k) / (20 + k) / 7 for k in range(own.sum())]) * weights[own].prod() for own in holds
    ]
    expected = (
        special.softmax(working.log_evidence([tuple(np.flatnonzero(own)) for own in holds]) + np.log(priors)) @ holds
    )
    chains = Chains(working, ModelPrior.over(working.linear.candidates, weights), (0,), [(0,)] * 200, rng)
    chains.sweep(5, None)
    draws = chains.draws(chains.sweep(60, None))
    np.testing.assert_allclose(draws.inclusion, expected, atol=0.015)
    np.testing.assert_allclose(draws.chances[1:], expected[1:], atol=0.015)


def test_delegates_count_for_all_of_the_candidates_that_resemble_the_best_model(rng):
    x = rng.standard_normal((100, 1000))
    x[:, 100:600] = x[:, [0]] + 0.2 * x[:, 100:600]
    working = working_set(hd.GeneralizedLinear(x[:, 0] + rng.standard_normal(100), x), [0], (0,))
    scores, totals = np.r_[np.zeros(100), rng.uniform(-12, -8, 900)], []
    for _ in range(20):
        _, delegates = with_delegates(working, (0,), [0], scores, rng)
        assert ((delegates.terms >= 100) & (delegates.terms < 600)).all()
        totals.append(delegates.counts.sum())
    assert np.mean(totals) == pytest.approx(500, rel=0.05)


def test_wide_sets_are_as_probable_in_fresh_draws_as_they_claim(rng, monkeypatch):
    x, gaps = smooth_curves(rng, 100, 600), []
    for _ in range(4):
        res = hd.GeneralizedLinear(x[:, rng.choice(600, 2)] @ [1.5, 1.5] + rng.standard_normal(100), x).fit(size=0)
        with monkeypatch.context() as patch:
            patch.setattr("hdinfer.selection.posterior.membership._PLAUSIBLE", 1e-30)
            fresh = res._fit.findings.posterior(rng=1).draws
        for terms, claimed in res.findings()[["terms", "probability"]].to_numpy():
            is_member = np.r_[np.isin(fresh.terms, [int(name[1:]) - 1 for name in terms]), False]
            gaps.append(claimed - fresh.weights @ is_member[fresh.models].any(axis=1))
    assert len(gaps) >= 3 and np.mean(gaps) < 0.02


@pytest.mark.parametrize(
    ("stuck_in", "agree"), [(None, True), ("terms", False), ("heights", False), ("one chain", False)]
)
def test_chains_that_are_stuck_apart_disagree(rng, stuck_in, agree):
    sides = np.tile([0, 1], (8, 4))
    history = [
        [(int(term),) for term in step] for step in (sides if stuck_in == "terms" else rng.integers(2, size=(8, 8)))
    ]
    heights = rng.standard_normal((8, 8)) + 20 * sides * (stuck_in == "heights")
    heights[:, 0] -= 20 * (stuck_in == "one chain")
    assert chains_agree(Draws.of(history, np.arange(2), np.zeros(2), 8), heights.ravel()) == agree


@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_a_common_drift_in_size_is_seen(rng, slope):
    sizes = rng.poisson(10 + slope * np.arange(40)[:, None], (40, 6))
    assert is_growing([[tuple(range(size)) for size in step] for step in sizes]) == (slope > 0)


def test_chains_that_never_agree_run_longer_and_then_warn(rng, monkeypatch):
    lengths, x = [], rng.standard_normal((60, 10))
    monkeypatch.setattr(sampling, "_N_CHAINS", 6)
    monkeypatch.setattr(sampling, "chains_agree", lambda draws, _: bool(lengths.append(draws.n_sweeps)))
    res = hd.GeneralizedLinear(2 * x[:, 0] + rng.standard_normal(60), x).fit()
    for read in (res.findings, res.finding_terms, res.refit, lambda: res.inclusion):
        with pytest.warns(ConvergenceWarning, match="chains still disagree"):
            read()
    with pytest.warns(ConvergenceWarning):
        assert "chains still disagree" in " ".join(res.summary().as_text().split())
    assert np.divide(lengths, lengths[0]).tolist() == [1, 2, 4, 8]


@pytest.mark.parametrize("seed", [lambda seed: seed, np.int64, np.random.default_rng])
def test_the_fits_seed_is_that_of_the_findings(rng, seed):
    x = autoregressive(rng, 80, 40, 0.95)
    model = hd.GeneralizedLinear(0.6 * x[:, 20] + rng.standard_normal(80), x)
    one, again, other = (model.fit(rng=seed(value)) for value in (1, 1, 2))
    assert one.inclusion.equals(again.inclusion) and not one.inclusion.equals(other.inclusion)
    assert one.findings().equals(one.refit().findings()) and not one.findings().equals(other.findings())
    assert other.findings(rng=1).equals(model.fit(rng=1).findings())


@pytest.mark.parametrize("is_dependent", [False, True])
def test_a_span_gives_each_term_what_it_adds_to_the_others(rng, is_dependent):
    columns = [rng.standard_normal((30, width)) for width in (1, 3, 2)]
    columns[1][:, 1] = columns[0][:, 0] - columns[2][:, 0] if is_dependent else 0.0
    span, y = Span(columns), rng.standard_normal((30, 1))
    for term in range(3):
        others = np.hstack(columns[:term] + columns[term + 1 :])
        added = span.addition(term)
        np.testing.assert_allclose(
            added.unexplained(y), y - others @ np.linalg.lstsq(others, y, rcond=1e-9)[0], atol=1e-9
        )
        assert added.n_given == np.linalg.matrix_rank(others)


def test_the_summary_names_a_clear_effect_that_cannot_be_placed(rng):
    x = smooth_curves(rng, 100, 200)
    res = hd.GeneralizedLinear(2 * (x[:, 30] - x[:, 150]) + rng.standard_normal(100), x).fit()
    for alpha, is_named in ((1e-4, True), (0.5, False)):
        assert res.findings(alpha=alpha).empty == is_named
        assert ("nearly as well" in " ".join(res.summary(alpha).as_text().split())) == is_named
