"""Genotypes from a PLINK file or any matrix of allele counts: their names, filters and coding."""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice, counted, listing
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Data, Tick
from hdinfer.data.genotypes.calls import CODINGS, check_counts, with_gaps
from hdinfer.data.genotypes.files import Location, as_locations, read_files
from hdinfer.data.genotypes.packed import Packed
from hdinfer.data.genotypes.variants import are_on_y, unique_names
from hdinfer.data.labels import as_text, row_labels, term_index
from hdinfer.data.sources import DaskSource, joined
from hdinfer.data.table import unknown_column
from hdinfer.data.views import picked
from hdinfer.inputs.arguments import as_table
from hdinfer.inputs.genotypes.subsets import sample_rows, variant_mask
from hdinfer.inputs.intake import takes_user_data
from hdinfer.inputs.matrices import Matrix, Wrapped, as_matrix
from hdinfer.matching.identity import are_row_numbers, id_places
from hdinfer.matching.spellings import spelling

_PLACE = ["chromosome", "position", "allele"]


class Genotypes(Wrapped):
    """What `genotypes` returns. Pass it as `candidates=` or as `exog`."""

    def __init__(self, matrix: Matrix, variants: pd.DataFrame, removed: dict[str, int], males: Array) -> None:
        super().__init__(matrix)
        self._variants, self._removed, self._males = variants, removed, males

    @property
    def samples(self) -> pd.Index | None:
        """The label of each row; for a PLINK file, its IID."""
        return self._matrix.labels

    @property
    def variants(self) -> pd.DataFrame:
        """A row per variant that passed the filters, under its name as a term.

        It has the counted allele's `frequency`, the share of `missing` calls, and whatever is known of `chromosome`,
        `position`, the counted `allele`, the `other_allele` and the file's own `id`.
        """
        return self._variants.copy()

    @property
    def removed(self) -> pd.Series:
        """How many variants `max_missing` removed, and how many of the rest `min_maf` did.

        A PLINK file with negative positions adds `negative_position`: PLINK ignores such variants too.
        """
        return pd.Series(self._removed, name="variants").rename_axis("filter")

    def to_frame(self, names: str | Iterable[str]) -> pd.DataFrame:
        """The allele counts of some variants, whatever the coding.

        Args:
            names: Their names.

        Returns:
            A row per sample and a column per variant, with NaN for a missing call.
        """
        names = [names] if isinstance(names, str) else list(names)
        matrix = replace(self._matrix, coding="additive").answering_to(names)
        for name in names:
            if name not in matrix.positions:
                raise ValueError(unknown_column(name, matrix.names))
        return matrix.frame(names, np.arange(matrix.n_rows)).set_axis(matrix.row_table.index)

    def select(
        self,
        *,
        chromosome: Data = None,
        start: float | None = None,
        stop: float | None = None,
        variants: Data = None,
        samples: Data = None,
    ) -> "Genotypes":
        """A region, some variants or some people. Nothing is copied, and all conditions must hold.

        Args:
            chromosome: One, or a list. 23, "X" and "chrX" are the same.
            start: The first position, in one chromosome.
            stop: The last position, which is included.
            variants: Their names, or a mask such as `geno.variants["missing"] == 0`. They keep the order of the file.
            samples: Their labels, or pairs of FID and IID, in the wanted order; or a mask. Where rows have no labels,
                their numbers.

        Returns:
            Genotypes with the same coding. For `samples`, `frequency` and `missing` are counted again, and the filters
            are not applied again.

        Examples:
            >>> import hdinfer as hd
            >>> places = {"chromosome": [1, 1, 2], "position": [100, 900, 100]}
            >>> hd.genotypes([[0, 1, 2], [1, 0, 2], [2, 0, 1]], variants=places).select(chromosome=1, stop=500)
            <Genotypes: 3 samples, 1 variant, coding='additive'>
        """
        kept = np.flatnonzero(variant_mask(self._matrix, self._variants, chromosome, start, stop, variants))
        matrix, table, males = _of_variants(self._matrix, kept), self._variants.iloc[kept], self._males
        if samples is not None:
            rows = sample_rows(matrix, samples)
            matrix, males = _of_samples(matrix, rows), males[rows] if len(males) else males
            table = _counted(matrix, table, males)[0]
            matrix = replace(matrix, variants=None if matrix.variants is None else table)
        return Genotypes(matrix, table, self._removed, males)

    def __repr__(self) -> str:
        sizes = f"{counted(self.shape[0], 'sample')}, {counted(self.shape[1], 'variant')}"
        removed = "".join(f"; {option} removed {count:,}" for option, count in self._removed.items() if count)
        return f"<Genotypes: {sizes}, coding={self._matrix.coding!r}{removed}>"


@takes_user_data
def genotypes(
    source: Data,
    *,
    coding: str = "additive",
    min_maf: float = 0.0,
    max_missing: float = 1.0,
    variants: Data = None,
    missing_value: float | None = None,
) -> Genotypes:
    """Genotypes for `candidates=` or `exog`, which are read block by block and never whole.

    A model gives a candidate's missing calls its mean, unless it has `missing="raise"`. Its findings predict those
    that matter from other variants.

    Args:
        source: The path of a PLINK .bed file, whose first allele (A1) is counted, or of a .pgen, whose ALT allele is;
            a list of such paths, with the same samples; or any matrix of 0, 1 and 2.
        coding: "additive" (the count), "dominant" (at least one copy), "recessive" (two copies), or "both": a term of
            two columns, the count and an indicator of heterozygotes.
        min_maf: Remove variants whose rarer allele has a lower frequency, among all samples.
        max_missing: Remove variants with a larger share of missing calls.
        variants: For a matrix, a table with each column's `chromosome`, `position` and, if known, counted `allele`.
            Its index, or a column of names, is matched to the columns' names. An index gives any that they lack.
        missing_value: For a matrix, the number that marks a missing call, besides NaN and bed-reader's -127.

    Returns:
        The genotypes, with their `samples`, their `variants`, and counts of those that were `removed`.

    Examples:
        >>> import hdinfer as hd
        >>> hd.genotypes([[0, 0, 2], [1, 0, 2], [2, 0, 1]], min_maf=0.05)
        <Genotypes: 3 samples, 2 variants, coding='additive'; min_maf removed 1>
    """
    check_choice("coding", coding, CODINGS)
    _check_share("min_maf", min_maf, 0.5)
    _check_share("max_missing", max_missing, 1)
    if missing_value is not None and (not isinstance(missing_value, numbers.Real) or missing_value in (0, 1, 2)):
        raise ValueError(f"missing_value must be a number other than 0, 1 and 2; got {missing_value!r}.")
    if locations := as_locations(source):
        if variants is not None or missing_value is not None:
            raise ValueError("variants= and missing_value= describe a matrix. A PLINK file has its own.")
        whole, table, males = _from_plink(locations)
    else:
        (whole, table), males = _from_matrix(source, variants), np.zeros(0, dtype=bool)
    whole = replace(whole, coding=coding, missing_value=missing_value)
    table, maf = _counted(whole, table.set_axis(term_index(whole.names)), males)
    whole = replace(whole, variants=table if "position" in table else None)
    return Genotypes(*_filtered(whole, table, maf, min_maf, max_missing), males)


def _counted(matrix: Matrix, table: pd.DataFrame, males: Array) -> tuple[pd.DataFrame, Array]:
    """The table with each variant's `frequency` and `missing`; and the frequency of its rarer allele."""
    # As in PLINK, only men can lack a call on Y.
    source, on_y = matrix.source, are_on_y(table["chromosome"]) if males.any() else np.zeros(len(table), dtype=bool)
    with progress_bar(False if isinstance(source, DaskSource) else "auto", "Counting alleles", "blocks") as tick:
        job = partial(_block_totals, str(matrix.coding), matrix.missing_value, males, tick)
        copies, n_called = source.map_packed(job, partial(joined, len(table)), source.counting_width, (on_y,))
    alleles, n_due = np.maximum(2 * n_called, 1), np.where(on_y, males.sum(), matrix.n_rows)
    frequency, missing = np.where(n_called > 0, copies / alleles, np.nan), (n_due - n_called) / n_due
    return table.assign(frequency=frequency, missing=missing), np.minimum(copies, 2 * n_called - copies) / alleles


def _of_variants(matrix: Matrix, kept: Array) -> Matrix:
    if len(kept) == len(matrix.names):
        return matrix
    return replace(
        matrix,
        source=picked(matrix.source, None, kept),
        names=[matrix.names[column] for column in kept.tolist()],
        variants=None if matrix.variants is None else matrix.variants.iloc[kept],
        unfiltered=matrix.unfiltered or matrix,
    )


def _of_samples(matrix: Matrix, rows: Array) -> Matrix:
    return replace(
        matrix,
        source=picked(matrix.source, rows),
        labels=pd.Index(rows) if matrix.labels is None else matrix.labels[rows],
        family_labels=None if matrix.family_labels is None else matrix.family_labels[rows],
        coordinates=None if matrix.coordinates is None else matrix.coordinates.iloc[rows],
        obs=None if matrix.obs is None else matrix.obs.iloc[rows],
        unfiltered=matrix.unfiltered and _of_samples(matrix.unfiltered, rows),
    )


def _filtered(
    whole: Matrix, table: pd.DataFrame, maf: Array, min_maf: float, max_missing: float
) -> tuple[Matrix, pd.DataFrame, dict[str, int]]:
    """The variants that pass the filters. `maf` is the frequency of each one's rarer allele."""
    # A negative position is how a .bim says that a variant is to be ignored.
    is_ignored = (table["position"] < 0).to_numpy() if whole.family_labels is not None else np.zeros(len(table), bool)
    is_ignored = is_ignored & ~is_ignored.all()  # Then the file just has no map.
    is_gappy = ~is_ignored & (table["missing"].to_numpy() > max_missing)
    is_rare = ~is_ignored & ~is_gappy & (maf < min_maf)
    removed = {"max_missing": int(is_gappy.sum()), "min_maf": int(is_rare.sum())}
    kept = np.flatnonzero(~(is_ignored | is_gappy | is_rare))
    counts = f"{removed['max_missing']:,} by max_missing={max_missing:g}, {removed['min_maf']:,} by min_maf={min_maf:g}"
    if is_ignored.any():
        removed["negative_position"] = int(is_ignored.sum())
        counts += f", {is_ignored.sum():,} for a negative position"
    if not len(kept):
        raise ValueError(f"The filters remove every variant: {counts}. Loosen them.")
    notes = (f"Variants filtered out: {counts}.",) if len(kept) < len(table) else ()
    return replace(_of_variants(whole, kept), notes=notes), table.iloc[kept], removed


def _check_share(option: str, value: float, largest: float) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= largest:
        raise ValueError(f"{option} must be a number from 0 to {largest:g}; got {value!r}.")


def _from_plink(locations: list[Location]) -> tuple[Matrix, pd.DataFrame, Array]:
    """The calls, the variants, and which samples are male."""
    source, samples, variants = read_files(locations)
    families = pd.MultiIndex.from_frame(samples[["FID", "IID"]])
    names = unique_names(variants["id"].tolist(), variants)
    matrix = Matrix(source, names, True, pd.Index(samples["IID"]), family_labels=families)
    return matrix, variants[[*_PLACE, "other_allele", "id"]], samples["sex"].isin(["1", "M", "m"]).to_numpy()


def _from_matrix(data: Data, variants: Data) -> tuple[Matrix, pd.DataFrame]:
    if isinstance(data, Genotypes):
        raise TypeError("These are genotypes already. For other options, call genotypes() on their file or matrix.")
    # Names may repeat here, which a table refuses.
    own = as_text(data.columns) if isinstance(data, pd.DataFrame) and not are_row_numbers(data.columns) else None
    matrix = as_matrix(data if own is None else data.set_axis(range(len(own)), axis=1), "The genotypes")
    matrix = matrix if own is None else replace(matrix, names=own, is_named=True)
    if text := matrix.irregular:
        raise ValueError(f"Genotypes must be numbers, unlike {listing(sorted(text))}. Put sample IDs in the index.")
    if own is not None and (ids := [own[place] for place in id_places(own) if data.iloc[:, place].max() > 2]):
        raise ValueError(f"Genotypes must count an allele, unlike {listing(ids)}. Use .set_index({ids[0]!r}).")
    if not all(matrix.source.shape):
        raise ValueError(f"The genotypes are empty: their shape is {matrix.source.shape}.")
    names, table = matrix.names, pd.DataFrame(index=range(len(matrix.names)))
    if variants is not None:
        given = _variant_labels(variants, names if matrix.is_named else [])
        table = _variant_table(variants, given, names if matrix.is_named else None, len(names))
        names = names if matrix.is_named or given is None else given
    is_named = matrix.is_named or names is not matrix.names
    return replace(matrix, names=unique_names(names, table), is_named=is_named, table=None), table


def _variant_labels(variants: Data, names: list[str]) -> list[str] | None:
    """The table's index; or if that only numbers its rows, a column with most of the `names` in another order."""
    labels = row_labels(variants)
    if labels is not None and labels.dtype.kind not in "iu":
        return as_text(labels)
    columns = as_table(variants).frame.drop(columns=["chromosome", "position"], errors="ignore").items()
    for own in (as_text(pd.Index(column)) for _, column in columns if names and column.dtype.kind != "f"):
        shared = set(own).intersection(names)
        if 2 * len(shared) > len(names):
            is_in_order = all(one == other or one not in shared for one, other in zip(own, names, strict=False))
            return None if is_in_order and len(own) == len(names) else own
    return None


def _variant_table(variants: Data, labels: list[str] | None, names: list[str] | None, count: int) -> pd.DataFrame:
    given = as_table(variants)
    table = given.frame.set_axis(given.names, axis=1)
    if not {"chromosome", "position"} <= set(given.names):
        raise ValueError(f"variants must have the columns 'chromosome' and 'position'; it has {listing(given.names)}.")
    if labels is not None and names is not None and labels != names:
        if len(set(labels)) < len(labels) or not set(names) <= set(labels):
            raise ValueError(
                "The labels of variants, in its index or a column, must hold each column's name once. "
                "To go by position, drop them."
            )
        table = table.iloc[pd.Index(labels).get_indexer(names)]
    if len(table) != count:
        raise ValueError(f"variants has {counted(len(table), 'row')} for {counted(count, 'column')} of genotypes.")
    if not given.is_numeric("position") or table[["chromosome", "position"]].isna().any(axis=None):
        raise ValueError("variants must give every column a chromosome, and a number as its position.")
    table = table.reindex(columns=[*_PLACE, *(name for name in given.names if name not in _PLACE)])
    return table.assign(chromosome=table["chromosome"].map(spelling).astype(str)).reset_index(drop=True)


def _block_totals(
    coding: str,
    missing_value: float | None,
    males: Array,
    tick: Tick,
    raw: Array | Packed,
    start: int,
    on_y: Array,
) -> Array:
    """Per variant, the copies of the counted allele and the number of calls."""
    if tick:
        tick()
    if isinstance(raw, Packed):
        counts = np.where(on_y, raw[np.flatnonzero(males)].counts(), raw.counts()) if on_y.any() else raw.counts()
        return np.array([counts[1] + 2 * counts[2], counts.sum(axis=0)], dtype=np.float64)
    counts = with_gaps(raw, missing_value)
    check_counts(counts, coding)
    is_called = ~np.isnan(counts)
    if on_y.any():
        is_called[np.ix_(~males, on_y)] = False
    return np.array([np.where(is_called, counts, 0).sum(axis=0, dtype=np.float64), is_called.sum(axis=0)])
