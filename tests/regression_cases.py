"""Models of kept terms, each beside the same model fitted by statsmodels alone."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm

import hdinfer as hd

N, TIMED, families = 120, "Surv(time, event)", sm.families
LOG = families.links.Log()


def _make_data():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((N, 4)), np.arange(N) + 100, ["a", "x1", "x2", "x3"])
    eta, g, h = 0.3 * data.a + 0.8 * data.x1, np.arange(N) // 6, rng.integers(8, size=N)
    mean, trials, time = np.exp(1 + eta / 2), rng.integers(2, 9, N), np.ceil(20 * rng.exponential(np.exp(-eta)))
    return data.assign(
        a=data.a + 2,
        f=rng.choice(list("pqr"), N),
        g=[f"site {one:02}" for one in g],
        h=h,
        s=g // 10,
        w=rng.uniform(0.5, 2, N),
        o=rng.uniform(-0.3, 0.3, N),
        y=5 + eta + (rng.standard_normal(20)[g] + rng.standard_normal(8)[h] + rng.standard_normal(N)) / 2,
        z=100 * (eta + rng.standard_normal(N)),
        gappy=np.where(np.arange(N) % 7, eta + rng.standard_normal(N), np.nan),
        flag=(rng.logistic(size=N) < eta).astype(int),
        trials=trials,
        share=rng.binomial(trials, 1 / (1 + np.exp(-eta))) / trials,
        count=rng.poisson(mean),
        spread=rng.negative_binomial(3, 3 / (3 + mean)),
        size=rng.gamma(4, mean / 4),
        kind=np.digitize(rng.logistic(size=N) + eta, [-1, 1]),
        time=time,
        start=np.floor(time * rng.uniform(0, 0.6, N)),
        event=(rng.uniform(size=N) < 0.8).astype(int),
    )


DATA = _make_data()


def fitted(formula, model=hd.GeneralizedLinear, fit=None, data=DATA, **options):
    return model.from_formula(formula, data, **options).fit(**fit or {})


def theirs(model, response, fit=None, data=DATA, **options):
    return lambda terms: model.from_formula(f"{response} ~ {terms}", data, **options).fit(**fit or {})


def glm(response, family, fit=None, **options):
    # Scoring converges slowly under other links than the canonical one.
    return theirs(sm.GLM, response, {"tol": 1e-11, "tol_criterion": "params"} | (fit or {}), family=family, **options)


def cox(**options):
    return theirs(sm.PHReg, "time", status=DATA.event.to_numpy(), **options)


BY_T, HC0, X2, KNOWN_ALPHA = {"use_t": True}, {"cov_type": "HC0"}, {"scale": "X2"}, families.NegativeBinomial(alpha=0.4)
MULTI, BINOMIAL, POISSON = {"model": hd.MultivariateLinear}, {"family": "binomial"}, {"family": "poisson"}
PROBIT, COUNTS = families.Binomial(families.links.Probit()), "I(share * trials) + I(trials - share * trials)"
#: The left side, our options, and statsmodels' fit of some terms.
CASES = {
    "OLS": ("y", MULTI, theirs(sm.OLS, "y")),
    "OLS, one of several": ("cbind(z, y)", MULTI, theirs(sm.OLS, "y")),
    "OLS, random effects": ("cbind(z, y)", {"model": hd.MultivariateRandomEffects}, theirs(sm.OLS, "y")),
    "OLS, gaps": ("cbind(z, gappy)", MULTI | {"missing": "available"}, theirs(sm.OLS, "gappy")),
    "WLS": ("y", {"weights": "w"}, theirs(sm.WLS, "y", weights=DATA.w)),
    **{
        f"WLS, {kind}": (
            "y",
            {"weights": "w", "fit": {"cov_type": kind}},
            theirs(sm.WLS, "y", BY_T | {"cov_type": kind}, weights=DATA.w),
        )
        for kind in ("HC0", "HC1", "HC3")
    },
    "GLM, normal": (
        "y",
        {"weights": "w", "offset": "o"},
        glm("y", families.Gaussian(), BY_T, offset=DATA.o, var_weights=DATA.w),
    ),
    "GLM, normal log": ("y", {"family": families.Gaussian(LOG)}, glm("y", families.Gaussian(LOG), BY_T)),
    "GLM, binomial": (
        "flag",
        BINOMIAL | {"offset": "o", "weights": "w"},
        glm("flag", families.Binomial(), offset=DATA.o, var_weights=DATA.w),
    ),
    "GLM, probit": ("flag", {"family": PROBIT}, glm("flag", PROBIT)),
    "GLM, trials": ("share", BINOMIAL | {"weights": "trials"}, glm(COUNTS, families.Binomial())),
    "GLM, Poisson": (
        "count",
        POISSON | {"exposure": DATA.w**0.3, "offset": DATA.o / 2},
        glm("count", families.Poisson(), exposure=DATA.w**0.3, offset=DATA.o / 2),
    ),
    "GLM, X2": ("spread", POISSON | {"fit": X2}, glm("spread", families.Poisson(), X2 | BY_T)),
    "GLM, HC0": ("count", POISSON | {"fit": HC0}, glm("count", families.Poisson(), HC0)),
    "GLM, gamma": (
        "size",
        {"family": "gamma", "weights": "w"},
        glm("size", families.Gamma(LOG), BY_T, var_weights=DATA.w),
    ),
    "GLM, known alpha": ("spread", {"family": KNOWN_ALPHA}, glm("spread", KNOWN_ALPHA)),
    "GLM, estimated alpha": ("spread", {"family": "negative_binomial"}, None),
    "MNLogit": ("kind", {"family": "multinomial"}, theirs(sm.MNLogit, "kind", {"disp": 0})),
    "PHReg": (TIMED, {"ties": "breslow"}, cox(ties="breslow")),
    "PHReg, strata": (
        TIMED,
        {"strata": "s", "offset": "o"},
        cox(ties="efron", strata=DATA.s.to_numpy(), offset=DATA.o.to_numpy()),
    ),
    "PHReg, entry": ("Surv(start, time, event)", {}, cox(ties="efron", entry=DATA.start.to_numpy() + 0.5)),
}
#: With a factor; and without a constant.
FORMS = {"f + a + x1": "keep(f + a + x1)", "a + x1 - 1": "keep(a + x1) - 1"}


def cases(*kinds):
    """Cox's model has no constant to leave out."""
    labels = [label for label in CASES if label.startswith(kinds or "")]
    return [(label, terms) for label in labels for terms in FORMS if "PHReg" not in label or "- 1" not in terms]


@cache
def pair(label, terms="f + a + x1"):
    """Our results, statsmodels', and the `response=` that picks the last column of `params`, if there are several."""
    left, options, reference = CASES[label]
    ours = fitted(f"{left} ~ {FORMS[terms]}", **options)
    reference = reference or glm(left, families.NegativeBinomial(alpha=ours.family.alpha))
    return ours, reference(terms), {"response": ours.params.columns[-1]} if ours.params.ndim == 2 else {}


def assert_close(ours, expected, name=""):
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(expected, float), 1e-6, 1e-6, err_msg=name)
