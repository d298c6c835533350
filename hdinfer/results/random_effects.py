"""What `MultivariateRandomEffects.fit` returns."""

from functools import cached_property
from typing import Any

import pandas as pd

from hdinfer._messages import check_fraction
from hdinfer._typing import Summary
from hdinfer.inference.network import coefficient_correlations
from hdinfer.report import selection_plots
from hdinfer.report.summary import format_pvalue
from hdinfer.results.beamformer import (
    components_of,
    covariance_table,
    params_table,
    plot_scree,
    power_table,
    variance_table,
)
from hdinfer.results.selection import SelectionResults
from hdinfer.results.selection_summary import summarise, term_table


class RandomEffectsResults(SelectionResults):
    """The result of `MultivariateRandomEffects.fit`."""

    _kind = "random_effects"

    @cached_property
    def variance_components(self) -> pd.DataFrame:
        """Per term, the variance of its effect across responses: `estimate`, `se`, and a `pvalue` for zero.

        This compares responses with each other, so they should be in the same units.
        """
        return variance_table(self._fit, of_curves=False)

    @cached_property
    def fe_params(self) -> pd.Series:
        """The fixed effects: each coefficient's mean over the responses."""
        return self._fit.per_coefficient(self._fit.refit.params.value).mean(axis=1).rename("fe_params")

    @cached_property
    def bse_fe(self) -> pd.Series:
        """Standard errors of `fe_params`, taking the responses as a sample of possible ones."""
        fit = self._fit
        widening = [fit.selection.corrections.get(term, (1.0, 1.0))[1] for term in fit.refit.layout.owners]
        return pd.Series(widening * components_of(fit).fixed_effects_se, index=fit.labels, name="bse_fe")

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        """Each response's predicted departure from the fixed effects, shrunk by how noisy it is."""
        return self._fit.per_coefficient(components_of(self._fit).predicted_effects)

    @cached_property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects: that of the coefficients, less their sampling covariance."""
        return pd.DataFrame(components_of(self._fit).covariance, self._fit.labels, self._fit.labels)

    @cached_property
    def row_covariance(self) -> pd.DataFrame:
        """The shrunk covariance between rows, across the standardised responses, that the beamformer inverted.

        It covers the rows that the search used. Related rows are whitened first, so it shows what their clusters or
        kinship leave.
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
        """
        return params_table(self._fit)

    @cached_property
    def power_matrix(self) -> pd.DataFrame:
        """The joint power of the selected terms: their block of (X'C^-1 X)^-1, which nulls the other columns.

        It estimates the covariance of their coefficients across the standardised responses, plus the noise that the
        filters let through.
        """
        return power_table(self._fit)

    def plot_scree(self, step: int = 1, *, ax: Any = None) -> Any:
        """Plot the candidates' scores at one step from the best down, with the elbow and its rule's threshold at `c0`.

        Args:
            step: From 1 to the length of `path`. The terms of the earlier steps are nulled.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return plot_scree(self._fit, step, ax)

    def network(self, alpha: float = 0.01) -> pd.DataFrame:
        """The pairs of selected terms whose coefficients correlate across responses.

        Args:
            alpha: The family-wise level; 1 gives every pair.

        Returns:
            A row per edge: `source`, `target`, `correlation`, Fisher's `z`, and a `pvalue` below `alpha`
            after Bonferroni's correction. The p-values treat the responses as independent.
        """
        coefficients = self._selected_coefficients
        first, second, correlation, z, pvalue = coefficient_correlations(coefficients.to_numpy())
        ends = {"source": coefficients.index[first], "target": coefficients.index[second]}
        edges = pd.DataFrame(ends | {"correlation": correlation, "z": z, "pvalue": pvalue})
        return edges[pvalue <= (1 if alpha == 1 else check_fraction("alpha", alpha))].reset_index(drop=True)

    def plot_network(self, alpha: float = 0.01, *, ax: Any = None) -> Any:
        """Draw `network()` with the terms on a circle.

        Args:
            alpha: The family-wise level of the edges.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return selection_plots.plot_network(self._selected_coefficients.index.tolist(), self.network(alpha), ax)

    @property
    def _selected_coefficients(self) -> pd.DataFrame:
        fit = self._fit
        return fit.per_coefficient(fit.refit.params.value)[fit.refit.layout.owners >= len(fit.dataset.kept)]

    def _summary(self, alpha: float) -> Summary:
        fit, components = self._fit, variance_table(self._fit, of_curves=False)
        labels = [coded.labels[0] if len(coded.labels) == 1 else None for coded in fit.coded]
        means = fit.per_coefficient(fit.refit.params.value).mean(axis=1)
        columns = {"mean effect": means.reindex(labels).to_numpy(), "variance": components["estimate"]}
        columns |= {"std err": components["se"], "P(same effect)": components["pvalue"].map(format_pvalue)}
        table = pd.DataFrame(columns).join(term_table(fit)["P(no effect)"])
        notes = ["Mean and variance are those of a term's coefficient across the responses."] if fit.coded else []
        return summarise(fit, alpha, table, "variance_components and term_tests()", {}, notes)
