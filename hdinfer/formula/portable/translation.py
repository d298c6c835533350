"""Turn a formula's Python into a tree of known functions, or say which part has no such form."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from hdinfer.formula import syntax
from hdinfer.formula.arithmetic import GUARDS, guarded
from hdinfer.formula.portable.trees import Node, evaluate, known_functions

_OPERATORS: dict[Any, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv", ast.Mod: "mod"},
    **{ast.Pow: "pow", ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.USub: "neg", ast.UAdd: "pos"},
    **{ast.Invert: "invert", ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
}
_ACCESSORS = ("str", "dt", "cat")


def translated(tree: ast.expr, scope: Mapping[str, Any], rows: Mapping[str, Any], columns: Mapping[str, str]) -> Node:
    """`rows` has the fitted values of each alias, and `columns` its name. Raises ValueError with the cause."""
    from patsy import builtins

    language = {name: getattr(builtins, name) for name in builtins.__all__}
    tree, statistics = syntax.with_statistics(tree, {**scope, **rows})
    return _Translator({**language, **scope, **rows, **statistics, **GUARDS}, columns).node(tree)


class _Translator:
    def __init__(self, scope: dict[str, Any], columns: Mapping[str, str]) -> None:
        self._scope, self._columns = scope, columns
        self._rows = {name: scope[alias] for alias, name in columns.items()}

    def node(self, tree: ast.expr) -> Node:
        if not self._reads_rows(tree):
            return _constant(self._value(tree))
        match tree:
            case ast.Name(alias):
                return {"column": self._columns[alias]}
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
                return _call(_OPERATORS[type(sign)], self.node(left), self.node(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _call(_OPERATORS[type(sign)], self.node(operand))
            case ast.List(items) | ast.Tuple(items):
                return _call("list", *map(self.node, items))
            case ast.Attribute():
                return self._member(tree, [], [])
            case ast.Call(ast.Attribute() as method, arguments, options) if self._reads_rows(tree.func):
                return self._member(method, arguments, options)
            case ast.Call():
                return self._function(tree)
        raise ValueError("it indexes, loops or branches")

    def _member(self, tree: ast.Attribute, arguments: list[ast.expr], options: list[ast.keyword]) -> Node:
        subject: Any = tree.value
        name = f".{tree.attr}"
        if isinstance(subject, ast.Attribute) and subject.attr in _ACCESSORS:
            subject, name = subject.value, f".{subject.attr}{name}"
        return self._called("pow" if name == ".pow" else name, [subject, *arguments], options)

    def _function(self, tree: ast.Call) -> Node:
        from patsy import builtins

        function = self._value(tree.func)
        # The levels and contrasts of a factor are kept beside the tree.
        if function is builtins.I or function is builtins.C:
            return self.node(tree.args[0])
        if any(function is own for own in (builtins.center, builtins.standardize)):
            return self._standardised(tree, function is builtins.standardize)
        if any(function is own for own in (builtins.bs, builtins.cc, builtins.cr, builtins.te)):
            return self._spline(tree, function)
        name = getattr(function, "__name__", "")
        if f"np.{name}" in known_functions() and getattr(np, name) is function:
            return self._called(f"np.{name}", tree.args, tree.keywords)
        if name := next((name for name, own in known_functions().items() if own is function), ""):
            return self._called(name, tree.args, tree.keywords)
        raise ValueError(f"{ast.unparse(tree.func)}() is no function of the formula language")

    def _called(self, name: str, arguments: list[ast.expr], options: list[ast.keyword]) -> Node:
        if name not in known_functions():
            raise ValueError(f"{name} is no function of the formula language")
        return _call(name, *map(self.node, arguments), **{str(own.arg): self.node(own.value) for own in options})

    def _standardised(self, tree: ast.Call, rescales: bool) -> Node:
        def learnt(values: Any, center: bool = True, rescale: bool = rescales, ddof: int = 0) -> tuple[Any, Any]:
            values = np.asarray(values, dtype=np.float64)
            return values.mean(axis=0) if center else 0.0, values.std(axis=0, ddof=ddof) if rescale else 1.0

        arguments, options = self._arguments(tree)
        mean, spread = map(_constant, learnt(*arguments, **options))
        return _call("truediv", _call("sub", self.node(tree.args[0]), mean), spread)

    def _spline(self, tree: ast.Call, function: Any) -> Node:
        """With its knots and constraints as arguments, a spline learns nothing from the rows that it is given."""
        (arguments, options), state = self._arguments(tree), function.__patsy_stateful_transform__()
        state.memorize_chunk(*arguments, **options)
        state.memorize_finish()
        if (name := function.__name__.lower()) == "te":
            return _call(name, *map(self.node, tree.args), constraints=_constant(state._constraints))
        knots, repeats = state._all_knots, 1 + getattr(state, "_degree", 0)
        # The tree may round otherwise, which must not push a fitted value past the ends.
        values = evaluate(subject := self.node(tree.args[0]), self._rows)
        low, high = min(float(knots[0]), np.min(values)), max(float(knots[-1]), np.max(values))
        ends = (low, high) if name == "bs" else (knots[0], knots[-1])
        learnt = {"knots": knots[repeats:-repeats], "lower_bound": ends[0], "upper_bound": ends[1]}
        if name == "bs":
            is_whole = self._value(tree).shape[1] == len(knots) - repeats
            learnt |= {"degree": repeats - 1, "include_intercept": is_whole}
        else:
            learnt["constraints"] = state._constraints
        return _call(name, subject, **{key: _constant(own) for key, own in learnt.items()})

    def _arguments(self, tree: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        return list(map(self._value, tree.args)), {str(own.arg): self._value(own.value) for own in tree.keywords}

    def _reads_rows(self, tree: ast.expr) -> bool:
        return not syntax.names_in(tree).isdisjoint(self._columns)

    def _value(self, tree: ast.expr) -> Any:
        return eval(guarded(tree), dict(self._scope))


def _call(name: str, /, *arguments: Node, **options: Node) -> Node:
    return {"call": name, "args": list(arguments), "options": options}


def _constant(value: Any) -> Node:
    if isinstance(value, type) and value in (float, int, bool, str, np.float32, np.float64, np.int32, np.int64):
        return {"value": value.__name__}
    if callable(value):
        raise ValueError(f"{getattr(value, '__name__', value)} is no function of the formula language")
    if hasattr(value, "__missing__"):
        raise ValueError("it looks values up in a dict that has a default")
    if getattr(value, "dtype", None) == np.longdouble:
        value = value.astype(np.float64)
    is_listed = isinstance(value, set | range) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU")
    return {"value": list(value) if is_listed else value}
