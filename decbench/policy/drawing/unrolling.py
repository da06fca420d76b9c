"""The part of a controller that is drawn: as it is, or unrolled into a layer of nodes per step, like a policy tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.policy.controller import Controller
from decbench.policy.reachability import Possible
from decbench.util import limits
from decbench.util.grouping import distinct_rows

# Of a longer horizon only a small part is shown, so it is not worth unrolling the rest to see which nodes are equal.
_MAX_MERGED_STEPS = 60
# A larger picture of the steps is not legible.
_MAX_STEPS = 20
_MAX_NODES = 64
_MAX_ARROWS = 120


class Visits(NamedTuple):
    """An agent's discounted share of the steps in each node, and its probabilities [step, node] in the first steps."""

    shares: np.ndarray
    by_step: np.ndarray
    is_exact: bool


class Skeleton(NamedTuple):
    """The nodes and edges of a drawing, without names. The row of an observation that cannot occur is empty."""

    # For each node, the number that it has in the controller.
    number: np.ndarray
    # The distribution of the node of the first action. It has a row per first observation, or else one row.
    entry: sparse.csr_array
    # The distributions of the next node, in the rows node * observations + observation.
    edges: sparse.csr_array
    # If the controller is unrolled: each node's step, in rising order, and the number of steps with those left out.
    step: np.ndarray | None = None
    horizon: int | None = None
    # Each node's share of the visits or, if unrolled, its probability in its step. It is NaN where that is not known.
    visits: np.ndarray | None = None


class _Layer(NamedTuple):
    nodes: np.ndarray
    # It has the rows node * observations + observation, and a column per node of the next layer.
    edges: sparse.csr_array
    probabilities: np.ndarray


def as_it_is(
    controller: Controller, possible: Possible | None, observes_first: bool, visits: Visits | None
) -> Skeleton:
    """Return all of the controller's nodes, with the edges that can be used after the first action."""
    nodes = np.arange(controller.nodes)
    usable_rows = None
    if possible:
        later_steps = possible[1:] if observes_first and len(possible) > 1 else possible
        usable_rows = np.concatenate(later_steps)
    entry = _entry(controller, possible, observes_first)
    return Skeleton(nodes, entry, _edges_of(controller, nodes, usable_rows), visits=visits.shares if visits else None)


def has_narrow_steps(controller: Controller) -> bool:
    """Return whether the first steps have few enough nodes to be shown in full."""
    max_successors = int(np.diff(controller.edges.indptr).max())
    return int(np.count_nonzero(controller.initial)) * max_successors <= _MAX_NODES


def unrolled(
    controller: Controller,
    possible: Possible | None,
    observes_first: bool,
    horizon: int,
    complete: bool,
    visits: Visits | None,
) -> Skeleton:
    """Return a layer of nodes per step. The nodes of a step that act alike up to the horizon are merged.

    Unless `complete`, it has only the steps that stay legible. It has no step after all episodes have ended.
    """
    unrolls_all = complete or horizon <= _MAX_MERGED_STEPS
    start, *layers = _layers(controller, possible, observes_first, horizon if unrolls_all else _MAX_STEPS)
    for layer, probabilities in zip(layers, visits.by_step if visits else (), strict=False):
        layer.probabilities[:] = probabilities[layer.nodes]
    if layers[-1].edges.nnz == 0:
        horizon = len(layers)
    if unrolls_all:
        start, *layers = _merged(controller, [start, *layers])
    if not complete:
        layers = layers[: _legible_steps(layers)]

    sizes = [len(layer.nodes) for layer in layers]
    # The edges of each layer lead into the next. So none leads into the first layer, and none leaves the last.
    blocks = [sparse.csr_array((0, sizes[0]))]
    blocks += [layer.edges for layer in layers[:-1]]
    blocks.append(sparse.csr_array((sizes[-1] * controller.observations, 0)))
    return Skeleton(
        number=np.concatenate([layer.nodes for layer in layers]),
        entry=start.edges,
        edges=sparse.block_diag(blocks, format="csr"),
        step=np.repeat(np.arange(len(layers)), sizes),
        horizon=horizon,
        visits=np.concatenate([layer.probabilities for layer in layers]) if visits else None,
    )


def _entry(controller: Controller, possible: Possible | None, observes_first: bool) -> sparse.csr_array:
    if not observes_first:
        return sparse.csr_array(controller.initial[None])
    starts = np.flatnonzero(controller.initial)
    weights = sparse.kron(controller.initial[None, starts], sparse.eye(controller.observations))
    return sparse.csr_array(weights @ _edges_of(controller, starts, _usable_rows(possible, 0)))


def _usable_rows(possible: Possible | None, step: int) -> np.ndarray | None:
    """Return the rows of the controller's edges that a step can use, or None if it may use any."""
    return possible[min(step, len(possible) - 1)] if possible else None


def _edges_of(controller: Controller, nodes: np.ndarray, usable_rows: np.ndarray | None) -> sparse.csr_array:
    """Return the edges that leave these nodes, with the rows that cannot be used left empty."""
    rows = (nodes[:, None] * controller.observations + np.arange(controller.observations)).ravel()
    edges = controller.edges[rows]
    if usable_rows is not None:
        is_unused = np.repeat(~np.isin(rows, usable_rows), np.diff(edges.indptr))
        edges.data[is_unused] = 0
        edges.eliminate_zeros()
    return edges


def _layers(controller: Controller, possible: Possible | None, observes_first: bool, steps: int) -> list[_Layer]:
    """Return a layer for the start, and then the nodes that each step can be in."""
    layers = []
    stored_entries = 0
    nodes = np.zeros(1, int)
    edges = _entry(controller, possible, observes_first)
    # In `possible`, a first observation takes a step of its own.
    first_step = 1 if observes_first else 0
    for step in range(first_step, first_step + steps + 1):
        next_nodes, columns = np.unique(edges.indices, return_inverse=True)
        shape = (edges.shape[0], len(next_nodes))
        onward = sparse.csr_array((edges.data, columns, edges.indptr), shape)
        layers.append(_Layer(nodes, onward, np.full(len(nodes), np.nan)))
        if len(next_nodes) == 0:
            break
        nodes = next_nodes
        edges = _edges_of(controller, nodes, _usable_rows(possible, step))
        stored_entries += edges.nnz + 10
        limits.MEMORY.check(200 * stored_entries, f"Showing {steps:,} steps needs at least")
    return layers


def _merged(controller: Controller, layers: list[_Layer]) -> list[_Layer]:
    """From the last step back, keep the first of the nodes that agree in their actions and merged successors."""
    # The last step shows no edges, so only its actions count.
    last = layers[-1]
    layer, merged_into = _distinct_nodes(controller, last._replace(edges=sparse.csr_array((last.edges.shape[0], 1))))
    merged = [layer]
    for earlier in reversed(layers[:-1]):
        count = len(merged_into)
        merging = sparse.csr_array((np.ones(count), merged_into, np.arange(count + 1)), (count, len(layer.nodes)))
        layer, merged_into = _distinct_nodes(controller, earlier._replace(edges=earlier.edges @ merging))
        merged.append(layer)
    return merged[::-1]


def _distinct_nodes(controller: Controller, layer: _Layer) -> tuple[_Layer, np.ndarray]:
    """Return the layer of the nodes that differ, and each given node's index in it."""
    nodes, edges, probabilities = layer
    edges.sort_indices()
    rounded = edges.copy()
    rounded.data = rounded.data.round(12)
    behaviour = [sparse.csr_array(controller.action[nodes]), rounded.reshape((len(nodes), -1))]
    kept, index = distinct_rows(sparse.hstack(behaviour, format="csr"))
    kept_rows = np.arange(edges.shape[0]).reshape(len(nodes), -1)[kept].ravel()
    return _Layer(nodes[kept], edges[kept_rows], np.bincount(index, probabilities)), index


def _legible_steps(layers: list[_Layer]) -> int:
    """Return how many steps fit into a picture. Two always do."""
    nodes = np.cumsum([len(layer.nodes) for layer in layers])
    arrows = np.cumsum([0, *map(_count_arrows, layers[:-1])])
    fitting = np.count_nonzero((nodes <= _MAX_NODES) & (arrows <= _MAX_ARROWS))
    return int(np.clip(fitting, 2, _MAX_STEPS))


def _count_arrows(layer: _Layer) -> int:
    """Return the number of pairs of nodes that have an edge between them."""
    rows, next_nodes = layer.edges.shape
    observations = rows // len(layer.nodes)
    sources = layer.edges.tocoo().row.astype(np.int64) // observations
    return len(np.unique(sources * next_nodes + layer.edges.indices))
