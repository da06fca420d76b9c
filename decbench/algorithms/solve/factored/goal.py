"""What the methods for a factored problem share: the goal, which values their policies, and a base for searches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from decbench.algorithms.solve.graphs import rounded
from decbench.algorithms.solve.method import Goal, Solution, Stepwise, ValuedPolicy
from decbench.compiled.lanes import LANES
from decbench.evaluation.mdp import ULP
from decbench.evaluation.sampling import estimate_value, step_weights
from decbench.factored.problem import FactoredProblem
from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy

# The estimate by which policies are compared takes about this long, and has episodes within these limits.
_JUDGING_SECONDS = 0.3
_MAX_EPISODES = 2**16
# An estimate counts as this many standard errors lower, so that luck neither closes a gap nor refutes a bound.
_STANDARD_ERRORS = 4


@dataclass(frozen=True, eq=False)
class FactoredGoal(Goal):
    """A goal whose `model` is a factored problem in its plain form."""

    def __post_init__(self) -> None:
        """There are no tensors to analyse."""

    @property
    def problem(self) -> FactoredProblem:
        """The model, with its real type."""
        assert self.model.factored
        return self.model.factored

    @cached_property
    def first_bound(self) -> float:
        """The value if every term had its highest value in every step."""
        _, highest = self.problem.graph.reward_range
        return self.steps * highest + self.margin(self.steps * abs(highest), 1)

    def margin(self, size: float, terms: float) -> float:
        """Return what covers the rounding of a value that is at most `size`, from backups of so many terms each."""
        slots = len(self.problem.graph.slots)
        return 8 * ULP * size * (self.steps + 1) * (terms + min(slots, 1000) + 100)

    def part_goal(self, model: DecPOMDP) -> Goal:
        """Return the goal for the tensors of a part."""
        return Goal(model, self.gamma, self.horizon, self.budget, seed=self.seed)

    def value(self, policy: Policy) -> float:
        """Return a policy's J or, if that is estimated, a cautious estimate from episodes that all policies share."""
        if self.problem.is_exact:
            return self.evaluator.value(policy)
        J, error = estimate_value(
            self.objective, policy, self.seed, self.budget, choosing=True, episodes=self._episodes
        )
        return J - _STANDARD_ERRORS * error

    def value_seconds(self, policy: Policy) -> float:
        """Estimate the time that `value` takes."""
        structure = self.problem.structure
        if structure:
            return 5e-4 * len(structure.parts) + 2e-6 * sum(policy.nodes)
        return self._episodes * self._episode_seconds

    def tolerance(self, J: float) -> float:
        """An estimate proves nothing, so it ends a run only within a gap that the user gave."""
        return super().tolerance(J) if self.problem.is_exact or self.gap is not None else -math.inf

    @cached_property
    def _episode_seconds(self) -> float:
        return len(step_weights(self.objective, 1e-6)) * self.problem.program.step_seconds

    @cached_property
    def _episodes(self) -> int:
        return int(np.clip(_JUDGING_SECONDS / self._episode_seconds // LANES * LANES, LANES, _MAX_EPISODES))


class Search(Stepwise):
    """A method that finds policies for a factored problem."""

    goal: FactoredGoal

    def __init__(self, goal: FactoredGoal, priority: float = 1.0) -> None:
        super().__init__(goal, priority)
        self.random = np.random.default_rng([goal.seed, sum(map(ord, type(self).__name__))])

    def offer(self, controllers: Sequence[Controller], J: float | None = None) -> float:
        """Offer a policy, unless it has too many nodes. Return the estimated seconds of finding its value."""
        policy = Policy(controllers)
        if max(policy.nodes) > self.goal.max_nodes:
            return 0.0
        seconds = self.goal.value_seconds(policy) if J is None else 0.0
        value = self.goal.value(policy) if J is None else J
        # The methods for tensors can go on from a deterministic policy.
        if self.goal.problem.has_tensors and policy.is_deterministic:
            self.found = Solution(value, rounded(policy))
        else:
            self.found = ValuedPolicy(value, policy)
        return seconds
