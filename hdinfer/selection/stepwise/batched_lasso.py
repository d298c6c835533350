"""Many small group lassos at once. Solved one by one, they would spend their time in Python."""

from collections.abc import Sequence

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array

#: The penalties of a path, relative to the one that excludes every group.
LEVELS = np.geomspace(1, 0.01, 21)[1:]
#: Iterations end once the optimality conditions hold to this share of the penalty. Only the supports are used.
_TOLERANCE, _MAX_ITERATIONS = 1e-3, 500


def group_lasso_paths(responses: Array, groups: Sequence[Sequence[Array]]) -> Array:
    """The length of each group's coefficients, as (responses, groups, `LEVELS`).

    Each response has its own groups of orthonormal columns, and minimises RSS / 2 + level x sum of sqrt(columns) x
    length. Those with fewer groups than others are padded with zeros.
    """
    grams, products, members = _padded(responses, groups)
    roots = np.sqrt(np.maximum(members.sum(axis=2, keepdims=True), 1))
    top = np.max(np.sqrt(members @ products**2) / roots, axis=1, keepdims=True)
    step = 1 / np.linalg.eigvalsh(grams)[:, -1, None, None]
    # In units of the top level, an accelerated proximal gradient step is `keep` @ coefficients + `pull`, shrunk.
    keep, pull = np.eye(grams.shape[1]) - step * grams, step * products / np.maximum(top, TINY)
    cuts, lengths = step * roots * LEVELS, np.zeros((*members.shape[:2], len(LEVELS)))
    coefficients = ahead = np.zeros((*grams.shape[:2], len(LEVELS)))
    unsolved, momentum = np.arange(len(grams)), np.zeros((len(grams), 1, len(LEVELS)))
    for _ in range(_MAX_ITERATIONS):
        moved = keep @ ahead + pull
        before = np.sqrt(members @ moved**2)
        lengths[unsolved] = after = np.maximum(before - cuts, 0.0)
        trial = moved * (members.swapaxes(1, 2) @ (after / np.maximum(before, TINY)))
        change, progress = trial - ahead, trial - coefficients
        momentum = (momentum + 1) * (np.einsum("jcl,jcl->jl", change, progress)[:, None] >= 0)
        coefficients, ahead = trial, trial + momentum / (momentum + 3) * progress
        is_open = (np.einsum("jcl,jcl->jl", change, change) > (_TOLERANCE * cuts.min(axis=1)) ** 2).any(axis=1)
        if not is_open.any():
            break
        if not is_open.all():
            state = unsolved, keep, pull, cuts, members, coefficients, ahead, momentum
            unsolved, keep, pull, cuts, members, coefficients, ahead, momentum = (part[is_open] for part in state)
    return lengths * top


def _padded(responses: Array, groups: Sequence[Sequence[Array]]) -> tuple[Array, Array, Array]:
    """Per response: its columns' Gram matrix, their products with it, and a row per group that marks its columns."""
    n_groups, n_columns = max(map(len, groups)), max(sum(group.shape[1] for group in own) for own in groups)
    grams, products = np.zeros((len(groups), n_columns, n_columns)), np.zeros((len(groups), n_columns, 1))
    members = np.zeros((len(groups), n_groups, n_columns))
    for place, (response, own) in enumerate(zip(responses.T, groups, strict=True)):
        columns, owners = np.hstack(own), np.repeat(np.arange(len(own)), [group.shape[1] for group in own])
        count = len(owners)
        grams[place, :count, :count], products[place, :count, 0] = columns.T @ columns, response @ columns
        members[place, owners, np.arange(count)] = 1.0
    return grams, products, members
