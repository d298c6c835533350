"""Any model as a linear one with independent rows, in which a candidate's evidence follows from inner products."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from hdinfer._linalg import (
    COLLINEAR,
    NEGLIGIBLE,
    ROUNDED_FIT,
    TINY,
    extend_basis,
    orthonormal_basis,
    residualize,
    side_by_side,
)
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.families.information import mix
from hdinfer.families.sampling_weights import weight_of_one_row
from hdinfer.families.weighting import Weighting
from hdinfer.problem import Problem
from hdinfer.pvalues.saddlepoint import Credit, credited_wilks
from hdinfer.pvalues.table import Tests
from hdinfer.scan.null_model import NullModel
from hdinfer.scan.patterns import n_leading
from hdinfer.scan.spans import Addition

#: What findings spend on wiggles: in all, and on one curve.
_ROUGH_COLUMNS_PER_ROW, _MAX_ROUGH_COLUMNS = 0.125, 15
#: A larger spline's direction is new if this share of its squared length lies outside the smaller ones.
_MOSTLY_NEW = 0.5


class TrueLikelihood(Protocol):
    """The true likelihood of a model whose linear form is only an approximation."""

    def log_evidence(self, columns: Array) -> Array: ...

    def pvalues(self, terms: Sequence[int], given: Sequence[int] = ()) -> list[float]: ...


@dataclass(frozen=True)
class Linearized:
    """Least squares on weighted rows. Several predictors stack their rows, and each has its own columns."""

    candidates: Candidates
    weighting: Weighting
    #: The functions of the index that a candidate is multiplied by.
    index_basis: Array
    #: An orthonormal basis of what is always in the model.
    base: Array
    #: Orthogonal to the base and to each other, with length one over `df` rows.
    responses: Array
    df: int
    exact: TrueLikelihood | None = None
    #: For related counts that were whitened, each row's working weight.
    count_weights: Array | None = None
    #: For least squares, all the responses at length one, of which `responses` are the leading principal components.
    each_response: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def has_patterns(self) -> bool:
        """Whether an effect can fall on the responses in more than one way."""
        return self.each_response.shape[1] > 1

    @property
    def term_width(self) -> int:
        return self.candidates.n_columns * self.index_basis.shape[1] * len(self.weighting.root)

    def null_model(self, residuals: Array) -> NullModel:
        """For a scan of the candidates against some vectors that are orthogonal to the base."""
        weighting = self.weighting
        return NullModel.of(
            mix(weighting.root, residuals), weighting.unweighted(self.base), weighting, self.index_basis
        )

    def take(self, terms: Sequence[int] | Array) -> list[Array]:
        """The regression columns of a few terms."""
        taken = self.candidates.take(terms)
        result: dict[int, Array] = {}
        for width in {columns.shape[1] for columns in taken}:
            places = [place for place, columns in enumerate(taken) if columns.shape[1] == width]
            block = self._columns(np.stack([taken[place] for place in places], axis=-1))
            result |= dict(zip(places, block.transpose(2, 0, 1), strict=True))
        return [result[place] for place in range(len(taken))]

    def pvalue(self, term: int, others: Sequence[int], credit: Credit = credited_wilks) -> float:
        """Wilks' test of a term given the others, by Rao's F, and with no more credit to outliers than they deserve."""
        if self.exact is not None:
            return self.exact.pvalues([term], others)[0]
        return self.wilks_pvalue(self.added(term, others), credit)

    def wilks_pvalue(self, added: Addition, credit: Credit) -> float:
        vectors, lengths, _ = np.linalg.svd(added.unexplained(self.responses), full_matrices=False)
        residuals = vectors[:, lengths**2 > ROUNDED_FIT]
        return float(np.exp(wilks_test(added.directions, residuals, self.df - added.n_given, credit)))

    def added(self, term: int, others: Sequence[int]) -> Addition:
        *given, own = self.take([*others, term])
        basis, _ = orthonormal_basis(side_by_side(len(own), given))
        directions, _ = extend_basis(basis, own)
        return Addition(directions, np.hstack([basis, directions]))

    def with_design_effect(self, weights: Array, terms: Sequence[int]) -> "Linearized":
        """With only as many degrees of freedom as rows with these sampling weights are worth, beside some terms.

        An estimated dispersion cancels any unit of the weights, and with it the one that allows for their spread.
        Weights that really are precisions leave residuals of one size, and so cost next to nothing.
        """
        if self.exact is not None:
            return self
        added, _ = orthonormal_basis(side_by_side(len(weights), self.take(terms)))
        leverage = np.sum(self.base**2, axis=1) + np.sum(added**2, axis=1)
        squares = np.sum(residualize(self.responses, added) ** 2, axis=1)
        effect = max(weight_of_one_row(weights, squares, leverage) / weights.mean(), 1.0)
        spare = self.df - added.shape[1]
        return replace(self, df=self.df - spare + max(round(spare / effect), min(spare, 1)))

    def _columns(self, block: Array) -> Array:
        """Each term's columns with the base removed, at a mean length of one; zeros if nothing is left of them."""
        count, baselines = len(self.weighting.root), self.weighting.baselines
        factors = mix(self.weighting.root, np.kron(np.eye(count), self.index_basis))
        expanded = block[:, :, None, :] * factors.reshape(count, len(block), 1, -1, 1)
        expanded = expanded.reshape(len(self.base), -1, block.shape[2])
        rest = residualize(expanded if baselines is None else residualize(expanded, baselines), self.base)
        rest *= unit_scaling(*(np.einsum("nib,nib->ib", part, part) for part in (expanded, rest)))
        return rest


def wilks_test(directions: Array, residuals: Array, df: int, credit: Credit) -> float:
    """The log p-value for two sets of orthonormal columns, among `df` rows, being unrelated."""
    q, n_responses = directions.shape[1], residuals.shape[1]
    if not (q and n_responses) or df - q < n_responses:
        return 0.0
    wilks = np.prod(np.maximum(1 - np.linalg.svd(directions.T @ residuals, compute_uv=False) ** 2, NEGLIGIBLE))
    return float(Tests.wilks(credit(wilks, directions, residuals), q, n_responses, df - q).log_pvalue)


def unit_scaling(before: Array, after: Array) -> Array:
    """From the squared lengths of each term's columns, with and without the base: what gives them a mean of one."""
    is_new = after > COLLINEAR * before
    return is_new * np.sqrt(is_new.sum(axis=0) / np.maximum(np.sum(after * is_new, axis=0), TINY))


def linearize_least_squares(
    candidates: Candidates, base: Array, responses: Array, count_weights: Array | None = None
) -> Linearized:
    df = len(base) - base.shape[1]
    residuals = residualize(responses, base)
    lengths = np.linalg.norm(residuals, axis=0)
    varies = lengths > NEGLIGIBLE * np.linalg.norm(responses, axis=0)
    each = residuals[:, varies] / lengths[varies]
    vectors, singular, _ = np.linalg.svd(each, full_matrices=False)
    leading = vectors[:, : n_leading(singular, df)]
    # Copies of one response are that response. Those that only share a huge effect still differ beside it.
    each = each if np.sum(singular**2 > ROUNDED_FIT) > 1 else leading
    weighting, constant = Weighting.even(len(base)), np.ones((len(base), 1))
    return Linearized(candidates, weighting, constant, base, leading, df, None, count_weights, each)


def base_beside(problem: Problem, terms: Sequence[int]) -> Array:
    """An orthonormal basis of the kept terms, and of the wiggles in all curves that the search's splines miss.

    A correlated candidate would otherwise be credited with those wiggles.
    """
    sample, width = problem.sample, problem.basis.width
    if width == 1:
        return problem.base.basis
    spare = min(_ROUGH_COLUMNS_PER_ROW * sample.n_rows, problem.supported_columns - width * (len(terms) + 1))
    rich = width + int(np.clip(spare / (len(terms) + len(sample.kept) + 1), 0, _MAX_ROUGH_COLUMNS))
    # One term at a time: wiggles that were made orthogonal to another term would need that term beside them.
    base = problem.layout([], rich).basis
    wiggles = [
        _rough_directions(base, *(problem.layout([values], df).basis for df in (width, rich)))
        for values in sample.candidates.values(terms)
    ]
    return orthonormal_basis(np.hstack([base, *wiggles]))[0]


def _rough_directions(base: Array, plain: Array, rich: Array) -> Array:
    """What an orthonormal basis of larger splines adds to `base` and one of smaller splines."""
    smaller = np.hstack([base, extend_basis(base, plain)[0]])
    vectors, singular, _ = np.linalg.svd(residualize(rich, smaller), full_matrices=False)
    # Splines of different sizes are not nested, so what they nearly share must be left to the smaller.
    return vectors[:, singular**2 > _MOSTLY_NEW]
