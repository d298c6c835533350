"""P-values from the rank of a statistic, or of the best of several, among its resamples.

Statistics come as a row of draws, with the observed one first. A list of rows adds draws from other references, which
guard the first: the observed statistic gets its worst p-value in any.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from hdinfer._ties import count_at_least, least_tied
from hdinfer._typing import Array
from hdinfer.means.method import Component, MeanTest


class Row(NamedTuple):
    draws: Array
    #: The largest p-value that they may give, if another argument bounds it.
    most: float = 1.0


Statistics: TypeAlias = Array | list[Row]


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
        return self.test_of_rank(rows[0].draws, _ranks(rows)[0], is_guarded=len(rows) > 1)

    def combined_test(self, parts: dict[str, Statistics], aims: dict[str, str]) -> MeanTest:
        """Calibrate the smallest of the parts' p-values on the draws that gave them."""
        rows = [_rows(statistics) for statistics in parts.values()]
        ranks = np.array([_ranks(part) for part in rows])
        best, count = ranks.min(axis=0), ranks.shape[1]
        # Each part has its own best draw, so the smallest p-value ties often; the other parts break ties.
        ordering = best + np.log(ranks).mean(axis=0) / np.log(count + 1)
        test = self.test_of_rank(best / count, rank_from_below(ordering), any(len(part) > 1 for part in rows))
        observed = zip(parts, (part[0].draws[0] for part in rows), ranks[:, 0] / count, strict=True)
        return replace(test, components={name: Component(own, p, aims[name]) for name, own, p in observed})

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


def _rows(statistics: Statistics) -> list[Row]:
    return statistics if isinstance(statistics, list) else [Row(statistics)]


def _ranks(rows: list[Row]) -> Array:
    """How many of the first row's draws reach each one's statistic."""
    ranks = count_at_least(rows[0].draws, rows[0].draws)
    pvalue = max(min(count_at_least(draws, draws[:1])[0] / len(draws), most) for draws, most in rows)
    ranks[0] = max(np.ceil(least_tied(pvalue * len(ranks))), 1)
    return ranks
