"""Test a curve on the basis that it is drawn with: its smoothest function, its two smoothest, and so on up to all.

No one of those sizes comes from the response, so each test is an ordinary one. Their p-values are then averaged on the
Cauchy scale, which about holds its level however they depend on each other (Liu and Xie 2020).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from hdinfer._linalg import extend_basis
from hdinfer._typing import Array
from hdinfer.design.effects import ALIASED, Layout, linear_effect
from hdinfer.design.splines import PenalizedBasis
from hdinfer.fitting.smooth.smoothing import PRIOR_DECAY
from hdinfer.pvalues.table import Tests

#: Functions beyond the null's. The whole basis follows.
_SIZES = np.array([1, 2, 3, 4, 6, 9, 13, 19, 28])
#: Nearer to one, a p-value could cancel any evidence of the others. Below the second, the average is harmonic.
_LARGEST_PVALUE, _TAIL = 0.99, 1e-8
#: Of nested chi-squared tests, that average rejects up to this many times too often at the usual levels.
_EXCESS = 1.12
#: A term that few rows carry has a function for each so many of them.
_CARRIERS_PER_FUNCTION = 2


@dataclass(frozen=True)
class Nested:
    """The model without a term, or without its shape; and what the term adds, smoothest first. Both are orthonormal."""

    smaller: Array
    added: Array
    #: Each test takes so many of the first added columns.
    counts: Array

    @classmethod
    def of(
        cls,
        others: Layout,
        drawn: Layout | None,
        term: int,
        shape_only: bool,
        within: Callable[[Array], Array] = np.asarray,
        most_columns: float = np.inf,
    ) -> Self:
        """Without a `drawn` layout there is one test, of the term's columns in `others`."""
        values, effect = others.values[term], (drawn or others).effects[term]
        straight = within(linear_effect(values, others.intercept).columns(values)) if shape_only else None
        smaller, columns = others.basis_without(term, straight), within(effect.columns(values, others.index))
        if drawn is None or not isinstance(effect.varying or effect.curve, PenalizedBasis):
            added, _ = extend_basis(smaller, columns, ALIASED)
            return cls(smaller, added, np.array([added.shape[1]]))
        by_function = columns.reshape(len(values), values.shape[1], -1).swapaxes(1, 2)
        if effect.varying is not None:
            by_function = by_function[:, : max(_n_carriers(values, others.intercept) // _CARRIERS_PER_FUNCTION, 2)]
        added, used = extend_basis(smaller, by_function.reshape(len(values), -1), ALIASED)
        counts = np.unique(np.r_[0, np.cumsum(used)[values.shape[1] - 1 :: values.shape[1]]])[1:]
        room = min((len(values) - smaller.shape[1]) / 2, most_columns)
        counts = counts[: max(np.count_nonzero(counts <= room), 1)]
        counts = np.r_[0, counts][np.r_[_SIZES[len(counts) > _SIZES], len(counts)]]
        return cls(smaller, added[:, : counts[-1]], counts)

    def combined(self, tests: Sequence[Tests]) -> Tests:
        """With the statistic and the degrees of freedom of the test that counts for most."""
        if len(tests) == 1:
            return tests[0]
        # The sizes grow about geometrically, so this is the prior on a curve's roughness that its band uses.
        log_weights = special.log_softmax((1 - PRIOR_DECAY) * np.log(self.counts))
        logs = np.fmin([test.log_pvalue for test in tests], np.log(_LARGEST_PVALUE))
        log_pvalue = -special.logsumexp(log_weights - logs)
        if log_pvalue > np.log(_TAIL):
            log_pvalue = np.log(np.arctan2(1, np.exp(log_weights) @ (1 / np.tan(np.pi * np.exp(logs)))) / np.pi)
        return replace(tests[int(np.argmax(log_weights - logs))], log_pvalue=min(log_pvalue + np.log(_EXCESS), 0.0))


def _n_carriers(values: Array, is_centred: bool) -> int:
    """Of the commonest of its columns. Beyond what they can tell, a centred term would test the intercept's waves."""
    return int(np.count_nonzero(values - np.median(values, axis=0) * is_centred, axis=0).max())
