"""A wide matrix of any kind with what is known of its rows and columns."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice, check_limit, listing
from hdinfer._typing import Array, Data
from hdinfer.data.backed import annotated_source
from hdinfer.data.derived import DerivedSource
from hdinfer.data.frames import is_table
from hdinfer.data.genotypes.calls import coded_block
from hdinfer.data.genotypes.variants import places_of_names, places_of_variants
from hdinfer.data.labels import as_text, column_labels, is_anndata, row_coordinates, row_labels, term_index
from hdinfer.data.sources import Source, as_source
from hdinfer.data.table import Table, check_unique
from hdinfer.data.views import frame_source, picked
from hdinfer.inputs.arguments import WIDE_ONLY, as_array, as_table, default_names, named_table, needs_table
from hdinfer.matching.identity import FAM, Identity, Key, Rank, are_row_numbers

#: Most values to read into a table (2 GB).
_MAX_TABLE_VALUES = 2**28


@dataclass(frozen=True, eq=False)
class Matrix:
    source: Source
    names: list[str]
    #: Whether the names came with the data.
    is_named: bool
    labels: pd.Index | None
    #: The table that the matrix is, whose columns need not all be numbers.
    table: Table | None = None
    #: Whatever else a DataArray knows of its rows.
    coordinates: pd.DataFrame | None = None
    #: Of an AnnData: the table of its rows, and the layer that was chosen.
    obs: pd.DataFrame | None = None
    layer: str | None = None
    #: Of genotypes: how the counts in `source` become values, and where each variant lies.
    coding: str | None = None
    missing_value: float | None = None
    variants: pd.DataFrame | None = None
    #: The samples by family and individual, and the matrix before any variant was filtered out.
    family_labels: pd.MultiIndex | None = None
    unfiltered: "Matrix | None" = None
    #: Sentences for a summary.
    notes: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "positions"}

    @property
    def n_rows(self) -> int:
        return self.source.shape[0]

    @cached_property
    def positions(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @property
    def irregular(self) -> set[str]:
        """The columns that `read` cannot give, because they are not plain numbers."""
        if self.table is None or len(self.table.real) == len(self.names):
            return set()
        return {name for name, own in zip(self.names, self.table.names, strict=True) if own not in self.table.real}

    @property
    def row_table(self) -> pd.DataFrame:
        """What is known of the rows: their labels at least."""
        if self.obs is not None:
            return self.obs
        return pd.DataFrame(index=pd.RangeIndex(self.n_rows) if self.labels is None else self.labels)

    def identity(self, role: str) -> Identity:
        tables = (self.table and self.table.frame, self.obs, self.coordinates)
        frame = next((table for table in tables if isinstance(table, pd.DataFrame)), None)
        known = Identity(role, self.n_rows, self.labels, frame, n_columns=len(self.names))
        if self.family_labels is None:
            return known
        return replace(known, others=(Key(self.family_labels, Rank.INDEX, source=FAM),), source=FAM)

    def read(self, rows: Array | None = None, columns: Array | None = None) -> Source:
        source = picked(self.source, rows, columns)
        # PLINK's files already give counts with NaN for a gap.
        if self.coding is None or (self.family_labels is not None and self.coding in ("additive", "both")):
            return source
        return DerivedSource(source, partial(coded_block, self.coding, self.missing_value), source.shape[0])

    def frame(self, names: Sequence[str], rows: Array) -> pd.DataFrame:
        """Some columns in memory, with gaps in the rows numbered -1."""
        way_round = "Screen them as plain candidates first, and name only the best."
        work = "Using a matrix's columns in keep(), in interactions or as responses"
        check_limit(work, len(names) * len(rows), _MAX_TABLE_VALUES, "values", way_round)
        columns = np.array([self.positions[name] for name in names], dtype=np.intp)
        if self.table is not None:
            frame = self.table.frame.iloc[:, columns].reset_index(drop=True).reindex(rows)
            return frame.reset_index(drop=True).set_axis(list(names), axis=1)
        values = np.full((len(rows), len(names)), np.nan)
        values[rows >= 0] = self.read(rows[rows >= 0], columns).take(slice(None))
        return pd.DataFrame(values, columns=list(names), copy=False)

    def renamed(self, names: list[str]) -> "Matrix":
        variants = None if self.variants is None else self.variants.set_axis(term_index(names))
        return replace(self, names=names, variants=variants, is_named=True)

    def answering_to(self, names: Iterable[str]) -> "Matrix":
        """Under those of the names that another file would give to its variants."""
        absent = [name for name in names if isinstance(name, str) and ":" in name and name not in self.positions]
        return self if self.variants is None else self._with_names(places_of_names(absent, self.variants))

    def named_like(self, other: "Matrix") -> "Matrix":
        """With the other's names for the variants that both have."""
        if self.variants is None or other.variants is None or self.names == other.names:
            return self
        spare = np.flatnonzero(~self.variants.index.isin(other.names))
        found = places_of_variants(other.variants[~other.variants.index.isin(self.names)], self.variants.iloc[spare])
        return self._with_names({name: spare[place] for name, place in found.items()})

    def _with_names(self, places: dict[str, int]) -> "Matrix":
        if not places:
            return self
        names = {place: name for name, place in places.items()}
        return self.renamed([names.get(place, name) for place, name in enumerate(self.names)])


class Wrapped:
    """What `genotypes` and `layer` return: a matrix that models know how to read."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._matrix.source.shape

    def __hdinfer_matrix__(self) -> Matrix:
        """For `as_matrix`. A plain name would join the public interface of `Genotypes`."""
        return self._matrix

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        raise TypeError(WIDE_ONLY)

    def __repr__(self) -> str:
        return f"<layer {self._matrix.layer!r}: {self.shape[0]:,} rows, {self.shape[1]:,} columns>"


def layer(adata: Data, name: str) -> Wrapped:
    """An AnnData with one of its layers in place of `X`. Nothing is copied.

    Args:
        adata: An AnnData, in memory or backed.
        name: A key of `adata.layers`.

    Returns:
        An object to pass wherever an AnnData goes. The model then reads that layer of new data too.
    """
    if not is_anndata(adata):
        raise TypeError(f"layer() takes an AnnData; got {type(adata).__name__}.")
    return Wrapped(_from_anndata(adata, "adata", name))


def is_annotated(data: Data) -> bool:
    """Whether `data` can be read only as a `Matrix`."""
    return isinstance(data, Wrapped) or is_anndata(data)


def check_not_path(data: Data, role: str) -> None:
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{role} must be a matrix; got {data!r}. For a PLINK file, pass hdinfer.genotypes(path).")


def as_matrix(data: Data, role: str, layer_name: str | None = None) -> Matrix:
    """Wrap a matrix without copying it. `layer_name` is what to read of a plain AnnData."""
    check_not_path(data, role)
    if isinstance(data, Wrapped):
        return data.__hdinfer_matrix__()
    if is_anndata(data):
        return _from_anndata(data, role, layer_name)
    across = column_labels(data)
    is_named = is_table(data) if across is None else not are_row_numbers(across)
    if needs_table(data):
        table = as_table(data) if is_table(data) else named_table(data, "x")
        names = table.names if across is None else as_text(across)
        return Matrix(frame_source(table.frame), names, is_named, row_labels(data), table)
    source = as_source(as_array(data), role)
    names = default_names("x", source.shape[1]) if across is None else as_text(across)
    if across is not None:
        check_unique(names)
    return Matrix(source, names, is_named, row_labels(data), coordinates=row_coordinates(data))


def _from_anndata(adata: Data, role: str, layer_name: str | None) -> Matrix:
    layers = [name for name in getattr(adata, "layers", ()) if name is not None]
    if layer_name is not None and not layers:
        raise ValueError(f"{role} has no layers, so none called {layer_name!r}.")
    values = adata.X if layer_name is None else adata.layers[check_choice(f"layer of {role}:", layer_name, layers)]
    if values is None:
        raise ValueError(f"{role} has no X. Choose one of its layers ({listing(layers)}) with hdinfer.layer().")
    if not adata.var_names.is_unique:
        repeated = listing(adata.var_names[adata.var_names.duplicated()].unique())
        raise ValueError(f"The variable names of {role} repeat: {repeated}. Call .var_names_make_unique() on it.")
    obs = getattr(adata, "obs", None)
    # A lazily read AnnData has a lazy table too.
    obs = obs.to_memory() if obs is not None and not isinstance(obs, pd.DataFrame) else obs
    labels = adata.obs_names if obs is None else obs.index
    obs = None if obs is None else pd.DataFrame(obs)
    return Matrix(annotated_source(values, role), as_text(adata.var_names), True, labels, obs=obs, layer=layer_name)
