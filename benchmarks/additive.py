"""MultivariateAdditive: recovery, error rates and bands."""

import itertools

import numpy as np

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.multivariate import recovery

#: Ding, Zhang and Zhang (2022), table 2, in percent: (n, J) -> sensitivity and specificity at t=0, then at t=1.
PAPER = {
    (50, 30): (91.8, 99.5, 63.3, 99.6),
    (50, 70): (90.3, 99.6, 77.8, 99.6),
    (50, 140): (67.3, 99.7, 66.8, 99.6),
    (100, 30): (100, 99.9, 93.8, 99.8),
    (100, 70): (100, 99.9, 100, 99.8),
    (100, 140): (100, 99.9, 100, 99.9),
    (200, 30): (100, 99.9, 99.5, 99.8),
    (200, 70): (100, 99.9, 100, 99.9),
    (200, 140): (100, 99.9, 100, 99.9),
}
TARGETED = (100, 70, 0), (200, 70, 0), (200, 70, 1)


def _design_a(rng, n, n_responses, t, false):
    sim = hd.simulate.additive(n, 500, n_responses, t=t, rng=rng)
    model = hd.MultivariateAdditive(sim.endog.to_numpy(), sim.exog.to_numpy())
    path = model.fit(method="snr", size=4 + int(false) + 1).selected
    hits = np.cumsum(np.isin(path, sim.active))
    # The most hits with at most so many false selections, interpolated between whole numbers of them.
    within = [hits[np.arange(1, len(path) + 1) - hits <= most].max(initial=0) for most in (int(false), int(false) + 1)]
    matched = np.interp(false % 1, [0, 1], within) / 4
    marginal = hd.simulate.sensitivity(model.fit(method="marginal", size=4).selected, sim.active)
    return *recovery(model.fit(rng=rng).selected, sim.active)[:2], matched, marginal


def additive_recovery(run):
    """Additive model beside the paper's table 2.

    `simulate.additive` at p=500, with 20 runs a cell at n=50 and 8 in the others. The paper's false selections are
    converted from its specificity. Targets for the default fit: at n=50, the paper's sensitivity with no more false
    selections than it has; otherwise 0.95 with at most 0.3. "Beamforming alone" is the sensitivity of the `"snr"` path
    at the paper's number of false selections; "marginal" is that of the paper's MIS with `size=4`.
    """
    rows = []
    for t, ((n, n_responses), paper) in itertools.product((0, 1), PAPER.items()):
        cell, sensitivity, false = (n, n_responses, t), paper[2 * t] / 100, round((100 - paper[2 * t + 1]) * 4.96, 1)
        if n == 50 or cell in TARGETED:
            mean = run.replicate(_design_a, 20 if n == 50 else 8, *cell, false).mean(axis=0)
            low, high = (sensitivity, false) if n == 50 else (0.95, 0.3)
            ours = judged(mean[0], low, digits=2), judged(mean[1], high=high, digits=2)
            rows.append([*cell, *ours, f"{sensitivity:.2f}, {false:.1f}", *(f"{value:.2f}" for value in mean[2:])])
    yield table(["n", "J", "t", "sensitivity", "false per fit", "paper", "beamforming alone", "marginal"], rows)


def _null(rng):
    sim = hd.simulate.additive(rng=rng)
    y = sim.endog.to_numpy()[rng.permutation(100)]
    return bool(hd.MultivariateAdditive(y, sim.exog.to_numpy()).fit(rng=rng).selected)


def _related_null(rng):
    cluster = np.arange(120) // 4
    x, y = (rng.standard_normal((120, size)) + rng.standard_normal((30, size))[cluster] for size in (100, 5))
    return bool(hd.MultivariateAdditive(y, x, cluster=cluster).fit(rng=rng).selected)


def _bands(rng, n, n_responses):
    """x1 has a sine, x2 a line, x3 nothing; the noise is correlated at 0.7."""
    x, sizes = rng.random((n, 3)), rng.normal(1, 0.5, (2, n_responses))
    noise = np.sqrt(0.3) * rng.standard_normal((n, n_responses)) + np.sqrt(0.7) * rng.standard_normal((n, 1))
    y = np.outer(2 * np.sin(2 * np.pi * x[:, 0]), sizes[0]) + np.outer(2 * x[:, 1], sizes[1]) + noise
    res = hd.MultivariateAdditive(y, x, keep=["x1", "x2", "x3"]).fit()

    def covers(response, size):
        band = res.conf_band("x1", response=response)
        truth = 2 * size * (np.sin(2 * np.pi * band.index.to_numpy()) - np.sin(2 * np.pi * x[:, 0]).mean())
        return ((band["lower"] <= truth) & (truth <= band["upper"])).all()

    tests = res.term_tests().loc["x3", "pvalue"], res.linearity_tests().loc["x2", "pvalue"]
    return covers("y1", sizes[0, 0]), covers(None, sizes[0].mean()), *(pvalue < 0.05 for pvalue in tests)


def additive_inference(run):
    """Additive model: error rates and bands.

    First, 200 null runs each of `simulate.additive` with shuffled responses, and of 5 responses and 100 candidates
    that owe half of their variance to 30 clusters of four rows; target at most 0.07. Then three fixed terms (a
    sine, a line and nothing) with responses correlated at 0.7, 400 runs a row. Targets: 95% simultaneous bands cover
    the whole sine in 0.92 of runs; size 0.03 to 0.07.
    """
    nulls = [judged(run.replicate(null, 200).mean(), high=0.07) for null in (_null, _related_null)]
    yield table(["null runs that select anything", "with clusters"], [nulls])
    rows = []
    for case in [(100, 1), (200, 20), (60, 70)]:
        rate = run.replicate(_bands, 400, *case).mean(axis=0)
        rows.append([*case, *(judged(v, 0.92) for v in rate[:2]), *(judged(v, 0.03, 0.07) for v in rate[2:])])
    yield table(["n", "J", "one response's band", "mean curve's band", "term test", "linearity test"], rows)


SECTIONS = additive_recovery, additive_inference
