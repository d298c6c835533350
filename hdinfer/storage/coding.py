"""How a table's columns become a term's: levels, contrasts, and the formula's code."""

from dataclasses import fields
from typing import Any

from hdinfer.design.confounders import ConfounderCurve
from hdinfer.formula.coding import CodedTerm, Coder, Dummies, Numbers, Pair
from hdinfer.formula.computed import Computed
from hdinfer.formula.portable.written_out import WrittenOut
from hdinfer.inputs.fixed_terms import SmoothCoder
from hdinfer.storage.layouts import spline_record, stored_spline
from hdinfer.storage.values import Record, from_entries, to_entries

#: These are records already: their fields are part of the format.
_KINDS: dict[str, Any] = {"numbers": Numbers, "pair": Pair, "dummies": Dummies, "code": WrittenOut}


def term_record(term: CodedTerm, *, with_coding: bool = True) -> Record:
    try:
        coders = list(map(_coder_record, term.coders if with_coding else ()))
    except ValueError as cause:
        raise ValueError(
            f"The term {term.name!r} cannot be saved for prediction: {cause}. A file runs no code of its own. Compute "
            "the term as a column of the data, or pass prediction=False to save all but predict()."
        ) from None
    return {"name": term.name, "labels": term.labels, "coders": coders}


def stored_term(record: Record) -> CodedTerm:
    return CodedTerm(record["name"], record["labels"], tuple(map(_coder, record["coders"])), ())


def _coder_record(coder: Any) -> Record:
    if isinstance(coder, SmoothCoder):
        curve = {"spline": spline_record(coder.curve.basis), "centre": coder.curve.centre}
        return {"kind": "smooth", "name": coder.name, "of": term_record(coder.plain), **curve}
    coder = coder.written_out(_reloaded) if isinstance(coder, Computed) else coder
    kind = next(name for name, own in _KINDS.items() if isinstance(coder, own))
    return {"kind": kind} | {field.name: getattr(coder, field.name) for field in fields(coder)}


def _reloaded(coder: WrittenOut) -> Any:
    return _coder(from_entries(to_entries(_coder_record(coder))))


def _coder(record: Record) -> Coder:
    if record["kind"] == "smooth":
        curve = ConfounderCurve(stored_spline(record["spline"]), record["centre"])
        return SmoothCoder(record["name"], stored_term(record["of"]), curve)
    return _KINDS[record["kind"]](**{name: value for name, value in record.items() if name != "kind"})
