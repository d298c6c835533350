"""The bands of varying coefficients, beside mgcv's and the last release's."""

import time

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, run_r, table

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
THESIS_SETS = "thesis, set 1", "thesis, set 2"
RUNS, PEER_RUNS, GRID_POINTS = 400, 100, 101
#: Prints each term's estimate and margin on the grid.
MGCV = """
suppressMessages(library(mgcv)); set.seed(1)
terms <- paste0("x", seq_len(ncol(d) - 2))
for (rows in split(seq_len(nrow(d)), rep(seq_len(nrow(d) / {n}), each = {n}))) {{
  part <- setNames(as.data.frame(d[rows, ]), c("y", "u", terms))
  k <- min(20, length(unique(part$u)))
  model <- reformulate(c("s(u, k = k)", sprintf("s(u, by = %s, k = k)", terms)), "y")
  fit <- gam(model, gaussian, part, method = "REML")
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


def _fitted(data, family):
    terms = [f"x{k + 1}" for k in range(data.shape[1] - 2)]
    return hd.GeneralizedVaryingCoefficient(data[:, 0], data[:, 2:], index=data[:, 1], keep=terms, family=family).fit()


def _limits(res, data, **options):
    """The estimates, lower and upper limits as (3, terms, grid)."""
    grid = np.linspace(data[:, 1].min(), data[:, 1].max(), GRID_POINTS)
    bands = [res.conf_band(f"x{k + 1}", grid, **options) for k in range(data.shape[1] - 2)]
    return np.array([[band[name] for band in bands] for name in ("estimate", "lower", "upper")])


def _judge(truth, limits, seconds=0.0):
    """Per term: whether the band covers, its mean width, the mean squared error, and the seconds that all took."""
    estimate, lower, upper = limits
    covers = ((lower <= truth) & (truth <= upper)).all(axis=1)
    return covers, np.mean(upper - lower, axis=1), np.mean((estimate - truth) ** 2, axis=1), [seconds] * len(truth)


def _beside_mgcv(run, n, design):
    """`_judge` in each run for the default band, the smooth one, and mgcv's in the first runs."""
    count, peer_count = (max(2, round(usual * run.scale)) for usual in (RUNS, PEER_RUNS))
    sets = [_curve_data(np.random.default_rng([run.seed, number]), "gaussian", n, design) for number in range(count)]
    ours = []
    for data, truth in sets:
        res = _fitted(data, "gaussian")
        ours.append([_judge(truth, _limits(res, data, assume_smooth=is_smooth)) for is_smooth in (False, True)])
    printed = run_r(MGCV.format(n=n, points=GRID_POINTS), d=np.vstack([data for data, _ in sets[:peer_count]]))
    theirs = [
        _judge(truth, (estimate, estimate - margin, estimate + margin))
        for (_, truth), (estimate, margin) in zip(
            sets, printed.reshape(peer_count, -1, 2, GRID_POINTS).swapaxes(1, 2), strict=False
        )
    ]
    return *np.swapaxes(ours, 0, 1), np.array(theirs)


def _names(design):
    return list(SHAPES) if design in INDEXES else ["x1", "x2", "x3", "x4"]


def varying_bands(run):
    """Varying coefficients: simultaneous bands.

    95% bands for a Gaussian response with `df="auto"`, judged on 101 points over the observed range of the index. Five
    shapes are the terms of one model, on independent normal covariates: 1, 2u - 1, sin 2πu, a normal bump of height 2
    and standard deviation 0.05 at 0.4, and sin 8πu. The skewed index is Beta(1.5, 4); of the 20 values, the outer six
    have 0.5% of the rows each. The thesis's two sets have four terms and a uniform index.

    We get 400 runs. The first 100 also go to R mgcv's `s(u, by=x, k=20)` with REML, whose band is simulated from its
    Bayesian covariance. A width is the median there of ours over mgcv's, and the error is our root mean square error
    over its. Targets: the default band covers in 0.93, or 0.80 for the bump, at a width of 1.35. With `assume_smooth`
    it covers lines and sines in 0.90, at a width of 1.25.
    """
    rows, widths = [], []
    for n, design in [*((n, index) for n in (200, 400) for index in INDEXES), *((400, one) for one in THESIS_SETS)]:
        default, smooth, peer = _beside_mgcv(run, n, design)
        widths.append([np.median(own[: len(peer), 1] / peer[:, 1], axis=0) for own in (default, smooth)])
        errors = np.sqrt(default[: len(peer), 2].mean(axis=0) / peer[:, 2].mean(axis=0))
        for k, name in enumerate(_names(design)):
            floors = 0.8 if name == "bump" else 0.93, 0.9 * (name in ("constant", "line", "sine"))
            cells = [
                [judged(own[:, 0, k].mean(), floor, digits=2), judged(width[k], high=ceiling, digits=2)]
                for own, width, floor, ceiling in zip((default, smooth), widths[-1], floors, (1.35, 1.25), strict=True)
            ]
            rows.append([n, design, name, *cells[0], *cells[1], f"{peer[:, 0, k].mean():.2f}", f"{errors[k]:.2f}"])
    default, smooth = np.median(np.hstack(widths), axis=1)
    medians = judged(default, high=1.35, digits=2), judged(smooth, high=1.25, digits=2)
    yield table(["median width over all rows", "with `assume_smooth`"], [medians])
    yield table(["n", "index", "shape", "covers", "width", "smooth covers", "its width", "mgcv covers", "error"], rows)


def _band(rng, family, n, design):
    (data, truth), start = _curve_data(rng, family, n, design), time.process_time()
    return _judge(truth, _limits(_fitted(data, family), data), time.process_time() - start)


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
    start = time.process_time()
    res = hd.GeneralizedVaryingCoefficient(y, x, family=family, **options).fit()
    bands = [res.conf_band(term, response=response) for term in options["keep"]]
    limits = [np.array([band[name] for band in bands]) for name in ("estimate", "lower", "upper")]
    return _judge(size * np.array([f(bands[0].index) for f in shapes]), limits, time.process_time() - start)


def varying_other_bands(run):
    """Varying coefficients: bands beside release 0.2.0.

    The shapes above, divided by 4 for counts, in 400 runs a row that both codes share. Clusters have five rows and a
    random intercept of variance 1, or 1/4 for counts; those rows and the last two have a line, a sine and a bump, and
    100 runs. Gaussian responses and times have 400 rows, and the others 1,000. Each cell has a figure for each term.
    Widths and the time, of a fit with all its bands, are ours over the release's. Targets: neither above 1, within 2%
    and 10% for noise; and coverage of 0.92 where the release had it, or 0.80 for a Gaussian bump.
    """
    jobs = {"Gaussian, uniform": (_band, RUNS, "gaussian", 400, "uniform")}
    for name, family in (("binary", "binomial"), ("counts", "poisson")):
        jobs |= {f"{name}, {design}": (_band, RUNS, family, 1000, design) for design in (*INDEXES, THESIS_SETS[0])}
    cases = ["Gaussian, clusters", "Gaussian, clusters that share the index and the line's term"]
    cases += ["binary, clusters", "counts, clusters", "times, a quarter censored", "three classes"]
    rows = []
    for name, job in (jobs | {case: (_other_bands, PEER_RUNS, case) for case in cases}).items():
        ours, old = (how(*job).mean(axis=0) for how in (run.replicate, run.replicate_in_previous))
        floors = 0.92 * (old[0] >= 0.92)
        if name.startswith("Gaussian"):
            floors[3 if name in jobs else 2] = 0.8
        cells = [
            [judged(own, floor, digits=2) for own, floor in zip(ours[0], floors, strict=True)],
            [f"{own:.2f}" for own in old[0]],
            [judged(ratio, high=1.02, digits=2) for ratio in ours[1] / old[1]],
        ]
        rows.append([name, *map(", ".join, cells), judged(ours[3, 0] / old[3, 0], high=1.1, digits=2)])
    yield table(["response", "covers", "0.2.0 covers", "width", "time"], rows)


SECTIONS = varying_bands, varying_other_bands
