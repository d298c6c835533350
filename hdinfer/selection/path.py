"""What every search is given and returns, and the rules of size that all searches share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hdinfer._linalg import extend_basis
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates

#: Terms that are read together, since a read from disk costs about the same for one as for a few.
_FEWEST_READ = 8


@dataclass(frozen=True)
class Settings:
    """How to search. `criterion=None` with `size=None` asks a screening method for its usual size."""

    method: str
    criterion: str | None
    size: int | None = None
    max_size: int | None = None
    alpha: float = 0.05
    n_resamples: int | None = None
    #: The beamformer's covariance threshold, and the elbow rule's width in standard deviations.
    threshold: float = 0.0
    c0: float = 5.0
    penalty: str | None = None
    #: Of SCAD or MCP; None for the usual one.
    concavity: float | None = None
    #: Whether BIC and HBIC judge several responses by Wilks' determinant, and not by their pooled sum of squares.
    by_wilks: bool = False


@dataclass(frozen=True)
class Path:
    """A sequence of models, starting with the empty one, and the position of the chosen one."""

    supports: list[tuple[int, ...]]
    chosen: int
    #: The first-pass score of every candidate; NaN where it cannot be scored.
    scores: Array
    #: Columns with a value per model, such as the entering term's score or a criterion.
    columns: dict[str, Array] = field(default_factory=dict)
    #: (size, iteration, objective) for each accepted step of an iterative search.
    history: list[tuple[int, int, float]] = field(default_factory=list)
    #: Whether the search ran into its size limit before the criterion stopped it.
    truncated: bool = False
    #: The linear predictor of the chosen model with its penalty, on a penalised path.
    penalized_predictor: Array | None = None

    @classmethod
    def empty(cls, candidates: Candidates) -> "Path":
        return cls([()], 0, np.full(candidates.n_terms, np.nan))

    @classmethod
    def nested(cls, order: Sequence[int], entry_scores: Iterable[float], scores: Array) -> "Path":
        """The models that add the terms of `order` one at a time, with the largest chosen."""
        supports = [tuple(order[:size]) for size in range(len(order) + 1)]
        return cls(supports, len(order), scores, {"score": from_size_one(entry_scores, len(supports))})

    @property
    def selected(self) -> tuple[int, ...]:
        return self.supports[self.chosen]


def from_size_one(values: Iterable[float], n_models: int) -> Array:
    """A per-model column from per-step values: NaN for the empty model and for steps without one."""
    column = np.full(n_models, np.nan)
    steps = list(values)[: n_models - 1]
    column[1 : 1 + len(steps)] = steps
    return column


def screening_size(rows_per_column: float) -> int:
    """The customary number of terms to keep, h / log h."""
    return max(1, int(rows_per_column / math.log(max(rows_per_column, math.e))))


def independent_prefix(candidates: Candidates, ranking: Array, basis: Array, size: int, room: int) -> list[int]:
    """The first `size` terms of a ranking that each add something to `basis` and the ones before.

    `room` caps the number of columns that they may add; a factor too wide for it is skipped.
    """
    chosen: list[int] = []
    limit = basis.shape[1] + room
    batch = max(size, _FEWEST_READ)
    for start in range(0, len(ranking), batch):
        terms = ranking[start : start + batch]
        for term, columns in zip(terms, candidates.take(terms), strict=True):
            added, _ = extend_basis(basis, columns)
            fits = basis.shape[1] + added.shape[1] <= limit
            if len(chosen) == size or not (fits or candidates.is_group(term)):
                return chosen
            if fits and added.shape[1]:
                chosen.append(int(term))
                basis = np.hstack([basis, added])
        if len(chosen) == size:
            break
    return chosen
