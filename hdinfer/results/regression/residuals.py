"""Pearson's and deviance residuals, and what their plot shows."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer._linalg import TINY
from hdinfer._messages import nearest
from hdinfer._typing import Array
from hdinfer.report import residual_plots
from hdinfer.results.selected_fit import SelectedFit


def pearson_residuals(fit: SelectedFit) -> pd.Series | pd.DataFrame:
    refit = fit.refit
    if refit.family is None:
        return fit.by_row(refit.residuals / np.sqrt(np.maximum(refit.scale, TINY)))
    return fit.by_row(refit.family.pearson_residuals(refit.residuals, _means(fit)))


def deviance_residuals(fit: SelectedFit) -> pd.Series | pd.DataFrame:
    refit = fit.refit
    if refit.family is None:
        return fit.by_row(refit.residuals)
    return fit.by_row(refit.family.deviance_residuals(refit.residuals, _means(fit)))


def plot_residuals(fit: SelectedFit, response: str | None, ax: Any) -> Any:
    refit, means, names = fit.refit, _means(fit), list(map(str, fit.residual_names))
    if refit.family is None:
        residuals, labels = refit.residuals, ("fitted value", "residual")
    else:
        residuals, labels = refit.family.plotted_residuals(refit.residuals, means)
    if response is not None:
        if str(response) not in names:
            raise ValueError(f"Unknown response {response!r}. {nearest(response, names)}")
        place = names.index(str(response))
        means, residuals, names = means[:, [place]], residuals[:, [place]], [names[place]]
    elif len(names) > 1 and refit.family is None:
        # Responses can share a plot only without their units.
        spread = np.sqrt(np.maximum(refit.scale, TINY))
        means, residuals = (means - np.nanmean(means, axis=0)) / spread, residuals / spread
        labels = ("centred fitted value, in residual standard deviations", "standardised residual")
    title = names[0] if len(names) == 1 else f"all {len(names)} {'responses' if refit.family is None else 'classes'}"
    shown = ~np.isnan(residuals + means)
    return residual_plots.plot_residuals(
        means[shown], residuals[shown], labels, f"Residuals of {title}", fit.sample.is_timed, ax
    )


def _means(fit: SelectedFit) -> Array:
    return fit.prediction(None, {}).predicted_mean.to_numpy().reshape(fit.refit.residuals.shape)
