"""The three methods that run branch and bound: on the entries of Q, some steps ahead of the start, and to the end."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from decbench.algorithms.solve.analysis import SEVERAL
from decbench.algorithms.solve.branch_and_bound.branching import TreeSearch
from decbench.algorithms.solve.branch_and_bound.extraction import optimal_policy
from decbench.algorithms.solve.branch_and_bound.stack import ROOT, TO_THE_END
from decbench.algorithms.solve.branch_and_bound.workspace import Workspace
from decbench.algorithms.solve.method import Stepwise

# The seconds of Python around one call of the kernel.
_OVERHEAD = 1e-4
# The seconds that any pass may take.
_SHORT_PASS = 0.002
# A search that looks this far ahead grows slowly, and is likely to get that many times further.
_DEEP_LOOKAHEAD = 20

# Value iteration on Q ends when a sweep makes less than this share of the total decrease.
_SETTLED = 0.02
_MAX_SWEEPS = 500
_MAX_TABLE_LOOKAHEAD = 1000
# The stored bounds per step of lookahead. A larger hash table is slower than searching again.
_MAX_KEPT_BOUNDS = 2**16


class _SearchMethod(Stepwise):
    """A method with a tree search of its own, which may take `memory_share` of the workspace."""

    memory_share: float

    def __init__(self, shared: Workspace, priority: float) -> None:
        super().__init__(shared.goal, priority * shared.priority_factor, shared)
        self._shared = shared
        self._tuning = shared.tuning
        self._own_priority = priority

    def close(self) -> None:
        super().close()
        self._shared.close()

    @property
    def _J(self) -> float:
        """A value that some policy reaches."""
        if self.best.J > -math.inf:
            return self.best.J
        return min(self.goal.model.R.min(), 0) * self.goal.steps

    def _new_search(self) -> TreeSearch:
        return self._shared.new_search(self.memory_share, self._J)

    def _run(self, search: TreeSearch, max_seconds: float = math.inf) -> tuple[bool, float]:
        """Search for one step. Returns whether all roots are done, and the seconds."""
        store = search.state.store
        before = store.work
        is_done = search.run(min(self._tuning.step_seconds, max_seconds))
        self.priority = self._own_priority * self._shared.priority_factor
        return is_done, 1e-9 * (store.work - before)


class QTables(_SearchMethod):
    """Lowers the workspace's Q in place, as in TR-MAA* (Koops, Junges and Jansen, IJCAI 2024).

    Each entry is searched a few steps ahead, with Q again for what follows. So the state is revealed to the agents
    every few steps, just after they have chosen their actions. The searches from the start turn Q into a bound.
    """

    memory_share = 0.1

    def __init__(self, shared: Workspace) -> None:
        super().__init__(shared, shared.tuning.table_priority)

    def steps(self) -> Iterator[float]:
        horizon = self.goal.horizon
        search = self._new_search()
        lookahead = 1
        while lookahead < (horizon or _MAX_TABLE_LOOKAHEAD) - 1:
            exact_steps = lookahead
            lookahead = max(lookahead + 1, lookahead * 4 // 3)
            if horizon:
                yield from self._backward_induction(search, horizon, exact_steps, lookahead)
            else:
                yield from self._value_iteration(search, lookahead)
            self._shared.version += 1

    def _backward_induction(
        self, search: TreeSearch, horizon: int, exact_steps: int, lookahead: int
    ) -> Iterator[float]:
        search.reopen()
        for steps in range(exact_steps + 1, horizon):
            if search.state.bounds.keys > _MAX_KEPT_BOUNDS * lookahead:
                search.forget()
            states = np.flatnonzero(self.goal.analysis.steps_from_start <= horizon - steps)
            Q = self._shared.Q[steps - 1]
            Q[states] = yield from self._lowered(search, Q, states, steps, min(steps, lookahead))

    def _value_iteration(self, search: TreeSearch, lookahead: int) -> Iterator[float]:
        """Each sweep also shifts Q down, which spares most sweeps when γ is near 1.

        If Q is too high by at least e everywhere, a sweep's result is too high by at least d e, where d is the discount
        at its last step. The entry that is too high by just e then falls by at most (1 - d) e. So the fall bounds e.
        """
        goal = self.goal
        Q = self._shared.Q[0]
        states = goal.analysis.reachable
        first = Q[states]
        discount = goal.gamma ** (lookahead - 1)
        complement = -math.expm1((lookahead - 1) * math.log(goal.gamma)) if discount else 1.0
        gains = max(0.0, goal.model.R.max()) * goal.steps
        for _ in range(_MAX_SWEEPS):
            search.forget()
            old = Q[states]
            new = yield from self._lowered(search, Q, states, lookahead, lookahead)
            # The shift multiplies any error in the decrease, and the errors of many sweeps would add up.
            error = lookahead * self._shared.rounding.step_error(new, gains)
            least_decrease = max(0.0, np.min(old - new - error))
            new = new - least_decrease * discount / complement
            Q[states] = new
            greedy = np.arange(len(states)), new.argmax(axis=1)
            if (old - new)[greedy].sum() <= _SETTLED * complement * (first - new)[greedy].sum():
                return

    def _lowered(
        self, search: TreeSearch, Q: np.ndarray, states: np.ndarray, steps: int, lookahead: int
    ) -> Generator[float, None, np.ndarray]:
        """Search every entry of Q[states], and return their new values."""
        roots = np.zeros((len(states), Q.shape[1]), ROOT)
        roots["value"] = Q[states]
        roots["target"] = -np.inf
        roots["action"] = np.arange(Q.shape[1])
        roots["first"] = np.arange(len(states))[:, None]
        roots["last"] = roots["first"] + 1
        search.begin(roots.ravel(), states, np.ones(len(states)), steps, lookahead)
        is_done = False
        while not is_done:
            is_done, seconds = self._run(search)
            yield seconds + _OVERHEAD
        return roots["value"]


class _StartSearch(_SearchMethod):
    """A search from the initial belief. `is_solved` says whether its lookahead can lower the bound no more."""

    is_solved = False

    @property
    def _floor(self) -> float:
        """A value that is low enough to close the gap."""
        return self._shared.rounding.floor(self._J)

    def _passes(self, search: TreeSearch, lookahead: int) -> Iterator[float]:
        """Ask for ever lower bounds, as in iterative deepening, until the root is solved or the floor is reached."""
        shared = self._shared
        self.is_solved = False
        decrease = self._tuning.first_decrease * (shared.value - self._floor)
        spent = 0.0
        was_fruitless = False
        while not self.is_solved and shared.value > self._floor:
            room = shared.value - self._floor
            decrease = min(decrease, room)
            target = self._floor if decrease > 0.9 * room else shared.value - decrease
            root = self._begin(search, lookahead, target, self._tuning.slack * decrease)
            value_before = shared.value
            spent_before = spent
            allowed = self._tuning.max_pass_growth * (spent + _SHORT_PASS)
            while True:
                is_done, seconds = self._run(search, allowed - spent)
                spent += seconds
                shared.value = min(shared.value, float(root["value"][0]))
                self.bound = min(self.bound, shared.value + shared.rounding.margin(shared.value))
                self.is_solved = is_done and bool(root["solved"][0])
                yield seconds + _OVERHEAD
                # Meanwhile other methods may have raised the floor, or reached the target.
                if is_done or spent >= allowed or not self._floor <= target < shared.value:
                    break
            if is_done:
                # Each pass repeats part of the last one, so it should cost more than all before it.
                if spent < 2 * spent_before + _SHORT_PASS:
                    decrease *= 2
            elif spent >= allowed:
                # A target below the true value prunes too little. What the pass has found stays in the table.
                decrease /= 3
            # The bounds that fruitless passes leave can misdirect the next ones, so the search then starts afresh.
            is_fruitless = not is_done and shared.value == value_before
            if is_fruitless and was_fruitless:
                search.forget()
            was_fruitless = is_fruitless

    def _begin(self, search: TreeSearch, lookahead: int, target: float, slack: float) -> np.ndarray:
        """Start a pass, and return the array with its root."""
        states = self._shared.start_states
        root = np.zeros(1, ROOT)
        root["value"] = self._shared.value
        root["target"] = target
        root["last"] = len(states)
        root["action"] = -1
        search.begin(root, states, self.goal.model.start[states], self.goal.horizon or 0, lookahead, slack)
        return root


class LookaheadSearch(_StartSearch):
    """Looks ever further ahead, with Q(x, a) for the steps after that. It bounds long and infinite horizons."""

    memory_share = 0.15

    def __init__(self, shared: Workspace) -> None:
        super().__init__(shared, shared.tuning.lookahead_priority)
        self.lookahead = 1

    def steps(self) -> Iterator[float]:
        shared = self._shared
        search = self._new_search()
        version = shared.version
        spent_on_shorter = 0.0
        while True:
            spent = 0.0
            for seconds in self._passes(search, self.lookahead):
                spent += seconds - _OVERHEAD
                yield seconds
                if version != shared.version and not self.is_solved:
                    break
            if self.is_solved:
                is_cheap = spent < spent_on_shorter / 2
                self.lookahead += 1 + self.lookahead // 4 if is_cheap else 1
                spent_on_shorter += spent
            if shared.value <= self._floor or self.lookahead >= (self.goal.horizon or TO_THE_END) - 1:
                return
            if version != shared.version:  # With the lower Q, a shorter lookahead may gain again.
                version = shared.version
                search.reopen()
                self.lookahead = max(1, self.lookahead - 1)


class ExactSearch(_StartSearch):
    """Searches to the end of a finite horizon. It proves the incumbent optimal, or finds an optimal policy.

    Its priority is high while the horizon is not far beyond what the lookahead search has reached, or if all moves are
    public, as the search then grows slowly with depth.
    """

    memory_share = 0.45
    patience = 4.0  # A proof often closes the gap only at its end.

    def __init__(self, shared: Workspace, scout: LookaheadSearch) -> None:
        super().__init__(shared, shared.tuning.exact_priority)
        self._scout = scout

    def steps(self) -> Iterator[float]:
        horizon = self.goal.horizon or 0
        search = self._new_search()
        store = search.state.store
        all_public = SEVERAL not in store.model.mover
        for seconds in self._passes(search, horizon):
            is_near = all_public or horizon <= self._reach
            self._own_priority = self._tuning.exact_priority if is_near else self._tuning.distant_exact_priority
            if self.is_solved:  # The policy is read at once, before another search can empty the store.
                self._read_policy(search, horizon)
            yield seconds

    @property
    def _reach(self) -> int:
        depth = self._scout.lookahead
        return depth + self._tuning.exact_reach if depth < _DEEP_LOOKAHEAD else depth * _DEEP_LOOKAHEAD

    def _read_policy(self, search: TreeSearch, horizon: int) -> None:
        store = search.state.store
        if store.emptied:  # Make room for the policy's occupancy states. The root is found solved at once.
            store.empty()
            self._begin(search, horizon, self._floor, 0.0)
            search.run(self._tuning.step_seconds)
        self.found = optimal_policy(self.goal.model, search.state, horizon)
