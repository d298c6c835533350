"""Whether some direction of the coefficients raises the likelihood for ever (Albert and Anderson 1984)."""

import numpy as np
import scipy
from scipy import linalg

from hdinfer._linalg import COLLINEAR
from hdinfer._typing import Array


def is_separated(columns: Array, sides: Array, score: Array) -> bool:
    """`sides` is 1 or -1 for a row that only an infinite predictor of that sign would fit, and otherwise 0.

    The data is separated if a combination of the columns moves some of those rows their way, none the other
    way, and no other row at all. The `score` of any fit can only shorten the proof that there is none.
    """
    at_edge = sides != 0
    if not at_edge.any() or not columns.shape[1]:
        return False
    edge = columns[at_edge] * sides[at_edge, None]
    if not at_edge.all():
        edge = edge @ linalg.null_space(np.linalg.qr(columns[~at_edge], mode="r"), rcond=COLLINEAR)
    if not edge.shape[1]:
        return False
    # Along a separating direction all rows pull one way, so their pulls could not cancel as they do at a maximum.
    pulls = edge * np.abs(score[at_edge, None])
    singular = linalg.svdvals(pulls)
    if singular[-1] > np.linalg.norm(pulls.sum(axis=0)) + COLLINEAR * singular[0]:
        return False
    moves = scipy.optimize.LinearConstraint(edge, 0, 1)
    best = scipy.optimize.milp(-edge.sum(axis=0), constraints=moves, bounds=scipy.optimize.Bounds(-np.inf, np.inf))
    # The total move is 0 without separation, and at least 1 with it.
    return not best.success or -best.fun > 0.5
