"""One generator per simulation design."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import toeplitz

from hdinfer._messages import check_choice, check_count, check_fraction, check_limit
from hdinfer._typing import Array, Seed
from hdinfer.design.arguments import default_names
from hdinfer.simulate._covariates import autoregressive, compound, tridiagonal, two_factors

_MAX_VARIABLES = 5000


@dataclass(frozen=True)
class Simulation:
    """A simulated data set and the truth behind it.

    Attributes:
        data: Every column in one table. Covariates are called `x1`, `x2`, and so on.
        formula: The formula that fits the design to `data`.
        endog: The responses; for two samples, the group labels 1 and 2.
        exog: The covariates; for two samples, the measured variables.
        active: The names of the covariates that matter.
        coefficients: The true coefficients of the active covariates, in a linear design.
        curves: The true function of each active covariate, in a smooth design.
    """

    data: pd.DataFrame
    formula: str
    endog: pd.DataFrame | pd.Series
    exog: pd.DataFrame
    active: list[str]
    coefficients: pd.DataFrame | pd.Series | None = None
    curves: dict[str, Callable[[Array], Array]] = field(default_factory=dict)


def random_effects(
    n: int = 50,
    p: int = 1000,
    n_responses: int = 20,
    *,
    n_active: int = 5,
    signal: float = 0.45,
    density: float = 1.0,
    rho: float = 0.7,
    rng: Seed = 0,
) -> Simulation:
    """Setting 4.1 of Zhang and Oftadeh (2021), with standard normal covariates.

    Args:
        n: The number of rows.
        p: The number of covariates.
        n_responses: The number of responses.
        n_active: How many covariates, chosen at random, may have an effect.
        signal: Their coefficients are this times U(-1, 1).
        density: The probability that each of those coefficients is not zero; the paper uses 0.1.
        rho: Each row of noise is autoregressive across the responses, with this correlation.
        rng: A seed or generator.

    Returns:
        The data, a formula that fits it, and the truth.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.random_effects(p=100)
        >>> sim.formula, sim.coefficients.shape
        ('y* ~ x*', (5, 20))
    """
    rng = _start(rng, n, p, n_active)
    x = rng.standard_normal((n, p))
    active = np.sort(rng.choice(p, n_active, replace=False))
    shape = n_active, check_count("n_responses", n_responses)
    beta = signal * rng.uniform(-1, 1, shape) * (rng.random(shape) < density)
    y = x[:, active] @ beta + autoregressive(rng, n, n_responses, rho)
    matters = beta.any(axis=1)
    return _assemble(y, x, active[matters], beta[matters])


def multivariate_linear(
    n: int = 200,
    p: int = 5000,
    n_responses: int = 4,
    *,
    n_active: int = 8,
    covariates: str = "independent",
    rho: float = 0.5,
    r_squared: float = 0.6,
    rng: Seed = 0,
) -> Simulation:
    """The five covariate models of Bizuayehu, Li and Xu (2021).

    Args:
        n: The number of rows.
        p: The number of covariates.
        n_responses: The number of responses.
        n_active: How many covariates, the first ones, have the coefficients +-(4 log n / sqrt n + |N(0, 1)|).
        covariates: "independent", "ar", "compound", "masked" (inactive covariates correlate with the responses more
            than active ones do), or "exponential" (skewed covariates and noise).
        rho: The correlation of "ar" and "compound" covariates.
        r_squared: The share of the responses' variance that the covariates explain.
        rng: A seed or generator.

    Returns:
        The data, a formula that fits it, and the truth.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.multivariate_linear(p=100, n_active=3).active
        ['x1', 'x2', 'x3']
    """
    rng = _start(rng, n, p, n_active)
    check_choice("covariates", covariates, ("independent", "ar", "compound", "masked", "exponential"))
    check_fraction("r_squared", r_squared)

    def draw(columns: int) -> Array:
        return rng.exponential(size=(n, columns)) - 1 if covariates == "exponential" else rng.normal(size=(n, columns))

    lags = np.arange(n_active)
    if covariates == "ar":
        x, covariance = autoregressive(rng, n, p, rho), rho ** np.abs(lags - lags[:, None])
    elif covariates == "compound":
        x, covariance = compound(rng, n, p, rho), rho + (1 - rho) * np.eye(n_active)
    else:
        x, covariance = draw(p), np.eye(n_active)
    if covariates == "masked":
        shared = x[:, :n_active]
        x = np.hstack([(shared + draw(n_active)) / np.sqrt(2), (x[:, n_active:] + shared.sum(1, keepdims=True)) / 2])
    shape = n_active, check_count("n_responses", n_responses)
    beta = rng.choice([-1, 1], shape) * (4 * np.log(n) / np.sqrt(n) + np.abs(rng.standard_normal(shape)))
    noise_variance = np.trace(beta.T @ covariance @ beta) / n_responses * (1 / r_squared - 1) if n_active else 1.0
    return _assemble(x[:, :n_active] @ beta + np.sqrt(noise_variance) * draw(n_responses), x, lags, beta)


def additive(n: int = 100, p: int = 500, n_responses: int = 70, *, t: float = 0.0, rng: Seed = 0) -> Simulation:
    """Model (14) of Ding, Zhang and Zhang (2022): four nonlinear effects that differ between responses.

    The noise is AR(0.9) across responses.

    Args:
        n: The number of rows.
        p: The number of covariates.
        n_responses: The number of responses.
        t: Covariates lie in [0, 1] and correlate at t^2 / (1 + t^2).
        rng: A seed or generator.

    Returns:
        The data, a formula that fits it, and the truth. Its `curves` map values to a (values, responses) array,
        centred over the sample.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.additive(p=10).curves["x1"]([0.2, 0.8]).shape
        (2, 70)
    """
    rng = _start(rng, n, p, 4)
    truncated = special.ndtri(rng.uniform(0.5, special.ndtr(1.0), (n, p + 1)))
    x = (truncated[:, 1:] + t * truncated[:, :1]) / (1 + t)
    # r1 to r13. The paper omits r8, taken here as N(3, 0.1^2).
    means = np.array([2, 0.46, 2, 2, 1, 2.5, 2, 3, 0.1, 0.2, 0.3, 0.4, 0.5])
    r = rng.normal(means, np.r_[[0.1] * 8, [0.01] * 5], (check_count("n_responses", n_responses), 13)).T
    curves = [partial(_additive_curve, k, r, _additive_curve(k, r, 0.0, x[:, k]).mean(axis=0)) for k in range(4)]
    y = sum(curve(x[:, k]) for k, curve in enumerate(curves)) + autoregressive(rng, n, n_responses, 0.9)
    return _assemble(y, x, np.arange(4), curves=curves)


def _additive_curve(k: int, r: Array, centre: Array | float, values: Array) -> Array:
    x, j = np.asarray(values, dtype=float)[:, None], np.arange(1, r.shape[1] + 1)
    if k == 0:
        return r[0] * (x - r[1]) * np.sin(j) - centre
    if k == 1:
        return r[2] * r[3] * (x - r[4]) ** 2 * np.cos(j) - centre
    if k == 2:
        wave = np.sin(2 * np.pi * x * np.sqrt(j))
        return r[5] * wave / (r[6] - wave) - centre
    sin, cos = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return r[7] * (r[8] * sin + r[9] * cos + r[10] * sin**2 + r[11] * cos**3 + r[12] * sin**3) - centre


def varying_coefficient(
    n: int = 400,
    p: int = 1000,
    *,
    family: str = "gaussian",
    covariance: str = "ar",
    rho: float = 0.5,
    curves: int = 2,
    signal: float = 1.0,
    rng: Seed = 0,
) -> Simulation:
    """The examples of Yang (2018), section 3.4.1, with the index in the column `u`.

    Args:
        n: The number of rows.
        p: The number of covariates.
        family: "gaussian", "binomial" or "poisson".
        covariance: "ar" or "compound".
        rho: The correlation in that covariance.
        curves: Which of the thesis's two sets of coefficient functions to use, 1 or 2.
        signal: Multiplies the functions, which for counts are also divided by 4.
        rng: A seed or generator.

    Returns:
        The data, a formula that fits it, and the truth.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.varying_coefficient(p=4).data.columns.tolist()
        ['y', 'u', 'x1', 'x2', 'x3', 'x4']
    """
    rng = _start(rng, n, p, 4)
    generate = {"ar": autoregressive, "compound": compound}
    normal = generate[check_choice("covariance", covariance, generate)](rng, n, p + 1, rho)
    if curves not in (1, 2):
        raise ValueError(f"curves must be 1 or 2; got {curves!r}.")
    u, x = special.ndtr(normal[:, 0]), normal[:, 1:]
    factor = signal / 4 if family == "poisson" else signal
    functions = [partial(_coefficient_curve, curves, k, rho, factor) for k in range(4)]
    y = _draw_response(rng, family, np.sum([curve(u) * x[:, k] for k, curve in enumerate(functions)], axis=0))
    return _assemble(y, x, np.arange(4 if signal else 0), curves=functions, index=u)


def _coefficient_curve(which: int, k: int, rho: float, factor: float, values: Array) -> Array:
    u = np.asarray(values, dtype=float)
    if which == 1:
        return factor * (-3 * rho if k == 3 else 1) * (2 + 2 * np.sin(2 * np.pi * u) ** 2)
    sine_squared = np.sin(np.pi * u / 2) ** 2
    return factor * (2 * sine_squared - 5, -3 - 3 * u, (2 - u) ** 2 + 2, 3 + 2 * sine_squared)[k]


def ranking(
    n: int = 200,
    p: int = 1000,
    *,
    design: str = "ar",
    n_active: int = 5,
    signal: float = 3.0,
    family: str = "gaussian",
    rng: Seed = 0,
) -> Simulation:
    """The designs of Ke and Yang, section 3.

    Args:
        n: The number of rows.
        p: The number of covariates.
        design: How the covariates correlate: "tridiagonal", "ar", "compound" or "two_factors".
        n_active: How many covariates, the first ones, have an effect.
        signal: The standard deviation of their normal coefficients.
        family: "gaussian", "binomial" or "poisson".
        rng: A seed or generator.

    Returns:
        The data, a formula that fits it, and the truth.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.ranking(n=50, p=80).exog.shape
        (50, 80)
    """
    rng = _start(rng, n, p, n_active)
    generate: dict[str, Callable[..., Array]] = {
        "tridiagonal": tridiagonal,
        "ar": partial(autoregressive, rho=0.6),
        "compound": partial(compound, rho=0.6),
        "two_factors": two_factors,
    }
    x = generate[check_choice("design", design, generate)](rng, n, p)
    beta = signal * rng.standard_normal(n_active)
    return _assemble(_draw_response(rng, family, x[:, :n_active] @ beta), x, np.arange(n_active), beta)


def two_sample(
    n1: int = 100,
    n2: int = 100,
    p: int = 500,
    *,
    covariance: str = "ar",
    rho: float = 0.5,
    shift: float = 0.5,
    n_active: int = 10,
    distribution: str = "normal",
    spread: float = 1.0,
    rng: Seed = 0,
) -> Simulation:
    """The designs of Yang (2018), section 4.2.2, with the groups 1 and 2 in the column `group`.

    Args:
        n1: The number of rows in group 1.
        n2: The number in group 2.
        p: The number of variables.
        covariance: "compound", "ar" or their average, "mixture".
        rho: The correlation in that covariance.
        shift: The mean of the active variables in group 2. All other means are zero.
        n_active: How many variables, the first ones, are active.
        distribution: "normal" or "gamma".
        spread: The standard deviation of every variable in group 2. In group 1 it is one.
        rng: A seed or generator.

    Returns:
        The data, a formula that fits it, and the truth.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.two_sample(8, 12, 30).endog.value_counts().to_dict()
        {2: 12, 1: 8}
    """
    rng = _start(rng, n1, p, n_active)
    check_choice("covariance", covariance, ("compound", "ar", "mixture"))
    check_choice("distribution", distribution, ("normal", "gamma"))
    way_round = "Draw the columns in blocks instead."
    check_limit("This design's p x p covariance", p, _MAX_VARIABLES, "variables", way_round)
    shape = n1 + check_count("n2", n2), p
    x = rng.standard_normal(shape) if distribution == "normal" else rng.gamma(4, 0.5, shape) - 2
    x = x @ _covariance_root(covariance, rho, p)
    x[n1:] *= spread
    x[n1:, :n_active] += shift
    exog = pd.DataFrame(x, columns=default_names("x", p))
    group = pd.Series(np.repeat([1, 2], [n1, n2]), name="group")
    active = exog.columns[: n_active if shift else 0].tolist()
    return Simulation(pd.concat([group, exog], axis=1), "x* ~ group", group, exog, active)


@lru_cache(maxsize=1)
def _covariance_root(covariance: str, rho: float, p: int) -> Array:
    """The symmetric root, as in the thesis. For non-normal data, other roots give other distributions."""
    decaying, flat = rho ** np.arange(p), np.r_[1.0, np.full(p - 1, rho)]
    first_row = {"ar": decaying, "compound": flat, "mixture": (decaying + flat) / 2}[covariance]
    eigenvalues, vectors = np.linalg.eigh(toeplitz(first_row))
    if eigenvalues[0] <= 0:
        raise ValueError(f"rho={rho!r} does not give a valid {covariance} covariance.")
    return (vectors * np.sqrt(eigenvalues)) @ vectors.T


def _start(rng: Seed, n: int, p: int, n_active: int) -> np.random.Generator:
    check_count("n", n)
    check_count("p", p, minimum=max(1, check_count("n_active", n_active, minimum=0)))
    return np.random.default_rng(rng)


def _draw_response(rng: np.random.Generator, family: str, predictor: Array) -> Array:
    if check_choice("family", family, ("gaussian", "binomial", "poisson")) == "gaussian":
        return predictor + rng.standard_normal(len(predictor))
    if family == "binomial":
        return rng.binomial(1, special.expit(predictor))
    return rng.poisson(np.exp(predictor))


def _assemble(
    y: Array,
    x: Array,
    active: Array,
    beta: Array | None = None,
    curves: list[partial[Array]] | None = None,
    index: Array | None = None,
) -> Simulation:
    exog = pd.DataFrame(x, columns=default_names("x", x.shape[1]))
    names = exog.columns[active].tolist()
    if y.ndim == 1:
        endog, coefficients = pd.Series(y, name="y"), pd.Series(beta, index=names, dtype=float)
    else:
        endog = pd.DataFrame(y, columns=default_names("y", y.shape[1]))
        coefficients = pd.DataFrame(beta, index=names, columns=endog.columns)
    data = pd.concat([endog, *([] if index is None else [pd.Series(index, name="u")]), exog], axis=1)
    formula = "y ~ x*" if y.ndim == 1 else "y* ~ x*"
    truth: dict[str, Callable[[Array], Array]] = dict(zip(names, curves or (), strict=False))
    return Simulation(data, formula, endog, exog, names, None if beta is None else coefficients, truth)
