"""Recycling robots (Amato, Bernstein and Zilberstein, 2007).

Each robot sees only its own battery. A small can takes one robot, and the big can takes both. A robot that searches on
a low battery may run flat: it is carried back and charged, and the team collects nothing in that step.

The public file lists the action names in the reverse of the order in which its numbers use them. The names here say
what each index does.
"""

import math
from collections.abc import Iterator
from itertools import product

from decbench.domains.events import Actions, either, independent
from decbench.model.rules import Rules

Batteries = tuple[str, ...]

ACTIONS = ("recharge", "search-small", "search-big")
LEVELS = ("high", "low")
RUNS_LOW = {"recharge": 0.0, "search-small": 0.3, "search-big": 0.5}
RUNS_FLAT = {"recharge": 0.0, "search-small": 0.2, "search-big": 0.3}
SMALL_CAN = 2
BIG_CAN = 5
RESCUE = -10


def next_battery(level: str, action: str) -> dict[str, float]:
    if level == "low" and action != "recharge":
        return either(RUNS_FLAT[action], "high", "low")
    return either(RUNS_LOW[action], "low", "high")


class Recycling(Rules):
    agents = 2
    discount = 0.99

    def start(self) -> Batteries:
        return "high", "high"

    def actions(self, agent: int, batteries: Batteries) -> Actions:
        return ACTIONS

    def transition(self, batteries: Batteries, actions: Actions) -> dict[Batteries, float]:
        return independent(*map(next_battery, batteries, actions))

    def observe(self, agent: int, actions: Actions, batteries: Batteries) -> str:
        return batteries[agent]

    def reward(self, batteries: Batteries, actions: Actions, next_batteries: Batteries) -> float:
        cans = SMALL_CAN * actions.count("search-small")
        if actions.count("search-big") == 2:
            cans += BIG_CAN
        risks = [RUNS_FLAT[action] for level, action in zip(batteries, actions, strict=True) if level == "low"]
        return cans * math.prod(1 - risk for risk in risks) + RESCUE * sum(risks)

    def state_name(self, batteries: Batteries) -> str:
        return "_".join(batteries)

    def all_states(self) -> Iterator[Batteries]:
        return product(LEVELS, repeat=2)


build = Recycling
