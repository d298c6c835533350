"""Predictions with their uncertainty."""

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction
from hdinfer._typing import Array
from hdinfer.design.sample import total_offset
from hdinfer.fitting.mixed.prediction import RandomEffects
from hdinfer.fitting.refit import Refit


def by_response(values: Array, index: pd.Index, responses: list[str]) -> pd.Series | pd.DataFrame:
    if len(responses) == 1:
        return pd.Series(values[:, 0], index=index.copy(), name=responses[0], copy=True)
    return pd.DataFrame(values, index=index.copy(), columns=pd.Index(responses, name="response"), copy=True)


class PredictionResults:
    """What `get_prediction` returns."""

    def __init__(
        self,
        refit: Refit,
        functions: Array,
        side: dict[str, Array],
        rows: pd.Index,
        responses: list[str],
        random: RandomEffects | None,
    ) -> None:
        self._refit, self._rows, self._responses = refit, rows, responses
        self._functions, self._estimate, self._random = functions, refit.predictor(functions), random
        self._predictor = self._estimate.value + total_offset(side, len(rows))[:, None]
        self._index = side.get("index")
        if random is not None:
            self._predictor += random.effects()

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """The expected responses."""
        return by_response(self._refit.mean(self._predictor), self._rows, self._responses)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with their standard errors and intervals.

        Args:
            alpha: One minus the confidence level.

        Returns:
            A row per new row and response: `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. With normal errors
            of one variance there are also `obs_ci_lower` and `obs_ci_upper`.
        """
        refit, predictor = self._refit, self._predictor
        critical = self._estimate.critical_values(check_fraction("alpha", alpha))
        se = self._estimate.se
        if self._random is not None:
            se = np.sqrt(self._random.errors(self._functions) ** 2 + refit.covariance.added_variances(self._functions))
        ends = refit.mean(predictor - critical * se), refit.mean(predictor + critical * se)
        columns = {
            "mean": refit.mean(predictor),
            "mean_se": se * np.abs(refit.mean_slope(predictor)),
            "mean_ci_lower": np.minimum(*ends),
            "mean_ci_upper": np.maximum(*ends),
        }
        if (noise := refit.noise) is not None:
            variance = noise.variance(self._index, with_random_effects=self._random is not None)
            margin = critical * np.sqrt(se**2 + variance)
            columns |= {"obs_ci_lower": predictor - margin, "obs_ci_upper": predictor + margin}
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        frame.index = self._rows.repeat(len(self._responses))
        if len(self._responses) == 1:
            return frame
        return frame.set_index(pd.Index(self._responses * len(self._rows), name="response"), append=True)
