"""What a plot of many responses needs to know of the rows."""

import numpy as np

from hdinfer._linalg import TINY, unit_columns
from hdinfer._typing import Array
from hdinfer.fitting.refit import Refit


def standardised_effects(refit: Refit, responses: Array) -> Array:
    """The spread of each term's part of each response, over that response's. A lone coefficient gives it its sign."""
    layout, params = refit.layout, refit.params.value
    sizes = np.empty((len(layout.effects), responses.shape[1]))
    for term, row in enumerate(sizes):
        own = layout.owners == term
        part = layout.matrix[:, own] @ layout.to_centred[own] @ refit.coefficients
        sign = np.sign(params[own][0]) if own.sum() == 1 else np.where(np.isnan(params[own]).any(axis=0), np.nan, 1)
        row[:] = sign * part.std(axis=0)
    return sizes / np.maximum(np.nanstd(responses, axis=0), TINY)


def are_neighbours_alike(responses: Array) -> bool:
    """Whether responses that stand side by side correlate clearly more than most pairs do."""
    unit, count = unit_columns(np.nan_to_num(responses - np.nanmean(responses, axis=0))), responses.shape[1]
    of_all_pairs = (np.sum(unit.sum(axis=1) ** 2) - count) / (count * (count - 1))
    return bool(np.sum(unit[:, 1:] * unit[:, :-1], axis=0).mean() > of_all_pairs + 1 / np.sqrt(len(unit)))
