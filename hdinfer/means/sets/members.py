"""Sums and averages over the members of many sets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdinfer._sizes import CACHE_VALUES
from hdinfer._typing import Array
from hdinfer.data.sources import DenseSource
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import Transform
from hdinfer.means.groups import Groups
from hdinfer.means.nuisance import Nuisance
from hdinfer.means.resampling.kernels import MOST_GAIN

#: Members that are read at once. Each read adds a result for every set, so it should be of many.
_MEMBERS_AT_ONCE = 2048


@dataclass(frozen=True)
class Sets:
    variables: Candidates
    #: A sparse matrix of ones, (sets, variables). No set is empty.
    membership: Any

    @cached_property
    def sizes(self) -> Array:
        return self.membership.sum(axis=1)

    def sums(self, transform: Transform) -> Array:
        """Of transform(columns) over each set, as (sets, rows of the transform). Only members are read."""
        total = None
        for columns, part in self._parts:
            own = part @ np.ascontiguousarray(transform(self.variables.take_singles(columns)[:, 0]).T)
            total = own if total is None else np.add(total, own, out=total)
        assert total is not None
        return total

    @cached_property
    def _parts(self) -> list[tuple[Array, Any]]:
        by_column = self.membership.tocsc()
        used = np.flatnonzero(np.diff(by_column.indptr))
        width = min(_MEMBERS_AT_ONCE, max(CACHE_VALUES // self.variables.n_rows, len(used) // 8, 1))
        runs = (used[start : start + width] for start in range(0, len(used), width))
        return [(columns, by_column[:, columns].tocsr()) for columns in runs]


def left_out_scaled(nuisance: Nuisance, values: Array) -> Array:
    """Residuals over the spread of the other units.

    A skewed variable's own spread shrinks its large values, which moves its mean a little. An average over many
    variables would keep that bias and lose the noise.
    """
    residuals = nuisance.standardised(values)
    shares = nuisance.unit_shares(residuals)[nuisance.units]
    return residuals / np.sqrt(np.maximum(1 - shares, 1 / MOST_GAIN))


def as_variables(groups: Groups, columns: Array) -> Groups:
    """The same design, with other variables."""
    return replace(groups, variables=Candidates(DenseSource(columns), centred=len(groups.sizes) > 1))
