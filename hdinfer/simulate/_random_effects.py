"""The designs of the random-effects paper."""

import numpy as np

from hdinfer._messages import check_count
from hdinfer._typing import Seed
from hdinfer.simulate._covariates import autoregressive
from hdinfer.simulate._simulation import Simulation, assemble, start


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
    rng = start(rng, n, p, n_active)
    x = rng.standard_normal((n, p))
    active = np.sort(rng.choice(p, n_active, replace=False))
    shape = n_active, check_count("n_responses", n_responses)
    beta = signal * rng.uniform(-1, 1, shape) * (rng.random(shape) < density)
    y = x[:, active] @ beta + autoregressive(rng, n, n_responses, rho)
    matters = beta.any(axis=1)
    return assemble(y, x, active[matters], beta[matters])
