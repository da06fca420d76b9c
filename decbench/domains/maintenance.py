"""Maintenance of a k-out-of-4 system (Bhustali et al., arXiv:2603.11884, 2026).

Each of four agents looks after one component, which is good, worn or failed. It does nothing, replaces the component,
or inspects it. A step costs its actions, a fee if any agent acts, and a penalty if fewer than k components work.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

from decbench.domains.events import Actions, either, independent
from decbench.model.rules import Rules
from decbench.util.errors import InputError

Conditions = tuple[str, ...]


class Component(NamedTuple):
    stays_good: float
    stays_worn: float
    replacing_works: float
    accuracy: float
    finds_failure: float
    replacing_cost: float
    inspecting_cost: float


COMPONENTS = (
    Component(0.82, 0.87, 0.95, 0.8, 0.95, 50, 5),
    Component(0.72, 0.78, 0.9, 0.85, 0.9, 30, 3),
    Component(0.79, 0.85, 0.98, 0.9, 0.98, 80, 8),
    Component(0.72, 0.78, 1, 0.9, 1, 90, 4),
)
CONDITIONS = ("good", "worn", "failed")
STARTS_GOOD = 0.6
MOBILISATION_COST = 4
FAILURE_COST = 750


@cache
def next_condition(part: Component, condition: str, action: str) -> dict[str, float]:
    """A replacement that works makes the component good. Then it wears as usual."""
    wear = {"good": either(part.stays_good, "good", "worn"), "worn": either(part.stays_worn, "worn", "failed")}
    following: dict[str, float] = {}
    renewed = part.replacing_works if action == "replace" else 0
    for before, p in either(renewed, "good", condition).items():
        for after, q in wear.get(before, {"failed": 1}).items():
            if p * q:
                following[after] = following.get(after, 0) + p * q
    return following


class Maintenance(Rules):
    agents = len(COMPONENTS)
    discount = 0.8

    def __init__(self, k: int = 2) -> None:
        if k > len(COMPONENTS):
            raise InputError(f"maintenance has {len(COMPONENTS)} components, so k cannot be {k}.")
        self.k = k

    def start(self) -> dict[Conditions, float]:
        return independent(*[either(STARTS_GOOD, "good", "worn")] * len(COMPONENTS))

    def actions(self, agent: int, state: Conditions) -> Actions:
        return "nothing", "replace", "inspect"

    def transition(self, state: Conditions, actions: Actions) -> dict[Conditions, float]:
        return independent(*map(next_condition, COMPONENTS, state, actions))

    def observe(self, agent: int, actions: Actions, state: Conditions) -> dict[str, float] | str:
        if actions[agent] != "inspect":
            return "nothing"
        p = COMPONENTS[agent].accuracy
        f = COMPONENTS[agent].finds_failure
        rows = {"good": (p, 1 - p, 0), "worn": ((1 - p) / 2, p, (1 - p) / 2), "failed": (0, 1 - f, f)}
        return dict(zip(CONDITIONS, rows[state[agent]], strict=True))

    def reward(self, state: Conditions, actions: Actions, next_state: Conditions) -> float:
        working = len(state) - state.count("failed")
        penalty = FAILURE_COST if working < self.k else 0
        return -_action_cost(actions) - penalty

    def state_name(self, state: Conditions) -> str:
        return "_".join(state)

    def all_states(self) -> list[Conditions]:
        return list(product(CONDITIONS, repeat=len(COMPONENTS)))

    def all_observations(self, agent: int) -> Conditions:
        return "nothing", *CONDITIONS


@cache
def _action_cost(actions: Actions) -> float:
    prices = ({"replace": part.replacing_cost, "inspect": part.inspecting_cost} for part in COMPONENTS)
    cost = sum(price.get(action, 0) for price, action in zip(prices, actions, strict=True))
    return cost + MOBILISATION_COST if cost else 0


build = Maintenance
