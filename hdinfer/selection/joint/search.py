"""Sure joint screening (Yang 2018, chapter 3): hard thresholding of groups, warm-started along the sizes."""

from dataclasses import replace

import numpy as np

from hdinfer._linalg import extend_basis
from hdinfer._ties import best_first
from hdinfer.design.candidates import WorkingSet
from hdinfer.families.comparison import Refitted
from hdinfer.selection.criteria import first_lowest
from hdinfer.selection.glm_space import GlmSpace
from hdinfer.selection.joint.pools import Leaders, Pool, choose_pool
from hdinfer.selection.joint.submodel import SHORTLIST, Entrant, Submodel
from hdinfer.selection.path import Path, Settings, from_size_one
from hdinfer.selection.strict import choose, criteria_of

#: The thesis's step scale u, boldest first. From u = 1 upwards alone, the search stalls.
_LADDER = np.array([0.5, 1.0, 2.0, 4.0, 8.0])
#: Swaps at one size. Each lowers the objective, so this only bounds the time.
_MAX_ITERATIONS = 50
#: Swapping more than this share of a model only trades its noise terms for others, and hardly ever succeeds.
_MOST_SWAPPED = 0.25
#: Sizes tried past the best one before a path without `max_size` ends.
_PATIENCE = 6
#: On the way to a fixed size, terms enter one at a time up to here, and then in doubling batches.
_SINGLE_STEPS = 6


def select_jointly(space: GlmSpace, settings: Settings) -> Path:
    empty, everything = Submodel.empty(space), WorkingSet(np.arange(space.candidates.n_terms), space.candidates)
    statistics = empty.probe.curvature.cheapest(space.candidates).scan(empty.probe.gains)
    first = Leaders(everything, empty.gains(everything, statistics), np.inf)
    pool = choose_pool(empty, first.gains, settings.size)
    if settings.size is not None:
        while True:
            path = _fixed_size(_Search(empty, first, pool), settings.size)
            if pool.confirm():
                return path
    assert settings.criterion is not None
    limit = space.usual_size if settings.max_size is None else settings.max_size
    while True:
        search = _Search(empty, first, pool)
        fits, entry_scores = _sizes(search, settings.criterion, limit, is_patient=settings.max_size is not None)
        if pool.confirm():
            break
    beyond = space.usual_size if limit > space.usual_size else None
    chosen, criteria = choose(space, fits, settings.criterion, beyond)
    columns = {"score": from_size_one(entry_scores, len(fits))} | criteria
    truncated = chosen == limit < space.candidates.n_usable
    return Path([fit.terms for fit in fits], chosen, search.first_scores, columns, search.history, truncated)


def _sizes(search: "_Search", criterion: str, limit: int, is_patient: bool) -> tuple[list[Refitted], list[float]]:
    """The best model of each size, refitted, and the score with which each size's new term entered."""
    space = search.model.space
    fits, entry_scores, chosen = [space.refit(())], [], 0
    while len(fits) <= limit and (is_patient or len(fits) <= chosen + _PATIENCE) and search.grow(len(fits)):
        entry_scores.append(search.entry_score)
        search.improve()
        fits.append(space.refit(search.model.terms, search.model.fit.predictor))
        if not is_patient and len(fits) > chosen + _PATIENCE:
            chosen = first_lowest(criteria_of(space, fits, criterion)[criterion])
    return fits, entry_scores


def _fixed_size(search: "_Search", size: int) -> Path:
    # Small models first: in a large one, noise terms absorb the signal of a true term that is still outside.
    stage = 0
    while stage < size:
        stage = min(size, stage + 1 if stage < _SINGLE_STEPS else 2 * stage)
        if not search.grow(stage):
            break
    search.improve()
    importance = search.model.sacrifices / search.dispersion
    order = best_first(importance)
    terms = [search.model.terms[position] for position in order]
    return replace(Path.nested(terms, importance[order], search.first_scores), history=search.history)


class _Search:
    def __init__(self, empty: Submodel, first: Leaders, pool: Pool) -> None:
        self.model, self._pool = empty, pool
        self._leaders: Leaders | None = first
        self.dispersion = empty.unit
        self.first_scores = first.gains / self.dispersion
        self.history: list[tuple[int, int, float]] = []
        self.entry_score = np.nan

    def grow(self, size: int) -> bool:
        """Add the most promising terms; False if there are too few."""
        entrants = self._entrants(size - len(self.model.terms))
        model = self.model.exchange([], entrants) if entrants else None
        if model is not None:
            self.entry_score = entrants[0].gain / self.dispersion
            self._accept(model.retuned(), 0)
        return len(self.model.terms) == size

    def improve(self) -> None:
        """Swap terms until no step on the ladder lowers the objective."""
        for iteration in range(1, _MAX_ITERATIONS + 1):
            model = self._better_model() if self.model.terms else None
            if model is None:
                return
            self._accept(model, iteration)

    def _better_model(self) -> Submodel | None:
        model = self.model
        weakest = best_first(-model.sacrifices)
        gains = self._leading(len(weakest)).gains
        gains = gains[best_first(gains, len(weakest))]
        # At scale u an outsider's thresholding statistic is gain / u^2, so u only sets how many are swapped.
        counts = np.sum(gains / _LADDER[:, None] ** 2 > model.sacrifices[weakest[: len(gains)]], axis=1)
        counts = np.minimum(counts, 1 + int(_MOST_SWAPPED * len(weakest)))
        entrants = self._entrants(max(1, counts.max()))
        for count in sorted(set(np.minimum(counts, len(entrants))) - {0, 1}, reverse=True):
            trial = model.exchange(weakest[:count], entrants[:count], beat=model)
            if trial is not None:
                return trial
        # The last rung is one swap, in which the entrant comes first: it may make a strong member redundant.
        larger = model.exchange([], entrants[:1]) if entrants else None
        if larger is None or (leaving := int(best_first(-larger.sacrifices)[0])) == len(model.terms):
            return None
        return larger.exchange([leaving], [], beat=model)

    def _entrants(self, count: int) -> list[Entrant]:
        """The best outsiders that repeat neither the model nor each other."""
        basis, n_seen = self.model.span, 0
        entrants: list[Entrant] = []
        while len(entrants) < count:
            (terms, candidates), gains, _ = self._leading(depth := n_seen + count - len(entrants))
            if not len(places := best_first(gains, depth)[n_seen:]):
                break
            raw, terms, gains = candidates.take(places), terms[places], gains[places]
            added, used = extend_basis(basis, np.hstack(raw))
            is_new = np.logical_or.reduceat(used, np.cumsum([0, *(columns.shape[1] for columns in raw[:-1])]))
            entrants += [Entrant(int(terms[i]), raw[i], gains[i]) for i in np.flatnonzero(is_new)]
            basis, n_seen = np.hstack([basis, added]), n_seen + len(terms)
        return entrants

    def _leading(self, count: int) -> Leaders:
        if self._leaders is None:
            self._leaders = self._pool.leaders(self.model, max(count, len(self.model.terms), SHORTLIST))
        elif count > self._leaders.depth:
            self._leaders = self._pool.leaders(self.model, 2 * count)
        return self._leaders

    def _accept(self, model: Submodel, iteration: int) -> None:
        self.model, self._leaders = model, None
        self.history.append((len(model.terms), iteration, model.fit.objective))
