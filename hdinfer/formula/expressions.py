"""Python expressions in a formula, such as `np.log(x)` or `C(g)`, evaluated by patsy."""

import ast
import importlib
import re
from collections.abc import Container, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hdinfer._typing import Array
from hdinfer.formula.tokens import NAME, STRING

_PIECE = re.compile(rf"(?P<quoted>`[^`]*`)|\bQ\(\s*(?P<literal>{STRING})\s*\)|{STRING}|(?<![\w.])(?P<name>{NAME})")
_NOT_A_VALUE = re.compile(r"\s*(?:\(|=(?!=))")
_ALIAS = re.compile(r"_column(\d+)_")


class Expression:
    """Code in which every column is replaced by an alias, so a column's name is never evaluated."""

    def __init__(self, text: str, known: Container[str], namespace: Mapping[str, Any]) -> None:
        self.columns: list[str] = []
        self._spellings: list[str] = []
        self._code = _PIECE.sub(lambda match: self._alias(match, known), text)
        tree = ast.parse(f"({self._code})", mode="eval")
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        # Only what the code mentions is held on to, which keeps the caller's frame out of pickles.
        self._namespace = {"np": np} | {name: namespace[name] for name in names if name in namespace}
        self.name = self._respell(patsy.EvalFactor(self._code).name())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        # Modules do not pickle, but their names do.
        modules = {k: v.__name__ for k, v in self._namespace.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self._namespace.items() if k not in modules}
        return self.__dict__ | {"_namespace": (modules, others)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules, others = state["_namespace"]
        imported = {alias: importlib.import_module(name) for alias, name in modules.items()}
        self.__dict__.update(state, _namespace=others | imported)

    def learn(self, data: dict[str, pd.Series], full_rank: bool) -> tuple[Any, list[str]]:
        """Patsy's record of levels and transform states, and the names of the columns it will make."""
        terms = [*([] if full_rank else [patsy.INTERCEPT]), patsy.Term([patsy.EvalFactor(self._code)])]
        environment = patsy.EvalEnvironment([self._namespace])
        info = patsy.design_matrix_builders(
            [terms], lambda: iter([self._aliased(data)]), environment, NA_action=patsy.NAAction(NA_types=[])
        )[0]
        return info, [self._respell(name) for name in info.column_names[info.slice(terms[-1])]]

    def evaluate(self, info: Any, data: dict[str, pd.Series]) -> Array:
        passing_gaps = patsy.NAAction(NA_types=[])
        # A logarithm of zero or less becomes inf or NaN, which the input checks report by name.
        with np.errstate(all="ignore"):
            (matrix,) = patsy.build_design_matrices([info], self._aliased(data), NA_action=passing_gaps)
        return np.asarray(matrix)[:, info.slice(info.terms[-1])]

    def _aliased(self, data: dict[str, pd.Series]) -> dict[str, pd.Series]:
        return {f"_column{i}_": data[column] for i, column in enumerate(self.columns)}

    def _respell(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self._spellings[int(match[1])], text)

    def _alias(self, match: re.Match[str], known: Container[str]) -> str:
        spelling, rest = match[0], ""
        if match["quoted"]:
            column = spelling[1:-1]
        elif match["literal"]:
            column = ast.literal_eval(match["literal"])
        elif not match["name"]:
            return spelling
        else:
            column = spelling
            if _NOT_A_VALUE.match(match.string, match.end()):
                column = column.rpartition(".")[0]
            while column and column not in known:
                column = column.rpartition(".")[0]
            if not column:
                return spelling
            spelling, rest = column, spelling[len(column) :]
        if column not in self.columns:
            self.columns.append(column)
            self._spellings.append(spelling)
        return f"_column{self.columns.index(column)}_{rest}"
