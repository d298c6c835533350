"""Open one set of PLINK files of either kind, or several that hold the same samples, such as one per chromosome."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import pandas as pd

from hdinfer._messages import listing
from hdinfer.data.genotypes.pgen import read_pgen
from hdinfer.data.genotypes.plink import read_plink
from hdinfer.data.sources import Source
from hdinfer.data.views import beside, picked

Location: TypeAlias = str | os.PathLike[str]

_PLINK_1, _PLINK_2 = (".bed", ".bim", ".fam"), (".pgen", ".pvar", ".psam")


def as_locations(source: Any) -> list[Location]:
    """The paths that `source` is, if any."""
    paths = list(source) if isinstance(source, list | tuple | Iterator | set) else [source]
    if not paths and isinstance(source, Iterator | set):
        raise ValueError("There are no files to read. If they come from a pattern, it matches none.")
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return []
    return sorted(paths, key=str) if isinstance(source, set) else paths


def read_files(locations: Sequence[Location]) -> tuple[Source, pd.DataFrame, pd.DataFrame]:
    """The calls, the samples in the first file's order, and the variants of one file after another."""
    stems = list(map(_stem, locations))
    if len(set(stems)) < len(stems):
        raise ValueError(f"Each set of PLINK files must be named once, by any of its files; got {listing(locations)}.")
    sources, samples, variants = zip(
        *((read_pgen if is_pgen else read_plink)(stem) for stem, is_pgen in stems), strict=True
    )
    first, *others = (pd.MultiIndex.from_frame(own[["FID", "IID"]]) for own in samples)
    parts = [sources[0]]
    for source, own, location in zip(sources[1:], others, locations[1:], strict=True):
        if not own.equals(first):
            if not (own.is_unique and first.is_unique) or len(own.symmetric_difference(first)):
                lacking = listing(map(" ".join, own.symmetric_difference(first)))
                raise ValueError(
                    f"{location} and {locations[0]} must hold the same samples, and name each once or in one order. "
                    f"{lacking and f'By FID and IID, only one has {lacking}. '}"
                    "Keep those that all have, with plink2 --keep."
                )
            source = picked(source, own.get_indexer(first))
        parts.append(source)
    return beside(*parts), samples[0], pd.concat(variants, ignore_index=True)


def _stem(location: Location) -> tuple[str, bool]:
    """What the files' names share, and whether they are PLINK 2's. `location` is any of them, or that stem."""
    path = os.path.abspath(os.path.expanduser(location))
    if path.endswith((".vcf", ".vcf.gz", ".bcf", ".bgen", ".ped")):
        raise ValueError(f"{location} is not a PLINK .bed file. Convert it with plink2 --make-bed or --make-pgen.")
    stem, suffix = os.path.splitext(path)
    if suffix in (*_PLINK_1, *_PLINK_2):
        return stem, suffix in _PLINK_2
    return path, os.path.isfile(f"{path}.pgen") and not os.path.isfile(f"{path}.bed")
