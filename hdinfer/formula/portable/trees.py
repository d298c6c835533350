"""A formula's code as a tree of known functions, with all that it learnt written out. Nothing in it is Python.

A node is {"column": name}, {"value": constant}, or {"call": name, "args": nodes, "options": nodes by name}.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from hdinfer.formula.arithmetic import operate

Node: TypeAlias = dict[str, Any]

#: Saved files call functions by these names, so none may ever go.
_OPERATORS = "truediv floordiv mod and_ or_ neg pos invert eq ne lt le gt ge"
_COUNTING_OPERATORS = "add sub mul pow xor"
_NUMPY = """abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh around asarray cbrt ceil clip
    column_stack cos cosh deg2rad digitize divide exp exp2 expm1 fabs floor floor_divide fmax fmin heaviside hypot
    interp isfinite isin isnan log log10 log1p log2 logaddexp logical_and logical_not logical_or logical_xor maximum
    minimum mod nan_to_num negative rad2deg reciprocal rint round select sign sin sinh sqrt subtract tan tanh trunc
    where copysign degrees equal float_power fmod greater greater_equal isclose isinf less less_equal logaddexp2
    not_equal positive radians remainder signbit sinc true_divide"""
_COUNTING_NUMPY = "multiply power square"
_METHODS = """abs add between clip combine_first div eq fillna ge gt isin isna isnull le lt mask mul ne notna notnull
    replace round sub to_numpy where str.contains str.endswith str.len str.lower str.slice str.startswith str.strip
    str.upper dt.total_seconds"""
_ATTRIBUTES = """values cat.codes dt.day dt.dayofweek dt.dayofyear dt.days dt.hour dt.minute dt.month dt.quarter
    dt.weekday dt.year"""
_TYPES = ("float", "float32", "float64", "int", "int32", "int64", "bool", "str", "category")


@cache
def known_functions() -> dict[str, Callable[..., Any]]:
    """By the name that a tree uses. Those of methods and attributes start with a dot."""
    from patsy import builtins

    functions: dict[str, Callable[..., Any]] = {name: getattr(operator, name) for name in _OPERATORS.split()}
    functions |= {name: partial(operate, name) for name in _COUNTING_OPERATORS.split()}
    functions |= {f"np.{name}": getattr(np, name) for name in _NUMPY.split()}
    functions |= {f"np.{name}": partial(operate, name) for name in _COUNTING_NUMPY.split()}
    functions |= {f"pd.{name}": getattr(pd, name) for name in ("cut", "isna", "notna")}
    functions |= {name: getattr(special, name) for name in ("expit", "logit")}
    functions |= {name: getattr(builtins, name) for name in ("bs", "cc", "cr", "te")}
    functions |= {f".{name}": partial(_method, name) for name in _METHODS.split()}
    functions |= {f".{name}": operator.attrgetter(name) for name in _ATTRIBUTES.split()}
    return functions | {"abs": abs, "round": round, "list": _listed, ".astype": _as_type, ".map": _mapped}


def check_tree(node: Node) -> bool:
    """Whether the tree reads a column. A call that reads none was worked out when it was saved."""
    if "call" not in node:
        return "value" not in node and isinstance(node["column"], str)
    if node["call"] not in known_functions():
        raise ValueError(f"its formula calls {node['call']!r}, which is no function of the formula language")
    if not sum(map(check_tree, (*node["args"], *node["options"].values()))):
        raise ValueError(f"its formula calls {node['call']!r} without a column")
    return True


def nodes_of(tree: Node) -> Iterator[Node]:
    yield tree
    for part in (*tree.get("args", ()), *tree.get("options", {}).values()):
        yield from nodes_of(part)


def evaluate(node: Node, columns: Mapping[str, Any]) -> Any:
    if "call" not in node:
        return node["value"] if "value" in node else columns[node["column"]].copy()
    options = {name: evaluate(own, columns) for name, own in node["options"].items()}
    return known_functions()[node["call"]](*(evaluate(own, columns) for own in node["args"]), **options)


def _method(name: str, subject: Any, /, *arguments: Any, **options: Any) -> Any:
    return operator.attrgetter(name)(subject)(*arguments, **options)


def _listed(*items: Any) -> list[Any]:
    return list(items)


def _as_type(subject: Any, name: str) -> Any:
    if name not in _TYPES:
        raise ValueError(f"astype() takes one of {', '.join(_TYPES)}")
    return subject.astype(name)


def _mapped(subject: pd.Series, table: dict[Any, Any]) -> pd.Series:
    return subject.map(dict(table))
