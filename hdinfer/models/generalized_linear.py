"""GeneralizedLinear: the sparse maximum-likelihood fit of one response."""

from collections.abc import Sequence
from typing import Any, Self

from hdinfer._messages import check_choice, suggests_options
from hdinfer._typing import Data, Seed
from hdinfer.families import takes_times
from hdinfer.inputs.readers import read_arrays
from hdinfer.inputs.related import Related
from hdinfer.models.cross_validation import FOR_ONE_RESPONSE, fit_by_cross_validation
from hdinfer.models.glm_model import GlmModel
from hdinfer.results.cross_validated import CrossValidatedResults
from hdinfer.results.generalized_linear import GeneralizedLinearResults


@suggests_options
class GeneralizedLinear(GlmModel[GeneralizedLinearResults]):
    """Find the covariates of a number, a class or a censored time. Methods: "joint", "sis", "isis", "split_sis".

    Args:
        endog: The response. For Cox's model, the columns (time, event) or (start, stop, event).
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        family: "gaussian", "binomial", "poisson", "gamma" (log link), "negative_binomial" (alpha is
            estimated), or one of these as a statsmodels family with any of its links; "multinomial"; or "cox",
            which `Surv()` in a formula implies.
        offset: Added to the linear predictor. This and the next two take values or a column's name.
        exposure: Its logarithm is added to the linear predictor.
        weights: Precision weights, as statsmodels' `var_weights`; for a proportion, the number of trials.
            For sampling weights, fit with a sandwich `cov_type`.
        strata: For Cox's model, labels that each get their own baseline hazard: values, or names of columns.
        ties: For Cox's model, "efron" (the default) or "breslow".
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

    _methods = ("joint", "sis", "isis", "split_sis")
    _screeners = ("sis", "isis", "split_sis")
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
        strata: Data = None,
        ties: str | None = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        related = Related(cluster, kinship, blocks)
        side = {"offset": offset, "exposure": exposure, "weights": weights, "strata": strata}
        inputs = read_arrays(endog, exog, keep, None, exog_names, side, related, timed=takes_times(family))
        self._load(inputs, missing, family=family, ties=ties)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        candidates: Data = None,
        family: Any = "gaussian",
        offset: Data = None,
        exposure: Data = None,
        weights: Data = None,
        strata: Data = None,
        ties: str | None = None,
        subset: Data = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"Class ~ keep(age) + ."`.

        Args:
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()`, `s()`, `(1|g)`,
                `Surv()` and `strata()`.
            data: A pandas, polars or Arrow table, a dict of columns, or an AnnData.
            candidates: A wide matrix of any kind for `.` and patterns to range over. Its rows are matched to those of
                `data` by their IDs, if both have some: an index, a .fam or a column such as `id`.
            family: The kind of response, as in the constructor.
            offset: Added to the linear predictor: values, or a column's name.
            exposure: Its logarithm is added to the linear predictor.
            weights: Precision weights; for a proportion, the number of trials; or sampling weights, under a sandwich.
            strata: For Cox's model, labels that each get their own baseline hazard: values, or names of columns.
            ties: For Cox's model, "efron" (the default) or "breslow".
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
        side = {"offset": offset, "exposure": exposure, "weights": weights, "strata": strata}
        related = Related(cluster, kinship, blocks)
        return cls._from_formula(formula, data, candidates, subset, missing, side, related, family=family, ties=ties)

    def fit_cv(
        self,
        *,
        penalty: str = "elastic_net",
        l1_ratio: float | str = "auto",
        folds: Data = 10,
        rule: str = "min",
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> CrossValidatedResults:
        """Find the penalised fit that predicts best, by cross-validation. It has no p-values.

        Args:
            penalty: "elastic_net", "lasso", "ridge", "scad" or "mcp". Kept terms are not penalised. A term's columns,
                and its coefficients for all classes, are penalised as one group.
            l1_ratio: The lasso's share of the elastic net, from 0 to 1. "auto" tries 1, 0.1 and 0.
            folds: How many folds to draw, or a label per row. Drawn ones are stratified, with clusters whole.
            rule: "min" takes the smallest error; "1se" the largest penalty on that path within a standard error of it.
            rng: A seed or generator, for drawing the folds.
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The fit of all rows at the chosen penalty, with its held-out error.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> model = hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial")
            >>> "tau" in model.fit_cv(penalty="lasso", folds=3).selected
            True
        """
        check_choice("penalty", penalty, FOR_ONE_RESPONSE)
        return fit_by_cross_validation(
            self, self._dataset, self._problem, penalty, l1_ratio, folds, rule, rng, n_jobs, progress
        )
