"""Which candidates the chains run among: all plausible ones, and delegates for some of the rest.

The rest are each too improbable to matter, but together they hold much of the posterior. One that resembles the best
model shifts its terms when it enters, so among near-identical columns sets look surer without them than they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hdinfer._linalg import TINY, orthonormal_basis, side_by_side
from hdinfer._typing import Array
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.working_set import widened
from hdinfer.selection.posterior.working import Terms, Working

#: A working set has this many terms, or fewer wide ones; and then any more that are plausible, up to a limit.
_USUAL_TERMS, _USUAL_COLUMNS, _MAX_COLUMNS = 224, 360, 2000
#: A term is plausible if models with it have this share of the best model's probability.
_PLAUSIBLE = 1e-3
#: So many are sampled for each term that stands for itself alone.
_DELEGATES_PER_TERM = 0.5
#: A term resembles a model that explains this share of its variance.
_MOSTLY = 0.5


class Delegates(NamedTuple):
    """A random sample of candidates, and how many each stands for: one over its chance of being sampled."""

    terms: Array
    counts: Array


def enlarged(working: Working, kept: Sequence[int], scores: Array) -> Working:
    """The `kept` terms, and those of the best log odds: the usual number of them, and all plausible ones."""
    usual = min(_USUAL_TERMS, _USUAL_COLUMNS // max(working.linear.term_width, working.n_patterns))
    return working.among(_with_plausible(working, kept, scores, max(usual, 1)))


def with_delegates(
    working: Working, best: Terms, kept: Sequence[int], scores: Array, rng: np.random.Generator
) -> tuple[Working, Delegates]:
    """The `kept` terms, all plausible ones, and a sample of the others that resemble the `best` model."""
    own = _with_plausible(working, kept, scores, 1)
    others = np.setdiff1d(np.flatnonzero(np.isfinite(scores)), own, assume_unique=True)
    chances = _chances(special.expit(scores[others]), np.ceil(_DELEGATES_PER_TERM * len(own)))
    # Even steps through the candidates spread the sample along a spectrum or a genome.
    is_delegate = (np.diff(np.floor(np.r_[0.0, np.cumsum(chances)] + rng.random())) > 0) & (chances < 1)
    is_delegate[is_delegate] = _resemble(working.linear, others[is_delegate], best)
    terms = np.r_[own, others[is_delegate | (chances == 1)]]
    return working.among(terms), Delegates(others[is_delegate], 1 / chances[is_delegate])


def rivals_per_term(working: Working, model: Terms) -> float:
    """How many others of the working set compete for the place of each of a model's terms."""
    return sum(_resemble(working.linear, np.setdiff1d(working.terms, model), model)) / len(model) if model else 0.0


def _resemble(linear: Linearized, terms: Array, model: Terms) -> list[bool]:
    basis, _ = orthonormal_basis(side_by_side(len(linear.base), linear.take(model)))
    return [np.sum((basis.T @ columns) ** 2) > _MOSTLY * np.sum(columns**2) for columns in linear.take(terms)]


def _with_plausible(working: Working, kept: Sequence[int], scores: Array, fewest: int) -> Array:
    held = np.array(kept, dtype=np.intp)
    n_plausible = int(np.sum(np.delete(scores, held) > np.log(_PLAUSIBLE)))
    return widened(held, scores, max(min(max(fewest, n_plausible), _MAX_COLUMNS // working.linear.term_width), 1))


def _chances(probabilities: Array, count: float) -> Array:
    """Half of a sample goes by probability. Half is even, for terms that need company which no chain has met."""
    if len(probabilities) <= count:
        return np.ones(len(probabilities))
    shares = probabilities / max(probabilities.sum(), TINY)
    return np.minimum(count * (shares + 1 / len(shares)) / 2, 1.0)
