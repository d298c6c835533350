"""What the results of the two generalized models say of their family and their search."""

from typing import Any

import numpy as np
import pandas as pd

from hdinfer._statsmodels import convergence_warning
from hdinfer._typing import Summary
from hdinfer.families.base import Family
from hdinfer.fitting.cov_types import ESTIMATORS
from hdinfer.results.prediction import by_response
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.results.selection_summary import summarise
from hdinfer.results.survival import Survival


def warn_of_trouble(fit: SelectedFit) -> None:
    """It should be reported by fit(), not by whichever attribute is read first."""
    for coded, values in zip(fit.coded, [*fit.sample.kept, *fit.chosen], strict=True):
        if fit.sample.intercept and coded.lacks_reference(values):
            fit.caution(
                f"The reference level of {coded.name!r} has no rows in the refit, so the factor's coefficients "
                "are relative to its last level that does. Merge or remove rare levels."
            )
    if fit.problem.family is None or fit.problem.family.is_least_squares:
        return
    with fit.search.problem.cores():
        failure, cautions = fit.unpenalized.failure, fit.unpenalized.cautions
    # A penalised refit often exists where the unpenalised one does not.
    if failure and fit.refit.failure:
        fit.caution(fit.refit.failure, convergence_warning())
    for caution in cautions:
        fit.caution(caution)


def family_of(fit: SelectedFit) -> Family:
    assert fit.refit.family is not None
    return fit.refit.family


def statistic_name(fit: SelectedFit) -> str:
    """Of the tests of whole terms."""
    return "F" if np.isfinite(fit.refit.covariance.df) and fit.problem.cov_type == "nonrobust" else "chi2"


def search_history(fit: SelectedFit) -> pd.DataFrame:
    return pd.DataFrame(fit.origin.search.path.history, columns=["size", "iteration", "objective"])


def penalized_coefficients(fit: SelectedFit) -> pd.Series | pd.DataFrame:
    if fit is not fit.origin:
        raise AttributeError("The model of the findings has no penalized_params. Read them before refit().")
    layout, coefficients = fit.search.penalized_coefficients()
    labels = pd.Index(layout.labels([(coded.name, coded.labels) for coded in fit.coded]), name="term")
    names = fit.responses if len(fit.responses) > 1 else ["penalized_params"]
    return by_response(coefficients, labels[layout.used], names)


def glm_summary(
    fit: SelectedFit, alpha: float, table: pd.DataFrame, source: str, own_facts: dict[str, Any], notes: list[str]
) -> Summary:
    family, glm, cov_type = family_of(fit), fit.refit, fit.problem.cov_type
    facts = family.facts()
    if np.isfinite(glm.covariance.df) and not ESTIMATORS[cov_type].is_clustered:
        facts["Scale"] = glm.scale[0]
    if cov_type != "nonrobust":
        facts["Covariance"] = cov_type
    # The refit's own family would count events in the user's unit of weight.
    supported = (fit.problem.family or family).supported_columns
    if glm.edf.sum() - glm.layout.has_constant > supported:
        few = "There are under five events" if fit.sample.is_timed else "The rarer outcome has under five rows"
        notes = [f"{few} per coefficient, so p-values tend to be too small.", *notes]
    if fit.sample.is_timed:
        facts["Concordance"] = Survival(fit).concordance()
    return summarise(fit, alpha, table, source, facts | own_facts, notes)
