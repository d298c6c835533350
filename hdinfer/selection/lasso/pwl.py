"""The plug-in weighted lasso (Lee and Liu 2012).

It minimises tr(S P) / 2 + level x sum |B| / |pilot|, for the residuals' covariance S. The precision P is the graphical
lasso of a pilot fit's residuals, and stays as it is along the path.
"""

from dataclasses import replace

import numpy as np

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._typing import Array
from hdinfer.design.folded import FoldedCandidates
from hdinfer.selection.lasso.fold import Fold, PenalizedColumns, Solution
from hdinfer.selection.lasso.pathwise import Run, TermSolver
from hdinfer.selection.lasso.penalty import Grouping, Penalty


class PlugInSolver(TermSolver):
    """Each fold has a pilot of its own. Only the pilot's terms can enter, so the path needs no pass."""

    def __init__(
        self, folds: list[Fold], candidates: FoldedCandidates, penalty: Penalty, run: Run, pilots: list[Solution]
    ) -> None:
        super().__init__(folds, candidates, penalty, run, pilots)
        self._sets = [self._weighted(fold, pilot) for fold, pilot in enumerate(pilots)]

    @property
    def largest_size(self) -> int:
        return len(self._sets[0].widths)

    def _first_level(self) -> float:
        working = self._sets[0]
        pulls = Grouping(working.widths, False).lengths(self._starts[0].score @ working.columns.T)
        return float(np.max(pulls / (working.multipliers.repeat(working.widths) * working.weights), initial=0.0))

    def _advance(self, levels: Array) -> list[list[Solution]]:
        return self._advance_on(self._sets, levels)

    def _weighted(self, fold: int, pilot: Solution) -> PenalizedColumns:
        self.candidates.read(terms := self._terms(pilot))
        working, base = self._working(fold, terms), self.folds[fold].base_fit.numbers
        coefficients = pilot.among(np.r_[base, working.numbers])[:, len(base) :]
        lengths = Grouping(working.widths, False).lengths(coefficients)
        # No level frees an entry of this weight, and an infinite one times zero would be NaN.
        return replace(working, weights=1 / np.where(lengths > 0, lengths, NEGLIGIBLE**2))
