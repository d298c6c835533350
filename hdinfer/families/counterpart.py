"""How a family tells which model of statsmodels is its own."""

from typing import Any, NamedTuple

from hdinfer._typing import Array


class Counterpart(NamedTuple):
    #: The model's class, below `statsmodels`.
    path: str
    endog: Array
    #: The further arguments of the class, and those of its `fit`.
    options: dict[str, Any]
    fit_options: dict[str, Any]
    #: The labels for which `endog` holds the codes, if it does.
    levels: tuple[Any, ...] | None = None

    @classmethod
    def least_squares(cls, endog: Array, weights: Array | None = None) -> "Counterpart":
        if weights is None:
            return cls("regression.linear_model.OLS", endog, {}, {})
        return cls("regression.linear_model.WLS", endog, {"weights": weights}, {})


def no_counterpart(what: str, way_round: str) -> ValueError:
    return ValueError(f"to_statsmodels() cannot give this fit: statsmodels has no model with {what}. {way_round}")
