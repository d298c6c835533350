"""Fill the gaps of some terms from others that are in memory. The response takes no part."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hdinfer._linalg import COLLINEAR, orthonormal_basis, restandardised
from hdinfer._ties import best_first
from hdinfer._typing import Array
from hdinfer.inference.gaps.conditional import expected_values, related_means
from hdinfer.inference.gaps.twins import Twins
from hdinfer.problem import Problem
from hdinfer.pvalues.table import chi2_bounds

#: The chance that a column which is related to no candidate gets a predictor.
_LEVEL = 0.05
#: A column is predicted from up to so many that forward selection finds, and so many of its closest correlates.
_MAX_CHOSEN, _MAX_CLOSEST = 16, 8
#: Columns that are modelled together: at most, and as a share of the rows that each of those to be filled has.
_MAX_TOGETHER, _COLUMNS_PER_ROW = 40, 1 / 8


class Filled(NamedTuple):
    #: Each wanted term's values, without gaps.
    values: list[Array]
    #: A column for each that was predicted: what its predictors leave of its known values, and zeros in its gaps.
    unexplained: Array


def beyond_chance(problem: Problem, df: Array | int = 1) -> Array:
    """The chi-squared statistic from which a candidate counts as related to a column."""
    return chi2_bounds(_LEVEL / max(problem.sample.candidates.n_usable, 1), df)


def always_known(problem: Problem) -> Array:
    """An orthonormal basis of a constant and the model's fixed columns, which have no gaps and predict every term."""
    return orthonormal_basis(np.hstack([np.ones((problem.sample.n_rows, 1)), problem.base.basis]))[0]


def filled_from_pool(problem: Problem, pool: Sequence[Array], n_wanted: int) -> Filled:
    """`pool` has each term's values, with NaN for a gap. Its first `n_wanted` are filled, from all of them."""
    raw, ends = np.hstack(pool), np.cumsum([values.shape[1] for values in pool[:n_wanted]])
    centre, spread = np.nanmean(raw, axis=0), np.nanstd(raw, axis=0)
    columns = (raw - centre) / np.where(spread > 0, spread, 1.0)
    twins = Twins.among(columns)
    columns, base, relations = twins.merged(columns), always_known(problem), problem.sample.relations
    wanted = [column for column in np.unique(twins.first[: ends[-1]]).tolist() if np.isnan(columns[:, column]).any()]
    filled, unexplained = columns.copy(), [np.zeros((len(raw), 0))]
    for own, others in _Predictors(columns, base, float(beyond_chance(problem))).groups(wanted):
        together = columns[:, own + others]
        means = () if relations is None else related_means(together, relations, base.shape[1])
        expected, left = expected_values(np.hstack([together, *means]), base)
        filled[:, own] = expected[:, : len(own)]
        unexplained.append(left[:, : len(own)])
    whole = np.where(np.isnan(raw), centre + spread * twins.restored(filled), raw)
    return Filled([part.copy() for part in np.split(whole, ends, axis=1)[:-1]], np.hstack(unexplained))


class _Predictors:
    """Chooses them by the correlations of the mean-filled columns, given the `base`."""

    def __init__(self, columns: Array, base: Array, threshold: float) -> None:
        rest = restandardised(np.nan_to_num(columns), base)
        self._correlations, self._gaps = rest.T @ rest / len(rest), np.isnan(columns)
        #: The share of a column's variance that a predictor must explain.
        self._least_share = -np.expm1(-threshold / max(len(base) - base.shape[1], 1))
        self._room = (_COLUMNS_PER_ROW * np.sum(~self._gaps, axis=0)).clip(2, _MAX_TOGETHER).astype(int)

    def groups(self, wanted: list[int]) -> Iterator[tuple[list[int], list[int]]]:
        """Columns to fill, and their other predictors. Correlates share a model while it has room."""
        pending = {column: self._of(column) for column in wanted}
        while pending:
            seed = next(iter(pending))
            own, together = [seed], {seed, *pending.pop(seed)}
            near = sorted(together.intersection(pending))
            for place in best_first(self._correlations[seed, near] ** 2):
                column = near[place]
                if len(joined := together.union(pending[column])) <= self._room[[*own, column]].min():
                    own.append(column)
                    together = joined
                    del pending[column]
            yield own, sorted(together.difference(own))

    def _of(self, column: int) -> list[int]:
        """The closest correlates add little to the chosen ones on most rows, but stand in where those have gaps too."""
        # What is missing along with the column, as the rest of its factor or its assay is, cannot fill it.
        at_hand = 1 - self._gaps[self._gaps[:, column]].mean(axis=0)
        shares = self._correlations[column] ** 2
        closest = best_first(np.where((at_hand > 0) & (shares > self._least_share), shares, np.nan), _MAX_CLOSEST)
        chosen = self._forward(column, at_hand >= 1 / 2)
        return list(dict.fromkeys([*chosen, *closest.tolist()]))[: self._room[column] - 1]

    def _forward(self, column: int, is_allowed: Array) -> list[int]:
        """Each step is one of a Cholesky factorisation, which leaves the covariances given the chosen columns."""
        shared, left = self._correlations[column].copy(), self._correlations.diagonal().copy()
        factor, chosen = np.zeros((_MAX_CHOSEN, len(left))), []
        for step in factor:
            gains = np.where(is_allowed & (left > COLLINEAR), shared**2 / np.maximum(left, COLLINEAR), 0.0)
            best = int(best_first(gains, 1)[0])
            if gains[best] <= self._least_share * max(left[column], COLLINEAR):
                break
            step[:] = (self._correlations[best] - factor[:, best] @ factor) / np.sqrt(left[best])
            shared, left = shared - step[column] * step, left - step**2
            chosen.append(best)
        return chosen
