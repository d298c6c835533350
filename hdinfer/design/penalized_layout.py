"""The columns and roughness penalties of a refit whose curves are penalised splines."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from hdinfer._linalg import extend_basis, orthonormal_basis, side_by_side
from hdinfer._typing import Array
from hdinfer.design.effects import ALIASED, INTERCEPT, Effect, Layout, linear_effect, smooth_effect, varying_effect
from hdinfer.design.sample import Sample
from hdinfer.design.splines import Basis, PenalizedBasis, bspline_basis, penalized_basis

#: Columns per curve. The penalty sets a curve's smoothness, so this only has to leave room, and more rows need more.
_USUAL_DF, _MOST_DF, _DF_PER_ROOT_ROW = 24, 40, 0.75
#: A fit takes time as the cube of its columns. So many curves share half as many columns as rows, within this range,
#: and none gets fewer than the least.
_TOTAL_COLUMNS, _LEAST_DF = (240, 800), 8
#: A covariate with no more values than this has a free level at each, as in the search.
_FEW_VALUES = 4


class PenalizedLayout(Layout):
    """Only the unpenalised columns of `basis` are orthonormal.

    The others may outnumber the rows or the distinct values: where the data leaves them open, the penalty decides.
    """

    #: A row for the intercept and for each term, with the diagonal of its penalty matrix on `basis`.
    penalties: Array

    @property
    def constant(self) -> Array:
        coefficients = np.zeros(self.n_columns)
        coefficients[: int(self.has_constant)] = np.sqrt(len(self.basis))
        return coefficients

    def _reduce(self, matrix: Array) -> tuple[Array, Array, Array]:
        terms = range(INTERCEPT, len(self.effects))
        roughness = np.concatenate([self._roughness(term) for term in terms])
        self._is_free = free = roughness == 0
        used, to_centred = np.ones(len(free), dtype=bool), np.zeros((len(free), len(free)))
        free_basis, used[free], to_free = super()._reduce(matrix[:, free])
        to_centred[np.ix_(free & used, free & used)] = to_free
        for term in terms:
            if (waves := (self.all_owners == term) & ~free).any():
                # A row for each column of the term's values.
                places = np.flatnonzero(waves).reshape(self._values(term).shape[1], -1)
                for own in places:
                    used[own] = used[own[0] - 1] or _adds_to(matrix[:, : own[0]], matrix[:, own])
                if (present := used[places[:, 0]]).any():
                    mixing = np.kron(self._mixing(term, present), np.eye(places.shape[1]))
                    to_centred[np.ix_(waves & used, waves & used)] = mixing
        basis = matrix @ to_centred
        basis[:, free & used] = free_basis
        self.penalties = np.array([np.where(self.all_owners == term, roughness, 0.0)[used] for term in terms])
        return basis[:, used], used, to_centred[np.ix_(used, used)]

    def _values(self, term: int) -> Array:
        return np.ones((1, 1)) if term == INTERCEPT else self.values[term]

    def _roughness(self, term: int) -> Array:
        n_columns = int(np.sum(self.all_owners == term))
        basis = self.baseline if term == INTERCEPT else self.effects[term].varying or self.effects[term].curve
        if not isinstance(basis, PenalizedBasis):
            return np.zeros(n_columns)
        # An additive curve does without the constant.
        return basis.roughness[1:] if self.baseline is None else np.resize(basis.roughness, n_columns)

    def _mixing(self, term: int, present: Array) -> Array:
        """Combines a term's columns so that all its levels are penalised alike, whatever their coding and units."""
        root_n = np.sqrt(len(self.values[0] if self.index is None else self.index))
        if term == INTERCEPT or self.baseline is None:
            return np.ones((1, 1)) / root_n
        levels = self.values[term][:, present]
        if levels.shape[1] > 1:
            levels = np.unique(levels, axis=0)
        levels = levels - linear_effect(levels, self.intercept).centre
        return np.linalg.pinv(np.linalg.qr(levels, mode="r")) * np.sqrt(len(levels)) / root_n

    def _in_intercept(self, centres: Sequence[Array]) -> Array:
        # Every term's functions of the index are the first ones of the intercept's.
        identity = np.eye(int(np.sum(self.all_owners == INTERCEPT)))
        counts = [1 if effect.varying is None else effect.varying.df for effect in self.effects]
        shifts = [np.kron(centre, identity[:, :count]) for centre, count in zip(centres, counts, strict=True)]
        own = self.all_owners == INTERCEPT
        # A baseline hazard absorbs the constant, and with it that part of the shift.
        return side_by_side(len(identity), shifts)[np.ix_(self.used[own], self.used[~own])]

    def _relations(self) -> tuple[Array, Array]:
        # Waves are only dropped with their line, which then shows the departure.
        implied, tolerance = super()._relations()
        return implied * self._is_free[self.used, None], np.where(self._is_free[~self.used], tolerance, np.inf)

    def is_penalized(self, term: int) -> bool:
        return bool(self.penalties[term - INTERCEPT].any())


def _adds_to(earlier: Array, columns: Array) -> bool:
    return bool(extend_basis(orthonormal_basis(earlier, ALIASED)[0], columns)[1].any())


def penalized_additive_layout(sample: Sample, chosen: Sequence[Array]) -> PenalizedLayout:
    values = [*sample.kept, *chosen]
    df, effects = _curve_df(sample.n_rows, len(values) - sum(sample.constant)), []
    for part, fixed in zip_longest(values, sample.constant):
        if fixed or part.shape[1] > 1 or len(np.unique(part)) <= _FEW_VALUES:
            effects.append(smooth_effect(part, 1 if fixed else _FEW_VALUES - 1, True))
        else:
            curve = penalized_basis(part[:, 0], df)
            effects.append(Effect(np.zeros(curve.df - 1), curve=curve))
    return PenalizedLayout(sample, values, effects)


def penalized_varying_layout(sample: Sample, chosen: Sequence[Array]) -> PenalizedLayout:
    values, index = [*sample.kept, *chosen], sample.side["index"]
    terms = list(zip_longest(values, sample.constant))
    n_curves = sample.intercept + sum(part.shape[1] for part, fixed in terms if not fixed)
    basis, line = penalized_basis(index, _curve_df(sample.n_rows, n_curves)), bspline_basis(index, 2)

    def effect(part: Array, fixed: bool) -> Effect:
        if fixed:
            return linear_effect(part, sample.intercept)
        # The penalty can stand in for missing data, except on the line.
        straight = varying_effect(part, index, line, sample.intercept)
        varying: Basis = basis if straight.varying is line else basis.smoothest(1)
        return Effect(straight.centre, varying=varying)

    return PenalizedLayout(sample, values, [effect(*term) for term in terms], basis)


def _curve_df(n_rows: int, n_curves: int) -> int:
    wanted = np.clip(_DF_PER_ROOT_ROW * np.sqrt(n_rows), _USUAL_DF, _MOST_DF)
    return int(np.clip(np.clip(n_rows / 2, *_TOTAL_COLUMNS) / max(n_curves, 1), _LEAST_DF, wanted))
