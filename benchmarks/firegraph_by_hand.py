"""The yardstick of the factored simulator: `firegraph` as a kernel that was written and compiled for it alone.

It is the simulator of release 0.3.0.
"""

from functools import cached_property
from itertools import product

import numpy as np

from decbench import Simulator
from decbench.compiled.jit import entry
from decbench.domains.firefighting import FLAMES_AT_LEVEL, changes
from decbench.domains.firegraph import LEVELS


class FireGraphByHand(Simulator):
    discount = 0.9

    def __init__(self, agents: int) -> None:
        self.actions = (2,) * agents
        self.observations = (2,) * agents

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        return rng.integers(LEVELS, size=(episodes, self.agents + 1), dtype=np.int8)

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        states = np.ascontiguousarray(states, dtype=np.int8)
        actions = np.ascontiguousarray(actions, dtype=np.int64)
        following = np.empty_like(states)
        observations = np.empty(actions.shape, dtype=np.int8)
        uniforms = rng.random((len(states), 2 * self.agents + 1), dtype=np.float32)
        _burn(states, actions, uniforms, *self._rules, following, observations)
        return following, observations, -following.sum(axis=1, dtype=float)

    @cached_property
    def _rules(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The level that a house may change to, and the probability, by [crew, whether a neighbour burns, level]."""
        pairs = np.array(list(product(range(2), range(LEVELS))))
        levels, probabilities = zip(*(changes(pairs, np.array([0, crew]), LEVELS) for crew in range(3)), strict=True)
        level, probability = (np.array(table)[..., 1].reshape(3, 2, LEVELS).copy() for table in (levels, probabilities))
        return level, probability, np.array(FLAMES_AT_LEVEL)


@entry
def _burn(
    fires: np.ndarray,
    actions: np.ndarray,
    uniforms: np.ndarray,
    levels: np.ndarray,
    probabilities: np.ndarray,
    flames: np.ndarray,
    following: np.ndarray,
    observations: np.ndarray,
) -> None:
    episodes, agents = actions.shape
    for e in range(episodes):
        for house in range(agents + 1):
            crew = 0
            beside = 0
            if house > 0:
                crew = actions[e, house - 1]
                beside = fires[e, house - 1]
            if house < agents:
                crew += 1 - actions[e, house]
                beside += fires[e, house + 1]
            level = fires[e, house]
            case = (crew, min(beside, 1), level)
            following[e, house] = level + (uniforms[e, house] < probabilities[case]) * (levels[case] - level)
        for i in range(agents):
            observations[e, i] = uniforms[e, agents + 1 + i] >= flames[following[e, i + actions[e, i]]]
