"""Teams in which several agents share a controller, and such a team at another size."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import cycle, islice, product

from decbench.model.problem import Problem
from decbench.util.grouping import by_key

# In a larger team of any kind of problem, shared controllers are stored once and drawn once.
_SMALL_TEAM = 6
# So many agents at each end of a team may be exceptions to its pattern.
_MAX_EXCEPTIONS = 3


def lists_shared_once(agents: int, problem: Problem | None) -> bool:
    """Return whether the file and the drawing of a policy give a shared controller only once."""
    return agents > _SMALL_TEAM or bool(problem and problem.factored)


def groups_of(keys: Sequence[Hashable]) -> list[list[int]]:
    """Return the agents of each distinct key."""
    return list(by_key(range(len(keys)), keys.__getitem__).values())


def continuations(roles: Sequence[Hashable], agents: int) -> Iterator[list[int]]:
    """Yield ways to carry a team's pattern over to so many agents, the simplest first. Each has a model for each agent.

    A pattern is some first agents, then a group that repeats, and then some last agents.
    """
    number = {role: index for index, role in enumerate(dict.fromkeys(roles))}
    text = "".join(chr(number[role]) for role in roles)
    patterns = []
    for head, tail in product(range(_MAX_EXCEPTIONS + 1), repeat=2):
        middle = text[head : len(text) - tail]
        if head + tail < min(len(text), agents):
            period = next(shift for shift in range(1, len(middle) + 1) if middle.startswith(middle[shift:]))
            patterns.append((head + period + tail, head + tail, head, period, tail))
    for _, exceptions, head, period, tail in sorted(patterns):
        repeated = islice(cycle(range(head, head + period)), agents - exceptions)
        yield [*range(head), *repeated, *range(len(text) - tail, len(text))]
