"""Sure joint screening (Yang 2018, chapter 3): hard thresholding of groups under a block-diagonal Hessian."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from hdinfer._linalg import extend_basis, inverse_root, row_products
from hdinfer._typing import Array
from hdinfer.selection.forms import project
from hdinfer.selection.glm_problem import GlmProblem
from hdinfer.selection.likelihood import Fit, add_ridge, newton
from hdinfer.selection.path import Path, Settings, best_first, from_size_one, prefixes

#: The thesis's step scale u, boldest first. From u = 1 upwards alone, the search stalls.
_LADDER = 2.0 ** np.arange(-7, 4)
#: Ridge on a coefficient's average level, in rows' worth of information (0.3 for a balanced logistic model).
#: It stops separation from freezing the search.
_RIDGE = 1.2
#: Variation around that level is held ten times as tightly, or noise terms fit single rows with it.
_VARYING_RIDGE = 12.0
_GAUSSIAN_RIDGE = 1e-6
_TOLERANCE = 1e-2
_MAX_ITERATIONS = 50
#: Sizes tried past the best one before a path without `max_size` ends.
_PATIENCE = 6
_SHORTLIST = 40


@dataclass(frozen=True)
class _Model:
    terms: tuple[int, ...]
    #: Each term's standardised columns, and those times the index basis.
    raw: list[Array]
    expanded: list[Array]
    fit: Fit

    def slices(self) -> list[slice]:
        widths = [columns.shape[1] for columns in self.expanded]
        edges = np.cumsum([len(self.fit.coefficients) - sum(widths), *widths])
        return [slice(start, stop) for start, stop in pairwise(edges)]


def select_jointly(problem: GlmProblem, settings: Settings) -> Path:
    search = _Search(problem)
    if settings.size is not None:
        return _fixed_size(search, settings.size)
    assert settings.criterion is not None
    limit = problem.usual_size if settings.max_size is None else settings.max_size
    supports: list[tuple[int, ...]] = [()]
    fits, entry_scores = [problem.base_fit], []
    criteria, chosen = problem.criteria(fits), 0
    while len(fits) <= limit and (settings.max_size is not None or len(fits) <= chosen + _PATIENCE):
        if not search.grow(len(fits)):
            break
        entry_scores.append(search.entry_score)
        search.improve()
        supports.append(search.model.terms)
        fits.append(problem.refit(search.model.terms)[0])
        criteria = problem.criteria(fits)
        chosen = int(np.argmin(criteria[settings.criterion]))
    columns = {"score": from_size_one(entry_scores, len(fits))} | criteria
    truncated = chosen == limit < problem.candidates.n_usable
    return Path(supports, chosen, search.first_scores, columns, search.history, truncated)


def _fixed_size(search: "_Search", size: int) -> Path:
    # Small models first: in a large one, noise terms absorb the signal of a true term that is still outside.
    stage = 0
    while stage < size:
        stage = min(size, stage + 1 if stage < 6 else 2 * stage)
        complete = search.grow(stage)
        search.improve()
        if not complete:
            break
    importance = search.sacrifices() / search.dispersion
    order = np.argsort(-importance, kind="stable")
    supports = prefixes([search.model.terms[position] for position in order])
    columns = {"score": from_size_one(importance[order], len(supports))}
    return Path(supports, len(order), search.first_scores, columns, search.history)


class _Search:
    def __init__(self, problem: GlmProblem) -> None:
        self._problem = problem
        likelihood, base_fit = problem.likelihood, problem.base_fit
        level = likelihood.starting_coefficients(problem.base)
        information = likelihood.evaluate(problem.base @ level)[2].mean()
        self._ridge = information * np.r_[_RIDGE, np.full(problem.width - 1, _VARYING_RIDGE)]
        if likelihood.kind == "gaussian":
            self._ridge = information * np.full(problem.width, _GAUSSIAN_RIDGE)
        self.dispersion = (
            max(base_fit.deviance / len(problem.base), 1e-300) if likelihood.has_free_scale else 1.0
        )
        self._gains: Array | None = None
        self.model = _Model((), [], [], base_fit)
        self.history: list[tuple[int, int, float]] = []
        self.entry_score = np.nan
        self.first_scores = self.gains() / self.dispersion

    def gains(self) -> Array:
        """Each outside candidate's score statistic, g'W^-1 g."""
        if self._gains is None:
            self._gains = self._scan()
        return self._gains

    def sacrifices(self) -> Array:
        """Each member's b'Wb: what dropping it would cost if the others stood still."""
        fit = self.model.fit
        members = zip(self.model.expanded, self.model.slices(), strict=True)
        return np.array(
            [fit.curvature @ (columns @ fit.coefficients[place]) ** 2 for columns, place in members]
        )

    def grow(self, size: int) -> bool:
        """Add the most promising terms; False if there are too few."""
        entrants = self._entrants(size - len(self.model.terms))
        model = self._fit(list(range(len(self.model.terms))), entrants) if entrants else None
        if model is not None:
            self.entry_score = self.gains()[next(iter(entrants))] / self.dispersion
            self._accept(model, 0)
        return len(self.model.terms) == size

    def improve(self) -> None:
        """Swap terms until no step on the ladder lowers the objective."""
        for iteration in range(1, _MAX_ITERATIONS + 1):
            model = self._better_model()
            if model is None:
                return
            self._accept(model, iteration)

    def _better_model(self) -> _Model | None:
        sacrifices = self.sacrifices()
        weakest_first = np.argsort(sacrifices, kind="stable")
        entrants = self._entrants(len(sacrifices))
        gains = self.gains()[list(entrants)]
        # At scale u an outsider's thresholding statistic is gain / u^2, so u only sets how many are swapped.
        beats = np.sort(gains)[::-1] / _LADDER[:, None] ** 2 > sacrifices[weakest_first[: len(gains)]]
        target = self.model.fit.objective - _TOLERANCE * self._unit()
        for count in sorted({*beats.sum(axis=1).tolist(), min(1, len(gains))} - {0}, reverse=True):
            swapped_in = dict(list(entrants.items())[:count])
            model = self._fit(sorted(weakest_first[count:]), swapped_in, target)
            if model is not None and model.fit.objective < target:
                return model
        return None

    def _entrants(self, count: int) -> dict[int, Array]:
        """The best outsiders, with their columns, that repeat neither the model nor each other."""
        problem = self._problem
        span = problem.linear_base
        if self.model.raw:
            span = np.hstack([span, extend_basis(span, np.hstack(self.model.raw))[0]])
        for limit in (count + _SHORTLIST, None):
            ranking = best_first(self.gains(), limit)
            entrants: dict[int, Array] = {}
            basis = span
            for start in range(0, len(ranking), max(count, 1)):
                terms = ranking[start : start + count].tolist()
                raw = problem.candidates.take(terms)
                if not raw:
                    break
                added, used = extend_basis(basis, np.hstack(raw))
                basis = np.hstack([basis, added])
                edges = np.cumsum([0] + [columns.shape[1] for columns in raw[:-1]])
                for term, columns, is_new in zip(
                    terms, raw, np.logical_or.reduceat(used, edges), strict=True
                ):
                    if is_new and len(entrants) < count:
                        entrants[term] = columns
                if len(entrants) == count:
                    return entrants
        return entrants

    def _fit(self, staying: list[int], entrants: dict[int, Array], target: float = np.inf) -> _Model | None:
        problem, model = self._problem, self.model
        raw = [model.raw[position] for position in staying] + list(entrants.values())
        if sum(columns.shape[1] for columns in raw) > problem.room:
            return None
        expanded = [model.expanded[position] for position in staying]
        expanded += [row_products(columns, problem.basis) for columns in entrants.values()]
        columns = np.hstack([problem.base, *expanded])
        n_base, slices = problem.base.shape[1], model.slices()
        start = np.zeros(columns.shape[1])
        known = np.concatenate(
            [model.fit.coefficients[:n_base], *(model.fit.coefficients[slices[i]] for i in staying)]
        )
        start[: len(known)] = known
        if problem.likelihood.kind == "other" and not np.isfinite(
            problem.likelihood.evaluate(columns @ start)[0]
        ):
            start = np.r_[problem.base_fit.coefficients, np.zeros(len(start) - n_base)]
        fit = newton(problem.likelihood, columns, start, self._ridges(len(start)), _TOLERANCE, target)
        return _Model((*(model.terms[position] for position in staying), *entrants), raw, expanded, fit)

    def _accept(self, model: _Model, iteration: int) -> None:
        self.model, self._gains = model, None
        self.history.append((len(model.terms), iteration, model.fit.objective))

    def _scan(self) -> Array:
        problem, fit = self._problem, self.model.fit
        directions = (problem.basis * fit.score[:, None]).T
        rows, columns = np.triu_indices(problem.width)
        weights = (problem.basis[:, rows] * problem.basis[:, columns] * fit.curvature[:, None]).T
        gains, n_columns = problem.candidates.scan(partial(_block_gains, directions, weights, self._ridge))
        gains[~problem.candidates.usable] = np.nan
        gains[list(self.model.terms)] = np.nan
        # A factor would otherwise beat single columns by chance alone.
        wide = n_columns > problem.width
        chance = self._unit() * problem.width
        gains[wide] = chance + (gains - self._unit() * n_columns)[wide] * np.sqrt(
            problem.width / n_columns[wide]
        )
        if self.model.terms:
            singles = problem.candidates.singles
            shortlist = best_first(gains[singles], _SHORTLIST)
            gains[singles[shortlist]] = self._conditional_gains(problem.candidates.take_singles(shortlist))
        return gains

    def _conditional_gains(self, block: Array) -> Array:
        """The gains with the model's own columns projected out of W.

        A block-diagonal W understates any term that the model's terms partly predict, which is just the
        kind that joint screening is meant to find. The exact form is affordable for a shortlist.
        """
        problem, fit = self._problem, self.model.fit
        root = np.sqrt(fit.curvature)[:, None]
        inside = np.hstack([problem.base, *self.model.expanded]) * root
        outside = block * (problem.basis * root)[:, :, None]
        information = inside.T @ inside
        add_ridge(information, self._ridges(len(information)))
        overlap = project(inside.T, outside)
        solved = (np.linalg.inv(information) @ overlap.reshape(len(overlap), -1)).reshape(overlap.shape)
        hessian = np.einsum("nib,njb->ijb", outside, outside) - np.einsum("kib,kjb->ijb", overlap, solved)
        return _quadratic_gain(
            hessian, project((problem.basis * fit.score[:, None]).T, block)[:, 0], self._ridge
        )

    def _ridges(self, n_columns: int) -> Array:
        n_base = self._problem.base.shape[1]
        return np.r_[np.zeros(n_base), np.resize(self._ridge, n_columns - n_base)]

    def _unit(self) -> float:
        """What one column of noise is expected to take off the objective."""
        likelihood = self._problem.likelihood
        return self.model.fit.deviance / len(likelihood.response) if likelihood.has_free_scale else 1.0


def _block_gains(directions: Array, weights: Array, ridge: Array, block: Array) -> Array:
    """g'W^-1 g and the number of columns of every term, from two matrix products."""
    (_, n_own, n_terms), width = block.shape, len(directions)
    gradient = project(directions, block).swapaxes(0, 1).reshape(n_own * width, n_terms)
    hessian = np.empty((n_own, width, n_own, width, n_terms))
    rows, columns = np.triu_indices(width)
    for i, j in zip(*np.triu_indices(n_own), strict=True):
        hessian[i, rows, j, columns] = hessian[i, columns, j, rows] = weights @ (block[:, i] * block[:, j])
    hessian = hessian.reshape(len(gradient), len(gradient), n_terms)
    n_columns = (np.einsum("iib->ib", hessian) > 0).sum(axis=0)
    return np.array([_quadratic_gain(hessian, gradient, ridge), n_columns])


def _quadratic_gain(hessian: Array, gradient: Array, ridge: Array) -> Array:
    diagonal = np.einsum("iib->ib", hessian)
    diagonal += np.resize(ridge, len(diagonal))[:, None]
    whitened = np.einsum("ijb,jb->ib", inverse_root(hessian, ridge.min() / 2)[0], gradient)
    return np.einsum("ib,ib->b", whitened, whitened)
