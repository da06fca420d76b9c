"""The basis functions of V: tables over binned features, and the features themselves as linear terms."""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from decbench.algorithms.fitted.samples import Samples
from decbench.algorithms.fitted.tuning import TUNING
from decbench.compiled.jit import entry


class Function(NamedTuple):
    """A table with a cell for each combination of bins. With `line`, its one cell is multiplied by that feature."""

    agent: int | None  # the agent whose features it reads, or None for all
    axes: tuple[tuple[int, np.ndarray], ...] = ()  # a feature's row, and the edges of its bins
    line: tuple[int, float, float] | None = None  # a feature's row, mean and standard deviation

    @property
    def first_row(self) -> int:
        """The row of the first feature that it reads."""
        return self.line[0] if self.line else self.axes[0][0]

    @property
    def cells(self) -> int:
        """The size of the table."""
        return int(np.prod([len(edges) + 1 for _, edges in self.axes]))


class Basis:
    """The bins are quantiles of the samples, so the units of a feature do not matter. `timed` adds the time step."""

    def __init__(self, samples: Samples, timed: bool) -> None:
        groups, width, count = samples.features.shape
        stride = math.ceil(count / TUNING.max_samples_for_bins)
        read = samples.features[..., ::stride].reshape(groups * width, -1)
        self.functions: list[Function] = []
        for group in range(groups):
            ordered = {row: np.sort(read[row]) for row in range(group * width, (group + 1) * width)}
            varied = {row: values for row, values in ordered.items() if values[0] < values[-1]}
            self.functions += _functions(group if groups > 1 else None, varied, samples.given)
        agents = len(samples.nodes)
        if groups == 1 and len(self.functions) * agents > TUNING.max_shared_terms:
            # There are too many to give all of them to every agent. Features tend to come in the agents' order.
            self.functions = [each._replace(agent=each.first_row * agents // width) for each in self.functions]
        if timed:
            self.functions.append(Function(None, ((-1, _edges(samples.times.astype(float), TUNING.max_categories)),)))
        self.functions.insert(0, Function(None))

    def apply(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """cells[function, sample], and factors[1 + line, sample] after a row of ones."""
        rows = [*samples.features.reshape(-1, len(samples.times)), samples.times.astype(float)]
        cells = np.zeros((len(self.functions), len(samples.times)), dtype=np.int32)
        factors = [np.ones(len(samples.times), dtype=np.float32)]
        for function, own in zip(self.functions, cells, strict=True):
            for row, edges in function.axes:
                _add_axis(rows[row], edges, own)
            if function.line:
                row, mean, deviation = function.line
                factors.append(
                    ((rows[row] - mean) / deviation).clip(-TUNING.clipping, TUNING.clipping).astype(np.float32)
                )
        return cells, np.array(factors)


def _functions(agent: int | None, ordered: dict[int, np.ndarray], given: bool) -> list[Function]:
    """Linear terms, then a table for each feature. Unless the features were `given`, also tables over several."""
    lines = []
    tables = []
    for row, values in ordered.items():
        finite = values[np.isfinite(values)]
        whole = not (finite % 1).any()
        distinct = np.count_nonzero(values[1:] != values[:-1]) + 1
        size = np.abs(finite).max(initial=0)
        if distinct > TUNING.bins[0] and size:
            lines.append(Function(agent, line=(row, size * (finite / size).mean(), size * (finite / size).std())))
        tables.append(Function(agent, ((row, _edges(values, TUNING.bins[0])),)))
        if whole and distinct > TUNING.bins[0]:
            tables.append(Function(agent, ((row, _edges(values, TUNING.max_categories)),)))
    if not given:
        few = len(ordered) <= TUNING.max_features_for_all_pairs
        sets: list[tuple[int, ...]] = list(combinations(ordered, 2) if few else pairwise(ordered))
        if 2 < len(ordered) <= len(TUNING.bins):
            sets.append(tuple(ordered))
        tables += [
            Function(agent, tuple((row, _edges(ordered[row], TUNING.bins[len(rows) - 1])) for row in rows))
            for rows in sets
        ]
    return lines + tables


def _edges(ordered: np.ndarray, bins: int) -> np.ndarray:
    """The lowest value of each bin but the first. If there are few distinct values, each gets its own bin."""
    distinct = np.unique(ordered)
    if len(distinct) <= bins:
        return distinct[1:]
    return np.unique(ordered[np.arange(1, bins) * len(ordered) // bins])


@entry
def _add_axis(numbers: np.ndarray, edges: np.ndarray, cells: np.ndarray) -> None:
    for s in range(len(numbers)):
        low = 0
        width = len(edges) + 1
        while width > 1:
            half = width // 2
            if edges[np.uint64(low + half - 1)] <= numbers[s]:
                low += half
            width -= half
        cells[s] = cells[s] * (len(edges) + 1) + low
