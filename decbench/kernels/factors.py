"""The chain in factored form: γP applied one factor at a time, with neither P nor the joint λ ever formed.

An arrival is a distinct pair of x' and a row of O. A sighting is a pair (x', y) that can occur. Backward:

    sightings[x', y][z]  = Σ_z' λ¹(z'¹ | z¹, y¹) ... λᴺ(z'ᴺ | zᴺ, yᴺ) V[x', z']     one agent at a time
    arrivals[x', k][z]   = Σ_y O_k(y) sightings[x', y][z]
    (γPV)[x, z]          = γ Σ_a π(a | z) Σ_x' T(x' | x, a) arrivals[x', k(a, x')][z]

Forward is the transpose of each line, in reverse. Every step writes only its own rows, so threads can share it.
Sightings come in groups of LANES with the same y, and the λ steps work on a whole group at once.
"""

from typing import Any, NamedTuple

from numba import prange
from numpy import ndarray

from decbench.kernels.jit import inline, inner, kernel
from decbench.kernels.machine import drop_denormals, restore_mode
from decbench.kernels.simd import (
    add_to,
    fill4,
    fill8,
    fill16,
    join,
    load4,
    load8,
    load16,
    prefetch,
    row0,
    row1,
    row2,
    row3,
    spread8,
    store,
    total,
    transpose,
)

LANES = 8
# Successors may lie anywhere in memory, so a row is fetched this many terms before it is needed.
_LOOK_AHEAD = 48


class Rows(NamedTuple):
    """Row i of a target is Σ weight[e] * (the source's row at offset[e]), for e from first[i] to first[i + 1]."""

    first: ndarray
    offset: ndarray
    weight: ndarray
    action: ndarray | None  # offsets into the joint π, which then scales each term


class Memory(NamedTuple):
    """The agents' λ, and where they apply."""

    theta: ndarray
    nodes: ndarray
    stride: ndarray  # per agent, in theta, from λ(· | z, y) to λ(· | z + 1, y)
    run: ndarray  # per agent, in a group's scratch, from one of its nodes to the next
    origin: ndarray  # [group, agent]: the place in theta of λ(0 | 0, y)
    state: ndarray  # [group, lane]: the offset of the sighting's x' in F and V
    sighting: ndarray  # [group, lane]: its offset among the sightings
    scratch: ndarray  # [thread, agents + 2, width * LANES]
    group_size: int  # Z * LANES
    width: int


class Factors(NamedTuple):
    memory: Memory
    moves: Rows
    moves_into: Rows
    observations: Rows
    observations_into: Rows
    sightings_into: Rows
    pi: ndarray
    arrivals: ndarray
    sightings: ndarray
    threads: int | None  # None compiles no threading at all


@inner
def _combine_rows(
    first: ndarray, offset: ndarray, weight: ndarray, action: ndarray | None, pi: ndarray, gain: float, width: int,
    source: ndarray, target: ndarray, begin: int, end: int,
) -> None:  # fmt: skip
    wide = width - width % 16
    for row in range(begin, end):
        for z in range(0, wide, 16):
            sums = fill16(0.0)
            for e in range(first[row], first[row + 1]):
                term = weight[e] * load16(source, offset[e] + z)
                sums += term if action is None else term * load16(pi, action[e] + z)
            store(target, row * width + z, gain * sums)
        for z in range(wide, width, 4):
            short_sums = fill4(0.0)
            for e in range(first[row], first[row + 1]):
                prefetch(source, offset[min(e + _LOOK_AHEAD, len(offset) - 1)])
                short_term = weight[e] * load4(source, offset[e] + z)
                short_sums += short_term if action is None else short_term * load4(pi, action[e] + z)
            store(target, row * width + z, gain * short_sums)


@inline
def _remember(memory: Memory, group: int, agent: int, forward: bool, source: ndarray, target: ndarray) -> None:
    """Apply one agent's λ to a group: forward from z to z', or backward."""
    theta, origin, nodes, run = memory.theta, memory.origin[group, agent], memory.nodes[agent], memory.run[agent]
    out_stride, in_stride = (1, memory.stride[agent]) if forward else (memory.stride[agent], 1)
    # Two nodes at a time hide the latency of the sums. An odd last node is done twice.
    for first in range(0, nodes, 2):
        second = min(first + 1, nodes - 1)
        row, next_row = origin + first * out_stride, origin + second * out_stride
        block = 0
        while block < memory.group_size:
            for place in range(block, block + run, LANES):
                sums = next_sums = fill8(0.0)
                for node in range(nodes):
                    lanes = load8(source, place + node * run)
                    sums += spread8(theta, row + node * in_stride) * lanes
                    next_sums += spread8(theta, next_row + node * in_stride) * lanes
                store(target, place + first * run, sums)
                store(target, place + second * run, next_sums)
            block += nodes * run


@inline
def _turned(source: ndarray, a: int, b: int, c: int, d: int) -> Any:
    """The tile whose columns are at these four offsets."""
    return transpose(join(join(load4(source, a), load4(source, b)), join(load4(source, c), load4(source, d))))


@inline
def _store_rows(target: ndarray, at: int, step: int, tile: Any) -> None:
    store(target, at, row0(tile))
    store(target, at + step, row1(tile))
    store(target, at + 2 * step, row2(tile))
    store(target, at + 3 * step, row3(tile))


@inline
def _interleave(source: ndarray, offsets: ndarray, group: int, width: int, target: ndarray) -> None:
    """target[z, lane] = source[offsets[group, lane] + z]"""
    at = offsets[group]
    for z in range(0, width, 4):
        left = _turned(source, at[0] + z, at[1] + z, at[2] + z, at[3] + z)
        right = _turned(source, at[4] + z, at[5] + z, at[6] + z, at[7] + z)
        store(target, z * LANES, join(join(row0(left), row0(right)), join(row1(left), row1(right))))
        store(target, (z + 2) * LANES, join(join(row2(left), row2(right)), join(row3(left), row3(right))))


@inner
def _remember_groups(memory: Memory, forward: bool, V: ndarray, sightings: ndarray, part: int, parts: int) -> None:
    """Backward: fill the sightings from V. Forward: move the sightings from z to z', in place."""
    groups, width = len(memory.origin), memory.width
    rows, offsets = (sightings, memory.sighting) if forward else (V, memory.state)
    source, target = memory.scratch[part, 0], memory.scratch[part, 1]
    for group in range(groups * part // parts, groups * (part + 1) // parts):
        _interleave(rows, offsets, group, width, source)
        for agent in range(len(memory.nodes)):
            _remember(memory, group, agent, forward, source, target)
            source, target = target, source
        for padding in range(memory.group_size, width * LANES, LANES):
            store(source, padding, fill8(0.0) if forward else load8(source, 0))
        for z in range(0, width, 4):
            for lane in range(0, LANES, 4):
                at = z * LANES + lane
                tile = _turned(source, at, at + LANES, at + 2 * LANES, at + 3 * LANES)
                _store_rows(sightings, (group * LANES + lane) * width + z, width, tile)


@kernel(parallel=True, _nrt=True)
def _combine_in_parallel(
    first: ndarray, offset: ndarray, weight: ndarray, action: ndarray | None, pi: ndarray, gain: float, width: int,
    source: ndarray, target: ndarray, threads: int,
) -> None:  # fmt: skip
    rows = len(first) - 1
    for part in prange(threads):
        mode = drop_denormals()
        begin, end = rows * int(part) // threads, rows * (int(part) + 1) // threads
        _combine_rows(first, offset, weight, action, pi, gain, width, source, target, begin, end)
        restore_mode(mode)


@kernel(parallel=True, _nrt=True)
def _remember_in_parallel(memory: Memory, forward: bool, V: ndarray, sightings: ndarray, threads: int) -> None:
    theta, nodes, stride, run, origin, state, sighting, scratch, group_size, width = memory
    for part in prange(threads):
        mode = drop_denormals()
        own = Memory(theta, nodes, stride, run, origin, state, sighting, scratch, group_size, width)
        _remember_groups(own, forward, V, sightings, int(part), threads)
        restore_mode(mode)


@inline
def _combine(rows: Rows, pi: ndarray, gain: float, width: int, source: ndarray, target: ndarray,
             threads: int | None) -> None:  # fmt: skip
    first, offset, weight, action = rows
    if threads is None:
        _combine_rows(first, offset, weight, action, pi, gain, width, source, target, 0, len(first) - 1)
    else:
        _combine_in_parallel(first, offset, weight, action, pi, gain, width, source, target, threads)


@inline
def _remember_all(memory: Memory, forward: bool, V: ndarray, sightings: ndarray, threads: int | None) -> None:
    if threads is None:
        _remember_groups(memory, forward, V, sightings, 0, 1)
    else:
        _remember_in_parallel(memory, forward, V, sightings, threads)


@inner
def _values_of_arrivals(form: Factors, V: ndarray) -> None:
    _remember_all(form.memory, bool(0), V, form.sightings, form.threads)
    _combine(form.observations, form.pi, 1.0, form.memory.width, form.sightings, form.arrivals, form.threads)


@inner
def _flow_into_sightings(form: Factors, gamma: float, F: ndarray) -> None:
    _combine(form.moves_into, form.pi, gamma, form.memory.width, F, form.arrivals, form.threads)
    _combine(form.observations_into, form.pi, 1.0, form.memory.width, form.arrivals, form.sightings, form.threads)


@inline
def build(form: Factors, gamma: float, pi: ndarray) -> None:
    """The factors are the policy itself, so there is nothing to build."""


@inner
def propagate(form: Factors, gamma: float, f: ndarray, v: ndarray, f_out: ndarray, v_out: ndarray) -> None:
    """f_out = γPᵀf and v_out = γPv."""
    _values_of_arrivals(form, v)
    _combine(form.moves, form.pi, gamma, form.memory.width, form.arrivals, v_out, form.threads)
    _flow_into_sightings(form, gamma, f)
    _remember_all(form.memory, bool(1), v, form.sightings, form.threads)
    _combine(form.sightings_into, form.pi, 1.0, form.memory.width, form.sightings, f_out, form.threads)


@inner
def _count_memory(memory: Memory, flows: ndarray, V: ndarray, group: int, counts: ndarray) -> None:
    """Count agent i's moves between the flow, taken past the agents before i, and V, taken back past those after."""
    theta, agents, scratch = memory.theta, len(memory.nodes), memory.scratch[0]
    flow, moved = scratch[agents], scratch[agents + 1]
    _interleave(flows, memory.sighting, group, memory.width, flow)
    _interleave(V, memory.state, group, memory.width, scratch[agents - 1])
    for agent in range(agents - 1, 0, -1):
        _remember(memory, group, agent, False, scratch[agent], scratch[agent - 1])
    for agent in range(agents):
        origin, stride, nodes = memory.origin[group, agent], memory.stride[agent], memory.nodes[agent]
        ahead, run = scratch[agent], memory.run[agent]
        for z in range(nodes):
            for z_next in range(nodes):
                sums, block = fill8(0.0), 0
                while block < memory.group_size:
                    for place in range(block, block + run, LANES):
                        sums += load8(flow, place + z * run) * load8(ahead, place + z_next * run)
                    block += nodes * run
                counts[origin + z * stride + z_next] += theta[origin + z * stride + z_next] * total(sums)
        if agent + 1 < agents:
            _remember(memory, group, agent, True, flow, moved)
            flow, moved = moved, flow


@inner
def differentiate(
    form: Factors, gamma: float, pi: ndarray, F: ndarray, V: ndarray, d_pi: ndarray, counts: ndarray
) -> None:
    """Add the derivative of Fᵀ(γP)V by the joint π to d_pi, and each agent's expected λ moves to counts."""
    _values_of_arrivals(form, V)
    moves, width = form.moves, form.memory.width
    for x in range(len(moves.first) - 1):
        for e in range(moves.first[x], moves.first[x + 1]):
            prefetch(form.arrivals, moves.offset[min(e + _LOOK_AHEAD, len(moves.offset) - 1)])
            for z in range(0, width, 4):
                term = load4(F, x * width + z) * load4(form.arrivals, moves.offset[e] + z)
                add_to(d_pi, moves.action[e] + z, gamma * moves.weight[e] * term)  # type: ignore[index]
    _flow_into_sightings(form, gamma, F)
    for group in range(len(form.memory.origin)):
        _count_memory(form.memory, form.sightings, V, group, counts)
