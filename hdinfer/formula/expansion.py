"""Expand a parsed formula against a table's column names into lists of terms."""

import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from hdinfer._messages import warn
from hdinfer.formula.hints import call_hint
from hdinfer.formula.operands import Operands
from hdinfer.formula.parser import Node, parse
from hdinfer.formula.spans import WideColumns
from hdinfer.formula.terms import Formula, Term, check_not_derived, columns_of, smooth_name, term_key, term_name
from hdinfer.formula.tokens import Token

_MAX_INTERACTIONS = 200_000
_LIFTED = {"keep": "keep()", "const": "const()", "random": "(1 | g)"}


def expand(
    formula: str,
    columns: Collection[str],
    reserved: Iterable[str],
    namespace: Mapping[str, Any],
    wide: WideColumns | None = None,
    index: str | None = None,
) -> Formula:
    """List a formula's terms. Wildcards skip `reserved` columns, responses and kept terms.

    `index` is the column that coefficients vary with, if there is one.
    """
    left, right = parse(formula)
    operands = Operands(formula, columns if wide is None else [*columns, *wide.names], namespace, index)
    operands.taken.update(reserved)
    spans = {} if wide is None else operands.range_over(wide, columns, left, right)
    algebra = _Algebra(operands)
    calls = algebra.lift_calls(right)
    groups = algebra.groups(calls)
    smooth = algebra.lift_smooths([right, *(argument for call in calls for argument in call.children)])
    operands.taken.update(columns_of(smooth))
    responses = algebra.responses(left, right, calls)
    operands.taken.update(columns_of([*responses.terms.values(), *groups]))

    special = {"keep": _Terms(), "const": _Terms()}
    without_intercept = None
    for call in calls:
        for argument in map(algebra.evaluate, call.children):
            special[call.token.kind].add(argument)
            if argument.intercept_removed:
                without_intercept = call.token
    if index is not None and (varying := [term for term in smooth if term_key(term) in special["keep"].terms]):
        raise ValueError(
            f"{smooth_name(varying[0])} holds a line in {term_name(varying[0])!r}, which leaves no level to the "
            "coefficient that keep() lets vary. Remove one of them."
        )
    special["const"].add(_Terms({term_key(term): term for term in smooth}))
    fixed = special["keep"].terms | special["const"].terms
    operands.taken.update(columns_of(fixed.values()))
    screened = algebra.evaluate(right)
    if without_intercept and screened.intercept:
        raise operands.error(without_intercept, "This removes the intercept, which the formula also adds.")
    for key, term in responses.terms.items():
        if key in screened.terms or key in fixed:
            raise ValueError(f"{term_name(term)!r} is on both sides of the formula. Remove it from one.")
    check_not_derived(responses.terms.values(), [*fixed.values(), *screened.terms.values()])
    return Formula(
        responses=list(responses.terms.values()),
        candidates=[term for key, term in screened.terms.items() if key not in fixed],
        kept=[term for key, term in special["keep"].terms.items() if key not in special["const"].terms],
        constant=list(special["const"].terms.values()),
        smooth=smooth,
        intercept=not (screened.intercept_removed or without_intercept),
        swept=operands.swept - operands.named,
        groups=list(dict.fromkeys(groups)),
        spans=spans,
    )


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


class _Algebra:
    """Applies the operators of one formula."""

    def __init__(self, operands: Operands) -> None:
        self._operands, self._error = operands, operands.error
        self._lifted: set[Token] = set()

    def lift_calls(self, node: Node) -> list[Node]:
        """The keep(), const() and random terms that are added at the top level; `evaluate` then skips them."""
        calls = [part for part in _added(node) if part.token.kind in _LIFTED]
        self._lifted.update(call.token for call in calls)
        return calls

    def lift_smooths(self, nodes: list[Node]) -> dict[Term, int | None]:
        """The variable and `df` of each s() that is added in the nodes; `evaluate` then skips them."""
        smooth: dict[Term, int | None] = {}
        for token in filter(self._operands.is_smooth, (part.token for node in nodes for part in _added(node))):
            variable, df = self._operands.smooth(token)
            if smooth.setdefault((variable,), df) != df:
                raise self._error(token, f"{smooth_name((variable,))} is in the formula twice, with different df.")
            self._lifted.add(token)
        return smooth

    def responses(self, left: Node, right: Node, calls: list[Node]) -> _Terms:
        """The terms on the left, where `.` stands for the columns that the right does not use."""
        operands, taken = self._operands, set(self._operands.taken)
        if left.token.kind == ".":
            for node in (right, *(argument for call in calls for argument in call.children)):
                operands.taken.update(columns_of(self.evaluate(node).terms.values()))
            operands.taken.update(columns_of(self.groups(calls)))
        for operator, child in zip(left.operators, left.children[1:], strict=False):
            if operator.kind == "-" and all(part.token.kind in ("name", "code") for part in left.children):
                message = f"'-' removes {child.token.text!r}; it does not subtract. For a difference, write I(a - b)."
                raise self._error(operator, message)
        responses = self.evaluate(left)
        if responses.intercept or not responses.terms:
            raise self._error(left.token, "The left of '~' must name at least one response.")
        operands.taken = taken
        return responses

    def groups(self, calls: list[Node]) -> list[tuple[str, ...]]:
        return [group for call in calls if call.token.kind == "random" for group in self._operands.groups(call.token)]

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
        if self._operands.is_smooth(token):
            if token not in self._lifted:
                raise self._error(token, f"s() must be added with '+' on the right of '~'. {call_hint(token.text)}")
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
        return _Terms({factor: (factor,) for factor in self._operands.factors(token)})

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
        taken, self._operands.taken = self._operands.taken, set()
        removed = self.evaluate(node)
        self._operands.taken = taken
        self._check_removal(operator, left, removed)
        for key in removed.terms:
            left.terms.pop(key, None)
        if removed.intercept:
            left.set_intercept(False)

    def _check_removal(self, operator: Token, left: _Terms, removed: _Terms) -> None:
        absent = [term for key, term in removed.terms.items() if key not in left.terms]
        idle = [term for term in absent if not self._operands.skipped.issuperset(columns_of([term]))]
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
            if present in self._operands.matched or "C(" in (present[:2], term_name(term)[:2]):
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


def _added(node: Node) -> list[Node]:
    """The operands of a sum that have no minus before them, and are no part of a product."""
    if not node.operators:
        return [node]
    if node.operators[0].kind not in ("+", "-"):
        return []
    signs = ["+", *(operator.kind for operator in node.operators)]
    return [part for sign, child in zip(signs, node.children, strict=True) if sign == "+" for part in _added(child)]


def _number(node: Node) -> str:
    return node.token.text if node.token.kind == "number" and not node.operators else ""
