"""The switches of the local search. A row's target is its J in docs/records.md, less 0.1%."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

from benchmarks.ablation import Row, Switch, tuned
from decbench.algorithms.solve.local_search import proposals, search, sequence_form

TIGER = Row("tiger", 4, 0.9, J=13.4351)
BROADCAST = Row("broadcast", 8, 0.9)
GRIDSMALL = Row("gridsmall", 4, 0.9, J=6.9927)
MARS = Row("mars", 12, 0.9, J=26.9234)
WIRELESS = Row("wireless", 10, 0.99, J=-150.911)
MAINTENANCE = Row("maintenance:k=2", 30, J=-145.037)
MARS_20 = Row("mars", 10, 1, 20, J=52.3882)
WIRELESS_20 = Row("wireless", 10, 1, 20, J=-32.5289)
WIRELESS_100 = Row("wireless", 60, 1, 100, J=-156.862)
MARS_OPTIMUM = Row("mars", 30, 0.9, J=26.95035)  # Its proof needs this value.
GRID_10 = Row("grid3x3", 4, 1, 10, J=4.67996)
BOX_PUSHING_20 = Row("boxpushing", 10, 1, 20, J=474.494)
TIGER_20 = Row("tiger", 8, 1, 20, J=32.9475)
SWITCH = Row("switch:agents=4", 12, J=0.77561)
BIDDING = Row("bidding:cards=16", 4, J=10.7393)
BRIDGE = Row("openspiel:tiny_bridge_2p", 8, J=20.9968)
FEW_NODES = Row("gridsmall", 2, 0.9, max_nodes=3)
MARS_FEW_NODES = Row("mars", 4, 0.9, max_nodes=6)


def _without_mutation(name: str) -> Callable[[], AbstractContextManager]:
    offers = search.Population.mutation_offers

    def other_offers(population: search.Population, *arguments: Any) -> list[search.Offer]:
        population.proposer.mutations.pop(name, None)
        population.proposer.first_mutations.pop(name, None)
        return offers(population, *arguments)

    return lambda: mock.patch.object(search.Population, "mutation_offers", other_offers)


SWITCHES = [
    Switch("add_nodes", _without_mutation("add_nodes"), [WIRELESS]),
    Switch("change_prefix", _without_mutation("change_prefix"), [MARS_OPTIMUM, WIRELESS, BROADCAST]),
    Switch("change_period", _without_mutation("change_period"), [GRIDSMALL, MARS]),
    Switch("stretch", _without_mutation("stretch"), [BROADCAST]),
    Switch("replan", _without_mutation("replan"), [MARS_20, WIRELESS_20, BOX_PUSHING_20, TIGER_20]),
    Switch("adapt", _without_mutation("adapt"), [WIRELESS_100]),
    Switch("climb", _without_mutation("climb"), [FEW_NODES, MARS_FEW_NODES]),
    Switch("warm-up", tuned(search, WARM_UP_RESTARTS=1), [MARS, MAINTENANCE]),
    Switch("population", tuned(search, POPULATION_SIZE=2), [GRIDSMALL, WIRELESS, BROADCAST, MAINTENANCE]),
    Switch(
        "a layer per step",
        lambda: mock.patch.object(search.LocalSearch, "_finite", None),
        [MARS_20, WIRELESS_20, BOX_PUSHING_20, TIGER_20, GRID_10],
    ),
    Switch("symmetry", lambda: mock.patch.object(search, "symmetry_cost", lambda _: math.inf), [TIGER, SWITCH]),
    Switch("prefix", tuned(proposals, PREFIX_CHANCE=0), [MARS_OPTIMUM, WIRELESS, BROADCAST]),
    Switch("sequence form", tuned(sequence_form, MAX_TREE_NODES=0), [BIDDING]),
    Switch("reheating", tuned(sequence_form, REHEATING_CHANCE=0), [BIDDING, BRIDGE]),
    Switch("stochastic search", lambda: mock.patch("decbench.algorithms.solve.local_search.FEW_NODES", 0), [FEW_NODES]),
]
