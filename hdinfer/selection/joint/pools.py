"""Three ways to find a model's best outsiders. They give the same answer, and differ in what a pass costs."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hdinfer._deferred import Block
from hdinfer._linalg import TINY, project
from hdinfer._sizes import BATCH_VALUES
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates, WorkingSet
from hdinfer.scan.working_set import widened, working_size
from hdinfer.selection.joint.gains import DOUBTFUL, Probe
from hdinfer.selection.joint.submodel import SHORTLIST, Submodel

#: A rough gain counts as reaching a cutoff from this share of it. That allows many times its rounding error.
_MARGIN = 0.97
#: Rough passes pay only if they leave out most of the candidates.
_FEWEST_SCREENED, _SCREENED_PER_LEADER = 1000, 5
#: Values per rough block: wide, since each model's gains take many small operations.
_ROUGH_ELEMENTS = 2**19
#: A working set foresees a path of up to this many terms. If it has failed so often, every model gets its own pass.
_MAX_FORESEEN_SIZE, _MAX_ROUNDS = 24, 4


class Leaders(NamedTuple):
    """Terms with their exact gains, among which are the `depth` best of all."""

    working: WorkingSet
    gains: Array
    depth: float


class Pool:
    """Scores every candidate exactly."""

    def __init__(self, working: WorkingSet) -> None:
        self._working = working
        self._roots: list[tuple[Array, Array]] | None = None

    def leaders(self, model: Submodel, depth: int) -> Leaders:
        statistics = self._scan(model, model.probe, self._working.candidates)
        return Leaders(self._working, model.gains(self._working, statistics), np.inf)

    def confirm(self) -> bool:
        """Whether all the leaders so far were those of all the candidates. If not, the search must start again."""
        return True

    def _scan(self, model: Submodel, probe: Probe, candidates: Candidates) -> Array:
        width = candidates.n_columns * len(probe.ridge)
        if not (model.has_fixed_weights and candidates.n_terms * width**2 <= BATCH_VALUES):
            return candidates.scan(probe.gains)
        if self._roots is None:  # For least squares, W never changes.
            self._roots = candidates.scan_by_width(probe.roots)
        result, products = np.empty((3, candidates.n_terms)), candidates.scan_by_width(probe.products)
        for (terms, roots), (_, part) in zip(self._roots, products, strict=True):
            result[:, terms if len(products) > 1 else slice(None)] = probe.gains_from(roots, part)
        return result


class Screened(Pool):
    """Scores every candidate in single precision, and then exactly if it might lead."""

    def __init__(self, working: WorkingSet) -> None:
        super().__init__(working)
        self._rough = working.candidates.rough(_rough_width(working.candidates))
        #: The last model, and the share of each candidate that it leaves.
        self._last: tuple[Submodel, Array] | None = None

    def leaders(self, model: Submodel, depth: int) -> Leaders:
        return self._screen(model, depth)[0]

    def _screen(self, model: Submodel, depth: int) -> tuple[Leaders, Array]:
        """The leaders, and the gain and the promise below which no term can be one."""
        change = None if self._last is None else model.probe_since(self._last[0])
        with np.errstate(all="ignore"):
            statistics = self._scan(model, (change or model.probe).rough, self._rough)
            if change is not None and self._last is not None:
                statistics[2] += self._last[1] - 1
            rough, self._last = _gain_and_promise(statistics), (model, statistics[2])
        if len(self._rough.singles) < self._rough.n_terms:
            rough[:, np.delete(np.arange(self._rough.n_terms), self._rough.singles)] = np.inf
        rough[:, self._working.places_of(model.terms)] = -np.inf
        trusted = np.where(np.isfinite(rough), rough, 0.0)
        cutoffs = np.array([_largest(trusted[0], depth), _largest(trusted[1], SHORTLIST)])
        terms, few = self._working.candidates.only(np.flatnonzero((rough >= _MARGIN * cutoffs[:, None]).any(axis=0)))
        working = WorkingSet(self._working.terms[terms], few)
        return Leaders(working, model.gains(working, few.scan(model.probe.gains)), depth), cutoffs


@dataclass(frozen=True)
class _Claim:
    """That no term outside the working set reaches either cutoff, for one model."""

    probe: Probe
    cutoffs: Array


class Rehearsed(Screened):
    """Searches a working set in memory, and then checks every model that it met in one pass over all."""

    def __init__(self, candidates: Candidates, first_gains: Array) -> None:
        self._all, self._n_rounds = candidates, 0
        self._confirmed: set[object] = set()
        self._claims: dict[object, _Claim] = {}
        groups = np.delete(np.arange(candidates.n_terms), candidates.singles)
        super().__init__(candidates.only(widened(groups, first_gains, working_size(candidates))))

    def leaders(self, model: Submodel, depth: int) -> Leaders:
        leaders, cutoffs = self._screen(model, depth)
        # The set only grows, so a model that has been confirmed stays so.
        if (key := (model.terms, model.fit.objective, depth)) not in self._confirmed:
            self._claims[key] = _Claim(model.probe.rough, cutoffs)
        return leaders

    def confirm(self) -> bool:
        if not self._claims or self._working.candidates is self._all:
            return True
        claims, held = list(self._claims.values()), self._working.terms
        job = partial(_nearness, claims, np.vstack([claim.probe.directions for claim in claims]))
        rough, is_even = self._all.rough(), all(claim.probe.curvature.is_even for claim in claims)
        nearness = (rough.deferred() if is_even else rough).scan(job, _rough_width(self._all))
        nearness[held] = 0.0
        if not (n_missed := int(np.sum(nearness >= _MARGIN))):
            return True
        # The near misses come too, since the search will now meet models that are a little different.
        self._n_rounds += 1
        count = max(n_missed, working_size(self._all) // 2) if self._n_rounds < _MAX_ROUNDS else len(nearness)
        self._confirmed.update(self._claims)
        self._claims = {}
        super().__init__(self._all.only(widened(held, np.minimum(nearness, 1 / TINY), count)))
        return False


def choose_pool(model: Submodel, first_gains: Array, size: int | None) -> Pool:
    """The cheapest pool for a search that starts at `model`, and ends at `size` terms if that is known."""
    candidates = model.space.candidates
    everything = np.arange(candidates.n_terms)
    is_plain = candidates.n_columns == 1 and not model.fit.information.couples_rows
    if not is_plain or len(candidates.singles) < max(_FEWEST_SCREENED, _SCREENED_PER_LEADER * (size or 0)):
        return Pool(WorkingSet(everything, candidates.cached()))
    if candidates.fits_in_memory or not working_size(candidates) or (size or 0) > _MAX_FORESEEN_SIZE:
        return Screened(WorkingSet(everything, candidates))
    return Rehearsed(candidates, first_gains)


def _rough_width(candidates: Candidates) -> int:
    return 1 + _ROUGH_ELEMENTS // candidates.n_rows


def _largest(values: Array, rank: int) -> float:
    return float(np.partition(values, -rank)[-rank]) if rank <= len(values) else 0.0


def _gain_and_promise(statistics: Array) -> Array:
    """Each term's gain, and that over the share of it that the model leaves. Both are infinite if in doubt."""
    gains, n_columns, novelty = statistics
    both = np.array([gains, gains / np.maximum(novelty, DOUBTFUL)])
    both[:, np.flatnonzero(np.isnan(both[1]) | ((novelty < DOUBTFUL) & (n_columns > 0)))] = np.inf
    return both


def _nearness(claims: list[_Claim], directions: Array, block: Block) -> Array:
    """The largest share of a cutoff that each term of a rough block reaches."""
    nearness, start, weights, roots = np.zeros(block.shape[2]), 0, np.empty(0), np.empty(0)
    if block.shape[1] > 1:
        return nearness  # Terms of several columns are always in the working set.
    products = project(directions, block)
    with np.errstate(all="ignore"):
        for claim in claims:
            probe, stop = claim.probe, start + len(claim.probe.directions)
            if not np.array_equal(weights, probe.curvature.weights):
                weights, roots = probe.curvature.weights, probe.roots(block)
            both = _gain_and_promise(probe.gains_from(roots, probe.condensed(products[start:stop])))
            nearness, start = np.fmax(nearness, np.fmax(*(both / claim.cutoffs[:, None]))), stop
    return nearness
