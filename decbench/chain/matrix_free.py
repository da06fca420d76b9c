"""The matrix-free representation: λ, O and T are applied in turn, and neither P nor the joint λ is ever stored.

An outcome is a next state x' with a joint observation y that can occur there. O_k are the distinct rows of O, and
k(a, x') is the row that applies after a and x'. The backward product is:

    outcomes[x', y][z]    = Σ_z' λ¹(z'¹ | z¹, y¹) ... λᴺ(z'ᴺ | zᴺ, yᴺ) V[x', z']     one agent at a time
    next_values[x', k][z] = Σ_y O_k(y) outcomes[x', y][z]
    (γPV)[x, z]           = γ Σ_a π(a | z) Σ_x' T(x' | x, a) next_values[x', k(a, x')][z]

The forward one transposes each line, in reverse order. Every step writes only its own rows, so threads can share it.
The work on x' is done a chunk of states at a time, which keeps the outcomes cached.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange
from numpy import ndarray

from decbench.chain.node_transitions import LANES, NodeTransitions, apply_lambda, count_edges
from decbench.chain.packing import Packing, round_up
from decbench.chain.structure import Cost, Structure, offsets, structure_of
from decbench.compiled.jit import inline, inner, kernel
from decbench.compiled.machine import buffer, drop_denormals, restore_mode
from decbench.compiled.simd import add_to, fill4, fill16, load4, load16, prefetch, store
from decbench.compiled.threads import Threads, claim, release, thread_pool, useful_threads
from decbench.model.decpomdp import DecPOMDP
from decbench.util.grouping import distinct_pairs, grouped

# A chunk's outcomes should fit one core's cache. Threads get larger chunks, to wait for each other less often.
_CHUNK_BYTES = 2**17
_THREADED_CHUNK_BYTES = 2**21
_LOOK_AHEAD = 48


class RowSums(NamedTuple):
    """Row i of a target is Σ weight[e] · (the source's row at offset[e]), for e from first[i] to first[i + 1].

    A row has `width` numbers, as V has for each state.
    """

    first: ndarray
    offset: ndarray
    weight: ndarray
    action: ndarray | None  # offsets into the joint π; if there are any, each term is also scaled by γ π(a | z)


class MatrixFree(NamedTuple):
    """γP. `operators.py` describes the methods. The sums named "into" belong to the forward product."""

    lam: NodeTransitions
    transitions: RowSums
    transitions_into: RowSums
    observations: RowSums
    observations_into: RowSums
    outcomes_into: RowSums
    # Where each chunk begins and the last one ends: in the states, in the pairs (x', k), and in the groups of outcomes.
    chunk_state: ndarray
    chunk_successor: ndarray
    chunk_group: ndarray
    pi: ndarray
    next_values: ndarray  # in the forward product, the probabilities of one chunk's (x', k)
    outcomes: ndarray  # of one chunk
    threads: Threads | None  # None compiles no threading at all.

    @inline
    def build(self, gamma: float, pi: ndarray) -> None:
        """The products read the policy itself, so there is nothing to build."""

    @inner
    def propagate(self, gamma: float, f: ndarray, v: ndarray, f_out: ndarray, v_out: ndarray) -> None:
        states = self.chunk_state
        groups = self.chunk_group
        _compute_next_values(self, v)
        _multiply(self, self.transitions, states[0], states[-1], gamma, self.next_values, v_out)
        for chunk in range(len(states) - 1):
            _flow_into_outcomes(self, chunk, gamma, f)
            apply_lambda(self.lam, True, v, self.outcomes, groups[chunk], groups[chunk + 1], self.threads)
            target = f_out[states[chunk] * self.lam.width :]
            _multiply(self, self.outcomes_into, states[chunk], states[chunk + 1], 1.0, self.outcomes, target)

    @inner
    def differentiate(self, gamma: float, pi: ndarray, F: ndarray, V: ndarray, d_pi: ndarray, counts: ndarray) -> None:
        _compute_next_values(self, V)
        transitions = self.transitions
        width = self.lam.width
        for x in range(len(transitions.first) - 1):
            for e in range(transitions.first[x], transitions.first[x + 1]):
                _fetch_ahead(self.next_values, transitions.offset, e)
                for z in range(0, width, 4):
                    product = load4(F, x * width + z) * load4(self.next_values, transitions.offset[e] + z)
                    add_to(d_pi, transitions.action[e] + z, gamma * transitions.weight[e] * product)  # type: ignore[index]
        for chunk in range(len(self.chunk_state) - 1):
            _flow_into_outcomes(self, chunk, gamma, F)
            for group in range(self.chunk_group[chunk], self.chunk_group[chunk + 1]):
                count_edges(self.lam, self.outcomes, V, self.chunk_group[chunk], group, counts)


@inner
def _compute_next_values(matrix: MatrixFree, V: ndarray) -> None:
    """The first two lines of the backward product."""
    groups = matrix.chunk_group
    for chunk in range(len(groups) - 1):
        apply_lambda(matrix.lam, False, V, matrix.outcomes, groups[chunk], groups[chunk + 1], matrix.threads)
        begin = matrix.chunk_successor[chunk]
        end = matrix.chunk_successor[chunk + 1]
        target = matrix.next_values[begin * matrix.lam.width :]
        _multiply(matrix, matrix.observations, begin, end, 1.0, matrix.outcomes, target)


@inner
def _flow_into_outcomes(matrix: MatrixFree, chunk: int, gamma: float, F: ndarray) -> None:
    """The transposes of the last two lines, for one chunk."""
    begin = matrix.chunk_successor[chunk]
    end = matrix.chunk_successor[chunk + 1]
    _multiply(matrix, matrix.transitions_into, begin, end, gamma, F, matrix.next_values)
    first = LANES * matrix.chunk_group[chunk]
    last = LANES * matrix.chunk_group[chunk + 1]
    _multiply(matrix, matrix.observations_into, first, last, 1.0, matrix.next_values, matrix.outcomes)


@inline
def _multiply(
    matrix: MatrixFree, sums: RowSums, begin: int, end: int, gamma: float, source: ndarray, target: ndarray
) -> None:
    """Write the rows from `begin` to `end` of the sums at the start of `target`."""
    _share_rows(sums, begin, end, matrix.pi, gamma, matrix.lam.width, source, target, matrix.threads)


@inline
def _share_rows(
    sums: RowSums, begin: int, end: int, pi: ndarray, gamma: float, width: int,
    source: ndarray, target: ndarray, threads: Threads | None,
) -> None:  # fmt: skip
    # Numba removes a test for None only if it is of an argument, so `threads` and `action` are passed as such.
    first, offset, weight, action = sums
    first = first[begin : end + 1]
    if threads is not None and claim(threads):
        _sum_rows_in_parallel(first, offset, weight, action, pi, gamma, width, source, target, threads.parts)
        release(threads)
    else:
        _sum_rows(first, offset, weight, action, pi, gamma, width, source, target)


@kernel(parallel=True)
def _sum_rows_in_parallel(
    first: ndarray, offset: ndarray, weight: ndarray, action: ndarray | None,
    pi: ndarray, gamma: float, width: int, source: ndarray, target: ndarray, threads: int,
) -> None:  # fmt: skip
    rows = len(first) - 1
    for part in prange(threads):
        mode = drop_denormals()
        begin = rows * int(part) // threads
        end = rows * (int(part) + 1) // threads
        _sum_rows(first[begin : end + 1], offset, weight, action, pi, gamma, width, source, target[begin * width :])
        restore_mode(mode)


@inner
def _sum_rows(
    first: ndarray, offset: ndarray, weight: ndarray, action: ndarray | None,
    pi: ndarray, gamma: float, width: int, source: ndarray, target: ndarray,
) -> None:  # fmt: skip
    """The joint nodes are taken sixteen at a time, and the rest four at a time."""
    wide = width - width % 16
    if wide:
        for row in range(len(first) - 1):
            for z in range(0, wide, 16):
                sums = fill16(0.0)
                for e in range(first[row], first[row + 1]):
                    term = weight[e] * load16(source, offset[e] + z)
                    sums += term if action is None else term * load16(pi, action[e] + z)
                store(target, row * width + z, sums if action is None else gamma * sums)
    for z in range(wide, width, 4):
        for row in range(len(first) - 1):
            short_sums = fill4(0.0)
            for e in range(first[row], first[row + 1]):
                short_term = weight[e] * load4(source, offset[e] + z)
                if action is not None:
                    _fetch_ahead(source, offset, e)
                    short_term = short_term * load4(pi, action[e] + z)
                short_sums += short_term
            store(target, row * width + z, short_sums if action is None else gamma * short_sums)


@inline
def _fetch_ahead(source: ndarray, offset: ndarray, e: int) -> None:
    """Successors may lie anywhere in memory, so their rows are fetched well before they are needed."""
    prefetch(source, offset[min(e + _LOOK_AHEAD, len(offset) - 1)])


def cost(model: DecPOMDP, packing: Packing, threads: int) -> Cost:
    """Estimate the time of a sweep, and the memory."""
    structure = structure_of(model)
    _, O_row, _ = structure.successor_rows
    products = model.T.nnz + int(np.diff(structure.O_rows.indptr)[O_row].sum())
    outcomes = int(round_up(np.diff(structure.outcomes.indptr).astype(np.int64), LANES).sum())
    rows = len(O_row) + outcomes + model.states
    wide, narrow = divmod(packing.block_rows, 4)
    node_moves = outcomes * (packing.joint_nodes * (0.5 + sum(packing.nodes) / 4) + 3 * model.agents)
    cycles = 2 * (products * (6 * wide + 4 * narrow) + rows * (4 + packing.block_rows) + node_moves)
    scratch_rows = threads * (model.agents + 2) * LANES
    return Cost(cycles / useful_threads(cycles, threads), 32 * products + 8 * (rows + scratch_rows) * packing.width)


def lay_out(model: DecPOMDP, packing: Packing, theta: np.ndarray, pi: np.ndarray, threads: int) -> MatrixFree:
    """Allocate the representation, which reads the agents' λ from `theta`, and the joint π from `pi`."""
    structure = structure_of(model)
    width = packing.width
    pool = thread_pool(useful_threads(cost(model, packing, 1).cycles, threads))
    successor, O_row, successor_row = structure.successor_rows
    chunk_state = _chunks(structure, width, _THREADED_CHUNK_BYTES if pool else _CHUNK_BYTES)
    chunk_successor = np.searchsorted(successor, chunk_state)
    chunks = len(chunk_state) - 1
    chunk_of = np.repeat(np.arange(chunks), np.diff(chunk_state))

    # An entry of `observed` is a pair (x', k) with an observation that it allows.
    observed = structure.O_rows[O_row].tocoo()
    observed_chunk = chunk_of[successor[observed.row]]
    # Outcomes are sorted by chunk, observation and state. Each run of states is padded to whole groups of lanes.
    seen = len(structure.seen)
    run, state, outcome_of = distinct_pairs(observed_chunk * seen + observed.col, successor[observed.row])
    run_lengths = np.bincount(run, minlength=chunks * seen)
    padded_lengths = round_up(run_lengths, LANES)
    padding = padded_lengths - run_lengths
    lane = np.arange(len(run)) + (np.cumsum(padding) - padding)[run]
    chunk_lane = np.append(0, np.cumsum(padded_lengths))[::seen]
    lane_in_chunk = lane - chunk_lane[chunk_of[state]]
    lane_state = np.zeros(padded_lengths.sum(), dtype=np.int64)
    lane_state[lane] = state
    group_observation = np.repeat(np.tile(structure.seen, chunks), padded_lengths // LANES)

    def sums(rows: int, target: np.ndarray, source: np.ndarray, weight: np.ndarray, acting: bool = False) -> RowSums:
        first, order = grouped(target, rows)
        action = offsets(structure.action[order] * width) if acting else None
        return RowSums(offsets(first), offsets(source[order].astype(np.int64) * width), weight[order], action)

    max_lanes = int(np.diff(chunk_lane).max())
    scratch_shape = (pool.parts if pool else 1, model.agents + 2, width * LANES)
    lam = NodeTransitions(
        theta=theta,
        nodes=np.array(packing.nodes),
        stride=packing.transition_strides(),
        node_distance=LANES * packing.joint_nodes // np.cumprod(packing.nodes),
        origin=np.ascontiguousarray(packing.transition_origins(group_observation).T),
        state=offsets(lane_state * width).reshape(-1, LANES),
        outcome=offsets(np.arange(max_lanes) * width).reshape(-1, LANES),
        scratch=buffer(math.prod(scratch_shape)).reshape(scratch_shape),
        group_size=packing.joint_nodes * LANES,
        width=width,
    )
    successor_in_chunk = observed.row - chunk_successor[observed_chunk]
    return MatrixFree(
        lam=lam,
        transitions=sums(model.states, structure.state, successor_row, structure.probability, acting=True),
        transitions_into=sums(len(O_row), successor_row, structure.state, structure.probability, acting=True),
        observations=sums(len(O_row), observed.row, lane_in_chunk[outcome_of], observed.data),
        observations_into=sums(len(lane_state), lane[outcome_of], successor_in_chunk, observed.data),
        outcomes_into=sums(model.states, state, lane_in_chunk, np.ones(len(state))),
        chunk_state=chunk_state,
        chunk_successor=chunk_successor,
        chunk_group=chunk_lane // LANES,
        pi=pi,
        next_values=buffer(len(O_row) * width),
        outcomes=buffer(max_lanes * width),
        threads=pool,
    )


def _chunks(structure: Structure, width: int, chunk_bytes: int) -> np.ndarray:
    """The first state of each chunk. A chunk keeps several groups per observation, so that few lanes are padding."""
    outcomes = structure.outcomes.nnz
    count = max(1, min(8 * width * outcomes // chunk_bytes, outcomes // (4 * LANES * len(structure.seen))))
    return np.arange(count + 1) * structure.states // count
