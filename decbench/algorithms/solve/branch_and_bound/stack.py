"""The state of a search. Its stack is kept in arrays, so that it can pause, and go deeper than a call stack can.

A problem is an occupancy state, a partial decision rule for its first step, and a number of steps. A frame works on one
problem through its children: other problems whose bounds give its own, as their maximum or as their weighted sum. The
search looks `lookahead` steps ahead, and the bound Q(x, a) stands for all that comes after.
"""

import numpy as np

from decbench.algorithms.solve.branch_and_bound.dynamics import MAX_ACTIONS
from decbench.algorithms.solve.branch_and_bound.hashing import (
    CHOICE_KEY,
    HashTable,
    Key,
    extended,
    find,
    home,
    insert,
    key_of,
    plus,
)
from decbench.algorithms.solve.branch_and_bound.occupancies import STACK_FULL, Growing, Layout, Store, rows_in
from decbench.algorithms.solve.branch_and_bound.tuning import Tuning
from decbench.algorithms.solve.method import Goal
from decbench.compiled.jit import inline, inner
from decbench.compiled.simd import prefetch

# A problem's progress: none yet, its relaxation can give no more, or no search of this lookahead can lower its bound.
OPEN, DECOMPOSED, SOLVED = range(3)
_REQUESTED = -1
# The lookahead of a problem that is searched to its last step.
TO_THE_END = 2**16 - 1
# A frame's phase, which is what its children are.
NEW, SUBPROBLEMS, PARTS, CHOICES, SUCCESSORS = range(5)

# The stack's share of a search's memory, and its most bytes. The rest is for the table of bounds.
_STACK_SHARE = 0.3
_MAX_STACK_BYTES = 2**28

ROOT = np.dtype(
    [
        ("value", "f8"),
        ("target", "f8"),
        ("first", "i8"),  # its belief, as a range of the search's `states` and `weights`
        ("last", "i8"),
        ("action", "i8"),  # its first joint action, or -1
        ("solved", "i8"),
    ]
)
CHILD = np.dtype(
    [
        ("low", "u8"),  # the key of its problem
        ("high", "u8"),
        ("weight", "f8"),
        ("value", "f8"),
        ("numbers", "i8"),  # as in the edge to a subproblem or a part
        ("occupancy", "i4"),
        ("action", "i4"),  # of a choice, and otherwise -1
        ("progress", "i4"),
        ("number", "i4"),  # as in a slot of the table
    ]
)
FRAME = np.dtype(
    [
        ("value", "f8"),
        ("target", "f8"),  # the frame ends when its value is at most this,
        ("rival", "f8"),  # or below this once its relaxation can give no more
        ("reward", "f8"),  # of a complete decision rule
        ("total", "f8"),  # of the weighted children
        ("open_weight", "f8"),  # of the children that are left in this round
        ("child", "i8"),  # its own place in `children`
        ("occupancy", "i8"),
        ("steps", "i8"),
        ("lookahead", "i8"),
        ("phase", "i8"),
        ("progress", "i8"),
        ("plans", "i8"),  # whether the actions are two-step plans
        ("owner", "i8"),  # the frame of the subproblem whose branchings this one uses, or 0
        ("branchings", "i8"),
        ("cluster", "i8"),  # the cluster that is branched on,
        ("action", "i8"),  # and its best action
        ("rule", "i8"),  # an offset into `rules`
        ("payoffs", "i8"),  # offsets into `reals`
        ("sums", "i8"),
        ("child_sums", "i8"),
        ("subproblems", "i8"),  # ranges of `children`
        ("subproblem_count", "i8"),
        ("children", "i8"),
        ("child_count", "i8"),
        ("cursor", "i8"),  # the next child in this round
        ("rules_end", "i8"),  # where the next frame's parts begin
        ("reals_end", "i8"),
        ("children_end", "i8"),
    ]
)


class Search(Growing):
    """It takes at most `memory` bytes. frames[0] only holds the current root as its child."""

    memory: float
    max_memory: float
    agents: int
    store: Store
    bounds: HashTable  # of problems
    Q: np.ndarray  # [steps - 1, (x, a) and the padding]; the infinite horizon has one row for any steps
    stop: np.ndarray
    frames: np.ndarray
    children: np.ndarray
    rules: np.ndarray
    reals: np.ndarray
    action_sets: np.ndarray  # scratch for `dominated_actions`
    roots: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    root: int  # the number of roots that are done
    depth: int
    scale: float  # the size of the problem's values
    slack: float  # outside subproblems, how far a choice may fall below the next best before the search turns to that
    min_plan_types: int  # with this many joint types,
    max_plan_types: int  # or up to this many, the last two steps are searched as one game of plans
    max_branchings: int
    revealed_steps: int
    max_dual_sweeps: int

    def __init__(self, store: Store, Q: np.ndarray, memory: float, goal: Goal, tuning: Tuning) -> None:
        stack_bytes = min(_STACK_SHARE * memory, _MAX_STACK_BYTES)
        joint_plans = len(store.model.own_plan)
        super().__init__(
            stack_bytes,
            agents=store.agents,
            store=store,
            bounds=HashTable(memory - stack_bytes),
            Q=Q,
            stop=goal.budget.flag,
            action_sets=np.zeros(MAX_ACTIONS, np.int64),
            roots=np.zeros(0, ROOT),
            states=np.zeros(0, np.int32),
            weights=np.zeros(0),
            scale=goal.scale,
            min_plan_types=tuning.min_plan_types,
            # A game with its sums and the dual's scratch arrays may take a third of `reals`.
            max_plan_types=stack_bytes / 150 / joint_plans if joint_plans > 1 else 0,
            max_branchings=tuning.max_branchings,
            revealed_steps=tuning.revealed_steps,
            max_dual_sweeps=tuning.max_dual_sweeps,
        )

    def layout(self, memory: float, agents: int) -> Layout:
        return {
            "frames": (FRAME, (rows_in(0.1 * memory, FRAME),)),
            "children": (CHILD, (rows_in(0.17 * memory, CHILD),)),
            "rules": (np.int32, (rows_in(0.07 * memory, np.int32),)),
            "reals": (float, (rows_in(0.66 * memory, float),)),
        }


@inline
def problem_key(store: Store, occupancy: int, steps: int) -> Key:
    """The key of a problem with an empty decision rule. It stays the same when the store is emptied."""
    return extended(key_of(store.occupancies[occupancy]), steps)


@inline
def with_choice(key: Key, cluster: int, action: int, plans: int) -> Key:
    """The key of the problem with one more decision, which may be made in any order. Action -1 is no decision."""
    if action < 0:
        return key
    return plus(key, extended(extended(CHOICE_KEY, cluster), 2 * action + plans))


@inline
def _stamp(steps: int, lookahead: int) -> int:
    """The lookahead as the table stores it."""
    return TO_THE_END if lookahead == steps else min(lookahead, TO_THE_END - 1)


@inline
def request(search: Search, child: np.record, key: Key) -> None:
    """Give a child its key, and start to fetch its slot for `look_up`."""
    child.low, child.high = key
    child.progress = _REQUESTED
    prefetch(search.bounds.slots[home(key, len(search.bounds.slots)) :], 0)


@inner
def look_up(search: Search, frame: np.record, count: int, steps: int, lookahead: int) -> None:
    """Make the next `count` children the frame's, and give the requested ones what the table knows about them."""
    frame.children = frame.children_end
    frame.children_end += count
    frame.child_count = count
    frame.cursor = count
    for k in range(frame.children, frame.children_end):
        child = search.children[k]
        if child.progress != _REQUESTED:
            continue
        child.progress = OPEN
        child.number = 0
        slot = find(search.bounds, key_of(child))
        if slot.low:
            child.value = min(child.value, slot.value)
            if slot.lookahead >= _stamp(steps, lookahead):
                child.progress = slot.progress
                child.number = slot.number


@inline
def reserve(search: Search, end: int, array: np.ndarray) -> None:
    """Set the fault if an array of the stack is too short to be used up to `end`."""
    if end > len(array):
        search.store.fault = STACK_FULL


@inner
def pop(search: Search) -> None:
    """Hand what the top frame has found to its parent, and to the table."""
    frame = search.frames[search.depth]
    parent = search.frames[search.depth - 1]
    child = search.children[frame.child]
    if child.value < np.inf:
        parent.total += child.weight * (frame.value - child.value)
    child.value = frame.value
    child.progress = frame.progress
    child.number = frame.action if frame.progress == SOLVED else frame.branchings

    slot = insert(search.bounds, key_of(child))
    slot.value = min(slot.value, frame.value)
    stamp = _stamp(frame.steps, frame.lookahead)
    if stamp > slot.lookahead or (stamp == slot.lookahead and slot.progress != SOLVED):
        slot.lookahead = stamp
        slot.progress = child.progress
        slot.number = child.number
    search.depth -= 1
