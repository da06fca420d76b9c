"""What the searches share, and the part of `Method` that they have in common."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

import numpy as np

from decbench.algorithms.solve.branch_and_bound.dynamics import PADDING, Dynamics
from decbench.algorithms.solve.branch_and_bound.occupancies import NEGLIGIBLE, Store
from decbench.algorithms.solve.branch_and_bound.rounding import Rounding
from decbench.algorithms.solve.branch_and_bound.tree_search import TreeSearch
from decbench.algorithms.solve.branch_and_bound.tuning import Tuning
from decbench.algorithms.solve.graphs import Graph
from decbench.algorithms.solve.method import Best, Goal, Method
from decbench.algorithms.solve.state_bounds import StateBounds

Allocated = TypeVar("Allocated")

# The Python around one call of the kernel takes about this long, and the longest call takes this long.
_OVERHEAD, _LONGEST_CALL = 1e-4, 5e-3


class Workspace:
    """The occupancy states and the bound Q(x, a). They are allocated at the first search.

    Attributes
    ----------
    free : float
        The bytes that are left for the occupancy states and the searches.
    value : float
        The lowest value that a search from the start has reached, without the margin for rounding.
    version : int
        How often Q has been lowered.
    """

    def __init__(self, goal: Goal, bounds: StateBounds, memory: int, tuning: Tuning) -> None:
        self.goal, self.tuning, self._bounds, model = goal, tuning, bounds, goal.model
        self.value, self.version = bounds.bound, 0
        # The searches also need a copy of the model, and a root for each entry of Q.
        fixed = 12 * (model.T.nnz + model.O.nnz) + 8 * model.agents * model.joint_observations
        self.free = min(memory, tuning.memory[1]) - fixed - 8 * model.R.size * (12 + (goal.horizon or 1))
        self._store: Store | None = None

    def prepare(self, J: float) -> Store:
        """The store. The first call chooses its precision for an optimum near J."""
        if self._store is None:
            goal, tuning, start = self.goal, self.tuning, self.goal.model.start
            self.rounding = Rounding(goal, self._bounds.gains, min(abs(J), abs(self.value)), tuning)
            dynamics, bits = Dynamics(goal, tuning), self.rounding.bits
            self._store = self.allocate(
                lambda free: Store(dynamics, tuning.store_share * free, bits, tuning.most_private_steps)
            )
            self.start_states = np.flatnonzero(start >= NEGLIGIBLE)
            plan_terms = (len(dynamics.own_plan) > 1) * (goal.model.states + goal.model.joint_observations)
            self._store.longest_sum = len(self.start_states) + plan_terms
            self._store.dropped = int(start[start < NEGLIGIBLE].any())
        return self._store

    @property
    def priority_factor(self) -> float:
        """Below 1 where other methods are likely to do better."""
        tuning, first = self.tuning, self._bounds.bound
        searched = self._store is not None and 1e-9 * self._store.work > tuning.stalled_after
        stalled = searched and first - self.value <= self.goal.tolerance(first)
        return tuning.single_agent_factor if self.goal.model.agents == 1 else tuning.stalled_factor if stalled else 1.0

    def allocate(self, make: Callable[[float], Allocated]) -> Allocated:
        """Call `make(free)`, with less and less memory if the system refuses it, as under `ulimit -v`."""
        while self.free > 4 * self.tuning.memory[0]:
            with suppress(MemoryError):
                return make(self.free)
            self.free /= 4
        return make(self.free)

    def close(self) -> None:
        self._store = None
        vars(self).pop("Q", None)

    @cached_property
    def Q(self) -> np.ndarray:
        """[steps - 1, (x, a)], with padding after each row."""
        assert self._bounds.Q is not None
        Q = np.zeros((len(self._bounds.Q), self.goal.model.R.size + PADDING))
        Q[:, :-PADDING].reshape(-1, *self.goal.model.R.shape)[:] = self._bounds.Q.swapaxes(1, 2)
        return Q


class SearchMethod(Method):
    """A method with a tree search of its own, in `memory_share` of the workspace. Subclasses define `_search_for`."""

    def __init__(self, shared: Workspace, priority: float, memory_share: float) -> None:
        super().__init__(shared.goal, priority * shared.priority_factor, shared)
        self._own_priority = priority
        self._shared, self._tuning, self._memory_share = shared, shared.tuning, memory_share

    def advance(self, seconds: float, best: Best) -> list[Graph] | None:
        goal, until, found = self.goal, self.work + seconds, None
        J = best.J if best.J > -np.inf else min(goal.model.R.min(), 0) * goal.steps
        self._store = self._shared.prepare(J)
        while self.priority and self.work < until and not goal.stop[0] and self.bound - J > goal.tolerance(J):
            before = self._store.work
            try:
                found = self._search_for(min(_LONGEST_CALL, until - self.work), self._rounding.floor(J))
            except MemoryError:
                self.priority = 0
            self.work += 1e-9 * (self._store.work - before) + _OVERHEAD
        if self.priority:
            self.priority = self._own_priority * self._shared.priority_factor
        return found

    def close(self) -> None:
        self._shared.close()
        for name in ("_store", "_search"):
            vars(self).pop(name, None)

    def _search_for(self, seconds: float, floor: float) -> list[Graph] | None:
        """Call the kernel once. A value of `floor` is low enough."""
        raise NotImplementedError

    @cached_property
    def _search(self) -> TreeSearch:
        shared, goal = self._shared, self.goal
        return shared.allocate(
            lambda free: TreeSearch(self._store, shared.Q, self._memory_share * free, goal, self._tuning)
        )

    @property
    def _rounding(self) -> Rounding:
        """The margin for all that has been searched so far."""
        rounding = self._shared.rounding
        rounding.longest_sum, rounding.dropped = self._store.longest_sum, bool(self._store.dropped)
        rounding.deepest_parts = self._store.deepest_parts
        return rounding
