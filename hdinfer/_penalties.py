"""The lasso, SCAD and MCP penalties, as functions of a coefficient's size."""

import numpy as np

from hdinfer._typing import Array

PENALTIES = ("scad", "mcp", "lasso")
_SCAD_A = 3.7
_MCP_A = 3.0


def penalty_slope(penalty: str, size: Array, level: Array | float) -> Array:
    """The penalty's derivative. All three start at `level`; SCAD and MCP then fall to zero."""
    if penalty == "scad":
        return np.clip((_SCAD_A * level - size) / (_SCAD_A - 1), 0.0, level)
    if penalty == "mcp":
        return np.maximum(level - size / _MCP_A, 0.0)
    return np.broadcast_to(level, size.shape)
