"""What searches and refits may ask of a family. None of them asks which family it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from hdinfer._linalg import TINY
from hdinfer._ties import TIE_DECIMALS
from hdinfer._typing import Array
from hdinfer.design.responses import Kind, Responses
from hdinfer.design.sample import Sample, total_offset
from hdinfer.families.counterpart import Counterpart, no_counterpart
from hdinfer.families.information import Information

#: Larger exponents are cut off, so that sums and squares of the means stay finite.
MAX_LOG_MEAN = 300.0
#: Events, or rows of the rarest class, that a column needs; and that a split does.
EVENTS_PER_COLUMN, FEWEST_TO_SPLIT = 5, 4
#: A search's ridge on a coefficient, in rows' worth of information (0.3 for a balanced logistic model).
RIDGE = 1.2
#: The deviance per row of a fair coin, which is the most that a binary response can have.
_COIN_DEVIANCE = 2 * np.log(2)


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    predictor: Array
    deviance: float
    #: The deviance plus the ridge penalty.
    objective: float
    score: Array
    information: Information
    #: Whether the objective has levelled off. It also does so under separation: see `Family.has_maximum`.
    converged: bool = False
    #: The objective's curvature in the coefficients, if it is the same everywhere.
    hessian: Array | None = None


@dataclass(frozen=True)
class Family(ABC):
    """A kind of response, with the rows of one sample.

    A linear predictor leaves out the offset and the `origin`, and may have a trailing axis over models. A family
    with several predictors stacks them along the first axis.
    """

    #: The options of the family, and the class by which users give them.
    spec: Any
    spec_type: ClassVar[Any]
    sample: Sample
    #: Whether the family has a parameter of its own to estimate.
    has_nuisance: bool = False
    #: Whether a dispersion is estimated although the likelihood has none.
    quasi: bool = False
    #: For sampling weights, how much of the user's weight is worth one row. None takes the weights at their word.
    weight_unit: float | None = None

    #: The kinds of response that it describes.
    kinds: ClassVar[tuple[Kind, ...]] = ("numbers",)
    #: Whether the response is one number about a mean, so that it can be ranked, correlated or given a dispersion.
    is_numeric: ClassVar[bool] = True
    #: Whether the likelihood has a dispersion, and whether that is the variance of normal errors.
    has_free_scale: ClassVar[bool] = False
    is_normal: ClassVar[bool] = False

    @classmethod
    def from_spec(cls, spec: Any, sample: Sample) -> Self:
        """`spec` is None for a family that was asked for by name."""
        return cls(cls.spec_type() if spec is None else spec, sample)

    @classmethod
    def recoded(cls, responses: Responses) -> Responses:
        """The responses in the family's own codes."""
        return responses

    @cached_property
    def public_spec(self) -> Any:
        """What users see as `.family`."""
        return self.spec

    def configured(self, responses: Responses, ties: str | None) -> Self:
        """The family with what it needs to know of the response's levels and of the model's options."""
        if ties is not None or "strata" in self.sample.side:
            raise ValueError("Strata and ties= apply only to a censored time, Surv(time, event). Use keep() to adjust.")
        return self

    def check_weights(self) -> None:
        if (lowest := self.weights.min()) <= 0:
            raise ValueError(f"weights must be positive; they hold {lowest:g}. Leave rows out with subset=.")

    @abstractmethod
    def check(self, responses: list[str]) -> None:
        """Refuse responses, weights and offsets that the family cannot describe."""

    @abstractmethod
    def evaluate(self, predictor: Array) -> tuple[Array, Array, Information]:
        """The deviance, and the slope and expected curvature of the log-likelihood in the predictor."""

    def evaluate_pooled(self, weights: Array, means: Array, predictor: Array) -> tuple[Array, Array, Information]:
        """Given `pooled_totals`: `evaluate` for pools of rows, as (pools, models), from their weights and means.

        The deviance is right up to a constant for each model.
        """
        raise NotImplementedError

    @abstractmethod
    def log_likelihood(self, deviance: float, scale: float = 1.0) -> float:
        """The log-likelihood of a fit with this deviance. `scale` counts only if it is free."""

    def starting_coefficients(self, columns: Array) -> Array:
        """Coefficients with a finite deviance that use no covariate."""
        return np.zeros(columns.shape[1] * self.n_predictors)

    def margins(self, eta: Array) -> tuple[Array, Array]:
        """From reported predictors, (rows, predictors), the one number behind each mean, and its slopes in them."""
        return eta, np.ones((*eta.shape, 1))

    def mean(self, eta: Array) -> Array:
        """The expected response at a full linear predictor, or at `margins`."""
        return eta

    def mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def row_scores(self, columns: Array, fit: Fit) -> Array:
        """Each row's contribution to the score of some stacked columns, as (rows, columns). Sandwiches square these."""
        parts = columns * fit.score[:, None]
        return parts.reshape(self.n_predictors, self.sample.n_rows, columns.shape[1]).sum(axis=0)

    def score_columns(self, fit: Fit) -> Array:
        """The score with a column for each mean: weighted residuals, under a canonical link."""
        return fit.score[:, None]

    def residuals(self, fit: Fit) -> Array:
        """A column for each mean: what was observed, less what the fit expects."""
        return self.score_columns(fit) / self.weights[:, None]

    def pearson_residuals(self, residuals: Array, means: Array) -> Array:
        """Their squares add up to `pearson`. Both arguments have a column for each mean."""
        raise AttributeError("This response has no variance function, so no resid_pearson. Use resid_deviance.")

    def deviance_residuals(self, residuals: Array, means: Array) -> Array:
        """The signed root of each row's deviance."""
        raise AttributeError("This response's deviance has no sign, so no resid_deviance. Use resid_pearson.")

    def plotted_residuals(self, residuals: Array, means: Array) -> tuple[Array, tuple[str, str]]:
        """Those that are nearest to normal; and what to call the means, and them."""
        return self.deviance_residuals(residuals, means), ("fitted value", "deviance residual")

    def check_sums_of_squares(self, member: str) -> None:
        """Refuse a member of the results that only least squares has."""
        if not self.is_least_squares:
            raise AttributeError(f"Only a normal response with the identity link has {member}. Use pseudo_rsquared().")

    def nested_log_likelihoods(self, deviance: float, smaller: float, scale: float) -> tuple[float, float]:
        """Of a fit, and of a smaller model with the second deviance, both at the fit's dispersion."""
        divisor = 1.0 if self.has_free_scale else scale
        return self.log_likelihood(deviance, scale) / divisor, self.log_likelihood(smaller, scale) / divisor

    def counterpart(self, params: Array, scale: float) -> Counterpart:
        """The same model of independent rows in statsmodels, to be started from a fit's stacked `params`."""
        raise no_counterpart(f"the {type(self).__name__} family", "Stay with these results.")

    def as_numbers(self, fit: Fit) -> Array:
        """Columns to rank or correlate. Where the response is no number they are residuals, rounded to keep ties."""
        return self.residuals(fit).round(TIE_DECIMALS)

    def hazards(self, predictor: Array) -> Any:
        """The risk sets at a predictor, from which everything about survival follows."""
        raise AttributeError("Only a fit of a censored time, Surv(time, event), has hazards and survival curves.")

    def labels(self, responses: list[str]) -> tuple[list[Any], list[Any]]:
        """What to call each reported predictor, and each mean."""
        return responses, responses

    def pearson(self, fit: Fit) -> float:
        return float(np.sum(fit.score**2 / np.maximum(fit.information.diagonal, TINY)))

    def has_maximum(self, columns: Array, fit: Fit) -> bool:
        """Whether finite coefficients maximise the likelihood. `fit` may save work, but does not decide."""
        return True

    def with_quasi(self) -> Self:
        """The family whose dispersion is estimated from Pearson's statistic."""
        if not self.is_numeric:
            raise ValueError('Times and classes have no dispersion for scale= to estimate. Use cov_type="HC".')
        return replace(self, quasi=True)

    def related_cov_type(self, cov_type: str) -> str:
        """The covariance of a refit of related rows. Where no mixed model is reported, it is the cluster sandwich."""
        relations = self.sample.relations
        if relations is not None and relations.kinship is not None and not self.is_numeric:
            other = "Use cluster=" if self.sample.is_timed else "Compare two classes at a time, with family='binomial'"
            raise ValueError(f"Times and classes cannot be refitted with a kinship. {other}, or keep() its components.")
        return "cluster" if cov_type == "nonrobust" and not self.is_numeric else cov_type

    def row_by_row(self, columns: Array) -> "Family":
        """A family of one predictor and independent rows that acts like this one near its fit, for a mixed model."""
        if self.n_predictors > 1:
            raise ValueError(
                "A response of several classes has no mixed model, so no search can allow for related rows. "
                "Compare two classes at a time, with family='binomial'."
            )
        return self

    def with_nuisance(self, columns: Array) -> Self:
        """The family with any parameter of its own estimated for a fit on `columns`."""
        return self

    def retuned(self, columns: Callable[[], Array]) -> Self:
        """The same, for columns that cost work to form. With nothing to estimate, it returns this very family."""
        return self.with_nuisance(columns()) if self.has_nuisance else self

    def misfit(self, columns: Array, fit: Fit) -> float:
        """-2 log-likelihood, with a free scale, and any parameter of the family's own, at its best."""
        deviance = max(fit.deviance, self.exact_deviance, TINY)
        return -2 * self.log_likelihood(deviance, self.unit(deviance))

    def misfit_at(self, deviance: float, scale: float) -> float:
        """-2 log-likelihood at a dispersion; if the family has none, the extended quasi-likelihood's.

        The scaled deviance alone is near the number of rows in every model, however well it fits.
        """
        if self.has_free_scale:
            return -2 * self.log_likelihood(deviance, scale)
        scale = max(scale, TINY)
        return -2 * self.log_likelihood(deviance / scale) + self.sample.n_rows * np.log(scale)

    def dispersion(self, pearson: Any, df_resid: Any) -> Any:
        """From Pearson's statistic, unless the family fixes it."""
        return pearson / df_resid if self.estimates_scale else 1.0

    def expected_pearson(self, df_resid: float) -> float:
        """Pearson's statistic if the family's variance holds. A sampling weight does not make its row vary less."""
        return df_resid if self.weight_unit is None else df_resid * float(self.weights.mean())

    def dispersion_df(self, df_resid: Any) -> Any:
        """The degrees of freedom of that: infinite if it is known."""
        return df_resid if self.estimates_scale else np.inf

    def unexplained(self, fit: Fit) -> float | None:
        """The weighted squares from which a dispersion is estimated; None if it is known."""
        if not self.estimates_scale:
            return None
        return fit.deviance if self.is_least_squares else self.pearson(fit)

    def rows_worth(self, curvature: float) -> float:
        """How many rows of unit variance hold as much information as a standardised column with this curvature."""
        return self.sample.n_rows if self.has_free_scale else curvature

    @property
    def has_equal_errors(self) -> bool:
        """Whether all rows have the same normal errors, and so would a new observation."""
        return self.is_least_squares and bool((self.weights == 1).all())

    def bounded_robust(self, robust: Any, model_based: Any) -> Any:
        """A robust score statistic. If a term's few carriers have no events, their empirical variance is near zero."""
        return robust if self.is_normal else np.minimum(robust, model_based)

    def count_weights(self, weights: Array) -> Array | None:
        """Some working weights, if the response can be overdispersed: a binary one cannot."""
        return None if self.has_free_scale or np.isin(self.sample.endog, (0, 1)).all() else weights

    def is_overdispersed(self, fit: Fit) -> bool:
        """Whether the responses vary clearly more than a fixed dispersion allows."""
        return False

    def describes_tails(self, fit: Fit) -> bool:
        """Whether the likelihood can be trusted to say how rare a row's residual is."""
        return self.has_known_dispersion

    def cautions(self, fit: Fit) -> list[str]:
        """What a fit that takes the dispersion as fixed should warn of."""
        return []

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is, if it is a ratio."""
        return None

    def facts(self) -> dict[str, Any]:
        """Entries for a summary."""
        return {"Family": type(self).__name__}

    @property
    def estimates_scale(self) -> bool:
        return self.quasi or self.has_free_scale

    @property
    def has_known_dispersion(self) -> bool:
        """Whether the likelihood can be taken at its word: it has no parameter beside the coefficients."""
        return not (self.estimates_scale or self.has_nuisance)

    @property
    def can_be_overdispersed(self) -> bool:
        """Whether the likelihood fixes a dispersion that a quasi-likelihood may free."""
        return self.is_numeric and not self.has_free_scale

    @property
    def n_predictors(self) -> int:
        return 1

    @property
    def to_reported(self) -> Array:
        """Maps the predictors that are fitted to those that users see."""
        return np.eye(self.n_predictors)

    @property
    def n_informative(self) -> int:
        """The sample size that criteria count."""
        return self.sample.n_rows

    @property
    def is_least_squares(self) -> bool:
        """Whether the deviance is quadratic, so that the information is constant and one Newton step exact."""
        return False

    @property
    def pooled_totals(self) -> Array | None:
        """If rows that share a predictor act as one row, what to add up over them: 1, the weight, and weight x y."""
        return None

    @property
    def predictor_unit(self) -> float:
        """What makes a coefficient free of the response's units."""
        return 1.0

    @property
    def score_test_name(self) -> str:
        return "F test" if self.is_least_squares else "quasi-likelihood score test"

    @property
    def loss_name(self) -> str:
        return "squared error" if self.is_least_squares else "deviance per row"

    @property
    def null_fit_notes(self) -> list[str]:
        """What a summary says if the family's own parameter comes from the model without candidates."""
        return []

    @property
    def origin(self) -> float:
        """A level that the intercept would absorb, taken off the response beforehand to keep its digits."""
        return 0.0

    @property
    def reported_origins(self) -> Array:
        """The level that was taken off each reported predictor."""
        return np.full(self.n_predictors, self.origin)

    @property
    def exact_deviance(self) -> float:
        """A deviance this small is rounding error, and nothing can explain it."""
        return 0.0

    @property
    def separating_deviance(self) -> float:
        """A deviance below this proves that no maximum exists."""
        return 0.0

    @property
    def supported_columns(self) -> float:
        """With more columns than this a fit nearly separates: its curves swing and its tests turn liberal."""
        return np.inf

    @property
    def strata(self) -> Array | None:
        """Labels that every part of a split must hold in equal shares."""
        y = self.sample.endog[:, 0]
        return (y == y.max()).astype(np.intp) if ((y == y.min()) | (y == y.max())).all() else None

    @cached_property
    def response(self) -> Array:
        return self.sample.endog[:, 0] - self.origin

    @cached_property
    def weights(self) -> Array:
        given = self.sample.side.get("weights", np.ones(self.sample.n_rows))
        return given if self.weight_unit is None else given / self.weight_unit

    @property
    def weights_are_sizes(self) -> bool:
        """Whether each response is a mean over as many trials, or as much exposure, as its weight says."""
        return False

    @property
    def rests_on_weight_unit(self) -> bool:
        """Whether the weights are unequal sampling weights, and no estimated dispersion cancels their unit."""
        is_fixed = not self.estimates_scale and self.sample.relations is None
        return self.weight_unit is not None and is_fixed and bool(np.ptp(self.weights))

    @property
    def common_weight_unit(self) -> float | None:
        """Kish's unit, which all models of the same rows share; None if their likelihoods compare as they are."""
        if self.weight_unit is None or self.has_free_scale or not np.ptp(self.weights):
            return None
        return self.weight_unit * float(np.average(self.weights, weights=self.weights))

    def with_given_weights(self) -> Self:
        """The family in the user's own unit of weight, in which measures of fit are reported."""
        return self if self.weight_unit is None else replace(self, weight_unit=None)

    @cached_property
    def offset(self) -> Array:
        return total_offset(self.sample.side, self.sample.n_rows)

    def on(self, sample: Sample) -> Self:
        """The same family for other rows."""
        return replace(self, sample=sample)

    def stacked(self, columns: Array) -> Array:
        """The columns once for each predictor."""
        return columns if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), columns)

    def coordinates(self, predictor: Array, columns: Array) -> Array:
        """The coefficients nearest to a predictor, for orthogonal columns of mean square one."""
        return (predictor.reshape(self.n_predictors, -1) @ columns).ravel() / len(columns)

    def unit(self, deviance: float) -> float:
        """What one column of noise is expected to take off a deviance."""
        return max(deviance / self.sample.n_rows, TINY) if self.has_free_scale else 1.0

    def mild_ridge(self, columns: Array) -> float:
        """A ridge worth one row's information, or less where rows are so precise that this would bias the fit."""
        deviance, _, information = self.evaluate(self.stacked(columns) @ self.starting_coefficients(columns))
        precision = float(deviance) / (_COIN_DEVIANCE * len(columns) * self.unit(float(deviance)))
        return information.diagonal.mean() / max(1.0, precision)

    def separation_ridge(self, mild_ridge: float) -> float:
        """What keeps a search's fits finite. A continuous response cannot separate, and needs none."""
        return 0.0 if self.has_free_scale else RIDGE * mild_ridge

    def lasso_ridge_unit(self, curvature: float, deviance: float) -> float:
        """Frees an elastic net's ridge of the response's units, from the information and deviance per weight."""
        return float(np.sqrt(curvature / max(deviance, TINY))) if self.has_free_scale else 1.0
