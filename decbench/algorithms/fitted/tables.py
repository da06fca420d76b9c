"""All agents' controllers as two dense arrays, whose rows are probability distributions."""

from dataclasses import dataclass

import numpy as np

from decbench.policy.controller import Controller
from decbench.policy.policy import Policy

# The ways in which a simple deterministic controller chooses its next node.
_BY_OBSERVATION, _BY_CLOCK, _AT_RANDOM = range(3)


@dataclass(frozen=True)
class PolicyTables:
    """π[agent, z, a], and λ[agent, z * Y + y, z'] with ν as its last row. Smaller agents are padded with zeros."""

    action: np.ndarray
    transition: np.ndarray
    sizes: tuple[tuple[int, int, int], ...]  # each agent's nodes, actions and observations

    @classmethod
    def of(cls, policy: Policy) -> "PolicyTables":
        """Return the tables of a policy."""
        sizes = tuple(zip(policy.nodes, policy.actions, policy.observations, strict=True))
        Z, A, Y = np.max(sizes, axis=0)
        tables = cls(np.zeros((len(sizes), Z, A)), np.zeros((len(sizes), Z * Y + 1, Z)), sizes)
        for agent, controller in enumerate(policy.agents):
            initial, action, transition = tables._views(agent)
            initial[...] = controller.initial
            action[...] = controller.action
            transition[...] = controller.transition
        return tables

    @property
    def has_equal_sizes(self) -> bool:
        """Whether all agents have the same numbers of nodes, actions and observations."""
        return len(set(self.sizes)) == 1

    @property
    def is_shared(self) -> bool:
        """Whether all agents have the same controller."""
        return self.has_equal_sizes and all((table == table[0]).all() for table in (self.action, self.transition))

    def policy(self) -> Policy:
        """Return the policy of these tables."""
        return Policy([Controller(*self._views(agent)) for agent in range(len(self.sizes))])

    def exploring(self, rate: float) -> "PolicyTables":
        """Raise every entry to its share of `rate`, since a choice that is never made is never evaluated."""
        uniform_action, uniform_node = self._uniform_rows()
        action = np.maximum(self.action, rate * uniform_action)
        transition = np.maximum(self.transition, rate * uniform_node)
        return self._normalised(action, transition)

    def pruned(self, rate: float) -> "PolicyTables":
        """Drop the entries that are below their share of `rate`."""
        uniform_action, uniform_node = self._uniform_rows()
        action = np.where(self.action >= rate * uniform_action, self.action, 0.0)
        transition = np.where(self.transition >= rate * uniform_node, self.transition, 0.0)
        return self._normalised(action, transition)

    def mixed(self, share: float, rng: np.random.Generator) -> "PolicyTables":
        """Return a mixture in which random rows have the weight `share`."""
        uniform_action, uniform_node = self._uniform_rows()
        # The cube makes a random row favour a few choices.
        noise = self._normalised(
            rng.exponential(size=self.action.shape) ** 3 * uniform_action,
            rng.exponential(size=self.transition.shape) ** 3 * uniform_node,
        )
        action = (1 - share) * self.action + share * noise.action
        transition = (1 - share) * self.transition + share * noise.transition
        return self._normalised(action, transition)

    def random_deterministic(self, rng: np.random.Generator) -> "PolicyTables":
        """Return deterministic rows of these sizes. The node follows the last observation or a clock, or is random."""
        tables = self.mixed(1.0, rng).likeliest()
        kind = rng.integers(3)
        if kind == _AT_RANDOM:
            return tables
        Z = self.action.shape[1]
        rows = self.transition.shape[1] - 1
        node, observation = divmod(np.arange(rows), rows // Z)
        period = rng.integers(min(2, Z), Z + 1)
        successor = (node + 1) % period if kind == _BY_CLOCK else observation
        node_counts = np.array(self.sizes)[:, :1]
        tables.transition[:, :-1] = np.eye(Z)[successor % node_counts]
        return tables

    def likeliest(self) -> "PolicyTables":
        """Keep only the most probable choice of every row."""

        def one_hot(table: np.ndarray) -> np.ndarray:
            return np.arange(table.shape[-1]) == table.argmax(axis=-1, keepdims=True)

        return self._normalised(one_hot(self.action), one_hot(self.transition))

    def changed(self, log_action: np.ndarray, log_transition: np.ndarray) -> "PolicyTables":
        """Add these amounts to the log probabilities."""
        return self._normalised(self.action * np.exp(log_action), self.transition * np.exp(log_transition))

    def shared(self) -> "PolicyTables":
        """Give the first agent's controller to all."""
        first = [0] * len(self.sizes)
        return PolicyTables(self.action[first], self.transition[first], self.sizes)

    def transition_rows(self, nodes: np.ndarray, observations: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Return the row of `transition` from which each sample of an agent drew its node."""
        start_row = self.transition.shape[1] - 1
        Y = start_row // self.action.shape[1]
        # The first sample of an episode has -1 as its previous one, and so gets the row that is appended.
        return np.append(nodes * Y + observations, np.int32(start_row))[previous]

    def _views(self, agent: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one agent's ν, π and λ, without the padding."""
        nodes, actions, observations = self.sizes[agent]
        Z = self.action.shape[1]
        initial = self.transition[agent, -1, :nodes]
        action = self.action[agent, :nodes, :actions]
        transition = self.transition[agent, :-1].reshape(Z, -1, Z)[:nodes, :observations, :nodes]
        return initial, action, transition

    def _normalised(self, action: np.ndarray, transition: np.ndarray) -> "PolicyTables":
        def rows(weights: np.ndarray) -> np.ndarray:
            return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

        return PolicyTables(rows(action), rows(transition), self.sizes)

    def _uniform_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each agent's uniform distributions over its own actions and over its own nodes."""
        _, Z, A = self.action.shape
        nodes, actions, _ = np.array(self.sizes).T[..., None, None]
        return np.where(np.arange(A) < actions, 1 / actions, 0.0), np.where(np.arange(Z) < nodes, 1 / nodes, 0.0)
