"""Inspection and repair of a structure that stands while k of its n components do (Leroy, Morato and others, 2023).

The tables of crack growth and detection are IMP-MARL's. Download `Dr3031_H08.npz` from the folder
imp_marl/environments/pomdp_models of github.com/moratodpg/imp_marl, and give its path:

decbench solve examples/imp_marl.py:structure:file=Dr3031_H08.npz,n=100,k=95
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import decbench

ACTIONS = ("wait", "inspect", "repair")
YEARS = 30
DISCOUNT = 0.95
COLLAPSE_COST = 10_000
CAMPAIGN_COST = 5


class Tables(NamedTuple):
    """What happens to one component. The last size of a crack means that the component has failed."""

    growth: np.ndarray  # [age, crack, next crack]
    new: np.ndarray  # [crack] of a new component
    detection: np.ndarray  # [crack]: the probability that an inspection finds it


def read_tables(file: str | Path) -> Tables:
    with np.load(Path(file).expanduser()) as stored:
        return Tables(growth=stored["P"][0], new=stored["P"][2, 0, 0], detection=stored["O"][1, :, 1])


def action_costs(campaign: bool) -> dict[str, float]:
    """With campaigns, an inspection is cheap, but any work in a year has a further cost."""
    return {"wait": 0, "inspect": 0.2 if campaign else 1, "repair": 20}


def structure(file: str, n: int = 3, k: int = 2, campaign: bool = False) -> decbench.Factored:
    tables = read_tables(file)
    oldest = len(tables.growth) - 1
    failed = len(tables.new) - 1
    new = dict(enumerate(tables.new))
    costs = action_costs(campaign)

    def grow(crack: int, age: int, action: str) -> dict[int, float]:
        return new if action == "repair" else dict(enumerate(tables.growth[age, crack]))

    def get_older(age: int, action: str) -> int:
        return 0 if action == "repair" else min(age + 1, oldest)

    def look(action: str, crack: int) -> dict[str, float]:
        found = tables.detection[crack] if action == "inspect" else 0
        return {"nothing": 1 - found, "crack": found}

    def collapse(failed_before: int, failed_after: int) -> float:
        return -COLLAPSE_COST if failed_before <= n - k < failed_after else 0

    model = decbench.Factored(discount=DISCOUNT, horizon=YEARS, name=f"{k}-out-of-{n}{' campaign' if campaign else ''}")
    agents = []
    cracks = []
    for i in range(n):
        agent = model.agent(f"agent {i}", ACTIONS, ("nothing", "crack"))
        crack = model.variable(f"crack {i}", range(failed + 1), start=new)
        age = model.variable(f"age {i}", range(oldest + 1), start=0)
        model.transition(crack, [crack, age, agent], grow)
        model.transition(age, [age, agent], get_older)
        model.observation(agent, [agent, crack.next], look)
        model.reward([agent], lambda action: -costs[action], name="work")
        agents.append(agent)
        cracks.append(crack)

    before = model.count(cracks, lambda size: size == failed)
    after = model.count([crack.next for crack in cracks], lambda size: size == failed)
    model.reward([before, after], collapse, name="collapse")
    if campaign:
        busy = model.count(agents, lambda action: action != "wait")
        model.reward([busy], lambda count: -CAMPAIGN_COST if count else 0, name="campaigns")
    return model
