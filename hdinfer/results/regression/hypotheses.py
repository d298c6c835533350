"""Reads constraints in each of the forms that statsmodels takes."""

import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._linalg import COLLINEAR
from hdinfer._messages import listing, nearest
from hdinfer._typing import Array
from hdinfer.formula.constraints import parse_constraints
from hdinfer.inference.constraints import Constraints
from hdinfer.results.selected_fit import SelectedFit


def read_constraints(fit: SelectedFit, given: Any) -> Constraints:
    names = fit.labels.tolist()
    if not names:
        raise ValueError("This fit has no coefficients to test. Put terms in keep() to have them fitted.")
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(text, str) for text in texts):
        parts = [parse_constraints(text, names, partial(_why_absent, fit)) for text in texts]
        matrix, targets = map(np.concatenate, zip(*parts, strict=True))
    elif isinstance(given, Mapping):
        matrix, targets = np.eye(len(names))[[_place(fit, key) for key in given]], _numbers(list(given.values()), "q")
    else:
        if isinstance(given, tuple) and len(given) != 2:
            raise ValueError("A tuple for r_matrix must be (R, q). Pass a matrix alone as a list or an array.")
        matrix, targets = given if isinstance(given, tuple) else (given, 0.0)
    matrix, targets = np.atleast_2d(_numbers(_by_name(fit, matrix), "r_matrix")), _numbers(targets, "q").ravel()
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(
            f"r_matrix needs a row per constraint, and a column for each of the {len(names)} coefficients "
            f"({listing(names)}); its shape is {matrix.shape}."
        )
    if len(targets) not in (1, len(matrix)):
        raise ValueError(f"q needs one value, or one for each of the {len(matrix)} constraints; got {len(targets)}.")
    if not matrix.any(axis=1).all():
        raise ValueError("A constraint involves no coefficient: its row of r_matrix is all zeros. Remove it.")
    return Constraints(matrix, np.broadcast_to(targets, len(matrix)).copy())


def read_covariance(fit: SelectedFit, given: Any) -> Array | None:
    if given is None:
        return None
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if not set(given.index) == set(given.columns) == set(fit.labels):
            raise ValueError(f"The rows and columns of cov_p must be those of params: {listing(fit.labels)}.")
        given = given.loc[fit.labels, fit.labels]
    return read_square(given, len(fit.labels), "cov_p", "coefficient")


def read_square(given: Any, side: int, option: str, unit: str) -> Array:
    """A covariance, or the inverse of one."""
    matrix = np.atleast_2d(_numbers(given, option))
    if matrix.shape != (side, side):
        raise ValueError(f"{option} needs a row and a column per {unit}, so {side}; its shape is {matrix.shape}.")
    spread, rounding = np.sqrt(np.abs(np.diag(matrix))), np.sqrt(COLLINEAR)
    spread[spread == 0] = 1.0
    scaled = matrix / np.outer(spread, spread)
    if not np.allclose(scaled, scaled.T, atol=rounding) or np.linalg.eigvalsh(scaled)[0] < -rounding:
        raise ValueError(f"{option} must be symmetric and positive semi-definite, as cov_params() is.")
    return matrix


def _by_name(fit: SelectedFit, matrix: Any) -> Any:
    """Labelled weights go to the coefficients of those names, and the others get none."""
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.RangeIndex):
        return matrix
    return _numbers(table, "r_matrix") @ np.eye(len(fit.labels))[[_place(fit, str(name)) for name in table.columns]]


def _place(fit: SelectedFit, key: Any) -> int:
    if isinstance(key, numbers.Integral) and 0 <= int(key) < len(fit.labels):
        return int(key)
    if key not in fit.labels:
        raise ValueError(f"r_matrix names {key!r}, which is not in params. {_why_absent(fit, key)}")
    return fit.labels.tolist().index(key)


def _numbers(values: Any, option: str) -> Array:
    try:
        result = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        result = np.array(np.nan)
    if not np.isfinite(result).all():
        raise ValueError(f"{option} must hold finite numbers, in rows of one length.")
    return result


def _why_absent(fit: SelectedFit, name: str) -> str:
    if name in fit.all_labels.tolist():
        return "It was left out of the refit, because other columns determine it."
    for term, coded in enumerate(fit.coded):
        if coded.name == name:
            own = fit.labels[fit.refit.layout.owners == term]
            return f"That term's coefficients are {listing(own) or 'all left out'}; term_tests() tests them at once."
    if name in fit.dataset.names:
        return "That candidate was not selected. Name it in refit(), or put it in keep()."
    return nearest(name, fit.labels.tolist())
