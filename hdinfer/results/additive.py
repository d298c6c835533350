"""What `MultivariateAdditive.fit` returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from hdinfer._messages import check_count
from hdinfer._typing import Data, Seed, Summary
from hdinfer.families.gaussian import Gaussian
from hdinfer.inference import recovery
from hdinfer.report.summary import format_pvalue
from hdinfer.results.beamformer import covariance_table, params_table, plot_scree, power_table, variance_table
from hdinfer.results.curves import Curves
from hdinfer.results.glm import glm_summary, statistic_name
from hdinfer.results.selection import SelectionResults
from hdinfer.results.selection_summary import summarise, term_table


class AdditiveResults(SelectionResults):
    """The result of `MultivariateAdditive.fit`. Curves are centred over the rows of the refit.

    Under a family they are on the scale of its link.
    """

    _kind = "additive"

    @cached_property
    def family(self) -> Any:
        """The statsmodels family of the refit, with any estimated alpha."""
        family = self._fit.refit.family
        return Gaussian.spec_type() if family is None else family.public_spec

    @cached_property
    def variance_components(self) -> pd.DataFrame:
        """Per term, the variance of its effect across responses: `estimate`, `se`, and a `pvalue` for zero.

        This compares responses with each other, so they should be in the same units.
        """
        return variance_table(self._fit, of_curves=True)

    @cached_property
    def edf(self) -> pd.Series:
        """Each term's effective degrees of freedom per response: 1 for a line, and more as it bends."""
        return Curves(self._fit).edf()

    @cached_property
    def row_covariance(self) -> pd.DataFrame:
        """The shrunk covariance between rows, across the standardised responses, that the beamformer inverted.

        It covers the rows that the search used. Related rows are whitened first, so it shows what their clusters or
        kinship leave. A "forward", "marginal" or "mis" search has none, and raises `AttributeError`.
        """
        return covariance_table(self._fit)

    @cached_property
    def shrinkage(self) -> float:
        """The weight, from 0 to 1, that `row_covariance` puts on a multiple of the identity."""
        return float(self._fit.origin.search.row_covariance().shrinkage)

    @cached_property
    def beamformer_params(self) -> pd.DataFrame:
        """The beamformer's own estimates of `params`: (X'C^-1 X)^-1 X'C^-1 Y, where C is `row_covariance`.

        They come from the rows that the search used, and never allow for the selection. Unless the responses far
        outnumber the rows, they are pulled well towards their mean over the responses: report `params`.
        They need an integer `df` and a search by beamforming, or raise `AttributeError`.
        """
        return params_table(self._fit)

    @cached_property
    def power_matrix(self) -> pd.DataFrame:
        """The joint power of the selected terms: their block of (X'C^-1 X)^-1, which nulls the other columns.

        It estimates the covariance of their coefficients across the standardised responses, plus the noise that the
        filters let through. It has the conditions of `beamformer_params`.
        """
        return power_table(self._fit)

    def plot_scree(self, step: int = 1, *, ax: Any = None) -> Any:
        """Plot the candidates' scores at one step from the best down, with the elbow and its rule's threshold at `c0`.

        Args:
            step: From 1 to the length of `path`. The terms of the earlier steps are nulled. Under "snr+forward" every
                step shows the signal-to-noise ratio.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        self._require_least_squares("plot_scree()", "Use plot_path(), or scores.")
        return plot_scree(self._fit, step, ax)

    def conf_band(
        self,
        term: str,
        at: Data = None,
        *,
        response: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        assume_smooth: bool = False,
    ) -> pd.DataFrame:
        """A term's curve with a confidence band.

        Args:
            term: A selected or kept term. For a factor whose effect varies, one of its columns.
            at: Where to evaluate the curve; by default an even grid over the observed range.
            response: With several responses, whose curve; by default the mean of their curves.
            alpha: One minus the confidence level.
            simultaneous: Whether the band holds for the whole curve at once, or point by point.
            assume_smooth: With `df="auto"`, trust that the curve is as smooth as it was fitted, as mgcv does. The
                band is narrower, but often misses a narrow bump or a gentle bend.

        Returns:
            `estimate`, `se`, `lower` and `upper`, indexed by the grid. With `df="auto"` the default band also allows
            for a rougher curve, so it is wider than `se` implies and need not be symmetric.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.additive(n=150, p=20, n_responses=5)
            >>> res = hd.MultivariateAdditive(sim.endog, sim.exog, keep="x1", df=3).fit()
            >>> res.conf_band("x1", at=[0.5]).round(1).iloc[0].to_dict()
            {'estimate': -0.3, 'se': 0.2, 'lower': -0.8, 'upper': 0.2}
        """
        return Curves(self._fit).band(term, at, response, alpha, simultaneous, assume_smooth)

    def plot_curves(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        response: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw curves with their bands. That of `assume_smooth=True` is dark, inside the default one.

        Args:
            terms: Whose curves; by default the first twelve.
            response: With several responses, whose curves; by default each one's is a labelled line behind their mean.
            alpha: One minus the confidence level.
            simultaneous: Whether each band holds for the whole curve at once, or point by point.
            ax: One set of matplotlib axes for all curves, or one for each; by default new ones.

        Returns:
            The figure.
        """
        return Curves(self._fit).plot(terms, response, alpha, simultaneous, ax)

    def linearity_tests(self) -> pd.DataFrame:
        """Test each term that has a spline for being a straight line in every response.

        Returns:
            A row per term, with the `statistic`, its `df` and the `pvalue`.
        """
        effects = self._fit.refit.layout.effects
        return self._fit.tests((term for term, effect in enumerate(effects) if effect.curve), shape_only=True)

    def bootstrap_recovery(
        self, n_resamples: int = 100, *, n_jobs: int | None = 1, rng: Seed = 0, progress: bool | str = "auto"
    ) -> pd.DataFrame:
        """If the fitted model were true, how well would this search recover it?

        Each resample adds normal noise, with the residuals' covariance, to the fitted values and repeats
        the search on the same covariates.

        Args:
            n_resamples: The number of simulated data sets.
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            rng: A seed or generator.
            progress: Whether to show a bar.

        Returns:
            A row per resample: the `size` selected, and its `sensitivity` and `specificity` for this fit's terms.
        """
        self._require_least_squares("bootstrap_recovery()", "Use stability(), or findings().")
        fit, count = self._fit.origin, check_count("n_resamples", n_resamples)
        table = recovery.bootstrap_recovery(fit.search, fit.refit, fit.rows, count, rng, n_jobs, progress)
        return pd.DataFrame(table).rename_axis("resample")

    def _require_least_squares(self, member: str, way_round: str) -> None:
        if self._fit.problem.family is not None:
            raise ValueError(f"{member} is for least squares, without a family, weights or an offset. {way_round}")

    def _summary(self, alpha: float) -> Summary:
        fit, notes = self._fit, []
        table = term_table(fit, "F" if fit.problem.family is None else statistic_name(fit))
        if fit.refit.smooth is not None:
            table.insert(0, "edf", self.edf.map("{:.1f}".format))
        table["P(linear)"] = self.linearity_tests()["pvalue"].reindex(table.index).map(format_pvalue)
        if len(fit.responses) > 1 and fit.coded:
            components = variance_table(fit, of_curves=True)
            table["variance"], table["P(same)"] = components["estimate"], components["pvalue"].map(format_pvalue)
            notes.append("Variance is that of a term's curve across the responses; P(same) tests it for zero.")
        facts = {}
        if sizes := [effect.curve.df - 1 for effect in fit.refit.layout.effects if effect.curve is not None]:
            facts["Spline columns"] = f"{min(sizes)} to {max(sizes)}" if min(sizes) < max(sizes) else str(sizes[0])
        return (summarise if fit.problem.family is None else glm_summary)(
            fit, alpha, table, "term_tests()", facts, notes
        )
