"""MultivariateLinear: a few responses that share their covariates."""

from hdinfer._messages import suggests_options
from hdinfer._typing import Seed, Summary
from hdinfer.models.least_squares_model import LeastSquaresModel
from hdinfer.models.selection_results import SelectionResults
from hdinfer.models.selection_summary import coefficient_table, summarise, term_table

_MAX_RESPONSES_SHOWN = 4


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

    _methods = ("forward", "mcc", "separate_forward", "separate_correlation")
    _screeners = ("mcc", "separate_correlation")
    _criteria = ("permutation", "bic", "hbic")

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
    ) -> "LinearResults":
        """Select terms and refit them.

        Args:
            method: "forward" adds the term that most lowers the pooled residual sum of squares. "mcc" ranks
                by R^2 on all responses. "separate_forward" and "separate_correlation" treat each response
                alone and merge the results.
            criterion: "permutation" (the default), "bic" or "hbic". Without one, the two correlation
                methods keep n / log n terms.
            size: Keep exactly this many terms, in place of the criterion.
            max_size: The longest path to consider.
            inference: "refit" uses all rows twice; "split" selects on one half and infers on the other.
            alpha: The level of each step's permutation test.
            n_resamples: Permutations for a step that passes. By default up to 10 / alpha.
            rng: A seed or generator.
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
        return LinearResults(self, self._search(settings, inference, rng, progress))


class LinearResults(SelectionResults):
    """The result of `MultivariateLinear.fit`."""

    def _summary(self, alpha: float) -> Summary:
        fit = self._fit
        if len(fit.responses) == 1:
            return summarise(fit, alpha, coefficient_table(fit, alpha), "tidy()", {}, [])
        table = term_table(fit)
        if len(fit.responses) <= _MAX_RESPONSES_SHOWN:
            table = table.join(fit.per_coefficient(fit.refit.params.value).add_prefix("coef "))
        return summarise(fit, alpha, table, "term_tests()", {}, [])
