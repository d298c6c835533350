"""Code a formula's expression as columns, and make sure that a new row's value is its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import nearest
from hdinfer._typing import Array
from hdinfer.data.levels import level_codes, warn_of_slips
from hdinfer.data.table import Table
from hdinfer.formula.expressions import Expression, Recipe, Result, Rows, agree
from hdinfer.formula.hints import call_hint
from hdinfer.formula.portable.translation import translated
from hdinfer.formula.portable.written_out import WrittenOut, coded_columns, kind_of_column
from hdinfer.formula.rows import RowReader, some_rows, stacked, without_overflow
from hdinfer.formula.syntax import gap_handling
from hdinfer.formula.trials import attempt

#: Rows, spread over the range of the result, that are computed alone to see whether they need the others.
_LONE_ROWS = 7


class Computed:
    """An expression, with what it learnt from the fitted rows."""

    def __init__(self, expression: Expression, table: Table, full_rank: bool) -> None:
        self._expression = expression
        self._reader = RowReader(expression, table)
        self._levels: list[Any] = []
        self._contrasts: Array | None = None
        with self._explaining_errors(table):
            result, self._rows = without_overflow(lambda rows: expression.learn(rows)(rows), self._reader.fitted)
            self._values = self._checked(result, self._reader.usable)
            if result.is_factor:
                suffixes = self._learn_levels(result, full_rank)
            else:
                width = self._values.shape[1]
                suffixes = [""] if width == 1 else [f"[{column}]" for column in range(width)]
        self.labels = [f"{expression}{suffix}" for suffix in suffixes]

    def __getstate__(self) -> dict[str, Any]:
        # Patsy's states do not pickle, so they are learnt again from the same rows.
        return {name: value for name, value in self.__dict__.items() if name != "_recipe"}

    def fitted(self) -> Array:
        """The columns on the table that the expression was learnt from."""
        return self._columns(self._values, self._reader.usable)

    def fitted_labels(self) -> tuple[Array, list[Any]]:
        """The value in each fitted row, and the levels."""
        labels = np.full(len(self._reader.usable), np.nan, dtype=object)
        labels[self._reader.usable] = self._values.ravel()
        return labels, self._levels or sorted(pd.Series(labels).dropna().unique())

    def encode(self, table: Table) -> Array:
        rows, usable = self._reader.read(table)
        if not usable.any():
            return np.full((len(table), len(self.labels)), np.nan)
        with self._explaining_errors(table):
            # Code that needs other rows may fail for want of them, which is better explained below.
            result = self._compute(rows) if self._is_rowwise else attempt(self._compute, rows)
            values = None if result is None else self._checked(result, usable)
        if values is None or not self._are_own(rows, values):
            raise ValueError(
                f"Cannot predict: a row's value of {self._expression} depends on the rows beside it, or has changed "
                "since the fit. Use center() or standardize(), which remember the fitted rows; or write fixed numbers, "
                "such as the edges of bins; or compute the term as a column of the table."
            )
        return self._columns(values, usable)

    def written_out(self, reloaded: Callable[[WrittenOut], WrittenOut]) -> WrittenOut:
        """The same coding without the fitted rows, which it gives again once `reloaded`. Else raises ValueError."""
        expression, rows, names = self._expression, self._rows, self._expression.aliases
        if rows.keys() - names.keys():
            raise ValueError("it reads rows from outside the data")
        tree = translated(expression.tree, expression.scope(rows), rows, names)
        handled, backups = (
            sorted(map(names.__getitem__, own & rows.keys())) for own in gap_handling(expression.tree, rows)
        )
        kinds = {names[alias]: kind_of_column(own, tree) for alias, own in self._reader.fitted.items()}
        coder = WrittenOut(expression.name, self.labels, tree, kinds, handled, backups, self._levels, self._contrasts)
        again = attempt(reloaded(coder).encode, Table(pd.DataFrame({names[alias]: own for alias, own in rows.items()})))
        if not self._is_rowwise:
            raise ValueError("a row's value depends on the rows beside it")
        if again is None or not agree(again, self.fitted()[self._reader.usable]):
            raise ValueError("written out, it would not give the fitted values")
        return coder

    def _are_own(self, rows: Rows, values: Array) -> bool:
        """Whether `values` mean for these rows what they meant for the fitted ones."""
        # The fitted rows themselves, all together, come out right even if they depend on each other.
        if (places := self._places_among_fitted(rows)) is not None and agree(values, self._values[places]):
            return True
        # Code such as pd.get_dummies(g) needs other rows, but agrees with this once the new ones have every level.
        if (joint := attempt(lambda new: self._compute(stacked(self._rows, new)), rows)) is None:
            return self._is_rowwise
        return all(map(agree, np.split(joint.values, [len(self._values)]), (self._values, values)))

    @cached_property
    def _recipe(self) -> Recipe:
        return self._expression.learn(self._rows)

    def _compute(self, rows: Rows) -> Result:
        return without_overflow(self._recipe, rows)[0]

    @cached_property
    def _is_rowwise(self) -> bool:
        """Whether fitted rows keep their values when they are reordered, repeated, halved or taken alone."""
        n_rows = len(self._values)
        by_value = np.argsort(pd.factorize(self._values)[0] if self._values.ndim == 1 else self._values[:, 0])
        lone = by_value[np.linspace(0, n_rows - 1, _LONE_ROWS).astype(int)]
        parts = [np.arange(n_rows)[::-1], *np.array_split(by_value, 2), np.repeat(lone, 2), *lone[:, None]]
        results = (attempt(self._compute, some_rows(self._rows, part)) for part in parts)
        # Code may rightly fail on a few rows, as when it squeezes one row to a number.
        return all(r is None or agree(r.values, self._values[part]) for r, part in zip(results, parts, strict=True))

    def _places_among_fitted(self, rows: Rows) -> Array | None:
        """If these are the fitted rows in some order, where each of them was."""
        if not rows or any(len(part) != len(self._values) for part in rows.values()):
            return None
        both = pd.concat(map(pd.DataFrame, stacked(self._reader.fitted, rows).values()), axis=1, ignore_index=True)
        old, new = np.split(pd.util.hash_pandas_object(both, index=False).to_numpy(), 2)
        places = np.empty(len(new), dtype=np.intp)
        places[np.argsort(new, kind="stable")] = np.argsort(old, kind="stable")
        return places if np.array_equal(old[places], new) else None

    def _checked(self, result: Result, usable: Array) -> Array:
        if len(result.values) != usable.sum():
            raise ValueError(
                f"it gives {len(result.values)} values for {usable.sum()} rows. A variable that is not a column "
                "needs one value per row of the data, or a row index that matches the data's."
            )
        return result.values

    def _learn_levels(self, result: Result, full_rank: bool) -> list[str]:
        """Set the levels in use and their contrasts, and return the ends of the columns' labels."""
        from patsy import Poly, Treatment
        from patsy.contrasts import code_contrast_matrix
        from patsy.util import SortAnythingKey

        used = dict.fromkeys(pd.Series(result.values).dropna())
        if result.levels is not None:
            used = {result.levels[code]: None for code in level_codes("it", result.values, result.levels) if code >= 0}
            self._levels = [level for level in result.levels if level in used]
        elif used and all(isinstance(level, bool | np.bool_) for level in used):
            self._levels = [False, True]
        else:
            self._levels = sorted(used, key=SortAnythingKey)
        warn_of_slips(self._expression.name, self._levels)
        if len(self._levels) < 2:
            # A single level keeps a column, and is then set aside like any other constant.
            self._contrasts = np.ones((len(self._levels), 1))
            return [f"[{self._levels[0]}]" if self._levels else ""]
        # Scores, or a matrix written out by hand, may have an entry for each declared level.
        contrast, in_use = result.contrast, [level in used for level in result.levels or ()]
        if isinstance(contrast, Poly) and np.shape(contrast.scores) == (len(in_use),):
            contrast = Poly(np.asarray(contrast.scores)[in_use])
        coding = code_contrast_matrix(full_rank, self._levels, contrast, default=Treatment)
        if len(coding.matrix) not in (len(self._levels), len(in_use)):
            raise ValueError(f"the contrasts have {len(coding.matrix)} rows for {len(self._levels)} levels.")
        self._contrasts = coding.matrix[in_use] if len(coding.matrix) == len(in_use) else coding.matrix
        return list(coding.column_suffixes)

    def _columns(self, values: Array, usable: Array) -> Array:
        return coded_columns(self._expression.name, self.labels, self._levels, self._contrasts, values, usable)

    @contextmanager
    def _explaining_errors(self, table: Table) -> Iterator[None]:
        from patsy import PatsyError

        try:
            yield
        except (PatsyError, ValueError) as problem:
            raise ValueError(f"Cannot compute {self._expression}: {self._reason(problem, table)}") from problem

    def _reason(self, problem: Exception, table: Table) -> str:
        cause, hint = problem.__cause__, call_hint(self._expression.name)
        if isinstance(cause, NameError) and f"{cause.name}(" in self._expression.name:
            hint = call_hint(f"{cause.name}(") or (
                f"Did you mean np.{cause.name}?" if hasattr(np, str(cause.name)) else hint
            )
            return f"there is no function {cause.name!r}. {hint}".strip()
        if isinstance(cause, NameError):
            return f"no column matches {cause.name!r}. {nearest(cause.name, table.names)}"
        reason = str(cause or getattr(problem, "message", problem))
        # The caller may have a variable named like one of R's functions.
        return f"{reason}. {hint}" if hint and isinstance(cause, TypeError) else reason
