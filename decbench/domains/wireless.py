"""Wireless network with delay (Pajarinen and Peltonen, 2011).

Two sources switch on and off at random, and each adds a packet to its queue in every step that it is on. A packet
leaves a queue if that queue's agent is the only one that transmits. Every waiting packet costs 1 per step.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from decbench.domains.events import Actions, either, independent
from decbench.model.rules import Rules

ACTIONS = ("listen", "transmit")
CHANNEL = ("collision", "success", "idle")
OBSERVATIONS = tuple(f"{channel}_{queue}" for queue in ("empty", "waiting") for channel in CHANNEL)
SOURCES = ("off", "on")
CAPACITY = 3
TURNS_ON = 0.01
TURNS_OFF = 0.02
ACCURACY = 0.9

# A quirk of the public file: agent i observes queue i, but serves the other one.
AGENT_SERVING_QUEUE = (1, 0)


class State(NamedTuple):
    queues: tuple[int, ...]
    sources: tuple[str, ...]


def channel(actions: Actions) -> str:
    return ("idle", "success", "collision")[actions.count("transmit")]


def next_queue(state: State, actions: Actions, queue: int) -> int:
    length = state.queues[queue]
    is_served = channel(actions) == "success" and actions[AGENT_SERVING_QUEUE[queue]] == "transmit"
    if is_served:
        length = max(length - 1, 0)
    if state.sources[queue] == "on":
        length = min(length + 1, CAPACITY)
    return length


def next_source(source: str) -> dict[str, float]:
    return either(TURNS_OFF, "off", "on") if source == "on" else either(TURNS_ON, "on", "off")


class Wireless(Rules):
    agents = 2
    discount = 0.99

    def start(self) -> dict[State, float]:
        return {State((0, 0), sources): 1 / 4 for sources in product(SOURCES, repeat=2)}

    def actions(self, agent: int, state: State) -> Actions:
        return ACTIONS

    def transition(self, state: State, actions: Actions) -> dict[State, float]:
        queues = (next_queue(state, actions, 0), next_queue(state, actions, 1))
        return {State(queues, sources): p for sources, p in independent(*map(next_source, state.sources)).items()}

    def observe(self, agent: int, actions: Actions, state: State) -> dict[str, float]:
        queue = "waiting" if state.queues[agent] else "empty"
        return {f"{heard}_{queue}": ACCURACY if heard == channel(actions) else (1 - ACCURACY) / 2 for heard in CHANNEL}

    def reward(self, state: State, actions: Actions, next_state: State) -> float:
        return -sum(state.queues)

    def state_name(self, state: State) -> str:
        return "_".join(f"{source}{queue}" for source, queue in zip(state.sources, state.queues, strict=True))

    def all_states(self) -> Iterator[State]:
        lengths = range(CAPACITY + 1)
        for source1, source0, queue1, queue0 in product(SOURCES, SOURCES, lengths, lengths):
            yield State((queue0, queue1), (source0, source1))

    def all_observations(self, agent: int) -> tuple[str, ...]:
        return OBSERVATIONS


build = Wireless
