"""The model of the findings, in which everything allows for their selection."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, listing
from hdinfer._typing import Array, Seed
from hdinfer.fitting.refit import Refit
from hdinfer.fitting.terms import refit_terms
from hdinfer.inference.credible_sets import Finding
from hdinfer.inference.findings import LEVEL
from hdinfer.inference.selective.selection import Selection
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.selection.path import Path


class SelectiveFit(SelectedFit):
    """Some terms on all rows, beside the search that they came after. `found` are the findings at level `alpha`."""

    def __init__(self, origin: SelectedFit, terms: Sequence[int], found: Sequence[Finding], alpha: float) -> None:
        path = Path.nested(terms, (), origin.search.path.scores)
        search = replace(origin.search, problem=origin.findings.problem, path=path, halves=None)
        super().__init__(origin.title, origin.dataset, search, origin.findings)
        self._origin, self.hurdles = origin, origin.findings.hurdles(terms, found, alpha)
        #: The findings whose leads these terms are; None if they are other terms.
        self.found = found if set(terms) == set(_leads(found)) else None
        with self.search.problem.cores():
            self.plain = refit_terms(self.problem, self.chosen)
            # The findings' test does not trust the family's variance then, so neither may their intervals.
            self.is_overdispersed = bool(terms and self.plain.regression.cautions)
            if self.is_overdispersed:
                self.problem = self.problem.with_quasi()
                self.plain = refit_terms(self.problem, self.chosen)

    @property
    def origin(self) -> SelectedFit:
        return self._origin

    @property
    def pvalue_kind(self) -> str:
        return "selective" if self.has_candidates else "fixed"

    @cached_property
    def selection(self) -> Selection:
        hurdles = dict(enumerate(self.hurdles, len(self.dataset.kept)))
        searched = self.plain.layout if self.plain.smooth is None else self.problem.layout(self.chosen)
        return Selection(self.plain, searched, hurdles, self.dataset.sample.candidates.n_usable)

    @cached_property
    def refit(self) -> Refit:
        """With the residuals of its own coefficients. Martingale residuals are no difference of means, and stay."""
        corrected = self.selection.refit
        if not self.terms or self.sample.is_timed:
            return corrected
        before, after = (self.prediction(None, {}, refit=one).predicted_mean for one in (self.plain, corrected))
        return replace(corrected, residuals=corrected.residuals + (before - after).to_numpy().reshape(len(before), -1))


def of_findings(fit: SelectedFit) -> SelectiveFit:
    return _of_leads(fit.origin, fit.findings.at_level(LEVEL), LEVEL)


def of_terms(fit: SelectedFit, names: Iterable[str]) -> SelectiveFit:
    """Kept terms may be named too, and are in the model either way."""
    names, kept = list(map(str, names)), {coded.name for coded in fit.dataset.kept}
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"terms names {listing(repeated)} more than once.")
    terms = fit.dataset.numbers_of([name for name in names if name not in kept])
    fit.search.problem.check_room(fit.dataset.sample.candidates.values(terms))
    # A term that fails the test is no finding, and that takes no pass to know.
    may_be_found = any(hurdle.margin >= 0 for hurdle in fit.findings.hurdles(terms, [], LEVEL))
    named = SelectiveFit(fit.origin, terms, fit.findings.at_level(LEVEL) if may_be_found else [], LEVEL)
    named.found = named.found or None
    return named


def findings_table(fit: SelectedFit, alpha: float, rng: Seed) -> pd.DataFrame:
    found = fit.findings.at_level(check_fraction("alpha", alpha), rng)
    # Terms with several coefficients have no one size, and their refit may be dear.
    has_sizes = any(hurdle.df == 1 for hurdle in fit.findings.hurdles(_leads(found), found, alpha))
    return described(fit, found, _of_leads(fit.origin, found, alpha) if has_sizes else None, alpha)


def described(fit: SelectedFit, found: Sequence[Finding], sized: SelectedFit | None, alpha: float) -> pd.DataFrame:
    """A row per finding, with its lead's estimate and interval from the `sized` model of all the leads."""
    names = [tuple(fit.dataset.names[term] for term in finding.terms) for finding in found]
    leads = pd.Index([terms[0] for terms in names], name="lead", dtype=str)
    table = pd.DataFrame({"terms": pd.Series(names, leads, dtype=object)})
    for column in ("probability", "pvalue", "min_corr"):
        table[column] = np.array([getattr(finding, column) for finding in found], dtype=float)
    sizes = np.full((len(found), 3), np.nan) if sized is None else _sizes(sized, _leads(found), alpha)
    return fit.dataset.located(table.assign(**dict(zip(("estimate", "lower", "upper"), sizes.T, strict=True))), leads)


def _leads(found: Sequence[Finding]) -> tuple[int, ...]:
    return tuple(finding.terms[0] for finding in found)


def _of_leads(origin: SelectedFit, found: Sequence[Finding], alpha: float) -> SelectiveFit:
    if (key := (tuple(found), alpha)) not in origin.sequels:
        origin.sequels[key] = SelectiveFit(origin, _leads(found), found, alpha)
    return origin.sequels[key]


def _sizes(fit: SelectedFit, terms: Sequence[int], alpha: float) -> Array:
    """NaN for a term of several coefficients, and for one that separates the responses and so has no finite size."""
    columns = np.stack([fit.selection.refit.params.value, *fit.selection.limits(alpha)], axis=-1)
    sizes = np.full((len(terms), 3), np.nan)
    for row, term in zip(sizes, terms, strict=True):
        number = len(fit.dataset.kept) + fit.terms.index(term)
        if (own := columns[fit.plain.layout.owners == number]).size == 3 and fit.plain.regression.determines(number):
            row[:] = own.ravel()
    return sizes
