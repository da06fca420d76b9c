"""Fire fighting on a line (Oliehoek, Spaan, Whiteson and Vlassis, 2008), for any number of agents.

Agent i stands between the houses i and i + 1, goes to one of them, and sees flames there or not. The fires follow the
rules of `firefighting`. A state is each house's level, the first house slowest.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from decbench.domains.arrays import decimals, stacked
from decbench.domains.firefighting import (
    FALLS_BESIDE_FIRE,
    FLAMES_AT_LEVEL,
    GROWS_BESIDE_FIRE,
    GROWS_BY_ITSELF,
    OBSERVATIONS,
)
from decbench.factored.statement import AGENTS, Factored, problem_of
from decbench.model.decpomdp import DecPOMDP
from decbench.model.simulator import Simulator

ACTIONS = ("left", "right")
LEVELS = 3
MAX_AGENTS_WITH_TENSORS = 5


def burn(level: int, burning_neighbours: int, from_left: int, from_right: int) -> int | list[tuple[int, float]]:
    """Unattended, a fire may grow. One agent may lower it, and two are sure to put it out."""
    if from_left and from_right:
        return 0
    if from_left or from_right:
        falls = FALLS_BESIDE_FIRE if burning_neighbours else 1
        return [(max(level - 1, 0), falls), (level, 1 - falls)]
    if not level and not burning_neighbours:
        return level
    grows = GROWS_BESIDE_FIRE if burning_neighbours else GROWS_BY_ITSELF
    return [(min(level + 1, LEVELS - 1), grows), (level, 1 - grows)]


def look(action: str, left_level: int, right_level: int) -> dict[str, float]:
    flames = FLAMES_AT_LEVEL[left_level if action == "left" else right_level]
    return dict(zip(OBSERVATIONS, (flames, 1 - flames), strict=True))


def street(agents: int) -> Factored:
    AGENTS.check(agents, "The number of agents is")
    model = Factored(discount=0.9, name=f"firegraph:agents={agents}")
    houses = [model.variable(f"house {i}", range(LEVELS)) for i in range(agents + 1)]
    crews = [model.agent(str(i), ACTIONS, OBSERVATIONS) for i in range(agents)]
    for i, house in enumerate(houses):
        left = slice(max(i - 1, 0), i)
        burning = model.count(houses[left] + houses[i + 1 : i + 2], lambda level: level > 0)
        from_left = model.count(crews[left], lambda action: action == "right")
        from_right = model.count(crews[i : i + 1], lambda action: action == "left")
        model.transition(house, [house, burning, from_left, from_right], burn)
        model.reward([house.next], lambda level: -level)
    for i, crew in enumerate(crews):
        model.observation(crew, [crew, houses[i].next, houses[i + 1].next], look)
    return model


def build(agents: int) -> DecPOMDP | Factored:
    if agents > MAX_AGENTS_WITH_TENSORS:
        return street(agents)
    model = problem_of(street(agents)).tensors()
    names = tuple("fire" + "-".join(map(str, levels)) for levels in product(range(LEVELS), repeat=agents + 1))
    uniform = np.full(model.states, 1 / model.states)
    return replace(
        model, T=stacked([model.T]), O=stacked([model.O]), R=decimals(model.R), start=uniform, state_names=names
    )


class FireGraph(Simulator):
    """The same problem as a `Simulator`, at any size."""

    discount = 0.9

    def __init__(self, agents: int) -> None:
        self._problem = problem_of(street(agents))
        self.name = self._problem.name
        self.actions = self._problem.actions
        self.observations = self._problem.observations
        self.action_names = self._problem.action_names
        self.observation_names = self._problem.observation_names

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        return self._problem.reset(rng, episodes)

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._problem.step(rng, states, actions)[:3]

    def features(self, states: np.ndarray) -> np.ndarray:
        return self._problem.features(states)
