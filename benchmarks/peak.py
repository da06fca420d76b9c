"""How near a sweep comes to what one core of this machine can do.

    python -m benchmarks.peak

The peaks are measured here too: independent multiply-adds in registers, and reading an array of the sweep's size.
"""

import sys
import timeit
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import decbench
from benchmarks.common import PAPER_PROBLEMS, load_model, print_markdown, random_model
from decbench.algorithms.em.em import EM
from decbench.chain.block_sparse import BlockSparse
from decbench.chain.column_major import ColumnMajor
from decbench.chain.node_transitions import LANES
from decbench.chain.operators import ChainArrays
from decbench.compiled.machine import buffer
from decbench.compiled.simd import fill16, load16, total


@numba.njit
def multiply_adds(steps: int, factor: float) -> float:
    """Makes 2 * 80 * steps operations, in enough independent chains to hide their latency."""
    a = fill16(1.0)
    b = fill16(2.0)
    c = fill16(3.0)
    d = fill16(4.0)
    e = fill16(5.0)
    for _ in range(steps):
        a += factor * a
        b += factor * b
        c += factor * c
        d += factor * d
        e += factor * e
    return total(a + b + c + d + e)


@numba.njit
def read(array: np.ndarray, times: int) -> float:
    a = b = fill16(0.0)
    for _ in range(times):
        for i in range(0, len(array), 32):
            a += load16(array, i)
            b += load16(array, i + 16)
    return total(a + b)


def best_seconds(work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))


def bandwidth(size: int) -> float:
    """Bytes per second, reading an array of this many bytes again and again."""
    array = buffer(32 * (size // 256 + 1))
    array[:] = 1
    times = max(1, 2**29 // array.nbytes)
    return times * array.nbytes / best_seconds(lambda: read(array, times))


def work_per_sweep(chain: ChainArrays) -> tuple[int, int]:
    """The operations of a sweep, and the bytes of the arrays that it touches, each counted once."""
    matrix = chain.matrix
    vectors = 6 * chain.F.nbytes
    if isinstance(matrix, BlockSparse):
        return 64 * len(matrix.block), vectors + matrix.blocks.nbytes + matrix.block.nbytes + matrix.column.nbytes
    if isinstance(matrix, ColumnMajor):
        own = matrix.tables
        width = chain.width
        arrays = (own.first, own.state, own.slot, own.probability, own.O, matrix.interleaved)
        operations = 4 * width * (len(own.probability) + len(own.O) + own.states * own.Y * width)
        return operations, vectors + sum(array.nbytes for array in arrays)
    tables = (
        matrix.transitions,
        matrix.transitions_into,
        matrix.observations,
        matrix.observations_into,
        matrix.outcomes_into,
    )
    operations = sum(len(rows.weight) * chain.width * (2 if rows.action is None else 3) for rows in tables)
    operations += 4 * len(matrix.lam.origin) * LANES * int(matrix.lam.nodes.prod() * matrix.lam.nodes.sum())
    indices = sum(array.nbytes for rows in tables for array in rows if array is not None)
    return operations, vectors + indices + matrix.next_values.nbytes + matrix.outcomes.nbytes


def main() -> int:
    steps = 10**7
    peak = 160 * steps / best_seconds(lambda: multiply_adds(steps, 1e-12))
    print(f"Peaks: {peak / 1e9:.0f} GFLOP/s, and {bandwidth(2**30) / 1e9:.0f} GB/s from main memory.")
    cases = [(load_model(name), 2) for name in PAPER_PROBLEMS]
    rows = []
    for model, nodes in [*cases, (load_model("boxpushing"), 30), (random_model(100_000), 2)]:
        solver = EM(model, decbench.Policy.random(model, nodes), decbench.Settings(gamma=0.99 if nodes == 2 else 0.95))
        seconds = min(sum(step.seconds) / step.total_sweeps for step in (solver.step_many(0, 1) for _ in range(3)))
        chain = solver._workspace.arrays
        operations, size = work_per_sweep(chain)
        arithmetic = operations / seconds
        reading = size / seconds
        sweep = [model.name, nodes, type(chain.matrix).__name__, f"{1e6 * seconds:,.2f}", f"{size / 1024:,.0f}"]
        shares = [f"{arithmetic / peak:.0%}", f"{reading / 1e9:.0f}", f"{reading / bandwidth(size):.0%}"]
        rows.append([*sweep, f"{arithmetic / 1e9:.1f}", *shares])
    print_markdown(
        ["problem", "nodes", "representation", "µs", "KiB", "GFLOP/s", "of peak", "GB/s", "of a plain read"], rows
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
