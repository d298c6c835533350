"""Selection for one response with a family: which screener runs, and whether a penalty follows."""

from dataclasses import replace

import numpy as np

from hdinfer.selection.glm_problem import GlmProblem
from hdinfer.selection.independence import select_marginally
from hdinfer.selection.joint import select_jointly
from hdinfer.selection.path import Path, Settings
from hdinfer.selection.penalized import select_penalized


def select_generalized(problem: GlmProblem, settings: Settings) -> Path:
    if not problem.candidates.n_usable or problem.base_fit.deviance <= problem.family.exact_deviance:
        return Path([()], 0, np.full(problem.candidates.n_terms, np.nan))
    screen = select_jointly if settings.method == "joint" else select_marginally
    if settings.penalty is None:
        return screen(problem, settings)
    assert settings.criterion is not None
    size = problem.usual_size if settings.max_size is None else settings.max_size
    screened = screen(problem, replace(settings, criterion=None, size=size, max_size=None))
    return select_penalized(problem, screened, settings.penalty, settings.criterion)
