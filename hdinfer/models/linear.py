"""MultivariateLinear: a few responses that share their covariates."""

import numpy as np

from hdinfer._messages import check_choice, suggests_options
from hdinfer._typing import Data, Seed
from hdinfer.models.cross_validation import FOR_SEVERAL_RESPONSES, fit_by_cross_validation
from hdinfer.models.selection_model import LeastSquaresModel
from hdinfer.results.cross_validated import CrossValidatedResults
from hdinfer.results.linear import LinearResults


@suggests_options
class MultivariateLinear(LeastSquaresModel):
    """Find the covariates that matter to any of a few responses.

    Args:
        endog: One or more responses, a row per sample.
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        cluster: A label per row, or names of columns that hold them: a random intercept for each.
        kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
        blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
        missing: "drop", "impute", "raise", or "available", under which each response uses the rows that it has.
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.multivariate_linear(p=500, n_active=3)
        >>> sorted(hd.MultivariateLinear(sim.endog, sim.exog).fit().selected)
        ['x1', 'x2', 'x3']
    """

    _methods = ("forward", "adaptive", "mcc", "separate_forward", "separate_correlation")
    _screeners = ("mcc", "separate_correlation")
    _criteria = ("permutation", "bonferroni", "bic", "hbic")

    def fit(
        self,
        *,
        method: str = "forward",
        criterion: str | None = None,
        size: int | None = None,
        max_size: int | None = None,
        inference: str = "refit",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> LinearResults:
        """Select terms and refit them.

        Args:
            method: "forward" adds the term that most lowers the pooled residual sum of squares. "adaptive" also finds
                an effect on one or a few of many responses. "mcc" ranks by R^2 on all responses.
                "separate_forward" and "separate_correlation" treat each response alone and merge the results.
            criterion: "permutation" (the default), "bic" or "hbic". Without one, the two correlation methods keep
                n / log n terms, and "adaptive" stops by "bonferroni", the family-wise test of `findings()`.
            size: Keep exactly this many terms, in place of the criterion.
            max_size: The longest path to consider.
            inference: "refit" ignores the selection; "selective" returns `refit()`, the model of the findings, which
                allows for it; "split" selects on one half of the rows and infers on the other.
            alpha: The level of each step's test.
            n_resamples: Permutations for a step that passes. By default up to 10 / alpha.
            rng: A seed or generator, for any splits and permutations, and for the findings.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The selection with its refit.

        Examples:
            >>> import hdinfer as hd
            >>> mice = hd.datasets.load_nutrimouse()
            >>> hd.MultivariateLinear.from_formula("lipid_* ~ gene_*", mice).fit(size=2).selected
            ['gene_CYP3A11', 'gene_BIEN']
        """
        settings = self._stepwise_settings(method, criterion, size, max_size, alpha=alpha, n_resamples=n_resamples)
        return self._fitted(LinearResults, self._problem, settings, inference, rng, progress)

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
            penalty: "group_lasso" keeps or drops a term for all responses at once; "elastic_net" adds a "ridge" to it,
                and "scad" and "mcp" are its concave forms. "lasso" is entry-wise: it penalises each response's
                coefficient alone. "sparse_group_lasso" mixes the two lassos. "mrce" is the entry-wise lasso with
                correlated errors, and estimates their `precision`. "pwl" takes that precision, and a weight for each
                entry, from a first lasso. Responses are standardised.
            l1_ratio: From 0 to 1. In the elastic net, the group lasso's share: "auto" tries 1, 0.1 and 0. In the
                sparse group lasso, the entry-wise lasso's share: "auto" is 0.5.
            folds: How many folds to draw, or a label per row. Drawn folds keep clusters whole.
            rule: "min" takes the smallest error; "1se" the largest penalty on that path within a standard error of it.
            rng: A seed or generator, for drawing the folds.
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The fit of all rows at the chosen penalty, with its held-out error.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=20, n_responses=2, n_active=2)
            >>> best = hd.MultivariateLinear(sim.endog, sim.exog).fit_cv(penalty="group_lasso", folds=3)
            >>> set(sim.active) <= set(best.selected)
            True
        """
        check_choice("penalty", penalty, FOR_SEVERAL_RESPONSES)
        if np.isnan(self._dataset.sample.endog).any():
            raise ValueError(
                'fit_cv() needs every response in every row. Build the model with missing="drop" or "impute", '
                "or give each response a GeneralizedLinear of its own."
            )
        return fit_by_cross_validation(
            self, self._dataset, self._problem, penalty, l1_ratio, folds, rule, rng, n_jobs, progress
        )
