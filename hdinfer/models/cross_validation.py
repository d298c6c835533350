"""From the options of `fit_cv` to its results, for the two models that have it."""

import numbers
from typing import Any

from hdinfer._messages import check_choice, warn
from hdinfer._progress import progress_bar
from hdinfer._statsmodels import convergence_warning
from hdinfer._typing import Data, Seed
from hdinfer.families.several_normal import SeveralNormal
from hdinfer.inputs.dataset import Dataset
from hdinfer.inputs.folds import read_folds
from hdinfer.problem import Problem
from hdinfer.results.cross_validated import CrossValidatedResults
from hdinfer.results.penalized_fit import PenalizedFit
from hdinfer.selection.lasso.pathwise import runner
from hdinfer.selection.lasso.penalty import WITH_PRECISION, Penalty
from hdinfer.selection.lasso.validation import convergence_cautions, cross_validate

FOR_ONE_RESPONSE = ("elastic_net", "lasso", "ridge", "scad", "mcp")
FOR_SEVERAL_RESPONSES = (*FOR_ONE_RESPONSE, "group_lasso", "sparse_group_lasso", *WITH_PRECISION)
#: What l1_ratio="auto" tries, the sparsest first, since the first wins a tie.
_AUTOMATIC_RATIOS = {"elastic_net": (1.0, 0.1, 0.0), "sparse_group_lasso": (0.5,)}
#: The penalties on the precision of the standardised responses' errors that MRCE and PWL try.
_PRECISION_PENALTIES = (0.25, 0.05, 0.01)


def fit_by_cross_validation(
    model: Any,
    dataset: Dataset,
    problem: Problem,
    penalty: str,
    l1_ratio: float | str,
    folds: Data,
    rule: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | str,
) -> CrossValidatedResults:
    penalties = _penalties(penalty, l1_ratio)
    if penalty == "lasso" and len(dataset.outcome_names) == 1:
        # Classes are penalised together, or the fit would depend on their order.
        penalties = [Penalty.named("group_lasso")]
    check_choice("rule", rule, ("min", "1se"))
    if problem.rows.is_entangled:
        raise ValueError(
            "Cross-validation needs independent parts of the rows, and a kinship links them all. Build the model "
            'without kinship=: penalty="ridge" then predicts much as kinship="auto" does. Or use fit().predict().'
        )
    if not dataset.sample.candidates.n_usable:
        raise ValueError("The model has no usable candidates to penalise. Use fit().")
    codes, labels = read_folds(folds, dataset, problem.rows, rng)
    layout, family = problem.base, problem.family or SeveralNormal.of(problem.sample)
    with progress_bar(progress, "Cross-validating", "penalties") as tick, runner(n_jobs) as run:
        validation = cross_validate(family, layout.basis, penalties, codes, rule == "1se", run, tick)
    cautions = convergence_cautions(family, layout.basis, validation)
    for caution in cautions:
        warn(caution, convergence_warning())
    if len(validation.curves) < len(penalties):
        cautions.append("The data has too many rows and columns for a pure ridge, so that was not tried.")
    return CrossValidatedResults(model, PenalizedFit(dataset, layout, validation, cautions), penalty, rule, labels)


def _penalties(name: str, l1_ratio: Any) -> list[Penalty]:
    if isinstance(l1_ratio, str) and l1_ratio == "auto":
        if name in WITH_PRECISION:
            return [Penalty.named(name, precision=precision) for precision in _PRECISION_PENALTIES]
        if name in _AUTOMATIC_RATIOS:
            return [Penalty.named(name, ratio) for ratio in _AUTOMATIC_RATIOS[name]]
        return [Penalty.named(name)]
    if isinstance(l1_ratio, bool) or not isinstance(l1_ratio, numbers.Real) or not 0 <= float(l1_ratio) <= 1:
        raise ValueError(f"l1_ratio must be 'auto' or a number from 0 to 1; got {l1_ratio!r}.")
    if name not in _AUTOMATIC_RATIOS:
        raise ValueError(f"penalty={name!r} has no l1_ratio. Leave it out, or use penalty='elastic_net'.")
    return [Penalty.named(name, float(l1_ratio))]
