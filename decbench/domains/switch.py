"""The switch riddle (Foerster, Assael, de Freitas and Whiteson, 2016).

On each of 4n - 6 days, one of n agents is drawn to enter a room with a light bulb, which is off at first. Only that
agent sees the bulb. It may flip the switch, or announce that all have been in the room. An announcement ends the game,
with the reward 1 if it is true and -1 if it is not.
"""

from typing import NamedTuple

from decbench.model.rules import Rules
from decbench.util.errors import InputError

ACTIONS = ("nothing", "flip", "announce")


class State(NamedTuple):
    visitor: int
    visited: frozenset[int]  # including today's visitor
    light: bool


class Switch(Rules):
    agents: int
    discount = 1

    def __init__(self, agents: int = 3) -> None:
        if agents < 2:
            raise InputError("switch needs at least 2 agents, since it lasts 4 * agents - 6 days.")
        self.agents = agents
        self.horizon = 4 * agents - 6

    def start(self) -> dict[State, float]:
        return self._next_day(frozenset(), light=False)

    def first_observation(self, agent: int, state: State) -> str:
        if agent != state.visitor:
            return "outside"
        return "light-on" if state.light else "light-off"

    def actions(self, agent: int, state: State) -> tuple[str, ...]:
        return ACTIONS if agent == state.visitor else ACTIONS[:1]

    def transition(self, state: State, actions: tuple[str, ...]) -> dict[State, float] | None:
        return None if "announce" in actions else self._next_day(state.visited, state.light != ("flip" in actions))

    def observe(self, agent: int, actions: tuple[str, ...], state: State) -> str:
        return self.first_observation(agent, state)

    def terminal(self, state: State | None) -> bool:
        return state is None

    def reward(self, state: State, actions: tuple[str, ...], next_state: State | None) -> float:
        if "announce" not in actions:
            return 0
        return 1 if len(state.visited) == self.agents else -1

    def state_name(self, state: State) -> str:
        visited = "-".join(map(str, sorted(state.visited)))
        return f"in-{state.visitor}_visited-{visited}_light-{'on' if state.light else 'off'}"

    def all_actions(self, agent: int) -> tuple[str, ...]:
        return ACTIONS

    def _next_day(self, visited: frozenset[int], light: bool) -> dict[State, float]:
        return {State(visitor, visited | {visitor}, light): 1 / self.agents for visitor in range(self.agents)}


build = Switch
