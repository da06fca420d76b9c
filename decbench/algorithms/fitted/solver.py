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
        iteration.improved(PolicyTables.of(self.policy), 1.0, False, Budget())

    def setup(self) -> None:
        self._budget = Budget(flag=self.stop_flag)
        self._simulator = self.model.sampler()
        self._rng = np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(1,)))
        self._episodes = episode_count(self._simulator, self.gamma, self.settings.horizon, TUNING.selection_samples)
        self._best = -np.inf
        if self.settings.init:
            with suppress(StoppedError):
                self._offer(self.policy)
        self._steps = self._restarts()

    def step(self) -> None:
        with suppress(StoppedError):
            next(self._steps, None)

    def _restarts(self) -> Iterator[None]:
        """The endless sequence of restarts. It yields after each iteration."""
        rows = PolicyTables.of(self.policy)
        rng = self._rng
        is_team = rows.equal_sizes and self.model.agents >= TUNING.shared_team
        if not self.settings.init:
            yield from self._restart(rows.shared() if is_team else rows, once=True)
            self._offer(self._best_simple_policy(rows).policy())
        for share in cycle([is_team, rows.equal_sizes]):
            yield from self._restart(PolicyTables.of(self.policy), noise=TUNING.small_noise)
            yield from self._restart(self._best_simple_policy(rows), noise=TUNING.small_noise)
            fresh = rows.mixed(1.0, rng)
            yield from self._restart(fresh.shared() if share else fresh)
            yield from self._restart(PolicyTables.of(self.policy), noise=TUNING.large_noise)

    def _restart(self, rows: PolicyTables, noise: float = 0, once: bool = False) -> Iterator[None]:
        """Agents that share a controller do so for the first round. `noise` is in multiples of the exploration."""
        number = self.details.get("attempts", 0) + 1
        self.details["attempts"] = number
        iteration = Iteration(self._simulator, self.gamma, self.settings.horizon, self._rng, number)
        tied = rows.is_shared and self.model.agents > 1
        reached = -np.inf
        rows = rows.mixed(min(1, noise * iteration.exploration), self._rng)
        if tied:
            rows = rows.shared()
        while True:
            for done, rate in enumerate(np.linspace(*TUNING.step_sizes, TUNING.round_iterations), 1):
                rows = iteration.improved(rows, rate, tied, self._budget)
                if self._best == -np.inf:
                    self.policy = iteration.pruned(rows)
                if done < TUNING.round_iterations:
                    yield
            J, error = max(self._offer(iteration.pruned(rows)), self._offer(rows.likeliest().policy()))
            yield
            gain = J - reached
            reached = J
            if once or not gain > max(error, self._best - J) / TUNING.patience:
                return
            if tied:
                rows = rows.mixed(TUNING.untying_noise * iteration.exploration, self._rng)
                tied = False

    def _best_simple_policy(self, like: PolicyTables) -> PolicyTables:
        """The best of some random deterministic policies.

        Small steps seldom reach a policy whose parts are useless on their own, or leave one that never earns a reward.
        """
        best = like
        highest = -np.inf
        for draw in range(TUNING.simple_policies):
            rows = like.random_deterministic(self._rng)
            if like.equal_sizes and (draw % 2 or self.model.agents >= TUNING.shared_team):
                rows = rows.shared()
            J = self._estimate(rows.policy(), max(8, self._episodes // 16))[0]
            if highest < J:
                best = rows
                highest = J
        return best

    def _offer(self, policy: Policy) -> tuple[float, float]:
        """Keep the policy if it is the best so far. Return its J, and the error of an estimate."""
        J, error = self._estimate(policy, self._episodes)
        if self.model.is_exact and not self.stopping:
            J = self.true_value(policy)
        if self._best < J:
            self.policy = policy
            self._best = J
        return J, error

    def _estimate(self, policy: Policy, episodes: int) -> tuple[float, float]:
        """All policies are compared on common random numbers, which the reported J does not use."""
        objective = Objective(self.model, self.gamma, self.settings.horizon)
        seed = self.settings.seed
        return estimate_value(objective, policy, seed, self._budget, rough=True, choosing=True, episodes=episodes)
