"""The fit that cross-validation chose, with its names."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing, warn
from hdinfer._typing import Array, Data
from hdinfer.design.effects import Layout
from hdinfer.design.sample import total_offset
from hdinfer.inference.survival import Baseline
from hdinfer.inputs.dataset import Dataset
from hdinfer.results.prediction import by_response
from hdinfer.results.survival import survival_table
from hdinfer.selection.lasso.validation import ChosenFit, Validation


class PenalizedFit:
    """`layout` holds the intercept and the kept terms."""

    def __init__(self, dataset: Dataset, layout: Layout, validation: Validation, cautions: list[str]) -> None:
        self.dataset, self.layout, self.validation, self.family = dataset, layout, validation, validation.family
        self.responses, self.means = self.family.labels(list(dataset.response_names))
        #: What the summary should warn of.
        self.cautions = cautions
        self.chosen = ChosenFit(validation, layout, dataset.sample)
        self.terms, self.predictor, self.loss_name = self.chosen.terms, self.chosen.predictor, self.family.loss_name

    def params(self) -> pd.Series | pd.DataFrame:
        layout, dataset = self.layout, self.dataset
        fixed = np.array(layout.labels([(coded.name, coded.labels) for coded in dataset.kept]), dtype=object)
        labels = [*fixed[layout.used], *(label for term in self.terms for label in dataset.coded(term).labels)]
        return by_response(self.chosen.params(), pd.Index(labels, name="term", dtype=str), self.responses)

    def predict(self, exog: Data, side: Mapping[str, Data]) -> pd.Series | pd.DataFrame:
        eta, _, labels = self._full_predictor(exog, side)
        return by_response(self._mean(eta), labels, self.means)

    @cached_property
    def baseline(self) -> Baseline:
        return Baseline.of(self.family, self._full_predictor(None, {})[0][:, 0])

    def survival(self, exog: Data, times: Data, side: Mapping[str, Data]) -> pd.DataFrame:
        baseline = self.baseline
        if exog is not None:
            side = {**side, "strata": self.dataset.new_strata(exog, side["strata"])}
        eta, vectors, labels = self._full_predictor(exog, side)
        return survival_table(baseline, eta[:, 0], vectors, labels, times)

    def _mean(self, eta: Array) -> Array:
        return self.family.mean(self.family.margins(eta)[0])

    def _full_predictor(self, exog: Data, side: Mapping[str, Data]) -> tuple[Array, dict[str, Array], pd.Index]:
        """Of new rows or the fitted ones, offset included; with their per-row options and their labels."""
        if exog is not None:
            predictor, vectors, labels = self._new_predictor(exog, side)
        elif any(value is not None for value in side.values()):
            options = " and ".join(f"{name}=" for name in side)
            raise ValueError(f"{options} describe new rows, so pass those rows too.")
        else:
            predictor, vectors, labels = self.chosen.fitted, self.dataset.sample.side, self.dataset.row_labels
        return predictor + total_offset(vectors, len(labels))[:, None], vectors, labels

    def _new_predictor(self, exog: Data, side: Mapping[str, Data]) -> tuple[Array, dict[str, Array], pd.Index]:
        new, n_kept = self.dataset.new_rows(exog, self.terms, side), len(self.dataset.kept)
        functions, unknown = self.layout.rows(len(new.row_labels), new.terms[:n_kept], None)
        if unknown.any():
            functions[unknown] = np.nan
            warn(
                f"{counted(int(unknown.sum()), 'prediction')} set to NaN: the fitted rows say nothing of that "
                f"combination of {listing(coded.name for coded in self.dataset.kept)}."
            )
        return self.predictor(functions, new.terms[n_kept:]), new.side, new.row_labels
