"""The tables of `findings()` and `finding_terms()`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction
from hdinfer._typing import Array, Data, Seed
from hdinfer.inference.sets.correlations import correlations_with_first
from hdinfer.inference.sets.credible import Finding, leads_of
from hdinfer.inference.sets.rules import Rule
from hdinfer.inputs.dataset import Dataset
from hdinfer.inputs.prior import read_prior
from hdinfer.pvalues.table import bonferroni
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.results.selective_fit import of_leads


def read_rule(dataset: Dataset, alpha: float, fdr: float | None, prior: Data) -> Rule:
    weights = None if prior is None else read_prior(prior, dataset)
    rate = None if fdr is None else check_fraction("fdr", fdr)
    return Rule(check_fraction("alpha", alpha), rate, None if weights is None else weights.tobytes())


def findings_table(fit: SelectedFit, rule: Rule, rng: Seed) -> pd.DataFrame:
    found = fit.found_under(rule, rng)
    # Terms with several coefficients have no one size, and their refit may be dear.
    has_sizes = any(hurdle.df == 1 for hurdle in fit.findings.hurdles(leads_of(found), found, rule))
    return described(fit, found, rule, of_leads(fit.origin, found, rule) if has_sizes else None)


def described(fit: SelectedFit, found: Sequence[Finding], rule: Rule, sized: SelectedFit | None) -> pd.DataFrame:
    """A row per finding, with its lead's estimate and interval from the `sized` model of all the leads."""
    names = [tuple(fit.dataset.names[term] for term in finding.terms) for finding in found]
    leads = pd.Index([terms[0] for terms in names], name="lead", dtype=str)
    hurdles = fit.findings.hurdles(leads_of(found), found, rule)
    figures = {
        "probability": [finding.probability for finding in found],
        "pvalue": [bonferroni(hurdle.pvalue, hurdle.n_tests) for hurdle in hurdles],
        "min_corr": [finding.min_corr for finding in found],
    }
    sizes = np.full((len(found), 3), np.nan) if sized is None else _sizes(sized, leads_of(found), rule.alpha)
    table = pd.DataFrame(figures | dict(zip(("estimate", "lower", "upper"), sizes.T, strict=True)), leads, dtype=float)
    table.insert(0, "terms", pd.Series(names, leads, dtype=object))
    return fit.dataset.located(table, leads)


def finding_terms_table(fit: SelectedFit, rule: Rule, rng: Seed) -> pd.DataFrame:
    seed, names = fit.findings.seed_of(rng), fit.dataset.names
    found, candidates = fit.found_under(rule, seed), fit.findings.problem.sample.candidates
    members = [term for finding in found for term in finding.terms]
    index = pd.Index([names[term] for term in members], name="term", dtype=str)
    columns = {
        "lead": pd.Index([names[finding.terms[0]] for finding in found for _ in finding.terms], dtype=str),
        "inclusion": fit.findings.posterior(rule, seed).inclusion[members],
        "correlation": np.concatenate([[], *(correlations_with_first(candidates.take(own.terms)) for own in found)]),
    }
    return fit.dataset.located(pd.DataFrame(columns, index), index)


def _sizes(fit: SelectedFit, terms: Sequence[int], alpha: float) -> Array:
    """NaN for a term of several coefficients, and for one that separates the responses and so has no finite size."""
    columns = np.stack([fit.selection.refit.params.value, *fit.selection.limits(alpha)], axis=-1)
    sizes = np.full((len(terms), 3), np.nan)
    for row, term in zip(sizes, terms, strict=True):
        number = len(fit.dataset.kept) + fit.terms.index(term)
        if (own := columns[fit.plain.layout.owners == number]).size == 3 and fit.plain.regression.determines(number):
            row[:] = own.ravel()
    return sizes
