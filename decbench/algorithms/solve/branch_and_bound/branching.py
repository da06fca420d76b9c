"""Depth-first branch and bound on partial decision rules, one cluster of one agent at a time.

`_step` runs this recursion on an explicit stack. It follows RS-MAA* (Koops, Jansen, Junges and Simão, IJCAI 2023).

    lower(problem, target):
        value = the least of the stored bound and the Bayesian game's
        while value > target and the relaxation can fall:      lower its members; value = their weighted sum
        if a cluster is undecided:
            while value > target:                              lower the best choice; value = the highest choice
        else:
            while value > target:                              lower the successors; value = reward + their weighted sum
        store the value
"""

import math

import numpy as np

from decbench.algorithms.solve.analysis import SEVERAL
from decbench.algorithms.solve.branch_and_bound.children import (
    has_parts,
    list_choices,
    list_parts,
    list_subproblems,
    list_successors,
    next_undecided,
    push,
)
from decbench.algorithms.solve.branch_and_bound.hashing import is_full
from decbench.algorithms.solve.branch_and_bound.occupancies import (
    BOUNDS_FULL,
    NEGLIGIBLE,
    SCRATCH_FULL,
    STACK_FULL,
    belief,
)
from decbench.algorithms.solve.branch_and_bound.stack import (
    CHOICES,
    DECOMPOSED,
    NEW,
    OPEN,
    PARTS,
    SOLVED,
    SUBPROBLEMS,
    TO_THE_END,
    Search,
    look_up,
    pop,
    problem_key,
    request,
    with_choice,
)
from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.machine import is_set

# What a frame does next, if it is not work on a child: it has done enough, or its children can fall no further.
_END = -1
_EXHAUSTED = -2


class TreeSearch:
    """Lowers the values of some roots, and makes room when the kernel asks. Its stored bounds serve later roots too."""

    def __init__(self, state: Search) -> None:
        self.state = state
        self._emptied = state.store.emptied
        self._keys_when_emptied = -1
        self._has_restarted = False  # whether the current root has lost its work once

    def begin(
        self,
        roots: np.ndarray,
        states: np.ndarray,
        weights: np.ndarray,
        steps: int,
        lookahead: int,
        slack: float = math.inf,
    ) -> None:
        """Start on new roots, which point into `states` and `weights`. The infinite horizon has 0 steps."""
        state = self.state
        state.roots = roots
        state.states = states.astype(np.int32)
        state.weights = weights
        state.frames["steps"][0] = steps
        state.frames["lookahead"][0] = lookahead
        state.slack = slack
        state.depth = 0
        state.root = 0
        self._has_restarted = False

    def run(self, seconds: float) -> bool:
        """Search this long, and return whether all roots are done. A MemoryError means that one does not fit."""
        state = self.state
        store = state.store
        until = store.work + int(1e9 * seconds) + 1
        while True:
            if self._emptied != store.emptied:  # The stack refers to occupancy states that are gone.
                self._emptied = store.emptied
                state.depth = 0
            root = state.root
            _lower_roots(state, until)
            fault = store.fault
            if not fault:
                return state.root == len(state.roots)
            store.fault = 0
            if state.root != root:
                self._has_restarted = False
            self._make_room(fault)

    def forget(self) -> None:
        """Drop the stored bounds, and start the current root again."""
        self.state.bounds.clear()
        self.state.depth = 0

    def reopen(self) -> None:
        """After Q has fallen, only the problems that were searched to their last step are still solved."""
        lookahead = self.state.bounds.slots["lookahead"]
        lookahead[lookahead != TO_THE_END] = 0

    def _make_room(self, fault: int) -> None:
        state = self.state
        if fault == STACK_FULL:
            if not state.grow():
                raise MemoryError
        elif fault == BOUNDS_FULL:
            if not state.bounds.grow():
                self._count_restart()
                self.forget()
        elif not state.store.make_room(fault):
            if fault == SCRATCH_FULL:
                raise MemoryError
            # Emptying the store loses no bound, so it only counts as a restart if there has been no new one since.
            if self._keys_when_emptied == state.bounds.keys:
                self._count_restart()
            state.store.empty()
            self._keys_when_emptied = state.bounds.keys

    def _count_restart(self) -> None:
        if self._has_restarted:
            raise MemoryError
        self._has_restarted = True


@entry
def _lower_roots(search: Search, work: int) -> None:
    """Lower the `value` of one root after another, until the store's work has reached `work` or there is a fault."""
    store = search.store
    child = search.children[0]
    while search.root < len(search.roots) and store.work < work and not is_set(search.stop):
        root = search.roots[search.root]
        if is_full(search.bounds):
            store.fault = BOUNDS_FULL
        elif search.depth > 0:
            _step(search)
        else:
            _begin_root(search, root)
        if store.fault:
            return
        if search.depth > 0:
            root.value = search.frames[1].value
        else:
            root.value = child.value
            root.solved = child.progress == SOLVED
            search.root += 1


@inner
def _begin_root(search: Search, root: np.record) -> None:
    store = search.store
    base = search.frames[0]
    occupancy = belief(store, search.states[root.first : root.last], search.weights[root.first : root.last])
    if occupancy < 0:
        return
    key = problem_key(store, occupancy, base.steps)
    if root.action >= 0:
        for agent in range(store.agents):
            key = with_choice(key, agent, store.model.own_action[root.action, agent], base.plans)
    child = search.children[0]
    child.occupancy = occupancy
    child.action = root.action
    child.value = root.value
    base.children_end = 0
    request(search, child, key)
    look_up(search, base, np.int64(1), base.steps, base.lookahead)  # type: ignore[arg-type]
    if child.progress != SOLVED:
        push(search, base.children, root.target, -np.inf)


@inner
def _step(search: Search) -> None:
    """Move the top frame on by one phase, or push or pop a frame. After a fault, the same step can be made again."""
    frame = search.frames[search.depth]
    # Each subproblem gets only a short search.
    is_spent = frame.owner > 0 and search.frames[frame.owner].branchings >= search.max_branchings
    if frame.phase != NEW:
        if frame.phase == CHOICES:
            child, target, rival = _next_choice(search, frame, is_spent)
        else:
            child, target = _next_in_sum(search, frame, is_spent)
            rival = -np.inf
        if child >= 0:
            push(search, child, target, rival)
            return
        if child == _EXHAUSTED:
            frame.progress = DECOMPOSED if frame.phase in (SUBPROBLEMS, PARTS) else SOLVED
        if child == _END or frame.progress == SOLVED:
            pop(search)
            return

    # The frame is new, or its relaxation can give no more.
    occupancy = search.store.occupancies[frame.occupancy]
    frame.cluster = next_undecided(search, frame, np.int64(0))  # type: ignore[arg-type]
    is_outdone = frame.phase != NEW and frame.value < frame.rival
    if frame.lookahead == 1 and frame.cluster >= occupancy.responder:
        frame.progress = SOLVED
        pop(search)
    elif frame.value <= frame.target or is_spent or is_outdone:
        pop(search)
    elif frame.progress == OPEN and occupancy.mover == SEVERAL and not frame.plans and occupancy.age > 0:
        list_subproblems(search, frame)
    elif frame.progress == OPEN and has_parts(search, frame):
        list_parts(search, frame)
    elif frame.cluster < occupancy.clusters:
        list_choices(search, frame)
    else:
        list_successors(search, frame)


@inline
def _tie(search: Search, value: float) -> float:
    """Values this close count as equal. That decides which problems are searched, and never a bound."""
    return 1e-12 * (search.scale + abs(value))


@inner
def _next_choice(search: Search, frame: np.record, is_spent: bool) -> tuple[int, float, float]:
    """The open choice with the highest bound, its target, and the second highest bound."""
    best = _END
    highest = -np.inf
    rival = -np.inf
    highest_solved = -np.inf
    for k in range(frame.children, frame.children + frame.child_count):
        child = search.children[k]
        if child.progress != SOLVED:
            rival = max(rival, min(child.value, highest))
            if child.value > highest:
                best = k
                highest = child.value
        elif child.value > highest_solved:
            highest_solved = child.value
            frame.action = child.action
    frame.value = min(frame.value, max(highest_solved, highest))
    # No choice need fall below one that is solved.
    enough = highest_solved
    if highest_solved > -np.inf:
        enough += _tie(search, highest_solved)
    if frame.value <= enough:
        best = _EXHAUSTED
    elif is_spent or frame.value <= frame.target:
        best = _END
    slack = 0.0 if frame.owner else search.slack
    target = max(max(frame.target, enough), rival - slack - _tie(search, rival))
    return best, target, rival


@inner
def _next_in_sum(search: Search, frame: np.record, is_spent: bool) -> tuple[int, float]:
    """The child to lower next, and its target. In each round, every open child is asked to fall by the same amount."""
    max_branchings = search.max_branchings if frame.phase == SUBPROBLEMS else 2**31
    while True:
        if is_spent or frame.cursor == frame.child_count or frame.reward + frame.total <= frame.target:
            _begin_round(search, frame, max_branchings)
            if frame.open_weight == 0 and frame.total < np.inf:
                return _EXHAUSTED, 0.0
            if is_spent or frame.value <= frame.target:
                return _END, 0.0
        k = frame.children + frame.cursor
        frame.cursor += 1
        child = search.children[k]
        if child.value == np.inf:
            return k, np.inf
        if frame.total < np.inf and child.progress != SOLVED and child.number < max_branchings:
            weight = max(frame.open_weight, max(child.weight, NEGLIGIBLE))
            decrease = max(frame.reward + frame.total - frame.target, 0.0) / weight
            frame.open_weight -= child.weight
            return k, child.value - decrease - _tie(search, child.value)


@inline
def _begin_round(search: Search, frame: np.record, max_branchings: int) -> None:
    """Add up the children afresh. Only this sum lowers the frame's value, since the running total collects errors."""
    total = 0.0
    open_weight = 0.0
    for k in range(frame.children, frame.children + frame.child_count):
        child = search.children[k]
        total += child.weight * child.value if child.value < np.inf else np.inf
        if child.progress != SOLVED and child.number < max_branchings:
            open_weight += max(child.weight, NEGLIGIBLE)
    frame.value = min(frame.value, frame.reward + total)
    frame.total = total
    frame.open_weight = open_weight
    frame.cursor = 0
