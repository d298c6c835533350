"""Read the public members of a result into labelled outputs."""

from golden.data import new_rows, study
from golden.digest import words

SEARCH = "selected path scores"
REFIT = f"{SEARCH} params bse term_tests llf"
CURVES = "edf constancy_tests linearity_tests"
FINDINGS = "findings inclusion refit"
TESTS = "marginal_tests debiased"
INFERENCE = f"{FINDINGS} {TESTS}"
EVERYTHING = f"""{REFIT} {INFERENCE} {CURVES} excluded pvalues tvalues conf_int cov_params tidy aic bic hbic nobs
    df_model df_resid scale converged resid fittedvalues deviance pearson_chi2 history row_variance fe_params bse_fe
    cov_re random_effects variance_components network row_covariance shrinkage predict get_prediction summary"""
SURVIVAL = "concordance hazard_ratios proportionality_tests predict_survival"
RESAMPLED = "multisplit stability"
#: Few draws, since a change shows in any of them.
ARGUMENTS = {
    "multisplit": {"n_splits": 2, "fdr": True},
    "stability": {"n_subsamples": 2},
    "bootstrap_recovery": {"n_resamples": 2},
    "rank_intervals": {"n_resamples": 5},
    "debiased": {"terms": ["x2", "x7"]},
    "conf_band": {"term": "x2"},
    "neighbours": {"name": "x2"},
}


def harvest(results, members, new=None, **arguments):
    """The named members that these results have. Methods are called, with any arguments given under their name."""
    outputs = {}
    for name in members.split():
        if not hasattr(results, name):
            continue
        value = getattr(results, name)
        if callable(value):
            rows = [new] if "predict" in name else []
            value = value(*rows, **arguments.get(name, ARGUMENTS.get(name, {})))
        if name == "get_prediction":
            value = value.summary_frame()
        if name == "refit":
            value = value.tidy()
        if name == "path" and "cv_error" in value:
            # At a path's largest penalty, rounding decides whether the first term is in.
            value = value.assign(size=value["size"].where(value["lambda"].diff() < 0))
        outputs[name] = words(value) if name == "summary" else value
    return outputs


def fitted(model, formula, members, *, data=study, build=None, call="fit", arguments=None, **options):
    """A case that builds `model` from a formula with the options `build`, and fits it with `options`."""

    def case():
        table = data()
        results = getattr(model.from_formula(formula, table, **(build or {})), call)(**options)
        return harvest(results, members, new_rows(table), **(arguments or {}))

    return case
