"""Everything that the result of any selection model offers."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hdinfer._messages import check_count, check_fraction, check_optional_count, listing
from hdinfer._typing import Data, Seed, Summary
from hdinfer.inference.sets.rules import Rule
from hdinfer.inference.splitting import Splits
from hdinfer.report import selection_plots
from hdinfer.report.pvalue_plots import Marks
from hdinfer.results.debiased import debiased_table
from hdinfer.results.glm import warn_of_trouble
from hdinfer.results.regression import effects, variants
from hdinfer.results.regression.base import RegressionResults
from hdinfer.results.regression.findings import finding_terms_table, findings_table, read_rule
from hdinfer.results.saving import members
from hdinfer.results.saving.fits import StoredFit, selection_record
from hdinfer.results.saving.savable import Contents, Savable
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.results.selective_fit import of_findings, of_terms
from hdinfer.results.univariate.pvalues import finding_marks
from hdinfer.storage.values import Record


class SelectionResults(RegressionResults, Savable):
    """The result of `fit()` on any of the five selection models.

    Values are Series for one response, and terms x responses tables for several.
    """

    def __init__(self, model: Any, fit: SelectedFit) -> None:
        #: The model that was fitted.
        self.model = model
        self._fit = fit
        warn_of_trouble(self._fit)

    @property
    def selected(self) -> list[str]:
        """The names of the selected terms, without the kept ones. It may be empty."""
        return [self._fit.dataset.names[term] for term in self._fit.terms]

    @cached_property
    def scores(self) -> pd.Series:
        """Every candidate's first-pass score; NaN for one that was set aside."""
        return self._fit.dataset.labelled({"score": self._fit.search.path.scores})["score"]

    @property
    def variants(self) -> pd.DataFrame | None:
        """For genotypes, each variant's `chromosome`, `position`, counted `allele` and more; None if unknown."""
        return self._fit.dataset.variants

    @property
    def excluded(self) -> pd.Series:
        """The candidates that were set aside, each with the reason."""
        return self.model.excluded

    @cached_property
    def path(self) -> pd.DataFrame:
        """A row per model on the search path, from size 0.

        `term` and `score` belong to what entered; `pvalue` is the step's family-wise test, where it had one.
        """
        return self._fit.origin.path.copy()

    @property
    def aic(self) -> float:
        """The AIC of the selected and kept terms, on the scale of `path`."""
        return self._fit.criterion("aic")

    @property
    def bic(self) -> float:
        """The BIC of the selected and kept terms, on the scale of `path`."""
        return self._fit.criterion("bic")

    @property
    def hbic(self) -> float:
        """The high-dimensional BIC of the selected terms, on the scale of `path`."""
        return self._fit.criterion("hbic")

    @cached_property
    def inclusion(self) -> pd.Series:
        """Every candidate's posterior probability of being active; NaN for one that was set aside."""
        return self._fit.inclusion()

    @cached_property
    def heritability(self) -> pd.DataFrame:
        """The kinship's share of each response's variance, given the kept terms alone: its REML `estimate` and `se`."""
        return variants.heritability(self._fit)

    def findings(
        self, *, alpha: float = 0.05, fdr: float | None = None, prior: Data = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Credible sets of correlated terms, each of which holds at least one term with an effect.

        They use all rows and allow for the search, and do not depend on what this fit selected. A term is active
        if, given all other candidates, its coefficients or its curve are not zero for at least one response.

        Args:
            alpha: The chance that any of the findings holds no active term, and one minus the confidence level.
            fdr: Report as many findings as can be, while the expected share of false ones is at most this. `alpha`
                then sets only the confidence level.
            prior: How likely each candidate is to be active, relative to the others, from outside this data. It is a
                dict or Series by name, in which a candidate that is left out has weight 1; or a weight for each row
                of `inclusion`, in order.
            rng: A seed or generator for sampling the posterior; by default the fit's.

        Returns:
            A row per finding, indexed by its `lead` term: its `terms`, lead first; the `probability` that one of
            them is active; the lead's `pvalue` given the other leads, adjusted for all candidates; and the
            smallest correlation within the set, `min_corr`. `estimate`, `lower` and `upper` are for the lead's
            coefficient in the model of all the leads and the kept terms, and allow for the selection. They are NaN for
            a lead with several coefficients, which `refit()` has, and for one that separates the responses. Known
            variants add the lead's `chromosome`, `position` and counted `allele`. The table may be empty.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial").fit().findings().index[0]
            'tau'
        """
        return findings_table(self._fit, read_rule(self._fit.dataset, alpha, fdr, prior), rng)

    def finding_terms(
        self, *, alpha: float = 0.05, fdr: float | None = None, prior: Data = None, rng: Seed = None
    ) -> pd.DataFrame:
        """The members of the sets that `findings()` gives with the same options.

        Args:
            alpha: The chance that any of the findings holds no active term.
            fdr: In place of that, the expected share of such findings.
            prior: A weight for each candidate, by name or position.
            rng: A seed or generator for sampling the posterior; by default the fit's.

        Returns:
            A row per member, indexed by `term`: its finding's `lead`; its own `inclusion`, under the `prior`; and its
            `correlation` with the lead, which has no sign if either has several columns. Known variants add their
            `chromosome`, `position` and counted `allele`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog.assign(twin=-sim.exog["x1"])).fit()
            >>> res.finding_terms().loc[["x1", "twin"], "correlation"].prod().round(3).item()
            -1.0
        """
        return finding_terms_table(self._fit, read_rule(self._fit.dataset, alpha, fdr, prior), rng)

    def refit(self, terms: str | Iterable[str] | None = None) -> Self:
        """The model of the findings' leads and the kept terms, on all rows, allowing for the selection.

        A lead's estimates are shrunk by what selection adds to them, its intervals and bands are stretched towards
        zero, and its p-value is its finding's. Kept terms get their ordinary inference. With several responses,
        `tidy()` has a `qvalue` that tells which of them each term acts on.

        Args:
            terms: Names of candidates, in place of the leads of `findings()`. One that fails the family-wise test
                keeps its ordinary estimate, with an interval that holds for all candidates at once.

        Returns:
            Results of the same class, whose `selected` are those terms. `path` and `scores` are still the search's.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> firm = hd.MultivariateLinear(sim.endog, sim.exog).fit().refit()
            >>> firm.conf_int().loc["x1"].round(1).tolist()
            [2.2, 2.9]
        """
        return type(self)(self.model, of_findings(self._fit) if terms is None else of_terms(self._fit, _several(terms)))

    def debiased(
        self, terms: str | Iterable[str] | None = None, *, response: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimates, intervals and p-values of single terms, from all rows, that allow for the search.

        Each term is refitted beside the terms that explain the response and those that predict the term itself. A term
        with close correlates therefore gets a wide interval; `findings()` tests such terms as a set.

        Args:
            terms: Names of candidates, selected or not, or of kept terms; by default the selected ones.
            response: With several responses, whose effect to estimate; by default they are tested together.
            alpha: One minus the confidence level.

        Returns:
            A row per term: `estimate`, `se`, `lower`, `upper`, the `pvalue` for a term named in advance, and
            `pvalue_fwer`, which is adjusted for all candidates and so holds for a selected one; with `response`, for
            all responses too. A term with several columns or responses has only the p-values of its joint test.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> (res.debiased(["x1", "x50"])["pvalue_fwer"] < 0.05).to_dict()
            {'x1': True, 'x50': False}
        """
        names = self.selected if terms is None else _several(terms)
        return debiased_table(self._fit, names, response, check_fraction("alpha", alpha))

    def multisplit(
        self,
        n_splits: int = 50,
        *,
        size: int | None = None,
        neighbours: bool = True,
        fdr: bool = False,
        n_jobs: int | None = 1,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """P-values for every candidate that stay valid after selection.

        Each split screens on half of the rows, with this fit's method, and tests on the other half.

        Args:
            n_splits: The number of random splits.
            size: Terms to screen in each; by default h / log h, for h rows per column in a half,
                and no more than a binary response's events support. In a model without splines, terms of several
                columns end a default screen early, once those are as many as a half can test.
            neighbours: Test each term given the candidates that predict it too. False is the published method, under
                which the correlates of a true term are found as well.
            fdr: Add `qvalue`, the smallest false discovery rate at which the candidate is found.
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            rng: A seed or generator.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            A row per candidate, with the family-wise `pvalue` and the `frequency` of being screened.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.multisplit(10).query("pvalue < 0.05").index.tolist()
            ['x1', 'x2']
        """
        if not isinstance(neighbours, bool | np.bool_):
            raise ValueError(f"neighbours must be True or False; got {neighbours!r}.")
        splits = Splits(self._fit.findings.problem, self._fit.search.settings, check_optional_count("size", size))
        table = splits.pvalues(check_count("n_splits", n_splits), neighbours, fdr, rng, n_jobs, progress)
        return self._fit.dataset.labelled(table)

    def stability(
        self,
        n_subsamples: int = 100,
        *,
        size: int | None = None,
        n_jobs: int | None = 1,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """How often each candidate is selected on complementary halves of the rows.

        Args:
            n_subsamples: The number of halves; an odd number is rounded up to make pairs.
            size: Terms to select in each; by default as in `multisplit`, but at most sqrt(p / 2).
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            rng: A seed or generator.
            progress: Whether to show a bar.

        Returns:
            A row per candidate, with its `frequency` and `expected_false`: a bound on the expected number
            of noise terms at or above that frequency, which is finite above one half.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.stability(20, size=2).query("expected_false < 1").index.tolist()
            ['x1', 'x2']
        """
        splits = Splits.for_stability(
            self._fit.origin.search.problem, self._fit.search.settings, check_optional_count("size", size)
        )
        table = splits.frequencies(check_count("n_subsamples", n_subsamples, minimum=2), rng, n_jobs, progress)
        return self._fit.dataset.labelled(table)

    def plot_effects(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        response: str | None = None,
        kind: str = "auto",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the effects: a forest plot for one response, and a heat map of terms by responses for several.

        It never shows what ignores the selection: for a default fit it draws the effects of `refit()`.

        Args:
            terms: Whose effects; by default those of the findings, and without any, of the kept terms.
            response: With several responses or classes, which to show; by default all.
            kind: "forest" has estimates and intervals, as odds or hazard ratios where the family has them; or curves
                with their bands, if any term is one. "heatmap" has each term's effect in standard deviations of each
                response, without a sign for a curve or a factor. "profile" follows each coefficient along the
                responses. "auto" takes it for names such as day_0, day_7 and day_14, whose numbers rise by more than
                one: in even steps, or with neighbours that are more alike than most pairs.
            alpha: One minus the confidence level, and the `qvalue` below which a pair gets a dot.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        fit = (self.refit() if self._fit.pvalue_kind == "conditional" else self)._fit
        return effects.plot_effects(fit, terms, response, kind, alpha, ax)

    def plot_findings(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot every candidate's `inclusion`, with the terms of each finding marked.

        Args:
            alpha: The level of the findings.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return selection_plots.plot_findings(self._fit.inclusion(), self.findings(alpha=alpha), ax)

    def scoring_weights(self, *, response: str | None = None) -> pd.DataFrame:
        """The weight of each allele in a polygenic score, which is the linear predictor less its kept terms.

        Write it with `to_csv(path, sep="\\t", index=False)`, for `plink2 --score path header cols=+scoresums`.
        Under `kinship="auto"` it holds the kinship's effect too, so every variant has a weight.

        Args:
            response: Which of several responses to score.

        Returns:
            A row per variant with a weight: its `id`, the counted `allele`, the `weight` of each copy, and what else is
            known of it.
        """
        fit = self._fit
        if fit.problem.basis.width > 1:
            raise ValueError("A score needs one weight for each variant, and this model has curves.")
        place = variants.scored_response(fit.responses, response)
        params = pd.Series(fit.refit.params.value[:, place], fit.labels)
        return variants.scoring_table(fit.dataset, params, list(fit.terms), variants.kinship_weights(fit, place))

    def marginal_tests(self) -> pd.DataFrame:
        """Test each candidate alone, given the kept terms, on all rows and whatever this fit selected.

        A small p-value marks association, which every correlate of a true effect shares; `findings()` tells them apart.

        Returns:
            A row per candidate: its unadjusted `pvalue`; `minus_log10_pvalue`, which stays finite where that
            underflows; and which `test` it is. A candidate that adds nothing to the kept terms has NaN.
        """
        return self._fit.origin.marginal.table()

    def plot_manhattan(self, *, alpha: float = 0.05, findings: bool = True, ax: Any = None) -> Any:
        """Plot the p-values of `marginal_tests()` along the genome, or in the order of the data.

        Args:
            alpha: The level of Bonferroni's line, and of the findings.
            findings: Whether to mark the findings, which takes further passes over the data the first time.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        marks = finding_marks(self.findings(alpha=alpha)) if findings else Marks()
        return self._fit.origin.marginal.plot_manhattan(self, marks, alpha, ax)

    def plot_locus(
        self, term: str, *, window: float = 250_000, alpha: float = 0.05, findings: bool = True, ax: Any = None
    ) -> Any:
        """Plot the p-values of `marginal_tests()` around a variant, coloured by their linkage with it.

        Args:
            term: The variant's name.
            window: How far to go on either side, in the units of its position.
            alpha: The level of the findings.
            findings: Whether to ring the findings' members, which takes further passes over the data the first time.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        marks = finding_marks(self.findings(alpha=alpha)) if findings else Marks()
        return variants.plot_locus(self._fit, term, window, marks, ax)

    def plot_qq(self, *, ax: Any = None) -> Any:
        """Plot the p-values of `marginal_tests()` against those of pure noise, with their inflation factor.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return self._fit.origin.marginal.plot_qq(ax)

    def plot_path(self, *, ax: Any = None) -> Any:
        """Plot the criterion, or the score of each step, against the model size.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return selection_plots.plot_path(*self._fit.origin.course, ax)

    def plot_stability(self, table: pd.DataFrame | None = None, *, top: int = 20, ax: Any = None) -> Any:
        """Plot how often the terms are selected on halves of the rows.

        Args:
            table: A table from `stability()`, which is computed if not given.
            top: The most terms to show.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return selection_plots.plot_stability(self.stability() if table is None else table, check_count("top", top), ax)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A one-screen report: the findings, unless the data has over 10^8 values, and then the refit.

        Args:
            alpha: The level of the findings, and one minus the confidence level of the intervals.

        Returns:
            A statsmodels `Summary`, with `as_text()`, `as_html()`, `as_latex()` and `as_csv()`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=100, n_responses=1, n_active=2)
            >>> res = hd.MultivariateLinear(sim.endog, sim.exog).fit()
            >>> res.summary().as_text().split()[:2]
            ['MultivariateLinear', 'results']
        """
        return self._summary(alpha)

    def __repr__(self) -> str:
        fit, name = self._fit, type(self).__name__
        if not fit.has_candidates:
            return f"<{name}: {listing(coded.name for coded in fit.coded) or 'no terms'}>"
        if fit.pvalue_kind == "selective":
            return f"<{name}: selective, {listing(self.selected) or 'no finding'}>"
        return f"<{name}: selected {listing(self.selected) or 'nothing'}>"

    def _calls(self) -> dict[str, list[dict[str, Any]]]:
        """Findings are also kept under any other level that has been asked for."""
        usual = members.CALLS["findings"]
        known = [Rule(**options) for options in usual]
        rules = usual + [{"alpha": own.alpha, "fdr": own.fdr} for own in self._fit.findings.asked if own not in known]
        return members.CALLS | members.SELECTION_CALLS | {"findings": rules, "finding_terms": rules}

    def _parts(self, contents: Contents) -> Record:
        parts = selection_record(self._fit, contents, with_bands=hasattr(self, "conf_band"))
        firm = self.refit()
        return parts | {"of_findings": None if firm._fit is self._fit else firm._record(contents)}

    def _restore(self, parts: Record) -> None:
        self._fit = StoredFit(parts)

    @abstractmethod
    def _summary(self, alpha: float) -> Summary: ...


def _several(terms: str | Iterable[str]) -> Iterable[str]:
    if isinstance(terms, pd.DataFrame):
        raise ValueError("terms takes names. For those of a table such as findings(), pass its index.")
    return [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
