"""The compiled search: trials and sweeps, and the Bellman backups of both bounds that they make.

A trial samples a path from the root until the gap is small enough, and then backs up both bounds on the way back, as in
HSVI (Smith and Simmons, 2004) and SARSOP (Kurniawati, Hsu and Lee, 2008). It follows the upper bound's actions. An
on-policy trial follows the lower bound's instead, goes deep, and raises that bound. A sweep backs up the upper bound
alone, at the stored beliefs.
"""

from typing import Any

import numpy as np

from decbench.algorithms.solve.point_based.lower_bound import (
    PRUNED,
    LowerBound,
    add_vector,
    best_node,
    has_room_for_node,
    supersede,
)
from decbench.algorithms.solve.point_based.pomdp import (
    Belief,
    Pomdp,
    Scratch,
    backup_vector,
    branch_belief,
    dense_belief,
    follow,
    follow_nothing,
    predict,
)
from decbench.algorithms.solve.point_based.storage import Memory, Meter, can_grow
from decbench.algorithms.solve.point_based.tree import (
    ROOT,
    UNEXPANDED,
    Tree,
    edge_upper,
    edges_of,
    has_room_for_step,
    insert,
    stored_belief,
    uniform,
)
from decbench.algorithms.solve.point_based.upper_bound import (
    NO_POINT,
    UpperBound,
    add_point,
    best_point,
    decompose,
    q_values,
    tighten,
)
from decbench.compiled.jit import ZERO, entry, inline, inner
from decbench.compiled.machine import is_set
from decbench.compiled.structs import Struct

# A trial aims to leave this part of the root's gap. Short trials lower the upper bound fastest.
_GAP_LEFT = 0.8
_ON_POLICY_GAP_LEFT = 0.02
# With this probability, a step of an on-policy trial takes the upper bound's action.
_DEVIATION = 0.1
# These limit the depth where there is no horizon.
_MAX_DEPTH = 20_000
_MAX_ON_POLICY_DEPTH = 100
# A trial turns back after this much work, so that the caller gets to see its clock.
_MAX_DESCENT_WORK = 200_000_000
_STEP_WORK = 1200


class Search(Struct):
    """Both bounds on one POMDP, and the tree of the beliefs at which they have been backed up."""

    meter: Meter
    pomdp: Pomdp
    scratch: Scratch
    lower: LowerBound
    upper: UpperBound
    tree: Tree
    path: np.ndarray
    target_gap: float  # The search ends once the bounds at the root are this close.
    min_gain: float  # A backup that gains less adds no vector or point.
    deviation: float
    backups: int
    predicted: int  # `scratch` has the branches of the belief and action b * actions + a, unless this is -1.

    def __init__(self, pomdp: Pomdp, Q: np.ndarray, blind: np.ndarray, seed: int, meter: Meter) -> None:
        """Begin with the upper bounds Q[s, a] and the lower bounds blind[s, a]."""
        tree = Tree(pomdp, seed)
        super().__init__(
            meter=meter,
            pomdp=pomdp,
            scratch=Scratch(pomdp, meter),
            lower=LowerBound(pomdp, blind, meter),
            upper=UpperBound(pomdp, tree, Q, meter),
            tree=tree,
            path=np.zeros(pomdp.horizon or _MAX_DEPTH, np.int64),
            deviation=_DEVIATION,
        )

    def make_room(self, memory: Memory) -> None:
        """Enlarge the arrays that the next step could overrun, or raise a MemoryError."""
        self.tree.make_room(memory)
        self.lower.make_room(memory)
        self.upper.tables.make_room(memory)

    def sweep_order(self) -> np.ndarray:
        """Return the beliefs whose gap is open. Values flow to the root, so later and newer ones come first."""
        beliefs = self.tree.beliefs[: self.tree.belief_count]
        order = np.flatnonzero(beliefs["upper"] - beliefs["lower"] > self.min_gain)
        if self.pomdp.horizon:
            order = order[np.argsort(beliefs["block"][order], kind="stable")]
        self.meter.work += 60 * len(beliefs)
        return order[::-1].copy()


@entry
def run_trials(search: Search, on_policy: bool, work: int) -> None:
    """Run trials until the meter shows this work, the gap has closed, or an array is full.

    With no work, this only brings the bounds at the root up to date.
    """
    search.predicted = -1
    if not search.tree.belief_count:
        _add_belief(search, dense_belief(search.scratch, ZERO, search.pomdp.start), np.float64(1))
    _update_lower(search, ROOT + ZERO)
    while search.meter.work < work and _can_continue(search):
        length = _sample_path(search, on_policy)
        for depth in range(length - 1, -1, -1):
            if not _can_continue(search):
                break
            _backup_upper(search, search.path[depth])
            _backup_lower(search, search.path[depth])  # This also prunes the α-vectors.
            search.meter.work += _STEP_WORK


@entry
def sweep(search: Search, order: np.ndarray, work: int) -> int:
    """Back up the upper bound at these beliefs, with the same limits as `run_trials`. Return how many were done."""
    search.predicted = -1
    done = 0
    while done < len(order) and search.meter.work < work and _can_continue(search):
        _backup_upper(search, order[done])
        done += 1
    return done


@inline
def _can_continue(search: Search) -> bool:
    root = search.tree.beliefs[ROOT]
    has_room = has_room_for_step(search.tree) and has_room_for_node(search.lower) and can_grow(search.upper.tables)
    return has_room and root.upper - root.lower > search.target_gap and not is_set(search.meter.stop)


@inner
def _sample_path(search: Search, on_policy: bool) -> int:
    """Descend from the root until no child's gap exceeds a threshold. Fill in `path`, and return its length."""
    pomdp = search.pomdp
    root = search.tree.beliefs[ROOT]
    gap_left = _ON_POLICY_GAP_LEFT if on_policy else _GAP_LEFT
    threshold = max(gap_left * (root.upper - root.lower), search.target_gap / 2)
    max_length = _MAX_ON_POLICY_DEPTH if on_policy and not pomdp.horizon else len(search.path)
    max_work = search.meter.work + _MAX_DESCENT_WORK

    search.path[0] = ROOT
    length = 1
    while length < max_length and search.meter.work < max_work and _can_continue(search):
        b = search.path[length - 1]
        a = _backup_upper(search, b)
        if on_policy and uniform(search.tree) > search.deviation:
            _update_lower(search, b)
            a = search.lower.nodes[search.tree.beliefs[b].node].action
        threshold /= pomdp.gamma
        if pomdp.horizon:
            # The gap shrinks with the steps left, so a constant threshold would never let a trial reach the end.
            steps_left = pomdp.horizon - length
            threshold *= steps_left / (steps_left + 1)
        search.meter.work += _STEP_WORK
        e = _sample_edge(search, b, a, threshold)
        if e < 0:
            break
        search.path[length] = _child(search, search.tree.edges[e])
        length += 1
    return length


@inner
def _sample_edge(search: Search, b: int, a: int, threshold: float) -> int:
    """Draw an edge of action a by how far its gap exceeds the threshold. Return -1 if none does."""
    tree = search.tree
    _action_lower(search, b, a)
    chosen = -1
    total = 0.0
    for e in edges_of(tree.choices[b, a]):
        edge = tree.edges[e]
        excess = edge_upper(tree, edge) - edge.lower - threshold * search.scratch.branches[edge.observation].mass
        if excess > 0:
            total += excess
            if uniform(tree) * total <= excess:
                chosen = e
    return chosen


@inner
def _child(search: Search, edge: Any) -> int:
    """Return the stored belief after an edge of the action that was expanded last."""
    if edge.child != ROOT:
        return edge.child
    tree = search.tree
    y = edge.observation
    mass = search.scratch.branches[y].mass
    known = tree.belief_count
    b = _add_belief(search, branch_belief(search.scratch, y), mass)
    if b == known:
        tighten(search.upper, b, edge_upper(tree, edge) / mass)
        child = tree.beliefs[b]
        child.node = edge.node
        child.lower = edge.lower / mass
        child.nodes_seen = edge.nodes_seen
        search.lower.nodes[edge.node].witnesses += 1
    edge.child = b
    edge.child_weight, edge.child_rest = decompose(search.upper, search.scratch, y, b)
    return b


@inner
def _add_belief(search: Search, belief: Belief, mass: float) -> int:
    """Return the number of belief / mass, or of a nearly equal one. A new one has no node yet."""
    pomdp = search.pomdp
    tree = search.tree
    search.meter.work += 350 + len(belief.states) * (25 + pomdp.actions * 3 // 2)
    known = tree.belief_count
    b = insert(tree, belief, mass)
    if b < known:
        return b
    q = search.upper.q
    stored = tree.beliefs[b]
    stored.upper = q[q_values(search.upper, belief)] / mass
    stored.lower = -np.inf
    stored.column = NO_POINT
    first_state = pomdp.first_state[belief.block]
    for a in range(pomdp.actions):
        reward = 0.0
        for j in range(len(belief.states)):
            reward += belief.probs[j] * pomdp.R[first_state + belief.states[j], a]
        choice = tree.choices[b, a]
        choice.reward = reward / mass
        choice.upper = q[a] / mass
        choice.first = UNEXPANDED
    return b


@inner
def _expand(search: Search, b: int, a: int) -> None:
    """Put the branches of action a into `scratch`, and add its edges to the tree."""
    pomdp = search.pomdp
    tree = search.tree
    if search.predicted != b * pomdp.actions + a:
        search.predicted = b * pomdp.actions + a
        predict(pomdp, search.scratch, stored_belief(tree, b), a)
    choice = tree.choices[b, a]
    if choice.first != UNEXPANDED:
        return
    choice.first = tree.edge_count
    for y in range(pomdp.observations):
        belief = branch_belief(search.scratch, y)
        if len(belief.states):
            edge = tree.edges[tree.edge_count]
            edge.observation = y
            edge.rest = search.upper.q[q_values(search.upper, belief)]
            edge.lower = -np.inf
            tree.edge_count += 1
    choice.size = tree.edge_count - choice.first


@inner
def _backup_upper(search: Search, b: int) -> int:
    """Find better points for the edges of the greedy action, until it stays greedy. Return that action."""
    tree = search.tree
    stored = tree.beliefs[b]
    search.backups += 1
    a = _update_upper(search, b)
    previous = -1
    while a != previous and not is_set(search.meter.stop):
        _expand(search, b, a)
        for e in edges_of(tree.choices[b, a]):
            _find_point(search, tree.edges[e])
        previous = a
        before = stored.upper
        a = _update_upper(search, b)
        if stored.column == NO_POINT and stored.upper < before - search.min_gain:
            add_point(search.upper, b)
    return a


@inline
def _find_point(search: Search, edge: Any) -> None:
    """Bound an edge of the action that was expanded last by a better point, among those that it has not tried."""
    upper = search.upper
    y = edge.observation
    branch = search.scratch.branches[y]
    # The values at old points fall too, so from time to time the edge tries them all again.
    if search.backups >= edge.rescan_at:
        edge.points_seen = 0
        edge.rescan_at = min(search.backups * 5 // 4 + 1, 2**31 - 1)
    since = edge.points_seen
    edge.points_seen = upper.tables.blocks[branch.block].count
    bound = edge_upper(search.tree, edge)
    if since == edge.points_seen or bound - edge.lower <= search.min_gain * branch.mass:
        return
    point = best_point(upper, search.scratch, y, since, bound)
    if point != NO_POINT:
        weight, rest = decompose(upper, search.scratch, y, point)
        if weight * search.tree.beliefs[point].upper + rest < bound:
            edge.point = point
            edge.weight = weight
            edge.rest = rest


@inner
def _update_upper(search: Search, b: int) -> int:
    """Back up from the points that the edges have already, and return the action with the highest bound."""
    a = _greedy_action(search, b)
    previous = -1
    while a != previous:
        _action_upper(search, b, a)
        previous = a
        a = _greedy_action(search, b)
    tighten(search.upper, b, search.tree.choices[b, a].upper)
    search.meter.work += 30 + 3 * search.pomdp.actions
    return a


@inline
def _greedy_action(search: Search, b: int) -> int:
    choices = search.tree.choices[b]
    best = 0
    for a in range(len(choices)):
        if choices[a].upper > choices[best].upper:
            best = a
    return best


@inline
def _action_upper(search: Search, b: int, a: int) -> float:
    tree = search.tree
    choice = tree.choices[b, a]
    if choice.first != UNEXPANDED:
        future = 0.0
        for e in edges_of(choice):
            future += edge_upper(tree, tree.edges[e])
        choice.upper = min(choice.upper, choice.reward + search.pomdp.gamma * future)
        search.meter.work += 15 + 6 * choice.size
    return choice.upper


@inner
def _backup_lower(search: Search, b: int) -> None:
    """Add the best node that one more step allows, if it gains enough."""
    actions = search.pomdp.actions
    _update_lower(search, b)
    known = search.tree.beliefs[b].lower
    best = ZERO - 1
    best_value = known + search.min_gain + 1e-14 * abs(known)
    # The greedy action comes first, since its value rules out most of the others.
    greedy = _greedy_action(search, b)
    for turn in range(actions):
        a = (greedy + turn) % actions
        if _action_upper(search, b, a) > best_value and not is_set(search.meter.stop):
            value = _action_lower(search, b, a)
            if value > best_value:
                best = a
                best_value = value
    if best >= 0:
        _add_node(search, b, best)
        _update_lower(search, b)


@inline
def _add_node(search: Search, b: int, a: int) -> None:
    """Add the node that takes action a, and then goes to the nodes of that action's edges."""
    pomdp = search.pomdp
    scratch = search.scratch
    lower = search.lower
    tree = search.tree
    new = lower.size
    lower.size += 1
    lower.nodes[new].action = a
    for y in range(pomdp.observations):
        lower.successors[new, y] = lower.default_node

    _expand(search, b, a)
    follow_nothing(scratch)
    for e in edges_of(tree.choices[b, a]):
        edge = tree.edges[e]
        successor = lower.nodes[edge.node]
        successor.used_at = new
        lower.successors[new, edge.observation] = edge.node
        next_block = scratch.branches[edge.observation].block
        table = lower.tables.blocks[next_block]
        follow(pomdp, scratch, edge.observation, next_block, table.first + successor.column, table.capacity)
    block = tree.beliefs[b].block
    work = backup_vector(pomdp, scratch, block, a, lower.tables.cells, lower.default_vector, lower.vector)
    search.meter.work += 3 * work  # A vector's entries lie far apart in its table.
    add_vector(lower, block, new, lower.vector)


@inner
def _action_lower(search: Search, b: int, a: int) -> float:
    """Give each edge of action a its best node, and return the action's value."""
    lower = search.lower
    _expand(search, b, a)
    choice = search.tree.choices[b, a]
    future = 0.0
    for e in edges_of(choice):
        edge = search.tree.edges[e]
        if lower.nodes[edge.node].column == PRUNED:
            edge.lower = -np.inf
            edge.nodes_seen = 0
        node, value = best_node(lower, branch_belief(search.scratch, edge.observation), edge.nodes_seen)
        if value >= edge.lower:
            edge.node = node
            edge.lower = value
        edge.nodes_seen = lower.size
        future += edge.lower
    return choice.reward + search.pomdp.gamma * future


@inner
def _update_lower(search: Search, b: int) -> None:
    """Give the belief the best of the existing nodes."""
    stored = search.tree.beliefs[b]
    node, value = best_node(search.lower, stored_belief(search.tree, b), stored.nodes_seen)
    if value > stored.lower:
        supersede(search.lower, stored.node, node)
        stored.node = node
        stored.lower = value
    stored.nodes_seen = search.lower.size
