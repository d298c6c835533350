"""How alike terms are, whatever their number of columns."""

import numpy as np

from hdinfer._linalg import COLLINEAR, TINY, residualize
from hdinfer._typing import Array
from hdinfer.scan.spans import Span

#: A sum or difference of columns that was stored with a few digits still correlates with it to within this.
_ROUNDED_TWIN = 1e-5


def correlations(terms: list[Array], given: Array) -> Array:
    """Between standardised terms, given an orthonormal basis. Factors pool the correlations of their columns."""
    columns = residualize(np.hstack(terms), given)
    columns *= np.mean(columns**2, axis=0) > COLLINEAR
    squares = (columns.T @ columns) ** 2
    if len(squares) > len(terms):
        squares = np.add.reduceat(np.add.reduceat(squares, _starts(terms), axis=0), _starts(terms), axis=1)
    lengths = np.sqrt(squares.diagonal())
    return np.sqrt(np.minimum(squares / np.maximum(np.outer(lengths, lengths), TINY), 1.0))


def correlations_with_first(terms: list[Array]) -> Array:
    """Of standardised terms, about their means. Only two single columns have a sign."""
    constant = np.full((len(terms[0]), 1), len(terms[0]) ** -0.5)
    first, *_ = centred = [residualize(term, constant) for term in terms]
    signs = [np.sign(np.vdot(first, term)) if first.shape[1] == term.shape[1] == 1 else 1.0 for term in centred]
    return np.array(signs) * correlations(centred, constant[:, :0])[0]


def twins_beside(terms: list[Array], base: Array, leads: list[int]) -> list[Array]:
    """For each lead, which of some standardised terms are its twins, given the `base` and the other leads."""
    columns, starts = np.hstack(terms), _starts(terms)
    span = Span([base, *(terms[lead] for lead in leads)])
    along, outside = span.basis.T @ columns, residualize(columns, span.basis)
    squares, twins = np.einsum("ij,ij->j", outside, outside), []
    for number, place in enumerate(leads, 1):
        own = span.own_coordinates(number).T @ along
        # Only a term that lies almost within the leads' span can be a twin.
        is_near = np.add.reduceat(np.sum(own**2, axis=0) - squares, starts) > 0
        is_near[place] = True
        near, twin = np.flatnonzero(is_near), np.zeros(len(starts), dtype=bool)
        parts = (slice(starts[term], starts[term] + terms[term].shape[1]) for term in near)
        given = [outside[:, part] + span.own_directions(number) @ own[:, part] for part in parts]
        twin[near] = correlations(given, columns[:, :0])[np.searchsorted(near, place)] >= 1 - _ROUNDED_TWIN
        twins.append(twin)
    return twins


def _starts(terms: list[Array]) -> Array:
    return np.cumsum([0, *(term.shape[1] for term in terms[:-1])])
