"""What the three searches share: the occupancy states, the bound Q(x, a), and the margin for rounding."""

import logging
import math

import numpy as np

from decbench.algorithms.solve.branch_and_bound.branching import TreeSearch
from decbench.algorithms.solve.branch_and_bound.dynamics import PADDING, Dynamics
from decbench.algorithms.solve.branch_and_bound.occupancies import NEGLIGIBLE, Store
from decbench.algorithms.solve.branch_and_bound.stack import Search
from decbench.algorithms.solve.branch_and_bound.tuning import Tuning
from decbench.algorithms.solve.method import Goal
from decbench.algorithms.solve.state_bounds import StateBounds

MIN_MEMORY = 2**20
_MAX_MEMORY = 6 * 2**30
_STORE_SHARE = 0.3
# A bound that has not fallen after this many seconds of all searches counts as tight.
_STALLED_AFTER = 0.15

# The bits in which equal probabilities agree. With more, rounding would too often separate equivalent histories.
_MIN_BITS = 38
_MAX_BITS = 46
# The probability, relative to an occupancy state, that dropping negligible entries can misplace in one step.
_MISPLACED = 1e-80
# The absolute error of products that underflow, in one step.
_UNDERFLOW = 1e-305

log = logging.getLogger("decbench")


class Rounding:
    """The most that floating-point arithmetic can take off a searched bound. docs/proofs.md derives it.

    `gains` bounds the expected sum of the positive rewards.

    Attributes
    ----------
    bits : int
        Probabilities that agree in this many bits count as equal. It is as many as the gap needs, for an optimum of
        about the given `size`.
    store : Store or None
        Once it is set, the margin covers all that has been searched in it.
    """

    def __init__(self, goal: Goal, gains: float, size: float, tuning: Tuning) -> None:
        self._goal = goal
        self._gains = gains
        self._largest_value = float(np.abs(goal.model.R).max()) * goal.steps
        # A subproblem with p private steps rounds 2p + 1 occupancy states, and its own subproblems have fewer steps.
        private_steps = min(tuning.max_private_steps, goal.horizon or tuning.max_private_steps)
        self._roundings = 2 + sum(2 * steps + 1 for steps in range(private_steps, -1, -tuning.revealed_steps))
        self.store: Store | None = None
        self.bits = _MIN_BITS
        while self.margin(size) > goal.tolerance(size) / 4 and self.bits < _MAX_BITS:
            self.bits += 1
        if goal.gap is not None and self.margin(size) > goal.gap:
            log.warning(
                f"A gap of {goal.gap:g} may never be reached: a proof allows {self.margin(size):.1g} for rounding."
            )

    def step_error(self, value: float | np.ndarray, gains: float) -> float | np.ndarray:
        """The error from one step, where the positive rewards that follow add up to at most `gains`."""
        relative = math.ldexp(self._goal.model.agents + self._roundings / 8, -self.bits)
        absolute = _UNDERFLOW
        if self.store:
            relative += math.ldexp(self.store.deepest_parts / 8, -self.bits) + math.ldexp(self.store.longest_sum, -51)
            if self.store.dropped:
                absolute += _MISPLACED * self._largest_value
        return relative * (2 * gains + np.abs(value)) + absolute

    def margin(self, value: float) -> float:
        """What has to be added to a value that was searched from the start, to make it a true bound."""
        return self._goal.steps * float(self.step_error(value, self._gains))

    def floor(self, J: float) -> float:
        """The value at which a search may stop. Aiming well inside the default gap costs little."""
        tolerance = self._goal.tolerance(J)
        aim = tolerance if self._goal.gap else 0.02 * tolerance
        return J + max(0.0, min(0.9 * tolerance - self.margin(J), aim))


class Workspace:
    """Nothing is allocated before the first search.

    Attributes
    ----------
    free : float
        The bytes for the occupancy states and the searches.
    value : float
        The lowest value that a search from the start has reached, without the margin for rounding.
    Q : ndarray
        [steps - 1, x, a], once there is a search. The infinite horizon has one layer.
    version : int
        How often Q has been lowered.
    """

    Q: np.ndarray

    def __init__(self, goal: Goal, bounds: StateBounds, memory: int, tuning: Tuning) -> None:
        self.goal = goal
        self.tuning = tuning
        self.value = bounds.bound
        self.version = 0
        self._bounds = bounds
        self._store: Store | None = None
        model = goal.model
        self.start_states = np.flatnonzero(model.start >= NEGLIGIBLE)
        # The searches also need a copy of the model and of Q, and a root for each entry of Q.
        model_bytes = 12 * (model.T.nnz + model.O.nnz) + 8 * model.agents * model.joint_observations
        self.free = min(memory, _MAX_MEMORY) - model_bytes - 8 * model.R.size * (12 + (goal.horizon or 1))

    def new_search(self, memory_share: float, J: float) -> TreeSearch:
        """A search with its own stack and bounds. The first one fixes the precision, for an optimum near J."""
        if self._store is None:
            self._copy_Q()
            self.rounding = Rounding(self.goal, self._bounds.gains, min(abs(J), abs(self.value)), self.tuning)
            self._store = self._new_store(self.rounding.bits)
            self.rounding.store = self._store
        return TreeSearch(Search(self._store, self._padded_Q, memory_share * self.free, self.goal, self.tuning))

    @property
    def priority_factor(self) -> float:
        """Below 1 where other methods are likely to do better."""
        if self.goal.model.agents == 1:
            return self.tuning.single_agent_factor
        has_searched = self._store is not None and 1e-9 * self._store.work > _STALLED_AFTER
        first = self._bounds.bound
        if has_searched and first - self.value <= self.goal.tolerance(first):
            return self.tuning.stalled_factor
        return 1.0

    def close(self) -> None:
        """Release the memory."""
        if self._store is not None:
            self._store = None
            del self.rounding, self.Q, self._padded_Q

    def _new_store(self, bits: int) -> Store:
        model = self.goal.model
        dynamics = Dynamics(self.goal, self.tuning.max_joint_plans)
        store = Store(dynamics, _STORE_SHARE * self.free, bits, self.tuning.max_private_steps)
        store.longest_sum = len(self.start_states)
        if len(dynamics.own_plan) > 1:
            store.longest_sum += model.states + model.joint_observations
        store.dropped = int(np.count_nonzero(model.start) > len(self.start_states))
        return store

    def _copy_Q(self) -> None:
        assert self._bounds.Q is not None
        R = self.goal.model.R
        self._padded_Q = np.zeros((len(self._bounds.Q), R.size + PADDING))
        self.Q = self._padded_Q[:, :-PADDING].reshape(-1, *R.shape)
        self.Q[:] = self._bounds.Q.swapaxes(1, 2)
