"""The covariance of a refit's coefficients, in each shape that it takes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hdinfer._linalg import COLLINEAR, variances_of
from hdinfer._messages import check_limit
from hdinfer._sizes import MAX_DENSE_SIDE
from hdinfer._typing import Array
from hdinfer.fitting.mixed.reml import Uncertainty


class Covariance(ABC):
    """`functions` has a row of weights on the basis coefficients for each linear function of them."""

    #: The degrees of freedom of t statistics; infinite for z statistics.
    df: float
    #: Whether a NaN among the errors means that the estimate cannot be told either.
    may_lack_estimates = False

    @abstractmethod
    def of(self, response: int) -> Array:
        """Of the coefficients of one response or predictor."""

    @abstractmethod
    def errors(self, functions: Array) -> tuple[Array, Array | float]:
        """Standard errors, as (functions, responses), and their degrees of freedom. NaN marks what cannot be told."""

    @abstractmethod
    def joint(self, functions: Array) -> Array:
        """Of the functions for all responses in turn."""

    def added_variances(self, functions: Array) -> Array | float:
        """The part of the squared `errors` that does not come from the fit itself."""
        return 0.0


@dataclass(frozen=True)
class Kronecker(Covariance):
    """Least squares: responses on the same columns differ only by a factor."""

    unscaled: Array
    residuals: Array
    df: float

    @cached_property
    def scale(self) -> Array:
        return np.sum(self.residuals**2, axis=0) / self.df

    def between_responses(self) -> Array:
        return self.residuals.T @ self.residuals / self.df

    def of(self, response: int) -> Array:
        return self.unscaled * self.scale[response]

    def errors(self, functions: Array) -> tuple[Array, float]:
        return np.sqrt(np.outer(variances_of(functions, self.unscaled), self.scale)), self.df

    def joint(self, functions: Array) -> Array:
        side = len(self.scale) * len(functions)
        check_limit("The joint covariance", side, MAX_DENSE_SIDE, "coefficients", "Pass response= for one block.")
        return np.kron(self.between_responses(), functions @ self.unscaled @ functions.T)


@dataclass(frozen=True)
class Stacked(Covariance):
    """A likelihood: one matrix covers all of its predictors in turn."""

    matrix: Array
    n_predictors: int
    df: float

    def of(self, response: int) -> Array:
        side = len(self.matrix) // self.n_predictors
        own = slice(response * side, (response + 1) * side)
        return self.matrix[own, own]

    def errors(self, functions: Array) -> tuple[Array, float]:
        return np.sqrt([variances_of(functions, self.of(k)) for k in range(self.n_predictors)]).T, self.df

    def joint(self, functions: Array) -> Array:
        stacked = np.kron(np.eye(self.n_predictors), functions)
        return stacked @ self.matrix @ stacked.T


class MixedErrors(Protocol):
    """As in `MixedFit`."""

    @property
    def covariance(self) -> Array: ...

    @property
    def unseen(self) -> Array: ...

    @property
    def uncertainty(self) -> Uncertainty: ...


@dataclass(frozen=True)
class PerResponse(Covariance):
    """Mixed models: each response has its own, and each function has Satterthwaite's degrees of freedom."""

    fits: Sequence[MixedErrors]
    df: float
    may_lack_estimates = True

    def of(self, response: int) -> Array:
        return self.fits[response].covariance

    def errors(self, functions: Array) -> tuple[Array, Array]:
        least = np.sqrt(COLLINEAR) * np.linalg.norm(functions, axis=1)
        unseen = [np.linalg.norm(functions @ fit.unseen, axis=1) > least for fit in self.fits]
        se = np.sqrt([variances_of(functions, fit.covariance) for fit in self.fits])
        df = [fit.uncertainty.degrees_of_freedom(functions) for fit in self.fits]
        return np.where(unseen, np.nan, se).T, np.transpose(df)

    def joint(self, functions: Array) -> Array:
        raise ValueError("Each response has a mixed model, or rows, of its own. Pass response= for its covariance.")


class Widened(Covariance):
    """Another covariance, with the errors of some `parts` of the coefficients multiplied by their `factors`."""

    def __init__(self, plain: Covariance, parts: Sequence[Array], factors: Sequence[float]) -> None:
        self._plain, self._parts, self._factors, self.df = plain, parts, factors, plain.df
        self.may_lack_estimates = plain.may_lack_estimates

    def of(self, response: int) -> Array:
        return widened(self._plain.of(response), self._parts, self._factors)

    def errors(self, functions: Array) -> tuple[Array, Array | float]:
        se, df = self._plain.errors(functions)
        return np.sqrt(se**2 + self.added_variances(functions)), df

    def joint(self, functions: Array) -> Array:
        pairs = zip(self._parts, self._factors, strict=True)
        added = sum((factor**2 - 1) * self._plain.joint(functions @ part) for part, factor in pairs)
        return self._plain.joint(functions) + added

    def added_variances(self, functions: Array) -> Array | float:
        """No function is widened by more than a part is, although correlated parts may be far less sure than their sum.

        No matrix can say that, so the matrices err on the wide side for such sums.
        """
        se, pairs = self._plain.errors(functions)[0], zip(self._parts, self._factors, strict=True)
        return sum(
            (factor**2 - 1) * np.minimum(np.nan_to_num(self._plain.errors(functions @ part)[0]), se) ** 2
            for part, factor in pairs
        )


def widened(matrix: Array, parts: Sequence[Array], factors: Sequence[float]) -> Array:
    return matrix + sum((factor**2 - 1) * part @ matrix @ part.T for part, factor in zip(parts, factors, strict=True))
