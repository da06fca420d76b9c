"""The arrays that grow during a search, and the count of its work.

Kernels cannot allocate. So a kernel returns before a backup that might not fit, and Python then enlarges the arrays.
"""

from typing import Any

import numpy as np

from decbench.compiled.jit import inline, inner
from decbench.compiled.structs import Struct

# The Python around one call of a kernel takes about this long.
_CALL_SECONDS = 5e-5


def record(floats: str = "", integers: str = "", long_integers: str = "") -> np.dtype:
    """Return a structured type with the named fields. Integers have 32 bits, and the others 64."""
    kinds = {"f8": floats, "i8": long_integers, "i4": integers}
    return np.dtype([(name, kind) for kind, names in kinds.items() for name in names.split()], align=True)


class Meter(Struct):
    """The kernels add their `work` here, in estimated nanoseconds, and return early once `stop[0]` is set."""

    work: int
    stop: np.ndarray

    def read(self) -> float:
        """Return the estimated seconds since the last reading."""
        seconds = 1e-9 * self.work + _CALL_SECONDS
        self.work = 0
        return seconds


class Memory:
    """The bytes that a search may still take."""

    def __init__(self, free: int) -> None:
        self.free = free

    def take(self, count: int) -> None:
        """Count bytes that are taken elsewhere, or raise a MemoryError."""
        if count > self.free:
            raise MemoryError
        self.free -= count

    def enlarged(self, array: np.ndarray, needed: int) -> np.ndarray:
        """Return the array with at least `needed` rows, of which the new ones are zero, or raise a MemoryError."""
        if needed <= len(array):
            return array
        row_bytes = array[:1].nbytes
        # Both arrays exist while the one is copied into the other.
        rows = min(max(needed, 2 * len(array)), self.free // row_bytes)
        if rows < needed:
            raise MemoryError
        larger = np.zeros((rows, *array.shape[1:]), array.dtype)
        larger.reshape(-1).view(np.uint8)[: array.nbytes] = array.reshape(-1).view(np.uint8)
        self.free -= larger.nbytes - array.nbytes
        return larger


_TABLE = record(long_integers="first rows capacity count pruned_at")


class BlockTables(Struct):
    """A table of numbers for each block, all in the array `cells`. A column is an item, so that scans run along rows.

    A table that grows moves to the end of the `used` cells. None needs more than `reserve` cells for that.
    """

    blocks: np.ndarray
    cells: np.ndarray
    used: int
    reserve: int

    def __init__(self, rows: np.ndarray, capacity: int) -> None:
        blocks = np.zeros(len(rows), _TABLE)
        blocks["first"] = (rows.cumsum() - rows) * capacity
        blocks["rows"] = rows
        blocks["capacity"] = capacity
        used = int(rows.sum()) * capacity
        reserve = int(rows.max()) * _next_capacity(capacity)
        super().__init__(blocks=blocks, cells=np.zeros(used + reserve), used=used, reserve=reserve)

    def make_room(self, memory: Memory) -> None:
        self.cells = memory.enlarged(self.cells, self.used + self.reserve)


@inline
def can_grow(tables: BlockTables) -> bool:
    return tables.used + tables.reserve <= len(tables.cells)


@inline
def row(tables: BlockTables, table: Any, index: int) -> np.ndarray:
    """Return the columns that are in use in one row of a table, given its record in `blocks`."""
    first = table.first + index * table.capacity
    return tables.cells[first : first + table.count]


@inline
def _next_capacity(capacity: int) -> int:
    # Rows that lie a power of two apart would defeat the CPU's cache.
    return 2 * capacity + 8


@inner
def grow(tables: BlockTables, table: Any) -> None:
    """Double a table's capacity. The caller has checked `can_grow`."""
    capacity = _next_capacity(table.capacity)
    for index in range(table.rows):
        old = row(tables, table, index)
        new = tables.cells[tables.used + index * capacity :]
        for column in range(len(old)):
            new[column] = old[column]
    table.first = tables.used
    table.capacity = capacity
    tables.used += table.rows * capacity
    tables.reserve = max(tables.reserve, table.rows * _next_capacity(capacity))
