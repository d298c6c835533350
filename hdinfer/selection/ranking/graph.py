"""The sparse graph of strongly correlated candidates, and the small connected sets in it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hdinfer._messages import check_limit
from hdinfer._ties import TIE_DECIMALS
from hdinfer._typing import Array
from hdinfer.design.candidates import Candidates

#: The most columns that are all compared with each other, since the time grows with their square.
_MAX_FULL_GRAPH = 100_000
#: The most neighbourhoods of three, which are all held in memory.
_MAX_TRIPLES = 5_000_000
#: Pairs are found in single precision, twice as fast, with this much slack, and then recomputed exactly.
_SLACK = 1e-4
#: Bounds the copies of columns that recomputing makes.
_PAIRS_AT_ONCE = 4096
#: One pair alone takes as long as this many within a matrix product.
_GATHERING_COST = 100
#: Within a narrow window, strips of this many columns along the diagonal hold all pairs in a fraction of the tile.
_STRIP = 64
#: Edges are pruned when they have grown by this factor, which keeps the cost near linear. Counting them takes time too.
_PRUNED_AT_GROWTH, _TILES_PER_COUNT = 3, 32


class Graph(NamedTuple):
    """Directed edges, sorted by node and then by strength. Nodes are positions in `Candidates.singles`."""

    nodes: Array
    neighbours: Array
    correlations: Array

    @classmethod
    def empty(cls) -> "Graph":
        return cls(np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0))

    def edges_from(self, nodes: Array) -> tuple[Array, Array]:
        """For all edges that leave `nodes`: the position in `nodes`, and the edge's number."""
        first, last = np.searchsorted(self.nodes, nodes), np.searchsorted(self.nodes, nodes, side="right")
        owners = np.repeat(np.arange(len(nodes)), last - first)
        return owners, np.arange(len(owners)) + (last - np.cumsum(last - first))[owners]


def count_partners(n_columns: int, window: int | None) -> int:
    """How many columns each is compared with."""
    return n_columns if window is None else min(n_columns, 2 * window)


def check_graph_size(n_columns: int, window: int | None) -> None:
    if window is None:
        way_round = "Pass window= to compare only nearby columns, or max_neighbourhood=1 to skip the graph."
        check_limit("The full neighbour graph", n_columns, _MAX_FULL_GRAPH, "columns", way_round)
    pairs = n_columns * count_partners(n_columns, window)
    check_limit("The neighbour graph", pairs, _MAX_FULL_GRAPH**2, "pairs of columns", "Use a smaller window=.")


def correlation_graph(candidates: Candidates, delta: float, max_degree: int, window: int | None) -> Graph:
    """Link each column to its `max_degree` strongest partners with |correlation| above `delta`."""
    if not len(candidates.singles):
        return Graph.empty()
    reach = len(candidates.singles) if window is None else window
    job = partial(_tile_edges, delta, max_degree, reach)
    return _strongest(candidates.fold_pairs(job, partial(_gather, max_degree), reach), max_degree)


def triples(graph: Graph) -> Array:
    """Rows (j, k, l): k is a neighbour of j, and l a neighbour of either."""
    degrees = np.bincount(graph.nodes, minlength=graph.neighbours.max(initial=0) + 1)
    count = degrees[graph.nodes].sum() / 2 + degrees[graph.neighbours].sum()
    way_round = "Raise delta=, lower max_degree=, or use max_neighbourhood=2."
    check_limit("max_neighbourhood=3", count, _MAX_TRIPLES, "neighbourhoods", way_round)
    found = []
    for hinge in (graph.nodes, graph.neighbours):
        first, second = graph.edges_from(hinge)
        others = np.sort([graph.neighbours[first], graph.neighbours[second]], axis=0)
        found.append(np.column_stack([graph.nodes[first], *others]))
    sets = np.vstack(found)
    return np.unique(sets[(sets != np.roll(sets, 1, axis=1)).all(axis=1)], axis=0)


def _tile_edges(
    delta: float, max_degree: int, reach: int, left: Array, left_start: int, right: Array, right_start: int
) -> list[Graph]:
    skipped = max(0, right_start - left_start - reach)
    left, left_start = left[:, skipped:], left_start + skipped
    offset, first = right_start - left_start, left.astype(np.float32)
    second = right.astype(np.float32) if offset else first
    step = _STRIP if _STRIP + reach < right.shape[1] // 2 else left.shape[1]
    found = []
    for start in range(0, left.shape[1], step):
        down, across = slice(start, start + step), slice(max(0, start - offset), start + step + reach - offset)
        strength = first[:, down].T @ second[:, across]
        place = offset + across.start - start
        if not place:
            np.fill_diagonal(strength, 0)
        rows, columns = _contenders(np.abs(strength, out=strength), len(left), delta, place, reach, max_degree)
        if len(rows):
            exact = _correlations(left[:, down], right[:, across], rows, columns)
            linked = np.abs(exact) > delta
            ends = rows[linked] + left_start + start, columns[linked] + right_start + across.start
            found += [Graph(*ends, exact[linked]), Graph(*ends[::-1], exact[linked])]
    return [_strongest(found, max_degree) if found else Graph.empty()]


def _contenders(
    strength: Array, n_rows: int, delta: float, offset: int, reach: int, max_degree: int
) -> tuple[Array, Array]:
    """The places of the pairs that could be edges. `offset` is how far the first pair's columns are apart."""
    hits = strength > (delta - _SLACK) * n_rows
    if not (count := np.count_nonzero(hits)):
        return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
    # Thinning costs a pass over the tile, which pays only with more hits than can be kept.
    if count > max_degree * sum(hits.shape):
        hits &= _among_strongest(strength, offset, reach, max_degree, _SLACK * n_rows)
    rows, columns = np.divmod(np.flatnonzero(hits), hits.shape[1])
    gaps = columns + offset - rows
    in_reach = (gaps > 0) & (gaps <= reach)
    return rows[in_reach], columns[in_reach]


def _correlations(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    if len(rows) * _GATHERING_COST > left.shape[1] * right.shape[1]:
        return (left.T @ right)[rows, columns] / len(left)
    parts = (slice(start, start + _PAIRS_AT_ONCE) for start in range(0, len(rows), _PAIRS_AT_ONCE))
    sums = [np.einsum("nb,nb->b", left[:, rows[part]], right[:, columns[part]]) for part in parts]
    return np.concatenate(sums) / len(left)


def _among_strongest(strength: Array, offset: int, reach: int, max_degree: int, slack: float) -> Array:
    """In a dense tile, the pairs that could be among the strongest of either of their columns."""
    gaps = np.abs(offset + np.arange(strength.shape[1]) - np.arange(len(strength))[:, None])
    strength = np.where((gaps > 0) & (gaps <= reach), strength, 0)
    keep = np.zeros(strength.shape, dtype=bool)
    for axis, length in enumerate(strength.shape):
        place = max(length - max_degree, 0)
        keep |= strength >= np.partition(strength, place, axis=axis).take([place], axis=axis) - slack
    return keep


def _gather(max_degree: int, found: list[Graph], more: list[Graph]) -> list[Graph]:
    found += more
    is_due = len(found) % _TILES_PER_COUNT == 0
    if is_due and sum(len(graph.nodes) for graph in found) > _PRUNED_AT_GROWTH * len(found[0].nodes):
        return [_strongest(found, max_degree)]
    return found


def _strongest(graphs: list[Graph], max_degree: int) -> Graph:
    nodes, neighbours, correlations = map(np.concatenate, zip(*graphs, strict=True))
    order = np.lexsort((neighbours, -np.abs(correlations).round(TIE_DECIMALS), nodes))
    place = np.arange(len(order)) - np.searchsorted(nodes[order], nodes[order])
    order = order[place < max_degree]
    return Graph(nodes[order], neighbours[order], correlations[order])
