"""Deterministic Moore controllers as graphs: the form in which policies are valued, kept and minimised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decbench.compiled.jit import entry, inline
from decbench.policy.policy import Controller, Policy
from decbench.util.graphs import breadth_first_order
from decbench.util.grouping import distinct_keys, grouped


class Graph(NamedTuple):
    """One agent's controller: it begins in node `start`, takes action[z], and moves to successor[z, y]."""

    start: int
    action: np.ndarray
    successor: np.ndarray

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.action)


def largest(graphs: Sequence[Graph]) -> int:
    """Return the number of nodes of the largest controller."""
    return max(graph.nodes for graph in graphs)


def rounded(policy: Policy) -> list[Graph]:
    """Return the controllers that make the policy's likeliest choice in every row."""
    return [Graph(*agent.likeliest()) for agent in policy.agents]


def as_policy(graphs: Sequence[Graph], actions: Sequence[int]) -> Policy:
    """Return the graphs as a Policy, for agents with these numbers of actions."""
    return Policy(
        [Controller.deterministic(*graph, actions=count) for graph, count in zip(graphs, actions, strict=True)]
    )


def reduced(graph: Graph, used: np.ndarray) -> Graph:
    """Drop the nodes that are never reached and merge the equivalent ones. used[z, y] says if an edge is ever taken."""
    # Turning unused edges into loops can both make and break an equivalence, so nodes are merged before and after.
    for _ in range(2):
        graph, used = _merged(graph, used)
        graph, used = _trimmed(graph, used)
    return graph


def trimmed(graph: Graph) -> Graph:
    """Drop the nodes to which no edge leads from the start, and merge the equivalent ones."""
    return reduced(graph, np.ones(graph.successor.shape, bool))


def _trimmed(graph: Graph, used: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Number the reached nodes breadth first. An edge that is never taken becomes a loop."""
    successor = np.where(used, graph.successor, np.arange(graph.nodes)[:, None])
    kept = breadth_first_order(successor.tolist(), graph.start)
    number = np.zeros(graph.nodes, np.int64)
    number[kept] = np.arange(len(kept))
    return Graph(0, graph.action[kept], number[successor[kept]]), used[kept]


def _merged(graph: Graph, used: np.ndarray) -> tuple[Graph, np.ndarray]:
    """Keep one node of each equivalence class."""
    label = _equivalence_classes(graph)
    example = np.empty(label.max() + 1, np.int64)
    example[label] = np.arange(graph.nodes)
    z, y = np.nonzero(used)
    used_by_any = np.zeros((len(example), used.shape[1]), bool)
    used_by_any[label[z], y] = True
    return Graph(int(label[graph.start]), graph.action[example], label[graph.successor[example]]), used_by_any


class _Partition(NamedTuple):
    """The nodes in classes. Class k is members[begin[k] : end[k]], of which the first marked[k] are marked."""

    label: np.ndarray  # [z]: its class
    place: np.ndarray  # [z]: its index in `members`
    members: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    marked: np.ndarray


def _equivalence_classes(graph: Graph) -> np.ndarray:
    """A label for each node. Two nodes share one if they take the same actions after every history."""
    nodes, observations = graph.successor.shape
    actions, label = distinct_keys(graph.action)
    classes = len(actions)
    bounds, members = grouped(label, classes)
    partition = _Partition(*np.zeros((len(_Partition._fields), nodes), np.int64))
    partition.label[:] = label
    partition.place[members] = np.arange(nodes)
    partition.members[:] = members
    partition.begin[:classes] = bounds[:-1]
    partition.end[:classes] = bounds[1:]

    edge_keys = graph.successor.astype(np.int64) * observations + np.arange(observations)
    first, edges = grouped(edge_keys.ravel(), edge_keys.size)
    sources = edges.astype(np.int64) // observations
    _hopcroft(partition, classes, first.astype(np.int64), sources, np.empty((3, nodes), np.int64))
    return partition.label


@entry
def _hopcroft(partition: _Partition, classes: int, first: np.ndarray, sources: np.ndarray, scratch: np.ndarray) -> None:
    """Split classes until all the members of each move to the same classes, in time n log n (Hopcroft, 1971).

    The nodes sources[first[z Y + y] : first[z Y + y + 1]] move to z on y.
    """
    waiting = scratch[0]
    splitter = scratch[1]
    touched = scratch[2]
    observations = len(sources) // len(partition.label)
    for k in range(classes):
        waiting[k] = k
    waiting_count = classes
    while waiting_count:
        waiting_count -= 1
        begin = partition.begin[waiting[waiting_count]]
        size = partition.end[waiting[waiting_count]] - begin
        # The class itself may be split below, so its members are copied.
        for k in range(size):
            splitter[k] = partition.members[begin + k]
        for y in range(observations):
            touched_count = 0
            for target in splitter[:size]:
                key = target * observations + y
                for z in sources[first[key] : first[key + 1]]:
                    if partition.marked[partition.label[z]] == 0:
                        touched[touched_count] = partition.label[z]
                        touched_count += 1
                    _mark(partition, z)
            for old in touched[:touched_count]:
                if _split(partition, old, classes):
                    waiting[waiting_count] = classes
                    waiting_count += 1
                    classes += 1


@inline
def _mark(partition: _Partition, z: int) -> None:
    """Swap z with the first unmarked member of its class."""
    own = partition.label[z]
    front = partition.begin[own] + partition.marked[own]
    other = partition.members[front]
    partition.members[partition.place[z]] = other
    partition.place[other] = partition.place[z]
    partition.members[front] = z
    partition.place[z] = front
    partition.marked[own] += 1


@inline
def _split(partition: _Partition, old: int, new: int) -> bool:
    """Separate the marked members of a class from the others, if it has both. The smaller part becomes class `new`."""
    begin = partition.begin[old]
    middle = begin + partition.marked[old]
    end = partition.end[old]
    partition.marked[old] = 0
    if middle == end:
        return False
    if middle - begin <= end - middle:
        partition.begin[new] = begin
        partition.end[new] = middle
        partition.begin[old] = middle
    else:
        partition.begin[new] = middle
        partition.end[new] = end
        partition.end[old] = middle
    for z in partition.members[partition.begin[new] : partition.end[new]]:
        partition.label[z] = new
    return True
