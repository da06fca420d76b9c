"""The basis functions of V: tables over binned features, and the features themselves as linear terms."""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from decbench.algorithms.fitted.samples import Samples
from decbench.algorithms.fitted.tuning import TUNING
from decbench.compiled.jit import entry

# The time step comes after all the other features.
_TIME = -1


class _Axis(NamedTuple):
    feature: int
    edges: np.ndarray  # the lowest value of each bin but the first


class _Standardised(NamedTuple):
    feature: int
    mean: float
    deviation: float


class BasisFunction(NamedTuple):
    """A table with a cell for each combination of bins. If it is `linear`, its one cell is multiplied by a feature."""

    agent: int | None  # the agent whose features it reads, or None for all
    axes: tuple[_Axis, ...] = ()
    linear: _Standardised | None = None

    @property
    def cells(self) -> int:
        """The size of the table."""
        return math.prod(len(axis.edges) + 1 for axis in self.axes)

    @property
    def first_feature(self) -> int:
        """The first of the features that it reads."""
        return self.linear.feature if self.linear else self.axes[0].feature


class Basis:
    """The functions, of which the first is a constant. `timed` adds a table over the time step.

    The bins are quantiles of the samples, so the units of a feature do not matter.
    """

    def __init__(self, samples: Samples, timed: bool) -> None:
        groups, width, count = samples.features.shape
        stride = math.ceil(count / TUNING.max_samples_for_bins)
        subsample = samples.features[..., ::stride].reshape(groups * width, -1)
        functions: list[BasisFunction] = []
        for group in range(groups):
            ordered = {feature: np.sort(subsample[feature]) for feature in range(group * width, (group + 1) * width)}
            varying = {feature: values for feature, values in ordered.items() if values[0] < values[-1]}
            agent = group if groups > 1 else None
            functions += _linear_terms(agent, varying)
            functions += _single_tables(agent, varying)
            if not samples.has_given_features:
                functions += _joint_tables(agent, varying)
        agents = len(samples.nodes)
        if groups == 1 and len(functions) * agents > TUNING.max_shared_terms:
            # There are too many to give all of them to every agent. Features tend to come in the agents' order.
            functions = [each._replace(agent=each.first_feature * agents // width) for each in functions]
        if timed:
            functions.append(BasisFunction(None, (_axis(_TIME, samples.times.astype(float), TUNING.max_categories),)))
        self.functions = [BasisFunction(None), *functions]

    def apply(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """Return cells[function, sample], and factors[row, sample]: a row of ones, then one per linear function."""
        count = len(samples.times)
        features = [*samples.features.reshape(-1, count), samples.times.astype(float)]
        cells = np.zeros((len(self.functions), count), dtype=np.int32)
        factors = [np.ones(count, dtype=np.float32)]
        for index, function in enumerate(self.functions):
            for feature, edges in function.axes:
                _add_axis(features[feature], edges, cells[index])
            if function.linear:
                feature, mean, deviation = function.linear
                standardised = (features[feature] - mean) / deviation
                factors.append(standardised.clip(-TUNING.clipping, TUNING.clipping).astype(np.float32))
        return cells, np.array(factors)


def _linear_terms(agent: int | None, ordered: dict[int, np.ndarray]) -> list[BasisFunction]:
    """Return a linear term for each feature that has more values than bins. `ordered` has their sorted samples."""
    terms = []
    for feature, values in ordered.items():
        if not _has_many_values(values):
            continue
        finite = values[np.isfinite(values)]
        size = np.abs(finite).max()
        if size > 0:
            scaled = finite / size  # so that the squares cannot overflow
            terms.append(BasisFunction(agent, linear=_Standardised(feature, size * scaled.mean(), size * scaled.std())))
    return terms


def _single_tables(agent: int | None, ordered: dict[int, np.ndarray]) -> list[BasisFunction]:
    """Return a table over each feature. Integers of many values also get one with a bin for each value."""
    tables = []
    for feature, values in ordered.items():
        tables.append(BasisFunction(agent, (_axis(feature, values, TUNING.bins[0]),)))
        are_integers = (values[np.isfinite(values)] % 1 == 0).all()
        if are_integers and _has_many_values(values):
            tables.append(BasisFunction(agent, (_axis(feature, values, TUNING.max_categories),)))
    return tables


def _joint_tables(agent: int | None, ordered: dict[int, np.ndarray]) -> list[BasisFunction]:
    """Return tables over pairs of features, and one over all features if they are few."""
    subsets: list[tuple[int, ...]]
    if len(ordered) <= TUNING.max_features_for_all_pairs:
        subsets = list(combinations(ordered, 2))
    else:
        subsets = list(pairwise(ordered))
    if 2 < len(ordered) <= len(TUNING.bins):
        subsets.append(tuple(ordered))
    tables = []
    for subset in subsets:
        bins = TUNING.bins[len(subset) - 1]
        tables.append(BasisFunction(agent, tuple(_axis(feature, ordered[feature], bins) for feature in subset)))
    return tables


def _has_many_values(ordered: np.ndarray) -> bool:
    distinct = 1 + np.count_nonzero(ordered[1:] != ordered[:-1])
    return bool(distinct > TUNING.bins[0])


def _axis(feature: int, ordered: np.ndarray, bins: int) -> _Axis:
    """Return bins of equal mass. If there are few distinct values, each gets its own bin."""
    distinct = np.unique(ordered)
    if len(distinct) <= bins:
        return _Axis(feature, distinct[1:])
    quantiles = ordered[np.arange(1, bins) * len(ordered) // bins]
    return _Axis(feature, np.unique(quantiles))


@entry
def _add_axis(numbers: np.ndarray, edges: np.ndarray, cells: np.ndarray) -> None:
    """Find each number's bin by binary search, and append it to the cell's index as a last digit."""
    bins = len(edges) + 1
    for s in range(len(numbers)):
        low = 0
        width = bins
        while width > 1:
            half = width // 2
            low += half if edges[np.uint64(low + half - 1)] <= numbers[s] else 0
            width -= half
        cells[s] = cells[s] * bins + low
