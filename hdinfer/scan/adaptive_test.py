"""The test of one term given others, which adapts to how its effect falls on the responses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hdinfer._linalg import NEGLIGIBLE, ROUNDED_FIT, TINY, residualize, unit_columns
from hdinfer._typing import Array
from hdinfer.pvalues.rotation import log_kernel_tail
from hdinfer.pvalues.saddlepoint import Credit, credited_wilks
from hdinfer.scan.linearized import Linearized, wilks_test
from hdinfer.scan.patterns import WEIGHTS, Patterns
from hdinfer.scan.spans import Addition, Span

#: The guard against outliers may demote the best response, so up to this many are tried.
_MOST_GUARDED = 3


class TermTest(NamedTuple):
    #: Not adjusted for the candidates.
    pvalue: float
    #: Of the pattern with the most evidence: its degrees of freedom, and the factor by which `pvalue` exceeds its own.
    df: int
    n_looks: float = 1.0
    #: If that pattern is one response's: how much each response's noise correlates with that of its statistic.
    ties: Array | None = None


def adaptive_test(linear: Linearized, term: int, others: Sequence[int], credit: Credit = credited_wilks) -> TermTest:
    if linear.has_patterns:
        return _by_pattern(linear, linear.added(term, others), credit)
    return TermTest(linear.pvalue(term, others, credit), _n_coefficients(linear, linear.take([term])[0]))


def adaptive_tests(linear: Linearized, terms: Sequence[int]) -> list[TermTest]:
    """Of each term given the others."""
    columns = linear.take(terms)
    additions = map(Span(columns).addition, range(len(terms)))
    if linear.has_patterns:
        return [_by_pattern(linear, added, credited_wilks) for added in additions]
    if linear.exact is None:
        pvalues = [linear.wilks_pvalue(added, credited_wilks) for added in additions]
    else:
        pvalues = linear.exact.pvalues(terms)
    return [TermTest(pvalue, _n_coefficients(linear, own)) for pvalue, own in zip(pvalues, columns, strict=True)]


def _n_coefficients(linear: Linearized, columns: Array) -> int:
    return max(int(columns.any(axis=0).sum()) * linear.responses.shape[1], 1)


def _by_pattern(linear: Linearized, added: Addition, credit: Credit) -> TermTest:
    """The weighted harmonic mean of the patterns' p-values (Wilson 2019). Patterns that coincide cost nothing."""
    directions, residuals = added.directions, added.unexplained(linear.each_response)
    q, df = directions.shape[1], linear.df - added.n_given
    is_open = np.sum(residuals**2, axis=0) > ROUNDED_FIT
    every, residuals = residuals, unit_columns(residuals[:, is_open])
    if not (0 < q < df and residuals.size):
        return TermTest(1.0, 1)
    patterns, count = Patterns.of(residuals, df), residuals.shape[1]
    leading = patterns.components[:, : patterns.n_leading]
    singles = [
        _best_response(directions, own, df, credit)
        for own in (residuals, unit_columns(patterns.components @ patterns.given_others))
    ]
    sums = [wilks_test(directions, leading, df, credit), _spread(directions, patterns, df, credit)]
    logs = np.array([log for log, _ in singles] + sums)
    adjusted = logs + np.log([count, count, 1, 1] / WEIGHTS)
    combined, best = min(-special.logsumexp(-adjusted), 0.0), np.argmin(adjusted)
    sizes = [1, 1, patterns.n_leading, patterns.shrinkage.n_responses]
    ties = None
    if best < len(singles):
        noise = unit_columns(residualize(np.hstack([singles[best][1], every]), directions))
        ties = np.abs(noise[:, 0] @ noise[:, 1:])
    return TermTest(float(np.exp(combined)), int(q * sizes[best]), float(np.exp(combined - logs[best])), ties)


def _best_response(directions: Array, responses: Array, df: int, credit: Credit) -> tuple[float, Array]:
    """The smallest log p-value of any one of some unit vectors, and that vector."""
    lowest, best = 0.0, responses[:, :1]
    for place in np.argsort(-np.sum((directions.T @ responses) ** 2, axis=0), kind="stable")[:_MOST_GUARDED]:
        response = responses[:, [place]]
        if wilks_test(directions, response, df, lambda wilks, *_: wilks) >= lowest:
            break
        if (guarded := wilks_test(directions, response, df, credit)) < lowest:
            lowest, best = guarded, response
    return lowest, best


def _spread(directions: Array, patterns: Patterns, df: int, credit: Credit) -> float:
    """The log p-value of the sum over the whitened responses. The guard discounts what that has above its mean."""
    whitened, q = patterns.components * np.sqrt(patterns.shares), directions.shape[1]
    left, singular, right = np.linalg.svd(directions.T @ whitened, full_matrices=False)
    mean, excess = patterns.shares.sum() / df, singular @ singular / q - patterns.shares.sum() / df
    if excess <= 0:
        return 0.0
    term, response = directions @ left[:, :1], unit_columns(whitened @ right[:1].T)
    share = min(np.vdot(term, response) ** 2, 1 - NEGLIGIBLE)
    excess *= (1 - credit(1 - share, term, response)) / max(share, TINY)
    return log_kernel_tail(mean + excess, np.r_[patterns.shares, np.zeros(max(df - len(patterns.shares), 0))], q)
