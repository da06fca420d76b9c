"""Two methods that run another solver: `solve` on each part that shares no agent, and `fitted` on the whole problem."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

from decbench.algorithms.settings import Settings
from decbench.algorithms.solve.factored.goal import FactoredGoal, Search
from decbench.algorithms.solver import Solver
from decbench.factored.structure import Piece, Structure
from decbench.policy.policy import Controller, Policy

_MAX_PIECES = 64
_FITTED_NODES = 4
_SECONDS_PER_FITTED_SAMPLE = 1.5e-7


class SeparateParts(Search):
    """Solves each distinct part on its tensors. Without count terms, that solves the problem, and may prove it."""

    patience = 5.0

    def __init__(
        self, goal: FactoredGoal, structure: Structure, solver: Callable[..., Solver], priority: float
    ) -> None:
        super().__init__(goal, priority)
        self._structure = structure
        self._make_solver = solver

    @staticmethod
    def suits(structure: Structure) -> bool:
        """Return whether no agent is in two parts, and few enough parts are distinct."""
        agents = [agent for part in structure.parts for agent in part.members.agents]
        return len(agents) == len(set(agents)) and 0 < len({part.piece for part in structure.parts}) <= _MAX_PIECES

    def steps(self) -> Iterator[float]:
        """Let the solvers take turns until each has its proof."""
        goal = self.goal
        parts = self._structure.parts
        of_counts = goal.steps * sum(float(term.table.max()) for term in self._structure.count_terms)
        controllers = list(idle_policy(goal).agents)
        with ExitStack() as stack:
            pieces = dict.fromkeys(part.piece for part in parts)
            running: dict[Piece, Any] = {piece: stack.enter_context(closing(self._started(piece))) for piece in pieces}
            while True:
                seconds = 0.0
                for solver in running.values():
                    before = solver.work
                    if not solver.converged:
                        solver.step()
                    goal.budget.check()
                    seconds += solver.work - before
                bounds = [of_counts, *(running[part.piece].details["upper_bound"] for part in parts)]
                self.bound = min(self.bound, math.fsum(bounds) + goal.margin(math.fsum(map(abs, bounds)), 1))
                offered = list(controllers)
                for part in parts:
                    for agent, controller in zip(part.members.agents, running[part.piece].policy.agents, strict=False):
                        controllers[agent] = controller
                if controllers != offered or not self.work:
                    seconds += self.offer(controllers)
                yield seconds
                if all(solver.converged for solver in running.values()):
                    return

    def _started(self, piece: Piece) -> Solver:
        goal = self.goal
        # A limit on the iterations makes the solver's steps repeatable.
        settings = Settings(
            algo="solve",
            gamma=goal.gamma,
            horizon=goal.horizon,
            seed=goal.seed,
            max_nodes=goal.max_nodes,
            iterations=2**62,
        )
        solver = self._make_solver(piece.model, Policy.random(piece.model, 1), settings, goal.budget)
        solver.setup()
        return solver


class Fitting(Search):
    """Runs `fitted`, which gives each agent a stochastic controller of its own, and so suits unlike agents."""

    delay = 3.0
    patience = 3.0

    def __init__(self, goal: FactoredGoal, priority: float, given: Policy | None) -> None:
        super().__init__(goal, priority)
        self._given = given

    def steps(self) -> Iterator[float]:
        """Offer its best policy after each of its rounds."""
        from decbench.algorithms.fitted import Fitted  # Few runs need it, and it is slow to import.
        from decbench.algorithms.fitted.tuning import TUNING

        goal = self.goal
        start = self._given or Policy.random(goal.problem, min(_FITTED_NODES, goal.max_nodes), goal.seed)
        init = "given" if self._given else None
        settings = Settings(algo="fitted", gamma=goal.gamma, horizon=goal.horizon, seed=goal.seed, init=init)
        Fitted.check(goal.problem, start, settings)
        fitted = Fitted(goal.model, start, settings)
        fitted.stop_flag = goal.budget.flag
        fitted.setup()
        offered = None
        while True:
            for _ in range(TUNING.round_iterations):
                fitted.step()
                yield 5e-3 + _SECONDS_PER_FITTED_SAMPLE * TUNING.samples * goal.problem.agents
            if fitted.policy is not offered:
                offered = fitted.policy
                yield self.offer(offered.agents)


def idle_policy(goal: FactoredGoal) -> Policy:
    """Return the policy in which every agent always takes its first action."""
    sizes = list(zip(goal.problem.actions, goal.problem.observations, strict=True))
    shared = {(A, Y): Controller.deterministic(0, [0], [[0] * Y], actions=A) for A, Y in set(sizes)}
    return Policy([shared[own] for own in sizes])
