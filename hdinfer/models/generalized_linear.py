"""GeneralizedLinear: the sparse maximum-likelihood fit of one response."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from hdinfer._messages import suggests_options
from hdinfer._typing import Array, Data
from hdinfer.design.effects import Layout, linear_layout
from hdinfer.design.inputs import read_arrays
from hdinfer.design.sample import Sample
from hdinfer.models.glm_model import GlmModel, GlmResults


class GeneralizedLinearResults(GlmResults):
    """The result of `GeneralizedLinear.fit`."""

    def _tables(self, alpha: float) -> list[tuple[pd.DataFrame, str]]:
        return [(self._coefficient_table(alpha), "tidy()")]

    def _model_notes(self) -> list[str]:
        notes = super()._model_notes()
        if self._search.settings.criterion != "hbic":
            return notes
        stricter = self.path["size"][self.path["ebic"].idxmin()]
        caution = (
            f'criterion="ebic" would select {stricter}. With constant coefficients HBIC is lenient: '
            "on pure noise it selects something about half of the time."
        )
        return [*notes, caution] if stricter < len(self.selected) else notes


@suggests_options
class GeneralizedLinear(GlmModel[GeneralizedLinearResults]):
    """Find the covariates of one continuous, binary or count response. Methods: "joint", "sis" and "isis".

    Args:
        endog: The response.
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        family: "gaussian", "binomial", "poisson", "gamma" (log link), "negative_binomial" (alpha is
            estimated), or one of these as a statsmodels family with any of its links.
        offset: Added to the linear predictor. This and the next two take values or a column's name.
        exposure: Its logarithm is added to the linear predictor.
        weights: Precision weights, as statsmodels' `var_weights`; for a proportion, the number of trials.
        missing: "drop", "impute" or "raise".
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> csf = hd.datasets.load_alzheimer_csf()
        >>> res = hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial").fit()
        >>> "tau" in res.selected
        True
    """

    _methods = ("joint", "sis", "isis")
    _screeners = ("sis", "isis")
    _criteria = ("strict", "hbic", "bic", "ebic", "aic")
    _results = GeneralizedLinearResults

    def __init__(
        self,
        endog: Data,
        exog: Data,
        *,
        keep: Data = None,
        family: Any = "gaussian",
        offset: Data = None,
        exposure: Data = None,
        weights: Data = None,
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        side = {"offset": offset, "exposure": exposure, "weights": weights}
        self._load(read_arrays(endog, exog, keep, None, exog_names, side), missing, family=family)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        family: Any = "gaussian",
        offset: Data = None,
        exposure: Data = None,
        weights: Data = None,
        subset: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"Class ~ keep(age) + ."`."""
        side = {"offset": offset, "exposure": exposure, "weights": weights}
        return cls._from_formula(formula, data, subset, missing, side, family=family)

    def _layout(self, sample: Sample, chosen: Sequence[Array]) -> Layout:
        return linear_layout(sample, chosen)
