"""Statsmodels is slow to import, so it is loaded where it is first needed, and always through here."""

import warnings
from functools import cache
from importlib import import_module
from typing import Any


def from_statsmodels(module: str) -> Any:
    _exceptions()
    return import_module(f"statsmodels.{module}")


def convergence_warning() -> type[Warning]:
    """The category that users of statsmodels already filter."""
    return _exceptions().ConvergenceWarning


@cache
def _exceptions() -> Any:
    # Its import puts "always" filters first, which in the middle of a program would overrule the user's own.
    with warnings.catch_warnings():
        exceptions = import_module("statsmodels.tools.sm_exceptions")
    warnings.filterwarnings("always", category=exceptions.ConvergenceWarning, append=True)
    return exceptions
