"""The block-sparse representation: γP stored explicitly, in 4 x 4 blocks. This is fastest for small controllers.

It is built in three stages. With O_k the distinct rows of O, and k(a, x') the row that applies after a and x':

    by_O_row[k][z, z']     = Σ_y O_k(y) λ(z' | z, y)
    by_action[a, k][z, z'] = γ π(a | z) by_O_row[k][z, z']
    blocks[x, x'][z, z']   = Σ_a T(x' | x, a) by_action[a, k(a, x')][z, z']

Equal blocks are stored once. Every index array holds flat offsets, ready for a load. Rows are short, so they are
indexed with unsigned numbers, which spares the test for a negative index.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray, uint64
from scipy import sparse

from decbench.chain.packing import Packing
from decbench.chain.structure import Cost, offsets, state_graph, structure_of
from decbench.compiled.jit import inline, inner
from decbench.compiled.machine import buffer
from decbench.compiled.simd import (
    add_to,
    as_columns,
    as_rows,
    clear,
    column_sums,
    fill16,
    load4,
    load16,
    row_sums,
    store,
)
from decbench.model.decpomdp import DecPOMDP
from decbench.util.grouping import distinct_pairs, distinct_rows, grouped


class BlockSums(NamedTuple):
    """Block i of a target is Σ weight[e] · (the source's block at offset[e]), for e from first[i] to first[i + 1]."""

    first: ndarray
    offset: ndarray
    weight: ndarray


class BlockSparse(NamedTuple):
    """γP. `operators.py` describes the methods. An array d_x holds the derivatives by x."""

    first: ndarray  # of each block row, into `column` and `block`
    column: ndarray
    block: ndarray
    O_sums: BlockSums
    T_sums: BlockSums
    action: ndarray  # for each block of by_action, the offset into the joint π
    O_row: ndarray  # for each block of by_action, the offset into by_O_row
    lam: ndarray
    by_O_row: ndarray
    by_action: ndarray
    blocks: ndarray
    d_lam: ndarray
    d_by_O_row: ndarray

    @inner
    def build(self, gamma: float, pi: ndarray) -> None:
        _gather(self.O_sums, self.lam, self.by_O_row)
        for i in range(uint64(len(self.action))):
            acting = as_columns(gamma * load4(pi, self.action[i]))
            store(self.by_action, 16 * i, acting * load16(self.by_O_row, self.O_row[i]))
        _gather(self.T_sums, self.by_action, self.blocks)

    @inline
    def propagate(self, gamma: float, f: ndarray, v: ndarray, f_out: ndarray, v_out: ndarray) -> None:
        """Both products are made in one pass over the blocks."""
        clear(f_out)
        for row in range(len(self.first) - 1):
            leaving = as_columns(load4(f, 4 * row))
            ahead = fill16(0.0)
            for e in range(self.first[uint64(row)], self.first[uint64(row + 1)]):
                block = load16(self.blocks, self.block[e])
                column = self.column[e]
                ahead += block * as_rows(load4(v, column))
                add_to(f_out, column, column_sums(block * leaving))
            store(v_out, 4 * row, row_sums(ahead))

    @inner
    def differentiate(self, gamma: float, pi: ndarray, F: ndarray, V: ndarray, d_pi: ndarray, counts: ndarray) -> None:
        """This goes back through the three stages. It overwrites `blocks` and `by_action` with their derivatives."""
        d_blocks = self.blocks
        clear(d_blocks)
        for row in range(len(self.first) - 1):
            leaving = as_columns(gamma * load4(F, 4 * row))
            for e in range(self.first[uint64(row)], self.first[uint64(row + 1)]):
                add_to(d_blocks, self.block[e], leaving * as_rows(load4(V, self.column[e])))

        d_by_action = self.by_action
        _scatter(self.T_sums, d_blocks, d_by_action)

        clear(self.d_by_O_row)
        for i in range(uint64(len(self.action))):
            derivative = load16(d_by_action, 16 * i)
            action = self.action[i]
            O_row = self.O_row[i]
            add_to(d_pi, action, row_sums(derivative * load16(self.by_O_row, O_row)))
            add_to(self.d_by_O_row, O_row, derivative * as_columns(load4(pi, action)))

        _scatter(self.O_sums, self.d_by_O_row, self.d_lam)


@inline
def _gather(sums: BlockSums, source: ndarray, target: ndarray) -> None:
    for i in range(len(sums.first) - 1):
        block = fill16(0.0)
        for e in range(sums.first[uint64(i)], sums.first[uint64(i + 1)]):
            block += sums.weight[e] * load16(source, sums.offset[e])
        store(target, 16 * i, block)


@inline
def _scatter(sums: BlockSums, source: ndarray, target: ndarray) -> None:
    """The transpose of `_gather`."""
    clear(target)
    for i in range(len(sums.first) - 1):
        block = load16(source, 16 * i)
        for e in range(sums.first[uint64(i)], sums.first[uint64(i + 1)]):
            add_to(target, sums.offset[e], sums.weight[e] * block)


def cost(model: DecPOMDP, packing: Packing) -> Cost:
    """Estimate the time of a sweep, and the memory."""
    structure = structure_of(model)
    edges = state_graph(model).nnz
    products = model.T.nnz + structure.O_rows.nnz
    tables = len(structure.action_rows[0]) + 2 * structure.O_rows.shape[0] + (2 + model.agents) * len(structure.seen)
    # Building the blocks and the M step are spread over about ten sweeps.
    cycles = 4 * edges + (6 * products + 10 * tables) / 10
    size = 160 * edges + 40 * products + 128 * tables
    blocks_each = packing.block_rows**2
    return Cost(cycles * blocks_each, size * blocks_each)


def lambda_places(model: DecPOMDP, packing: Packing) -> np.ndarray:
    """Return the places [agent, j] of the joint λ, block by block."""
    places = packing.transition_places(structure_of(model).seen)
    blocked = places.reshape(model.agents, -1, packing.block_rows, 4, packing.block_rows, 4).swapaxes(3, 4)
    return blocked.reshape(model.agents, -1)


def lay_out(model: DecPOMDP, packing: Packing, lam: np.ndarray, d_lam: np.ndarray) -> BlockSparse:
    """Allocate the representation. `lam` and `d_lam` are the joint λ and its derivatives, in `lambda_places`' order."""
    structure = structure_of(model)
    action, O_row, action_row = structure.action_rows
    state, successor, edge = distinct_pairs(structure.state, structure.successor)
    edge_sums = sparse.csr_array((structure.probability, (edge, action_row)))
    distinct_edges, distinct_index = distinct_rows(edge_sums)

    # Each matrix over (z, z') has B x B blocks, numbered row by row.
    B = packing.block_rows
    blocks_each = B * B
    block = np.arange(blocks_each)
    block_row, block_column = np.divmod(block, B)
    rows = (state[:, None] * B + block_row).ravel()
    columns = (successor[:, None] * B + block_column).ravel()
    blocks = (distinct_index[:, None] * blocks_each + block).ravel()
    first, by_row = grouped(rows, model.states * B)
    return BlockSparse(
        first=offsets(first),
        column=offsets(4 * columns[by_row]),
        block=offsets(16 * blocks[by_row]),
        O_sums=_block_sums(structure.O_rows, blocks_each),
        T_sums=_block_sums(edge_sums[distinct_edges], blocks_each),
        action=offsets(action[:, None] * packing.width + 4 * block_row),
        O_row=offsets(16 * (O_row[:, None] * blocks_each + block)),
        lam=lam,
        by_O_row=buffer(16 * blocks_each * structure.O_rows.shape[0]),
        by_action=buffer(16 * blocks_each * len(action)),
        blocks=buffer(16 * blocks_each * len(distinct_edges)),
        d_lam=d_lam,
        d_by_O_row=buffer(16 * blocks_each * structure.O_rows.shape[0]),
    )


def _block_sums(weights: sparse.csr_array, blocks_each: int) -> BlockSums:
    """Weighted sums of matrices over (z, z'), as sums of their blocks."""
    if blocks_each > 1:
        weights = sparse.kron(weights, sparse.eye_array(blocks_each), format="coo").tocsr()
    weights = weights.copy()
    weights.eliminate_zeros()
    return BlockSums(offsets(weights.indptr), offsets(16 * weights.indices.astype(np.int64)), weights.data)
