"""Read named sets of variables from a mapping or a GMT file, and find their members among the variables."""

import gzip
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from hdinfer._messages import counted, listing, warn
from hdinfer._typing import Array
from hdinfer.data.labels import as_text

#: With fewer matches than this share of the names on the shorter side, the two sides name different things.
_FEWEST_FOUND = 0.1


class NamedSets(NamedTuple):
    names: pd.Index
    #: A sparse matrix of ones, (sets, variables), without the variables that were set aside.
    membership: Any
    not_found: list[str]


def read_sets(given: Any, variables: list[str], coordinate: list[str] | None, usable: Array) -> NamedSets:
    sets = _read_gmt(Path(given)) if isinstance(given, str | os.PathLike) else _read_mapping(given)
    if not any(sets.values()):
        raise ValueError("sets names no variables. Give a dict from each set's name to its members, or a GMT file.")
    codes, members = pd.factorize(np.array(list(chain.from_iterable(sets.values())), dtype=object))
    members = list(members)
    if coordinate and not set(coordinate).isdisjoint(members):
        variables = coordinate
    places = {name: place for place, name in enumerate(variables)}
    columns = np.array([places.get(name, -1) for name in members])
    not_found = [name for name in members if name not in places]
    if len(members) - len(not_found) < _FEWEST_FOUND * min(len(members), len(variables)):
        raise ValueError(
            f"{len(members) - len(not_found):,} of the sets' {counted(len(members), 'name')} are among the variables. "
            f"The sets have {listing(not_found, 3)}; the data has {listing(variables, 3)}. {_cause(members, variables)}"
        )
    if not_found:
        warn(
            f"{len(not_found):,} of the sets' {counted(len(members), 'name')} are not among the variables, and are "
            f"left out: {listing(not_found)}. The table's attrs['not_found'] has them all."
        )
    rows, columns = np.repeat(np.arange(len(sets)), list(map(len, sets.values()))), columns[codes]
    counts = (columns >= 0) & usable[columns]
    entries = np.ones(counts.sum()), (rows[counts], columns[counts])
    membership = scipy.sparse.csr_array(entries, (len(sets), len(variables)))
    # A member that is listed twice counts once.
    membership.data[:] = 1.0
    return NamedSets(pd.Index(list(sets), name="set", tupleize_cols=False), membership, not_found)


def _read_mapping(given: Any) -> dict[Any, list[str]]:
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"sets must be a dict from each set's name to its members' names, or the path of a GMT file; got "
            f"{type(given).__name__}. For a table of sets and genes, pass table.groupby('set')['gene'].agg(list)."
        )
    sets = {}
    for name, members in given.items():
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise TypeError(f"The set {name!r} must be a list of names; got {members!r}.")
        if name in sets:
            raise ValueError(f"Two sets are named {name!r}.")
        members = list(members)
        sets[name] = members if set(map(type, members)) <= {str} else list(as_text(pd.Index(members)))
    return sets


def _read_gmt(path: Path) -> dict[Any, list[str]]:
    """A line for each set: its name, a description, and its members, between tabs."""
    content, sets = path.read_bytes(), {}
    content = gzip.decompress(content) if path.suffix == ".gz" else content
    for number, line in enumerate(content.splitlines(), start=1):
        # Only a description is likely to hold anything but ASCII.
        fields = [field.strip() for field in line.decode("utf-8-sig", errors="replace").split("\t")]
        if not any(fields):
            continue
        if len(fields) < 2:
            raise ValueError(
                f"Line {number} of {path.name} has no tabs. A GMT file has a set on each line: its name, a "
                "description and its members, between tabs."
            )
        if fields[0] in sets:
            raise ValueError(f"Two sets in {path.name} are named {fields[0]!r}; the second is on line {number}.")
        sets[fields[0]] = list(filter(None, fields[2:]))
    return sets


def _cause(members: Sequence[str], variables: Sequence[str]) -> str:
    changes: dict[str, Callable[[str], str]] = {
        "They differ in case, as human and mouse symbols do": str.casefold,
        "One side has a prefix, such as 'gene_'": lambda name: re.sub(r"^[A-Za-z]+[_.:]|^X(?=\d)", "", name),
        "One side has versions or other suffixes, such as '.5'": lambda name: re.split(r"[.|_ ]", name)[0],
    }
    for cause, change in changes.items():
        changed, own = {*variables, *map(change, variables)}, len(set(members) & set(variables))
        found = sum(name in changed or change(name) in changed for name in members)
        if found > own and found >= _FEWEST_FOUND * min(len(members), len(variables)):
            return f"{cause}: without that, {found:,} would match. Rename one side."
    if all(re.fullmatch(r"x\d+", name) for name in variables):
        return "The data's columns have no names: pass a table, or exog_names=."
    return "They seem to be different kinds of ID, like symbols and Ensembl, Entrez or probe IDs. Translate one side."
