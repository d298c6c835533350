"""What results say of related rows: their shares of variance, their random effects, and signs of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from hdinfer._messages import counted, listing, warn
from hdinfer._typing import Array, Data
from hdinfer.design.candidates import KERNEL_WIDTH
from hdinfer.design.design import Design
from hdinfer.design.labels import positions_by_label, row_labels
from hdinfer.design.related_inputs import cluster_argument, given_clusterings, named_clusterings
from hdinfer.design.relations import indicators
from hdinfer.inference.findings.linearised import Linearised
from hdinfer.inference.mixed.fit import MixedFit
from hdinfer.inference.mixed.prediction import Link
from hdinfer.inference.mixed.relatedness import count_duplicates, sampled_columns, shared_variance

_OPTIONS = 'If rows are related, every p-value here is too small: use cluster=, (1|g) or kinship="auto".'


def variance_shares(design: Design, fits: Sequence[MixedFit]) -> pd.DataFrame:
    """With no fits, the rows are independent."""
    variances = np.array([fit.variances for fit in fits]).T if fits else np.ones((1, len(design.outcome_names)))
    sources, responses = pd.Index([*design.sources, "residual"], name="source"), design.outcome_names
    return pd.DataFrame(variances / variances.sum(axis=0), sources, pd.Index(responses, name="response"))


def shares_note(design: Design, shares: pd.DataFrame) -> str:
    parts = ", ".join(f"{source} {share:.0%}" for source, share in shares.mean(axis=1)[:-1].items())
    counts = "".join(f" {one.name} has {counted(one.keys.nunique(), 'cluster')}." for one in design.clusterings)
    return f"Related rows are allowed for. Shares of variance: {parts}; see row_variance.{counts}"


def relatedness_notes(design: Design, linear: Linearised, terms: Sequence[int]) -> list[str]:
    """For a model that takes its rows as independent, and whose effects are likely to be among `terms`."""
    columns = sampled_columns(design.markers)
    signs = []
    if count := count_duplicates(columns, design.sample.endog):
        signs.append(f"{counted(count, 'row')} of the data repeat{'s' if count == 1 else ''} another.")
    n_usable = linear.candidates.n_usable
    if share := shared_variance(columns, linear.metric.base, linear.take(terms), linear.responses, n_usable):
        signs.append(
            f"Rows with alike candidates have alike residuals ({share:.0%} of their variance), as relatives, batches "
            "or many small effects would cause."
        )
    return [" ".join(["Warning:", *signs, _OPTIONS])] if signs else []


def fitted_links(design: Design, rows: Array) -> list[Link]:
    """Of the refit's `rows` with themselves."""
    relations = design.sample.relations
    assert relations is not None
    members = [indicators(codes)[rows] for codes in relations.clusters]
    links = [Link(matrix, matrix, np.ones(len(rows))) for matrix in members]
    if relations.kinship is None:
        return links
    return [Link(relations.kinship, scipy.sparse.eye(len(rows), format="csr"), relations.kinship.diagonal()), *links]


def new_links(design: Design, rows: Array, data: Data, cluster: Data, n_new: int) -> list[Link]:
    """Of the refit's `rows` with new ones. A source that says nothing of those leaves them unrelated."""
    links = [Link.unknown(len(rows), np.full(n_new, link.variances.mean())) for link in fitted_links(design, rows)]
    relations = design.sample.relations
    assert relations is not None
    if design.has_own_kinship:
        links[0] = _kinship_link(design, data)
    elif relations.kinship is not None:
        warn(
            "The kinship does not describe new rows, so their predictions leave out its random effect. Use "
            "kinship='auto' to include it, or random_effects=False to say that you want none."
        )
    first = len(links) - len(design.clusterings)
    for place, keys in enumerate(_new_keys(design, data, cluster, n_new)):
        if keys is not None:
            levels, members = design.clusterings[place].keys.unique(), indicators(relations.clusters[place])[rows]
            codes = _matched(keys, levels, design.clusterings[place].name)
            links[first + place] = Link(members, indicators(codes, n_levels=len(levels)), np.ones(n_new))
    return links


def _matched(keys: pd.Index, levels: pd.Index, name: str) -> Array:
    """Each label's place among the fitted ones, or -1. One that is a number here and text there is the same label."""
    if (codes := levels.get_indexer(keys)).max(initial=-1) >= 0 or not len(keys.dropna()):
        return codes
    if levels.astype(str).is_unique and (codes := levels.astype(str).get_indexer(keys.astype(str))).max() >= 0:
        return codes
    if keys.dropna().inferred_type != levels.inferred_type:
        warn(
            f"No new label of {name!r} is a fitted one, so none gets a random effect: they are of another type, "
            f"{listing(keys.dropna(), 1)} against {listing(levels, 1)}."
        )
    return codes


def _new_keys(design: Design, data: Data, cluster: Data, n_new: int) -> list[pd.Index | None]:
    is_label = cluster is not None and np.isscalar(cluster)
    if is_label and not (isinstance(cluster, str) and cluster in design.new_columns(data, [cluster])[0].names):
        cluster = np.full(n_new, cluster)
    fitted, cluster = design.clusterings, cluster_argument(cluster, n_new)
    if not fitted:
        return []
    names = cluster if isinstance(cluster, list) else [name for one in fitted for name in one.labels.columns]
    table, labels = design.new_columns(data, [name for name in names if fitted[0].is_named or cluster is not None])
    if cluster is None:
        known = [one.is_named and set(one.labels.columns) <= set(table.names) for one in fitted]
        if not all(known):
            warn(
                f"The new rows have no {listing(one.name for one, has in zip(fitted, known, strict=True) if not has)}, "
                "so their predictions leave out its random effect. Pass cluster=, or random_effects=False."
            )
        pairs = zip(fitted, known, strict=True)
        return [named_clusterings(table, [one.labels.columns])[0].keys if has else None for one, has in pairs]
    if isinstance(cluster, list):
        given = named_clusterings(table, [[name] for name in cluster])
    else:
        order = positions_by_label(row_labels(cluster), labels, "cluster=", "the new data")
        given = [one if order is None else one.on(order) for one in given_clusterings(cluster)]
    by_name = {one.name: one for one in given} if len(fitted) > 1 or len(given) > 1 else {fitted[0].name: given[0]}
    if set(by_name) != {one.name for one in fitted} or len(given[0].labels) != n_new:
        raise ValueError(f"cluster= needs {counted(n_new, 'label')} for each of {listing(one.name for one in fitted)}.")
    return [by_name[one.name].keys for one in fitted]


def _kinship_link(design: Design, data: Data) -> Link:
    candidates = design.markers
    columns, shared, own = np.flatnonzero(candidates.usable[candidates.singles]), 0.0, np.zeros(1)
    for number, values in enumerate(design.new_values(data, candidates.singles[columns], KERNEL_WIDTH)):
        part = columns[number * KERNEL_WIDTH : (number + 1) * KERNEL_WIDTH]
        new = candidates.standardised(values, part)[:, 0]
        shared, own = shared + candidates.take_singles(part)[:, 0] @ new.T, own + np.sum(new**2, axis=1)
    return Link(np.divide(shared, len(columns)), scipy.sparse.eye(len(own), format="csr"), np.divide(own, len(columns)))
