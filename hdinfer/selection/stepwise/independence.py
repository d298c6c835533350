"""Multiple independence screening (Ding, Zhang and Zhang 2022, appendix A): each response votes for its own terms.

A round screens every candidate given a response's terms, passes those that beat the best one under permuted rows,
and prunes old and new together by a group lasso. Rounds repeat until the response's terms stay the same.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR, ROUNDED_FIT, extend_basis, orthonormal_basis, project, residualize, side_by_side
from hdinfer._sizes import BATCH_VALUES, batches
from hdinfer._ties import best_first, least_tied
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.rows import Rows
from hdinfer.problem import SPARE_ROWS
from hdinfer.selection.criteria import first_lowest
from hdinfer.selection.stepwise.batched_lasso import group_lasso_paths
from hdinfer.selection.stepwise.forms import Scoring, gram_of

#: Noise passes a round's screen at most half of the time, so only a response that goes in circles needs this many.
_MAX_ROUNDS = 20


class Ballot(NamedTuple):
    #: Per candidate, the responses that chose it; NaN for one that cannot be scored.
    votes: Array
    #: The candidates by their votes, and then by the best evidence that any screen gave them.
    ranking: Array


class _Model(NamedTuple):
    """One response's terms, an orthonormal basis of what they add to the base, and its residuals."""

    terms: tuple[int, ...]
    basis: Array
    residuals: Array


def vote(
    responses: Array, base: Array, candidates: Candidates, rows: Rows, most: int, rng: np.random.Generator
) -> Ballot:
    """`responses` are standardised, and each holds `most` terms at most."""
    responses, n_rows = residualize(responses, base), len(base)
    models = [_Model((), base[:, :0], response) for response in responses.T]
    strongest, unsettled = np.full(candidates.n_terms, -np.inf), list(range(len(models)))
    # What a batch holds for each response: its evidence twice over, and its columns.
    batch = max(1, BATCH_VALUES // (2 * candidates.n_terms + n_rows * most * candidates.n_columns))
    for _ in range(_MAX_ROUNDS):
        unsettled = [j for j in unsettled if np.mean(models[j].residuals ** 2) > ROUNDED_FIT]
        if not unsettled:
            break
        # All responses share the permutation, so that their order does not matter.
        permutation, before = rows.permutations(rng, 1)[0], [model.terms for model in models]
        for start in range(0, len(unsettled), batch):
            own = unsettled[start : start + batch]
            evidence, thresholds = _screen(candidates, base, [models[j] for j in own], permutation)
            strongest = np.maximum(strongest, evidence.max(axis=0))
            passing = np.where(least_tied(evidence) > thresholds[:, None], evidence, np.nan)
            pools = {
                j: [*before[j], *added.tolist()]
                for j, scores in zip(own, passing, strict=True)
                if len(added := best_first(scores, most - len(before[j])))
            }
            for j, model in zip(pools, _pruned(responses[:, list(pools)], base, candidates, pools), strict=True):
                models[j] = model
        unsettled = [j for j in unsettled if set(models[j].terms) != set(before[j])]
    chosen = np.array([term for model in models for term in model.terms], dtype=np.intp)
    votes, ranking = np.bincount(chosen, minlength=candidates.n_terms), best_first(strongest)
    return Ballot(np.where(np.isfinite(strongest), votes, np.nan), ranking[np.argsort(-votes[ranking], kind="stable")])


def _screen(candidates: Candidates, base: Array, models: Sequence[_Model], permutation: Array) -> tuple[Array, Array]:
    """Each candidate's evidence given each model, and each model's best under the permutation, from one pass."""
    directions = np.zeros((len(models), 1 + max(model.basis.shape[1] for model in models), len(base)))
    for own, (_, basis, residuals) in zip(directions, models, strict=True):
        # At unit variance one column of noise scores 1, whatever the response.
        own[0] = residuals * math.sqrt(len(base) - base.shape[1] - basis.shape[1]) / np.linalg.norm(residuals)
        own[1 : 1 + basis.shape[1]] = basis.T
    observed, permuted = candidates.scan(partial(_with_permuted, base, directions, permutation))
    for place, model in enumerate(models):
        observed[place, list(model.terms)] = permuted[place, list(model.terms)] = -np.inf
    return observed, permuted.max(axis=1)


def _with_permuted(base: Array, directions: Array, permutation: Array, block: Array) -> Array:
    return np.array([_evidence(base, directions, own) for own in (block, block[permutation])])


def _evidence(base: Array, directions: Array, block: Array) -> Array:
    """The drop in each model's residual sum of squares that each term would bring, as (models, terms)."""
    scoring, along = Scoring("forward", (COLLINEAR * len(block), 0.0), 1.0), project(base.T, block)
    outside = gram_of(block) - np.einsum("kib,kjb->ijb", along, along)
    parts = []
    for batch in batches(len(directions), directions.shape[1] * block[0].size):
        products = project(directions[batch], block)
        residual, spanned = products[:, 0], products[:, 1:]
        left = outside[:, :, None] - np.einsum("mkib,mkjb->ijmb", spanned, spanned)
        parts.append(scoring.score_and_evidence(np.array([left, np.einsum("mib,mjb->ijmb", residual, residual)]))[1])
    return np.concatenate(parts)


def _pruned(responses: Array, base: Array, candidates: Candidates, pools: dict[int, list[int]]) -> list[_Model]:
    """For each response, the best model on the group lasso's path over its pool of terms."""
    if not pools:
        return []
    terms = sorted(set().union(*pools.values()))
    groups = {term: extend_basis(base, own)[0] for term, own in zip(terms, candidates.take(terms), strict=True)}
    paths = group_lasso_paths(responses, [[groups[term] for term in pool] for pool in pools.values()])
    models = []
    for response, pool, lengths in zip(responses.T, pools.values(), paths, strict=True):
        # The path ends without a penalty, since a dominant term can put far weaker ones below every level.
        masks = {tuple(mask) for mask in (lengths[: len(pool)].T > 0).tolist()} | {(True,) * len(pool)}
        supports = [tuple(np.compress(mask, pool).tolist()) for mask in sorted(masks, key=lambda own: (sum(own), own))]
        models.append(_lowest_bic(response, len(base) - base.shape[1] - SPARE_ROWS, groups, [(), *supports]))
    return models


def _lowest_bic(response: Array, room: int, groups: dict[int, Array], supports: list[tuple[int, ...]]) -> _Model:
    """Of the unpenalised refits. Judging the shrunken fits would let in noise just to lower the penalty."""
    n_rows, models, values = len(response), [], []
    for support in supports:
        basis, _ = orthonormal_basis(side_by_side(n_rows, [groups[term] for term in support]))
        if basis.shape[1] <= room:
            models.append(_Model(support, basis, residuals := residualize(response, basis)))
            variance = max(residuals @ residuals / n_rows, ROUNDED_FIT)
            values.append(n_rows * math.log(variance) + basis.shape[1] * math.log(n_rows))
    return models[first_lowest(np.array(values))]
