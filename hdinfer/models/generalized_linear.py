"""GeneralizedLinear: the sparse maximum-likelihood fit of one response."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import pandas as pd
from statsmodels.iolib.summary import Summary

from hdinfer._messages import suggests_options
from hdinfer._typing import Array, Data
from hdinfer.design.effects import Layout, linear_layout
from hdinfer.design.inputs import read_arrays
from hdinfer.design.related_inputs import Related
from hdinfer.design.sample import Sample
from hdinfer.models.glm_fit import glm_of, glm_summary, penalized_coefficients, search_history
from hdinfer.models.glm_model import GlmModel
from hdinfer.models.selection_results import SelectionResults
from hdinfer.models.selection_summary import coefficient_table


class GeneralizedLinearResults(SelectionResults):
    """The result of `GeneralizedLinear.fit`."""

    @property
    def family(self) -> Any:
        """The statsmodels family of the refit, with the estimated alpha of a negative binomial."""
        return glm_of(self._fit).family.spec

    @property
    def deviance(self) -> float:
        """The deviance of the refit."""
        return glm_of(self._fit).deviance

    @property
    def pearson_chi2(self) -> float:
        """Pearson's statistic of the refit."""
        return glm_of(self._fit).pearson_chi2

    @cached_property
    def history(self) -> pd.DataFrame:
        """The joint search's `objective`, a deviance with a small ridge, at each `size` and `iteration`."""
        return search_history(self._fit)

    @cached_property
    def penalized_params(self) -> pd.Series:
        """After `fit_regularized`, the shrunken coefficients. `params` holds the unpenalised refit."""
        return penalized_coefficients(self._fit)

    def _summary(self, alpha: float) -> Summary:
        fit, path, notes = self._fit, self._fit.path, []
        if fit.search.settings.criterion == "hbic" and (size := path["size"][path["ebic"].idxmin()]) < len(fit.terms):
            notes.append(
                f'criterion="ebic" would select {size}. With constant coefficients HBIC is lenient: '
                "on pure noise it selects something about half of the time."
            )
        return glm_summary(fit, alpha, coefficient_table(fit, alpha), "tidy()", {}, notes)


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
        cluster: A label per row, or names of columns that hold them: a random intercept for each.
        kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
        blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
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
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        side = {"offset": offset, "exposure": exposure, "weights": weights}
        related = Related(cluster, kinship, blocks)
        self._load(read_arrays(endog, exog, keep, None, exog_names, side, related), missing, family=family)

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
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"Class ~ keep(age) + ."`.

        Args:
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()` and `(1|g)`.
            data: A pandas, polars or Arrow table, or a dict of columns.
            family: The kind of response, as in the constructor.
            offset: Added to the linear predictor: values, or a column's name.
            exposure: Its logarithm is added to the linear predictor.
            weights: Precision weights; for a proportion, the number of trials.
            subset: A mask over the rows, or the labels of the rows to use.
            cluster: A label per row, or names of columns that hold them: a random intercept for each.
            kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
            blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
            missing: "drop", "impute" or "raise".

        Returns:
            The model, ready to fit.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> hd.GeneralizedLinear.from_formula("Class ~ keep(age) + .", csf, family="binomial")
            <GeneralizedLinear: 333 rows, 129 candidates>
        """
        side = {"offset": offset, "exposure": exposure, "weights": weights}
        return cls._from_formula(formula, data, subset, missing, side, Related(cluster, kinship, blocks), family=family)

    def _layout(self, sample: Sample, chosen: Sequence[Array], df: int | None = None) -> Layout:
        return linear_layout(sample, chosen)
