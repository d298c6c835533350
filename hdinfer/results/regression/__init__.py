"""What users of statsmodels ask of a regression, on the refit of any selection."""
