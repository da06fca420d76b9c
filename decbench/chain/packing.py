"""A policy as the one flat array, theta, that the kernels work on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decbench.model.decpomdp import DecPOMDP
from decbench.policy.policy import Controller, Policy

# The three parts of an agent's controller, in the order in which they lie in theta.
_NU, _PI, _LAMBDA = range(3)


class Packing:
    """Where each agent's ν, π and λ lie in theta. After them come zeros, up to a multiple of four.

    A *place* is an index into theta. An entry of the joint ν, π or λ is a product with one place per agent.

    Attributes
    ----------
    nodes : tuple of int
        The number for each agent.
    joint_nodes : int
        Their product.
    width : int
        The joint nodes, padded to a multiple of four. F and V have this many entries per state.
    block_rows : int
        A quarter of the width.
    size : int
        The length of theta.
    """

    def __init__(self, model: DecPOMDP, nodes: Sequence[int]) -> None:
        self.nodes = tuple(nodes)
        self.joint_nodes = math.prod(nodes)
        self.width = round_up(self.joint_nodes, 4)
        self.block_rows = self.width // 4
        self._actions = model.actions
        self._observations = model.observations
        self._shapes: list[tuple[int, ...]] = []
        for Z, A, Y in zip(nodes, model.actions, model.observations, strict=True):
            self._shapes += [(Z,), (Z, A), (Z, Y, Z)]
        self._first = [0]
        for shape in self._shapes:
            self._first.append(self._first[-1] + math.prod(shape))
        self._zero_place = self._first[-1]
        self.size = round_up(self._zero_place + 1, 4)

    def pack(self, policy: Policy) -> np.ndarray:
        """Return the policy's theta."""
        parts = [part.ravel() for agent in policy.agents for part in (agent.initial, agent.action, agent.transition)]
        return np.concatenate([*parts, np.zeros(self.size - self._zero_place)])

    def unpack(self, theta: np.ndarray) -> Policy:
        """Return theta's policy."""
        parts = [theta[self._first[i] : self._first[i + 1]].reshape(shape) for i, shape in enumerate(self._shapes)]
        return Policy([Controller(*parts[i : i + 3]) for i in range(0, len(parts), 3)])

    def row_first(self) -> np.ndarray:
        """Return where each distribution begins, and where the last one ends."""
        rows = [np.arange(self._first[i], self._first[i + 1], shape[-1]) for i, shape in enumerate(self._shapes)]
        return np.concatenate([*rows, [self._zero_place]])

    def places_of(self, agents: Sequence[int]) -> np.ndarray:
        """Return the place of each entry of the theta that these agents would have by themselves."""
        own = np.concatenate([np.arange(self._first[3 * agent], self._first[3 * agent + 3]) for agent in agents])
        return np.append(own, np.full(round_up(len(own) + 1, 4) - len(own), self._zero_place))

    def initial_places(self) -> np.ndarray:
        """Return the places [agent, z] of the joint ν."""
        return self._zero_in_padding(self._origins(_NU) + self._own_nodes())

    def action_places(self) -> np.ndarray:
        """Return the places [agent, a, z] of the joint π."""
        own_actions = digits(np.arange(math.prod(self._actions)), self._actions)
        rows = self._origins(_PI) + self._own_nodes() * _column(self._actions)
        return own_actions[:, :, None] + rows[:, None, :]

    def transition_origins(self, joint_observations: np.ndarray) -> np.ndarray:
        """Return the places [agent, y] of λ(0 | 0, y)."""
        return self._origins(_LAMBDA) + digits(joint_observations, self._observations) * _column(self.nodes)

    def transition_strides(self) -> np.ndarray:
        """Return each agent's distance from λ(· | z, y) to λ(· | z + 1, y)."""
        return np.multiply(self._observations, self.nodes)

    def transition_places(self, joint_observations: np.ndarray) -> np.ndarray:
        """Return the places [agent, y, z, z'] of the joint λ."""
        own_nodes = self._own_nodes()
        rows = own_nodes * self.transition_strides()[:, None]
        edges = rows[:, :, None] + own_nodes[:, None, :]
        origins = self.transition_origins(joint_observations)
        return self._zero_in_padding(origins[:, :, None, None] + edges[:, None])

    def _origins(self, part: int) -> np.ndarray:
        """[agent, 1]: where this part of each agent's controller begins."""
        return _column(self._first[part:-1:3])

    def _own_nodes(self) -> np.ndarray:
        """[agent, z]: the agent's node in each joint node. Padding acts like node 0."""
        joint = np.arange(self.width)
        return digits(np.where(joint < self.joint_nodes, joint, 0), self.nodes)

    def _zero_in_padding(self, places: np.ndarray) -> np.ndarray:
        """Give the padding nodes on the last axis the probability 0."""
        places[..., self.joint_nodes :] = self._zero_place
        return places


class PackedPolicies(Sequence[Policy]):
    """The rows of `thetas` as policies, unpacked only when one is asked for."""

    def __init__(self, packing: Packing, thetas: np.ndarray) -> None:
        self.packing = packing
        self.thetas = thetas

    def __len__(self) -> int:
        return len(self.thetas)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return PackedPolicies(self.packing, self.thetas[index])
        return self.packing.unpack(self.thetas[index])


def digits(joint: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Return the agents' own indices [agent, i] in the joint indices joint[i]."""
    strides = [math.prod(sizes[agent + 1 :]) for agent in range(len(sizes))]
    return joint // _column(strides) % _column(sizes)


def round_up(count: Any, step: int) -> Any:
    """Return the least multiple of `step` that is not below an integer, or below each of an array."""
    return (count + step - 1) // step * step


def _column(numbers: Sequence[int]) -> np.ndarray:
    return np.array(numbers)[:, None]
