"""The joint λ applied one agent at a time, for the matrix-free representation.

It applies to outcomes, which are the pairs (x', y) that can occur. Outcomes come in groups of LANES with the same y,
and each step works on a whole group at once, with a lane of the vectors for each outcome.
"""

from typing import Any, NamedTuple

from numba import prange
from numpy import ndarray

from decbench.compiled.jit import inline, inner, kernel
from decbench.compiled.machine import drop_denormals, restore_mode
from decbench.compiled.simd import fill8, join, load4, load8, row0, row1, row2, row3, spread8, store, total, transpose
from decbench.compiled.threads import Threads, claim, release

LANES = 8


class NodeTransitions(NamedTuple):
    """The agents' λ, and where they apply."""

    theta: ndarray
    nodes: ndarray
    stride: ndarray  # per agent, the distance in theta from λ(· | z, y) to λ(· | z + 1, y)
    node_distance: ndarray  # per agent, the distance in a group's scratch from one of its nodes to the next
    origin: ndarray  # [group, agent]: the place in theta of λ(0 | 0, y)
    state: ndarray  # [group, lane]: the offset of the outcome's x' in F and V
    outcome: ndarray  # [group, lane]: its offset in the outcomes, with groups counted from a chunk's first
    scratch: ndarray  # [thread, agents + 2, width * LANES]
    group_size: int  # joint nodes * LANES
    width: int


@inline
def apply_lambda(
    lam: NodeTransitions, forward: bool, V: ndarray, outcomes: ndarray, first: int, last: int, threads: Threads | None
) -> None:
    """For the groups from `first` to `last`: move the outcomes forward from z to z', or fill them backward from V."""
    forward = bool(forward)  # Numba would compile everything below once for each literal.
    if threads is not None and claim(threads):
        _apply_in_parallel(lam, forward, V, outcomes, first, last, threads.parts)
        release(threads)
    else:
        _apply_to_groups(lam, forward, V, outcomes, first, first, last, 0)


@kernel(parallel=True)
def _apply_in_parallel(
    lam: NodeTransitions, forward: bool, V: ndarray, outcomes: ndarray, first: int, last: int, threads: int
) -> None:
    # Numba cannot pass a named tuple of arrays into a parallel loop, so it is rebuilt there.
    theta, nodes, stride, node_distance, origin, state, outcome, scratch, group_size, width = lam
    for part in prange(threads):
        mode = drop_denormals()
        own = NodeTransitions(theta, nodes, stride, node_distance, origin, state, outcome, scratch, group_size, width)
        thread = int(part)
        begin = first + (last - first) * thread // threads
        end = first + (last - first) * (thread + 1) // threads
        _apply_to_groups(own, forward, V, outcomes, first, begin, end, thread)
        restore_mode(mode)


@inner
def _apply_to_groups(
    lam: NodeTransitions, forward: bool, V: ndarray, outcomes: ndarray, first: int, begin: int, end: int, thread: int
) -> None:
    """The groups from `begin` to `end`, in a chunk that starts with the group `first`."""
    width = lam.width
    rows = outcomes if forward else V
    offsets = lam.outcome if forward else lam.state
    source = lam.scratch[thread, 0]
    target = lam.scratch[thread, 1]
    for group in range(begin, end):
        _interleave(rows, offsets, group - first if forward else group, width, source)
        for agent in range(len(lam.nodes)):
            _apply_agent(lam, group, agent, forward, source, target)
            source, target = target, source
        # A padding node is never entered, and has the value of node 0.
        for padding in range(lam.group_size, width * LANES, LANES):
            store(source, padding, fill8(0.0) if forward else load8(source, 0))
        for z in range(0, width, 4):
            for lane in range(0, LANES, 4):
                at = z * LANES + lane
                block = _from_columns(source, at, at + LANES, at + 2 * LANES, at + 3 * LANES)
                _store_rows(outcomes, ((group - first) * LANES + lane) * width + z, width, block)


@inner
def count_edges(lam: NodeTransitions, flows: ndarray, V: ndarray, first: int, group: int, counts: ndarray) -> None:
    """Add one group's expected uses of each agent's λ to `counts`.

    Agent i's edges lie between the flow, taken forward past the agents before i, and V, taken back past those after i.
    """
    theta = lam.theta
    agents = len(lam.nodes)
    scratch = lam.scratch[0]
    flow = scratch[agents]
    next_flow = scratch[agents + 1]
    _interleave(flows, lam.outcome, group - first, lam.width, flow)
    _interleave(V, lam.state, group, lam.width, scratch[agents - 1])
    for agent in range(agents - 1, 0, -1):
        _apply_agent(lam, group, agent, False, scratch[agent], scratch[agent - 1])

    for agent in range(agents):
        origin = lam.origin[group, agent]
        stride = lam.stride[agent]
        nodes = lam.nodes[agent]
        distance = lam.node_distance[agent]
        ahead = scratch[agent]
        for z in range(nodes):
            for z_next in range(nodes):
                sums = fill8(0.0)
                outer = 0
                while outer < lam.group_size:
                    for at in range(outer, outer + distance, LANES):
                        sums += load8(flow, at + z * distance) * load8(ahead, at + z_next * distance)
                    outer += nodes * distance
                place = origin + z * stride + z_next
                counts[place] += theta[place] * total(sums)
        if agent + 1 < agents:
            _apply_agent(lam, group, agent, True, flow, next_flow)
            flow, next_flow = next_flow, flow


@inline
def _apply_agent(lam: NodeTransitions, group: int, agent: int, forward: bool, source: ndarray, target: ndarray) -> None:
    """Apply one agent's λ to a group: forward from z to z', or backward.

    `outer` runs over the nodes of the agents before this one, and `at` also over those of the agents after it.
    """
    theta = lam.theta
    origin = lam.origin[group, agent]
    nodes = lam.nodes[agent]
    distance = lam.node_distance[agent]
    target_stride = 1 if forward else lam.stride[agent]
    source_stride = lam.stride[agent] if forward else 1
    # Two nodes at a time hide the latency of the sums. An odd last node is done twice.
    for first in range(0, nodes, 2):
        second = min(first + 1, nodes - 1)
        first_row = origin + first * target_stride
        second_row = origin + second * target_stride
        outer = 0
        while outer < lam.group_size:
            for at in range(outer, outer + distance, LANES):
                first_sums = fill8(0.0)
                second_sums = fill8(0.0)
                for node in range(nodes):
                    lanes = load8(source, at + node * distance)
                    first_sums += spread8(theta, first_row + node * source_stride) * lanes
                    second_sums += spread8(theta, second_row + node * source_stride) * lanes
                store(target, at + first * distance, first_sums)
                store(target, at + second * distance, second_sums)
            outer += nodes * distance


@inline
def _interleave(source: ndarray, offsets: ndarray, group: int, width: int, target: ndarray) -> None:
    """target[z, lane] = source[offsets[group, lane] + z]"""
    at = offsets[group]
    for z in range(0, width, 4):
        left = _from_columns(source, at[0] + z, at[1] + z, at[2] + z, at[3] + z)
        right = _from_columns(source, at[4] + z, at[5] + z, at[6] + z, at[7] + z)
        store(target, z * LANES, join(join(row0(left), row0(right)), join(row1(left), row1(right))))
        store(target, (z + 2) * LANES, join(join(row2(left), row2(right)), join(row3(left), row3(right))))


@inline
def _from_columns(source: ndarray, a: int, b: int, c: int, d: int) -> Any:
    """The block whose columns are at these four offsets."""
    return transpose(join(join(load4(source, a), load4(source, b)), join(load4(source, c), load4(source, d))))


@inline
def _store_rows(target: ndarray, at: int, step: int, block: Any) -> None:
    store(target, at, row0(block))
    store(target, at + step, row1(block))
    store(target, at + 2 * step, row2(block))
    store(target, at + 3 * step, row3(block))
