"""From the arguments of `t_test` and `wald_test` to the objects that statsmodels returns."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from hdinfer._messages import check_optional_count, counted, warn
from hdinfer._statsmodels import from_statsmodels
from hdinfer.inference.constraints import SelectiveContrasts, contrasts, joint_test, joint_test_given, selective_pvalue
from hdinfer.results.regression.checks import one_response
from hdinfer.results.regression.hypotheses import read_constraints, read_covariance, read_square
from hdinfer.results.selected_fit import SelectedFit

#: By `pvalue_kind`.
KIND_NOTES = {
    "conditional": (
        "P-values are conditional on the selected model, so those that involve selected terms are too small. "
        "For valid ones use refit()."
    ),
    "selective": (
        "P-values allow for the selection. Those of one selected coefficient or term come from its interval or its "
        "finding, not from the statistic shown. Others use widened errors, and err on the large side."
    ),
    "split": "P-values come from the held-out half of the rows, and are valid after selection.",
    "fixed": "The model has no candidates, so its p-values are the ordinary ones.",
}
_PENALIZED = "A penalty shrinks the coefficients of curves, which biases their tests; term_tests() is free of it."


def t_test(fit: SelectedFit, r_matrix: Any, cov_p: Any, use_t: bool | None, response: str | None) -> Any:
    place, constraints = one_response(fit, response, "t_test"), read_constraints(fit, r_matrix)
    found = contrasts(fit.refit, place, constraints, read_covariance(fit, cov_p))
    found = replace(found, df=_reference_df(fit, found.df, "use_t", use_t))
    if fit.selection.chosen and cov_p is None and use_t is None:
        found = SelectiveContrasts(**vars(found), selection=fit.selection, response=place, matrix=constraints.matrix)
    return _classes().SingleTests(found, fit.df_resid, fit.pvalue_kind, _notes(fit))


def wald_test(
    fit: SelectedFit,
    r_matrix: Any,
    cov_p: Any,
    invcov: Any,
    use_f: bool | None,
    df_constraints: int | None,
    scalar: bool,
    response: str | None,
    member: str,
) -> Any:
    place, constraints = one_response(fit, response, member), read_constraints(fit, r_matrix)
    count, df_constraints = len(constraints.matrix), check_optional_count("df_constraints", df_constraints)
    if invcov is None:
        own = fit.refit.params_covariance(place) if fit.selection.chosen and cov_p is None else None
        test = joint_test(fit.refit, place, constraints, read_covariance(fit, cov_p) if own is None else own)
    else:
        test = joint_test_given(fit.refit, place, constraints, read_square(invcov, count, "invcov", "constraint"))
    if test.rank < count:
        warn(
            f"Some of the {count} constraints follow from others, so the test is of {counted(test.rank, 'constraint')}."
        )
    is_own = fit.selection.chosen and cov_p is None and invcov is None and df_constraints is None
    pvalue = selective_pvalue(fit.selection, place, constraints) if is_own else None
    test = test._replace(rank=df_constraints or test.rank, df=float(_reference_df(fit, test.df, "use_f", use_f)))
    return _classes().WaldTest(test, pvalue, bool(scalar), fit.pvalue_kind, _notes(fit))


def _reference_df(fit: SelectedFit, df: Any, option: str, is_finite: bool | None) -> Any:
    """The fit's own degrees of freedom, unless the user chose the other kind of distribution."""
    if is_finite is None:
        return df
    if not isinstance(is_finite, bool | np.bool_):
        raise ValueError(f"{option} must be True, False or None; got {is_finite!r}.")
    return np.where(np.isinf(df), fit.df_resid, df) if is_finite else np.full_like(df, np.inf)


def _notes(fit: SelectedFit) -> list[str]:
    return [KIND_NOTES[fit.pvalue_kind], *([_PENALIZED] if fit.refit.smooth else []), *fit.cautions]


def _classes() -> ModuleType:
    """They extend a class of statsmodels, which is slow to import."""
    from_statsmodels("stats.contrast")
    from hdinfer.results.regression import contrast_results

    return contrast_results
