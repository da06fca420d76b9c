"""Sampling from tables of probabilities: a model's transitions, and the choices of a policy's controllers."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from decbench.compiled.jit import entry
from decbench.model.sampler import Sampler

if TYPE_CHECKING:
    from decbench.model.decpomdp import DecPOMDP

# Unsigned indices spare Numba its test for negative ones.
_ONE = np.uint64(1)
_SHORT_ROW = np.uint64(8)


class RowSampler:
    """Samples from the rows of several dense or sparse tables of probabilities at once, such as one per agent."""

    def __init__(self, tables: Sequence[Any]) -> None:
        parts = [row_entries(table) for table in tables]
        lengths, columns, probabilities = (np.concatenate(part) for part in zip(*parts, strict=True))
        self._first_rows = np.cumsum([0, *(len(part[0]) for part in parts)])
        self._pointers = np.append(0, np.cumsum(lengths)).astype(np.uint64)
        self._columns = columns.astype(np.int32)
        self._sums = np.append(0, np.cumsum(probabilities))

    def draw(self, rng: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        """Sample a column from each of rows[table, episode]."""
        rows = np.ascontiguousarray(rows, dtype=np.int64)
        drawn = np.empty(rows.shape, dtype=np.int32)
        _draw(self._first_rows, self._pointers, self._columns, self._sums, rows, rng.random(rows.shape), drawn)
        return drawn

    def draw_one(self, table: int, row: int, uniform: float) -> int:
        """The column of one row that a uniform random number selects. This avoids NumPy's overhead per call."""
        first_rows, pointers, columns, sums = self._lists
        low = pointers[first_rows[table] + row]
        high = pointers[first_rows[table] + row + 1]
        return columns[bisect_right(sums, sums[low] + uniform * (sums[high] - sums[low]), low + 1, high) - 1]

    @cached_property
    def _lists(self) -> list[list[Any]]:
        return [part.tolist() for part in (self._first_rows, self._pointers, self._columns, self._sums)]


class ModelSimulator(Sampler):
    """A model as a simulator. A state is its index, and a step's reward is R(x, a)."""

    def __init__(self, model: "DecPOMDP") -> None:
        self.model = model
        self.source = model
        self.name = model.name
        self.actions = model.actions
        self.observations = model.observations
        self.discount = model.discount
        self.agent_names = model.agent_names
        self.action_names = model.action_names
        self.observation_names = model.observation_names
        self._start = RowSampler([model.start])
        self._T = RowSampler([model.T])
        self._O = RowSampler([model.O])

    def reset(self, rng: np.random.Generator, episodes: int) -> np.ndarray:
        return self._start.draw(rng, np.zeros((1, episodes), dtype=int))[0].astype(int)

    def step(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        model = self.model
        joint_actions = _strides(model.actions) @ actions.T
        following = self._T.draw(rng, (joint_actions * model.states + states)[None])[0].astype(int)
        joint_observations = self._O.draw(rng, (joint_actions * model.states + following)[None])[0]
        observations = joint_observations[:, None] // _strides(model.observations) % model.observations
        end = model.episode.terminal_state
        ended = np.zeros(len(states), dtype=bool) if end is None else following == end
        return following, observations, model.R[states, joint_actions], ended

    def metrics(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> dict[str, np.ndarray]:
        model = self.model
        joint_actions = _strides(model.actions) @ actions.T
        found = {name: values[states, joint_actions] for name, values in model.metric_rewards.items()}
        for name, values in model.metric_steps.items():
            found[name] = np.ravel(values[joint_actions * model.states + states, next_states])
        return found


def _strides(counts: Sequence[int]) -> np.ndarray:
    return np.cumprod([1, *counts[:0:-1]])[::-1]


def row_entries(table: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the number of non-zero entries in each row of a dense or sparse table, their columns and their values."""
    if sparse.issparse(table):
        return np.diff(table.indptr), table.indices, table.data
    rows = table.reshape(-1, table.shape[-1])
    where = rows.nonzero()
    return np.bincount(where[0], minlength=len(rows)), where[1], rows[where]


@entry
def _draw(
    first_rows: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    sums: np.ndarray,
    rows: np.ndarray,
    uniforms: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Find each uniform number in the running sum of its row."""
    for table in range(rows.shape[0]):
        for e in range(rows.shape[1]):
            row = np.uint64(first_rows[table] + rows[table, e])
            low = pointers[row]
            high = pointers[row + _ONE]
            target = sums[low] + uniforms[table, e] * (sums[high] - sums[low])
            while high - low > _SHORT_ROW:
                middle = (low + high) >> _ONE
                if sums[middle] <= target:
                    low = middle
                else:
                    high = middle
            # Counting has no branch to mispredict.
            found = low
            k = low + _ONE
            while k < high:
                found += np.uint64(sums[k] <= target)
                k += _ONE
            drawn[table, e] = columns[found]
