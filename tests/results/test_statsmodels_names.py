"""A name that statsmodels has too means the same here, or is in the table of docs/coming-from.md."""

import inspect
import pkgutil
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import hdinfer as hd
from hdinfer.results.selection import SelectionResults

DOCS = Path(__file__).parents[2] / "docs"
TABLE = (DOCS / "coming-from.md").read_text("utf-8").partition("## From R")[0].partition("## From statsmodels")[2]
ROWS = [line for line in TABLE.splitlines() if line.startswith("|")]
PUBLIC = [pkgutil.resolve_name(path) for path in re.findall(r"::: (\S+)", (DOCS / "api.md").read_text("utf-8"))]
CLASSES = [
    one for one in PUBLIC if inspect.isclass(one) and one.__module__.startswith(("hdinfer.models", "hdinfer.results"))
]
N = 120


def make_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((N, 4)), columns=["a", "x1", "x2", "x3"])
    data = data.assign(f=np.tile(list("pqr"), N // 3), g=np.arange(N) // 6, w=rng.uniform(0.5, 2, N))
    eta, o = 0.3 * data.a + 0.8 * data.x1, rng.uniform(-0.3, 0.3, N)
    mean = np.exp(1 + eta)
    return data.assign(
        o=o,
        y=5 + eta + rng.standard_normal(N // 6)[data.g] / 2 + rng.standard_normal(N) / 2,
        flag=(rng.logistic(size=N) < 2 * eta).astype(int),
        count=rng.poisson(mean),
        spread=rng.negative_binomial(3, 3 / (3 + mean)),
        size=rng.gamma(4, mean / 4),
        kind=np.digitize(rng.logistic(size=N) + 2 * eta, [-1, 1]),
        time=np.ceil(20 * rng.exponential(np.exp(-eta))),
        event=(rng.uniform(size=N) < 0.8).astype(int),
    )


DATA = make_data()
LOG = sm.families.links.Log()


def theirs(model, fit=None, **options):
    return lambda formula: model.from_formula(formula, DATA, **options).fit(**fit or {})


def glm(family, fit=None, **options):
    return theirs(sm.GLM, {"tol": 1e-12} | (fit or {}), family=family, **options)


def cox(**options):
    fit = theirs(sm.PHReg, status=DATA.event.to_numpy(), **options)
    return lambda formula: fit(formula.replace(TIMED, "time"))


class Case:
    """`differs` has the members that are not statsmodels', under words that their row of the table must hold."""

    def __init__(self, response, reference, differs=None, model=hd.GeneralizedLinear, fit=None, **options):
        self.response, self.reference, self.model = response, reference, model
        self.differs, self.fit, self.options = differs or {}, fit or {}, options

    def ours(self, terms, **fit):
        return self.model.from_formula(f"{self.response} ~ {terms}", DATA, **self.options).fit(**self.fit, **fit)


TIMED, families = "Surv(time, event)", sm.families
TESTS, ERRORS = "pvalues conf_int get_prediction", "bse tvalues cov_params pvalues conf_int get_prediction"
BY_T, PER_ROW, OF_COX = {"t statistics": TESTS}, {"per row": "aic bic"}, {"hazard ratio": "predict"}
KNOWN_ALPHA, X2, HC0, HC1 = (
    families.NegativeBinomial(alpha=0.4),
    {"scale": "X2"},
    {"cov_type": "HC0"},
    {"cov_type": "HC1"},
)
CASES = {
    "OLS": Case("y", theirs(sm.OLS)),
    "OLS, multivariate": Case("y", theirs(sm.OLS), PER_ROW, hd.MultivariateLinear),
    "WLS": Case("y", theirs(sm.WLS, weights=DATA.w), weights="w"),
    **{
        kind: Case("y", theirs(sm.OLS, {"cov_type": kind, "use_t": True}), fit={"cov_type": kind})
        for kind in ("HC0", "HC1", "HC3")
    },
    "cluster": Case(
        "y",
        theirs(sm.OLS, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.g}, "use_t": True}),
        {"jackknife": ERRORS},
        fit={"cov_type": "cluster"},
        cluster="g",
    ),
    "normal": Case("y", glm(families.Gaussian(), offset=DATA.o, var_weights=DATA.w), BY_T, offset="o", weights="w"),
    "normal, log": Case(
        "y", glm(families.Gaussian(LOG)), BY_T | {"another link": "aic bic"}, family=families.Gaussian(LOG)
    ),
    "binomial": Case("flag", glm(families.Binomial(), offset=DATA.o), family="binomial", offset="o"),
    "binomial, weights": Case("flag", glm(families.Binomial(), var_weights=DATA.w), family="binomial", weights="w"),
    "Poisson": Case("count", glm(families.Poisson(), exposure=DATA.w), family="poisson", exposure="w"),
    "Poisson, weights": Case("count", glm(families.Poisson(), var_weights=DATA.w), family="poisson", weights="w"),
    "Poisson, X2": Case("spread", glm(families.Poisson(), X2), BY_T | {"X2": "llf aic bic"}, fit=X2, family="poisson"),
    "Poisson, HC0": Case("spread", glm(families.Poisson(), HC0), fit=HC0, family="poisson"),
    "Poisson, HC1": Case("spread", glm(families.Poisson(), HC1), {"HC1": ERRORS}, fit=HC1, family="poisson"),
    "gamma": Case("size", glm(families.Gamma(LOG), var_weights=DATA.w), BY_T, family="gamma", weights="w"),
    "known alpha": Case("spread", glm(KNOWN_ALPHA), family=KNOWN_ALPHA),
    "NegativeBinomial": Case(
        "spread",
        theirs(sm.NegativeBinomial, {"disp": 0, "maxiter": 500}),
        {"Pearson": f"params {ERRORS} predict resid llf aic bic", "linear predictor": "fittedvalues"},
        family="negative_binomial",
    ),
    "MNLogit": Case(
        "kind",
        theirs(sm.MNLogit, {"disp": 0}),
        {"linear predictor": "fittedvalues", "MNLogit": "conf_int get_prediction"},
        family="multinomial",
    ),
    "PHReg": Case(TIMED, cox(ties="breslow"), OF_COX, ties="breslow"),
    "PHReg, strata": Case(
        TIMED,
        cox(ties="efron", strata=DATA.g.to_numpy() // 10, offset=DATA.o.to_numpy()),
        OF_COX,
        strata=DATA.g // 10,
        offset="o",
    ),
    "MixedLM": Case(
        "y",
        theirs(sm.MixedLM, groups="g"),
        {"Satterthwaite": "params bse tvalues cov_params pvalues conf_int", "REML": "aic bic", "predicted": "predict"},
        cluster="g",
    ),
}
#: The members that `value_of` can read from both libraries.
VALUES = {"params", "llf", "aic", "bic", "scale", "nobs", "df_model", "df_resid", "resid", "fittedvalues", "deviance"}
VALUES |= {"pearson_chi2", "converged", "predict", *ERRORS.split()}
#: Shared names that the comparisons use in both libraries alike.
USED = {"fit", "from_formula", "formula", "data", "endog", "exog", "subset", "offset", "exposure", "strata"}
USED |= {"summary_frame", "predicted_mean", "endog_names"}
#: Compared in test_constraints.py and test_goodness.py.
USED |= {"r_matrix", "cov_p", "invcov", "df_constraints", "scalar", "crit", "dk_params", "kind", "resid_deviance"}
#: In statsmodels these belong to plots, margins, simulations and tests that have no namesake here.
UNRELATED = {"ax", "at", "df", "labels", "model", "refit", "rng", "transform", "value", "x"}


def is_in_table(name, words=""):
    return any(words in row and re.search(rf"`(\w+\.)?{name}\b", row) for row in ROWS)


def value_of(results, name):
    if name == "get_prediction":
        # GLM forgets the fitted rows' offset unless it is given again.
        side = {key: getattr(results.model, key, None) for key in ("offset", "exposure")}
        side = {key: np.exp(one) if key == "exposure" else one for key, one in side.items() if one is not None}
        return results.get_prediction(DATA, **side).summary_frame(alpha=0.1).iloc[:, :4]
    value = getattr(results, "bic_llf" if name == "bic" and hasattr(results, "bic_llf") else name)
    return value(alpha=0.1) if name == "conf_int" else value() if callable(value) else value


def assert_alike(ours, reference, skipped=()):
    names = [name for name in sorted(VALUES.difference(skipped)) if name in dir(ours) and name in dir(reference)]
    assert "df_resid" in names
    for name in names:
        pair = (np.asarray(value_of(results, name), dtype=float) for results in (ours, reference))
        np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-4 * (name == "resid") + 1e-8, err_msg=name)


@pytest.mark.parametrize("form", ["kept", "selected", "levels for a constant"])
@pytest.mark.parametrize("label", CASES)
def test_members_are_those_of_statsmodels_or_in_the_table(label, form):
    case = CASES[label]
    end = " - 1" if form == "levels for a constant" and case.response != TIMED else ""
    ours = case.ours("keep(f + a) + x*", size=1) if form == "selected" else case.ours(f"keep(f + a + x1){end}")
    differing = [(name, words) for words, names in case.differs.items() for name in names.split()]
    assert [pair for pair in differing if not is_in_table(*pair)] == []
    assert_alike(ours, case.reference(f"{case.response} ~ f + a + x1{end}"), dict(differing))


@pytest.mark.parametrize("label", ["OLS", "WLS", "binomial", "Poisson", "MNLogit"])
def test_members_without_a_constant(label):
    case = CASES[label]
    ours, skipped = case.ours("keep(a + x1) - 1"), " ".join(case.differs.values()).split()
    assert_alike(ours, case.reference(f"{case.response} ~ a + x1 - 1"), [*skipped, "df_model"])
    assert ours.df_model == ours.params.size
    assert is_in_table("df_model", "constant")


def test_members_of_spline_models_are_those_of_a_fit_on_the_splines():
    basis = "bs(o, df=4, include_intercept=True)"
    ours = hd.GeneralizedVaryingCoefficient.from_formula("count ~ keep(a)", DATA, index="o", df=4, family="poisson")
    assert_alike(ours.fit(), glm(families.Poisson())(f"count ~ 0 + {basis} + {basis}:a"))
    ours = hd.GeneralizedVaryingCoefficient.from_formula("kind ~ keep(a)", DATA, index="o", df=4, family="multinomial")
    reference = theirs(sm.MNLogit, {"disp": 0})(f"kind ~ 0 + {basis} + {basis}:a")
    assert_alike(ours.fit(), reference, ["fittedvalues", "conf_int", "get_prediction"])
    ours = hd.MultivariateAdditive.from_formula("y ~ const(f + a)", DATA).fit()
    assert_alike(ours, theirs(sm.OLS)("y ~ f + a"), ["aic", "bic"])


def test_what_the_table_says_of_other_estimators():
    mixed, reference = CASES["MixedLM"].ours("keep(a + x1)"), CASES["MixedLM"].reference("y ~ a + x1")
    np.testing.assert_allclose([mixed.params, mixed.bse], [reference.fe_params, reference.bse_fe], rtol=1e-3)
    np.testing.assert_allclose(mixed.predict(DATA, random_effects=False), reference.predict(DATA), rtol=1e-4)
    case = CASES["NegativeBinomial"]
    assert case.ours("keep(a + x1)").aic == pytest.approx(case.reference("spread ~ a + x1").aic - 2, abs=0.02)
    classes, reference = CASES["MNLogit"].ours("keep(a)"), CASES["MNLogit"].reference("kind ~ a")
    np.testing.assert_allclose(classes.conf_int()["lower"].T.to_numpy().ravel(), reference.conf_int().iloc[:, 0], 1e-5)


def test_arrays_subsets_and_predictions_mean_the_same():
    rows = DATA.g < 15
    reference = sm.OLS.from_formula("y ~ a", DATA, subset=rows).fit()
    from_formula = hd.GeneralizedLinear.from_formula(formula="y ~ a", data=DATA, subset=rows)
    for model in (from_formula, hd.GeneralizedLinear(endog=DATA.y[rows], exog=DATA.loc[rows, ["a"]])):
        assert (model.endog_names, model.nobs) == ([reference.model.endog_names], reference.model.nobs)
        ours, expected = model.fit(size=1).get_prediction(exog=DATA), reference.get_prediction(exog=DATA)
        np.testing.assert_allclose(ours.predicted_mean, expected.predicted_mean)
        pd.testing.assert_frame_equal(ours.summary_frame(), expected.summary_frame())


def test_a_cross_validated_fit_predicts_as_statsmodels_does_from_its_params():
    best = hd.GeneralizedLinear.from_formula("count ~ x*", DATA, family="poisson", exposure="w").fit_cv(penalty="ridge")
    model = sm.GLM.from_formula("count ~ x1 + x2 + x3", DATA, family=families.Poisson(), exposure=DATA.w)
    np.testing.assert_allclose([best.fittedvalues, best.predict(DATA)], [model.predict(best.params)] * 2)
    assert best.nobs == model.nobs


def members(subjects):
    return {name for subject in subjects for name in dir(subject) if not name.startswith("_")}


def arguments(classes, names):
    functions = (getattr(one, name, None) for one in classes for name in names)
    found = (
        inspect.signature(function).parameters
        for function in functions
        if inspect.isroutine(function) and callable(function)
    )
    return {name for parameters in found for name in parameters} - {"self", "args", "kwargs", "kwds"}


@cache
def their_objects():
    fits = [case.reference(f"{case.response} ~ a") for case in CASES.values()]
    inner = [getattr(fit, "_results", fit) for fit in fits]
    return [*inner, *(fit.model for fit in fits), fits[0].get_prediction()]


def test_every_shared_name_is_compared_or_in_the_table():
    ours, others = members(CLASSES), members(their_objects())
    their_arguments = arguments({type(one) for one in their_objects()}, [*others, "__init__"])
    shared = (ours & others) | (arguments(CLASSES, [*ours, "__init__"]) & their_arguments)
    assert {"bse", "fe_params", "ties", "groups"} <= shared
    assert {name for name in shared - VALUES - USED - UNRELATED if not is_in_table(name)} == set()


@pytest.mark.parametrize("owner", [one for one in CLASSES if not issubclass(one, SelectionResults)])
def test_a_shared_member_of_any_other_class_is_compared_or_in_the_table(owner):
    # The comparisons above are of selections, and say nothing of a namesake elsewhere.
    compared = {"params", "predict", "fittedvalues"} if owner.__name__ == "CrossValidatedResults" else set()
    words = "ranking" if owner.__name__ == "RankingResults" else "means"
    assert {name for name in members([owner]) & VALUES - compared - {"nobs"} if not is_in_table(name, words)} == set()


def refusal(model, method, keyword):
    function = getattr(model, method)
    with pytest.raises(TypeError, match=f"has no option '{keyword}'") as caught:
        function(**{keyword: 1}) if method == "from_formula" else function(None, **{keyword: 1})
    return str(caught.value)


ENTRIES = ["__init__", "from_formula", "fit", "fit_regularized", "fit_cv"]
OF_SKLEARN = "sample_weight class_weight alphas C Cs cv n_splits max_iter random_state fit_intercept solver verbose"


@pytest.mark.parametrize("model", [one for one in CLASSES if hasattr(one, "from_formula")])
def test_no_keyword_of_another_library_is_taken_for_a_misspelling(model):
    foreign = arguments({type(one) for one in their_objects()[:-1] if hasattr(one, "fit")}, ENTRIES)
    assert {"freq_weights", "status", "L1_wt", "cov_kwds"} <= foreign
    sent = {}
    for method in (name for name in ENTRIES if inspect.isroutine(getattr(model, name, None))):
        for keyword in foreign.union(OF_SKLEARN.split()) - arguments([model], [method]):
            if "Did you mean" in (said := refusal(model, method, keyword)):
                sent[keyword] = said
    assert sent == {}


@pytest.mark.parametrize(
    ("model", "method", "keyword", "advice"),
    [
        (hd.GeneralizedLinear, "__init__", "freq_weights", "precision weights.*repeat each row"),
        (hd.GeneralizedLinear, "fit", "sample_weights", "precision weights.*repeat each row"),
        (hd.MultivariateLinear, "from_formula", "weights", "GeneralizedLinear takes precision weights"),
        (hd.GeneralizedLinear, "from_formula", "status", r"Surv\(time, event\)"),
        (hd.MultivariateAdditive, "from_formula", "groups", "cluster="),
        (hd.MultivariateLinear, "from_formula", "offset", "GeneralizedLinear"),
        (hd.KSampleMean, "__init__", "groups", "labels="),
        (hd.OneSampleMean, "__init__", "kinship", "cluster="),
        (hd.GeneralizedLinear, "fit", "cov_kwds", 'cov_type="cluster"'),
        (hd.MultivariateLinear, "fit_cv", "alpha", "l1_ratio="),
        (hd.GeneralizedLinear, "fit", "family", r"option of GeneralizedLinear.__init__\(\) and"),
        (hd.GeneralizedLinear, "fit", "sise", "Did you mean 'size'"),
        (hd.GeneralizedLinear, "fit", "Criteria", "Did you mean 'criterion'"),
        (hd.GeneralizedLinear, "fit", "zzz", "Available: 'method'.*'progress'"),
    ],
)
def test_an_unknown_keyword_gets_the_true_way_round(model, method, keyword, advice):
    assert re.search(advice, refusal(model, method, keyword))
