"""Findings at a false discovery rate, and under prior weights."""

import time

import numpy as np

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.planted import SIMULATED, covariates, plant
from benchmarks.scoring import calibration, inclusion_counts

RATE, RUNS, DEAR_RUNS = 0.1, 200, 24
_INDEPENDENT, _CORRELATED, _SEVERAL = "independent, n=400", "AR(0.9), n=400", "linear, 5 responses"
#: Covariates, response, number of effects, and their size. Each pair of the first three occurs once.
DESIGNS = [
    (_INDEPENDENT, "Cox", 0, 0.0),
    (_CORRELATED, _SEVERAL, 0, 0.0),
    ("wheat", "gaussian", 0, 0.0),
    ("gdsc", "binary", 0, 0.0),
    (_INDEPENDENT, _SEVERAL, 5, 0.15),
    (_CORRELATED, "gaussian", 5, 0.25),
    ("wheat", "binary", 5, 0.5),
    ("gdsc", "Cox", 5, 0.3),
    (_INDEPENDENT, "gaussian", 30, 0.2),
    (_CORRELATED, "binary", 30, 0.6),
    ("wheat", "Cox", 30, 0.25),
    ("gdsc", _SEVERAL, 30, 0.2),
    (_INDEPENDENT, "binary", 100, 0.6),
    (_CORRELATED, "Cox", 100, 0.25),
    ("wheat", _SEVERAL, 100, 0.1),
    ("gdsc", "gaussian", 100, 0.25),
]


def _shares(sets, names):
    """Of the sets that are false, and of the effects that are found."""
    false = np.mean([not names & set(terms) for terms in sets] or 0)
    return false, len(names & set().union(*sets)) / max(len(names), 1)


def _discoveries(rng, label, x, kind, k, size):
    case, start = plant(rng, x, kind, k, size), time.process_time()
    res = case.model.fit(size=0)
    sets = res.findings(fdr=RATE)["terms"].tolist()
    seconds = time.process_time() - start
    return [*_shares(sets, case.names), seconds, *inclusion_counts(res.inclusion, case.names)]


def false_discovery_rates(run):
    """False discovery rates.

    `findings(fdr=0.1)`, with effects planted as beside SuSiE; simulated columns are 400 x 1,000. Any two of the
    covariates, the response and the number of effects meet in one row. Rows with dozens of effects have 24 runs, since
    each averages many findings, and the others 200. Target: a mean false share of at most 0.12; its standard error
    follows it. The second table pools `inclusion`, and its target is within 0.1 of the mean.
    """
    rows, pooled = [], []
    for name, kind, k, size in DESIGNS:
        count = RUNS if k < 30 else DEAR_RUNS
        pooled.append(runs := run.replicate(_discoveries, count, name, covariates(run, name), kind, k, size))
        (false, found, seconds), error = runs[:, :3].mean(axis=0), runs[:, 0].std(ddof=1) / np.sqrt(len(runs))
        cells = [f"{judged(false, high=0.12)} ± {error:.3f}", f"{found:.3f}" if k else "-", f"{seconds:.2f}"]
        rows.append([name, kind, f"{k} x {size}" if k else "none", *cells])
    yield table(["covariates", "response", "effects", "false share", "found", "CPU seconds"], rows)
    yield calibration(pooled)


def _knockoff_filter(rng, x, y):
    """For independent normal columns, whose exact knockoffs are fresh noise."""
    lasso = hd.GeneralizedLinear(y, np.hstack([x, rng.standard_normal(x.shape)])).fit_cv(penalty="lasso")
    sizes = lasso.params.reindex([f"x{j + 1}" for j in range(2 * x.shape[1])], fill_value=0.0).abs().to_numpy()
    wins = np.subtract(*np.split(sizes, 2))
    cuts = [cut for cut in np.abs(wins[wins != 0]) if 1 + np.sum(wins <= -cut) <= RATE * np.sum(wins >= cut)]
    return [[f"x{j + 1}"] for j in np.flatnonzero(wins >= min(cuts, default=np.inf))]


def _beside_knockoffs(rng, k, size):
    case = plant(rng, _INDEPENDENT, "gaussian", k, size)
    res = case.model.fit(size=0)
    found = res.findings(fdr=RATE)
    lists = found["terms"].tolist(), res.findings()["terms"].tolist(), _knockoff_filter(rng, case.x, case.y)
    leads = case.x[:, [int(lead[1:]) - 1 for lead in found.index]]
    mean = case.x[:, case.active] @ case.coefficients
    truth, is_true = np.linalg.lstsq(np.c_[leads, np.ones(len(mean))], mean)[0][:-1], found.index.isin(case.names)
    covered = ((found["lower"] <= truth) & (truth <= found["upper"]))[is_true]
    sizes = [covered.sum(), is_true.sum(), np.median((found["estimate"] / truth)[is_true].tolist() or np.nan)]
    shares = [share for sets in lists for share in _shares(sets, case.names)]
    return [*shares, *sizes, *inclusion_counts(res.inclusion, case.names)]


def discoveries_beside_knockoffs(run):
    """Discoveries beside knockoffs.

    30 effects of 0.25 on 400 x 1,000 independent columns, in 200 runs. The model-X filter is knockoff+, with exact
    knockoffs and the differences of a cross-validated lasso's coefficients. Coverage and the median ratio are for the
    true findings, against their coefficients in the model of all the leads. Targets at `fdr=0.1`: a false share of at
    most 0.12, at least 0.85 found, and coverage of at least 0.92. The second table is that of `inclusion`.
    """
    runs = run.replicate(_beside_knockoffs, RUNS, 30, 0.25)
    false, found, *others, covered, count = runs[:, :8].mean(axis=0)
    sizes = [judged(covered / count, 0.92), f"{np.nanmedian(runs[:, 8]):.2f}"]
    rows = [["`findings(fdr=0.1)`", judged(false, high=0.12), judged(found, 0.85), *sizes]]
    for name, shares in zip(("`findings()`", "knockoffs at 0.1"), np.reshape(others, (2, 2)), strict=True):
        rows.append([name, *(f"{share:.3f}" for share in shares), "-", "-"])
    yield table(["method", "false share", "found", "coverage", "estimate over truth"], rows)
    yield calibration([runs])


def _under_priors(rng, label, x, k, size):
    """Without a prior, with a right one and with a wrong one: any false, found, and both shares at the rate."""
    p = SIMULATED[x][1] if isinstance(x, str) else x.shape[1]
    right, wrong, *_ = np.array_split(rng.permutation(p), 10)
    case, scores = plant(rng, x, "gaussian", k, size, among=right), []
    res = case.model.fit(size=0)
    for favoured in ([], right, wrong):
        prior = np.where(np.isin(np.arange(p), favoured), 10.0, 1.0)
        false, found = _shares(res.findings(prior=prior)["terms"].tolist(), case.names)
        scores += [false > 0, found, *_shares(res.findings(fdr=RATE, prior=prior)["terms"].tolist(), case.names)]
    return scores


def prior_weights(run):
    """Prior weights.

    Five weak effects, in 200 runs a row. A random tenth of the candidates gets ten times the weight of the rest: a
    right prior's tenth holds all of the effects, and a wrong one's holds none. Targets: a right prior finds more than
    none; any false finding in at most 0.07 of runs; and a false share of at most 0.12.
    """
    rows = []
    for name, size in (("independent", 0.3), ("AR(0.9)", 0.35), ("wheat", 0.2)):
        means = run.replicate(_under_priors, RUNS, name, covariates(run, name), 5, size).mean(axis=0).reshape(3, 4)
        for prior, (false, found, share, discovered) in zip(("none", "right", "wrong"), means, strict=True):
            least = means[0] if prior == "right" else np.zeros(4)
            cells = [judged(false, high=0.07), judged(found, least[1]), judged(share, high=0.12)]
            rows.append([name, f"5 x {size}", prior, *cells, judged(discovered, least[3])])
    yield table(["covariates", "effects", "prior", "any false", "found", "fdr=0.1: false share", "found"], rows)


SECTIONS = (false_discovery_rates, discoveries_beside_knockoffs, prior_weights)
