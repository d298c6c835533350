"""What the scans of all kinds of response share: their result, their pass, and a block's scores."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hdinfer._deferred import Block
from hdinfer._linalg import COLLINEAR, TINY, orthonormalised, side_by_side
from hdinfer._sizes import batches
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.pvalues.table import Tests
from hdinfer.scan.null_model import NullModel

#: For each interaction, the candidates that are its main effects and lower interactions.
Margins: TypeAlias = Mapping[int, Sequence[int]]
#: The least share of a response that a term can be seen to leave unexplained.
ROUNDING = 1e-15


@dataclass(frozen=True)
class Marginal:
    """A value for each candidate."""

    #: Of the term's last coefficient, for its standardised column; NaN if there are several responses.
    estimate: Array
    se: Array
    #: The test that other tools print, and the one that also holds with outliers and rare columns.
    textbook: Tests
    robust: Tests
    #: The terms that were not fitted in full: their tests are score tests, and their estimates take one step.
    is_scored: Array | bool = False
    #: Whether the response varies more than its family allows, which only the robust test heeds.
    is_overdispersed: bool = False
    #: Whether the errors rest on the null model's scores or shape, which a large effect inflates.
    has_null_errors: bool = False

    @classmethod
    def untested(cls, count: int) -> "Marginal":
        return cls(np.full(count, np.nan), np.full(count, np.nan), Tests.untested(count), Tests.untested(count))


class Scores(NamedTuple):
    """Of a block's coefficients in turn, each given those before it."""

    #: Of unit information, as (residuals, coefficients, terms).
    z: Array
    #: Their standard errors at a dispersion of one, as (coefficients, terms); zero where one is determined.
    errors: Array
    #: How many of the coefficients belong to the margins.
    n_given: int

    @classmethod
    def of(cls, null: NullModel, block: Block, n_given: int) -> "Scores":
        return cls(*null.z_scores(block), n_given * null.curvature.n_effects)

    @property
    def ranks(self) -> tuple[Array, Array]:
        """Of each term's own coefficients, and of those together with its margins'."""
        return np.count_nonzero(self.errors[self.n_given :], axis=0), np.count_nonzero(self.errors, axis=0)

    def own_columns(self, columns: Array) -> Array:
        """From all of some terms' columns, what the margins leave of their own."""
        return orthonormalised(columns)[:, self.n_given :] if self.n_given else columns


def one_pass(candidates: Candidates, job: Callable[[int, Any], Array], margins: Margins) -> Array:
    """job(n_given, block) for all terms. An interaction's block starts with the `n_given` columns of its margins."""
    result = candidates.scan(partial(job, 0))
    for terms, n_given, block in with_margins(candidates, list(margins), margins):
        result[:, terms] = job(n_given, block)
    return result


def with_margins(candidates: Candidates, terms: list[int], margins: Margins) -> Iterator[tuple[list[int], int, Array]]:
    """Some of the terms at a time, how many columns their margins have, and a block that starts with those."""
    for batch in batches(len(terms), candidates.n_rows):
        needed = list({*terms[batch], *chain.from_iterable(margins.get(term, ()) for term in terms[batch])})
        columns = dict(zip(needed, candidates.take(needed), strict=True))
        alike: dict[tuple[int, int], dict[int, Array]] = defaultdict(dict)
        for term in terms[batch]:
            given = side_by_side(candidates.n_rows, [columns[margin] for margin in margins.get(term, ())])
            alike[given.shape[1], columns[term].shape[1]][term] = np.hstack([given, columns[term]])
        for (n_given, _), blocks in alike.items():
            yield list(blocks), n_given, np.stack(list(blocks.values()), axis=-1)


def excess_variance(weights: Array, residuals: Array) -> Array | None:
    """By what share each count's standardised residual varies more than the average one; None if all are alike.

    An effect that the null model leaves out multiplies the mean, so it adds to that variance in proportion to the row's
    weight. One dispersion for all rows is then too small for just those on which a candidate's score rests.
    """
    centred, squares = weights - weights.mean(), residuals**2
    if centred @ centred <= COLLINEAR * weights @ weights or centred @ squares <= 0:
        return None
    return centred * (centred @ squares) / (centred @ centred * squares.mean())


def inflation(excess: Array, squares: Array) -> Array:
    """The factor on the variance of each term's score, from the squares of its weighted columns. It is at least one."""
    by_row = squares.sum(axis=1)
    return 1 + np.maximum(excess @ by_row, 0.0) / np.maximum(by_row.sum(axis=0), TINY)
