"""Selection for several responses: which forms each method scores by, and which rule ends its path."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from hdinfer._linalg import EXACT_FIT, ROUNDED_FIT, extend_basis, orthonormal_basis, residualize, side_by_side
from hdinfer._messages import warn
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.rows import Rows
from hdinfer.problem import SPARE_ROWS
from hdinfer.scan.linearized import linearize_least_squares
from hdinfer.selection.criteria import first_lowest, least_squares_criteria
from hdinfer.selection.path import Path, Settings, from_size_one, independent_prefix
from hdinfer.selection.stepwise.adaptive import Adaptive
from hdinfer.selection.stepwise.beamforming import beamformer
from hdinfer.selection.stepwise.forms import least_squares_forms
from hdinfer.selection.stepwise.greedy import Marginal, Stepwise
from hdinfer.selection.stepwise.independence import vote
from hdinfer.selection.stepwise.stopping import elbow_stop, permutation_stop
from hdinfer.selection.stepwise.wilks import WilksCriteria

#: The methods that search for each response alone, and how.
_SEPARATELY = {"separate_forward": "forward", "separate_correlation": "mcc"}
#: A path that a test or the votes can end by themselves may use up to this share of the free rows.
_TESTED_SHARE = 0.6


@dataclass(frozen=True)
class LeastSquaresSpace:
    #: Standardised.
    responses: Array
    #: An orthonormal basis of the intercept and the kept terms.
    base: Array
    candidates: Candidates
    rows: Rows
    #: Columns per candidate.
    width: int = 1
    #: If given, BIC and HBIC are these, in place of the pooled ones.
    wilks: WilksCriteria | None = None

    @property
    def room(self) -> int:
        """How many columns can be added with a refit still possible."""
        return len(self.base) - self.base.shape[1] - SPARE_ROWS

    @property
    def is_spent(self) -> bool:
        """Whether there is no candidate, or nothing for one to explain."""
        return not self.candidates.n_usable or bool(np.mean(residualize(self.responses, self.base) ** 2) <= EXACT_FIT)

    def given(self, terms: tuple[int, ...]) -> "LeastSquaresSpace":
        """With some terms in the base."""
        added, _ = extend_basis(self.base, side_by_side(len(self.base), self.candidates.take(terms)))
        return replace(self, base=np.hstack([self.base, added]))

    def criteria(self, order: tuple[int, ...]) -> dict[str, Array]:
        """Criteria of the nested models along `order`."""
        basis, residuals = self.base, residualize(self.responses, self.base)
        rss, n_columns = [np.vdot(residuals, residuals)], [0]
        for columns in (terms := self.candidates.take(order)):
            added, _ = extend_basis(basis, columns)
            basis, residuals = np.hstack([basis, added]), residualize(residuals, added)
            rss.append(np.vdot(residuals, residuals))
            n_columns.append(basis.shape[1] - self.base.shape[1])
        shape = len(basis), self.candidates.n_usable, self.width
        pooled = least_squares_criteria(np.maximum(rss, EXACT_FIT * self.responses.size), np.array(n_columns), *shape)
        return pooled if self.wilks is None else pooled | self.wilks.along(self.responses, self.base, terms)


def select_multivariate(space: LeastSquaresSpace, settings: Settings, rng: np.random.Generator) -> Path:
    if space.is_spent:
        return Path.empty(space.candidates)
    if settings.method in _SEPARATELY:
        return _select_separately(space, settings, rng)
    if settings.method == "mis":
        return _select_by_votes(space, settings, rng)
    if settings.method == "snr+forward":
        return _beamform_then_regress(space, settings, rng)
    stepwise = _stepwise(space, settings)
    limit = _size_limit(space, settings)
    pvalues: Array = np.empty(0)
    if settings.criterion == "permutation":
        chosen, pvalues = permutation_stop(stepwise, space.rows, limit, settings.alpha, settings.n_resamples, rng)
    elif settings.criterion == "bonferroni":
        assert isinstance(stepwise, Adaptive)
        chosen, pvalues = stepwise.grow_while_significant(limit, settings.alpha)
    elif settings.criterion == "elbow":
        chosen = elbow_stop(stepwise, limit, settings.c0)
    else:
        stepwise.grow(limit)
        chosen = len(stepwise.steps)
    steps = stepwise.steps
    path = Path.nested([step.term for step in steps], [step.score for step in steps], stepwise.first_scores)
    if settings.criterion in ("bic", "hbic"):
        path = _at_lowest(space, path, settings.criterion)
        chosen = path.chosen
    path.columns["pvalue"] = from_size_one(pvalues, len(path.supports))
    truncated = settings.criterion is not None and chosen == limit < space.candidates.n_usable
    return replace(path, chosen=chosen, truncated=truncated)


def evidence_after(space: LeastSquaresSpace, settings: Settings, terms: tuple[int, ...]) -> Array:
    """What the elbow rule sees of each candidate once some terms are taken; NaN for one that would add nothing."""
    if settings.method != "marginal":
        space = space.given(terms)
    if space.is_spent:
        return np.full(space.candidates.n_terms, np.nan)
    method = "snr" if settings.method == "snr+forward" else settings.method
    _, evidence = _stepwise(space, replace(settings, method=method)).scores()
    evidence[list(terms)] = np.nan
    return evidence


def _at_lowest(space: LeastSquaresSpace, path: Path, criterion: str) -> Path:
    path = _judged(space, path, criterion)
    while space.wilks is not None and (other := _payers_first(path, criterion)) is not None:
        other = _judged(space, other, criterion)
        if not first_lowest(len(space.base) * np.array([own.columns[criterion][own.chosen] for own in (path, other)])):
            break
        path = other
    if np.isinf(path.columns[criterion][path.chosen + 1 : path.chosen + 2]).any():
        warn(
            f"The criterion stopped at size {path.chosen} for want of rows: one more term would leave too few to "
            "estimate the covariance of the responses. Use criterion='permutation', or fewer responses or kept terms."
        )
    return path


def _judged(space: LeastSquaresSpace, path: Path, criterion: str) -> Path:
    columns = path.columns | space.criteria(path.supports[-1])
    return replace(path, chosen=first_lowest(len(space.base) * columns[criterion]), columns=columns)


def _payers_first(path: Path, criterion: str) -> Path | None:
    """The path with the chosen terms that raised the criterion moved behind the others; None if there are none.

    The search does not rank by the determinant, so noise can come before a true term, and be chosen for its sake.
    """
    rises = np.maximum(np.diff(path.columns[criterion][: path.chosen + 1]), 0.0)
    if not rises.any():
        return None
    steps = np.r_[np.argsort(rises, kind="stable"), path.chosen : len(path.supports) - 1]
    return Path.nested([path.supports[-1][step] for step in steps], path.columns["score"][1:][steps], path.scores)


def _select_by_votes(space: LeastSquaresSpace, settings: Settings, rng: np.random.Generator) -> Path:
    """The union of the responses' own terms. A size or a criterion cuts the ranking by votes, and may go past it."""
    votes, ranking = vote(space.responses, space.base, space.candidates, space.rows, _usual_size(space), rng)
    if settings.size is None and settings.criterion is None:
        ranking = ranking[votes[ranking] > 0]
        limit = _tested_size(space) if settings.max_size is None else settings.max_size
    else:
        limit = _size_limit(space, settings)
    # One term more tells whether the limit cut anything off.
    order = independent_prefix(space.candidates, ranking, space.base, limit + 1, space.room)
    path = Path.nested(order[:limit], votes[order[:limit]], votes)
    if settings.criterion is not None:
        path = _at_lowest(space, path, settings.criterion)
    return replace(path, truncated=settings.size is None and path.chosen == limit < len(order))


def _beamform_then_regress(space: LeastSquaresSpace, settings: Settings, rng: np.random.Generator) -> Path:
    """Beamforming is blind to an effect that all responses share, so forward regression goes on where it stops.

    That needs a test or a criterion to stop it, and a first step that passed: noise then still gets only one chance.
    """
    first = select_multivariate(space, replace(settings, method="snr"), rng)
    room = _size_limit(space, settings) - first.chosen
    if settings.criterion in (None, "elbow") or not first.chosen or room <= 0:
        return first
    is_tested = settings.criterion == "permutation"
    # A criterion judges whole models, so it comes after the two parts are joined.
    stop = replace(settings, max_size=room) if is_tested else replace(settings, criterion=None, size=room)
    second = select_multivariate(space.given(first.selected), replace(stop, method="forward"), rng)
    if not second.chosen:
        return first
    supports = first.supports[: first.chosen] + [first.selected + support for support in second.supports]
    columns = {name: np.r_[first.columns[name][: first.chosen + 1], own[1:]] for name, own in second.columns.items()}
    path = Path(supports, first.chosen + second.chosen, first.scores, columns, truncated=second.truncated)
    if is_tested:
        return path
    path = _at_lowest(space, path, str(settings.criterion))
    return replace(path, truncated=path.chosen == first.chosen + room < space.candidates.n_usable)


def _size_limit(space: LeastSquaresSpace, settings: Settings) -> int:
    if settings.size is not None:
        return settings.size
    if settings.max_size is not None and settings.criterion is not None:
        return settings.max_size
    if settings.criterion in ("permutation", "bonferroni", "elbow"):
        return _tested_size(space)
    # Also the cap for BIC, which would pick the saturated model from a path run to the end.
    return _usual_size(space) if settings.max_size is None else min(_usual_size(space), settings.max_size)


def _tested_size(space: LeastSquaresSpace) -> int:
    return max(1, int(_TESTED_SHARE * space.room / space.width))


def _usual_size(space: LeastSquaresSpace) -> int:
    n_rows = len(space.base)
    return math.ceil(n_rows / math.log(n_rows) / space.width)


def _stepwise(space: LeastSquaresSpace, settings: Settings) -> Stepwise | Adaptive:
    method, candidates = settings.method, space.candidates
    if method == "adaptive":
        return Adaptive(linearize_least_squares(candidates, space.base, space.responses))
    if method in ("snr", "power"):
        return Stepwise(candidates, beamformer(space.responses, settings.threshold).nulling(space.base), method)
    residuals = residualize(space.responses, space.base)
    if method == "mcc":
        return _multiple_correlation(space, residuals)
    forms = least_squares_forms(residuals, space.base)
    if method == "marginal":
        return Marginal(candidates, forms, "forward")
    return Stepwise(candidates, forms, "forward", exact_rss=ROUNDED_FIT * residuals.size)


def _multiple_correlation(space: LeastSquaresSpace, residuals: Array) -> Stepwise:
    """With orthonormal responses, the drop in tr(E'E) is the candidate's R^2 on all responses."""
    whitened, _ = orthonormal_basis(residuals)
    free = len(residuals) - space.base.shape[1]
    if whitened.shape[1] >= free:
        raise ValueError(
            f"method='mcc' needs fewer than {free} responses for {len(residuals)} rows, or every R^2 is 1; "
            f"there are {residuals.shape[1]}. Use method='forward' or MultivariateRandomEffects."
        )
    return Marginal(space.candidates, least_squares_forms(whitened, space.base), "forward")


def _select_separately(space: LeastSquaresSpace, settings: Settings, rng: np.random.Generator) -> Path:
    """Search for each response alone, and merge: all first picks, then all second picks, and so on."""
    n_responses = space.responses.shape[1]
    alone = replace(settings, method=_SEPARATELY[settings.method], alpha=settings.alpha / n_responses)
    scores = np.full(space.candidates.n_terms, np.nan)
    # For each step, the terms that some response takes at it, with their best scores.
    picks: dict[int, dict[int, float]] = defaultdict(dict)
    for response in space.responses.T:
        path = select_multivariate(replace(space, responses=response[:, None]), alone, rng)
        scores = np.fmax(scores, path.scores)
        for step, term in enumerate(path.selected, start=1):
            picks[step][term] = max(path.columns["score"][step], picks[step].get(term, -np.inf))
    entry_scores: dict[int, float] = {}
    for taken in picks.values():
        terms = sorted(taken)
        for place in best_first(np.array([taken[term] for term in terms])):
            entry_scores.setdefault(terms[place], taken[terms[place]])
    limit = next(size for size in (settings.size, settings.max_size, len(entry_scores)) if size is not None)
    ranking = np.array(list(entry_scores), dtype=np.intp)
    order = independent_prefix(space.candidates, ranking, space.base, limit, space.room)
    return Path.nested(order, [entry_scores[term] for term in order], scores)
