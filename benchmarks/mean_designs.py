"""Tests of means: the designs beyond two plain groups, and the power functions."""

import numpy as np

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.mean_data import autoregressive

P = 200


def _grouped(rng, law, sizes, spreads):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return autoregressive(rng, len(labels), P, law) * np.array(spreads)[labels, None], labels


def _confounded(rng, x, labels):
    age = labels + rng.standard_normal(len(x))
    return x + np.outer(age, rng.standard_normal(P)), age


def _one_sample(rng, law):
    return hd.OneSampleMean(autoregressive(rng, 20, P, law))


def _one_adjusted(rng, law):
    x, age = _confounded(rng, autoregressive(rng, 30, P, law), 1)
    return hd.OneSampleMean(x, keep=age)


def _paired(rng, law):
    x, subjects = _grouped(rng, law, (20, 20), (1, 2))[0], autoregressive(rng, 20, P, law)
    return hd.TwoSampleMean(x[:20] + subjects, x[20:] + subjects, paired=True)


def _adjusted(rng, law):
    x, age = _confounded(rng, *_grouped(rng, law, (30, 15), (1, 2)))
    return hd.TwoSampleMean(x[:30], x[30:], keep=age)


def _three(rng, law):
    return hd.KSampleMean(*_grouped(rng, law, (25, 15, 10), (1, 1.5, 2)))


def _three_adjusted(rng, law):
    x, labels = _grouped(rng, law, (25, 15, 10), (1, 1.5, 2))
    x, age = _confounded(rng, x, labels)
    return hd.KSampleMean(x, labels, keep=age)


def _clustered(rng, law, clusters):
    x, age = _confounded(rng, *_grouped(rng, law, (36, 24), (1, 2)))
    x += autoregressive(rng, 20, P, law)[clusters]
    return hd.TwoSampleMean(x[:36], x[36:], keep=age, cluster=clusters)


DESIGNS = {
    "one sample of 20": _one_sample,
    "one sample of 30, covariate": _one_adjusted,
    "20 pairs": _paired,
    "30 + 15, covariate": _adjusted,
    "25 + 15 + 10": _three,
    "25 + 15 + 10, covariate": _three_adjusted,
    "36 + 24, covariate, 20 clusters within groups": lambda rng, law: _clustered(rng, law, np.arange(60) // 3),
    "36 + 24, covariate, 20 clusters across groups": lambda rng, law: _clustered(rng, law, rng.permutation(60) // 3),
}


def _null(rng, design, law):
    res = DESIGNS[design](rng, law).fit(n_resamples=199, rng=rng)
    band, smallest = res.conf_int(), res.variable_tests()["pvalue_maxt"].min()
    return res.pvalue <= 0.05, smallest <= 0.05, (band["lower"] * band["upper"] > 0).any()


def _pairwise(rng, law):
    x, labels = _grouped(rng, law, (25, 15, 10), (1, 1.5, 2))
    return hd.KSampleMean(x, labels).fit(n_resamples=299, rng=rng).pairwise()["reject"].any()


def means_designs(run):
    """Tests of means: one sample, pairs, several groups, covariates and clusters.

    Equal means, AR 0.5 and p=200; 1,000 runs a cell and 199 resamples. The last group has twice the spread of the
    first. The covariate moves every variable, and its own mean rises by one standard deviation from group to group, or
    from zero for one sample. A cluster adds a row of variance one. Targets for the default's size: 0.03 to 0.07 for
    normal data, and at most 0.08 for gamma(4). The family-wise errors are marked above 0.08; that of `pairwise()` is
    from 500 runs and 299 resamples.
    """
    rows = []
    for design in DESIGNS:
        for law, limits in (("normal", (0.03, 0.07)), ("gamma", (0, 0.08))):
            size, *errors = run.replicate(_null, 1000, design, law).mean(axis=0)
            rows.append([design, law, judged(size, *limits), *(judged(error, high=0.08) for error in errors)])
    yield table(["design", "data", "default", "`pvalue_maxt`", "`conf_int()`"], rows)
    error = judged(run.replicate(_pairwise, 500, "gamma").mean(), high=0.08)
    yield table(["design", "data", "`pairwise()`"], [["25 + 15 + 10", "gamma", error]])


#: The number of variables, and the squared length of the difference between two groups of 40.
POWERS = {"hotelling": (20, 0.9), "dempster": (300, 3.2), "bs": (300, 3.2), "cq": (300, 3.2), "sd": (300, 3.8)}
POWERS["projection"] = 60, 2.6


def _planned(rng, method, n_groups, n):
    p, distance = POWERS[method]
    # One group of 80 has half the standard error, so it gets half the difference.
    delta = np.full(p, np.sqrt(distance / p) * n_groups / 2)
    x = rng.standard_normal((n_groups, n, p))
    model = hd.OneSampleMean(x[0] + delta) if n_groups == 1 else hd.TwoSampleMean(x[0] + delta, x[1])
    return model.fit(method=method, rng=rng), delta


def _rejects(rng, *design):
    return _planned(rng, *design)[0].pvalue <= 0.05


def _predicted(rng, method, n_groups):
    res, delta = _planned(rng, method, n_groups, 80 // n_groups)
    return res.power(delta), res.sample_size(delta, 0.8)


def means_power_functions(run):
    """Tests of means: power functions beside simulation.

    Independent normal variables, 80 rows, and a small difference in every mean. `power()` is the mean over 40 pilot
    samples, and the simulated power is from 600 runs. The last column simulates the pilots' median `sample_size()`
    for a power of 0.8, in 300 runs. Target: within 0.05.
    """
    rows = []
    for method in POWERS:
        for n_groups in (1, 2):
            pilots = run.replicate(_predicted, 40, method, n_groups)
            predicted, n = pilots[:, 0].mean(), int(np.ceil(np.median(pilots[:, 1]) / n_groups))
            simulated = run.replicate(_rejects, 600, method, n_groups, 80 // n_groups).mean()
            reached = judged(run.replicate(_rejects, 300, method, n_groups, n).mean(), 0.75, 0.85)
            figures = judged(predicted, simulated - 0.05, simulated + 0.05), judged(simulated), n * n_groups, reached
            rows.append([method, n_groups, POWERS[method][0], *figures])
    yield table(["method", "groups", "p", "`power()`", "simulated", "`sample_size()`", "its power"], rows)


SECTIONS = means_designs, means_power_functions
