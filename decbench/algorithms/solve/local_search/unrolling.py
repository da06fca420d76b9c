"""From a policy's graphs back to layers of any shape, so that the policy can be improved further.

A layer gets the Moore nodes whose edges are followed at its times. Nodes that never disagree on an edge become one
Mealy node.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.local_search.layered_model import LayeredModel, Shape
from decbench.compiled.jit import entry, inline
from decbench.util.grouping import distinct_keys

MAX_SETTLING_STEPS = 100
_NEGLIGIBLE_VISITS = 1e-7
# A layer takes this many of its busiest Moore nodes, and keeps this many of the Mealy nodes that they become.
_MAX_MOORE_NODES = 2000
_MAX_MEALY_NODES = 200
_MAX_GUESSED_LAYERS = 400


class Unrolled(NamedTuple):
    """One agent's policy as Mealy nodes, the busiest of each layer first. The last observation is the start."""

    action: np.ndarray  # [layer, y, z], or -1 if y cannot occur
    target: np.ndarray  # [layer, y, z]: the node of the next layer, or a number past all the nodes
    visits: np.ndarray  # [layer, z]

    @property
    def nodes(self) -> int:
        """The number of nodes that matter, in the layer that has the most."""
        return max(1, int((self.visits > _NEGLIGIBLE_VISITS).sum(axis=1).max()))


def rounds_to_settle(gamma: float, cycle: int) -> int:
    """Return how often F and V must go round a cycle of this many layers to come near their limits."""
    if not cycle:
        return 0
    return math.ceil(min(3 / (1 - gamma), MAX_SETTLING_STEPS) / cycle)


def unrolled(model: LayeredModel, graphs: Sequence[Graph], shape: Shape) -> list[Unrolled]:
    """Lay out each agent's graph over the prefix and the cycle of `shape`."""
    chain = model.goal.evaluator.chain(graphs)
    gamma = model.discount(shape)
    # Layer 0 holds only the start, so the edges of step t's nodes belong to layer t + 1.
    steps = shape.layers - 1
    if shape.cycle:
        steps = shape.layers + rounds_to_settle(gamma, shape.cycle) * shape.cycle
    agents = []
    for graph, used, (step, node, probability) in zip(graphs, chain.used, chain.node_visits(steps), strict=True):
        steps_in_cycle = np.maximum(step + 1 - shape.prefix, 0)
        layer = step + 1 - steps_in_cycle + steps_in_cycle % max(shape.cycle, 1)
        keys, index = distinct_keys(layer * graph.nodes + node)
        visits = np.bincount(index, probability * gamma**steps_in_cycle)
        agents.append(_as_mealy_nodes(graph, used, shape, keys, visits))
    return agents


def stretched(agents: Sequence[Unrolled], old: Shape, new: Shape, random: np.random.Generator) -> list[Unrolled]:
    """Repeat or drop random layers until the prefix and the cycle have their new lengths. All agents change alike."""
    order = []
    for first, old_length, length in ((0, old.prefix, new.prefix), (old.prefix, old.cycle, new.cycle)):
        layers = list(range(first, first + max(old_length, 1)))
        if len(layers) > 1 and random.random() < 0.5:  # The layers between this one and a repeated one then move.
            layers.pop(random.integers(len(layers)))
        while len(layers) > length:
            layers.pop(random.integers(len(layers)))
        while len(layers) < length:
            layers.append(layers[random.integers(len(layers))])
        order += sorted(layers)
    return [Unrolled(*(array[order] for array in agent)) for agent in agents]


def guessed_lengths(graphs: Sequence[Graph]) -> tuple[int, int]:
    """Guess the prefix and the cycle that the graphs follow, from when the sets of their possible nodes repeat."""
    possible = [np.array([graph.start]) for graph in graphs]
    first_seen: dict[tuple[bytes, ...], int] = {}
    for step in range(_MAX_GUESSED_LAYERS):
        key = tuple(nodes.tobytes() for nodes in possible)
        if key in first_seen:
            return first_seen[key], step - first_seen[key]
        first_seen[key] = step
        for i, graph in enumerate(graphs):
            targets = graph.successor[possible[i]]
            # Most loops stand for edges that are never taken, so they count only in a node that has no other edges.
            leaves = targets != possible[i][:, None]
            only_loops = ~leaves.any(axis=1, keepdims=True)
            possible[i] = np.unique(targets[leaves | only_loops])
    return 0, 1


def _as_mealy_nodes(graph: Graph, used: np.ndarray, shape: Shape, keys: np.ndarray, visits: np.ndarray) -> Unrolled:
    """`keys` are the ascending numbers layer · nodes + node of the Moore nodes that have the `visits`."""
    key_layers, key_nodes = np.divmod(keys, graph.nodes)
    taken = np.flatnonzero(_ranks(key_layers, visits) < _MAX_MOORE_NODES)
    taken = taken[np.lexsort((-visits[taken], key_layers[taken]))]
    layer = key_layers[taken]
    edges = np.where(used, graph.successor, -1)[key_nodes[taken]].astype(np.int64)

    # A Mealy node is a row of merged edges, and its number within its layer is its rank by visits.
    merged = np.empty_like(edges)
    merged_into = np.empty(len(edges), np.int64)
    _merge_compatible_rows(np.searchsorted(layer, np.arange(shape.layers + 1)), edges, merged, merged_into)
    merged_visits = np.bincount(merged_into, visits[taken], len(taken))
    z = _ranks(layer, merged_visits)
    kept = (merged_visits > 0) & (z < _MAX_MEALY_NODES)
    width = z[kept].max(initial=0) + 1
    mealy_visits = np.zeros((shape.layers, width))
    mealy_visits[layer[kept], z[kept]] = merged_visits[kept]
    moore_targets = np.full((shape.layers, used.shape[1] + 1, width), -1)
    moore_targets[layer[kept], :-1, z[kept]] = merged[kept]
    moore_targets[:, -1] = graph.start

    # An edge takes the action of the Moore node that it leads to, and moves to that node's place in the next layer.
    z_of_key = np.full(len(keys) + 1, _MAX_MOORE_NODES)
    z_of_key[taken] = z[merged_into]
    wanted = shape.following[:, None, None] * graph.nodes + moore_targets
    index = np.searchsorted(keys, wanted)
    is_present = np.append(keys, -1)[index] == wanted
    target = np.where(is_present, z_of_key[index], _MAX_MOORE_NODES)
    action = np.where(moore_targets < 0, -1, graph.action[moore_targets])
    return Unrolled(action, target, mealy_visits)


def _ranks(layer: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each entry's place by falling weight within its layer. The layers are sorted."""
    ranks = np.empty(len(layer), np.int64)
    ranks[np.lexsort((-weight, layer))] = np.arange(len(layer)) - np.searchsorted(layer, layer)
    return ranks


@entry
def _merge_compatible_rows(first: np.ndarray, edges: np.ndarray, merged: np.ndarray, merged_into: np.ndarray) -> None:
    """Within each group first[g] : first[g + 1], merge the rows of `edges` that agree wherever neither is -1.

    Row k goes into merged[merged_into[k]], the one with which it has the most in common, and stays within its group.
    """
    for group in range(len(first) - 1):
        unused = first[group]
        for k in range(first[group], first[group + 1]):
            best = unused
            most_in_common = -1
            for other in range(first[group], unused):
                in_common = _edges_in_common(edges[k], merged[other])
                if in_common > most_in_common:
                    best = other
                    most_in_common = in_common
            for y in range(edges.shape[1]):
                if best == unused or edges[k, y] >= 0:
                    merged[best, y] = edges[k, y]
            merged_into[k] = best
            if best == unused:
                unused += 1


@inline
def _edges_in_common(row: np.ndarray, other: np.ndarray) -> int:
    """The number of edges that both rows have, or -1 if they disagree on one."""
    count = 0
    for y in range(len(row)):
        if row[y] >= 0 and other[y] >= 0:
            if row[y] != other[y]:
                return -1
            count += 1
    return count
