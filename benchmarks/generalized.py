"""GeneralizedLinear's default criterion: how often it selects noise, and what that costs in power."""

import numpy as np
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, table

#: Name -> the family, the options of fit(), and a draw at a linear predictor.
RESPONSES = {
    "gaussian": ("gaussian", {}, lambda rng, eta: eta + rng.standard_normal(len(eta))),
    "binary": ("binomial", {}, lambda rng, eta: rng.binomial(1, special.expit(2 * eta))),
    "binary, 18% events": ("binomial", {}, lambda rng, eta: rng.binomial(1, special.expit(2 * eta - 1.5))),
    "poisson": ("poisson", {}, lambda rng, eta: rng.poisson(np.exp(eta))),
    "gamma": ("gamma", {}, lambda rng, eta: rng.exponential(np.exp(eta))),
    "negative binomial": ("negative_binomial", {}, lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta + 1)))),
    "quasi-poisson": ("poisson", {"scale": "X2"}, lambda rng, eta: rng.poisson(rng.gamma(np.exp(eta), 4))),
    "gaussian, t(3) errors": ("gaussian", {}, lambda rng, eta: eta + rng.standard_t(3, len(eta)) / np.sqrt(3)),
}
#: (n, p) -> runs.
SIZES = {(50, 100): 400, (50, 20_000): 400, (200, 1000): 400, (1000, 100): 400, (1000, 20_000): 100}


def _selections(rng, name, x, n_active, coefficient, criteria=(None,)):
    """Per criterion: whether any inactive term was selected, and the share of the active ones."""
    family, options, draw = RESPONSES[name]
    active = rng.choice(x.shape[1], n_active, replace=False)
    planted = x[:, active] - x[:, active].mean(axis=0)
    y = draw(rng, coefficient * (planted / planted.std(axis=0)).sum(axis=1))
    model, truth = hd.GeneralizedLinear(y, x, family=family), {f"x{j + 1}" for j in active}
    found = [set(model.fit(criterion=criterion, rng=rng, **options).selected) for criterion in criteria]
    return [[bool(terms - truth), len(terms & truth) / max(n_active, 1)] for terms in found]


def strict_null(run):
    """GeneralizedLinear: the default on pure noise.

    The share of runs that select anything, with independent normal covariates that are drawn once a column; 400 runs a
    cell, and 100 in the last column. Target: at most 0.07.
    """
    columns = []
    for shape, count in SIZES.items():
        x = np.random.default_rng([run.seed, *shape]).standard_normal(shape)
        rates = [run.replicate(_selections, count, name, x, 0, 0.0)[:, 0, 0].mean() for name in list(RESPONSES)[:-1]]
        columns.append([judged(rate, high=0.07) for rate in rates])
    yield table(["response", *(f"n={n:,}, p={p:,}" for n, p in SIZES)], zip(RESPONSES, *columns, strict=False))


def strict_power(run):
    """GeneralizedLinear: the default on real covariates, and its power.

    First, pure noise on real covariates, 300 runs a cell; most of gdsc's columns are rare flags. Target: at most 0.07.
    Then three terms of coefficient 0.35 among independent normal ones at n=200 and p=1,000, in 200 runs: the share
    of them that is found, and in brackets the share of runs that select another term too.
    """
    data = {name: run.load(name).filter(regex="^x_").to_numpy(dtype=float) for name in ("gdsc", "riboflavin")}
    rows = [
        [
            name,
            *(
                judged(run.replicate(_selections, 300, name, x, 0, 0.0)[:, 0, 0].mean(), high=0.07)
                for x in data.values()
            ),
        ]
        for name in RESPONSES
    ]
    yield table(["response", *data], rows)
    x, criteria, rows = np.random.default_rng(run.seed).standard_normal((200, 1000)), ("strict", "ebic", "hbic"), []
    for name in RESPONSES:
        means = run.replicate(_selections, 200, name, x, 3, 0.35, criteria).mean(axis=0)
        rows.append([name, *(f"{power:.2f} ({false:.3f})" for false, power in means)])
    yield table(["response", *criteria], rows)


SECTIONS = strict_null, strict_power
