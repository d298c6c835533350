"""Tests of sets of variables: size, power and speed, beside limma."""

import numpy as np
import pandas as pd

import hdinfer as hd
from benchmarks.harness import judged, run_r, seconds, table
from benchmarks.mean_data import covid_log_counts

_READ_SETS = "suppressMessages(library(limma)); sets <- split(members[, 2] + 1, members[, 1]); y <- t(x)\n"


def _sets(rng, x, count, smallest, largest):
    """Sizes are even on a log scale. Every other set is drawn from the closest correlates of one gene."""
    z, sets = (x - x.mean(axis=0)) / x.std(axis=0), []
    for number, size in enumerate(np.exp(rng.uniform(np.log(smallest), np.log(largest), count)).astype(int)):
        pool = np.argsort(-z[:, rng.integers(x.shape[1])] @ z)[: 4 * size] if number % 2 else x.shape[1]
        sets.append(rng.choice(pool, size, replace=False))
    return sets


def _named(sets):
    return {number: [f"x{column + 1}" for column in members] for number, members in enumerate(sets)}


def _members(sets):
    return np.array([(number, column) for number, members in enumerate(sets) for column in members])


def _model(rows, sizes, **options):
    if len(sizes) == 1:
        return hd.OneSampleMean(rows, **options)
    if len(sizes) == 2:
        return hd.TwoSampleMean(*np.split(rows, sizes[:1]), **options)
    return hd.KSampleMean(rows, np.repeat(np.arange(len(sizes)), sizes), **options)


#: The groups' sizes, the data, and how much wider the last group is.
NULLS = {
    "covid19, 3 + 3": ((3, 3), "real", 1),
    "covid19, 5 + 19": ((5, 19), "real", 1),
    "covid19, 12 + 12": ((12, 12), "real", 1),
    "covid19, 10 + 30, `keep`": ((10, 30), "real", 1),
    "covid19, 4 + 6 + 8": ((4, 6, 8), "real", 1),
    "covid19, 8 pairs": ((8, 8), "real", 1),
    "normal, 30 + 8, the second twice as wide": ((30, 8), "normal", 2),
    "normal, 5 + 5, the second 3 times as wide": ((5, 5), "normal", 3),
    "lognormal, one sample of 30": ((30,), "lognormal", 1),
}


def _null(rng, case, x, sets):
    sizes, data, spread = NULLS[case]
    shape, options = (sum(sizes), x.shape[1]), {"paired": True} if "pairs" in case else {}
    rows = rng.permutation(x)[: shape[0]] if data == "real" else rng.standard_normal(shape)
    rows = np.exp(rows) - np.exp(0.5) if data == "lognormal" else rows
    rows[-sizes[-1] :] *= spread
    options |= {"keep": rng.standard_normal(len(rows))} if "keep" in case else {}
    tests = _model(rows, sizes, **options).fit(method="max", rng=rng).set_tests(sets)
    return *((tests["pvalue"] <= level).mean() for level in (0.05, 0.001)), tests["qvalue"].min() <= 0.05


def _competing(rng, sizes, x, sets):
    rows = rng.permutation(x)[: sum(sizes)]
    rows[: sizes[0]] += x.std(axis=0) * rng.normal(0.5, 1, x.shape[1]) * (rng.random(x.shape[1]) < 0.3)
    pvalues = _model(rows, sizes).fit(method="max", n_resamples=99, rng=rng).set_tests(sets)["pvalue_competitive"]
    return (pvalues[::2] <= 0.05).mean(), (pvalues[1::2] <= 0.05).mean(), (pvalues <= 0.001).mean()


def sets_size(run):
    """Sets of variables: size.

    100 sets of 10 to 200 among 1,000 genes of covid19's ill people, half at random and half of correlated genes; 1,000
    runs a row, on random rows or on independent simulated values. Targets: at most 0.07 at 0.05, and 0.0014 at 0.001.
    Any `qvalue` below 0.05 is marked above 0.08. For the competitive test, in 300 runs, 30% of all genes have an
    effect.
    """
    rng, x = np.random.default_rng(run.seed), covid_log_counts(run, "covid")[0]
    x = x[:, rng.choice(x.shape[1], 1000, replace=False)]
    sets, rows = _named(_sets(rng, x, 100, 10, 200)), []
    for case in NULLS:
        usual, far, any_found = run.replicate(_null, 1000, case, x, sets).mean(axis=0)
        rows.append([case, judged(usual, high=0.07), judged(far, high=0.0014, digits=4), judged(any_found, high=0.08)])
    yield table(["data", "at 0.05", "at 0.001", "any `qvalue`"], rows)
    rows = []
    for sizes in ((3, 3), (12, 12), (20, 40), (8, 8, 8)):
        *usual, far = run.replicate(_competing, 300, sizes, x, sets).mean(axis=0)
        cells = *(judged(size, high=0.07) for size in usual), judged(far, high=0.0014, digits=4)
        rows.append([" + ".join(map(str, sizes)), *cells])
    yield table(["competitive", "random sets at 0.05", "correlated sets at 0.05", "all at 0.001"], rows)


#: In standard errors.
SHIFTS = {"no shift": 0.0, "one": 1.3, "mixed": 1.3}


def _powers(rng, sizes, signs, x):
    """Each set gets columns of its own, so that one run has 40 planted sets among as many other genes."""
    drawn = _sets(rng, x, 40, 15, 60)
    columns = np.concatenate([*drawn, rng.choice(x.shape[1], 4000)])
    sets = np.split(np.arange(len(columns)), np.cumsum(list(map(len, drawn))))[:-1]
    rows, shifts = rng.permutation(x)[: sum(sizes), columns], np.zeros(len(columns))
    for members in sets:
        shifts[members] = SHIFTS[signs] * rng.choice([-1, 1], len(members) if signs == "mixed" else 1)
    rows[: sizes[0]] += shifts * x.std(axis=0)[columns] * np.sqrt(1 / sizes[0] + 1 / sizes[1])
    script = _READ_SETS + 'f <- fry(y, sets, design, sort = "none"); cat(f$PValue, f$PValue.Mixed, "")\n'
    script += "cat(camera(y, sets, design, inter.gene.cor = NA, sort = FALSE)$PValue)"
    design = np.c_[np.ones(len(rows)), np.arange(len(rows)) < sizes[0]]
    *fry, camera = run_r(script, x=rows, design=design, members=_members(sets)).reshape(3, -1)
    model = _model(rows, sizes)
    own = [model.fit(method="max", equal_cov=pools, rng=rng).set_tests(_named(sets)) for pools in (False, True)]
    pvalues = np.vstack([*(tests["pvalue"] for tests in own), *fry, own[0]["pvalue_competitive"], camera])
    return [np.mean(pvalues <= level, axis=1) for level in (0.05, 0.001)]


def sets_power(run):
    """Sets of variables: power beside fry and camera.

    Sets of 15 to 60 genes of covid19's ill people, as above, in 40 runs of 40 sets a row. Each member is shifted by 1.3
    standard errors in one direction, or up or down. limma's `fry` has a p-value for either kind of shift, where ours is
    one for both. Targets at 0.05: within 0.05 of fry's directional test for one sign, and above both for mixed signs.
    The rate at 0.001 is in brackets. `camera` estimates each set's correlation.
    """
    x, rows = covid_log_counts(run, "covid")[0], []
    for sizes in ((3, 3), (6, 6), (12, 12), (5, 19), (20, 40)):
        for signs in SHIFTS:
            usual, far = run.replicate(_powers, 40, sizes, signs, x).mean(axis=0)
            lowest = [{"no shift": 0, "one": usual[2] - 0.05, "mixed": usual[2:4].max()}[signs]] * 2 + [0] * 4
            cells = (f"{judged(a, low, digits=2)} ({b:.3f})" for a, b, low in zip(usual, far, lowest, strict=True))
            rows.append([" + ".join(map(str, sizes)), signs, *cells])
    headers = ["`pvalue`", "with `equal_cov=True`", "`fry`, directional", "`fry`, mixed", "competitive", "`camera`"]
    yield table(["rows", "signs", *headers], rows)


def sets_speed(run):
    """Sets of variables: speed beside mroast and fry.

    5,000 sets of 15 to 500 genes, between covid19's healthy and ill people, with 999 resamples. Ours is timed from the
    table to the sets' table, with the default fit; limma's from the matrix. Target: no slower than `mroast`.
    """
    x, healthy = covid_log_counts(run)
    sets = _sets(np.random.default_rng(run.seed), x, 5000, 15, 500)
    data, named = pd.DataFrame(x).rename(columns=lambda column: f"x{column + 1}"), _named(sets)
    own = seconds(lambda: hd.TwoSampleMean(data[healthy], data[~healthy]).fit().set_tests(named), repeats=3)
    script = "cat(system.time(mroast(y, sets, design, nrot = 999))[3], system.time(fry(y, sets, design))[3])"
    mroast, fry = run_r(_READ_SETS + script, x=x, design=np.c_[np.ones(len(x)), healthy], members=_members(sets))
    yield table(
        ["`set_tests`, s", "`mroast`, s", "`fry`, s"],
        [[judged(own, high=mroast, digits=1), f"{mroast:.1f}", f"{fry:.1f}"]],
    )


SECTIONS = sets_size, sets_power, sets_speed
