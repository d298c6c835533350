"""The one rule by which the rows of any two inputs are matched. docs/methods/input.md states it for users."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing, warn
from hdinfer._typing import Array
from hdinfer.matching import refusals
from hdinfer.matching.guesses import displaced_link, fraction_links, guessed_links
from hdinfer.matching.identity import FAM, Identity, Key, Rank, are_row_numbers, is_default, is_numbering
from hdinfer.matching.linkage import Link, plain_links
from hdinfer.matching.spellings import contain_each_other

#: The values of a genotype: 0, 1 and 2.
_CALLS = 3


class Doubt(Enum):
    """Labels that neither confirm nor contradict an order. Each is refused unless the caller allows for it."""

    #: One input has labels, and the other only the row numbers 0, 1, 2, ...
    ONE_SIDED = auto()
    #: An index of numbers may be that of the same rows, shuffled or filtered; or one may have been numbered afresh.
    RENUMBERED = auto()
    #: Numbers without a name that match only some of the other's may be filtered row numbers, and the other's IDs.
    FILTERED = auto()
    #: Both have IDs, and none in common.
    UNRELATED = auto()


#: For a single column, which as a rule was cut from the table beside it.
FROM_SAME_TABLE = Doubt.ONE_SIDED, Doubt.RENUMBERED, Doubt.FILTERED
#: For a wide matrix, which as a rule came from another file, and may hold more samples.
FROM_ANOTHER_FILE = Doubt.ONE_SIDED, Doubt.FILTERED


@dataclass(frozen=True)
class Match:
    rows: Identity
    other: Identity
    #: The row of `other` for each of `rows`, or -1.
    places: Array
    #: The labels that decided; None if position did.
    link: Link | None = None

    @property
    def is_in_order(self) -> bool:
        return np.array_equal(self.places, np.arange(self.other.n_rows))

    @property
    def joined(self) -> Identity:
        """The rows, with all that either input knows of them."""
        return self.rows.beside(self.other, self.places)

    @property
    def id_columns(self) -> tuple[Any, ...]:
        """The columns of the other input that served as its IDs, and so are no variables."""
        key = self.link and self.link.other
        return key.columns if key and (key.rank < Rank.GUESS or key.is_text) else ()

    def lacking(self, among: Array | None) -> str:
        """A sentence on those of all rows, or of some, that have no place."""
        among = np.arange(len(self.places)) if among is None else among
        absent = among[self.places[among] < 0]
        names = listing((self.link.own.labels[absent] if self.link else absent).tolist())
        size = counted(len(among), "row")
        return f"{self.other.role} lacks {len(absent):,} of the {size} of {self.rows.role}: {names}."

    def require(self, remedy: str = "Add them, or leave those rows out.", among: Array | None = None) -> Array:
        """The places of all rows, or of some, which must each have one."""
        places = self.places if among is None else self.places[among]
        if (places < 0).any():
            raise ValueError(f"{self.lacking(among)} {remedy}")
        return places

    def note(self) -> str:
        """A sentence for a summary."""
        first, second = self.rows.role, self.other.role
        start = f"Rows of {first} and {second} were matched by"
        if self.link is None:
            return f"{start} position."
        (own, other), holder = map(str, self.link.keys), self.link.own.lender or first
        how = (
            f"their {own}" if (own, holder) == (other, first) else f"the {own} of {holder} and the {other} of {second}"
        )
        how += ", allowing for case, spaces, zeros and doubled IDs" * self.link.is_respelt
        lone = int(np.sum(self.places < 0)), self.other.n_rows - len(np.unique(self.places[self.places >= 0]))
        return f"{start} {how}. Dropped as unmatched: {lone[0]:,} of {first}, {lone[1]:,} of {second}."


def match_rows(
    rows: Identity, other: Identity, *, warn_of: Collection[Doubt] = (), accept: Collection[Doubt] = ()
) -> Match:
    """Find each of the `rows` in `other`: by IDs if both have some, and otherwise by row numbers or by position."""
    plain = plain_links(rows, other)
    if link := _deciding([link for link in plain if link.can_decide], rows, other):
        decided = Match(rows, other, link.places, link)
        if link.only_counts:  # So weak a match must not be at odds with another column that both have.
            _confirming([own for own in _evidence(plain, rows, other) if own.has_one_name], decided, rows, other)
        return decided
    (match, doubt), evidence = _by_index(rows, other), _evidence(plain, rows, other)
    if link := _confirming(evidence, match, rows, other):
        return Match(rows, other, link.places, link)
    unrelated = [] if any(link.can_decide for link in evidence) else [link for link in plain if link.are_ids]
    for link in unrelated:
        if match and match.is_in_order and contain_each_other(link.own.labels, link.other.labels):
            return replace(match, link=link)
    doubt = Doubt.UNRELATED if unrelated else doubt
    if doubt is not None and doubt not in (*warn_of, *accept):
        raise ValueError(
            refusals.unrelated(unrelated[0], rows, other)
            if unrelated
            else refusals.doubted(match.link if match else None, rows, other)
        )
    if match is None:
        raise ValueError(refusals.unequal_lengths(rows, other))
    if match.link is None and (link := displaced_link(rows, other)):
        raise ValueError(refusals.displaced(link, rows, other))
    _warn(match, doubt in warn_of)
    return match


def warn_of_match_by_position(role: str, other: str) -> None:
    warn(
        f"The index labels of {role} and {other} differ, so they were matched by position. "
        "If that is right, pass .to_numpy()."
    )


def warn_if_renumbered(own: pd.Index, wanted: pd.Index, role: str, other: str) -> None:
    """Rows that were numbered afresh find a match in any other numbering, whether or not they are the same rows."""
    fewest = min(len(own), len(wanted))
    if not own.equals(wanted) and any(len(index) == fewest and are_row_numbers(index) for index in (own, wanted)):
        warn(
            f"The rows of {role} and {other} were matched by index label, not by position, but one index is only the "
            f"row numbers 0 to {fewest - 1}. That is wrong if those rows were numbered afresh, as by reset_index(). "
            "To match by position, pass .to_numpy() of the same rows; to confirm the labels, align them with .loc."
        )


def _deciding(links: list[Link], rows: Identity, other: Identity) -> Link | None:
    """The plainest IDs that the two share, unless others that are as plain, or have one name, say otherwise."""
    first = next((link for link in links if link.holds and not link.repeated), None)
    if first is None:
        return None
    rivals = [link for link in links if (link.has_one_name or link.rank == first.rank) and link.holds]
    if first.has_one_name and not first.own.columns and not first.other.columns:
        # Two indexes of one name were meant for each other, whatever a column of that name holds.
        rivals = [link for link in rivals if len(link.own.columns) == len(link.other.columns) or len(link.own.name) > 1]
    telling = [link for link in rivals if not link.only_counts]
    best = next((link for link in telling if not link.repeated), first)
    for link in (link for link in telling if not link.agrees(best.places)):
        role, one, two = (
            (rows.role, best.own, link.own) if best.own != link.own else (other.role, best.other, link.other)
        )
        raise ValueError(
            f"The {one} and the {two} of {role} both hold sample labels, and they match the rows of {rows.role} and "
            f"{other.role} in different ways. Drop or rename the one that is wrong."
        )
    return best


def _by_index(rows: Identity, other: Identity) -> tuple[Match | None, Doubt | None]:
    """The match that holds without shared IDs, if any does, and what is in doubt about it."""
    own, theirs = rows.index, other.index
    by_position = Match(rows, other, np.arange(rows.n_rows)) if rows.n_rows == other.n_rows else None
    if theirs is None or (own is not None and own.equals(theirs) and is_default(theirs)):
        return by_position, None
    link = Link(rows.index_key, other.index_key) if rows.index_key and other.index_key else None
    if link and by_position and all(link.covered) and link.agrees(by_position.places):
        return by_position if is_default(theirs) or is_default(own) else replace(by_position, link=link), None
    if match := _by_unnamed_ids(rows, other, link):
        return match, None
    if own is None or link is None:
        return by_position, None
    by_label = Match(rows, other, link.places, link) if link.holds and not link.repeated else None
    if is_default(own) or is_default(theirs):
        # A longer input cannot be meant by position, and neither can the same numbers in another order.
        is_meant = by_label is not None and (by_position is None or all(link.covered))
        is_nested = link.covered[1] if is_default(own) else link.covered[0]
        return by_label if is_meant else by_position, Doubt.RENUMBERED if is_meant or is_nested else Doubt.ONE_SIDED
    # The numbers that an AnnData gives its rows, as text, are labels only beside some of the same.
    if any(is_numbering(index) and index.dtype.kind not in "iu" for index in (own, theirs)) and not any(link.covered):
        return by_position, Doubt.ONE_SIDED
    if link.holds and link.repeated:
        raise ValueError(refusals.repeats(link, rows, other))
    if by_label is None:
        return by_position, Doubt.RENUMBERED
    return by_label, None if all(link.covered) or not any(map(is_numbering, (own, theirs))) else Doubt.FILTERED


def _by_unnamed_ids(rows: Identity, other: Identity, indexes: Link | None) -> Match | None:
    """An index of whole numbers without a name is no numbering of rows if they are large, and all of the IDs."""
    theirs = other.index
    has_own = indexes is not None and indexes.holds and not is_default(indexes.own.labels)
    if theirs is None or has_own or theirs.dtype.kind not in "iu" or not is_numbering(theirs):
        return None
    links = (Link(key, Key(theirs, Rank.INDEX)) for key in rows.keys if key.rank <= Rank.SAMPLE_ID)
    link = next(
        (link for link in links if link.can_decide and link.covered[0] and link.holds and not link.repeated), None
    )
    return None if link is None else Match(rows, other, link.places, link)


def _evidence(plain: list[Link], rows: Identity, other: Identity) -> list[Link]:
    """All labels that say something of the order. So does a column such as tissue, if both sides have it."""
    links = [*plain, *guessed_links(rows, other)]
    has_visits = any(link.can_decide and link.holds and link.repeated for link in plain)
    links += fraction_links(rows, other) if has_visits else []

    def is_shared(link: Link) -> bool:
        # Two assays may have flags or calls of the same genes, and those are often alike in number.
        are_calls = not (link.own.is_text and link.other.is_text) and link.own.labels.nunique() <= _CALLS
        return (has_visits or not are_calls) and link.are_same_values

    # Two countings of the rows cannot contradict each other, and under one name they confirm nothing either.
    links = [link for link in links if not (link.only_counts and (link.has_one_name or not all(link.covered)))]
    named = [link for link in links if link.has_one_name and (link.holds or is_shared(link))]
    return [*named, *(link for link in links if not link.has_one_name and link.holds)]


def _confirming(evidence: list[Link], match: Match | None, rows: Identity, other: Identity) -> Link | None:
    """Labels that cannot decide by themselves must bear the match out, or it is refused."""
    against = [link for link in evidence if match is None or not link.agrees(match.places)]
    confirming = next((link for link in evidence if link not in against and not link.repeated), None)
    for link in (link for link in evidence if link.can_decide and link.repeated):
        if link in against or (link.other.source == FAM and confirming is None):
            raise ValueError(refusals.repeats(link, rows, other))
    # A column such as twin_id may differ from one that confirms. One that both sides have under one name may not.
    if against := [link for link in against if confirming is None or link.has_one_name]:
        link = against[0]
        raise ValueError(
            refusals.repeats(link, rows, other)
            if link.has_one_name and link.repeated
            else refusals.contradiction(link, rows, other)
        )
    return confirming


def _warn(match: Match, is_in_doubt: bool) -> None:
    first, second = match.rows.role, match.other.role
    if match.link is None:
        if is_in_doubt:
            warn_of_match_by_position(second, first)
        return
    own, other = (key.labels for key in match.link.keys)
    if is_in_doubt:
        warn_if_renumbered(other, own, second, first)
    elif own.dtype.kind in "iu" and is_numbering(own) and (match.link.other.is_text or _fit_as_rows(own, other)):
        warn(
            f"The unnamed index of {first} was taken for sample IDs, and matched to those of {second}. If it only "
            "numbers the rows, index it by the IDs; to confirm it, name it with .rename_axis('id')."
        )


def _fit_as_rows(numbers: pd.Index, ids: pd.Index) -> bool:
    """Whether the numbers could be some of the row numbers of a table as long as the named IDs."""
    return ids.name is not None and len(numbers) < len(ids) and numbers.max() < len(ids)
