"""One iteration: sample F, update the fit of V, and shift the policy's probabilities by their advantages."""

import math

import numpy as np

from decbench.algorithms.fitted.advantages import Credit, moves
from decbench.algorithms.fitted.basis import Basis
from decbench.algorithms.fitted.linear_value import Design, LinearValue
from decbench.algorithms.fitted.samples import Samples, draw_samples, episode_count
from decbench.algorithms.fitted.tables import PolicyTables
from decbench.algorithms.fitted.tuning import TUNING
from decbench.model.sampler import Sampler
from decbench.policy.policy import Policy
from decbench.util import limits
from decbench.util.budget import Budget


def check_size(policy: Policy) -> None:
    """Raise a LimitError if the dense tables of a policy of this size would be too large."""
    nodes = max(policy.nodes)
    entries = len(policy.agents) * nodes * (max(policy.actions) + nodes * max(policy.observations))
    limits.DENSE.check(20 * 8 * entries, f"With {nodes:,} nodes, fitted needs", "Or use fewer nodes.")


class Iteration:
    """Performs the iterations of one restart, and keeps V from each to the next."""

    _V: LinearValue

    def __init__(
        self, simulator: Sampler, gamma: float, horizon: int | None, rng: np.random.Generator, restart: int = 1
    ) -> None:
        self._simulator = simulator
        self._gamma = gamma
        self._horizon = horizon
        self._rng = rng
        effective_horizon = min(1 / (1 - gamma) if gamma < 1 else math.inf, horizon or math.inf)
        # One agent's random action can break the coordination of a whole team.
        team_factor = min(1, math.sqrt(TUNING.small_team / simulator.agents))
        self.exploration = TUNING.exploration / max(effective_horizon, TUNING.shortest_horizon) * team_factor
        self.episodes = episode_count(simulator, gamma, horizon, TUNING.samples * restart**0.5)
        self._trace = max(0.0, 1 - TUNING.trace_cuts / effective_horizon)
        self._done = 0

    def improved(self, rows: PolicyTables, rate: float, tied: bool, budget: Budget) -> PolicyTables:
        """The next policy, with step size `rate`. If `tied`, all agents have the same controller and keep it so."""
        rows = rows.exploring(self.exploration)
        policy = rows.policy()
        samples = draw_samples(self._simulator, policy, self._gamma, self._horizon, self.episodes, self._rng, budget)
        samples = self._centred(samples)
        design, errors = self._fit(samples, policy)
        nearby = self._credit.nearby(self._V, design, samples, self._gamma, self._trace) if self._credit else None
        return rows.moved(*moves(rows, self._V, design, samples, errors, nearby, rate, tied, budget))

    def pruned(self, rows: PolicyTables) -> Policy:
        """The policy, without the choices that it makes only to explore."""
        return rows.without(TUNING.pruning * self.exploration).policy()

    def values(self, samples: Samples) -> np.ndarray:
        """V of each sample."""
        return self._V.values(self._V.design(samples)) + self._mean_reward * self._steps_left(samples.times)

    def _centred(self, samples: Samples) -> Samples:
        """Subtract the first iteration's mean reward from every step, so that a constant never enters the fit."""
        if not self._done:
            self._mean_reward = np.average(samples.rewards, weights=samples.weights)
        steps = np.where(samples.following < 0, self._steps_left(samples.times), 1)
        return samples._replace(rewards=samples.rewards - self._mean_reward * steps)

    def _steps_left(self, times: np.ndarray) -> np.ndarray:
        left = (self._horizon or np.inf) - times
        return left if self._gamma == 1 else (1 - self._gamma**left) / (1 - self._gamma)

    def _fit(self, samples: Samples, policy: Policy) -> tuple[Design, np.ndarray]:
        """The E step. It returns the design, and each sample's error, which is its return minus its V."""
        if self._done:
            design = self._V.design(samples)
            values = self._V.values(design)
        else:
            values = np.zeros(len(samples.times))
        if self._done in TUNING.new_basis_at:
            basis = Basis(samples, timed=self._horizon is not None)
            self._V = LinearValue(basis, policy.nodes)
            self._credit = Credit(basis, policy.actions) if Credit.applies(basis, len(policy.agents)) else None
            design = self._V.design(samples)
        self._done += 1
        return design, self._V.fit(design, samples, values, self._gamma, self._trace)
