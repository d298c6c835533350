"""Python expressions in a formula, such as `np.log(x)` or `C(g)`, evaluated by patsy."""

import ast
import importlib
import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._typing import Array, Data
from hdinfer.data.frames import is_pandas
from hdinfer.formula import syntax
from hdinfer.formula.arithmetic import GUARDS, guarded
from hdinfer.formula.tokens import NAME, STRING
from hdinfer.matching.rows import warn_if_renumbered

_PIECE = re.compile(rf"(?P<quoted>`[^`]*`)|\bQ\(\s*(?P<literal>{STRING})\s*\)|{STRING}|(?<![\w.])(?P<name>{NAME})")
_NOT_A_VALUE = re.compile(r"\s*(?:\(|=(?!=))")
_ALIAS = re.compile(r"_column(\d+)_")
#: The values that code reads row by row, under their aliases.
Rows = dict[str, Data]
#: The entry of `Rows` that holds their index, for code that needs it. All other code sees row numbers.
LABELS = "_labels_"
#: How far two computations of one number may differ through rounding, as a share of it or of the largest beside it.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-9, 1e-13


@dataclass(frozen=True)
class Result:
    """What code comes to: a matrix of numbers, or a vector of labels with what was declared about them."""

    values: Array
    is_factor: bool
    levels: list[Any] | None = None
    contrast: Any = None

    @classmethod
    def of(cls, value: Any) -> "Result":
        import patsy.builtins
        from patsy.categorical import guess_categorical

        if not guess_categorical(value) and not isinstance(value, pd.Categorical):
            numbers = np.asarray(value)
            if numbers.dtype.kind not in "fiu" or numbers.ndim > 2:
                raise ValueError("it must give real numbers or labels, with one row per sample.")
            return cls(np.column_stack([numbers.astype(np.float64)]), False)
        contrast, levels = getattr(value, "contrast", None), None
        if isinstance(value, type(patsy.builtins.C(None))):
            value, levels = value.data, value.levels
        if np.ndim(value) > 1:
            raise ValueError("a factor must be one column.")
        labels = pd.Series(value)
        if levels is None and isinstance(labels.dtype, pd.CategoricalDtype):
            levels = labels.cat.categories
        declared = None if levels is None else pd.Series(list(levels), dtype=object).dropna().tolist()
        return cls(labels.to_numpy(dtype=object, na_value=np.nan), True, declared, contrast)


def agree(first: Array, second: Array) -> bool:
    """Whether two results hold the same labels, or the same numbers up to rounding."""
    if first.size != second.size:
        return False
    first = first.reshape(second.shape)
    if object in (first.dtype, second.dtype):
        if not all(pd.api.types.is_number(value) for value in (*first.flat, *second.flat)):
            return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
        first, second = first.astype(np.float64), second.astype(np.float64)
    largest = np.abs(second[np.isfinite(second)]).max(initial=0)
    return np.allclose(first, second, _RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING * largest, equal_nan=True)


class Recipe:
    """Code with all that it learnt from the rows it was made on: statistics and the states of transforms."""

    def __init__(self, tree: ast.expr, scope: Mapping[str, Any], rows: Rows) -> None:
        import patsy

        self._functions = {name: value for name, value in scope.items() if isinstance(value, FunctionType)}
        rows = self._inputs(rows)
        tree, statistics = syntax.with_statistics(tree, {**scope, **rows})
        self._factor = patsy.EvalFactor(guarded(tree))
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([{**scope, **statistics, **GUARDS}])
        with np.errstate(all="ignore"):
            for step in range(self._factor.memorize_passes_needed(self._state, environment)):
                self._factor.memorize_chunk(self._state, step, rows)
                self._factor.memorize_finish(self._state, step)

    def __call__(self, rows: Rows) -> Result:
        # A logarithm of zero or less becomes inf or NaN, which the input checks report by name.
        with np.errstate(all="ignore"):
            return Result.of(_in_order(rows, self._factor.eval, self._state, self._inputs(rows)))

    def _inputs(self, rows: Rows) -> Rows:
        # Copies keep code that writes to its arguments away from the model's own rows.
        copies = {alias: part.copy() for alias, part in rows.items()}
        if LABELS not in rows:
            return copies
        functions = {name: partial(_in_order, rows, function) for name, function in self._functions.items()}
        return relabelled(copies, pd.Index(rows[LABELS].tolist())) | functions


def _in_order(rows: Rows, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call code that may join the rows to other labelled values, which pandas does by sorting all their labels."""
    value = function(*arguments, **options)
    if LABELS in rows and is_pandas(value):
        labels = pd.Index(rows[LABELS].tolist())
        if not value.index.equals(labels) and labels.isin(value.index).all():
            warn_if_renumbered(value.index, labels, "what a function reads", "the data")
            return value.reindex(labels)
    return value


def relabelled(rows: Rows, labels: pd.Index) -> Rows:
    return {alias: part.set_axis(labels) if is_pandas(part) else part for alias, part in rows.items()}


class Expression:
    """Code in which every column is replaced by an alias, so a column's name is never evaluated."""

    def __init__(self, text: str, known: Container[str], namespace: Mapping[str, Any]) -> None:
        import patsy

        self.columns: list[str] = []
        self._spellings: list[str] = []
        code = _PIECE.sub(lambda match: self._alias(match, known), text)
        tree = ast.parse(f"({code})", mode="eval").body
        self.name = _ALIAS.sub(lambda match: self._spellings[int(match[1])], patsy.EvalFactor(code).name())
        #: The column behind each alias.
        self.aliases = {f"_column{i}_": column for i, column in enumerate(self.columns)}
        scope = {"np": np} | {name: namespace[name] for name in syntax.names_in(tree) if name in namespace}
        #: Copies of the caller's data that the code reads, and the way each is written, by alias.
        self.tree, self.callers_values, self.callers_texts = syntax.with_callers_values(tree, scope)
        # Only what the code still mentions is held on to, which keeps the caller's frame out of pickles.
        self._namespace = {name: scope[name] for name in syntax.names_in(self.tree) if name in scope}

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

    def learn(self, rows: Rows) -> Recipe:
        return Recipe(self.tree, self.scope(rows), rows)

    def scope(self, rows: Rows) -> dict[str, Any]:
        """All that the code names beside some rows."""
        return self._namespace | {alias: value for alias, value in self.callers_values.items() if alias not in rows}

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
