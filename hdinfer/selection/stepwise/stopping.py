"""Rules that end a stepwise path: a permutation test of each step, and the papers' elbow rule."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from hdinfer._ties import TIE
from hdinfer._typing import Array
from hdinfer.design.rows import Rows
from hdinfer.selection.stepwise.adaptive import Adaptive
from hdinfer.selection.stepwise.greedy import Stepwise

#: A path that grows on demand.
Growing: TypeAlias = Stepwise | Adaptive

#: By default, this many permutations at or above the observed value make a step fail.
_FAILING_COUNT = 10
#: Shares of the permutations after which clear outcomes are settled.
_STAGES = (0.1, 0.3, 0.6, 1.0)
#: Steps that the first permutations are tried on. The number doubles until one of them looks like failing.
_FIRST_HORIZON = 6
#: An elbow needs the best score before it, and two after it to give a spread.
_FEWEST_SCORES = 4


def permutation_stop(
    path: Growing, rows: Rows, max_size: int, alpha: float, n_resamples: int | None, rng: np.random.Generator
) -> tuple[int, Array]:
    """How many steps pass, and the p-values up to the first that does not.

    A step passes if its evidence beats the best of all candidates under permutation of the rows. Resampling
    ends for a step once it must fail; and, unless `n_resamples` is given, once none of the first 30% of the
    permutations has matched it. At alpha = 0.05 that shortcut adds under 0.0005 to the level.
    """
    total = n_resamples or math.ceil(_FAILING_COUNT / alpha) - 1
    tolerated = math.floor(alpha * (total + 1) + TIE) - 1
    if tolerated < 0:
        raise ValueError(f"n_resamples={total} cannot reach alpha={alpha}; use at least {math.ceil(1 / alpha) - 1}.")
    ends = [max(1, int(share * total)) for share in _STAGES]
    pilot = rows.permutations(rng, ends[0])
    counts = _pilot_counts(path, pilot, max_size, min(tolerated, len(pilot) // 2))
    resamples, drawn = np.full(len(counts), len(pilot)), [pilot]
    while True:
        n_passing = int(np.argmax(np.r_[counts > tolerated, True]))
        settled = (resamples == total) | ((counts == 0) & (resamples >= ends[1]) & (n_resamples is None))
        open_steps = np.flatnonzero(~settled[:n_passing])
        if open_steps.size:
            done = resamples[open_steps].min()
            stage = next(i for i, end in enumerate(ends) if end > done)
            while len(drawn) <= stage:
                drawn.append(rows.permutations(rng, ends[len(drawn)] - ends[len(drawn) - 1]))
            steps = open_steps[resamples[open_steps] == done]
            counts[steps] += path.matches(steps, drawn[stage])
            resamples[steps] = ends[stage]
        elif n_passing == len(counts) < max_size and path.grow(n_passing + 1):
            counts = np.r_[counts, path.matches(np.array([n_passing]), pilot)]
            resamples = np.r_[resamples, len(pilot)]
        else:
            return n_passing, ((1 + counts) / (1 + resamples))[: n_passing + 1]


def _pilot_counts(path: Growing, pilot: Array, max_size: int, most_matches: int) -> Array:
    """One permutation serves all steps, so a few first find out, cheaply, how many steps are worth testing."""
    counts, horizon = np.zeros(0, dtype=int), _FIRST_HORIZON
    while True:
        complete = path.grow(min(horizon, max_size))
        counts = np.r_[counts, path.matches(np.arange(len(counts), len(path.steps)), pilot)]
        if not complete or horizon >= max_size or (counts > most_matches).any():
            return counts
        horizon *= 2


class Scree(NamedTuple):
    """The scores of one step from the best down, as the elbow rule sees them."""

    scores: Array
    #: The place of the score that lies farthest from the line between the first and the last.
    elbow: int
    #: What the best score must exceed; infinite if too few lie below the elbow to tell.
    threshold: float

    @classmethod
    def of(cls, scores: Array, c0: float) -> "Scree":
        scree = np.sort(scores[np.isfinite(scores)])[::-1]
        if len(scree) < _FEWEST_SCORES:
            return cls(scree, 0, np.inf)
        # The distance to the chord is proportional to the vertical gap.
        elbow = int(np.abs(scree - np.linspace(scree[0], scree[-1], len(scree))).argmax())
        lower = scree[elbow + 1 :]
        return cls(scree, elbow, lower.mean() + c0 * lower.std(ddof=1) if len(lower) > 1 else np.inf)

    @property
    def stands_out(self) -> bool:
        return bool((self.scores[:1] > self.threshold).any())


def elbow_stop(path: Growing, max_size: int, c0: float) -> int:
    """Grow the path while the best score lies over `c0` standard deviations above those below the elbow."""
    while len(path.steps) < max_size and Scree.of(path.scores()[1], c0).stands_out and path.grow(len(path.steps) + 1):
        pass
    return len(path.steps)
