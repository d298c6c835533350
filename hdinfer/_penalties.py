"""The lasso, SCAD and MCP penalties, as functions of a coefficient's size."""

import numbers
from typing import Any

import numpy as np

from hdinfer._typing import Array

PENALTIES = ("scad", "mcp", "lasso")
#: A penalty is flat from its concavity times the level on. These are the usual values, and those to be exceeded.
_USUAL = {"scad": 3.7, "mcp": 3.0}
_LEAST = {"scad": 2.0, "mcp": 1.0}


def check_concavity(penalty: str, concavity: Any) -> float | None:
    if concavity is None:
        return None
    if penalty not in _LEAST:
        raise ValueError(f"concavity= applies only to 'scad' and 'mcp'. Leave it out for penalty={penalty!r}.")
    if not isinstance(concavity, numbers.Real) or not _LEAST[penalty] < float(concavity) < np.inf:
        raise ValueError(
            f"concavity must be a finite number above {_LEAST[penalty]:g} for {penalty!r}; got {concavity!r}."
        )
    return float(concavity)


def penalty_slope(penalty: str, size: Array, level: Array | float, concavity: float | None = None) -> Array:
    """The penalty's derivative. All three start at `level`; SCAD and MCP then fall to zero."""
    if penalty not in _USUAL:
        return np.broadcast_to(level, size.shape)
    concavity = concavity or _USUAL[penalty]
    if penalty == "scad":
        return np.clip((concavity * level - size) / (concavity - 1), 0.0, level)
    return np.maximum(level - size / concavity, 0.0)


def penalty_value(penalty: str, size: Array, level: Array) -> Array:
    """The penalty itself, at the usual concavity."""
    if penalty not in _USUAL:
        return level * size
    concavity, size = _USUAL[penalty], np.minimum(size, _USUAL[penalty] * level)
    if penalty == "scad":
        return level * size - np.maximum(size - level, 0.0) ** 2 / (2 * (concavity - 1))
    return level * size - size**2 / (2 * concavity)


def penalty_bend(penalty: str, size: Array, level: Array) -> Array:
    """The penalty's second derivative, at the usual concavity."""
    if penalty not in _USUAL:
        return np.zeros(size.shape)
    concavity = _USUAL[penalty]
    if penalty == "scad":
        return np.where((level < size) & (size < concavity * level), -1 / (concavity - 1), 0.0)
    return np.where(size < concavity * level, -1 / concavity, 0.0)
