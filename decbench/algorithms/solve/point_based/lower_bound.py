"""The lower bound: the maximum of a set of α-vectors. Each is the value of a node, with an action and successors.

Node a is the blind policy that repeats action a. A block's table has one column per vector, oldest first, with the
node's number in the last row. A node whose vector is pruned can still be the successor of others.
"""

from typing import Any

import numpy as np

from decbench.algorithms.solve.point_based.pomdp import Belief, Pomdp
from decbench.algorithms.solve.point_based.storage import BlockTables, Memory, Meter, can_grow, grow, record, row
from decbench.compiled.jit import inline, inner
from decbench.compiled.structs import Struct

PRUNED = -1

# `column` is the place of the node's vector, or PRUNED. `witnesses` counts the stored beliefs at which it is the best.
# `used_at` is the newest node that has it as a successor.
_NODE = record(integers="action column witnesses used_at")
# With this many witnesses, a blind policy is never pruned.
_EVERYWHERE = 2**30


class LowerBound(Struct):
    """The first `size` rows of `nodes` and `successors` are in use. `scores` and `vector` are working space.

    An observation that a node does not expect leads to `default_node`, a blind policy whose vector is `default_vector`.
    """

    meter: Meter
    tables: BlockTables
    nodes: np.ndarray
    successors: np.ndarray
    size: int
    default_node: int
    default_vector: np.ndarray
    scores: np.ndarray
    vector: np.ndarray

    def __init__(self, pomdp: Pomdp, blind: np.ndarray, meter: Meter) -> None:
        """Begin with the blind policies, whose values are at least blind[s, a]."""
        A = pomdp.actions
        tables = BlockTables(pomdp.block_sizes + 1, A)
        tables.blocks["count"] = A
        rows = tables.cells[: tables.used].reshape(-1, A)
        rows[:] = np.arange(A)
        rows[np.arange(len(blind)) + pomdp.block] = blind
        nodes = np.zeros(A, _NODE)
        nodes["action"] = nodes["column"] = np.arange(A)
        nodes["witnesses"] = _EVERYWHERE
        best = int((pomdp.start @ blind[: len(pomdp.start)]).argmax())
        super().__init__(
            meter=meter,
            tables=tables,
            nodes=nodes,
            successors=np.arange(A, dtype=np.int32).repeat(pomdp.observations).reshape(A, -1),
            size=A,
            default_node=best,
            default_vector=blind[:, best].copy(),
            scores=np.zeros(A),
            vector=np.zeros(pomdp.block_sizes.max()),
        )

    def make_room(self, memory: Memory, new_nodes: int = 1) -> None:
        self.tables.make_room(memory)
        self.nodes = memory.enlarged(self.nodes, self.size + new_nodes)
        self.successors = memory.enlarged(self.successors, len(self.nodes))
        self.scores = memory.enlarged(self.scores, len(self.nodes))


@inline
def has_room_for_node(lower: LowerBound) -> bool:
    return lower.size < len(lower.nodes) and can_grow(lower.tables)


@inline
def node_numbers(lower: LowerBound, table: Any) -> np.ndarray:
    """Return the node of each column, as a float."""
    return row(lower.tables, table, table.rows - 1)


@inner
def best_node(lower: LowerBound, belief: Belief, since: int) -> tuple[int, float]:
    """Return the best node at a belief among those from `since` on, and its value. Their values go into `scores`."""
    tables = lower.tables
    table = tables.blocks[belief.block]
    numbers = node_numbers(lower, table)
    first = _first_at_least(numbers, since)
    scores = lower.scores[: table.count - first]
    if not len(scores):
        lower.meter.work += 30
        return -1, -np.inf

    _, states, probs = belief
    for k in range(len(scores)):
        scores[k] = 0.0
    odd = len(states) % 4
    for j in range(odd):
        p = probs[j]
        entries = row(tables, table, states[j])[first:]
        for k in range(len(scores)):
            scores[k] += p * entries[k]
    # Taking four states at a time spares most of the loads and stores of the scores.
    for j in range(odd, len(states), 4):
        p0 = probs[j]
        p1 = probs[j + 1]
        p2 = probs[j + 2]
        p3 = probs[j + 3]
        row0 = row(tables, table, states[j])[first:]
        row1 = row(tables, table, states[j + 1])[first:]
        row2 = row(tables, table, states[j + 2])[first:]
        row3 = row(tables, table, states[j + 3])[first:]
        for k in range(len(scores)):
            scores[k] += p0 * row0[k] + p1 * row1[k] + p2 * row2[k] + p3 * row3[k]

    best = 0
    value = -np.inf
    for k in range(len(scores)):
        if scores[k] >= value:
            best = k
            value = scores[k]
    lower.meter.work += 80 + (len(states) + 6) * (len(scores) + 30) // 4
    return int(numbers[first + best]), value


@inline
def _first_at_least(ascending: np.ndarray, least: int) -> int:
    if least == 0:
        return 0
    low = 0
    high = len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < least:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def add_vector(lower: LowerBound, block: int, node: int, vector: np.ndarray) -> None:
    """Give the newest node its vector, after pruning the block's table if that is full."""
    tables = lower.tables
    table = tables.blocks[block]
    if table.count == table.capacity:
        _prune(lower, table)
        table.pruned_at = node + 1
        if 3 * table.count > 2 * table.capacity:
            grow(tables, table)
    column = table.count
    table.count += 1
    for s in range(table.rows - 1):
        row(tables, table, s)[column] = vector[s]
    node_numbers(lower, table)[column] = node
    lower.nodes[node].column = column
    lower.nodes[node].used_at = node


@inline
def supersede(lower: LowerBound, old: int, new: int) -> None:
    """Record that a belief's best node has changed. A node that is then best nowhere is pruned next time."""
    lower.nodes[new].witnesses += 1
    lower.nodes[old].witnesses -= 1
    if not lower.nodes[old].witnesses:
        lower.nodes[old].used_at = -1


@inner
def _prune(lower: LowerBound, table: Any) -> None:
    """Drop the vectors that are best at no stored belief, and have not been used since the last pruning."""
    numbers = node_numbers(lower, table)
    old_columns = lower.scores
    kept = 0
    for column in range(table.count):
        node = lower.nodes[int(numbers[column])]
        if node.witnesses or node.used_at >= table.pruned_at:
            node.column = kept
            old_columns[kept] = column
            kept += 1
        else:
            node.column = PRUNED
    for index in range(table.rows):
        entries = row(lower.tables, table, index)
        for column in range(kept):
            entries[column] = entries[int(old_columns[column])]
    table.count = kept
