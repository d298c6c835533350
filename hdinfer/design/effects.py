"""How a term enters a regression: linearly, through its own spline, or times a spline of the index."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from hdinfer._linalg import COLLINEAR, extend_basis, orthonormal_basis, row_products, side_by_side, unit_columns
from hdinfer._typing import Array
from hdinfer.design.sample import Sample
from hdinfer.design.splines import Basis, bspline_basis, natural_basis, spline_labels

#: The term number of the intercept's columns.
INTERCEPT = -1
#: Looser than the tolerance of selection, so that whatever was selected can be refitted.
ALIASED = 1e-14
#: A spline column needs this share of its squared length to itself, or its coefficient rests on almost no data.
_WELL_SUPPORTED = 1e-6
#: The columns of a cubic, the largest polynomial among the splines.
_CUBIC_DF = 4
#: A curve of a variable with so few values is shown at those. Any other has a grid of so many points.
FEW_VALUES, FINE_POINTS = 8, 500


@dataclass(frozen=True)
class Effect:
    """Maps a term's values to centred regression columns."""

    centre: Array
    #: A spline of the term itself, in the additive model.
    curve: Basis | None = None
    #: A spline of the index, in the varying-coefficient model.
    varying: Basis | None = None

    def columns(self, values: Array, index: Array | None = None) -> Array:
        # The first function of the basis is redundant beside an intercept.
        centred = (values if self.curve is None else self.curve(values[:, 0])[:, 1:]) - self.centre
        return self.times_index(centred, index)

    def times_index(self, values: Array, index: Array | None) -> Array:
        return values if self.varying is None or index is None else row_products(values, self.varying(index))


def binned(values: Array) -> Array:
    """In rising order. Many values are rounded to a fine grid, so that a saved result has only their histogram."""
    if len(np.unique(values := np.sort(values))) <= FEW_VALUES:
        return values
    places = np.rint((values - values[0]) / np.ptp(values) * (FINE_POINTS - 1)).astype(np.intp)
    return np.linspace(values[0], values[-1], FINE_POINTS)[places]


def linear_effect(values: Array, centred: bool) -> Effect:
    return Effect(values[0] + (values - values[0]).mean(axis=0) if centred else np.zeros(values.shape[1]))


def smooth_effect(values: Array, df: int, centred: bool) -> Effect:
    """A natural spline of the term, or a linear effect where the values support no more."""
    if df == 1 or values.shape[1] > 1 or len(np.unique(values)) <= 2:
        return linear_effect(values, centred)
    curve = natural_basis(values[:, 0], df)
    return Effect(curve(values[:, 0])[:, 1:].mean(axis=0), curve=curve)


def varying_effect(values: Array, index: Array, basis: Basis, centred: bool) -> Effect:
    """The term times `basis`, or times a polynomial if few rows differ from its commonest value."""
    centre = linear_effect(values, centred).centre
    departures = values - np.median(values, axis=0) if centred else values
    departures = departures[:, departures.any(axis=0)]
    if np.count_nonzero(departures) + departures.shape[1] < departures.size:
        # Polynomials lie inside every cubic spline space, so the fit still ignores the term's origin.
        for df in range(min(basis.df - 1, _CUBIC_DF), 0, -1):
            if orthonormal_basis(row_products(departures, basis(index)), _WELL_SUPPORTED)[1].all():
                break
            basis = bspline_basis(index, df)
    return Effect(centre, varying=basis)


class Layout:
    """The regression columns of the intercept and some terms, less those that repeat earlier ones.

    Fits use the orthonormal `basis`, which makes them indifferent to units; `to_user` turns its
    coefficients into those of the user's uncentred columns.
    """

    def __init__(
        self, sample: Sample, values: Sequence[Array], effects: Sequence[Effect], baseline: Basis | None = None
    ) -> None:
        self.values, self.effects, self.baseline = list(values), list(effects), baseline
        self.intercept, self.index = sample.intercept, sample.side.get("index")
        parts = self._parts(sample.n_rows, self.values, self.index)
        self._is_timed = sample.is_timed
        matrix = sample.within(side_by_side(sample.n_rows, parts))
        #: The term of each column, before dropping the aliased ones; `owners` is the same after.
        self.all_owners = np.repeat(np.arange(len(parts)) + INTERCEPT, [part.shape[1] for part in parts])
        #: `to_centred` maps coefficients of `basis` to coefficients of `matrix`.
        self.basis, self.used, self.to_centred = self._reduce(matrix)
        self.owners = self.all_owners[self.used]
        self.matrix, self._aliased = matrix[:, self.used], matrix[:, ~self.used]

    def _reduce(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The basis, which columns it needed, and the map from its coefficients to theirs."""
        basis, used = orthonormal_basis(matrix, ALIASED)
        lengths = np.linalg.norm(matrix[:, used], axis=0)
        return basis, used, np.linalg.inv(np.triu(basis.T @ (matrix[:, used] / lengths))) / lengths[:, None]

    def whitened(self, whiten: Callable[[Array], Array]) -> "Layout":
        """The same terms with a `basis` for whitened rows, reflected so that its first column is as it was."""
        other, basis = copy.copy(self), np.linalg.qr(whitened := whiten(self.basis))[0]
        basis *= np.sign(np.einsum("ij,ij->j", basis, whitened))
        other.__dict__.pop("aliases", None)
        other.to_centred = self.to_centred @ np.linalg.inv(basis.T @ whitened)
        mirror = orthonormal_basis(basis[:, :1] - self.basis[:, :1])[0]
        other.basis = basis if np.allclose(basis[:, :1], self.basis[:, :1]) else basis - 2 * mirror @ (mirror.T @ basis)
        return other

    @property
    def n_columns(self) -> int:
        return self.basis.shape[1]

    @property
    def has_constant(self) -> bool:
        """Whether a column is spent on the intercept. A baseline hazard takes its place."""
        return self.intercept and not self._is_timed

    @property
    def left_out(self) -> Array:
        """Which of all columns a reader would miss."""
        return ~self.used & (self.has_constant | (self.all_owners != INTERCEPT))

    @property
    def fitted_rows(self) -> Array:
        """`rows` for the fitted ones. Unlike `basis`, it keeps the differences between strata."""
        return self._coded_rows(len(self.basis), self.values, self.index)[0] if self._is_timed else self.basis

    @property
    def constant(self) -> Array:
        """The coefficients of `basis` that give 1 in every row, and exactly zero outside the intercept."""
        return self.basis.sum(axis=0) * (self.owners == INTERCEPT)

    @property
    def index_basis(self) -> Array:
        """What multiplies a candidate: the constant and any splines of the index, orthogonal with mean square one."""
        ones = np.ones((len(self.basis), 1))
        if self.baseline is None or self.index is None:
            return ones
        return orthonormal_basis(np.hstack([ones, self.baseline(self.index)[:, 1:]]))[0] * np.sqrt(len(ones))

    def to_user(self) -> Array:
        """Maps coefficients of `basis` to the reported ones, in which the intercept undoes the centring."""
        if not self.intercept:
            return self.to_centred
        own, result = self.owners == INTERCEPT, self.to_centred.copy()
        # Additive curves are reported centred, so they shift nothing.
        centres = [effect.centre if effect.curve is None else np.zeros_like(effect.centre) for effect in self.effects]
        result[own] -= self._in_intercept(centres) @ self.to_centred[~own]
        return result

    def user_columns(self) -> Array:
        """The columns that the reported coefficients multiply: the user's own values, or splines of them."""
        n_rows = len(self.basis)
        effects = [one if one.curve else replace(one, centre=np.zeros_like(one.centre)) for one in self.effects]
        terms = [effect.columns(part, self.index) for effect, part in zip(effects, self.values, strict=True)]
        return side_by_side(n_rows, [self._parts(n_rows, self.values, self.index)[0], *terms])[:, self.used]

    def _in_intercept(self, centres: Sequence[Array]) -> Array:
        """What centring took from each of the terms' columns, as coefficients of the intercept's columns."""
        n_rows, pairs = len(self.basis), zip(self.effects, centres, strict=True)
        shifts = [effect.times_index(np.tile(centre, (n_rows, 1)), self.index) for effect, centre in pairs]
        shift = side_by_side(n_rows, shifts)[:, self.used[self.all_owners != INTERCEPT]]
        return np.linalg.pinv(self.matrix[:, self.owners == INTERCEPT]) @ shift

    def rows(self, n_rows: int, values: Sequence[Array], index: Array | None) -> tuple[Array, Array]:
        """What `basis` would hold for new rows, and which rows break a relation that aliased a column.

        The fit says nothing about those: a level that it never saw is the usual case.
        """
        (basis, aliased), (implied, tolerance) = self._coded_rows(n_rows, values, index), self.aliases
        return basis, (np.abs(aliased - basis @ implied) > tolerance).any(axis=1)

    @cached_property
    def aliases(self) -> tuple[Array, Array]:
        """How each aliased column follows from `basis`, and by how much a row may depart from that."""
        implied, tolerance = self._relations()
        if self._is_timed:
            # What a baseline absorbed follows no relation, even in the fitted rows.
            basis, aliased = self._coded_rows(len(self.basis), self.values, self.index)
            tolerance[(np.abs(aliased - basis @ implied) > tolerance).any(axis=0)] = np.inf
        return implied, tolerance

    def _relations(self) -> tuple[Array, Array]:
        return self.basis.T @ self._aliased, np.sqrt(COLLINEAR) * np.linalg.norm(self._aliased, axis=0)

    def _coded_rows(self, n_rows: int, values: Sequence[Array], index: Array | None) -> tuple[Array, Array]:
        """Some rows of `basis`, and of the aliased columns."""
        matrix = side_by_side(n_rows, self._parts(n_rows, values, index))
        return matrix[:, self.used] @ self.to_centred, matrix[:, ~self.used]

    def is_penalized(self, term: int) -> bool:
        return False

    @property
    def mean_row(self) -> Array:
        """The function of the coefficients that gives the level about which additive curves are centred."""
        return self.constant / len(self.basis) * (self.baseline is None)

    @property
    def hidden_constant(self) -> tuple[Array, Array] | None:
        """Where a model without an intercept spans one anyway: its coefficients, and the mean row of `basis`."""
        ones = np.ones((len(self.basis), 1))
        if self.intercept or extend_basis(orthonormal_basis(self.basis)[0], ones)[0].size:
            return None
        return np.linalg.lstsq(self.basis, ones[:, 0], rcond=None)[0], self.basis.mean(axis=0)

    def argument(self, term: int) -> Array:
        """Where a curve was seen: the values of the index, or of the term itself."""
        return binned(self.values[term][:, 0] if self.index is None else self.index)

    def labels(self, terms: Sequence[tuple[str, list[str]]]) -> list[str]:
        """Labels of all columns, aliased ones too, from each term's name and the labels of its values."""
        labels = spline_labels("Intercept", int(np.sum(self.all_owners == INTERCEPT)))
        for (name, own), effect in zip(terms, self.effects, strict=True):
            own = own if effect.curve is None else spline_labels(name, effect.curve.df - 1)
            count = effect.varying.df if effect.varying else 1
            labels += [full for label in own for full in spline_labels(label, count)]
        return labels

    def own_directions(self, term: int) -> Array:
        """Orthonormal combinations of `basis` that span what only this term supplies."""
        rows = self.to_centred[self.owners == term]
        unit = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).T
        return np.linalg.qr(unit)[0] if len(rows) > 1 else unit

    def is_confounded(self, term: int) -> bool:
        """Whether other columns could stand in for all of a term."""
        if term not in self.owners:
            return True
        others = self._aliased[:, (self.all_owners != term)[~self.used]]
        overlap = self.own_directions(term).T @ self.basis.T @ unit_columns(others)
        return bool(others.size and np.linalg.matrix_rank(overlap, np.sqrt(COLLINEAR)) == len(overlap))

    def basis_without(self, term: int, replacement: Array | None = None) -> Array:
        """An orthonormal basis of the model with one term dropped, or replaced by other columns."""
        columns = [self.matrix[:, self.owners != term], *([] if replacement is None else [replacement])]
        return orthonormal_basis(np.hstack(columns), ALIASED)[0]

    def _parts(self, n_rows: int, values: Sequence[Array], index: Array | None) -> list[Array]:
        first = np.ones((n_rows, int(self.intercept)))
        if self.intercept and self.baseline is not None and index is not None:
            first = self.baseline(index)
        return [first, *(effect.columns(part, index) for effect, part in zip(self.effects, values, strict=True))]


def additive_layout(sample: Sample, chosen: Sequence[Array], df: int) -> Layout:
    values = [*sample.kept, *chosen]
    terms = zip_longest(values, sample.constant)
    effects = [smooth_effect(part, 1 if fixed else df, sample.intercept) for part, fixed in terms]
    return Layout(sample, values, effects)


def varying_layout(sample: Sample, chosen: Sequence[Array], df: int) -> Layout:
    values, index = [*sample.kept, *chosen], sample.side["index"]
    basis = bspline_basis(index, df)
    effects = [
        linear_effect(part, sample.intercept) if fixed else varying_effect(part, index, basis, sample.intercept)
        for part, fixed in zip_longest(values, sample.constant)
    ]
    return Layout(sample, values, effects, basis)
