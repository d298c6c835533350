"""Effects planted at random on simulated or real covariates, for every selection model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage, special

import hdinfer as hd
from hdinfer.simulate._covariates import autoregressive

BUNDLED = {
    "alzheimer_csf": lambda: hd.datasets.load_alzheimer_csf().drop(columns=["age", "Class", "male", "Genotype"]),
    "tecator": lambda: hd.datasets.load_tecator().filter(regex="^x_"),
    "nutrimouse": lambda: hd.datasets.load_nutrimouse().filter(regex="^gene_"),
    "images": lambda: pd.DataFrame(smooth_images(np.random.default_rng(0))),
    "khan": lambda: hd.datasets.load_khan().filter(regex=r"^G\d"),
}
#: Name -> n, p and the correlation of neighbours.
SIMULATED = {
    "independent": (200, 1000, 0.0),
    "AR(0.5)": (100, 200, 0.5),
    "AR(0.9)": (200, 1000, 0.9),
    "AR(0.9), n=400": (400, 1000, 0.9),
    "independent, n=400": (400, 1000, 0.0),
    "independent, n=600": (600, 300, 0.0),
    "independent, n=50": (50, 1000, 0.0),
    "independent, n=42": (42, 2000, 0.0),
}


def smooth_images(rng, n=150, side=45):
    """Noise that is blurred at three scales, of which the coarse ones dominate."""
    parts = [ndimage.gaussian_filter(rng.standard_normal((n, side, side)), (0, scale, scale)) for scale in (60, 14, 4)]
    return sum(weight * part / part.std() for weight, part in zip((1, 0.6, 0.06), parts, strict=True)).reshape(n, -1)


def covariates(run, name):
    """A real matrix with standardised columns, or the name of a design that is drawn afresh in each run."""
    if name in SIMULATED:
        return name
    x = (BUNDLED[name]() if name in BUNDLED else run.load(name).filter(regex="^x_")).to_numpy(dtype=float)
    x = x[:, x.std(axis=0) > 0]
    return (x - x.mean(axis=0)) / x.std(axis=0)


@dataclass
class Planted:
    x: np.ndarray
    y: np.ndarray
    model: object
    #: Column numbers, with the coefficient of each for one response.
    active: np.ndarray
    coefficients: np.ndarray

    @property
    def names(self):
        return {f"x{j + 1}" for j in self.active}


def plant(rng, x, kind, k, size, among=None):
    """`k` effects of `size` and random sign, on any columns or `among` some. Normal noise has variance one."""
    if isinstance(x, str):
        x = autoregressive(rng, *SIMULATED[x])
    active, beta = rng.choice(x.shape[1] if among is None else among, k, replace=False), size * rng.choice([-1, 1], k)
    y, model = _RESPONSES[kind](rng, x, x[:, active], beta)
    return Planted(x, y, model, active, beta)


def _one(family, draw):
    def make(rng, x, causes, beta):
        y = draw(rng, causes @ beta)
        return y, hd.GeneralizedLinear(y, x, family=family)

    return make


def _many(model, n_responses, shape=lambda causes: causes):
    """Coefficients are uniform up to their size, and noise is AR(0.7) across the responses: design R."""

    def make(rng, x, causes, beta):
        effects = beta[:, None] * rng.uniform(-1, 1, (len(beta), n_responses))
        y = shape(causes) @ effects + autoregressive(rng, len(x), n_responses, 0.7)
        return y, model(y, x)

    return make


def _varying(family, draw):
    def make(rng, x, causes, beta):
        u = rng.random(len(x))
        curves = np.sqrt(2) * np.sin(2 * np.pi * u[:, None] + rng.uniform(0, np.pi, len(beta)))
        y = draw(rng, (curves * causes) @ beta)
        return y, hd.GeneralizedVaryingCoefficient(y, x, index=u, family=family)

    return make


def _normal(rng, eta):
    return eta + rng.standard_normal(len(eta))


def _binary(rng, eta):
    return rng.binomial(1, special.expit(eta))


def _censored(rng, eta):
    event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2.5, len(eta))
    return np.c_[np.minimum(event, censoring), event < censoring]


_RESPONSES = {
    "gaussian": _one("gaussian", _normal),
    "t(3) errors": _one("gaussian", lambda rng, eta: eta + rng.standard_t(3, len(eta)) / np.sqrt(3)),
    "binary": _one("binomial", _binary),
    "Cox": _one("cox", _censored),
    "poisson": _one("poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
    "gamma": _one("gamma", lambda rng, eta: rng.gamma(2, np.exp(eta))),
    "negative binomial": _one("negative_binomial", lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta + 1)))),
    "linear, 5 responses": _many(hd.MultivariateLinear, 5),
    "random effects, 20 responses": _many(hd.MultivariateRandomEffects, 20),
    "random effects, 131 responses": _many(hd.MultivariateRandomEffects, 131),
    "additive, 5 responses": _many(hd.MultivariateAdditive, 5, lambda causes: 2 * np.cos(1.5 * causes + 0.5)),
    "varying coefficient": _varying("gaussian", _normal),
    "varying coefficient, binary": _varying("binomial", _binary),
}
