"""The labelled results of a censored time, for the two generalized models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_choice, counted, warn
from hdinfer._typing import Array, Data
from hdinfer.design.sample import total_offset
from hdinfer.fitting.glm import Glm
from hdinfer.inference import survival
from hdinfer.inference.survival import Baseline
from hdinfer.report import survival_plots
from hdinfer.results.selected_fit import SelectedFit


def survival_table(
    baseline: Baseline, eta: Array, side: Mapping[str, Array], labels: pd.Index, times: Data
) -> pd.DataFrame:
    """The survival of some rows, from their full predictor and their per-row options."""
    strata = side.get("strata", np.zeros(len(labels)))
    asked = np.unique(np.concatenate(baseline.times)) if times is None else np.ravel(times)
    if asked.dtype.kind not in "fiu" or not (asked >= 0).all():
        raise ValueError("times must hold numbers of at least 0, in the units of the response.")
    if count := int(np.sum(~np.isin(strata, baseline.strata) & ~np.isnan(strata))):
        warn(f"{counted(count, 'curve')} set to NaN: the refit has no rows in their stratum.")
    curves = baseline.survival(eta, strata, asked.astype(float))
    return pd.DataFrame(curves, index=labels.copy(), columns=pd.Index(asked, name="time"))


class Survival:
    """Raises AttributeError for a fit of any other response."""

    def __init__(self, fit: SelectedFit) -> None:
        if not fit.is_timed:
            raise AttributeError("Only a fit of a censored time, Surv(time, event), has hazards and survival curves.")
        assert fit.refit.family is not None
        self._fit, self._glm, self._family, self._layout = fit, fit.refit, fit.refit.family, fit.refit.layout

    def hazard_ratios(self, alpha: float) -> pd.DataFrame:
        fit, layout = self._fit, self._layout
        logs = {"hazard_ratio": self._glm.params.value} | fit.limits(alpha)
        with np.errstate(over="ignore"):
            table = pd.DataFrame({name: np.exp(values[:, 0]) for name, values in logs.items()}, index=fit.labels)
        constant = [term for term, effect in enumerate(layout.effects) if effect.varying is None]
        table = table.assign(pvalue=fit.selection.pvalues()[:, 0], pvalue_kind=fit.pvalue_kind)
        return table[np.isin(layout.owners, constant)]

    def concordance(self) -> float:
        return survival.concordance(self._fit.sample.risk_sets, self._fit.fitted_predictor(), self._family.weights)

    def proportionality_tests(self, transform: str) -> pd.DataFrame:
        # A score test needs a fit whose own score is zero.
        glm = self._glm.regression
        assert isinstance(glm, Glm)
        tests = survival.proportionality_tests(glm, check_choice("transform", transform, survival.TIME_SCALES))
        names = pd.Index([*(coded.name for coded in self._fit.coded), "GLOBAL"], name="term", dtype=str)
        return pd.DataFrame(tests.columns(), index=names)

    def curves(self, exog: Data, times: Data, side: Mapping[str, Data]) -> pd.DataFrame:
        if exog is not None:
            side = {**side, "strata": self._fit.dataset.new_strata(exog, side["strata"])}
        functions, values, labels = self._fit.coded_rows(exog, side)
        eta = functions @ self._glm.coefficients[:, 0] + total_offset(values, len(functions))
        return survival_table(self._fit.baseline, eta, values, labels, times)

    def plot(self, exog: Data, side: Mapping[str, Data], ax: Any) -> Any:
        baseline = self._fit.baseline
        curves = self.curves(exog, np.unique(np.concatenate([[0.0], *baseline.times, baseline.ends])), side)
        return survival_plots.plot_survival(curves, self._fit.responses[0], ax)
