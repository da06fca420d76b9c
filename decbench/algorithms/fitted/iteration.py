"""One iteration: sample F, update the fit of V, and shift the policy's probabilities by their advantages."""

import math

import numpy as np

from decbench.algorithms.fitted.advantages import Credit, log_changes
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

    # The first iteration sets these.
    _V: LinearValue
    _credit: Credit | None
    _mean_reward: float

    def __init__(
        self, simulator: Sampler, gamma: float, horizon: int | None, rng: np.random.Generator, restart: int = 1
    ) -> None:
        self._simulator = simulator
        self._gamma = gamma
        self._horizon = horizon
        self._rng = rng
        discounted_horizon = 1 / (1 - gamma) if gamma < 1 else math.inf
        effective_horizon = min(discounted_horizon, horizon or math.inf)
        # One agent's random action can break the coordination of a whole team.
        team_factor = min(1, math.sqrt(TUNING.small_team / simulator.agents))
        self.exploration = TUNING.exploration / max(effective_horizon, TUNING.min_horizon) * team_factor
        self.episodes = episode_count(simulator, gamma, horizon, TUNING.samples * restart**0.5)
        self._trace_decay = max(0.0, 1 - TUNING.trace_cuts / effective_horizon)
        self._iterations = 0

    def improved(self, tables: PolicyTables, step_size: float, tied: bool, budget: Budget) -> PolicyTables:
        """Return the next policy. If `tied`, all agents have the same controller and keep it so."""
        tables = tables.exploring(self.exploration)
        policy = tables.policy()
        samples = draw_samples(self._simulator, policy, self._gamma, self._horizon, self.episodes, self._rng, budget)
        samples = self._centred(samples)
        design, errors = self._e_step(samples, policy)
        self._iterations += 1
        nearby_errors = None
        near = None
        if self._credit:
            near = self._credit.near
            nearby_errors = self._credit.nearby_errors(self._V, design, samples, self._gamma, self._trace_decay)
        changes = log_changes(tables, self._V, design, samples, errors, nearby_errors, near, step_size, tied, budget)
        return tables.changed(*changes)

    def pruned(self, tables: PolicyTables) -> Policy:
        """Return the policy, without the choices that it makes only to explore."""
        return tables.pruned(TUNING.pruning * self.exploration).policy()

    def values(self, samples: Samples) -> np.ndarray:
        """Return V of each sample."""
        return self._V.values(self._V.design(samples)) + self._mean_reward * self._steps_left(samples.times)

    def _centred(self, samples: Samples) -> Samples:
        """Subtract the first iteration's mean reward from every step, so that a constant never enters the fit."""
        if self._iterations == 0:
            self._mean_reward = np.average(samples.rewards, weights=samples.weights)
        # The last sample of an episode also stands for the steps that would have followed it.
        steps = np.where(samples.following < 0, self._steps_left(samples.times), 1)
        return samples._replace(rewards=samples.rewards - self._mean_reward * steps)

    def _steps_left(self, times: np.ndarray) -> np.ndarray:
        """Return the discounted number of steps from each time on."""
        left = (self._horizon or np.inf) - times
        return left if self._gamma == 1 else (1 - self._gamma**left) / (1 - self._gamma)

    def _e_step(self, samples: Samples, policy: Policy) -> tuple[Design, np.ndarray]:
        """Fit V. Return the design, and each sample's error, which is its return minus its V."""
        if self._iterations == 0:
            values = np.zeros(len(samples.times))
        else:
            design = self._V.design(samples)
            values = self._V.values(design)
        if self._iterations in TUNING.new_basis_at:
            basis = Basis(samples, timed=self._horizon is not None)
            self._V = LinearValue(basis, policy.nodes)
            self._credit = Credit(basis, self._simulator) if Credit.applies(basis, len(policy.agents)) else None
            design = self._V.design(samples)
        return design, self._V.fit(design, samples, values, self._gamma, self._trace_decay)
