"""The three commonest families as they are asked for by name, without statsmodels, which is slow to import.

They compute what its classes of the same names do.
"""

from dataclasses import dataclass

import numpy as np

from hdinfer._statsmodels import from_statsmodels
from hdinfer._typing import Array

_EPSILON = np.finfo(np.float64).eps


class Identity:
    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> Array:
        return eta

    def inverse_deriv(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)


class Log:
    def __call__(self, mean: Array) -> Array:
        return np.log(np.maximum(mean, _EPSILON))

    def inverse(self, eta: Array) -> Array:
        return np.exp(eta)

    def inverse_deriv(self, eta: Array) -> Array:
        return np.exp(eta)

    def variance(self, mean: Array) -> Array:
        return np.abs(mean)


class Logit:
    def __call__(self, mean: Array) -> Array:
        inside = np.clip(mean, _EPSILON, 1 - _EPSILON)
        return np.log(inside / (1 - inside))

    def inverse(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-eta))

    def inverse_deriv(self, eta: Array) -> Array:
        odds = np.exp(eta)
        return odds / (1 + odds) ** 2

    def variance(self, mean: Array) -> Array:
        inside = np.clip(mean, _EPSILON, 1 - _EPSILON)
        return inside * (1 - inside)


@dataclass(frozen=True)
class Canonical:
    """A family under its canonical link, which determines the variance."""

    link: Identity | Log | Logit

    def variance(self, mean: Array) -> Array:
        return self.link.variance(mean)


@dataclass(frozen=True)
class StatsmodelsFamily:
    """A class attribute that imports a family of statsmodels when it is first read."""

    name: str

    def __get__(self, instance: object, owner: type) -> type:
        return getattr(from_statsmodels("genmod.families"), self.name)


def is_link(kind: type, link: type) -> bool:
    """Whether a class is this one of our links, or its namesake in statsmodels."""
    return kind is link or (kind.__name__ == link.__name__ and kind.__module__.startswith("statsmodels."))
