"""LU factorisation of I - γP on 4 x 4 blocks, over a pattern of fill that is computed once.

The pattern is the same in every iteration, which SuperLU cannot exploit, and it is full where the chain is dense.
I - γP is a diagonally dominant M-matrix: it needs no pivoting, and both solutions come out non-negative.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from decbench.chain.block_sparse import BlockSparse
from decbench.chain.packing import Packing
from decbench.chain.structure import offsets, state_graph
from decbench.compiled.jit import entry, inline, inner
from decbench.compiled.machine import buffer, is_set
from decbench.compiled.simd import (
    add_to,
    as_columns,
    as_rows,
    block_product,
    column_sums,
    copy,
    fill16,
    load4,
    load16,
    row_sums,
    store,
)
from decbench.model.decpomdp import DecPOMDP
from decbench.util import limits
from decbench.util.clock import late_import

_BYTES_PER_BLOCK = 160
# Up to this many states, looking for an order costs more than it can save.
_FEW_STATES = 8
# Minimum degree finds the better order, but takes quadratic time on graphs that fill in. COLAMD does not.
_MAX_MINIMUM_DEGREE_STATES = 5_000


class Factorisation(NamedTuple):
    """Step i eliminates block row order[i]. `blocks` holds -L and -U, and on the diagonal the inverse of U's."""

    order: ndarray
    first: ndarray  # of each step's row, into `column` and `blocks`
    diagonal: ndarray  # likewise, of its block on the diagonal
    column: ndarray  # in the order of elimination, as offsets into F and V
    position: ndarray  # the inverse of `order`
    blocks: ndarray
    row: ndarray  # the row being eliminated, with a block for every block column


@inner
def factorise(lu: Factorisation, matrix: BlockSparse, stop: ndarray) -> None:
    """Fill `lu.blocks` for the matrix γP, a row at a time."""
    for i in range(len(lu.order)):
        source = lu.order[i]
        for e in range(matrix.first[source], matrix.first[source + 1]):
            store(lu.row, 4 * matrix.column[e], load16(matrix.blocks, matrix.block[e]))
        for e in range(lu.first[i], lu.first[i + 1]):
            block = load16(lu.row, 4 * lu.column[e])
            store(lu.row, 4 * lu.column[e], fill16(0.0))
            if e < lu.diagonal[i]:
                pivot = lu.position[lu.column[e] // 4]
                block = block_product(block, lu.blocks, 16 * lu.diagonal[pivot])
                for upper in range(lu.diagonal[pivot] + 1, lu.first[pivot + 1]):
                    add_to(lu.row, 4 * lu.column[upper], block_product(block, lu.blocks, 16 * upper))
            store(lu.blocks, 16 * e, block)
        invert_identity_minus(lu.blocks, 16 * lu.diagonal[i])
        if is_set(stop):
            return


@inline
def invert_identity_minus(blocks: ndarray, at: int) -> None:
    """Replace the block Q at this offset with (I - Q)⁻¹, by Gauss-Jordan elimination."""
    store(blocks, at, -1.0 * load16(blocks, at))
    for k in range(4):
        blocks[at + 5 * k] += 1
    for k in range(4):
        inverse = 1 / blocks[at + 5 * k]
        blocks[at + 5 * k] = 1
        pivot_row = inverse * load4(blocks, at + 4 * k)
        for i in range(4):
            factor = blocks[at + 4 * i + k]
            blocks[at + 4 * i + k] = 0
            store(blocks, at + 4 * i, load4(blocks, at + 4 * i) - factor * pivot_row)
        store(blocks, at + 4 * k, pivot_row)


@inner
def solve(lu: Factorisation, b: ndarray, x: ndarray) -> None:
    """Solve (I - γP) x = b."""
    for i in range(len(lu.order)):
        at = 4 * lu.order[i]
        store(x, at, load4(b, at) + _row_times(lu, lu.first[i], lu.diagonal[i], x))
    for i in range(len(lu.order) - 1, -1, -1):
        at = 4 * lu.order[i]
        rest = load4(x, at) + _row_times(lu, lu.diagonal[i] + 1, lu.first[i + 1], x)
        store(x, at, row_sums(load16(lu.blocks, 16 * lu.diagonal[i]) * as_rows(rest)))


@inner
def solve_transposed(lu: Factorisation, b: ndarray, x: ndarray) -> None:
    """Solve (I - γP)ᵀ x = b."""
    copy(b, x)
    for i in range(len(lu.order)):
        at = 4 * lu.order[i]
        solved = column_sums(load16(lu.blocks, 16 * lu.diagonal[i]) * as_columns(load4(x, at)))
        store(x, at, solved)
        _add_times_row(lu, lu.diagonal[i] + 1, lu.first[i + 1], solved, x)
    for i in range(len(lu.order) - 1, -1, -1):
        _add_times_row(lu, lu.first[i], lu.diagonal[i], load4(x, 4 * lu.order[i]), x)


@inline
def _row_times(lu: Factorisation, begin: int, end: int, x: ndarray) -> Any:
    """The blocks from `begin` to `end`, times x."""
    sums = fill16(0.0)
    for e in range(begin, end):
        sums += load16(lu.blocks, 16 * e) * as_rows(load4(x, lu.column[e]))
    return row_sums(sums)


@inline
def _add_times_row(lu: Factorisation, begin: int, end: int, factor: Any, x: ndarray) -> None:
    """Add to x the vector `factor` times the blocks from `begin` to `end`."""
    for e in range(begin, end):
        add_to(x, lu.column[e], column_sums(load16(lu.blocks, 16 * e) * as_columns(factor)))


def lay_out(model: DecPOMDP, packing: Packing) -> Factorisation:
    """Choose the order of elimination, find the pattern of fill on the graph of the states, and allocate the blocks."""
    states = model.states
    state_order = _elimination_order(model)
    first, lower = _lower_pattern(model, state_order)
    upper = np.repeat(np.arange(states), np.diff(first))
    diagonal = np.arange(states)
    rows = np.concatenate([upper, lower, diagonal])
    columns = np.concatenate([lower, upper, diagonal])

    # Each entry of that pattern has B x B blocks. A block's key is row * size + column.
    B = packing.block_rows
    size = states * B
    block_row, block_column = np.divmod(np.arange(B * B), B)
    keys = np.sort((rows[:, None] * B + block_row) * size + columns[:, None] * B + block_column, axis=None)
    order = (state_order[:, None] * B + np.arange(B)).ravel()
    return Factorisation(
        order=offsets(order),
        first=offsets(np.searchsorted(keys, np.arange(size + 1) * size)),
        diagonal=offsets(np.searchsorted(keys, np.arange(size) * (size + 1))),
        column=offsets(4 * order[keys % size]),
        position=offsets(np.argsort(order)),
        blocks=buffer(16 * len(keys)),
        row=buffer(16 * size),
    )


def warm_up() -> Factorisation:
    """Load the code that `lay_out` needs, and return a factorisation of no rows, for which its users can compile."""
    late_import("scipy.sparse.linalg")
    _lower_fill(np.zeros(2, np.int64), np.zeros(0, np.int64), 0, _fill_scratch(1), np.zeros(0, np.int32))
    empty = offsets(np.zeros(0))
    return Factorisation(empty, empty, empty, empty, empty, buffer(0), buffer(0))


def factorisation_bytes(model: DecPOMDP, packing: Packing, available: float) -> float:
    """Bound the memory of the factorisation. The fill is counted only if a full matrix would not fit with ease."""
    bytes_per_entry = _BYTES_PER_BLOCK * packing.block_rows**2
    full = bytes_per_entry * model.states**2
    if full <= available / 2:
        return full
    graph = _ordered_graph(model, _elimination_order(model))
    max_entries = limits.MEMORY.value // (2 * bytes_per_entry)
    entries = _lower_fill(*graph, max_entries, _fill_scratch(model.states), np.zeros(0, np.int32))
    return bytes_per_entry * (model.states + 2 * entries)


def _elimination_order(model: DecPOMDP) -> np.ndarray:
    """SciPy offers its orderings only through a factorisation, so ask for one that drops nearly every entry."""
    states = model.states
    if states <= _FEW_STATES:
        return np.arange(states)
    graph = state_graph(model)
    dominant = ((graph + graph.T).astype(float) + 1e3 * states * sparse.eye_array(states)).tocsc()
    method = "MMD_AT_PLUS_A" if states <= _MAX_MINIMUM_DEGREE_STATES else "COLAMD"
    spilu = late_import("scipy.sparse.linalg").spilu
    factor = spilu(dominant, drop_tol=0.5, fill_factor=1, permc_spec=method, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


def _ordered_graph(model: DecPOMDP, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The undirected graph of the states in this order, as row starts and columns."""
    graph = state_graph(model)
    ordered = (graph + graph.T)[order][:, order]
    return ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)


def _lower_pattern(model: DecPOMDP, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern of L below its diagonal, as row starts and columns."""
    states = model.states
    if states <= _FEW_STATES:
        return np.append(0, np.cumsum(order)), np.flatnonzero(np.tri(states, k=-1)) % states
    graph = _ordered_graph(model, order)
    # The entries are counted first, so that no more memory is taken than they need.
    entries = _lower_fill(*graph, states**2, _fill_scratch(states), np.zeros(0, np.int32))
    scratch = _fill_scratch(states)
    columns = np.empty(entries, np.int32)
    _lower_fill(*graph, entries, scratch, columns)
    return np.append(0, scratch[_ROW_END]), columns


# The rows of the scratch of `_lower_fill`: a state's parent in the elimination tree, the last row that has an entry in
# its column, and where its own row ends.
_PARENT, _LAST_ROW, _ROW_END = range(3)


def _fill_scratch(states: int) -> np.ndarray:
    return np.full((3, states), -1, np.int64)


@entry
def _lower_fill(indptr: ndarray, indices: ndarray, max_entries: int, scratch: ndarray, columns: ndarray) -> int:
    """Count the entries of L for a symmetric pattern, by its elimination tree, and list them as far as there is room.

    It stops, unfinished, past `max_entries`.
    """
    count = 0
    for row in range(len(indptr) - 1):
        scratch[_LAST_ROW, row] = row
        for e in range(indptr[row], indptr[row + 1]):
            column = indices[e]
            while column < row and scratch[_LAST_ROW, column] != row:
                scratch[_LAST_ROW, column] = row
                if count < len(columns):
                    columns[count] = column
                count += 1
                if scratch[_PARENT, column] < 0:
                    scratch[_PARENT, column] = row
                column = scratch[_PARENT, column]
        scratch[_ROW_END, row] = count
        if count > max_entries:
            break
    return count
