"""What the chains drew."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from hdinfer._typing import Array
from hdinfer.selection.posterior.working import Terms


@dataclass(frozen=True)
class Draws:
    #: The working set, in increasing order.
    terms: Array
    #: A row for each distinct model, with the positions of its terms among those, and -1 for padding.
    models: Array
    #: Each model's share of the draws.
    weights: Array
    #: Each chain's share of draws with each term.
    by_chain: Array
    #: Each term's inclusion again, from its chances at each step. For a rare term, those owe far less to accident.
    chances: Array
    #: The sweeps of all chains: about how often each term of a model was drawn afresh.
    n_sweeps: int

    @classmethod
    def of(cls, history: list[list[Terms]], terms: Array, chances: Array, n_sweeps: int) -> Self:
        """From the models of all chains after each step."""
        counts = Counter(chain.from_iterable(history))
        sizes, held = np.array([len(model) for model in counts]), np.fromiter(chain.from_iterable(counts), np.intp)
        models = np.full((len(counts), sizes.max()), -1)
        models[np.arange(sizes.max()) < sizes[:, None]] = np.searchsorted(terms, held)
        rows = {model: row for row, model in enumerate(counts)}
        visited = (models[[rows[model] for model in own]] for own in zip(*history, strict=True))
        by_chain = np.array([np.bincount(own[own >= 0], minlength=len(terms)) for own in visited]) / len(history)
        return cls(
            terms, models, np.array(list(counts.values())) / counts.total(), by_chain, chances, n_sweeps * len(by_chain)
        )

    @cached_property
    def inclusion(self) -> Array:
        return self.by_chain.mean(axis=0)
