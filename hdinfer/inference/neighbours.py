"""The candidates that predict a term, which a valid test of it must adjust for (Belloni et al. 2014)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from hdinfer._linalg import COLLINEAR, TINY, extend_basis, project, residualize
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates
from hdinfer.selection.path import best_first

MAX_NEIGHBOURS = 20
#: Each pass gives every term a shortlist of this many, within which forward selection needs no further pass.
_SHORTLIST = 12
_MAX_PASSES = 4
#: Most values in the scores of one pass.
_MAX_SCORES = 2**24


def find_neighbours(
    candidates: Candidates,
    targets: Sequence[Array],
    terms: Sequence[int | None],
    base: Array,
    limit: int,
    root: Array | None = None,
) -> list[list[int]]:
    """For each target's columns, up to `limit` candidates that predict them given `base`, chosen forward by EBIC.

    `terms` has each target's own number, if it is a candidate. `root` holds the roots of the rows' weights, if they
    have any, and `base` is orthonormal under those weights.
    """
    root = np.ones(candidates.n_rows) if root is None else root
    searches = [_Search(term, columns * root[:, None], base) for term, columns in zip(terms, targets, strict=True)]
    batch = max(1, _MAX_SCORES // max(candidates.n_terms, 1))
    for start in range(0, len(searches), batch):
        active = searches[start : start + batch]
        for _ in range(_MAX_PASSES):
            active = [one for one in active if one.is_open and len(one.found) < min(limit, candidates.n_usable)]
            if not active:
                break
            scores = candidates.scan(partial(_scores, base, root, np.array([search.direction for search in active])))
            for search, own in zip(active, scores, strict=True):
                own[[*search.own, *search.found]] = np.nan
            shortlists = [best_first(own, _SHORTLIST).tolist() for own in scores]
            needed = sorted(set().union(*shortlists))
            taken = dict(zip(needed, candidates.take(needed), strict=True))
            for search, shortlist in zip(active, shortlists, strict=True):
                search.extend({term: taken[term] * root[:, None] for term in shortlist}, candidates.n_usable, limit)
    return [search.found for search in searches]


class _Search:
    def __init__(self, term: int | None, columns: Array, base: Array) -> None:
        self.own = [] if term is None else [term]
        self._base, self._residuals = base, extend_basis(base, columns)[0]
        self.found: list[int] = []
        self._added = base[:, :0]
        self.is_open = bool(self._residuals.size)

    @property
    def direction(self) -> Array:
        """What is most in need of predicting, if the term has several columns."""
        return np.linalg.svd(self._residuals, full_matrices=False)[0][:, 0]

    def extend(self, shortlist: dict[int, Array], n_candidates: int, limit: int) -> None:
        """Add terms of the shortlist while EBIC falls. The search stays open if any was added."""
        n_rows, self.is_open = len(self._base), False
        if not shortlist:
            return
        terms, columns = list(shortlist), np.hstack(list(shortlist.values()))
        owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in shortlist.values()])
        floors = COLLINEAR * np.sum(columns**2, axis=0)
        columns = residualize(columns, np.hstack([self._base, self._added]))
        while len(self.found) < limit:
            lengths, total = np.sum(columns**2, axis=0), np.sum(self._residuals**2)
            drops = np.sum((self._residuals.T @ columns) ** 2, axis=0) * (lengths > floors) / np.maximum(lengths, TINY)
            best = int(owners[best_first(drops, 1)[0]])
            added, _ = extend_basis(self._added, columns[:, (owners == best) & (lengths > floors)])
            rest = residualize(self._residuals, added)
            price = added.shape[1] * np.log(n_rows) + 2 * np.log(n_candidates / (len(self.found) + 1))
            if not added.size or n_rows * special.xlogy(rest.shape[1], total / max(np.sum(rest**2), TINY)) <= price:
                return
            self.found.append(terms[best])
            self._residuals, self._added, columns = rest, np.hstack([self._added, added]), residualize(columns, added)
            self.is_open = np.sum(rest**2) > COLLINEAR
            if not self.is_open:
                return


def _scores(base: Array, root: Array, directions: Array, block: Array) -> Array:
    """Each term's largest squared correlation with each direction, once the base is removed."""
    block = block * root[:, None, None]
    lengths = np.einsum("nib,nib->ib", block, block)
    rest = lengths - np.sum(project(base.T, block) ** 2, axis=0)
    return np.max(project(directions, block) ** 2 / np.where(rest > COLLINEAR * lengths, rest, np.inf), axis=1)
