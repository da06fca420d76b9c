"""`solve` as a Solver. One step is one restart of the local search, with the other methods' time slices before it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pydantic import Field
from threadpoolctl import threadpool_limits

from decbench.algorithms.settings import Settings
from decbench.algorithms.solve import branch_and_bound, point_based
from decbench.algorithms.solve.blind_policies import offer_cheap_policies, uniformly_random
from decbench.algorithms.solve.bounds.state_bounds import StateBounds
from decbench.algorithms.solve.incumbent import Incumbent, is_better
from decbench.algorithms.solve.local_search.search import LocalSearch
from decbench.algorithms.solve.local_search.tuning import LAYERED
from decbench.algorithms.solve.method import Found, Goal, Job, Method, Solution
from decbench.algorithms.solve.scheduler import Scheduler
from decbench.algorithms.solver import Solver
from decbench.algorithms.traits import Traits
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Policy
from decbench.util import limits, parameters
from decbench.util.errors import LimitError
from decbench.util.progress import StoppedError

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
        settings, most_nodes = self.settings, self.parameters.max_nodes or Goal.most_nodes
        # The scale is 0 until the state bounds tell it, so that no gap is too wide for the problem's values.
        self._goal = Goal(
            self.model, self.gamma, settings.horizon, self.stop_flag, self.parameters.gap, settings.seed, most_nodes, 0
        )
        self._given = self.policy if settings.init else None
        if not self._given or max(self.policy.nodes) > most_nodes:
            self.policy = uniformly_random(self.model)  # the result if the time runs out within `setup`
        highest = self._goal.steps * float(self.model.R.max())
        self.details = {"upper_bound": highest + 1e-14 * abs(highest)}
        self._scheduler: Scheduler | None = None

    @property
    def work(self) -> float:
        """The seconds of all finished jobs. In a repeatable run they are estimates."""
        return self._scheduler.seconds if self._scheduler else 0.0

    def setup(self) -> None:
        goal, settings = self._goal, self.settings
        # Threads within one product would compete with the jobs, and change its rounding.
        threadpool_limits(1, user_api="blas")  # the runner restores the count
        given = self.policy is self._given
        self._incumbent = Incumbent(goal, self.policy, self.true_value(self.policy) if given else -math.inf)
        self._incumbent.offer_bound(self, self.details["upper_bound"])
        # The trace of a run from a given policy begins with that policy.
        if not given or settings.iterations == 0:
            offer_cheap_policies(goal, self._incumbent)
        repeatable = settings.iterations is not None
        self._restarts_left = math.inf if settings.iterations is None else settings.iterations
        self._search = LocalSearch(goal, self._given, 1 if repeatable else settings.threads)
        self._state_bounds = StateBounds(goal, int(_STATE_BOUNDS_MEMORY * limits.MEMORY.value))
        self._scheduler = Scheduler(self._search, self._plan, self._take, settings.threads, repeatable)
        self._scheduler.add(self._state_bounds)
        if goal.most_nodes <= LAYERED.few_nodes:
            from decbench.algorithms.solve.local_search.stochastic import StochasticSearch  # slow to import

            self._scheduler.add(StochasticSearch(goal))
        self._state_bounds.advance(0, self._incumbent.best)
        self._take(self._state_bounds, None)

    def step(self) -> None:
        assert self._scheduler
        with suppress(StoppedError):
            if not self._incumbent.best.graphs:
                offer_cheap_policies(self._goal, self._incumbent)
                self._report()
            while not self.converged and not self.stopping and self._scheduler.run_one() is not self._search:
                pass

    def close(self) -> None:
        self.stop_flag[0] = 1
        if self._scheduler:
            self._scheduler.close()
            if not self.converged and self.parameters.gap is None:
                J = self._incumbent.J
                self._state_bounds.explain_gap(J, self._incumbent.goal.tolerance(J))

    def _plan(self, method: Method, seconds: float) -> Job | None:
        if method is self._search:
            if not self._restarts_left:
                return None
            self._restarts_left -= 1
        job = method.plan(seconds, self._incumbent.best)
        return job._replace(run=partial(self._valued, method, job.run))

    def _valued(self, method: Method, job: Callable[[], Found]) -> Found:
        """What the job finds, with its value. A method that exceeds a limit has finished."""
        try:
            found = job()
            return self._goal.solution(found) if isinstance(found, list) else found
        except (LimitError, MemoryError, StoppedError):
            method.priority = 0
            return None

    def _take(self, method: Method, found: Found) -> float:
        """Take a method's policy and bound. Returns the part of the gap that they close."""
        incumbent, before = self._incumbent, self._incumbent.best
        gap = incumbent.bound - incumbent.J
        incumbent.offer_bound(method, method.bound)
        if isinstance(found, Policy):
            incumbent.offer_policy(found, self._goal.explorer.value(found, self.gamma, self._goal.horizon))
        elif isinstance(found, Solution):
            incumbent.offer_solution(found)
        if method in incumbent.refuted:
            method.priority = 0
        elif method is self._state_bounds and not method.priority and not self.stopping:
            self._add_families()
        self._report()
        from_elsewhere = method is not self._search and not self.converged
        if isinstance(found, Solution) and from_elsewhere and is_better(found.J, before.J):
            self._search.adopt(found)
        return 1 - (incumbent.bound - incumbent.J) / gap if 0 < gap < math.inf else 0.0

    def _add_families(self) -> None:
        assert self._scheduler
        self._incumbent.goal = goal = replace(self._goal, scale=self._state_bounds.scale)
        for family, share in FAMILIES.items():
            for method in family(goal, self._state_bounds, int(share * limits.MEMORY.value)):
                self._scheduler.add(method)

    def _report(self) -> None:
        incumbent = self._incumbent
        self.true_value(incumbent.policy, known=incumbent.J)
        self.policy, self.converged = incumbent.policy, incumbent.is_optimal
        self.details = {"upper_bound": incumbent.bound, "gap": incumbent.bound - incumbent.J}
