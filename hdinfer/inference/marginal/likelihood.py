"""The scan of a family's likelihood: every candidate is scored, and fitted in full if that is cheap or matters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdinfer._deferred import Block, formed
from hdinfer._linalg import TINY
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.families.base import Family, Fit
from hdinfer.families.local_fits import LocalFits, local_estimates
from hdinfer.families.newton import solve_glm
from hdinfer.fitting.cov_types import Estimator, Sandwich
from hdinfer.inference.marginal.passes import ROUNDING, Marginal, Margins, Scores, excess_variance, inflation, one_pass
from hdinfer.pvalues.saddlepoint import CHECKED_BELOW, Tails
from hdinfer.pvalues.table import Tests, chi2_bounds
from hdinfer.scan.null_model import NullModel

#: All candidates are fitted in full up to so many rows, times candidates, times the squared size of a model.
_MOST_FITTED_WORK = 10**9


class _Statistics(NamedTuple):
    """What the pass finds for each term, at a dispersion of one."""

    #: The score statistic, and the same as the residuals' tails or a sandwich allow.
    score: Array
    guarded: Array
    #: The drop in deviance, or NaN if the term was only scored.
    drop: Array
    #: Pearson's statistic beside the term, by its credited score; and by its full fit, where it has one.
    left: Array
    pearson: Array
    rank: Array
    n_fitted: Array
    estimate: Array
    error: Array


@dataclass(frozen=True)
class _Null:
    """The model without a candidate, as the job of a pass."""

    family: Family
    fit: Fit
    #: The base, at mean square one.
    columns: Array
    model: NullModel
    #: The p-value of the score below which a term is fitted in full. None if one step is the full fit.
    fitted_below: float | None
    #: What guards the score, if the likelihood is not trusted.
    guard: Sandwich | Tails | None
    excess: Array | None
    pearson: float

    def __call__(self, n_given: int, block: Block) -> Array:
        scores = Scores.of(self.model, block, n_given)
        (rank, n_fitted), squares = scores.ranks, scores.z[0] ** 2
        score, left = squares[scores.n_given :].sum(axis=0), self.pearson - squares.sum(axis=0)
        fits = np.array([np.full(len(score), np.nan), left, scores.z[0, -1] * scores.errors[-1], scores.errors[-1]])
        if self.fitted_below is not None:
            bounds = chi2_bounds(self.fitted_below, rank)
            scale = self.family.dispersion(self.pearson, len(block) - self.columns.shape[1])
            if (chosen := np.flatnonzero((rank > 0) & ((score >= bounds * scale) | (n_given > 0)))).size:
                fits[:, chosen] = self._fits(n_given, formed(block) if len(chosen) == len(rank) else block[..., chosen])
            if n_given:
                # A strong main effect is too far from the null model for one step to reach.
                score, left = np.nan_to_num(fits[0]), fits[1]
        credited, guarded = self._guarded(scores, score, block)
        left = left + score - credited
        return np.array([score, guarded, fits[0], left, fits[1], rank, n_fitted, *fits[2:]])

    def _fits(self, n_given: int, block: Array) -> list[Array]:
        def fitted(columns: Array) -> LocalFits:
            return local_estimates(self.family, self.columns, self.fit, columns, self.model.curvature.basis)

        whole = fitted(block)
        drop = np.maximum(whole.drop - fitted(block[:, :n_given]).drop, 0.0) if n_given else whole.drop
        return [drop, whole.pearson, whole.estimate, whole.error]

    def _guarded(self, scores: Scores, score: Array, block: Block) -> tuple[Array, Array]:
        """The part of Pearson's statistic that each term is credited with, and its guarded statistic."""
        if self.guard is None:
            return score, score
        if isinstance(self.guard, Sandwich):
            columns = self.model.columns(formed(block))
            guarded = self.guard.score_statistics(self.family, self.fit, columns)
            if scores.n_given:
                guarded -= self.guard.score_statistics(self.family, self.fit, columns[:, : scores.n_given])
            return score, np.maximum(guarded, 0.0)
        root = np.sqrt(np.maximum(self.fit.information.diagonal, TINY))[:, None, None]

        def weighted(terms: Array | slice) -> Array:
            return scores.own_columns(root * self.model.columns(block[..., terms]))

        wilks = 1 - score / self.pearson
        raised = self.guard.credited_wilks(wilks, scores.ranks[0], weighted, alone=True)
        credited = score - self.pearson * (raised - wilks)
        return credited, credited / (1.0 if self.excess is None else inflation(self.excess, weighted(slice(None)) ** 2))


def likelihood_scan(
    candidates: Candidates, stated: Family, base: Array, index_basis: Array, estimator: Estimator, margins: Margins
) -> Marginal:
    """`base` is orthonormal, and each candidate enters times every column of `index_basis`."""
    columns = base * np.sqrt(len(base))
    stated, given = stated.with_nuisance(columns), stated
    fit, _ = solve_glm(stated, base)
    if not candidates.n_usable or fit.deviance <= max(stated.exact_deviance, stated.separating_deviance):
        return Marginal.untested(candidates.n_terms)
    # Any real effect that the null model leaves out overdisperses a count, whatever the final fit shows.
    is_overdispersed = stated.is_overdispersed(fit)
    family = stated.with_quasi() if is_overdispersed else stated
    nuisance = fit.information.whitened(family.stacked(base))
    # A ridge leaves some score along the base.
    score = fit.score - fit.information.times(nuisance) @ (fit.score @ nuisance)
    model = NullModel.of(score[:, None], nuisance, fit.information, index_basis)
    guard = estimator if isinstance(estimator, Sandwich) else None
    null = _Null(family, fit, columns, model, None, guard, None, family.pearson(fit))
    if guard is None and not family.describes_tails(fit):
        weights = np.maximum(fit.information.diagonal, TINY)
        residuals = fit.score / np.sqrt(weights)
        excess = excess_variance(weights, residuals) if is_overdispersed else None
        null = replace(null, guard=Tails.of(residuals[:, None] / np.linalg.norm(residuals)), excess=excess)
    width = candidates.n_columns * index_basis.shape[1]
    if not family.is_least_squares:
        work = len(base) * candidates.n_usable * ((base.shape[1] + width) * family.n_predictors) ** 2
        null = replace(null, fitted_below=1.0 if work <= _MOST_FITTED_WORK else CHECKED_BELOW)
    found = _Statistics(*one_pass(model.curvature.cheapest(candidates), null, margins))
    df_null = len(base) - base.shape[1]
    found = found._replace(rank=found.rank * (found.n_fitted < df_null))
    robust = _robust_tests(null, found, df_null, is_curve=width > 1)
    marginal, has_null_errors = _with_estimates(null, stated, found, df_null, robust), guard or stated is not given
    return replace(marginal, is_overdispersed=is_overdispersed, has_null_errors=bool(has_null_errors))


def _robust_tests(null: _Null, found: _Statistics, df_null: int, is_curve: bool) -> Tests:
    """Where the likelihood is trusted its ratio is used, since a rare event among few carriers inflates the score."""
    family, df, ratio = null.family, df_null - found.n_fitted, np.where(np.isnan(found.drop), found.score, found.drop)
    scale = family.dispersion(np.maximum(found.left, ROUNDING * null.pearson), np.maximum(df, 1))
    if isinstance(null.guard, Sandwich):
        guarded = family.bounded_robust(found.guarded * df_null / len(null.columns), found.score / scale)
        return Tests.chi2(guarded, found.rank, null.guard.test_name)
    weaker = "weaker of the {}score and likelihood ratio tests"
    if null.guard is None:
        # A curve has so many columns that it nearly separates somewhere, which inflates the ratio.
        name = weaker.format("") if is_curve else "likelihood ratio test"
        return Tests.chi2(np.minimum(ratio, found.score) if is_curve else ratio, found.rank, name)
    if np.all(np.isinf(df := family.dispersion_df(df))):
        # A shape that was fitted to the variance can miss the share of zeros, which decides the ratio of rare carriers.
        return Tests.chi2(np.minimum(ratio, found.guarded), found.rank, weaker.format(null.guard.named("")))
    return Tests.of_scaled(found.guarded / scale, found.rank, df, null.guard.named(family.score_test_name))


def _with_estimates(null: _Null, family: Family, found: _Statistics, df_null: int, robust: Tests) -> Marginal:
    """Wald's test of a single coefficient, and the likelihood ratio test of several, under the family as stated."""
    df, is_unfitted = np.maximum(df_null - found.n_fitted, 1), np.isnan(found.drop)
    scale = family.dispersion(np.maximum(found.pearson, ROUNDING * null.pearson), df)
    se, is_scored = found.error * np.sqrt(scale), is_unfitted & (null.fitted_below is not None) & (found.rank > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if isinstance(null.guard, Sandwich):
            se = se * np.sqrt(found.score / scale / robust.statistic)
            return Marginal(found.estimate, se, robust, robust, is_scored)
        statistic = np.where(is_unfitted, found.score, found.drop) / scale
        statistic = np.where((found.rank == 1) & (se > 0), (found.estimate / se) ** 2, statistic)
    name = "F test" if null.fitted_below is None else "Wald test"
    textbook = Tests.of_scaled(statistic, found.rank, family.dispersion_df(df), name)
    return Marginal(found.estimate, se, textbook, robust, is_scored)
