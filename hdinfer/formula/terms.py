"""Expand a parsed formula against a table's column names into lists of terms."""

import itertools
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from hdinfer._messages import listing, nearest, warn
from hdinfer._typing import Array
from hdinfer.formula.expressions import Expression
from hdinfer.formula.hints import syntax_hint
from hdinfer.formula.misreadings import check_unquoted_names
from hdinfer.formula.parser import Node, parse
from hdinfer.formula.spans import WILDCARDS, WideColumns, leaves, spans_of
from hdinfer.formula.tokens import NAME, Token, error_at

#: A column's name, or code.
Factor: TypeAlias = str | Expression
#: A product of factors.
Term: TypeAlias = tuple[Factor, ...]

_MAX_INTERACTIONS = 200_000
#: Columns to compare with a misspelt name, which takes a second.
_MAX_SUGGESTED = 100_000
_LIFTED = {"keep": "keep()", "const": "const()", "random": "(1 | g)"}
_LAG = re.compile(r"\b(shift|roll|lag\w*)\(")
_PADDING = " \t\u00a0\ufeff"
_STRIP = "data.columns = data.columns.str.strip()"


@dataclass(frozen=True)
class Formula:
    responses: list[Term]
    candidates: list[Term]
    kept: list[Term]
    constant: list[Term]
    intercept: bool
    #: Columns that only `.` brought in, so the user may not know they are there.
    swept: set[str]
    #: For each random intercept, the columns whose values together make a cluster.
    groups: list[tuple[str, ...]] = field(default_factory=list)
    #: The names that mean columns of a wide matrix, each with the columns that it stands for.
    spans: dict[str, range] = field(default_factory=dict)
    #: Columns of allele counts that get an additive and a dominance effect.
    paired: set[str] = field(default_factory=set)


def expand(
    formula: str,
    columns: Collection[str],
    reserved: Iterable[str],
    namespace: Mapping[str, Any],
    wide: WideColumns | None = None,
) -> Formula:
    """List a formula's terms. Wildcards skip `reserved` columns, responses and kept terms."""
    left, right = parse(formula)
    known = columns if wide is None else [*columns, *wide.names]
    check_unquoted_names(formula, known)
    expander = _Expander(formula, known, namespace)
    expander.taken.update(reserved)
    spans = {} if wide is None else expander.range_over(wide, columns, left, right)
    calls = expander.lift_calls(right)
    groups = [group for call in calls if call.token.kind == "random" for group in expander.groups(call.token)]
    taken = set(expander.taken)
    if left.token.kind == ".":
        for node in (right, *(argument for call in calls for argument in call.children)):
            expander.taken.update(columns_of(expander.evaluate(node).terms.values()))
        expander.taken.update(columns_of(groups))
    responses = expander.evaluate_responses(left)
    if responses.intercept or not responses.terms:
        raise error_at(formula, left.token.position, "The left of '~' must name at least one response.")
    expander.taken = taken.union(columns_of(responses.terms.values()))

    special = {"keep": _Terms(), "const": _Terms()}
    without_intercept = None
    expander.taken.update(columns_of(groups))
    for call in calls:
        for argument in map(expander.evaluate, call.children):
            special[call.token.kind].add(argument)
            if argument.intercept_removed:
                without_intercept = call.token
    fixed = special["keep"].terms | special["const"].terms
    expander.taken.update(columns_of(fixed.values()))
    screened = expander.evaluate(right)
    if without_intercept and screened.intercept:
        raise error_at(formula, without_intercept.position, "This removes the intercept, which the formula also adds.")
    for key, term in responses.terms.items():
        if key in screened.terms or key in fixed:
            raise ValueError(f"{term_name(term)!r} is on both sides of the formula. Remove it from one.")
    check_not_derived(responses.terms.values(), [*fixed.values(), *screened.terms.values()])
    return Formula(
        responses=list(responses.terms.values()),
        candidates=[term for key, term in screened.terms.items() if key not in fixed],
        kept=[term for key, term in special["keep"].terms.items() if key not in special["const"].terms],
        constant=list(special["const"].terms.values()),
        intercept=not (screened.intercept_removed or without_intercept),
        swept=expander.swept - expander.named,
        groups=list(dict.fromkeys(groups)),
        spans=spans,
    )


def check_not_derived(responses: Iterable[Term], terms: list[Term]) -> None:
    """Refuse a term that reads all that a response does. A baseline, as in `I(after - before) ~ before`, is fine."""
    by_column: dict[str, list[Term]] = {}
    for response in responses:
        for column in columns_of([response]):
            by_column.setdefault(column, []).append(response)
    for term in (term for term in terms if len(term) > 1 or term[0] in by_column or not isinstance(term[0], str)):
        # An earlier value of the response is a covariate like any other.
        read = set(columns_of((factor,) for factor in term if isinstance(factor, str) or not _LAG.search(factor.name)))
        for response in (response for column in read for response in by_column.get(column, ())):
            if read.issuperset(columns_of([response])):
                raise ValueError(
                    f"{term_name(term)!r} is made from the response {term_name(response)!r}, which would be on both "
                    "sides of the formula and explain itself. Remove the term."
                )


def term_name(term: Term) -> str:
    return ":".join(map(str, term))


def term_key(term: Term) -> Hashable:
    """`a:b` and `b:a` are one term."""
    return term[0] if len(term) == 1 else frozenset(term)


def columns_of(terms: Iterable[Term]) -> list[str]:
    factors = (factor for term in terms for factor in term)
    return [name for factor in factors for name in ([factor] if isinstance(factor, str) else factor.columns)]


def unknown_column(name: str, columns: Collection[str]) -> str:
    """Why a name is not among the columns, with the usual causes in a badly read file."""
    columns = list(itertools.islice(columns, _MAX_SUGGESTED))
    message = f"No column matches {name!r}. {nearest(name, columns)}"
    if any(len(re.findall("[;\t]", column)) > 1 for column in columns):
        return f"{message} The header holds semicolons or tabs: read the file with sep=';' or sep='\\t'."
    if len(columns) == 1 or sum(column.startswith("Unnamed: ") for column in columns) > 1:
        return f"{message} If the file starts with a title row, read it with skiprows=1."
    if any(column != column.strip(_PADDING) for column in columns):
        return f"{message} Some names are padded: try {_STRIP}."
    return message


@dataclass
class _Terms:
    terms: dict[Hashable, Term] = field(default_factory=dict)
    intercept: bool = False
    intercept_removed: bool = False

    def add(self, other: "_Terms") -> "_Terms":
        for key, term in other.terms.items():
            self.terms.setdefault(key, term)
        if other.intercept:
            self.set_intercept(True)
        return self

    def set_intercept(self, present: bool) -> None:
        self.intercept, self.intercept_removed = present, not present


class _Expander:
    def __init__(self, formula: str, columns: Collection[str], namespace: Mapping[str, Any]) -> None:
        self._formula = formula
        self._columns = dict.fromkeys(columns)
        self._namespace = namespace
        self._lifted: set[Token] = set()
        #: Columns that wildcards passed over because they have another role, and columns that they took.
        self._skipped: set[str] = set()
        self._matched: set[str] = set()
        self.taken: set[str] = set()
        self.swept: set[str] = set()
        self.named: set[str] = set()
        #: What each wildcard matches of a wide matrix.
        self._wide_matches: dict[Token, list[str]] = {}

    def range_over(self, wide: WideColumns, own: Collection[str], left: Node, right: Node) -> dict[str, range]:
        """Point wildcards at a matrix. A pattern that matches none of it is left to the table's `own` columns."""
        masks = {}
        for token, is_plain in (*leaves(left, wide.on_left), *leaves(right, not wide.on_left)):
            if token.kind in ("name", "code"):
                self._factors(token)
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
        self._skipped.update(own if masks else ())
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

    def lift_calls(self, node: Node) -> list[Node]:
        """The keep(), const() and random terms that are added at the top level; `evaluate` then skips them."""
        if node.operators and node.operators[0].kind in ("+", "-"):
            signs = ["+", *(operator.kind for operator in node.operators)]
            added = (child for sign, child in zip(signs, node.children, strict=True) if sign == "+")
            return [call for child in added for call in self.lift_calls(child)]
        if not node.operators and node.token.kind in _LIFTED:
            self._lifted.add(node.token)
            return [node]
        return []

    def groups(self, token: Token) -> list[tuple[str, ...]]:
        """The clusterings of (1 | g), where g may be a:b, or a/b for both a and a:b."""
        slope, _, group = token.text[1:-1].partition("|")
        if slope.strip() != "1":
            message = "Random slopes are not supported. Write (1 | g) for a random intercept, and keep() the covariate."
            raise self._error(token, message)
        if not re.fullmatch(rf"\s*({NAME}|`[^`]*`)\s*([:/]\s*({NAME}|`[^`]*`)\s*)*", group):
            raise self._error(token, "Right of '|' must stand a column, a:b or a/b. For two, write (1 | a) + (1 | b).")
        parts = re.findall(rf"({NAME}|`[^`]*`)\s*([:/]?)", group)
        names = [name.strip("`") for name, _ in parts]
        for name in names:
            self._require(token, name)
        return [tuple(names[: place + 1]) for place, (_, joint) in enumerate(parts) if joint != ":"]

    def evaluate_responses(self, node: Node) -> _Terms:
        for operator, child in zip(node.operators, node.children[1:], strict=False):
            if operator.kind == "-" and all(part.token.kind in ("name", "code") for part in node.children):
                message = f"'-' removes {child.token.text!r}; it does not subtract. For a difference, write I(a - b)."
                raise self._error(operator, message)
        return self.evaluate(node)

    def evaluate(self, node: Node) -> _Terms:
        token = node.token
        if node.operators:
            result = self.evaluate(node.children[0])
            for operator, child in zip(node.operators, node.children[1:], strict=True):
                result = self._apply(operator, result, child)
            return result
        if token.kind in _LIFTED:
            if token not in self._lifted:
                raise self._error(token, f"{_LIFTED[token.kind]} must be added with '+' on the right of '~'.")
            return _Terms()
        if token.kind in ("cbind", "+"):
            return reduce(_Terms.add, map(self.evaluate, node.children))
        if token.kind == "-":
            if _number(node.children[0]) not in ("0", "1"):
                raise self._error(token, "A leading '-' applies only to 0 or 1. To remove x, write '. - x'.")
            return self._apply(token, _Terms(), node.children[0])
        if token.kind == "number":
            if token.text not in ("0", "1"):
                raise self._error(token, "Only 0 and 1 are terms. Put a name like this in backticks.")
            return _Terms(intercept=token.text == "1", intercept_removed=token.text == "0")
        return _Terms({factor: (factor,) for factor in self._factors(token)})

    def _apply(self, operator: Token, left: _Terms, right_node: Node) -> _Terms:
        if operator.kind == "**":
            return self._power(operator, left, right_node)
        if operator.kind in ("+", "-"):
            if _number(right_node) == "0":
                left.set_intercept(operator.kind == "-")
            elif operator.kind == "+":
                left.add(self.evaluate(right_node))
            else:
                self._remove(operator, left, right_node)
            return left
        right = self.evaluate(right_node)
        if operator.kind == ":":
            return self._interact(operator, left, right)
        result = _Terms(dict(left.terms))
        if operator.kind == "*":
            result.add(right)
        else:
            everything = tuple(dict.fromkeys(factor for term in left.terms.values() for factor in term))
            left = _Terms({None: everything}, left.intercept)
        return result.add(self._interact(operator, left, right))

    def _remove(self, operator: Token, left: _Terms, node: Node) -> None:
        # Removing a pattern is no mistake just because its columns already have another role.
        taken, self.taken = self.taken, set()
        removed = self.evaluate(node)
        self.taken = taken
        self._check_removal(operator, left, removed)
        for key in removed.terms:
            left.terms.pop(key, None)
        if removed.intercept:
            left.set_intercept(False)

    def _check_removal(self, operator: Token, left: _Terms, removed: _Terms) -> None:
        absent = [term for key, term in removed.terms.items() if key not in left.terms]
        idle = [term for term in absent if not self._skipped.issuperset(columns_of([term]))]
        if not idle:
            return
        staying = {
            tuple(columns_of([term])): term
            for key, term in left.terms.items()
            if len(term) == 1 and key not in removed.terms
        }
        for term in idle:
            columns = tuple(columns_of([term]))
            if not (len(term) == len(columns) == 1 and columns in staying):
                continue
            present = term_name(staying[columns])
            # The writer surely meant this term if a wildcard chose its spelling, or if only C() sets the two apart.
            if present in self._matched or "C(" in (present[:2], term_name(term)[:2]):
                message = f"Removing {term_name(term)!r} removes nothing: the term is {present!r}. Remove that instead."
                raise self._error(operator, message)
        if len(absent) == len(removed.terms):
            warn(
                f"Removing {term_name(idle[0])!r} removes nothing, since it is not among the terms before the '-'. "
                "For a difference, write I(a - b)."
            )

    def _power(self, operator: Token, base: _Terms, exponent: Node) -> _Terms:
        text = _number(exponent)
        if not (text.isdecimal() and int(text) > 0):
            raise self._error(exponent.token, "'**' needs a positive whole number.")
        self._check_interactable(operator, base)
        result, product = _Terms(dict(base.terms)), base
        for _ in range(min(int(text), len(base.terms)) - 1):
            product = self._interact(operator, product, base)
            result.add(product)
        return result

    def _check_interactable(self, operator: Token, *operands: _Terms) -> None:
        if any(operand.intercept for operand in operands):
            raise self._error(operator, "The intercept cannot be part of an interaction.")

    def _interact(self, operator: Token, left: _Terms, right: _Terms) -> _Terms:
        self._check_interactable(operator, left, right)
        count = len(left.terms) * len(right.terms)
        if count > _MAX_INTERACTIONS:
            message = f"Interactions are limited to {_MAX_INTERACTIONS:,} terms; this makes {count:,}."
            raise self._error(operator, f"{message} Screen the main effects first.")
        products = _Terms()
        for first, second in itertools.product(left.terms.values(), right.terms.values()):
            term = tuple(dict.fromkeys(first + second))
            products.terms.setdefault(term_key(term), term)
        return products

    def _factors(self, token: Token) -> Iterable[Factor]:
        if token.kind == "name":
            self._require(token, token.text)
            return [token.text]
        if token.kind == "code":
            try:
                expression = Expression(token.text, self._columns, self._namespace)
            except (SyntaxError, ValueError):
                message = f"{token.text!r} is not valid Python. {syntax_hint(token.text)}"
                raise self._error(token, message.strip()) from None
            for column in expression.columns:
                self._require(token, column)
            return [expression]
        matching = self._matching(token)
        free = list(itertools.filterfalse(self.taken.__contains__, matching))
        self._matched.update(free)
        self._skipped.update(self.taken.intersection(matching))
        if token.kind == ".":
            self.swept.update(free)
        elif not free:
            raise self._error(token, "Every column that matches this pattern already has another role.")
        return free

    def _matching(self, token: Token) -> Iterable[str]:
        if token in self._wide_matches:
            return self._wide_matches[token]
        if token.kind == ".":
            return self._columns
        if not (found := self._search(token, self._columns)):
            shown = f"{token.text}*" if token.kind == "prefix" else token.text
            raise self._error(token, unknown_column(shown, self._columns))
        return found

    def _search(self, token: Token, columns: Collection[str]) -> list[str]:
        try:
            pattern = re.compile(token.text if token.kind == "matches" else "^" + re.escape(token.text))
        except re.error as problem:
            raise self._error(token, f"Invalid regular expression: {problem}.") from None
        for column in [column for column in columns if column != column.strip(_PADDING)]:
            if pattern.search(column.strip(_PADDING)) and not pattern.search(column):
                message = f"Column {column!r} misses this pattern only because its name is padded. Try {_STRIP}."
                raise self._error(token, message)
        return list(filter(pattern.search, columns))

    def _require(self, token: Token, column: str) -> None:
        if column not in self._columns:
            raise self._error(token, unknown_column(column, self._columns))
        self.named.add(column)

    def _error(self, token: Token, message: str) -> ValueError:
        return error_at(self._formula, token.position, message)


def _number(node: Node) -> str:
    return node.token.text if node.token.kind == "number" and not node.operators else ""
