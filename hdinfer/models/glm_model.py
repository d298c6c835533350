"""What the two generalized selection models share."""

from functools import cached_property
from typing import Any, ClassVar, Generic

from hdinfer._messages import check_choice
from hdinfer._penalties import PENALTIES, check_concavity
from hdinfer._typing import Seed
from hdinfer.families import choose_family
from hdinfer.families.base import Family
from hdinfer.fitting.cov_types import ESTIMATORS
from hdinfer.models.selection_model import Results, SelectionModel
from hdinfer.problem import Problem


class GlmModel(SelectionModel, Generic[Results]):
    _criteria: ClassVar[tuple[str, ...]] = ("hbic", "bic", "ebic", "aic")
    _results: type[Results]
    _family: Family

    def fit(
        self,
        *,
        method: str = "joint",
        criterion: str | None = None,
        size: int | None = None,
        max_size: int | None = None,
        inference: str = "refit",
        scale: str | None = None,
        cov_type: str = "nonrobust",
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> Results:
        """Select terms and refit them.

        Args:
            method: "joint" screening, or one of the model's marginal screeners.
            criterion: "hbic", "bic", "ebic" or "aic"; with constant coefficients also "strict", which selects
                something from noise 5% of the time. The default is "strict" where it is offered, and otherwise
                "hbic". Without a criterion, a marginal screener keeps its paper's number of terms.
            size: Keep exactly this many terms, in place of the criterion.
            max_size: The longest path to consider, up to what the rows can refit. By default it ends six sizes past
                its best, or at the screening size. Beyond that size, a model must also pass an F test that allows for
                the search, and must not separate; only "aic" and "bic" are exempt.
            inference: "refit" ignores the selection; "selective" returns `refit()`, the model of the findings, which
                allows for it; "split" selects on one half of the rows and infers on the other.
            scale: "X2" estimates the dispersion from Pearson's statistic (quasi-likelihood).
            cov_type: "nonrobust", or a sandwich covariance: "HC0", "HC1", "HC3", or "HC", which is HC3
                with a floor under the variance of high-leverage rows. With clusters, "cluster" refits without
                random effects, and sums the sandwich within each cluster. Under any sandwich, `weights` are sampling
                weights, whose unit does not matter, unless they are a proportion's trials or a rate's exposure.
            rng: A seed or generator, for splitting, for the permutations of "strict", and for the findings.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The selection with its refit.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> model = hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial")
            >>> model.fit().selected
            ['tau', 'Cystatin_C', 'VEGF', 'Clusterin_Apo_J']
        """
        problem, settings = (
            with_variance(self._problem, method, scale, cov_type),
            self._settings(method, criterion, size, max_size),
        )
        return self._fitted(self._results, problem, settings, inference, rng, progress)

    def fit_regularized(
        self,
        *,
        penalty: str = "scad",
        concavity: float | None = None,
        method: str = "joint",
        criterion: str = "hbic",
        size: int | None = None,
        inference: str = "refit",
        scale: str | None = None,
        cov_type: str = "nonrobust",
        rng: Seed = 0,
        progress: bool | str = "auto",
    ) -> Results:
        """Screen, then follow a group-penalised path and let the criterion choose its lambda.

        Args:
            penalty: "scad", "mcp" or "lasso".
            concavity: Above 2 for SCAD, by default 3.7, and above 1 for MCP, by default 3. The larger it is, the more
                they are like the lasso. A standardised coefficient is not shrunk beyond this times lambda, over the
                mean information of a row without candidates: 1 for least squares, and at most 1/4 for a logit.
            method: The screener, as in `fit`.
            criterion: What chooses lambda: any criterion of `fit`.
            size: How many terms to screen first; by default h / log h, for h rows per basis column. A larger
                one is guarded as `max_size` is in `fit`.
            inference: "refit" ignores the selection; "selective" returns `refit()`, the model of the findings, which
                allows for it; "split" selects on one half of the rows and infers on the other.
            scale: "X2" estimates the dispersion from Pearson's statistic.
            cov_type: "nonrobust", or a sandwich covariance as in `fit`.
            rng: A seed or generator, for any splits and permutations, and for the findings.
            progress: Whether to show a bar; "auto" shows one for long work in a terminal or notebook.

        Returns:
            The chosen terms with their unpenalised refit, and the shrunken `penalized_params`.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> model = hd.GeneralizedLinear.from_formula("Class ~ .", csf, family="binomial")
            >>> model.fit_regularized(criterion="ebic").selected
            ['tau', 'VEGF', 'Pancreatic_polypeptide', 'Cystatin_C', 'TRAIL_R3']
        """
        problem = with_variance(self._problem, method, scale, cov_type)
        concavity = check_concavity(check_choice("penalty", penalty, PENALTIES), concavity)
        check_choice("criterion", criterion, self._criteria)
        problem.check_size(self._settings(method, None, size, None).size, self.nobs)
        settings = self._settings(method, criterion, None, size, penalty=penalty, concavity=concavity)
        return self._fitted(self._results, problem, settings, inference, rng, progress)

    @cached_property
    def family(self) -> Any:
        """The statsmodels family; or the `ties` of Cox's model, or the `levels` of a multinomial one."""
        return self._family.public_spec

    def _configure(self, family: Any = "gaussian", ties: str | None = None) -> None:
        self._family = choose_family(family, self._dataset.sample, self._dataset.responses, ties)


def with_variance(problem: Problem, method: str, scale: str | None, cov_type: str) -> Problem:
    """The problem under the `scale=` and `cov_type=` of a fit."""
    family, relations = problem.family, problem.sample.relations
    assert family is not None
    if scale is not None:
        check_choice("scale", "X2" if scale == "x2" else scale, ("X2",))
        problem = problem.with_quasi()
    check_choice("cov_type", cov_type, ESTIMATORS)
    if relations is not None:
        cov_type = family.related_cov_type(cov_type)
        if cov_type != "nonrobust" and not ESTIMATORS[cov_type].is_clustered:
            way_round = "Use 'cluster', or leave it out."
            raise ValueError(f"cov_type={cov_type!r} takes the rows as independent. {way_round}")
    if ESTIMATORS[cov_type].is_clustered:
        if relations is None or not relations.clusters:
            raise ValueError(
                f"cov_type={cov_type!r} needs the clusters: give the model cluster=, or (1|g) in its formula."
            )
        problem.rows.check_divisible(f"cov_type={cov_type!r}", "Leave it out, for the mixed model's errors.")
    if relations is not None and method in ("ccsis", "iccsis", "split_sis"):
        raise ValueError(f"method={method!r} cannot allow for related rows. Use 'joint'.")
    return problem.with_cov_type(cov_type)
