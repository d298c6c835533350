"""The change of scale under which a likelihood is, near one fit, a sum of squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, residualize
from hdinfer._typing import Array
from hdinfer.families.base import Family, Fit
from hdinfer.families.information import mix


@dataclass(frozen=True)
class Weighting:
    """Exact where the information does not couple rows. Where it does, only the baselines are allowed for."""

    #: The root of each row's information, as (predictors, predictors, rows), and its inverse.
    root: Array
    inverse: Array
    baselines: Any = None

    @classmethod
    def at(cls, family: Family, fit: Fit) -> "Weighting":
        root, inverse = fit.information.roots(np.sqrt(NEGLIGIBLE))
        return cls(root, inverse, family.sample.baselines(root[0, 0]))

    def weighted(self, stacked: Array) -> Array:
        values = mix(self.root, stacked)
        if self.baselines is None:
            return values
        rest = residualize(values, self.baselines)
        return rest * (np.linalg.norm(rest, axis=0) > NEGLIGIBLE * np.linalg.norm(values, axis=0))

    def unweighted(self, values: Array) -> Array:
        return mix(self.inverse, values)
