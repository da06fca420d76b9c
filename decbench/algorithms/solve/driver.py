"""`solve` as a Solver. One step is one restart of the local search, with the other methods' time slices before it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pydantic import Field
from threadpoolctl import threadpool_limits

from decbench.algorithms.settings import Settings
from decbench.algorithms.solve import branch_and_bound, local_search, point_based
from decbench.algorithms.solve.blind_policies import offer_cheap_policies, uniformly_random
from decbench.algorithms.solve.incumbent import Incumbent
from decbench.algorithms.solve.local_search.search import LocalSearch
from decbench.algorithms.solve.method import DEFAULT_MAX_NODES, Goal, Method
from decbench.algorithms.solve.scheduler import Scheduler
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.algorithms.solver import Solver
from decbench.algorithms.traits import Traits
from decbench.evaluation.mdp import raised
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util import limits, parameters
from decbench.util.budget import Budget, StoppedError

# The families of methods that start from the state bounds, with their shares of the memory limit.
FAMILIES: dict[Callable[[Goal, StateBounds, int], list[Method]], float] = {
    branch_and_bound.methods: 0.35,
    point_based.methods: 0.2,
}
_STATE_BOUNDS_MEMORY = 0.1


class Solve(Solver):
    """An anytime search for the best policy, with an upper bound. Nothing to tune."""

    traits = Traits(
        horizon=True, anytime=True, iterations=None, time_limit=30, tol=0, ignores=("epsilon", "nodes", "tol")
    )

    class Parameters(parameters.Parameters):
        gap: parameters.Real | None = Field(None, ge=0, description="stop once the bound is within this of J")
        max_nodes: parameters.Count | None = Field(None, description="the most nodes per agent")

    def __init__(self, model: DecPOMDP, policy: Policy, settings: Settings) -> None:
        super().__init__(model, policy, settings)
        self._goal = Goal(
            self.model,
            self.gamma,
            self.settings.horizon,
            Budget(flag=self.stop_flag),
            self.parameters.gap,
            self.settings.seed,
            self.parameters.max_nodes or DEFAULT_MAX_NODES,
            scale=0.0,  # until the state bounds tell it, so that no gap is too wide for the problem's values
        )
        self._given = self.policy if self.settings.init else None
        if not self._given or max(self.policy.nodes) > self._goal.max_nodes:
            self.policy = uniformly_random(self.model)  # the result if the time runs out within `setup`
        self.details = {"upper_bound": raised(self._goal.steps * float(self.model.R.max()), 1e-14)}
        self._scheduler: Scheduler | None = None

    @property
    def work(self) -> float:
        """The seconds of all finished jobs. In a repeatable run they are estimates."""
        return self._scheduler.seconds if self._scheduler else 0.0

    def setup(self) -> None:
        goal = self._goal
        settings = self.settings
        # Threads within one product would compete with the jobs, and change its rounding.
        threadpool_limits(1, user_api="blas")  # The runner restores the count.

        starts_from_given = self.policy is self._given
        self._incumbent = Incumbent(goal, self.policy, self.true_value(self.policy) if starts_from_given else -math.inf)
        self._incumbent.offer_bound(self, self.details["upper_bound"])
        # The trace of a run from a given policy begins with that policy.
        if not starts_from_given or settings.iterations == 0:
            with suppress(StoppedError):
                offer_cheap_policies(goal, self._incumbent)

        repeatable = settings.iterations is not None
        self._local_search = LocalSearch(goal, self._given, 1 if repeatable else settings.threads)
        self._state_bounds = StateBounds(goal, int(_STATE_BOUNDS_MEMORY * limits.MEMORY.value))
        self._scheduler = Scheduler(self._incumbent, self._local_search, settings.threads, repeatable)
        for method in (self._state_bounds, *local_search.methods(goal)):
            self._scheduler.add(method)
        # One sweep gives even a run without attempts a useful bound.
        self._state_bounds.advance(0, self._incumbent.best)
        self._incumbent.offer_bound(self._state_bounds, self._state_bounds.bound)
        self._report()

    def step(self) -> None:
        assert self._scheduler
        with suppress(StoppedError):
            if not self._incumbent.best.graphs:
                offer_cheap_policies(self._goal, self._incumbent)
                self._report()
            while not self.converged and not self.stopping:
                method = self._scheduler.run_one()
                if method is self._state_bounds and self._state_bounds.is_complete:
                    self._add_families(self._scheduler)
                self._report()
                if method is self._local_search:
                    break

    def close(self) -> None:
        self._goal.budget.stop()
        if self._scheduler:
            self._scheduler.close()
            if not self.converged and self.parameters.gap is None:
                J = self._incumbent.J
                self._state_bounds.explain_gap(J, self._incumbent.goal.tolerance(J))

    def _add_families(self, scheduler: Scheduler) -> None:
        goal = replace(self._goal, scale=self._state_bounds.scale)
        self._incumbent.goal = goal
        for family, share in FAMILIES.items():
            for method in family(goal, self._state_bounds, int(share * limits.MEMORY.value)):
                scheduler.add(method)

    def _report(self) -> None:
        incumbent = self._incumbent
        self.policy = incumbent.policy
        self.converged = incumbent.is_optimal
        self.details = {"upper_bound": incumbent.bound, "gap": incumbent.gap}
