"""Marginal screeners for generalized models (Yang 2018, section 2.2): SIS, NIS, CC-SIS and their variants."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hdinfer._linalg import COLLINEAR, extend_basis, orthonormal_basis, residualize, side_by_side
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.families.local_fits import local_fits
from hdinfer.selection.criteria import on_equal_degrees
from hdinfer.selection.glm_space import GlmSpace
from hdinfer.selection.path import Path, Settings, independent_prefix, screening_size
from hdinfer.selection.strict import choose

#: With more rows, correlations are averaged over this many quantiles of the index, which spares an n x n kernel.
_MAX_KERNEL_POINTS = 500
#: The survivors of an iterated screen can cycle, so its rounds are limited.
_ISIS_ROUNDS = 5
_BY_CORRELATION, _ITERATED = ("ccsis", "iccsis"), ("isis", "inis", "iccsis")


def select_marginally(space: GlmSpace, settings: Settings, prune: Callable[..., Path]) -> Path:
    """`prune` is the penalised search that the iterated methods run between their screens."""
    screen, usual = _deviance_drops, space.usual_size
    if settings.method in _BY_CORRELATION:
        # A kernel estimate rests on about n^(4/5) rows.
        screen, usual = _conditional_correlations, min(screening_size(len(space.base) ** 0.8), space.room)
    size, scores = _size(settings, usual), screen(space, ())
    if settings.method in _ITERATED:
        return _path(space, settings, _iterate(space, scores, size, screen, prune), scores, usual)
    return _path(space, settings, _top(space, scores, (), size), scores, usual)


def select_on_halves(space: GlmSpace, settings: Settings, halves: Sequence[GlmSpace]) -> Path:
    """The terms that SIS keeps on both halves of the rows, each keeping as many as it takes to share enough."""
    drops = np.array([_deviance_drops(half, ()) for half in halves])
    ranks, scores = np.full(drops.shape, np.inf), drops.min(axis=0)
    for own, places in zip(ranks, map(best_first, drops), strict=True):
        own[places] = np.arange(len(places))
    worse, ranked = ranks.max(axis=0), best_first(scores)
    ranked = ranked[np.argsort(worse[ranked], kind="stable")]
    size = _size(settings, space.usual_size)
    order = independent_prefix(space.candidates, ranked, space.linear_base, size, space.room)
    return _path(space, settings, order, scores, space.usual_size)


def _size(settings: Settings, usual: int) -> int:
    size = next(size for size in (settings.size, settings.max_size, usual) if size is not None)
    return min(size, usual) if settings.criterion is None and settings.size is None else size


def _path(space: GlmSpace, settings: Settings, order: list[int], scores: Array, usual: int) -> Path:
    path = Path.nested(order, scores[order], scores)
    if settings.criterion is None:
        return path
    models = [space.refit(support) for support in path.supports]
    chosen, criteria = choose(space, models, settings.criterion, usual if len(order) > usual else None)
    return replace(path, chosen=chosen, columns=path.columns | criteria)


def _top(space: GlmSpace, scores: Array, given: Sequence[int], count: int) -> list[int]:
    added, _ = extend_basis(space.linear_base, side_by_side(len(space.base), space.candidates.take(given)))
    basis, room = np.hstack([space.linear_base, added]), space.room - added.shape[1]
    return independent_prefix(space.candidates, best_first(scores), basis, count, room)


def _deviance_drops(space: GlmSpace, given: Sequence[int]) -> Array:
    """What each candidate alone takes off the deviance of the model with the `given` terms."""
    space = space.tuned_to(given)
    model = space.refit(given)
    drops, _, rank = space.candidates.scan(
        partial(local_fits, space.family, model.columns, model.fit, index_basis=space.basis)
    )
    return on_equal_degrees(drops / space.family.unit(model.fit.deviance), rank, space.n_effects)


def _iterate(
    space: GlmSpace, scores: Array, size: int, screen: Callable[..., Array], prune: Callable[..., Path]
) -> list[int]:
    """Screen, prune with SCAD, screen again given the survivors, and repeat until they settle."""
    survivors: list[int] = []
    # The first screen leaves a third of the places to terms that only show given others.
    screened = _top(space, scores, (), min(size, max(1, 2 * size // 3)))
    for _ in range(_ISIS_ROUNDS):
        pruned = prune(space, Path([tuple(screened)], 0, scores), "scad", "ebic", is_final=False).selected
        # The best marginal term stays if nothing else does, so that a hidden partner can come to light.
        latest = list(pruned) or screened[:1]
        if set(latest) == set(survivors):
            break
        survivors = latest
        screened = survivors + _top(space, screen(space, survivors), survivors, size - len(survivors))
    return screened


def _conditional_correlations(space: GlmSpace, given: Sequence[int]) -> Array:
    """The squared correlation of response and candidate given the index, averaged over the index and any classes.

    Both are first freed of the `given` terms, with coefficients that vary.
    """
    index, family, model = space.index, space.family, space.refit(given)
    assert index is not None
    is_adjusted = given or space.linear_base.shape[1] > 1 or family.offset.any()
    responses = (family.residuals(model.fit) if is_adjusted else family.as_numbers(model.fit)).T
    points = index
    if len(index) > _MAX_KERNEL_POINTS:
        points = np.quantile(index, (np.arange(_MAX_KERNEL_POINTS) + 0.5) / _MAX_KERNEL_POINTS, method="nearest")
    # An Epanechnikov kernel with its normal-reference bandwidth.
    bandwidth = 2.34 * index.std() * len(index) ** -0.2
    kernel = np.maximum(1 - ((points[:, None] - index) / bandwidth) ** 2, 0.0) * family.weights
    kernel /= kernel.sum(axis=1, keepdims=True)
    deviations = responses[:, None] - (responses @ kernel.T)[..., None]
    variances = np.sum(kernel * deviations**2, axis=2)
    varies = variances > COLLINEAR * responses.var(axis=1, keepdims=True)
    standardised = kernel * deviations * (varies / np.sqrt(np.where(varies, variances, 1.0)))[..., None]
    known = orthonormal_basis(np.hstack([space.linear_base, model.columns]))[0] if given else space.linear_base
    return space.candidates.scan(partial(_block_correlations, kernel, standardised, known, bool(given)))


def _block_correlations(kernel: Array, weighted_responses: Array, known: Array, adjusts: bool, block: Array) -> Array:
    rest = residualize(block, known)
    flat = (rest if adjusts else block).reshape(len(block), -1)
    variances = kernel @ flat**2 - (kernel @ flat) ** 2
    squared = np.mean((weighted_responses @ flat) ** 2, axis=0) / np.where(variances > COLLINEAR, variances, np.inf)
    is_new = np.sum(rest**2, axis=(0, 1)) > COLLINEAR * len(block)
    return np.where(is_new, squared.mean(axis=0).reshape(block.shape[1:]).mean(axis=0), np.nan)
