"""Read `Surv(...)` and `strata(...)`, which say what the outcome is and are not terms."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hdinfer._typing import Array
from hdinfer.data.table import Table, unknown_column
from hdinfer.formula.computed import Computed
from hdinfer.formula.expressions import Expression
from hdinfer.formula.terms import Factor, Formula, as_factor, check_not_derived, term_name
from hdinfer.formula.tokens import NAME, call_arguments

USAGE = "Surv(time, event) or Surv(start, stop, event)"


def split_survival(
    formula: Formula, table: Table, namespace: Mapping[str, Any]
) -> tuple[Formula, list[Factor], list[str]]:
    """The formula without those calls, the arguments of Surv(), and the columns in strata()."""
    times: list[Factor] = []
    if any(_calls("Surv", factor) for term in formula.responses for factor in term):
        if len(formula.responses) > 1 or len(formula.responses[0]) > 1:
            raise ValueError("Surv() must stand alone on the left of '~'.")
        times = _arguments(formula.responses[0][0], table, namespace)
        if len(times) not in (2, 3):
            raise ValueError(f"{term_name(formula.responses[0])} must be {USAGE}.")
        # The start is no outcome: age at entry may be a covariate too. A baseline hazard stands for the intercept.
        formula = replace(formula, responses=[(factor,) for factor in times[-2:]], intercept=True)
        check_not_derived(formula.responses, [*formula.kept, *formula.constant, *formula.candidates])
    elif callable(namespace.get("strata")):
        return formula, [], []
    roles = {"candidates": formula.candidates, "kept": formula.kept, "constant": formula.constant}
    calls = [term for terms in roles.values() for term in terms if any(_calls("strata", factor) for factor in term)]
    if not calls:
        return formula, times, []
    columns: list[str] = []
    for term in calls:
        if len(term) > 1:
            raise ValueError(f"{term_name(term)!r}: strata() cannot be part of an interaction. Use C() there.")
        for argument in _arguments(term[0], table, namespace):
            if not isinstance(argument, str):
                raise ValueError(f"strata() takes columns. Make {argument} a column first, or pass it as strata=.")
            columns.append(argument)
    # A wildcard also brings in the columns themselves, of which the strata leave nothing.
    gone = {*calls, *((column,) for column in columns)}
    left: dict[str, Any] = {role: [term for term in terms if term not in gone] for role, terms in roles.items()}
    return replace(formula, **left), times, list(dict.fromkeys(columns))


def argument_values(argument: Factor, table: Table) -> Array:
    """An argument of Surv() as numbers, with 1 for True."""
    if isinstance(argument, str):
        return table.numbers([argument])[:, 0]
    computed = Computed(argument, table, full_rank=False)
    if computed.labels not in ([argument.name], [f"{argument}[T.True]"]):
        raise ValueError(f"{argument} in Surv() must give one column of numbers, or of True and False.")
    return computed.fitted()[:, 0]


def _calls(function: str, factor: Factor) -> bool:
    return isinstance(factor, Expression) and factor.name.startswith(f"{function}(")


def _arguments(call: Factor, table: Table, namespace: Mapping[str, Any]) -> list[Factor]:
    text = str(call)
    arguments: list[Factor] = []
    for part in call_arguments(text):
        if re.fullmatch(NAME, part) and part not in table.positions and part.split(".")[0] not in namespace:
            raise ValueError(unknown_column(part, table.names))
        try:
            code = Expression(part, table.positions, namespace)
        except SyntaxError:
            raise ValueError(f"{text} takes its arguments by position, as in {USAGE}, and strata(group).") from None
        arguments.append(as_factor(code))
    return arguments
