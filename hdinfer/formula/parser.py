"""Parse a formula into a tree. A run of one operator is one flat node, so long sums need no recursion."""

from typing import NamedTuple

from hdinfer.formula.tokens import Token, error_at, tokenize

_LOOSEST_FIRST = (("+", "-"), ("*", "/"), (":",), ("**",))
_PRECEDENCE = {operator: level for level, operators in enumerate(_LOOSEST_FIRST) for operator in operators}
_LEAVES = {"name", "prefix", "matches", "code", "number", "random", "."}
_MAX_NESTING = 50


class Node(NamedTuple):
    """A leaf; a sign or call with its arguments; or `children` joined by `operators`."""

    token: Token
    children: tuple["Node", ...] = ()
    operators: tuple[Token, ...] = ()


def parse(formula: str) -> tuple[Node, Node]:
    """The trees left and right of the tilde."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'y ~ x*'; got {type(formula).__name__}.")
    parser = _Parser(formula)
    if parser.ahead.kind == "~":
        raise error_at(formula, parser.ahead.position, "The formula needs a response left of '~'.")
    left = parser.chain()
    parser.expect("~", "Expected an operator or '~'")
    right = parser.chain()
    parser.expect("end", "Expected an operator")
    return left, right


class _Parser:
    def __init__(self, formula: str) -> None:
        self._formula = formula
        self._tokens = iter(tokenize(formula))
        self._depth = 0
        self.ahead = next(self._tokens)

    def chain(self, loosest: int = 0) -> Node:
        node = self._operand()
        while (level := _PRECEDENCE.get(self.ahead.kind, -1)) >= loosest:
            children, operators = [node], []
            while _PRECEDENCE.get(self.ahead.kind) == level:
                operators.append(self._advance())
                children.append(self.chain(level + 1))
            node = Node(node.token, tuple(children), tuple(operators))
        return node

    def expect(self, kind: str, message: str) -> None:
        if self.ahead.kind != kind:
            raise self._unexpected(self.ahead, message)
        self._advance()

    def _advance(self) -> Token:
        token, self.ahead = self.ahead, next(self._tokens, self.ahead)
        return token

    def _operand(self) -> Node:
        token = self._advance()
        if token.kind in _LEAVES:
            return Node(token)
        if token.kind not in ("+", "-", "(", "keep", "const", "cbind"):
            raise self._unexpected(token, "Expected a term")
        self._depth += 1
        if self._depth > _MAX_NESTING:
            raise error_at(self._formula, token.position, f"More than {_MAX_NESTING} levels of nesting.")
        node = Node(token, (self.chain(_PRECEDENCE["*"]),)) if token.kind in ("+", "-") else self._bracketed(token)
        self._depth -= 1
        return node

    def _bracketed(self, opener: Token) -> Node:
        arguments = [self.chain()]
        while opener.kind != "(" and self.ahead.kind == ",":
            self._advance()
            arguments.append(self.chain())
        self.expect(")", "Expected an operator or ')'")
        return arguments[0] if opener.kind == "(" else Node(opener, tuple(arguments))

    def _unexpected(self, token: Token, message: str) -> ValueError:
        found = "the end of the formula" if token.kind == "end" else repr(token.text)
        return error_at(self._formula, token.position, f"{message}, but found {found}.")
