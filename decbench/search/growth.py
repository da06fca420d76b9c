"""From a policy back to layers, of any shape, so that it can be improved further."""

import math
from collections.abc import Sequence

import numpy as np

from decbench.search.graphs import Graph, chain_of, distinct_rows
from decbench.search.layers import Layers, busiest
from decbench.search.stage import Shape, Stage

MOST_STEPS = 100
_NEGLIGIBLE = 1e-7


def rounds_to_settle(gamma: float, cycle: int) -> int:
    return math.ceil(min(3 / (1 - gamma), MOST_STEPS) / cycle)


def inherit(layers: Layers, graphs: Sequence[Graph], source: Shape, fresh: float, random: np.random.Generator) -> None:
    """Lay the graphs out over the prefix and cycle of `source`, leaving a share `fresh` of the nodes idle.

    Where the layers have other lengths than `source`, random layers are repeated or left out.
    """
    shape, indices = layers.shape, np.arange(source.layers)
    prefix = _stretched(indices[: source.prefix], shape.prefix, indices, random)
    cycle = _stretched(indices[source.prefix :], shape.cycle, indices[source.prefix :], random)
    for table, graph, visited in zip(layers.tables, graphs, _visits(layers.stage, graphs, source), strict=True):
        _, _, n, actions, _ = table.shape
        members, kind = distinct_rows(graph.successor)
        kept = [busiest(np.bincount(kind, weights), n - int(fresh * n)) for weights in visited]
        following = source.following
        for layer, original in enumerate([*prefix, *cycle]):
            onward = kept[following[original]]
            place = np.full(len(members), -1)
            place[onward] = np.arange(len(onward))
            # The nodes repeat, so that idle ones have rows too. The last observation is the start.
            edges = graph.successor[members[np.resize(kept[original], n)]].T
            edges = np.vstack([edges, np.full(n, graph.start)])
            target = place[kind[edges]][..., None]
            # An edge to a node that was not kept keeps only its action.
            moves = np.where(target < 0, np.arange(n) < max(len(onward), 1), target == np.arange(n))
            acts = graph.action[edges][..., None] == np.arange(actions)
            table[layer] = acts[..., None] * (moves / moves.sum(axis=2, keepdims=True))[:, :, None]


def needed_shape(stage: Stage, graphs: Sequence[Graph], prefix: int, cycle: int) -> Shape:
    """The shape of this prefix and cycle that holds all the nodes that matter."""
    nodes = []
    for graph, visited in zip(graphs, _visits(stage, graphs, Shape(prefix, cycle, ())), strict=True):
        kind = distinct_rows(graph.successor)[1]
        nodes.append(max(int((np.bincount(kind, weights) > _NEGLIGIBLE).sum()) for weights in visited))
    return Shape(prefix, cycle, tuple(max(n, 1) for n in nodes))


def _stretched(layers: np.ndarray, length: int, spares: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if length <= len(layers):
        return np.sort(random.choice(layers, length, replace=False))
    return np.sort(np.concatenate([layers, random.choice(spares, length - len(layers))]))


def _visits(stage: Stage, graphs: Sequence[Graph], shape: Shape) -> list[np.ndarray]:
    """For each agent, how often the edges of each node are followed, as [layer, node].

    Moore nodes with the same edges are of one kind, and become one Mealy node.
    """
    chain = chain_of(graphs, stage.explorer)
    visits = [np.zeros((shape.layers, graph.nodes)) for graph in graphs]
    nodes = np.ascontiguousarray(chain.pairs.T)
    frequency, onward, following, layer = chain.start, chain.P.T, shape.following, 0
    for _ in range(shape.prefix + (rounds_to_settle(stage.gamma, shape.cycle) + 1) * shape.cycle):
        layer = following[layer]
        for i, graph in enumerate(graphs):
            visits[i][layer] += np.bincount(nodes[i], frequency, graph.nodes)
        frequency = onward @ frequency * (stage.gamma if layer >= shape.prefix else 1)
    return visits
