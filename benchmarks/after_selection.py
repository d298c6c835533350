"""Error rates and power of inference after selection, for the five selection models."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import Unavailable, judged, table

#: Model -> rows; there are always 20 more candidates than rows.
ROWS = {"random effects": 80, "linear": 80, "additive": 100, "generalized linear": 100, "varying coefficient": 160}
ACTIVE = ["x1", "x4"]


@dataclass
class Case:
    #: Makes the model from its arrays.
    build: object
    #: The true coefficient of x1 for the first response, or its true curve given the rows of the refit.
    truth: object


def make_case(rng, name, signal, n=None, p=None):
    """Covariates are AR(0.5), and x1 and x4 are active. Several responses have noise correlated at 0.5."""
    n = n or ROWS[name.removesuffix(", binary")] * (2 if name.endswith("binary") else 1)
    x = hd.simulate.varying_coefficient(n, p or n + 20, rng=rng).exog.to_numpy()
    a, b = x[:, 0], x[:, 3]
    if name == "generalized linear":
        return Case(partial(hd.GeneralizedLinear, signal * (a - b) + rng.standard_normal(n), x), signal)
    if name == "generalized linear, binary":
        return Case(
            partial(hd.GeneralizedLinear, rng.binomial(1, special.expit(signal * (a - b))), x, family="binomial"),
            signal,
        )
    if name == "varying coefficient":
        u = rng.random(n)
        y = signal * ((1 + np.sin(np.pi * u)) * a - (1 + u) * b) + rng.standard_normal(n)
        return Case(
            partial(hd.GeneralizedVaryingCoefficient, y, x, index=u), lambda at, rows: signal * (1 + np.sin(np.pi * at))
        )
    n_responses = 4 if name == "linear" else 15
    beta = signal * rng.uniform(-1, 1, (2, n_responses))
    noise = np.sqrt(0.5) * (rng.standard_normal((n, n_responses)) + rng.standard_normal((n, 1)))
    if name == "additive":
        y = np.outer(2 * np.tanh(a), beta[0]) + np.outer(b**2, beta[1]) + noise
        return Case(
            partial(hd.MultivariateAdditive, y, x),
            lambda at, rows: 2 * beta[0, 0] * (np.tanh(at) - np.tanh(a[rows]).mean()),
        )
    model = hd.MultivariateLinear if name == "linear" else hd.MultivariateRandomEffects
    return Case(partial(model, np.outer(a, beta[0]) + np.outer(b, beta[1]) + noise, x), beta[0, 0])


def _findings(pvalues, active):
    found = pvalues <= 0.05
    return found.drop(active).any(), found[active].mean() if active else np.nan


def _multisplit(rng, name, signal, n):
    table = (
        make_case(rng, name, signal, n).build().fit(size=0).multisplit(20, neighbours=False, rng=rng, progress=False)
    )
    return _findings(table["pvalue"], ACTIVE if signal else [])


def multisplit_errors(run):
    """Multi-splitting: false findings and power.

    Covariates are AR(0.5), p = n + 20, and two are active unless the null is global. 400 runs a cell, each with 20
    splits. Target: any false finding, at the 5% level, in at most 0.06 of runs. This is the published method,
    `neighbours=False`; the default's p-values are never smaller.
    """
    rows = []
    for name, n in (ROWS | {"generalized linear, binary": 120}).items():
        signals = 0.0, 2.0 if name.endswith("binary") else 1.0
        null, active = (run.replicate(_multisplit, 400, name, signal, n).mean(axis=0) for signal in signals)
        rows.append([name, n, judged(null[0], high=0.06), judged(active[0], high=0.06), f"{active[1]:.3f}"])
    yield table(["model", "n", "any false, global null", "any false, two active", "power"], rows)


def _shuffled(rng, name, y, x):
    y = y[rng.permutation(len(y))]
    if name == "varying coefficient":
        model = hd.GeneralizedVaryingCoefficient(y, x[:, 1:], index=x[:, 0])
    else:
        classes = (hd.MultivariateRandomEffects, hd.MultivariateLinear, hd.MultivariateAdditive, hd.GeneralizedLinear)
        model = dict(zip(ROWS, classes, strict=False))[name](y, x)
    return (model.fit(size=0).multisplit(10, neighbours=False, rng=rng, progress=False)["pvalue"] <= 0.05).any()


def multisplit_real_covariates(run):
    """Multi-splitting: real covariates with shuffled responses.

    400 runs a row, each with 10 splits. gdsc has skewed responses and rare binary covariates. The varying-coefficient
    model takes riboflavin's first gene as its index. Target: any false finding in at most 0.06 of runs.
    This too is `neighbours=False`.
    """
    data = {name: run.load(name) for name in ("gdsc", "riboflavin")}
    rows = []
    for name in ROWS:
        source = "riboflavin" if name in ("generalized linear", "varying coefficient") else "gdsc"
        y, x = (data[source].filter(regex=f"^{letter}").to_numpy() for letter in "yx")
        rows.append([name, source, judged(run.replicate(_shuffled, 400, name, y, x).mean(), high=0.06)])
    yield table(["model", "data", "any false"], rows)


def _split(rng, name):
    case = make_case(rng, name, 1.0)
    res = case.build().fit(size=4, inference="split", rng=rng)
    if not set(ACTIVE) <= set(res.selected):
        return np.nan, np.nan
    null_terms = res.term_tests()["pvalue"].drop(ACTIVE)
    if callable(case.truth):
        band = res.conf_band("x1", response=res.model.endog_names[0])
        lower, upper, truth = band["lower"], band["upper"], case.truth(band.index.to_numpy(), res.resid.index)
    else:
        first = res.tidy().query("term == 'x1'").iloc[0]
        lower, upper, truth = first["lower"], first["upper"], case.truth
    return np.mean(null_terms < 0.05), np.all((lower <= truth) & (truth <= upper))


def split_inference(run):
    """One split: size and coverage.

    `fit(size=4, inference="split")` with two active terms, 1,000 runs a row, counting those that selected both.
    Targets: null terms below 0.05 in 0.03 to 0.07 of cases; 95% intervals cover 0.92, and simultaneous bands 0.90.
    """
    rows = []
    for name in [*ROWS, "generalized linear, binary"]:
        runs = run.replicate(_split, 1000, name)
        size, coverage = np.nanmean(runs, axis=0)
        kind, lowest = ("band", 0.9) if name in ("additive", "varying coefficient") else ("interval", 0.92)
        selected = f"{np.mean(~np.isnan(runs[:, 0])):.3f}"
        rows.append([name, selected, judged(size, 0.03, 0.07), f"{judged(coverage, lowest)} ({kind})"])
    yield table(["model", "both selected", "null terms below 0.05", "coverage"], rows)


def _against_lasso(rng, signal):
    from hidimstat import DesparsifiedLasso

    x = hd.simulate.varying_coefficient(100, 200, rng=rng).exog
    active = ["x1", "x21", "x41", "x61"]
    y = signal * x[active].sum(axis=1) + rng.standard_normal(100)
    start = time.perf_counter()
    ours = hd.GeneralizedLinear(y, x).fit(size=0).multisplit(neighbours=False, rng=rng, progress=False)["pvalue"]
    middle, peer = time.perf_counter(), DesparsifiedLasso(random_state=int(rng.integers(2**31)))
    peer.fit_importance(x.to_numpy(), y.to_numpy())
    bonferroni, end = 0 * ours + 200 * np.ravel(peer.pvalues_), time.perf_counter()
    return [[*_findings(ours, active), middle - start], [*_findings(bonferroni, active), end - middle]]


def desparsified_lasso(run):
    """Multi-splitting beside the desparsified lasso.

    A linear model with n=100, p=200, AR(0.5) covariates and four equal coefficients; 40 runs a size, one core each.
    The peer is hidimstat's `DesparsifiedLasso` with its defaults and Bonferroni's correction.
    Ours is `neighbours=False`.
    """
    try:
        import hidimstat  # noqa: F401
    except ImportError:
        raise Unavailable("hidimstat is not installed") from None
    rows = []
    for signal in (0.5, 1.0):
        means = run.replicate(_against_lasso, 40, signal).mean(axis=0)
        for label, figures in zip(("multisplit(50)", "desparsified lasso"), means, strict=True):
            rows.append([signal, label, *(f"{value:.3f}" for value in figures)])
    yield table(["coefficient", "method", "any false", "power", "seconds"], rows)


SECTIONS = multisplit_errors, multisplit_real_covariates, split_inference, desparsified_lasso
