"""Cut a formula into tokens in one pass, each with its place in the text."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from hdinfer.formula.hints import operator_hint

NAME = r"[^\W\d][\w.]*"
STRING = r"""[rR]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<quoted>`[^`]*`)
      | (?P<random>\([^()|]*\|[^()]*\))
      | (?P<special>(?:keep|const|cbind)\s*\()
      | (?P<literal>(?:Q|matches)\s*\(\s*{STRING}\s*\)(?![.(\[]))
      | (?P<prefix>{NAME}\*(?=\s*(?:$|[-+~:/),])|\s+\*))
      | (?P<name>{NAME})
      | (?P<number>\d[\w.]*)
      | (?P<operator>\*\*|[-+*/:~(),.])
      | (?P<end>$)
    )""",
    re.VERBOSE,
)
_TRAILER = re.compile(rf"\s*[(\[]|\.{NAME}")
_MARK = re.compile(rf"{STRING}|`[^`]*`|[()\[\]{{}},]")
#: Characters that an error shows on either side of its place.
_CONTEXT = 40


class Token(NamedTuple):
    """`kind` is an operator itself, or name, prefix, matches, code, number, keep, const, cbind, random or end."""

    kind: str
    text: str
    position: int


def error_at(formula: str, position: int, message: str) -> ValueError:
    """An error that shows the formula around `position`, with a caret under it."""
    start = max(0, position - _CONTEXT)
    excerpt = re.sub(r"\s", " ", formula[start : position + _CONTEXT])
    return ValueError(f"{message}\n    {excerpt}\n    {'^'.rjust(position - start + 1)}")


def tokenize(formula: str) -> list[Token]:
    tokens: list[Token] = []
    cursor = 0
    while not tokens or tokens[-1].kind != "end":
        match = _TOKEN.match(formula, cursor)
        if match is None:
            position = len(formula) - len(formula[cursor:].lstrip())
            found = formula[position]
            if found == "`":
                raise error_at(formula, position, "This backtick is never closed.")
            advice = f"{operator_hint(formula[position:])} Put awkward names in backticks.".lstrip()
            raise error_at(formula, position, f"Unexpected {found!r}. {advice}")
        kind = str(match.lastgroup)
        text, position, cursor = match[kind], match.start(kind), match.end()
        if kind == "name" and _TRAILER.match(formula, cursor):
            cursor = _end_of_code(formula, cursor)
            kind, text = "code", formula[position:cursor]
        elif kind == "quoted":
            kind, text = "name", text[1:-1]
        elif kind == "prefix":
            text = text[:-1]
        elif kind == "special":
            kind = text[:-1].strip()
        elif kind == "literal":
            kind, text = _read_literal(formula, text, position)
        elif kind == "operator":
            kind = text
        tokens.append(Token(kind, text, position))
    return tokens


def nesting(code: str, start: int = 0) -> Iterator[tuple[re.Match[str], int]]:
    """Each bracket, comma and quotation from `start` on, with the number of brackets that are open after it."""
    depth = 0
    for mark in _MARK.finditer(code, start):
        depth += (mark[0] in ("(", "[", "{")) - (mark[0] in (")", "]", "}"))
        yield mark, depth


def call_arguments(call: str) -> list[str]:
    """The text of each argument of a call."""
    cuts = [mark.start() for mark, depth in nesting(call) if (mark[0], depth) in (("(", 1), (",", 1), (")", 0))]
    return [call[start + 1 : stop].strip() for start, stop in zip(cuts, [*cuts[1:-1], len(call) - 1], strict=False)]


def _read_literal(formula: str, call: str, position: int) -> tuple[str, str]:
    string = call[call.index("(") + 1 : -1].strip()
    if call.startswith("matches"):
        # Read as a raw string, so that \d needs no second backslash.
        return "matches", string.lstrip("rR")[1:-1]
    try:
        return "name", ast.literal_eval(string)
    except (SyntaxError, ValueError):
        raise error_at(formula, position, "Q() needs a valid Python string.") from None


def _end_of_code(formula: str, cursor: int) -> int:
    """Skip the calls, subscripts and attributes that follow a name."""
    while trailer := _TRAILER.match(formula, cursor):
        cursor = trailer.end()
        if not trailer[0].startswith("."):
            closing = next((mark for mark, depth in nesting(formula, cursor - 1) if depth == 0), None)
            if closing is None:
                raise error_at(formula, cursor - 1, "This bracket is never closed.")
            cursor = closing.end()
    return cursor
