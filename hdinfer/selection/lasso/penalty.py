"""A penalty's make-up, and the two ways in which it groups coefficients."""

from dataclasses import dataclass

import numpy as np

from hdinfer._typing import Array

#: The penalties that also estimate the errors' precision.
WITH_PRECISION = ("mrce", "pwl")


@dataclass(frozen=True)
class Penalty:
    """level x (`term` x sum of m |term| + `entry` x sum of m |entry| + `ridge` x sum of squares / 2).

    A term is all coefficients of one candidate, and an entry is those for one predictor. Bars are Euclidean lengths,
    and m is the root of the candidate's number of independent columns.
    """

    term: float = 0.0
    entry: float = 0.0
    ridge: float = 0.0
    #: "scad" and "mcp" level off as a length grows.
    shape: str = "lasso"
    #: For MRCE and PWL, the penalty on the entries of the errors' precision.
    precision: float | None = None
    #: For PWL: a pilot fit gives the precision, and a weight for each entry.
    has_pilot: bool = False

    @classmethod
    def named(cls, name: str, l1_ratio: float = 0.5, precision: float | None = None) -> "Penalty":
        """Only "elastic_net" and "sparse_group_lasso" read `l1_ratio`, and only "mrce" and "pwl" `precision`."""
        if name in WITH_PRECISION and not (precision is not None and precision > 0):
            raise ValueError(f"{name.upper()} needs a positive penalty on the precision; got {precision!r}.")
        return {
            "elastic_net": cls(term=l1_ratio, ridge=1 - l1_ratio),
            "lasso": cls(entry=1.0),
            "ridge": cls(ridge=1.0),
            "scad": cls(term=1.0, shape="scad"),
            "mcp": cls(term=1.0, shape="mcp"),
            "group_lasso": cls(term=1.0),
            "sparse_group_lasso": cls(term=1 - l1_ratio, entry=l1_ratio),
            "mrce": cls(entry=1.0, precision=precision),
            "pwl": cls(entry=1.0, precision=precision, has_pilot=True),
        }[name]

    @property
    def is_sparse(self) -> bool:
        return self.term + self.entry > 0

    def margins(self, pulls: Array, levels: Array) -> Array:
        """By how much each term's gradient exceeds what would hold it at zero.

        `pulls` are the lengths of the entries' gradients over m, as (..., predictors, terms).
        """
        if pulls.shape[-2] == 1:
            return pulls[..., 0, :] - levels * (self.term + self.entry)
        excess = pulls - levels[..., None] * self.entry
        length = np.sqrt(np.sum(np.maximum(excess, 0.0) ** 2, axis=-2))
        return length + np.minimum(excess.max(axis=-2), 0.0) - levels * self.term

    def excluding_levels(self, pulls: Array) -> Array:
        """Per term, a level that holds it at zero: the least one, unless both terms and entries are penalised."""
        bounds = [(self.term, np.linalg.norm(pulls, axis=-2)), (self.entry, pulls.max(axis=-2))]
        return np.min([length / share for share, length in bounds if share], axis=0)


class Grouping:
    """Sums coefficients, (predictors, columns), within terms or within entries."""

    def __init__(self, widths: Array, pools_predictors: bool) -> None:
        self._widths, self._starts = widths, np.cumsum(widths) - widths
        self._pools, self.has_wide_terms = pools_predictors, bool((widths > 1).any())

    def sums(self, values: Array) -> Array:
        """Each group's sum, repeated for each of its columns."""
        if self._pools:
            values = values.sum(axis=0, keepdims=True)
        if not self.has_wide_terms:
            return values
        return np.repeat(np.add.reduceat(values, self._starts, axis=1), self._widths, axis=1)

    def lengths(self, values: Array) -> Array:
        return np.sqrt(self.sums(values * values))
