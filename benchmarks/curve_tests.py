"""Tests of a curve: that it is zero, constant or a line."""

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.bands import INDEXES, SHAPES
from benchmarks.harness import judged, run_r, table
from benchmarks.varying import FAMILIES

RUNS, PEER_RUNS = 1000, 200
#: What each term has beyond the null's shape, and the noncentrality that gives it a power of about 0.6.
DEPARTURES = {
    "none": (np.zeros_like, 0),
    "parabola": (lambda u: u**2, 8),
    "sine": (SHAPES["sine"], 11),
    "bump": (SHAPES["bump"], 16),
    "four waves": (SHAPES["wiggle"], 22),
}
#: Prints each term's p-value in each data set.
MGCV = """
suppressMessages(library(mgcv))
terms <- paste0("x", seq_len(ncol(d) - 2))
for (rows in split(seq_len(nrow(d)), rep(seq_len(nrow(d) / {n}), each = {n}))) {{
  part <- setNames(as.data.frame(d[rows, ]), c("y", "u", terms))
  fit <- gam(reformulate(c(terms, {smooths}), "y"), {family}, part, method = "REML")
  cat(tail(summary(fit)$s.pv, length(terms)), "")
}}
"""
SMOOTHS = {
    "constancy": '"s(u)", sprintf("ti(u, by = %s, k = 12)", terms)',
    "linearity": """sprintf("s(%s, m = c(2, 0), k = 12)", terms)""",
}


def _sizes(rng, case, n):
    """x1 varies, x2 is constant, and x3 has no effect."""
    u, x = rng.random(n), rng.standard_normal((n, 3)) + 0.6 * rng.standard_normal((n, 1))
    predictor = 0.3 * u + 0.6 * np.sin(2 * np.pi * u) * x[:, 0] + 0.4 * x[:, 1]
    mean, spread = np.exp(predictor), rng.gamma(2, 0.5, n)
    family, options, y = {
        "gaussian": ("gaussian", {}, predictor + rng.standard_normal(n)),
        "binomial": ("binomial", {}, rng.binomial(1, special.expit(predictor))),
        "poisson": ("poisson", {}, rng.poisson(mean)),
        "gamma": ("gamma", {}, mean * spread),
        "negative binomial": ("negative_binomial", {}, rng.poisson(mean * spread)),
        'counts of variance 3 x mean, `scale="X2"`': (
            "poisson",
            {"scale": "X2"},
            rng.negative_binomial(mean / 2, 1 / 3),
        ),
        'unequal variances, `cov_type="HC"`': (
            "gaussian",
            {"cov_type": "HC"},
            predictor + (0.5 + 0.5 * np.abs(x[:, 2])) * rng.standard_normal(n),
        ),
    }[case]
    res = hd.GeneralizedVaryingCoefficient(y, x, index=u, keep=["x1", "x2", "x3"], family=family).fit(**options)
    band = res.conf_band("x2")
    covered = (band["lower"] <= 0.4) & (band["upper"] >= 0.4)
    return (
        res.term_tests().loc["x3", "pvalue"] < 0.05,
        res.constancy_tests().loc["x2", "pvalue"] < 0.05,
        covered.all(),
    )


def varying_tests(run):
    """Varying coefficients: size of the tests.

    Three fixed terms at n=400 with `df="auto"`, 400 runs a row. Targets: size 0.03 to 0.07, band coverage 0.92.
    """
    cases = [*FAMILIES, "gamma", "negative binomial"]
    cases += ['counts of variance 3 x mean, `scale="X2"`', 'unequal variances, `cov_type="HC"`']
    rates = {case: run.replicate(_sizes, 400, case, 400).mean(axis=0) for case in cases}
    rows = [[case, judged(r[0], 0.03, 0.07), judged(r[1], 0.03, 0.07), judged(r[2], 0.92)] for case, r in rates.items()]
    yield table(["response", "term test", "constancy test", "band"], rows)


def _shaped(rng, test, family, n, index):
    """The response, the index and the terms side by side. Any two terms correlate at about 0.3."""
    u, x = INDEXES[index](rng, n), rng.standard_normal((n, len(DEPARTURES))) + 0.65 * rng.standard_normal((n, 1))
    if test == "linearity":
        x = np.sort(INDEXES[index](rng, n))[x.argsort(axis=0).argsort(axis=0)]
    eta, information = np.zeros(n), n if family == "gaussian" else n / 6
    for column, (shape, noncentrality) in zip(x.T, DEPARTURES.values(), strict=True):
        departure, null = (shape(u) * column, column) if test == "constancy" else (shape(column), column - 0.5)
        departure = departure - np.polyval(np.polyfit(null, departure, 1), null)
        eta += 0.2 * null + (np.sqrt(noncentrality / information) / departure.std() * departure if noncentrality else 0)
    y = eta + rng.standard_normal(n) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return np.column_stack([y, u, x])


def _pvalues(data, test, family):
    options = {"keep": [f"x{k + 1}" for k in range(len(DEPARTURES))], "family": family}
    if test == "linearity":
        return hd.MultivariateAdditive(data[:, 0], data[:, 2:], **options).fit().linearity_tests()["pvalue"]
    res = hd.GeneralizedVaryingCoefficient(data[:, 0], data[:, 2:], index=data[:, 1], **options).fit()
    return res.constancy_tests()["pvalue"]


def shape_tests(run):
    """Curves: tests of constancy and linearity beside mgcv.

    Five correlated terms are in one model. The first has the null's shape, and gives the size; each of the others
    departs from it. Indexes and shapes are those of the bands. We get 1,000 runs, and mgcv the first 200 of them, with
    `ti(u, by=x)` or `s(x, m=c(2, 0))` beside the line, 12 columns and REML. A cell has the share of ours that reject
    at 0.05, and in brackets ours and then mgcv's on the shared runs. Targets: a size of at most 0.07, and power at
    most 0.05 below mgcv's on the shared runs.
    """
    rows = []
    for test in SMOOTHS:
        for family, n, index in [*(("gaussian", 200, index) for index in INDEXES), ("binomial", 600, "uniform")]:
            sets = run.replicate(_shaped, RUNS, test, family, n, index)
            ours = np.array([_pvalues(data, test, family) for data in sets]) < 0.05
            script, shared = MGCV.format(n=n, family=family, smooths=SMOOTHS[test]), len(sets) * PEER_RUNS // RUNS
            peer = np.mean(run_r(script, d=np.vstack(sets[:shared])).reshape(shared, -1) < 0.05, axis=0)
            whole, same = ours.mean(axis=0), ours[:shared].mean(axis=0)
            cells = [f"{judged(whole[0], high=0.07)} ({same[0]:.2f}, {peer[0]:.2f})"]
            for own, part, theirs in zip(whole[1:], same[1:], peer[1:], strict=True):
                cells.append(f"{own:.2f} ({judged(part, theirs - 0.05, digits=2)}, {theirs:.2f})")
            rows.append([test, family, n, index, *cells])
    yield table(["test", "family", "n", "index", *DEPARTURES], rows)


SECTIONS = varying_tests, shape_tests
