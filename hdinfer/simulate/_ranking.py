"""The designs of the ranking paper."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hdinfer._messages import check_choice
from hdinfer._typing import Array, Seed
from hdinfer.simulate._covariates import autoregressive, compound, tridiagonal, two_factors
from hdinfer.simulate._simulation import Simulation, assemble, draw_response, start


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
    rng = start(rng, n, p, n_active)
    generate: dict[str, Callable[..., Array]] = {
        "tridiagonal": tridiagonal,
        "ar": partial(autoregressive, rho=0.6),
        "compound": partial(compound, rho=0.6),
        "two_factors": two_factors,
    }
    x = generate[check_choice("design", design, generate)](rng, n, p)
    beta = signal * rng.standard_normal(n_active)
    return assemble(draw_response(rng, family, x[:, :n_active] @ beta), x, np.arange(n_active), beta)
