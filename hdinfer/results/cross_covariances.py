"""How the rows to predict are related to the fitted ones, from which their random effects follow."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing, warn
from hdinfer._typing import Array, Data
from hdinfer.design.relations import indicators
from hdinfer.fitting.mixed.prediction import CrossCovariance, fitted_covariances, kinship_covariance
from hdinfer.inputs.alignment import column_places
from hdinfer.inputs.dataset import Dataset
from hdinfer.inputs.related import cluster_argument, given_clusterings, named_clusterings
from hdinfer.matching.spellings import places_among

NO_KINSHIP = (
    "The kinship does not describe new rows, so their predictions leave out its random effect. Use kinship='auto' to "
    "include it, or random_effects=False to say that you want none."
)


def new_covariances(dataset: Dataset, rows: Array, data: Data, cluster: Data, n_new: int) -> list[CrossCovariance]:
    """Of the refit's `rows` with new ones. A source that says nothing of those leaves them unrelated."""
    relations = dataset.sample.relations
    assert relations is not None
    sources = [cross.unrelated(len(rows), n_new) for cross in fitted_covariances(relations, rows)]
    if dataset.has_own_kinship:
        sources[0] = kinship_covariance(dataset.markers, partial(dataset.new_values, data))
    elif relations.kinship is not None:
        warn(NO_KINSHIP)
    first = len(sources) - len(dataset.clusterings)
    for place, keys in enumerate(new_keys(dataset, data, cluster, n_new)):
        if keys is not None:
            levels, members = dataset.clusterings[place].keys.unique(), indicators(relations.clusters[place])[rows]
            codes = places_among_fitted(keys, levels, dataset.clusterings[place].name)
            sources[first + place] = CrossCovariance(members, indicators(codes, n_levels=len(levels)), np.ones(n_new))
    return sources


def places_among_fitted(keys: pd.Index, levels: pd.Index, name: str) -> Array:
    """Each label's place among the fitted ones, or -1. One that is a number here and text there is the same label."""
    codes = places_among(keys, levels)
    if codes.max(initial=-1) < 0 and len(keys.dropna()) and keys.dropna().inferred_type != levels.inferred_type:
        warn(
            f"No new label of {name!r} is a fitted one, so none gets a random effect: they are of another type, "
            f"{listing(keys.dropna(), 1)} against {listing(levels, 1)}."
        )
    return codes


def new_keys(dataset: Dataset, data: Data, cluster: Data, n_new: int) -> Sequence[pd.Index | None]:
    """The new rows' labels in each clustering. `cluster` holds labels, names of columns, or one label for all."""
    if not dataset.clusterings:
        return []
    is_column = isinstance(cluster, str) and cluster in dataset.new_columns(data, [cluster])[0].names
    cluster = cluster_argument(np.full(n_new, cluster) if np.isscalar(cluster) and not is_column else cluster, n_new)
    return _keys_from_fitted_columns(dataset, data) if cluster is None else _given_keys(dataset, data, cluster, n_new)


def _keys_from_fitted_columns(dataset: Dataset, data: Data) -> list[pd.Index | None]:
    fitted = dataset.clusterings
    table, _ = dataset.new_columns(data, [name for one in fitted if one.is_named for name in one.labels.columns])
    absent = [one.name for one in fitted if not (one.is_named and set(one.labels.columns) <= set(table.names))]
    if absent:
        warn(
            f"The new rows have no {listing(absent)}, "
            "so their predictions leave out its random effect. Pass cluster=, or random_effects=False."
        )
    return [None if one.name in absent else named_clusterings(table, [one.labels.columns])[0].keys for one in fitted]


def _given_keys(dataset: Dataset, data: Data, cluster: Data, n_new: int) -> list[pd.Index]:
    fitted = dataset.clusterings
    if isinstance(cluster, list):
        given = named_clusterings(dataset.new_columns(data, cluster)[0], [[name] for name in cluster])
    else:
        _, rows = dataset.new_columns(data, [name for one in fitted for name in one.labels.columns])
        order = column_places(rows, cluster, "cluster=")
        given = [one.on(order) for one in given_clusterings(cluster)]
    by_name = {one.name: one for one in given} if len(fitted) > 1 or len(given) > 1 else {fitted[0].name: given[0]}
    if set(by_name) != {one.name for one in fitted}:
        raise ValueError(f"cluster= needs {counted(n_new, 'label')} for each of {listing(one.name for one in fitted)}.")
    return [by_name[one.name].keys for one in fitted]
