"""Decides whether a policy is good enough and smaller than the smallest so far."""

import numpy as np

from decbench.evaluation.evaluator import Evaluator
from decbench.evaluation.sampling import estimate_value, mean_and_error, sampled_returns
from decbench.model.objective import Objective
from decbench.policy.policy import Policy
from decbench.util.budget import Budget
from decbench.util.errors import LimitError

# Two exact values of equivalent policies may differ by this share of their size.
_ROUNDING = 1e-12
# An estimated loss counts as this many standard errors higher.
_STANDARD_ERRORS = 2
# An estimate takes about so many steps of single agents, in a number of episodes within these limits.
_AGENT_STEPS = 2**21
_COMPILED_AGENT_STEPS = 2**26
_EPISODES = (64, 20_000)
_MAX_CHAIN_BYTES = 2**30


class Judge:
    """Holds the `best` policy: a deterministic one if possible, and then the one with the fewest nodes.

    Where J is not exact, each policy runs the same episodes as the given one, and the loss is their mean difference.
    """

    def __init__(self, objective: Objective, given: Policy, max_loss: float, seed: int, budget: Budget) -> None:
        self.objective = objective
        self.given = given
        self.best = given
        self._max_loss = max_loss
        self._seed = seed
        self._budget = budget
        self._evaluator = Evaluator(objective, budget, max_bytes=_MAX_CHAIN_BYTES)
        self.is_exact = objective.problem.is_exact
        if self.is_exact:
            self._given_J = Evaluator(objective, budget).value(given)
        else:
            self._given_returns = self._returns(given)

    @property
    def least_J(self) -> float:
        """An exact J below this is too low."""
        if not self.is_exact:
            return -np.inf
        return self._given_J - self._max_loss - _ROUNDING * abs(self._given_J)

    def offer(self, policy: Policy) -> bool:
        """Keep a policy if it is simpler than the best, and good enough. Return whether it was kept."""
        policy = policy.for_problem(self.objective.problem)
        is_simpler = _complexity(policy) < _complexity(self.best) and max(policy.nodes) <= max(self.given.nodes)
        if not is_simpler or not self._is_good_enough(policy):
            return False
        self.best = policy
        self._budget.progress.text = f"{max(policy.nodes):,} nodes so far"
        return True

    def reported_value(self, policy: Policy) -> tuple[float, float | None]:
        """Return a policy's J, and its standard error if it is estimated. The episodes are then fresh ones."""
        if not self.is_exact:
            return estimate_value(self.objective.plain(), policy, self._seed, self._budget)
        return self._given_J if policy is self.given else self._evaluator.value(policy), None

    def _is_good_enough(self, policy: Policy) -> bool:
        if not self.is_exact:
            loss, error = mean_and_error(self._given_returns - self._returns(policy))
            return loss + _STANDARD_ERRORS * error <= self._max_loss
        try:
            return self._evaluator.value(policy) >= self.least_J
        except LimitError:
            return False

    def _returns(self, policy: Policy) -> np.ndarray:
        plain = self.objective.plain()
        steps = min(plain.horizon or np.inf, 10 / (1 - plain.gamma) if plain.gamma < 1 else np.inf)
        work = _COMPILED_AGENT_STEPS if plain.problem.factored else _AGENT_STEPS
        episodes = int(np.clip(work / (steps * plain.problem.agents), *_EPISODES))
        episodes = min(episodes, 8 * plain.problem.sampler().max_sample)
        return sampled_returns(plain, policy, self._seed, self._budget, choosing=True, episodes=episodes)


def _complexity(policy: Policy) -> tuple[bool, int, int, int]:
    random_agents = sum(not own.is_deterministic or own.initial.max() < 1 for own in policy.agents)
    return not policy.is_deterministic, max(policy.nodes), sum(policy.nodes), random_agents
