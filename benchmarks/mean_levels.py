"""Tests of means: error rates on skewed, sparse and real data, and what their guards cost."""

import tracemalloc
from functools import partial

import numpy as np
from statsmodels.stats.multitest import fdrcorrection
from threadpoolctl import threadpool_limits

import hdinfer as hd
from benchmarks.harness import confirmed, judged, run_r, table
from benchmarks.mean_data import covid_log_counts

P = 200
DESIGNS = {
    "one sample of 8": (8,),
    "one sample of 30": (30,),
    "one sample of 80": (80,),
    "12 pairs": (12, 12),
    "5 + 80": (5, 80),
    "10 + 20": (10, 20),
    "5 + 10 + 25": (5, 10, 25),
}


def _centred_rows(rng, data, n, probes):
    if data == "lognormal":
        return rng.lognormal(size=(n, P)) - np.exp(0.5)
    if data == "sparse counts":
        rates = rng.gamma(0.5, 1, P)
        return rng.poisson(rates, (n, P)) - rates
    return probes[rng.integers(len(probes), size=n)][:, rng.choice(probes.shape[1], P, replace=False)]


def _errors(res, truth=0):
    tests, band = res.variable_tests(), res.conf_int() - truth
    smallest = res.pvalue, tests["pvalue_maxt"].min(), tests["pvalue_bh"].min()
    return *(pvalue <= 0.05 for pvalue in smallest), (band["lower"] * band["upper"] > 0).any()


def _null(rng, design, data, has_keep, probes):
    sizes = DESIGNS[design]
    x, keep = _centred_rows(rng, data, sum(sizes), probes), rng.standard_normal(sum(sizes)) if has_keep else None
    if len(sizes) == 1:
        model = hd.OneSampleMean(x, keep=keep)
    elif len(sizes) == 2:
        model = hd.TwoSampleMean(*np.split(x, sizes[:1]), paired="pairs" in design, keep=keep)
    else:
        model = hd.KSampleMean(x, np.repeat(np.arange(len(sizes)), sizes), keep=keep)
    return _errors(model.fit(n_resamples=199, rng=rng))


def means_levels(run):
    """Tests of means: skewed, sparse and real data.

    Equal means and p=200; 1,000 runs a cell and 199 resamples. The data is standard lognormal; Poisson, with rates from
    a gamma(0.5); or rows of head_neck, unlogged, drawn with replacement. `keep` is an irrelevant normal covariate. Each
    cell has four rates of false findings: the default's `pvalue`, `pvalue_maxt`, `pvalue_bh` and `conf_int()`. The
    target for the first two is at most 0.07, and the others are marked above 0.08.
    """
    probes = hd.datasets.load_head_neck().filter(like="probe_").to_numpy()
    kinds, rows = ("lognormal", "sparse counts", "head_neck"), []
    for design in DESIGNS:
        for has_keep in (False, True):
            rates = (run.replicate(_null, 1000, design, data, has_keep, probes - probes.mean(axis=0)) for data in kinds)
            rows.append([design, "yes" if has_keep else "no", *(_four(own.mean(axis=0)) for own in rates)])
    yield table(["design", "`keep`", *kinds], rows)


def _four(rates):
    return ", ".join(judged(rate, high=high) for rate, high in zip(rates, (0.07, 0.07, 0.08, 0.08), strict=True))


def _unlike(rng, case):
    def lognormal(n, sigma=1.0):
        return rng.lognormal(0, sigma, (n, P)) / np.exp(np.square(sigma) / 2) - 1

    models = {
        "one sample of 10, a tenth of the variables lognormal": lambda: hd.OneSampleMean(
            lognormal(10, np.where(np.arange(P) % 10, 0.01, 1.0))
        ),
        "one sample of 30, skewed either way": lambda: hd.OneSampleMean(lognormal(30) * rng.choice([-1, 1], P)),
        "20 pairs, sigma 1 against 0.25": lambda: hd.TwoSampleMean(lognormal(20), lognormal(20, 0.25), paired=True),
        "10 + 10, the second 3 times as wide": lambda: hd.TwoSampleMean(lognormal(10), 3 * lognormal(10)),
        "30 + 8, the second twice as wide": lambda: hd.TwoSampleMean(lognormal(30), 2 * lognormal(8)),
        "60 + 20, the first 3 times as wide": lambda: hd.TwoSampleMean(3 * lognormal(60), lognormal(20)),
        "5 + 15 + 15, normal, the first 3 times as wide": lambda: hd.KSampleMean(
            rng.standard_normal((35, P)) * np.repeat([3, 1], [5, 30])[:, None], np.repeat([0, 1, 2], [5, 15, 15])
        ),
    }
    return list(models) if case is None else _errors(models[case]().fit(n_resamples=199, rng=rng))


def means_unlike_groups(run):
    """Tests of means: groups or variables that are unlike.

    Equal means, p=200 and, unless stated, lognormal data. Neither relabelling nor flipping is exact here; 1,000 runs a
    row and 199 resamples. The four rates and their marks are those of the last table.
    """
    rows = [[case, _four(run.replicate(_unlike, 1000, case).mean(axis=0))] for case in _unlike(None, None)]
    yield table(["design", "false findings"], rows)


def _split(rng, size, x):
    res = hd.TwoSampleMean(*np.split(rng.permutation(x), [size])).fit(method="max", n_resamples=99, rng=rng)
    plain, moderated = res.variable_tests(), res.variable_tests(moderated=True)
    return [tests[name].min() <= 0.05 for tests in (plain, moderated) for name in ("pvalue_bh", "pvalue_maxt")]


def means_splits(run):
    """Tests of means: discoveries in random splits of healthy people.

    The 24 healthy rows of covid19, as log2 counts per million of the 12,000 or so genes whose median is above one;
    1,000 splits a row and 99 resamples. Each figure is the share of splits with any discovery at 0.05. The moderated
    tests [equal limma's](#tests-of-means-moderated-tests-beside-limma). Target for `pvalue_bh`: at most 0.08, or no
    more than limma's; the others are marked above 0.08.
    """
    x, rows = covid_log_counts(run, "healthy")[0], []
    for size in (5, 12):
        own, *others = run.replicate(_split, 1000, size, x).mean(axis=0)
        rows.append(
            [f"{size} + {24 - size}", judged(own, high=max(0.08, others[1])), *(judged(v, high=0.08) for v in others)]
        )
    yield table(["split", "`pvalue_bh`", "`pvalue_maxt`", "moderated `pvalue_bh`", "moderated `pvalue_maxt`"], rows)


def _discoveries(rng, first, second):
    tests = hd.TwoSampleMean(first, second).fit(method="max", rng=rng).variable_tests()
    return (tests["pvalue_maxt"] <= 0.05).sum(), (tests["pvalue_bh"] <= 0.05).sum()


def _plain_max_t(rng, first, second):
    """Westfall and Young's step-down on Welch's t, with no guard."""
    x, n = np.vstack([first, second]), len(first)
    x = x[:, x.std(axis=0) > 0]
    marks = np.vstack([np.arange(len(x)) < n, rng.permuted(np.tile(np.arange(len(x)) < n, (999, 1)), axis=1)])
    means, errors = 0, 0
    for sign, group in ((1, marks), (-1, ~marks)):
        size = group[0].sum()
        mean = group @ x / size
        means, errors = means + sign * mean, errors + (group @ x**2 / size - mean**2) / (size - 1)
    t = means**2 / np.maximum(errors, 1e-12)
    t = t[:, np.argsort(t[0])]
    return np.sum(np.maximum.accumulate(np.mean(np.maximum.accumulate(t, axis=1) >= t[0], axis=0)[::-1]) <= 0.05)


def _planted(rng, sizes, x):
    rows = rng.permutation(x)[: sum(sizes), rng.choice(x.shape[1], 2000, replace=False)]
    effects = np.zeros(2000)
    effects[:200] = 5 * rows[:, :200].std(axis=0) * np.sqrt(1 / sizes[0] + 1 / sizes[1]) * rng.choice([-1, 1], 200)
    res = hd.TwoSampleMean(rows[: sizes[0]] + effects, rows[sizes[0] :]).fit(method="max", n_resamples=199, rng=rng)
    tests, band = res.variable_tests(), res.conf_int()
    family, rate = ((tests[name] <= 0.05).to_numpy() for name in ("pvalue_maxt", "pvalue_bh"))
    covered = ((band["lower"] <= effects) & (effects <= band["upper"])).all()
    return family[:200].mean(), family[200:].any(), rate[:200].mean(), rate[200:].sum() / max(rate.sum(), 1), covered


def means_discoveries(run):
    """Tests of means: what the guards cost.

    First, discoveries at 0.05 between covid19's 24 healthy and 62 ill people, as the mean of 8 seeds with 999
    resamples. Plain max-T has no guard; target: 0.95 of it. Then effects of five standard errors, planted in 200 of
    2,000 genes of the ill, in 400 runs a row; targets: errors of at most 0.08, and joint coverage of at least 0.92.
    """
    counts, rows = run.load("covid19").filter(regex="^x_").to_numpy(float), []
    logged, healthy = covid_log_counts(run)
    for name, x in {"log2(count + 1)": np.log2(counts + 1), "log2 per million, filtered": logged}.items():
        own, previous = (f(_discoveries, 8, x[healthy], x[~healthy]).mean(axis=0) for f in _both(run))
        plain = run.replicate(_plain_max_t, 8, x[healthy], x[~healthy]).mean()
        rows.append(
            [
                name,
                judged(own[0], 0.95 * plain, digits=0),
                *(f"{v:.0f}" for v in (plain, previous[0], own[1], previous[1])),
            ]
        )
    yield table(["values", "`pvalue_maxt`", "plain max-T", "in 0.2.0", "`pvalue_bh`", "in 0.2.0"], rows)
    rows = []
    for sizes in ((5, 19), (12, 12), (20, 40)):
        own, previous = (f(_planted, 400, sizes, logged[~healthy]).mean(axis=0) for f in _both(run))
        limits = (0, 1), (0, 0.08), (0, 1), (0, 0.08), (0.92, 1)
        cells = (f"{judged(a, *limit)} ({b:.3f})" for a, b, limit in zip(own, previous, limits, strict=True))
        rows.append([" + ".join(map(str, sizes)), *cells])
    headers = ["`pvalue_maxt` finds", "any false", "`pvalue_bh` finds", "share false", "`conf_int()` covers"]
    yield table(["rows (0.2.0 in brackets)", *headers], rows)


def _both(run):
    return run.replicate, run.replicate_in_previous


_LIMMA = """
suppressMessages(library(limma)); options(digits = 16)
fit <- suppressWarnings(eBayes(lmFit(t(x), design), trend = TRUE, robust = TRUE)[, tested[, 1]])
cat(if (nrow(tested) > 1) fit$F.p.value else fit$p.value)
"""


def _beside_limma(rng, design, x):
    labels = np.repeat(np.arange(3 if design == "3 + 3 + 3" else 2), 4 if design in ("4 pairs", "4 + 4, `keep`") else 3)
    rows, is_true = rng.permutation(x)[: len(labels)], np.arange(x.shape[1]) % 10 == 0
    rows[labels == 0] += is_true * rng.normal(0, 2, len(is_true))
    indicators, kept = np.eye(labels.max() + 1)[labels][:, :-1], np.ones((len(labels), 1))
    if design == "3 + 3 + 3":
        model = hd.KSampleMean(rows, labels)
    elif design == "4 pairs":
        model, kept = hd.TwoSampleMean(*np.split(rows, 2), paired=True), np.tile(np.eye(4), (2, 1))
    else:
        age = rng.standard_normal(len(rows)) if "keep" in design else None
        model, kept = hd.TwoSampleMean(*np.split(rows, 2), keep=age), kept if age is None else np.c_[kept, age]
    tested = kept.shape[1] + 1 + np.arange(indicators.shape[1])
    theirs = run_r(_LIMMA, x=rows, design=np.hstack([kept, indicators]), tested=tested)
    res = model.fit(method="max", n_resamples=99)
    own, plain = res.variable_tests(moderated=True), res.variable_tests()["pvalue_bh"] <= 0.05
    found, by_limma = (own["pvalue_bh"] <= 0.05).to_numpy(), fdrcorrection(theirs)[0]
    counts = (np.sum(own & is_true) for own in (found, by_limma, plain.to_numpy()))
    return np.abs(own["pvalue"] / theirs - 1).max(), *counts, np.sum(found & ~is_true) / max(found.sum(), 1)


def means_moderated(run):
    """Tests of means: moderated tests beside limma.

    Random rows of covid19's healthy people, with a normal effect of standard deviation 2 planted in every tenth gene;
    40 runs a row. limma 3.54 has `trend=TRUE, robust=TRUE`. Counts are of true discoveries at a false discovery rate of
    0.05. Targets: p-values within 1e-6 of limma's, relatively, and 0.95 of its discoveries.
    """
    x, rows = covid_log_counts(run, "healthy")[0], []
    for design in ("3 + 3", "4 + 4, `keep`", "4 pairs", "3 + 3 + 3"):
        runs = run.replicate(_beside_limma, 40, design, x)
        gap, (own, limma, plain, false) = runs[:, 0].max(), runs[:, 1:].mean(axis=0)
        counts = judged(own, 0.95 * limma, digits=0), f"{limma:.0f}", f"{plain:.0f}"
        rows.append([design, confirmed(gap <= 1e-6, f"{gap:.0e}"), *counts, judged(false, high=0.08)])
    yield table(["design", "largest gap", "moderated", "limma", "not moderated", "share false, moderated"], rows)


def _peak(make, options):
    tracemalloc.start()
    try:
        make().fit(**options).variable_tests()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def means_memory(run):
    """Tests of means: memory.

    The peak of what Python allocates from the constructor to `variable_tests()`, with `method="max"` by permutation, on
    one thread. Target: at most ten times the data.
    """
    rng, options, rows = np.random.default_rng(run.seed), {"method": "max", "calibration": "permutation"}, []
    designs = {
        "10 donors of 800 cells": (8000, lambda x: hd.TwoSampleMean(*np.split(x, 2), cluster=np.arange(8000) // 800)),
        "150 groups of 4": (600, lambda x: hd.KSampleMean(x, np.arange(600) % 150)),
        "10,000 + 10,000": (20_000, lambda x: hd.TwoSampleMean(*np.split(x, 2))),
        "one sample of 20,000": (20_000, hd.OneSampleMean),
    }
    _peak(partial(hd.OneSampleMean, np.eye(9)), options)  # Imports are not the data's.
    for name, (n, make) in designs.items():
        for p in (20, 200):
            x = rng.standard_normal((n, p))
            with threadpool_limits(1):
                peak = _peak(partial(make, x), options)
            rows.append([name, p, f"{x.nbytes / 1e6:.1f}", judged(peak, high=x.nbytes / 1e5, digits=0)])
    yield table(["design", "p", "data, MB", "peak, MB"], rows)


SECTIONS = means_levels, means_unlike_groups, means_splits, means_discoveries, means_moderated, means_memory
