"""VariableRanking: sure screening beside the paper, and the level of its p-values."""

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, table

#: (p, signal, active, family): the four settings of Ke and Yang's table 2, then their table 3.
SETTINGS = [(1000, 3.0, 5, "gaussian"), (1000, 3.0, 20, "gaussian"), (1000, 0.5, 5, "gaussian")]
SETTINGS += [(5000, 0.5, 5, "gaussian"), (1000, 3.0, 5, "binomial")]
#: Design -> the true number of factors, and the paper's sure-screening probability in each setting.
PAPER = {
    "tridiagonal": (0, (0.91, 0.11, 0.73, 0.57, 0.87)),
    "ar": (0, (0.95, 0.17, 0.79, 0.60, 0.84)),
    "compound": (1, (0.46, 0.00, 0.16, 0.07, 0.26)),
    "two_factors": (2, (0.93, 0.21, 0.73, 0.47, 0.86)),
}


def _screen(rng, design, p, signal, n_active, family):
    sim = hd.simulate.ranking(200, p, design=design, signal=signal, n_active=n_active, family=family, rng=rng)
    res = hd.VariableRanking(sim.endog, sim.exog.to_numpy(), family=family).fit()
    return hd.simulate.sure_screening_size(res.ranking, sim.active) <= 200, res.n_factors


def facar(run):
    """FA-CAR beside the paper's tables 2 and 3.

    The share of runs with every active term in the top n=200, with default options and the factors counted from the
    data; 400 runs a cell, or 200 at p=5,000. The paper's figure, from 200 runs with the true number of factors, is in
    brackets. Targets: at most 0.05 below it, and the right number of factors in 0.95 of all runs of a design.
    """
    rows = []
    for design, (n_factors, published) in PAPER.items():
        runs = [run.replicate(_screen, 400 if setting[0] == 1000 else 200, design, *setting) for setting in SETTINGS]
        cells = [f"{judged(r[:, 0].mean(), paper - 0.05)} ({paper})" for r, paper in zip(runs, published, strict=True)]
        rows.append([design, *cells, judged(np.mean(np.vstack(runs)[:, 1] == n_factors), 0.95)])
    headers = [f"{family}, p={p:,}, {active} active of size {signal:g}" for p, signal, active, family in SETTINGS]
    yield table(["design", *headers, "factors right"], rows)


def _level(rng, family, strength):
    factors = rng.standard_normal((100, 2))
    x = factors @ rng.standard_normal((2, 300)) + hd.simulate.ranking(100, 300, rng=rng).exog.to_numpy()
    predictor = strength * factors[:, 0]
    y = {
        "gaussian": predictor + rng.standard_normal(100),
        "binomial": rng.binomial(1, special.expit(predictor)),
        "poisson": rng.poisson(np.exp(predictor / 3)),
    }[family]
    return hd.VariableRanking(y, x, family=family).fit().pvalues(199, rng=rng).min() <= 0.05


def ranking_pvalues(run):
    """Ranking: level of the permutation p-values.

    The share of 1,000 runs with any FA-CAR `pvalues()` at or below 0.05, when the response depends on a latent factor
    with the given coefficient (a third of it for counts) and on nothing else. n=100, p=300, two factors over AR(0.6)
    noise, 199 permutations. Target: at most 0.07.
    """
    strengths = 0.0, 1.0, 3.0
    rows = [
        [family, *(judged(run.replicate(_level, 1000, family, strength).mean(), high=0.07) for strength in strengths)]
        for family in ("gaussian", "binomial", "poisson")
    ]
    yield table(["family", *(f"coefficient {strength:g}" for strength in strengths)], rows)


SECTIONS = facar, ranking_pvalues
