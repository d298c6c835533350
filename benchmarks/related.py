"""Related rows and incomplete responses: false selections, power, the warning, and cost."""

import numpy as np
from scipy import special, stats

import hdinfer as hd
from benchmarks.harness import confirmed, judged, seconds_in_turns, table
from benchmarks.planted import covariates, plant

RUNS = 400
SIZES = {
    "50 clusters of 6": lambda rng: np.full(50, 6),
    "sizes from 1 to 30": lambda rng: rng.integers(1, 31, 25),
    "15 clusters of 20": lambda rng: np.full(15, 20),
}
#: The standard deviation of the clusters' effects, and a draw at a linear predictor.
FAMILIES = {
    "gaussian": (1.0, lambda rng, eta: eta + rng.standard_normal(len(eta))),
    "binomial": (1.5, lambda rng, eta: rng.binomial(1, special.expit(eta))),
    "poisson": (0.7, lambda rng, eta: rng.poisson(np.exp(eta + 0.5))),
}
PLANTED = {"x1", "x2", "x3"}


def design_k(rng, sizes, family, signal=0.0, spread=None, p=1000):
    usual, draw = FAMILIES[family]
    sizes = SIZES[sizes](rng)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = 0.8 * rng.standard_normal((len(sizes), p))[labels] + 0.6 * rng.standard_normal((len(labels), p))
    effects = (usual if spread is None else spread) * rng.standard_normal(len(sizes))
    return draw(rng, signal * x[:, :3].sum(axis=1) + effects[labels]), x, labels


def _anything(model):
    res = model.fit()
    return bool(res.selected), len(res.findings()) > 0


def _null(rng, sizes, family):
    y, x, labels = design_k(rng, sizes, family)
    return _anything(hd.GeneralizedLinear(y, x, family=family, cluster=labels))


def _polygenic(rng, x, kinship):
    y = x @ rng.standard_normal(x.shape[1]) / np.sqrt(x.shape[1]) + rng.standard_normal(len(x))
    return _anything(hd.GeneralizedLinear(y, x, kinship=kinship))


def related_null(run):
    """Related rows: nothing to find.

    Design K has 1,000 covariates, of whose variance 64% is their cluster's. The clusters' effects have a standard
    deviation of 1 over unit noise, of 1.5 on the logit, or of 0.7 on the log. The wheat response is drawn from
    N(0, kinship + I). `GeneralizedLinear` with its defaults, 400 runs a row. Targets: at most 0.07.
    """
    rates = {(sizes, family): run.replicate(_null, RUNS, sizes, family) for family in FAMILIES for sizes in SIZES}
    rates['wheat, `kinship="auto"`', "gaussian"] = run.replicate(_polygenic, RUNS, covariates(run, "wheat"), "auto")
    rows = [[*key, *(judged(rate, high=0.07) for rate in runs.mean(axis=0))] for key, runs in rates.items()]
    yield table(["rows", "family", "anything selected", "any finding"], rows)


def _share(res):
    return len(PLANTED & set(res.selected)) / 3, bool(set(res.selected) - PLANTED)


def _power(rng, spread, is_independent):
    y, x, labels = design_k(rng, "50 clusters of 6", "gaussian", 0.45 if spread else 0.28, spread)
    if is_independent:
        x = rng.standard_normal(x.shape)
        y = 0.28 * x[:, :3].sum(axis=1) + rng.standard_normal(len(x))
    ours = hd.GeneralizedLinear(y, x, cluster=labels).fit()
    # With equal clusters, the true whitening shrinks each cluster's mean.
    means = np.eye(50)[labels] @ np.eye(50)[labels].T / 6
    whiten = np.eye(len(y)) - (1 - (1 + 6 * spread**2) ** -0.5) * means
    return *_share(ours), *_share(hd.GeneralizedLinear(whiten @ y, whiten @ x).fit())


def related_power(run):
    """Related rows: power.

    Three equal effects in design K, 400 runs a row: the share of them that is selected, and in brackets the share of
    runs that select another term too. The comparison is a plain fit to rows that the true covariance has whitened,
    which for independent rows is the plain fit. Targets: within 0.05, and within 0.03.
    """
    rows = []
    designs = {
        "design K": (1.0, False, 0.05),
        "independent rows": (0.0, True, 0.03),
        "clustered covariates, independent errors": (0.0, False, 0.03),
    }
    for name, (*design, margin) in designs.items():
        ours, false, told, told_false = run.replicate(_power, RUNS, *design).mean(axis=0)
        rows.append([name, f"{judged(ours, told - margin)} ({false:.3f})", f"{told:.3f} ({told_false:.3f})"])
    yield table(["rows", "with `cluster=`", "told the covariance"], rows)


def _intervals(rng, sizes, family):
    y, x, labels = design_k(rng, sizes, family, p=3)
    x[:, 0] = rng.standard_normal(labels.max() + 1)[labels]
    model = hd.GeneralizedLinear(y, x, keep=["x1", "x2", "x3"], family=family, cluster=labels)
    limits = [model.fit(cov_type=kind).conf_int().loc[["x1", "x2"]] for kind in ("nonrobust", "cluster")]
    return np.concatenate([(ends["lower"] <= 0) & (ends["upper"] >= 0) for ends in limits])


def related_intervals(run):
    """Related rows: coverage.

    95% intervals for two kept terms without an effect in design K: one that is constant within clusters, and one that
    is not. 400 runs a row. Target: at least 0.92.
    """
    rows = [
        [sizes, family, *(judged(share, 0.92) for share in run.replicate(_intervals, RUNS, sizes, family).mean(axis=0))]
        for family in FAMILIES
        for sizes in ("50 clusters of 6", "15 clusters of 20")
    ]
    headers = [f"{kind}, {term}" for kind in ("mixed model", "sandwich") for term in ("between", "within")]
    yield table(["rows", "family", *headers], rows)


def _alike(variances, correlation):
    return (correlation + (1 - correlation) * np.eye(len(variances))) * np.sqrt(np.outer(variances, variances))


#: The markers, and the traits' genetic and residual covariances.
TRAITS = {
    "2 traits, correlations 0 and 0.9": ("families", _alike([1, 1], 0.0), _alike([1, 1], 0.9)),
    "2 traits, 0.8 and -0.8": ("families", _alike([1, 1], 0.8), _alike([1, 1], -0.8)),
    "2 traits, one not heritable": ("families", _alike([2, 0], 0.0), _alike([1, 1], 0.8)),
    "5 traits, 0.6 and 0, heritabilities 0.2 to 0.8": ("families", _alike([1, 1, 0.25, 2, 4], 0.6), np.eye(5)),
    "2 traits, 0 and 0.9, a third of one missing": ("families", _alike([1, 1], 0.0), _alike([1, 1], 0.9)),
    "wheat, 2 traits, 0 and 0.9": ("wheat", _alike([1, 1], 0.0), _alike([1, 1], 0.9)),
}
NONCENTRALITY = 25


def _traits(rng, name, x, kinship, precision):
    (n, p), (_, genetic, residual) = x.shape, TRAITS[name]
    origin, term = np.zeros(len(genetic)), rng.integers(p)
    y = x @ rng.multivariate_normal(origin, genetic / p, p) + rng.multivariate_normal(origin, residual, n)
    if "missing" in name:
        y[::3, 1] = np.nan
    null = hd.MultivariateLinear(y, x, kinship=kinship, missing="available").fit(size=0)
    pvalues = null.marginal_tests()["pvalue"].to_numpy()
    columns = np.kron(np.eye(len(origin)), x[:, [term]])[~np.isnan(y.T.ravel())]
    information = columns.T @ (weights := precision @ columns)
    y[:, 0] += x[:, term] * np.sqrt(NONCENTRALITY / information[0, 0])
    score = y.T[~np.isnan(y.T)] @ weights
    exact = stats.chi2.sf(score @ np.linalg.solve(information, score), len(origin))
    # This is what results report, without the time of a search.
    ours = hd.MultivariateLinear(y, x[:, [term]], kinship=kinship, missing="available").scan()
    return null.genetic_correlation.iloc[0, 1], ours["pvalue_robust"].iloc[0] < 0.05 / p, exact < 0.05 / p, *pvalues


def _true_precision(name, kinship):
    """Of the observed values, trait by trait, with each trait's mean removed."""
    (_, genetic, residual), n = TRAITS[name], len(kinship)
    seen = np.ones((len(genetic), n), dtype=bool)
    seen[1, ::3] = "missing" not in name
    covariance = (np.kron(genetic, kinship) + np.kron(residual, np.eye(n)))[np.ix_(seen.ravel(), seen.ravel())]
    inverse, means = np.linalg.inv(covariance), np.kron(np.eye(len(genetic)), np.ones((n, 1)))[seen.ravel()]
    return inverse - inverse @ means @ np.linalg.solve(means.T @ inverse @ means, means.T @ inverse)


def related_traits(run):
    """Related rows: several traits.

    Polygenic traits whose genetic and residual correlations differ, on 500 markers of 40 families of 6 or on wheat's;
    200 runs a row. Lambda, the share below 0.01 and the bias of the first two traits' genetic correlation come from
    runs with no other effect. Then one marker acts on the first trait, with a noncentrality of 25. Power is that of
    `marginal_tests()` at Bonferroni's 0.05, beside that of generalised least squares with the true covariances.
    Targets: lambda from 0.95 to 1.05, and a share of at most 0.013.
    """
    rng, rows = np.random.default_rng(run.seed), []
    shared = rng.binomial(2, 0.3, (40, 500)).repeat(6, axis=0)
    families = np.where(rng.random(shared.shape) < 0.8, shared, rng.binomial(2, 0.3, shared.shape))
    markers = {"families": stats.zscore(families), "wheat": covariates(run, "wheat")}
    for name, (source, genetic, _) in TRAITS.items():
        x = markers[source]
        kinship = x @ x.T / x.shape[1]
        runs = run.replicate(_traits, 200, name, x, kinship, _true_precision(name, kinship))
        (ours, exact), pvalues = runs[:, 1:3].mean(axis=0), runs[:, 3:]
        inflation = stats.chi2.isf(np.median(pvalues), 1) / stats.chi2.median(1)
        bias = ""
        if genetic[1, 1]:
            errors = runs[:, 0] - genetic[0, 1] / np.sqrt(genetic[0, 0] * genetic[1, 1])
            bias = f"{np.nanmean(errors):+.3f} ({np.nanstd(errors):.2f})"
        level = judged(inflation, 0.95, 1.05), judged(np.mean(pvalues < 0.01), high=0.013, digits=4)
        rows.append([name, *level, bias, f"{ours:.3f}", f"{exact:.3f}"])
    headers = ["lambda", "below 0.01", "bias (sd)", "power", "told the covariances"]
    yield table(["traits", *headers], rows)


def _available(rng, signal):
    sim = hd.simulate.random_effects(signal=signal, rng=rng)
    gappy = sim.endog.mask(rng.random(sim.endog.shape) < 0.2)
    found = set(hd.MultivariateRandomEffects(gappy, sim.exog, missing="available").fit(rng=rng).selected)
    if not signal:
        return bool(found)
    whole = hd.MultivariateRandomEffects(sim.endog, sim.exog).fit(rng=rng).selected
    return (
        hd.simulate.sensitivity(found, sim.active),
        hd.simulate.sensitivity(whole, sim.active),
        len(found - set(sim.active)),
    )


def available_responses(run):
    """Incomplete responses.

    Design R with a random 20% of the responses' values missing, and `missing="available"`; 400 runs a column. Targets:
    sensitivity within 0.1 of that for the complete data, and anything selected from noise in at most 0.07 of runs.
    """
    ours, whole, false = run.replicate(_available, RUNS, 0.45).mean(axis=0)
    row = [
        judged(ours, whole - 0.1),
        f"{whole:.3f}",
        f"{false:.3f}",
        judged(run.replicate(_available, RUNS, 0.0).mean(), high=0.07),
    ]
    yield table(["sensitivity", "with complete data", "false terms per fit", "anything from noise"], [row])


def _warns(res):
    return "kinship=" in res.summary().as_text()


def _false_alarm(rng, label, x, kind, k, size):
    return _warns(plant(rng, x, kind, k, size).model.fit())


def relatedness_warning(run):
    """The warning of related rows.

    How often the summary of a plain fit gives it for independent rows with a few planted effects, in 100 runs a row;
    the target is at most 0.05. It must give it for each of wheat's yields, whose shares under `kinship="auto"` follow.
    """
    designs = [
        ("AR(0.5)", "gaussian", 4, 0.5),
        ("alzheimer_csf", "gaussian", 5, 0.3),
        ("riboflavin", "gaussian", 3, 1.0),
        ("alzheimer_csf", "binary", 3, 0.9),
    ]
    rows = [
        [
            name,
            kind,
            judged(run.replicate(_false_alarm, 100, name, covariates(run, name), kind, *rest).mean(), high=0.05),
        ]
        for name, kind, *rest in designs
    ]
    yield table(["covariates", "response", "warned"], rows)
    wheat = run.load("wheat")
    y, x = wheat.filter(regex="^y_"), wheat.filter(regex="^x_")
    shares = hd.MultivariateLinear(y, x, kinship="auto").fit(size=0).row_variance.loc["kinship"]
    warned = {name: _warns(hd.GeneralizedLinear(y[name], x).fit()) for name in y}
    rows = [[name, confirmed(warned[name], "yes" if warned[name] else "no"), f"{shares[name]:.4f}"] for name in y]
    yield table(["yield", "warned", "share of the kinship"], rows)


def related_cost(run):
    """Related rows: cost.

    `GeneralizedLinear` from the data to `params`, with three planted terms and int8 genotypes; one run each. The second
    baseline adds the time to form and decompose the kinship. Targets: ratios of at most 3 and 2.
    """
    rng, rows = np.random.default_rng(run.seed), []
    for n, p, limit in (100_000, 500, 3), (2000, 100_000, 2):
        x, labels = rng.integers(3, size=(n, p), dtype=np.int8), np.arange(n) // 5
        y = 0.3 * x[:, :3].sum(axis=1) + rng.standard_normal(n // 5)[labels] + rng.standard_normal(n)
        options = {"cluster": labels} if n > p else {"kinship": "auto"}

        def baseline(x=x, y=y):
            if x.shape[1] > len(x):
                blocks = ((block - block.mean(axis=0)) / block.std(axis=0) for block in np.array_split(x, 50, axis=1))
                np.linalg.eigh(sum(block @ block.T for block in blocks))
            return hd.GeneralizedLinear(y, x).fit().params

        def related(x=x, y=y, options=options):
            return hd.GeneralizedLinear(y, x, **options).fit().params

        ours, plain = seconds_in_turns(related, baseline, repeats=1)
        name = "20,000 clusters" if n > p else '`kinship="auto"`'
        rows.append(
            [f"{n:,} x {p:,}, {name}", f"{ours:.1f}", f"{plain:.1f}", judged(ours / plain, high=limit, digits=2)]
        )
    yield table(["data", "seconds", "baseline", "ratio"], rows)


SECTIONS = (
    related_null,
    related_power,
    related_intervals,
    related_traits,
    available_responses,
    relatedness_warning,
    related_cost,
)
