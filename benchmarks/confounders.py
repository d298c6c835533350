"""Findings beside a smooth confounder, and the additive model under a family."""

import numpy as np
import pandas as pd
from scipy import special

import hdinfer as hd
from benchmarks.harness import judged, table
from benchmarks.planted import covariates

RUNS = 200
#: The response, the covariates, the size of two effects, and whether the confounder acts through a curve.
CONFOUNDED = [
    ("gaussian", "alzheimer_csf", 0.3, True),
    ("binomial", "200 x 60", 0.9, True),
    ("gaussian", "100 x 60", 0.45, False),
]
ADDITIVE = [("binomial", "200 x 60", 1.1), ("poisson", "200 x 60", 0.3), ("weighted", "alzheimer_csf", 0.3)]
#: How many candidates follow the confounder's curve.
_FOLLOWERS = 10


def _design(run, name):
    return covariates(run, name) if " x " not in name else tuple(map(int, name.split(" x ")))


def _drawn(rng, x):
    return rng.standard_normal(x) if isinstance(x, tuple) else x.copy()


def _standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _response(rng, kind, eta):
    """A response, and the model's options for it."""
    if kind == "binomial":
        return rng.binomial(1, special.expit(eta)), {"family": kind}
    if kind == "poisson":
        return rng.poisson(np.exp(eta + 0.5)), {"family": kind}
    if kind == "weighted":
        weights = np.exp(rng.uniform(-1.5, 1.5, len(eta)))
        return eta + rng.standard_normal(len(eta)) / np.sqrt(weights), {"weights": weights}
    return eta + rng.standard_normal(len(eta)), {}


def _scored(res, active):
    """Whether any finding is false, and the share of the active columns that are in one."""
    names, sets = {f"x{j + 1}" for j in active}, res.findings()["terms"].tolist()
    return [any(names.isdisjoint(terms) for terms in sets), len(names & set().union(*sets)) / len(names)]


def _beside_confounder(rng, label, x, kind, size, is_curved):
    x = _drawn(rng, x)
    z, columns = rng.uniform(20, 80, len(x)), rng.choice(x.shape[1], 2 + _FOLLOWERS, replace=False)
    curve = _standardised(np.sin(2 * np.pi * z / 30 + rng.uniform(0, 2 * np.pi)) if is_curved else z)
    x[:, columns[2:]] += curve[:, None]
    y, options = _response(rng, kind, curve + x[:, columns[:2]] @ (size * rng.choice([-1, 1], 2)))
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])]).assign(y=y, z=z)
    models = (hd.GeneralizedLinear.from_formula(f"y ~ {kept} + .", data, **options) for kept in ("keep(z)", "s(z)"))
    return [figure for model in models for figure in _scored(model.fit(size=0), columns[:2])]


def smooth_confounders(run):
    """Findings beside a smooth confounder.

    A confounder z acts on the response and on ten candidates, through a line or through two full waves of variance
    one. Two other candidates have effects. Both formulas see the same data, in 200 runs a row. The covariates are real,
    or independent and normal. Target: with `s(z)`, any false finding in at most 0.07 of runs. The row with a line shows
    what `s(z)` costs where it is not needed.
    """
    rows = []
    for kind, name, size, is_curved in CONFOUNDED:
        runs = run.replicate(_beside_confounder, RUNS, name, _design(run, name), kind, size, is_curved)
        line_false, line_found, false, found = runs.mean(axis=0)
        cells = [f"{line_false:.3f}", judged(false, high=0.07), f"{line_found:.3f}", f"{found:.3f}"]
        rows.append([kind, name, f"2 x {size}", "waves" if is_curved else "a line", *cells])
    headers = ["any false, `keep(z)`", "any false, `s(z)`", "found, `keep(z)`", "found, `s(z)`"]
    yield table(["response", "covariates", "effects", "z acts through", *headers], rows)


def _additive(rng, label, x, kind, size):
    x = _drawn(rng, x)
    active = rng.choice(x.shape[1], 3, replace=False)
    first, second, third = x[:, active].T
    curves = _standardised(np.column_stack([np.cos(1.5 * first), np.tanh(2 * second), np.minimum(np.abs(third), 2)]))
    effects, noise = (
        hd.MultivariateAdditive(y, x, df=3, **options).fit()
        for y, options in (_response(rng, kind, curves @ (own * rng.choice([-1, 1], 3))) for own in (size, 0))
    )
    extra = set(effects.selected) - {f"x{j + 1}" for j in active}
    return [*_scored(effects, active), (len(effects.selected) - len(extra)) / 3, bool(extra), bool(noise.selected)]


def additive_families(run):
    """The additive model under a family or weights.

    Three standardised curves are planted: a wave, a step and a V. There are 200 runs a row, on real covariates or
    independent normal ones. Weights span a factor of 20. Each run also fits a response of pure noise. Targets: any
    false finding, and any selection from noise, in at most 0.07 of runs.
    """
    rows = []
    for kind, name, size in ADDITIVE:
        false, found, selected, extra, noise = run.replicate(
            _additive, RUNS, name, _design(run, name), kind, size
        ).mean(0)
        cells = [judged(false, high=0.07), f"{found:.3f}", f"{selected:.3f}", f"{extra:.3f}", judged(noise, high=0.07)]
        rows.append([kind, name, f"3 x {size}", *cells])
    headers = ["any false finding", "found", "selected", "any other selected", "selects from noise"]
    yield table(["response", "covariates", "effects", *headers], rows)


SECTIONS = (smooth_confounders, additive_families)
