"""Test every candidate alone, given what is always in the model, in one pass."""

from dataclasses import replace
from functools import partial

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, gram, inverse_root
from hdinfer._typing import Array, Tick
from hdinfer.design.candidates import Candidates
from hdinfer.families.base import Family, Fit
from hdinfer.families.local_fits import local_fits
from hdinfer.families.newton import solve_glm
from hdinfer.fitting.cov_types import Estimator, Sandwich, covariance_estimator, is_mixed
from hdinfer.problem import Problem
from hdinfer.pvalues.saddlepoint import Tails
from hdinfer.pvalues.table import Tests
from hdinfer.scan.linearized import Linearized, linearize_least_squares
from hdinfer.scan.null_model import NullModel
from hdinfer.scan.whitened import Whitening
from hdinfer.selection.spaces import least_squares_space

#: The least share of a response that a term can be seen to leave unexplained.
_ROUNDING = 1e-15


def marginal_tests(problem: Problem, tick: Tick, base: Array | None = None) -> Tests:
    """Each candidate's test given the kept terms alone, beside which any shares of variance are estimated too.

    A ranking gives its own `base`: an orthonormal basis of those and of its factors, whitened if the rows are related.
    """
    sample, family, kept = problem.sample, problem.family, problem.base.basis
    if is_mixed(problem):
        rows = Whitening(problem).at(kept, without_blocks=True)
        base = rows.basis(kept) if base is None else base
        tests = least_squares_tests(linearize_least_squares(rows.candidates, base, rows.responses, rows.count_weights))
        return replace(tests, name=f"mixed-model {tests.name}")
    if family is None:
        space = least_squares_space(problem, tick)
        return least_squares_tests(linearize_least_squares(space.candidates, space.base, space.responses))
    candidates = problem.scored_candidates(tick, cache=False)
    base = kept if base is None else sample.estimable(base)
    return family_tests(candidates, family, base, problem.base.index_basis, covariance_estimator(problem))


def least_squares_tests(linear: Linearized) -> Tests:
    n_responses = linear.responses.shape[1]
    if not (n_responses and linear.candidates.n_usable):
        return Tests.untested(linear.candidates.n_terms)
    excess = None if linear.count_weights is None else _excess_variance(linear.count_weights, linear.responses[:, 0])
    tails = Tails.of(linear.responses)
    wilks, rank = linear.candidates.scan(partial(_block_wilks, linear.null_model(linear.responses), tails, excess))
    rank *= linear.df - rank >= n_responses
    name = tails.named("F test" if n_responses == 1 else "Wilks' test")
    return Tests.wilks(wilks, rank, n_responses, linear.df - rank, name)


def family_tests(
    candidates: Candidates, family: Family, base: Array, index_basis: Array, estimator: Estimator
) -> Tests:
    """`base` is orthonormal, and each candidate enters times every column of `index_basis`.

    Where the likelihood is trusted its ratio is used, since a rare event among few carriers inflates the score.
    """
    columns = base * np.sqrt(len(base))
    family = family.with_nuisance(columns)
    fit, _ = solve_glm(family, base)
    if not candidates.n_usable or fit.deviance <= max(family.exact_deviance, family.separating_deviance):
        return Tests.untested(candidates.n_terms)
    # Any real effect that the null model leaves out overdisperses a count, whatever the final fit shows.
    is_overdispersed = family.is_overdispersed(fit)
    family = family.with_quasi() if is_overdispersed else family
    nuisance = family.stacked(base) @ fit.information.whitening(family.stacked(base))
    # A ridge leaves some score along the base.
    score = fit.score - fit.information.times(nuisance) @ (fit.score @ nuisance)
    null, df_null = NullModel.of(score[:, None], nuisance, fit.information, index_basis), len(base) - base.shape[1]
    if isinstance(estimator, Sandwich):
        plain, robust, rank = candidates.scan(partial(_block_robust, null, estimator, family, fit))
        rank, scale = _testable(family, fit, plain, rank, df_null)
        return Tests.chi2(family.bounded_robust(robust * df_null / len(base), plain / scale), rank, estimator.test_name)
    if family.estimates_scale:
        weights = np.maximum(fit.information.diagonal, TINY)
        residuals = fit.score / np.sqrt(weights)
        excess = _excess_variance(weights, residuals) if is_overdispersed else None
        tails = Tails.of(residuals[:, None] / np.linalg.norm(residuals))
        plain, adjusted, rank = candidates.scan(
            partial(_block_scores, null, tails, excess, weights, family.pearson(fit))
        )
        rank, scale = _testable(family, fit, plain, rank, df_null)
        return Tests.of_scaled(adjusted / scale, rank, df_null - rank, tails.named(family.score_test_name))
    drop, _, rank = candidates.scan(partial(local_fits, family, columns, fit, index_basis=index_basis))
    if index_basis.shape[1] == candidates.n_columns == 1:
        return Tests.chi2(drop, rank, "likelihood ratio test")
    # A curve has so many columns that it nearly separates somewhere, which inflates the ratio.
    drop = np.minimum(drop, candidates.scan(partial(_block_statistics, null))[0])
    return Tests.chi2(drop, rank, "weaker of the score and likelihood ratio tests")


def _testable(family: Family, fit: Fit, statistics: Array, rank: Array, df_null: int) -> tuple[Array, Array]:
    """Each term's rank, or zero if it would leave no residual; and the dispersion beside it."""
    rank, pearson = rank * (rank < df_null), family.pearson(fit)
    return rank, family.dispersion(np.maximum(pearson - statistics, _ROUNDING * pearson), df_null - rank)


def _excess_variance(weights: Array, residuals: Array) -> Array | None:
    """By what share each count's standardised residual varies more than the average one; None if all are alike.

    An effect that the null model leaves out multiplies the mean, so it adds to that variance in proportion to the row's
    weight. One dispersion for all rows is then too small for just those on which a candidate's score rests.
    """
    centred, squares = weights - weights.mean(), residuals**2
    if centred @ centred <= COLLINEAR * weights @ weights or centred @ squares <= 0:
        return None
    return centred * (centred @ squares) / (centred @ centred * squares.mean())


def _inflation(excess: Array, squares: Array) -> Array:
    """The factor on the variance of each term's score, from the squares of its weighted columns. It is at least one."""
    by_row = squares.sum(axis=1)
    return 1 + np.maximum(excess @ by_row, 0.0) / np.maximum(by_row.sum(axis=0), TINY)


def _block_wilks(null: NullModel, tails: Tails, excess: Array | None, block: Array) -> Array:
    """Wilks' lambda and the rank of each term."""
    along, rank = null.z_scores(block)
    left, _ = inverse_root(np.eye(along.shape[1])[:, :, None] - gram(along, along), _ROUNDING)
    inverse_pivots = np.einsum("iib->ib", left) ** 2
    wilks = 1 / np.prod(np.where(inverse_pivots > 0, inverse_pivots, 1 / _ROUNDING), axis=0)
    wilks = tails.credited_wilks(wilks, rank, lambda terms: null.columns(block[..., terms]))
    if excess is not None:
        # This divides the F statistic by the inflation.
        wilks = wilks / (wilks + (1 - wilks) / _inflation(excess, null.columns(block) ** 2))
    return np.array([wilks, rank])


def _block_statistics(null: NullModel, block: Array) -> Array:
    """Each term's score statistic at a dispersion of one, and its rank."""
    return np.vstack(null.statistics(block))


def _block_robust(null: NullModel, sandwich: Sandwich, family: Family, fit: Fit, block: Array) -> Array:
    plain, rank = _block_statistics(null, block)
    return np.array([plain, sandwich.score_statistics(family, fit, null.columns(block)), rank])


def _block_scores(
    null: NullModel, tails: Tails, excess: Array | None, weights: Array, pearson: float, block: Array
) -> Array:
    """The statistic with the credit that the residuals' tails allow; that over any inflation; and the rank."""

    def weighted_columns(terms: Array | slice) -> Array:
        return np.sqrt(weights)[:, None, None] * null.columns(block[..., terms])

    statistic, rank = _block_statistics(null, block)
    wilks = 1 - statistic / pearson
    statistic -= pearson * (tails.credited_wilks(wilks, rank, weighted_columns) - wilks)
    inflation = 1.0 if excess is None else _inflation(excess, weighted_columns(slice(None)) ** 2)
    return np.array([statistic, statistic / inflation, rank])
