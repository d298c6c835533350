"""Small fits on data near a threshold or a cap, so that moving it changes an output.

The steps, seeds among them, were chosen for that: other ones may leave the threshold idle.
"""

import re
from functools import partial

import numpy as np
import pandas as pd

import hdinfer as hd
from golden.data import correlated, named, study
from hdinfer.sklearn import Selector

CASES = {}


def ladder(*steps):
    """Register a function of one step as the case that has an output for each of `steps`."""

    def register(output):
        CASES[output.__name__] = lambda: {str(step): output(step) for step in steps}
        return output

    return register


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def outcome(build):
    try:
        build()
    except ValueError:
        return "refused"
    return "accepted"


def relatedness_note(y, x):
    text = " ".join(str(hd.VariableRanking(y, x).fit(method="marginal").summary()).split())
    return " ".join(re.findall(r"\d+% of their variance", text))


def in_families(n, p, shared, effects=(), seed=0):
    family = np.arange(n) // 5
    x = normal(n, p, seed=seed) + normal(n, p, seed=seed + 1)[family]
    return shared * normal(n, seed=seed + 2)[family] + normal(n, seed=seed + 3) + x[:, : len(effects)] @ effects, x


@ladder(1.1, 1.6, 2.0)
def relatedness_by_strength(shared):
    return relatedness_note(*in_families(100, 200, shared))


@ladder(2, 4, 22)
def relatedness_by_terms(n_terms):
    return relatedness_note(*in_families(200, 300, 3.0 * (n_terms < 10), np.full(n_terms, 1.5)))


@ladder(20, 35, 4400)
def relatedness_by_columns(p):
    if p > 100:
        trio = np.arange(60) // 3
        y = 4 * normal(60, seed=2)[trio] + normal(60, seed=3)
        return relatedness_note(y, normal(60, p) + 3 * normal(60, p, seed=1)[trio])
    x = normal(150, p)
    return relatedness_note(x.sum(axis=1) + normal(150, seed=3), x)


@ladder(3)
def relatedness_by_responses(n_pairs):
    y, x = in_families(100, 100, 4)
    noise = normal(100, n_pairs, seed=8).repeat(2, axis=1) + 0.1 * normal(100, 2 * n_pairs, seed=9)
    return "alike" in str(hd.MultivariateLinear(np.c_[noise, y], x).fit(size=1).summary())


@ladder(10)
def exact_pairs(seed):
    cluster = np.r_[0, 0, 1, 1, 2:28]
    y = normal(30, seed=seed + 1)[cluster] + 0.3 * normal(30, seed=seed + 2)
    results = hd.GeneralizedLinear(y, normal(30, 3, seed=seed), keep=["x1", "x2"], cluster=cluster).fit(size=1)
    return results.row_variance


@ladder(2)
def tied_pairs(n_tied):
    cluster, y = np.arange(60) // 2, normal(60, seed=1)
    y[1 : 2 * n_tied : 2] = y[: 2 * n_tied : 2]
    cluster[2 * n_tied :] = np.arange(2 * n_tied, 60)
    return hd.GeneralizedLinear(y, normal(60, 2)[cluster], cluster=cluster).fit(size=1).row_variance


@ladder(3)
def mixed_smoothing(seed):
    table = study(40, 10, curved=True, related=2.0, strength=3, seed=seed)
    return hd.GeneralizedVaryingCoefficient.from_formula("y ~ (1|cage) + x2", table, index="u").fit(size=1).edf


@ladder((4, 0.74), (2.5, 0.7))
def influential_row(design):
    outlier, slope = design
    x, y = normal(40, 2), normal(40, seed=1)
    x[0, 0], y[0] = outlier, outlier
    return "row" in str(hd.MultivariateLinear(y + slope * x[:, 0], x).fit(size=1).summary()).split("Warning")[-1]


@ladder((40, 6), (40, 8), (200, 7), (200, 14))
def rare_carriers(design):
    n, carriers = design
    y = np.sort(normal(n, seed=1))[::-1]
    x = np.c_[np.arange(n) < carriers, normal(n)].astype(float)
    return hd.MultivariateLinear(y, x).fit(size=1).marginal_tests()


@ladder(0.2, 0.3)
def skewed_residuals(skew):
    y = np.expm1(skew * normal(200, seed=2)) / skew
    return hd.MultivariateLinear(y, normal(200, 2) + 0.3 * y[:, None]).fit(size=1).marginal_tests()


@ladder((8, "HC0"), (24, "HC3"))
def leverage(design):
    outlier, cov_type = design
    x = normal(40, 2)
    x[0, 0] = outlier
    return hd.GeneralizedLinear(normal(40, seed=1), x, keep=["x1"]).fit(size=1, cov_type=cov_type).bse


@ladder("gaussian", "binomial")
def many_neighbours(family):
    x = normal(300, 50)
    x[:, 0] = x[:, 1:31].sum(axis=1) + normal(300, seed=1)
    y = normal(300, seed=2)
    model = hd.GeneralizedLinear(y if family == "gaussian" else (y > 1.7).astype(int), x, family=family)
    return model.fit(size=1).debiased(["x1"])


@ladder(2, 3, 4, 6)
def few_carriers_of_a_curve(carriers):
    table = study(60, 10).assign(x1=(np.arange(60) < carriers).astype(float))
    model = hd.GeneralizedVaryingCoefficient.from_formula("y ~ keep(x1) + x2", table, index="u", df=6)
    return model.fit().params


@ladder(1)
def between_clusters(seed):
    cage = np.arange(64) // 4
    x = normal(16, 10, seed=seed)[cage]
    y = x[:, :4] @ [9, 4, 2, 1] + 0.5 * normal(16, seed=7)[cage] + normal(64, seed=8)
    return hd.GeneralizedLinear(y, x, cluster=cage).fit(max_size=5).scores


@ladder(3)
def iterated_screen(seed):
    x = correlated(np.random.default_rng(seed), 60, 150, 0.9)
    y = x[:, [0, 3, 6, 9, 60, 63]] @ [3, -3, 3, -3, 2, -2] + normal(60, seed=9)
    return hd.GeneralizedLinear(y, x).fit(method="isis", size=7).selected


@ladder(0)
def cancelled_effects(seed):
    x = normal(40, 400, seed=seed) + normal(40, 4, seed=7) @ normal(4, 400, seed=8)
    y = x[:, [100, 200, 300, 399]] @ [2, 2, -1, -1] + normal(40, seed=9)
    return hd.GeneralizedLinear(y, x).fit(size=12).path


@ladder(9)
def hidden_model(seed):
    x = correlated(np.random.default_rng(seed), 50, 100, 0.97)
    y = x[:, [10, 13, 40, 43, 70, 73]] @ [4, -4, 4, -4, 4, -4] + normal(50, seed=9)
    return hd.MultivariateLinear(y, x).fit(size=1).inclusion


@ladder(2)
def wide_set(seed):
    x = normal(100, 1, seed=5) + np.linspace(0.1, 0.5, 80) * normal(100, 80, seed=seed)
    return hd.MultivariateLinear(x[:, 0] + normal(100, seed=9), x).fit(size=1).findings()


@ladder(0.01)
def rounded_difference(noise):
    x = normal(60, 4)
    x[:, 2] = x[:, 0] - x[:, 1] + noise * x[:, 2]
    return hd.MultivariateLinear(3 * x[:, 0] + 1.5 * x[:, 1] + normal(60, seed=1), x).fit(size=1).findings()


@ladder(6, 8, 11, 14)
def rows_per_factor(n):
    x = normal(n, 60) + 4 * normal(n, 2, seed=1) @ normal(2, 60, seed=2)
    return hd.OneSampleMean(x).fit(n_resamples=19).components


@ladder(104)
def many_clusters(count):
    return (
        hd.OneSampleMean(normal(2 * count, 10) ** 3, cluster=np.arange(2 * count) // 2).fit(n_resamples=19).components
    )


@ladder(3, 4, 5, 7)
def elbow_of_few(p):
    x = normal(30, p)
    y = x[:, :1] @ normal(1, 8, seed=1) * 3 + normal(30, 8, seed=2)
    return hd.MultivariateRandomEffects(y, x).fit(criterion="elbow", c0=1.0).selected


@ladder(1)
def separated_path(gap):
    x = normal(40, 2)
    y = (x[:, 0] > 0).astype(int)
    x[:, 0] += gap * y
    return hd.GeneralizedLinear(y, x, family="binomial").fit_cv(penalty="lasso", folds=2).path["cv_error"]


@ladder(0.02)
def extreme_dispersion(shape):
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(shape, 50 / shape, 200))
    return hd.GeneralizedLinear(y, normal(200, 1), family="negative_binomial").fit(size=1).bse


@ladder(6, 10, 11)
def coded_classes(count):
    return type(Selector(size=1).fit(normal(110, 2), np.arange(110) % count).results_.params).__name__


@ladder(25, 30, 31)
def undeclared_levels(count):
    table = named(normal(100, 2)).assign(y=normal(100, seed=1), label=[f"level {i % count}" for i in range(100)])
    return outcome(lambda: hd.GeneralizedLinear.from_formula("y ~ .", table))


@ladder(0.3, 0.45, 0.6)
def lost_rows(share):
    y = np.where(np.arange(40) < share * 40, np.nan, normal(40, seed=1))
    return outcome(partial(hd.GeneralizedLinear, y, normal(40, 3)))


@ladder((8, 1.0), (40, 1.0), (40, 1.6), (40, 3.0))
def missing_code(design):
    n, spread = design
    return outcome(partial(hd.GeneralizedLinear, pd.Series(np.r_[-9, spread * normal(n, seed=1)]), normal(n + 1, 3)))


@ladder(0.07, 0.15)
def indefinite_kinship(excess):
    matrix = np.eye(20) + (1 + excess) * np.kron(np.eye(10), [[0, 1], [1, 0]])
    return outcome(partial(hd.GeneralizedLinear, normal(20, seed=1), normal(20, 3), kinship=matrix))


@ladder((8, None), (12, None), (36, 5), (36, 6))
def smallest_split(design):
    n, n_clusters = design
    cluster = None if n_clusters is None else np.arange(n) % n_clusters
    model = hd.GeneralizedLinear(normal(n, seed=1), normal(n, 2), cluster=cluster)
    return outcome(partial(model.fit, size=1, inference="split"))


@ladder((0.0, 0), (0.0, 1), (0.0, 2), (0.3, 3), (0.3, 4), (0.3, 5))
def faint_findings(design):
    shared, seed = design
    x = np.sqrt(1 - shared) * normal(150, 30, seed=seed) + np.sqrt(shared) * normal(150, 1, seed=9)
    y = x[:, :8] @ np.resize([0.3, -0.3], 8) + normal(150, seed=10 + seed)
    return hd.MultivariateLinear(y, x).fit(size=0).findings()
