"""The model of the findings, in which everything allows for their selection."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from hdinfer._messages import listing
from hdinfer.fitting.refit import Refit
from hdinfer.fitting.terms import refit_terms
from hdinfer.inference.selective.selection import Selection, own_share
from hdinfer.inference.sets.credible import Finding, leads_of
from hdinfer.inference.sets.rules import Rule
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.selection.path import Path


class SelectiveFit(SelectedFit):
    """Some terms on all rows, beside the search that they came after. `found` are the findings under `rule`."""

    def __init__(self, origin: SelectedFit, terms: Sequence[int], found: Sequence[Finding], rule: Rule) -> None:
        path = Path.nested(terms, (), origin.search.path.scores)
        search = replace(origin.search, problem=origin.findings.problem, path=path, halves=None)
        super().__init__(origin.title, origin.dataset, search, origin.findings)
        self._origin, self.hurdles = origin, origin.findings.hurdles(terms, found, rule)
        #: The findings whose leads these terms are; None if they are other terms.
        self.found = found if set(terms) == set(leads_of(found)) else None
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
        return Selection(self.plain, hurdles, {term: own_share(searched, term) for term in hurdles})

    @cached_property
    def refit(self) -> Refit:
        """With the residuals of its own coefficients. Martingale residuals are no difference of means, and stay."""
        corrected = self.selection.refit
        if not self.terms or self.sample.is_timed:
            return corrected
        before, after = (self.prediction(None, {}, refit=one).predicted_mean for one in (self.plain, corrected))
        return replace(corrected, residuals=corrected.residuals + (before - after).to_numpy().reshape(len(before), -1))


def of_findings(fit: SelectedFit) -> SelectiveFit:
    return of_leads(fit.origin, fit.found_under(Rule()), Rule())


def of_terms(fit: SelectedFit, names: Iterable[str]) -> SelectiveFit:
    """Kept terms may be named too, and are in the model either way."""
    names, kept = list(map(str, names)), {coded.name for coded in fit.dataset.kept}
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"terms names {listing(repeated)} more than once.")
    terms = fit.dataset.numbers_of([name for name in names if name not in kept])
    fit.search.problem.check_room(fit.dataset.sample.candidates.values(terms))
    # A term that fails the test is no finding, and that takes no pass to know.
    may_be_found = any(hurdle.margin >= 0 for hurdle in fit.findings.hurdles(terms, [], Rule()))
    named = SelectiveFit(fit.origin, terms, fit.found_under(Rule()) if may_be_found else [], Rule())
    named.found = named.found or None
    return named


def of_leads(origin: SelectedFit, found: Sequence[Finding], rule: Rule) -> SelectiveFit:
    if (key := (tuple(found), rule)) not in origin.sequels:
        origin.sequels[key] = SelectiveFit(origin, leads_of(found), found, rule)
    return origin.sequels[key]
