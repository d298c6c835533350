"""Read named sets of variables from a mapping or a GMT file, and find their members among the variables."""

import codecs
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

#: With fewer matches than this share of the names on the shorter side, the two sides name different things.
_FEWEST_FOUND = 0.1


class NamedSets(NamedTuple):
    names: pd.Index
    #: A sparse matrix of ones, (sets, variables), without the variables that were set aside.
    membership: Any
    not_found: list[str]


def read_sets(given: Any, variables: list[str], coordinate: list[str] | None, usable: Array) -> NamedSets:
    sets = _read_gmt(Path(given), set(variables)) if isinstance(given, str | os.PathLike) else _read_mapping(given)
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
            f"The variables have {len(members) - len(not_found):,} of the sets' {counted(len(members), 'name')}. "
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
        sets[name] = members if set(map(type, members)) <= {str} else _as_names(members)
    return sets


def _as_names(members: list[Any]) -> list[str]:
    """A gap among whole numbers, such as Entrez IDs, has made floats of them."""
    known = (own.decode() if isinstance(own, bytes) else own for own in members if own is not None and own is not pd.NA)
    return [f"{own:.0f}" if isinstance(own, float) and own.is_integer() else str(own) for own in known if own == own]


def _read_gmt(path: Path, variables: set[str]) -> dict[Any, list[str]]:
    """A line for each set: its name, a description, and its members, between tabs."""
    content, sets, n_misplaced = path.read_bytes(), {}, 0
    content = gzip.decompress(content) if path.suffix == ".gz" else content
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    # Only a description is likely to hold anything but ASCII.
    for number, line in enumerate(re.split(r"\r\n?|\n", content.decode(encoding, errors="replace")), start=1):
        fields = [field.strip(' "') for field in line.split("\t")]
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
        n_misplaced += fields[1] in variables and fields[1] not in (fields[0], *fields[2:])
    # As many descriptions would be variables as members are, if they were members.
    members = list(chain.from_iterable(sets.values()))
    if n_misplaced and 2 * n_misplaced * len(members) > len(sets) * sum(name in variables for name in members):
        raise ValueError(
            f"In {path.name}, the second field of {counted(n_misplaced, 'line')} is a variable, but a GMT file has a "
            "description there. Add one after each set's name, or its first member would be lost."
        )
    return sets


def _cause(members: Sequence[str], variables: Sequence[str]) -> str:
    changes: dict[str, Callable[[str], str]] = {
        "They differ in case, as human and mouse symbols do": str.casefold,
        "One side has a prefix, such as 'gene_'": lambda name: re.sub(r"^[A-Za-z]+[_.:]|^X(?=\d)", "", name),
        "One side has versions or other suffixes, such as '.5'": lambda name: re.split(r"[.|_ ,]", name)[0],
    }
    for cause, change in changes.items():
        changed, own = {*variables, *map(change, variables)}, len(set(members) & set(variables))
        found = sum(name in changed or change(name) in changed for name in members)
        if found > own and found >= _FEWEST_FOUND * min(len(members), len(variables)):
            return f"{cause}: without that, {found:,} would match. Rename one side."
    if set(members) <= {"True", "False"} or all(name.isdecimal() and int(name) < len(variables) for name in members):
        return "A set lists its members' names, not a mask or their positions. If they are IDs, translate one side."
    if all(re.fullmatch(r"x\d+", name) for name in variables):
        return "The data's columns have no names: pass a table, or exog_names=."
    return "They seem to be different kinds of ID, like symbols and Ensembl, Entrez or probe IDs. Translate one side."
