"""The column-major representation: γP applied from T sorted by next state x'. This suits many states and few nodes.

One pass over x' makes both products. With Λ_y the joint λ of the observation y:

    ahead[x', a]     = γ π(a | ·) Σ_y O(y | x', a) Λ_y V[x']
    (γPV)[x]        += T(x' | x, a) ahead[x', a]
    incoming[x', a] += T(x' | x, a) F[x]
    (γPᵀF)[x']       = Σ_y Λ_yᵀ Σ_a O(y | x', a) γ π(a | ·) incoming[x', a]

Only x is out of order. F[x] and (γPV)[x] share a cache line, so an entry of T costs one line, fetched well ahead.
The first and last line work on 4 x 4 blocks, and on so few states at a time that prefetching continues meanwhile.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from numpy import ndarray
from scipy import sparse

from decbench.chain.packing import Packing, round_up
from decbench.chain.structure import offsets, once_per_model, read_only
from decbench.compiled.jit import inline, inner, kernel
from decbench.compiled.machine import buffer, drop_denormals, restore_mode
from decbench.compiled.simd import (
    add_multiple,
    add_to,
    block_product,
    clear,
    column_sums,
    fill4,
    fill16,
    join,
    load4,
    load16,
    prefetch,
    row_sums,
    store,
    transpose,
)
from decbench.compiled.threads import Threads, claim, release, thread_pool, useful_threads
from decbench.model.decpomdp import DecPOMDP

_CHUNK = 4  # states
# How far ahead memory is prefetched.
_ENTRIES_AHEAD = 96
_STATES_AHEAD = 32
# The rows of a thread's scratch.
_BY_Y, _EXPECTED, _AHEAD, _INCOMING, _D_ACTING, _D_LAM = range(6)
_SCRATCH_ROWS = 6
# This representation stores the joint λ, and O as a dense array. Past these sizes, the matrix-free one is faster.
_MAX_WIDTH = 16
_MAX_O_PER_T = 8
_MAX_ACTIONS = 2**16 // (4 * _CHUNK)  # A slot has 16 bits.


class ColumnTables(NamedTuple):
    """All policies on a model share these. A and Y are padded to multiples of four."""

    first: ndarray  # of each chunk of states x', into the next three
    state: ndarray  # x
    slot: ndarray  # 4 * (a + A * the place of x' in its chunk)
    probability: ndarray
    O: ndarray  # [a, x', y]
    states: int
    A: int
    Y: int


class ColumnMajor(NamedTuple):
    """γP. `operators.py` describes the methods."""

    tables: ColumnTables
    actions: int  # without the padding
    width: int
    acting: ndarray  # [z // 4, a, z % 4]: γ π(a | z)
    lam: ndarray  # [z // 4, y // 4, z']: a block [y % 4, z % 4]
    d_lam: ndarray
    interleaved: ndarray  # [thread]: F and the thread's part of γPV, in alternating groups of four entries
    scratch: ndarray  # [thread, _SCRATCH_ROWS]
    threads: Threads | None

    @inline
    def build(self, gamma: float, pi: ndarray) -> None:
        for z in range(0, self.width, 4):
            for a in range(self.actions):
                store(self.acting, z * self.tables.A + 4 * a, gamma * load4(pi, a * self.width + z))

    @inner
    def propagate(self, gamma: float, f: ndarray, v: ndarray, f_out: ndarray, v_out: ndarray) -> None:
        _all_parts(self, False, f, v, f_out, self.threads)
        for i in range(0, len(v), 4):
            sums = load4(self.interleaved, 2 * i + 4)
            for part in range(1, len(self.interleaved)):
                sums += load4(self.interleaved, 2 * (part * len(v) + i) + 4)
            store(v_out, i, sums)

    @inner
    def differentiate(self, gamma: float, pi: ndarray, F: ndarray, V: ndarray, d_pi: ndarray, counts: ndarray) -> None:
        for part in range(len(self.interleaved)):
            clear(self.scratch[part, _D_ACTING])
            clear(self.scratch[part, _D_LAM])
        _all_parts(self, True, F, V, F, self.threads)
        clear(self.d_lam)
        for part in range(len(self.interleaved)):
            d_acting = self.scratch[part, _D_ACTING]
            for z in range(0, self.width, 4):
                for a in range(self.actions):
                    add_to(d_pi, a * self.width + z, gamma * load4(d_acting, z * self.tables.A + 4 * a))
            add_multiple(1.0, self.scratch[part, _D_LAM, : len(self.d_lam)], self.d_lam)


@inline
def _all_parts(
    matrix: ColumnMajor, differentiating: bool, f: ndarray, v: ndarray, f_out: ndarray, threads: Threads | None
) -> None:
    """Make the pass, which has one part of the states x' per thread."""
    tables, _, width, acting, lam, _, interleaved, scratch, _ = matrix
    differentiating = bool(differentiating)  # Numba would compile everything below once for each literal.
    if threads is not None and claim(threads):
        _parts_in_parallel(tables, width, acting, lam, differentiating, f, v, f_out, interleaved, scratch)
        release(threads)
    else:
        for part in range(len(interleaved)):
            _one_part(tables, width, acting, lam, differentiating, f, v, f_out, interleaved, scratch, part)


@kernel(parallel=True)
def _parts_in_parallel(
    tables: ColumnTables, width: int, acting: ndarray, lam: ndarray, differentiating: bool,
    f: ndarray, v: ndarray, f_out: ndarray, interleaved: ndarray, scratch: ndarray,
) -> None:  # fmt: skip
    # Numba cannot pass a named tuple of arrays into a parallel loop, so it is rebuilt there.
    first, state, slot, probability, O, states, A, Y = tables
    for part in prange(len(interleaved)):
        mode = drop_denormals()
        own = ColumnTables(first, state, slot, probability, O, states, A, Y)
        _one_part(own, width, acting, lam, differentiating, f, v, f_out, interleaved, scratch, int(part))
        restore_mode(mode)


@inner
def _one_part(
    tables: ColumnTables, width: int, acting: ndarray, lam: ndarray, differentiating: bool,
    f: ndarray, v: ndarray, f_out: ndarray, interleaved: ndarray, scratch: ndarray, part: int,
) -> None:  # fmt: skip
    own = interleaved[part]
    for i in range(0, len(f), 4):
        store(own, 2 * i, join(load4(f, i), fill4(0.0)))
    chunks = len(tables.first) - 1
    begin = chunks * part // len(interleaved)
    end = chunks * (part + 1) // len(interleaved)
    if tables.A == tables.Y == width == 4:  # With constant sizes, LLVM removes most of the loops.
        four: Any = np.int64(4)  # Numba would compile `_pass` again for a literal.
        _pass(tables, four, four, four, acting, lam, differentiating, v, f_out, own, scratch[part], begin, end)
    else:
        _pass(tables, tables.A, tables.Y, width, acting, lam, differentiating, v, f_out, own, scratch[part], begin, end)


@inline
def _pass(
    tables: ColumnTables, A: int, Y: int, width: int, acting: ndarray, lam: ndarray, differentiating: bool,
    V: ndarray, f_out: ndarray, interleaved: ndarray, scratch: ndarray, begin: int, end: int,
) -> None:  # fmt: skip
    """The chunks from `begin` to `end`. If `differentiating`, the derivatives by `acting` and `lam` replace f_out."""
    by_y = scratch[_BY_Y]
    expected = scratch[_EXPECTED]
    ahead = scratch[_AHEAD]
    incoming = scratch[_INCOMING]
    d_acting = scratch[_D_ACTING]
    d_lam = scratch[_D_LAM]
    for chunk in range(begin, end):
        x0 = _CHUNK * chunk
        first = int(tables.first[chunk])
        last = int(tables.first[chunk + 1])
        # Among so many scattered fetches, the processor's own prefetching falls behind even on these.
        for a in range(A):
            _fetch(tables.O, (a * tables.states + x0 + _STATES_AHEAD) * Y, _CHUNK * Y)
        _fetch(tables.probability, first + 4 * _ENTRIES_AHEAD, last - first)
        _fetch(V, (x0 + _STATES_AHEAD) * width, _CHUNK * width)
        _fetch(f_out, (x0 + _STATES_AHEAD) * width, _CHUNK * width)

        # The first line of the formulas.
        for x in range(x0, min(x0 + _CHUNK, tables.states)):
            for z in range(0, width, 4):
                for y in range(0, Y, 4):
                    block = fill16(0.0)
                    for z_next in range(width):
                        block += V[np.uint64(x * width + z_next)] * load16(lam, (z * Y + 4 * y) * width + 16 * z_next)
                    store(by_y, 4 * y, block)
                for a in range(0, A, 4):
                    block = fill16(0.0)
                    for y in range(0, Y, 4):
                        block += block_product(_O_block(tables, Y, a, x, y), by_y, 4 * y)
                    at = (_CHUNK * z + 4 * (x - x0)) * A + 4 * a
                    store(ahead, at, block * load16(acting, z * A + 4 * a))
                    store(incoming, at, fill16(0.0))
                    if differentiating:
                        store(expected, at, block)

        # The two middle lines, which go through the entries of T.
        for z in range(0, width, 4):
            for e in range(first, last):
                prefetch(interleaved, 2 * (tables.state[e + _ENTRIES_AHEAD] * width + z))
                source = 2 * (tables.state[e] * width + z)
                at = _CHUNK * z * A + tables.slot[e]
                probability = tables.probability[e]
                leaving = load4(interleaved, source)
                entered = load4(incoming, at)
                add_to(interleaved, source + 4, probability * load4(ahead, at))
                store(incoming, at, entered + probability * leaving)

        # The last line.
        for x in range(x0, min(x0 + _CHUNK, tables.states)):
            for z in range(0, width, 4):
                for a in range(0, A, 4):
                    at = (_CHUNK * z + 4 * (x - x0)) * A + 4 * a
                    if differentiating:
                        add_to(d_acting, z * A + 4 * a, load16(incoming, at) * load16(expected, at))
                    store(incoming, at, load16(incoming, at) * load16(acting, z * A + 4 * a))
                for y in range(0, Y, 4):
                    block = fill16(0.0)
                    for a in range(0, A, 4):
                        observing = transpose(_O_block(tables, Y, a, x, y))
                        block += block_product(observing, incoming, (_CHUNK * z + 4 * (x - x0)) * A + 4 * a)
                    for z_next in range(0, width, 4):
                        at = (z * Y + 4 * y) * width + 16 * z_next
                        target = x * width + z_next
                        if differentiating:
                            for k in range(4):
                                add_to(d_lam, at + 16 * k, V[target + k] * block)
                        else:
                            arriving = _dot_with_four(block, lam, at)
                            store(f_out, target, arriving if z == y == 0 else arriving + load4(f_out, target))


@inline
def _O_block(tables: ColumnTables, Y: int, a: int, x: int, y: int) -> Any:
    """The block of O(y | x, a) for the four actions from a, and the four observations from y."""
    step = tables.states * Y
    at = a * step + x * Y + y
    upper = join(load4(tables.O, at), load4(tables.O, at + step))
    lower = join(load4(tables.O, at + 2 * step), load4(tables.O, at + 3 * step))
    return join(upper, lower)


@inline
def _fetch(array: ndarray, begin: int, count: int) -> None:
    for i in range(0, count, 8):
        prefetch(array, begin + i)


@inline
def _dot_with_four(block: Any, blocks: ndarray, at: int) -> Any:
    """The dot products of a block with four consecutive blocks."""
    left = join(column_sums(block * load16(blocks, at)), column_sums(block * load16(blocks, at + 16)))
    right = join(column_sums(block * load16(blocks, at + 32)), column_sums(block * load16(blocks, at + 48)))
    return row_sums(join(left, right))


def suits(model: DecPOMDP, packing: Packing) -> bool:
    """Return whether the joint λ and a dense O are small enough for this representation."""
    A, Y = _padded_sizes(model)
    return packing.width <= _MAX_WIDTH and A <= _MAX_ACTIONS and model.states * A * Y <= _MAX_O_PER_T * model.T.nnz


def table_bytes(model: DecPOMDP) -> int:
    """Return the memory of the `ColumnTables`."""
    A, Y = _padded_sizes(model)
    O_bytes = 0 if _has_dense_O(model) else 8 * model.states * A * Y
    return 14 * model.T.nnz + O_bytes


def lambda_places(model: DecPOMDP, packing: Packing) -> np.ndarray:
    """Return the places [agent, j] of the joint λ. A padding observation is never made, so any will do for it."""
    _, Y = _padded_sizes(model)
    places = packing.transition_places(np.arange(Y) % model.joint_observations)
    blocked = places.reshape(model.agents, -1, 4, packing.block_rows, 4, packing.width).transpose(0, 3, 1, 5, 2, 4)
    return blocked.reshape(model.agents, -1)


def lay_out(model: DecPOMDP, packing: Packing, lam: np.ndarray, d_lam: np.ndarray, threads: int) -> ColumnMajor:
    """Allocate the representation. `lam` and `d_lam` are the joint λ and its derivatives, in `lambda_places`' order."""
    tables = _tables(model)
    width = packing.width
    pool = thread_pool(useful_threads(3 * model.T.nnz * width, threads))
    parts = pool.parts if pool else 1
    scratch_length = max(_CHUNK * tables.A * width, len(lam))
    return ColumnMajor(
        tables=tables,
        actions=model.joint_actions,
        width=width,
        acting=buffer(tables.A * width),
        lam=lam,
        d_lam=d_lam,
        interleaved=buffer(parts * 2 * model.states * width).reshape(parts, -1),
        scratch=buffer(parts * _SCRATCH_ROWS * scratch_length).reshape(parts, _SCRATCH_ROWS, -1),
        threads=pool,
    )


def _padded_sizes(model: DecPOMDP) -> tuple[int, int]:
    return round_up(model.joint_actions, 4), round_up(model.joint_observations, 4)


@once_per_model
def _tables(model: DecPOMDP) -> ColumnTables:
    X = model.states
    A, Y = _padded_sizes(model)
    columns = model.T.tocsc()
    first = offsets(np.append(columns.indptr[:-1:_CHUNK], columns.nnz))
    slot = np.repeat((np.arange(X) % _CHUNK * A).astype(np.uint16), np.diff(columns.indptr))
    slot += (columns.indices // X).astype(np.uint16)
    slot *= 4
    state = np.zeros(columns.nnz + _ENTRIES_AHEAD, np.uint32)
    np.remainder(columns.indices, X, out=state[: columns.nnz], casting="unsafe")
    probability = columns.data
    del columns  # Its indices are freed before O takes its memory.
    return ColumnTables(first, state, slot, probability, read_only(_dense_O(model)), X, A, Y)


def _has_dense_O(model: DecPOMDP) -> bool:
    """Whether O has no zeros and needs no padding, so that its own entries are the dense array."""
    A, Y = _padded_sizes(model)
    return bool(model.O.nnz == A * model.states * Y)


def _dense_O(model: DecPOMDP) -> np.ndarray:
    if _has_dense_O(model):
        return model.O.data
    A, Y = _padded_sizes(model)
    O = buffer(A * model.states * Y)
    rows = O.reshape(-1, Y)[: model.O.shape[0]]
    sparse.csr_array((model.O.data, model.O.indices, model.O.indptr), shape=rows.shape).toarray(out=rows)
    return O
