"""Grouping items by key, and equal keys, pairs and rows of arrays."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
from scipy import sparse

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

# Keys are counted, not sorted, when there are at most this many possible ones for each that is given.
_DENSE_KEYS = 4


def by_key(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group the items by their keys, both in the order of first appearance."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (first, order) for keys below `count`: order[first[k] : first[k + 1]] are the sorted indices of key k."""
    # SciPy's change of format is a counting sort, which takes linear time.
    index = np.int32 if max(len(keys), count) < 2**31 - 1 else np.int64
    positions = np.arange(len(keys), dtype=index)
    pointers = np.array([0, len(keys)], index)
    places = sparse.csr_array((positions, keys.astype(index, copy=False), pointers), shape=(1, count)).tocsc()
    return places.indptr, places.data


def entries_of_rows(pointers: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of some rows of a CSR matrix, return its row's place in `rows`, and its own index."""
    first = pointers[rows]
    lengths = (pointers[rows + 1] - first).astype(np.int64)
    owner = np.repeat(np.arange(len(rows)), lengths)
    return owner, np.arange(len(owner)) + (first - (lengths.cumsum() - lengths))[owner]


def distinct_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct keys, which are not negative, and each given key's index among them."""
    count = int(keys.max(initial=0)) + 1
    if count > _DENSE_KEYS * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(count, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def distinct_pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sorted distinct pairs, as their left and right halves, and each given pair's index among them."""
    base = int(right.max(initial=0)) + 1
    keys, index = distinct_keys(left.astype(np.int64, copy=False) * base + right)
    return keys // base, keys % base, index


def distinct_rows(table: np.ndarray | sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the distinct rows, in order of first appearance, and each row's index among them.

    So table[kept][index] is the table. It holds integers, or is sparse, with doubles.
    """
    if isinstance(table, np.ndarray):
        rows = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel()
        return distinct_keys(_first_equal(rows))
    keys = table.data.view(np.uint64) + (table.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        keys ^= keys >> np.uint64(31)
        keys *= np.uint64(0xBF58476D1CE4E5B9)
    sums = np.zeros(len(keys) + 1, np.uint64)
    np.cumsum(keys, out=sums[1:])
    twin = _first_equal(np.diff(sums[table.indptr]))
    # Unequal rows with one hash stay apart.
    copies = np.flatnonzero(twin != np.arange(len(twin)))
    collided = copies[np.flatnonzero(np.diff((table[twin[copies]] != table[copies]).indptr))]
    twin[collided] = collided
    return distinct_keys(twin)


def _first_equal(keys: np.ndarray) -> np.ndarray:
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return first[index]
