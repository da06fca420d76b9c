"""Aloha (Oliehoek, 2010): radio stations on a line, whose packets get through only if no neighbour sends too.

A step costs the packets that are waiting after it. A station hears, with some noise, how many sent around it.
"""

from decbench.factored.statement import AGENTS, Factored

SIGNALS = ("idle", "success", "collision")
MAX_BACKLOG = 2
ARRIVAL = 0.6
ACCURACY = 0.9
MISHEARING = 0.05


def queue(backlog: int, action: str, senders: int) -> int | list[tuple[int, float]]:
    """A station that gets through with an empty queue sends a new packet at once."""
    if action == "send" and senders == 1:
        return [(backlog - 1, 1 - ARRIVAL), (backlog, ARRIVAL)] if backlog else 0
    return [(min(backlog + 1, MAX_BACKLOG), ARRIVAL), (backlog, 1 - ARRIVAL)]


def listen(senders: int) -> dict[str, float]:
    return dict.fromkeys(SIGNALS, MISHEARING) | {SIGNALS[min(senders, 2)]: ACCURACY}


def build(agents: int) -> Factored:
    AGENTS.check(agents, "The number of agents is")
    model = Factored(discount=1, horizon=6)
    stations = [model.agent(f"station {i}", ("send", "idle"), SIGNALS) for i in range(agents)]
    for i, station in enumerate(stations):
        backlog = model.variable(f"backlog {i}", range(MAX_BACKLOG + 1), start=0)
        senders = model.count(stations[max(i - 1, 0) : i + 2], lambda action: action == "send")
        model.transition(backlog, [backlog, station, senders], queue)
        model.observation(station, [senders], listen)
        model.reward([backlog.next], lambda packets: -packets)
    return model
