"""The mixed model of one response on the rows that it has: exact for least squares, and otherwise by penalised
quasi-likelihood (Breslow and Clayton 1993)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdinfer._linalg import COLLINEAR, NEGLIGIBLE, ROUNDED_FIT
from hdinfer._typing import Array
from hdinfer.design.relations import Relations
from hdinfer.families.base import Family
from hdinfer.families.newton import MAX_HALVINGS, solve_glm
from hdinfer.fitting.mixed.drift import estimate_drift
from hdinfer.fitting.mixed.reml import Reml, Uncertainty
from hdinfer.problem import Problem

_MAX_ITERATIONS = 60
#: Iterations end when the predictor moves by less than this many of a row's standard deviations.
_TOLERANCE = 1e-5
#: A working response and any other source depend on the subjects' covariance, so that is estimated twice.
_DRIFT_ROUNDS = 2


@dataclass(frozen=True)
class MixedFit:
    relations: Relations
    #: Which of the sample's rows the response has; the columns on those, and the response on the link's scale.
    observed: Array
    columns: Array
    response: Array
    reml: Reml
    #: Maps coefficients of `columns` to those of the sample's basis, and spans what its rows cannot tell of those.
    to_basis: Array
    unseen: Array
    family: Family | None = None
    converged: bool = True
    is_separated: bool = False
    #: Whether the response is its own working response, so that the likelihood is the normal one.
    is_exact: bool = True

    @property
    def coefficients(self) -> Array:
        return self.to_basis @ self.reml.solution.coefficients

    @cached_property
    def covariance(self) -> Array:
        return self.to_basis @ self.reml.covariance @ self.to_basis.T

    @cached_property
    def uncertainty(self) -> Uncertainty:
        own = self.reml.uncertainty
        covariance, *slopes = (self.to_basis @ matrix @ self.to_basis.T for matrix in (own.covariance, *own.slopes))
        return Uncertainty(covariance, slopes, own.scale_df)

    @property
    def scale(self) -> float:
        return self.reml.solution.scale

    @cached_property
    def residuals(self) -> Array:
        """Whitened."""
        return self.reml.whitener(self.response - self.columns @ self.reml.solution.coefficients)

    @property
    def has_residuals(self) -> bool:
        """Whether they are more than rounding."""
        return bool(self.residuals @ self.residuals > ROUNDED_FIT * np.sum(self.reml.whitener(self.response) ** 2))

    @cached_property
    def pull(self) -> Array:
        """The inverse covariance times the residuals. Each source's effects are its covariance times this."""
        return self.reml.whitener.transposed(self.residuals)

    @property
    def predictor(self) -> Array:
        """With the random effects."""
        return self.response - self.pull / self.reml.whitener.spectrum.root**2

    @property
    def count_weights(self) -> Array | None:
        """Each row's working weight, if the response can be overdispersed: a binary one cannot."""
        return None if self.family is None else self.family.count_weights(self.reml.whitener.spectrum.root**2)

    def with_free_scale(self) -> "MixedFit":
        """For methods that read the scale off the residuals, which must then be alike within and between clusters.

        A binary response's are not at a scale of one: its predicted effects take up some of the variance within.
        """
        if self.reml.free_scale:
            return self
        return replace(self, reml=Reml(self.reml.whitener.spectrum, self.columns, self.response))

    @property
    def generalised_variance(self) -> float:
        """The variance at which independent rows would have this fit's ordinary, unrestricted likelihood."""
        log_determinant = self.reml.log_determinant - 2 * np.log(self.reml.whitener.spectrum.root).sum()
        return float(np.mean(self.residuals**2) * np.exp(log_determinant / len(self.residuals)))

    @property
    def variances(self) -> Array:
        """Of each source and then of the residual, in an average row."""
        return self.scale * np.r_[np.expm1(self.reml.places), 1.0] / np.mean(self.reml.whitener.spectrum.root**2)


def fit_mixed(problem: Problem, basis: Array, relations: Relations | None = None) -> list[MixedFit]:
    """Each response's mixed model on an orthonormal basis; by default under the problem's own relations."""
    sample = problem.sample
    relations = relations or sample.relations
    assert relations is not None
    if problem.family is None:
        return fit_responses(relations, basis, sample.endog - sample.levels)
    return [fit_family(relations, basis, problem.family)]


def fit_responses(relations: Relations, basis: Array, responses: Array) -> list[MixedFit]:
    return [_fit_least_squares(relations, basis, response) for response in responses.T]


def _fit_least_squares(relations: Relations, basis: Array, response: Array) -> MixedFit:
    """`response` may have gaps. Where they leave no residual, the last of the basis go unestimated."""
    observed = ~np.isnan(response)
    columns, to_basis, unseen = basis, np.eye(basis.shape[1]), np.zeros((basis.shape[1], 0))
    if not observed.all():
        relations, room = relations.observed(observed), observed.sum() - 2
        values, vectors = np.linalg.eigh(basis[observed, :room].T @ basis[observed, :room])
        to_basis[:room, :room] = vectors
        is_seen = np.r_[values > COLLINEAR, np.zeros(len(to_basis) - len(values), dtype=bool)]
        to_basis, unseen = to_basis[:, is_seen], to_basis[:, ~is_seen]
        columns, response = basis[observed] @ to_basis, response[observed]
    reml = Reml(relations.spectrum(np.ones(len(columns))), columns, response)
    return MixedFit(relations, observed, columns, response, reml, to_basis, unseen)


def fit_family(relations: Relations, basis: Array, family: Family) -> MixedFit:
    columns = basis * np.sqrt(len(basis))
    family = family.row_by_row(columns).with_nuisance(columns)
    fit = _with_drift(_iterated(relations, basis, family))
    # Without the random effects, any parameter of the family's own had to account for their variance too.
    effects, side = fit.predictor - basis @ fit.coefficients, family.sample.side
    given = family.on(replace(family.sample, side=side | {"offset": side.get("offset", 0.0) + effects}))
    tuned = given.with_nuisance(columns)
    return fit if tuned is given else _iterated(fit.relations, basis, tuned.on(family.sample))


def _with_drift(fit: MixedFit) -> MixedFit:
    """With a random curve for each subject, if the rows call for more than an intercept."""
    relations, family = fit.relations, fit.family
    if relations.subjects is None or family is None:
        return fit
    for _ in range(1 if fit.is_exact and len(fit.reml.places) == 1 else _DRIFT_ROUNDS):
        root, response = fit.reml.whitener.spectrum.root, _without_other_sources(fit)
        if (drift := estimate_drift(relations, root, fit.columns, response, fit.reml.free_scale)) is None:
            break
        fit = _iterated(replace(relations, drift=drift), fit.columns, family, guess=fit.predictor)
    return fit


def _without_other_sources(fit: MixedFit) -> Array:
    """The response, recoloured as if the subjects were the only source. Subtracting predicted effects takes too much.

    Until the subjects have curves, the others would take those for their own effects, and so nothing is removed.
    """
    if (drift := fit.relations.drift) is None:
        return fit.response
    whiten = fit.reml.whitener
    alone = replace(whiten, ratios=whiten.ratios * (np.arange(len(whiten.ratios)) == drift.source))
    return fit.columns @ fit.reml.solution.coefficients + alone.undone(fit.residuals[:, None])[:, 0]


def with_penalty(start: MixedFit, columns: Array, penalty: Array) -> MixedFit:
    """The same response on other columns, given for its own rows, some of which are penalised."""
    if start.family is not None:
        return _iterated(start.relations, columns, start.family, penalty, start.predictor)
    reml, identity = Reml(start.reml.whitener.spectrum, columns, start.response, penalty=penalty), np.eye(len(penalty))
    return replace(start, columns=columns, reml=reml, to_basis=identity, unseen=identity[:, :0])


def _iterated(
    relations: Relations, basis: Array, family: Family, penalty: Array | float = 0.0, guess: Array | None = None
) -> MixedFit:
    plain, ridge = solve_glm(family, basis[:, penalty == 0] if np.any(penalty) else basis)
    predictor = plain.predictor if guess is None else guess
    all_rows, identity = np.ones(len(basis), dtype=bool), np.eye(basis.shape[1])
    # A parameter of the family's own is biased by the predicted effects, which a free scale makes good.
    free_scale, is_exact = not family.has_known_dispersion, family.is_least_squares
    for _ in range(_MAX_ITERATIONS):
        _, score, information = family.evaluate(predictor)
        weights = np.maximum(information.diagonal, NEGLIGIBLE * information.diagonal.mean())
        working = predictor + score / weights
        reml = Reml(relations.spectrum(np.sqrt(weights)), basis, working, free_scale, ridge / len(basis), penalty)
        fit = MixedFit(relations, all_rows, basis, working, reml, identity, identity[:, :0], family, is_exact=is_exact)
        step = fit.predictor - predictor
        if is_exact or np.mean(weights * step**2) <= _TOLERANCE**2 * fit.scale:
            return replace(fit, is_separated=bool(ridge))
        # Random effects can only improve on the plain fit, so a step that is worse has overshot.
        for _ in range(MAX_HALVINGS):
            if family.evaluate(predictor + step)[0] <= plain.deviance + family.unit(plain.deviance):
                break
            step /= 2
        predictor = predictor + step
    return replace(fit, is_separated=bool(ridge), converged=False)
