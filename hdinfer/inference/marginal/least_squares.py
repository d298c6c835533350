"""The scan of least squares, for any number of responses, and for related rows once they are whitened."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hdinfer._deferred import Block
from hdinfer._linalg import TINY, gram, inverse_root
from hdinfer._typing import Array
from hdinfer.inference.marginal.passes import ROUNDING, Marginal, Margins, Scores, excess_variance, inflation, one_pass
from hdinfer.pvalues.saddlepoint import Tails
from hdinfer.pvalues.table import Tests
from hdinfer.scan.linearized import Linearized
from hdinfer.scan.null_model import NullModel


def least_squares_scan(linear: Linearized, responses: Array, margins: Margins, is_whitened: bool = False) -> Marginal:
    """`responses` are in the units that an estimate should have."""
    n_responses = linear.responses.shape[1]
    if not (n_responses and linear.candidates.n_usable):
        return Marginal.untested(linear.candidates.n_terms)
    excess = None if linear.count_weights is None else excess_variance(linear.count_weights, linear.responses[:, 0])
    tails, name = Tails.of(linear.responses), "F test" if n_responses == 1 else "Wilks' test"
    null = linear.null_model(linear.responses)
    job, candidates = partial(_block_tests, null, tails, excess), null.curvature.cheapest(linear.candidates)
    job, model = (partial(_at_mean_square_one, job), "mixed-model ") if is_whitened else (job, "")
    wilks, credited, unexplained, rank, n_fitted, z, error = one_pass(candidates, job, margins)
    rank, df = rank * (linear.df - n_fitted >= n_responses), linear.df - n_fitted
    textbook = Tests.wilks(wilks, rank, n_responses, df, model + name)
    robust = replace(textbook, log_pvalue=textbook.log_pvalue.copy(), name=model + tails.named(name))
    own = credited > wilks
    robust.log_pvalue[own] = Tests.wilks(credited[own], rank[own], n_responses, df[own]).log_pvalue
    length = linear.responses[:, 0] @ responses[:, 0] if responses.shape[1] == 1 else np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        se = error * np.abs(length) * np.sqrt(unexplained / df)
        ratio = (1 / wilks - 1) * df / rank if n_responses == 1 else wilks
    return Marginal(z * error * length, se, replace(textbook, statistic=np.where(rank > 0, ratio, np.nan)), robust)


def _block_tests(null: NullModel, tails: Tails, excess: Array | None, n_given: int, block: Block) -> Array:
    """Wilks' lambda of each term, plain and guarded, and with its margins; the ranks; and its last z and error."""
    scores = Scores.of(null, block, n_given)
    (rank, n_fitted), unexplained = scores.ranks, _wilks(scores.z)
    wilks = np.minimum(unexplained / _wilks(scores.z[:, : scores.n_given]), 1.0) if n_given else unexplained

    def columns(terms: Array | slice) -> Array:
        return scores.own_columns(null.columns(block[..., terms]))

    credited = tails.credited_wilks(wilks, rank, columns, alone=True)
    if excess is not None:
        # This divides the F statistic by the inflation.
        credited = credited / (credited + (1 - credited) / inflation(excess, columns(slice(None)) ** 2))
    return np.array([wilks, credited, unexplained, rank, n_fitted, scores.z[0, -1], scores.errors[-1]])


def _at_mean_square_one(job: Callable[[int, Array], Array], n_given: int, block: Array) -> Array:
    """Whitening by a large variance leaves columns so short that they would pass for rounding."""
    lengths = np.sqrt(np.einsum("nib,nib->ib", block, block) / len(block))
    gains = (lengths > 0) / np.maximum(lengths, TINY)
    result = job(n_given, block * gains)
    result[-1] *= gains[-1]
    return result


def _wilks(z: Array) -> Array:
    left, _ = inverse_root(np.eye(z.shape[1])[:, :, None] - gram(z, z), ROUNDING)
    inverse_pivots = np.einsum("iib->ib", left) ** 2
    return 1 / np.prod(np.where(inverse_pivots > 0, inverse_pivots, 1 / ROUNDING), axis=0)
