"""Independent, complete rows in place of the real ones, so that every least-squares method runs unchanged.

Each response is whitened by its own covariance, but the candidates can only be whitened by one. So a whitened response
is its fit in the candidates' metric, plus its residuals in its own. That is exact when the two agree. When they do not,
the residuals are still independent, and the fitted terms still leave nothing behind. Several responses are whitened as
their canonical traits and then turned back, so that each keeps its column and all rows have one covariance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, orthonormal_basis, residualize, unit_columns
from hdinfer._typing import Array, Tick
from hdinfer.design.candidates import Candidates
from hdinfer.design.relations import Relations
from hdinfer.design.sample import Sample
from hdinfer.design.whitening import BlockWhitener, Whitener
from hdinfer.families.base import Family
from hdinfer.families.gaussian import Gaussian
from hdinfer.fitting.mixed.canonical import CanonicalTraits
from hdinfer.fitting.mixed.fit import MixedFit, fit_mixed
from hdinfer.fitting.mixed.responses import common_whitener, filled, whitened_residuals
from hdinfer.problem import Problem
from hdinfer.scan.linearized import Linearized, linearize_least_squares

#: The largest change in the logarithm of any variance for which the candidates are not whitened again.
_ALIKE = 0.15


@dataclass(frozen=True)
class Whitened:
    whiten: Whitener
    candidates: Candidates
    responses: Array
    sample: Sample
    #: The first response's fit; or one for each block of the kinship, without that block.
    fits: Sequence[MixedFit]
    count_weights: Array | None

    def ticking(self, tick: Tick) -> "Whitened":
        return replace(self, candidates=self.candidates.prepared(tick=tick))

    def basis(self, columns: Array) -> Array:
        return orthonormal_basis(self.whiten(self.sample.with_baselines(columns)), TINY)[0]

    def coordinates(self, predictor: Array, basis: Array) -> Array:
        """The coefficients of a basis of the real rows that come nearest to a whitened predictor."""
        columns = self.sample.with_baselines(basis)
        return columns @ np.linalg.lstsq(self.whiten(columns), predictor, rcond=None)[0] @ basis

    def standardised_responses(self, intercept: bool) -> Array:
        centred = residualize(self.responses, self.basis(np.ones((len(self.responses), int(intercept)))))
        return centred / np.maximum(np.sqrt(np.mean(centred**2, axis=0)), TINY)

    def family(self) -> Family:
        """Whatever the response was, it is now taken as normal. The whitened intercept is a column like any other."""
        return Gaussian.from_spec(None, Sample(self.responses, self.candidates, [], [], False, {}))

    def unexpanded(self, candidates: Candidates) -> Candidates:
        """The sample's candidates, whitened without their splines."""
        whiten = BlockWhitener((self.whiten.for_many_columns(),))
        return candidates.whitened(whiten, None, 1, self.whiten.spectrum.is_dense)

    def linearized(self, base: Array) -> Linearized:
        return linearize_least_squares(self.candidates, self.basis(base), self.responses, self.count_weights)


class Whitening:
    """Whitens a problem by the shares of variance that are estimated beside any columns."""

    def __init__(self, problem: Problem, relations: Relations | None = None, *, for_one_pass: bool = False) -> None:
        self._relations = relations or problem.sample.relations
        self._problem, self.sample, self.width = problem, problem.sample, problem.basis.width
        factors = problem.base.index_basis if problem.base.baseline is not None and self.width > 1 else None
        #: What makes a candidate's columns, with no map of the rows yet.
        self._expansion = BlockWhitener((), problem.basis.transform, factors, for_one_pass)
        self._latest: Whitened | None = None

    def at(self, basis: Array, *, without_blocks: bool = False) -> Whitened:
        relations = self._relations
        assert relations is not None
        basis = self.sample.with_baselines(basis)
        first, fits = self._fits(relations, basis)
        whiten, labels, parts = common_whitener(relations, fits), None, _Parts.of(relations, basis, fits)
        if without_blocks and relations.without_blocks:
            common, labels = parts.frame(whiten(basis)), relations.blocks
            aligned = [self._aligned(one, basis, common, parts.length) for one in relations.without_blocks]
            maps, own_fits = zip(*aligned, strict=True)
        elif self._latest is not None and _are_alike(whiten, self._latest.whiten):
            return replace(self._latest, responses=parts.responses(self._latest.whiten(basis)))
        else:
            maps, own_fits = (whiten.for_many_columns(),), (first,)
        self._latest = None  # Its whitened copy must go before the next is made.
        candidates = self.sample.candidates.whitened(
            replace(self._expansion, maps=maps), labels, self.width, whiten.spectrum.is_dense
        )
        responses = parts.responses(whiten(basis))
        self._latest = Whitened(whiten, candidates, responses, self.sample, own_fits, fits[0].count_weights)
        return self._latest

    def _fits(self, relations: Relations, basis: Array) -> tuple[MixedFit, list[MixedFit]]:
        """The first response's fit as it is, and all with a free scale."""
        fits = fit_mixed(self._problem, basis, relations)
        return fits[0], [fit.with_free_scale() for fit in fits]

    def _aligned(self, relations: Relations, basis: Array, common: Array, length: float) -> tuple["Aligned", MixedFit]:
        first, fits = self._fits(relations, basis)
        own, parts = common_whitener(relations, fits), _Parts.of(relations, basis, fits)
        return Aligned.between(own, parts.frame(own(basis)), common, length / max(parts.length, TINY)), first


def _are_alike(first: Whitener, second: Whitener) -> bool:
    """Whether candidates that one has whitened lose next to nothing in the other's place."""
    if first.spectrum.drift is not second.spectrum.drift:
        return False
    old, new = (np.log1p(one.ratios * one.spectrum.variances) for one in (first, second))
    reweighting = 2 * np.log(first.spectrum.root / second.spectrum.root)
    return bool(np.abs(np.r_[new - old, reweighting]).max() <= _ALIKE)


@dataclass(frozen=True)
class _Parts:
    """The responses' coefficients, and their whitened residuals without gaps."""

    coefficients: Array
    residuals: Array

    @classmethod
    def of(cls, relations: Relations, basis: Array, fits: Sequence[MixedFit]) -> "_Parts":
        coefficients = np.array([fit.coefficients for fit in fits]).T
        residuals = filled(whitened_residuals(fits), np.array([fit.observed for fit in fits]).T)
        if (traits := CanonicalTraits.of(relations, basis, fits, residuals)) is None:
            return cls(coefficients, residuals)
        return cls(coefficients + traits.coefficients, traits.residuals())

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.residuals))

    def responses(self, whitened_basis: Array) -> Array:
        return whitened_basis @ self.coefficients + residualize(self.residuals, orthonormal_basis(whitened_basis)[0])

    def frame(self, whitened_basis: Array) -> Array:
        """The unit vectors that `Aligned` matches: the model's columns, and each response's residuals."""
        columns = orthonormal_basis(whitened_basis, TINY)[0]
        return np.hstack([columns, unit_columns(residualize(self.residuals, columns))])


@dataclass(frozen=True)
class Aligned:
    """Whitens by a kinship that leaves one block out, and then rotates that model's fit onto the common one.

    A candidate's correlation with the common residuals is then the one that it has with those of its own model.
    """

    whiten: Callable[[Array], Array]
    span: Array
    turn: Array
    #: The common residuals' length over that of its own, which makes the candidate's coefficient its own too.
    gain: float

    @classmethod
    def between(cls, own: Whitener, own_frame: Array, common_frame: Array, gain: float) -> "Aligned":
        span = orthonormal_basis(np.hstack([common_frame, own_frame]))[0]
        # Of the rotations that fit best, the identity's small share picks the one that turns least.
        overlap = span.T @ common_frame @ (own_frame.T @ span) + np.sqrt(COLLINEAR) * np.eye(span.shape[1])
        left, _, right = np.linalg.svd(overlap)
        return cls(own, span, left @ right - np.eye(len(left)), gain)

    def __call__(self, values: Array) -> Array:
        whitened = self.whiten(values) * self.gain
        return whitened + self.span @ (self.turn @ (self.span.T @ whitened))
