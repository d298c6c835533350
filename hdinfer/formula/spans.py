"""Let one name stand for a run of a wide matrix's columns, so that a million columns make only a few terms."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hdinfer._typing import Array
from hdinfer.formula.parser import Node
from hdinfer.formula.tokens import Token

WILDCARDS = (".", "prefix", "matches")


@dataclass(frozen=True)
class WideColumns:
    """The columns of a matrix that wildcards range over, in place of those of the table."""

    names: list[str]
    positions: Mapping[str, int]
    #: Columns that are not plain numbers, each of which needs a term of its own.
    irregular: Collection[str]
    #: Whether the matrix supplies the left of '~', as in a test of means.
    on_left: bool


def leaves(node: Node, is_plain: bool) -> Iterator[tuple[Token, bool]]:
    """Each operand, and whether it is only added or removed, so that its columns are terms as they stand."""
    if not node.children:
        yield node.token, is_plain
    is_sum = node.operators[0].kind in ("+", "-") if node.operators else node.token.kind == "+"
    for child in node.children:
        yield from leaves(child, is_plain and is_sum)


def spans_of(wide: WideColumns, masks: Iterable[tuple[Array, bool]], named: Iterable[str]) -> dict[str, range]:
    """Runs of columns that a formula cannot tell apart, each under the name of its first.

    `masks` has the columns that each wildcard matches, and whether it is plain. Any other spells its columns out.
    """
    count = len(wide.names)
    alone, starts = np.zeros(count, dtype=bool), np.arange(count) == 0
    alone[[wide.positions[name] for name in (*named, *wide.irregular) if name in wide.positions]] = True
    for mask, is_plain in masks:
        starts[1:] |= mask[1:] != mask[:-1]
        if not is_plain:
            alone |= mask
    starts[1:] |= alone[1:] | alone[:-1]
    edges = [*np.flatnonzero(starts).tolist(), count]
    return {wide.names[start]: range(start, stop) for start, stop in pairwise(edges)}
