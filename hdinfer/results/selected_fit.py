"""A search with the refit of what it selected, and the names of both. Every selection result holds one."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, counted, listing, nearest, warn
from hdinfer._statsmodels import convergence_warning
from hdinfer._typing import Array, Data, Seed
from hdinfer.design.effects import INTERCEPT
from hdinfer.design.sample import total_offset
from hdinfer.design.splines import Basis
from hdinfer.fitting.by_response import either_pvalue
from hdinfer.fitting.mixed.prediction import RandomEffects, RandomPart, fitted_covariances
from hdinfer.fitting.refit import Refit, Regression
from hdinfer.fitting.terms import refit_of_mean, refit_terms, regression
from hdinfer.inference.criteria import CRITERIA, path_criteria
from hdinfer.inference.effect_sizes import are_neighbours_alike, standardised_effects
from hdinfer.inference.findings import Findings
from hdinfer.inference.relatedness import fits_beside
from hdinfer.inference.selective.qvalues import pair_qvalues
from hdinfer.inference.selective.selection import Selection
from hdinfer.inference.sets.credible import Finding
from hdinfer.inference.sets.rules import Rule
from hdinfer.inference.survival import Baseline
from hdinfer.inputs.dataset import Dataset
from hdinfer.pvalues.table import Tests
from hdinfer.report.findings import DISAGREEMENT
from hdinfer.results.cross_covariances import new_covariances
from hdinfer.results.notes import variance_shares
from hdinfer.results.prediction import PredictionResults, by_response
from hdinfer.results.univariate.pvalues import PValues
from hdinfer.results.univariate.scan import scanned
from hdinfer.selection.posterior.sampling import Posterior
from hdinfer.selection.search import Search

_PATH_COLUMNS = ["size", "term", "score", *CRITERIA, "strict", "pvalue", "lambda"]


class Course(NamedTuple):
    """What the plot of a search shows: its path, each model's terms, the column to draw, and the chosen model."""

    path: pd.DataFrame
    models: list[list[str]]
    column: str
    chosen: int


class SelectedFit:
    """Its tables are made afresh, or copied by the results, since a user may edit those that they are given."""

    def __init__(self, title: str, dataset: Dataset, search: Search, findings: Findings | None = None) -> None:
        self.title, self.dataset, self.search, self.terms = title, dataset, search, search.path.selected
        family, names = search.problem.family, list(dataset.response_names)
        #: What to call each column of `params`, and of `predict`.
        labels: tuple[list[Any], list[Any]] = (names, names) if family is None else family.labels(names)
        self.responses, self.means = labels
        #: The rows of the refit, and the problem on those.
        self.rows = search.rows if search.halves is None else search.halves[1]
        self.problem = search.problem.subset(self.rows, with_candidates=False)
        self.sample = self.problem.sample
        self.is_timed, self.are_constant = self.sample.is_timed, self.sample.constant
        # Read now, so that the results neither need nor notice the user's matrix later.
        self._values = search.problem.sample.candidates.values(self.terms)
        self.chosen = [values[self.rows] for values in self._values]
        self.coded = [*self.dataset.kept, *map(self.dataset.coded, self.terms)]
        self.index_name = self.dataset.side_names.get("index") or "index"
        self.findings: Findings = findings or Findings(search.problem, search.seed)
        #: The models of the findings that have been fitted after this search.
        self.sequels: dict[Hashable, Any] = {}
        #: Warnings that the summary repeats.
        self.cautions: list[str] = []

    @property
    def origin(self) -> "SelectedFit":
        """The fit of what the search selected, which is this one unless it came later."""
        return self

    @cached_property
    def unpenalized(self) -> Regression:
        """Of the terms, with the search's own splines."""
        return regression(self.problem, self.chosen)

    @cached_property
    def plain(self) -> Refit:
        """The ordinary refit, which takes its terms as given."""
        with self.search.problem.cores():
            is_penalized = self.problem.basis.is_penalized
            return refit_terms(self.problem, self.chosen) if is_penalized else self.unpenalized.refit()

    @cached_property
    def selection(self) -> Selection:
        return Selection(self.plain, {}, {})

    @cached_property
    def refit(self) -> Refit:
        """The one that is reported."""
        return self.plain

    @cached_property
    def of_mean_response(self) -> Refit:
        return refit_of_mean(self.problem, self.chosen, self.plain) if len(self.responses) > 1 else self.plain

    def fitted_predictor(self) -> Array:
        """The first, with its offset."""
        fitted = self.refit.layout.fitted_rows @ self.refit.coefficients[:, 0]
        return fitted + total_offset(self.sample.side, len(fitted))

    @cached_property
    def baseline(self) -> Baseline:
        assert self.refit.family is not None
        return Baseline.of(self.refit.family, self.fitted_predictor())

    @cached_property
    def effect_sizes(self) -> Array:
        return standardised_effects(self.refit, self.sample.endog)

    @cached_property
    def are_neighbours_alike(self) -> bool:
        return are_neighbours_alike(self.sample.endog)

    @property
    def has_candidates(self) -> bool:
        return self.dataset.sample.candidates.n_usable > 0

    @property
    def has_several_responses(self) -> bool:
        """Classes do not count: they are one response."""
        return self.problem.family is None and len(self.responses) > 1

    @cached_property
    def qvalues(self) -> Array:
        """For each pair of a term and one of several responses."""
        return pair_qvalues(self._unpenalized, self.selection.chosen)

    @cached_property
    def _unpenalized(self) -> Refit:
        """With the search's own splines."""
        return self.plain if self.plain.smooth is None else regression(self.problem, self.chosen).refit()

    @property
    def ratio_name(self) -> str | None:
        return None if self.problem.family is None else self.problem.family.ratio_name

    @cached_property
    def all_labels(self) -> Array:
        return np.array(self.refit.layout.labels([(coded.name, coded.labels) for coded in self.coded]), dtype=object)

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self.all_labels[self.refit.layout.used], name="term", dtype=str)

    @cached_property
    def term_tests(self) -> pd.DataFrame:
        return self.tests(range(len(self.coded)))

    @cached_property
    def marginal(self) -> PValues:
        return PValues.of_candidates(self.dataset, scanned(self.dataset, self.search.problem).robust)

    @cached_property
    def path(self) -> pd.DataFrame:
        path = self.search.path
        entered = [
            ", ".join(self.dataset.names[term] for term in support if term not in previous)
            for previous, support in zip([(), *path.supports], path.supports, strict=False)
        ]
        columns: dict[str, Any] = {"size": list(map(len, path.supports)), "term": entered}
        columns |= {"score": np.nan, "pvalue": np.nan} | path.columns
        columns |= path_criteria(self.search, self._values)
        return pd.DataFrame({name: columns[name] for name in _PATH_COLUMNS if name in columns})

    def inclusion(self) -> pd.Series:
        return self.dataset.labelled({"inclusion": self._checked_posterior(Rule(), None).inclusion})["inclusion"]

    def found_under(self, rule: Rule, rng: Seed = None) -> list[Finding]:
        seed = self.findings.seed_of(rng)
        self._checked_posterior(rule, seed)
        return self.findings.under(rule, seed)

    def _checked_posterior(self, rule: Rule, rng: Seed) -> Posterior:
        if not (posterior := self.findings.posterior(rule, rng)).chains_agree:
            warn(DISAGREEMENT, convergence_warning())
        return posterior

    @property
    def df_resid(self) -> float:
        """The refit's own is that of one predictor, as its tests need."""
        return self.refit.df_resid - (self.refit.n_predictors - 1) * self.refit.edf.sum().item()

    @cached_property
    def row_variance(self) -> pd.DataFrame:
        # Under a sandwich the refit has no variances, and its columns may be too many to fit without their penalty.
        fits = self.refit.mixed or fits_beside(self.problem, self.problem.layout(self.chosen).basis)
        return variance_shares(self.dataset, fits)

    @property
    def pvalue_kind(self) -> str:
        if self.search.halves is not None:
            return "split"
        return "conditional" if self.has_candidates else "fixed"

    def criterion(self, name: str) -> float:
        return float(self.path[name].iloc[self.search.path.chosen])

    @property
    def course(self) -> Course:
        path, criterion = self.search.path, self.search.settings.criterion
        models = [[self.dataset.names[term] for term in support] for support in path.supports]
        return Course(self.path, models, str(criterion) if criterion in self.path else "score", path.chosen)

    def caution(self, message: str, category: type[Warning] = UserWarning) -> None:
        if message not in self.cautions:
            self.cautions.append(message)
        warn(message, category)

    def per_coefficient(self, values: Array) -> pd.Series | pd.DataFrame:
        return by_response(values, self.labels, self.responses)

    def per_term(self, columns: Mapping[str, Any], terms: Iterable[int]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=pd.Index([self.coded[term].name for term in terms], name="term", dtype=str))

    def tests(self, terms: Iterable[int], *, shape_only: bool = False) -> pd.DataFrame:
        terms = list(terms)
        tests = Tests.stacked([self.refit.regression.test(term, shape_only=shape_only) for term in terms])
        pvalues = tests.pvalue
        for place, term in enumerate(terms):
            if (chosen := self.selection.chosen.get(term)) and not np.isnan(pvalues[place]):
                df = tests.df[place] * (len(self.responses) if self.refit.n_predictors == 1 else 1)
                pvalues[place] = chosen.part_pvalue(pvalues[place], df) if shape_only else chosen.pvalue
            elif self._tests_each_response and term >= len(self.dataset.kept) and not shape_only:
                pvalues[place] = either_pvalue(pvalues[place], self._unpenalized, term)
        return self.per_term(tests.columns() | {"pvalue": pvalues}, terms)

    @property
    def _tests_each_response(self) -> bool:
        """A pooled test alone would lose what the adaptive search found on one response."""
        return self.search.settings.method == "adaptive" and self.has_several_responses

    def limits(self, alpha: float) -> dict[str, Array]:
        return dict(zip(("lower", "upper"), self.selection.limits(check_fraction("alpha", alpha)), strict=True))

    def tidy(self, alpha: float) -> pd.DataFrame:
        refit, labels = self.refit, self.labels
        tables = {"estimate": refit.params.value, "se": refit.params.se, "statistic": refit.tvalues}
        tables |= {"pvalue": self.selection.pvalues()} | self.limits(alpha)
        if self.pvalue_kind == "selective" and self.has_several_responses:
            tables["qvalue"] = np.full(refit.params.value.shape, np.nan)
            is_term = refit.layout.owners != INTERCEPT
            tables["qvalue"][is_term] = self.qvalues[refit.layout.owners[is_term]]
        keys = {"response": np.repeat(self.responses, len(labels)), "term": np.tile(labels, len(self.responses))}
        columns = {name: table.flatten(order="F") for name, table in tables.items()}
        owners = ["" if term == INTERCEPT else self.coded[term].name for term in refit.layout.owners]
        table = pd.DataFrame(keys | columns).assign(pvalue_kind=self.pvalue_kind)
        return self.dataset.located(table, owners * len(self.responses))

    def covariance(self, response: str | None) -> pd.DataFrame:
        refit, names = self.refit, self.responses
        if response is not None or len(names) == 1:
            own = refit.params_covariance(0 if response is None else self.response_position(response))
            return pd.DataFrame(own, index=self.labels, columns=self.labels)
        pairs = pd.MultiIndex.from_product([names, self.labels], names=["response", "term"])
        return pd.DataFrame(refit.params_covariance(None), index=pairs, columns=pairs)

    def residuals(self) -> pd.Series | pd.DataFrame:
        return self.by_row(self.refit.residuals)

    @property
    def residual_names(self) -> list[Any]:
        return self.means if len(self.means) > 1 else self.responses

    def by_row(self, residuals: Array) -> pd.Series | pd.DataFrame:
        return by_response(residuals, self.dataset.row_labels[self.rows], self.residual_names)

    def prediction(
        self,
        exog: Data,
        side: Mapping[str, Data],
        cluster: Data = None,
        random_effects: bool = True,
        refit: Refit | None = None,
    ) -> PredictionResults:
        """By default from the reported `refit`."""
        if cluster is not None and (exog is None or not self.dataset.clusterings):
            raise ValueError("cluster= describes new rows, for a model that was fitted with clusters.")
        functions, vectors, labels = self.coded_rows(exog, side)
        is_wanted = random_effects and self.has_random_effects
        random = self._random_effects(exog, cluster, vectors.get("index"), len(labels)) if is_wanted else None
        return PredictionResults(refit or self.refit, functions, vectors, labels, self.means, random)

    @property
    def has_random_effects(self) -> bool:
        """Responses with gaps are fitted as mixed models too, but have none."""
        return bool(self.plain.mixed and self.dataset.sources)

    def _random_effects(self, exog: Data, cluster: Data, index: Array | None, n_rows: int) -> RandomEffects:
        relations = self.dataset.sample.relations
        assert relations is not None
        if exog is None:
            covariances = fitted_covariances(relations, self.rows)
        else:
            covariances = new_covariances(self.dataset, self.rows, exog, cluster, n_rows)
        if (drift := self.plain.mixed[0].relations.drift) is not None and index is not None:
            covariances[drift.source] = covariances[drift.source].drifting(drift, self.sample.side["index"], index)
        return RandomPart(self.plain.mixed, covariances)

    def coded_rows(self, exog: Data, side: Mapping[str, Data]) -> tuple[Array, dict[str, Array], pd.Index]:
        """New rows, or the fitted ones: on the refit's basis, with their per-row options and their labels."""
        layout = self.plain.layout
        if exog is None:
            if any(value is not None for value in side.values()):
                raise ValueError("index=, offset=, exposure= and strata= describe new rows, so pass those rows too.")
            return layout.fitted_rows, self.sample.side, self.dataset.row_labels[self.rows]
        new = self.dataset.new_rows(exog, self.terms, side)
        curves = zip(self.coded, layout.effects, new.terms, strict=True)
        warn_if_outside(
            [(coded.name, effect.curve, values) for coded, effect, values in curves]
            + [(self.index_name, layout.baseline, new.side.get("index"))]
        )
        functions, unknown = layout.rows(len(new.row_labels), new.terms, new.side.get("index"))
        if unknown.any():
            functions[unknown] = np.nan
            warn(
                f"{counted(int(unknown.sum()), 'prediction')} set to NaN: the refit left out "
                f"{listing(self.all_labels[layout.left_out])}, so it cannot describe a level that it did not see."
            )
        return functions, new.side, new.row_labels

    def response_position(self, response: str) -> int:
        if isinstance(response, list | np.ndarray | pd.Index | pd.Series):
            raise ValueError(f"response takes one name; got {listing(response)}. Call it once for each.")
        if str(response) not in (names := list(map(str, self.responses))):
            raise ValueError(f"Unknown response {response!r}. {nearest(response, names)}")
        return names.index(str(response))


def warn_if_outside(variables: list[tuple[str, Basis | None, Array | None]]) -> None:
    outside = [
        name
        for name, basis, values in variables
        if basis is not None and values is not None and ((values < basis.low) | (values > basis.high)).any()
    ]
    if outside:
        warn(
            f"Some values of {listing(outside)} lie outside the fitted range. "
            "Curves are extrapolated by holding them at their end values."
        )
