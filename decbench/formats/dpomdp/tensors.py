"""Tensors that are given as entries with wildcards, in which later entries overwrite earlier ones.

A cell's key is its flat index. An entry has a key in which each wildcard counts as 0, a mask with one bit per
wildcard, a value, and an order, which is its place in the file. Entries with the same mask form a group. The value of
a cell is found by one search in each group, so only entries that are not zero are ever expanded.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decbench.formats.dpomdp.axes import Axis
from decbench.model.distributions import means
from decbench.util import limits
from decbench.util.errors import LimitError
from decbench.util.grouping import distinct_rows

_NEVER = -1  # The order of a cell that no entry covers.
_CELLS_PER_BATCH = 2**20


class _Span(NamedTuple):
    """A run of neighbouring wildcards. It stands for `size` keys that lie `stride` apart."""

    stride: int
    size: int


@dataclass(frozen=True)
class _Group:
    """The entries with one mask: the last one for each key, sorted by key."""

    spans: list[_Span]
    keys: np.ndarray
    values: np.ndarray
    orders: np.ndarray

    @cached_property
    def last_order(self) -> int:
        return int(self.orders.max())

    def find(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the order of the entry that covers it, or _NEVER, and that entry's position."""
        for stride, size in self.spans:
            # This sets the span's digit to 0. NumPy divides much faster than it takes remainders.
            cells = cells - cells // stride * stride + cells // (stride * size) * (stride * size)
        positions = np.searchsorted(self.keys[:-1], cells)
        return np.where(self.keys[positions] == cells, self.orders[positions], _NEVER), positions

    def split_spans(self, columns: int) -> tuple[list[_Span], list[_Span]]:
        """The spans that run across rows of this length, and those within a row."""
        across = []
        within = []
        for stride, size in self.spans:
            if stride < columns:
                within.append(_Span(stride, min(size, columns // stride)))
            if stride * size > columns:
                row_stride = max(stride, columns)
                across.append(_Span(row_stride, stride * size // row_stride))
        return across, within

    def covers(self, block: int) -> bool:
        """Whether each entry covers whole blocks of this many cells, such as rows."""
        return block == 1 or any(stride == 1 and size >= block for stride, size in self.spans)


class EntryTensor:
    """The entries of T, O or R.

    Attributes
    ----------
    cells : list of int
        cells[k] is the number of cells that the first k axes leave open.
    bits : list of int
        bits[k] is the number of bits of a mask that belong to those open axes.
    """

    def __init__(self, name: str, axes: Sequence[Axis]) -> None:
        self.name = name
        self.axes = axes
        self.cells = [math.prod(axis.size for axis in axes[k:]) for k in range(len(axes) + 1)]
        self.bits = [sum(len(axis.radices) for axis in axes[k:]) for k in range(len(axes) + 1)]
        if self.cells[0] >= 2**63:
            raise LimitError(f"{name} has {self.cells[0]:.1e} cells, past the fixed limit of 2^63.")
        # For each mask, the keys, the values and the orders.
        self._entries: defaultdict[int, tuple[array, array, array]]
        self._entries = defaultdict(lambda: (array("q"), array("d"), array("q")))
        self._count = 0
        self._lookups = 0
        self._max_entries = limits.ENTRIES.value

    def open_mask(self, given: int) -> int:
        """Return the mask with a wildcard in every axis after the first `given` ones."""
        return 2 ** self.bits[given] - 1

    def add(self, mask: int, keys: Sequence[int], values: Iterable[float], order: int) -> None:
        self._count_entries(len(keys))
        if keys:
            stored_keys, stored_values, orders = self._entries[mask]
            stored_keys.extend(keys)
            stored_values.extend(values)
            orders.extend([order] * len(keys))

    def add_arrays(self, mask: int, keys: np.ndarray, values: np.ndarray, orders: np.ndarray) -> None:
        self._count_entries(len(keys))
        for stored, new in zip(self._entries[mask], (keys, values, orders), strict=True):
            stored.frombytes(new.astype(stored.typecode, copy=False).tobytes())

    @cached_property
    def groups(self) -> list[_Group]:
        """The entries by mask. Nothing can be added once these are taken."""
        return [self._take_group(mask) for mask in list(self._entries)]

    def plan_lookups(self, cells: int, groups: int) -> None:
        """Count the work of searching so many groups for so many cells, and refuse too much."""
        self._lookups += cells * groups
        limits.LOOKUPS.check(self._lookups, f"The look-ups needed for the wildcards of {self.name} number at least")

    def matrix(self) -> sparse.csr_array:
        """Return the non-zero cells, with the last axis as the column."""
        columns = self.axes[-1].size
        # Each group is searched for every other, and setting up a search costs as much as a thousand cells.
        self.plan_lookups(1000 * len(self.groups), len(self.groups))
        self._count = 0  # From here on it counts the entries as expanded.
        parts = [(np.zeros(0, dtype=np.int64), np.zeros(0))]
        parts += [self._surviving_cells(group) for group in self.groups]
        keys = np.concatenate([part_keys for part_keys, _ in parts])
        values = np.concatenate([part_values for _, part_values in parts])
        del parts
        if not _is_increasing(keys):
            ranks = np.argsort(keys, kind="stable")
            keys = keys[ranks]
            values = values[ranks]
        rows = self.cells[0] // columns
        indptr = np.zeros(rows + 1, dtype=np.int64)
        np.cumsum(np.bincount(keys // columns, minlength=rows), out=indptr[1:])
        keys %= columns
        return sparse.csr_array((values, keys, indptr), shape=(rows, columns))

    def last_order(self, row: int, columns: np.ndarray) -> int | None:
        """Return the order of the last entry for these cells of a row, or for its first cell."""
        cells = row * self.axes[-1].size + np.append(columns, 0).astype(np.int64)
        orders, _ = _last_entries(cells, self.groups)
        order = int(orders.max())
        return None if order == _NEVER else order

    def _count_entries(self, count: int) -> None:
        self._count += count
        if self._count > self._max_entries:
            limits.ENTRIES.check(self._count, f"The number of entries of {self.name} is at least")

    def _take_group(self, mask: int) -> _Group:
        keys, values, orders = map(np.asarray, self._entries.pop(mask))
        if _is_increasing(keys):
            return _Group(self._spans(mask), keys, values, orders)
        kept = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[kept], prepend=-1))
        if len(firsts) < len(keys):
            sorted_orders = orders[kept]
            last_orders = np.maximum.reduceat(sorted_orders, firsts)
            kept = kept[sorted_orders == np.repeat(last_orders, np.diff(firsts, append=len(keys)))]
        return _Group(self._spans(mask), keys[kept], values[kept], orders[kept])

    def _spans(self, mask: int) -> list[_Span]:
        spans: list[_Span] = []
        stride = 1
        radices = [radix for axis in self.axes for radix in axis.radices]
        for bit, radix in enumerate(reversed(radices)):
            if mask & (1 << bit):
                if spans and spans[-1].stride * spans[-1].size == stride:
                    spans[-1] = _Span(spans[-1].stride, spans[-1].size * radix)
                else:
                    spans.append(_Span(stride, radix))
            stride *= radix
        return spans

    def _surviving_cells(self, group: _Group) -> tuple[np.ndarray, np.ndarray]:
        """The keys and values of the group's non-zero cells that nothing overwrites."""
        columns = self.axes[-1].size
        across_rows, within_rows = group.split_spans(columns)
        first_order = group.orders.min()
        later_groups = [other for other in self.groups if other is not group and other.last_order > first_order]
        entries = np.flatnonzero(group.values)
        keys = group.keys[entries]
        count_before = self._count
        # Rows come first, so that a dense default is not expanded in the rows that are replaced later.
        for spans, whole_rows in ((across_rows, True), (within_rows, False)):
            self._count = count_before
            self._count_entries(len(keys) * math.prod(span.size for span in spans))
            for stride, size in reversed(spans):
                keys = np.add.outer(keys, stride * np.arange(size)).ravel()
                entries = np.repeat(entries, size)
            rivals = [other for other in later_groups if other.covers(columns) == whole_rows]
            self.plan_lookups(len(keys), len(rivals))
            for rival in rivals:
                survives = rival.find(keys)[0] < group.orders[entries]
                keys = keys[survives]
                entries = entries[survives]
        return keys, group.values[entries]


def _is_increasing(keys: np.ndarray) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def _last_entries(cells: np.ndarray, groups: Sequence[_Group]) -> tuple[np.ndarray, np.ndarray]:
    """The order and the value of the last entry in these groups that covers each cell, or _NEVER and 0."""
    orders = np.full(len(cells), _NEVER)
    values = np.zeros(len(cells))
    for group in groups:
        found, positions = group.find(cells)
        np.copyto(values, group.values[positions], where=found > orders)
        np.maximum(orders, found, out=orders)
    return orders, values


def expected_rewards(rewards: EntryTensor, T: sparse.csr_array, O: sparse.csr_array) -> np.ndarray:
    """Return R(x, a) = Σ T(x' | x, a) Σ O(y | x', a) r(a, x, x', y), worked out only where T and O are not zero."""
    pairs, X = T.shape
    Y = rewards.axes[3].size
    if all(group.covers(X * Y) for group in rewards.groups):
        rewards.plan_lookups(pairs, len(rewards.groups))
        _, values = _last_entries(np.arange(pairs) * (X * Y), rewards.groups)
        return values.reshape(-1, X).T
    rewards.plan_lookups(T.nnz, len(rewards.groups))
    cells = (np.repeat(np.arange(pairs) * X, np.diff(T.indptr)) + T.indices) * Y
    orders, values = _last_entries(cells, [group for group in rewards.groups if group.covers(Y)])
    if not all(group.covers(Y) for group in rewards.groups):
        values = _over_observations(rewards, O, cells, orders, values)
    return means(values, T.data, T.indptr[:-1]).reshape(-1, X).T


def _over_observations(
    rewards: EntryTensor, O: sparse.csr_array, cells: np.ndarray, orders: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Each transition's expected reward, given the order and value of its last entry that ignores the observation."""
    X = rewards.axes[1].size
    Y = O.shape[1]
    groups = [group for group in rewards.groups if not group.covers(Y)]
    actions, states = np.divmod(cells // (X * Y), X)
    observation_rows = actions * X + cells // Y % X
    # Transitions share a sum if they have one O row and the same later entries, none of which names their state.
    is_named = np.zeros(X, dtype=bool)
    for group in groups:
        is_named[group.keys // (X * Y) % X] = True
    named_states = np.where(is_named[states], states, -1)
    earlier_entries = np.searchsorted(np.sort(np.concatenate([group.orders for group in groups])), orders)
    representatives, shared_sum = distinct_rows(np.column_stack([observation_rows, named_states, earlier_entries]))

    rows = observation_rows[representatives]
    lengths = np.diff(O.indptr)[rows]
    rewards.plan_lookups(int(lengths.sum()), len(groups) + 1)
    later_rewards = np.empty(len(rows))  # The expectation of the entries that come later,
    kept_shares = np.empty(len(rows))  # and the probability of the observations that have no such entry.
    for batch in _batches(lengths):
        part = O[rows[batch]]
        transitions = np.repeat(representatives[batch], lengths[batch])
        found_orders, found_values = _last_entries(cells[transitions] + part.indices, groups)
        is_later = found_orders > orders[transitions]
        later_rewards[batch] = means(np.where(is_later, found_values, 0), part.data, part.indptr[:-1])
        kept_shares[batch] = means(np.where(is_later, 0.0, 1.0), part.data, part.indptr[:-1])
    with np.errstate(over="ignore"):
        return later_rewards[shared_sum] + kept_shares[shared_sum] * values


def _batches(lengths: np.ndarray) -> list[slice]:
    starts = np.flatnonzero(np.diff(np.cumsum(lengths) // _CELLS_PER_BATCH, prepend=-1))
    return [slice(start, end) for start, end in pairwise([*starts, len(lengths)])]
