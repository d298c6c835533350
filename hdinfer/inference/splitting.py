"""Combine what many splits of the rows find."""

import math

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._typing import Array

#: The paper's choice. A smaller one would let fewer splits decide, at a larger factor on every p-value.
_SMALLEST_QUANTILE = 0.05


def combine_splits(splits: list[tuple[Array, Array]], n_candidates: int) -> tuple[Array, Array]:
    """Family-wise p-values, not yet capped at 1, and selection frequencies.

    Each split is (terms screened on one half, their p-values on the other). The rule is the adaptive
    quantile of Meinshausen, Meier and Buehlmann (2009), which allows any dependence between splits.
    """
    n_splits = len(splits)
    seen = np.unique(np.concatenate([terms for terms, _ in splits]))
    adjusted = np.full((n_splits, len(seen)), np.inf)
    for row, (terms, pvalues) in zip(adjusted, splits, strict=True):
        row[np.searchsorted(seen, terms)] = np.nan_to_num(pvalues, nan=1.0) * len(terms)
    ranks = np.arange(math.ceil(_SMALLEST_QUANTILE * n_splits), n_splits + 1)
    quantiles = np.sort(adjusted, axis=0)[ranks - 1] * (n_splits / ranks)[:, None]
    combined = np.full(n_candidates, np.inf)
    combined[seen] = quantiles.min(axis=0) * (1 - math.log(_SMALLEST_QUANTILE) if n_splits > 1 else 1)
    return combined, selection_frequencies([terms for terms, _ in splits], n_candidates)


def false_discovery_values(family_wise: Array) -> Array:
    """The smallest false discovery rate at which each term is found (same paper, section 3.3)."""
    order = np.argsort(family_wise, kind="stable")
    ranks = np.arange(1, len(order) + 1)
    values = np.empty(len(order))
    values[order] = np.minimum.accumulate((family_wise[order] * np.sum(1 / ranks) / ranks)[::-1])[::-1]
    return np.minimum(values, 1.0)


def selection_frequencies(selections: list[Array], n_candidates: int) -> Array:
    return np.bincount(np.concatenate(selections), minlength=n_candidates) / len(selections)


def expected_false_selections(frequencies: Array, n_candidates: int) -> Array:
    """A bound on the noise terms expected at or above each frequency (Shah and Samworth 2013, theorem 1).

    It needs a frequency above one half, and is infinite below.
    """
    margin = 2 * frequencies - 1
    return np.where(margin > 0, frequencies.sum() ** 2 / (n_candidates * np.maximum(margin, TINY)), np.inf)
