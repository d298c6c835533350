"""Which error rate findings hold, and how that is shared among the candidates."""

from dataclasses import dataclass

import numpy as np

from hdinfer._typing import Array

#: The level of the findings that a refit holds.
LEVEL = 0.05


@dataclass(frozen=True)
class Rule:
    #: The chance of any false finding, unless there is an `fdr`; and one minus the level of the intervals.
    alpha: float = LEVEL
    fdr: float | None = None
    #: The bytes of every candidate's weight, so that a rule can be a key. Those of the usable have a mean of one.
    prior: bytes | None = None

    @property
    def weights(self) -> Array | None:
        return None if self.prior is None else np.frombuffer(self.prior)

    def n_tests(self, term: int, n_candidates: int) -> float:
        """What a term's p-value is multiplied by: Bonferroni's correction, with weights."""
        return n_candidates if (weights := self.weights) is None else n_candidates / weights[term]
