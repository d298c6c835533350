"""VariableRanking: order all covariates for follow-up."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from hdinfer._messages import check_choice, check_count, check_fraction, check_optional_count, suggests_options
from hdinfer._progress import progress_bar
from hdinfer._typing import Data, Seed
from hdinfer.families import choose_family, takes_times
from hdinfer.families.base import Family
from hdinfer.inputs.readers import read_arrays
from hdinfer.inputs.related import Related
from hdinfer.models.base import Model
from hdinfer.results.ranking import SCORES, RankingResults
from hdinfer.selection.ranking.search import RankingSettings, rank_candidates

_FAMILIES = ("gaussian", "binomial", "poisson", "multinomial", "cox")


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

    _family: Family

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
        side, related = {"strata": strata}, Related(cluster, kinship, blocks)
        inputs = read_arrays(endog, exog, keep, None, exog_names, side, related, timed=takes_times(family, _FAMILIES))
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
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()`, `s()`, `(1|g)`,
                `Surv()` and `strata()`.
            data: A pandas, polars or Arrow table, a dict of columns, or an AnnData.
            candidates: A wide matrix of any kind for `.` and patterns to range over. Its rows are matched to those of
                `data` by their IDs, if both have some: an index, a .fam or a column such as `id`.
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
        side, related = {"strata": strata}, Related(cluster, kinship, blocks)
        return cls._from_formula(formula, data, candidates, subset, missing, side, related, family=family, ties=ties)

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
    ) -> RankingResults:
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
            method=check_choice("method", method, SCORES),
            n_factors=None if n_factors == "auto" else check_count("n_factors (unless 'auto')", n_factors, minimum=0),
            delta=None if delta == "auto" else check_fraction("delta (unless 'auto')", delta),
            max_neighbourhood=max_neighbourhood,
            max_degree=check_count("max_degree", max_degree),
            window=check_optional_count("window", window),
        )
        with progress_bar(progress, "Ranking", "passes") as tick:
            ranking = rank_candidates(self._problem, settings, tick)
        return RankingResults(self, self._dataset, self._problem, settings, ranking, rng)

    @cached_property
    def family(self) -> Any:
        """The statsmodels family; or the `ties` of Cox's model, or the `levels` of a multinomial one."""
        return self._family.public_spec

    def _configure(self, family: Any = "gaussian", ties: str | None = None) -> None:
        self._family = choose_family(family, self._dataset.sample, self._dataset.responses, ties, _FAMILIES)
        if not self._dataset.sample.candidates.n_usable:
            raise ValueError("There is no candidate to rank: all are kept, constant or missing.")
