"""Make the operators in a formula's code work on numbers as a statistician reads them, not as NumPy stores them."""

import ast
import copy
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hdinfer.formula.hints import operator_hint

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.MatMult: "matmul", ast.BitXor: "xor"}


def guarded(tree: ast.expr) -> str:
    """The code with its arithmetic turned into calls, which need `GUARDS` in scope."""
    return ast.unparse(_Guard().visit(copy.deepcopy(tree)))


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of an array, Series or frame, and "O" for anything else."""
    return np.asarray(value).dtype.kind if hasattr(value, "astype") else "O"


def operate(name: str, *operands: Any) -> Any:
    """Truth values are counted, and whole numbers become floats where they would overflow."""
    operation: Callable[..., Any] = getattr(operator, name, None) or getattr(np, name)
    # On anything but truth values, a caret was almost surely meant as a power.
    if name == "xor" and not all(np.isin(operand, (0, 1)).all() for operand in operands):
        raise ValueError(operator_hint("^"))
    if name == "xor" or (name == "mul" and set(map(kind_of, operands)) == {"b"}):
        return operation(*operands)
    result = operation(*(_widened(operand, np.int64) for operand in operands))
    if kind_of(result) != "i":
        return result
    rounded = operation(*(_widened(operand, np.float64) for operand in operands))
    return rounded if np.any(np.abs(rounded) >= np.iinfo(np.int64).max) else result


def _widened(value: Any, whole: type) -> Any:
    kind = kind_of(value)
    return value.astype(np.float64 if kind == "f" else whole) if kind in "biuf" else value


GUARDS = {"_operate_": operate}


class _Guard(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> ast.AST:
        match self.generic_visit(node):
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                name, operands = _OPERATORS[type(sign)], [left, right]
            case ast.Call(ast.Attribute(ast.Name("np"), "power" | "square" | "multiply" as name), operands, []):
                pass
            case ast.Call(ast.Attribute(base, "pow"), [exponent], []):
                name, operands = "pow", [base, exponent]
            case _:
                return node
        return ast.Call(ast.Name("_operate_", ast.Load()), [ast.Constant(name), *operands], [])
