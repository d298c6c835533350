"""MultivariateAdditive: recovery, error rates, bands, and the criteria that it shares with random effects."""

import numpy as np

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.multivariate import recovery

#: Ding, Zhang and Zhang (2022), tables 2 and 3, in percent: p -> (n, J, t) -> sensitivity and specificity of their
#: beamformer, and then of MIS. Table 3 prints n=100 over its first three rows at t=1, where the layout calls for 50.
PAPER = {
    500: {
        (50, 30, 0): (91.8, 99.5, 55.8, 98.8),
        (50, 70, 0): (90.3, 99.6, 44.8, 98.7),
        (50, 140, 0): (67.3, 99.7, 34.8, 98.7),
        (100, 30, 0): (100, 99.9, 82.5, 99.1),
        (100, 70, 0): (100, 99.9, 89, 99.1),
        (100, 140, 0): (100, 99.9, 77.5, 99),
        (200, 30, 0): (100, 99.9, 99.5, 98.8),
        (200, 70, 0): (100, 99.9, 100, 98.8),
        (200, 140, 0): (100, 99.9, 96.5, 99.2),
        (50, 30, 1): (63.3, 99.6, 50.3, 98.8),
        (50, 70, 1): (77.8, 99.6, 45.8, 98.8),
        (50, 140, 1): (66.8, 99.6, 36.3, 98.7),
        (100, 30, 1): (93.8, 99.8, 55, 98.8),
        (100, 70, 1): (100, 99.8, 56.8, 98.8),
        (100, 140, 1): (100, 99.9, 55, 98.8),
        (200, 30, 1): (99.5, 99.8, 72.5, 99),
        (200, 70, 1): (100, 99.9, 73.8, 99),
        (200, 140, 1): (100, 99.9, 80.3, 98.6),
    },
    1000: {
        (50, 30, 0): (93.3, 99.7, 59.5, 98.7),
        (50, 70, 0): (87.8, 99.7, 48.8, 98.7),
        (50, 140, 0): (66.8, 99.6, 35.5, 98.6),
        (100, 30, 0): (100, 99.8, 86.8, 98.8),
        (100, 70, 0): (100, 99.9, 87.3, 98.3),
        (100, 140, 0): (100, 99.8, 88, 98.8),
        (200, 30, 0): (100, 99.9, 99.8, 98.4),
        (200, 70, 0): (100, 99.9, 100, 98.9),
        (200, 140, 0): (100, 99.9, 100, 98.9),
        (50, 30, 1): (63.3, 99.6, 54.5, 98.7),
        (50, 70, 1): (72.3, 99.6, 51, 98.7),
        (50, 140, 1): (64, 99.6, 46.3, 98.7),
        (100, 30, 1): (94.5, 99.7, 60.8, 98.7),
        (100, 70, 1): (100, 99.8, 58.3, 98.7),
        (100, 140, 1): (99.8, 99.7, 57.5, 98.7),
        (200, 30, 1): (98.5, 99.8, 78, 98.8),
        (200, 70, 1): (100, 99.9, 75.5, 98.3),
        (200, 140, 1): (100, 99.9, 77, 98.3),
    },
}
CRITERIA = "bic", "hbic"
MODELS = {"random effects": hd.MultivariateRandomEffects, "additive": hd.MultivariateAdditive}


def _found_beside(ranking, active, false):
    """The sensitivity with at most so many false selections, interpolated between whole numbers of them."""
    hits = np.cumsum(np.isin(ranking, active))
    misses = np.arange(1, len(ranking) + 1) - hits
    within = [hits[misses <= most].max(initial=0) for most in (int(false), int(false) + 1)]
    return np.interp(false % 1, [0, 1], within) / len(active)


def _design_a(rng, p, n, n_responses, t, false, mis_size):
    sim = hd.simulate.additive(n, p, n_responses, t=t, rng=rng)
    model = hd.MultivariateAdditive(sim.endog.to_numpy(), sim.exog.to_numpy())
    alone = _found_beside(model.fit(method="snr", size=4 + int(false) + 1).selected, sim.active, false)
    mis = model.fit(method="mis", size=mis_size, rng=rng).selected
    return *recovery(model.fit(rng=rng).selected, sim.active)[:2], alone, *recovery(mis, sim.active)[:2]


def _beside_paper(run, p):
    rows = []
    for cell, percentages in PAPER[p].items():
        (found, false), (mis_found, mis_false) = (
            (sensitivity / 100, (1 - specificity / 100) * (p - 4))
            for sensitivity, specificity in (percentages[:2], percentages[2:])
        )
        # At n=50 the rows can refit 15 terms, which is about what the paper's MIS keeps at p=1,000.
        mis_size = min(round(4 * mis_found + mis_false), (cell[0] - 3) // 3)
        mean = run.replicate(_design_a, 100, p, *cell, round(false, 1), mis_size).mean(axis=0)
        low, high = (found, false) if cell[0] == 50 else (0.95, 0.3)
        ours = judged(mean[0], low, digits=2), judged(mean[1], high=high, digits=2)
        mis = f"{mean[3]:.2f}, {mean[4]:.1f}", f"{mis_found:.2f}, {mis_false:.1f}"
        rows.append([*cell, *ours, f"{found:.2f}, {false:.1f}", f"{mean[2]:.2f}", *mis])
    headers = ["n", "J", "t", "sensitivity", "false per fit", "paper", "beamforming alone", "MIS", "paper's MIS"]
    return table(headers, rows)


def additive_recovery(run):
    """Additive model beside the paper's table 2.

    `simulate.additive` at p=500, with 100 runs a cell. Pairs are a sensitivity and the false selections per fit; the
    paper's are converted from its specificity. Targets for the default fit: at n=50, the paper's sensitivity with no
    more false selections than it has; otherwise 0.95 with at most 0.3. "Beamforming alone" is the sensitivity of the
    `"snr"` path at the paper's number of false selections. MIS is `method="mis"`, with the `size` that the paper's
    figures for it imply.
    """
    yield _beside_paper(run, 500)


def additive_recovery_wide(run):
    """Additive model beside the paper's table 3.

    As for table 2, at p=1,000. At n=50, MIS keeps at most the 15 terms that the rows can refit. The paper labels its
    first three rows at t=1 as n=100, which is read as 50.
    """
    yield _beside_paper(run, 1000)


def _by_criteria(rng, name, *shape):
    simulate = hd.simulate.additive if name == "additive" else hd.simulate.random_effects
    sim = simulate(*shape, rng=rng)
    model = MODELS[name](sim.endog.to_numpy(), sim.exog.to_numpy())
    return [recovery(model.fit(criterion=criterion).selected, sim.active)[:2] for criterion in CRITERIA]


def _shuffled_by_criteria(rng, name, y, x):
    y = y[rng.permutation(len(y))]
    models = (model(y, x) for model in MODELS.values())
    return [bool(model.fit(criterion=criterion).selected) for model in models for criterion in CRITERIA]


def wilks_criteria(run):
    """Random effects and additive: BIC and HBIC.

    Each model on its own simulator, with 200 runs a row. Targets, for the simulators' default sizes in the first two
    rows: sensitivity 0.9, with at most 0.5 false terms a fit. Then the share of 200 runs that select anything when real
    responses are shuffled. Target: at most 0.1.
    """
    mice = hd.datasets.load_nutrimouse()
    real = {name: run.load(name) for name in ("mice_eqtl", "gdsc", "yeast_cellcycle")}
    real = {name: (data.filter(regex="^y_"), data.filter(regex="^x_")) for name, data in real.items()}
    real["nutrimouse"] = mice.filter(like="lipid_"), mice.filter(like="gene_")
    targeted = [("random effects", 50, 1000, 20), ("additive", 100, 500, 70)]
    others = [("random effects", 50, 1000, 131), ("additive", 50, 500, 30)]
    rows = []
    for design in [*targeted, *others, ("additive", 200, 500, 1), ("additive", 200, 500, 2)]:
        low, high = (0.9, 0.5) if design in targeted else (0, np.inf)
        figures = run.replicate(_by_criteria, 200, *design).mean(axis=0)
        rows.append([*design, *(f"{judged(found, low)}, {judged(false, high=high)}" for found, false in figures)])
    yield table(["model", "n", "p", "J", *(f"{name.upper()}: sensitivity, false" for name in CRITERIA)], rows)
    rows = []
    for name, (y, x) in real.items():
        rates = run.replicate(_shuffled_by_criteria, 200, name, y.to_numpy(), x.to_numpy()).mean(axis=0)
        rows.append([name, *(judged(rate, high=0.1) for rate in rates)])
    yield table(["shuffled", *(f"{model}, {name.upper()}" for model in MODELS for name in CRITERIA)], rows)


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


SECTIONS = additive_recovery, additive_recovery_wide, wilks_criteria, additive_inference
