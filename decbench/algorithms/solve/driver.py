"""`solve` as a Solver. One step is one restart of the local search, with the other methods' time slices before it."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import Field
from threadpoolctl import threadpool_limits

from decbench.algorithms.settings import Settings
from decbench.algorithms.solve import branch_and_bound, local_search, point_based
from decbench.algorithms.solve.blind_policies import offer_cheap_policies, uniformly_random
from decbench.algorithms.solve.incumbent import Incumbent
from decbench.algorithms.solve.local_search.search import LocalSearch
from decbench.algorithms.solve.method import DEFAULT_MAX_NODES, Goal, Method, Paced
from decbench.algorithms.solve.scheduler import Scheduler
from decbench.algorithms.solve.state_bounds import StateBounds
from decbench.algorithms.solver import Solver
from decbench.algorithms.traits import Traits
from decbench.evaluation.mdp import raised
from decbench.factored.problem import FactoredProblem
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util import limits, parameters
from decbench.util.budget import Budget, StoppedError
from decbench.util.clock import late_import

# The families of methods that start from the state bounds, with their shares of the memory limit.
FAMILIES: dict[Callable[[Goal, StateBounds, int], list[Method]], float] = {
    branch_and_bound.methods: 0.35,
    point_based.methods: 0.2,
}
_STATE_BOUNDS_MEMORY = 0.1
# A factored problem that has tensors also gets its main search on the factors, from this many agents on.
_MIN_AGENTS_FOR_FACTORS = 3
_FACTORED_PRIORITY = 1.5
_FACTORED_DELAY = 0.3
_FACTORED_PATIENCE = 10.0
# Without tensors, an attempt is a time slice of the main search of these estimated seconds.
_ATTEMPT_SECONDS = 0.1

log = logging.getLogger("decbench")


class Solve(Solver):
    """An anytime search for the best policy, with an upper bound. Nothing to tune."""

    traits = Traits(
        horizon=True, anytime=True, iterations=None, time_limit=30, tol=0, ignores=("epsilon", "nodes", "tol")
    )

    class Parameters(parameters.Parameters):
        gap: parameters.Real | None = Field(None, ge=0, description="stop once the bound is within this of J")
        max_nodes: parameters.Count | None = Field(None, description="the most nodes per agent")

    def __init__(self, model: DecPOMDP, policy: Policy, settings: Settings, budget: Budget | None = None) -> None:
        super().__init__(model, policy, settings)
        if budget:
            self.stop_flag = budget.flag
        options: dict[str, Any] = {
            "gamma": self.gamma,
            "horizon": self.settings.horizon,
            "budget": Budget(flag=self.stop_flag),
            "gap": self.parameters.gap,
            "seed": self.settings.seed,
            "max_nodes": self.parameters.max_nodes or DEFAULT_MAX_NODES,
            "scale": 0.0,  # until the state bounds tell it, so that no gap is too wide for the problem's values
        }
        self._is_nested = budget is not None
        self._factored_goal = _factored().FactoredGoal(model, **options) if model.factored else None
        if self._factored_goal and not model.has_tensors:
            self._goal = self._factored_goal
            first_bound = self._factored_goal.first_bound
        else:
            self._goal = Goal(model.tensors(), **options)
            first_bound = raised(self._goal.steps * float(self._goal.model.R.max()), 1e-14)
        self._given = self.policy if self.settings.init else None
        if not self._given or max(self.policy.nodes) > self._goal.max_nodes:
            self.policy = uniformly_random(self.model)  # the result if the time runs out within `setup`
        self.details = {"upper_bound": first_bound}
        self._scheduler: Scheduler | None = None
        self._state_bounds: StateBounds | None = None

    @classmethod
    def on_factors(cls, problem: FactoredProblem) -> type[Solver]:
        """It works on any factored problem."""
        return cls

    @property
    def work(self) -> float:
        """The seconds of all finished jobs. In a repeatable run they are estimates."""
        return self._scheduler.seconds if self._scheduler else 0.0

    def setup(self) -> None:
        # Threads within one product would compete with the jobs, and change its rounding.
        threadpool_limits(1, user_api="blas")  # The runner restores the count.
        self._incumbent = Incumbent(self._goal, self.policy)
        self._incumbent.offer_bound(self, self.details["upper_bound"])
        if self._goal is self._factored_goal:
            self._set_up_factors()
        else:
            self._set_up_tensors()
        self._report()

    def step(self) -> None:
        assert self._scheduler
        with suppress(StoppedError):
            if self._state_bounds and not self._incumbent.best.graphs:
                offer_cheap_policies(self._goal, self._incumbent)
                self._report()
            while not self.converged and not self.stopping:
                method = self._scheduler.run_one()
                if method is self._state_bounds and self._state_bounds.is_complete:
                    self._add_families(self._scheduler, self._state_bounds)
                self._report()
                if method is self._main_search:
                    break

    def close(self) -> None:
        if not self._is_nested:  # The flag is then that of the solver around this one.
            self._goal.budget.stop()
        if self._scheduler:
            self._scheduler.close()
        if self._state_bounds and not self.converged and self.parameters.gap is None and not self._is_nested:
            J = self._incumbent.J
            self._state_bounds.explain_gap(J, self._incumbent.goal.tolerance(J))

    def _set_up_tensors(self) -> None:
        goal = self._goal
        settings = self.settings
        starts_from_given = self.policy is self._given
        if starts_from_given:
            self._incumbent.offer_policy(self.policy, self.true_value(self.policy))
        # The trace of a run from a given policy begins with that policy.
        if not starts_from_given or settings.iterations == 0:
            with suppress(StoppedError):
                offer_cheap_policies(goal, self._incumbent)

        repeatable = settings.iterations is not None
        self._main_search: Method = LocalSearch(goal, self._given, 1 if repeatable else settings.threads)
        state_bounds = StateBounds(goal, int(_STATE_BOUNDS_MEMORY * limits.MEMORY.value))
        self._state_bounds = state_bounds
        self._scheduler = Scheduler(self._incumbent, self._main_search, settings.threads, repeatable)
        for method in (state_bounds, *local_search.methods(goal)):
            self._scheduler.add(method)
        if self._factored_goal and goal.model.agents >= _MIN_AGENTS_FOR_FACTORS:
            search = _factored().searches(self._factored_goal, self._given)[0]
            search.priority = _FACTORED_PRIORITY
            search.delay = _FACTORED_DELAY
            search.patience = _FACTORED_PATIENCE
            self._scheduler.add(search)
        # One sweep gives even a run without attempts a useful bound.
        state_bounds.advance(0, self._incumbent.best)
        self._incumbent.offer_bound(state_bounds, state_bounds.bound)

    def _set_up_factors(self) -> None:
        goal = self._factored_goal
        assert goal
        if self.settings.threads > 1:
            log.warning("solve uses one core on a problem that is too large for tensors, whatever --jobs is.")
        with suppress(StoppedError):
            self._incumbent.offer_policy(self.policy, goal.value(self.policy))
        main_search, *others = _factored().searches(goal, self._given)
        self._main_search = Paced(main_search, _ATTEMPT_SECONDS)
        self._scheduler = Scheduler(self._incumbent, self._main_search, 1, self.settings.iterations is not None)
        for method in (*others, *_factored().bounds(goal, Solve)):
            self._scheduler.add(method)

    def _add_families(self, scheduler: Scheduler, state_bounds: StateBounds) -> None:
        goal = replace(self._goal, scale=state_bounds.scale)
        self._incumbent.goal = goal
        for family, share in FAMILIES.items():
            for method in family(goal, state_bounds, int(share * limits.MEMORY.value)):
                scheduler.add(method)

    def _report(self) -> None:
        incumbent = self._incumbent
        self.policy = incumbent.policy
        self.converged = incumbent.is_optimal
        self.details = {"upper_bound": incumbent.bound, "gap": incumbent.gap}


def _factored() -> Any:
    """The methods for factored problems, which are slow to import."""
    return late_import("decbench.algorithms.solve.factored")
