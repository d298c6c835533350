"""Findings near their threshold, and the estimates, intervals and bands of the model that holds them."""

import math
import time

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.planted import SIMULATED, covariates, plant
from hdinfer.simulate._covariates import autoregressive

#: Covariates, response, number of effects, their size, and the share that must be found.
NEAR_THRESHOLD = [
    ("independent", "gaussian", 5, 0.3, 0.33),
    ("AR(0.5)", "gaussian", 4, 0.5, 0.58),
    ("AR(0.9)", "gaussian", 4, 0.35, 0.55),
    ("alzheimer_csf", "gaussian", 5, 0.3, 0.57),
    ("wheat", "gaussian", 5, 0.2, 0),
    ("gdsc", "gaussian", 5, 0.2, 0),
    ("riboflavin", "gaussian", 3, 1.0, 0),
    ("nutrimouse", "linear, 5 responses", 3, 0.8, 0),
    ("independent", "gaussian", 0, 0.0, 0),
]
#: Covariates, response, number of effects, and the sizes at which about each of `_SHARES` is found.
STRENGTHS = [
    ("independent", "gaussian", 5, (0.24, 0.33, 0.47)),
    ("alzheimer_csf", "gaussian", 5, (0.2, 0.28, 0.5)),
    ("wheat", "gaussian", 5, (0.155, 0.205, 0.38)),
    ("gdsc", "gaussian", 5, (0.17, 0.235, 0.34)),
    ("riboflavin", "gaussian", 3, (0.76, 1.07, 2.2)),
    ("alzheimer_csf", "binary", 5, (0.43, 0.65, 1.15)),
    ("AR(0.5)", "counts", 5, (0.175, 0.26, 0.35)),
    ("alzheimer_csf", "Cox", 5, (0.245, 0.36, 0.62)),
    ("AR(0.5)", "5 responses", 5, (0.145, 0.19, 0.34)),
    ("clustered", "clusters", 5, (0.215, 0.28, 0.41)),
]
_SHARES, _TERMS = (0.15, 0.5, 0.95), 480
_CLUSTERS = np.repeat(np.arange(50), 6)
#: Data sets that stand for the population in which Cox's coefficients are defined.
_COPIES = 30


def _found(rng, label, x, kind, k, size):
    case = plant(rng, x, kind, k, size)
    sets = case.model.fit(size=0).findings()["terms"]
    return any(not case.names & set(terms) for terms in sets), len(case.names & set().union(*sets)) / max(k, 1)


def findings_near_threshold(run):
    """Findings near their threshold.

    Effects are planted as beside SuSiE, but so weakly that many are missed; 400 runs a row. The independent
    columns are 200 x 1,000, and nutrimouse's genes 40 x 120. Targets: any false finding in at most 0.07 of runs, and
    the share found that the last column gives.
    """
    rows = []
    for name, kind, k, size, least in NEAR_THRESHOLD:
        false, found = run.replicate(_found, 400, name, covariates(run, name), kind, k, size).mean(axis=0)
        cells = [f"{k} x {size}", judged(false, high=0.07), judged(found, least), least or "-"]
        rows.append([name, kind, *(cells if k else ["none", cells[1], "-", "-"])])
    yield table(["covariates", "response", "effects", "any false", "found", "target"], rows)


def _projection(columns, mean):
    return np.linalg.lstsq(np.c_[np.ones(len(mean)), columns], mean, rcond=None)[0][1:]


def _gaussian(rng, x, eta):
    return hd.GeneralizedLinear(eta + rng.standard_normal(len(x)), x), lambda leads: _projection(leads, eta)


def _several(rng, x, eta):
    y = eta + autoregressive(rng, len(x), eta.shape[1], 0.5)
    return hd.MultivariateLinear(y, x), lambda leads: _projection(leads, eta)


def _best_glm(leads, mean, family):
    return GLM(mean, np.c_[np.ones(len(mean)), leads], family).fit().params[1:]


def _binary(rng, x, eta):
    model = hd.GeneralizedLinear(rng.binomial(1, special.expit(eta)), x, family="binomial")
    return model, lambda leads: _best_glm(leads, special.expit(eta), families.Binomial())


def _counts(rng, x, eta):
    model = hd.GeneralizedLinear(rng.poisson(np.exp(1 + eta)), x, family="poisson")
    return model, lambda leads: _best_glm(leads, np.exp(1 + eta), families.Poisson())


def _cox(rng, x, eta):
    def times(predictor):
        event, censoring = rng.exponential(np.exp(-predictor)), rng.exponential(2.5, len(predictor))
        return np.c_[np.minimum(event, censoring), event < censoring]

    def truth(leads):
        many = np.tile(leads, (_COPIES, 1))
        kept = hd.GeneralizedLinear(times(np.tile(eta, _COPIES)), many[:, :0], keep=many, family="cox")
        return kept.fit().params.to_numpy()

    return hd.GeneralizedLinear(times(eta), x, family="cox"), truth


def _clusters(rng, x, eta):
    y = eta + np.sqrt(0.5) * (rng.standard_normal(50)[_CLUSTERS] + rng.standard_normal(len(x)))
    whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(x)) + np.equal.outer(_CLUSTERS, _CLUSTERS)))

    def truth(leads):
        return np.linalg.lstsq(whiten @ np.c_[np.ones(len(x)), leads], whiten @ eta, rcond=None)[0][1:]

    return hd.GeneralizedLinear(y, x, cluster=_CLUSTERS), truth


_MODELS = {
    "gaussian": _gaussian,
    "binary": _binary,
    "counts": _counts,
    "Cox": _cox,
    "5 responses": _several,
    "clusters": _clusters,
}


def _intervals(rng, label, x, kind, k, size):
    """Padded rows for the coefficients of true findings: the truth, both estimates and intervals, and the plain z."""
    if label == "clustered":
        x = 0.8 * rng.standard_normal((50, 1000))[_CLUSTERS] + 0.6 * rng.standard_normal((len(_CLUSTERS), 1000))
    x = autoregressive(rng, *SIMULATED[x]) if isinstance(x, str) else x
    active, shape = rng.choice(x.shape[1], k, replace=False), (k, 5) if kind == "5 responses" else k
    model, truth = _MODELS[kind](rng, x, x[:, active] @ (size * rng.choice([-1, 1], shape)))
    res, rows = model.fit(size=0), np.full((np.prod(shape), 8), np.nan)
    firm, names = res.refit(), {f"x{j + 1}" for j in active}
    if true := [lead for lead, terms in res.findings()["terms"].items() if names & set(terms)][:k]:
        truths = truth(x[:, [int(lead[1:]) - 1 for lead in firm.selected]])[[*map(firm.selected.index, true)]]
        ours, places = firm.tidy().set_index("term").loc[true], firm.params.index.get_indexer(true)
        plain = firm._fit.plain.params
        value, se, margin = (part[places].ravel() for part in (plain.value, plain.se, plain.margin(0.05)))
        columns = [truths.ravel(), *ours[["estimate", "lower", "upper"]].to_numpy().T]
        rows[: len(ours)] = np.column_stack([*columns, value, value - margin, value + margin, value / se])
    return rows


def selective_intervals(run):
    """Intervals after selection.

    Equal effects of random sign are planted at three strengths. Each row is about the leads of true findings, and the
    truth is a lead's coefficient in the model of all the leads, fitted to the true means; for Cox's model, to 30 copies
    of the data. Counts are Poisson. Five responses have AR(0.5) noise and count once each. Clusters are design K. Each
    cell has the figure of `refit()` and then the ordinary one. Targets: at least 400 terms, coverage of at least 0.92,
    a median estimate of 0.85 to 1.2 times the truth, a median width of at most 1.8 times the ordinary one, and at most
    1.1 times where the ordinary z is above 9.
    """
    rows = []
    for name, kind, k, sizes in STRENGTHS:
        x = None if name == "clustered" else covariates(run, name)
        for size, share in zip(sizes, _SHARES, strict=True):
            runs = run.replicate(_intervals, math.ceil(_TERMS / (k * share)), name, x, kind, k, size)
            is_found = ~np.isnan(runs[..., 0])
            truth, estimate, lower, upper, plain, low, high, z = runs[is_found].T
            widths, count = (upper - lower) / (high - low), is_found.sum() * k / runs.shape[1]
            cells = [f"{is_found.mean():.2f}", judged(count, 400 * run.scale, digits=0)]
            covered = [np.mean((a <= truth) & (truth <= b)) for a, b in ((lower, upper), (low, high))]
            cells.append(f"{judged(covered[0], 0.92)} / {covered[1]:.3f}")
            cells.append(f"{judged(np.median(estimate / truth), 0.85, 1.2, 2)} / {np.median(plain / truth):.2f}")
            strong = widths[np.abs(z) > 9]
            cells += [judged(np.median(widths), high=1.8, digits=2)]
            cells += [judged(strong.max(), high=1.1, digits=2) if len(strong) else "-"]
            rows.append([name, kind, f"{k} x {size}", *cells])
    headers = ["found", "terms", "coverage", "estimate over truth", "median width", "most width, z > 9"]
    yield table(["covariates", "response", "effects", *headers], rows)


def _bands(rng, kind, size):
    """For each of four curves: whether it is found, and whether each band covers it; and the ratio of their widths."""
    x, u = rng.uniform(-np.sqrt(3), np.sqrt(3), (200, 100)), rng.random(200)
    phases, is_additive = rng.uniform(0, 2 * np.pi, 4), kind == "additive"

    def curve(term, at):
        if not is_additive:
            return size * np.sqrt(2) * np.sin(2 * np.pi * at + phases[term])
        return size * np.sqrt(2) * (np.sin(1.5 * at + phases[term]) - np.sin(1.5 * x[:, term] + phases[term]).mean())

    parts = [curve(term, x[:, term]) if is_additive else curve(term, u) * x[:, term] for term in range(4)]
    y, names = sum(parts) + rng.standard_normal(200), [f"x{term + 1}" for term in range(4)]

    def model(columns, **options):
        if is_additive:
            return hd.MultivariateAdditive(y, columns, **options)
        return hd.GeneralizedVaryingCoefficient(y, columns, index=u, **options)

    firm, kept, rows = model(x).fit(size=0).refit(), model(x[:, :4], keep=names).fit(), np.full((4, 4), np.nan)
    for term, name in enumerate(names):
        bands = [res.conf_band(name) for res in ([kept, firm] if name in firm.selected else [kept])]
        truth = curve(term, bands[0].index.to_numpy())
        rows[term, : len(bands)] = [((band["lower"] <= truth) & (truth <= band["upper"])).all() for band in bands]
        if name in firm.selected:
            rows[term, 2] = (bands[1]["upper"] - bands[1]["lower"]).mean() / (
                bands[0]["upper"] - bands[0]["lower"]
            ).mean()
            rows[term, 3] = np.polyfit(truth, bands[1]["estimate"], 1)[0]
    return rows


def selective_bands(run):
    """Bands after selection.

    Four sines of random phase among 100 independent uniform columns, with 200 rows and the default penalised curves. A
    95% band covers if it holds the whole curve. `refit()`'s band, in the runs that find the curve, stands beside that
    of a model which keeps all four terms, in all runs. The slope is that of the estimated curve on the true one.
    Target: coverage at most 0.03 below the kept curve's.
    """
    rows = []
    for kind, sizes in (("additive", (0.235, 0.32, 0.5)), ("varying coefficient", (0.29, 0.37, 0.53))):
        for size, share in zip(sizes, _SHARES, strict=True):
            kept, firm, width, slope = np.vstack(run.replicate(_bands, math.ceil(_TERMS / (4 * share)), kind, size)).T
            cells = [f"{np.isfinite(firm).mean():.2f}", judged(np.isfinite(firm).sum(), 400 * run.scale, digits=0)]
            cells.append(f"{judged(np.nanmean(firm), kept.mean() - 0.03)} / {kept.mean():.3f}")
            rows.append([kind, size, *cells, f"{np.nanmedian(width):.2f}", f"{np.nanmedian(slope):.2f}"])
    yield table(["model", "size", "found", "curves", "coverage", "median width", "median slope"], rows)


def refit_cost(run):
    """The cost of a refit.

    The time of `refit()` with its `tidy()` and `term_tests()`, over that of the default `fit()` with its `findings()`
    just before. The ratio is of the medians of nine data sets with planted effects. Target: at most 0.2.
    """
    rows, rng = [], np.random.default_rng(run.seed)
    for name, kind, k, size in (
        ("AR(0.9)", "gaussian", 4, 0.5),
        ("AR(0.9), n=400", "binary", 3, 0.9),
        ("AR(0.9)", "negative binomial", 3, 0.4),
        ("AR(0.9)", "linear, 5 responses", 4, 0.3),
        ("independent, n=42", "random effects, 131 responses", 5, 0.45),
        ("alzheimer_csf", "additive, 5 responses", 3, 0.25),
        ("alzheimer_csf", "varying coefficient", 3, 0.45),
    ):
        times = []
        for case in [plant(rng, covariates(run, name), kind, k, size) for _ in range(9)]:
            start = time.perf_counter()
            (res := case.model.fit()).findings()
            middle = time.perf_counter()
            (firm := res.refit()).tidy(), firm.term_tests()
            times.append([middle - start, time.perf_counter() - middle])
        before, after = np.median(times, axis=0)
        rows.append([name, kind, f"{before:.2f}", judged(after / before, high=0.2, digits=2)])
    yield table(["covariates", "response", "fit and findings, seconds", "refit over that"], rows)


SECTIONS = (findings_near_threshold, selective_intervals, selective_bands, refit_cost)
