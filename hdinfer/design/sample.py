"""A model's data as plain arrays: all that selection and inference get to see."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, extend_basis, orthonormal_basis, residualize, side_by_side
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.design.relations import Relations, indicators
from hdinfer.design.risk_sets import RiskSets
from hdinfer.design.rows import Rows


@dataclass(frozen=True)
class Sample:
    #: Rows by responses.
    endog: Array
    candidates: Candidates
    #: The columns of each kept term, and whether it gets no spline of the model's, as with const() and s().
    kept: list[Array]
    constant: list[bool]
    intercept: bool
    #: Per-row options: index, offset, exposure, weights, entry, strata.
    side: dict[str, Array]
    #: None if the rows are independent and every response has all of them.
    relations: Relations | None = None
    #: Whether `endog` is a time and an event. Rows are then only compared within risk sets, so there is no intercept.
    is_timed: bool = False

    @property
    def n_rows(self) -> int:
        return len(self.endog)

    @property
    def rows(self) -> Rows:
        rows = Rows(self.n_rows) if self.relations is None else self.relations.rows
        return replace(rows, index=self.side.get("index"))

    def subset(self, rows: Array, *, with_candidates: bool = True) -> "Sample":
        """Some of the rows. A refit does without the candidates, which spares a pass over them."""
        return replace(
            self,
            endog=self.endog[rows],
            candidates=self.candidates.subset(rows) if with_candidates else self.candidates,
            kept=[values[rows] for values in self.kept],
            side={role: values[rows] for role, values in self.side.items()},
            relations=self.relations and self.relations.subset(rows),
        )

    def of_response(self, number: int, is_related: bool) -> "Sample":
        """One response, on the rows that have it."""
        own = replace(self, endog=self.endog[:, [number]], relations=self.relations if is_related else None)
        return own.subset(np.flatnonzero(~gaps)) if (gaps := np.isnan(own.endog[:, 0])).any() else own

    def centred(self, values: Array) -> Array:
        """Subtract column means if the model has an intercept; a constant column becomes exactly zero."""
        if not self.intercept:
            return values
        shifted = values - values[0]
        return shifted - shifted.mean(axis=0)

    def kept_basis(self) -> Array:
        """An orthonormal basis of the intercept and the kept terms, taken as linear."""
        columns = [np.ones((self.n_rows, int(self.intercept))), *map(self.centred, self.kept)]
        return orthonormal_basis(side_by_side(self.n_rows, columns))[0]

    @property
    def levels(self) -> Array:
        """What the intercept would absorb of each response. Taking it off first keeps the digits of the rest."""
        return np.nanmedian(self.endog, axis=0) if self.intercept else np.zeros(self.endog.shape[1])

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.endog[:, 0], self.endog[:, 1] == 1, self.side.get("entry"), self.side.get("strata"))

    def baselines(self, root: Array | None = None) -> Any:
        """A sparse orthonormal basis of the levels that no comparison of rows can see, or None. `root` weights rows."""
        if not self.is_timed:
            return None
        groups, root = self.risk_sets.groups, np.ones(self.n_rows) if root is None else root
        return indicators(groups, root / np.sqrt(np.bincount(groups, root**2))[groups])

    def within(self, columns: Array) -> Array:
        """What the `baselines` leave of some columns: exactly zero, if they leave only rounding error."""
        if not self.is_timed:
            return columns
        rest = residualize(columns, self._plain_baselines)
        return rest * (np.linalg.norm(rest, axis=0) > NEGLIGIBLE * np.linalg.norm(columns, axis=0))

    def with_baselines(self, basis: Array) -> Array:
        """The `baselines` as dense columns, and then what an orthonormal basis adds to them."""
        if not self.is_timed:
            return basis
        levels = self._plain_baselines.toarray()
        return np.hstack([levels, extend_basis(levels, basis)[0]])

    def estimable(self, basis: Array) -> Array:
        """An orthonormal basis of what the `baselines` leave of another."""
        return orthonormal_basis(self.within(basis))[0] if self.is_timed else basis

    @cached_property
    def _plain_baselines(self) -> Any:
        return self.baselines()

    def standardised_endog(self) -> Array:
        centred = self.centred(self.endog)
        spread = np.sqrt(np.mean(centred**2, axis=0))
        return centred / np.where(spread > 0, spread, 1.0)


def total_offset(side: dict[str, Array], n_rows: int) -> Array:
    """The offset plus the logarithm of the exposure."""
    exposure = side.get("exposure", np.ones(n_rows))
    if (exposure <= 0).any():
        raise ValueError(f"exposure must be positive; it holds {np.nanmin(exposure):g}.")
    return side.get("offset", 0.0) + np.log(exposure)
