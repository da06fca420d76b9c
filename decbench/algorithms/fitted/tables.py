"""All agents' controllers as two dense arrays, whose rows are probability distributions."""

from dataclasses import dataclass

import numpy as np

from decbench.policy.controller import Controller
from decbench.policy.policy import Policy


@dataclass(frozen=True)
class PolicyTables:
    """π[agent, z, a], and λ[agent, z * Y + y, z'] with ν as its last row. Smaller agents are padded with zeros."""

    action: np.ndarray
    transition: np.ndarray
    sizes: tuple[tuple[int, int, int], ...]  # each agent's nodes, actions and observations

    @classmethod
    def of(cls, policy: Policy) -> "PolicyTables":
        """The tables of a policy."""
        sizes = tuple(zip(policy.nodes, policy.actions, policy.observations, strict=True))
        agents = len(sizes)
        Z, A, Y = np.max(sizes, axis=0)
        rows = cls(np.zeros((agents, Z, A)), np.zeros((agents, Z * Y + 1, Z)), sizes)
        for i, agent in enumerate(policy.agents):
            for part, own in zip(rows._parts(i), (agent.initial, agent.action, agent.transition), strict=True):
                part[...] = own
        return rows

    def policy(self) -> Policy:
        """The policy of these tables."""
        return Policy([Controller(*self._parts(i)) for i in range(len(self.sizes))])

    def _parts(self, agent: int) -> tuple[np.ndarray, ...]:
        z, a, y = self.sizes[agent]
        Z = self.action.shape[1]
        transition = self.transition[agent]
        return transition[-1, :z], self.action[agent, :z, :a], transition[:-1].reshape(Z, -1, Z)[:z, :y, :z]

    def _with(self, action: np.ndarray, transition: np.ndarray) -> "PolicyTables":
        return PolicyTables(_normalised(action), _normalised(transition), self.sizes)

    def _uniform(self) -> tuple[np.ndarray, np.ndarray]:
        z, a, _ = np.array(self.sizes).T[..., None, None]
        return (np.arange(self.action.shape[2]) < a) / a, (np.arange(self.action.shape[1]) < z) / z

    def exploring(self, rate: float) -> "PolicyTables":
        """With every entry raised to its share of `rate`, since a choice that is never made is never evaluated."""
        actions, nodes = self._uniform()
        return self._with(np.maximum(self.action, rate * actions), np.maximum(self.transition, rate * nodes))

    def without(self, rate: float) -> "PolicyTables":
        """Without the entries that are below their share of `rate`."""
        parts = zip((self.action, self.transition), self._uniform(), strict=True)
        return self._with(*(np.where(part >= rate * uniform, part, 0) for part, uniform in parts))

    def mixed(self, share: float, rng: np.random.Generator) -> "PolicyTables":
        """A mixture in which random rows have the weight `share`."""
        parts = list(zip((self.action, self.transition), self._uniform(), strict=True))
        noise = self._with(*(rng.exponential(size=part.shape) ** 3 * uniform for part, uniform in parts))
        return self._with(
            (1 - share) * self.action + share * noise.action, (1 - share) * self.transition + share * noise.transition
        )

    def random_deterministic(self, rng: np.random.Generator) -> "PolicyTables":
        """Deterministic rows of these sizes. The node follows a clock or the last observation, or is random."""
        rows = self.mixed(1.0, rng).likeliest()
        Z = self.action.shape[1]
        row = np.arange(self.transition.shape[1] - 1)
        nodes = np.array(self.sizes)[:, :1]
        node, observation = divmod(row, len(row) // Z)
        kind = rng.integers(3)
        if kind < 2:
            period = rng.integers(min(2, Z), Z + 1)
            successor = ((node + 1) % period if kind else observation) % nodes
            rows.transition[:, :-1] = successor[..., None] == np.arange(Z)
        return rows

    def likeliest(self) -> "PolicyTables":
        """With the most probable choice in every row."""
        parts = (self.action, self.transition)
        return self._with(*(np.arange(part.shape[-1]) == part.argmax(axis=-1, keepdims=True) for part in parts))

    def moved(self, action: np.ndarray, transition: np.ndarray) -> "PolicyTables":
        """With these added to the log probabilities."""
        return self._with(self.action * np.exp(action), self.transition * np.exp(transition))

    @property
    def equal_sizes(self) -> bool:
        """Whether all agents have the same numbers of nodes, actions and observations."""
        return len(set(self.sizes)) == 1

    @property
    def is_shared(self) -> bool:
        """Whether all agents have the same controller."""
        return self.equal_sizes and all((part == part[0]).all() for part in (self.action, self.transition))

    def shared(self) -> "PolicyTables":
        """With the first agent's controller for all."""
        first = [0] * len(self.sizes)
        return PolicyTables(self.action[first], self.transition[first], self.sizes)

    def transition_rows(self, nodes: np.ndarray, observations: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """The row of `transition` from which each sample of an agent drew its node."""
        start = self.transition.shape[1] - 1
        return np.append(nodes * (start // self.action.shape[1]) + observations, np.int32(start))[previous]


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(rows.sum(axis=-1, keepdims=True), 1e-300)
