"""What `VariableRanking.fit` returns."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_count, check_fraction, counted, listing, nearest
from hdinfer._progress import progress_bar
from hdinfer._ties import best_first
from hdinfer._typing import Array, Seed, Summary
from hdinfer.design.rows import Rows
from hdinfer.inference.ranks import bootstrap_ranks, family_wise_pvalues, ranks_of
from hdinfer.inference.relatedness import fits_beside, score_form
from hdinfer.inference.resampling import repeat
from hdinfer.inputs.dataset import Dataset
from hdinfer.problem import Problem
from hdinfer.report import ranking_plots
from hdinfer.report.pvalue_plots import Marks
from hdinfer.report.summary import Section, build_summary
from hdinfer.results.notes import interaction_notes, relatedness_notes, response_facts, shares_note, variance_shares
from hdinfer.results.saving import members
from hdinfer.results.saving.savable import Contents, Savable
from hdinfer.results.univariate.pvalues import PValues
from hdinfer.results.univariate.scan import scanned
from hdinfer.selection.ranking.factors import principal_components
from hdinfer.selection.ranking.graph import Graph
from hdinfer.selection.ranking.search import Ranking, RankingSettings
from hdinfer.storage.absent import needs_rows
from hdinfer.storage.datasets import StoredDataset, dataset_record
from hdinfer.storage.values import Record

#: The candidates among which the summary looks for clear effects.
_LEADERS = 40
#: The methods, and what each one's score is.
SCORES = {
    "facar": "largest drop in scaled deviance within a neighbourhood",
    "marginal": "drop in scaled deviance",
    "mmle": "size of the standardised marginal coefficient",
    "holp": "size of the standardised HOLP coefficient",
    "kendall": "size of Kendall's tau-b",
    "generalized": "generalised correlation",
}


class RankingResults(Savable):
    """The result of `VariableRanking.fit`."""

    _kind, _computed = "ranking", [*members.COMPUTED, "plot_scree"]

    def __init__(
        self, model: Any, dataset: Dataset, problem: Problem, settings: RankingSettings, ranking: Ranking, rng: Seed
    ) -> None:
        #: The model that was fitted.
        self.model = model
        self._dataset, self._problem = dataset, problem
        self._settings, self._ranking, self._rng = settings, ranking, rng
        self._method, self._scores, self._graph = settings.method, ranking.scores, ranking.graph
        self._singles, self._eigenvalues = dataset.sample.candidates.singles, ranking.eigenvalues

    @cached_property
    def scores(self) -> pd.Series:
        """Every candidate's score, in the order of the data; NaN for one that was set aside."""
        return self._dataset.labelled({"score": self._scores})["score"]

    @property
    def ranking(self) -> list[str]:
        """The names of the scored candidates, best first."""
        return [self._dataset.names[term] for term in self._order]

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
        return self._dataset.variants

    @property
    def excluded(self) -> pd.Series:
        """The candidates that were set aside, each with the reason."""
        return self.model.excluded

    @cached_property
    def row_variance(self) -> pd.DataFrame:
        """The share of variance, given the kept terms, that each source of related rows and the residual has."""
        return variance_shares(self._dataset, fits_beside(self._problem, self._problem.sample.kept_basis()))

    def top(self, k: int = 10) -> list[str]:
        """The names of the best candidates.

        Args:
            k: How many.

        Returns:
            Their names, best first.
        """
        return [self._dataset.names[term] for term in self._order[: check_count("k", k, minimum=0)]]

    def neighbours(self, name: str) -> list[str]:
        """The candidates linked to one of them once the factors are removed.

        Args:
            name: A candidate.

        Returns:
            Their names, strongest first.
        """
        names, singles, graph = self._dataset.names, self._singles, self._graph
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
        return self._dataset.labelled({"pvalue": pvalues})["pvalue"]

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
        self._dataset.sample.rows.check_divisible("The bootstrap", "Use pvalues(), or findings() of GeneralizedLinear.")
        task = partial(bootstrap_ranks, self._problem, replace(self._settings, n_factors=self.n_factors))
        seed = self._rng if rng is None else rng
        ranks = np.array(repeat(task, check_count("n_resamples", n_resamples), seed, n_jobs, progress, "Bootstrapping"))
        table = {"rank": ranks_of(self._scores), "lower": np.quantile(ranks, tail, axis=0, method="lower")}
        table["upper"] = np.quantile(ranks, 1 - tail, axis=0, method="higher")
        return self._dataset.labelled(table).loc[self.ranking]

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
        dataset, method, best = self._dataset, self._settings.method, self.top(k)
        assert self._problem.family is not None
        facts = response_facts(dataset) | self._problem.family.facts()
        facts |= {"Method": method, "Rows": self.nobs, "Candidates": len(self._order)}
        table = pd.DataFrame({"rank": range(1, len(best) + 1), "score": self._best_scores(k)})
        if method == "facar":
            facts["Factors removed"] = self.n_factors
        if self.delta is not None:
            facts |= {"Delta": self.delta, "Neighbourhood size": self._settings.max_neighbourhood}
            table["neighbours"] = [len(self.neighbours(name)) for name in best]
        notes = [f"The score is the {SCORES[method]}."]
        if dataset.kept:
            notes.append(f"Adjusted for {listing(coded.name for coded in dataset.kept)}.")
        notes += [shares_note(dataset, self.row_variance)] if dataset.sources else self._relatedness_notes()
        notes.append(
            "Scores are not p-values, and noise has a top ten too. pvalues() tests, adjusted for all candidates, "
            "the null that none is related to the response; rank_intervals() shows how firm the order is."
        )
        # A score is not given the other candidates, so only a kept main effect counts.
        notes += interaction_notes(dataset, ([name] for name in best))
        return build_summary("VariableRanking results", facts, [Section(table, "ranking")], dataset.notes + notes)

    def plot_scores(self, top: int = 20, *, ax: Any = None) -> Any:
        """Plot the best scores.

        Args:
            top: How many.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return ranking_plots.plot_scores(self._best_scores(top), SCORES[self._method], ax)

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
        if not len(eigenvalues := self._eigenvalues):
            if isinstance(self._dataset, StoredDataset):
                raise needs_rows("The scree of a ranking that looked for no factors")
            sample = self._dataset.sample
            eigenvalues, _ = principal_components(sample.candidates, sample.kept_basis(), "Plot a subset of the rows.")
        return ranking_plots.plot_scree(eigenvalues, self.n_factors, ax)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<RankingResults: {listing(self.top(3))} lead {len(self._order):,} candidates>"

    def _parts(self, contents: Contents) -> Record:
        parts = {"method": self._method, "scores": self._scores, "eigenvalues": self._eigenvalues}
        parts |= {"singles": self._singles, "graph": self._graph._asdict(), "marginal": vars(self._marginal)}
        return parts | {"dataset": dataset_record(self._dataset, None)}

    def _restore(self, parts: Record) -> None:
        self._method, self._scores, self._eigenvalues = parts["method"], parts["scores"], parts["eigenvalues"]
        self._singles, self._graph = parts["singles"], Graph(**parts["graph"])
        self._dataset, self._marginal = StoredDataset(parts["dataset"]), PValues(**parts["marginal"])

    def _relatedness_notes(self) -> list[str]:
        linear = score_form(self._problem)
        return relatedness_notes(self._dataset, linear, self._order[:_LEADERS].tolist())

    @cached_property
    def _marginal(self) -> PValues:
        factors = [counted(self.n_factors, "factor")] if self.n_factors else []
        tests = scanned(self._dataset, self._problem, self._ranking.base).robust
        return PValues.of_candidates(self._dataset, tests, factors)

    @cached_property
    def _order(self) -> Array:
        return best_first(self._scores)

    def _best_scores(self, k: int) -> pd.Series:
        return self._dataset.labelled({"score": self._scores})["score"][self.top(k)]
