"""MultivariateAdditive: smooth effects that vary across many responses."""

from collections.abc import Sequence
from typing import Any, Self

from hdinfer._messages import check_choice, check_count, listing, suggests_options
from hdinfer._typing import Data, Seed
from hdinfer.design.term_bases import AdditiveBasis
from hdinfer.families import choose_family, is_least_squares, is_of_numbers
from hdinfer.inputs.readers import read_arrays
from hdinfer.inputs.related import Related
from hdinfer.models.glm_model import with_variance
from hdinfer.models.selection_model import LeastSquaresModel, sized_settings
from hdinfer.results.additive import AdditiveResults
from hdinfer.selection.path import Settings

#: At up to a few hundred rows, three columns find as much as more do.
_SCREENING_DF = 3
_FOR_ONE = "family=, weights=, offset= and exposure="
_LIKELIHOOD_METHODS, _LIKELIHOOD_CRITERIA = ("joint", "marginal"), ("strict", "hbic", "bic", "ebic", "aic")


@suggests_options
class MultivariateAdditive(LeastSquaresModel):
    """Find the covariates with smooth, possibly nonlinear, effects on one response or many.

    Args:
        endog: One or more responses, a row per sample.
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        const: As `keep`, for columns that enter linearly.
        df: Spline columns per term. "auto" screens with 3, and refits each term with a penalty of its own.
        family: For one response, "gaussian", "binomial", "poisson", "gamma" (log link), "negative_binomial" (alpha is
            estimated), or one of these as a statsmodels family with any of its links.
        offset: Added to one response's linear predictor. This and the next two take values or a column's name.
        exposure: Its logarithm is added to the linear predictor.
        weights: Precision weights, as statsmodels' `var_weights`; for a proportion, the number of trials.
            For sampling weights, fit with a sandwich `cov_type`.
        cluster: A label per row, or names of columns that hold them: a random intercept for each.
        kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
        blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
        missing: "drop", "impute", "raise", or "available", under which each response uses the rows that it has.
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.additive(n=150, p=200, n_responses=30)
        >>> sorted(hd.MultivariateAdditive(sim.endog, sim.exog).fit().selected[:4])
        ['x1', 'x2', 'x3', 'x4']
    """

    _methods = ("snr+forward", "snr", "power", "forward", "adaptive", "marginal", "mis")
    _screeners = ("marginal", "mis")
    _criteria = ("permutation", "bonferroni", "elbow", "bic", "hbic")
    _by_wilks = True

    def __init__(
        self,
        endog: Data,
        exog: Data,
        *,
        keep: Data = None,
        const: Data = None,
        df: int | str = "auto",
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
        related = Related(cluster, kinship, blocks)
        side = {"offset": offset, "exposure": exposure, "weights": weights}
        self._load(read_arrays(endog, exog, keep, const, exog_names, side, related), missing, df=df, family=family)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        candidates: Data = None,
        df: int | str = "auto",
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
        """Build the model from a formula such as `"lipid_* ~ const(genotype) + gene_*"`.

        Args:
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()`, `s()` and `(1|g)`.
            data: A pandas, polars or Arrow table, a dict of columns, or an AnnData.
            candidates: A wide matrix of any kind for `.` and patterns to range over. Its rows are matched to those of
                `data` by their IDs, if both have some: an index, a .fam or a column such as `id`.
            df: Spline columns per term, as in the constructor.
            family: The kind of response, if there is one, as in the constructor.
            offset: Added to the linear predictor: values, or a column's name.
            exposure: Its logarithm is added to the linear predictor.
            weights: Precision weights; for a proportion, the number of trials; or sampling weights, under a sandwich.
            subset: A mask over the rows, or the labels of the rows to use.
            cluster: A label per row, or names of columns that hold them: a random intercept for each.
            kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
            blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
            missing: "drop", "impute", "raise", or "available", under which each response uses the rows that it has.

        Returns:
            The model, ready to fit.

        Examples:
            >>> import hdinfer as hd
            >>> mice = hd.datasets.load_nutrimouse()
            >>> hd.MultivariateAdditive.from_formula("lipid_* ~ const(genotype) + gene_*", mice)
            <MultivariateAdditive: 40 rows, 120 candidates>
        """
        related = Related(cluster, kinship, blocks)
        side = {"offset": offset, "exposure": exposure, "weights": weights}
        return cls._from_formula(formula, data, candidates, subset, missing, side, related, df=df, family=family)

    def fit(
        self,
        *,
        method: str | None = None,
        criterion: str | None = None,
        size: int | None = None,
        max_size: int | None = None,
        inference: str = "refit",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        threshold: float = 0.0,
        c0: float = 3.5,
        scale: str | None = None,
        cov_type: str = "nonrobust",
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> AdditiveResults:
        """Select terms and fit their curves.

        Args:
            method: Null-beamforming by "snr" or "power"; group "forward" regression; "snr+forward", which goes on
                by regression where the test, BIC or HBIC stops beamforming; "marginal" screening, which keeps
                n / log n columns' worth; or "mis", which screens each response alone and keeps the union, ranked by
                the number of responses that chose each term. The default is "forward" for one response. For several
                it is "snr+forward" with `df="auto"` and one of those three, and otherwise "snr". "adaptive" also finds
                a curve in one or a few of many responses. With a family, weights or an offset, the methods are "joint"
                screening (the default) and "marginal".
            criterion: "permutation" (the default), the paper's "elbow" rule, "bic" or "hbic". The two screens have
                none by default, and "mis" takes only the last two. Without one, "adaptive" stops by "bonferroni", the
                family-wise test of `findings()`. With a family, weights or an offset, the criteria are those of
                `GeneralizedLinear`, and "strict" is the default.
            size: Keep exactly this many terms, in place of the criterion.
            max_size: The longest path to consider.
            inference: "refit" ignores the selection; "selective" returns `refit()`, the model of the findings, which
                allows for it; "split" selects on one half of the rows and infers on the other.
            alpha: The level of each step's test.
            n_resamples: Permutations for a step that passes. By default up to 10 / alpha.
            threshold: The paper's h, relative to the mean variance: small covariances are set to zero.
            c0: How many standard deviations the elbow rule asks of the best score.
            scale: With a family, "X2" estimates the dispersion from Pearson's statistic (quasi-likelihood).
            cov_type: With a family or weights, "nonrobust" or a sandwich covariance, as in `GeneralizedLinear.fit`.
            rng: A seed or generator, for any splits and permutations, and for the findings.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The selection with its refit.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.additive(n=150, p=50, n_responses=30)
            >>> sorted(hd.MultivariateAdditive(sim.endog, sim.exog).fit(size=4).selected)
            ['x1', 'x2', 'x3', 'x4']
        """
        if self._family is not None:
            if (alpha, n_resamples, threshold, c0) != (0.05, None, 0.0, 3.5):
                raise ValueError(
                    f"alpha=, n_resamples=, threshold= and c0= tune searches that do not run under {_FOR_ONE}. "
                    "Choose a criterion= or a size=, and give a level to findings()."
                )
            settings = self._likelihood_settings(method or "joint", criterion, size, max_size)
            problem = with_variance(self._problem, settings.method, scale, cov_type)
            return self._fitted(AdditiveResults, problem, settings, inference, rng, progress)
        if scale is not None or cov_type != "nonrobust":
            raise ValueError(
                f"scale= and cov_type= need one of {_FOR_ONE}. For a sandwich around least squares of one response, "
                "give the model weights that are all 1; for related rows, cluster=."
            )
        is_single = len(self.endog_names) == 1
        if method is None and is_single:
            method = "forward"
        elif method is None:
            can_go_on = size is None and criterion != "elbow"
            method = "snr+forward" if self._basis.is_penalized and can_go_on else "snr"
        if is_single and method in ("snr+forward", "snr", "power"):
            raise ValueError(f"method={method!r} compares several responses. For one, use method='forward'.")
        if method == "mis" and criterion in ("permutation", "elbow"):
            raise ValueError(
                f"method='mis' ranks terms by votes, which criterion={criterion!r} cannot judge. "
                "Leave it out for the union of the responses' terms, or use size=, 'bic' or 'hbic'."
            )
        settings = self._stepwise_settings(
            method, criterion, size, max_size, alpha=alpha, n_resamples=n_resamples, threshold=threshold, c0=c0
        )
        return self._fitted(AdditiveResults, self._problem, settings, inference, rng, progress)

    def _likelihood_settings(
        self, method: str, criterion: str | None, size: int | None, max_size: int | None
    ) -> Settings:
        for option, value, own, others in (
            ("method", method, _LIKELIHOOD_METHODS, self._methods),
            ("criterion", criterion or "strict", _LIKELIHOOD_CRITERIA, self._criteria),
        ):
            if value in others and value not in own:
                raise ValueError(f"{option}={value!r} does not go with {_FOR_ONE}. Choose from {listing(own)}.")
            check_choice(option, value, own)
        return sized_settings(method, criterion or ("strict" if method == "joint" else None), size, max_size)

    def _configure(self, df: int | str = "auto", family: Any = "gaussian") -> None:
        if not self._dataset.sample.intercept:
            raise ValueError("Additive curves are centred, so the model needs its intercept. Remove '- 1'.")
        width = _SCREENING_DF if df == "auto" else check_count("df (unless 'auto')", df)
        self._basis = AdditiveBasis(width, is_penalized=df == "auto")
        sample, responses = self._dataset.sample, self._dataset.responses
        if not is_of_numbers(family):
            raise ValueError(
                "The additive model has no family for classes or censored times. Use GeneralizedLinear, with "
                "candidates such as cr(x, df=3, constraints='center'), and s(z) for a curve that is kept."
            )
        super()._configure()
        if sample.side or not is_least_squares(family, sample):
            if len(responses.names) > 1:
                raise ValueError(f"{_FOR_ONE} are for one response; got {listing(responses.names)}. Fit each alone.")
            self._family = choose_family(family, sample, responses)
