"""The group-penalised path over a screened set of terms (Yang 2018, section 3.4.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY, extend_basis, orthonormal_basis
from hdinfer._penalties import penalty_slope
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.families.base import Family
from hdinfer.families.weighting import Weighting
from hdinfer.selection.glm_space import GlmSpace
from hdinfer.selection.lasso.active_set import LOSS_ROUNDING
from hdinfer.selection.path import Path
from hdinfer.selection.strict import choose

#: The usual path, relative to its top level. It goes on, to the most levels, until half of the terms have entered.
_N_LEVELS, _SMALLEST_LEVEL, _MAX_LEVELS = 60, 0.005, 240
#: A level that takes more steps than this has no solution, as under separation.
_MAX_ITERATIONS = 3000
#: Backtracking only ever shortens the step, so it is lengthened a little after each.
_STEP_GROWTH = 1.05
#: Largest violation of the optimality conditions, relative to the penalty level.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class GroupProblem:
    """Minimise deviance / (2 `unit`) + sum over groups of penalty(length; level x sqrt(columns))."""

    family: Family
    columns: Array
    #: The first column of each group. Group 0 holds the unpenalised columns, and may be absent.
    starts: Array
    multipliers: Array
    #: The term of each penalised group. One that adds nothing to the base has no group.
    terms: list[int]
    unit: float
    start: Array

    def gradient(self, coefficients: Array) -> tuple[float, Array]:
        deviance, score, _ = self.family.evaluate(self.columns @ coefficients)
        return float(deviance) / (2 * self.unit), -(score @ self.columns) / self.unit

    def lengths(self, vector: Array) -> Array:
        return np.sqrt(np.add.reduceat(vector**2, self.starts))

    def per_column(self, per_group: Array) -> Array:
        return np.repeat(per_group, np.diff(self.starts, append=self.columns.shape[1]))


def group_problem(space: GlmSpace, terms: Sequence[int]) -> GroupProblem:
    """Scale each group so that the loss has unit curvature in it at the base model.

    SCAD and MCP compare coefficients with the level, so without this they would depend on units.
    """
    family, base_fit = space.family, space.base_fit
    weighting = Weighting.at(family, base_fit)
    unit = len(space.base) * family.unit(base_fit.deviance)
    base, _ = orthonormal_basis(weighting.weighted(family.stacked(space.base)))
    weighted = (weighting.weighted(family.stacked(columns)) for columns in space.expand(terms))
    groups = [base, *(extend_basis(base, columns)[0] for columns in weighted)]
    widths = np.array([group.shape[1] for group in groups])
    start = np.zeros(widths.sum())
    start[: widths[0]] = weighting.weighted(base_fit.predictor) @ base / np.sqrt(unit)
    present = widths > 0
    starts, multipliers = (np.cumsum(widths) - widths)[present], np.r_[0.0, np.sqrt(widths[1:])][present]
    columns = weighting.unweighted(np.hstack(groups)) * np.sqrt(unit)
    grouped = list(compress(map(int, terms), present[1:]))
    return GroupProblem(space.family, columns, starts, multipliers, grouped, unit, start)


def solution_path(group: GroupProblem, penalty: str, concavity: float | None = None) -> Iterator[tuple[float, Array]]:
    """(level, coefficients) from the level that excludes every term, down to where solutions stop existing."""
    coefficients, penalized = group.start, group.multipliers > 0
    top = np.max(group.lengths(group.gradient(coefficients)[1])[penalized] / group.multipliers[penalized])
    yield top, coefficients
    for step in range(1, _MAX_LEVELS):
        level = top * _SMALLEST_LEVEL ** (step / (_N_LEVELS - 1))
        # A dominant term sets the top level, and far weaker ones may still be far above the noise.
        is_explored = step >= _N_LEVELS and np.mean(group.lengths(coefficients)[penalized] > 0) >= 0.5
        if is_explored or (solution := _solve(group, penalty, concavity, level, coefficients)) is None:
            return
        coefficients = solution
        yield level, coefficients


def _solve(
    group: GroupProblem, penalty: str, concavity: float | None, level: float, coefficients: Array
) -> Array | None:
    """Accelerated proximal gradient steps, with the penalty linearised at each. None if they diverge."""
    levels, step, momentum, ahead = level * group.multipliers, 1.0, 0, coefficients
    for _ in range(_MAX_ITERATIONS):
        loss, gradient = group.gradient(ahead)
        if not np.isfinite(loss):
            ahead, momentum = coefficients, 0
            continue
        slopes = penalty_slope(penalty, group.lengths(ahead), levels, concavity)
        while True:
            moved = ahead - step * gradient
            shrinkage = 1 - step * slopes / np.maximum(group.lengths(moved), TINY)
            trial = moved * group.per_column(np.maximum(shrinkage, 0.0))
            change = trial - ahead
            bound = loss + gradient @ change + change @ change / (2 * step)
            if group.gradient(trial)[0] <= bound + LOSS_ROUNDING * abs(loss) or step < NEGLIGIBLE:
                break
            step /= 2
        if np.linalg.norm(change) <= _TOLERANCE * level * min(step, 1.0):
            return trial
        momentum = 0 if change @ (trial - coefficients) < 0 else momentum + 1
        ahead = trial + momentum / (momentum + 3) * (trial - coefficients)
        coefficients, step = trial, step * _STEP_GROWTH
    return None


def select_penalized(
    space: GlmSpace,
    screened: Path,
    penalty: str,
    criterion: str,
    concavity: float | None = None,
    *,
    is_final: bool = True,
) -> Path:
    """Choose among the supports on the path by the criterion of their unpenalised refits.

    Judging the shrunken fits instead would make the lasso add noise terms just to lower its level. A choice that
    `is_final` is guarded against saturation; one between two screens only orders the terms.
    """
    group = group_problem(space, screened.selected)
    if not group.terms:
        return replace(screened, supports=[()], chosen=0, columns={}, penalized_predictor=space.base_fit.predictor)
    entered: list[int] = []
    solutions: dict[tuple[int, ...], tuple[float, Array]] = {}
    for level, coefficients in solution_path(group, penalty, concavity):
        lengths = group.lengths(coefficients)[group.multipliers > 0]
        active = [group.terms[position] for position in best_first(lengths) if lengths[position]]
        entered += [term for term in active if term not in entered]
        solutions[tuple(sorted(active, key=entered.index))] = level, coefficients
    supports = sorted(solutions, key=len)
    beyond = space.usual_size if is_final and len(screened.selected) > space.usual_size else None
    chosen, columns = choose(space, [space.refit(support) for support in supports], criterion, beyond)
    columns["lambda"] = np.array([solutions[support][0] for support in supports])
    predictor = group.columns @ solutions[supports[chosen]][1]
    return Path(supports, chosen, screened.scores, columns, screened.history, penalized_predictor=predictor)
