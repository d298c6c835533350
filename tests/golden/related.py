"""Cases with clusters, kinships, and gaps in the responses."""

from functools import partial

import numpy as np

import hdinfer as hd
from golden.data import RESPONSES, kinship, named, study, with_gaps
from golden.harvest import CURVES, EVERYTHING, INFERENCE, REFIT, RESAMPLED, SEARCH, TESTS, fitted

related = partial(study, 100, 16, related=0.8, n_responses=3)
curved = partial(study, 120, 10, related=0.8, curved=True, n_responses=2)
MIXED = f"{REFIT} pvalues row_variance get_prediction"
BANDS = f"{MIXED} {CURVES} conf_band"
KINSHIP = {"kinship": kinship(100)}
AVAILABLE = {"missing": "available"}
generalized = partial(fitted, hd.GeneralizedLinear, data=related)
linear = partial(fitted, hd.MultivariateLinear, data=related)
varying = partial(fitted, hd.GeneralizedVaryingCoefficient, data=curved, build={"index": "u"})


def gappy(data=related):
    return with_gaps(data(), ["r1", "r2"], 0.15)


def families():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((100, 120)) + rng.standard_normal((20, 120))[np.arange(100) // 5]
    return study(x=x, related=1.5)


def few_pairs():
    table = study(40, 10, related=3, strength=3)
    return table.assign(cage=np.r_[0, 0, 1, 1, 2:38])


def cluster_level_effects():
    table = study(96, 14, related=0.3).assign(cage=np.arange(96) // 8)
    between = named(np.random.default_rng(2).standard_normal((12, 14))[table["cage"]])[["x3", "x7", "x12"]]
    return table.assign(**between, y=table["y"] + 4 * between["x3"] + 2 * between["x7"])


CASES = {
    "few_pairs": generalized("y ~ (1|cage) + keep(x2 + x5) + x*", "params bse row_variance", data=few_pairs, size=1),
    "cluster_level": generalized("y ~ (1|cage) + x*", f"{REFIT} row_variance", data=cluster_level_effects),
    "alike_responses": linear(
        "r* ~ x*", SEARCH, data=partial(gappy, partial(study, 300, 10, related=4, n_responses=3)), build=AVAILABLE
    ),
    "clusters": generalized("y ~ (1|cage) + keep(age) + site + x*", f"{EVERYTHING} {RESAMPLED}"),
    "crossed": generalized("y ~ (1|cage) + (1|batch) + x*", MIXED),
    "weights": generalized("y ~ (1|cage) + x*", MIXED, build={"weights": "w", "offset": "known"}),
    "split": generalized("y ~ (1|cage) + x*", REFIT, inference="split"),
    "sandwich": generalized("y ~ (1|cage) + x*", f"{MIXED} {TESTS}", cov_type="cluster"),
    "sandwich_binomial": generalized("sick ~ (1|cage) + x*", MIXED, build={"family": "binomial"}, cov_type="cluster"),
    "kinship": generalized("y ~ keep(age) + x*", f"{MIXED} {TESTS}", build=KINSHIP),
    "kinship_clusters": generalized("y ~ (1|batch) + x*", MIXED, build=KINSHIP),
    "kinship_binomial": generalized("sick ~ x*", MIXED, build=KINSHIP | {"family": "binomial"}),
    "auto": generalized("y ~ x*", f"{MIXED} marginal_tests", data=families, build={"kinship": "auto"}),
    "blocks": generalized(
        "y ~ x*", f"{MIXED} {INFERENCE}", data=families, build={"kinship": "auto", "blocks": np.arange(120) // 40}
    ),
    "linear": linear("r* ~ (1|cage) + x*", f"{MIXED} {TESTS} aic bic hbic"),
    "gaps": linear("r* ~ x*", f"{MIXED} {INFERENCE} resid summary", data=gappy, build=AVAILABLE),
    "gaps_clusters": linear("r* ~ (1|cage) + x*", MIXED, data=gappy, build=AVAILABLE),
    "random_effects": fitted(
        hd.MultivariateRandomEffects,
        "r* ~ x*",
        f"{MIXED} variance_components random_effects bse_fe row_covariance",
        data=related,
        build=KINSHIP,
    ),
    "additive": fitted(hd.MultivariateAdditive, "r* ~ (1|cage) + x*", f"{BANDS} variance_components", data=curved),
    "additive_gaps": fitted(hd.MultivariateAdditive, "r* ~ x*", BANDS, data=partial(gappy, curved), build=AVAILABLE),
    "varying": varying("y ~ (1|cage) + x*", BANDS),
    "varying_sandwich": varying("y ~ (1|cage) + x*", BANDS, cov_type="cluster"),
    "varying_poisson": varying("count ~ (1|cage) + x*", BANDS, build={"index": "u", "family": "poisson"}, size=2),
    "ranking": fitted(hd.VariableRanking, "y ~ (1|cage) + x*", "scores row_variance marginal_tests", data=related),
}
for family in ("binomial", "poisson", "gamma", "negative_binomial", "cox"):
    formula = f"{RESPONSES[family]} ~ (1|cage) + keep(age) + x*"
    members = f"{MIXED} {INFERENCE}" if family in ("binomial", "cox") else MIXED
    CASES[family] = generalized(formula, members, build={"family": family}, max_size=3)
