"""Findings, inclusion probabilities, debiased estimates and multi-splitting on correlated covariates."""

import itertools
import time

import numpy as np

import hdinfer as hd
from benchmarks.harness import Unavailable, confirmed, judged, table
from benchmarks.planted import covariates, plant
from benchmarks.scoring import calibration, inclusion_counts

RUNS = 200
#: Covariates, response, number of effects, their size, and the share that must be found.
BESIDE_SUSIE = [
    ("AR(0.5)", "gaussian", 4, 0.5, 0.42),
    ("AR(0.9)", "gaussian", 4, 0.5, 0.90),
    ("alzheimer_csf", "gaussian", 5, 0.3, 0.55),
    ("riboflavin", "gaussian", 3, 1.0, 0.45),
    ("wheat", "gaussian", 5, 0.45, 0.90),
    ("tecator", "gaussian", 2, 1.0, 0),
    ("gdsc", "t(3) errors", 5, 0.3, 0),
]
OTHER_DESIGNS = [
    ("gdsc", "gaussian", 5, 0.3, 0),
    ("khan", "gaussian", 3, 1.0, 0),
    ("yeast_cellcycle", "gaussian", 5, 0.25, 0),
    ("AR(0.9), n=400", "binary", 3, 0.9, 0),
    ("alzheimer_csf", "binary", 3, 0.9, 0),
    ("AR(0.9)", "poisson", 3, 0.4, 0),
    ("AR(0.9)", "gamma", 3, 0.35, 0),
    ("AR(0.9)", "negative binomial", 3, 0.4, 0),
    ("AR(0.9)", "linear, 5 responses", 4, 0.3, 0),
    ("independent, n=50", "random effects, 20 responses", 5, 0.45, 0.85),
    ("independent, n=42", "random effects, 131 responses", 5, 0.45, 0),
    ("alzheimer_csf", "additive, 5 responses", 3, 0.25, 0),
    ("alzheimer_csf", "varying coefficient", 3, 0.45, 0),
]
_MAX_SETS = 10


def _score(sets, case, seconds):
    """Any false set, the share of effects within a set, the time, and the sizes of the sets."""
    sizes = [len(terms) for terms in sets[:_MAX_SETS]]
    found = len(case.names & set().union(*sets)) / max(len(case.names), 1)
    return [
        any(not case.names & set(terms) for terms in sets),
        found,
        seconds,
        *sizes,
        *[np.nan] * (_MAX_SETS - len(sizes)),
    ]


def _ours(rng, label, x, kind, k, size):
    """The score, and per fifth of `inclusion` its count, its sum and its active terms."""
    case, start = plant(rng, x, kind, k, size), time.process_time()
    res = case.model.fit(size=0)
    score = _score(res.findings(rng=0)["terms"].tolist(), case, time.process_time() - start)
    return case, [*score, *inclusion_counts(res.inclusion, case.names)]


def _alone(rng, *design):
    return _ours(rng, *design)[1]


def _both(rng, *design):
    import pysusie

    case, ours = _ours(rng, *design)
    start = time.process_time()
    sets = pysusie.susie(case.x, case.y).sets["cs"] or {}
    sets = [[f"x{j + 1}" for j in terms] for terms in (sets.values() if isinstance(sets, dict) else sets)]
    return [*_score(sets, case, time.process_time() - start), *ours]


def _summary(runs):
    sizes = runs[:, 3 : 3 + _MAX_SETS]
    return *runs[:, :3].mean(axis=0), np.nanmedian(sizes) if np.isfinite(sizes).any() else np.nan


def findings_beside_susie(run):
    """Findings beside SuSiE.

    Effects of random sign are planted on standardised columns, over noise of variance one, in 200 runs a row. AR(0.5)
    is 100 x 200 and AR(0.9) is 200 x 1,000. A finding is false if it holds no active term. Each cell has hdinfer's
    figure and then that of pysusie, with its defaults, on the same data. Targets: any false finding in at most 0.07
    of runs; where pysusie holds that level, at most 0.03 fewer terms found and sets no larger; and no more time. In
    the first five rows, at least 0.42, 0.90, 0.55, 0.45 and 0.90 of the effects must be found. The second table pools
    `inclusion` over these runs, and its target is within 0.1 of the mean.
    """
    try:
        import pysusie  # noqa: F401
    except ImportError:
        raise Unavailable("pysusie is not installed") from None
    rows, pooled = [], []
    for name, kind, k, size, least in BESIDE_SUSIE:
        runs = run.replicate(_both, RUNS, name, covariates(run, name), kind, k, size)
        peer, (false, found, seconds, median) = _summary(runs), _summary(runs[:, 3 + _MAX_SETS :])
        holds = peer[0] <= 0.07
        cells = [f"{judged(false, high=0.07)} / {peer[0]:.3f}"]
        cells.append(f"{judged(found, max(least, peer[1] - 0.03 if holds else 0))} / {peer[1]:.3f}")
        cells.append(f"{confirmed(not holds or median <= peer[3], f'{median:g}')} / {peer[3]:g}")
        rows.append([name, kind, f"{k} x {size}", *cells, f"{judged(seconds, high=peer[2], digits=2)} / {peer[2]:.2f}"])
        pooled.append(runs)
    yield table(["covariates", "response", "effects", "any false", "found", "median size", "CPU seconds"], rows)
    yield calibration(pooled)


def findings_in_every_model(run):
    """Findings in every model.

    As above, 200 runs a row. With several responses the coefficients are uniform up to their size and the noise is
    AR(0.7) across responses; the row with 20 responses is design R. Additive effects are cosines, and varying
    coefficients are sines of a uniform index. The last column repeats each row with no effect at all.
    """
    rows, pooled = [], []
    for name, kind, k, size, least in OTHER_DESIGNS:
        x = covariates(run, name)
        pooled.append(run.replicate(_alone, RUNS, name, x, kind, k, size))
        null = run.replicate(_null, RUNS, name, x, kind).mean()
        false, found, seconds, median = _summary(pooled[-1])
        cells = [judged(false, high=0.07), judged(found, least), f"{median:g}", f"{seconds:.2f}"]
        rows.append([name, kind, f"{k} x {size}", *cells, judged(null, high=0.07)])
    headers = ["any false", "found", "median size", "CPU seconds", "any finding in noise"]
    yield table(["covariates", "response", "effects", *headers], rows)
    yield calibration(pooled)


def _null(rng, label, x, kind):
    return len(plant(rng, x, kind, 0, 0.0).model.fit(size=0).findings()) > 0


def findings_in_noise(run):
    """Findings in pure noise.

    The share of 200 runs with any finding, on the covariates of the first table. Target: at most 0.07.
    """
    rates = [run.replicate(_null, RUNS, name, covariates(run, name), kind).mean() for name, kind, *_ in BESIDE_SUSIE]
    rows = [[name, kind, judged(rate, high=0.07)] for (name, kind, *_), rate in zip(BESIDE_SUSIE, rates, strict=True)]
    yield table(["covariates", "response", "any finding"], rows)


def findings_across_seeds(run):
    """Findings at other seeds.

    On real responses, with ten values of `rng`: how often a finding at one overlaps a finding at another. Target: 0.9.
    """
    data, wheat = hd.datasets, run.load("wheat")
    models = {
        "nutrimouse, lipids": hd.MultivariateRandomEffects.from_formula("lipid_* ~ gene_*", data.load_nutrimouse()),
        "alzheimer_csf, Class": hd.GeneralizedLinear.from_formula(
            "Class ~ .", data.load_alzheimer_csf(), family="binomial"
        ),
        "tecator, fat": hd.GeneralizedLinear.from_formula("fat ~ x_*", data.load_tecator()),
        "khan, first gene": hd.GeneralizedLinear.from_formula("G0001 ~ G*", data.load_khan()),
        "riboflavin": hd.GeneralizedLinear.from_formula("y ~ x_*", run.load("riboflavin")),
        "wheat, first yield": hd.GeneralizedLinear(wheat.filter(regex="^y_").iloc[:, 0], wheat.filter(regex="^x_")),
    }
    rows = []
    for name, model in models.items():
        res = model.fit(size=0)
        found = [res.findings(rng=run.seed + seed)["terms"] for seed in range(10)]
        overlaps = [
            bool(set(terms) & set().union(*other)) for one, other in itertools.permutations(found, 2) for terms in one
        ]
        counts = sorted({min(map(len, found)), max(map(len, found))})
        rows.append([name, " to ".join(map(str, counts)), judged(np.mean(overlaps), 0.9) if overlaps else "-"])
    yield table(["data", "findings", "overlap"], rows)


def _debiased(rng, label, x, kind, k, size):
    case = plant(rng, x, kind, k, size)
    z = (case.x - case.x.mean(axis=0)) / case.x.std(axis=0)
    closeness = np.abs(z[:, case.active].T @ z)
    closeness[:, case.active] = -1
    idle = np.delete(np.arange(z.shape[1]), case.active)
    groups = case.active, closeness.argmax(axis=1), rng.choice(idle, k, replace=False)
    res = case.model.fit(rng=rng)
    estimates = res.debiased([*(f"x{j + 1}" for j in np.concatenate(groups)), *res.selected])
    covered = []
    for columns, truth in zip(groups, (case.coefficients, 0, 0), strict=True):
        own = estimates.loc[[f"x{j + 1}" for j in columns]]
        covered.append(np.mean((own["lower"] <= truth) & (truth <= own["upper"])))
    found = set(estimates.index[estimates["pvalue_fwer"] <= 0.05])
    return [*covered, bool(found - case.names), len(found & case.names) / k]


def debiased_coverage(run):
    """Debiased estimates.

    The coverage of 95% intervals for the active terms, for the closest correlate of each, and for as many random null
    terms; 200 runs a row. `pvalue_fwer` is read for those and for all selected terms. Targets: coverage from 0.92 to
    0.98, and any false `pvalue_fwer` in at most 0.07 of runs.
    """
    rows = []
    for name, kind, k, size, _ in [*BESIDE_SUSIE[:5], *OTHER_DESIGNS[3:5]]:
        *covered, false, found = run.replicate(_debiased, RUNS, name, covariates(run, name), kind, k, size).mean(axis=0)
        cells = [judged(share, 0.92, 0.98) for share in covered]
        rows.append([name, kind, *cells, judged(false, high=0.07), f"{found:.3f}"])
    yield table(["covariates", "response", "active", "correlates", "null", "any false", "found"], rows)


def _multisplit(rng, label, x, kind, k, size):
    case = plant(rng, x, kind, k, size)
    pvalues = case.model.fit(size=0).multisplit(10, rng=rng, progress=False)["pvalue"]
    found = set(pvalues.index[pvalues <= 0.05])
    return bool(found - case.names), len(found & case.names) / k


def multisplit_correlated(run):
    """Multi-splitting on correlated covariates.

    The designs of the first table, in 200 runs of ten splits. Target: any false finding in at most 0.07 of runs.
    """
    rows = []
    for name, kind, k, size, _ in BESIDE_SUSIE[1], BESIDE_SUSIE[4]:
        false, found = run.replicate(_multisplit, RUNS, name, covariates(run, name), kind, k, size).mean(axis=0)
        rows.append([name, judged(false, high=0.07), f"{found:.3f}"])
    yield table(["covariates", "any false", "found"], rows)


SECTIONS = (
    findings_beside_susie,
    findings_in_noise,
    findings_in_every_model,
    findings_across_seeds,
    debiased_coverage,
    multisplit_correlated,
)
