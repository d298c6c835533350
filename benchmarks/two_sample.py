"""TwoSampleMean: size, power, and the coverage of its intervals."""

import itertools

import numpy as np

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.mean_data import autoregressive, shocks

DESIGNS = list(itertools.product(("compound", "ar", "mixture"), (0.25, 0.5, 0.75)))
#: Yang (2018), tables 4.2.3 to 4.2.5 at n=100, p=500, c=0.5, in the order of DESIGNS.
BEST_OF_ELEVEN = 0.9979, 1, 1, 0.9492, 0.8619, 0.6225, 0.9423, 0.8570, 0.6047
NEW_FULL = 0.9978, 1, 1, 0.8117, 0.5502, 0.4234, 0.9326, 0.8040, 0.5843
#: The default of release 0.1.0, which had three parts, on the same runs of seed 2026.
RELEASED = 0.992, 1.0, 1.0, 0.966, 0.884, 0.830, 0.950, 0.890, 0.792
MUST_BEAT = ("ar", 0.5), ("ar", 0.75), ("mixture", 0.75)


def _model(rng, *shape, **design):
    sim = hd.simulate.two_sample(*shape, rng=rng, **design)
    x, first = sim.exog.to_numpy(), (sim.endog == 1).to_numpy()
    return hd.TwoSampleMean(x[first], x[~first])


def _null(rng, covariance, rho, distribution):
    model = _model(rng, covariance=covariance, rho=rho, distribution=distribution, shift=0)
    return model.fit(n_resamples=199, rng=rng).pvalue <= 0.05


def two_sample_size(run):
    """Two-sample default: size on the thesis's designs.

    100 + 100 rows, p=500, 1,000 null runs a cell and 199 resamples. Target: 0.035 to 0.065. A test of exactly 5% falls
    outside that in one cell of forty. The last row pools them.
    """
    sizes = [[run.replicate(_null, 1000, *design, law).mean() for law in ("normal", "gamma")] for design in DESIGNS]
    cells = zip([*DESIGNS, ("all", "")], [*sizes, np.mean(sizes, axis=0)], strict=True)
    rows = [[*design, *(judged(value, 0.035, 0.065) for value in size)] for design, size in cells]
    yield table(["covariance", "rho", "normal", "gamma"], rows)


def _halves(rng, name, x):
    order = rng.permutation(len(x))
    return hd.TwoSampleMean(x[order[::2]], x[order[1::2]]).fit(n_resamples=199, rng=rng).pvalue <= 0.05


def _unequal(rng, covariance, spread):
    return (
        _model(rng, 20, 60, covariance=covariance, spread=spread, shift=0).fit(n_resamples=199, rng=rng).pvalue <= 0.05
    )


def two_sample_robustness(run):
    """Two-sample default: real data and unequal groups.

    500 null runs a row, but 300 for covid19, and 199 resamples. Random halves of one real group have the target 0.035
    to 0.065. Unequal groups have 20 and 60 rows, p=500 and rho=0.5, and one has 1.5 times the other's standard
    deviation; target at most 0.09.
    """
    khan, covid = hd.datasets.load_khan(), run.load("covid19")
    real = {
        "halves of khan, class 2": khan[khan["tumor_class"] == 2].filter(regex="^G").to_numpy(),
        "halves of covid19, healthy": covid[covid["group"] == "healthy"].filter(regex="^x_").to_numpy(),
    }
    rows = [
        [name, judged(run.replicate(_halves, count, name, x).mean(), 0.035, 0.065)]
        for (name, x), count in zip(real.items(), (500, 300), strict=True)
    ]
    for covariance, (wider, spread) in itertools.product(("ar", "mixture"), (("larger", 1.5), ("smaller", 1 / 1.5))):
        size = run.replicate(_unequal, 500, covariance, spread).mean()
        rows.append([f"{covariance}, the {wider} group is wider", judged(size, high=0.09)])
    yield table(["data", "size"], rows)


def _harsh(rng, n1, n2, p, spread, law):
    x = autoregressive(rng, n1 + n2, p, law)
    res = hd.TwoSampleMean(x[:n1], spread * x[n1:]).fit(n_resamples=199, rng=rng)
    band, smallest = res.conf_int(), res.variable_tests()["pvalue_maxt"].min()
    return res.pvalue <= 0.05, smallest <= 0.05, (band["lower"] * band["upper"] > 0).any()


def two_sample_unequal_spread(run):
    """Two-sample error rates where the spreads differ most.

    Equal means and AR 0.5, with small groups, of which the second is the more variable; 1,000 runs a row and 199
    resamples. Each column is a rate of false findings at the 5% level, and is marked above 0.08. The data is normal,
    gamma(4) or exponential.
    """
    shapes = [(60, 20, 200, 3), (30, 8, 200, 2), (10, 10, 200, 3), (20, 20, 3000, 2)]
    cases = [(*shapes[2], "normal"), *((*shape, law) for law in ("gamma", "exponential") for shape in shapes)]
    rows = [[*case, *(judged(v, high=0.08) for v in run.replicate(_harsh, 1000, *case).mean(axis=0))] for case in cases]
    yield table(["n1", "n2", "p", "ratio of spreads", "data", "default", "`pvalue_maxt`", "`conf_int()`"], rows)


def _factors(rng, n1, n2, spread, shift, law):
    x = shocks(rng, (n1 + n2, 5), law) @ rng.standard_normal((5, 500)) + shocks(rng, (n1 + n2, 500), law)
    model = hd.TwoSampleMean(x[:n1], spread * x[n1:] + rng.choice([-shift, shift], 500))
    return model.fit(n_resamples=199, rng=rng).pvalue <= 0.05, model.fit(method="cq").pvalue <= 0.05


def two_sample_factors(run):
    """Two-sample default: data ruled by factors.

    Five factors with standard normal loadings over unit noise, p=500, and every mean shifted up or down; 1,000 runs a
    row and 199 resamples. Targets: power of at least 0.80, and size of at most 0.08.
    """
    rows = []
    for case in [(30, 30, 1, 0.15, "normal"), (40, 15, 2, 0, "normal"), (40, 15, 2, 0, "gamma")]:
        default, plain = run.replicate(_factors, 1000, *case).mean(axis=0)
        rows.append([*case, judged(default, 0.8) if case[3] else judged(default, high=0.08), judged(plain)])
    yield table(["n1", "n2", "ratio of spreads", "shift", "data", "default", "`cq`"], rows)


def _power(rng, covariance, rho, options):
    return _model(rng, covariance=covariance, rho=rho).fit(rng=rng, **options).pvalue <= 0.05


def two_sample_power(run):
    """Two-sample power beside the thesis.

    100 + 100 rows, p=500, ten means shifted by 0.5; 500 runs a row. Targets: the default within 0.04 of release 0.1.0's
    and of the best of the thesis's eleven tests, and above the latter for AR 0.5, AR 0.75 and mixture 0.75.
    """
    rows = []
    for design, best, released in zip(DESIGNS, BEST_OF_ELEVEN, RELEASED, strict=True):
        lowest = max(released - 0.04, best + 1e-6 if design in MUST_BEAT else best - 0.04)
        rows.append([*design, judged(run.replicate(_power, 500, *design, {}).mean(), lowest), released, best])
    yield table(["covariance", "rho", "default", "release 0.1.0", "best of eleven"], rows)


def two_sample_precision_power(run):
    """The asymptotic precision test's power beside the thesis.

    The same runs. Target: within 2.6 Monte Carlo standard errors of the thesis's New(full).
    """
    rows = []
    for design, full in zip(DESIGNS, NEW_FULL, strict=True):
        runs = run.replicate(_power, 500, *design, {"method": "precision", "calibration": "asymptotic"})
        error = 2.6 * np.sqrt(max(full * (1 - full), 0.002) * (1 / len(runs) + 1 / 10_000))
        rows.append([*design, judged(runs.mean(), full - error, full + error), full])
    yield table(["covariance", "rho", "precision, asymptotic", "New(full)"], rows)


RIVALS = [("precision", "permutation"), ("precision", "asymptotic"), ("max", "permutation")]
RIVALS += [(name, "asymptotic") for name in ("dempster", "bs", "cq", "sd", "max", "projection", "projection_average")]
RIVALS += [("raptt", "monte_carlo"), ("optimal_direction", "asymptotic")]


def _rivals(rng, covariance):
    model = _model(rng, 25, 25, 120, covariance=covariance, shift=0)
    return [model.fit(method=name, calibration=how, n_resamples=99, rng=rng).pvalue <= 0.05 for name, how in RIVALS]


def _intervals(rng, n1, n2, spread):
    res = _model(rng, n1, n2, 200, spread=spread, shift=1.0).fit(bases="ar1", n_resamples=399, rng=rng)
    band, truth = res.conf_int(), np.r_[np.full(10, -1.0), np.zeros(190)]
    false = (res.variable_tests()["pvalue_maxt"].to_numpy()[10:] <= 0.05).any()
    covered = np.full(3, np.nan)
    if spread == 1:
        theta = np.array([1.25, -0.5, -0.25]) / 0.75
        params = _model(rng, n1, n2, 200, shift=0).fit(bases="ar1", n_resamples=1).precision_params
        covered = (params["lower"] <= theta) & (theta <= params["upper"])
    return ((band["lower"] <= truth) & (truth <= band["upper"])).all(), false, *covered


def two_sample_rivals(run):
    """Two-sample rivals and intervals.

    First, the size of each other test with 25 + 25 rows, p=120 and rho=0.5, in 300 runs; those outside 0.03 to 0.07
    are marked, since a published calibration is kept as published. Then, with AR 0.5 and p=200, in 200 runs: joint
    coverage of `conf_int()`, family-wise error of `pvalue_maxt`, and coverage of the intervals in `precision_params`.
    """
    sizes = np.array([run.replicate(_rivals, 300, covariance).mean(axis=0) for covariance in ("ar", "compound")])
    rows = [[*rival, *(judged(v, 0.03, 0.07) for v in size)] for rival, size in zip(RIVALS, sizes.T, strict=True)]
    yield table(["method", "calibration", "ar", "compound"], rows)
    rows = []
    for case in [(40, 40, 1.0), (20, 60, 1.5), (60, 20, 1.5)]:
        rate = run.replicate(_intervals, 200, *case).mean(axis=0)
        bases = ", ".join(judged(v, 0.92) for v in rate[2:]) if case[0] == case[1] else ""
        rows.append([*case, judged(rate[0], 0.92), judged(rate[1], high=0.075), bases])
    yield table(["n1", "n2", "spread of group 2", "all covered", "any false", "identity, band, corners"], rows)


SECTIONS = (
    two_sample_size,
    two_sample_robustness,
    two_sample_unequal_spread,
    two_sample_factors,
    two_sample_power,
    two_sample_precision_power,
    two_sample_rivals,
)
