"""How the responses covary through a kinship and apart from it."""

from itertools import combinations

import pandas as pd

from hdinfer._messages import listing, warn
from hdinfer._typing import Array
from hdinfer.fitting.mixed.multivariate import has_genetic_variance, n_unknowns
from hdinfer.fitting.mixed_model import MixedModel
from hdinfer.results.selected_fit import SelectedFit

#: A summary lists the correlations of up to so many responses, if a step of their fit takes no more products than this.
_FEW_RESPONSES, _MAX_PRODUCTS = 4, 10**8
_UNSETTLED = "The multivariate mixed model did not converge, so its covariances are unreliable."


def genetic_covariance(fit: SelectedFit) -> pd.DataFrame:
    return _labelled(fit, _settled(fit, "genetic_covariance").trait_covariances.genetic)


def residual_covariance(fit: SelectedFit) -> pd.DataFrame:
    return _labelled(fit, _settled(fit, "residual_covariance").trait_covariances.residual)


def genetic_correlation(fit: SelectedFit) -> pd.DataFrame:
    model = _settled(fit, "genetic_correlation")
    if doubt := _doubt(fit, model):
        warn(doubt)
    return _labelled(fit, model.trait_covariances.correlation)


def genetic_notes(fit: SelectedFit) -> list[str]:
    if (model := _joint_model(fit)) is None or len(names := fit.responses) > _FEW_RESPONSES:
        return []
    if model.relations.n_rows * len(names) * n_unknowns(model.relations, model.fits) ** 2 > _MAX_PRODUCTS:
        return ["For how the kinship's effects on the responses correlate, see genetic_correlation."]
    try:
        found = model.trait_covariances
    except ValueError as refusal:
        return [str(refusal)]
    pairs = [f"{names[j]} and {names[k]} {found.correlation[j, k]:.2f}" for j, k in combinations(range(len(names)), 2)]
    line = f"Genetic correlation: {', '.join(pairs)}; see genetic_correlation. {_doubt(fit, model)}"
    return [line.strip() if found.converged else _UNSETTLED]


def _joint_model(fit: SelectedFit) -> MixedModel | None:
    model = fit.plain.regression
    if isinstance(model, MixedModel) and len(model.fits) > 1 and model.relations.kinship is not None:
        return model
    return None


def _settled(fit: SelectedFit, member: str) -> MixedModel:
    if (model := _joint_model(fit)) is None:
        remedy = "For one, see row_variance." if len(fit.responses) == 1 else 'Pass kinship=, or kinship="auto".'
        raise AttributeError(f"{member} needs a kinship and two or more numeric responses. {remedy}")
    if not model.trait_covariances.converged:
        warn(_UNSETTLED)
    return model


def _doubt(fit: SelectedFit, model: MixedModel) -> str:
    names = [name for name, own in zip(fit.responses, model.fits, strict=True) if not has_genetic_variance(own)]
    if not names:
        return ""
    return f"The kinship explains no clear share of {listing(names)}, so a genetic correlation there is mostly noise."


def _labelled(fit: SelectedFit, matrix: Array) -> pd.DataFrame:
    names = pd.Index(fit.responses, name="response")
    return pd.DataFrame(matrix, names, names, copy=True)
