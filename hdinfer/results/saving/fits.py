"""The fits behind selections and cross-validations, without their rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hdinfer._typing import Array, Data
from hdinfer.fitting.mixed.prediction import RandomEffects
from hdinfer.inference.findings import Hurdle
from hdinfer.inference.selective.selection import Selection
from hdinfer.inference.survival import Baseline
from hdinfer.results.penalized_fit import PenalizedFit
from hdinfer.results.saving.random_effects import StoredEffects, markers_of, random_record, stored_clusterings
from hdinfer.results.saving.savable import Contents
from hdinfer.results.selected_fit import Course, SelectedFit
from hdinfer.results.univariate.pvalues import PValues
from hdinfer.selection.lasso.validation import LinearPredictor
from hdinfer.storage.absent import needs_rows
from hdinfer.storage.coding import stored_term, term_record
from hdinfer.storage.datasets import StoredDataset, dataset_record
from hdinfer.storage.families import family_record, stored_family
from hdinfer.storage.layouts import StoredLayout, layout_record
from hdinfer.storage.refits import refit_record, stored_refit
from hdinfer.storage.values import Record

#: Attributes that are plain values already. A file has them under these names.
_FACTS = """responses means index_name is_timed are_constant pvalue_kind ratio_name has_several_responses
    has_random_effects df_resid term_tests""".split()
_OF_SEVERAL = ["qvalues", "effect_sizes", "are_neighbours_alike"]
_FITTED_ROWS = "A prediction of the fitted rows", "Pass new rows; or save with row_values=True, and read fittedvalues."


def selection_record(fit: SelectedFit, contents: Contents, *, with_bands: bool) -> Record:
    terms, selection = list(fit.terms), fit.selection
    dataset = dataset_record(fit.dataset, terms if contents.prediction else None, markers_of(fit).tolist())
    names = _FACTS + (_OF_SEVERAL if fit.has_several_responses and fit.pvalue_kind != "conditional" else [])
    has_mean = with_bands and fit.plain.n_predictors == 1 < len(fit.responses)
    has_effects = contents.prediction and fit.has_random_effects
    return {
        "facts": {name: getattr(fit, name) for name in names},
        "dataset": dataset,
        "terms": terms,
        "cautions": fit.cautions,
        "coded": [term_record(coded, with_coding=False) for coded in fit.coded],
        "refit": refit_record(fit.plain, with_bands=with_bands),
        "of_mean_response": refit_record(fit.of_mean_response, with_bands=True) if has_mean else None,
        "hurdles": {term: vars(chosen.hurdle) for term, chosen in selection.chosen.items()},
        "own_shares": dict(selection.shares),
        "baseline": fit.baseline._asdict() if fit.is_timed and contents.prediction else None,
        "random_effects": random_record(fit, with_clusters=contents.row_values) if has_effects else None,
        "course": fit.origin.course._asdict(),
        "marginal": vars(fit.origin.marginal),
        "inclusion": fit.inclusion(),
    }


class _WithBaseline:
    _baseline: Record | None

    @property
    def baseline(self) -> Baseline:
        if self._baseline is None:
            raise AttributeError("Only a censored time has survival curves, and only if it was saved for prediction.")
        return Baseline(**self._baseline)


class StoredFit(_WithBaseline, SelectedFit):
    """It has no search, no problem and no sample."""

    # In a fitted one these are properties, which would hide what is stored.
    pvalue_kind: Any = None
    ratio_name: Any = None
    has_several_responses: Any = None
    has_random_effects: Any = None
    df_resid: Any = None
    course: Any = None

    def __init__(self, record: Record) -> None:
        facts, self._random, self._baseline = record["facts"], record["random_effects"], record["baseline"]
        vars(self).update({name: facts[name] for name in _FACTS + _OF_SEVERAL if name in _FACTS or name in facts})
        self.dataset, self.terms = StoredDataset(record["dataset"]), tuple(record["terms"])
        self.dataset.clusterings = [] if self._random is None else stored_clusterings(self._random)
        self.coded, self.plain = list(map(stored_term, record["coded"])), stored_refit(record["refit"])
        hurdles = {term: Hurdle(**own) for term, own in record["hurdles"].items()}
        self.selection = Selection(self.plain, hurdles, record["own_shares"])
        self.refit, mean = self.selection.refit, record["of_mean_response"]
        self.of_mean_response = self.plain if mean is None else stored_refit(mean)
        self.course, self.marginal = Course(**record["course"]), PValues(**record["marginal"])
        self._inclusion, self.cautions = record["inclusion"], record["cautions"]

    def inclusion(self) -> pd.Series:
        return self._inclusion.copy()

    def coded_rows(self, exog: Data, side: Mapping[str, Data]) -> tuple[Array, dict[str, Array], pd.Index]:
        if exog is None:
            raise needs_rows(*_FITTED_ROWS)
        return super().coded_rows(exog, side)

    def _random_effects(self, exog: Data, cluster: Data, index: Array | None, n_rows: int) -> RandomEffects:
        return StoredEffects.of(self._random, self.dataset, exog, cluster, index, n_rows)


def penalized_record(fit: PenalizedFit, contents: Contents) -> Record:
    return {
        "dataset": dataset_record(fit.dataset, fit.terms if contents.prediction else None),
        "terms": fit.terms,
        "means": fit.means,
        "loss_name": fit.loss_name,
        "family": family_record(fit.family),
        "layout": layout_record(fit.layout),
        "predictor": fit.predictor._asdict(),
        "baseline": fit.baseline._asdict() if fit.dataset.sample.is_timed and contents.prediction else None,
    }


class StoredPenalizedFit(_WithBaseline, PenalizedFit):
    def __init__(self, record: Record) -> None:
        self.dataset, self.layout = StoredDataset(record["dataset"]), StoredLayout(record["layout"])
        self.terms, self.means, self.loss_name = record["terms"], record["means"], record["loss_name"]
        self.predictor, self._baseline = LinearPredictor(**record["predictor"]), record["baseline"]
        self._family = stored_family(record["family"])

    def _mean(self, eta: Array) -> Array:
        return eta if self._family is None else self._family.mean(self._family.margins(eta)[0])

    def _full_predictor(self, exog: Data, side: Mapping[str, Data]) -> tuple[Array, dict[str, Array], pd.Index]:
        if exog is None:
            raise needs_rows(*_FITTED_ROWS)
        return super()._full_predictor(exog, side)
