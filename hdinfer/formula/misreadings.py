"""Find column names that a formula would read as an operation, such as INS-IGF2."""

import re
from collections.abc import Collection, Iterator

from hdinfer._messages import warn
from hdinfer.formula.tokens import STRING, error_at, tokenize

_WORD = re.compile(rf"{STRING}|`[^`]*`|(?P<word>[\w.]+)")
_OPERATOR = re.compile(r"[^\w.]")
_MAX_WORDS_IN_NAME = 8


def check_unquoted_names(formula: str, columns: Collection[str]) -> None:
    """Refuse such a name where the operation is implausible, and warn where either could be meant."""
    # Most tables have no name with an operator in it, and a formula may be thousands of words long.
    if not _OPERATOR.search("".join(columns)):
        return
    known = set(columns)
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
