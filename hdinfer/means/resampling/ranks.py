"""P-values from the rank of a statistic, or of the best of several, among its resamples.

Statistics come as a row of draws, with the observed one first. A list of rows adds draws from other references, which
guard the first: the observed statistic gets its worst p-value in any.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hdinfer._ties import count_at_least
from hdinfer._typing import Array
from hdinfer.means.method import Component, MeanTest

Statistics: TypeAlias = Array | list[Array]


@dataclass(frozen=True)
class Reference:
    """How the draws were made."""

    name: str
    #: Whether they are all that there are, and equally likely if the means are equal.
    is_enumerated: bool = False
    #: How many of them always share the most extreme statistic.
    n_tied: int = 1

    def test(self, statistics: Statistics) -> MeanTest:
        rows = _rows(statistics)
        return self.test_of_rank(rows[0], _ranks(rows)[0], is_guarded=len(rows) > 1)

    def combined_test(self, parts: dict[str, Statistics], aims: dict[str, str]) -> MeanTest:
        """Calibrate the smallest of the parts' p-values on the draws that gave them."""
        rows = [_rows(statistics) for statistics in parts.values()]
        ranks = np.array([_ranks(part) for part in rows])
        best, count = ranks.min(axis=0), ranks.shape[1]
        # Each part has its own best draw, so the smallest p-value ties often; the other parts break ties.
        ordering = best + np.log(ranks).mean(axis=0) / np.log(count + 1)
        test = self.test_of_rank(best / count, rank_from_below(ordering), any(len(part) > 1 for part in rows))
        observed = zip(parts, rows, ranks[:, 0] / count, strict=True)
        return replace(test, components={name: Component(part[0][0], p, aims[name]) for name, part, p in observed})

    def test_of_rank(self, draws: Array, rank: int, is_guarded: bool = False) -> MeanTest:
        """`rank` draws, the observed one included, are at least as extreme. Guards are random, and end exactness."""
        count, exact = len(draws), self.is_enumerated and not is_guarded
        null, floor = draws if exact else draws[1:], self.n_tied / count
        return MeanTest(
            draws[0], rank / count, self.name, null.mean(), null.var(), null, n_draws=count, floor=floor, exact=exact
        )


def rank_from_below(draws: Array) -> int:
    """How many draws are as small as the first."""
    return count_at_least(-draws, -draws[:1])[0]


def _rows(statistics: Statistics) -> list[Array]:
    return statistics if isinstance(statistics, list) else [statistics]


def _ranks(rows: list[Array]) -> Array:
    """How many draws reach each one's statistic."""
    ranks = count_at_least(rows[0], rows[0])
    ranks[0] = max(-(-count_at_least(row, row[:1])[0] * len(ranks) // len(row)) for row in rows)
    return ranks
