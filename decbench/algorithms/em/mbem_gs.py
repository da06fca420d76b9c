"""`--algo mbem-gs`: MBEM with Gauss-Seidel sweeps, which the paper's conclusion suggests.

A sweep works in place. It solves for one block row at a time, given the new values of the rows before it.
"""

from typing import NamedTuple

import numpy as np
from numpy import inf, ndarray

from decbench.algorithms.em.base import CompiledEM
from decbench.algorithms.em.mbem import change_ceiling, change_threshold
from decbench.chain.block_lu import invert_identity_minus
from decbench.chain.block_sparse import BlockSparse
from decbench.chain.operators import ChainArrays
from decbench.chain.structure import offsets
from decbench.compiled.jit import inline, inner
from decbench.compiled.machine import buffer, is_set
from decbench.compiled.simd import (
    absolute,
    as_columns,
    as_rows,
    column_sums,
    copy,
    fill4,
    fill16,
    larger,
    largest,
    load4,
    load16,
    row_sums,
    store,
    total,
)
from decbench.util.grouping import grouped


class GaussSeidelMBEM(CompiledEM):
    """MBEM with sweeps in place, state by state."""

    _representation = "block-sparse"

    def make_step(self) -> "GaussSeidel":
        matrix = self._workspace.arrays.matrix
        assert isinstance(matrix, BlockSparse)
        rows = len(matrix.first) - 1
        row = np.repeat(4 * np.arange(rows), np.diff(matrix.first))
        first, by_column = grouped(matrix.column // 4, rows)
        return GaussSeidel(
            threshold=change_threshold(self.gamma, self.settings.epsilon),
            first=offsets(first),
            row=offsets(row[by_column]),
            block=matrix.block[by_column],
            inverse=buffer(16 * rows),
        )


class GaussSeidel(NamedTuple):
    """mbem-gs's E step."""

    threshold: float
    first: ndarray  # of each block column of γP, into `row` and `block`
    row: ndarray
    block: ndarray
    inverse: ndarray  # per block row, of I minus its block on the diagonal

    @inner
    def e_step(self, chain: ChainArrays, is_first: bool) -> int:
        _invert_diagonal(chain.matrix, self.inverse)  # type: ignore[arg-type]
        if is_first:
            copy(chain.p0, chain.F)
            copy(chain.r, chain.V)
        sweeps = 0
        ceiling = inf
        while True:
            change = _sweep_in_place(self, chain)
            sweeps += 1
            ceiling = change_ceiling(ceiling, change, chain.gamma)
            if min(change, ceiling) < self.threshold or is_set(chain.stop):
                return sweeps


@inline
def _invert_diagonal(matrix: BlockSparse, inverse: ndarray) -> None:
    for row in range(len(matrix.first) - 1):
        store(inverse, 16 * row, fill16(0.0))
        for e in range(matrix.first[row], matrix.first[row + 1]):
            if matrix.column[e] == 4 * row:
                store(inverse, 16 * row, load16(matrix.blocks, matrix.block[e]))
        invert_identity_minus(inverse, 16 * row)


@inline
def _sweep_in_place(step: GaussSeidel, chain: ChainArrays) -> float:
    """Returns max(‖ΔF‖₁, ‖ΔV‖∞)."""
    matrix: BlockSparse = chain.matrix  # type: ignore[assignment]
    F = chain.F
    V = chain.V
    F_change = fill4(0.0)
    V_change = fill4(0.0)
    for row in range(len(step.first) - 1):
        arriving = fill16(0.0)
        for e in range(step.first[row], step.first[row + 1]):
            arriving += load16(matrix.blocks, step.block[e]) * as_columns(load4(F, step.row[e]))
        ahead = fill16(0.0)
        for e in range(matrix.first[row], matrix.first[row + 1]):
            ahead += load16(matrix.blocks, matrix.block[e]) * as_rows(load4(V, matrix.column[e]))

        i = 4 * row
        inverse = load16(step.inverse, 16 * row)
        F_step = column_sums(inverse * as_columns(load4(chain.p0, i) + column_sums(arriving) - load4(F, i)))
        V_step = row_sums(inverse * as_rows(load4(chain.r, i) + row_sums(ahead) - load4(V, i)))
        F_change += absolute(F_step)
        V_change = larger(V_change, absolute(V_step))
        # Only rounding could make these negative.
        store(F, i, larger(load4(F, i) + F_step, fill4(0.0)))
        store(V, i, larger(load4(V, i) + V_step, fill4(0.0)))
    return max(total(F_change), largest(V_change))
