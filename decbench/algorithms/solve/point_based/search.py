"""The point-based methods of `solve`. Their kernels are imported only once a method runs."""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from decbench.algorithms.solve.graphs import Graph, as_policy
from decbench.algorithms.solve.method import Goal, Method, Stepwise
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.evaluation.mdp import raised
from decbench.util.errors import LimitError

if TYPE_CHECKING:
    from decbench.algorithms.solve.point_based.solver import PointBasedSolver

# Priorities are relative to that of the local search, and delays are in seconds of it.
_POMDP_PRIORITY = 14.0
_STAND_IN_PRIORITY = 4.0
_RESPONSE_PRIORITY = 0.15
_ALL_RESPONSES_PRIORITY = (0.3, 0.6)
_TEAM_DELAY = 0.3
_ONE_AGENT_GRID_PRIORITY = 3.0
_ONE_AGENT_GRID_DELAY = 0.1
_TEAM_GRID_PRIORITY = 0.5
_TEAM_GRID_DELAY = 1.0

_MAX_MEMORY = 2**31
# Delayed sharing is skipped if states times joint actions exceeds this.
_MAX_GRID_CORNERS = 1700
# From this horizon on, a discounted problem that looks as far ahead is solved too, up to this discount.
_LONG_HORIZON = 30
_MAX_STAND_IN_DISCOUNT = 0.99
# A response that has finished looks this often whether the others' controllers have changed.
_WAITING_SECONDS = 0.05


def methods(goal: Goal, bounds: StateBounds, memory: int) -> list[Method]:
    """Return the methods that suit the goal. Together they take at most `memory` bytes."""
    model = goal.model
    memory = min(memory, _MAX_MEMORY)
    grid: list[Method] = []
    if model.R.size <= _MAX_GRID_CORNERS:
        grid.append(DelayedSharingBound(bounds, memory // 4))
        memory -= memory // 4

    # If the discount leaves nothing to gain past the horizon, the infinite horizon is solved, which is far smaller.
    solved = goal
    if _discounts_past_horizon(goal) * float(np.abs(model.R).max()) < goal.tolerance(bounds.bound) / 100:
        solved = replace(goal, horizon=None)

    if model.agents > 1:
        deciders = [agent for agent, actions in enumerate(model.actions) if actions > 1]
        total = float(np.clip(_RESPONSE_PRIORITY * len(deciders), *_ALL_RESPONSES_PRIORITY))
        responses = [
            BestResponse(solved, bounds, memory // len(deciders), total / len(deciders), agent) for agent in deciders
        ]
        return [*responses, *grid]
    if solved.horizon is None or solved.horizon < _LONG_HORIZON:
        return [PomdpSearch(solved, bounds, memory, _POMDP_PRIORITY), *grid]
    # The many layers of a long horizon take long to fill with α-vectors, so a stand-in gives the first policies.
    stand_in = replace(goal, gamma=min(goal.gamma, 1 - 2 / solved.horizon, _MAX_STAND_IN_DISCOUNT), horizon=None)
    return [
        PomdpSearch(goal, bounds, memory - memory // 4, _POMDP_PRIORITY),
        PomdpSearch(stand_in, bounds, memory // 4, _STAND_IN_PRIORITY),
        *grid,
    ]


def _discounts_past_horizon(goal: Goal) -> float:
    """Return the sum of the discounts of all steps past the horizon."""
    if goal.gamma == 1:
        return math.inf
    return goal.gamma ** (goal.horizon or math.inf) / (1 - goal.gamma)


class _PointBased(Stepwise):
    """A method that runs the solver on `goal`, which may be an infinite-horizon stand-in for that of `bounds`."""

    def __init__(self, goal: Goal, bounds: StateBounds, memory: int, priority: float) -> None:
        super().__init__(goal, priority)
        self._given = bounds.goal
        self._bounds = bounds
        self._memory = memory
        if goal.model.agents > 1:
            self.delay = _TEAM_DELAY

    def _solver(self, graphs: list[Graph] | None = None, agent: int = 0) -> Generator[float, None, "PointBasedSolver"]:
        """Return the solver for one agent among these controllers. A model with one agent needs none."""
        from decbench.algorithms.solve.point_based.induced import DecisionMaker
        from decbench.algorithms.solve.point_based.solver import PointBasedSolver

        if self._bounds.goal.horizon != self.goal.horizon:
            self._bounds = StateBounds(self.goal, 0)
            yield from self._bounds.steps()
        model = self.goal.model
        maker = DecisionMaker(model, as_policy(graphs, model.actions) if graphs else None, agent)
        return PointBasedSolver(self.goal, self._bounds, maker, self._memory)

    def _take_bound(self, bound: float) -> None:
        """Lower `bound`, given one on `goal`. A stand-in with another discount says nothing of the run's goal."""
        if self._given.gamma != self.goal.gamma:
            return
        if self._given.horizon != self.goal.horizon:
            # Any policy can continue past the horizon by repeating one action, and earn at least this in each step.
            sure_reward = float(self.goal.model.R.min(axis=0).max())
            bound = raised(bound, 1e-15) + raised(-_discounts_past_horizon(self._given) * sure_reward, 1e-12)
        self.bound = min(self.bound, bound)


class PomdpSearch(_PointBased):
    """Solves a one-agent model from both sides."""

    def steps(self) -> Iterator[float]:
        solver = yield from self._solver()
        offered = None
        for seconds in solver.steps():
            self._take_bound(solver.upper)
            if solver.graph and solver.graph is not offered:
                offered = solver.graph
                self.found = [offered]
            yield seconds


class BestResponse(_PointBased):
    """One agent's best response to the others' best controllers, as in Inf-JESP. It begins anew when they change."""

    def __init__(self, goal: Goal, bounds: StateBounds, memory: int, priority: float, agent: int) -> None:
        super().__init__(goal, bounds, memory, priority)
        self._agent = agent
        self._graphs: list[Graph] = []

    def steps(self) -> Iterator[float]:
        while True:
            while not self._others_have_changed():
                yield _WAITING_SECONDS
            self._graphs = self.best.graphs
            with suppress(LimitError):  # The next controllers may be smaller.
                yield from self._respond()

    def _respond(self) -> Iterator[float]:
        solver = yield from self._solver(self._graphs, self._agent)
        offered_J = -math.inf
        for seconds in solver.steps():
            J = max(offered_J, self.best.J)
            if solver.graph and solver.value > J + self.goal.tolerance(J) / 10:
                offered_J = solver.value
                graphs = list(self._graphs)
                graphs[self._agent] = solver.graph
                self.found = graphs
            yield seconds
            if solver.upper < self.best.J + self.goal.tolerance(self.best.J) / 2 or self._others_have_changed():
                return

    def _others_have_changed(self) -> bool:
        latest = self.best.graphs
        if not self._graphs:
            return bool(latest)
        if latest is self._graphs:
            return False
        if any(i != self._agent and not _is_same(graph, latest[i]) for i, graph in enumerate(self._graphs)):
            return True
        self._graphs = latest  # This spares the comparison next time.
        return False


def _is_same(one: Graph, other: Graph) -> bool:
    has_same_actions = np.array_equal(one.action, other.action)
    return one.start == other.start and has_same_actions and np.array_equal(one.successor, other.successor)


class DelayedSharingBound(Stepwise):
    """The bound Q_BG on a grid of beliefs, which for one agent approaches the optimum itself."""

    def __init__(self, bounds: StateBounds, memory: int) -> None:
        is_team = bounds.goal.model.agents > 1
        super().__init__(bounds.goal, _TEAM_GRID_PRIORITY if is_team else _ONE_AGENT_GRID_PRIORITY)
        self.delay = _TEAM_GRID_DELAY if is_team else _ONE_AGENT_GRID_DELAY
        self._bounds = bounds
        self._memory = memory

    def steps(self) -> Iterator[float]:
        from decbench.algorithms.solve.point_based.delayed_sharing import Grid

        grid = Grid(self._bounds, self._memory)
        for seconds in grid.steps():
            self.bound = grid.bound
            yield seconds
