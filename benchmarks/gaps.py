"""Findings and debiased estimates when some values of the candidates are missing."""

import time

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.planted import covariates
from benchmarks.scoring import calibration, inclusion_counts
from hdinfer.simulate._covariates import autoregressive

RUNS = 200
N_EFFECTS = 3
#: Covariates, rows, the share missing, the response, and the size of the effects.
DESIGNS = [
    ("linkage", 400, 0.10, "gaussian", 0.35),
    ("linkage", 5000, 0.05, "gaussian", 1.0),
    ("AR(0.9)", 2000, 0.10, "gaussian", 1.0),
    ("wheat", 599, 0.02, "gaussian", 1.0),
    ("wheat", 599, 0.10, "gaussian", 0.45),
    ("linkage", 400, 0.05, "binary", 1.0),
    ("AR(0.9)", 400, 0.05, "clusters", 1.0),
]
_P, _REGION, _FOUNDERS, _CLUSTER = 200, 20, 8, 4


def linkage(rng, n, p=_P):
    """Allele counts. In each region a haplotype copies one of a few founders, and now and then switches or mutates."""
    founders = rng.random((_FOUNDERS, p)) < rng.uniform(0.2, 0.8, p)
    founders[:2] = [[False], [True]]
    switches = (rng.random((2 * n, p)) < 0.02) | (np.arange(p) % _REGION == 0)
    last = np.maximum.accumulate(switches * np.arange(p), axis=1)
    copied = np.take_along_axis(rng.integers(_FOUNDERS, size=(2 * n, p)), last, axis=1)
    alleles = founders[copied, np.arange(p)] ^ (rng.random((2 * n, p)) < 0.002)
    return alleles.reshape(2, n, p).sum(axis=0).astype(float)


def _covariates(rng, source, n, kind):
    if not isinstance(source, str):
        return source
    x = linkage(rng, n) if source == "linkage" else autoregressive(rng, n, _P, 0.9)
    return (x + np.repeat(autoregressive(rng, n // _CLUSTER, _P, 0.9), _CLUSTER, axis=0)) if kind == "clusters" else x


def _modeller(rng, kind, causes, beta):
    """Draws the response, and gives the function from candidates to its model."""
    n, eta = len(causes), causes @ beta
    y, options = eta + rng.standard_normal(n), {"missing": "impute"}
    if kind == "binary":
        y, options["family"] = rng.binomial(1, special.expit(eta)), "binomial"
    if kind == "clusters":
        options["cluster"] = np.arange(n) // _CLUSTER
        y += rng.standard_normal(n)[options["cluster"]]
    return lambda x: hd.GeneralizedLinear(y, x, **options)


def _score(res, names):
    sets = res.findings()["terms"].tolist()
    return any(not set(names) & set(terms) for terms in sets), np.isin(names, [*set().union(*sets)]).mean()


def _with_and_without(rng, label, source, n, share, kind, size):
    """Both scores, the coverage, the time, and per fifth of `inclusion` its count, its sum and its active terms."""
    x = _covariates(rng, source, n, kind)
    active, beta = rng.choice(x.shape[1], N_EFFECTS, replace=False), size * rng.choice([-1, 1], N_EFFECTS)
    causes, names = x[:, active], [f"x{j + 1}" for j in active]
    model = _modeller(rng, kind, (causes - causes.mean(axis=0)) / causes.std(axis=0), beta)
    start = time.process_time()
    res = model(np.where(rng.random(x.shape) < share, np.nan, x)).fit(size=0)
    score, seconds = _score(res, names), time.process_time() - start
    own, truth = res.debiased(names), beta / causes.std(axis=0)
    covered = ((own["lower"] <= truth) & (truth <= own["upper"])).sum(), own["estimate"].count()
    return [*score, *_score(model(x).fit(size=0), names), *covered, seconds, *inclusion_counts(res.inclusion, names)]


def findings_with_gaps(run):
    """Findings with gaps.

    Three effects are planted on standardised columns, and then values go missing completely at random, in 200 runs a
    row. Simulated designs have 200 columns. Under linkage, haplotypes copy eight founders in regions of 20 variants.
    Clusters of four rows share half of the variance of the noise and of each column. Each pair of figures is with the
    gaps, and on the complete data. Targets: any false finding in at most 0.07 of runs; at most 0.05 fewer effects
    found than on the complete data; and coverage of at least 0.92 by `debiased()`, over the active terms that have an
    estimate. The second table pools `inclusion` over the runs with gaps, and its target is within 0.1 of the mean.
    """
    rows, pooled = [], []
    for name, n, share, kind, size in DESIGNS:
        source = covariates(run, name) if name == "wheat" else name
        pooled.append(run.replicate(_with_and_without, RUNS, name, source, n, share, kind, size))
        false, found, whole_false, whole_found, covered, estimated, seconds = pooled[-1][:, :7].mean(axis=0)
        cells = [f"{judged(false, high=0.07)} / {whole_false:.3f}"]
        cells.append(f"{judged(found, whole_found - 0.05)} / {whole_found:.3f}")
        cells += [judged(covered / estimated, 0.92), f"{seconds:.2f}"]
        rows.append([name, f"{n:,}", f"{share:.0%}", kind, size, *cells])
    headers = ["any false", "found", "debiased coverage", "CPU seconds"]
    yield table(["covariates", "rows", "missing", "response", "effects", *headers], rows)
    yield calibration(pooled)


SECTIONS = (findings_with_gaps,)
