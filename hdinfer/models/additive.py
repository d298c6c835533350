"""MultivariateAdditive: smooth effects that vary across many responses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from hdinfer._messages import check_count, suggests_options
from hdinfer._typing import Array, Data, Seed
from hdinfer.design.effects import Layout, additive_layout
from hdinfer.design.inputs import read_arrays
from hdinfer.design.sample import Sample
from hdinfer.design.splines import natural_blocks
from hdinfer.inference.least_squares import LeastSquares
from hdinfer.inference.resampling import repeat
from hdinfer.inference.smoothness import additive_dfs
from hdinfer.models.curves import CurveResults
from hdinfer.models.least_squares_model import LeastSquaresModel
from hdinfer.models.random_effects import VarianceResults
from hdinfer.report.summary import format_pvalue
from hdinfer.selection.path import Settings

#: At up to a few hundred rows, three columns find as much as more do.
_SCREENING_DF = 3


@suggests_options
class MultivariateAdditive(LeastSquaresModel):
    """Find the covariates with smooth, possibly nonlinear, effects on many responses.

    Args:
        endog: One or more responses, a row per sample.
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        const: As `keep`, for columns that enter linearly.
        df: Spline columns per term. "auto" screens with 3, and lets the refit choose a number for each term.
        missing: "drop", "impute" or "raise".
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.additive(n=150, p=200, n_responses=30)
        >>> sorted(hd.MultivariateAdditive(sim.endog, sim.exog).fit().selected[:4])
        ['x1', 'x2', 'x3', 'x4']
    """

    _methods = ("snr", "power", "forward", "marginal")
    _screeners = ("marginal",)
    _criteria = ("permutation", "elbow", "bic", "hbic")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        *,
        keep: Data = None,
        const: Data = None,
        df: int | str = "auto",
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        self._load(read_arrays(endog, exog, keep, const, exog_names, {}), missing, df=df)

    @classmethod
    def from_formula(
        cls, formula: str, data: Data, *, df: int | str = "auto", subset: Data = None, missing: str = "drop"
    ) -> Self:
        """Build the model from a formula such as `"lipid_* ~ const(genotype) + gene_*"`."""
        return cls._from_formula(formula, data, subset, missing, {}, df=df)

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
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> "AdditiveResults":
        """Select terms and fit their curves.

        The other options are those of `MultivariateRandomEffects.fit`.

        Args:
            method: Null-beamforming by "snr" (the default) or "power"; group "forward" regression, which is
                the default for one response; or "marginal" screening, which keeps n / log n columns' worth.
        """
        is_single = len(self.endog_names) == 1
        if method is None:
            method = "forward" if is_single else "snr"
        if is_single and method in ("snr", "power"):
            raise ValueError(f"method={method!r} compares several responses. For one, use method='forward'.")
        settings = self._stepwise_settings(
            method, criterion, size, max_size, alpha=alpha, n_resamples=n_resamples, threshold=threshold, c0=c0
        )
        return AdditiveResults(self, self._search(settings, inference, rng, progress))

    def _configure(self, df: int | str = "auto") -> None:
        if not self._design.sample.intercept:
            raise ValueError("Additive curves are centred, so the model needs its intercept. Remove '- 1'.")
        self._chooses_df = df == "auto"
        self._width = _SCREENING_DF if self._chooses_df else check_count("df (unless 'auto')", df)
        self._transform = partial(natural_blocks, df=self._width)
        super()._configure()

    def _layout(self, sample: Sample, chosen: Sequence[Array]) -> Layout:
        return additive_layout(sample, chosen, self._width)

    def _refit(
        self, sample: Sample, chosen: Sequence[Array], settings: Settings, *, for_tests: bool = False
    ) -> LeastSquares:
        if for_tests or not self._chooses_df:
            return super()._refit(sample, chosen, settings)
        layout = additive_layout(sample, chosen, additive_dfs(sample, chosen, self._width))
        return LeastSquares(layout, sample.endog, tested_df=self._width)


class AdditiveResults(CurveResults, VarianceResults):
    """The result of `MultivariateAdditive.fit`. Curves are centred over the rows of the refit."""

    _has_curves = True

    def linearity_tests(self) -> pd.DataFrame:
        """Test each term that has a spline for being a straight line in every response."""
        effects = self._refit.layout.effects
        return self._tests((term for term, effect in enumerate(effects) if effect.curve is not None), shape_only=True)

    def bootstrap_recovery(
        self, n_resamples: int = 100, *, n_jobs: int | None = 1, rng: Seed = 0, progress: bool | str = "auto"
    ) -> pd.DataFrame:
        """If the fitted model were true, how well would this search recover it?

        Each resample adds normal noise, with the residuals' covariance, to the fitted values and repeats
        the search on the same covariates.

        Returns:
            A row per resample: the `size` selected, and its `sensitivity` and `specificity` for this fit's terms.
        """
        task = partial(self._search_resample, self._design.sample.subset(self._rows))
        found = repeat(task, check_count("n_resamples", n_resamples), rng, n_jobs, progress, "Bootstrapping")
        sizes = np.array([len(terms) for terms in found])
        hits = np.array([len(set(terms) & set(self._terms)) for terms in found])
        n_inactive = self._design.sample.candidates.n_usable - len(self._terms)
        table = {"size": sizes, "sensitivity": hits / (len(self._terms) or np.nan)}
        return pd.DataFrame(table | {"specificity": 1 - (sizes - hits) / (n_inactive or np.nan)}).rename_axis(
            "resample"
        )

    def _search_resample(self, sample: Sample, rng: np.random.Generator) -> tuple[int, ...]:
        assert isinstance(self._refit, LeastSquares)
        resample = replace(sample, endog=self._refit.simulate(rng))
        return self.model._select(resample, self._search.settings, rng).selected

    def _tables(self, alpha: float) -> list[tuple[pd.DataFrame, str]]:
        table = self._term_table()
        table["P(linear)"] = self.linearity_tests()["pvalue"].reindex(table.index).map(format_pvalue)
        if len(self._design.response_names) > 1:
            table["variance"] = self.variance_components["estimate"]
            table["P(same)"] = self.variance_components["pvalue"].map(format_pvalue)
        return [(table, "term_tests()")]

    def _model_facts(self) -> dict[str, Any]:
        sizes = sorted({effect.curve.df - 1 for effect in self._refit.layout.effects if effect.curve is not None})
        return {"Spline columns": " to ".join(map(str, dict.fromkeys(sizes[:1] + sizes[-1:])))} if sizes else {}

    def _model_notes(self) -> list[str]:
        several = len(self._design.response_names) > 1 and self._coded
        return ["Variance is that of a term's curve across the responses; P(same) tests it for zero."] * bool(several)
