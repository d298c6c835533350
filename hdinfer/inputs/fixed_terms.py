"""Code the terms that no search chooses: the responses, and the terms that are kept."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Array
from hdinfer.data.table import Table
from hdinfer.design.confounders import ConfounderCurve, confounder_curve
from hdinfer.design.responses import Responses
from hdinfer.design.splines import spline_labels
from hdinfer.formula.coding import CodedTerm, TermCoder, factor_values
from hdinfer.formula.leaks import is_recoding
from hdinfer.formula.terms import Formula, as_written, columns_of, smooth_name, term_name


@dataclass(frozen=True)
class KeptTerm:
    """A term that is always in the model. A `constant` one gets no spline."""

    coded: CodedTerm
    values: Array
    constant: bool


def code_kept(coder: TermCoder, formula: Formula, lost: Array | bool = False) -> list[KeptTerm]:
    """`lost` marks rows that are known to be dropped, and so have no say in the knots of an s()."""
    roles = [(term, False) for term in formula.kept] + [(term, True) for term in formula.constant]
    kept = [KeptTerm(*coder.code(term, kept=True), constant) for term, constant in roles]
    if not formula.smooth:
        return kept
    rows = np.isfinite(np.hstack([term.values for term in kept])).all(axis=1) & np.logical_not(lost)
    return [
        _smoothed(term, formula.smooth[term.coded.factors], rows) if term.coded.factors in formula.smooth else term
        for term in kept
    ]


def check_not_of_index(coder: TermCoder, formula: Formula, index: Array, name: str | None) -> None:
    """Refuse an s() of the index, which may have come as values, or on another scale."""
    for term in formula.smooth:
        values = pd.Series(coder.code(term)[1][:, 0])
        if columns_of([term]) == [name] or is_recoding(pd.Series(index), values):
            raise ValueError(
                f"{smooth_name(term)} is a curve of the index, and the model's intercept is already that curve. "
                'Remove the term, and see conf_band("Intercept").'
            )


def _smoothed(term: KeptTerm, df: int | None, rows: Array) -> KeptTerm:
    plain, name = term.coded, smooth_name(term.coded.factors)
    if plain.labels != [plain.name]:
        raise ValueError(
            f"{name} needs one column of numbers, but {plain.name!r} is a factor or has several columns. "
            f"Write keep({as_written(plain.factors[0])})."
        )
    curve = confounder_curve(term.values[rows, 0], df)
    if curve is None:
        return replace(term, coded=replace(plain, name=name, labels=[name]))
    coder = SmoothCoder(name, plain, curve)
    return KeptTerm(CodedTerm(name, coder.labels, (coder,), plain.factors), curve(term.values), True)


class SmoothCoder:
    def __init__(self, name: str, plain: CodedTerm, curve: ConfounderCurve) -> None:
        self.name, self.plain, self.curve = name, plain, curve
        self.labels = spline_labels(name, len(curve.centre))

    def encode(self, table: Table) -> Array:
        values, basis = self.plain.encode(table), self.curve.basis
        if (np.isfinite(values) & ((values < basis.low) | (values > basis.high))).any():
            warn(
                f"Some values of {self.plain.name!r} lie outside the fitted range. "
                f"{self.name} is extrapolated by holding it at its end values."
            )
        return self.curve(values)


def code_responses(table: Table, formula: Formula) -> Responses:
    # A two-level response is always coded by contrast, even when the formula drops the intercept.
    terms, coder = formula.responses, TermCoder(table, Formula(swept=formula.swept))
    names = [term_name(term) for term in terms]
    table.check_no_row_numbers(formula.swept.intersection(names))
    if all(len(term) == 1 and isinstance(term[0], str) and table.is_numeric(term[0]) for term in terms):
        is_flag = len(names) == 1 and pd.api.types.infer_dtype(table.column(names[0])) == "boolean"
        return Responses(table.numbers(names), names, "True" if is_flag else None, [False, True] if is_flag else None)
    columns, event, levels = [], None, None
    for term in terms:
        coded, values = coder.code(term)
        is_factor = all(label.startswith(f"{coded.name}[T.") for label in coded.labels)
        if is_factor and len(terms) == len(term) == 1:
            # The contrasts say which level is the reference.
            codes = values @ np.arange(1, values.shape[1] + 1)
            levels = factor_values(term[0], table).astype(object).groupby(codes).first().tolist()
            if len(levels) > 2:
                return Responses(codes[:, None], names, None, levels, "classes")
        if values.shape[1] != 1:
            raise ValueError(
                f"The response {coded.name!r} has more than two levels or columns "
                f"({listing(coded.labels)}). Recode it as a number or as two levels."
            )
        if is_factor:
            event = coded.labels[0].removeprefix(f"{coded.name}[T.").removesuffix("]")
        columns.append(values)
    return Responses(np.hstack(columns), names, event if len(terms) == 1 else None, levels)
