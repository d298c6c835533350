"""Fits of every kind, each with new rows to predict."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import hdinfer as hd

GL, VC, N = hd.GeneralizedLinear, hd.GeneralizedVaryingCoefficient, 160
PLACES = pd.DataFrame(
    {"chromosome": np.arange(40) // 20 + 1, "position": np.arange(40) * 900, "allele": "A", "other_allele": "G"},
    [f"rs{j}" for j in range(40)],
)


def people(seed=0, n=N, p=12):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p)), [f"person{seed}_{i}" for i in range(n)]).add_prefix("x")
    data = data.assign(age=rng.uniform(20, 70, n), dose=rng.uniform(1, 3, n), site=rng.choice(list("abc"), n))
    data["family"] = [f"household{i}" for i in np.arange(n) // 4]
    shared = rng.standard_normal((2, n // 4)).repeat(4, axis=1)
    eta = data["x0"] - np.sin(1.5 * data["x1"]) + data["x2"] * (data["age"] - 45) / 15 + 0.7 * shared[0]
    data["y"], data["ill"] = eta + 0.7 * rng.standard_normal(n), 1 * (1.5 * eta + rng.logistic(size=n) > 0)
    data["count"] = rng.poisson(data["dose"] * np.exp(eta / 2))
    data["time"], data["event"] = rng.exponential(np.exp(-eta)), 1 * (rng.random(n) < 0.8)
    data["kind"] = np.array(["low", "mid", "top"])[np.digitize(data["y"] + rng.standard_normal(n), [-0.7, 0.7])]
    data["drifting"] = data["y"] + 2 * shared[1] * (data["age"] - 45) / 15
    for day, weight in zip((0, 7, 14, 28), (0, 0.6, 1, 2), strict=True):
        data[f"day_{day}"] = weight * eta + rng.standard_normal(n)
    return data


def calls(data, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(1, 0.4, (len(data) // 4, 40)).repeat(4, axis=0) + rng.binomial(1, 0.3, (len(data), 40))
    return pd.DataFrame(counts, data.index, PLACES.index).mask(rng.random(counts.shape) < 0.01)


def _genetic(data, fit="fit", coding="additive", **options):
    counts = calls(data)
    data = data.assign(y=data["y"] + 2 * counts["rs3"].fillna(0) + counts.fillna(0) @ np.cos(np.arange(40)) / 3)
    geno = hd.genotypes(counts, variants=PLACES, coding=coding)
    return getattr(GL.from_formula("y ~ keep(age) + rs*", data, candidates=geno, **options), fit)()


def _with_gaps(data):
    return data.assign(day_7=data["day_7"].mask(np.arange(N) % 5 == 0), x0=data["x0"].mask(np.arange(N) % 17 == 0))


def _wide(data):
    return data.filter(regex="^x").assign(x3=data["x3"] + 1.2 * data["ill"])


FITS = {
    "generalized_linear": lambda d: GL.from_formula("ill ~ keep(s(age) + site) + x*", d, family="binomial").fit(),
    "code": lambda d: GL.from_formula(
        "y ~ keep(C(site, Sum) * center(np.log(dose)) + bs(age, df=4, lower_bound=0, upper_bound=99)) + x*", d
    ).fit(),
    "named_terms": lambda d: GL.from_formula("y ~ keep(0 + site) + x*", d).fit().refit(["x0", "x9"]),
    "nothing": lambda d: GL(d["dose"], d.filter(regex="^x")).fit(),
    "no_candidates": lambda d: GL.from_formula("y ~ keep(age + x0)", d).fit(),
    "split": lambda d: GL.from_formula("y ~ x* + (1 | family)", d).fit(inference="split"),
    "arrays": lambda d: GL(d["y"].to_numpy(), d.filter(regex="^x").to_numpy()).fit_regularized(),
    "rates": lambda d: GL.from_formula("count ~ x*", d, family="negative_binomial", exposure="dose").fit(),
    "probit": lambda d: GL.from_formula("ill ~ x*", d, family=families.Binomial(families.links.Probit())).fit(
        cov_type="HC"
    ),
    "survival": lambda d: GL.from_formula("Surv(time, event) ~ keep(age) + strata(site) + x*", d).fit(),
    "no_hazard": lambda d: GL.from_formula("Surv(dose, event) ~ x* + (1 | family)", d).fit(size=1),
    "classes": lambda d: GL.from_formula("kind ~ x*", d, family="multinomial").fit(),
    "clusters": lambda d: GL.from_formula("count ~ x* + (1 | family) + (1 | site)", d, family="poisson").fit(),
    "kinship": lambda d: _genetic(d, kinship="auto"),
    "pairs": lambda d: _genetic(d, coding="both"),
    "linear": lambda d: hd.MultivariateLinear.from_formula("day_* ~ keep(site) + x*", d).fit(),
    "gaps": lambda d: hd.MultivariateLinear.from_formula("day_* ~ x*", _with_gaps(d), missing="available").fit(),
    "imputed": lambda d: GL.from_formula("y ~ x*", _with_gaps(d), missing="impute").fit(),
    "random_effects": lambda d: hd.MultivariateRandomEffects.from_formula("day_* ~ x*", d).fit(),
    "additive": lambda d: hd.MultivariateAdditive.from_formula("day_14 + day_28 ~ x*", d).fit(),
    "additive_counts": lambda d: hd.MultivariateAdditive.from_formula(
        "count ~ keep(age) + x*", d, family="poisson"
    ).fit(),
    "varying_coefficient": lambda d: VC.from_formula("y ~ const(dose) + x*", d, index="age").fit(),
    "repeated": lambda d: VC.from_formula("drifting ~ keep(x2) + x* + (1 | family)", d, index="age", df=4).fit(),
    "varying_hazard": lambda d: VC.from_formula("Surv(time, event) ~ keep(x2) + x*", d, index="age").fit(),
    "cross_validated": lambda d: _genetic(d, "fit_cv"),
    "penalized_hazard": lambda d: GL.from_formula("Surv(time, event) ~ keep(site) + x*", d).fit_cv(l1_ratio=0),
    "penalized_classes": lambda d: GL.from_formula("kind ~ x*", d, family="multinomial").fit_cv(l1_ratio=1),
    "penalized_responses": lambda d: hd.MultivariateLinear.from_formula("day_* ~ x*", d).fit_cv(l1_ratio=1),
    "ranking": lambda d: hd.VariableRanking.from_formula("y ~ keep(age) + x* + day_*", d).fit(),
    "two_sample": lambda d: hd.TwoSampleMean(_wide(d)[d["ill"] == 1], _wide(d)[d["ill"] == 0]).fit(n_resamples=199),
    "one_sample": lambda d: hd.OneSampleMean(_wide(d)).fit(method="cq", n_resamples=199),
    "k_sample": lambda d: hd.KSampleMean.from_formula("x* ~ kind", d).fit(n_resamples=199),
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return FITS[name](people())


def new_rows(name):
    """The arguments of `predict`. Some households are known, some values lie outside the fitted ones or are missing."""
    data = people(1, 24)
    data = data.assign(family=["household3", "household90", "household11"] * 8, x0=data["x0"].mask(np.arange(24) == 5))
    if name in ("kinship", "pairs", "cross_validated"):
        flipped = PLACES.assign(allele="G", other_allele="A")
        return {"exog": data, "candidates": hd.genotypes(2 - calls(data, 1), variants=flipped)}
    return {"exog": data.filter(regex="^x").to_numpy() if name == "arrays" else data}
