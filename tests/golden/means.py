"""Cases of the three tests of means."""

from functools import partial

import numpy as np

import hdinfer as hd
from golden.data import correlated, named
from golden.harvest import harvest

TEST = "statistic pvalue"
VARIABLES = f"{TEST} components variable_tests conf_int"
PRECISION = f"{TEST} precision_params precision_path precision_shift precision_matrix"
EVERYTHING = f"{VARIABLES} mean_diff nobs excluded precision_params summary"
POWER = f"{TEST} power sample_size"


def samples(n=36, p=40, groups=2, spread=1.0, skewed=False, factor=0.0, shift=0.7, seed=0):
    rng = np.random.default_rng(seed)
    group = np.arange(n) % groups
    x = correlated(rng, n, p) + factor * rng.standard_normal((n, 1)) * rng.standard_normal(p)
    x = (np.exp(x) - np.exp(0.5) if skewed else x) * np.where(group == 0, 1, spread)[:, None]
    x[group == 1, :4] += shift
    rows = np.arange(n)
    return named(x).assign(group=group, age=rng.standard_normal(n), pair=rows // 2, cage=rows // 3)


def compared(model, formula, members, data=samples, build=None, n_resamples=199, **options):
    def case():
        results = model.from_formula(formula, data(), **(build or {})).fit(n_resamples=n_resamples, **options)
        return harvest(results, members, power={"delta": 2.0}, sample_size={"delta": 2.0})

    return case


def followed_up(model, formula, data):
    def case():
        results = model.from_formula(formula, data()).fit(n_resamples=199)
        sets = {start: [f"x{j}" for j in range(start, start + 8)] for start in (1, 3, 20)}
        return {"moderated": results.variable_tests(moderated=True), "sets": results.set_tests(sets)}

    return case


def all_tests(model, formula, data):
    return lambda: {"compare": model.from_formula(formula, data()).compare(n_resamples=49)}


two = partial(compared, hd.TwoSampleMean, "x* ~ group")
one = partial(compared, hd.OneSampleMean, "x* ~ 1")
three_groups = partial(samples, groups=3)
several = partial(compared, hd.KSampleMean, "x* ~ group", data=three_groups)
narrow = partial(samples, p=8)

CASES = {
    "two": two(f"{EVERYTHING} power"),
    "two_equal_cov": two(VARIABLES, equal_cov=True),
    "two_skewed": two(f"{VARIABLES} summary", partial(samples, spread=3, skewed=True)),
    "two_factor": two(VARIABLES, partial(samples, factor=1.5)),
    "two_tiny": two(f"{VARIABLES} summary", partial(samples, 7)),
    "two_tall": two(VARIABLES, partial(samples, 130, 20, shift=0.3)),
    "two_wide": two(VARIABLES, partial(samples, 30, 4500)),
    "two_compare": all_tests(hd.TwoSampleMean, "x* ~ group", samples),
    "two_covariates": compared(hd.TwoSampleMean, "x* ~ group + keep(age)", EVERYTHING),
    "two_clusters": two(EVERYTHING, build={"cluster": "cage"}),
    "paired": two(EVERYTHING, build={"pairs": "pair"}),
    "one": one(EVERYTHING, build={"value": 0.1}),
    "one_tiny": one(VARIABLES, partial(samples, 7)),
    "one_skewed": one(VARIABLES, partial(samples, skewed=True)),
    "one_compare": all_tests(hd.OneSampleMean, "x* ~ 1", narrow),
    "several": several(f"{EVERYTHING} pairwise"),
    "several_clusters": compared(
        hd.KSampleMean, "x* ~ group + keep(age)", VARIABLES, three_groups, build={"cluster": "pair"}
    ),
    "several_compare": all_tests(hd.KSampleMean, "x* ~ group", partial(three_groups, p=8)),
    "two_sets": followed_up(hd.TwoSampleMean, "x* ~ group", partial(samples, spread=2, skewed=True)),
    "tiny_sets": followed_up(hd.TwoSampleMean, "x* ~ group + keep(age)", partial(samples, 8)),
    "several_sets": followed_up(hd.KSampleMean, "x* ~ group", three_groups),
    "hotelling": two(POWER, narrow, method="hotelling"),
    "sd_uncorrected": two(TEST, method="sd", correction=False),
    "cq_equal_cov": two(TEST, method="cq", equal_cov=True),
}
for method in ("dempster", "bs", "cq", "sd", "projection"):
    CASES[method] = two(POWER, method=method)
for method in ("cq", "sd", "max"):
    CASES[f"{method}_permuted"] = two(TEST, method=method, calibration="permutation")
for penalty in ("scad", "mcp"):
    CASES[f"precision_{penalty}"] = two(PRECISION, method="precision", calibration="asymptotic", penalty=penalty)
for bases in ("ar1", "compound", 3):
    CASES[f"bases_{bases}"] = two(PRECISION, method="precision", bases=bases)
