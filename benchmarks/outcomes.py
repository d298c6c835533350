"""Censored times and classes: level, joint screening, findings, real data and speed; and the iterated screeners."""

import warnings

import numpy as np
from scipy import optimize, special

import hdinfer as hd
from benchmarks.harness import Unavailable, confirmed, judged, seconds_in_turns, table
from hdinfer.simulate._covariates import autoregressive

#: The last has a covariance of zero with the predictor under compound symmetry 0.5, and so is independent of it.
HIDDEN = np.array([1.0, 1.0, 1.0, -1.5])
ACTIVE = {"x1", "x2", "x3", "x4"}


def _times(rng, eta, censored=0.3, n_times=None):
    """Exponential times, with exponential censoring at the rate that gives the wanted share."""
    log_rate = optimize.brentq(lambda level: special.expit(level - eta).mean() - censored, -30, 30)
    failure, censoring = rng.exponential(np.exp(-eta)), rng.exponential(np.exp(-log_rate), len(eta))
    time = np.minimum(failure, censoring)
    if n_times:
        time = np.searchsorted(np.quantile(time, np.arange(n_times) / n_times), time, side="right")
    return np.column_stack([time, failure <= censoring])


def _classes(rng, eta):
    return np.argmax(np.outer(eta, [-1, 0, 1]) + rng.gumbel(size=(len(eta), 3)), axis=1)


def _rare_class(rng, eta):
    return rng.permutation(np.r_[np.arange(len(eta) - 10) % 2, np.full(10, 2)])


#: Name -> the family, and a draw at a linear predictor.
OUTCOMES = {
    "Cox, 30% censored": ("cox", _times),
    "Cox, 70% censored": ("cox", lambda rng, eta: _times(rng, eta, 0.7)),
    "Cox, five distinct times": ("cox", lambda rng, eta: _times(rng, eta, n_times=5)),
    "three classes, one of 10 rows": ("multinomial", _rare_class),
    "three classes": ("multinomial", _classes),
}
MAIN = "Cox, 30% censored", "three classes"


def _abess():
    try:
        import abess
    except ImportError:
        raise Unavailable("abess is not installed") from None
    return {"cox": abess.CoxPHSurvivalAnalysis, "multinomial": abess.MultinomialRegression}


def _symmetric(rng, n, p):
    return (rng.standard_normal((n, p)) + rng.standard_normal((n, 1))) / np.sqrt(2)


def _noise(rng, name):
    family, draw = OUTCOMES[name]
    res = hd.GeneralizedLinear(draw(rng, np.zeros(150)), autoregressive(rng, 150, 500, 0.5), family=family).fit()
    return bool(res.selected), len(res.findings()) > 0


def outcomes_null(run):
    """Times and classes: pure noise.

    The share of runs in which the default fit selects anything, and in which there is any finding. Covariates are
    AR(0.5), with n=150 and p=500; 200 runs a row. Target: at most 0.07.
    """
    rates = {name: run.replicate(_noise, 200, name).mean(axis=0) for name in list(OUTCOMES)[:-1]}
    rows = [[name, *(judged(rate, high=0.07) for rate in own)] for name, own in rates.items()]
    yield table(["outcome", "anything selected", "any finding"], rows)


def _planted(rng, name):
    (family, draw), x = OUTCOMES[name], autoregressive(rng, 200, 300, 0.9)
    active, beta = rng.choice(np.arange(1, 299), 3, replace=False), 0.7 * rng.choice([-1, 1], 3)
    res = hd.GeneralizedLinear(draw(rng, x[:, active] @ beta), x, family=family).fit(size=0)
    truth, sets = {f"x{j + 1}" for j in active}, list(map(set, res.findings()["terms"]))
    neighbours = [f"x{j + 1}" for j in {*(active - 1), *(active + 1)} - set(active)]
    names = [f"x{j + 1}" for j in active]
    tests = res.debiased([*names, *neighbours])
    covers = (tests["lower"][names] < beta) & (beta < tests["upper"][names])
    return (
        any(not truth & terms for terms in sets),
        len(truth & set().union(*sets)) / 3,
        (tests["pvalue"][neighbours] < 0.05).mean(),
        covers.mean(),
    )


def outcomes_findings(run):
    """Times and classes: findings and debiased tests.

    Three effects of 0.7 and random sign are planted among AR(0.9) covariates, with n=200 and p=300; 80 runs a row.
    The classes' log odds are -1, 0 and 1 times the predictor. `debiased()` tests the inactive neighbours of each effect
    at level 0.05, and gives the effects 95% intervals. Target: any false finding in at most 0.07 of runs.
    """
    rows = []
    for name in MAIN:
        false, found, rejected, covered = run.replicate(_planted, 80, name).mean(axis=0)
        interval = f"{covered:.3f}" if OUTCOMES[name][0] == "cox" else "-"
        rows.append([name, judged(false, high=0.07), f"{found:.2f}", f"{rejected:.3f}", interval])
    yield table(["outcome", "any false finding", "effects found", "neighbours rejected", "intervals cover"], rows)


def _hidden(rng, name):
    (family, draw), x = OUTCOMES[name], _symmetric(rng, 300, 2000)
    y = draw(rng, x[:, :4] @ HIDDEN)
    model, peer = hd.GeneralizedLinear(y, x, family=family), _abess()[family](support_size=range(11)).fit(x, y)
    theirs = {f"x{j + 1}" for j in np.flatnonzero(peer.coef_.reshape(2000, -1).any(axis=1))}
    found = set(model.fit().selected), theirs, set(model.fit(size=0).scores.nlargest(52).index)
    return [*(terms >= ACTIVE for terms in found), *(len(terms - ACTIVE) for terms in found[:2])]


def outcomes_screening(run):
    """Times and classes: joint screening.

    n=300 and p=2,000, with compound symmetry 0.5 and coefficients 1, 1, 1 and -1.5, so that the fourth term is
    marginally independent of the outcome; 60 runs a row. The share of runs that keep all four, and in brackets the mean
    number of other terms. abess chooses among sizes 0 to 10 by its default criterion; the marginal screen keeps the
    n / log n largest score statistics. Target: 0.95, and no less than abess.
    """
    rows = []
    _abess()
    for name in MAIN:
        ours, theirs, marginal, extra, their_extra = run.replicate(_hidden, 60, name).mean(axis=0)
        cells = f"{judged(ours, max(0.95, theirs))} ({extra:.2f})", f"{theirs:.3f} ({their_extra:.2f})"
        rows.append([name, *cells, f"{marginal:.3f}"])
    yield table(["outcome", "default fit", "abess", "marginal screen"], rows)


def _screened(rng, methods):
    x, u = _symmetric(rng, 200, 500), rng.random(200)
    y = (1 + u) * (x[:, :4] @ HIDDEN) + rng.standard_normal(200)
    model = hd.GeneralizedVaryingCoefficient(y, x, index=u)
    found = [set(model.fit(method=method).selected) for method in methods]
    return [["x4" in terms, terms >= ACTIVE] for terms in found]


def iterated_screeners(run):
    """Varying coefficients: the iterated screeners.

    n=200 and p=500, with compound symmetry 0.5, normal noise, and coefficients (1 + u) times 1, 1, 1 and -1.5, so that
    the fourth term is marginally independent of the response; 40 runs. Each method keeps its usual number of terms.
    Target: the iterated forms find the hidden term, here in 0.9 of runs.
    """
    methods = "nis", "inis", "ccsis", "iccsis"
    rates = zip(methods, run.replicate(_screened, 40, methods).mean(axis=0), strict=True)
    rows = [[name, judged(hidden, 0.9 if name[0] == "i" else 0), f"{every:.3f}"] for name, (hidden, every) in rates]
    yield table(["method", "hidden term kept", "all four kept"], rows)


def outcomes_real(run):
    """Times and classes: real data.

    Targets: on nki70, `x_PRC1` is the first term or a finding holds it; on khan, a fit to the 63 training rows makes at
    most 2 errors on the 20 test rows.
    """
    res = hd.GeneralizedLinear.from_formula("Surv(time, event) ~ x_*", run.load("nki70")).fit()
    found = sorted(set().union(*res.findings()["terms"]))
    cells = confirmed("x_PRC1" in res.selected[:1] + found, ", ".join(res.selected)), ", ".join(found)
    yield table(["data", "selected", "in a finding"], [["nki70", *cells]])
    khan = hd.datasets.load_khan()
    test, rows = khan[khan["split"] == "test"], []
    model = hd.GeneralizedLinear.from_formula("tumor_class ~ G*", khan.drop(test.index), family="multinomial")
    fits = {
        "fit()": model.fit,
        'fit(criterion="ebic")': lambda: model.fit(criterion="ebic"),
        "fit(size=15)": lambda: model.fit(size=15),
        'fit(method="sis")': lambda: model.fit(method="sis"),
        'fit(method="isis")': lambda: model.fit(method="isis"),
        "fit_regularized()": model.fit_regularized,
    }
    for call, fit in fits.items():
        res = fit()
        errors = (res.predict(test).idxmax(axis=1) != test["tumor_class"]).sum()
        rows.append([f"`{call}`", len(res.selected), judged(errors, high=2, digits=0)])
    yield table(["khan", "genes", "test errors"], rows)


def outcomes_speed(run):
    """Times and classes: speed.

    The design of joint screening at n=300 and p=10,000. Times include building the model and the refit, and are medians
    of three turns. abess runs with its defaults. Target: twice as fast as abess.
    """
    rng, peers, rows = np.random.default_rng(run.seed), _abess(), []
    x = _symmetric(rng, 300, 10_000)
    for name in MAIN:
        family, draw = OUTCOMES[name]
        y = draw(rng, x[:, :4] @ HIDDEN)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            ours, theirs = seconds_in_turns(
                lambda y=y, family=family: hd.GeneralizedLinear(y, x, family=family).fit().pvalues,
                lambda y=y, family=family: peers[family]().fit(x, y),
                repeats=3 if run.scale == 1 else 1,
            )
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", judged(theirs / ours, 2, digits=2)])
    yield table(["outcome", "hdinfer (s)", "abess (s)", "abess / hdinfer"], rows)


SECTIONS = outcomes_null, outcomes_findings, outcomes_screening, iterated_screeners, outcomes_real, outcomes_speed
