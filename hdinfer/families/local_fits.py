"""Many small generalized linear models at once: shared base columns plus each term's own."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, gram, inverse_root, project, row_products, times_basis
from hdinfer._typing import Array
from hdinfer.families.base import Family, Fit
from hdinfer.families.information import Information

#: As from `Family.evaluate`.
Evaluation: TypeAlias = tuple[Array | float, Array, Information]

#: Only a separated model takes this many, and its deviance has settled long before.
_MAX_ITERATIONS = 30
#: A step is negligible if it promises this share of what a column of noise gains.
_TOLERANCE = 1e-6
#: A step that made a fit worse is tried again at this share of its length.
_RETREAT = 0.25
#: A batch's arrays stay in cache, unless so few models would not outweigh the calls.
_BATCH_ELEMENTS, _SMALLEST_BATCH = 2**16, 32
#: For up to so many columns of the base, the products of each two are held: 1,600 values a row.
_NARROW_BASE = 40


class LocalFits(NamedTuple):
    """A value for each term."""

    drop: Array
    #: Of its coefficients; and their number, less those that are determined.
    length: Array
    rank: Array
    #: Its last coefficient, and the standard error of that at a dispersion of one.
    estimate: Array
    error: Array
    #: Of use only where the family has a variance function.
    pearson: Array


def local_fits(family: Family, base: Array, base_fit: Fit, block: Array, index_basis: Array | None = None) -> Array:
    """Per term of the block, as three rows: the drop in deviance, the coefficients' length, and its rank."""
    return np.array(local_estimates(family, base, base_fit, block, index_basis)[:3])


def local_estimates(family: Family, base: Array, base_fit: Fit, block: Array, index_basis: Array | None) -> LocalFits:
    block = block if index_basis is None else times_basis(block, index_basis)
    batch = max(_SMALLEST_BATCH, _BATCH_ELEMENTS // len(block))
    pieces = (block[:, :, start : start + batch] for start in range(0, block.shape[2], batch))
    return LocalFits(*np.hstack([_fit_batch(family, base, base_fit, np.ascontiguousarray(own)) for own in pieces]))


def _fit_batch(family: Family, base: Array, base_fit: Fit, block: Array) -> Array:
    def evaluate(predictor: Array, models: Array) -> Evaluation:
        return family.evaluate(predictor)

    shared = base_fit.coefficients.reshape(family.n_predictors, base.shape[1]).T
    start, unit = (base_fit.deviance, base_fit.score, base_fit.information), family.unit(base_fit.deviance)
    return newton_batch(evaluate, base, shared, start, block, unit, family.is_least_squares)


def newton_batch(
    evaluate: Callable[[Array, Array], Evaluation],
    base: Array,
    shared: Array,
    start: Evaluation,
    block: Array,
    unit: float,
    is_quadratic: bool,
) -> Array:
    """The fields of `LocalFits`. Coefficients are (columns, predictors, models), and those of `base` begin at `shared`.

    `evaluate` takes predictors and the numbers of their models; `start` is what it gives at the beginning.
    """
    (n_base, count), n_models = shared.shape, block.shape[2]
    steps_at = partial(_newton_steps, base, row_products(base, base) if n_base <= _NARROW_BASE else None)
    coefficients = np.zeros((n_base + block.shape[1], count, n_models))
    coefficients[:n_base] = shared[..., None]
    deviance = first_deviance = np.full(n_models, start[0])
    result, open_models = np.empty((len(LocalFits._fields), n_models)), np.arange(n_models)
    step, promised, rank, error = steps_at(block, *start[1:])
    result[2], result[4], result[5] = rank - count * n_base, error, _pearson(*start[1:])

    for _ in range(_MAX_ITERATIONS):
        # Once a step is negligible, the drop that it promises is exact enough to stand in for taking it.
        done = (promised < _TOLERANCE * unit) | is_quadratic
        result[0, open_models] = first_deviance[open_models] - deviance + promised * done
        own = (coefficients + step * done)[n_base:]
        result[1, open_models], result[3, open_models] = np.linalg.norm(own, axis=(0, 1)), own[-1, -1]
        if done.all():
            break
        if done.any():
            open_models, deviance, promised, block, coefficients, step = (
                array.compress(~done, axis=-1) for array in (open_models, deviance, promised, block, coefficients, step)
            )
        trial = coefficients + step
        predictor = base @ trial[:n_base].swapaxes(0, 1) + np.einsum("nib,ikb->knb", block, trial[n_base:])
        new_deviance, score, information = evaluate(predictor.reshape(-1, len(open_models)), open_models)
        onward, further, _, error = steps_at(block, score, information)
        worse = ~(new_deviance <= deviance)
        result[4:, open_models] = np.where(worse, result[4:, open_models], [error, _pearson(score, information)])
        coefficients, deviance = np.where(worse, coefficients, trial), np.where(worse, deviance, new_deviance)
        step, promised = np.where(worse, _RETREAT * step, onward), np.where(worse, promised, further)
    return result


def _pearson(score: Array, information: Information) -> Array:
    return np.einsum("n...,n...->...", score, score / np.maximum(information.diagonal, TINY))


def _newton_steps(
    base: Array, base_pairs: Array | None, block: Array, score: Array, information: Information
) -> tuple[Array, Array, Array, Array]:
    """Each model's step, the drop that it promises, the rank, and the last coefficient's standard error.

    The score and the information are those of each model, or of one that all start from.
    """
    n_base, (n_rows, width, n_models), count = base.shape[1], block.shape, len(information.blocks)
    blocks, size = information.blocks.reshape(count, count, n_rows, -1), (n_base + width) * count
    # Only the upper triangle is read.
    parts = np.zeros((n_base + width, count, n_base + width, count, n_models))
    for first, second in combinations_with_replacement(range(count), 2):
        curvature, part = blocks[first, second], parts[:, first, :, second]
        weighted = block * curvature[:, None, :]
        if base_pairs is None:
            part[:n_base, :n_base] = np.stack([base.T @ (base * own[:, None]) for own in curvature.T], axis=-1)
        else:
            part[:n_base, :n_base] = (base_pairs.T @ curvature).reshape(n_base, n_base, curvature.shape[1])
        part[:n_base, n_base:] = project(base.T, weighted)
        part[n_base:, n_base:] = gram(weighted, block)
        parts[:, second, :, first] = part
    hessian = parts.reshape(size, size, n_models)
    floor = COLLINEAR * np.einsum("iib->ib", hessian).max(axis=0)
    if information.couples_rows:
        shared = information.coupling(np.hstack([np.broadcast_to(base[..., None], (*base.shape, n_models)), block]))
        hessian -= gram(shared, shared)
    score = np.broadcast_to(score.reshape(count, n_rows, -1), (count, n_rows, n_models))
    gradient = np.vstack([(base.T @ score).swapaxes(0, 1), np.einsum("nib,knb->ikb", block, score)])
    root, rank = inverse_root(hessian, floor)
    whitened = np.einsum("ijb,jb->ib", root, gradient.reshape(size, n_models))
    step = np.einsum("ijb,ib->jb", root, whitened).reshape(gradient.shape)
    return step, np.einsum("ib,ib->b", whitened, whitened), rank, root[-1, -1]
