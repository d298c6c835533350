"""VariableRanking: order all covariates for follow-up."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from hdinfer._messages import (
    check_choice,
    check_count,
    check_fraction,
    check_optional_count,
    counted,
    listing,
    nearest,
    suggests_options,
)
from hdinfer._progress import progress_bar
from hdinfer._typing import Array, Data, Seed, Summary
from hdinfer.design.inputs import read_arrays
from hdinfer.design.related_inputs import Related
from hdinfer.design.relations import Relations
from hdinfer.design.rows import Rows
from hdinfer.design.sample import Sample
from hdinfer.design.whitening import BlockWhitener
from hdinfer.families import choose_family, takes_times
from hdinfer.inference.findings.linearised import linearise_least_squares
from hdinfer.inference.glm import GlmOptions
from hdinfer.inference.marginal import MarginalTests, family_tests, mixed_tests
from hdinfer.inference.mixed.fit import MixedFit, fit_family
from hdinfer.inference.mixed.relatedness import score_form
from hdinfer.inference.mixed.stand_in import StandIn, StandIns
from hdinfer.inference.ranks import family_wise_pvalues, ranks_of
from hdinfer.inference.resampling import repeat
from hdinfer.models.base import Model
from hdinfer.models.pvalues import PValues
from hdinfer.models.related import relatedness_notes, shares_note, variance_shares
from hdinfer.report import ranking_plots
from hdinfer.report.pvalue_plots import Marks
from hdinfer.report.summary import Section, build_summary
from hdinfer.selection.path import best_first
from hdinfer.selection.ranking.factors import principal_components
from hdinfer.selection.ranking.search import Ranking, RankingSettings, rank_candidates

_FAMILIES = ("gaussian", "binomial", "poisson", "multinomial", "cox")
#: The candidates among which the summary looks for clear effects.
_LEADERS = 40
_SCORES = {
    "facar": "largest drop in scaled deviance within a neighbourhood",
    "marginal": "drop in scaled deviance",
    "mmle": "size of the standardised marginal coefficient",
    "holp": "size of the standardised HOLP coefficient",
    "kendall": "size of Kendall's tau-b",
    "generalized": "generalised correlation",
}


@suggests_options
class VariableRanking(Model):
    """Order all candidates by their evidence of mattering to one response.

    Args:
        endog: The response. For Cox's model, the columns (time, event) or (start, stop, event).
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns to adjust for: their values, or names of columns of `exog`.
        family: "gaussian", "binomial" or "poisson", by name or as a statsmodels family; "multinomial"; or "cox",
            which `Surv()` in a formula implies.
        strata: For Cox's model, labels that each get their own baseline hazard: values, or names of columns.
        ties: For Cox's model, "efron" (the default) or "breslow".
        cluster: A label per row, or names of columns that hold them: a random intercept for each.
        kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
        blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
        missing: "drop", "impute" or "raise".
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.ranking(design="two_factors")
        >>> hd.VariableRanking(sim.endog, sim.exog).fit().n_factors
        2
    """

    def __init__(
        self,
        endog: Data,
        exog: Data,
        *,
        keep: Data = None,
        family: Any = "gaussian",
        strata: Data = None,
        ties: str | None = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        related = Related(cluster, kinship, blocks)
        inputs = read_arrays(
            endog, exog, keep, None, exog_names, {"strata": strata}, related, timed=takes_times(family, _FAMILIES)
        )
        self._load(inputs, missing, family=family, ties=ties)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        candidates: Data = None,
        family: Any = "gaussian",
        strata: Data = None,
        ties: str | None = None,
        subset: Data = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"fat ~ x_*"`.

        Args:
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()`, `(1|g)`, `Surv()` and
                `strata()`.
            data: A pandas, polars or Arrow table, a dict of columns, or an AnnData.
            candidates: A wide matrix of any kind for `.` and patterns to range over. Its rows are matched to those of
                `data` by label if both have labels.
            family: The kind of response, as in the constructor.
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
            >>> hd.VariableRanking.from_formula("fat ~ x_*", hd.datasets.load_tecator())
            <VariableRanking: 215 rows, 100 candidates>
        """
        return cls._from_formula(
            formula,
            data,
            candidates,
            subset,
            missing,
            {"strata": strata},
            Related(cluster, kinship, blocks),
            family=family,
            ties=ties,
        )

    def fit(
        self,
        *,
        method: str = "facar",
        n_factors: int | str = "auto",
        delta: float | str = "auto",
        max_neighbourhood: int = 2,
        max_degree: int = 10,
        window: int | None = None,
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> "RankingResults":
        """Score every candidate. The options from `n_factors` to `window` apply to "facar".

        Args:
            method: "facar", "marginal" likelihood, marginal estimate ("mmle"), "holp", "kendall", or
                "generalized" correlation.
            n_factors: Principal components to remove; "auto" uses the ratio of successive eigenvalues.
            delta: The correlation above which two columns are neighbours; "auto" is 0.35, or the largest
                correlation expected by chance if that is more.
            max_neighbourhood: The most columns fitted together: 1, 2 or 3.
            max_degree: The most neighbours per column; the strongest are kept.
            window: Look for neighbours only this many columns to either side.
            rng: The default seed of the results' `pvalues` and `rank_intervals`. The scores need none.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The scores and their order.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.ranking(n=100, p=200, n_active=2)
            >>> res = hd.VariableRanking(sim.endog, sim.exog).fit()
            >>> res.top(2)
            ['x2', 'x1']
        """
        if check_count("max_neighbourhood", max_neighbourhood) > 3:
            raise ValueError(f"max_neighbourhood must be 1, 2 or 3; got {max_neighbourhood}.")
        settings = RankingSettings(
            method=check_choice("method", method, _SCORES),
            n_factors=None if n_factors == "auto" else check_count("n_factors (unless 'auto')", n_factors, minimum=0),
            delta=None if delta == "auto" else check_fraction("delta (unless 'auto')", delta),
            max_neighbourhood=max_neighbourhood,
            max_degree=check_count("max_degree", max_degree),
            window=check_optional_count("window", window),
        )
        with progress_bar(progress, "Ranking", "passes") as tick:
            return RankingResults(self, settings, self._rank(self._design.sample, settings, tick), rng)

    @cached_property
    def family(self) -> Any:
        """The statsmodels family; or the `ties` of Cox's model, or the `levels` of a multinomial one."""
        return self._family.public_spec

    def _configure(self, family: Any = "gaussian", ties: str | None = None) -> None:
        self._family = choose_family(family, self._design.sample, self._design.responses, ties, _FAMILIES)
        if not self._design.sample.candidates.n_usable:
            raise ValueError("There is no candidate to rank: all are kept, constant or missing.")

    def _rank(self, sample: Sample, settings: RankingSettings, tick: Callable[[], object] | None = None) -> Ranking:
        if sample.relations is not None:
            if settings.method in ("kendall", "generalized"):
                raise ValueError(
                    f"method={settings.method!r} cannot allow for related rows. Use 'marginal' or 'facar'."
                )
            base, stand_in = sample.kept_basis(), self._stand_in(sample)
            return rank_candidates(
                stand_in.candidates.prepared(tick=tick), stand_in.family(), stand_in.basis(base), settings
            )
        candidates = sample.candidates.prepared(tick=tick, cache=False)
        return rank_candidates(candidates, self._family.on(sample), sample.kept_basis(), settings)

    def _stand_in(self, sample: Sample) -> StandIn:
        maker = StandIns(sample, partial(self._mixed_fits, sample), BlockWhitener(()), 1)
        return maker.at(sample.kept_basis(), without_blocks=True)

    def _marginal_tests(self, base: Array, tick: Callable[[], object] | None) -> MarginalTests:
        """`base` is that of a ranking: with related rows, it is whitened."""
        sample = self._design.sample
        if sample.relations is not None:
            stand_in = self._stand_in(sample)
            return mixed_tests(linearise_least_squares(stand_in.candidates, base, stand_in.responses))
        candidates, ones = sample.candidates.prepared(tick=tick, cache=False), np.ones((self.nobs, 1))
        return family_tests(candidates, self._family.on(sample), sample.estimable(base), ones, GlmOptions())

    def _mixed_fits(self, sample: Sample, relations: Relations, basis: Array) -> list[MixedFit]:
        return [fit_family(relations, basis, self._family.on(sample), quasi=False)]

    def _bootstrap_ranks(self, settings: RankingSettings, rng: np.random.Generator) -> Array:
        """Draws again until the rows say something of the response, or the ranks would only be the columns' order."""
        sample = self._design.sample
        while True:
            rows = sample.rows.bootstrap(rng)
            has_contrast = sample.endog[rows, 1].any() if sample.is_timed else np.ptp(sample.endog[rows]) > 0
            if has_contrast:
                return ranks_of(self._rank(sample.subset(rows), settings).scores)


class RankingResults:
    """The result of `VariableRanking.fit`."""

    def __init__(self, model: VariableRanking, settings: RankingSettings, ranking: Ranking, rng: Seed) -> None:
        #: The model that was fitted.
        self.model = model
        self._design, self._settings, self._ranking, self._rng = model._design, settings, ranking, rng

    @cached_property
    def scores(self) -> pd.Series:
        """Every candidate's score, in the order of the data; NaN for one that was set aside."""
        return self._design.labelled({"score": self._ranking.scores})["score"]

    @property
    def ranking(self) -> list[str]:
        """The names of the scored candidates, best first."""
        return [self._design.names[term] for term in self._order]

    @property
    def n_factors(self) -> int:
        """The number of principal components that were removed."""
        return self._ranking.n_factors

    @property
    def delta(self) -> float | None:
        """The correlation above which columns were linked, if a graph was built."""
        return self._ranking.delta

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self.model.nobs

    @property
    def variants(self) -> pd.DataFrame | None:
        """For genotypes, each variant's `chromosome`, `position`, counted `allele` and more; None if unknown."""
        return self._design.variants

    @property
    def excluded(self) -> pd.Series:
        """The candidates that were set aside, each with the reason."""
        return self.model.excluded

    @cached_property
    def row_variance(self) -> pd.DataFrame:
        """The share of variance, given the kept terms, that each source of related rows and the residual has."""
        sample = self._design.sample
        fits = (
            []
            if sample.relations is None
            else self.model._mixed_fits(sample, sample.relations, sample.with_baselines(sample.kept_basis()))
        )
        return variance_shares(self._design, fits)

    def top(self, k: int = 10) -> list[str]:
        """The names of the best candidates.

        Args:
            k: How many.

        Returns:
            Their names, best first.
        """
        return [self._design.names[term] for term in self._order[: check_count("k", k, minimum=0)]]

    def neighbours(self, name: str) -> list[str]:
        """The candidates linked to one of them once the factors are removed.

        Args:
            name: A candidate.

        Returns:
            Their names, strongest first.
        """
        names, singles, graph = (self._design.names, self._design.sample.candidates.singles, self._ranking.graph)
        if str(name) not in names:
            raise ValueError(f"Unknown candidate {name!r}. {nearest(name, names)}")
        _, edges = graph.edges_from(np.flatnonzero(singles == names.index(str(name))))
        return [names[term] for term in singles[graph.neighbours[edges]]]

    def pvalues(self, n_resamples: int = 999, *, rng: Seed = None, progress: bool | str = "auto") -> pd.Series:
        """Permutation p-values, adjusted for looking at all candidates.

        The null is that the response is unrelated to all candidates, given the kept terms and the removed
        factors. A small p-value marks association, which a correlate of a true effect shares. Outside least
        squares, and for "mmle", the test uses the method's least-squares form on the residuals.

        Args:
            n_resamples: The number of permutations.
            rng: A seed or generator; by default that of the fit.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            A p-value per candidate.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.ranking(n=100, p=200, n_active=2)
            >>> res = hd.VariableRanking(sim.endog, sim.exog).fit()
            >>> res.pvalues(99).nsmallest(2).to_dict()
            {'x1': 0.01, 'x2': 0.01}
        """
        generator, rows = np.random.default_rng(self._rng if rng is None else rng), Rows(self.nobs)
        with progress_bar(progress, "Permuting", "batches") as tick:
            pvalues = family_wise_pvalues(self._ranking, rows, check_count("n_resamples", n_resamples), generator, tick)
        return self._design.labelled({"pvalue": pvalues})["pvalue"]

    def rank_intervals(
        self,
        n_resamples: int = 200,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = 1,
        rng: Seed = None,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Where each candidate's rank would fall in a repeat of the study (Hall and Miller 2009).

        Args:
            n_resamples: The number of bootstrap samples.
            alpha: One minus the confidence level.
            n_jobs: Worker processes, as in joblib. The answer does not depend on it.
            rng: A seed or generator; by default that of the fit.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            A row per scored candidate, best first: its `rank`, and the bootstrap's `lower` and `upper` ranks.
        """
        tail = check_fraction("alpha", alpha) / 2
        self._design.sample.rows.check_divisible("The bootstrap", "Use pvalues(), or findings() of GeneralizedLinear.")
        task = partial(self.model._bootstrap_ranks, replace(self._settings, n_factors=self.n_factors))
        seed = self._rng if rng is None else rng
        ranks = np.array(repeat(task, check_count("n_resamples", n_resamples), seed, n_jobs, progress, "Bootstrapping"))
        table = {"rank": ranks_of(self._ranking.scores), "lower": np.quantile(ranks, tail, axis=0, method="lower")}
        table["upper"] = np.quantile(ranks, 1 - tail, axis=0, method="higher")
        return self._design.labelled(table).loc[self.ranking]

    def summary(self, k: int = 10) -> Summary:
        """A one-screen report of the best candidates.

        Args:
            k: How many to list.

        Returns:
            A statsmodels `Summary`, with `as_text()`, `as_html()`, `as_latex()` and `as_csv()`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.ranking(n=100, p=200, n_active=2)
            >>> res = hd.VariableRanking(sim.endog, sim.exog).fit()
            >>> res.summary().as_text().split()[:2]
            ['VariableRanking', 'results']
        """
        design, method, best = self._design, self._settings.method, self.top(k)
        facts: dict[str, Any] = {"Response": design.response_names[0]}
        if design.event is not None:
            facts["Event"] = design.event
        facts |= self.model._family.facts() | {"Method": method, "Rows": self.nobs, "Candidates": len(self._order)}
        table = pd.DataFrame({"rank": range(1, len(best) + 1), "score": self._best_scores(k)})
        if method == "facar":
            facts["Factors removed"] = self.n_factors
        if self.delta is not None:
            facts |= {"Delta": self.delta, "Neighbourhood size": self._settings.max_neighbourhood}
            table["neighbours"] = [len(self.neighbours(name)) for name in best]
        notes = [f"The score is the {_SCORES[method]}."]
        if design.kept:
            notes.append(f"Adjusted for {listing(coded.name for coded in design.kept)}.")
        notes += [shares_note(design, self.row_variance)] if design.sources else self._relatedness_notes()
        notes.append(
            "Scores are not p-values, and noise has a top ten too. pvalues() tests, adjusted for all candidates, "
            "the null that none is related to the response; rank_intervals() shows how firm the order is."
        )
        return build_summary("VariableRanking results", facts, [Section(table, "ranking")], design.notes + notes)

    def plot_scores(self, top: int = 20, *, ax: Any = None) -> Any:
        """Plot the best scores.

        Args:
            top: How many.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return ranking_plots.plot_scores(self._best_scores(top), _SCORES[self._settings.method], ax)

    def marginal_tests(self) -> pd.DataFrame:
        """Test each candidate alone, given the kept terms and the removed factors, whatever method ranked them.

        Returns:
            A row per candidate: its unadjusted `pvalue`; `minus_log10_pvalue`, which stays finite where that
            underflows; and which `test` it is. A candidate that adds nothing to the kept terms has NaN.
        """
        return self._marginal.table()

    def plot_manhattan(self, *, top: int = 10, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the p-values of `marginal_tests()` along the genome, or in the order of the data.

        Args:
            top: How many of the ranking's best to mark. Noise has a top ten too.
            alpha: The level of Bonferroni's line.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        best = self.top(check_count("top", top, minimum=0))
        return self._marginal.plot_manhattan(self, Marks(best, f"top {len(best)} of the ranking"), alpha, ax)

    def plot_qq(self, *, ax: Any = None) -> Any:
        """Plot the p-values of `marginal_tests()` against those of pure noise, with their inflation factor.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return self._marginal.plot_qq(ax)

    def plot_scree(self, *, ax: Any = None) -> Any:
        """Plot the candidates' leading eigenvalues, marking the factors removed.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        eigenvalues, sample = self._ranking.eigenvalues, self._design.sample
        if not len(eigenvalues):
            eigenvalues, _ = principal_components(sample.candidates, sample.kept_basis(), "Plot a subset of the rows.")
        return ranking_plots.plot_scree(eigenvalues, self.n_factors, ax)

    def __repr__(self) -> str:
        return f"<RankingResults: {listing(self.top(3))} lead {len(self._order):,} candidates>"

    def _relatedness_notes(self) -> list[str]:
        linear = score_form(self._design.sample, self.model._family)
        return relatedness_notes(self._design, linear, self._order[:_LEADERS].tolist())

    @cached_property
    def _marginal(self) -> PValues:
        factors = [counted(self.n_factors, "factor")] if self.n_factors else []
        with progress_bar("auto", "Testing", "passes") as tick:
            return PValues.of_candidates(self._design, self.model._marginal_tests(self._ranking.base, tick), factors)

    @cached_property
    def _order(self) -> Array:
        return best_first(self._ranking.scores)

    def _best_scores(self, k: int) -> pd.Series:
        return self._design.labelled({"score": self._ranking.scores})["score"][self.top(k)]
