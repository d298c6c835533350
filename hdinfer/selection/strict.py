"""The strict criterion: each term must gain what the best of all the candidates gains from noise 5% of the time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from hdinfer._deferred import Block
from hdinfer._linalg import TINY, project
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import ROUGH_ERROR
from hdinfer.families.comparison import Refitted, cautious_misfits
from hdinfer.selection.criteria import first_lowest, on_equal_degrees
from hdinfer.selection.glm_space import GlmSpace
from hdinfer.selection.long_paths import competing

_LEVEL = 0.05
#: Few, since each costs a product with all candidates. With the data they make 100, so the level is exact.
_PERMUTATIONS = 99
#: The critical value is this one of the permutations' largest statistics, counted from the top.
_CRITICAL_RANK = round(_LEVEL * (_PERMUTATIONS + 1))
#: How many candidates give each model a first, exact floor under its critical value.
_LEADERS = 20
#: These ignore the search on purpose, so no test of it overrules them.
_CLASSICAL = ("aic", "bic")


def criteria_of(
    space: GlmSpace, models: Sequence[Refitted], criterion: str | None, competes: Array | bool = True
) -> dict[str, Array]:
    """The usual criteria of the models along a path, and the strict one if it is wanted."""
    columns = space.criteria(models, competes)
    if criterion == "strict":
        columns["strict"] = cautious_misfits(models) + [_price(space, model.terms) for model in models]
    return columns


def choose(
    space: GlmSpace, models: Sequence[Refitted], criterion: str, beyond: int | None = None
) -> tuple[int, dict[str, Array]]:
    """The position of the best model, and the criteria of all. `beyond` is the usual size, if it was exceeded."""
    competes = True if beyond is None or criterion in _CLASSICAL else competing(space, models, beyond, _LEVEL)
    columns = criteria_of(space, models, criterion, competes)
    chosen = first_lowest(np.where(competes, columns[criterion], np.inf))
    if criterion == "strict" and space.family.estimates_scale and chosen:
        surcharges = np.zeros(len(models))
        n_added = np.diff([len(model.terms) for model in models[: chosen + 1]])
        surcharges[1 : chosen + 1] = n_added * _surcharges(space, models[:chosen])
        columns[criterion] += np.cumsum(surcharges)
    return first_lowest(np.where(competes, columns[criterion], np.inf)), columns


def _price(space: GlmSpace, terms: Sequence[int]) -> float:
    candidates = space.candidates
    if candidates.n_columns == 1:
        widths = np.sort([candidates.width(term) for term in terms]).astype(int)
    else:  # A candidate with few values fills only some of its spline's columns.
        widths = np.sort([columns.any(axis=0).sum() for columns in candidates.take(terms)]).astype(int)
    return float(_normal_prices(space, widths, np.cumsum(widths), np.arange(len(terms))).sum())


def _normal_prices(space: GlmSpace, widths: Array | int, n_columns: Array, n_earlier: Array) -> Array:
    """The F test's critical value at Bonferroni's level, as a likelihood ratio.

    The chi-squared limit would be too low for every family when rows are few.
    """
    n_rows, n_base, count = space.family.n_informative, space.base.shape[1], space.family.n_predictors
    level = _LEVEL / (space.candidates.n_usable - n_earlier)
    # With several predictors this is Wilks' test, exactly so for a term of one column.
    df = np.maximum(n_rows - n_base - n_columns - (count - 1) * (widths + 1) / 2, 1)
    unexplained = special.betaincinv(df / 2, count * widths / 2, level)
    return -n_rows * np.log(np.maximum(unexplained, TINY))


def _surcharges(space: GlmSpace, models: Sequence[Refitted]) -> Array:
    """What a term that is added to each model must pay beyond normal theory, judged by permuting its residuals.

    A family that estimates its dispersion also fits data with outliers, and one that falls on the carrier of a rare
    column is no evidence.
    """
    n_rows, n_base = space.base.shape
    residuals = np.array([model.fit.score / np.sqrt(model.fit.information.diagonal + TINY) for model in models])
    residuals -= residuals.mean(axis=1, keepdims=True)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), TINY)
    shuffled = residuals.take(space.family.sample.rows.permutations(space.rng, _PERMUTATIONS), axis=1)
    share = _critical_statistics(space.candidates, shuffled) / n_rows
    # The permuted residuals were not adjusted for the model, so they are set against a price that is not either.
    normal = _normal_prices(space, 1, np.array(2 - n_base), np.array([len(model.terms) for model in models]))
    return np.maximum(-n_rows * np.log(np.maximum(1 - share, TINY)) - normal, 0.0)


def _critical_statistics(candidates: Candidates, shuffled: Array) -> Array:
    """For each model's permuted residuals, the n R^2 that the best candidate exceeds at the level.

    A rough pass bounds each candidate's statistics. Only those that could reach the critical value are scored exactly.
    """

    def among(terms: Array) -> Array:
        largest = candidates.only(terms).candidates.fold(partial(_largest_statistics, shuffled), np.maximum)
        return np.sort(largest, axis=1)[:, -_CRITICAL_RANK]

    if candidates.n_columns > 1 or len(candidates.singles) <= 2 * _LEADERS * len(shuffled):
        return among(np.arange(candidates.n_terms))
    bounds = candidates.rough().deferred().scan(partial(_bound_on_statistics, shuffled.astype(np.float32)))
    singles = bounds[:, candidates.singles]
    leaders = candidates.singles[np.unique([best_first(own, _LEADERS) for own in singles])]
    floors = among(leaders)
    rivals = np.flatnonzero((bounds >= floors[:, None]).any(axis=0))
    return floors if np.isin(rivals, leaders).all() else among(rivals)


def _bound_on_statistics(residuals: Array, block: Block) -> Array:
    """At least each term's largest statistic for each model, from a rough block."""
    if block.shape[1] > 1:
        return np.full((len(residuals), block.shape[2]), np.inf)
    products = project(residuals, block)[:, :, 0]
    return (np.abs(products, out=products).max(axis=1) + ROUGH_ERROR * np.sqrt(len(block))) ** 2


def _largest_statistics(residuals: Array, block: Array) -> Array:
    """The largest n R^2 of any term in the block, for each vector of residuals of length one."""
    products = project(residuals, block)
    if block.shape[1] == 1:
        return np.maximum(products.max(axis=(-2, -1)), -products.min(axis=(-2, -1))) ** 2
    statistics = np.sum(products**2, axis=-2)
    rank = np.broadcast_to(block.any(axis=0).sum(axis=0), statistics.shape)
    return np.nan_to_num(on_equal_degrees(statistics, rank)).max(axis=-1)
