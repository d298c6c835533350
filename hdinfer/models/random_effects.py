"""MultivariateRandomEffects: covariates whose effects vary across many responses."""

from hdinfer._messages import suggests_options
from hdinfer._typing import Seed
from hdinfer.models.selection_model import LeastSquaresModel
from hdinfer.results.random_effects import RandomEffectsResults


@suggests_options
class MultivariateRandomEffects(LeastSquaresModel):
    """Find the covariates whose effects vary across many responses, by null-beamforming.

    An effect that is the same on every standardised response is invisible to the default search.

    Args:
        endog: Two or more responses, a row per sample.
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        cluster: A label per row, or names of columns that hold them: a random intercept for each.
        kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
        blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
        missing: "drop", "impute", "raise", or "available", under which each response uses the rows that it has.
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.random_effects(signal=1.0)
        >>> res = hd.MultivariateRandomEffects.from_formula("y* ~ x*", sim.data).fit()
        >>> set(res.selected) == set(sim.active)
        True
    """

    _methods = ("snr", "power", "adaptive")
    _screeners = ()
    _criteria = ("permutation", "bonferroni", "elbow", "bic", "hbic")
    _by_wilks = True

    def fit(
        self,
        *,
        method: str = "snr",
        criterion: str | None = None,
        size: int | None = None,
        max_size: int | None = None,
        inference: str = "refit",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        threshold: float = 0.0,
        c0: float = 5.0,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> RandomEffectsResults:
        """Select terms and refit them.

        Args:
            method: Score candidates by signal-to-noise ratio, "snr", or by "power". "adaptive" also finds an effect on
                one or a few of many responses, and one that all of them share.
            criterion: "permutation" (the default), the paper's "elbow" rule, or "bic" or "hbic", which charge
                each term a critical value of Wilks' test. Without one, "adaptive" stops by "bonferroni", the
                family-wise test of `findings()`.
            size: Keep exactly this many terms, in place of the criterion.
            max_size: The longest path to consider.
            inference: "refit" ignores the selection; "selective" returns `refit()`, the model of the findings, which
                allows for it; "split" selects on one half of the rows and infers on the other.
            alpha: The level of each step's test.
            n_resamples: Permutations for a step that passes. By default up to 10 / alpha.
            threshold: The paper's h, relative to the mean variance: small covariances are set to zero.
            c0: How many standard deviations the elbow rule asks of the best score.
            rng: A seed or generator, for any splits and permutations, and for the findings.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The selection with its refit.

        Examples:
            >>> import hdinfer as hd
            >>> mice = hd.datasets.load_nutrimouse()
            >>> hd.MultivariateRandomEffects.from_formula("lipid_* ~ gene_*", mice).fit(size=2).selected
            ['gene_THIOL', 'gene_CAR1']
        """
        settings = self._stepwise_settings(
            method, criterion, size, max_size, alpha=alpha, n_resamples=n_resamples, threshold=threshold, c0=c0
        )
        return self._fitted(RandomEffectsResults, self._problem, settings, inference, rng, progress)

    def _configure(self) -> None:
        if len(self.endog_names) < 2:
            raise ValueError(
                f"Random effects vary across responses, but {self.endog_names[0]!r} is the only one. "
                "For one response use GeneralizedLinear or MultivariateLinear."
            )
        super()._configure()
