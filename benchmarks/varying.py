"""GeneralizedVaryingCoefficient and GeneralizedLinear: screening, HBIC, bands and tests."""

import itertools
import time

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
SHAPES = {
    "constant": np.ones_like,
    "line": lambda u: 2 * u - 1,
    "sine": lambda u: np.sin(2 * np.pi * u),
    "bump": lambda u: 2 * np.exp(-((u - 0.4) ** 2) / (2 * 0.05**2)),
    "wiggle": lambda u: np.sin(8 * np.pi * u),
}
#: Twenty values, of which the three at either end have 0.5% of the rows each.
RARE_ENDS = np.r_[[0.005] * 3, [0.97 / 14] * 14, [0.005] * 3]
INDEXES = {
    "uniform": lambda rng, n: rng.random(n),
    "skewed": lambda rng, n: rng.beta(1.5, 4, n),
    "20 values": lambda rng, n: rng.choice(np.linspace(0, 1, 20), n, p=RARE_ENDS),
}
BAND_RUNS, PEER_RUNS, GRID_POINTS = 150, 5, 101
#: Prints the seconds of the fit, then each term's estimate and margin on the grid.
MGCV = """
suppressMessages(library(mgcv)); set.seed(1)
terms <- paste0("x", seq_len(ncol(d) - 2))
for (rows in split(seq_len(nrow(d)), rep(seq_len(nrow(d) / {n}), each = {n}))) {{
  part <- setNames(as.data.frame(d[rows, ]), c("y", "u", terms))
  k <- min(20, length(unique(part$u)))
  model <- reformulate(c("s(u, k = k)", sprintf("s(u, by = %s, k = k)", terms)), "y")
  cat(system.time(fit <- gam(model, {family}, part, method = "REML"))[["user.self"]], "")
  grid <- data.frame(u = seq(min(part$u), max(part$u), length.out = {points}))
  grid[terms] <- 1
  for (term in terms) {{
    basis <- predict(fit, grid, type = "lpmatrix")
    basis[, !grepl(paste0(":", term), colnames(basis))] <- 0
    se <- sqrt(rowSums((basis %*% fit$Vp) * basis))
    draws <- basis %*% t(rmvn(2000, numeric(ncol(basis)), fit$Vp))
    cat(basis %*% coef(fit), quantile(apply(abs(draws) / se, 2, max), 0.95) * se, "")
  }}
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


def _curve_data(rng, family, n, design):
    """The response, the index and the terms side by side, and each term's true curve on the grid."""
    if design in INDEXES:
        u, x, size = INDEXES[design](rng, n), rng.standard_normal((n, len(SHAPES))), 0.25 if family == "poisson" else 1
        curves, predictor = SHAPES.values(), size * sum(f(u) * x[:, k] for k, f in enumerate(SHAPES.values()))
        if family == "gaussian":
            y = predictor + rng.standard_normal(n)
        else:
            y = rng.poisson(np.exp(predictor)) if family == "poisson" else rng.binomial(1, special.expit(predictor))
    else:
        sim = hd.simulate.varying_coefficient(n, 4, family=family, curves=int(design[-1]), rng=rng)
        y, u, x, curves, size = sim.endog, sim.data["u"], sim.exog, sim.curves.values(), 1
    grid = np.linspace(u.min(), u.max(), GRID_POINTS)
    return np.column_stack([y, u, x]), size * np.array([curve(grid) for curve in curves])


def _our_bands(data, family):
    """The seconds taken, and the estimates, lower and upper limits as (3, terms, grid)."""
    terms, u, start = [f"x{k + 1}" for k in range(data.shape[1] - 2)], data[:, 1], time.process_time()
    res = hd.GeneralizedVaryingCoefficient(data[:, 0], data[:, 2:], index=u, keep=terms, family=family).fit()
    bands = [res.conf_band(term, np.linspace(u.min(), u.max(), GRID_POINTS)) for term in terms]
    limits = np.array([[band[name] for band in bands] for name in ("estimate", "lower", "upper")])
    return time.process_time() - start, limits


def _judge(truth, estimate, lower, upper):
    """Per term: whether the band covers, its mean width, and the mean squared error."""
    covers = ((lower <= truth) & (truth <= upper)).all(axis=1)
    return covers, np.mean(upper - lower, axis=1), np.mean((estimate - truth) ** 2, axis=1)


def _band(rng, family, n, design):
    data, truth = _curve_data(rng, family, n, design)
    return _judge(truth, *_our_bands(data, family)[1])


def _beside_mgcv(run, family, n, design):
    """On the same data sets: our mean figures, mgcv's, and our share of its time."""
    count = max(2, round(PEER_RUNS * run.scale))
    sets = [_curve_data(np.random.default_rng([run.seed, number]), family, n, design) for number in range(count)]
    printed = run_r(MGCV.format(n=n, family=family, points=GRID_POINTS), d=np.vstack([data for data, _ in sets]))
    ours, theirs, times = [], [], []
    for (data, truth), numbers in zip(sets, printed.reshape(count, -1), strict=True):
        seconds, limits = _our_bands(data, family)
        estimate, margin = numbers[1:].reshape(-1, 2, GRID_POINTS).swapaxes(0, 1)
        ours.append(_judge(truth, *limits))
        theirs.append(_judge(truth, estimate, estimate - margin, estimate + margin))
        times.append(seconds / numbers[0])
    return np.mean(ours, axis=0), np.mean(theirs, axis=0), np.median(times)


def varying_bands(run):
    """Varying coefficients: simultaneous bands.

    95% bands with `df="auto"`, judged on 101 points over the observed range of the index. Five shapes are the terms of
    one model, on independent normal covariates: 1, 2u - 1, sin 2πu, a normal bump of height 2 and standard deviation
    0.05 at 0.4, and sin 8πu. For counts they are divided by 4, as in the thesis. The skewed index is Beta(1.5, 4); of
    the 20 values, the outer six have 0.5% of the rows each. The thesis's two sets have four terms and a uniform index.

    Coverage is over 150 runs. Targets: 0.92, or 0.90 for binary responses, and at most 0.99 on average over the curved
    shapes. The peer is R mgcv's `s(u, by=x, k=20)` with REML and a band simulated from its Bayesian covariance. It gets
    only 5 runs, so its coverage and the ratios, which are ours over its on those same data sets, are rough. Targets:
    width 1.25 where mgcv covers 0.90, root mean square error 1.15, and time 1 for our fit with all bands.
    """
    cases = [("gaussian", 200), ("gaussian", 400), ("binomial", 1000), ("poisson", 1000)]
    rows, curved = [], []
    for (family, n), design in itertools.product(cases, [*INDEXES, "thesis, set 1", "thesis, set 2"]):
        covered, width, _ = run.replicate(_band, BAND_RUNS, family, n, design).mean(axis=0)
        ours, theirs, time_ratio = _beside_mgcv(run, family, n, design)
        for k, name in enumerate(SHAPES if design in INDEXES else ["x1", "x2", "x3", "x4"]):
            if name not in ("constant", "line") and (design, name) != ("thesis, set 2", "x2"):
                curved.append(covered[k])
            own = judged(covered[k], 0.9 if family == "binomial" else 0.92, digits=2), f"{width[k]:.2f}"
            ratios = [
                judged(ours[1, k] / theirs[1, k], high=1.25 if theirs[0, k] >= 0.9 else np.inf, digits=2),
                judged(np.sqrt(ours[2, k] / theirs[2, k]), high=1.15, digits=2),
                judged(time_ratio, high=1, digits=2) if k == 0 else "",
            ]
            rows.append([family, n, design, name, *own, f"{theirs[0, k]:.1f}", *ratios])
    yield table(["mean coverage of the curved shapes"], [[judged(np.mean(curved), high=0.99)]])
    headers = ["family", "n", "index", "shape", "covered", "width", "mgcv covered"]
    yield table([*headers, "width ratio", "error ratio", "time ratio"], rows)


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


def _other_bands(rng, case):
    n, size = (1000, 0.25 if "counts" in case else 1) if case.startswith(("binary", "counts", "three")) else (400, 1)
    shapes, cluster = [SHAPES[name] for name in ("line", "sine", "bump")], np.arange(n) // 5
    u, x = rng.random(n), rng.standard_normal((n, len(shapes)))
    if "share" in case:
        u, x[:, 0] = u[cluster], x[cluster, 0]
    eta = size * sum(f(u) * x[:, k] for k, f in enumerate(shapes))
    options, response = {"index": u, "keep": ["x1", "x2", "x3"]}, None
    if "clusters" in case:
        eta, options["cluster"] = eta + np.sqrt(size) * rng.standard_normal(n)[cluster], cluster
    if case.startswith("binary"):
        y, family = rng.binomial(1, special.expit(eta)), "binomial"
    elif case.startswith("counts"):
        y, family = rng.poisson(np.exp(eta)), "poisson"
    elif case.startswith("three"):
        y, family, response = np.argmax(np.outer(eta, [0, 1, 0]) + rng.gumbel(size=(n, 3)), axis=1), "multinomial", 1
    elif case.startswith("times"):
        event, end = rng.exponential(np.exp(-eta)), rng.exponential(4, n)
        y, family = np.column_stack([np.minimum(event, end), event < end]), "cox"
    else:
        y, family = eta + rng.standard_normal(n), "gaussian"
    res = hd.GeneralizedVaryingCoefficient(y, x, family=family, **options).fit()
    bands = [res.conf_band(term, response=response) for term in options["keep"]]
    limits = [np.array([band[name] for band in bands]) for name in ("estimate", "lower", "upper")]
    return _judge(size * np.array([f(bands[0].index) for f in shapes]), *limits)[:2]


def varying_other_bands(run):
    """Varying coefficients: bands for related rows, times and classes.

    Three of the shapes above with a uniform index, 100 runs a row: the share of 95% bands that cover the whole curve,
    and in brackets their mean width. Clusters have five rows and a random intercept of variance 1, or 1/4 for counts.
    Gaussian responses and times have 400 rows, and the others 1,000. Targets: 0.92, or 0.90 for binary responses and
    classes.
    """
    cases = ["Gaussian, clusters", "Gaussian, clusters that share the index and the line's term"]
    cases += ["binary, clusters", "counts, clusters", "times, a quarter censored", "three classes"]
    rows = []
    for case in cases:
        covered, width = run.replicate(_other_bands, 100, case).mean(axis=0)
        target = 0.9 if case.startswith(("binary", "three")) else 0.92
        rows.append([case, *(f"{judged(c, target, digits=2)} ({w:.2f})" for c, w in zip(covered, width, strict=True))])
    yield table(["response", "line", "sine", "bump"], rows)


SECTIONS = joint_screening, hbic, varying_bands, varying_other_bands, varying_tests
