"""What a geneticist reads off a fit: a locus, the heritability, and the weights of a polygenic score."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._linalg import TINY
from hdinfer._messages import check_choice, check_nonnegative, counted, listing, nearest, warn
from hdinfer._typing import Array
from hdinfer.fitting.mixed.fit import fit_mixed
from hdinfer.inputs.dataset import Dataset
from hdinfer.report import pvalue_plots
from hdinfer.report.pvalue_plots import Marks
from hdinfer.results.selected_fit import SelectedFit


def plot_locus(fit: SelectedFit, term: str, window: float, marks: Marks, ax: Any) -> Any:
    variants, marginal = fit.dataset.variants, fit.origin.marginal
    if variants is None:
        raise ValueError(
            "plot_locus() needs to know where the variants lie. Use a PLINK file, or give genotypes() variants=."
        )
    if term in fit.dataset.kept_variants and term not in variants.index:
        raise ValueError(f"{term!r} is kept, so it has no test of its own here. Name a candidate that lies near it.")
    if term not in variants.index:
        raise ValueError(f"{term!r} is not a variant among the candidates. {nearest(term, variants.index)}")
    centre = variants.loc[term]
    is_near = (variants["position"] - centre["position"]).abs() <= check_nonnegative("window", window)
    near = variants[is_near & (variants["chromosome"] == centre["chromosome"])]
    terms, markers = fit.dataset.numbers[near.index].to_numpy(), fit.dataset.markers
    (lead,), (order, own) = markers.take(fit.dataset.numbers_of([term])), markers.only(np.sort(terms))
    linkage = own.scan(partial(_squared_correlations, lead[:, 0] - lead.mean()))[np.searchsorted(order, terms)]
    heights = marginal.heights[near.index]
    return pvalue_plots.plot_locus(heights, marginal.description, near, linkage, term, marks, ax)


def heritability(fit: SelectedFit) -> pd.DataFrame:
    problem, dataset = fit.search.problem, fit.dataset
    if "kinship" not in dataset.sources:
        raise AttributeError("Only a model with a kinship has a heritability. Give it kinship='auto'.")
    fits = fit_mixed(problem, problem.base.basis)
    if not fits[0].is_exact:
        raise AttributeError("Only a normal response has a heritability. row_variance has shares on the link's scale.")
    shares, errors = np.array([(own.variances[0] / own.variances.sum(), own.reml.share_errors[0]) for own in fits]).T
    # What a kinship gives all rows alike goes to the intercept, and is no variance among them.
    relations = problem.sample.relations
    assert relations is not None
    assert relations.kinship is not None
    spread = 1 - relations.kinship.mean() / relations.kinship.diagonal().mean()
    total = 1 - shares + spread * shares
    columns = {"estimate": spread * shares / total, "se": spread * errors / total**2}
    return pd.DataFrame(columns, pd.Index(dataset.outcome_names, name="response"))


def scored_response(responses: list[Any], response: str | None) -> int:
    names = list(map(str, responses))
    if response is None and len(names) > 1:
        raise ValueError(f"A score is for one response or class. Name one of {listing(names)} in response=.")
    return 0 if response is None else names.index(check_choice("response", str(response), names))


def kinship_weights(fit: SelectedFit, response: int) -> Array:
    """Each candidate's part in the predicted effect of a kinship that was computed from them, per unit."""
    markers = fit.dataset.markers
    weights = np.zeros(markers.n_terms)
    if fit.dataset.has_own_kinship and fit.plain.mixed:
        mixed, pull, singles = fit.plain.mixed[response], np.zeros(markers.n_rows), markers.singles
        pull[mixed.observed] = mixed.pull * mixed.reml.whitener.ratios[0] / markers.usable[singles].sum()
        weights[singles] = (markers.scan(partial(_products, pull)) * markers.gains)[singles]
    return weights


def scoring_table(
    dataset: Dataset, coefficients: pd.Series, terms: list[int], background: Array | float = 0.0
) -> pd.DataFrame:
    """`coefficients` are by label, and hold those of the selected `terms`. `background` is added to all candidates'."""
    variants = dataset.variants
    if variants is None or variants["allele"].isna().all():
        raise ValueError(
            "A score needs the counted alleles. Use a PLINK file, or give genotypes() variants= with an 'allele'."
        )
    if dataset.coding != "additive":
        raise ValueError(
            f"A score counts alleles, so the genotypes must have coding='additive', not {dataset.coding!r}."
        )
    weights, selected = np.zeros(len(dataset.names)) + background, {dataset.names[term]: term for term in terms}
    if others := [name for name in selected if name not in variants.index]:
        warn(f"The score leaves out {counted(len(others), 'selected term')} without an allele: {listing(others)}.")
    if kept := dataset.kept_variants:
        warn(f"The score leaves out all kept terms, and so {listing(kept)}. Their coefficients are in params.")
    own = [name for name in selected if name not in others]
    weights[[selected[name] for name in own]] += coefficients.reindex(own).fillna(0.0).to_numpy()
    table = variants.assign(id=variants.get("id", variants.index), weight=dataset.labelled({"own": weights})["own"])
    columns = ["id", "allele", "weight", "other_allele", "frequency", "chromosome", "position"]
    is_used = table["weight"] != 0
    if len(vague := table.index[is_used & (table["id"].duplicated(keep=False) | (table["id"] == "."))]):
        warn(f"The file has no ID of its own for {listing(vague)}, so a score by ID may take another variant or none.")
    return table.loc[is_used, [name for name in columns if name in table]]


def _squared_correlations(centred: Array, block: Array) -> Array:
    squares = (centred @ centred) * len(block) * block[:, 0].var(axis=0)
    return _products(centred, block) ** 2 / np.maximum(squares, TINY)


def _products(vector: Array, block: Array) -> Array:
    return vector @ block[:, 0]
