"""Varying coefficients for subjects that are followed over time."""

import time

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, run_r, table

RUNS, VISITS = 400, 8
#: Each takes times in [0, 1] and gives the covariance of a subject's curve, and the variance of the noise beside it.
FORMS = {
    "intercept": lambda s, t: (np.ones_like(s * t), 1.0),
    "slopes": lambda s, t: (0.5 + 4 * s * t, 1.0),
    "AR(1)": lambda s, t: (2 * 0.7 ** (np.abs(s - t) * (VISITS - 1)), 0.0),
    "weak AR(1)": lambda s, t: (0.5 + 0.25 ** (np.abs(s - t) * (VISITS - 1)), 0.0),
    "cycles": lambda s, t: (0.5 + np.cos(3 * np.pi * (s - t)), 0.5),
}
EFFECTS = {"line": lambda u: 2 * u, "sine": lambda u: np.sin(2 * np.pi * u)}
#: Form, subjects, times and family.
CELLS = [
    *((form, count, "regular", "gaussian") for form in ("slopes", "AR(1)") for count in (15, 50, 200)),
    ("intercept", 15, "regular", "gaussian"),
    ("weak AR(1)", 15, "regular", "gaussian"),
    *(("cycles", count, "regular", "gaussian") for count in (15, 50)),
    ("slopes", 15, "skewed, dropout", "gaussian"),
    ("AR(1)", 50, "skewed, dropout", "gaussian"),
    ("slopes", 50, "three values", "gaussian"),
    ("slopes", 50, "regular", "poisson"),
    ("slopes", 100, "regular", "binomial"),
]
#: Prints the p-value of the label's five spline columns in each data set.
NLME = """
suppressMessages({{library(nlme); library(splines)}})
for (rows in split(seq_len(nrow(d)), rep(seq_len(nrow(d) / {n}), each = {n}))) {{
  part <- setNames(as.data.frame(d[rows, ]), c("y", "u", "g", "x"))
  part$b <- bs(part$u, df = 4); part$xb <- part$x * cbind(1, part$b); part$visit <- round(part$u * 7)
  cat(anova({call})["xb", "p-value"], "")
}}
"""
TRUE_FORMS = {
    "slopes": 'lme(y ~ b + xb, part, ~ u | g, control = list(opt = "optim", returnObject = TRUE))',
    "AR(1)": "gls(y ~ b + xb, part, corAR1(form = ~ visit | g))",
}


def followed(rng, form, count, times):
    """Each row's subject, its time, the subject's curve, and the noise."""
    visits = 3 if times == "three values" else VISITS
    u, stays = np.tile(np.linspace(0, 1, visits), (count, 1)), np.full(count, visits)
    if times == "skewed, dropout":
        u, stays = np.sort(rng.beta(1.5, 3, u.shape)), rng.integers(2, 2 * visits, count)
    covariance, noise = FORMS[form](u[:, :, None], u[:, None])
    curves = np.linalg.cholesky(covariance + 1e-9 * np.eye(visits)) @ rng.standard_normal((count, visits, 1))
    seen = np.arange(visits) < stays[:, None]
    return np.nonzero(seen)[0], u[seen], curves[seen][:, 0], np.sqrt(noise) * rng.standard_normal(seen.sum())


def _labels(rng, subject):
    return rng.permutation(np.arange(subject.max() + 1) % 2)[subject] * 1.0


def _verdicts(y, x, u, subject, family="gaussian"):
    """Of the last column, which has no effect."""
    names, start = [f"x{k + 1}" for k in range(x.shape[1])], time.process_time()
    res = hd.GeneralizedVaryingCoefficient(y, x, index=u, keep=names, cluster=subject, family=family).fit()
    rejects = [tests.loc[names[-1], "pvalue"] < 0.05 for tests in (res.term_tests(), res.constancy_tests())]
    band = res.conf_band(names[-1])
    return [*rejects, ((band["lower"] <= 0) & (band["upper"] >= 0)).all(), time.process_time() - start]


def _level(rng, form, count, times, family):
    subject, u, curve, noise = followed(rng, form, count, times)
    x = np.column_stack([rng.standard_normal(count)[subject], _labels(rng, subject)])
    eta = np.sin(3 * u) + u * x[:, 0] + curve
    if family == "gaussian":
        return _verdicts(eta + noise, x, u, subject)
    y = rng.poisson(np.exp(1 + eta / 2)) if family == "poisson" else rng.binomial(1, special.expit(eta - 0.5))
    return _verdicts(y, x, u, subject, family)


def _chicks(rng, count, chicks):
    chicks = chicks[chicks["chick"].isin(rng.choice(chicks["chick"].unique(), count, replace=False))]
    subject = np.unique(chicks["chick"], return_inverse=True)[1]
    return _verdicts(chicks["weight"].to_numpy(), _labels(rng, subject)[:, None], chicks["day"].to_numpy(), subject)


def repeated_level(run):
    """Repeated measures: a label without effect.

    A label is shuffled between subjects, in 400 runs a row. Simulated subjects have eight visits in [0, 1], and a
    second covariate with a true effect. Over noise of variance one, intercepts have variance 1, and slopes 4 beside
    intercepts of 0.5. AR(1) errors correlate at 0.7 between visits; weak ones at 0.25, beside an intercept. Cycles
    are 1.5 waves of random phase and height. Skewed times are Beta(1.5, 3), and two subjects in five drop out.
    Targets: each test rejects in at most 0.07, and the band covers zero in 0.92.
    """
    figures = {("chicks", count, "real", "gaussian"): (_chicks, count, run.load("chicks")) for count in (15, 50)}
    figures |= {cell: (_level, *cell) for cell in CELLS}
    rows = []
    for cell, (function, *arguments) in figures.items():
        *sizes, covered, seconds = run.replicate(function, RUNS, *arguments).mean(axis=0)
        rows.append([*cell, *(judged(size, high=0.07) for size in sizes), judged(covered, 0.92), f"{seconds:.2f}"])
    yield table(["covariance", "subjects", "times", "family", "effect", "constancy", "band covers", "seconds"], rows)


def _power_data(rng, form, count, effect):
    subject, u, curve, noise = followed(rng, form, count, "regular")
    x, size = _labels(rng, subject), (4 if effect == "line" else 6) / np.sqrt(count)
    return np.column_stack([np.sin(3 * u) + size * EFFECTS[effect](u) * x + curve + noise, u, subject, x])


def _pvalue(data):
    y, u, subject, x = data.T
    res = hd.GeneralizedVaryingCoefficient(y, x[:, None], index=u, keep="x1", cluster=subject.astype(int)).fit()
    return res.term_tests().loc["x1", "pvalue"]


def _power(rng, *cell):
    return _pvalue(_power_data(rng, *cell)) < 0.05


def repeated_power(run):
    """Repeated measures: power.

    The designs above with regular visits, where the label adds 8u or 6 sin 2πu, over the root of the number of
    subjects. The peer gets the same 400 data sets, and tests five spline columns. It is R's nlme with the true form of
    covariance; or for a random intercept, release 0.2.0. Target: at most 0.05 below the peer.
    """
    rows = []
    for cell in (
        (form, count, effect) for form in ("intercept", *TRUE_FORMS) for count in (15, 100) for effect in EFFECTS
    ):
        if cell[0] == "intercept":
            ours, theirs = run.replicate(_power, RUNS, *cell), run.replicate_in_previous(_power, RUNS, *cell)
        else:
            sets = run.replicate(_power_data, RUNS, *cell)
            ours = np.array([_pvalue(data) for data in sets]) < 0.05
            theirs = run_r(NLME.format(n=sets.shape[1], call=TRUE_FORMS[cell[0]]), d=np.vstack(sets)) < 0.05
        rows.append([*cell, judged(ours.mean(), theirs.mean() - 0.05), f"{theirs.mean():.3f}"])
    yield table(["covariance", "subjects", "effect", "power", "peer"], rows)


def _search(rng, form, count):
    subject, u, curve, noise = followed(rng, form, count, "regular")
    x = rng.standard_normal((count, 300))[subject]
    y, start = np.sin(3 * u) + np.sin(2 * np.pi * u) * x[:, 0] + curve + noise, time.process_time()
    res = hd.GeneralizedVaryingCoefficient(y, x, index=u, cluster=subject).fit()
    holds = ["x1" in terms for terms in res.findings()["terms"]]
    return not all(holds), any(holds), bool(set(res.selected) - {"x1"}), time.process_time() - start


def repeated_findings(run):
    """Repeated measures: search and findings.

    Of 300 candidates that are constant within a subject, one has the coefficient sin 2πu; 100 runs a row. Each cell
    has this code's figure and then that of release 0.2.0. Target: any false finding in at most 0.07 of runs.
    """
    rows = []
    for cell in [("intercept", 20), ("slopes", 30), ("slopes", 100), ("AR(1)", 50)]:
        ours, old = (how(_search, 100, *cell).mean(axis=0) for how in (run.replicate, run.replicate_in_previous))
        texts = [judged(ours[0], high=0.07, digits=2), *(f"{figure:.2f}" for figure in ours[1:])]
        rows.append([*cell, *(f"{text} / {figure:.2f}" for text, figure in zip(texts, old, strict=True))])
    yield table(["covariance", "subjects", "any false finding", "found", "any false selected", "CPU seconds"], rows)


SECTIONS = repeated_level, repeated_power, repeated_findings
