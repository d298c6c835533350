"""Speed as a ratio to a peer in the same run. Every time includes building the model from its data."""

import os
import subprocess
import sys
import timeit
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import hdinfer as hd
from benchmarks.after_selection import ROWS, make_case
from benchmarks.harness import Unavailable, judged, run_r, seconds, seconds_in_turns, table

HEADERS = ["task", "hdinfer (s)", "peer", "peer (s)", "peer / hdinfer", "target"]
_FOUNDATIONS = "numpy, pandas, scipy.linalg"
GLMNET = 'suppressMessages(library(glmnet)); cat(system.time(glmnet(x, y, family = "mgaussian"))[["elapsed"]])'


def _row(task, ours, peer, theirs, target):
    ratio = judged(theirs / ours, target or 0, digits=2)
    return [task, f"{ours:.3f}", peer, f"{theirs:.3f}", ratio, "" if target is None else f"{target:.2g}"]


def _read(res):
    """What a user reads. The refit is lazy, so a time without these would leave it out."""
    return res.params, res.pvalues


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _random_effects(run, abess):
    sim = hd.simulate.random_effects(42, 13_321, 131, n_active=10, signal=1.0, rng=run.seed)
    x, y, task = sim.exog.to_numpy(), sim.endog.to_numpy(), "random effects, n=42, p=13,321, J=131"
    ours, theirs = seconds_in_turns(
        lambda: _read(hd.MultivariateRandomEffects(y, x).fit()),
        lambda: abess.MultiTaskRegression().fit(x, y),
    )
    yield _row(task, ours, "glmnet, mgaussian path", run_r(GLMNET, x=x, y=y)[0], 20)
    yield _row(task, ours, "abess MultiTaskRegression", theirs, 2)


def _linear(run, abess):
    sim = hd.simulate.multivariate_linear(rng=run.seed)
    x, y = sim.exog.to_numpy(), sim.endog.to_numpy()
    ours, theirs = seconds_in_turns(
        lambda: _read(hd.MultivariateLinear(y, x).fit()), lambda: abess.MultiTaskRegression().fit(x, y), repeats=15
    )
    yield _row("multivariate linear, n=200, p=5,000, J=4", ours, "abess MultiTaskRegression", theirs, 1.5)
    for family, peer in (("gaussian", abess.LinearRegression), ("binomial", abess.LogisticRegression)):
        sim = hd.simulate.ranking(200, 5000, family=family, rng=run.seed)
        x, y = sim.exog.to_numpy(), sim.endog.to_numpy()
        ours, theirs = seconds_in_turns(
            partial(_our_generalized, y, x, family), partial(_abess_default, y, x, peer), repeats=15
        )
        yield _row(
            f"generalized linear, {family}, n=200, p=5,000",
            ours,
            f"abess {peer.__name__}",
            theirs,
            1.5 if family == "gaussian" else 2,
        )


def _our_generalized(y, x, family):
    _read(hd.GeneralizedLinear(y, x, family=family).fit())


def _abess_default(y, x, peer):
    peer().fit(x, y)


def _splines(values, df):
    """Cubic B-splines on [0, 1] in the last axis."""
    return BSpline(np.r_[0, 0, 0, np.linspace(0, 1, df - 2), 1, 1, 1], np.eye(df), 3)(values)


def _joint(run, abess):
    for p, target in ((1000, 2), (10_000, 10)):
        for family, peer in (("gaussian", abess.LinearRegression), ("binomial", abess.LogisticRegression)):
            times = []
            for number in range(3):
                sim = hd.simulate.varying_coefficient(400, p, family=family, rng=[run.seed, number])
                data = sim.endog.to_numpy(), sim.exog.to_numpy(), sim.data["u"].to_numpy()
                times.append(seconds_in_turns(partial(_our_joint, *data, family), partial(_abess_joint, *data, peer)))
            ours, theirs = np.median(times, axis=0)
            yield _row(
                f"joint screening to 18 terms, {family}, n=400, p={p:,}", ours, "abess, group subset", theirs, target
            )


def _our_joint(y, x, u, family):
    warnings.filterwarnings("ignore", "The fit did not converge")  # Eighteen curves separate a binary response.
    _read(hd.GeneralizedVaryingCoefficient(y, x, index=u, family=family).fit(size=18))


def _abess_joint(y, x, u, peer):
    expanded = (x[:, :, None] * _splines(u, 5)[:, None, :]).reshape(len(x), -1)
    peer(support_size=[18], group=np.repeat(np.arange(x.shape[1]), 5)).fit(expanded, y)


def _additive(run):
    sim = hd.simulate.additive(100, 1000, 70, rng=run.seed)
    x, y = sim.exog.to_numpy(), sim.endog.to_numpy()
    theirs = run_r(GLMNET, x=_splines(x, 4)[:, :, 1:].reshape(100, -1), y=y)[0]
    ours = seconds(lambda: _read(hd.MultivariateAdditive(y, x).fit()))
    yield _row("additive, n=100, p=1,000, J=70", ours, "glmnet, mgaussian path on splines", theirs, 5)


def _ranking(run):
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    sim = hd.simulate.ranking(200, 20_000, design="two_factors", rng=run.seed)
    x, y = sim.exog.to_numpy(), sim.endog.to_numpy()
    ours, product = seconds_in_turns(
        lambda: hd.VariableRanking(y, x).fit(),
        lambda: [(x[:, start : start + 1000].T @ x).shape for start in range(0, 20_000, 1000)],
    )
    yield _row("FA-CAR, n=200, p=20,000", ours, "blocked X'X", product, 1 / 1.5)
    sim = hd.simulate.ranking(200, 5000, family="binomial", rng=run.seed)
    x, y = sim.exog.to_numpy(), sim.endog.to_numpy()
    ours = seconds(lambda: hd.VariableRanking(y, x, family="binomial").fit(method="marginal"))
    loop = seconds(lambda: [GLM(y, np.c_[np.ones(200), column], Binomial()).fit().llf for column in x.T], 1)
    yield _row("logistic marginal ranking, n=200, p=5,000", ours, "a loop of statsmodels GLM", loop, 50)


def _two_sample(run, hyppo):
    x = hd.simulate.two_sample(p=1500, rng=run.seed).exog.to_numpy()
    warnings.filterwarnings("ignore", "The number of replications is low")
    ours, theirs = seconds_in_turns(
        lambda: hd.TwoSampleMean(x[:100], x[100:]).fit(),
        lambda: hyppo.KSample("Dcorr").test(x[:100], x[100:], reps=999, auto=False),
        repeats=15,
    )
    yield _row("two-sample default, 100 + 100 rows, p=1,500", ours, "hyppo KSample Dcorr", theirs, 8)


def _wide_frame(p):
    return pd.DataFrame(
        np.random.default_rng(0).standard_normal((50, p + 1)), columns=["y", *(f"x{j}" for j in range(p))]
    )


def _start_up(formulaic):
    frame = _wide_frame(5000)
    ours = seconds(lambda: hd.GeneralizedLinear.from_formula("y ~ .", frame))
    yield _row(
        "`y ~ .` on 5,000 columns", ours, "formulaic", seconds(lambda: formulaic.model_matrix("y ~ .", frame), 1), 20
    )
    commands = ([sys.executable, "-c", f"import {name}"] for name in ("hdinfer", _FOUNDATIONS))
    # An installed package has its bytecode, which a clone may be told not to write.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    ours, theirs = seconds_in_turns(*(partial(subprocess.run, own, check=True, env=environment) for own in commands))
    yield _row("import", ours, _FOUNDATIONS, theirs, 1 / 1.3)


def speed(run):
    """Speed beside peers.

    Default options on both sides unless stated, with all cores available. Times are medians of 5 to 15 calls, taken in
    turns with the peer; glmnet, formulaic and the statsmodels loop get one call. Ours run from the data to `params`
    and `pvalues`, so they include the refit; abess's include expanding its design. A ratio above 1 means that hdinfer
    is faster. On a shared machine, a ratio can move by a third from one run to the next.
    """
    try:
        import abess
        import formulaic
        from hyppo import ksample
    except ImportError as problem:
        raise Unavailable(str(problem)) from None
    parts = (_random_effects(run, abess), _linear(run, abess), _joint(run, abess), _additive(run), _ranking(run))
    yield table(HEADERS, [row for part in (*parts, _two_sample(run, ksample), _start_up(formulaic)) for row in part])


def overheads(run):
    """Memory, parsing and the cost of multi-splitting.

    Memory is the peak that Python's tracemalloc sees during model building and fitting. Parsing is timed with the
    garbage collector paused. `multisplit(50)` is timed at n=200, p=2,000 against 50 fits of its screening size on half
    of the rows, without and with their term tests. It has `neighbours=False`.
    """
    sim = hd.simulate.varying_coefficient(400, 10_000, family="binomial", rng=run.seed)
    x = sim.exog.to_numpy()
    joint = peak_bytes(partial(_our_joint, sim.endog, x, sim.data["u"], "binomial")) / x.nbytes
    sim = hd.simulate.ranking(200, 20_000, design="two_factors", rng=run.seed)
    ranking = peak_bytes(lambda: hd.VariableRanking(sim.endog, sim.exog).fit()) / 1e9
    frames = _wide_frame(2000), _wide_frame(20_000)
    parsing = np.median([[_parse_seconds(frame) for frame in frames] for _ in range(9)], axis=0)
    yield table(
        ["measure", "value", "target"],
        [
            ["joint screening at p=10,000: extra memory / size of X", judged(joint, high=3, digits=2), "under 3"],
            ["FA-CAR at n=200, p=20,000: GB", judged(ranking, high=1, digits=2), "under 1"],
            ["a written-out sum of 20,000 names: seconds", f"{parsing[1]:.3f}", ""],
            ["the same, over 2,000 names", judged(parsing[1] / parsing[0], high=15, digits=1), "near 10 (linear)"],
        ],
    )
    rows = []
    for name in ROWS:
        rng = np.random.default_rng(run.seed)
        res = make_case(rng, name, 1.0, 200, 2000).build().fit(size=0)
        size = round(res.multisplit(1)["frequency"].sum())
        halves = [make_case(rng, name, 1.0, 100, 2000) for _ in range(10)] * 5
        fits = (partial(_fit_all, halves, size, with_tests) for with_tests in (False, True))
        whole, bare, tested = seconds_in_turns(partial(res.multisplit, 50, neighbours=False, progress=False), *fits)
        rows.append(
            [name, size, f"{whole:.2f}", *(judged(whole / base, high=1.2, digits=2) for base in (bare, tested))]
        )
    yield table(["model", "terms", "multisplit (s)", "/ 50 fits", "/ 50 fits with term tests"], rows)


def _parse_seconds(frame):
    # timeit pauses the garbage collector, whose full sweeps depend on what else the process has loaded.
    build = partial(hd.GeneralizedLinear.from_formula, "y ~ " + " + ".join(frame.columns[1:]), frame)
    return timeit.timeit(build, number=1)


def _fit_all(cases, size, with_tests):
    for case in cases:
        res = case.build().fit(size=size)
        if with_tests:
            res.term_tests()


SECTIONS = speed, overheads
