"""The exact value J of a policy, in the problem's own reward units."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from decbench.evaluation import exact
from decbench.evaluation.explore import Rows
from decbench.evaluation.reachable import ReachableChain
from decbench.model.objective import Objective
from decbench.policy.policy import Controller, Policy
from decbench.util.budget import Budget

# One agent's deterministic controller: its first node, action[z] and successor[z, y].
Deterministic = tuple[int, np.ndarray, np.ndarray]


class Evaluator:
    """Computes the exact values of policies for one objective."""

    def __init__(
        self, objective: Objective, budget: Budget | None = None, *, threads: int = 1, max_bytes: float = math.inf
    ) -> None:
        self._objective = objective
        self._budget = budget or Budget()
        self._threads = threads
        self._max_bytes = max_bytes

    def value(self, policy: Policy) -> float:
        """Return J."""
        return self.values([policy])[0]

    def values(self, policies: Sequence[Policy]) -> list[float]:
        """Return the J of each policy."""
        if not isinstance(policies, list):
            values = self._old.values(policies)
        else:
            values = [self._one(policy) for policy in policies]
        if np.isnan(values).any():
            self._budget.check()
        return values

    def _one(self, policy: Policy) -> float:
        objective = self._objective
        policy.check_fits(objective.problem)  # type: ignore[arg-type]
        J = objective.problem.exact_value(policy, objective.gamma, objective.horizon, self._budget)
        return self._old.value(policy, once=True) if J is None else J

    def chain(self, controllers: Sequence[Deterministic]) -> ReachableChain:
        """Return the chain of deterministic controllers."""

        def certain(choices: list[np.ndarray]) -> Rows:
            column = np.concatenate(choices, axis=None).astype(np.int64)
            return Rows(np.arange(len(column) + 1), column, np.ones(len(column)))

        starts, actions, successors = map(list, zip(*controllers, strict=True))
        initial = [np.eye(1, len(action), start)[0] for start, action in zip(starts, actions, strict=True)]
        return self._old._explorer.chain(initial, certain(actions), certain(successors))

    def quick_value(self, controllers: Sequence[Deterministic]) -> float:
        """Return J without the guard against cancellation."""
        return self.chain(controllers).value(self._plain.gamma, self._plain.horizon, self._old._progress)

    def value_and_chain(self, controllers: Sequence[Deterministic]) -> tuple[float, ReachableChain]:
        """Return the exact J of deterministic controllers, and their chain."""
        sizes = zip(controllers, self._objective.problem.actions, strict=True)
        policy = Policy([Controller.deterministic(*controller, actions=count) for controller, count in sizes])
        return self.value(policy), self.chain(controllers)

    @cached_property
    def _plain(self) -> Objective:
        return self._objective.on_tensors("The exact value").plain()

    @cached_property
    def _old(self) -> exact.Evaluator:
        plain, budget = self._plain, self._budget
        model = plain.problem.tensors()
        return exact.Evaluator(
            model,
            plain.gamma,
            self._threads,
            plain.horizon,
            budget.flag,
            watch=budget.check,
            most_bytes=self._max_bytes,
        )
