"""GeneralizedVaryingCoefficient and GeneralizedLinear: screening, HBIC, bands and tests."""

import itertools

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, run_r, table

FAMILIES = "gaussian", "binomial", "poisson"
#: Yang (2018), tables 3.4.1, 3.4.2, 3.4.4 and 3.4.6 at p=1000: rho = 1/3, 1/2, 2/3, each with curve sets 1 and 2.
THESIS = {
    ("gaussian", 200, "compound"): (1, 1, 1, 1, 0.999, 1),
    ("gaussian", 200, "ar"): (1, 1, 1, 1, 0.952, 0.998),
    ("binomial", 300, "compound"): (0.997, 0.999, 0.958, 1, 0.813, 0.988),
    ("binomial", 300, "ar"): (0.992, 1, 0.984, 0.996, 0.894, 0.973),
    ("poisson", 300, "compound"): (0.942, 0.996, 0.842, 0.95, 0.554, 0.626),
    ("poisson", 300, "ar"): (0.975, 0.995, 0.883, 0.968, 0.617, 0.703),
}
GRID = np.linspace(0.01, 0.99, 99)
MGCV = """
suppressMessages(library(mgcv)); set.seed(1)
for (rows in split(seq_len(nrow(d)), rep(seq_len(nrow(d) / {n}), each = {n}))) {{
  part <- setNames(as.data.frame(d[rows, ]), c("y", "u", paste0("x", 1:4)))
  fit <- gam(y ~ s(u) + s(u, by = x1) + s(u, by = x2) + s(u, by = x3) + s(u, by = x4), {family}, part, method = "REML")
  basis <- predict(fit, data.frame(u = grid[, 1], x1 = 1, x2 = 0, x3 = 0, x4 = 0), type = "lpmatrix")
  basis[, !grepl(":x1", colnames(basis))] <- 0
  se <- sqrt(rowSums((basis %*% fit$Vp) * basis))
  draws <- basis %*% t(rmvn(2000, numeric(ncol(basis)), fit$Vp))
  margin <- quantile(apply(abs(draws) / se, 2, max), 0.95) * se
  cat(as.numeric(all(abs(basis %*% coef(fit) - truth) <= margin)), 2 * mean(margin), "")
}}
"""


def _model(sim, family):
    return hd.GeneralizedVaryingCoefficient(sim.endog, sim.exog.to_numpy(), index=sim.data["u"], family=family)


def _screen(rng, family, n, covariance, rho, curves):
    sim = hd.simulate.varying_coefficient(n, family=family, covariance=covariance, rho=rho, curves=curves, rng=rng)
    return set(sim.active) <= set(_model(sim, family).fit(size=int(n / 5 / np.log(n / 5))).selected)


def joint_screening(run):
    """Joint screening beside the thesis.

    The share of 200 runs with all four active terms among the floor((n/5) / log(n/5)) kept, at p=1,000. That size is
    forced, as in the thesis, whose figure is in brackets; a default fit keeps fewer terms.
    Target: at most 0.03 below it, and 0.85 for counts.
    """
    cells = list(itertools.product((1 / 3, 1 / 2, 2 / 3), (1, 2)))
    rows = []
    for design, published in THESIS.items():
        found = [run.replicate(_screen, 200, *design, *cell).mean() for cell in cells]
        floor = 0.85 if design[0] == "poisson" else 0
        rows.append(
            [*design, *(f"{judged(f, max(t - 0.03, floor))} ({t})" for f, t in zip(found, published, strict=True))]
        )
    yield table(["family", "n", "covariance", *(f"rho {rho:.2f}, set {curves}" for rho, curves in cells)], rows)


def _exact(rng, family, signal):
    sim = hd.simulate.varying_coefficient(500, family=family, signal=signal, rng=rng)
    return set(_model(sim, family).fit().selected) == set(sim.active)


def hbic(run):
    """HBIC.

    Example 3.2.1.5 of the thesis (n=500, p=1,000), 200 runs a cell. Targets: 0.95.
    """
    rows = [
        [family, thesis, *(judged(run.replicate(_exact, 200, family, signal).mean(), 0.95) for signal in (1.0, 0.0))]
        for family, thesis in zip(FAMILIES, (0.97, 0.915, 0.70), strict=True)
    ]
    yield table(["family", "thesis: true model", "exactly the true model", "nothing from noise"], rows)


def _band(rng, family, n, curves):
    sim = hd.simulate.varying_coefficient(n, 4, family=family, curves=curves, rng=rng)
    res = hd.GeneralizedVaryingCoefficient.from_formula("y ~ keep(x*)", sim.data, index="u", family=family).fit()
    figures = []
    for term, curve in sim.curves.items():
        band, truth = res.conf_band(term, GRID), curve(GRID)
        figures += [((band["lower"] <= truth) & (truth <= band["upper"])).all(), (band["upper"] - band["lower"]).mean()]
    return figures


def varying_bands(run):
    """Varying coefficients: simultaneous bands.

    95% bands with `df="auto"` for the four true terms (AR 0.5), judged on 99 points from 0.01 to 0.99; 400 runs.
    Target: the whole curve in 0.90 of runs. The peer is R mgcv's `s(u, by=x)` with REML and its default basis, with a
    simultaneous band simulated from its Bayesian covariance; 40 runs. Widths are medians over runs of the mean width.
    """
    rows = []
    for (family, n), curves in itertools.product(zip(FAMILIES, (400, 1000, 1000), strict=True), (1, 2)):
        ours = run.replicate(_band, 400, family, n, curves)
        sims = [
            hd.simulate.varying_coefficient(n, 4, family=family, curves=curves, rng=[run.seed, number])
            for number in range(max(2, round(40 * run.scale)))
        ]
        stacked, truth = np.vstack([sim.data for sim in sims]), sims[0].curves["x1"](GRID)
        peer = run_r(MGCV.format(n=n, family=family), d=stacked, grid=GRID, truth=truth).reshape(-1, 2)
        covered = ours[:, ::2].mean(axis=0)
        figures = [judged(covered[0], 0.9), judged(covered.min(), 0.9), f"{np.median(ours[:, 1]):.2f}"]
        rows.append([family, n, curves, *figures, f"{peer[:, 0].mean():.3f}", f"{np.median(peer[:, 1]):.2f}"])
    yield table(
        ["family", "n", "set", "x1 covered", "worst of four", "x1 width", "mgcv: x1 covered", "mgcv: width"], rows
    )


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

    Three fixed terms at n=400 with `df="auto"`, 1,000 runs a row. Targets: size 0.03 to 0.07, band coverage 0.90.
    """
    cases = [*FAMILIES, "gamma", "negative binomial"]
    cases += ['counts of variance 3 x mean, `scale="X2"`', 'unequal variances, `cov_type="HC"`']
    rates = {case: run.replicate(_sizes, 1000, case, 400).mean(axis=0) for case in cases}
    rows = [[case, judged(r[0], 0.03, 0.07), judged(r[1], 0.03, 0.07), judged(r[2], 0.9)] for case, r in rates.items()]
    yield table(["response", "term test", "constancy test", "band"], rows)


SECTIONS = joint_screening, hbic, varying_bands, varying_tests
