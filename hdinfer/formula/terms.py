"""What a formula comes to: terms, each a product of columns or of code."""

import ast
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from hdinfer.formula.expressions import Expression

#: A column's name, or code.
Factor: TypeAlias = str | Expression
#: A product of factors.
Term: TypeAlias = tuple[Factor, ...]

_LAG = re.compile(r"\b(shift|roll|lag\w*)\(")


@dataclass(frozen=True)
class Formula:
    """The terms in each role."""

    responses: list[Term] = field(default_factory=list)
    candidates: list[Term] = field(default_factory=list)
    kept: list[Term] = field(default_factory=list)
    constant: list[Term] = field(default_factory=list)
    #: The constant terms that were written s(z), and so enter through a spline. Each has its `df`, if it was given.
    smooth: dict[Term, int | None] = field(default_factory=dict)
    intercept: bool = True
    #: Columns that only `.` brought in, so the user may not know they are there.
    swept: set[str] = field(default_factory=set)
    #: For each random intercept, the columns whose values together make a cluster.
    groups: list[tuple[str, ...]] = field(default_factory=list)
    #: The names that mean columns of a wide matrix, each with the columns that it stands for.
    spans: dict[str, range] = field(default_factory=dict)
    #: Columns of allele counts that get an additive and a dominance effect.
    paired: set[str] = field(default_factory=set)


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


def as_factor(code: Expression) -> Factor:
    """Code that only names a column is that column."""
    return code.columns[0] if code.columns and isinstance(code.tree, ast.Name) else code


def term_name(term: Term) -> str:
    return ":".join(map(str, term))


def smooth_name(term: Term) -> str:
    return f"s({term_name(term)})"


def term_key(term: Term) -> Hashable:
    """`a:b` and `b:a` are one term."""
    return term[0] if len(term) == 1 else frozenset(term)


def variable_of(factor: Factor) -> str:
    """`C(g)` and `g` are one variable, however its levels are coded."""
    is_recoding = isinstance(factor, Expression) and re.match(r"C\([^()=<>]+[,)]", factor.name)
    return columns[0] if is_recoding and len(columns := columns_of([(factor,)])) == 1 else str(factor)


def as_written(factor: Factor) -> str:
    """As a formula must spell it."""
    return f"`{factor}`" if isinstance(factor, str) and not factor.isidentifier() else str(factor)


def columns_of(terms: Iterable[Term]) -> list[str]:
    factors = (factor for term in terms for factor in term)
    return [name for factor in factors for name in ([factor] if isinstance(factor, str) else factor.columns)]
