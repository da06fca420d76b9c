"""Mars rovers (Amato and Zilberstein, 2009).

Two rovers work on four sites, and each sees its own site and whether that is finished:

    0 nw (drill)     2 ne (sample)
    1 sw (sample)    3 se (drill)

A drill site pays most if both drill it together. Any work finishes a site, also the wrong kind, and work that leaves
all four finished restarts the problem.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from decbench.domains.events import Actions, either, independent
from decbench.model.rules import Rules

SITES = ("nw", "sw", "ne", "se")
DRILL_SITES = ("nw", "se")
MOVES = {
    "up": {"sw": "nw", "se": "ne"},
    "down": {"nw": "sw", "ne": "se"},
    "left": {"ne": "nw", "se": "sw"},
    "right": {"nw": "ne", "sw": "se"},
}
ACTIONS = (*MOVES, "drill", "sample")
OBSERVATIONS = tuple(f"{site}-{condition}" for condition in ("open", "done") for site in SITES)
MOVE_SUCCEEDS = 0.9

MOVING = -0.1
WORKING_AGAIN = -1
WORKING_ALONE = {"drill": -10, "sample": 2}
TOGETHER_AT_DRILL_SITE = {"drill": 6, "sample": 1}
TOGETHER_AT_SAMPLE_SITE = {"drill": 0, "sample": 2}


class State(NamedTuple):
    sites: tuple[str, ...]
    finished: frozenset[str]


START = State(("nw", "nw"), frozenset())


def next_site(site: str, action: str) -> dict[str, float]:
    return either(MOVE_SUCCEEDS, MOVES.get(action, {}).get(site, site), site)


def own_reward(state: State, site: str, action: str) -> float:
    if action in MOVES:
        return MOVING
    return WORKING_AGAIN if site in state.finished else WORKING_ALONE[action]


class Mars(Rules):
    agents = 2
    discount = 0.9

    def start(self) -> State:
        return START

    def actions(self, agent: int, state: State) -> Actions:
        return ACTIONS

    def transition(self, state: State, actions: Actions) -> Iterator[tuple[State, float]]:
        worked = {site for site, action in zip(state.sites, actions, strict=True) if action not in MOVES}
        finished = state.finished | worked
        for sites, probability in independent(*map(next_site, state.sites, actions)).items():
            yield START if worked and len(finished) == len(SITES) else State(sites, finished), probability

    def observe(self, agent: int, actions: Actions, state: State) -> str:
        site = state.sites[agent]
        return f"{site}-{'done' if site in state.finished else 'open'}"

    def reward(self, state: State, actions: Actions, next_state: State) -> float:
        first, second = actions
        site, other_site = state.sites
        if first in MOVES or second in MOVES:
            return own_reward(state, site, first) + own_reward(state, other_site, second)
        if site == other_site and site not in state.finished:
            together = TOGETHER_AT_DRILL_SITE if site in DRILL_SITES else TOGETHER_AT_SAMPLE_SITE
            return together[first] if first == second else 0
        # Two quirks of the public file where both rovers work apart. The second is rewarded for the first one's kind
        # of work, whichever it does itself; and drilling two open sites costs nothing.
        if first == "drill" and state.finished.isdisjoint(state.sites):
            return 0
        return own_reward(state, site, first) + own_reward(state, other_site, first)

    def state_name(self, state: State) -> str:
        finished = "-".join(site for site in SITES if site in state.finished)
        return f"{'_'.join(state.sites)}_done-{finished or 'none'}"

    def all_states(self) -> Iterator[State]:
        for first, second, bits in product(SITES, SITES, range(2 ** len(SITES))):
            yield State((first, second), frozenset(site for bit, site in enumerate(SITES) if bits >> bit & 1))

    def all_observations(self, agent: int) -> tuple[str, ...]:
        return OBSERVATIONS


build = Mars
