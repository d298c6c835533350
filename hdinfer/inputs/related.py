"""Read `cluster=` and `blocks=`, and join them with a kinship into the relations among the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, compress

import numpy as np
import pandas as pd

from hdinfer._messages import check_limit, counted, listing, warn
from hdinfer._typing import Array, Data
from hdinfer.data.labels import as_text, positions_by_name, row_labels
from hdinfer.data.levels import warn_of_slips
from hdinfer.data.table import Table
from hdinfer.design.candidates import KERNEL_WIDTH, Candidates, row_kernel
from hdinfer.design.relations import Relations, renumbered
from hdinfer.inputs.arguments import as_array, has_own_names, named_table
from hdinfer.inputs.candidate_terms import CandidateTerms
from hdinfer.inputs.kinship import checked_kinship
from hdinfer.matching.identity import are_row_numbers
from hdinfer.matching.spellings import object_index, with_one_type

#: Levels of all clusterings but the largest, or of all of them beside a kinship: they form a dense matrix.
_MAX_FURTHER_LEVELS = 4000
#: A share of a response's variance that counts as none, and the share of the rows that must repeat to matter.
_NO_VARIANCE, _MATERIAL_REPEATS = 1e-9, 0.05
#: A kinship is that of one window if this share of it lies in so small a share of the rows' directions.
_BULK, _FEW_DIRECTIONS = 0.9, 0.1
_MAX_BLOCK_VALUES = 5 * 10**8


@dataclass(frozen=True)
class Clustering:
    """One random intercept: a level for each combination of the values of some columns."""

    labels: pd.DataFrame
    #: Whether the labels are columns of the data, which new rows may have too.
    is_named: bool

    @property
    def name(self) -> str:
        return ":".join(self.labels.columns)

    @cached_property
    def keys(self) -> pd.Index:
        columns = [column.tolist() for _, column in self.labels.items()]
        return object_index(columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)))

    @property
    def gaps(self) -> Array:
        return np.where(self.labels.isna().any(axis=1), np.nan, 0.0)

    def on(self, rows: Array) -> "Clustering":
        return replace(self, labels=self.labels.iloc[rows])


@dataclass(frozen=True)
class Related:
    """The three options as the user gave them."""

    cluster: Data = None
    kinship: Data = None
    blocks: Data = None

    @property
    def is_auto(self) -> bool:
        return isinstance(self.kinship, str)


def cluster_argument(cluster: Data, n_rows: int) -> Data:
    """A list of column names, or labels in a form that cannot be taken for one."""
    if isinstance(cluster, str):
        return [cluster]
    if not isinstance(cluster, list | tuple | pd.Index):
        return cluster
    if len(cluster) != n_rows and all(isinstance(name, str) for name in cluster):
        return list(cluster) or None
    if len(cluster) != n_rows and all(np.ndim(labels) == 1 for labels in cluster):
        return {str(getattr(part, "name", None) or f"cluster{n + 1}"): part for n, part in enumerate(cluster)}
    return pd.Series(list(cluster)).to_numpy()


def given_clusterings(cluster: Data, data: Table | None = None) -> list[Clustering]:
    """One for each column of labels. One that is a column of `data` counts as named."""
    table = named_table(cluster, "cluster")
    is_bare = len(table.names) == 1 and not has_own_names(cluster)
    found = []
    for name in table.names:
        labels = table.column(name).reset_index(drop=True)
        is_own = data is not None and name in data.names and labels.equals(data.column(name).reset_index(drop=True))
        found.append(Clustering(labels.to_frame("cluster" if is_bare else name), is_own))
    return found


def named_clusterings(data: Table, groups: Sequence[Sequence[str]]) -> list[Clustering]:
    return [Clustering(data.select(names).reset_index(drop=True), True) for names in groups]


def build_relations(
    related: Related,
    clusterings: list[Clustering],
    rows: Array,
    candidates: Candidates,
    terms: CandidateTerms,
    index: Array | None,
) -> tuple[Relations, list[Clustering]]:
    """The relations among the `rows` that stay, and the clusterings in their order."""
    clusterings = sorted((one.on(rows) for one in clusterings), key=lambda one: -one.keys.nunique())
    codes = [_checked_codes(one) for one in clusterings]
    for (first, a), (second, b) in combinations(zip(clusterings, codes, strict=True), 2):
        if np.array_equal(a, b):
            raise ValueError(f"{first.name!r} and {second.name!r} form the same clusters. Use one of them.")
    further = sum(labels.max() + 1 for labels in (codes[1:] if related.kinship is None else codes))
    check_limit("A second source of relatedness", further, _MAX_FURTHER_LEVELS, "clusters", "Leave one source out.")
    relations = Relations(len(rows), tuple(codes), index=None if index is None else index[rows])
    has_blocks = related.blocks is not None and related.blocks is not False
    if has_blocks and not related.is_auto:
        raise ValueError("blocks= says what kinship='auto' leaves out, so it needs that option.")
    if related.is_auto:
        blocks = _read_blocks(related.blocks, terms.names, terms.hidden) if has_blocks else None
        relations = _with_own_kinship(relations, candidates, blocks)
        if blocks is None:
            _warn_of_one_window(relations, candidates)
    elif related.kinship is not None:
        relations = replace(relations, kinship=checked_kinship(related.kinship[np.ix_(rows, rows)]))
    return relations, clusterings


def check_variation_within(relations: Relations, sources: list[str], responses: Array, names: list[str]) -> None:
    """Refuse a response that only repeats among related rows: with no residual, the rows would count as evidence."""
    observed = np.nan_to_num(responses - np.nanmean(responses, axis=0))
    clusterings = [Relations(relations.n_rows, (codes,)) for codes in relations.clusters]
    for source, own in zip(sources, [*([] if relations.kinship is None else [relations]), *clusterings], strict=True):
        vectors = own.spectrum(np.ones(relations.n_rows)).vectors
        # Clusters hold the constant and a kinship of centred columns is orthogonal to it, so centring removes it.
        outside = observed - vectors @ (vectors.T @ observed)
        repeats = np.sum(outside**2, axis=0) <= _NO_VARIANCE * np.sum(observed**2, axis=0)
        if repeats.any() and relations.n_rows - vectors.shape[1] - 1 >= _MATERIAL_REPEATS * relations.n_rows:
            raise ValueError(
                f"The response {listing(compress(names, repeats))} is the same in all rows that {source!r} "
                "makes alike, so those rows are one observation. Keep one row of each, or average them."
            )


def _checked_codes(clustering: Clustering) -> Array:
    Table(clustering.labels).check_not_coded(clustering.labels.columns)
    codes, levels = pd.factorize(clustering.keys)
    if len(levels) < 2:
        raise ValueError(f"{clustering.name!r} puts all rows in one cluster, which the intercept covers. Leave it out.")
    if len(levels) == len(codes):
        raise ValueError(
            f"{clustering.name!r} makes every row its own cluster, so the rows are independent. Leave it out, "
            "or give the label that related rows share."
        )
    warn_of_slips(clustering.name, levels.tolist())
    return codes


def _read_blocks(blocks: Data, names: list[str], hidden: Sequence[int]) -> Array:
    """Labels may be given for the candidates, or for all columns of an array of which some have another role."""
    blocks = pd.Series(blocks) if isinstance(blocks, Mapping) else blocks
    if np.ndim(blocks) != 1:
        raise ValueError("blocks must hold one label for each candidate, such as its chromosome.")
    visible = np.delete(np.arange(len(names)), list(hidden))
    wanted, labels = [names[term] for term in visible], np.asarray(as_array(blocks), dtype=object)
    if (own := row_labels(blocks)) is not None and not are_row_numbers(own):
        if absent := sorted(set(wanted) - set(as_text(own))):
            raise ValueError(
                f"blocks has no label for {listing(absent)}. Add one, or pass .to_numpy() to go by position."
            )
        order = positions_by_name(own, wanted, "blocks", "the candidates")
        labels = labels if order is None else labels[order]
    elif len(labels) == len(names):
        labels = labels[visible]
    if len(labels) != len(wanted):
        raise ValueError(f"blocks has {counted(len(labels), 'label')} for {counted(len(wanted), 'candidate')}.")
    codes = np.zeros(len(names), dtype=np.intp)
    codes[visible] = pd.factorize(with_one_type(pd.Series(labels, name="blocks")))[0]
    if (codes < 0).any():
        raise ValueError(
            f"blocks has a missing label for {listing(names[term] for term in np.flatnonzero(codes < 0))}."
        )
    return codes


def _warn_of_one_window(relations: Relations, candidates: Candidates) -> None:
    """A genome's kinship spreads over all directions, even in families. A window's holds little but its own effects."""
    values = np.sort(relations.spectrum(np.ones(relations.n_rows)).values)[::-1]
    if (count := np.searchsorted(np.cumsum(values), _BULK * values.sum()) + 1) <= _FEW_DIRECTIONS * relations.n_rows:
        warn(
            f"kinship='auto' comes from {counted(candidates.n_usable, 'candidate')} that are worth about {count} "
            "independent ones, as in one window of linked variants. Such a kinship takes a true effect for background, "
            "and hides it. Give kinship= the genotypes of the rest of the genome, or leave it out."
        )


def _with_own_kinship(relations: Relations, candidates: Candidates, blocks: Array | None) -> Relations:
    """ZZ' / p over the standardised candidates of one column."""
    usable = candidates.usable[candidates.singles]
    if usable.sum() < 2:
        raise ValueError("kinship='auto' is computed from the numeric candidates, and there are too few of them.")
    if blocks is None:
        return replace(relations, kinship=candidates.kinship())
    blocks = renumbered(blocks)
    n_blocks, labels = blocks.max() + 1, blocks[candidates.singles]
    size = n_blocks * relations.n_rows**2
    check_limit("blocks=", size, _MAX_BLOCK_VALUES, "values (blocks x rows^2)", "Merge blocks, or pass blocks=False.")
    counts = np.bincount(labels[usable], minlength=n_blocks)
    if np.count_nonzero(counts) < 2:
        raise ValueError("blocks puts all candidates in one block, so leaving it out leaves no kinship.")
    parts = np.zeros((n_blocks, relations.n_rows, relations.n_rows))
    for start in range(0, len(labels), KERNEL_WIDTH):
        own = labels[start : start + KERNEL_WIDTH]
        block = candidates.take_singles(start + np.arange(len(own)))
        for label in np.unique(own):
            parts[label] += row_kernel(block[..., own == label])
    total = parts.sum(axis=0)
    np.subtract(total, parts, out=parts)
    parts /= (counts.sum() - counts)[:, None, None]
    others = tuple(replace(relations, kinship=part) for part in parts)
    return replace(relations, kinship=total / counts.sum(), blocks=blocks, without_blocks=others)
