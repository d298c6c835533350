"""The random effects of new rows: a weight for each marker of a kinship, and an effect for each cluster."""

from dataclasses import dataclass

import numpy as np

from hdinfer._messages import listing, warn
from hdinfer._typing import Array, Data
from hdinfer.design.candidates import KERNEL_WIDTH
from hdinfer.design.drift import interpolation
from hdinfer.design.relations import indicators
from hdinfer.fitting.mixed.prediction import CrossCovariance
from hdinfer.inputs.dataset import Dataset
from hdinfer.inputs.related import Clustering
from hdinfer.results.cross_covariances import NO_KINSHIP, new_keys, places_among_fitted
from hdinfer.results.regression.variants import kinship_weights
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.storage.absent import NotSavedError, needs_rows
from hdinfer.storage.values import Record


def markers_of(fit: SelectedFit) -> Array:
    """The terms from which the kinship of new rows is computed."""
    markers = fit.dataset.markers
    return markers.singles[markers.usable[markers.singles] & (fit.has_random_effects and fit.dataset.has_own_kinship)]


def random_record(fit: SelectedFit, *, with_clusters: bool) -> Record:
    dataset, kinship = fit.dataset, None
    if len(terms := markers_of(fit)):
        weights = np.transpose([kinship_weights(fit, response)[terms] for response in range(len(fit.plain.mixed))])
        means = dataset.markers.moments.mean[np.searchsorted(dataset.markers.singles, terms)]
        kinship = {"terms": terms, "weights": weights, "means": means, "is_centred": dataset.sample.intercept}
    clusters = [
        {"labels": own.labels.iloc[:0].reset_index(drop=True).astype(object), "is_named": own.is_named}
        | (_cluster_record(fit, place) if with_clusters else {})
        for place, own in enumerate(dataset.clusterings)
    ]
    return {"has_kinship": "kinship" in dataset.sources, "kinship": kinship, "clusters": clusters}


def _cluster_record(fit: SelectedFit, place: int) -> Record:
    """The effects are (clusters, knots, responses). A random intercept has one knot."""
    dataset, relations, fits = fit.dataset, fit.dataset.sample.relations, fit.plain.mixed
    assert relations is not None
    clustering, drift = dataset.clusterings[place], fits[0].relations.drift
    labels = clustering.labels[~clustering.keys.duplicated()].reset_index(drop=True)
    source = len(dataset.sources) - len(dataset.clusterings) + place
    knots = drift.knots if drift is not None and drift.source == source else np.zeros(1)
    new = indicators(np.repeat(np.arange(len(labels)), len(knots)))
    cross = CrossCovariance(indicators(relations.clusters[place])[fit.rows], new, np.ones(new.shape[0]))
    if drift is not None and drift.source == source:
        cross = cross.drifting(drift, fit.sample.side["index"], np.tile(knots, len(labels)))
    effects = [own.reml.whitener.ratios[source] * cross.new @ (own.pull @ cross.fitted[own.observed]) for own in fits]
    return {"labels": labels, "knots": knots, "effects": np.transpose(effects).reshape(len(labels), len(knots), -1)}


def stored_clusterings(record: Record) -> list[Clustering]:
    return [Clustering(own["labels"], own["is_named"]) for own in record["clusters"]]


@dataclass(frozen=True)
class StoredEffects:
    values: Array

    @classmethod
    def of(
        cls, record: Record, dataset: Dataset, data: Data, cluster: Data, index: Array | None, n_rows: int
    ) -> "StoredEffects":
        values = np.zeros((n_rows, 1))
        if record["kinship"] is not None:
            values = values + _of_kinship(record["kinship"], dataset, data)
        elif record["has_kinship"]:
            warn(NO_KINSHIP)
        parts = record["clusters"], dataset.clusterings, new_keys(dataset, data, cluster, n_rows)
        for own, clustering, keys in zip(*parts, strict=True):
            if keys is None:
                continue
            if "effects" not in own:
                raise NotSavedError(
                    f"Predicting for {listing([clustering.name])} needs each cluster's own effect, a value per person "
                    "that was left out of the file. Save the result with row_values=True, or pass random_effects=False."
                )
            codes = places_among_fitted(keys, clustering.keys, clustering.name)
            shares = interpolation(own["knots"], np.zeros(n_rows) if index is None else index) * (codes >= 0)[:, None]
            values = values + np.einsum("nk,nkj->nj", shares, own["effects"][codes])
        return cls(values)

    def effects(self) -> Array:
        return self.values

    def errors(self, functions: Array) -> Array:
        raise needs_rows("The uncertainty of random effects", "Pass random_effects=False, or use predict().")


def _of_kinship(record: Record, dataset: Dataset, data: Data) -> Array:
    means, weights, total = record["means"], record["weights"], np.zeros(1)
    for number, values in enumerate(dataset.new_values(data, record["terms"], KERNEL_WIDTH)):
        own = slice(number * KERNEL_WIDTH, (number + 1) * KERNEL_WIDTH)
        filled = np.where(np.isfinite(values), values, means[own])
        total = total + (filled - record["is_centred"] * means[own]) @ weights[own]
    return total
