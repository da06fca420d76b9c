"""A reward term on independent components, as a table over a few sums to which each component contributes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from decbench.factored.flattening import product_of
from decbench.factored.graph import FactorGraph, Kind, Term
from decbench.factored.tabulation import ROWS

# The most cells of the table, times the components, which is the work for one step of an exact value.
MAX_WORK = 2e7


class Sum(NamedTuple):
    """A sum of one amount for each of some slots. amounts[slot][value] is not negative."""

    amounts: Mapping[int, np.ndarray]


class CountTerm(NamedTuple):
    """A term with the value table[s₁, s₂, ...] for its sums. A sum beyond the end of its axis counts as the last."""

    sums: Sequence[Sum]
    table: np.ndarray
    components: frozenset[int]

    @property
    def slots(self) -> list[int]:
        """The slots that the sums read. Each is determined by one component."""
        return list(dict.fromkeys(slot for each in self.sums for slot in each.amounts))

    def contributions(self, slots: Sequence[int], values: np.ndarray) -> np.ndarray:
        """Return what the values [outcome, slot] of some slots add to the sums, as [outcome, sum]."""
        added = np.zeros((len(values), len(self.sums)), np.int64)
        for axis, each in enumerate(self.sums):
            for slot, column in zip(slots, values.T, strict=True):
                if slot in each.amounts:
                    added[:, axis] += each.amounts[slot][column]
        return added


def count_term(graph: FactorGraph, term: Term, component_of: Callable[[int], int | None]) -> CountTerm | None:
    """Return a term in this form, or None if its table would be too large."""
    axes: dict[int, Sum] = {}
    pending = list(term.parents)
    while pending:
        index = pending.pop()
        slot = graph.slots[index]
        if component_of(index) is not None:
            axes[index] = Sum({index: np.arange(slot.size)})
        elif slot.kind is Kind.COUNT and None not in map(component_of, slot.parents):
            axes[index] = _sum_of_tests(slot.parents, slot.tests)
        else:
            pending += slot.parents
        if product_of(graph.sizes(axes)) > ROWS.value:
            return None

    table = graph.expectation(graph.all_values(list(axes)), [term]).reshape(graph.sizes(axes))
    sums = []
    for axis, (index, each) in enumerate(axes.items()):
        reversed_table = np.flip(table, axis)
        if graph.slots[index].kind is Kind.COUNT and _length(reversed_table, axis) < _length(table, axis):
            # It is shorter to count the parents that fail.
            table = reversed_table
            each = _complement(graph, index, each)
        table = table.take(range(_length(table, axis)), axis)
        sums.append(each)
    components = frozenset(component_of(slot) or 0 for each in sums for slot in each.amounts)
    if math.prod(table.shape) * len(components) > MAX_WORK:
        return None
    return CountTerm(sums, table, components)


def _sum_of_tests(parents: Sequence[int], tests: Sequence[np.ndarray]) -> Sum:
    amounts: dict[int, np.ndarray] = {}
    for parent, test in zip(parents, tests, strict=True):
        amounts[parent] = amounts[parent] + test if parent in amounts else test
    return Sum(amounts)


def _complement(graph: FactorGraph, index: int, own: Sum) -> Sum:
    """The sum that is the count's highest value minus the count."""
    count = graph.slots[index]
    if index in own.amounts:
        return Sum({index: count.size - 1 - own.amounts[index]})
    return _sum_of_tests(count.parents, [1 - test for test in count.tests])


def _length(table: np.ndarray, axis: int) -> int:
    """The length of an axis without the slices at its end that repeat the one before."""
    slices = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)
    differing = np.flatnonzero((slices != slices[-1]).any(axis=1))
    return int(differing[-1]) + 2 if len(differing) else 1
