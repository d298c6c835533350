"""Many small generalized linear models at once: shared base columns plus each term's own."""

import numpy as np

from hdinfer._linalg import COLLINEAR, inverse_root, project, residualize, row_products
from hdinfer._typing import Array
from hdinfer.families.base import Family, Fit

_MAX_ITERATIONS = 30
_TOLERANCE = 1e-6
_BATCH_ELEMENTS, _SMALLEST_BATCH = 2**15, 32


def local_fits(family: Family, base: Array, base_fit: Fit, block: Array) -> Array:
    """Per term of the block, as three rows: the drop in deviance, the coefficients' length, and its rank.

    Under separation the deviance has settled long before the iterations end, so the drop stays finite.
    """
    batch = max(_SMALLEST_BATCH, _BATCH_ELEMENTS // len(block))
    pieces = (block[:, :, start : start + batch] for start in range(0, block.shape[2], batch))
    return np.hstack([_fit_batch(family, base, base_fit, np.ascontiguousarray(piece)) for piece in pieces])


def least_squares_drops(base: Array, residuals: Array, block: Array) -> tuple[Array, Array]:
    """What each term takes off each residual sum of squares, and the rank that it adds to `base`."""
    rest = residualize(block, base)
    root, rank = inverse_root(np.einsum("nib,njb->ijb", rest, rest), COLLINEAR * len(block))
    drops = np.sum(np.einsum("ijb,rjb->rib", root, project(residuals.T, block)) ** 2, axis=1)
    return drops, np.broadcast_to(rank, drops.shape)


def _fit_batch(family: Family, base: Array, base_fit: Fit, block: Array) -> Array:
    n_base, n_models = base.shape[1], block.shape[2]
    base_pairs = row_products(base, base)
    coefficients = np.zeros((n_base + block.shape[1], n_models))
    coefficients[:n_base] = base_fit.coefficients[:, None]
    score = np.broadcast_to(base_fit.score[:, None], (len(block), n_models))
    curvature = np.broadcast_to(base_fit.information.diagonal[:, None], score.shape)
    deviance, damping = np.full(n_models, base_fit.deviance), np.ones(n_models)
    unit = family.unit(base_fit.deviance)
    result, open_models = np.empty((3, n_models)), np.arange(n_models)

    for iteration in range(_MAX_ITERATIONS):
        step, promised, rank = _newton_steps(base, base_pairs, block, score, curvature)
        if iteration == 0:
            result[2] = rank - n_base
        # Once a step is negligible, the drop that it promises is exact enough to stand in for taking it.
        done = (promised < _TOLERANCE * unit) | family.is_least_squares
        result[0, open_models] = base_fit.deviance - deviance + promised * done
        result[1, open_models] = np.linalg.norm((coefficients + step * done)[n_base:], axis=0)
        if done.all():
            break
        if done.any():
            open_models, deviance, damping = open_models[~done], deviance[~done], damping[~done]
            block, coefficients, step, score, curvature = (
                array.compress(~done, axis=-1) for array in (block, coefficients, step, score, curvature)
            )
        trial = coefficients + damping * step
        predictor = base @ trial[:n_base] + np.einsum("nib,ib->nb", block, trial[n_base:])
        new_deviance, new_score, information = family.evaluate(predictor)
        new_curvature, worse = information.diagonal, ~(new_deviance <= deviance)
        if worse.any():
            new_score[:, worse], new_curvature[:, worse] = score[:, worse], curvature[:, worse]
        coefficients, deviance = np.where(worse, coefficients, trial), np.where(worse, deviance, new_deviance)
        score, curvature, damping = new_score, new_curvature, np.where(worse, damping / 4, 1.0)
    return result


def _newton_steps(
    base: Array, base_pairs: Array, block: Array, score: Array, curvature: Array
) -> tuple[Array, Array, Array]:
    n_base, (n_rows, width, n_models) = base.shape[1], block.shape
    weighted = block * curvature[:, None, :]
    hessian = np.empty((n_base + width, n_base + width, n_models))
    hessian[:n_base, :n_base] = (base_pairs.T @ curvature).reshape(n_base, n_base, n_models)
    # Only the upper triangle is read.
    hessian[:n_base, n_base:] = (base.T @ weighted.reshape(n_rows, -1)).reshape(n_base, width, n_models)
    hessian[n_base:, n_base:] = np.einsum("nib,njb->ijb", weighted, block)
    gradient = np.vstack([base.T @ score, np.einsum("nib,nb->ib", block, score)])
    root, rank = inverse_root(hessian, COLLINEAR * np.einsum("iib->ib", hessian).max(axis=0))
    whitened = np.einsum("ijb,jb->ib", root, gradient)
    return np.einsum("ijb,ib->jb", root, whitened), np.einsum("ib,ib->b", whitened, whitened), rank
