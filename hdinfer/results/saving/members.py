"""Which members of a result are saved as answers, and which a loaded one still computes. Any other needs the rows."""

from typing import Any

#: The levels at which what needs the rows is worked out beforehand.
LEVELS, FALSE_DISCOVERY_RATES = (0.05, 0.01, 0.1), (0.05, 0.1)

ATTRIBUTES = """aic beamformer_params bic bse bse_fe components concordance converged cov_re cv_error delta deviance
    df_model df_resid edf excluded fe_params genetic_correlation genetic_covariance hbic heritability history inclusion
    l1_ratio llf mean_diff n_factors nobs null_mean null_var params path pearson_chi2 penalized_params power_matrix
    precision precision_params precision_path precision_shift pvalue pvalues random_effects ranking residual_covariance
    row_variance rsquared rsquared_adj scale scores selected shrinkage statistic tvalues variance_components
    variants""".split()
#: These have a value for each row, and are saved only on request.
PER_ROW = ["fittedvalues", "folds", "resid", "resid_deviance", "resid_pearson"]

_AT_LEVELS: list[dict[str, Any]] = [{"alpha": alpha} for alpha in LEVELS]
_RULES = [*_AT_LEVELS, *({"fdr": rate} for rate in FALSE_DISCOVERY_RATES)]
_PLAIN = """constancy_tests linearity_tests marginal_tests pairwise precision_cov_params proportionality_tests
    scoring_weights summary term_tests""".split()
#: The options with which each method is called.
CALLS: dict[str, list[dict[str, Any]]] = {
    **{name: [{}] for name in _PLAIN},
    "findings": _RULES,
    "finding_terms": _RULES,
    "info_criteria": [{"crit": name} for name in ("aic", "aicc", "bic", "hqic")],
    "pseudo_rsquared": [{"kind": "cs"}, {"kind": "mcf"}],
    "variable_tests": [{}, {"moderated": True}],
}
SELECTION_CALLS = {"summary": _AT_LEVELS}
MEANS_CALLS = {
    "conf_int": [level | {"simultaneous": flag} for level in _AT_LEVELS for flag in (True, False)],
    "tidy": _AT_LEVELS,
}

#: They run as in a fitted result, on what its `_restore` has put in place.
COMPUTED = """conf_band conf_int cov_params f_test family get_prediction hazard_ratios neighbours network plot_curves
    plot_cv plot_difference plot_effects plot_findings plot_manhattan plot_network plot_null plot_path plot_qq
    plot_scores plot_survival plot_volcano predict predict_survival t_test tidy top wald_test""".split()
