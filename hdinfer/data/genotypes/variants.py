"""What variants are called, and how one is recognised in another file, which may call it something else."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hdinfer._typing import Array

_UNNAMED = "."
#: PLINK 1 numbers these chromosomes, where PLINK 2 spells them out.
_LETTERED = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_OTHER_SPELLINGS = {"M": "MT", "PAR1": "XY", "PAR2": "XY"}
#: How PLINK 1 and 2 write an allele that no sample has.
UNKNOWN_ALLELES = ["0", "."]
#: The names that `unique_names` makes: an ID if there is one, the place, and perhaps the alleles.
_MADE_NAME = re.compile(
    r"(?:(?P<id>.+):)??(?P<chromosome>[^:]+):(?P<position>\d+)(?::(?P<first>[^:]+):(?P<second>[^:#]+))?"
)


def chromosome_key(label: str) -> str:
    """The same for 23, X, x and chrX."""
    bare = re.sub(r"(?i)^(chr)?0*(?=.)", "", label).upper()
    return _OTHER_SPELLINGS.get(bare) or _LETTERED.get(bare, bare)


def with_lettered_chromosomes(labels: pd.Series) -> pd.Series:
    """X, Y, XY and MT for 23 to 26, unless the file shows a species with more autosomes; and one spelling of each."""
    bare = {label: re.sub(r"(?i)^chr", "", label) for label in labels.unique()}
    highest = max((int(own) for own in bare.values() if own.isdecimal()), default=0)
    has_more = highest > max(map(int, _LETTERED)) or not {"X", "Y"}.isdisjoint(own.upper() for own in bare.values())
    names = {label: own if has_more else _LETTERED.get(own, own) for label, own in bare.items()}
    first = {own: label.removesuffix(bare[label]) + own for label, own in reversed(names.items())}
    return labels.map({label: first[own] for label, own in names.items()})


def are_on_y(chromosomes: pd.Series) -> Array:
    own = [label for label in chromosomes.unique() if re.fullmatch(r"(?i)(chr)?y", label)]
    return chromosomes.isin(own).to_numpy()


def unique_names(names: list[str], variants: pd.DataFrame) -> list[str]:
    """Tell variants apart by where they lie, so that another file gives the same variant the same name."""
    if len(distinct := set(names)) == len(names) and _UNNAMED not in distinct:
        return names
    own = pd.Series(names, dtype=object)
    is_unnamed = (own == _UNNAMED).to_numpy()

    def fields(mask: Array, columns: list[str]) -> list[str]:
        known = [variants[name][mask].tolist() for name in columns if name in variants and variants[name].notna().any()]
        return [":".join(map(str, values)) for values in zip(*known, strict=True)]

    if "position" in variants:
        own[is_unnamed] = fields(is_unnamed, ["chromosome", "position"])
        repeats = own.duplicated(keep=False).to_numpy()
        if {"allele", "other_allele"} <= set(variants):
            # Another file may count the other allele.
            pairs = np.sort(variants.loc[repeats, ["allele", "other_allele"]].to_numpy(dtype=str), axis=1)
            variants = variants.astype({"allele": object, "other_allele": object})
            variants.loc[repeats, ["allele", "other_allele"]] = pairs
        details = fields(repeats, ["chromosome", "position", "allele", "other_allele"])
        starts = ["" if name == _UNNAMED else f"{name}:" for name in np.array(names, dtype=object)[repeats]]
        own[repeats] = [start + detail for start, detail in zip(starts, details, strict=True)]
    while (repeats := own.duplicated().to_numpy()).any():
        copies = own[repeats].groupby(own[repeats]).cumcount() + 2
        own[repeats] = [f"{name}#{number}" for name, number in zip(own[repeats], copies, strict=True)]
    return own.tolist()


def places_of_names(names: Iterable[str], variants: pd.DataFrame) -> dict[str, int]:
    """The variants that some names from another file stand for, such as 23:100, or rs7:1:500:A:G beside a twin."""
    found = {}
    for name in names:
        if parts := _MADE_NAME.fullmatch(name):
            alleles = [parts["first"], parts["second"]] if parts["first"] else []
            own = _at(variants, parts["chromosome"], int(parts["position"]), alleles)
            if len(own) == 1 and ("id" not in variants or variants["id"].iloc[own[0]] == (parts["id"] or _UNNAMED)):
                found[name] = int(own[0])
    return found


def places_of_variants(wanted: pd.DataFrame, variants: pd.DataFrame) -> dict[str, int]:
    """The same, for variants whose places and alleles are known, unless the two files give them different IDs."""
    columns = ["chromosome", "position", "allele", "other_allele", "id"]
    both = [
        table.reindex(columns=columns).assign(chromosome=table["chromosome"].map(chromosome_key), row=range(len(table)))
        for table in (wanted[wanted["position"] > 0], variants)
    ]
    pairs = both[0].assign(name=both[0].index).merge(both[1], on=["chromosome", "position"], suffixes=("", "_new"))
    ids = pairs[["id", "id_new"]].astype(object)
    pairs = pairs[(ids["id"] == ids["id_new"]) | (ids.isna() | ids.eq(_UNNAMED)).any(axis=1)]
    own, new = (pairs[[f"allele{end}", f"other_allele{end}"]].to_numpy(dtype=object) for end in ("", "_new"))
    pairs = pairs[np.array([_could_be(*sides) for sides in zip(own, new, strict=True)], dtype=bool)]
    pairs = pairs.drop_duplicates("name", keep=False).drop_duplicates("row_new", keep=False)
    return dict(zip(pairs["name"].tolist(), pairs["row_new"].tolist(), strict=True))


def _at(variants: pd.DataFrame, chromosome: str, position: int, alleles: list[str]) -> list[int]:
    rows = np.flatnonzero(variants["position"].to_numpy() == position)
    near = variants.iloc[rows].reindex(columns=["chromosome", "allele", "other_allele"]).to_numpy(dtype=object)
    return [
        int(row)
        for row, (own, *pair) in zip(rows, near, strict=True)
        if chromosome_key(own) == chromosome_key(chromosome) and _could_be(alleles, pair)
    ]


def _could_be(first: Iterable[object], second: Iterable[object]) -> bool:
    """Whether two variants at one place have no more than two alleles between them."""
    return len({own for own in (*first, *second) if isinstance(own, str) and own not in UNKNOWN_ALLELES}) <= 2
