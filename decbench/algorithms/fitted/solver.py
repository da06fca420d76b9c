"""The solver: rounds of iterations, restarts, and the best policy so far."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle

import numpy as np

from decbench.algorithms.fitted.iteration import Iteration, check_size
from decbench.algorithms.fitted.samples import episode_count
from decbench.algorithms.fitted.tables import PolicyTables
from decbench.algorithms.fitted.tuning import TUNING
from decbench.algorithms.settings import Settings
from decbench.algorithms.solver import Solver
from decbench.algorithms.traits import Traits
from decbench.evaluation.sampling import estimate_value
from decbench.model.objective import Objective
from decbench.model.problem import Problem
from decbench.policy.policy import Policy
from decbench.util.budget import Budget, StoppedError


class Fitted(Solver):
    """MBEM with F as samples and V as a linear fit.

    A restart runs in rounds, each with a falling step size, for as long as they improve the policy enough. Later
    restarts begin from the best policy with noise added or from a random one, and take larger samples.
    """

    traits = Traits(horizon=True, simulator=True, iterations=500, tol=0, ignores=("epsilon", "threads"))

    @classmethod
    def check(cls, model: Problem, policy: Policy, settings: Settings) -> None:
        check_size(policy)

    def warm_up(self) -> None:
        iteration = Iteration(self.model.sampler(), 1.0, 2, np.random.default_rng(0))
        iteration.episodes = min(2, iteration.episodes)
        iteration.improved(PolicyTables.of(self.policy), step_size=1.0, tied=False, budget=Budget())

    def setup(self) -> None:
        self._budget = Budget(flag=self.stop_flag)
        self._simulator = self.model.sampler()
        self._rng = np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(1,)))
        self._episodes = episode_count(self._simulator, self.gamma, self.settings.horizon, TUNING.selection_samples)
        self._best_J = -np.inf
        if self.settings.init:
            with suppress(StoppedError):
                self._offer(self.policy)
        self._steps = self._restarts()

    def step(self) -> None:
        with suppress(StoppedError):
            next(self._steps, None)

    def _restarts(self) -> Iterator[None]:
        """Make an endless sequence of restarts, and yield after each iteration."""
        start = PolicyTables.of(self.policy)
        is_large_team = start.has_equal_sizes and self.model.agents >= TUNING.min_agents_to_share
        if not self.settings.init:
            yield from self._restart(start.shared() if is_large_team else start, once=True)
            self._offer(self._best_simple_policy(start).policy())
        # Every other random start of a small team has one shared controller too.
        for shares_controller in cycle([is_large_team, start.has_equal_sizes]):
            yield from self._restart(PolicyTables.of(self.policy), noise=TUNING.small_noise)
            yield from self._restart(self._best_simple_policy(start), noise=TUNING.small_noise)
            fresh = start.mixed(1.0, self._rng)
            yield from self._restart(fresh.shared() if shares_controller else fresh)
            yield from self._restart(PolicyTables.of(self.policy), noise=TUNING.large_noise)

    def _restart(self, tables: PolicyTables, noise: float = 0, once: bool = False) -> Iterator[None]:
        """Improve a policy in rounds. Agents that share a controller do so for the first round.

        `noise` is the weight of random rows in the start, in multiples of the exploration rate.
        """
        number = self.details.get("attempts", 0) + 1
        self.details["attempts"] = number
        iteration = Iteration(self._simulator, self.gamma, self.settings.horizon, self._rng, number)
        tied = tables.is_shared and self.model.agents > 1
        tables = tables.mixed(min(1, noise * iteration.exploration), self._rng)
        if tied:
            tables = tables.shared()
        previous_J = -np.inf
        while True:
            for done, step_size in enumerate(np.linspace(*TUNING.step_sizes, TUNING.round_iterations), 1):
                tables = iteration.improved(tables, step_size, tied, self._budget)
                if self._best_J == -np.inf:  # Until a policy has been evaluated, the latest one stands for the best.
                    self.policy = iteration.pruned(tables)
                if done < TUNING.round_iterations:
                    yield
            J, error = max(self._offer(iteration.pruned(tables)), self._offer(tables.likeliest().policy()))
            yield
            is_promising = J - previous_J > max(error, self._best_J - J) / TUNING.patience
            if once or not is_promising:
                return
            previous_J = J
            if tied:
                tables = tables.mixed(TUNING.untying_noise * iteration.exploration, self._rng)
                tied = False

    def _best_simple_policy(self, like: PolicyTables) -> PolicyTables:
        """Return the best of some random deterministic policies.

        Small steps seldom reach a policy whose parts are useless on their own, or leave one that never earns a reward.
        """
        best = like
        best_J = -np.inf
        for draw in range(TUNING.simple_policies):
            tables = like.random_deterministic(self._rng)
            if like.has_equal_sizes and (draw % 2 == 1 or self.model.agents >= TUNING.min_agents_to_share):
                tables = tables.shared()
            J, _ = self._estimate(tables.policy(), max(8, self._episodes // 16))
            if J > best_J:
                best = tables
                best_J = J
        return best

    def _offer(self, policy: Policy) -> tuple[float, float]:
        """Keep the policy if it is the best so far. Return its J, and the error of an estimate."""
        J, error = self._estimate(policy, self._episodes)
        if self.model.is_exact and not self.stopping:
            J = self.true_value(policy)
        if J > self._best_J:
            self.policy = policy
            self._best_J = J
        return J, error

    def _estimate(self, policy: Policy, episodes: int) -> tuple[float, float]:
        """All policies are compared on common random numbers, which the reported J does not use."""
        objective = Objective(self.model, self.gamma, self.settings.horizon)
        seed = self.settings.seed
        return estimate_value(objective, policy, seed, self._budget, rough=True, choosing=True, episodes=episodes)
