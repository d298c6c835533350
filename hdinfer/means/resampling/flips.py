"""Quadratic statistics for all flips of the units' signs at once.

Flipping keeps each unit's spread and whatever correlates within it. For one sample or pairs, it is exact if the rows
are symmetric about the mean under test. Otherwise it acts on residuals, and is approximate.
"""

from functools import cached_property

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, TINY
from hdinfer._typing import Array
from hdinfer.design.rows import Rows
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.method import Settings
from hdinfer.means.resampling.kernels import left_out_kernel
from hdinfer.means.resampling.ranks import Reference


class Flips:
    """Rows of signs, one for each unit. Row 0 stands for the data. A seed always gives the same ones."""

    def __init__(self, contrasts: Contrasts, settings: Settings) -> None:
        self._contrasts, self._settings, self._rows = contrasts, settings, Rows(contrasts.nuisance.n_units)
        is_exact = self._rows.has_few_flips(settings.n_resamples) and not contrasts.nuisance.basis.size
        self.reference = Reference("sign flips", is_exact)

    def diagonal_kernel(self) -> Array:
        return left_out_kernel(self._contrasts.variables, self._contrasts.nuisance)

    def quadratic(self, kernel: Array) -> Array:
        """The products of different units along the contrasts, over their standard deviation under flipping."""
        nuisance = self._contrasts.nuisance
        hollow = nuisance.hollow(kernel)
        adjusted = nuisance.adjusted(nuisance.adjusted(hollow).T)
        terms = nuisance.unit_sums(nuisance.unit_sums(self._pattern * adjusted).T)
        draws = np.einsum("rm,rm->r", self._signs @ terms, self._signs)
        draws[0] = np.vdot(self._pattern, hollow)
        spread = np.sqrt(2 * np.vdot(terms, terms))
        # Too few units leave no products, only their rounding errors.
        return draws / spread if spread > max(NEGLIGIBLE * np.abs(kernel).max(), TINY) else np.zeros(len(draws))

    @cached_property
    def _signs(self) -> Array:
        return self._rows.flips(self._settings.rng(), self._settings.n_resamples)

    @cached_property
    def _pattern(self) -> Array:
        """The weight of each two rows' product in `quadratic`."""
        tested = self._contrasts.tested
        return self._contrasts.nuisance.hollow(tested @ tested.T)
