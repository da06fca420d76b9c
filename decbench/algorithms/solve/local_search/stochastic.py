"""Stochastic controllers, by fast-em. With few nodes, chance can stand in for the memory that is lacking."""

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from decbench.algorithms.settings import Settings
from decbench.algorithms.solve.graphs import as_policy, rounded
from decbench.algorithms.solve.incumbent import is_better
from decbench.algorithms.solve.method import Goal, Stepwise, ValuedPolicy
from decbench.policy.policy import Controller, Policy

PRIORITY = 0.5
_MAX_ITERATIONS = 200
# EM never reaches 0, and even a tiny chance of a huge penalty would count.
_MIN_PROBABILITY = 1e-6


class StochasticSearch(Stepwise):
    """Runs EM in turn from the best deterministic policy, blurred, and from a random one. It gives no bound."""

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal, PRIORITY)
        self._random = np.random.default_rng(goal.seed)

    def steps(self) -> Iterator[float]:
        """Run EM again and again, and offer each policy that is the best so far."""
        best_J = -math.inf
        for from_best in itertools.cycle([True, False]):
            policy = yield from self._run_em(self._start(from_best))
            J = self.goal.evaluator.value(policy)
            if is_better(J, max(best_J, self.best.J)):
                best_J = J
                is_deterministic = all(agent.is_deterministic for agent in policy.agents)
                self.found = rounded(policy) if is_deterministic else ValuedPolicy(J, policy)
            yield 2e-3

    def _start(self, from_best: bool) -> Policy:
        model = self.goal.model
        seed = int(self._random.integers(2**32))
        if not (from_best and self.best.graphs):
            return Policy.random(model, self.goal.max_nodes, seed)
        best = as_policy(self.best.graphs, model.actions)
        noise = Policy.random(model, best.nodes, seed)
        share = self._random.uniform(0.05, 0.5)
        return Policy([_mixed(own, other, share) for own, other in zip(best.agents, noise.agents, strict=True)])

    def _run_em(self, start: Policy) -> Generator[float, None, Policy]:
        """Yield the estimated seconds of each iteration, and return the last policy."""
        from decbench.algorithms.em.fast_em import FastEM  # Few runs need it, and it is slow to import.

        model = self.goal.model
        gamma = self.goal.gamma
        if self.goal.horizon:
            # EM knows of no horizon, so a discount stands in for that.
            gamma = min(gamma, 1 - 1 / (1.05 + self.goal.horizon * self._random.random()))
        settings = Settings(algo="fast-em", gamma=gamma)
        FastEM.check(model, start, settings)
        em = FastEM(model, start, settings)
        em.setup()
        sweep_seconds = 1e-9 * (model.T.nnz + model.O.nnz) * math.prod(start.nodes)
        for _ in range(_MAX_ITERATIONS):
            sweeps = em.step()
            yield 1e-4 + (sweeps + 5) * sweep_seconds
            if em.converged:
                break
        return Policy([_without_tiny_probabilities(agent) for agent in em.policy.agents])


def _mixed(own: Controller, other: Controller, share: float) -> Controller:
    return Controller(
        (1 - share) * own.initial + share * other.initial,
        (1 - share) * own.action + share * other.action,
        (1 - share) * own.transition + share * other.transition,
    )


def _without_tiny_probabilities(agent: Controller) -> Controller:
    def cleaned(rows: np.ndarray) -> np.ndarray:
        kept = np.where(rows < _MIN_PROBABILITY, 0, rows)
        return kept / kept.sum(axis=-1, keepdims=True)

    return Controller(cleaned(agent.initial), cleaned(agent.action), cleaned(agent.transition))
