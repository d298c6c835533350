"""Which models may compete on a path that goes beyond the screening size.

A criterion has one price per column, but the best noise term gains ever more as the residual degrees of freedom run
out. Left alone, it would pick a model that fits the rows exactly, or that separates them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from hdinfer._typing import Array
from hdinfer.families.comparison import Refitted, cautious_misfits
from hdinfer.pvalues.log_tails import log_wilks_tail
from hdinfer.selection.glm_space import GlmSpace


def competing(space: GlmSpace, models: Sequence[Refitted], usual_size: int, level: float) -> Array:
    """A model of the usual size needs a maximum or a passed test, and a larger one needs both.

    The first of the `models` has no terms, and their sizes do not fall.
    """
    passed, is_usual = _passed(space, models, level), np.array([len(model.terms) <= usual_size for model in models])
    competes = passed | is_usual
    # Where the kept terms separate, every model does, and that says nothing of its own terms.
    if _has_maximum(models[0]):
        for place in np.flatnonzero(passed != is_usual).tolist():
            competes[place] = _has_maximum(models[place])
    return competes


def _has_maximum(model: Refitted) -> bool:
    return model.family.has_maximum(model.columns, model.fit)


def _passed(space: GlmSpace, models: Sequence[Refitted], level: float) -> Array:
    """Each model is tested against the last that passed, at `level` over the number of ways to add its terms."""
    n_rows, count = space.family.n_informative, space.family.n_predictors
    misfits, passed, last = cautious_misfits(models), np.arange(len(models)) == 0, 0
    for place, model in enumerate(models):
        # A few terms can fit sparse counts exactly, so a quasi-likelihood's dispersion counts as at least 1.
        gain = min(misfits[last] - misfits[place], models[last].misfit - model.misfit)
        df_error = n_rows - model.columns.shape[1]
        if not gain > 0 or df_error < count:
            continue
        # A penalised path can swap a term without growing.
        n_terms = max(len(model.terms) - len(models[last].terms), 1)
        n_columns = max(model.columns.shape[1] - models[last].columns.shape[1], 1)
        n_left = max(space.candidates.n_usable - len(models[last].terms), n_terms)
        log_ways = -np.log1p(n_left) - special.betaln(n_left - n_terms + 1, n_terms + 1)
        if log_wilks_tail(np.exp(-gain / n_rows), n_columns, count, df_error) + log_ways <= np.log(level):
            passed[place], last = True, place
    return passed
