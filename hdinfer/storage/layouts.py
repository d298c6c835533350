"""How a fit's terms become columns: their centres, their splines and what was aliased."""

from typing import Any

import numpy as np
import scipy

from hdinfer._typing import Array
from hdinfer.design.effects import INTERCEPT, Effect, Layout
from hdinfer.design.splines import Basis
from hdinfer.storage.values import Record


def layout_record(layout: Layout, *, with_histograms: bool = False) -> Record:
    """Bands need the histograms of the curves' variables."""
    terms = range(INTERCEPT, len(layout.effects))
    curves = [term for term in terms[1:] if layout.values[term].shape[1] == 1] if layout.baseline is None else terms[:1]
    return {
        "intercept": layout.intercept,
        "has_constant": layout.has_constant,
        "baseline": spline_record(layout.baseline),
        "effects": [
            {"centre": own.centre, "curve": spline_record(own.curve), "varying": spline_record(own.varying)}
            for own in layout.effects
        ],
        "owners": layout.all_owners,
        "used": layout.used,
        "to_centred": layout.to_centred,
        "to_user": layout.to_user(),
        "aliases": layout.aliases,
        "penalized": [term for term in terms if layout.is_penalized(term)],
        "mean_row": layout.mean_row,
        "hidden_constant": layout.hidden_constant,
        "histograms": {
            term: np.unique(layout.argument(term), return_counts=True) for term in curves if with_histograms
        },
    }


class StoredLayout(Layout):
    """It has no rows, so only what codes new rows and describes curves."""

    def __init__(self, record: Record) -> None:
        self._record, self.intercept, self.baseline = record, record["intercept"], stored_spline(record["baseline"])
        self.effects = [
            Effect(own["centre"], stored_spline(own["curve"]), stored_spline(own["varying"]))
            for own in record["effects"]
        ]
        self.all_owners, self.used, self.to_centred = record["owners"], record["used"], record["to_centred"]
        self.owners, self.aliases = self.all_owners[self.used], record["aliases"]

    @property
    def n_columns(self) -> int:
        return len(self.owners)

    @property
    def has_constant(self) -> bool:
        return self._record["has_constant"]

    def to_user(self) -> Array:
        return self._record["to_user"]

    def is_penalized(self, term: int) -> bool:
        return term in self._record["penalized"]

    @property
    def mean_row(self) -> Array:
        return self._record["mean_row"]

    @property
    def hidden_constant(self) -> tuple[Array, Array] | None:
        return self._record["hidden_constant"]

    def argument(self, term: int) -> Array:
        return np.repeat(*self._record["histograms"][term if self.baseline is None else INTERCEPT])


def spline_record(basis: Basis | None) -> Record | None:
    if basis is None:
        return None
    return {
        "knots": basis.spline.t,
        "weights": basis.spline.c,
        "degree": basis.spline.k,
        "ends": [basis.low, basis.high],
    }


def stored_spline(record: Record | None) -> Any:
    if record is None:
        return None
    return Basis(scipy.interpolate.BSpline(record["knots"], record["weights"], record["degree"]), *record["ends"])
