"""Whether Markov chains have forgotten where they started."""

import numpy as np

from hdinfer._linalg import NEGLIGIBLE
from hdinfer._ties import TIE_DECIMALS
from hdinfer._typing import Array
from hdinfer.selection.posterior.draws import Draws
from hdinfer.selection.posterior.working import Terms

#: Chains disagree if they differ from each other twice as much as each varies. Then R-hat is the root of three.
_MOST_BETWEEN = 2 / 3
#: A term that is drawn, or left out, less often than this makes too few visits for chains to be compared.
_RARE = 0.2
#: A straggler never comes within these log odds of the others. A larger share of them would cost findings.
FAR_BELOW, _MOST_STRAGGLERS = 10.0, 0.03
#: Models are still growing if they gain this share of their size in half of a run, and this many standard errors.
_GROWTH, _CLEARLY = 0.1, 3.0


def chains_agree(draws: Draws, heights: Array) -> bool:
    """`heights` are the log posteriors of all the chains at a few steps, one step after another.

    Chains that are stuck at different explanations run at different heights, even if no one term shows it.
    """
    heights = heights.reshape(-1, len(draws.by_chain))
    is_straggler = heights.max(axis=0) < np.median(heights.min(axis=0)) - FAR_BELOW
    between = max(_between_in_terms(draws), _between_in_ranks(heights))
    return bool(between < _MOST_BETWEEN and is_straggler.mean() <= _MOST_STRAGGLERS)


def _between_in_terms(draws: Draws) -> float:
    """The share of the doubtful terms' variance that lies between the chains."""
    is_open = (draws.inclusion > _RARE) & (draws.inclusion < 1 - _RARE)
    inclusion = draws.inclusion[is_open]
    return float(draws.by_chain[:, is_open].var(axis=0).sum() / max(inclusion @ (1 - inclusion), NEGLIGIBLE))


def _between_in_ranks(values: Array) -> float:
    """The same for the ranks of (steps, chains), which a straggler or two cannot sway."""
    _, ties, counts = np.unique(values.round(TIE_DECIMALS // 2), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[ties].reshape(values.shape)
    return float(1 - ranks.var(axis=0, ddof=1).mean() / ranks.var(ddof=1)) if ranks.var() > NEGLIGIBLE else 0.0


def is_growing(history: list[list[Terms]]) -> bool:
    """Many modest effects show one by one, each as the others take their noise away. All chains then drift alike."""
    sizes = np.array([[len(model) for model in models] for models in history])
    earlier, later = (half.mean(axis=0) for half in np.array_split(sizes, 2))
    error = np.std(later - earlier, ddof=1) / np.sqrt(len(later))
    return bool(np.mean(later - earlier) > max(_GROWTH * later.mean(), _CLEARLY * error, 1.0))
