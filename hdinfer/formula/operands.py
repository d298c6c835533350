"""Find the columns that a formula's names, code and wildcards stand for."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hdinfer._messages import listing, warn
from hdinfer._typing import Array
from hdinfer.data.table import PADDING, STRIP_NAMES, unknown_column
from hdinfer.formula.expressions import Expression
from hdinfer.formula.hints import syntax_hint
from hdinfer.formula.parser import Node
from hdinfer.formula.smooths import is_smooth, read_smooth
from hdinfer.formula.spans import WILDCARDS, WideColumns, leaves, spans_of
from hdinfer.formula.terms import Factor, as_factor
from hdinfer.formula.tokens import NAME, STRING, Token, error_at, tokenize

_WORD = re.compile(rf"{STRING}|`[^`]*`|(?P<word>[\w.]+)")
_OPERATOR = re.compile(r"[^\w.]")
_MAX_WORDS_IN_NAME = 8


class Operands:
    """Looks up the leaves of one formula, and remembers how each column came in."""

    def __init__(self, formula: str, columns: Collection[str], namespace: Mapping[str, Any], index: str | None) -> None:
        self._formula, self._index = formula, index
        self._columns = dict.fromkeys(columns)
        self._namespace = namespace
        _check_unquoted_names(formula, self._columns)
        #: Columns that have another role, so that wildcards pass over them.
        self.taken: set[str] = set()
        #: Columns that wildcards did pass over, that they took, that `.` took, and that the formula spells out.
        self.skipped: set[str] = set()
        self.matched: set[str] = set()
        self.swept: set[str] = set()
        self.named: set[str] = set()
        #: What each wildcard matches of a wide matrix.
        self._wide_matches: dict[Token, list[str]] = {}

    def range_over(self, wide: WideColumns, own: Collection[str], left: Node, right: Node) -> dict[str, range]:
        """Point wildcards at a matrix. A pattern that matches none of it is left to the table's `own` columns."""
        masks = {}
        for token, is_plain in (*leaves(left, wide.on_left), *leaves(right, not wide.on_left)):
            if self.is_smooth(token):
                self.smooth(token)
            elif token.kind in ("name", "code"):
                self.factors(token)
            elif token.kind == "random":
                self.groups(token)
            elif token.kind in WILDCARDS and (mask := self._wide_mask(token, wide)).any():
                masks[token] = mask, is_plain
                if token.kind != "." and not is_plain:
                    self._warn_if_also_own(token, [name for name in own if name not in wide.positions])
        named = self.named | self.taken
        spans = spans_of(wide, masks.values(), named)
        for token, (mask, _) in masks.items():
            self._wide_matches[token] = [name for name, span in spans.items() if mask[span.start]]
        # Removing one of the table's columns from what a wildcard matched is harmless.
        self.skipped.update(own if masks else ())
        shadowed = named.intersection(own)
        return {name: span for name, span in spans.items() if name not in shadowed}

    def _wide_mask(self, token: Token, wide: WideColumns) -> Array:
        if token.kind == ".":
            return np.ones(len(wide.names), dtype=bool)
        mask = np.zeros(len(wide.names), dtype=bool)
        mask[[wide.positions[name] for name in self._search(token, wide.names)]] = True
        return mask

    def _warn_if_also_own(self, token: Token, own: list[str]) -> None:
        if found := self._search(token, own):
            warn(
                f"The pattern {token.text!r} was taken to mean columns of the candidates, though it also matches "
                f"{listing(found)} of the data. To mean those, name them."
            )

    def groups(self, token: Token) -> list[tuple[str, ...]]:
        """The clusterings of (1 | g), where g may be a:b, or a/b for both a and a:b."""
        slope, _, group = token.text[1:-1].partition("|")
        self._check_slope(token, slope)
        if not re.fullmatch(rf"\s*({NAME}|`[^`]*`)\s*([:/]\s*({NAME}|`[^`]*`)\s*)*", group):
            raise self.error(token, "Right of '|' must stand a column, a:b or a/b. For two, write (1 | a) + (1 | b).")
        parts = re.findall(rf"({NAME}|`[^`]*`)\s*([:/]?)", group)
        names = [name.strip("`") for name, _ in parts]
        for name in names:
            self._require(token, name)
        return [tuple(names[: place + 1]) for place, (_, joint) in enumerate(parts) if joint != ":"]

    def _check_slope(self, token: Token, slope: str) -> None:
        """A slope on the index adds nothing, since (1 | g) already lets a cluster's rows covary along it."""
        parts = {part.strip() for part in re.findall(r"(?:`[^`]*`|[^+])+", slope)}
        message = "Random slopes are not supported. Write (1 | g) for a random intercept, and keep() the covariate."
        if self._index is None:
            allowed = {"1"}
            message += " For repeated measures along u, GeneralizedVaryingCoefficient takes (u | g) with index='u'."
        else:
            allowed = {"1", f"`{self._index}`", *filter(re.compile(NAME).fullmatch, [self._index])}
            message += f" Only the index, {self._index!r}, may stand left of '|'."
        if not parts or not parts <= allowed:
            raise self.error(token, message)

    def is_smooth(self, token: Token) -> bool:
        return is_smooth(token, self._namespace)

    def smooth(self, token: Token) -> tuple[Factor, int | None]:
        """The variable of s(z), and its `df` if it has one."""
        try:
            text, df = read_smooth(token.text, self._namespace)
        except ValueError as problem:
            raise self.error(token, str(problem)) from None
        if re.fullmatch(NAME, text) and text.split(".")[0] not in self._namespace and text not in self._columns:
            raise self.error(token, unknown_column(text, self._columns))
        return as_factor(self._expression(token._replace(text=text))), df

    def _expression(self, token: Token) -> Expression:
        try:
            expression = Expression(token.text, self._columns, self._namespace)
        except (SyntaxError, ValueError):
            message = f"{token.text!r} is not valid Python. {syntax_hint(token.text)}"
            raise self.error(token, message.strip()) from None
        for column in expression.columns:
            self._require(token, column)
        return expression

    def factors(self, token: Token) -> Iterable[Factor]:
        if token.kind == "name":
            self._require(token, token.text)
            return [token.text]
        if token.kind == "code":
            return [self._expression(token)]
        matching = self._matching(token)
        free = list(itertools.filterfalse(self.taken.__contains__, matching))
        self.matched.update(free)
        self.skipped.update(self.taken.intersection(matching))
        if token.kind == ".":
            self.swept.update(free)
        elif not free:
            raise self.error(token, "Every column that matches this pattern already has another role.")
        return free

    def _matching(self, token: Token) -> Iterable[str]:
        if token in self._wide_matches:
            return self._wide_matches[token]
        if token.kind == ".":
            return self._columns
        if not (found := self._search(token, self._columns)):
            shown = f"{token.text}*" if token.kind == "prefix" else token.text
            raise self.error(token, unknown_column(shown, self._columns))
        return found

    def _search(self, token: Token, columns: Collection[str]) -> list[str]:
        try:
            pattern = re.compile(token.text if token.kind == "matches" else "^" + re.escape(token.text))
        except re.error as problem:
            raise self.error(token, f"Invalid regular expression: {problem}.") from None
        text = "".join(columns)
        for column in columns if any(character in text for character in PADDING) else ():
            if pattern.search(column.strip(PADDING)) and not pattern.search(column):
                message = f"Column {column!r} misses this pattern only because its name is padded. Try {STRIP_NAMES}."
                raise self.error(token, message)
        return list(filter(pattern.search, columns))

    def _require(self, token: Token, column: str) -> None:
        if column not in self._columns:
            raise self.error(token, unknown_column(column, self._columns))
        self.named.add(column)

    def error(self, token: Token, message: str) -> ValueError:
        return error_at(self._formula, token.position, message)


def _check_unquoted_names(formula: str, known: Collection[str]) -> None:
    """Refuse a name that reads as an operation, such as INS-IGF2, or warn where either could be meant."""
    # Most tables have no name with an operator in it, and a formula may be thousands of words long.
    if not _OPERATOR.search("".join(known)):
        return
    found = [(start, name) for start, name in _phrases(formula) if name in known]
    if not found:
        return
    code = [range(t.position, t.position + len(t.text)) for t in tokenize(formula) if t.kind == "code"]
    for start, name in found:
        problem = (
            f"{name!r} is a column, but without backticks it reads as an operation. For the column, write `{name}`"
        )
        remedy = "for the operation, change the spaces around its operator."
        is_arithmetic = any(start in span for span in code)
        has_parts = all(word in known or word.isdecimal() for word in re.findall(r"[\w.]+", name))
        if not is_arithmetic and ("-" in name or not has_parts):
            raise error_at(formula, start, f"{problem}; {remedy}")
        warn(f"{problem}; {remedy}")


def _phrases(formula: str) -> Iterator[tuple[int, str]]:
    """Every short run of unquoted words, and every word with a sign attached, such as CD4+."""
    words = [match for match in _WORD.finditer(formula) if match["word"]]
    for number, first in enumerate(words):
        for last in words[number : number + _MAX_WORDS_IN_NAME]:
            end = last.end()
            if last is not first:
                yield first.start(), formula[first.start() : end]
            if formula[end : end + 1] in ("+", "-") and not formula[end + 1 : end + 2].isalnum():
                yield first.start(), formula[first.start() : end + 1]
