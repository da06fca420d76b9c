"""Extracts a finite-state controller from the α-vectors, by following the occupancy from the start, and evaluates it.

Backups only ever point to older nodes, so the root's node depends on a long chain of them. Here an edge leads to the
best vector for the occupancy that takes it, or to a node that the controller has already if that loses little. This
closes cycles and keeps the controller small. A given graph can also be copied, as far as it is reached.
"""

from collections.abc import Generator, Iterator
from itertools import count

import numpy as np

from decbench.algorithms.solve.graphs import Graph, reduced
from decbench.algorithms.solve.point_based.lower_bound import PRUNED, LowerBound, add_vector, best_node, node_numbers
from decbench.algorithms.solve.point_based.pomdp import (
    Pomdp,
    Scratch,
    backup_vector,
    block_size,
    branch_belief,
    dense_belief,
    follow,
    follow_nothing,
    predict,
)
from decbench.algorithms.solve.point_based.storage import Memory, can_grow, record
from decbench.algorithms.solve.point_based.trials import Search
from decbench.compiled.jit import ZERO, entry, inline, inner
from decbench.compiled.machine import is_set
from decbench.compiled.structs import Struct

# Propagation ends once less than this part of the occupancy is pending, or after this many passes.
_PENDING_MASS = 1e-3
_MAX_PASSES = 100
_SWEEPS_AT_ONCE = 8

_NONE = -1
# A node copies the node `source` for one block, and `previous` is the last copy of it for another block. Its entries in
# the arrays over states begin at `first`, and `mass` is the sum of those that are pending.
_NODE = record(floats="mass", long_integers="source previous block action first")


class Controller(Struct):
    """A controller whose nodes copy those of the lower bound, or of a graph. Node 0 is its start.

    The first `size` rows of `nodes` and `successors` are in use, where an edge that was never needed is -1. So are the
    first `entries` of `occupancy` and of `pending`, which is the occupancy that has not been passed on yet. After
    `evaluate`, `values` has the nodes' α-vectors in the same order.
    """

    pomdp: Pomdp
    scratch: Scratch
    lower: LowerBound

    source_start: int
    source_actions: np.ndarray
    source_successors: np.ndarray  # It has no rows if the edges are to be chosen.
    latest_copy: np.ndarray
    min_gain: float  # The α-vectors must promise this much for a new node.

    nodes: np.ndarray
    successors: np.ndarray
    size: int
    occupancy: np.ndarray
    pending: np.ndarray
    values: np.ndarray
    entries: int
    changes: int
    overflow: int

    def __init__(self, search: Search, source: Graph, min_gain: float, max_nodes: int, memory: int) -> None:
        pomdp = search.pomdp
        lower = search.lower
        widest = len(lower.vector)
        blocks = len(pomdp.first_state) - 1
        max_nodes = max(1, min(max_nodes, source.nodes * blocks, memory // 4 // (48 + 8 * pomdp.observations)))
        max_entries = max(widest, min(max_nodes * widest, memory // 200))
        super().__init__(
            pomdp=pomdp,
            scratch=search.scratch,
            lower=lower,
            source_start=source.start,
            source_actions=np.array(source.action, np.int32),
            source_successors=np.array(source.successor, np.int32, order="C"),
            latest_copy=np.full(source.nodes, _NONE, np.int64),
            min_gain=min_gain,
            nodes=np.zeros(max_nodes, _NODE),
            successors=np.zeros((max_nodes, pomdp.observations), np.int64),
            occupancy=np.zeros(max_entries),
            pending=np.zeros(max_entries),
            values=np.zeros(0),
        )

    def build(self) -> Generator[float, None, bool]:
        """Choose the nodes and edges, and return whether there was room for them.

        The occupancy is only approximate, but it has every state that is reached, so every edge that is taken exists.
        """
        self.pending[: len(self.pomdp.start)] = self.pomdp.start
        self.nodes["mass"][0] = 1
        is_copy = len(self.source_successors) > 0
        for passes in count():
            _propagate(self)
            yield self.scratch.meter.read()
            settled = is_copy or passes > _MAX_PASSES or self.pending[: self.entries].sum() < _PENDING_MASS
            if self.overflow or (settled and not self.changes):
                break
        return not self.overflow

    def evaluate(self, precision: float) -> Iterator[float]:
        """Compute `values`. An entry has this precision or nine digits, whatever the size of the others."""
        meter = self.scratch.meter
        values = self.values = np.zeros(self.entries)
        successors = self.successors[: self.size]
        if ((successors == _NONE) | (successors > np.arange(self.size)[:, None])).all():
            _sweep(self, 1)
            yield meter.read()
            return

        gamma = self.pomdp.gamma
        contraction = gamma**_SWEEPS_AT_ONCE
        error = np.inf
        while True:
            before = values.copy()
            _sweep(self, _SWEEPS_AT_ONCE)
            yield meter.read() + 1e-8 * len(values)
            change = np.abs(values - before)
            # Where huge rewards cancel, rounding keeps an entry moving. Exact sweeps would have shrunk its error.
            error = min(error, change.max() / (1 - gamma)) * contraction
            allowed = max(1e-9 * (1 - contraction), 1e-14) * np.maximum(1e9 * precision, np.abs(values))
            if error < precision or (change <= allowed).all():
                return

    def add_to_lower_bound(self, memory: Memory) -> None:
        """Add the nodes with their α-vectors, which is a step of policy iteration. It may raise a MemoryError."""
        lower = self.lower
        lower.make_room(memory, self.size)
        first = lower.size
        added = slice(first, first + self.size)
        successors = self.successors[: self.size]
        lower.successors[added] = np.where(successors == _NONE, lower.default_node, first + successors)
        lower.nodes["action"][added] = self.nodes["action"][: self.size]
        lower.nodes["column"][added] = PRUNED
        lower.size += self.size
        done = 0
        while done < self.size:
            lower.make_room(memory)
            done = _add_vectors(self, first, done)

    def as_graph(self) -> Graph:
        successors = self.successors[: self.size]
        used = successors != _NONE
        with_loops = np.where(used, successors, np.arange(self.size)[:, None])
        return reduced(Graph(0, self.nodes["action"][: self.size].copy(), with_loops), used)


@inline
def _find_copy(controller: Controller, source: int, block: int) -> int:
    z = controller.latest_copy[source]
    while z != _NONE and controller.nodes[z].block != block:
        z = controller.nodes[z].previous
    return z


@inner
def _copy(controller: Controller, source: int, block: int) -> int:
    """Return the copy of a node for a block, or -1 if there is none and no room for one."""
    z = _find_copy(controller, source, block)
    if z != _NONE:
        return z
    entries = block_size(controller.pomdp, block)
    if controller.size == len(controller.nodes) or controller.entries + entries > len(controller.pending):
        controller.overflow = 1
        return _NONE
    z = controller.size
    node = controller.nodes[z]
    node.source = source
    node.previous = controller.latest_copy[source]
    node.block = block
    node.action = controller.source_actions[source]
    node.first = controller.entries
    for y in range(controller.pomdp.observations):
        controller.successors[z, y] = _NONE
    controller.latest_copy[source] = z
    controller.size += 1
    controller.entries += entries
    return z


@inner
def _choose_successor(controller: Controller, source: int, y: int) -> int:
    """Return the node to follow branch y from a copy of `source`.

    Unless a graph is copied, that is the best of the controller's nodes, or a new one if that gains enough.
    """
    lower = controller.lower
    belief = branch_belief(controller.scratch, y)
    if len(controller.source_successors):
        return _copy(controller, controller.source_successors[source, y], belief.block)

    best_source, best_value = best_node(lower, belief, ZERO)
    numbers = node_numbers(lower, lower.tables.blocks[belief.block])
    existing = _NONE
    existing_value = -np.inf
    for column in range(len(numbers)):
        if lower.scores[column] > existing_value:
            z = _find_copy(controller, int(numbers[column]), belief.block)
            if z != _NONE:
                existing = z
                existing_value = lower.scores[column]
    lower.meter.work += 2 * len(numbers)
    if best_value > existing_value + controller.min_gain:
        return _copy(controller, best_source, belief.block)
    return existing


@entry
def _propagate(controller: Controller) -> None:
    """Make one pass that moves each node's pending mass into its occupancy and on to its successors.

    Successors are chosen as they are needed. `changes` counts them, and the states that are reached for the first time.
    """
    if not controller.size:
        _copy(controller, controller.source_start, ZERO)
    controller.changes = 0
    z = 0
    while z < controller.size and not is_set(controller.scratch.meter.stop):
        if controller.nodes[z].mass:
            _pass_on(controller, z)
        z += 1


@inline
def _pass_on(controller: Controller, z: int) -> None:
    pomdp = controller.pomdp
    scratch = controller.scratch
    node = controller.nodes[z]
    pending = controller.pending[node.first : node.first + block_size(pomdp, node.block)]
    occupancy = controller.occupancy[node.first :]
    predict(pomdp, scratch, dense_belief(scratch, node.block, pending), node.action)
    for s in range(len(pending)):
        if occupancy[s] == 0 and pending[s] > 0:
            controller.changes += 1
        occupancy[s] += pending[s]
        pending[s] = 0.0
    node.mass = 0.0
    scratch.meter.work += 3 * len(pending)

    successors = controller.successors[z]
    for y in range(pomdp.observations):
        belief = branch_belief(scratch, y)
        if len(belief.states) and successors[y] == _NONE:
            successors[y] = _choose_successor(controller, node.source, y)
            controller.changes += 1
        if successors[y] != _NONE:
            successor = controller.nodes[successors[y]]
            successor.mass += scratch.branches[y].mass
            for j in range(len(belief.states)):
                controller.pending[successor.first + belief.states[j]] += pomdp.gamma * belief.probs[j]


@entry
def _sweep(controller: Controller, sweeps: int) -> None:
    """Make Gauss-Seidel sweeps, last node first, on the nodes' values."""
    pomdp = controller.pomdp
    scratch = controller.scratch
    lower = controller.lower
    values = controller.values
    for _ in range(sweeps):
        for z in range(controller.size - 1, -1, -1):
            if is_set(scratch.meter.stop):
                return
            follow_nothing(scratch)
            for y in range(pomdp.observations):
                if controller.successors[z, y] != _NONE:
                    successor = controller.nodes[controller.successors[z, y]]
                    follow(pomdp, scratch, y, successor.block, successor.first, 1)
            node = controller.nodes[z]
            work = backup_vector(pomdp, scratch, node.block, node.action, values, lower.default_vector, lower.vector)
            scratch.meter.work += work + 2 * pomdp.observations
            for s in range(block_size(pomdp, node.block)):
                values[node.first + s] = lower.vector[s]


@entry
def _add_vectors(controller: Controller, first_node: int, done: int) -> int:
    """Add the vectors of the nodes after the first `done`, while there is room. Return how many are done then."""
    while done < controller.size and can_grow(controller.lower.tables):
        node = controller.nodes[done]
        add_vector(controller.lower, node.block, first_node + done, controller.values[node.first :])
        done += 1
    return done
