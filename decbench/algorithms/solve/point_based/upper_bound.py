"""The upper bound, from the fast informed Q and from points (b_i, v_i) with V(b_i) ≤ v_i.

V is convex and scales with the belief. So for any c ≥ 0 that leaves b - c b_i non-negative,

    V(b) ≤ c V(b_i) + V(b - c b_i) ≤ c v_i + max_a Q_a · (b - c b_i).

This is the sawtooth bound, with Q in place of the corners' values. Two beliefs are never treated as equal: however
close they are, the remainder is bounded by Q.
"""

import numpy as np

from decbench.algorithms.solve.point_based.pomdp import Belief, Pomdp, Scratch, branch_belief
from decbench.algorithms.solve.point_based.storage import BlockTables, Meter, grow, row
from decbench.algorithms.solve.point_based.tree import Tree, stored_belief
from decbench.compiled.jit import inline, inner
from decbench.compiled.structs import Struct

NO_POINT = -1

# A table has a column for each point. Most points are ruled out by their first three states, so it has rows for those
# and for 1 / b_i there. The rows from _Q on have Q_a · b_i.
_BELIEF = 0
_VALUE = 1
_STATES = 2
_INVERSES = 5
_Q = 8


class UpperBound(Struct):
    """The points are some of the tree's beliefs. `q` is working space for Q_a · b."""

    meter: Meter
    tree: Tree
    first_state: np.ndarray
    Q: np.ndarray
    tables: BlockTables
    q: np.ndarray

    def __init__(self, pomdp: Pomdp, tree: Tree, Q: np.ndarray, meter: Meter) -> None:
        tables = BlockTables(np.full(len(pomdp.block_sizes), _Q + pomdp.actions), 0)
        q = np.zeros(pomdp.actions)
        super().__init__(meter=meter, tree=tree, first_state=pomdp.first_state, Q=Q, tables=tables, q=q)


@inner
def q_values(upper: UpperBound, belief: Belief) -> int:
    """Set `q` for a belief, and return its best action."""
    block, states, probs = belief
    first_state = upper.first_state[block]
    q = upper.q
    best = 0
    for a in range(len(q)):
        total = 0.0
        for j in range(len(states)):
            total += probs[j] * upper.Q[first_state + states[j], a]
        q[a] = total
        if total > q[best]:
            best = a
    upper.meter.work += 50 + len(states) * len(q) // 2
    return best


@inner
def decompose(upper: UpperBound, scratch: Scratch, y: int, b: int) -> tuple[float, float]:
    """Return the largest c for branch y and the stored belief b, and the bound on the remainder."""
    dense = scratch.dense[y]
    _, states, probs = stored_belief(upper.tree, b)
    c = np.inf
    for j in range(len(states)):
        c = min(c, dense[states[j]] / probs[j])
    # Subtracting before Q is applied keeps the rounding of a huge penalty out of the result.
    for j in range(len(states)):
        before = dense[states[j]]
        left = before - c * probs[j]
        dense[states[j]] = left if left > 1e-15 * before else 0.0

    # The remainder trades places with the branch's own probabilities, which are then restored.
    branch = branch_belief(scratch, y)
    for j in range(len(branch.states)):
        s = branch.states[j]
        branch.probs[j], dense[s] = dense[s], branch.probs[j]
    rest = upper.q[q_values(upper, branch)]
    for j in range(len(branch.states)):
        branch.probs[j] = dense[branch.states[j]]
    upper.meter.work += 6 * len(branch.states)
    return c, rest


@inner
def best_point(upper: UpperBound, scratch: Scratch, y: int, since: int, bound: float) -> int:
    """Return the belief, of the points from column `since` on, that takes branch y furthest below `bound`, if any."""
    tables = upper.tables
    table = tables.blocks[scratch.branches[y].block]
    dense = scratch.dense[y]
    q = upper.q
    top = q_values(upper, branch_belief(scratch, y))
    values = row(tables, table, _VALUE)
    top_values = row(tables, table, _Q + top)
    states0 = row(tables, table, _STATES)
    states1 = row(tables, table, _STATES + 1)
    states2 = row(tables, table, _STATES + 2)
    inverses0 = row(tables, table, _INVERSES)
    inverses1 = row(tables, table, _INVERSES + 1)
    inverses2 = row(tables, table, _INVERSES + 2)

    # A point lowers the bound of the top action by c * gain. It is ruled out as soon as c is known to be too small.
    best = NO_POINT
    needed = q[top] - bound
    work = 4 * (table.count - since)
    for column in range(table.count - 1, since - 1, -1):
        gain = top_values[column] - values[column]
        c = dense[int(states0[column])] * inverses0[column]
        c = min(c, dense[int(states1[column])] * inverses1[column])
        c = min(c, dense[int(states2[column])] * inverses2[column])
        if c * gain <= needed:
            continue
        b = int(row(tables, table, _BELIEF)[column])
        _, states, probs = stored_belief(upper.tree, b)
        j = 3
        while j < len(states) and c * gain > needed:
            c = min(c, dense[states[j]] / probs[j])
            j += 1
        work += 28 + 4 * j
        if c * gain <= needed:
            continue
        rest = -np.inf
        for a in range(len(q)):
            rest = max(rest, q[a] - c * row(tables, table, _Q + a)[column])
        work += 3 * len(q)
        if c * values[column] + rest < bound:
            best = b
            bound = c * values[column] + rest
            needed = q[top] - bound
    upper.meter.work += work
    return best


@inner
def add_point(upper: UpperBound, b: int) -> None:
    """Make a stored belief one of the points that bound others."""
    tables = upper.tables
    stored = upper.tree.beliefs[b]
    table = tables.blocks[stored.block]
    if table.count == table.capacity:
        grow(tables, table)
    column = table.count
    table.count += 1
    stored.column = column

    belief = stored_belief(upper.tree, b)
    row(tables, table, _BELIEF)[column] = b
    row(tables, table, _VALUE)[column] = stored.upper
    for j in range(3):
        entry = min(j, stored.size - 1)
        row(tables, table, _STATES + j)[column] = belief.states[entry]
        row(tables, table, _INVERSES + j)[column] = 1 / belief.probs[entry]
    q_values(upper, belief)
    for a in range(len(upper.q)):
        row(tables, table, _Q + a)[column] = upper.q[a]
    upper.meter.work += 200 + 10 * len(upper.q)


@inline
def tighten(upper: UpperBound, b: int, value: float) -> None:
    """Lower the bound at a stored belief to this value, unless it is lower already."""
    stored = upper.tree.beliefs[b]
    stored.upper = min(stored.upper, value)
    if stored.column != NO_POINT:
        row(upper.tables, upper.tables.blocks[stored.block], _VALUE)[stored.column] = stored.upper
