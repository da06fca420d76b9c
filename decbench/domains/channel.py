"""Stations that share one channel, which carries a packet only if exactly one is sent.

Each station sees its own queue, and whether the last slot was idle, a success or a collision. A step costs the packets
that are waiting, and some energy for each that is sent.
"""

from itertools import product

from decbench.factored.statement import AGENTS, Factored

SIGNALS = ("idle", "success", "collision")
MAX_QUEUE = 2
LOAD = 0.6  # the packets that arrive in a step, at all stations together
ENERGY = 0.2


def build(agents: int) -> Factored:
    AGENTS.check(agents, "The number of agents is")
    arrival = LOAD / agents

    def serve(packets: int, sends: bool, senders: int) -> list[tuple[int, float]]:
        left = max(packets - 1, 0) if sends and senders == 1 else packets
        return [(min(left + 1, MAX_QUEUE), arrival), (left, 1 - arrival)]

    model = Factored(discount=0.95)
    lengths = range(MAX_QUEUE + 1)
    stations = [model.agent(f"station {i}", ("wait", "send"), product(lengths, SIGNALS)) for i in range(agents)]
    queues = [model.variable(f"queue {i}", lengths, start=0) for i in range(agents)]
    sending = [
        model.derived([queue, station], lambda packets, action: packets > 0 and action == "send")
        for queue, station in zip(queues, stations, strict=True)
    ]
    senders = model.count(sending, bool)
    for station, queue, sends in zip(stations, queues, sending, strict=True):
        model.transition(queue, [queue, sends, senders], serve)
        model.observation(station, [queue.next, senders], lambda packets, count: (packets, SIGNALS[min(count, 2)]))
        model.reward([queue], lambda packets: -packets, name="delay")
        model.reward([sends], lambda sent: -ENERGY if sent else 0, name="energy")
    model.metric("throughput", [senders], lambda count: count == 1)
    return model
