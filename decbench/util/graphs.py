"""Breadth-first search. On a small graph, importing SciPy's takes far longer than the search, so it is done here."""

import numpy as np
from scipy import sparse

_FEW_VERTICES = 500


def breadth_first_order(successors: list[list[int]], start: int) -> np.ndarray:
    """The vertices that `start` leads to, nearest first."""
    order = [start]
    seen = {start}
    for vertex in order:
        for successor in successors[vertex]:
            if successor not in seen:
                seen.add(successor)
                order.append(successor)
    return np.array(order)


def distances(graph: sparse.csr_array, is_source: np.ndarray) -> np.ndarray:
    """The fewest edges from a source to each vertex, or infinity. The graph's entries are positive."""
    if len(is_source) > _FEW_VERTICES:
        from scipy.sparse import csgraph

        return csgraph.dijkstra(graph, indices=np.flatnonzero(is_source), unweighted=True, min_only=True)
    predecessors = graph.T
    found = np.full(len(is_source), np.inf)
    frontier = is_source
    distance = 0
    while frontier.any():
        found[frontier] = distance
        distance += 1
        frontier = (predecessors @ frontier > 0) & np.isinf(found)
    return found
