"""How well a selection or a ranking recovers the true terms."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from hdinfer._messages import listing


def sensitivity(selected: Collection[str], active: Collection[str]) -> float:
    """The share of the active terms that were selected.

    Args:
        selected: The names of the selected terms.
        active: The names of the terms that truly matter.

    Returns:
        A number from 0 to 1.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.sensitivity(["x1", "x9"], ["x1", "x2"])
        0.5
    """
    if not len(active):
        raise ValueError("Sensitivity needs at least one active term.")
    return len(set(selected) & set(active)) / len(set(active))


def specificity(selected: Collection[str], active: Collection[str], n_candidates: int) -> float:
    """The share of the inactive terms that were left out.

    Args:
        selected: The names of the selected terms.
        active: The names of the terms that truly matter.
        n_candidates: The number of all terms, active or not.

    Returns:
        A number from 0 to 1.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.specificity(["x1", "x9"], ["x1", "x2"], 10)
        0.875
    """
    n_inactive = n_candidates - len(set(active))
    if n_inactive < 1:
        raise ValueError("Specificity needs at least one inactive term.")
    return 1 - len(set(selected) - set(active)) / n_inactive


def sure_screening_size(ranking: Sequence[str], active: Collection[str]) -> int:
    """How far down a ranking one must go to hold every active term.

    Args:
        ranking: The names of all terms, best first.
        active: The names of the terms that truly matter.

    Returns:
        The rank of the last active term, or 0 if there is none.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.sure_screening_size(["x1", "x9", "x2", "x5"], ["x1", "x2"])
        3
    """
    return int(np.flatnonzero(np.r_[True, _hits(ranking, active)])[-1])


def roc(ranking: Sequence[str], active: Collection[str]) -> pd.DataFrame:
    """The ROC curve of a ranking.

    Args:
        ranking: The names of all terms, best first.
        active: The names of the terms that truly matter.

    Returns:
        The `false_positive_rate` and `true_positive_rate` of keeping the top 0, 1, 2, ... terms.

    Examples:
        >>> import hdinfer as hd
        >>> hd.simulate.roc(["x1", "x9", "x2"], ["x1", "x2"])["true_positive_rate"].tolist()
        [0.0, 0.5, 0.5, 1.0]
    """
    hits = _hits(ranking, active)
    if hits.all() or not hits.any():
        raise ValueError("A ROC curve needs both active and inactive terms in the ranking.")
    entries = pd.DataFrame({"false_positive_rate": np.r_[0, ~hits], "true_positive_rate": np.r_[0, hits]})
    return (entries.cumsum() / entries.sum()).rename_axis("size")


def _hits(ranking: Sequence[str], active: Collection[str]) -> np.ndarray:
    wanted = set(active)
    if absent := wanted - set(ranking):
        raise ValueError(f"The ranking lacks the active terms {listing(sorted(absent))}.")
    return np.array([name in wanted for name in ranking], dtype=bool)
