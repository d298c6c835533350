"""Read a prior weight for each candidate, by name or by position."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing, nearest
from hdinfer._typing import Array, Data
from hdinfer.inputs.dataset import Dataset

#: A term that was ruled out altogether would leave its effect, however clear, to its correlates.
_LEAST_WEIGHT = 1e-6
_TO_DROP = "Leave out those that a formula or a filter removed; the candidates are the index of inclusion."


def read_prior(prior: Data, dataset: Dataset) -> Array | None:
    """Weights whose mean over the usable candidates is one; None if they are all alike."""
    numbers = dataset.numbers
    given = pd.Series(prior, dtype=object) if isinstance(prior, Mapping) else prior
    values, weights = _numbers(given), np.ones(len(dataset.names))
    if isinstance(prior, Mapping) or (isinstance(given, pd.Series) and not _is_unlabelled(given, numbers.index)):
        weights[_named(given.index.map(str), numbers, dataset)] = values
    elif len(values) == len(numbers):
        weights[numbers] = values
    else:
        raise ValueError(
            f"prior has {counted(len(values), 'weight')} for {counted(len(numbers), 'candidate')}. "
            "Give one for each row of inclusion, or give them by name."
        )
    usable = weights[dataset.sample.candidates.usable]
    if usable.size and not usable.any():
        raise ValueError("prior is zero for every usable candidate.")
    if (usable == usable[:1]).all():
        return None
    shares = np.where(dataset.sample.candidates.usable, weights, 0.0) / usable.max()
    return np.maximum(shares / np.mean(usable / usable.max()), _LEAST_WEIGHT)


def _numbers(given: Data) -> Array:
    expected = "prior must be a dict, Series or vector of weights"
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, which are numbers.") from None
    if values.ndim != 1:
        raise ValueError(f"{expected}; got shape {values.shape}.")
    if not (is_weight := np.isfinite(values) & (values >= 0)).all():
        labels = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(values))
        raise ValueError(f"prior must be finite and not negative; it is not at {listing(labels[~is_weight].tolist())}.")
    return values


def _is_unlabelled(given: pd.Series, names: pd.Index) -> bool:
    """A default index counts positions, unless the candidates themselves are named by those numbers."""
    return given.index.equals(pd.RangeIndex(len(given))) and not given.index.map(str).isin(names).all()


def _named(names: pd.Index, numbers: pd.Series, dataset: Dataset) -> Array:
    if names.has_duplicates:
        raise ValueError(f"prior names {listing(names[names.duplicated()].unique())} more than once.")
    if len(unknown := names[~names.isin(numbers.index)]):
        is_kept = unknown[0] in {coded.name for coded in dataset.kept}
        hint = "A kept term is in every model, and takes no weight." if is_kept else nearest(unknown[0], numbers.index)
        raise ValueError(f"prior names what is no candidate: {listing(unknown)}. {hint} {_TO_DROP}")
    return numbers[names].to_numpy()
