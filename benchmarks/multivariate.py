"""MultivariateRandomEffects and MultivariateLinear: recovery, error rates and real data."""

from functools import cache

import numpy as np

import hdinfer as hd
from benchmarks.harness import confirmed, judged, table

MODELS = {"random effects": hd.MultivariateRandomEffects, "linear": hd.MultivariateLinear}
REGULATORS = [f"x_{name}_YPD" for name in ("SWI5", "SWI6", "NDD1", "MCM1", "STE12", "FKH2", "ACE2", "MBP1")]
#: The screening paper's covariates, rows, responses and active terms, from its section 5.1 and its tables' captions.
SCREENING_MODELS = {
    1: ("independent", 200, 4, 8),
    2: ("ar", 75, 5, 3),
    3: ("compound", 200, 3, 3),
    4: ("masked", 300, 2, 5),
    5: ("exponential", 200, 6, 10),
}
SCREENERS = {
    "MCC": {"method": "mcc"},
    "NCC": {"method": "separate_correlation"},
    "UFR": {"method": "forward", "criterion": "bic"},
    "NFR": {"method": "separate_forward", "criterion": "bic"},
}
MEASURES = "MS", "CP", "CF", "IZ"


def recovery(selected, active):
    """Sensitivity, false selections, and whether the model is exactly right."""
    return (hd.simulate.sensitivity(selected, active), len(set(selected) - set(active)), set(selected) == set(active))


def _design_r(rng, n, p, n_responses, n_active, signal):
    sim = hd.simulate.random_effects(n, p, n_responses, n_active=n_active, signal=signal, rng=rng)
    model = hd.MultivariateRandomEffects(sim.endog, sim.exog.to_numpy())
    return [recovery(model.fit(criterion=rule, rng=rng).selected, sim.active) for rule in ("permutation", "elbow")]


def _design_f(rng):
    sim = hd.simulate.multivariate_linear(rng=rng)
    model = hd.MultivariateLinear(sim.endog, sim.exog.to_numpy())
    return [recovery(model.fit(criterion=rule, rng=rng).selected, sim.active) for rule in ("permutation", "bic")]


def multivariate_recovery(run):
    """Random effects and multivariate linear: recovery.

    The default stop beside each paper's own rule, on `simulate.random_effects` and `simulate.multivariate_linear`.
    Targets: sensitivity 0.83 with at most 0.15 false selections; sensitivity 0.98; exact recovery 0.85.
    """
    small = run.replicate(_design_r, 400, 50, 1000, 20, 5, 0.45).mean(axis=0)
    large = run.replicate(_design_r, 50, 88, 2000, 131, 20, 1.0).mean(axis=0)
    linear = run.replicate(_design_f, 200).mean(axis=0)

    def rows(design, runs, figures, rule, targets):
        yield [design, runs, "permutation", *(judged(v, *t) for v, t in zip(figures[0], targets, strict=True))]
        yield ["", "", rule, *map(judged, figures[1])]

    yield table(
        ["design", "runs", "stop", "sensitivity", "false per fit", "exact"],
        [
            *rows("random effects, n=50, p=1,000, J=20, 5 active", 400, small, "elbow", [(0.83,), (0, 0.15), ()]),
            *rows("random effects, n=88, p=2,000, J=131, 20 active", 50, large, "elbow", [(0.98,), (), ()]),
            *rows("linear, n=200, p=5,000, J=4, 8 active", 200, linear, "BIC", [(), (), (0.85,)]),
        ],
    )


def _screening_design(rng, number, n, p, r_squared):
    covariates, _, n_responses, n_active = SCREENING_MODELS[number]
    options = {"n_active": n_active, "covariates": covariates, "r_squared": r_squared}
    sim = hd.simulate.multivariate_linear(n, p, n_responses, **options, rng=rng)
    return hd.MultivariateLinear(sim.endog, sim.exog.to_numpy()), sim.active


def _measures(selected, active):
    found, _, is_exact = recovery(selected, active)
    return len(selected), 100 * (found == 1), 100 * is_exact, 100 * (1 - found)


def _screened(rng, *design):
    model, active = _screening_design(rng, *design)
    return [_measures(model.fit(**options).selected, active) for options in SCREENERS.values()]


def _plugged_in(rng, *design):
    model, active = _screening_design(rng, *design)
    return _measures(model.fit_cv(penalty="pwl", folds=5, rng=rng).selected, active)


def multivariate_screening(run):
    """Multivariate linear: the screening paper's five models.

    The designs of Bizuayehu, Li and Xu (2021). **Our copy of the paper has lost the bodies of all its tables**: 1 (the
    correlations and the coefficients' laws), 2 (the measures' formulas) and 3 to 8 (the results). So the first table
    has no printed figures beside it. We take a correlation of 0.5 and the coefficients of
    `simulate.multivariate_linear`, which may differ from the paper's, and no figure is a target.

    MCC, NCC, UFR and NFR are `"mcc"`, `"separate_correlation"`, and `"forward"` and `"separate_forward"` under BIC, in
    100 runs; the paper has 1,000. Our NFR applies BIC to each response before the union, and our NCC stops when the
    rows run out. PWL is `fit_cv(penalty="pwl", folds=5)`, in only 10 runs. With p=1,000, each cell has the model's size
    (MS), and the percentages of runs with every active term (CP), of runs with exactly those (CF), and of active terms
    missed (IZ). Of PWL the text says only that it is like UFR at R² = 0.3, and in general worse at 0.6 and 0.9.

    The second table has every simulated figure that the text prints, in its section 5.3, beside ours for model 1. For
    the change with R², the text names UFR and NFR together, and the table that it cites, and so the model, is lost.
    For the change with n, it does not say what it averages. There its CP and IZ add up to about 100, so its CP may be
    the share of the active terms that are found, which is 100 less our IZ. The printed figures at R² = 0.3 do not
    reproduce: there BIC leaves our UFR all but empty.
    """

    @cache
    def figures(*design):
        return run.replicate(_screened, 100, *design).mean(axis=0)

    rows = []
    for number, (covariates, n, n_responses, n_active) in SCREENING_MODELS.items():
        for r_squared in (0.3, 0.6, 0.9):
            design = number, n, 1000, r_squared
            means = [*figures(*design), run.replicate(_plugged_in, 10, *design).mean(axis=0)]
            cells = ("{:.1f} / {:.0f} / {:.0f} / {:.0f}".format(*own) for own in means)
            rows.append([f"{number}, {covariates}", f"{n}, {n_responses}, {n_active}", r_squared, *cells])
    yield table(["model", "n, J, active", "R²", *SCREENERS, "PWL"], rows)

    by_p = "p from 1,000 to 10,000, R² = 0.3", (200, 1000, 0.3), (200, 10_000, 0.3)
    by_signal = "R² from 0.3 to 0.9, p=5,000", (200, 5000, 0.3), (200, 5000, 0.9)
    by_n = "n from 100 to 200, p=5,000, R² = 0.6", (100, 5000, 0.6), (200, 5000, 0.6)
    rows = []
    for (change, *designs), measure, printed in [
        (by_p, "CP", "UFR falls by 83%, MCC by 33%"),
        (by_signal, "CP", "61.9 to 98.3"),
        (by_signal, "CF", "28.8 to 58.8"),
        (by_signal, "IZ", "53.7 to 2.35"),
        (by_n, "CP", "52.2 to 80.4 on average"),
        (by_n, "IZ", "47.8 to 19.7 on average"),
    ]:
        ours = np.transpose([figures(1, *design)[:, MEASURES.index(measure)] for design in designs])
        rows.append([change, measure, printed, *(f"{a:.1f} to {b:.1f}" for a, b in [*ours, ours.mean(axis=0)])])
    yield table(["change", "measure", "printed", *SCREENERS, "mean of the four"], rows)


def _shuffled(rng, name, y, x):
    if y is None:
        sim = hd.simulate.random_effects(rng=rng)
        y, x = sim.endog.to_numpy(), sim.exog.to_numpy()
    y = y[rng.permutation(len(y))]
    return [bool(model(y, x).fit(rng=rng).selected) for model in MODELS.values()]


def multivariate_null(run):
    """Random effects and multivariate linear: shuffled responses.

    The share of 400 runs in which the default fit selects anything. Target: at most 0.075.
    """
    mice, gdsc = hd.datasets.load_nutrimouse(), run.load("gdsc")
    cases = {
        "simulated, n=50, p=1,000, J=20": (None, None),
        "nutrimouse": (mice.filter(like="lipid_").to_numpy(), mice.filter(like="gene_").to_numpy()),
        "gdsc": (gdsc.filter(regex="^y_").to_numpy(), gdsc.filter(regex="^x_").to_numpy()),
    }
    rates = {name: run.replicate(_shuffled, 400, name, *data).mean(axis=0) for name, data in cases.items()}
    yield table(["data", *MODELS], [[name, *(judged(r, high=0.075) for r in rate)] for name, rate in rates.items()])


def _fixed_terms(rng, n, n_responses, correlation):
    """x1 varies across responses; x2 has one effect on all; x3 and the factor g have none."""
    x = rng.standard_normal((n, 3)) + 0.7 * rng.standard_normal((n, 1))
    lags = np.abs(np.subtract.outer(np.arange(n_responses), np.arange(n_responses)))
    covariance = {"none": lags == 0, "AR 0.7": 0.7**lags, "all 0.7": 0.7 ** np.minimum(lags, 1)}[correlation]
    noise = rng.standard_normal((n, n_responses)) @ np.linalg.cholesky(covariance * 1.0).T
    beta = 1 + 0.5 * rng.standard_normal(n_responses)
    y = np.outer(x[:, 0], beta) + 0.5 * x[:, 1:2] + noise
    data = {f"y{j}": y[:, j] for j in range(n_responses)} | {f"x{k + 1}": x[:, k] for k in range(3)}
    data["g"] = np.array(list("abcd"))[np.arange(n) % 4]
    res = hd.MultivariateRandomEffects.from_formula("y* ~ keep(x1 + x2 + x3 + g)", data).fit()
    interval, tests, components = (res.conf_int().loc["x1"], res.term_tests()["pvalue"], res.variance_components)
    return [
        np.mean((interval["lower"] <= beta) & (beta <= interval["upper"])),
        abs(res.fe_params["x1"] - 1) <= 1.96 * res.bse_fe["x1"],
        tests["x3"] < 0.05,
        tests["g"] < 0.05,
        components.loc["x2", "pvalue"] < 0.05,
        components.loc["x1", "estimate"],
        components.loc["x1", "se"],
    ]


def multivariate_tests(run):
    """Random effects and multivariate linear: fixed terms.

    1,000 runs a row, at the 95% and 5% levels. Targets: coverage 0.92 to 0.98, size 0.03 to 0.07. The true variance
    component is 0.25; its mean standard error stands beside the standard deviation of its estimates.
    """
    rows = []
    for case in [(50, 20, "none"), (50, 20, "AR 0.7"), (50, 20, "all 0.7"), (30, 100, "AR 0.7"), (30, 100, "all 0.7")]:
        runs = run.replicate(_fixed_terms, 1000, *case)
        mean = runs.mean(axis=0)
        rates = [*(judged(v, 0.92, 0.98) for v in mean[:2]), *(judged(v, 0.03, 0.07) for v in mean[2:5])]
        rows.append([*case, *rates, f"{mean[5]:.3f}", f"{mean[6]:.3f} / {runs[:, 5].std():.3f}"])
    headers = ["n", "J", "correlation", "coefficients covered", "fixed effect covered", "term test", "factor test"]
    yield table([*headers, "variance test", "variance", "se / sd"], rows)


def real_data(run):
    """Real data.

    Default fits on public data with known findings.
    """
    gdsc, yeast, mice, riboflavin = map(run.load, ("gdsc", "yeast_cellcycle", "mice_eqtl", "riboflavin"))
    csf, tecator, nutrimouse = (
        hd.datasets.load_alzheimer_csf(),
        hd.datasets.load_tecator(),
        hd.datasets.load_nutrimouse(),
    )
    rows = []

    def report(name, model, found, expected=None):
        shown = ", ".join(f"`{term}`" for term in found[:3]) + f" and {len(found) - 3} more" * (len(found) > 3)
        verdict = "" if expected is None else confirmed(expected in found, f"`{expected}`")
        rows.append([name, model, shown or "nothing", verdict])

    def fit(model, data, formula="y_* ~ x_*", **options):
        return model.from_formula(formula, data, **options).fit()

    effects, linear = hd.MultivariateRandomEffects, hd.GeneralizedLinear
    report("gdsc", "random effects", fit(effects, gdsc).selected, "x_BCR_ABL.MUT")
    report("yeast", "random effects", fit(effects, yeast).selected, "x_SWI5_YPD")
    report("mice_eqtl", "random effects", fit(effects, mice).selected)
    forward = fit(hd.MultivariateLinear, yeast).selected
    report("yeast", "forward regression", forward)
    known = len(set(forward) & set(REGULATORS))
    rows[-1][-1] = confirmed(known >= 7, f"{known} of 8 known regulators (target 7)")
    varying = fit(hd.GeneralizedVaryingCoefficient, csf, "Class ~ const(male) + .", index="age", family="binomial")
    report("alzheimer_csf", "varying coefficient", varying.selected, "tau")
    report("riboflavin", "generalized linear", fit(linear, riboflavin, "y ~ x_*").selected)
    report("riboflavin", "FA-CAR, top 10", fit(hd.VariableRanking, riboflavin, "y ~ x_*").top(10), "x_YXLD_at")
    report("nutrimouse", "additive", fit(hd.MultivariateAdditive, nutrimouse, "lipid_* ~ gene_*").selected)
    report("tecator", "additive", fit(hd.MultivariateAdditive, tecator, "water + fat + protein ~ x_*").selected)
    report("gdsc", "additive", fit(hd.MultivariateAdditive, gdsc).selected)
    report("mice_eqtl", "additive", fit(hd.MultivariateAdditive, mice).selected)
    for name, label, res, expected in [
        ("riboflavin", "generalized linear", fit(linear, riboflavin, "y ~ x_*"), "x_YXLD_at"),
        ("gdsc", "random effects", fit(effects, gdsc), "x_BCR_ABL.MUT"),
        ("gdsc", "forward regression", fit(hd.MultivariateLinear, gdsc), "x_BCR_ABL.MUT"),
    ]:
        pvalues = res.multisplit()["pvalue"].sort_values()
        report(name, f"{label}, `multisplit()` below 0.05", pvalues.index[pvalues < 0.05].tolist(), expected)
        rows[-1][-1] += f", p = {pvalues[expected]:.2g}"
    yield table(["data", "model", "found", "expected"], rows)


SECTIONS = multivariate_recovery, multivariate_screening, multivariate_null, multivariate_tests, real_data
